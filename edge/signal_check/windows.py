"""Cuts a stream into seconds, at about 1 kHz."""

from collections.abc import Iterator
from dataclasses import dataclass

import numba
import numpy as np

from edge.engine.arrays import Flags, Floats, Numbers
from edge.engine.input import ring_kernels
from edge.engine.input.ring import as_integers, uv_per_unit
from protocol.kernels import Float64s1D, Float64s2D, ReadOnlyInt32s2D, kernel
from protocol.wire.block import Block

_RATE_HZ = 1024  # holds the band that is judged, and few of the pulses' harmonics
_EDGES_RATE_HZ, _EDGES_S = 16_384, 0.25  # an ordinary BioSemi's highest rate; and three pulses at 12 pps
_NEAR_RAIL = 0.002  # as a share of it: a clipped stretch's mean, with room for rounding
_CLIPPED_SHARE = 0.1  # of a second. Pulses that clip alone take less, and are blanked anyway
# The engine's integers hold floats in steps of 1 nV, up to about 2 V. A signal in the wrong unit can lie outside that.
_LEAST_SPAN_UV, _LARGEST_HELD_UV = 0.1, 1.9e6
_LARGEST_SHOWN_UV = 1e15  # keeps the squares of any value within float32


@dataclass(frozen=True, eq=False)
class SignalWindow:
    """One second."""

    number: int
    """Counted from 0 since the last restart, including those that were passed over."""
    values_uv: Floats
    """(channels, points): as recorded."""
    rate_hz: float
    clipped: Flags
    """(channels,): at the rail or not a number, for much of it."""
    edges_uv: Floats
    """(steps,): the sharpest bend on any channel, in each short step of its first part."""
    edges_rate_hz: float


class Windower:
    """For one stream. Its windows follow one another without a gap, unless it is told to pass some over."""

    def __init__(self, block: Block) -> None:
        rate_hz, channels = block.stream.sample_rate_hz, len(block.stream.channels)
        self._sample_rate_hz, self._uv_per_unit = rate_hz, uv_per_unit(block)
        is_float = block.samples.dtype.kind == "f"
        self._rail = ring_kernels.FLOAT_RAIL_UNITS if is_float else block.stream.rail_counts
        self._factor, self._stride = max(1, int(rate_hz // _RATE_HZ)), max(1, int(rate_hz // _EDGES_RATE_HZ))
        points = max(1, round(rate_hz / self._factor))
        self._length = (points + 1) * self._factor
        self._sums = np.zeros((points + 2, channels))
        self._edges = np.zeros(int(_EDGES_S * rate_hz / self._stride))
        self._previous = np.zeros((2, channels))
        self._picked = np.zeros((points + 1, channels)) if is_float else None
        """One float sample for each point, exactly as it came."""
        self._uv_per_count = block.stream.uv_per_count
        self._number = 0
        self._position = 0
        """Within the window, in samples. Negative while it passes over earlier ones."""

    def restart(self) -> None:
        """Give up the window under way, and begin window 0 at the next sample."""
        self._sums[:], self._edges[:] = 0, 0
        self._number = self._position = 0

    def pass_over(self, windows: int) -> None:
        """Leave out the next windows, to save time. Call it just after taking a window."""
        self._number += windows
        self._position -= windows * self._length

    def add(self, block: Block) -> Iterator[SignalWindow]:
        """The windows that this block completes."""
        done, samples = 0, len(block.samples)
        while done < samples:
            resting = self._position < 0
            count = min(samples - done, -self._position if resting else self._length - self._position)
            if not resting:
                counts = _counts(block, done, done + count)
                _add(counts, self._position, self._factor, self._sums)
                _note_edges(counts, self._position, self._stride, self._previous, self._edges)
                self._pick(block.samples[done : done + count])
            done, self._position = done + count, self._position + count
            if self._position == self._length:
                window = self._window()
                self.restart()
                self._number = window.number + 1
                yield window

    def _pick(self, samples: Numbers) -> None:
        """`samples` (samples, channels) begin at the present position."""
        if self._picked is not None:
            picked = samples[-self._position % self._factor :: self._factor]
            first_point = -(-self._position // self._factor)
            self._picked[first_point : first_point + len(picked)] = picked

    def _window(self) -> SignalWindow:
        means = self._sums[1:-1].T / self._factor  # the first and last have only half of their triangle
        spoilt = np.abs(np.abs(means) - self._rail) < _NEAR_RAIL * self._rail
        spoilt |= means < (1 - _NEAR_RAIL) * ring_kernels.NOT_A_NUMBER
        values_uv = np.ascontiguousarray(means * self._uv_per_unit)
        if self._picked is not None:
            picked_uv = self._picked[1:].T * self._uv_per_count
            outside = _outside_the_integers(picked_uv)
            values_uv[outside] = np.clip(picked_uv[outside], -_LARGEST_SHOWN_UV, _LARGEST_SHOWN_UV)
            spoilt[outside] = False
        return SignalWindow(
            number=self._number,
            values_uv=values_uv,
            rate_hz=self._sample_rate_hz / self._factor,
            clipped=np.asarray(spoilt.mean(axis=1) > _CLIPPED_SHARE),
            edges_uv=self._edges * self._uv_per_unit,
            edges_rate_hz=self._sample_rate_hz / self._stride,
        )


def _outside_the_integers(values_uv: Floats) -> Flags:
    """(channels,) from (channels, points): those that vary, but too finely or too widely for the engine's integers."""
    all_numbers = np.isfinite(values_uv).all(axis=1, keepdims=True)
    span_uv = np.ptp(np.where(all_numbers, values_uv, 0), axis=1)
    too_wide = np.mean(np.abs(values_uv) > _LARGEST_HELD_UV, axis=1) > _CLIPPED_SHARE
    return np.asarray((span_uv > 0) & (too_wide | (span_uv < _LEAST_SPAN_UV)))


def _counts(block: Block, start: int, stop: int) -> ReadOnlyInt32s2D:
    """(samples, channels), in the units of `uv_per_unit`."""
    part = block.samples[start:stop]
    if not (part.flags.c_contiguous and part.flags.aligned):
        part = part.copy()
    if part.dtype == np.int32:
        return part  # type: ignore[return-value]
    return as_integers(part, block.stream.uv_per_count, np.empty(part.shape[:2], np.int32))


@kernel(numba)
def _add(counts: ReadOnlyInt32s2D, position: int, factor: int, sums: Float64s2D) -> None:
    """Share each of `counts` (samples, channels) between the two nearest of `sums` (points, channels).

    That is a triangular window, which folds far less of the pulses into the EEG's band than a plain mean would.
    """
    done = 0
    while done < len(counts):
        point, within = divmod(position + done, factor)
        run = min(factor - within, len(counts) - done)
        for channel in range(counts.shape[1]):
            total = moment = 0
            for step in range(np.uint64(run)):
                total += counts[np.uint64(done) + step, channel]
                moment += total
            later = ((within + run) * total - moment) / factor
            sums[point, channel] += total - later
            sums[point + 1, channel] += later
        done += run


@kernel(numba)
def _note_edges(
    counts: ReadOnlyInt32s2D, position: int, stride: int, previous: Float64s2D, edges: Float64s1D
) -> None:
    """Keep in `edges` (steps,) the largest second difference. `previous` (2, channels) holds the last two samples."""
    for sample in range(min(len(counts), len(edges) * stride - position)):
        sharpest = 0.0
        for channel in range(counts.shape[1]):
            value = float(counts[sample, channel])
            sharpest = max(sharpest, abs(value - 2 * previous[1, channel] + previous[0, channel]))
            previous[0, channel], previous[1, channel] = previous[1, channel], value
        if position + sample >= 2:
            step = (position + sample) // stride
            edges[step] = max(edges[step], sharpest)
