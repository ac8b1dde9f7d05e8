"""Temporary files, for readers that can only go through a recording once, from its start."""

import os
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from protocol.errors import InputError

_ON_DISK = "/var/tmp"  # /tmp is often held in memory


def spool_folder() -> str:
    """Where temporary copies go."""
    return _ON_DISK if "TMPDIR" not in os.environ and os.access(_ON_DISK, os.W_OK) else tempfile.gettempdir()


@contextmanager
def spooling() -> Iterator[None]:
    """Around writing to that folder, so that a full disk isn't taken for a damaged recording."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"can't write a temporary copy of the recording in {spool_folder()} ({error.strerror}); "
            "set TMPDIR to a folder with room for it"
        ) from None


class Spool:
    """Rows on disk. The file has no name, so it is gone however the process ends."""

    def __init__(self, dtype: DTypeLike, columns: int = 1) -> None:
        self._dtype, self._columns = np.dtype(dtype), columns
        with spooling():
            self._file = tempfile.TemporaryFile(dir=spool_folder())  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._bytes = 0

    def __len__(self) -> int:
        return self._bytes // (self._dtype.itemsize * self._columns)

    def append(self, content: bytes) -> None:
        """Values of the spool's type, row after row."""
        with spooling():
            self._file.seek(self._bytes)
            self._bytes += self._file.write(content)
            self._file.flush()

    def rows(self, start: int, stop: int) -> NDArray[Any]:
        """(stop - start, columns), or fewer at the end."""
        row_bytes = self._dtype.itemsize * self._columns
        self._file.seek(start * row_bytes)
        return np.frombuffer(self._file.read((stop - start) * row_bytes), self._dtype).reshape(
            -1, self._columns
        )
