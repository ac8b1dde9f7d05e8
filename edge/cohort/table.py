"""Analyses a study's recordings in turn. Every row says whose it is, what was played, and what was warned of."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

from edge.cohort.entry import StudyEntry
from edge.export.tables import TABLES, Row, Table
from edge.findings import Findings
from edge.offline import open_recording, run_engine
from edge.plans import PlanFile
from protocol.errors import InputError
from protocol.plan import Plan, Segment
from protocol.provenance import this_evokd
from protocol.results import Results

StudyTable = Literal["conditions", "estimates", "peaks", "group-delays"]

_STIMULUS = ("electrode", "current_ua", "rate_pps", "modulation_hz", "burst_pulses", "polarity", "control")
_LAST = ("warnings", "warning_text", "error")
_ONLY_LIVE = ("awaits", "time_left_s")
_COMPARING_SHARE = 0.25  # of a study's time, roughly, is spent looking for samples that occur twice
# No zero at either end that a number would lose, and no more than the 15 digits that a spreadsheet keeps.
_PLAIN_NUMBER = re.compile(r"(?!-0$)(?=-?.{1,15}$)-?(0|[1-9][0-9]*)(\.[0-9]*[1-9]|\.0)?")


def study_table(
    entries: Sequence[StudyEntry],
    plan: PlanFile | None,
    table: StudyTable,
    done: Callable[[float], None] = lambda _: None,
    failed: Callable[[str], None] = lambda _: None,
) -> Table:
    """A recording that fails gets one row, with `error`. `done` is told how many have been analysed, in fractions."""
    # A slip in a plan would fail every recording that has it, so it is found first.
    plans = {name: PlanFile.load(name) if name else plan for name in {each.plan for each in entries}}
    if unplanned := [each for each in entries if plans[each.plan] is None]:
        raise InputError(f"{unplanned[0].paths[0]} has no plan; add --plan, or a column named plan")
    found_columns = [name for name in TABLES[table](Findings("", Results()))[0] if name not in _ONLY_LIVE]
    own_names = dict.fromkeys(name for each in entries for name in each.own_columns)
    own_columns = {name: _as_numbers([each.own_columns.get(name) for each in entries]) for name in own_names}
    if taken := {*found_columns, *_STIMULUS, *_LAST}.intersection(own_columns):
        raise InputError(f"the list's column {min(taken)!r} is one that evokd fills in; rename it")
    columns = ["file", "listener", *own_columns, "plan", *_STIMULUS, *found_columns, *_LAST]

    from edge.cohort.repeats import repeated_entries  # it loads parts of scipy that nothing else needs

    def analysed(count: float) -> None:
        done(_COMPARING_SHARE * len(entries) + (1 - _COMPARING_SHARE) * count)

    own_plans = [own_plan for each in entries if (own_plan := plans[each.plan])]
    repeated = repeated_entries(entries, own_plans, lambda count: done(_COMPARING_SHARE * count))
    rows: list[Row] = []
    for count, (entry, own_plan) in enumerate(zip(entries, own_plans, strict=True)):
        files = "; ".join(map(str, entry.paths))
        # Rows have more fields than are shown, and those mustn't replace a list's column of the same name.
        own = {name: cells[count] for name, cells in own_columns.items()}
        about = dict.fromkeys(columns) | dict.fromkeys(_LAST, "")
        # An empty flag would be NaN in pandas and Matlab, which counts as true.
        about |= dict.fromkeys(("significant", "detected"), False)
        about |= {"file": files, "listener": entry.listener, "plan": own_plan.name} | this_evokd().as_fields()
        try:
            if fault := entry.fault or repeated.get(count):
                raise InputError(fault)
            results = _analysed(entry, own_plan, count, analysed)
            rows += [about | each | own for each in _rows(results, own_plan.plan, table)]
        except Exception as error:  # the other listeners' hours of analysis mustn't be lost to one file
            why = str(error) if isinstance(error, InputError) else f"{files}: {type(error).__name__}: {error}"
            rows.append(about | own | {"error": why})
            failed(why)
        analysed(count + 1)
    return columns, rows


def _as_numbers(cells: list[str | None]) -> Sequence[str | float | None]:
    """A list's column, such as ages. It stays text unless every cell that is filled reads the same as a number."""
    if not all(_PLAIN_NUMBER.fullmatch(cell) for cell in cells if cell):
        return cells
    return [(float(cell) if "." in cell else int(cell)) if cell else None for cell in cells]


def _analysed(entry: StudyEntry, plan: PlanFile, before: int, done: Callable[[float], None]) -> Results:
    recording = open_recording(entry.paths, plan)

    def tell(samples: float) -> None:
        done(before + samples / max(1, recording.samples))

    return run_engine(plan.plan, recording, recording.notices, done=tell).results()


def _rows(results: Results, plan: Plan, table: StudyTable) -> Iterator[Row]:
    """At least one, so that a listener with nothing to show isn't dropped."""
    warned = {
        "warnings": " ".join(dict.fromkeys(each.code for each in results.warnings)),
        "warning_text": " | ".join(each.message for each in results.warnings),
    }
    segments = {each.name: each for each in plan.segments}
    for row in list(TABLES[table](Findings("", results))[1]) or [{}]:
        names = row.get("segment_names") or ([row["segment"]] if row else [])
        yield row | _stimulus([segments[name] for name in names]) | warned


def _stimulus(segments: list[Segment]) -> Row:
    """What they have in common. An eASSR's modulation frequencies differ, and leave that cell empty."""
    played: list[dict[str, Any]] = [
        dict(each) | {"rate_pps": each.played_rate_pps, "modulation_hz": each.played_modulation_hz}
        for each in segments
    ]
    return {key: played[0][key] for key in _STIMULUS if len({each[key] for each in played}) == 1}
