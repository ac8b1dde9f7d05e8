"""The simulator's inner loops. Times are in samples from the start of the rows that are drawn on.

A `row` is (samples,), and times and sizes are (events,).
"""

import math
from typing import Annotated

import numba
import numpy as np
from numpy.typing import NDArray

from protocol.kernels import (
    Complexes1D,
    Float32s1D,
    Float32s2D,
    Float64s1D,
    Float64s2D,
    Int32s2D,
    Layout,
    kernel,
)

Rows = NDArray[np.float32]
Floats = NDArray[np.float64]
_Keys = Annotated[NDArray[np.uint64], Layout(np.uint64, 1)]

_TILE = 1024  # samples that stay in the fastest cache
_VECTOR = 32  # a shorter inner loop gains nothing from SIMD
# The sum of four uniform bytes has this mean and standard deviation.
_BYTES_MEAN, _BYTES_SD = 510.0, math.sqrt((256**2 - 1) / 3)


@kernel(numba)
def add_transients(
    row: Float32s1D,
    times: Float64s1D,
    sizes: Float64s1D,
    poles: Complexes1D,
    weights: Complexes1D,
    powers: Float64s2D,
) -> None:
    """Add the filter's own ringing after each event.

    `poles` and `weights` are (2,): the real pole, and one of the pair. `powers` (3, samples) holds their real modes.
    """
    for event in range(len(times)):
        first = math.ceil(times[event])
        late = first - times[event]
        real = sizes[event] * weights[0].real * math.exp(poles[0].real * late)
        pair = sizes[event] * weights[1] * np.exp(poles[1] * late)
        part = row[first:]
        for i in range(powers.shape[1]):
            part[i] += real * powers[0, i] + pair.real * powers[1, i] - pair.imag * powers[2, i]


@kernel(numba)
def add_boxes(row: Float32s1D, starts: Float64s1D, ends: Float64s1D, sizes: Float64s1D) -> None:
    """Add a constant between each start and end."""
    for event in range(len(starts)):
        for i in range(math.ceil(starts[event]), math.ceil(ends[event])):
            row[i] += sizes[event]


@kernel(numba)
def add_decays(
    row: Float32s1D,
    cursor: int,
    until: int,
    times: Float64s1D,
    sizes: Float64s1D,
    modes: Float64s2D,
    powers: Float32s2D,
) -> int:
    """Draw overlapping decays from `cursor` through every event, and at least to `until`.

    `modes` (3, modes) has the rows rate, weight and present value. `powers` (modes, samples) is each one's decay.
    """
    for event in range(len(times) + 1):
        stop = math.ceil(times[event]) if event < len(times) else until
        while cursor < stop:
            count = min(stop - cursor, powers.shape[1])
            part = row[cursor:]
            for mode in range(modes.shape[1]):
                # Skipping what has died also keeps subnormal numbers, which are slow, out of the loop.
                if abs(modes[2, mode]) > 1e-7:
                    value = np.float32(modes[2, mode])
                    for i in range(count):
                        part[i] += value * powers[mode, i]
                    modes[2, mode] *= math.exp(-modes[0, mode] * count)
            cursor += count
        if event < len(times):
            for mode in range(modes.shape[1]):
                faded = math.exp(-modes[0, mode] * (cursor - times[event]))
                modes[2, mode] += sizes[event] * modes[1, mode] * faded
    return cursor


@kernel(numba)
def add_waves(
    row: Float32s1D, times: Float64s1D, sizes: Float64s1D, table: Float64s1D, points_per_sample: float
) -> None:
    """Add a waveform, `table` (points,), after each event."""
    count = int((len(table) - 2) / points_per_sample) - 1
    for event in range(len(times)):
        first = math.ceil(times[event])
        part = row[first:]
        for i in range(count):
            at = (first - times[event] + i) * points_per_sample
            point = np.uint32(at)
            part[i] += sizes[event] * (table[point] + (at - point) * (table[point + 1] - table[point]))


@kernel(numba, allocates=True)
def digitise(
    out: Int32s2D,
    fast: Float32s2D,
    mixing: Float32s2D,
    slow: Float32s2D,
    white: Float64s1D,
    keys: _Keys,
    offsets: Float64s1D,
    rail: int,
) -> None:
    """Mix the fast sources, interpolate the slow channels, add white noise, round and clip. All in counts.

    `out` is (samples, channels), `fast` (sources, samples), `mixing` (sources, channels), `slow` (channels, knots),
    and the rest (channels,). The white noise is SplitMix64's hash of `keys[channel]` plus the sample's
    index, so it needs no state.
    """
    samples, channels = out.shape
    factor = samples // (slow.shape[1] - 1)
    tile = max(1, _TILE // factor) * factor
    total, raw = np.empty(tile, np.float32), np.empty(tile + 2, np.float32)
    knots, shares = np.empty(tile, np.uint32), np.empty(tile, np.float32)
    for i in range(tile):
        knots[i], shares[i] = i // factor, i % factor / factor
    for start in range(0, samples, tile):
        count = min(tile, samples - start)
        part = out[start:]
        for channel in range(channels):
            key = keys[channel] + np.uint64(start)
            for i in range(count + 2):
                z = (key + np.uint64(i)) * np.uint64(0x9E3779B97F4A7C15)
                z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
                z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
                pairs = ((z >> np.uint64(32)) & np.uint64(0xFF00FF)) + (
                    (z >> np.uint64(40)) & np.uint64(0xFF00FF)
                )
                raw[i] = np.float32(np.int32((pairs + (pairs >> np.uint64(16))) & np.uint64(0xFFFF)))
            size, mean = np.float32(white[channel] / (4 * _BYTES_SD)), np.float32(4 * _BYTES_MEAN)
            for i in range(count):
                total[i] = size * (raw[i] + raw[i + 1] + raw[i + 1] + raw[i + 2] - mean)
            line = slow[channel, start // factor :]
            if factor < _VECTOR:
                for i in range(count):
                    before = line[knots[i]]
                    total[i] += before + shares[i] * (line[knots[i] + np.uint32(1)] - before)
            else:
                for knot in range(count // factor):
                    before, rise, at = line[knot], line[knot + 1] - line[knot], np.uint64(knot * factor)
                    for i in range(factor):
                        total[at + np.uint64(i)] += before + shares[i] * rise
            for source in range(len(fast)):
                weight, row = mixing[source, channel], fast[source, start:]
                for i in range(count):
                    total[i] += weight * row[i]
            offset = np.float32(offsets[channel])
            low, high = np.float32(-rail - 1) - offset, np.float32(rail) - offset
            for i in range(count):
                part[i, channel] = np.int32(np.rint(min(high, max(low, total[i])))) + np.int32(offset)
