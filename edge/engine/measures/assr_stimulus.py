"""The verdicts on one stimulus that was modulated at several frequencies: on the whole, and on each segment."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Complexes, Flags, Floats, to_real
from edge.engine.measures import conditions, verdicts
from edge.engine.measures.across_frequencies import Parted, Phasors, part
from edge.engine.measures.conditions import Candidates
from edge.engine.measures.context import MeasureContext
from edge.engine.measures.reading import Reading
from edge.engine.measures.steady_origin import MODEL_SHARE, SteadyOrigin, is_on_the_line
from edge.engine.measures.verdicts import Verdict
from edge.engine.model.phasors import BRAINSTEM_FROM_HZ, Found
from edge.engine.statistics.boundary import boundary
from edge.engine.statistics.hotelling import FeatureMean
from edge.engine.statistics.pooling import shares_of_alpha
from protocol.results import Condition
from protocol.results.untested import FEWEST_EPOCHS

_UNKNOWN_UV2 = 1e4  # the variance of a phasor that mustn't count
# A variance from few epochs is too often too small, so it is multiplied by 1 + this number / (degrees of freedom + 1).
# Tuned.
_FEW_EPOCHS_ALLOWANCE = 5
# This share of a condition's alpha is spent on testing each segment alone, which finds a response that has no usual
# delay. The segments divide it equally.
_ALONE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class SegmentPhasors:
    """What one segment brings. It serves until the segment, or the weights that pool it, have changed."""

    alone: Reading
    readouts: FeatureMean
    """Its features are a real and an imaginary part for each readout."""
    hum_variances_uv2: Floats
    """(readouts, channels): the variance of the mains hum that may remain in each readout."""
    fit_variances_uv2: Floats
    """(channels,): the variance that errors in the fitted decays add to the phasor."""
    decays_hold: Flags
    """(channels,): whether the fitted decays can be trusted to describe each channel's tail."""
    obstacle: Verdict | None
    pool_weights: Floats
    """(channels,): each channel's weight in the pooled channel."""

    @cached_property
    def by_row(self) -> tuple[Complexes, Floats]:
        """Both are (readouts, rows): the phasors, against the segment's own pulses, and their variances."""
        both = [self.readouts, *filter(None, [self.readouts.pooled])]
        means_uv = np.concatenate([each.mean for each in both])
        variances_uv2 = np.concatenate([each.covariance.diagonal(axis1=1, axis2=2) for each in both])
        degrees = np.concatenate([each.degrees for each in both])
        inflations = np.concatenate([each.inflations for each in both]) * (
            1 + _FEW_EPOCHS_ALLOWANCE / (degrees + 1)
        )
        variances_uv2 = (variances_uv2[:, 0::2] + variances_uv2[:, 1::2]).T * inflations
        hum_uv2 = self.hum_variances_uv2
        variances_uv2 += np.column_stack([hum_uv2, hum_uv2 @ self.pool_weights])[:, : len(degrees)]
        variances_uv2[:, (degrees < FEWEST_EPOCHS - 1) | (self.obstacle is verdicts.MAINS)] = _UNKNOWN_UV2
        return (
            means_uv[:, 0::2] + 1j * means_uv[:, 1::2]
        ).T / self.alone.context.epochs.envelope, variances_uv2


class JointEstimate(NamedTuple):
    """One segment's phasor, less the artifact."""

    phasor: FeatureMean
    verdicts: list[Verdict]


def judge_together(
    segments: list[SegmentPhasors], pool_weights: Floats, origin: SteadyOrigin
) -> tuple[Condition, list[JointEstimate]]:
    """Every segment has been pooled by these weights, (channels,).

    There are no estimates where there is no artifact to part from the response, or no way to.
    """
    context, alone = segments[0].alone.context, [segment.alone for segment in segments]
    plan, epochs = context.run.plan, sum(max(each.tested.epochs) for each in alone)
    needed = boundary(epochs, epochs - len(segments), 2, plan.detection.alpha)
    has_artifact = context.grid.tracked and context.segment.current_ua != 0
    parted = part(_phasors(segments, pool_weights), has_artifact, plan.rig.notch_hz, needed)
    several_frequencies = len({each.frequency_hz for each in alone}) > 1
    estimates = [
        _estimate(segment, parted, index, origin.may_be_muscle)
        for index, segment in enumerate(segments if has_artifact and several_frequencies else [])
    ]
    rows = _candidates(segments, parted, estimates, needed, origin)
    names = [each.context.segment.name for each in alone]
    return conditions.judged(context.name, names, conditions.used_channels(alone), rows), estimates


def _phasors(segments: list[SegmentPhasors], weights: Floats) -> Phasors:
    values_uv, variances_uv2 = zip(*(each.by_row for each in segments), strict=True)
    contexts = [each.alone.context for each in segments]
    fit_variances_uv2 = np.max([each.fit_variances_uv2 for each in segments], axis=0)
    decays_hold = segments[0].decays_hold
    if segments[0].readouts.pooled:
        fit_variances_uv2 = np.append(fit_variances_uv2, weights @ fit_variances_uv2)
        decays_hold = np.append(decays_hold, decays_hold[weights > 0].all())
    trials = [context.epochs.mean_trial for context in contexts]
    return Phasors(
        frequencies_hz=tuple(each.alone.frequency_hz or 0.0 for each in segments),
        values_uv=np.stack(values_uv, axis=2),
        variances_uv2=np.stack(variances_uv2, axis=2),
        fit_variances_uv2=fit_variances_uv2,
        decays_hold=decays_hold,
        pool_weights=weights,
        mastoids=contexts[0].group.fit.mastoids,
        apart_s=(max(trials) - min(trials)) * max(context.trial.duration_s for context in contexts),
    )


def _estimate(segment: SegmentPhasors, parted: Parted, index: int, may_be_muscle: bool) -> JointEstimate:
    readouts, context = segment.readouts, segment.alone.context
    channels = len(readouts.mean)
    cleaned_uv, response_uv = parted.cleaned_uv[:channels, index], parted.response_uv[:channels, index]
    chosen = 2 * parted.readouts[:, :channels].argmax(axis=0)[:, None] + np.arange(
        2
    )  # (channels, 2) features
    each = np.arange(channels)[:, None]
    covariance_uv2 = readouts.covariance[each[:, None], chosen[:, :, None], chosen[:, None, :]]
    phasor = FeatureMean(
        mean=to_real(cleaned_uv * context.epochs.envelope),
        covariance=covariance_uv2
        + parted.artifact_variances_uv2[:channels, index, None, None] * np.eye(2) / 2,
        lag_one=readouts.lag_one[each, chosen],
        epochs=readouts.epochs,
        degrees=readouts.degrees,
    )
    on_line = is_on_the_line(cleaned_uv, response_uv)
    delayed = parted.log_odds[:channels] > -np.log(context.run.plan.detection.alpha)
    origins = []
    for is_late, is_on in zip(delayed.tolist(), on_line.tolist(), strict=True):
        verdict = _by_delay(is_late, may_be_muscle, context)
        if verdict.origin == "neural" and not is_on:
            verdict = verdicts.OFF_THE_LINE
        origins.append(segment.obstacle or verdict)
    return JointEstimate(phasor, origins)


def _by_delay(is_late: bool, may_be_muscle: bool, context: MeasureContext) -> Verdict:
    if is_late and may_be_muscle and (context.segment.played_modulation_hz or 0) >= BRAINSTEM_FROM_HZ:
        return verdicts.BRAINSTEM_OR_MUSCLE  # more epochs wouldn't help, since the two have the same delay
    if is_late:
        return verdicts.DELAY_OR_MUSCLE if may_be_muscle else verdicts.DELAYED
    # Allowing for an unknown notch can cost most of the evidence.
    return verdicts.DELAY_OR_NOTCH if context.run.plan.rig.notch_hz is None else verdicts.DELAY_UNCLEAR


def _candidates(
    segments: list[SegmentPhasors],
    parted: Parted,
    estimates: list[JointEstimate],
    needed: float,
    origin: SteadyOrigin,
) -> Candidates:
    """`needed` is the sequential boundary."""
    alone = [segment.alone for segment in segments]
    context, channels = alone[0].context, len(alone[0].verdicts)
    alpha = context.run.plan.detection.alpha
    alphas = alpha * shares_of_alpha(channels)
    needed_log_odds = -np.log((1 - _ALONE_SHARE - MODEL_SHARE * bool(estimates)) * alphas)
    delayed = parted.log_odds > needed_log_odds
    # Twice a log-likelihood ratio grows as T² does, so this puts it on the same scale.
    evidence = np.maximum(0, 1 + 2 * (parted.log_odds - needed_log_odds) / needed)
    significant = delayed.copy()
    for tested in [each.phasor for each in estimates] or [each.tested for each in alone]:
        significant[:channels] |= tested.significant(float(alphas[0]) * _ALONE_SHARE / len(segments))

    # Once the delay is clear, the shorter ones, at which artifact could hide far more, needn't be allowed for.
    bounds_uv = np.where(
        delayed, parted.amplitude_uv + np.sqrt(needed) * parted.noise_uv, parted.ruled_out_uv
    )
    known = 1 if any(max(each.tested.epochs) >= FEWEST_EPOCHS for each in alone) else np.nan
    rows = Candidates(
        significant=significant,
        verdicts=_verdicts(segments, delayed, bool(estimates), origin.may_be_muscle),
        amplitude_uv=parted.amplitude_uv * known,
        noise_uv=parted.noise_uv * known,
        latency_ms=np.where(delayed, parted.latency_ms, np.nan),
        ruled_out_uv=bounds_uv,
        evidence=evidence,
    )
    if response := origin.response:
        _take_response(rows, response, needed, was_parted=bool(estimates))
    # Without an artifact to allow for, it is a clock or unseen pulses that leave nothing ruled out.
    drifts = any(notice.code == "clock_drift" for each in alone for notice in each.notices)
    if drifts or (context.grid.pulsed and not estimates):
        rows.ruled_out_uv[:] = np.nan
    return rows


def _verdicts(
    segments: list[SegmentPhasors], delayed: Flags, was_parted: bool, may_be_muscle: bool
) -> list[Verdict]:
    """By row, from each one's own delay. `delayed` is (rows,)."""
    context = segments[0].alone.context
    obstacles = [each.obstacle for each in segments if each.obstacle is not verdicts.MAINS]
    if not obstacles:
        return [verdicts.MAINS] * len(delayed)
    if None in obstacles or not obstacles[0]:
        if not context.grid.pulsed:
            return [verdicts.DELAY_OR_PEDESTAL] * len(delayed)
        if not was_parted:
            return [verdicts.NEEDS_FREQUENCIES] * len(delayed)
        return [_by_delay(is_late, may_be_muscle, context) for is_late in delayed]
    if obstacles[0].origin == "neural" and len(obstacles) < len(
        segments
    ):  # what is significant may be the hum
        return [obstacles[0] if is_late else verdicts.MAINS for is_late in delayed]
    return [obstacles[0]] * len(delayed)


def _take_response(rows: Candidates, response: Found, needed: float, was_parted: bool) -> None:
    """The last row becomes the model's. It keeps an amplitude that a clear delay has parted from the artifact."""
    rows.significant[-1], rows.verdicts[-1], rows.evidence[-1] = (
        True,
        verdicts.DELAYED,
        max(1, rows.evidence[-1]),
    )
    if not was_parted or np.isnan(rows.latency_ms[-1] + rows.amplitude_uv[-1]):
        rows.amplitude_uv[-1], rows.noise_uv[-1] = response.amplitude_uv, response.noise_uv
        rows.latency_ms[-1] = response.latency_ms
        rows.ruled_out_uv[-1] = response.amplitude_uv + np.sqrt(needed) * response.noise_uv
