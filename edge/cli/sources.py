"""What `report` and `export` are made from: a stored run, a recording with a plan, or a JSON result."""

import argparse
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from edge.cli.options import add_state_dir
from edge.cli.output import note, progress, warning_line
from edge.findings import Findings, duration
from edge.fitting.saving import load_fitting
from edge.folders import default_state_dir
from edge.plans import PlanFile
from edge.storage.store import RunStore
from edge.storage.stored_run import StoredRun
from edge.toml_input import explain, read_text
from hal.amplifier import Amplifier
from hal.files.formats import format_suffix
from protocol.checksum import is_changed
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.results import Notice, Results
from protocol.stimulation.fitting import FitResult

_MAX_JSON_BYTES = 64 << 20  # as much as the wire allows a result


@dataclass(frozen=True, slots=True)
class Samples:
    """Raw samples, and the plan to analyse them by."""

    title: str
    plan: Plan
    amplifier: Amplifier
    count: int | None
    notices: list[Notice]
    started: datetime | None
    facts: list[tuple[str, str]]
    """Where the samples come from, for a report."""


def add_source(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that the functions below read."""
    parser.add_argument(
        "source",
        help="a stored run (its id, its folder or `latest`), a recording, or the JSON of results or "
        "of a fitting",
    )
    parser.add_argument(
        "more", nargs="*", type=Path, metavar="FILE", help="the rest of a recording, in order"
    )
    parser.add_argument("--plan", help="for a recording; with a stored run, analyse its raw samples again")
    add_state_dir(parser)


def load_samples(args: argparse.Namespace) -> Samples:
    """A recording, or a stored run's raw samples."""
    from edge.offline import open_recording

    path, plan_file = Path(args.source), PlanFile.load(args.plan) if args.plan else None
    if _json_path(args):
        raise InputError(f"{path} holds results but no samples; give a recording or a stored run")
    if not _is_recording(path) and not args.more:
        run = _stored_run(args)
        plan = plan_file.plan if plan_file else run.plan
        return Samples(
            run.label or run.id, plan, run, None, run.raw_losses(), _local_start(run), _run_facts(run)
        )
    if plan_file is None:
        raise InputError(f"a recording such as {path} needs a plan; add --plan PLAN.toml")
    recording = open_recording([path, *args.more], plan_file)
    facts = [("File", str(each.absolute())) for each in (path, *args.more)]
    return Samples(
        path.name, plan_file.plan, recording, recording.samples, recording.notices, recording.started, facts
    )


@contextmanager
def naming_damage(samples: Samples) -> Iterator[None]:
    """A changed header can make the analysis fail, with a message that would blame the plan alone."""
    try:
        yield
    except InputError:
        for notice in samples.notices:
            if notice.code == "run_damaged":
                note(warning_line(notice))
        raise


def load_findings(args: argparse.Namespace) -> Findings | FitResult:
    """What is stored already, or else what the engine finds."""
    if args.plan or args.more or _is_recording(Path(args.source)):
        return _analysed(load_samples(args))
    if path := _json_path(args):
        return _from_json(path)
    run = _stored_run(args)
    summary = run.summary()
    facts = [*_run_facts(run), ("Length", duration(summary.duration_s))]
    facts += [("State", summary.state)] * (summary.state != "finished")
    title = summary.label or summary.run
    results = run.results_with_losses()
    return Findings(
        title, results, run.plan, run.progress(), run.history(), run.pictures(), facts, run.id, run.running
    )


def _run_facts(run: StoredRun) -> list[tuple[str, str]]:
    """A run with no label has its id as the title."""
    facts = [("Run", run.id)] if run.label else []
    return [*facts, ("Started (UTC)", run.started[:16].replace("T", " "))]


def _local_start(run: StoredRun) -> datetime | None:
    try:
        return datetime.fromisoformat(run.started).astimezone().replace(tzinfo=None)
    except (ValueError, OverflowError):
        return None  # the run file has changed, which is warned of


def _is_recording(path: Path) -> bool:
    return bool(format_suffix(path)) or (path.is_file() and path.suffix.lower() != ".json")


def _json_path(args: argparse.Namespace) -> Path | None:
    path = Path(args.source)
    if path.suffix.lower() == ".json":
        return path
    fittings = path / "fitting.json", (args.state_dir or default_state_dir()) / "fittings" / f"{path}.json"
    return next(filter(os.path.isfile, fittings), None)


def _stored_run(args: argparse.Namespace) -> StoredRun:
    return RunStore(args.state_dir or default_state_dir()).find(args.source)


def _has_changed(path: Path) -> bool:
    try:
        return path.is_file() and path.stat().st_size <= _MAX_JSON_BYTES and is_changed(path.read_bytes())
    except OSError:
        return False  # reading it as text then gives the cause


def _from_json(path: Path) -> Findings | FitResult:
    # Stored fittings have a checksum. It comes first, since a changed byte may have spoilt the JSON itself.
    if _has_changed(path):
        return load_fitting(path)
    text = read_text(path, _MAX_JSON_BYTES)
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} isn't JSON ({error}); save the output of --json again") from None
    if not isinstance(fields, dict) or not {"fitting", "estimates"} & fields.keys():
        raise InputError(
            f"{path} holds neither results nor a fitting; give the output of analyze or fit --json"
        )
    try:
        if "fitting" in fields:
            return FitResult.model_validate(fields)
        results = Results.model_validate(fields)
        # `evokd runs show --json` gives an interruption only here.
        losses = TypeAdapter(list[Notice]).validate_python(fields.get("losses", []))
        warnings = list(dict.fromkeys([*losses, *results.warnings]))
        return Findings(path.name, results.model_copy(update={"warnings": warnings}))
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error, Results)}") from None


def _analysed(samples: Samples) -> Findings:
    from edge.offline import findings_of

    with naming_damage(samples), progress(f"Analysing {samples.title}", samples.count) as done:
        found = findings_of(samples.title, samples.plan, samples.amplifier, samples.notices, done)
    found = replace(found, facts=[*samples.facts, *found.facts])
    if isinstance(run := samples.amplifier, StoredRun):
        return replace(found, run=run.id, is_running=run.running)
    return found
