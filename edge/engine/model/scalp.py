"""How a source divides between two channels. This is its pattern, which is a direction in the plane of the two.

A rival is seldom exactly in proportion on both. So it also has a part across its pattern, which has the same form
with weights of its own, and is usually much smaller.
"""

from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Floats, Ints
from edge.engine.model.sources import SIZES_UV

# The part across the pattern is so many steps of size smaller than the part along it. The last leaves nothing of it.
_ACROSS_STEPS = np.array([0, 1, 2, 3, 4, 6, len(SIZES_UV)])
# The chance of each. Assumed: in half of all rigs one source, with one pattern, dominates.
_ACROSS_CHANCES = np.array([0.04, 0.08, 0.12, 0.1, 0.08, 0.08, 0.5])
# Patterns are tried at these angles, in radians, on both sides of the mean's own strongest pattern. They crowd
# around that, because a large rival can only be cancelled if its pattern is known precisely.
_OFFSETS = np.array([0.004, 0.015, 0.045, 0.11, 0.21, 0.35, 0.53, 0.75, 1.0, 1.28])
_ANGLES = np.concatenate([-_OFFSETS[::-1], [0.0], _OFFSETS, [np.pi / 2]])
# Each angle stands for those that are nearer to it than to its neighbours. A pattern repeats after half a turn.
_WIDTHS = (np.roll(_ANGLES, -1) - np.roll(_ANGLES, 1)) % np.pi / 2
# A rival lies about as the pulse does. Far shares of -0.5 and +0.5 are 1.5 of these from a far share of 0.
_PATTERN_SD_RAD = 0.3
_SURPRISE = 0.005  # assumed: the chance that it has any pattern whatever
_UNSHARED_SHARE = 0.08  # assumed: each mastoid's response departs from the mean of the two by this share
_COARSE_PATTERNS = 4  # one channel, the other, both alike, and both with opposite signs


class Patterns(NamedTuple):
    """The ways in which the rivals may lie over the axes of a whitened mean."""

    rotations: Floats
    """(patterns, axes, axes): the first row of each is the pattern, and the second lies across it."""
    log_priors: Floats
    """(kinds of rival or 1, patterns): the log prior chance of each pattern, for each kind of rival."""
    steps: Ints
    """(spreads, axes): by how many steps of size the rival is smaller on each rotated axis."""
    spread_log_priors: Floats
    """(spreads,): the log prior chance of each row of `steps`."""


ONE_CHANNEL = Patterns(np.ones((1, 1, 1)), np.zeros((1, 1)), np.zeros((1, 1), np.int64), np.zeros(1))
"""With one channel, there is nothing to choose."""


class Expected(NamedTuple):
    """Where one kind of rival is expected to lie."""

    pattern: Floats
    """(2,): what the two channels show of it, in any unit."""
    sd_rad: float
    """The standard deviation of its true angle about that."""
    surprise: float
    """The chance that it lies at any angle whatever."""


def like(pulse_pattern: Floats) -> Expected:
    """An artifact, and a facial muscle, lie about as the pulse itself does on the two mastoids, (2,)."""
    return Expected(pulse_pattern, _PATTERN_SD_RAD, _SURPRISE)


BEHIND_BOTH_EARS = like(np.ones(2))
"""The post-auricular muscle's reflex is on both sides."""


def alike(whitener: Floats, shapes: Floats, unshared_shapes: int) -> Floats:
    """(forms, axes, coordinates, shapes): a response's `shapes` (forms, coordinates, shapes) on whitened axes.

    It is the same on both mastoids, but for a small part of its first few shapes that has opposite signs on the two.
    """
    forms = on_axes(whitener.sum(axis=1), shapes)
    if len(whitener) == 1:
        return forms
    unshared = on_axes(whitener @ [_UNSHARED_SHARE, -_UNSHARED_SHARE], shapes[:, :, :unshared_shapes])
    return np.concatenate([forms, unshared], axis=3)


def on_axes(pattern: Floats, shapes: Floats) -> Floats:
    """(forms, axes, coordinates, shapes): `shapes` (forms, coordinates, shapes), scaled by `pattern` (axes,)."""
    return np.asarray(pattern[:, None, None] * shapes[:, None])


def two_channels(values: Floats, whitener: Floats, expected: list[Expected]) -> Patterns:
    """The patterns for a mean, `values` (2, coordinates), whose channels `whitener` (2, 2) has made independent.

    `expected` has one entry for each kind of rival. The data only choose where the sum over angles is fine-grained.
    """
    strongest = np.linalg.solve(whitener, np.linalg.eigh(values @ values.T)[1][:, -1])
    angles = np.arctan2(strongest[1], strongest[0]) + _ANGLES
    along = np.column_stack([np.cos(angles), np.sin(angles)]) @ whitener.T  # (patterns, 2)
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    across = np.column_stack([-along[:, 1], along[:, 0]])

    log_priors = np.array([_log_chances(angles, _WIDTHS, each) for each in expected])
    steps = np.column_stack([np.zeros_like(_ACROSS_STEPS), _ACROSS_STEPS])
    return Patterns(np.stack([along, across], axis=1), log_priors, steps, np.log(_ACROSS_CHANCES))


def coarse(expected: Expected) -> tuple[Floats, Floats]:
    """A few fixed patterns, (patterns, 2), and their log chances, (patterns,)."""
    angles = np.arange(_COARSE_PATTERNS) * np.pi / _COARSE_PATTERNS
    widths = np.full(_COARSE_PATTERNS, np.pi / _COARSE_PATTERNS)
    return np.column_stack([np.cos(angles), np.sin(angles)]), _log_chances(angles, widths, expected)


def _log_chances(angles: Floats, widths: Floats, expected: Expected) -> Floats:
    """Of angles that each stand for a range of this width. All three arrays are (patterns,)."""
    apart = (angles - np.arctan2(expected.pattern[1], expected.pattern[0]) + np.pi / 2) % np.pi - np.pi / 2
    near = widths * np.exp(-0.5 * (apart / expected.sd_rad) ** 2)
    return np.asarray(
        np.log((1 - expected.surprise) * near / near.sum() + expected.surprise * widths / np.pi)
    )
