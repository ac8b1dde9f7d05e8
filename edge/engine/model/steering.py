"""Steers one channel at a sound's response: a mixture of all channels, with no pedestal in it and little noise.

The mixture is chosen on the epochs so far, and is used only on later ones. So the steered channel's noise owes nothing
to the choice, and the channel can be weighed like a single electrode, with the whole of alpha.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from edge.engine.arrays import Flags, Floats
from edge.engine.model.cap_mean import scalp_covariance
from edge.engine.model.cortex_mean import WhitenedPriors
from edge.engine.model.sources import SIZE_STEP

# What one epoch of a response may add to the chi-square of the best mixture. A verdict needs a sum of about 20, so
# these run from a response that takes 400 epochs to one that takes 4.
_CHI_SQUARES_PER_EPOCH = 0.05 * SIZE_STEP ** np.arange(6)
# A mixture that keeps one of the pedestal's patterns counts for this share of its chi-square. Such a mixture loses
# about half of its evidence, and it also leaves the pedestal in the mean of all later epochs.
_SHARE_BESIDE_A_PEDESTAL = 0.15


class Seen(NamedTuple):
    """What the epochs so far show."""

    kept_uv: Floats
    """(channels, points): their mean, without its pedestal."""
    noise_uv: Floats
    """(channels, samples, points): samples of that mean's noise."""
    mimics_uv: Floats
    """(channels,): the size of what the pedestal may still leave on each, in the shape of a response."""
    used: Flags
    """(channels,): those that may have any weight."""
    epochs: int


class Steering(NamedTuple):
    """How the next epochs are mixed."""

    weights: Floats
    """(channels,): scaled so that the steered channel is as noisy as a typical channel."""
    nulled: int
    """So many of the pedestal's patterns, from the largest on, cancel in it."""


def steer(seen: Seen, patterns: Floats, model: WhitenedPriors, so_far: Floats) -> Steering:
    """Choose the mixture that is expected to show the response best.

    `patterns` (channels, patterns) are the pedestal's, the largest first. `so_far` (channels,) is the
    sum of the earlier weights.
    """
    used, to_shown = seen.used, model.whitener.T @ model.response_directions  # (points, directions)
    covariance = scalp_covariance(seen.noise_uv[used] @ to_shown)
    expected = _expected_pattern(covariance)
    usual = model.response[:, :, 0] @ model.response_directions  # (forms, directions)
    lengths = np.linalg.norm(usual, axis=1, keepdims=True)  # (forms, 1): at a size of 1 µV
    usual /= lengths
    # Whatever may pass for a response counts as noise, so the steering keeps away from where the pedestal is large.
    unwanted = covariance + np.diag((seen.mimics_uv[used] * lengths.mean()) ** 2)
    shown = seen.kept_uv[used] @ to_shown @ usual.T  # (used channels, forms)

    # Every pattern is nulled while two mixtures or more are left. Nulling one more may lose most of the response, if
    # that has much the same pattern. So it is tried both ways, and the more informative is taken.
    best: Floats = np.zeros(len(covariance))
    most_information, best_nulled = -1.0, 0
    for nulled in sorted({min(patterns.shape[1], max(0, len(covariance) - left)) for left in (2, 1)}):
        free = null_space(patterns[used, :nulled].T) if nulled else np.eye(len(covariance))
        to_white = np.linalg.solve(np.linalg.cholesky(free.T @ unwanted @ free), free.T)
        mixture, chi_square = _best_mixture(to_white @ shown, to_white @ expected @ to_white.T * seen.epochs)
        information = chi_square * _SHARE_BESIDE_A_PEDESTAL ** (patterns.shape[1] - nulled)
        if information > most_information:
            most_information, best, best_nulled = information, mixture @ to_white, nulled

    weights = np.zeros(len(used))
    weights[used] = best * np.sqrt(np.median(covariance.diagonal()) / (best @ covariance @ best))
    # The response's sign is arbitrary, but it must be the same in every epoch.
    return Steering(-weights if so_far[used] @ covariance @ best < 0 else weights, best_nulled)


def _expected_pattern(covariance: Floats) -> Floats:
    """(channels, channels): the covariance of a response's pattern before the data, given that of the EEG.

    A response is broad, as the EEG's own strongest patterns are. So this is the square of the EEG's correlations. They
    are taken against the mean of all electrodes, so that it doesn't matter which one is the reference. The result is
    scaled to give a chi-square of 1 in the best mixture.
    """
    channels = len(covariance)
    # The reference is one more electrode, which comes first. Both matrices are (electrodes, channels).
    to_average = (np.eye(channels + 1) - 1 / (channels + 1))[:, 1:]
    to_reference = np.vstack([-np.ones(channels), np.eye(channels)])
    averaged = to_average @ covariance @ to_average.T
    # A channel that is quieter than most is only near the average, and its correlations say little.
    sds = np.sqrt(np.maximum(averaged.diagonal(), np.median(averaged.diagonal())))
    correlations = averaged / np.outer(sds, sds)
    expected = to_reference.T @ correlations @ correlations @ to_reference
    return np.asarray(expected / np.trace(np.linalg.solve(covariance, expected)))


def _best_mixture(shown: Floats, expected: Floats) -> tuple[Floats, float]:
    """The mixture (components,) that is expected to have the largest chi-square, and that chi-square.

    `shown` (components, forms) is the mean's projection on each form of the response, and has white noise. `expected`
    (components, components) is the prior covariance of the pattern, at a chi-square of 1 in each epoch.
    """
    variances, directions = np.linalg.eigh(expected)
    along = directions.T @ shown  # (directions, forms)
    ratios = np.outer(_CHI_SQUARES_PER_EPOCH, np.abs(variances))  # (sizes, directions)
    shares = ratios / (1 + ratios)  # of what is shown that is response; and also the posterior variance
    likelihoods = (shares @ along**2 - np.log1p(ratios).sum(axis=1, keepdims=True)) / 2  # (sizes, forms)
    chances = np.exp(likelihoods - likelihoods.max())
    chances /= chances.sum()
    patterns = shares[:, :, None] * along  # (sizes, directions, forms): the posterior means
    second_moment = (patterns * chances[:, None] @ patterns.mT).sum(axis=0) + np.diag(
        chances.sum(axis=1) @ shares
    )
    chi_squares, mixtures = np.linalg.eigh(second_moment)
    return directions @ mixtures[:, -1], float(chi_squares[-1])
