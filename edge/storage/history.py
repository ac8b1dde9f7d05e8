"""Estimates over time, thinned so that a run of any length keeps a few hundred points."""

from pydantic import Field

from protocol.base import Lenient
from protocol.results import Condition, Estimate, GroupDelay
from protocol.results.events import EstimateUpdate

_GROWTH = 1.02  # points lie 2% apart in time, so a day takes a few hundred
_MAX_FLAG_CHANGES = 200  # a flag that flickers mustn't fill the disk


class HistoryPoint(Lenient):
    """Every estimate at one moment."""

    time_s: float
    """Seconds of signal since the run began."""
    estimates: list[Estimate]
    group_delays: list[GroupDelay]
    conditions: list[Condition] = Field(default_factory=list)


class Thinning:
    """Keeps a point once the run has grown by 2%, and wherever a `detected` flag changes."""

    def __init__(self) -> None:
        self._due_s = 0.0
        self._detected: list[tuple[str, str, str, int | None]] = []
        self._flag_changes = 0

    def point(self, time_s: float, update: EstimateUpdate) -> HistoryPoint | None:
        """The point to keep for this update, if any."""
        detected = [estimate_key(each) for each in update.estimates if each.detected]
        detected += [
            (each.segments[0], each.measure, "", None) for each in update.conditions if each.detected
        ]
        changed, self._detected = detected != self._detected, detected
        self._flag_changes += changed
        if time_s < self._due_s and not (changed and self._flag_changes <= _MAX_FLAG_CHANGES):
            return None
        self._due_s = time_s * _GROWTH
        return HistoryPoint(
            time_s=time_s,
            estimates=update.estimates,
            group_delays=update.group_delays,
            conditions=update.conditions,
        )


class History:
    """The kept points, in memory."""

    def __init__(self) -> None:
        self.points: list[HistoryPoint] = []
        self._thinning = Thinning()

    def add(self, time_s: float, update: EstimateUpdate) -> None:
        """Take the estimates after an epoch."""
        if point := self._thinning.point(time_s, update):
            self.points.append(point)


def estimate_key(estimate: Estimate) -> tuple[str, str, str, int | None]:
    """What an estimate is of."""
    return estimate.segment, estimate.measure, estimate.channel, estimate.harmonic
