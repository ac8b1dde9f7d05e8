"""The daemon's measures of itself: service times, load and rates."""

import math
import time
from collections import Counter

import numpy as np

from protocol.errors import InputError
from protocol.wire.messages import ServiceTime

_STEPS_PER_OCTAVE = 32  # 2.2% apart
_STEPS = 40 * _STEPS_PER_OCTAVE
_OVERLOAD_WINDOW_S = 2.0  # longer than any one stall that the queue absorbs
# The rest of a full load goes on sockets and ticks; and a source's own pace is good to 2%.
_OVERLOAD_BUSY_SHARE, _OVERLOAD_SPEED = 0.7, 0.98
_HURRIED_SPEED = 2.5  # times real time: a file, and not a live source catching up
_RUNS_AT_ONCE, _RUNS_PER_S = 100, 10  # far over what a fitting asks for
WARNINGS_AT_ONCE, WARNINGS_PER_S = 100, 1  # of each code: a fault on every block mustn't flood the log


class Histogram:
    """Durations in fixed memory. Percentiles are rounded up, by at most 2.2%."""

    def __init__(self) -> None:
        self._counts = np.zeros(_STEPS, np.int64)
        self._cells = self._counts.data
        self._worst_ns = 0

    def add(self, duration_ns: int) -> None:
        """Count one duration."""
        self._cells[min(int(math.log2(duration_ns + 1) * _STEPS_PER_OCTAVE), _STEPS - 1)] += 1
        if duration_ns > self._worst_ns:
            self._worst_ns = duration_ns

    def summary(self, *others: "Histogram") -> ServiceTime:
        """The percentiles of this and `others` together."""
        below = np.cumsum(sum((other._counts for other in others), self._counts))
        total, worst_ns = int(below[-1]), max(each._worst_ns for each in (self, *others))
        steps = below.searchsorted([total * share for share in (0.5, 0.99, 0.999, 1.0)]).tolist()
        median, p99, p999, worst = (
            round(min(2 ** ((step + 1) / _STEPS_PER_OCTAVE), worst_ns) / 1000, 1) if total else None
            for step in steps
        )
        return ServiceTime(blocks=total, median_us=median, p99_us=p99, p999_us=p999, worst_us=worst)


class ServiceTimes:
    """How long blocks took: in the last second or two, and over the run."""

    def __init__(self) -> None:
        self._this_second, self._last_second, self.whole_run = Histogram(), Histogram(), Histogram()

    def add(self, duration_ns: int, in_run: bool) -> None:
        """Count one block."""
        self._this_second.add(duration_ns)
        if in_run:
            self.whole_run.add(duration_ns)

    def start_second(self) -> None:
        """Forget the second before last."""
        self._this_second, self._last_second = Histogram(), self._this_second

    def start_run(self) -> None:
        """Forget the run before."""
        self.whole_run = Histogram()

    def recent(self) -> ServiceTime:
        """Over this second and the last."""
        return self._this_second.summary(self._last_second)


class Load:
    """Overload is nearly all the time going on blocks, and still less than real time being taken.

    A file that is pushed flat out keeps the daemon as busy, but loses nothing by it.
    """

    def __init__(self, now_s: float) -> None:
        self.signal_s = 0.0
        self.busy_ns = 0
        """The signal taken and the time that took, in all. The daemon adds to both."""
        self.block_s = 0.0
        """How much signal the last block held."""
        self.overloaded = self.hurried = False
        self.speed = 1.0
        """Seconds of signal per second, over the last window."""
        self._last_tick = now_s, 0.0
        self._window = now_s, 0.0, 0

    def tick(self, now_s: float) -> bool:
        """Bring the verdicts up to date. True when overload begins."""
        (then_s, signal_s), self._last_tick = self._last_tick, (now_s, self.signal_s)
        self.hurried = self.signal_s - signal_s > _HURRIED_SPEED * (now_s - then_s)
        then_s, signal_s, busy_ns = self._window
        if now_s - then_s < _OVERLOAD_WINDOW_S:
            return False
        self._window, was_overloaded = (now_s, self.signal_s, self.busy_ns), self.overloaded
        self.speed = (self.signal_s - signal_s) / (now_s - then_s)
        busy_share = (self.busy_ns - busy_ns) / 1e9 / (now_s - then_s)
        self.overloaded = busy_share > _OVERLOAD_BUSY_SHARE and self.speed < _OVERLOAD_SPEED
        return self.overloaded and not was_overloaded


class Allowance:
    """A token bucket: up to `burst` at once, and `per_s` in the long run."""

    def __init__(self, burst: float, per_s: float) -> None:
        self._burst, self._per_s = burst, per_s
        self._left, self._at_s = burst, time.monotonic()

    def take(self) -> bool:
        """Whether one more is allowed now."""
        now_s = time.monotonic()
        self._left = min(self._burst, self._left + (now_s - self._at_s) * self._per_s)
        self._at_s = now_s
        allowed = self._left >= 1
        self._left -= allowed
        return allowed


class WarningRate:
    """The limit on warnings of each code."""

    def __init__(self) -> None:
        self._allowances: dict[str, Allowance] = {}
        self.withheld: Counter[str] = Counter()
        """Whoever next gives a warning with a code takes its count."""

    def allows(self, code: str) -> bool:
        """Whether one more may go out now. If not, it is counted."""
        allowed = self._allowances.setdefault(code, Allowance(WARNINGS_AT_ONCE, WARNINGS_PER_S)).take()
        self.withheld[code] += not allowed
        return allowed

    def renew(self) -> None:
        """Give every code its whole allowance again."""
        self._allowances.clear()


class RunRate:
    """The limit on requests that make a stored run, since each leaves a folder behind."""

    def __init__(self) -> None:
        self._allowance = Allowance(_RUNS_AT_ONCE, _RUNS_PER_S)

    def check(self) -> None:
        """Count one, or refuse it."""
        if not self._allowance.take():
            raise InputError(
                f"at most {_RUNS_PER_S} runs may begin a second; try again later", "rate_limited"
            )
