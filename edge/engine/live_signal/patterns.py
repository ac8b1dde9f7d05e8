"""Finds the scalp patterns that stand above the noise in a mean."""

import math
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import TINY, Floats

# Noise of unit variance in a matrix (m, n) has no singular value above √m + √n + this, but for a chance of under
# exp(-this² / 2). The true chance is far smaller, which leaves room for noise that isn't Gaussian.
_MARGIN = 3.0
MOST_PATTERNS = (
    6  # for each of two implants: the pulses' mean, its change with the sound's pitch, and the discharge
)
# No direction counts as having less than this share of the median channel's noise. An average reference or a flat
# channel leaves a direction with none.
_LEAST_NOISE_SHARE = 1e-3


class View(NamedTuple):
    """One part of the mean, such as a band of frequencies."""

    candidates: list[Floats]
    """Each is (rows, channels). A pattern must stand above the noise in all of them."""
    covariance: Floats
    """(channels, channels): the noise of one independent row."""
    rows: float
    """How many of the rows are independent."""
    noise_rows: float
    """How many independent rows the covariance was estimated from."""


def clear_patterns(views: list[View]) -> Floats:
    """(patterns, channels), orthonormal. Each view adds what the patterns of the views before it don't explain."""
    channels = len(views[0].covariance)
    found = np.zeros((0, channels))
    for view in views:
        # A covariance from few rows understates the noise in some directions, by at most this factor.
        understated = 1 - math.sqrt(channels / view.noise_rows)
        if understated <= 0:
            continue
        threshold = (math.sqrt(view.rows) + math.sqrt(channels) + _MARGIN) / understated
        whitener = inverse_root(view.covariance)
        known = np.linalg.qr((found @ whitener).T)[0].T
        directions = np.eye(channels) - known.T @ known
        for values in view.candidates:
            _, sizes, turned = np.linalg.svd(values @ whitener @ directions.T, full_matrices=False)
            directions = turned[sizes > threshold] @ directions
        found = np.vstack([found, directions @ np.linalg.inv(whitener)])
    return np.asarray(np.linalg.qr(found[:MOST_PATTERNS].T)[0].T)


def inverse_root(covariance: Floats) -> Floats:
    """(channels, channels): the symmetric matrix that gives noise of this covariance unit variance everywhere."""
    variances, directions = np.linalg.eigh(covariance)
    least = _LEAST_NOISE_SHARE * np.median(covariance.diagonal()) + TINY
    return np.asarray(directions / np.sqrt(np.maximum(variances, least)) @ directions.T)
