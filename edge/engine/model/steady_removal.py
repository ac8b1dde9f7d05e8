"""Takes a processor's pedestal out of a sound's eASSR, and says how large the error is then.

The pedestal lies along a few scalp patterns, the *inner* axes. The *outer* axes, at right angles to those, hold the
response and noise alone, and are kept as they are. On an inner axis, the response is known in two ways: from the outer
axes, since a response is smooth over the scalp, and from its delay. Every source here is a complex Gaussian, and the
phasors are scaled so that their noise has a variance of 1.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from edge.engine.arrays import TINY, Complexes, Floats
from edge.engine.model import phasors
from edge.engine.model.phasors import RESPONSE_SIZES_UV, Design
from edge.engine.model.sources import SIZE_STEP
from edge.engine.model.steady_scalp import (
    MOST_COURSES,
    ScalpMean,
    Weighed,
    count_above_noise,
    response_patterns,
)

_TUNING_SHARE = 0.1  # assumed: each frequency's response departs from the common one by this share
# The response's sizes on a typical channel. The smallest stands for no response.
_SIZES_UV = np.append(RESPONSE_SIZES_UV[0] / SIZE_STEP, RESPONSE_SIZES_UV)
# A pedestal's sizes, as shares of all that its axis holds. It may be larger, where the response cancels some of it.
_PEDESTAL_SHARES = np.array([0.0, 0.2, 0.6, 2.0, 6.0])
# Assumed: no pattern is as smooth as its prior, so an inner axis may hold this share of the outer axes' response too.
_UNFORESEEN_SHARE = 0.2
# The model has fitted only the part of a response that no pedestal could be, so the whole may be this many times that.
_OVER_FITTED = 2.5
_NEGLIGIBLE_CHANCE = 1e-3  # as a share of the likeliest explanation's


class CleanedPhasors(NamedTuple):
    """The phasors, with the pedestal taken out."""

    values_uv: Complexes
    """(channels, frequencies)."""
    mixing_uv: Complexes
    """(channels, parts): how each independent part of the error lies over the channels."""
    errors: Complexes
    """(parts, frequencies, frequencies): the covariance of each part, noise included."""
    delays_ms: Floats
    delay_chances: Floats
    """These two are (delays,)."""


def remove(design: Design, mean: ScalpMean, weighed: Weighed) -> CleanedPhasors:
    """`weighed` is the model's latest finding, which gives the response's delay and its chance.

    Until it is clear that the latest course is a response and no pedestal, the result is a mixture of the two cases.
    """
    delays_ms = phasors.response_forms(design)[0] + weighed.lag_ms
    chance = float(expit(weighed.weighing.log_evidence))  # that there is a response, from even odds
    delay_chances = chance * weighed.delay_chances + (1 - chance) / len(delays_ms)
    course = _response_covariance(design, delays_ms, delay_chances)

    def given(size: float) -> tuple[Complexes, Complexes, Complexes]:
        return _given_size(design, mean, course, weighed.lag_ms, size)

    # Only one course was weighed, and a response may hide among the others. So its chance is never put under a half.
    chance = max(chance, 1 / 2)
    if 1 - chance < _NEGLIGIBLE_CHANCE:
        return CleanedPhasors(*given(weighed.size), delays_ms, delay_chances)
    (with_uv, *with_errors), (without_uv, *without_errors) = given(weighed.size), given(0.0)
    # Their disagreement is one more error, whose parts are its principal components.
    patterns_uv, sizes, courses = np.linalg.svd(with_uv - without_uv, full_matrices=False)
    apart = patterns_uv * sizes, courses[:, :, None] * courses[:, None].conj()
    shares = chance, 1 - chance, chance * (1 - chance)
    parts = list(zip(shares, (with_errors, without_errors, apart), strict=True))
    return CleanedPhasors(
        values_uv=chance * with_uv + (1 - chance) * without_uv,
        mixing_uv=np.hstack([mixing_uv for _, (mixing_uv, _) in parts]),
        errors=np.concatenate([share * errors for share, (_, errors) in parts]),
        delays_ms=delays_ms,
        delay_chances=delay_chances,
    )


def _given_size(
    design: Design, mean: ScalpMean, course: Complexes, lag_ms: float, size: float
) -> tuple[Complexes, Complexes, Complexes]:
    """The first three fields of `CleanedPhasors`, where a response of this size is kept out of the pedestal's patterns.

    `course` (frequencies, frequencies) is the covariance of a response of 1 µV.
    """
    scales = 1 / (np.sqrt(2) * mean.noise)  # (frequencies,)
    white, unit, course = mean.values * scales, np.eye(len(scales)), scales[:, None] * course * scales
    # The pedestal's patterns are sought in what the response can't be, or they would take some of it with them.
    sought = white @ np.linalg.inv(np.linalg.cholesky(unit + (_OVER_FITTED * size) ** 2 * course)).T
    axes, lengths, _ = np.linalg.svd(np.sqrt(2) * np.hstack([sought.real, sought.imag]))
    above_noise = count_above_noise(lengths, len(white), 2 * len(scales))
    count = min(above_noise, MOST_COURSES)
    white, mixing_uv = axes.T @ white, mean.mixing_uv @ axes
    # The noise in each pattern lets a little of its pedestal through to the outer axes.
    leaks = white[:count] / np.maximum(lengths[:count, None], 1)
    outer_error = unit + leaks.T @ leaks.conj()

    patterns = response_patterns(mean)  # (spreads, axes, axes)
    priors = _from_outer_axes(white[count:], outer_error, course, axes.T @ patterns @ axes)
    late = scales * phasors.turns_of(design, np.array([lag_ms]))[:, 0]
    forms = late[:, None] * phasors.pedestal_covariances(design) * late.conj()
    errors = np.array([outer_error] * len(white), complex)
    for axis in range(count, above_noise):  # removing still more would take the response too
        errors[axis] += np.outer(white[axis], white[axis].conj())
    for axis in reversed(range(count)):
        # A weaker axis is what is left of its pedestal once the stronger axes' courses have been taken off.
        stronger = white[:axis] / (np.linalg.norm(white[:axis], axis=1, keepdims=True) + TINY)
        with_those = forms + forms[0].trace() * stronger.T @ stronger.conj()
        white[axis], errors[axis] = _on_inner_axis(white[axis], with_those, priors, axis)
    return mixing_uv @ white / scales, mixing_uv, errors / np.outer(scales, scales)


def _response_covariance(design: Design, delays_ms: Floats, chances: Floats) -> Complexes:
    """(frequencies, frequencies): of a response of 1 µV. The other arrays are (delays,)."""
    turns, tilt = phasors.turns_of(design, delays_ms), phasors.tilt_of(design)
    delayed = (turns * chances) @ turns.conj().T
    return np.asarray(delayed * (1 + np.outer(tilt, tilt)) + _TUNING_SHARE**2 * np.eye(len(tilt)))


class _Priors(NamedTuple):
    """The response on the inner axes, as the outer ones show it, for each of its sizes."""

    log_chances: Floats
    """(sizes,), up to a constant."""
    means: Complexes
    """(sizes, inner axes, frequencies)."""
    covariances: Complexes
    """(sizes, inner axes, frequencies, frequencies)."""


def _from_outer_axes(outer: Complexes, error: Complexes, course: Complexes, patterns: Floats) -> _Priors:
    """Condition a response with the covariance `patterns` ⊗ `course` on `outer` (outer axes, frequencies).

    `error` and `course` are (frequencies, frequencies). In `patterns` (spreads, axes, axes), the inner axes come first.
    Both factors are made diagonal, so that every number of `outer` is a problem of its own.
    """
    count, root = patterns.shape[1] - len(outer), np.linalg.cholesky(error)
    whitener = np.linalg.inv(root)
    in_time, shapes = np.linalg.eigh(
        whitener @ course @ whitener.conj().T
    )  # (shapes,), (frequencies, shapes)
    in_space, directions = np.linalg.eigh(
        patterns[:, count:, count:]
    )  # (spreads, outer), (spreads, outer, outer)
    seen = directions.mT @ outer @ (shapes.conj().T @ whitener).T  # (spreads, outer, shapes)
    shared = patterns[:, :count, count:] @ directions  # (spreads, inner, outer)
    own = patterns.diagonal(axis1=1, axis2=2)[:, :count, None]  # (spreads, inner, 1)

    powers = _SIZES_UV[:, None, None, None] ** 2 * in_time  # (sizes, 1, 1, shapes)
    totals = 1 + powers * np.maximum(in_space, 0)[..., None]  # (sizes, spreads, outer, shapes)
    log_chances = -(np.abs(seen) ** 2 / totals + np.log(totals)).sum(axis=(2, 3))  # (sizes, spreads)
    shapes = root @ shapes
    means = powers * (shared @ (seen / totals)) @ shapes.T  # (sizes, spreads, inner, frequencies)
    variances = np.maximum(powers * own - powers**2 * (shared**2 @ (1 / totals)), 0)
    variances += _UNFORESEEN_SHARE**2 * np.sum(np.abs(seen - seen / totals) ** 2, axis=2, keepdims=True)
    covariances = (variances[..., None, :] * shapes) @ shapes.conj().T
    by_size = [
        _mixed(softmax(log_chances[size]), means[size], covariances[size]) for size in range(len(powers))
    ]
    mixed_means, mixed_covariances = map(np.array, zip(*by_size, strict=True))
    return _Priors(np.logaddexp.reduce(log_chances, axis=1), mixed_means, mixed_covariances)


def _on_inner_axis(
    seen: Complexes, forms: Complexes, priors: _Priors, axis: int
) -> tuple[Complexes, Complexes]:
    """`seen` (frequencies,) less the pedestal's posterior mean, and the covariance of its distance from the response.

    `forms` are the pedestal's covariances, (forms, frequencies, frequencies).
    """
    likely = priors.log_chances > priors.log_chances.max() + np.log(_NEGLIGIBLE_CHANCE)
    left, doubts = seen - priors.means[likely, axis], priors.covariances[likely, axis]
    powers = _PEDESTAL_SHARES**2 * np.vdot(seen, seen).real / (forms[0].trace().real + TINY)
    pedestals = np.multiply.outer(powers, forms).reshape(
        -1, *forms.shape[1:]
    )  # (pedestals, frequencies, frequencies)
    unit = np.eye(len(seen))
    totals = doubts[:, None] + pedestals + unit  # (sizes, pedestals, frequencies, frequencies)
    solved = np.linalg.solve(totals, left[:, None, :, None])[..., 0]
    log_chances = -np.vecdot(left[:, None], solved).real - np.linalg.slogdet(totals)[1]
    chances = softmax(log_chances + priors.log_chances[likely, None])
    size, pedestal = np.nonzero(chances > _NEGLIGIBLE_CHANCE * chances.max())

    taken = pedestals[pedestal] @ np.linalg.inv(totals[size, pedestal])  # from what is left, to the pedestal
    kept = unit - taken
    errors = kept @ (pedestals[pedestal] + unit) @ kept.conj().mT + taken @ doubts[size] @ taken.conj().mT
    return _mixed(chances[size, pedestal], seen - (taken @ left[size, :, None])[..., 0], errors)


def _mixed(chances: Floats, means: Complexes, covariances: Complexes) -> tuple[Complexes, Complexes]:
    """The mean and the covariance of a mixture, along the first axis. A mean's last axis is the frequencies."""
    shares = chances / chances.sum()
    mean = np.tensordot(shares, means, 1)
    apart = (means - mean)[..., None]
    return mean, np.tensordot(shares, covariances + apart * apart.conj().mT, 1)
