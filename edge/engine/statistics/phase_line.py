"""Group delay: the slope of phase against frequency."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from edge.engine.arrays import TINY, Complexes, Flags, Floats

_DELAYS_TRIED = 76  # steps of 2 ms over an eASSR's range, which turn phases 20 Hz apart by only 14°
# Few frequencies line up at more than one delay. The longest is marked down by this share, so the shortest wins.
_TILT = 1e-2
_LEAST_NOISE_UV = 1e-12  # keeps the precision of a recording without noise finite
_SAME_FREQUENCY_HZ = 1e-6  # nearer than this is rounding


@lru_cache(maxsize=64)
def _rotations(frequencies_hz: tuple[float, ...], from_ms: float, to_ms: float) -> tuple[Floats, Complexes]:
    """Delays to try, (delays,), and the unit phasors that undo them, (frequencies, delays)."""
    delays_ms = np.linspace(from_ms, to_ms, _DELAYS_TRIED)
    return delays_ms, np.exp(2j * np.pi * np.outer(frequencies_hz, delays_ms) / 1000)


@dataclass(frozen=True, eq=False)
class PhaseLine:
    """Phase against frequency on each channel. NaN where fewer than two frequencies were used."""

    latency_ms: Floats
    """(channels,): the group delay, which is how fast the fitted phase falls with angular frequency."""
    error_ms: Floats
    """(channels,): its standard error."""


def fit_phase_line(
    frequencies_hz: Floats,
    phasors_uv: Complexes,
    noise_uv: Floats,
    used: Flags,
    range_ms: tuple[float, float],
) -> PhaseLine:
    """Weighted regression of phase, unwrapped by the delay in `range_ms` that lines the phasors up best.

    The frequencies are (points,), and the other arrays (channels, points).
    """
    # A phase's variance is the noise's on one axis over the amplitude's square.
    precision = np.where(used, 2 * np.abs(phasors_uv) ** 2 / (noise_uv**2 + _LEAST_NOISE_UV**2), 0.0)
    directions = phasors_uv / (np.abs(phasors_uv) + TINY)
    delays_ms, undoing = _rotations(tuple(frequencies_hz), range_ms[0], range_ms[1])
    lined_up = (precision * directions) @ undoing  # (channels, delays)
    best = np.argmax(np.abs(lined_up) * (1 - _TILT * np.abs(delays_ms) / range_ms[1]), axis=1)
    common = lined_up[np.arange(len(best)), best]
    residuals_rad = np.angle(directions * undoing.T[best] * common.conj()[:, None])

    shares = precision / (precision.sum(axis=1, keepdims=True) + TINY)
    mean_hz = (shares * frequencies_hz).sum(axis=1, keepdims=True)
    radians_per_ms = (frequencies_hz - mean_hz) * (2 * np.pi / 1000)
    information = (precision * radians_per_ms**2).sum(axis=1)
    lowest_hz = np.where(used, frequencies_hz, np.inf).min(axis=1)
    highest_hz = np.where(used, frequencies_hz, 0).max(axis=1)
    information = np.where(
        (highest_hz > lowest_hz + _SAME_FREQUENCY_HZ) & (information > 0), information, np.nan
    )
    slope_ms = (precision * radians_per_ms * residuals_rad).sum(axis=1) / information
    residuals_rad -= slope_ms[:, None] * radians_per_ms + (shares * residuals_rad).sum(axis=1, keepdims=True)
    # Where phases don't lie on a line, their scatter about it sets the interval.
    scatter = (precision * residuals_rad**2).sum(axis=1) / np.maximum(used.sum(axis=1) - 2, 1)
    return PhaseLine(delays_ms[best] - slope_ms, np.sqrt(np.maximum(scatter, 1) / information))
