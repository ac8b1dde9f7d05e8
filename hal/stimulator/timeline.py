"""Pulses and triggers that are waiting for their time."""

from collections import deque
from collections.abc import Iterable, Sequence

from hal.stimulator.train import Mark, Train

TimedTrial = tuple[float, int | None, Sequence[Train]]
"""A start, a trigger code, and the trains that follow each other from there, each timed from 0."""


class PulseQueue:
    """Trials in time order, from which everything before a moment can be taken."""

    def __init__(self, trials: Iterable[TimedTrial] = ()) -> None:
        self._trials = iter(trials)
        self._upcoming = next(self._trials, None)
        self._trains: deque[Train] = deque()

    @property
    def finished(self) -> bool:
        """Whether all has been taken."""
        return self._upcoming is None and not self._trains

    def take(self, until_s: float) -> tuple[list[Train], list[Mark]]:
        """Remove and return what comes before `until_s`."""
        trains, marks = [], []
        while self._upcoming and self._upcoming[0] < until_s:
            start_s, trigger, played = self._upcoming
            if trigger is not None:
                marks.append(Mark(start_s, trigger))
            for train in played:
                self._trains.append(train.delayed(start_s))
                start_s += train.until_s
            self._upcoming = next(self._trials, None)
        while self._trains and self._trains[0].from_s < until_s:
            train = self._trains.popleft()
            if train.until_s > until_s:
                train, rest = train.split(until_s)
                self._trains.appendleft(rest)
            trains.append(train)
        return trains, marks
