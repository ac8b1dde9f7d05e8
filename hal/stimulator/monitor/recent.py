"""The last second or so of EEG, and its triggers."""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from protocol.results.events import Trigger
from protocol.triggers.decoder import TriggerDecoder
from protocol.wire.block import Block, Stream

_KEPT_S = 1.0  # the longest stretch that is asked for: a sweep's pulses, and an interval at 5 pps either side
_FINEST_RATE_HZ = 32_768  # finer detail is the pulse's, which is only looked for and never measured


class RecentEeg:
    """Blocks are only kept, so this costs nothing until a stretch is asked for.

    A *point* is the mean of `step` samples, and point p begins at the stream's sample `p * step`.
    """

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.step = math.ceil(stream.sample_rate_hz / _FINEST_RATE_HZ)
        self.points_per_s = stream.sample_rate_hz / self.step
        self.has_status = False
        self.triggers: list[Trigger] = []
        """Those of the last block."""
        self._blocks: deque[Block] = deque()
        self._decoder = TriggerDecoder(stream.sample_rate_hz)

    @property
    def start(self) -> int:
        """The first whole point that is at hand."""
        return math.ceil(self._blocks[0].first_sample / self.step) if self._blocks else 0

    @property
    def end(self) -> int:
        """The point after the last whole one."""
        return self._blocks[-1].next_sample // self.step if self._blocks else 0

    def take(self, block: Block) -> None:
        """Add the next block. After a gap, all before it is forgotten."""
        blocks = self._blocks
        if not blocks or block.first_sample != blocks[-1].next_sample:
            blocks.clear()
            if block.status is not None and len(block.status):
                self._decoder.resume(block.first_sample, int(block.status[0]))
        while blocks and blocks[0].next_sample < block.first_sample - _KEPT_S * self.stream.sample_rate_hz:
            blocks.popleft()
        blocks.append(block)
        self.has_status = block.status is not None
        self.triggers = [] if block.status is None else self._decoder.feed(block.first_sample, block.status)

    def points_uv(self, start: int, stop: int) -> NDArray[np.float64] | None:
        """(points, channels), less the first point. None unless all are at hand. A channel with NaN reads flat."""
        first_sample, stop_sample = start * self.step, stop * self.step
        if not self._blocks or first_sample < self._blocks[0].first_sample or stop > self.end:
            return None
        parts = []
        for block in self._blocks:
            wanted = slice(
                max(0, first_sample - block.first_sample), max(0, stop_sample - block.first_sample)
            )
            if len(samples := block.samples[wanted]):
                parts.append(Block(block.stream, 0, samples).counts())
        by_point = np.concatenate(parts).reshape(stop - start, self.step, -1)
        values_uv = by_point.sum(axis=1, dtype=np.float64) * (self.stream.uv_per_count / self.step)
        values_uv[:, ~np.isfinite(values_uv).all(axis=0)] = 0.0
        return np.asarray(values_uv - values_uv[0])
