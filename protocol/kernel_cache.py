"""Makes a compiled kernel's cache safe to lose power over.

numba trusts its cache. An empty file there ends every start in an exception, and a file with a zeroed page is
run as machine code. Here each entry carries a checksum, and one that fails it is compiled again.

The engine and the HAL both declare kernels and share only this package, which itself never imports numba.
"""

import contextlib
import pickle
import zlib
from typing import Any


class _CheckedEntries:
    """Stands in for the object through which numba reads and writes one function's cache files."""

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


def cache_safely(kernel: Any) -> None:
    """Turn on caching for a `numba.njit` function that hasn't been compiled yet."""
    try:
        kernel.enable_caching()
    except RuntimeError:  # nowhere to write, so it is compiled on every start
        return
    kernel._cache._cache_file = _CheckedEntries(kernel._cache._cache_file)
