"""The kernels that touch every sample."""

from typing import Annotated

import numba
import numpy as np
from numpy.typing import NDArray

from protocol.kernels import Int32s1D, Int64s2D, Layout, ReadOnlyInt32s2D, kernel

_Bytes = Annotated[NDArray[np.uint8], Layout(np.uint8, 1, read_only=True)]
_Float32s = Annotated[NDArray[np.float32], Layout(np.float32, 1, read_only=True)]
_StatusWords = Annotated[NDArray[np.uint32], Layout(np.uint32, 1, read_only=True)]

# Floats are kept to 1 nV, which is 32 times finer than a BioSemi's count, and ±2 V still fit in 32 bits.
FLOAT_UNITS_PER_UV = 1024
# Float samples are taken to clip at this value, because a BioSemi's range is ±262,144 µV.
FLOAT_RAIL_UNITS = 262_144 * FLOAT_UNITS_PER_UV
# A float this close to the rail is taken to have come from a clipped sample. This is about three of a BioSemi's
# counts.
_NEAR_RAIL_UNITS = 100
# The lowest 32-bit integer marks a sample that was NaN, infinite, or too large to store.
NOT_A_NUMBER = -(2**31)
# A sample of this magnitude or more is too large to store. The limit is just under the largest 32-bit integer.
_LARGEST_UNITS = 2e9


@kernel(numba)
def _same_word_until(status: _StatusWords, word: int) -> int:
    """The first index at which `status` (samples,) isn't `word`, or else its length."""
    changed = np.uint32(0)
    for index in range(np.uint64(len(status))):  # with no early exit, this loop is vectorised
        changed |= status[index] ^ np.uint32(word)
    same = 0 if changed else len(status)
    while same < len(status) and status[same] == word:
        same += 1
    return same


@kernel(numba)
def accumulate(
    sums: Int64s2D, position: int, counts: ReadOnlyInt32s2D, rail_counts: int, status: _StatusWords, word: int
) -> tuple[int, bool]:
    """Add `counts` (samples, channels) to the ring, `sums` (rows, channels), at `position`.

    It stops where `status` (samples, or none) is no longer `word`. Returns how many it added, and whether any reached
    the rail.
    """
    samples = _same_word_until(status, word) if len(status) else len(counts)
    channels, ring, added = counts.shape[1], sums.reshape(-1), counts[:samples].reshape(-1)
    done = 0
    while done < len(added):  # row after row is one flat loop, up to wherever the ring wraps
        source = (position * channels + done) % len(ring)
        target = (source + channels) % len(ring)
        before, after, values = ring[source:], ring[target:], added[done:]
        run = min(len(before), len(after), len(values))
        for index in range(np.uint64(run)):
            after[index] = before[index] + values[index]
        done += run
    lowest = highest = np.int32(0)
    for index in range(np.uint64(len(added))):
        lowest, highest = min(lowest, added[index]), max(highest, added[index])
    return samples, bool(highest >= rail_counts or lowest <= -rail_counts)


@kernel(numba)
def unpack_24_bit(packed: _Bytes, counts: Int32s1D) -> None:
    """Decode little-endian 24-bit samples, `packed` (3 × values,), into the start of `counts` (values or more,)."""
    for index in range(np.uint64(len(packed) // 3)):
        at = np.uint64(3) * index
        top = np.int32(np.int8(packed[at + np.uint64(2)]))
        counts[index] = packed[at] | (packed[at + np.uint64(1)] << 8) | (top << 16)


@kernel(numba)
def quantise(values: _Float32s, units_per_value: float, counts: Int32s1D) -> None:
    """Turn `values` (values,) into the ring's integers at the start of `counts`, marking NaN and the rail."""
    for index in range(len(values)):
        units = np.rint(values[index] * units_per_value)
        if abs(abs(units) - FLOAT_RAIL_UNITS) < _NEAR_RAIL_UNITS:
            units = np.sign(units) * FLOAT_RAIL_UNITS
        counts[index] = np.int32(units) if abs(units) < _LARGEST_UNITS else NOT_A_NUMBER
