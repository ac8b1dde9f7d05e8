"""What a response or a rival may look like, before any data are seen.

A source takes one of several forms, at one of several sizes. A form is a matrix of shapes, and the source is the sum
of those shapes with independent Gaussian weights, times the size.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Floats, Ints

# Sizes are tried in steps of this factor. The nearest step then loses under 0.2 of log likelihood for each shape.
SIZE_STEP = 2.5
# The sizes that a rival can have, from far under any average's noise to more than a pulse itself.
SIZES_UV = 0.01 * SIZE_STEP ** np.arange(15)
# A form's directions that hold less than this share of its strongest one's variance are left out.
_NEGLIGIBLE_SHARE = 1e-10
USUAL_CHANCE = 0.1  # assumed: that any one kind of rival lies beside a response


class Response(NamedTuple):
    """The response that a measure looks for."""

    forms: Floats
    """(forms, axes, coordinates, shapes): at a size of 1 µV, in the coordinates of the whitened mean."""
    sizes_uv: Floats
    """(sizes,): the sizes at which each form of the response is tried."""
    log_odds: Floats | float = 0.0
    """(forms, sizes): by how much each is likelier than if all were equally likely. Left out, they are."""


class Rival(NamedTuple):
    """One kind of thing that is locked to the stimulus and is no response."""

    name: str
    forms: list[Floats]
    """Each is (coordinates, shapes), at a size of 1 µV."""
    least_uv: float = 0.0
    most_uv: float = np.inf
    """It takes each of `SIZES_UV` between these two with the same chance."""
    chance: float = USUAL_CHANCE
    """That it lies beside a response. What the rivals leave is the chance of none. This bears on speed alone."""
    form_odds: list[float] | None = None
    """How likely each form is, in any unit. Left out, they are equally likely."""


class SecondRival(NamedTuple):
    """What may lie beside a first rival. Without it, a response would be the only way to explain two artifacts."""

    forms: Floats
    """(forms, axes, coordinates, shapes): as for a response."""
    sizes_uv: Floats
    """(sizes,): the sizes at which each form of this rival is tried."""
    log_priors: Floats
    """(forms,): the chance of each form at any one size."""
    most_tried: int = 2
    """It is tried beside this many of the first rivals that are likeliest alone, and this many of those that are
    likeliest beside a response. The default is small because each try is slow for an average pulse."""
    searches: int = 0
    """How often more first rivals are sought in what this one leaves of the mean, since it can hide them."""


@dataclass(frozen=True, eq=False)
class Rivals:
    """Every form of every rival, turned into directions along which it varies independently."""

    names: list[str]
    chances: Floats
    """(kinds,): of each beside a response."""
    kinds: Ints
    """(forms,): the index in `names` of each form's rival."""
    directions: Floats
    """(forms, directions, coordinates): orthonormal within a form. A form with few of them is padded with zeros."""
    variances: Floats
    """(forms, directions): along each, at a size of 1 µV."""
    log_priors: Floats
    """(forms, sizes): the chance of each form and size, given its kind of rival."""


def gather(rivals: list[Rival]) -> Rivals:
    """Do once what every later weighing of these rivals needs."""
    kinds, log_priors, found = [], [], []
    for kind, rival in enumerate(rivals):
        possible = (rival.least_uv <= SIZES_UV) & (rival.most_uv >= SIZES_UV)
        log_size_chances = np.where(possible, -np.log(possible.sum()), -np.inf)
        form_odds = rival.form_odds or [1.0] * len(rival.forms)
        for shapes, odds in zip(rival.forms, form_odds, strict=True):
            directions, sds, _ = np.linalg.svd(shapes, full_matrices=False)
            kept = sds**2 > _NEGLIGIBLE_SHARE * sds[0] ** 2
            found.append((directions.T[kept], sds[kept] ** 2))
            kinds.append(kind)
            log_priors.append(log_size_chances + np.log(odds / sum(form_odds)))

    most = max(len(own_variances) for _, own_variances in found)
    directions = np.zeros((len(found), most, len(rivals[0].forms[0])))
    variances = np.zeros((len(found), most))
    for form, (own_directions, own_variances) in enumerate(found):
        directions[form, : len(own_variances)] = own_directions
        variances[form, : len(own_variances)] = own_variances
    names, chances = [rival.name for rival in rivals], np.array([rival.chance for rival in rivals])
    return Rivals(names, chances, np.array(kinds), directions, variances, np.array(log_priors))


def leading(shapes: Floats, count: int) -> Floats:
    """(coordinates, count): the shapes that hold most of the variance of a form, (coordinates, shapes)."""
    variances, directions = np.linalg.eigh(shapes @ shapes.T)
    return np.asarray((directions * np.sqrt(np.abs(variances)))[:, ::-1][:, :count])


def leading_mix(shapes: Floats, count: int) -> Floats:
    """(shapes, count): the mixtures of a form's shapes, (coordinates, shapes), that give its leading ones.

    A form with fewer shapes than that is padded with zeros.
    """
    mixtures = np.linalg.svd(shapes, full_matrices=False)[2][:count].T
    return np.pad(mixtures, ((0, 0), (0, count - mixtures.shape[1])))


def shapes_of(covariance: Floats) -> Floats:
    """(points, shapes): shapes whose sum with independent unit weights has this covariance, (points, points)."""
    variances, directions = np.linalg.eigh(covariance)
    kept = variances > _NEGLIGIBLE_SHARE * variances[-1]
    return np.asarray(directions[:, kept] * np.sqrt(variances[kept]))
