"""Status words from an LSL stream's trigger channel, however its program encodes them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hal.bridges.lsl_layout import CHANGE_LABELS, LslLayout
from protocol.errors import InputError
from protocol.plan import channel_key
from protocol.triggers.status_word import AMPLIFIER_BITS, TRIGGER_BITS

_FIXED_BITS = 0xAE0000  # BioSemi's speed mode and model, which can't change while it streams
_RESAMPLED_HZ = 512  # the only rate that BioSemi's app resamples to; its amplifiers start at 2,048 Hz
_RESTLESS_SAMPLES = 8  # changes in a row: more than lines take to settle, fewer than a filter rings for
_FILTER = "as BioSemi's app does when it resamples"


class _Channel:
    """One channel's values as words."""

    def __init__(self, label: str, rate_hz: float) -> None:
        self.label = label
        self.filtered = channel_key(label) == "trig1" and rate_hz == _RESAMPLED_HZ
        self.restless = False
        self._changes_only = self._idles_at_minus_one = channel_key(label) in CHANGE_LABELS
        self._first: int | None = None
        self._recent = np.empty(0, np.int64)
        self._lines, self._returns_to_zero = 0, False

    def words(self, values: NDArray[Any]) -> NDArray[np.uint32]:
        values = np.nan_to_num(values, posinf=0, neginf=0)
        whole, narrow = values.astype(np.int64), values.itemsize <= 2
        words = whole & (256**values.itemsize - 1 if narrow else AMPLIFIER_BITS | TRIGGER_BITS)
        # In a narrow integer, a -1 that comes later is a code with every line high.
        if (whole[0] == -1 and self._first is None) or (not narrow and (whole == -1).any()):
            self._idles_at_minus_one = True
        if self._changes_only:
            words = self._onsets(words & TRIGGER_BITS, whole != -1)
        elif self._idles_at_minus_one:
            # Other negative values are lines that idle high, pulled low.
            words = np.where(whole < 0, ~whole, whole) & TRIGGER_BITS
        self._inspect(words)
        self.filtered |= bool((whole != values).any())
        return np.asarray(words, np.uint32)

    def _onsets(self, lines: NDArray[np.int64], changed: NDArray[np.bool_]) -> NDArray[np.int64]:
        words = np.zeros_like(lines)
        for at in np.flatnonzero(changed):
            now, before = int(lines[at]), self._lines
            # Lines don't all fall at once, and those that are left are no new code.
            only_falls = now != before and not now & ~before
            releasing = self._returns_to_zero or changed[at + 1 : at + 2].any()
            words[at] = 0 if only_falls and releasing else now
            self._lines, self._returns_to_zero = now, self._returns_to_zero or now == 0
        return words

    def _inspect(self, words: NDArray[np.int64]) -> None:
        if self._first is None:
            self._first = int(words[0])
        if self._first & AMPLIFIER_BITS:
            self.filtered |= bool(((words[words != 0] ^ self._first) & _FIXED_BITS).any())
        recent = np.concatenate([self._recent, words])
        changes = np.flatnonzero(np.diff(recent))
        span = _RESTLESS_SAMPLES - 1
        self.restless = bool((changes[span:] - changes[:-span] == span).any())
        self._recent = recent[-_RESTLESS_SAMPLES:]


class StatusChannels:
    """Trigger lines from one channel, unless markers supply them, and the amplifier's bits from its own."""

    def __init__(
        self, layout: LslLayout, source: str, markers: bool, say: Callable[[str, str], object]
    ) -> None:
        self._source, self._say = source, say
        self._trigger_column = None if markers else layout.trigger_column
        self._status_column = layout.status_column
        self._channels = {
            column: _Channel(layout.labels[column], layout.rate_hz)
            for column in (self._trigger_column, self._status_column)
            if column is not None
        }
        self.reports_faults = False
        """The words hold an amplifier's bits. It turns false if those prove to be filtered."""

    def words(self, rows: NDArray[Any]) -> NDArray[np.uint32] | None:
        """Raises InputError if the triggers' channel has been through a filter."""
        if not self._channels:
            return None
        status = np.zeros(len(rows), np.uint32)
        for column, channel in self._channels.items():
            words, name = channel.words(rows[:, column]), f"{channel.label!r} of {self._source}"
            if column == self._trigger_column:
                self._check_triggers(channel, name)
                status |= words & TRIGGER_BITS
            if column == self._status_column and not channel.filtered:
                status |= words & AMPLIFIER_BITS
                self.reports_faults |= bool((words & AMPLIFIER_BITS).any())
            elif column == self._status_column:
                self.reports_faults = False
                self._say(
                    "filtered_status",
                    f"{name} has been filtered, {_FILTER}, so CMS and the battery aren't watched; "
                    "turn resampling off",
                )
        return status

    def _check_triggers(self, channel: _Channel, name: str) -> None:
        if channel.filtered:
            raise InputError(
                f"{name} holds no codes: it is analogue or has been filtered, {_FILTER}; turn resampling "
                "off, use --markers, or give --trigger-channel none to pass it on as an ordinary channel"
            )
        if channel.restless:
            self._say(
                "restless_triggers",
                f"{name} changes at every sample, which gives false triggers; turn off any resampling or "
                "filter at the source, and look for a loose line",
            )
