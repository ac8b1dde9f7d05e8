"""Estimates the baseline's slope for epochs of one pulse, in which that slope would pass for a slow decay."""

import math

import numpy as np

from edge.engine.arrays import Floats

_MEMORY_S = 0.05  # short beside a swing of the baseline, and long enough to leave out most of the EEG
_LONGEST_STEP_S = 0.25  # across a longer silence, two levels say nothing of the slope


class BaselineSlope:
    """Follows the slope from the levels of earlier pulses. Its arrays are (stream channels,), in any one unit."""

    def __init__(self) -> None:
        self._last: tuple[float, Floats] | None = None
        self._slopes_per_s: Floats | None = None

    def per_s(self, time_s: float, levels: Floats) -> Floats:
        """Take one pulse's levels, and return the slopes there."""
        last, self._last = self._last, (time_s, levels)
        if last is None or not 0 < (step_s := time_s - last[0]) < _LONGEST_STEP_S:
            self._slopes_per_s = None
            return np.zeros(len(levels))
        newest_per_s = (levels - last[1]) / step_s
        kept_per_s = newest_per_s if self._slopes_per_s is None else self._slopes_per_s
        self._slopes_per_s = newest_per_s + math.exp(-step_s / _MEMORY_S) * (kept_per_s - newest_per_s)
        return self._slopes_per_s
