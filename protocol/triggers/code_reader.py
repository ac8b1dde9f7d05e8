"""Reads trigger codes from the changes of a port's lines."""

from collections import deque
from collections.abc import Collection

from protocol.results.events import Trigger

# This masks the lower eight trigger lines. A parallel port drives one byte of the lines, usually this one.
LOW_BYTE = 0xFF
# This masks the upper eight trigger lines. Response buttons often drive the byte that the parallel port doesn't.
HIGH_BYTE = 0xFF00
_SETTLE_S = 20e-6  # a parallel port's lines don't all change at once
_FIRST_RELEASE_S = 1.0  # a trigger that was under way at the first sample has ended by then
_MOST_UNCONFIRMED = 1000  # bounds the memory of a rig whose codes are always held
LONGEST_PULSE_S = 0.1  # stimulus programs send pulses of 1 to 50 ms. Lines that stay longer are held


class CodeReader:
    """Is told of each change of the lines.

    A code is the set of lines that have left their idle level. It is a trigger when a line joins it, or when a held
    code gives way to one with fewer lines. The idle level is the first word, until the lines show otherwise: by
    being cleared, or by a brief pulse that comes back to another usual level.

    Where other lines are active beside a trigger, the `codes` that are expected say how to read it.
    """

    def __init__(self, sample_rate_hz: float, mask: int, codes: Collection[int]) -> None:
        self.settle_samples = max(2, round(_SETTLE_S * sample_rate_hz))
        self._release_samples = _FIRST_RELEASE_S * sample_rate_hz
        self.pulse_samples = round(LONGEST_PULSE_S * sample_rate_hz)
        self._mask, self._codes = mask, codes
        self._idle: int | None = None
        self._idle_in_doubt_until = 0.0
        self._has_returned = self._pulses_seen = False
        """Whether the lines have ever come back to the idle level; and to any level, after a brief pulse."""
        self._lines = self._lines_before = 0
        self._changed_sample = self._rest_samples = 0
        """When `_lines_before` ended, and how long it had lasted."""
        self._low_changed_sample = self._high_changed_sample = 0
        self._last_code = self._hidden_code = 0
        self._unconfirmed_codes: deque[int] = deque(maxlen=_MOST_UNCONFIRMED)
        self._pending: Trigger | None = None
        self._pending_is_rise = self._pending_may_be_clearing = False
        self.due_sample: int | None = None
        """Where the trigger that is settling will be complete."""
        self.missed_codes: list[int] = []
        """Expected codes that may have come with other lines, and weren't taken. Whoever reads them clears them."""

    def resume(self, sample: int, lines: int) -> int:
        """Take the first lines of a stream, or after a gap. Returns an expected code that came unseen, or 0."""
        unseen_code = 0 if self._idle is None or lines == self._lines else lines ^ self._idle
        if self._idle is None:
            self._idle = lines
            self._idle_in_doubt_until = 0 if self.is_usual_idle(lines) else sample + self._release_samples
        self._lines = self._lines_before = lines
        self._changed_sample, self._hidden_code = sample, 0
        self._expect(None)
        return unseen_code if unseen_code in self._codes else 0

    def set_idle(self, lines: int) -> None:
        """Read what follows against this level."""
        self._idle, self._idle_in_doubt_until = lines, 0

    def change(self, sample: int, lines: int) -> None:
        """Call `settled(sample)` first."""
        if self._idle is None:
            self.resume(sample, lines)
        elif lines != self._lines:
            if sample < self._idle_in_doubt_until and self.is_usual_idle(lines):
                self._idle = lines
            elif self._pending and not self._pending_may_be_clearing:
                self._go_on_settling(self._pending, lines, self._idle)
            else:
                self._take_new_lines(sample, lines)
            if (lines ^ self._lines) & LOW_BYTE:
                self._low_changed_sample = sample
            if (lines ^ self._lines) & HIGH_BYTE:
                self._high_changed_sample = sample
            self._lines, self._idle_in_doubt_until = lines, 0

    def settled(self, next_sample: float) -> Trigger | None:
        """The trigger, if any, that is complete once every sample before `next_sample` has been seen."""
        if self.due_sample is None or next_sample < self.due_sample:
            return None
        trigger = self._pending
        if self._pending_may_be_clearing:
            trigger, self._idle = None, self._lines
        self._last_code = trigger.code if trigger else 0
        self._expect(None)
        return trigger

    def is_usual_idle(self, lines: int) -> bool:
        """Whether the low byte is all clear or all set, and the high one clear or pulled up but for two buttons."""
        high = lines >> 8
        return lines & LOW_BYTE in (0, self._mask & LOW_BYTE) and (high == 0 or high.bit_count() >= 6)

    def _expect(self, trigger: Trigger | None, due_sample: int | None = None, rise: bool = False) -> None:
        self._pending, self.due_sample, self._pending_is_rise = trigger, due_sample, rise
        self._pending_may_be_clearing = False

    def _go_on_settling(self, pending: Trigger, lines: int, idle: int) -> None:
        """Lines settle apart: a late one joins the code, and an early release takes nothing from it."""
        rising = bool((lines ^ idle) & ~(self._lines ^ idle))
        if rising or (lines != idle and not self._pending_is_rise):
            code = self._code(lines ^ idle, self._lines_before ^ idle)
            self._expect(Trigger(pending.sample, code), self.due_sample, rising)
        elif not self._pending_is_rise:
            self._expect(None)
        self._has_returned |= lines == idle

    def _take_new_lines(self, sample: int, lines: int) -> None:
        assert self._idle is not None
        lasted_samples, hidden_code = sample - self._changed_sample, self._hidden_code
        ended_pulse = self._end_of_pulse(sample, lines)
        self._unconfirmed_codes += [hidden_code] * bool(hidden_code and not self._pending)
        # Held codes may hide each other by chance. Lines that come back show that these are pulses.
        if self._has_returned or lines in (self._idle, self._lines_before):
            self.missed_codes += self._unconfirmed_codes
            self._unconfirmed_codes.clear()
        self._lines_before, self._changed_sample, self._rest_samples = self._lines, sample, lasted_samples
        self._last_code = self._hidden_code = 0
        active, before = lines ^ self._idle, self._lines ^ self._idle
        if ended_pulse or not active:
            self._has_returned |= not active
            return
        rising, cleared = active & ~before, not lines & LOW_BYTE and self._idle & LOW_BYTE
        if rising or self._gives_way(sample, active, before, hidden_code):
            trigger = Trigger(sample, self._code(active, before))
            self._expect(trigger, sample + self.settle_samples, bool(rising))
            settles_idle = self.is_usual_idle(lines) and (cleared or not self.is_usual_idle(self._idle))
            if rising and settles_idle and not self._has_returned:
                self.due_sample, self._pending_may_be_clearing = sample + self.pulse_samples, True

    def _gives_way(self, sample: int, active: int, before: int, hidden_code: int) -> bool:
        """Whether lines that fall leave a new code, and not what is left of a pulse or a button's press."""
        touched = _bytes_of(active ^ before)
        lasted_samples = sample - (
            self._low_changed_sample if touched & LOW_BYTE else self._high_changed_sample
        )
        if lasted_samples <= self.pulse_samples and (self._has_returned or self._pulses_seen):
            return False
        if active & LOW_BYTE == hidden_code and self._has_returned:
            return False  # it came earlier, and is too late to be timed
        return bool(active & touched) or (active in self._codes and before in self._codes)

    def _end_of_pulse(self, sample: int, lines: int) -> bool:
        """Whether these lines end a brief pulse. If only that shows what it was, it is reported now."""
        assert self._idle is not None
        if self._pending_may_be_clearing:
            was_pulse = lines == self._idle
            self._idle = self._idle if was_pulse else self._lines
            self._expect(self._pending if was_pulse else None, sample + 1 if was_pulse else None, rise=True)
            return was_pulse
        code, length_samples = lines ^ self._lines, sample - self._changed_sample
        one_way, brief = code & lines in (0, code), length_samples <= self.pulse_samples
        came_back = lines == self._lines_before and self._lines != self._idle
        if not (came_back and one_way and length_samples <= self._rest_samples / 2):
            return False
        away = lines ^ self._idle
        moves_idle = self.is_usual_idle(lines) and away & LOW_BYTE and (brief or away not in self._codes)
        if moves_idle:
            self._idle = lines
        if brief and (moves_idle or (code in self._codes and self._last_code not in self._codes)):
            self._expect(Trigger(self._changed_sample, code), sample + 1, rise=True)
        elif moves_idle:
            self.missed_codes += [code] * (code in self._codes)
        elif not brief or (away in self._codes and code & _bytes_of(away) and not self._has_returned):
            return False  # a held code has come again
        self._pulses_seen |= bool(code & LOW_BYTE)
        return True

    def _code(self, active: int, before: int) -> int:
        """Lines in a byte that didn't change are left out, unless the whole is what is expected."""
        own, risen = active & _bytes_of(active ^ before), active & ~before
        self._hidden_code = 0
        if active in self._codes:
            return active
        follows_held_code = before in self._codes and not self._has_returned
        if own not in self._codes and not follows_held_code:
            self._hidden_code = next((each for each in (risen, risen & LOW_BYTE) if each in self._codes), 0)
        return own if own and (own in self._codes or self._has_returned) else active


def _bytes_of(lines: int) -> int:
    """All the lines of each byte that holds one of these."""
    return sum(byte for byte in (LOW_BYTE, HIGH_BYTE) if lines & byte)
