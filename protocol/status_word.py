"""BioSemi Status words: triggers, and the amplifier's own fault bits."""

import numpy as np
from numpy.typing import NDArray

from protocol.events import Trigger

TRIGGER_BITS = 0xFFFF  # this and the next three are BioSemi's
CMS_IN_RANGE = 1 << 20
BATTERY_LOW = 1 << 22
AMPLIFIER_BITS = 0xFF0000

_SETTLE_S = 20e-6  # a parallel port's lines don't all change at once
_FIRST_RELEASE_S = 1.0  # a trigger that was under way at the first sample has ended by then


def faults(word: int) -> list[tuple[str, str]]:
    """The code and description of each fault that a real amplifier's word reports."""
    found = [] if word & CMS_IN_RANGE else [("cms_out_of_range", "CMS is out of range")]
    return found + ([("battery_low", "the amplifier's battery is low")] if word & BATTERY_LOW else [])


def _is_usual_idle(lines: int) -> bool:
    return lines & 0xFF in (0, 0xFF) and (lines >> 8 == 0 or (lines >> 8).bit_count() >= 6)


class TriggerDecoder:
    """Finds triggers in Status words, however the stream is cut.

    A code is the set of lines that leave their idle level. The idle level is the first word, unless the
    stream opens within a trigger, which shows when the lines next settle on an idle level that rigs use.
    """

    def __init__(self, sample_rate_hz: float) -> None:
        self.settle_samples = max(2, round(_SETTLE_S * sample_rate_hz))
        self._release_samples = _FIRST_RELEASE_S * sample_rate_hz
        self._idle: int | None = None
        self._idle_in_doubt_until = 0.0
        self._active = 0
        self._pending: Trigger | None = None

    @property
    def due_sample(self) -> int | None:
        """Where the trigger that is settling will be complete."""
        return None if self._pending is None else self._pending.sample + self.settle_samples

    def resume(self, sample: int, word: int) -> None:
        """Take the first word of a stream, or after a gap: a trigger under way there has no known onset."""
        lines = word & TRIGGER_BITS
        if self._idle is None:
            self._idle = lines
            self._idle_in_doubt_until = 0 if _is_usual_idle(lines) else sample + self._release_samples
        self._active, self._pending = lines ^ self._idle, None

    def change(self, sample: int, word: int) -> None:
        """Take a word that differs from the one before. Call `settled(sample)` first."""
        lines = word & TRIGGER_BITS
        if self._idle is None:
            self.resume(sample, word)
            return
        active = lines ^ self._idle
        if active == self._active:
            return
        if sample < self._idle_in_doubt_until and _is_usual_idle(lines):
            self._idle, active = lines, 0
        self._idle_in_doubt_until = 0
        if self._pending is not None:
            # Lines settle apart: a late one joins the code, and an early release takes nothing from it.
            still_rising = active & ~self._active
            self._pending = Trigger(self._pending.sample, active) if still_rising else self._pending
        elif active & ~self._active:
            self._pending = Trigger(sample, active)
        self._active = active

    def settled(self, next_sample: float) -> Trigger | None:
        """The trigger, if any, that is complete once every sample before `next_sample` has been seen."""
        due = self.due_sample
        if due is None or next_sample < due:
            return None
        trigger, self._pending = self._pending, None
        return trigger

    def feed(self, first_sample: int, status: NDArray[np.uint32]) -> list[Trigger]:
        """Decode the next words in one go. At the stream's end, `settled(math.inf)` gives a last trigger."""
        found = []
        for at in [0, *(np.flatnonzero(status[1:] != status[:-1]) + 1).tolist()][: len(status)]:
            found.append(self.settled(first_sample + at))
            self.change(first_sample + at, int(status[at]))
        found.append(self.settled(first_sample + len(status)))
        return [trigger for trigger in found if trigger]
