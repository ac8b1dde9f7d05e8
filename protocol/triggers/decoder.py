"""Finds triggers in Status words, however the stream is cut."""

from collections import deque
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from protocol.results.events import Trigger
from protocol.triggers.code_reader import HIGH_BYTE, LOW_BYTE, CodeReader
from protocol.triggers.status_word import TRIGGER_BITS


class TriggerDecoder:
    """A `CodeReader` that is first told what a port's odd starting level means.

    That level may be where the lines idle, or an old code that is still held. Read the wrong way, one condition's code
    turns into another's. So until an expected code has come, changes are held back for as long as a pulse may last.
    """

    def __init__(self, sample_rate_hz: float, mask: int = TRIGGER_BITS, codes: Collection[int] = ()) -> None:
        self._reader, self._mask, self._codes = CodeReader(sample_rate_hz, mask, codes), mask, codes
        self.settle_samples, self.missed_codes = self._reader.settle_samples, self._reader.missed_codes
        self._lines: int | None = None
        """The last that the reader was given."""
        self._in_doubt = False
        self._held_back: list[tuple[int, int]] = []
        """The sample and the lines of each change."""
        self._ready: deque[Trigger] = deque()
        self._own_due_sample = 0

    @property
    def due_sample(self) -> int | None:
        """Where `settled` may next have a trigger."""
        return self._own_due_sample if self._held_back or self._ready else self._reader.due_sample

    def resume(self, sample: int, word: int) -> int:
        """Take the first word of a stream, or after a gap. Returns an expected code that came unseen, or 0."""
        lines = word & self._mask
        still_there = self._lines is None or (self._in_doubt and lines == self._lines)
        self._lines, self._in_doubt = lines, still_there and not self._reader.is_usual_idle(lines)
        self._held_back.clear()
        self._ready.clear()
        return self._reader.resume(sample, lines)

    def change(self, sample: int, word: int) -> None:
        """Take a word that differs from the one before. Call `settled(sample)` first."""
        lines = word & self._mask
        if self._lines is None:
            self.resume(sample, word)
            return
        at_rest = self._in_doubt and (lines == self._lines or self._reader.is_usual_idle(lines))
        if self._held_back:
            self._held_back.append((sample, lines))
            self._own_due_sample = sample + 1 if at_rest else self._own_due_sample
        elif self._in_doubt and not at_rest:
            self._held_back, self._own_due_sample = [(sample, lines)], sample + self._reader.pulse_samples
        else:
            self._lines, self._in_doubt = lines, self._in_doubt and lines == self._lines
            self._reader.change(sample, lines)

    def settled(self, next_sample: float) -> Trigger | None:
        """The trigger, if any, that is complete once every sample before `next_sample` has been seen."""
        if self._held_back and next_sample >= self._own_due_sample:
            self._release()
        if trigger := self._reader.settled(next_sample):
            self._keep(trigger)
        return self._ready.popleft() if self._ready else None

    def feed(self, first_sample: int, status: NDArray[np.uint32]) -> list[Trigger]:
        """Decode the next words in one go. At the stream's end, `settled(math.inf)` gives a last trigger."""
        found: list[Trigger] = []
        for at in [0, *(np.flatnonzero(status[1:] != status[:-1]) + 1).tolist()][: len(status)]:
            found += self._all_settled(first_sample + at)
            self.change(first_sample + at, int(status[at]))
        return found + self._all_settled(first_sample + len(status))

    def _all_settled(self, next_sample: int) -> list[Trigger]:
        found = []
        while trigger := self.settled(next_sample):
            found.append(trigger)
        return found

    def _keep(self, trigger: Trigger) -> None:
        self._ready.append(trigger)
        self._in_doubt &= bool(self._codes) and trigger.code not in self._codes

    def _release(self) -> None:
        if (idle := self._idle_under_an_old_code()) is not None:
            self._reader.set_idle(idle)
            self._in_doubt = False
        for sample, lines in self._held_back:
            if trigger := self._reader.settled(sample):
                self._keep(trigger)
            self._reader.change(sample, lines)
            self._lines = lines
        self._held_back.clear()

    def _idle_under_an_old_code(self) -> int | None:
        """None if the changes that were held back give no reason to think that there was one."""
        before, (onset_sample, _), (_, after) = self._lines or 0, self._held_back[0], self._held_back[-1]
        if after == before:  # a pulse from the idle level
            return None
        if self._reader.is_usual_idle(after):  # a pulse that left the port cleared
            return after
        sent = [lines for sample, lines in self._held_back if sample < onset_sample + self.settle_samples][-1]
        for idle in (before & HIGH_BYTE, 0):
            if before ^ idle in self._codes or sent ^ idle in self._codes:
                return idle
        # With no codes to go by, a line that falls and stays down is taken for the end of one.
        return before & HIGH_BYTE if before & ~sent & LOW_BYTE and not self._codes else None
