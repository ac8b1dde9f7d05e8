"""What the transient measures share: filtering an average, picking its peaks, and judging them."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import ROUNDING, TINY, Flags, Floats
from edge.engine.measures.reading import Reading
from edge.engine.statistics.hotelling import FeatureMean
from protocol.results import Notice

# A channel looks upside down if its waves would be over this many times larger the other way up. The ratio is well over
# 1 because some listeners' trough is deeper than their peak is high. Tuned.
_FLIPPED_RATIO = 1.35
# The warning is given if more than this share of the channels that show a neural response look upside down. Tuned.
_FLIPPED_SHARE = 0.7


def zero_phase(values: Floats, step_ms: float, low_hz: float, high_hz: float, order: int) -> Floats:
    """A Butterworth filter of `order` per edge, run both ways along (points, ...), which are taken as periodic."""
    gains = _gains(len(values), step_ms, low_hz, high_hz, order)
    spectrum = np.fft.rfft(values, axis=0) * gains.reshape(-1, *[1] * (values.ndim - 1))
    return np.fft.irfft(spectrum, len(values), axis=0)


@lru_cache(maxsize=32)
def _gains(points: int, step_ms: float, low_hz: float, high_hz: float, order: int) -> Floats:
    """(frequencies,): those of a real Fourier transform of so many points."""
    frequencies_hz = np.maximum(np.fft.rfftfreq(points, step_ms / 1000), ROUNDING)
    detuning = (frequencies_hz**2 - low_hz * high_hz) / (frequencies_hz * (high_hz - low_hz))
    return np.asarray(1 / (1 + detuning ** (2 * order)))


def interpolation(times: Floats, known_times: Floats, period: float | None = None) -> Floats:
    """(times, known times): the matrix of linear interpolation. Beyond the ends it holds, or wraps."""
    return np.column_stack(
        [np.interp(times, known_times, unit, period=period) for unit in np.eye(len(known_times))]
    )


class Wave(NamedTuple):
    """A peak and the trough that follows it, as indices."""

    peak: int
    trough: int


def pick_wave(
    values: Floats, times_ms: Floats, window_ms: tuple[float, float], trough_within_ms: float
) -> Wave | None:
    """The local maximum in the window with the deepest fall after it. Both arrays are (points,)."""
    first, stop = np.searchsorted(times_ms, window_ms).tolist()
    first, stop = max(first, 1), min(stop, len(values) - 1)
    if stop <= first:
        return None
    inner = values[first:stop]
    peaks = first + np.flatnonzero(
        (inner > values[first - 1 : stop - 1]) & (inner >= values[first + 1 : stop + 1])
    )
    reach = round(trough_within_ms / (times_ms[1] - times_ms[0]))
    waves = [Wave(peak, peak + int(values[peak : peak + reach + 1].argmin())) for peak in peaks.tolist()]
    return max(waves, key=lambda wave: float(values[wave.peak] - values[wave.trough]), default=None)


def residual_noise_uv(fixed_points: FeatureMean) -> Floats:
    """(channels,): the RMS noise of an average, from its variance at a few fixed points (Silva's method)."""
    return np.asarray(fixed_points.noise / np.sqrt(fixed_points.mean.shape[1]))


def stands_clear(peak_to_trough_uv: Floats, noise_uv: Floats) -> Flags:
    """Over √2 times the residual noise, which is the noise of a difference (Saeedi 2020). All are (channels,)."""
    return np.asarray((peak_to_trough_uv > np.sqrt(2) * noise_uv) & (noise_uv > 0))


def ruled_out_uv(peak_to_trough_uv: Floats, noise_uv: Floats, tested: FeatureMean, alpha: float) -> Floats:
    """The sequential bound on one difference of two points. All are (channels,)."""
    return np.asarray(
        np.maximum(peak_to_trough_uv, 0) + np.sqrt(2 * tested.boundaries(alpha, 1)) * (noise_uv + TINY)
    )


def with_polarity_check(reading: Reading, upright_uv: Floats, flipped_uv: Floats) -> Reading:
    """Warns where the waves would be clearly larger the other way up. Both arrays are (channels,)."""
    shown = reading.significant & [verdict.origin == "neural" for verdict in reading.verdicts]
    if (flipped_uv > _FLIPPED_RATIO * upright_uv)[shown].sum() <= _FLIPPED_SHARE * shown.sum():
        return reading
    message = f"the {reading.context.name} looks upside down, so its peaks may be mislabelled; check montage.inverted"
    return replace(reading, notices=(*reading.notices, Notice(code="polarity", message=message)))
