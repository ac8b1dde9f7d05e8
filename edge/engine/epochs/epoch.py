"""One epoch as the analysis sees it, and how it is made of an accumulator's sums."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Complexes, Flags, Floats
from edge.engine.epochs.grid import LagGrid, length
from edge.engine.epochs.regression import CONSTANT, COSINE, TREND, PulseRegression
from edge.engine.input.channels import Channels

FEWEST_FOR_NOISE = 8  # pulses: with fewer, their steps give the noise only within a factor of two
_FEWEST_TO_SMOOTH = 12  # bins: over twice the five curves that are taken out


@dataclass(frozen=True, eq=False)
class PulseAmplitudes:
    """How large an epoch's pulses were. The brain can't move this, and the artifact follows it."""

    mean: float
    """In the ring's units."""
    series: Floats
    """(pulses,): relative to the mean, less the modulation and the mains."""
    phasor: complex
    """The modulation of the relative amplitude, where that is clear of its noise; otherwise 0."""
    mean_sign: float = 1.0


class TrialPlace(NamedTuple):
    """Where an epoch lies."""

    trial_number: int
    index_in_trial: int
    start_stim_s: float
    """After the trigger."""


_NO_TRIAL = TrialPlace(0, 0, 0.0)


@dataclass(eq=False, slots=True)
class Epoch:
    """One presentation of one segment, referenced."""

    segment: str
    grid: LagGrid
    profile_uv: Floats
    """(channels, bins): the mean by lag after the pulse, less its level."""
    demodulated_uv: Complexes | None
    """(channels, bins): by lag, the phasor at the modulation frequency."""
    series_uv: Floats
    """(channels, pulses): each pulse's level, less the modulation and the mains."""
    amplitudes: PulseAmplitudes
    peak_to_peak_uv: Floats
    """(channels,): the range of the residual levels, or with too few pulses, of what `_noise_within` returns."""
    noise_power_uv2: Floats
    """(channels,): the mean square of the differences between consecutive pulses' residual levels.

    With too few pulses for that, it is the mean square of what `_noise_within` returns.
    """
    valid: Flags
    """(channels,): false where a fault spoiled the epoch."""
    signed_profile_uv: Floats | None = None
    """(channels, bins): where polarity varies, the mean by lag with each pulse's interval times its sign."""
    place: TrialPlace = _NO_TRIAL
    off_rate: float = 0.0
    """As in `PulseTiming`."""
    own_noise_uv: Floats | None = None
    """(channels, contrasts, bins): samples of noise like that in `profile_uv`, in a segment's first epochs."""
    lead_in_uv: Floats | None = None
    """(channels, frames): what goes before `series_uv`, less the mains, where a sound has a baseline."""


@dataclass(eq=False, slots=True)
class EpochSums:
    """All that was summed of one epoch, before it is referenced and scaled."""

    segment: str
    grid: LagGrid
    regression: PulseRegression
    integrals: Floats
    """(stream channels, 1 or 3, edges): by `regression.lag_weights`, from the interval's start to each edge."""
    level_integrals: Floats
    """(stream channels, pulses): the signal after each pulse, summed over the stretch that gives its level."""
    level_samples: float
    uv_per_unit: float
    amplitudes: PulseAmplitudes
    rotation: complex
    """Refers the phasors to the segment's true start."""
    valid: Flags
    """(channels,): false where a fault spoiled the epoch."""
    slopes_per_s: Floats | None = None
    """(stream channels,): the baseline's slope in the ring's units, if the epoch is too short to show that slope."""
    signs: Floats | None = None
    """(pulses,): the sign of each pulse, where polarity varies.

    `integrals` then has one more row, in which each pulse's weight is its sign divided by the number of pulses.
    """
    place: TrialPlace = _NO_TRIAL
    off_rate: float = 0.0
    contrast_integrals: Floats | None = None
    """(stream channels, contrasts, edges): like `integrals`, by `regression.contrasts`."""
    lead_in_integrals: Floats | None = None
    """(stream channels, frames): like `level_integrals`, for the frames before a sound that has a baseline."""


def make_epoch(sums: EpochSums, channels: Channels) -> Epoch:
    """Reference, scale and regress."""
    grid, regression = sums.grid, sums.regression
    # (channels, pulses), and then (channels, terms)
    levels_uv = channels.referenced(sums.level_integrals) * (sums.uv_per_unit / sums.level_samples)
    terms_uv = levels_uv @ regression.solver.T
    series_uv = levels_uv - terms_uv[:, regression.sinusoids] @ regression.design[regression.sinusoids]
    # (channels, 1 or 3, bins)
    bins_uv = _bins_uv(sums.integrals, sums, channels)
    drift_uv = terms_uv[:, TREND, None] * (grid.lags_ms / 1000)
    if sums.slopes_per_s is not None:
        since_level_s = (grid.lags_ms - sum(grid.level_ms) / 2) / 1000
        drift_uv = np.outer(channels.referenced(sums.slopes_per_s) * sums.uv_per_unit, since_level_s)
    baseline_uv = terms_uv[:, CONSTANT, None] + drift_uv
    profile_uv = bins_uv[:, 0] - baseline_uv
    demodulated_uv = (bins_uv[:, 1] + 1j * bins_uv[:, 2]) * sums.rotation if bins_uv.shape[1] > 2 else None
    residuals_uv: Floats
    noise_uv: Floats
    if levels_uv.shape[1] - regression.settled >= FEWEST_FOR_NOISE:
        line_uv = terms_uv[:, :COSINE] @ regression.design[:COSINE]
        residuals_uv = (series_uv - line_uv)[:, regression.settled :]
        noise_uv = residuals_uv[:, 1:] - residuals_uv[:, :-1]  # steps leave out the slow EEG
    else:
        residuals_uv = noise_uv = _noise_within(profile_uv, grid)
    return Epoch(
        segment=sums.segment,
        grid=grid,
        profile_uv=profile_uv,
        demodulated_uv=demodulated_uv,
        series_uv=series_uv,
        amplitudes=sums.amplitudes,
        peak_to_peak_uv=residuals_uv.max(axis=1) - residuals_uv.min(axis=1),
        noise_power_uv2=np.vecdot(noise_uv, noise_uv) / noise_uv.shape[1],
        valid=sums.valid,
        signed_profile_uv=None if sums.signs is None else bins_uv[:, -1] - sums.signs.mean() * baseline_uv,
        place=sums.place,
        off_rate=sums.off_rate,
        own_noise_uv=_own_noise_uv(sums, levels_uv, channels),
        lead_in_uv=_lead_in_uv(sums, terms_uv, channels),
    )


def _lead_in_uv(sums: EpochSums, terms_uv: Floats, channels: Channels) -> Floats | None:
    """(channels, frames), given the epoch's own fit, (channels, terms). The mains goes on as it was fitted there."""
    if sums.lead_in_integrals is None:
        return None
    levels_uv = channels.referenced(sums.lead_in_integrals) * (sums.uv_per_unit / sums.level_samples)
    return np.asarray(levels_uv - terms_uv @ sums.regression.mains_before(levels_uv.shape[1]))


def _bins_uv(integrals: Floats, sums: EpochSums, channels: Channels) -> Floats:
    """From (stream channels, rows, edges) to each bin's mean, (channels, rows, bins)."""
    scales = sums.uv_per_unit * sums.grid.sample_ms / sums.grid.widths_ms  # (bins,)
    return np.asarray(np.diff(channels.referenced(integrals)) * scales)


def _own_noise_uv(sums: EpochSums, levels_uv: Floats, channels: Channels) -> Floats | None:
    """(channels, contrasts, bins), given each pulse's level, (channels, pulses).

    Slow EEG gives a contrast a level and a slope. The profile has neither, so both are taken out.
    """
    if sums.contrast_integrals is None:
        return None
    grid, contrasts = sums.grid, sums.regression.contrasts
    level_uv = levels_uv @ contrasts.T  # (channels, contrasts)
    rise_per_interval_uv = np.gradient(levels_uv, axis=1) @ contrasts.T
    intervals_since_level = (grid.lags_ms - sum(grid.level_ms) / 2) / grid.period_ms  # (bins,)
    slow_uv = level_uv[..., None] + rise_per_interval_uv[..., None] * intervals_since_level
    return np.asarray(_bins_uv(sums.contrast_integrals, sums, channels) - slow_uv)


def _noise_within(profile_uv: Floats, grid: LagGrid) -> Floats:
    """With no pulses to compare, noise is what a smooth curve leaves of the profile: (channels, clean bins)."""
    if length(grid.clean_bins) < _FEWEST_TO_SMOOTH:
        return profile_uv
    clean_uv = profile_uv[:, grid.clean_bins]
    return np.asarray(clean_uv - clean_uv @ grid.smoother)
