"""Array types, and the decorator that every compiled kernel uses."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from protocol.kernel_cache import cache_safely

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Numbers = NDArray[Any]
"""Real or complex."""
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def read_only(dtype: str, dimensions: int) -> str:
    """A kernel argument that accepts a received frame as well as a writable array."""
    return f"Array({dtype}, {dimensions}, 'C', readonly=True)"


def kernel(*arguments: str) -> Callable[[_Function], _Function]:
    """Compile at import, for these argument types only, so that no block ever waits for the compiler."""

    def compile_now(function: _Function) -> _Function:
        compiled = numba.njit(nogil=True, error_model="numpy", fastmath={"contract"})(function)
        cache_safely(compiled)
        compiled.compile(f"({', '.join(arguments)},)")
        compiled.disable_compile()
        return cast(_Function, compiled)

    return compile_now


def to_real(values: Complexes) -> Floats:
    """Real parts, then imaginary parts, along a new last axis."""
    return np.stack([values.real, values.imag], axis=-1)
