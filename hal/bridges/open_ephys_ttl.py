"""Open Ephys's TTL events as Status words: one processor's lines, with their idle level taken off."""

import struct
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from protocol.triggers.status_word import TRIGGER_BITS
from protocol.wire.block import Block

TTL = struct.Struct("<BBQ")
"""Line, state, and the word of all lines."""
QUEUED_EDGES = 65_536  # bounds the memory of a TTL line that chatters

_LEARN_S = 1.0  # a trigger that was under way at the first sample takes up less than half of this


@dataclass(slots=True)
class _Edge:
    sample: int
    word: int
    changed: int


class TtlLines:
    """For one acquisition. The plugin sends only changes, so the lines are unknown until the first."""

    def __init__(self, node: int | None, idle: int | None, say: Callable[[str, str], object]) -> None:
        self._node, self._idle, self._say = node, idle, say
        self._chosen, self._heard = node is not None, False
        self._edges: deque[_Edge] = deque(maxlen=QUEUED_EDGES)
        self._held: deque[Block] = deque()
        self._first_sample: int | None = None
        self._next_sample = self._active = 0

    def take(self, node: int, sample: int, payload: bytes) -> None:
        line, _, word = TTL.unpack(payload)
        if self._node is None:
            self._node = node
            self._say("ttl_source", f"triggers come from processor {node}'s TTLs; --ttl-source names another")
        if node != self._node:
            if not (self._chosen and self._heard):
                self._say(
                    "other_ttl_source",
                    f"processor {node}'s TTLs are left out, as triggers come from processor {self._node}; "
                    f"to use them, give --ttl-source {node}",
                )
            return
        self._heard = True
        if not (changed := 1 << line & TRIGGER_BITS):
            self._say("ttl_line_left_out", f"TTL line {line + 1} is left out; put triggers on lines 1-16")
        elif self._edges and self._edges[-1].sample == sample:
            self._edges[-1].word = word & TRIGGER_BITS
            self._edges[-1].changed ^= changed
        else:
            self._edges.append(_Edge(sample, word & TRIGGER_BITS, changed))

    def mark(self, block: Block) -> Iterator[Block]:
        """The block with its Status. Blocks wait while the idle level is in doubt."""
        if self._first_sample is None:
            self._first_sample = block.first_sample
        self._held.append(block)
        if self._idle is None and self._edges:
            learnt = block.next_sample - self._first_sample >= _LEARN_S * block.stream.sample_rate_hz
            if not learnt and self._first_word(self._first_sample):
                return
        yield from self.flush()

    def flush(self) -> Iterator[Block]:
        """The blocks that wait, going by what is known of the idle level."""
        if self._idle is None and self._edges and self._held and self._first_sample is not None:
            self._idle = self._longest_word(self._first_sample, self._held[-1].next_sample)
            if self._idle:
                lines = ", ".join(str(n + 1) for n in range(self._idle.bit_length()) if self._idle >> n & 1)
                self._say(
                    "ttl_idle_high",
                    f"TTL line(s) {lines} idle high, so a fall is a trigger; if not, give --ttl-idle 0",
                )
        while self._held:
            yield self._with_status(self._held.popleft())

    def _first_word(self, first_sample: int) -> int:
        # Lines that are high when acquisition starts are sent as rising at its first sample.
        early = [edge.word for edge in self._edges if edge.sample <= first_sample]
        return early[-1] if early else self._edges[0].word ^ self._edges[0].changed

    def _longest_word(self, first_sample: int, next_sample: int) -> int:
        word, since = self._first_word(first_sample), first_sample
        if not word:
            return 0
        samples: Counter[int] = Counter()
        for edge in self._edges:
            if first_sample < edge.sample < next_sample:
                samples[word] += edge.sample - since
                word, since = edge.word, edge.sample
        samples[word] += next_sample - since
        return samples.most_common(1)[0][0]

    def _with_status(self, block: Block) -> Block:
        if block.first_sample != self._next_sample:
            self._active = 0  # the release may have been lost in the gap
        block.status = np.full(len(block.samples), self._active, np.uint32)
        while self._edges and self._edges[0].sample < block.next_sample:
            edge = self._edges.popleft()
            active, at = edge.word ^ (self._idle or 0), edge.sample - block.first_sample
            onset = active & edge.changed
            # An onset before this block can't be put where it belongs, and is better missed than moved.
            self._active = active if onset and at >= 0 else active & self._active
            block.status[max(0, at) :] = self._active
            if onset and at < 0 and block.first_sample == self._next_sample:
                self._say("late_ttl", "TTLs come after their samples, and are lost; use the recorder's own")
        self._next_sample = block.next_sample
        return block
