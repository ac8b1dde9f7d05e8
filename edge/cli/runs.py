"""`evokd runs`: list, show, verify and re-analyse stored runs. It reads the disk, so no daemon is needed."""

import argparse
import math
from pathlib import Path

from edge.cli import options, output
from edge.daemon.reanalysis import Reanalysis
from edge.folders import default_state_dir
from edge.plans import PlanFile
from edge.storage.damage import QUICK_CHECK_BYTES
from edge.storage.store import RunStore
from edge.storage.stored_run import StoredRun
from protocol.errors import InputError
from protocol.results import Notice
from protocol.wire.messages import RunSummary

_VERSION_WITHOUT_CHECKSUMS = "0.1.0"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """An action, and the run that it is on."""
    parser.add_argument("action", nargs="?", choices=("list", "show", "verify", "reanalyze"), default="list")
    parser.add_argument(
        "run",
        nargs="?",
        help="a run's id or folder (default: the latest, but verify checks all that is stored)",
    )
    parser.add_argument("--plan", type=Path, metavar="PLAN.toml", help="reanalyze: use this plan instead")
    parser.add_argument("--keep", action="store_true", help="reanalyze: store the outcome as a new run")
    options.add_state_dir(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    """Do the action."""
    if args.action != "reanalyze" and (args.plan or args.keep):
        raise InputError("--plan and --keep go with `evokd runs reanalyze`")
    if args.state_dir is not None and not args.state_dir.is_dir():
        raise InputError(f"there is no folder {args.state_dir}; give the daemon's --state-dir")
    state_dir = args.state_dir or default_state_dir()
    store = RunStore(state_dir)
    if args.action == "verify":
        return _verify(store, args.run, state_dir, args.json)
    if args.action == "list":
        _list(*store.summaries(), state_dir, args.json)
    elif args.action == "show":
        _show(store.find(args.run or "latest"), args.json)
    else:
        _reanalyze(store.find(args.run or "latest"), state_dir, args)
    return 0


def _table(runs: list[RunSummary]) -> str:
    headings = ["run", "state", "started (UTC)", ">signal s", ">epochs", ">detected", "raw", "label"]
    return output.table(
        headings,
        (
            [
                each.run,
                each.state + ", DAMAGED" * each.damaged,
                each.started[:19].replace("T", " "),
                f"{each.duration_s:.1f}",
                str(each.epochs),
                str(each.detected),
                "yes" if each.recorded else "no",
                each.label + ("" if each.folder == each.run else f" (in {each.folder})"),
            ]
            for each in runs
        ),
    )


def _list(runs: list[RunSummary], warnings: list[Notice], state_dir: Path, as_json: bool) -> None:
    if as_json:
        output.print_json(
            {
                "runs": [each.model_dump() for each in runs],
                "warnings": [each.model_dump() for each in warnings],
            }
        )
        return
    if runs or not warnings:
        print(_table(runs) if runs else output.plain(f"No runs in {state_dir}."))
    for warning in warnings:
        output.note(output.warning_line(warning))


def _verify(store: RunStore, name: str | None, state_dir: Path, as_json: bool) -> int:
    """Read every byte of one run, or of the whole state directory. The exit code is 1 if anything is wrong."""
    if name is None:
        runs, warnings = store.summaries(check_bytes=math.inf)
        warnings += store.damage_beside_runs()
    else:
        stored = store.find(name)
        warnings = stored.damage(check_bytes=math.inf)
        runs = [stored.summary()]
    _list(runs, warnings, state_dir, as_json)
    if early := sum(run.evokd_version == _VERSION_WITHOUT_CHECKSUMS for run in runs):
        output.note(
            f"Version 0.1.0 wrote no checksums, so {early} of these had only sizes and structure checked."
        )
    if runs and not warnings:
        output.note("No damage was found.")
    return 1 if warnings else 0


def _show(stored: StoredRun, as_json: bool) -> None:
    losses = [each.model_dump() for each in stored.losses()]
    if as_json:
        output.print_json(stored.results().model_dump(mode="json") | ({"losses": losses} if losses else {}))
        return
    results = stored.results_with_losses()
    print(_table([stored.summary()]))
    print(
        output.plain(f"Analysed by {stored.made_by}"), output.plain(f"Kept in {stored.folder}"), "", sep="\n"
    )
    print(output.results_text(results))
    if stored.sample_bytes > QUICK_CHECK_BYTES:
        output.note(
            f"Its {stored.sample_bytes / 1e6:,.0f} MB of raw samples weren't read; `evokd runs verify` checks them."
        )


def _reanalyze(stored: StoredRun, state_dir: Path, args: argparse.Namespace) -> None:
    plan = PlanFile.load(args.plan).plan if args.plan else None
    job = Reanalysis(stored, plan)
    if args.keep:
        job.keep(state_dir, lambda _, message: output.note(f"Warning: {message}"))
    total_s = stored.analysed_s()
    with output.progress(f"Re-analysing {stored.id}", total_s or None) as done:
        results = job.run(lambda signal_s: done(min(signal_s, total_s)))
    if results.made_by() != stored.made_by:
        output.note(
            f"The run was made by {stored.made_by}. These results are from {results.made_by()}, and may differ."
        )
    if job.writer is not None and job.writer.failure is None:
        output.note(f"Kept as run {job.id}.")
    output.print_results(results, args.json)
