"""Status words drawn from a list of triggers."""

from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from protocol.block import Block
from protocol.events import Trigger
from protocol.status_word import AMPLIFIER_BITS, TRIGGER_BITS, TriggerDecoder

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
    """For a `TriggerTrack`'s words: a trigger on the very first sample gets an idle sample put before it.

    A decoder takes a stream's first word as the idle level, and would miss that trigger.
    """
    shift = None
    for block in blocks:
        if shift is None and block.status is not None:
            shift = int(block.status[0] & TRIGGER_BITS != 0)
            if shift:
                idle = block.status[:1] & np.uint32(AMPLIFIER_BITS)
                yield Block(block.stream, block.first_sample, block.samples[:1], idle)
        block.first_sample += shift or 0
        yield block
