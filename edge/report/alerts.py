"""What must be read before any verdict. A page shows these as banners, and a terminal as its first lines."""

from collections.abc import Sequence
from typing import NamedTuple

from protocol.results import Notice
from protocol.stimulation.fitting import FitResult

# The warnings that put a whole result in doubt, each with the sentence that leads its banner.
LEADING_WARNINGS = {
    "run_damaged": "The stored files are damaged.",
    "run_interrupted": "This run was interrupted.",
    "reanalysis_cut_short": "Part of this run is missing.",
    "truncated": "This recording is cut short.",
    "wrong_unit": "The signal's unit seems to be wrong.",
    "engine_failed": "The analysis failed.",
    "out_of_memory": "The analysis ended early.",
    "plan_too_large": "Nothing was analysed.",
    "storage_failed": "The results may not have been stored.",
}


class Alert(NamedTuple):
    """A short sentence that says what is the matter, and then the details."""

    lead: str
    details: str
    is_fault: bool = True
    """False for something that is in order, such as the end of a run."""

    def __str__(self) -> str:
        return f"{self.lead} {self.details}"


def warning_alerts(warnings: Sequence[Notice]) -> list[Alert]:
    """One for each of the leading warnings."""
    return [
        Alert(LEADING_WARNINGS[each.code], f"{each.code}: {each.message}")
        for each in warnings
        if each.code in LEADING_WARNINGS
    ]


def unfinished_fitting_alert(result: FitResult) -> Alert | None:
    """For a fitting that is no longer being followed live, and that didn't reach its end."""
    if result.state == "finished":
        return None
    whose, partial = f"The fitting of {result.listener}", "Its results are incomplete."
    if result.state == "running":
        details = f"It was still going when this was saved, or else it was interrupted. {partial}"
        return Alert(f"{whose} hasn't finished.", details)
    if result.activity == "paused":
        return Alert(f"{whose} was paused.", partial, is_fault=False)
    return Alert(f"{whose} was stopped early.", f"{partial} The cause: {result.activity}")
