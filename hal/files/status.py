"""Status words drawn from a list of triggers."""

from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from protocol.block import Block
from protocol.events import Trigger
from protocol.status_word import AMPLIFIER_BITS, TRIGGER_BITS
from protocol.trigger_decoder import TriggerDecoder

SCAN_SAMPLES = 1 << 16  # a quarter of a megabyte of words


class TriggerTrack:
    """Draws a list of triggers as Status words that a `TriggerDecoder` reads back."""

    def __init__(self, triggers: Iterable[Trigger], sample_rate_hz: float) -> None:
        ordered = sorted((trigger.sample, trigger.code) for trigger in triggers)
        self._triggers = [
            Trigger(sample, int(np.bitwise_or.reduce([code for _, code in together])))
            for sample, together in groupby(ordered, key=lambda entry: entry[0])
        ]
        self._onsets = np.array([trigger.sample for trigger in self._triggers], np.int64)
        self._width = TriggerDecoder(sample_rate_hz).settle_samples

    def words(self, start: int, count: int) -> NDArray[np.uint32]:
        words = np.zeros(count, np.uint32)
        first, last = np.searchsorted(self._onsets, [start - self._width + 1, start + count])
        for trigger in self._triggers[first:last]:
            at = trigger.sample - start
            words[max(0, at) : at + self._width] = trigger.code
        return words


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
