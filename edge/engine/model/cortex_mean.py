"""Puts one channel's slow mean before the model: it whitens the mean, weighs it, and takes the rival out of it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular, toeplitz

from edge.engine.arrays import TINY, Floats
from edge.engine.model import evidence, scalp
from edge.engine.model.evidence import Weighing
from edge.engine.model.sources import SIZES_UV, Response, Rival, SecondRival, gather

# White noise with this share of the variance is added, so that the covariance of filtered EEG can be inverted.
_WHITE_SHARE = 1e-3
DIRECTIONS = 8  # so many shapes hold nine tenths of an adult's or a child's response, at any latency
_MOST_BESIDE_A_MIMIC = 12  # first rivals, which is as many as are tried beside a response
# When a rival is taken out, any smooth waves of this share of the response's size are kept as well.
_OTHER_WAVES_SHARE = 0.2


class Priors(NamedTuple):
    """All that a mean may hold besides noise. Every shape is in µV at the mean's points."""

    response: Floats
    """(forms, points, shapes): the forms that the response may take, at a size of 1 µV."""
    response_sizes_uv: Floats
    """(sizes,): the sizes at which each form of the response is tried."""
    other_waves: Floats
    """(points, points): the covariance of what a real response has beside those forms, at a size of 1 µV."""
    rivals: list[Rival]
    background: Floats
    """(points, shapes): what may be there beside any rival, such as a level or hum. Its size is fixed."""
    detrending: Floats
    """(points, points): takes the level and the trend out of the noise that a waveform keeps."""


class Cleaned(NamedTuple):
    """How a mean is rid of its rival and its background."""

    to_kept: Floats
    """(points, points): from the mean to what is left of it, less the posterior mean of those two."""
    covariance_uv2: Floats
    """(points, points): the posterior covariance of what is taken away."""


class Mimic(NamedTuple):
    """A second rival, which has any of the response's own forms during some of the mean's points."""

    shares: Floats
    """(points,): how much of those forms it has at each point, from 0 to 1."""
    sizes_uv: Floats
    """(sizes,): it has one of these."""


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
        self.priors, self.noise_uv2 = priors, noise_uv2
        unit = np.eye(len(noise_uv2))
        for_noise = solve_triangular(np.linalg.cholesky(noise_uv2), unit, lower=True)
        directions, sds, _ = np.linalg.svd(for_noise @ priors.background, full_matrices=False)
        self.whitener = (unit - directions * (1 - 1 / np.hypot(1, sds)) @ directions.T) @ for_noise
        self.response = self.whitener @ priors.response
        """(forms, coordinates, shapes)."""
        even = self.response / np.linalg.norm(self.response, axis=(1, 2), keepdims=True)
        self.response_directions = np.linalg.svd(np.hstack(list(even)), full_matrices=False)[0][
            :, :DIRECTIONS
        ]
        """(coordinates, `DIRECTIONS`): orthonormal, and holding most of any response."""
        self.rivals = gather(
            [each._replace(forms=[self.whitener @ form for form in each.forms]) for each in priors.rivals]
        )

    @cached_property
    def rival_covariances(self) -> Floats:
        """(kinds, coordinates, coordinates): each kind's, as the mean over its forms, at a size of 1 µV."""
        shapes = self.rivals.directions * np.sqrt(self.rivals.variances)[:, :, None]
        by_form, kinds = shapes.mT @ shapes, self.rivals.kinds
        return np.array([by_form[kinds == kind].mean(axis=0) for kind in range(len(self.rivals.names))])

    def weigh(self, mean_uv: Floats, gain: float, mimic: Mimic | None = None) -> Weighing:
        """Weigh one channel's mean, (points,)."""
        response = Response(gain * self.response[:, None], self.priors.response_sizes_uv)
        values, second = gain * self.whitener @ mean_uv, None
        if mimic:
            forms = gain * self.whitener @ (mimic.shares[:, None] * self.priors.response)
            log_priors = np.full(len(forms), -np.log(len(forms) * len(mimic.sizes_uv)))
            second = SecondRival(forms[:, None], mimic.sizes_uv, log_priors, _MOST_BESIDE_A_MIMIC)
        return evidence.weigh(values[None], response, self.rivals, gain, scalp.ONE_CHANNEL, second)

    def chances(self, found: Weighing, odds: Floats | float = 1.0) -> Floats:
        """(forms, sizes): the chance of each form and size of the response, given that there is one.

        `odds` (forms, sizes) is what other channels say of those.
        """
        chances = evidence.posterior(found, self.priors.response_sizes_uv).chances.sum(axis=0) * odds + TINY
        return np.asarray(chances / chances.sum())

    def response_uv2(self, chances: Floats) -> Floats:
        """(points, points): the covariance of a response whose forms and sizes have these chances.

        It takes the sizes' geometric mean, so that a large size that merely can't be ruled out doesn't swamp the rest.
        """
        forms = self.priors.response
        size_uv = np.exp(chances.sum(axis=0) @ np.log(self.priors.response_sizes_uv))
        usual = np.tensordot(chances.sum(axis=1), forms @ forms.mT, 1)
        return np.asarray(size_uv**2 * (usual + _OTHER_WAVES_SHARE**2 * self.priors.other_waves))

    def cleaned(self, mean_uv: Floats, gain: float, response_uv2: Floats) -> Cleaned:
        """By the likeliest form and size of rival, beside a response with this covariance, (points, points)."""
        rivals, whitener = self.rivals, gain * self.whitener
        values, response = whitener @ mean_uv, whitener @ response_uv2 @ whitener.T
        unit = np.eye(len(values))
        ratios = (gain * SIZES_UV[:, None]) ** 2 * rivals.variances[:, None]  # (forms, sizes, directions)

        # The rival is chosen on what the response leaves, and the response is fitted beside that rival, in turn.
        left = values
        for _ in range(2):
            taken = (rivals.directions @ left)[:, None] ** 2 * ratios / (1 + ratios)
            likelihoods = rivals.log_priors + (taken - np.log1p(ratios)).sum(axis=2) / 2
            form, size = np.unravel_index(likelihoods.argmax(), likelihoods.shape)
            rival = rivals.directions[form].T * ratios[form, size] @ rivals.directions[form]
            precision = np.linalg.inv(unit + response + rival)
            left = values - response @ precision @ values
        return self._keeping(response_uv2, gain, rival)

    def without_background(self, response_uv2: Floats) -> Cleaned:
        """For a typical channel that has no rival, and a response with this covariance, (points, points)."""
        return self._keeping(response_uv2, 1.0, np.zeros_like(response_uv2))

    def _keeping(self, response_uv2: Floats, gain: float, rival: Floats) -> Cleaned:
        """`rival` (coordinates, coordinates) is the covariance of the whitened rival."""
        whitener = gain * self.whitener
        whole = np.eye(len(rival)) + rival + whitener @ response_uv2 @ whitener.T
        precision = whitener.T @ np.linalg.solve(whole, whitener)  # (points, points): of the mean itself
        noise_uv2 = self.noise_uv2 / gain**2
        # The noise's own level and trend can't be told from the background's, so none of either is kept.
        to_kept = (response_uv2 + self.priors.detrending @ noise_uv2) @ precision
        kept_uv2 = response_uv2 + noise_uv2
        return Cleaned(to_kept, kept_uv2 - kept_uv2 @ precision @ kept_uv2)
