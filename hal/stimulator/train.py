"""Pulses as a stimulator delivers them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from protocol.plan import Segment
from protocol.plan.pulse_schedule import pulse_schedule


@dataclass(frozen=True, slots=True)
class Train:
    """The pulses of one segment, or of a stretch of it. Times are on the stimulator's clock."""

    segment: Segment
    start_s: float
    """When the segment began."""
    from_s: float
    until_s: float
    """The stretch that is covered, which begins at `start_s` unless the train was split."""
    onsets_s: NDArray[np.float64]
    """(pulses,), as are the rest: every pulse, within bursts too."""
    signs: NDArray[np.int64]
    """-1 for cathodic, and 1 for anodic."""
    currents_ua: NDArray[np.float64]
    electrodes: NDArray[np.int64]
    leads: NDArray[np.bool_]
    """True for a single pulse, and for the first of a burst."""

    @classmethod
    def of(cls, segment: Segment) -> Self:
        """The whole segment from time 0: its schedule, with each burst spelt out."""
        schedule, per_burst = pulse_schedule(segment), segment.burst_pulses
        within_s = np.arange(per_burst) / (segment.burst_rate_pps or 1.0)
        whole = cls(
            segment,
            start_s=0.0,
            from_s=0.0,
            until_s=segment.duration_s,
            onsets_s=np.add.outer(schedule.time_s, within_s).ravel(),
            signs=np.repeat(schedule.sign, per_burst),
            currents_ua=np.repeat(schedule.current_ua, per_burst),
            electrodes=np.repeat(schedule.electrode, per_burst),
            leads=np.tile(within_s == 0, len(schedule.time_s)),
        )
        return whole.split(segment.duration_s)[0]  # a last burst ends with its segment

    def delayed(self, by_s: float) -> Self:
        """The same pulses, later."""
        start_s, from_s, until_s = self.start_s + by_s, self.from_s + by_s, self.until_s + by_s
        return replace(self, start_s=start_s, from_s=from_s, until_s=until_s, onsets_s=self.onsets_s + by_s)

    def split(self, at_s: float) -> tuple[Self, Self]:
        """What comes before a moment, and the rest."""
        count = int(self.onsets_s.searchsorted(at_s))
        return self._part(self.from_s, at_s, slice(count)), self._part(at_s, self.until_s, slice(count, None))

    def _part(self, from_s: float, until_s: float, which: slice) -> Self:
        return replace(
            self,
            from_s=from_s,
            until_s=until_s,
            onsets_s=self.onsets_s[which],
            signs=self.signs[which],
            currents_ua=self.currents_ua[which],
            electrodes=self.electrodes[which],
            leads=self.leads[which],
        )


@dataclass(frozen=True, slots=True)
class Mark:
    """A trigger as the stimulator sends it."""

    at_s: float
    code: int
