"""Coordinates for an average pulse in which noise is white, and decays and locked hum can't show.

What is left in them is waves, ringing, muscle or frames. They don't depend on any fit of the tail.
"""

from dataclasses import dataclass

import numpy as np

from edge.engine.arrays import TINY, Floats
from edge.engine.artifact import decays
from edge.engine.artifact.lag_model import lag_model
from edge.engine.artifact.wave_prior import wave_shapes
from edge.engine.epochs.grid import LagGrid, length, per_grid
from edge.engine.epochs.time_constants import bank_ms
from edge.engine.input import mains
from edge.engine.statistics import stationary

WAVE_FEATURES = 6  # a height and a latency for each of three waves
_LEAK_SHARE = 0.5  # of the noise: a leak this large adds only a quarter to a chi-square
# The decays that are nulled: all that a tail can have, 12% apart.
_NULLED_TAUS_MS = bank_ms(per_decade=20)
# The window in which waves are sought keeps further from the pulse than the fit does. It starts at least this much
# later. Tuned.
_AFTER_PULSE_MS = 0.15
# The window also starts at least this many samples later, since an anti-alias filter rings for that long. Tuned.
_AFTER_PULSE_SAMPLES = 14
# The window stops this much sooner than the fit does, to keep clear of the next pulse's power-up frame. Tuned.
_BEFORE_POWER_UP_MS = 0.15
_RUNG_DOWN_SAMPLES = 16  # a third-order filter at a fifth of the sample rate is down by 10⁻⁴ then


@dataclass(frozen=True, eq=False)
class WaveSpace:
    """The coordinates are in order of the waves' power in them."""

    grid: LagGrid
    transform: Floats
    """(coordinates, bins of the grid): takes a profile to these coordinates."""
    wave_power: Floats
    """(coordinates,): the variance that waves of 1 µV RMS give."""

    def noise_sds(self, noise_uv: Floats) -> Floats:
        """(...): the standard deviation in each coordinate, from samples of noise (..., samples, bins)."""
        return np.asarray(np.sqrt(np.mean((noise_uv @ self.transform.T) ** 2, axis=(-2, -1))) + TINY)


@per_grid
def wave_bins(grid: LagGrid) -> slice:
    """Where waves are sought."""
    after_ms = max(_AFTER_PULSE_MS, _AFTER_PULSE_SAMPLES * grid.sample_ms)
    return grid.bins(grid.clean_ms[0] + after_ms, grid.clean_ms[1] - _BEFORE_POWER_UP_MS)


@per_grid
def locked_hum_uv(grid: LagGrid, epoch_s: float) -> Floats:
    """(bins, shapes): the hum that may stay in the average pulse, at the size that a bad room gives it."""
    locked = mains.lines_locked_to(1000 / grid.period_ms, epoch_s, cycles=mains.SURELY_NULLED_FROM)
    lines = zip(*locked, strict=True) if grid.pulsed else ()
    hum_uv = np.array([size_uv * grid.sinusoid(line_hz) for line_hz, size_uv in lines]).reshape(
        -1, len(grid.lags_ms)
    )
    return np.vstack([hum_uv.real, hum_uv.imag]).T


def wave_space(
    grid: LagGrid, profiles_uv: Floats, noise_uv: Floats, epochs: int, epoch_s: float
) -> WaveSpace | None:
    """The coordinates for profiles (segments, channels, bins) that are means of up to `epochs` epochs.

    `noise_uv` (channels, samples, bins) holds samples of one epoch's noise. Returns None where too few bins lie
    between the pulses.
    """
    if length(wave_bins(grid)) < 2 * WAVE_FEATURES:
        return None
    # Ringing shows best just after the pulse, so these coordinates start as early as the anti-alias filter allows.
    start_ms = max(grid.clean_ms[0], grid.pulse_end_ms + _RUNG_DOWN_SAMPLES * grid.sample_ms)
    bins = slice(min(grid.bins(start_ms, grid.period_ms).start, wave_bins(grid).start), wave_bins(grid).stop)
    # A sound's noise is taken to be stationary, since its bins are even and its window isn't one period of anything.
    whitener = (
        lag_model(grid, bins, noise_uv).transform
        if grid.pulsed
        else stationary.whitener(noise_uv[:, :, bins])
    )
    spans_uv = np.ptp(profiles_uv[..., bins], axis=-1).max(axis=0)  # (channels,)
    noises_uv = np.sqrt(
        np.mean((noise_uv[:, :, bins] @ whitener[1:].T) ** 2, axis=(1, 2)) / epochs
    )  # (channels,)
    hardest = np.argmax(spans_uv / (noises_uv + TINY))  # the channel that needs the deepest nulling
    tails_uv = _tails_uv(grid, bins, spans_uv[hardest], np.ptp(profiles_uv[:, hardest], axis=-1).max())
    unwanted_uv = np.hstack([tails_uv, locked_hum_uv(grid, epoch_s)[bins]])
    level = np.linalg.qr(whitener @ np.ones((length(bins), 1)), mode="complete")[0][:, 1:]
    without_level = level.T @ whitener
    directions, sizes, _ = np.linalg.svd(without_level @ unwanted_uv)
    nulled = int(np.sum(sizes > _LEAK_SHARE * noises_uv[hardest]))
    kept = directions[:, nulled:].T @ without_level
    if len(kept) < WAVE_FEATURES:
        return None
    waves = kept @ wave_shapes(grid)[bins]
    powers, rotation = np.linalg.eigh(waves @ waves.T)
    transform = np.zeros((len(kept), len(grid.lags_ms)))
    transform[:, bins] = rotation.T[::-1] @ kept
    return WaveSpace(grid, transform, np.maximum(powers[::-1], 0))


def _tails_uv(grid: LagGrid, bins: slice, span_uv: float, pulse_uv: float) -> Floats:
    """(bins, decays): with independent unit weights, these have the covariance of one decay of any time constant.

    It falls by `span_uv` over the bins, unless it is so quick that it would then have begun larger than the pulse.
    Nulling more deeply takes the waves too. What a stranger tail leaves is weighed by the model, as a rival.
    """
    tails = decays.shapes(grid.edges_of(bins), _NULLED_TAUS_MS).means
    sizes_uv = np.full(len(_NULLED_TAUS_MS), span_uv)
    if grid.pulsed:
        since_pulse_ms = grid.edges_ms[bins.start] - grid.pulse_end_ms
        sizes_uv = np.minimum(sizes_uv, pulse_uv * np.exp(-since_pulse_ms / _NULLED_TAUS_MS))
    return np.asarray(tails / np.ptp(tails, axis=0) * sizes_uv / np.sqrt(len(_NULLED_TAUS_MS)))
