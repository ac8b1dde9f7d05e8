"""One verdict for a stimulus, from all its channels.

The pooled channel is tested with most of alpha. The channels share the rest, for a response that isn't alike on all
of them. So noise raises the verdict no more often than it raises one flag.
"""

import math
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import TINY, Flags, Floats
from edge.engine.measures import verdicts
from edge.engine.measures.reading import Reading
from edge.engine.measures.verdicts import Verdict
from edge.engine.statistics.hotelling import FeatureMean
from edge.engine.statistics.pooling import shares_of_alpha
from protocol.plan.measures import MeasureName
from protocol.results import Condition
from protocol.results.untested import NOT_SIGNIFICANT


class Candidates(NamedTuple):
    """The channels, and last the pooled one if there are several. Each array and list is (rows,)."""

    significant: Flags
    verdicts: list[Verdict]
    """Neural only where that holds at the row's share of alpha."""
    amplitude_uv: Floats
    noise_uv: Floats
    latency_ms: Floats
    ruled_out_uv: Floats
    evidence: Floats
    """As a share of the boundary that it must pass."""


def _evidence_rows(features: FeatureMean, alpha: float) -> Floats:
    """(rows,): T² over its boundary, at each one's share of alpha."""
    alphas = (alpha * shares_of_alpha(len(features.mean))).tolist()
    own = features.t_squared / features.boundaries(alphas[0])
    pooled = features.pooled
    return np.append(own, pooled.t_squared / pooled.boundaries(alphas[-1])) if pooled else own


def judged(measure: MeasureName, segments: list[str], channels: list[str], rows: Candidates) -> Condition:
    """By the row that shows most: the pooled one, unless a channel gets further; then the clearest such."""
    detected = rows.significant & verdicts.are_neural(rows.verdicts)
    leading = detected if detected.any() else rows.significant
    row = -1
    if leading.any() and not leading[-1]:
        clarity = np.nan_to_num(rows.amplitude_uv / (rows.noise_uv + TINY))
        row = int(np.argmax(np.where(leading, clarity, -1)))
    names = "amplitude_uv", "noise_uv", "latency_ms", "ruled_out_uv"
    numbers = {name: float(getattr(rows, name)[row]) for name in names}
    # A channel that is bridged to the reference is quiet, and would pull the pooled bound under another's response.
    if len(bounds_uv := rows.ruled_out_uv[:-1][rows.significant[:-1]]):
        numbers["ruled_out_uv"] = float(np.maximum(numbers["ruled_out_uv"], bounds_uv.min()))
    if math.isfinite(numbers["noise_uv"]) and rows.evidence.any():  # with few epochs, no boundary is in reach
        numbers["evidence"] = float(rows.evidence.max())
    significant, (origin, reason) = bool(rows.significant[row]), rows.verdicts[row]
    return Condition(
        measure=measure,
        segments=segments,
        channels=channels,
        significant=significant,
        origin=origin,
        detected=bool(detected[row]),
        reason=reason if significant else NOT_SIGNIFICANT,
        **{name: value for name, value in numbers.items() if channels and math.isfinite(value)},
    )


def used_channels(readings: list[Reading]) -> list[str]:
    """Those that have epochs in any of these."""
    epochs = np.sum([reading.tested.epochs for reading in readings], axis=0)
    return [name for name, count in zip(readings[0].context.run.channels.names, epochs, strict=True) if count]


def of_one_segment(reading: Reading) -> Condition:
    """From its first harmonic's reading."""
    context = reading.context
    return judged(context.name, [context.segment.name], used_channels([reading]), _candidates(reading))


def _candidates(reading: Reading) -> Candidates:
    pooling, alpha = reading.pooling, reading.context.run.plan.detection.alpha
    origins = list(reading.verdicts)
    latency_ms = np.full(len(origins), np.nan) if reading.wave_ms is None else reading.wave_ms
    noise_uv = np.where(reading.tested.degrees, reading.noise_uv, np.nan)
    numbers = [reading.amplitude_uv, noise_uv, latency_ms, reading.reported_ruled_out_uv]
    if pooled := reading.tested.pooled:
        in_pool = [verdict for verdict, weight in zip(origins, pooling.weights, strict=True) if weight]
        origins.append(pooling.verdict or min(in_pool, key=lambda verdict: verdict.origin == "neural"))
        amplitude_uv = abs(pooled.phasor[0]) if reading.frequency_hz else mean_of(numbers[0], pooling.weights)
        quieter = pooled.noise[0] / (pooling.weights @ reading.tested.noise + TINY)
        of_pooled = [
            amplitude_uv,
            quieter * mean_of(noise_uv, pooling.weights),
            mean_of(latency_ms, pooling.weights),
            pooling.weights @ np.where(pooling.weights, numbers[3], 0),  # unknown if any channel's is
        ]
        if pooling.ruled_out_uv is not None:
            of_pooled[-1] = pooling.ruled_out_uv
        numbers = [np.append(own, value) for own, value in zip(numbers, of_pooled, strict=True)]
    else:
        origins[0] = pooling.verdict or origins[0]
    if pooling.holds is not None:
        origins = [
            verdict if holds or verdict.origin != "neural" else verdicts.NOT_YET_OVERALL
            for verdict, holds in zip(origins, pooling.holds, strict=True)
        ]
    evidence, neural = _evidence_rows(pooling.detecting, alpha), verdicts.are_neural(origins)
    significant = evidence > 1
    if pooling.shown is not None:
        # A response that beats every rival has also beaten the noise, though T² may need longer to say so.
        significant |= neural & pooling.shown
        evidence = np.maximum(evidence, significant)
    amplitudes_uv, noises_uv, latencies_ms, bounds_uv = numbers
    if reading.unscreened_uv is not None:
        unscreened_uv = np.append(reading.unscreened_uv, pooling.weights @ reading.unscreened_uv)
        lacking = significant & neural & np.isnan(amplitudes_uv)
        amplitudes_uv = np.where(lacking, unscreened_uv[: len(lacking)], amplitudes_uv)
    return Candidates(significant, origins, amplitudes_uv, noises_uv, latencies_ms, bounds_uv, evidence)


def mean_of(values: Floats, weights: Floats) -> float:
    """Over the channels where it is known. Both are (channels,)."""
    known = np.isfinite(values) & (weights > 0)
    return float(values[known] @ weights[known] / weights[known].sum()) if known.any() else math.nan
