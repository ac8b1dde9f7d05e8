"""The evidence for a response: the likelihood of "a response, beside any rival" against the best rival alone.

Every likelihood here is a logarithm, and is relative to that of noise alone. If the mean was in truth made by one kind
of rival, drawn from its prior, the ratio is at most a martingale with mean 1. By Ville's inequality it then ever
reaches 1 / alpha with a chance of at most alpha, however often it is read.
"""

from typing import NamedTuple

import numba
import numpy as np

from edge.engine.arrays import Floats, Ints
from edge.engine.model.scalp import Patterns
from edge.engine.model.sources import SIZES_UV, USUAL_CHANCE, Response, Rivals, SecondRival
from protocol.kernels import Float64s1D, Float64s2D, Float64s3D, kernel

# A response is tried beside only this many of the likeliest rivals. Leaving terms out can only understate the evidence.
_MOST_TRIED = 12
_MOST_TRIED_ALONE = 24  # of those that are likeliest without a response, which matter only while it is weak
_NEGLIGIBLE = 25.0  # a term whose logarithm is this far under the largest adds less than 10⁻¹⁰ to a sum
_MOST_IN_POSTERIOR = 16  # rivals, whose disagreement about the response is part of its error
_CLEAR_RIVAL = 3.0  # odds of 20 to 1, as a logarithm

TWO_RIVALS = "two rivals"


class Choice(NamedTuple):
    """Indices of rivals' forms, with a size, a pattern and a spread across it for each. All four are (chosen,)."""

    forms: Ints
    spreads: Ints
    sizes: Ints
    patterns: Ints


class Weighing(NamedTuple):
    """What the model makes of one mean."""

    log_evidence: float
    """The response is neural once this passes log(1 / alpha)."""
    with_response: float
    """The log likelihood of a response, beside any rival or none."""
    rivals_alone: dict[str, float]
    """The log likelihood of each kind of rival, with no response."""
    rivals_beside: dict[str | None, float]
    """The same with a response, for the kinds that were tried beside one. None stands for no rival."""
    log_evidence_unaided: float
    """The part of the evidence that comes from a response with no rival beside it."""
    chance_of_no_rival: float
    """Given that there is a response."""
    products: Floats
    """(rivals, forms, shapes + 1, shapes + 1): what `posterior` needs, for the likeliest rivals in order."""
    log_chances: Floats
    """(rivals,): of each of those, given a response."""
    response: Floats
    """(axes, coordinates): the response's posterior mean, beside the likeliest rival."""

    @property
    def needs_a_rival(self) -> bool:
        """Whether a response beside a rival explains the mean clearly better than a response alone."""
        return self.with_response - self.rivals_beside[None] > _CLEAR_RIVAL

    @property
    def best_rival(self) -> str | None:
        """The kind that explains the mean best without a response. None where noise alone does."""
        best = max(self.rivals_alone, key=lambda name: self.rivals_alone[name])
        return best if self.rivals_alone[best] > 0 else None

    def log_odds_of(self, rival: str) -> float:
        """By how much this kind of rival, with or without a response, beats every explanation that lacks it."""
        both = [*self.rivals_alone.items(), *self.rivals_beside.items(), (None, 0.0)]
        both = [(name, value) for name, value in both if name != TWO_RIVALS]  # it may be one of the two
        with_it = max(value for name, value in both if name == rival)
        return with_it - max(value for name, value in both if name != rival)


def against_noise(values: Floats, response: Response) -> float:
    """The log likelihood of a response with no rival, for a whitened mean, (axes, coordinates).

    It is quick, so a measure may ask it first whether anything like its response is there at all.
    """
    return log_mean(by_form(values, response))


def by_form(values: Floats, response: Response) -> Floats:
    """(forms, sizes): the terms of `against_noise`."""
    return _response_terms(_products(_with_mean(response.forms, values)), response)


def weigh(
    values: Floats,
    response: Response,
    rivals: Rivals,
    gain: float,
    patterns: Patterns,
    second: SecondRival | None = None,
    most_tried: int = _MOST_TRIED,
) -> Weighing:
    """Weigh a mean, `values` (axes, coordinates), whose noise is white and has unit variance.

    The rivals' forms times `gain` are in the units of `values`, so they needn't be gathered anew as the noise falls.
    """
    # (forms, sizes, directions): the ratio of each rival's variance to the noise's. The last size is nothing.
    ratios = (gain * np.append(SIZES_UV, 0)[:, None]) ** 2 * rivals.variances[:, None]
    shares = ratios / (1 + ratios)  # what the rival takes of the mean, along each direction
    costs = np.log1p(ratios).sum(axis=2) / 2  # (forms, sizes): what it pays for that freedom

    alone = _rival_likelihoods(values, rivals, shares, costs, patterns)
    first_forms = np.flatnonzero(np.diff(rivals.kinds)) + 1
    rivals_alone = dict(zip(rivals.names, map(log_sum, np.split(alone, first_forms)), strict=True))

    def kinds_of(chosen: Ints) -> Ints:
        return rivals.kinds[np.unravel_index(chosen, alone.shape)[0]]

    def beside_rivals(forms: Floats, chosen: Ints) -> Floats:
        """(chosen, forms, shapes + 1, shapes + 1): the products of a source's forms that each rival leaves."""
        columns, choice = _with_mean(forms, values), Choice(*np.unravel_index(chosen, alone.shape))
        return np.asarray(_products(columns) - _taken_by_rivals(columns, rivals, shares, patterns, choice))

    # A strong response hides which rival lies beneath it, so rivals are also sought in what a response leaves.
    whole = _products(_with_mean(response.forms, values))
    beneath = _rival_likelihoods(values - _posterior_mean(whole, response), rivals, shares, costs, patterns)
    no_rival = log_mean(_response_terms(whole, response))
    # That response has taken some of any large rival. So it is fitted again, beside the best of each kind's likeliest.
    scouts = _best_of_each_kind(beneath, first_forms)
    left = beside_rivals(response.forms, scouts)
    beside = alone.flat[scouts] + _log_means(left, response)
    if beside.max() > no_rival:
        refitted = _posterior_mean(left[beside.argmax()], response)
        beneath = _rival_likelihoods(values - refitted, rivals, shares, costs, patterns)
    tried = np.union1d(_largest(alone, min(most_tried, _MOST_TRIED_ALONE)), _largest(beneath, most_tried))
    tried = np.union1d(tried, _best_of_each_kind(beneath, first_forms))
    left = beside_rivals(response.forms, tried)
    beside = alone.flat[tried] + _log_means(left, response)
    kinds = kinds_of(tried)
    terms = np.append(beside + np.log(rivals.chances[kinds]), no_rival + np.log(1 - rivals.chances.sum()))
    with_response = log_sum(terms)

    def with_second(second: SecondRival, firsts: Ints) -> tuple[float, Floats]:
        """The log likelihood of two rivals; and the second one, (axes, coordinates), beside the likeliest first."""
        products = beside_rivals(second.forms, firsts)  # (firsts, forms, columns, columns)
        added = _likelihoods(products.reshape(-1, *products.shape[2:]), second.sizes_uv)
        added = added.reshape(*products.shape[:2], -1) + second.log_priors[:, None]  # (firsts, forms, sizes)
        # Beside a first rival, the second has at least the response's chance, so that it isn't put at a disadvantage.
        log_chances = np.log(np.maximum(rivals.chances[kinds_of(firsts)], USUAL_CHANCE))
        both = (alone.flat[firsts] + log_chances)[:, None, None] + added
        likeliest = products[both.max(axis=(1, 2)).argmax()]
        return log_sum(both), _posterior_mean(likeliest, Response(second.forms, second.sizes_uv))

    if second:
        firsts = np.union1d(_largest(alone, second.most_tried), tried[_largest(beside, second.most_tried)])
        rivals_alone[TWO_RIVALS], fitted = with_second(second, firsts)
        for _ in range(second.searches):
            if rivals_alone[TWO_RIVALS] >= with_response:  # more terms could change no verdict
                break
            beneath = _rival_likelihoods(values - fitted, rivals, shares, costs, patterns)
            firsts = np.union1d(firsts, _largest(beneath, second.most_tried))
            rivals_alone[TWO_RIVALS], fitted = with_second(second, firsts)

    rivals_beside: dict[str | None, float] = {None: no_rival}
    rivals_beside |= {rivals.names[kind]: log_sum(beside[kinds == kind]) for kind in set(kinds.tolist())}
    best_alone = max(0.0, *rivals_alone.values())  # noise alone is a rival too
    likeliest = np.argsort(-terms)[:_MOST_IN_POSTERIOR]
    products = np.concatenate([left, whole[None]])[likeliest]
    return Weighing(
        log_evidence=with_response - best_alone,
        with_response=with_response,
        rivals_alone=rivals_alone,
        rivals_beside=rivals_beside,
        log_evidence_unaided=float(terms[-1]) - best_alone,
        chance_of_no_rival=float(np.exp(terms[-1] - with_response)),
        products=products,
        log_chances=terms[likeliest] - log_sum(terms[likeliest]),
        response=_posterior_mean(products[0], response),
    )


class Posterior(NamedTuple):
    """What the data say of the response's weights, for each rival, form and size."""

    chances: Floats
    """(rivals, forms, sizes), summing to 1."""
    weights_uv: Floats
    variances_uv2: Floats
    """These two are (rivals, forms, sizes, shapes)."""


def posterior(found: Weighing, sizes_uv: Floats) -> Posterior:
    """`sizes_uv` (sizes,) are the response's."""
    likelihoods = np.array([_likelihoods(each, sizes_uv) for each in found.products])
    given_rival = np.exp([each - log_sum(each) for each in likelihoods])
    information, projections = found.products[:, :, None, :-1, :-1], found.products[:, :, None, -1, :-1]
    covariances_uv2 = np.linalg.inv(information + np.eye(projections.shape[3]) / sizes_uv[:, None, None] ** 2)
    return Posterior(
        np.exp(found.log_chances)[:, None, None] * given_rival,
        (covariances_uv2 @ projections[..., None])[..., 0],
        covariances_uv2.diagonal(axis1=3, axis2=4),
    )


def log_sum(terms: Floats) -> float:
    """The logarithm of the sum of the terms' exponentials."""
    largest = terms.max()
    return float(largest + np.log(np.exp(terms[terms >= largest - _NEGLIGIBLE] - largest).sum()))


def log_mean(terms: Floats) -> float:
    """The logarithm of the mean of the terms' exponentials."""
    return log_sum(terms) - float(np.log(terms.size))


def _response_terms(products: Floats, response: Response) -> Floats:
    """(..., forms, sizes): a response's log likelihoods plus its log odds, from (..., forms, columns, columns)."""
    likelihoods = _likelihoods(products.reshape(-1, *products.shape[-2:]), response.sizes_uv)
    return np.asarray(likelihoods.reshape(*products.shape[:-2], -1) + response.log_odds)


def _log_means(products: Floats, response: Response) -> Floats:
    """(chosen,): a response's log likelihood over its forms and sizes, from (chosen, forms, columns, columns)."""
    terms = _response_terms(products, response).reshape(len(products), -1)
    largest = terms.max(axis=1)
    return np.asarray(largest + np.log(np.exp(terms - largest[:, None]).mean(axis=1)))


def _size_on_each_axis(patterns: Patterns) -> Ints:
    """(spreads, axes, sizes): the index of the rival's size on each rotated axis. It is -1 where nothing is left."""
    return np.asarray(np.maximum(np.arange(len(SIZES_UV)) - patterns.steps[:, :, None], -1), np.int64)


def _rival_likelihoods(
    values: Floats, rivals: Rivals, shares: Floats, costs: Floats, patterns: Patterns
) -> Floats:
    """(forms, spreads, sizes, patterns): the log likelihood of each rival alone, plus its log prior in its kind."""
    axes = len(values)
    along = rivals.directions @ values.T  # (forms, directions, axes)
    products = (along[..., :, None] * along[..., None, :]).reshape(*along.shape[:2], axes**2)
    taken = shares @ products  # (forms, sizes, axes × axes)

    def on_axis(axis: int) -> Floats:
        """(forms, sizes, patterns): the log likelihood of what one rotated axis shows."""
        rows = patterns.rotations[:, axis]  # (patterns, axes)
        pairs = (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), axes**2)
        return np.asarray(taken @ pairs.T / 2 - costs[:, :, None])

    by_pattern = np.broadcast_to(patterns.log_priors, (len(rivals.names), len(patterns.rotations)))
    total = on_axis(0)[:, :-1] + rivals.log_priors[:, :, None] + by_pattern[rivals.kinds][:, None]
    if axes == 1:
        return np.asarray(total[:, None])
    across = np.take(on_axis(1), _size_on_each_axis(patterns)[:, 1], axis=1)
    across += patterns.spread_log_priors[:, None, None]
    across += total[:, None]
    return across


def _taken_by_rivals(
    columns: Floats, rivals: Rivals, shares: Floats, patterns: Patterns, choice: Choice
) -> Floats:
    """(chosen, forms, columns, columns): the part of the columns' products that each chosen rival accounts for."""
    forms, axes, _, width = columns.shape
    sizes = _size_on_each_axis(patterns)[choice.spreads, :, choice.sizes]  # (chosen, axes)
    taken = np.zeros((len(sizes), forms, width, width))
    along_each = {form: rivals.directions[form] @ columns for form in set(choice.forms.tolist())}
    for at, (form, pattern) in enumerate(zip(choice.forms.tolist(), choice.patterns.tolist(), strict=True)):
        along = along_each[form].reshape(forms, axes, -1)
        _fill_taken(along, patterns.rotations[pattern], shares[form, sizes[at]], taken[at])
    return taken


@kernel(numba, allocates=True)
def _fill_taken(along: Float64s3D, rotation: Float64s2D, shares: Float64s2D, taken: Float64s3D) -> None:
    """Adds each column's product with each, over one rival's directions, times the share that it takes of each.

    `along` (forms, axes, directions × columns) is turned by `rotation` (axes, axes). `shares` is (axes, directions),
    and `taken` is (forms, columns, columns).
    """
    width = np.uint64(taken.shape[1])
    turned = np.empty(width)
    for form in range(len(along)):
        for axis in range(len(rotation)):
            for direction in range(np.uint64(shares.shape[1])):
                if shares[axis, direction] == 0:
                    continue
                turned[:] = 0
                for own in range(len(rotation)):
                    for column in range(width):
                        turned[column] += rotation[axis, own] * along[form, own, direction * width + column]
                for row in range(width):
                    scaled = shares[axis, direction] * turned[row]
                    for column in range(width):
                        taken[form, row, column] += scaled * turned[column]


def _with_mean(forms: Floats, values: Floats) -> Floats:
    """(forms, axes, coordinates, shapes + 1): a source's shapes, and the mean as one more."""
    mean = np.broadcast_to(values[:, :, None], (*forms.shape[:3], 1))
    return np.concatenate([forms, mean], axis=3)


def _products(columns: Floats) -> Floats:
    """(..., columns, columns): each column's product with each, from (..., axes, coordinates, columns)."""
    flat = columns.reshape(*columns.shape[:-3], -1, columns.shape[-1])
    return np.asarray(flat.mT @ flat)


def _likelihoods(products: Floats, sizes_uv: Floats) -> Floats:
    """(forms, sizes): what a response adds to the log likelihood.

    Write R for its shapes, y for the mean and C for the covariance of all else. `products` (forms, shapes + 1,
    shapes + 1) holds Q = Rᵀ C⁻¹ R, and in its last row b = Rᵀ C⁻¹ y. At a size s, the response adds half of
    bᵀ (Q + I / s²)⁻¹ b − log det (I + s² Q).
    """
    found = np.zeros((len(products), len(sizes_uv)))
    _fill_likelihoods(np.ascontiguousarray(products), sizes_uv.astype(np.float64), found)
    return found


@kernel(numba, allocates=True)
def _fill_likelihoods(products: Float64s3D, sizes_uv: Float64s1D, found: Float64s2D) -> None:
    """By elimination: each shape adds what the earlier ones don't explain. numpy's solver takes ten times as long."""
    shapes = products.shape[1] - 1
    left = np.empty((shapes + 1, shapes + 1))
    for form in range(len(products)):
        for size in range(len(sizes_uv)):
            for row in range(shapes + 1):
                for column in range(row + 1):
                    left[row, column] = products[form, row, column]
            prior, growth = 1 / sizes_uv[size] ** 2, 1.0
            for shape in range(shapes):
                precision = max(left[shape, shape], 0.0) + prior
                found[form, size] += left[shapes, shape] ** 2 / precision / 2
                growth *= np.sqrt(precision / prior)
                for row in range(shape + 1, shapes + 1):
                    slope = left[row, shape] / precision
                    for column in range(shape + 1, row + 1):
                        left[row, column] -= slope * left[column, shape]
            found[form, size] -= np.log(growth)


def likeliest_response(products: Floats, sizes_uv: Floats) -> tuple[int, Floats, Floats]:
    """The response's likeliest form, with its weights' posterior mean (shapes,) and covariance (shapes, shapes).

    `products` are as in `_likelihoods`.
    """
    likelihoods = _likelihoods(products, sizes_uv)
    form, size = np.unravel_index(likelihoods.argmax(), likelihoods.shape)
    information, projections = products[form, :-1, :-1], products[form, -1, :-1]
    covariance_uv2 = np.linalg.inv(information + np.eye(len(projections)) / sizes_uv[size] ** 2)
    return int(form), covariance_uv2 @ projections, covariance_uv2


def _posterior_mean(products: Floats, response: Response) -> Floats:
    """(axes, coordinates): the response at its likeliest form and size."""
    form, weights_uv, _ = likeliest_response(products, response.sizes_uv)
    return np.asarray(response.forms[form] @ weights_uv)


def _largest(table: Floats, most: int) -> Ints:
    """The flat indices of its largest entries, leaving out any that are negligible beside the largest."""
    near = np.flatnonzero(table > table.max() - _NEGLIGIBLE)
    count = min(most, len(near))
    return near[np.argpartition(table.flat[near], -count)[-count:]]


def _best_of_each_kind(table: Floats, first_forms: Ints) -> Ints:
    """(kinds,): the flat index of each one's largest entry in (forms, ...). `first_forms` part the kinds."""
    starts = np.append(0, first_forms) * table[0].size
    return np.asarray(starts + [each.argmax() for each in np.split(table, first_forms)])
