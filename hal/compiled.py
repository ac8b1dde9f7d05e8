"""numba's decorator as the backends use it."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

from protocol.kernel_cache import cache_safely

_Function = TypeVar("_Function", bound=Callable[..., object])


def compiled(function: _Function) -> _Function:
    """Compile on first use, and keep the result if there is anywhere to write it."""
    kernel = numba.njit(nogil=True)(function)
    cache_safely(kernel)
    return cast(_Function, kernel)
