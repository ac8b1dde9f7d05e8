"""Which warnings still stand. The topic `warning` says only when each begins."""

import math

from edge.signal_check.advice import CHECK_CODES
from protocol.results import Notice

_UNTIL_ENDED = ("source_silent", "overload")  # states of the daemon's own
_OTHERS_STAND_S = 15.0  # long enough to be read, for something that happened outside a run's results


class StandingWarnings:
    """For one run, and the time after it."""

    def __init__(self) -> None:
        self.of_run: list[Notice] = []
        self._own: dict[str, tuple[Notice, float]] = {}
        """By code, with the time at which it lapses."""

    def add(self, notice: Notice, now_s: float) -> None:
        """Take one that has just been announced."""
        if notice.code not in CHECK_CODES:  # the signal check says whether that still holds
            self._own[notice.code] = (
                notice,
                math.inf if notice.code in _UNTIL_ENDED else now_s + _OTHERS_STAND_S,
            )

    def end(self, code: str) -> None:
        """Withdraw one of the daemon's own."""
        self._own.pop(code, None)

    def at(self, now_s: float) -> list[Notice]:
        """The daemon's own first, since they are the more urgent."""
        in_run = {each.code for each in self.of_run}
        own = [
            notice for notice, until_s in self._own.values() if now_s < until_s and notice.code not in in_run
        ]
        return own + self.of_run
