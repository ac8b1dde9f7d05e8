"""The evidence for a response: the likelihood of "a response, beside any rival" against the best rival alone.

Every likelihood here is a logarithm, and is relative to that of noise alone. If the mean was in truth made by one kind
of rival, drawn from its prior, the ratio is at most a martingale with mean 1. By Ville's inequality it then ever
reaches 1 / alpha with a chance of at most alpha, however often it is read.
"""

from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Floats, Ints
from edge.engine.model.scalp import Patterns
from edge.engine.model.sources import SIZES_UV, Response, Rivals

# Beside a response, half of the prior goes to there being no rival. The kinds of rival share the rest equally.
_NO_RIVAL_CHANCE = 0.5
# A response is tried beside only this many of the likeliest rivals. Leaving terms out can only understate the evidence.
_TRIED = 12


class Choice(NamedTuple):
    """Indices of rivals' forms, with a pattern, a spread across it and a size for each. All four are (chosen,)."""

    forms: Ints
    patterns: Ints
    spreads: Ints
    sizes: Ints


class Weighing(NamedTuple):
    """What the model makes of one mean."""

    log_evidence: float
    """The response is neural once this passes log(1 / alpha)."""
    with_response: float
    """The log likelihood of a response, beside any rival or none."""
    rivals_alone: dict[str, float]
    """The log likelihood of each kind of rival, with no response."""
    rivals_beside: dict[str, float]
    """The same with a response, for the kinds that were tried beside one."""


def against_noise(values: Floats, response: Response) -> float:
    """The log likelihood of a response with no rival, for a whitened mean, (axes, coordinates).

    It is quick, so a measure may ask it first whether anything like its response is there at all.
    """
    shapes = _flat(response)
    return float(log_mean(_likelihoods(shapes.mT @ shapes, values.ravel() @ shapes, response.sizes_uv)))


def weigh(values: Floats, response: Response, rivals: Rivals, gain: float, patterns: Patterns) -> Weighing:
    """Weigh a mean, `values` (axes, coordinates), whose noise is white and has unit variance.

    The rivals' forms times `gain` are in the units of `values`, so they needn't be gathered anew as the noise falls.
    """
    # (forms, sizes, directions): the ratio of each rival's variance to the noise's. The last size is nothing.
    ratios = (gain * np.append(SIZES_UV, 0)[:, None]) ** 2 * rivals.variances[:, None]
    shares = ratios / (1 + ratios)  # what the rival takes of the mean, along each direction
    costs = np.log1p(ratios).sum(axis=2) / 2  # (forms, sizes): what it pays for that freedom

    alone = _rival_likelihoods(values, rivals, shares, costs, patterns)
    rivals_alone = {
        name: float(log_sum(alone[rivals.kinds == kind])) for kind, name in enumerate(rivals.names)
    }

    # A strong response hides which rival lies beneath it, so rivals are also sought in what a response leaves.
    beneath = _rival_likelihoods(values - _likeliest(values, response), rivals, shares, costs, patterns)
    tried = np.union1d(_largest(alone), _largest(beneath))
    choice = Choice(*np.unravel_index(tried, alone.shape))
    beside = alone[choice] + _added_by_response(values, response, rivals, shares, patterns, choice)
    kinds = rivals.kinds[choice.forms]
    rivals_beside = {
        rivals.names[kind]: float(log_sum(beside[kinds == kind])) for kind in set(kinds.tolist())
    }

    with_response = float(
        np.logaddexp(
            np.log(_NO_RIVAL_CHANCE) + against_noise(values, response),
            np.log((1 - _NO_RIVAL_CHANCE) / len(rivals.names)) + log_sum(beside),
        )
    )
    best_alone = max(0.0, *rivals_alone.values())  # noise alone is a rival too
    return Weighing(with_response - best_alone, with_response, rivals_alone, rivals_beside)


def log_sum(terms: Floats) -> float:
    """The logarithm of the sum of the terms' exponentials."""
    largest = terms.max()
    return float(largest + np.log(np.exp(terms - largest).sum()))


def log_mean(terms: Floats) -> float:
    """The logarithm of the mean of the terms' exponentials."""
    return log_sum(terms) - float(np.log(terms.size))


def _size_on_each_axis(patterns: Patterns) -> Ints:
    """(spreads, axes, sizes): the index of the rival's size on each rotated axis. It is -1 where nothing is left."""
    return np.asarray(np.maximum(np.arange(len(SIZES_UV)) - patterns.steps[:, :, None], -1), np.int64)


def _rival_likelihoods(
    values: Floats, rivals: Rivals, shares: Floats, costs: Floats, patterns: Patterns
) -> Floats:
    """(forms, patterns, spreads, sizes): the log likelihood of each rival alone, plus its log prior in its kind."""
    axes = len(values)
    along = rivals.directions @ values.T  # (forms, directions, axes)
    products = (along[..., :, None] * along[..., None, :]).reshape(*along.shape[:2], axes**2)
    taken = shares @ products  # (forms, sizes, axes × axes)
    sizes = _size_on_each_axis(patterns)

    log_priors = np.broadcast_to(patterns.log_priors, (len(rivals.names), len(patterns.rotations)))
    total = log_priors[rivals.kinds][:, :, None, None] + patterns.spread_log_priors[:, None]
    total = total + rivals.log_priors[:, None, None, :]
    for axis in range(axes):
        rows = patterns.rotations[:, axis]  # (patterns, axes)
        squares = (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1) @ taken.mT
        on_this_axis = squares / 2 - costs[:, None]  # (forms, patterns, sizes)
        total += on_this_axis[:, :, sizes[:, axis]]
    return np.asarray(total)


def _added_by_response(
    values: Floats, response: Response, rivals: Rivals, shares: Floats, patterns: Patterns, choice: Choice
) -> Floats:
    """(chosen,): the log likelihood of each chosen rival with a response, less that of the rival alone."""
    # The mean goes in as one more shape, so that one product gives everything that the likelihood needs.
    forms, axes, coordinates, _ = response.forms.shape
    mean = np.broadcast_to(values[:, :, None], (forms, axes, coordinates, 1))
    columns = np.concatenate([response.forms, mean], axis=3)  # (forms, axes, coordinates, shapes + 1)
    flat = columns.reshape(forms, axes * coordinates, -1)
    products = flat.mT @ flat
    sizes = _size_on_each_axis(patterns)

    along_each = {form: rivals.directions[form] @ columns for form in set(choice.forms.tolist())}
    left = []
    for form, pattern, spread, size in zip(*choice, strict=True):
        along = along_each[form]  # (response's forms, axes, directions, shapes + 1)
        rotated = (patterns.rotations[pattern] @ along.reshape(forms, axes, -1)).reshape(along.shape)
        taken = (np.sqrt(shares[form, sizes[spread, :, size]])[:, :, None] * rotated).reshape(
            forms, -1, flat.shape[2]
        )
        left.append(products - taken.mT @ taken)
    stacked = np.array(left)  # (chosen, response's forms, shapes + 1, shapes + 1)
    likelihoods = _likelihoods(stacked[..., :-1, :-1], stacked[..., :-1, -1], response.sizes_uv)
    return np.array([log_mean(each) for each in likelihoods])


def _likelihoods(information: Floats, projections: Floats, sizes_uv: Floats) -> Floats:
    """(..., sizes): what a response adds to the log likelihood.

    With R for its shapes, y for the mean and C for the covariance of all else, `information` (..., shapes, shapes) is
    Rᵀ C⁻¹ R, and `projections` (..., shapes) is Rᵀ C⁻¹ y.
    """
    powers, rotation = np.linalg.eigh(information)
    rotated = projections[..., None, :] @ rotation  # (..., 1, shapes)
    ratios = sizes_uv[:, None] ** 2 * np.maximum(powers, 0)[..., None, :]  # (..., sizes, shapes)
    return np.asarray(
        (sizes_uv[:, None] ** 2 * rotated**2 / (1 + ratios) - np.log1p(ratios)).sum(axis=-1) / 2
    )


def _likeliest(values: Floats, response: Response) -> Floats:
    """(axes, coordinates): the response's posterior mean at its likeliest form and size, if there were no rival."""
    shapes = _flat(response)
    information, projections = shapes.mT @ shapes, values.ravel() @ shapes
    likelihoods = _likelihoods(information, projections, response.sizes_uv)
    form, size = np.unravel_index(likelihoods.argmax(), likelihoods.shape)
    prior = np.eye(shapes.shape[2]) / response.sizes_uv[size] ** 2
    weights = np.linalg.solve(information[form] + prior, projections[form])
    return np.asarray((shapes[form] @ weights).reshape(values.shape))


def _flat(response: Response) -> Floats:
    """(forms, axes × coordinates, shapes)."""
    return response.forms.reshape(len(response.forms), -1, response.forms.shape[3])


def _largest(table: Floats) -> Ints:
    """(tried,): the flat indices of its largest entries."""
    flat = table.ravel()
    count = min(_TRIED, int(np.isfinite(flat).sum()))
    return np.argpartition(flat, -count)[-count:]
