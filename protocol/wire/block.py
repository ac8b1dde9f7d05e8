"""A block of samples in memory, as sources make it and the engine takes it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.results import DeclaredFilter, Notice

RAIL_24_BIT_COUNTS = 2**23 - 1  # a BioSemi's converter


@dataclass(frozen=True, slots=True)
class Stream:
    """What all blocks of one stream share."""

    id: str
    sample_rate_hz: float
    channels: tuple[str, ...]
    uv_per_count: float
    rail_counts: int = RAIL_24_BIT_COUNTS
    """An integer sample of ±this, or one below the negative, is clipped."""
    file_name: str = field(default="", compare=False)
    filters: tuple[DeclaredFilter, ...] = field(default=(), compare=False)
    """These two are known for a recording."""
    warnings: tuple[Notice, ...] = field(default=(), compare=False)
    """What the source says is wrong with its samples, for a daemon to add to the results."""


@dataclass(slots=True)
class Block:
    """Consecutive samples of one stream."""

    stream: Stream
    first_sample: int
    samples: NDArray[np.int32] | NDArray[np.float32] | NDArray[np.uint8]
    """C-contiguous counts, (samples, channels); or packed 24-bit, as bytes (samples, channels, 3)."""
    status: NDArray[np.uint32] | None = None
    """One BioSemi Status word per sample."""

    @property
    def next_sample(self) -> int:
        """The index after the last sample."""
        return self.first_sample + len(self.samples)

    def counts(self) -> NDArray[np.int32] | NDArray[np.float32]:
        """The samples as numbers, (samples, channels)."""
        if self.samples.dtype != np.uint8:
            return self.samples  # type: ignore[return-value]
        return from_24_bit(self.samples)


def from_24_bit(packed: NDArray[Any]) -> NDArray[np.int32]:
    """Little-endian bytes, (..., 3), as numbers, (...)."""
    widened = np.zeros((*packed.shape[:-1], 4), np.uint8)
    widened[..., 1:] = packed
    return widened.view(np.int32)[..., 0] >> 8


def part_of(block: Block, start: int, stop: int) -> Block:
    """Some of a block's samples, uncopied."""
    status = None if block.status is None else block.status[start:stop]
    return Block(block.stream, block.first_sample + start, block.samples[start:stop], status)
