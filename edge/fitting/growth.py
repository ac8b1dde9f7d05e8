"""Growth functions, and what is derived from several of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from protocol.fitting import ArrayVariation, BurstSlope, ElectrodeFit

Z_95 = 1.959964  # the normal distribution's 97.5% point
_BEND_SHARE = 0.15
"""Growth is never quite straight. This share of the distance extrapolated counts as a standard error."""


def to_db(current_ua: float) -> float:
    """In dB re 1 µA."""
    return 20 * math.log10(current_ua)


def to_ua(level_db: float) -> float:
    """From dB re 1 µA."""
    return float(10 ** (level_db / 20))


@dataclass(frozen=True)
class Point:
    """A detected response."""

    level_db: float
    amplitude_uv: float
    error_uv: float


@dataclass(frozen=True)
class Growth:
    """A straight line of amplitude against level in dB."""

    threshold_db: float
    low_db: float
    high_db: float
    """The 95% interval."""
    slope_uv_per_db: float


def _line(
    x: Sequence[float], y: Sequence[float], errors: Sequence[float]
) -> tuple[float, float, float, float, float]:
    """Weighted least squares: the centre's x, the height and slope there, and their variances."""
    weights = np.array(errors) ** -2.0
    centre, height = float(np.average(x, weights=weights)), float(np.average(y, weights=weights))
    offsets, rises = np.array(x) - centre, np.array(y) - height
    spread = float(weights @ offsets**2)
    slope = float(weights @ (offsets * rises)) / spread
    # Scatter beyond the stated errors widens them; less scatter is luck, and narrows nothing.
    scatter = max(1.0, float(weights @ (rises - slope * offsets) ** 2) / max(1, len(x) - 2))
    return centre, height, slope, scatter / float(weights.sum()), scatter / spread


def fit_growth(points: Sequence[Point]) -> Growth | None:
    """Where the line reaches zero, with Fieller's interval. None unless the line clearly rises."""
    levels_db = [point.level_db for point in points]
    if len(set(levels_db)) < 2:
        return None
    centre_db, height, slope, height_variance, slope_variance = _line(
        levels_db, [point.amplitude_uv for point in points], [point.error_uv for point in points]
    )
    curvature = slope**2 - Z_95**2 * slope_variance
    if slope <= 0 or curvature <= 0.1 * slope**2:
        return None
    root = Z_95 * math.sqrt(height**2 * slope_variance + height_variance * curvature)
    low_db, high_db = (centre_db + (sign * root - height * slope) / curvature for sign in (-1, 1))
    # A detected response shows that the threshold lies below its level, whatever the line says.
    lowest_db = min(levels_db)
    threshold_db = min(centre_db - height / slope, lowest_db)
    bend_db = Z_95 * _BEND_SHARE * (lowest_db - threshold_db)
    return Growth(
        threshold_db,
        threshold_db - math.hypot(threshold_db - low_db, bend_db),
        min(lowest_db, threshold_db + math.hypot(high_db - threshold_db, bend_db)),
        slope,
    )


def array_variation(fits: Sequence[ElectrodeFit]) -> ArrayVariation | None:
    """Over the electrodes with a response detected at the ceiling, if there are two or more."""
    tops = {
        fit.electrode: fit.levels[-1]
        for fit in fits
        if fit.outcome == "response" and fit.levels[-1].verdict == "detected"
    }
    if len(tops) < 2:
        return None
    amplitudes_uv = np.array([level.amplitude_uv for level in tops.values()], float)
    errors_uv = np.array([level.noise_uv for level in tops.values()], float)
    mean_uv = float(amplitudes_uv.mean())
    sd_uv = math.sqrt(max(0.0, amplitudes_uv.var(ddof=1) - np.mean(errors_uv**2)))
    return ArrayVariation(
        electrodes=list(tops), mean_uv=mean_uv, sd_uv=sd_uv, coefficient_of_variation=sd_uv / mean_uv
    )


def burst_slopes(fits: Sequence[ElectrodeFit]) -> list[BurstSlope]:
    """For each electrode that has thresholds for two or more burst lengths."""
    slopes = []
    for electrode in dict.fromkeys(fit.electrode for fit in fits):
        rows = [
            (math.log2(fit.burst_pulses), to_db(fit.threshold_ua), to_db(high / low) / (2 * Z_95))
            for fit in fits
            if fit.electrode == electrode and fit.threshold_ua and fit.interval_ua
            for low, high in [fit.interval_ua]
        ]
        if len(rows) >= 2:
            _, _, slope, _, variance = _line(*zip(*rows, strict=True))
            margin = Z_95 * math.sqrt(variance)
            interval_db = slope - margin, slope + margin
            slopes.append(BurstSlope(electrode=electrode, db_per_doubling=slope, interval_db=interval_db))
    return slopes
