"""The scalp's evidence: a response is alike on the two mastoids, and artifact and muscle are on the implant's side."""

import numpy as np

from edge.engine.arrays import TINY, Floats

# Ipsi minus contra, over their mean, for a source that is half as large opposite. No artifact is taken to be more even.
LEAST_ONE_SIDED = 2 / 3
_MOST_FAR_SHARE = 0.6  # that half, and a margin for measuring it
_CLEAR_STANDARD_ERRORS = 2.0  # so the most even artifact passes in 2% of looks, and a usual one never


def is_two_sided(mean: Floats, difference: Floats, difference_sd: float) -> bool:
    """Whether the mastoids' mean is too large for a one-sided source to explain.

    Both arrays are (features,), in coordinates where the difference's noise is white with this standard deviation.
    """
    size = float(np.linalg.norm(mean)) + TINY
    along = abs(float(difference @ mean)) / size
    # Two sources can cancel along the mean, but not in the difference's whole length.
    length = max(0.0, float(difference @ difference) - len(difference) * difference_sd**2) ** 0.5
    return max(along + _CLEAR_STANDARD_ERRORS * difference_sd, length) < LEAST_ONE_SIDED * size


def is_one_sided(pattern: Floats) -> bool:
    """Whether a source that divides like this between the mastoids, (2,), is at most about half as large opposite."""
    return bool(np.abs(pattern).min() < _MOST_FAR_SHARE * np.abs(pattern).max())
