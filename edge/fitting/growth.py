"""One electrode's growth function, fitted to all its levels, and the level that would tell most about its threshold.

    z = S g(current; threshold, curve) + L drive + noise

`z` is a level's matched phasor, `S` the response's size, and `L` the artifact that is left for each µA of drive. Levels
below threshold measure `L`. Both are integrated out, and thresholds and curves are tried from lists.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from edge.engine.arrays import TINY, Complexes, Floats, Ints
from edge.fitting.matching import Matched

STEP_DB = 0.2  # about one of a Cochlear implant's levels
THRESHOLDS_DB = np.arange(
    10.0, 66.0, STEP_DB
)  # re 1 µA: from under any device's lowest current to its highest
_BELOW_LOWEST_DB = (
    9.0  # thresholds are tried down to this far under the lowest level, which is a dynamic range
)

# A curve is g = 1 - exp(-(x / knee) ** power), where x is the current above threshold, in usual dynamic ranges. Powers
# over 1 trail away towards the threshold, and knees under 1 saturate early. A weak response comes later than one at the
# ceiling, which turns its phasor: an eABR's by about 2.4 radians for 0.6 ms. Each has its prior beside it. Assumed.
_POWERS = {0.8: 0.2, 1.0: 0.33, 1.25: 0.3, 1.6: 0.14, 2.0: 0.03}
_KNEES = {0.23: 0.15, 0.45: 0.25, 0.9: 0.25, 2.0: 0.2, 6.0: 0.15}
_TURNS_RAD = {0.0: 0.3, 0.8: 0.3, 1.6: 0.25, 2.4: 0.15}
_POWER, _KNEE, _TURN_RAD = np.array(list(product(_POWERS, _KNEES, _TURNS_RAD))).T  # each is (curves,)
CURVE_PRIOR: Floats = np.prod(list(product(_POWERS.values(), _KNEES.values(), _TURNS_RAD.values())), axis=1)
# A delay turns each frequency by its own angle, so a turned wave also matches less. This is the waves' bandwidth, as a
# share of their frequency. Tuned.
_BANDWIDTH_SHARE = 0.25
# The median dynamic range for single pulses, and how it widens with each doubling of a rate over 100 pps (Saeedi 2020,
# the second citing Zhou 2012).
_USUAL_RANGE_DB, _RANGE_DB_PER_DOUBLING, _WIDENS_FROM_PPS = 7.2, 0.55, 100.0
WIDEST_INTERVAL_DB = _USUAL_RANGE_DB
"""A wider one is no threshold."""
# A threshold lies about one such range under its ceiling. The prior is Student's t, broad and with heavy tails, since a
# ceiling needn't be a comfort level.
_RANGE_SCALE_DB, _RANGE_FREEDOM = 4.0, 4
# From one level to the next, the response wanders by the first share, and the artifact strays from proportion by the
# second. Assumed.
_RESPONSE_WANDER, _ARTIFACT_WANDER = 0.05, 0.15
_PLANNING_SAMPLES = 300  # of the posterior, which give a covariance to about a tenth


def to_db(current_ua: float) -> float:
    """In dB re 1 µA."""
    return 20 * math.log10(current_ua)


def to_ua(level_db: float) -> float:
    """From dB re 1 µA."""
    return float(10 ** (level_db / 20))


class GrowthFit:
    """The likelihood of every threshold and curve. Its arrays are (thresholds in `tried`, curves)."""

    def __init__(self, matched: Matched, ceiling_ua: float, rate_pps: float) -> None:
        self.matched = matched
        doublings = math.log2(max(1.0, rate_pps / _WIDENS_FROM_PPS))
        self._usual_range_db = _USUAL_RANGE_DB + _RANGE_DB_PER_DOUBLING * doublings
        self._ceiling_ua = ceiling_ua
        lowest_db = to_db(matched.peaks_ua.min()) - _BELOW_LOWEST_DB
        # A detected response shows that the threshold lies below its level.
        self.tried = slice(
            *THRESHOLDS_DB.searchsorted([lowest_db, to_db(matched.lowest_detected_ua) - STEP_DB / 2])
        )
        curves = np.arange(len(CURVE_PRIOR))
        responses = self._response(
            THRESHOLDS_DB[self.tried, None], curves, matched.peaks_ua, matched.troughs_ua
        )
        drives_ua, phasors_uv = matched.peaks_ua - matched.troughs_ua, matched.phasors_uv
        wander_uv2 = np.abs(_RESPONSE_WANDER * phasors_uv) ** 2
        wander_uv2 += (_ARTIFACT_WANDER * drives_ua) ** 2 * matched.leak_uv2_per_ua2
        weights = 1 / (matched.variances_uv2 + wander_uv2 + TINY)

        # Weighted least squares for S and L, with L's prior, by eliminating L.
        self._leak_precision = float(weights @ drives_ua**2) + 1 / (matched.leak_uv2_per_ua2 + TINY)
        self._leak_alone = complex(weights @ (drives_ua * phasors_uv)) / self._leak_precision
        self._leak_per_size = responses @ (weights * drives_ua) / self._leak_precision
        self._size_precision = (
            np.abs(responses) ** 2 @ weights - np.abs(self._leak_per_size) ** 2 * self._leak_precision + TINY
        )
        projections = responses.conj() @ (weights * (phasors_uv - self._leak_alone * drives_ua))
        self._sizes_uv = projections / self._size_precision
        explained = np.abs(projections) ** 2 / self._size_precision

        # What even the best curve leaves counts as noise, so that a stray level widens the interval.
        left = (
            weights @ np.abs(phasors_uv) ** 2
            - abs(self._leak_alone) ** 2 * self._leak_precision
            - explained.max()
        )
        misfit = max(1.0, float(left) / len(phasors_uv))
        self.likelihood: Floats = np.exp((explained - explained.max()) / misfit)

    def belief(self, prior: Floats | None = None) -> "Belief":
        """`prior` is like `likelihood`. Left out: only the curves' own, and the distance from the ceiling."""
        under_db = to_db(self._ceiling_ua) - THRESHOLDS_DB[self.tried, None]
        t = (under_db - self._usual_range_db) / _RANGE_SCALE_DB
        by_distance = (1 + t**2 / _RANGE_FREEDOM) ** (-(_RANGE_FREEDOM + 1) / 2)
        weights = self.likelihood * by_distance * ((CURVE_PRIOR if prior is None else prior) + TINY)
        return Belief(self, weights / weights.sum())

    def predicted(self, rows: Ints, curves: Ints, peaks_ua: Floats, troughs_ua: Floats) -> "Prediction":
        """At some levels, for pairs of a threshold's row and a curve, each (pairs,)."""
        responses = self._response(THRESHOLDS_DB[self.tried][rows], curves, peaks_ua, troughs_ua)
        drives_ua = peaks_ua - troughs_ua
        sizes_uv, leak_per_size = self._sizes_uv[rows, curves, None], self._leak_per_size[rows, curves, None]
        unlike_leak = np.abs(responses - leak_per_size * drives_ua) ** 2
        return Prediction(
            response_uv=sizes_uv * responses,
            leak_uv=(self._leak_alone - sizes_uv * leak_per_size) * drives_ua,
            variances_uv2=unlike_leak / self._size_precision[rows, curves, None]
            + drives_ua**2 / self._leak_precision,
        )

    def _response(
        self, thresholds_db: Floats, curves: Ints, peaks_ua: Floats, troughs_ua: Floats
    ) -> Complexes:
        """(..., levels): g, for thresholds and curves that broadcast to (...), and currents (levels,)."""
        thresholds_ua = 10 ** (thresholds_db[..., None] / 20)
        ranges_ua = thresholds_ua * (10 ** (self._usual_range_db / 20) - 1)
        power, knee = _POWER[curves, None], _KNEE[curves, None]

        def size(current_ua: Floats | float) -> Floats:
            x = np.maximum(current_ua - thresholds_ua, 0) / ranges_ua
            return np.asarray(-np.expm1(-((x / knee) ** power)))

        full = size(self._ceiling_ua)
        at_peak = size(peaks_ua) / full
        at_trough = size(troughs_ua) / full if troughs_ua.any() else 0.0
        turn_rad = _TURN_RAD[curves, None] * (1 - at_peak)
        return np.asarray(
            (at_peak - at_trough) * np.exp(-1j * turn_rad - (_BANDWIDTH_SHARE * turn_rad) ** 2 / 2)
        )


@dataclass(frozen=True, eq=False)
class Prediction:
    """Each is (pairs, levels)."""

    response_uv: Complexes
    leak_uv: Complexes
    variances_uv2: Floats
    """Of their sum, since S and L aren't known exactly."""


@dataclass(frozen=True, eq=False)
class Belief:
    """The posterior."""

    fit: GrowthFit
    weights: Floats
    """(thresholds in `fit.tried`, curves), summing to 1."""

    @cached_property
    def quantiles_db(self) -> tuple[float, float, float]:
        """The threshold's 2.5%, 50% and 97.5% points."""
        tried_db = THRESHOLDS_DB[self.fit.tried]
        edges_db = np.append(tried_db, tried_db[-1] + STEP_DB) - STEP_DB / 2
        low, middle, high = np.interp(
            [0.025, 0.5, 0.975], np.append(0, self.weights.sum(axis=1).cumsum()), edges_db
        )
        return float(low), float(middle), float(high)

    @property
    def width_db(self) -> float:
        """Of the 95% interval. Infinite where it reaches the lowest threshold that was tried, since it may go on."""
        low_db, _, high_db = self.quantiles_db
        return high_db - low_db if low_db > THRESHOLDS_DB[self.fit.tried.start] + 1 else math.inf

    def likeliest(self, peaks_ua: Floats, troughs_ua: Floats) -> Prediction:
        """For one pair: the median threshold, and the likeliest curve there. The currents are (levels,)."""
        row = np.argmin(np.abs(THRESHOLDS_DB[self.fit.tried] - self.quantiles_db[1]), keepdims=True)
        return self.fit.predicted(row, self.weights[row].argmax(axis=1), peaks_ua, troughs_ua)

    def gains_db2(self, peaks_ua: Floats, troughs_ua: Floats, seconds: float) -> Floats:
        """(levels,): by how much so long at each would lessen the threshold's variance, if read by regression."""
        evenly = (np.arange(_PLANNING_SAMPLES) + 0.5) / _PLANNING_SAMPLES
        rows, curves = np.unravel_index(self.weights.cumsum().searchsorted(evenly), self.weights.shape)
        predicted = self.fit.predicted(rows, curves, peaks_ua, troughs_ua)
        outcomes_uv = (predicted.response_uv + predicted.leak_uv).real  # (samples, levels)
        thresholds_db = THRESHOLDS_DB[rows] - THRESHOLDS_DB[rows].mean()
        covariances = thresholds_db @ outcomes_uv / _PLANNING_SAMPLES
        # Half of a phasor's variance lies along it.
        noise_uv2 = (predicted.variances_uv2.mean(axis=0) + self.fit.matched.noise_uv2_s / seconds) / 2
        return np.asarray(covariances**2 / (outcomes_uv.var(axis=0) + noise_uv2))
