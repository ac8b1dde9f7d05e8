"""Finds a sound's pedestal in the mean of any number of channels, and takes it out.

A pedestal lies in a few patterns over the scalp. It has sharp edges, where the EEG is small and no response can be, so
those patterns are measured precisely. The mean is turned into *components*: mixtures of channels whose noise is
independent. The first few hold the pedestal, and the model cleans each of those as it would one channel. The others
have none, so more channels leave more of the response untouched.
"""

from typing import NamedTuple

import numpy as np

from edge.engine.arrays import TINY, Flags, Floats
from edge.engine.model import evidence
from edge.engine.model.cortex_mean import Cleaned, WhitenedPriors
from edge.engine.model.evidence import Weighing
from edge.engine.model.sources import Response

# Each of two processors may have a pattern for its pulses, one for its discharge, and two as a sound moves over its
# electrodes.
_MOST_PATTERNS = 8
# While a pedestal is sought by its edges, a response is allowed this size, so that none is taken for a pedestal.
_LARGEST_RESPONSE_UV = 20.0
# A discharge has no edges to go by. While it is sought, a response is allowed only its usual size.
_USUAL_RESPONSE_UV = 3.0
# Patterns are sought by the shapes that a pedestal of this size would show above the noise.
_SOUGHT_PEDESTAL_UV = 3.0
# The response in a pedestal's component may depart from its waveform elsewhere by this share, as its sources differ.
_OWN_WAVES_SHARE = 0.2
# This share of the noise is taken to be each channel's own, at least. Otherwise an average reference or a bridge would
# leave a mixture of channels with no noise at all.
_LEAST_OWN_SHARE = 1e-3


class PedestalRemoval(NamedTuple):
    """How a mean is rid of its pedestal and its background. It can be applied to a later mean too."""

    patterns: Floats
    """(channels, pedestal's components): what each channel shows of each, the largest first."""
    to_components: Floats
    """(pedestal's components, channels)."""
    components: list[Cleaned]
    """How each of those is cleaned."""
    weighings: list[Weighing]
    """What the model makes of each of those."""
    rest: Cleaned
    """How all else is cleaned, which is of its background alone."""

    def kept_uv(self, mean_uv: Floats) -> Floats:
        """(channels, points), from the same: the response and the noise."""
        kept_uv = mean_uv @ self.rest.to_kept.T
        for pattern, to_component, cleaned in zip(
            self.patterns.T, self.to_components, self.components, strict=True
        ):
            kept_uv += np.outer(pattern, (cleaned.to_kept - self.rest.to_kept) @ (to_component @ mean_uv))
        return np.asarray(kept_uv)

    def variances_uv2(self, weights: Floats) -> Floats:
        """(channels,): the error that the subtraction adds to each one's sum under `weights` (channels, points)."""
        variances_uv2 = np.zeros(len(weights))
        for pattern, cleaned in zip(self.patterns.T, self.components, strict=True):
            added_uv2 = cleaned.covariance_uv2 - self.rest.covariance_uv2
            variances_uv2 += pattern**2 * np.vecdot(weights @ added_uv2, weights)
        return np.maximum(variances_uv2, 0)


def scalp_covariance(noise: Floats) -> Floats:
    """(channels, channels), from (channels, samples, coordinates) that are whitened for a typical channel.

    The correlations are shrunk while there are few samples for so many channels.
    """
    flat = noise.reshape(len(noise), -1)
    covariance = flat @ flat.T / flat.shape[1]
    own_share = max(_LEAST_OWN_SHARE, len(flat) / (len(flat) + flat.shape[1]))
    # A channel that has no noise is the reference itself, and shows nothing.
    own = np.maximum(covariance.diagonal(), _LEAST_OWN_SHARE)
    return np.asarray((1 - own_share) * covariance + own_share * np.diag(own))


class _Search(NamedTuple):
    """One way to look for a pedestal's patterns."""

    rival: Floats
    """(coordinates, coordinates): the whitened covariance of what is sought, at a size of 1 µV."""
    response_uv: float
    """The search is blind to a response of this size."""


class _Shown(NamedTuple):
    """What the mixtures that have no pedestal show of the response."""

    chances: Floats
    """(forms, sizes): the chance of each."""
    prior_uv2: Floats
    """(points, points): the covariance of a response with those chances."""
    posterior_uv2: Floats
    """(points, points): the second moment of its very waveform."""


def part(mean_uv: Floats, noise_uv: Floats, used: Flags, model: WhitenedPriors) -> PedestalRemoval:
    """`mean_uv` is (channels, points), and `noise_uv` (channels, samples, points) holds samples of its noise.

    The pedestal is found in the `used` channels, (channels,), and is then taken out of the others too.
    """
    to_components, weighings, rest = _components(mean_uv, noise_uv @ model.whitener.T, used, model)
    components_uv = to_components @ mean_uv  # (pedestal's components, points)

    # The mixtures that have no pedestal show the response. Each channel's share of a component then comes from a
    # regression that allows for that response. It corrects those mixtures too, so both steps are done twice.
    patterns = np.zeros((len(mean_uv), len(components_uv)))
    for _ in range(2):
        shown = _response_in(rest @ (mean_uv - patterns @ components_uv), model)
        beside = np.eye(len(model.whitener)) + model.whitener @ shown.prior_uv2 @ model.whitener.T
        readouts = model.whitener.T @ np.linalg.solve(
            beside, model.whitener @ components_uv.T
        )  # (points, components)
        patterns = mean_uv @ readouts @ np.linalg.inv(components_uv @ readouts)

    # In a pedestal's component the response has much the same waveform as in those mixtures, if there are any.
    components = []
    for component_uv, weighing in zip(components_uv, weighings, strict=True):
        own_uv2 = model.response_uv2(model.chances(weighing, shown.chances.sum(axis=1, keepdims=True)))
        if len(rest):
            own_uv2 = shown.posterior_uv2 + _OWN_WAVES_SHARE**2 * own_uv2
        components.append(model.cleaned(component_uv, 1.0, own_uv2))
    return PedestalRemoval(
        patterns, to_components, components, weighings, model.without_background(shown.prior_uv2)
    )


def _components(
    mean_uv: Floats, noise: Floats, used: Flags, model: WhitenedPriors
) -> tuple[Floats, list[Weighing], Floats]:
    """The mixtures that hold a pedestal, the largest first; what the model makes of each; and all other mixtures.

    `noise` (channels, samples, coordinates) is whitened. Both sets of mixtures are (mixtures, channels), and each
    mixture is as noisy as a typical channel.
    """
    rest = np.linalg.solve(np.linalg.cholesky(scalp_covariance(noise[used])), np.eye(len(used))[used])
    found, weighings = np.zeros((0, len(used))), []
    any_rival, discharge = model.rival_covariances.mean(axis=0), model.rival_covariances[-1]
    # Patterns are sought by their edges, which no response has; then as a discharge; and last by anything at all.
    searches = [
        _Search(any_rival, _LARGEST_RESPONSE_UV),
        _Search(discharge, _USUAL_RESPONSE_UV),
        _Search(any_rival, 0),
    ]
    for search in searches:
        showing = _showing(search, model)
        shown = mean_uv @ model.whitener.T @ showing  # (channels, coordinates)
        while len(rest) and len(found) < _MOST_PATTERNS:
            mixtures, sizes, _ = np.linalg.svd(rest @ shown)
            weights = mixtures[:, 0] @ rest
            # A mixture may have more noise of some shapes than a typical channel has, such as blinks or alpha waves.
            shape = showing @ (weights @ shown)
            noise_sd = max(1.0, np.sqrt(np.mean((weights @ (noise @ shape)) ** 2) / (shape @ shape + TINY)))
            # Noise alone gives a largest singular value of about this much at most (Gordon's inequality).
            by_chance = np.linalg.norm(showing) + np.sqrt(len(rest)) * np.linalg.norm(showing, 2)
            if sizes[0] < noise_sd * by_chance:
                break
            weighing = model.weigh(weights @ mean_uv, 1.0)
            # A search that isn't blind to a response finds the response itself, if there is one.
            may_be_response = max(weighing.rivals_alone.values()) < weighing.rivals_beside[None]
            if not weighing.needs_a_rival or (may_be_response and not search.response_uv):
                break
            found, rest = np.vstack([found, weights]), mixtures[:, 1:].T @ rest
            weighings.append(weighing)
    return found, weighings, rest


def _showing(search: _Search, model: WhitenedPriors) -> Floats:
    """(coordinates, coordinates): weights that pass what the rival can have, and the response can't."""
    shapes = search.response_uv * np.hstack(list(model.response)) / np.sqrt(len(model.response))
    without = np.eye(len(shapes)) + shapes @ shapes.T
    # The log likelihood ratio of that rival is a quadratic form in the mean, with this matrix.
    ratio = np.linalg.inv(without) - np.linalg.inv(without + _SOUGHT_PEDESTAL_UV**2 * search.rival)
    gains, directions = np.linalg.eigh(ratio)
    return np.asarray(directions * np.sqrt(np.abs(gains)))


def _response_in(mixtures_uv: Floats, model: WhitenedPriors) -> _Shown:
    """What the best of some mixtures, (mixtures, points), shows of the response. Without any, that is its prior."""
    whitener, sizes_uv = model.whitener, model.priors.response_sizes_uv
    if not len(mixtures_uv):
        chances = np.full((len(model.response), len(sizes_uv)), 1 / (len(model.response) * len(sizes_uv)))
        return _Shown(chances, model.response_uv2(chances), model.response_uv2(chances))
    along = mixtures_uv @ whitener.T @ model.response_directions  # (mixtures, directions)
    best_uv = np.linalg.svd(along, full_matrices=False)[0][:, 0] @ mixtures_uv
    # That mixture was picked for its size, so noise alone makes it larger than any other by about this factor.
    picked = 1 + np.sqrt((len(along) - 1) / along.shape[1])
    whitener = whitener / picked
    response = Response(model.response[:, None] / picked, sizes_uv)
    likelihoods = evidence.by_form((whitener @ best_uv)[None], response)
    chances = np.exp(likelihoods - evidence.log_sum(likelihoods))
    prior_uv2 = model.response_uv2(chances)
    whole = np.eye(len(whitener)) + whitener @ prior_uv2 @ whitener.T
    to_response = (
        prior_uv2 @ whitener.T @ np.linalg.solve(whole, whitener)
    )  # (points, points): Wiener's filter
    response_uv = to_response @ best_uv
    return _Shown(
        chances, prior_uv2, np.outer(response_uv, response_uv) + prior_uv2 - to_response @ prior_uv2
    )
