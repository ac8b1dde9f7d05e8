"""Method `neutralised`: Gransier 2024, Eq. 2 to 7, on the running average pulse."""

from dataclasses import replace

import numpy as np

from edge.engine.arrays import TINY, Flags, Floats
from edge.engine.artifact import exponential
from edge.engine.artifact.exponential import ExponentialRemoval
from edge.engine.artifact.removal import Evidence, FittedMethod, RemovalByChannel
from edge.engine.epochs.grid import length
from protocol.results import Notice

_BASELINE_SHARES = (0.80, 0.85)  # of the interval (Eq. 2)
_NEURAL_INDEX_GATE = 0.4  # Eq. 6
_DEFLECTIONS = 3  # Eq. 7
# The paper doesn't say how large a deflection must be. A pure decay's slope steepens toward the pulse by a factor of 1
# to 3 a bin, so a deflection needs a ratio of successive slopes outside this range. Tuned.
_STEADY_FACTORS = (0.4, 3.6)
# At a deflection, the change of slope times the step between bins must also exceed this many standard errors of a bin,
# so that noise isn't taken for a deflection. Tuned.
_DEFLECTION_NOISES = 6
_FEWEST_BINS = 8  # half may be left out, and two decays have four parameters


def neural_index(waves_uv: Floats, widths_ms: Floats) -> float:
    """Eq. 6: 1000 × range × variance × |skewness|. Both arrays are (bins,)."""
    centred_uv = waves_uv - np.average(waves_uv, weights=widths_ms)
    variance, third_moment = (float(np.average(centred_uv**power, weights=widths_ms)) for power in (2, 3))
    return float(1000 * np.ptp(waves_uv) * variance * abs(third_moment) / max(variance, TINY) ** 1.5)


def dissimilar(tail_uv: Floats, lags_ms: Floats, noise_uv: Floats) -> Flags:
    """Eq. 7: the bins between the first three deflections of the ratio of successive slopes. All are (bins,)."""
    steps_ms = np.diff(lags_ms)
    slopes = np.diff(tail_uv) / steps_ms
    factors = slopes[:-1] / np.where(slopes[1:] == 0, TINY, slopes[1:])
    clear = np.abs(slopes[:-1] - slopes[1:]) > _DEFLECTION_NOISES * noise_uv[1:-1] / steps_ms[1:]
    sudden = clear & ((factors < _STEADY_FACTORS[0]) | (factors > _STEADY_FACTORS[1]))
    starts = np.flatnonzero(sudden & ~np.roll(sudden, 1))[:_DEFLECTIONS] + 1
    excluded = np.zeros(len(tail_uv), np.bool_)
    if len(starts) > 1 and starts[-1] - starts[0] < len(tail_uv) / 2:
        excluded[starts[0] : starts[-1] + 1] = True
    return excluded


def fit(evidence: Evidence) -> RemovalByChannel:
    """Neutralise on the two mastoids. Everything else falls back to `exponential`, and says so."""
    grid, mastoids, bins = evidence.grid, evidence.channels.mastoids, exponential.tail_bins(evidence.grid)
    if not mastoids:
        return _fall_back(evidence, "montage.ipsi and montage.contra aren't both analysed and sound")
    if not evidence.per_pulse or not grid.periodic or length(bins) < _FEWEST_BINS:
        return _fall_back(evidence, "it is a method for the average pulse of a slow train (ffr or abr)")
    first, last = (min(grid.bin_at(share * grid.period_ms), bins.stop - 1) for share in _BASELINE_SHARES)
    baseline = np.zeros(len(grid.lags_ms))
    baseline[first : last + 1] = grid.widths_ms[first : last + 1] / grid.widths_ms[first : last + 1].sum()
    less_baseline = np.eye(len(baseline)) - baseline
    ipsi_uv, contra_uv = sides_uv = evidence.average_pulse_uv[list(mastoids)] @ less_baseline.T
    if ipsi_uv[bins.start] * contra_uv[bins.start] >= 0:
        return _fall_back(evidence, "the two mastoids' artifacts aren't opposite in sign")
    ratio = abs(ipsi_uv[bins.start] / contra_uv[bins.start])  # Eq. 5
    waves_uv = (ipsi_uv + ratio * contra_uv) / (1 + ratio)  # Eq. 4
    has_waves = neural_index(waves_uv[bins], grid.widths_ms[bins]) > _NEURAL_INDEX_GATE
    tails_uv = sides_uv - waves_uv if has_waves else sides_uv

    epochs = max(1, int(evidence.profiles[0].epochs.max()))
    noise_uv = np.diff(evidence.noise_uv[list(mastoids)], axis=2, prepend=0).std(axis=1) / np.sqrt(2 * epochs)
    used = ~np.array(
        [dissimilar(tails_uv[side, bins], grid.lags_ms[bins], noise_uv[side, bins]) for side in (0, 1)]
    )
    _, solution = exponential.least_squares(grid, tails_uv, used, constant=False)
    blank, line = exponential.blanking(grid)
    removals = {}
    for side, share in enumerate((ratio / (1 + ratio), -1 / (1 + ratio))):
        taus_ms = np.exp(solution.log_taus[side])
        tail, to_tail = exponential.subtraction(grid, taus_ms, tails_uv[side], used[side], constant=False)
        tail, to_tail = replace(tail, solver=tail.solver @ less_baseline), line @ to_tail @ less_baseline
        # With the waves taken out, each side's tail is its share of ipsi minus contra.
        own, difference = (line, -share * to_tail) if has_waves else (line - to_tail, None)
        removals[mastoids[side]] = ExponentialRemoval("neutralised", grid, blank, tail, own, difference)
    elsewhere = _fall_back(evidence, "only the two mastoids can be neutralised")
    return lambda channel: removals.get(channel) or elsewhere(channel)


def _fall_back(evidence: Evidence, why: str) -> RemovalByChannel:
    notice = Notice(code="method_fallback", message=f"exponential is used in place of neutralised, as {why}")
    removal = exponential.fit(evidence)
    return lambda channel: replace(removal(channel), notices=[notice])


METHOD = FittedMethod(fit)
