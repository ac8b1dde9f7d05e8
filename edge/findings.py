"""All that is known of one run, wherever it came from: what reports and exports are made of."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from edge.storage.history import HistoryPoint
from protocol.events import Progress, WithArrays
from protocol.plan import Plan
from protocol.results import Estimate, Notice, Results
from protocol.warning_text import ORIGIN_CODES, origin_warnings


@dataclass(frozen=True, slots=True)
class Findings:
    """A results document alone has only the first two; a subscriber never sees the plan."""

    title: str
    results: Results
    plan: Plan | None = None
    progress: Progress | None = None
    history: list[HistoryPoint] = field(default_factory=list)
    pictures: list[WithArrays] = field(default_factory=list)
    facts: list[tuple[str, str]] = field(default_factory=list)


def still_standing(notices: Iterable[Notice], estimates: Sequence[Estimate]) -> list[Notice]:
    """Published warnings, brought up to date by the estimates: the wire withdraws none."""
    overtaken = set(ORIGIN_CODES.values())
    if estimates and all(each.epochs for each in estimates):
        overtaken.add("trigger_not_found")
    return [notice for notice in notices if notice.code not in overtaken] + origin_warnings(estimates)
