"""`evokd runs`: list, show and re-analyse stored runs. It reads the disk, so no daemon is needed."""

import argparse
from pathlib import Path

from edge.cli import options, output
from edge.daemon.reanalysis import Reanalysis
from edge.folders import default_state_dir
from edge.plans import PlanFile
from edge.storage.store import RunStore
from edge.storage.stored_run import StoredRun
from protocol.errors import InputError
from protocol.messages import RunSummary


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """An action, and the run that it is on."""
    parser.add_argument("action", nargs="?", choices=("list", "show", "reanalyze"), default="list")
    parser.add_argument("run", nargs="?", default="latest", help="a run's id or folder (default: the latest)")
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
    if args.action == "list":
        _list(state_dir, args.json)
    elif args.action == "show":
        _show(RunStore(state_dir).find(args.run), args.json)
    else:
        _reanalyze(RunStore(state_dir).find(args.run), state_dir, args)
    return 0


def _table(runs: list[RunSummary]) -> str:
    headings = ["run", "state", "started (UTC)", ">signal s", ">epochs", ">detected", "raw", "label"]
    return output.table(
        headings,
        (
            [
                each.run,
                each.state,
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


def _list(state_dir: Path, as_json: bool) -> None:
    runs, warnings = RunStore(state_dir).summaries()
    if as_json:
        output.print_json(
            {
                "runs": [each.model_dump() for each in runs],
                "warnings": [each.model_dump() for each in warnings],
            }
        )
        return
    print(_table(runs) if runs else output.plain(f"No runs in {state_dir}."))
    for warning in warnings:
        output.note(f"Warning: {warning.message}")


def _show(stored: StoredRun, as_json: bool) -> None:
    if as_json:
        losses = [each.model_dump() for each in stored.losses()]
        output.print_json(stored.results().model_dump(mode="json") | ({"losses": losses} if losses else {}))
        return
    print(_table([stored.summary()]), output.plain(f"Kept in {stored.folder}"), "", sep="\n")
    print(output.results_text(stored.results_with_losses()))


def _reanalyze(stored: StoredRun, state_dir: Path, args: argparse.Namespace) -> None:
    plan = PlanFile.load(args.plan).plan if args.plan else None
    job = Reanalysis(stored, plan)
    if args.keep:
        job.keep(state_dir, lambda _, message: output.note(f"Warning: {message}"))
    with output.progress(f"Re-analysing {job.original.run}", job.original.duration_s) as done:
        results = job.run(lambda signal_s: done(min(signal_s, job.original.duration_s)))
    if job.writer is not None and job.writer.failure is None:
        output.note(f"Kept as run {job.id}.")
    output.print_results(results, args.json)
