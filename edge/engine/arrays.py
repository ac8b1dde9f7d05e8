"""Array types, and the two small numbers that guard arithmetic."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Numbers = NDArray[Any]
"""Real or complex."""
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

# Added to a divisor that may be zero. It is far below any value that means something, and its square is a float.
TINY = 1e-30
# Two floats this close, in relative terms or in milliseconds, differ only by rounding.
ROUNDING = 1e-9


def to_real(values: Complexes) -> Floats:
    """(...) to (..., 2): the real part, then the imaginary part."""
    return np.stack([values.real, values.imag], axis=-1)
