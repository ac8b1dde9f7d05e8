"""Puts one channel's slow mean before the model: it whitens the mean, weighs it, and takes the rival out of it."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular, toeplitz

from edge.engine.arrays import TINY, Floats
from edge.engine.model import evidence, scalp
from edge.engine.model.evidence import Weighing
from edge.engine.model.sources import SIZES_UV, Response, Rival, gather

# White noise with this share of the variance is added, so that the covariance of filtered EEG can be inverted.
_WHITE_SHARE = 1e-3


class Priors(NamedTuple):
    """All that a mean may hold besides noise. Every shape is in µV at the mean's points."""

    response: Floats
    """(forms, points, shapes): the forms that the response may take, at a size of 1 µV."""
    response_sizes_uv: Floats
    """(sizes,): the sizes at which each form of the response is tried."""
    rivals: list[Rival]
    background: Floats
    """(points, shapes): what may be there beside any rival, such as a level or hum. Its size is fixed."""


class Cleaned(NamedTuple):
    """How a mean is rid of its rival and its background."""

    to_kept: Floats
    """(points, points): from the mean to what is left of it, less the posterior mean of those two."""
    covariance_uv2: Floats
    """(points, points): the posterior covariance of what is taken away."""


def stationary_covariance(noise: Floats) -> Floats:
    """(points, points), with unit variance, from (channels, samples, points). Every channel counts alike.

    This averages the products at each lag. The linear prediction of `statistics.stationary` isn't used here, because
    it gave simulated eACCs less evidence, and so later verdicts.
    """
    points = noise.shape[2]
    centred = noise - noise.mean(axis=2, keepdims=True)
    products = sum(each.T @ each / (np.vdot(each, each) + TINY) for each in centred)
    by_lag = np.array([np.trace(products, lag) for lag in range(points)])
    return np.asarray(toeplitz(by_lag / (by_lag[0] + TINY)) + _WHITE_SHARE * np.eye(points))


class WhitenedPriors:
    """The priors in coordinates where the noise and the background together are white.

    Channels share these. They differ only by a gain: how many times quieter each is than the noise given here.
    """

    def __init__(self, priors: Priors, noise_uv2: Floats) -> None:
        """`noise_uv2` (points, points) is the covariance of a typical channel's mean."""
        self._priors, self._noise_uv2 = priors, noise_uv2
        unit = np.eye(len(noise_uv2))
        for_noise = solve_triangular(np.linalg.cholesky(noise_uv2), unit, lower=True)
        directions, sds, _ = np.linalg.svd(for_noise @ priors.background, full_matrices=False)
        self._whitener = (unit - directions * (1 - 1 / np.hypot(1, sds)) @ directions.T) @ for_noise
        self._response = self._whitener @ priors.response
        self._rivals = gather(
            [each._replace(forms=[self._whitener @ form for form in each.forms]) for each in priors.rivals]
        )

    def weigh(self, mean_uv: Floats, gain: float) -> tuple[Weighing, Cleaned | None]:
        """Weigh one channel's mean, (points,). It is also cleaned, where a rival is clearly there."""
        values = gain * self._whitener @ mean_uv
        response = Response(gain * self._response[:, None], self._priors.response_sizes_uv)
        found = evidence.weigh(values[None], response, self._rivals, gain, scalp.ONE_CHANNEL)
        return found, self._cleaned(mean_uv, gain) if found.needs_a_rival else None

    def _cleaned(self, mean_uv: Floats, gain: float) -> Cleaned:
        """By the likeliest form and size of rival, beside a large response of any latency."""
        rivals, whitener = self._rivals, gain * self._whitener
        shapes_uv = np.hstack(list(self._priors.response)) * self._priors.response_sizes_uv[-2]
        shapes_uv /= np.sqrt(len(self._priors.response))
        values, shapes = whitener @ mean_uv, whitener @ shapes_uv
        unit = np.eye(len(values))
        ratios = (gain * SIZES_UV[:, None]) ** 2 * rivals.variances[:, None]  # (forms, sizes, directions)

        # The rival is chosen on what the response leaves, and the response is fitted beside that rival, in turn.
        left = values
        for _ in range(2):
            taken = (rivals.directions @ left)[:, None] ** 2 * ratios / (1 + ratios)
            likelihoods = rivals.log_priors + (taken - np.log1p(ratios)).sum(axis=2) / 2
            form, size = np.unravel_index(likelihoods.argmax(), likelihoods.shape)
            rival = rivals.directions[form].T * ratios[form, size] @ rivals.directions[form]
            precision = np.linalg.inv(unit + shapes @ shapes.T + rival)
            left = values - shapes @ (shapes.T @ precision @ values)

        kept_uv2 = shapes_uv @ shapes_uv.T + self._noise_uv2 / gain**2  # the response and the noise
        to_kept = kept_uv2 @ whitener.T @ precision @ whitener
        return Cleaned(to_kept, kept_uv2 - to_kept @ kept_uv2)
