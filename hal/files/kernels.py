"""Between a file's rows of packed samples and a block's interleaved ones."""

from typing import Annotated

import numba
import numpy as np
from numpy.typing import NDArray

from protocol.kernels import Int32s2D, Layout, kernel

_Strided = Annotated[NDArray[np.int32], Layout(np.int32, 2, read_only=True, contiguous=False)]
_Bytes = Annotated[NDArray[np.uint8], Layout(np.uint8, 2)]

# Rows of the output that stay in the first-level cache while every channel is written into them.
_TILE = 64


@kernel(numba)
def interleave(words: _Strided, spare_bits: int, out: Int32s2D) -> None:
    """Sign-extend `words` (channels, samples) into `out` (samples, channels)."""
    samples, channels = out.shape
    for start in range(0, samples, _TILE):
        tile = out[start : start + _TILE]
        for channel in range(channels):
            row = words[channel, start : start + _TILE]
            for i in range(len(row)):
                tile[i, channel] = np.int32(row[i] << spare_bits) >> spare_bits


@kernel(numba)
def pack(counts: _Strided, rows: _Bytes, at: int) -> None:
    """Store `counts` (samples, channels), clipped to 24 bits, in a row a channel from sample `at`."""
    for channel in range(counts.shape[1]):
        row = rows[channel, 3 * at :]
        for i in range(counts.shape[0]):
            value = min(max(counts[i, channel], -0x800000), 0x7FFFFF)
            row[3 * i] = value & 0xFF
            row[3 * i + 1] = (value >> 8) & 0xFF
            row[3 * i + 2] = (value >> 16) & 0xFF
