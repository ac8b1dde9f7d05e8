"""What bridges share: a way to stop, notices that don't repeat, and a check of the rate."""

import threading
import time
from collections.abc import Callable, Sequence

from hal.amplifier import Amplifier
from hal.streams import new_stream
from protocol.errors import InputError
from protocol.results import Notice
from protocol.wire.block import Stream

POLL_S = 0.1  # the most that it delays an exit
SILENCE_S = 5.0  # no program that is still streaming pauses for this long

_REPEAT_S = 30.0  # a fault that lasts mustn't flood the log
_RATE_WINDOW_S = 5.0  # long enough that a late packet moves the rate by less than the tolerance
_RATE_TOLERANCE = 0.015  # under the 2.4% between 2,000 and 2,048 Hz


class Bridge(Amplifier):
    """An amplifier whose `blocks` run until `stop` is set, through any number of reconnections."""

    def __init__(self, notify: Callable[[Notice], None], clock: Callable[[], float] = time.monotonic) -> None:
        self.stop = threading.Event()
        self._notify, self._clock = notify, clock
        self._said_s: dict[str, float] = {}
        self._window: tuple[float, int] | None = None
        self._earlier_rate_hz: float | None = None

    def say(self, code: str, message: str, *, always: bool = False) -> bool:
        """Pass a notice on, unless one of its kind was passed on moments ago. True if it was passed on."""
        now_s = self._clock()
        if not always and code in self._said_s and now_s - self._said_s[code] < _REPEAT_S:
            return False
        self._said_s[code] = now_s
        self._notify(Notice(code=code, message=message))
        return True

    def restart_rate_check(self) -> None:
        self._window = self._earlier_rate_hz = None

    def check_rate(self, next_sample: int, stream: Stream) -> None:
        """A stall makes one window slow and the next fast, so two in a row must be off the same way."""
        now_s = self._clock()
        began_s, began_sample = self._window = self._window or (now_s, next_sample)
        if now_s - began_s < _RATE_WINDOW_S:
            return
        rate_hz, earlier_hz = (next_sample - began_sample) / (now_s - began_s), self._earlier_rate_hz
        self._window, self._earlier_rate_hz = (now_s, next_sample), rate_hz
        errors = [hz / stream.sample_rate_hz - 1 for hz in (rate_hz, earlier_hz or stream.sample_rate_hz)]
        if min(errors) > _RATE_TOLERANCE or max(errors) < -_RATE_TOLERANCE:
            self.say(
                "wrong_rate",
                f"samples arrive at about {rate_hz:,.0f} Hz, not {stream.sample_rate_hz:,.10g} Hz, so every "
                "frequency and latency is wrong; correct the rate, here or at the source",
            )


def described_stream(
    source: str, rate_hz: float, names: list[str], want_hz: float | None, want_names: Sequence[str] | None
) -> Stream:
    """The stream that a source describes, held against what the user expects and renamed by it."""
    if want_hz and abs(rate_hz / want_hz - 1) > 1e-6:
        raise InputError(f"{source} runs at {rate_hz:,.10g} Hz, not {want_hz:,.10g} Hz; correct --rate-hz")
    if want_names and len(want_names) != len(names):
        raise InputError(
            f"{source} sends {len(names)} channels, but --channels names {len(want_names)}; name each one"
        )
    return new_stream(source, rate_hz, want_names or names, 1.0)
