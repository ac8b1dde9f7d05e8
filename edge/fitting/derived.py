"""What is derived from several electrodes or burst lengths."""

import math
from collections.abc import Sequence

import numpy as np

from edge.fitting.growth import to_db
from protocol.stimulation.fitting import ArrayVariation, BurstSlope, ElectrodeFit

_Z_95 = 1.959964  # the normal distribution's 97.5% point


def _slope(x: Sequence[float], y: Sequence[float], errors: Sequence[float]) -> tuple[float, float]:
    """Weighted least squares: the slope and its variance."""
    weights = np.array(errors) ** -2.0
    offsets = np.array(x) - np.average(x, weights=weights)
    rises = np.array(y) - np.average(y, weights=weights)
    spread = float(weights @ offsets**2)
    slope = float(weights @ (offsets * rises)) / spread
    # Scatter beyond the stated errors widens them; less scatter is luck, and narrows nothing.
    scatter = max(1.0, float(weights @ (rises - slope * offsets) ** 2) / max(1, len(x) - 2))
    return slope, scatter / spread


def array_variation(fits: Sequence[ElectrodeFit]) -> ArrayVariation | None:
    """Over the electrodes with a response detected at the ceiling, if there are two or more."""
    tops = {
        fit.electrode: level
        for fit in fits
        for level in fit.levels
        if fit.outcome == "response" and level.verdict == "detected" and level.current_ua == fit.ceiling_ua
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
            (math.log2(fit.burst_pulses), to_db(fit.threshold_ua), to_db(high / low) / (2 * _Z_95))
            for fit in fits
            if fit.electrode == electrode and fit.threshold_ua and fit.interval_ua
            for low, high in [fit.interval_ua]
        ]
        if len(rows) >= 2:
            slope, variance = _slope(*zip(*rows, strict=True))
            margin = _Z_95 * math.sqrt(variance)
            interval_db = slope - margin, slope + margin
            slopes.append(BurstSlope(electrode=electrode, db_per_doubling=slope, interval_db=interval_db))
    return slopes
