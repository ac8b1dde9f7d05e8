"""The fit across an epoch's pulses: a constant, a slow curve, the modulation and the mains.

It stands in for the papers' high-pass filter and FFT. It has no start-up and no gain to compensate, and neither
offsets, drift nor hum leak into it where a segment doesn't hold whole cycles.
"""

from dataclasses import dataclass

import numpy as np

from edge.engine.arrays import TINY, Floats
from edge.engine.input import mains
from protocol.plan import Segment, measures_following
from protocol.plan.measures import NEEDS

CONSTANT, TREND, COSINE, SINE = range(4)
"""The indices of the first terms. `COSINE` and `SINE` are at the modulation frequency, if there is a modulation."""

# The fit leaves out this much of a pulsed segment's start. The tails and eASSRs of the previous segment take this
# long to die away.
_ONSET_S = 0.05
# The fit leaves out at most this share of the pulses, so that a short segment keeps most of them.
_ONSET_SHARE = 0.1
_FEWEST_FOR_TREND = 6  # pulses: three for each term, as for the sinusoids below
_PULSES_PER_TERM = 3  # with fewer, a nuisance's fit adds more noise than it takes out
# Each entry is a degree for the slow polynomial, then the fewest modulation cycles and the fewest pulses that an
# epoch needs for that degree. A polynomial of degree d makes under d / 2 cycles, so these limits keep it three times
# slower than the modulation. Tuned.
_CURVES = ((5, 8, 64), (3, 5, 30))
_MODULATION_HARMONICS = (2, 3)  # current maps to artifact and to response through a curve, which adds these
# A segment shorter than this may be part of an alternation, whose response is in the cortex's band.
_BRIEF_S = 0.5
# A line's leak counts as much as noise of this size at each pulse: an EEG's 3 µV, less a hundred epochs' averaging.
_HUM_TOLERANCE_UV = 0.3
_MOST_PULSES_FOR_HUM = 1500  # five seconds at 300 pps: a longer epoch lets too little in to matter
# An epoch gives this many samples of its own noise. With 16 coordinates in each, one epoch gives a variance to 15%.
CONTRASTS = 6
_SPARE_PULSES = 2 * CONTRASTS  # beyond one for each term, so that the contrasts can still be slow
_SINGULAR = 1e-14  # rounding, in a product of the design with itself
MOST_TERMS = 1 + _CURVES[0][0] + 2 * (1 + len(_MODULATION_HARMONICS) + len(mains.STRONGEST_LINES_HZ))


@dataclass(frozen=True, eq=False)
class PulseRegression:
    """Least squares of any one value per pulse on the terms."""

    design: Floats
    """(terms, pulses). The trend is per second."""
    solver: Floats
    """(terms, pulses): its pseudo-inverse, zero over the segment's onset."""
    lag_weights: Floats
    """(1 or 3, pulses): the rows of `solver` that are summed by lag: the constant, and any cosine and sine."""
    contrasts: Floats
    """(`CONTRASTS` or 0, pulses): weights that pass as much noise as the constant's, and nothing that repeats."""
    settled: int
    """The first pulse after the onset."""
    sinusoids: slice
    """The terms of the modulation, its harmonics and the mains."""
    mains_radians: dict[int, float]
    """By the term of each mains line's cosine: how far that line turns from one pulse to the next."""

    def mains_before(self, pulses: int) -> Floats:
        """(terms, pulses): the design at so many even intervals before the first pulse. Only the mains isn't zero."""
        design = np.zeros((len(self.design), pulses))
        for term, radians in self.mains_radians.items():
            angles = radians * np.arange(-pulses, 0)
            design[term], design[term + 1] = np.cos(angles), -np.sin(angles)
        return design


def pulse_regression(segment: Segment, places: Floats, period_stim_s: float, pulsed: bool) -> PulseRegression:
    """`places` (pulses,) are the pulses' times in mean intervals."""
    pulses, modulation_hz = len(places), segment.played_modulation_hz
    settled = int(min(_ONSET_S / period_stim_s, round(_ONSET_SHARE * pulses, 6))) if pulsed else 0
    used = pulses - settled
    times_stim_s = places * period_stim_s
    trend = times_stim_s - times_stim_s[settled:].mean()
    terms = [np.ones(pulses), trend if used >= _FEWEST_FOR_TREND else np.zeros(pulses)]
    # Blinks have one sign, so rejecting the largest epochs leaves a slow curve locked to the trigger. Through
    # the epoch's edges, that would leak into any frequency.
    cycles = (modulation_hz or 0) * used * period_stim_s
    degrees = (
        degree for degree, fewest_cycles, fewest in _CURVES if cycles >= fewest_cycles and used >= fewest
    )
    degree = next(degrees, 1)
    mains_radians = {}
    for frequency_hz in _frequencies_hz(segment, used, period_stim_s, degree):
        if frequency_hz in mains.STRONGEST_LINES_HZ and frequency_hz != modulation_hz:
            mains_radians[len(terms)] = 2 * np.pi * frequency_hz * period_stim_s
        angles = 2 * np.pi * frequency_hz * times_stim_s
        terms += [np.cos(angles), -np.sin(angles)]
    sinusoids = slice(COSINE, len(terms))
    curves = np.polynomial.legendre.legvander(trend / max(trend[-1], TINY), degree).T[2:]
    design = np.vstack([terms, curves])
    solver, fitted = np.zeros_like(design), design[:, settled:]
    solver[:, settled:] = np.linalg.pinv(fitted @ fitted.T, _SINGULAR, hermitian=True) @ fitted
    lag_weights = solver[[CONSTANT, COSINE, SINE] if modulation_hz else [CONSTANT]]
    has_waves = pulsed and bool(measures_following("pulse", [segment]))
    if has_waves and _FEWEST_FOR_TREND <= used <= _MOST_PULSES_FOR_HUM:
        lag_weights[0, settled:] = _without_hum(
            lag_weights[0, settled:], fitted, solver[:, settled:], times_stim_s[settled:]
        )
    contrasts = np.zeros((0, pulses))
    if has_waves and not modulation_hz and used >= len(design) + _SPARE_PULSES:
        contrasts = np.zeros((CONTRASTS, pulses))
        contrasts[:, settled:] = _contrasts(lag_weights[0, settled:], fitted, times_stim_s[settled:])
    return PulseRegression(design, solver, lag_weights, contrasts, settled, sinusoids, mains_radians)


def _contrasts(mean_weights: Floats, design: Floats, times_s: Floats) -> Floats:
    """(`CONTRASTS`, pulses): slow cosines over the epoch, which set some of its parts against the others.

    They pass the noise just beside each multiple of the pulse rate, where the mean passes the noise at it. They are
    orthogonal to each other and to `mean_weights` (pulses,), so all give independent noise. They also cancel each term
    of `design` (terms, pulses), an alternating polarity, and the hum that the mean cancels.
    """
    pulses = len(times_s)
    half_cycles = np.arange(2, 2 + CONTRASTS)  # a single half cycle would be the trend
    cosines = np.cos(np.pi * np.outer(half_cycles, np.arange(pulses) + 0.5) / pulses)
    cancelled = np.vstack([design, (-1.0) ** np.arange(pulses), mean_weights / np.abs(mean_weights).max()])
    solver = np.linalg.pinv(cancelled @ cancelled.T, _SINGULAR, hermitian=True) @ cancelled
    contrasts = cosines - cosines @ solver.T @ cancelled
    if pulses <= _MOST_PULSES_FOR_HUM:
        contrasts = _without_hum(contrasts, cancelled, solver, times_s)
    return np.asarray(np.linalg.qr(contrasts.T)[0].T * np.linalg.norm(mean_weights))


def _without_hum(weights: Floats, design: Floats, solver: Floats, times_s: Floats) -> Floats:
    """Change `weights` (pulses,) or (contrasts, pulses) as little as possible, to keep out hum that the fit leaves in.

    Such lines leak in through the epoch's edges, and don't average away if epochs hold whole cycles of the mains. A
    line that can't be told from the pulses stays, and the measures allow for it. The other arrays are as in
    `PulseRegression`, over these pulses.
    """
    interval_s = (times_s[-1] - times_s[0]) / (len(times_s) - 1)
    locked_hz, _ = mains.lines_locked_to(1 / interval_s, len(times_s) * interval_s, cycles=mains.NULLED_FROM)
    free = ~np.isin(mains.LINES_HZ, locked_hz)
    angles = 2 * np.pi * np.outer(mains.LINES_HZ[free], times_s)
    sizes = np.tile(mains.LINES_UV[free], 2)[:, None] / _HUM_TOLERANCE_UV
    lines = np.vstack([np.cos(angles), np.sin(angles)]) * sizes  # (2 × lines, pulses)
    # The change lies outside the design, so that every term is still fitted exactly.
    outside = lines - lines @ solver.T @ design
    return np.asarray(
        weights - np.linalg.solve(outside @ outside.T + np.eye(len(lines)), lines @ weights.T).T @ outside
    )


def _frequencies_hz(segment: Segment, pulses: int, period_stim_s: float, degree: int) -> list[float]:
    """The modulation, then each nuisance that the pulses can tell from what is measured.

    One that aliases to fewer cycles than the slow curve's `degree` is a slow curve itself. Fitted twice, it would
    swamp the constant.
    """
    rate_pps, resolution_hz = 1 / period_stim_s, mains.RESOLVED / (pulses * period_stim_s)
    modulation_hz = segment.played_modulation_hz

    def alias_hz(frequency_hz: float) -> float:
        return abs(frequency_hz - rate_pps * round(frequency_hz / rate_pps))

    # Hum that aliases into the cortex's band is left in, since its fit would take the response too.
    cortical = segment.duration_s < _BRIEF_S or any(NEEDS[name].is_slow for name in segment.measures)
    hum_hz = [
        line for line in mains.STRONGEST_LINES_HZ if not cortical or alias_hz(line) > mains.CORTICAL_BAND_HZ
    ]
    harmonics_hz = [harmonic * modulation_hz for harmonic in _MODULATION_HARMONICS] if modulation_hz else []
    chosen_hz = [modulation_hz] if modulation_hz else []
    for frequency_hz in harmonics_hz + hum_hz:
        taken_hz = [0.0, rate_pps / 2, *map(alias_hz, chosen_hz)]
        apart = min(abs(alias_hz(frequency_hz) - other_hz) for other_hz in taken_hz) > resolution_hz
        terms = COSINE + 2 * (len(chosen_hz) + 1)
        if apart and alias_hz(frequency_hz) > degree * resolution_hz and terms <= pulses / _PULSES_PER_TERM:
            chosen_hz.append(frequency_hz)
    return chosen_hz
