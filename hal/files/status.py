"""Status words drawn from a list of triggers."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from hal.files.timeline import Span
from protocol.results.events import Trigger
from protocol.triggers.decoder import TriggerDecoder
from protocol.triggers.status_word import AMPLIFIER_BITS, TRIGGER_BITS
from protocol.wire.block import Block

SCAN_SAMPLES = 1 << 16  # a quarter of a megabyte of words


def pulse_samples(sample_rate_hz: float) -> int:
    """How long a code is drawn for: just long enough for a `TriggerDecoder` to take it as settled."""
    return TriggerDecoder(sample_rate_hz).settle_samples


class TriggerTrack:
    """Draws a list of triggers as Status words that a `TriggerDecoder` reads back.

    A word holds one code, so each trigger needs a pulse of its own with an idle sample after it. Where triggers are
    closer than that, those with the `first_codes` keep their samples, and the others are drawn as soon after as
    there is room. No code is ever combined with another. A pulse ends with its span, so it can't come again after
    a break.
    """

    def __init__(
        self,
        triggers: Iterable[Trigger],
        sample_rate_hz: float,
        first_codes: Collection[int] = (),
        spans: Sequence[Span] = (),
    ) -> None:
        self.triggers = sorted(dict.fromkeys(triggers), key=lambda trigger: trigger.sample)
        """At their true samples. One that was listed twice is here once."""
        self._width, self._span_stops = pulse_samples(sample_rate_hz), [span.stop for span in spans]
        self._pulses: list[tuple[int, int, int]] = []
        """The start, the stop and the code of each."""
        self._too_near: set[int] = set()
        """The samples at which no other pulse can start."""
        crowded = []
        for trigger in sorted(self.triggers, key=lambda trigger: trigger.code not in first_codes):
            if trigger.sample in self._too_near:
                crowded.append(trigger)
            else:
                self._add(trigger, trigger.sample)
        start = -math.inf
        for trigger in sorted(crowded, key=lambda trigger: trigger.sample):
            start = max(start, trigger.sample)
            while start in self._too_near:
                start += 1
            self._add(trigger, int(start))
        self.delayed = len(crowded)
        """How many aren't drawn at their own sample."""
        self._pulses.sort()
        self._too_near.clear()

    def words(self, start: int, count: int) -> NDArray[np.uint32]:
        """(count,)."""
        words = np.zeros(count, np.uint32)
        first = bisect_left(self._pulses, (start - self._width,))
        last = bisect_left(self._pulses, (start + count,))
        for begin, end, code in self._pulses[first:last]:
            words[max(0, begin - start) : max(0, end - start)] = code
        return words

    def _add(self, trigger: Trigger, start: int) -> None:
        stop, span = start + self._width, bisect_right(self._span_stops, trigger.sample)
        ends_span = span < len(self._span_stops) and stop >= self._span_stops[span]
        if ends_span:
            stop = self._span_stops[span]
        if stop > start:
            self._pulses.append((start, stop, trigger.code))
            # A break separates two pulses as well as an idle sample does.
            begin = max(start - self._width, self._span_stops[span - 1]) if span else start - self._width
            self._too_near.update(range(begin, stop if ends_span else stop + 1))


def with_idle_start(blocks: Iterable[Block]) -> Iterator[Block]:
    """For a `TriggerTrack`'s words: a trigger on the first sample after any break gets an idle sample put before it.

    A decoder can't time a trigger that is under way at a break, and would miss it.
    """
    stream_id, next_sample, shift = None, 0, 0
    for block in blocks:
        is_new = block.stream.id != stream_id
        follows = not is_new and block.first_sample == next_sample
        stream_id, next_sample = block.stream.id, block.next_sample
        words = block.status
        hidden = not follows and words is not None and bool(words[0] & TRIGGER_BITS)
        if is_new:  # a gap has room for that sample, and a new stream must make it
            shift = int(hidden)
        block.first_sample += shift
        if hidden and words is not None:
            yield Block(
                block.stream, block.first_sample - 1, block.samples[:1], words[:1] & np.uint32(AMPLIFIER_BITS)
            )
        yield block
