"""All that is known of one run, wherever it came from: what reports and exports are made of."""

from dataclasses import dataclass, field

from edge.storage.history import HistoryPoint
from edge.topography.sites import Positions
from protocol.plan import Plan
from protocol.results import Results
from protocol.results.events import Progress, WithArrays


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
    run: str | None = None
    """The id of the stored run that these come from, also if it was analysed again."""
    is_running: bool = False
    """Whether that run is still going."""
    positions_m: Positions | None = None
    """Of the recording's electrodes. Where the recording isn't at hand, the analysed channels' names must do."""


def duration(seconds: float) -> str:
    """For a person to read."""
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes else f"{seconds:.3g} s"
