"""The one way to declare a compiled kernel: `@kernel(numba)` on a function whose arguments are annotated.

A kernel is compiled when its module is imported, for the annotated types only, so that no block ever waits for
the compiler. It releases the interpreter's lock while it runs.

The engine and the HAL both declare kernels and share only this package. Clients must be able to import it
without numba, which is why numba is passed in.
"""

import contextlib
import inspect
import pickle
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin

import numpy as np
from numpy.typing import DTypeLike, NDArray

_Function = TypeVar("_Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Layout:
    """How an argument lies in memory. With no dimensions it is one record, whose fields a kernel may change."""

    dtype: DTypeLike
    dimensions: int
    read_only: bool = False
    """Also accepts a frame straight off the wire."""
    contiguous: bool = True


Float64s1D = Annotated[NDArray[np.floating[Any]], Layout(np.float64, 1)]
Float64s2D = Annotated[NDArray[np.floating[Any]], Layout(np.float64, 2)]
Float64s3D = Annotated[NDArray[np.floating[Any]], Layout(np.float64, 3)]
Float32s1D = Annotated[NDArray[np.float32], Layout(np.float32, 1)]
Float32s2D = Annotated[NDArray[np.float32], Layout(np.float32, 2)]
Float32s4D = Annotated[NDArray[np.float32], Layout(np.float32, 4)]
Complexes1D = Annotated[NDArray[np.complexfloating[Any, Any]], Layout(np.complex128, 1)]
Complexes2D = Annotated[NDArray[np.complexfloating[Any, Any]], Layout(np.complex128, 2)]
Int32s1D = Annotated[NDArray[np.int32], Layout(np.int32, 1)]
Int32s2D = Annotated[NDArray[np.int32], Layout(np.int32, 2)]
Int64s1D = Annotated[NDArray[np.int64], Layout(np.int64, 1)]
Int64s2D = Annotated[NDArray[np.int64], Layout(np.int64, 2)]
ReadOnlyInt32s2D = Annotated[NDArray[np.int32], Layout(np.int32, 2, read_only=True)]


def kernel(numba: ModuleType, *, allocates: bool = False) -> Callable[[_Function], _Function]:
    """Each argument is annotated as `int`, `float`, `bool`, a type that carries a `Layout`, or a tuple of them.

    A kernel that makes an array of its own must say so, or it won't compile. The others are spared numba's counting
    of references, which costs more than their arithmetic where they call each other.
    """

    def type_of(annotation: Any) -> Any:
        if annotation in (int, float, bool):
            return numba.from_dtype(np.dtype(annotation))
        if get_origin(annotation) is tuple:
            return numba.types.Tuple([type_of(member) for member in get_args(annotation)])
        (layout,) = annotation.__metadata__
        element = numba.from_dtype(np.dtype(layout.dtype))
        if not layout.dimensions:
            return element
        order = "C" if layout.contiguous else "A"
        return numba.types.Array(element, layout.dimensions, order, readonly=layout.read_only)

    def compile_now(function: _Function) -> _Function:
        arguments = inspect.signature(function).parameters.values()
        # "contract" allows fused multiply-adds, and no reordering that would make a sum depend on its length.
        compiled = numba.njit(
            nogil=True, error_model="numpy", fastmath={"contract"}, forceinline=not allocates, _nrt=allocates
        )(function)
        _cache_safely(compiled)
        compiled.compile(tuple(type_of(argument.annotation) for argument in arguments))
        compiled.disable_compile()
        return cast(_Function, compiled)

    return compile_now


def bound(compiled: Any, *arrays: Any) -> Callable[..., Any]:
    """A kernel with its arrays filled in, so that only its last few arguments, which are numbers, are left to give.

    Their types are checked once, here. For arrays of records, numba's own check on every call takes microseconds.
    """
    (signature,) = compiled.signatures
    if tuple(map(compiled.typeof_pyval, arrays)) != signature[: len(arrays)]:
        raise TypeError(f"{compiled.__name__} takes {signature}")
    return partial(compiled.get_overload(signature), *arrays)


class _CheckedEntries:
    """Stands in for the object through which numba reads and writes one function's cache files.

    numba trusts its cache. After a power cut, an empty file there ends every start in an exception, and a file
    with a zeroed page is run as machine code. Here each entry carries a checksum, and one that fails it is
    compiled again.
    """

    def __init__(self, files: Any) -> None:
        self._files = files

    def save(self, key: object, kernel: object) -> None:
        content = self._files._dump(kernel)
        # A full disk costs the next start its compile time, and must cost this one nothing.
        with contextlib.suppress(Exception):
            self._files.save(key, (zlib.crc32(content), content))

    def load(self, key: object) -> object:
        # Unpickling a damaged file can raise anything.
        with contextlib.suppress(Exception):
            if (entry := self._files.load(key)) is None:
                return None
            checksum, content = entry
            if zlib.crc32(content) == checksum:
                return pickle.loads(content)
        self.flush()
        return None

    def flush(self) -> None:
        with contextlib.suppress(OSError):
            self._files.flush()


def _cache_safely(compiled: Any) -> None:
    """Turn on caching for a `numba.njit` function that hasn't been compiled yet."""
    try:
        compiled.enable_caching()
    except RuntimeError:  # nowhere to write, so it is compiled on every start
        return
    compiled._cache._cache_file = _CheckedEntries(compiled._cache._cache_file)
