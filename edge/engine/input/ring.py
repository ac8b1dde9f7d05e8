"""The recent input, kept as running sums.

The mean of any stretch is a difference of two rows. Since the sums are integers, it is exact whatever the offset
and however the stream was cut. Sample n covers the time from n - 0.5 to n + 0.5, so row n stands at n - 0.5.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.engine.arrays import Flags, Floats, Ints, Numbers
from edge.engine.input import ring_kernels
from edge.engine.input.ring_kernels import FLOAT_RAIL_UNITS, FLOAT_UNITS_PER_UV, NOT_A_NUMBER
from protocol.wire.block import Block

_CACHE_LINE_BYTES = 64  # on x86-64 and aarch64; a row of 8 channels fills one exactly
_INT32, _NO_STATUS = np.dtype(np.int32), np.zeros(0, np.uint32)


class BadSamples(NamedTuple):
    """Runs of bad samples of one kind. Each array is (runs,)."""

    code: str
    start_samples: Ints
    stop_samples: Ints
    columns: Ints
    """The stream channel of each run."""


def uv_per_unit(block: Block) -> float:
    """What one step of the ring's integers is worth for this block."""
    return 1 / FLOAT_UNITS_PER_UV if block.samples.dtype.kind == "f" else block.stream.uv_per_count


def as_integers(samples: Numbers, uv_per_count: float, counts: NDArray[np.int32]) -> NDArray[np.int32]:
    """Fill `counts` (samples, channels) from packed or float samples, in the units of `uv_per_unit`."""
    if samples.dtype == np.uint8:
        ring_kernels.unpack_24_bit(samples.reshape(-1), counts.reshape(-1))
    else:
        ring_kernels.quantise(samples.reshape(-1), uv_per_count * FLOAT_UNITS_PER_UV, counts.reshape(-1))
    return counts


def ring_rows(kept_samples: int) -> int:
    """A power of two, so that a mask finds a sample's row."""
    return 1 << kept_samples.bit_length()


class Ring:
    """Sample 0 is the first since the last break in the stream."""

    def __init__(self, block: Block, kept_samples: int, most_samples_per_call: int) -> None:
        self.sample_rate_hz, self.columns = block.stream.sample_rate_hz, len(block.stream.channels)
        size = ring_rows(kept_samples) * self.columns
        memory = np.zeros(size + _CACHE_LINE_BYTES, np.int64)
        aligned = -memory.ctypes.data % _CACHE_LINE_BYTES // memory.itemsize
        self.sums: NDArray[np.int64] = memory[aligned : aligned + size].reshape(-1, self.columns)
        """(rows, stream channels): row `n & mask` holds the sum of all samples before n."""
        self.mask = len(self.sums) - 1
        self._converted = np.zeros((most_samples_per_call, self.columns), np.int32)
        self.bad_samples: deque[BadSamples] = deque()
        self.restart(block)

    def restart(self, block: Block) -> None:
        """Forget everything: this block follows a break."""
        self.position = 0
        """The next sample to come."""
        self.uv_per_unit = uv_per_unit(block)
        floats = block.samples.dtype.kind == "f"
        self._rail = FLOAT_RAIL_UNITS if floats else min(block.stream.rail_counts, np.iinfo(np.int32).max)
        self.sums[0] = 0
        self.bad_samples.clear()

    def add(self, block: Block, start: int, stop: int, word: int = -1) -> int:
        """Take the block's samples from `start`, up to `stop` or until Status isn't `word`. Returns how many."""
        counts: Numbers = block.samples
        status = _NO_STATUS if block.status is None else block.status
        if start or stop < len(counts):
            counts, status = counts[start:stop], status[start:stop]
        if counts.dtype != _INT32:
            counts = as_integers(counts, block.stream.uv_per_count, self._converted[: stop - start])
        taken, railed = ring_kernels.accumulate(self.sums, self.position, counts, self._rail, status, word)
        if railed:
            self._note_bad_samples(counts[:taken])
        self.position += taken
        return taken

    @property
    def oldest_sample(self) -> int:
        """The first that is still held."""
        return max(0, self.position - self.mask)

    def window(self, column: int, start_sample: int, stop_sample: int) -> Floats:
        """(samples,): one stream channel's running sum, counted from `start_sample`."""
        first_row = start_sample & self.mask
        stop_row = first_row + stop_sample - start_sample
        wrapped_rows = max(0, stop_row - len(self.sums))
        sums = np.concatenate([self.sums[first_row:stop_row, column], self.sums[:wrapped_rows, column]])
        return np.asarray(sums - sums[0], np.float64)

    def mark_last(self, code: str, samples: int) -> None:
        """Note that the last `samples` of every channel are bad."""
        stop_samples = np.full(self.columns, self.position)
        runs = BadSamples(code, stop_samples - samples, stop_samples, np.arange(self.columns))
        self.bad_samples.append(runs)

    def sound_columns(self, from_sample: int) -> Flags:
        """(stream channels,): those with no bad sample since then."""
        sound = np.ones(self.columns, np.bool_)
        for runs in self.bad_samples:
            sound[runs.columns[runs.stop_samples > from_sample]] = False
        return sound

    def forget_old_bad_samples(self) -> None:
        """Drop the notes on samples that have left the ring."""
        while self.bad_samples and self.bad_samples[0].stop_samples.max() < self.position - self.mask:
            self.bad_samples.popleft()

    def _note_bad_samples(self, counts: Ints) -> None:
        """`counts` (samples, stream channels) have just been added."""
        missing = counts == NOT_A_NUMBER
        clipped = (counts == self._rail) | (counts == -self._rail) | (counts == -self._rail - 1)
        self._note_runs("not_a_number", missing)
        self._note_runs("clipping", clipped)
        if missing.any():
            self._hold_last_number(counts, missing)

    def _note_runs(self, code: str, bad: Flags) -> None:
        """`bad` is (samples, stream channels)."""
        if bad.any():
            padded = np.zeros((self.columns, len(bad) + 2), np.bool_)
            padded[:, 1:-1] = bad.T
            columns, edges = np.nonzero(padded[:, 1:] != padded[:, :-1])
            edge_samples = edges + self.position
            self.bad_samples.append(BadSamples(code, edge_samples[::2], edge_samples[1::2], columns[::2]))

    def _hold_last_number(self, counts: Ints, missing: Flags) -> None:
        """Redo the sums with each NaN replaced by the number before it, so that the cleaned signal has no jump.

        Both arrays are (samples, stream channels).
        """
        base = self.sums[self.position & self.mask]
        last = base - self.sums[(self.position - 1) & self.mask] if self.position else np.zeros_like(base)
        rows = np.arange(1, len(counts) + 1)
        latest_numbers = np.maximum.accumulate(np.where(missing, 0, rows[:, None]), axis=0)
        held = np.take_along_axis(np.vstack([last, counts]), latest_numbers, axis=0)
        self.sums[(self.position + rows) & self.mask] = base + np.cumsum(held, axis=0)
