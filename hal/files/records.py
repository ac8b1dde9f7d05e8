"""Random access to the samples in a file's records."""

import os
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from hal.files.header import HeaderSignal, read_header
from protocol.errors import InputError


class Records:
    """An open BDF or EDF file. Only the bytes that are asked for are read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._file = path.open("rb", buffering=0)
        except OSError as error:
            raise InputError(f"can't read {path}: {error.strerror}; check the recording's path") from None
        try:
            self.header = read_header(self._file, str(path))
        except InputError:
            self._file.close()
            raise
        self._record_bytes = self.header.record_bytes
        data_bytes = os.fstat(self._file.fileno()).st_size - self.header.size_bytes
        self.count, self.spare_bytes = divmod(data_bytes, self._record_bytes)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def packed(self, signals: list[HeaderSignal], start: int, count: int) -> NDArray[np.uint8]:
        """The bytes of `count` samples of signals that share a rate, one row each, with some to spare."""
        width, per_record = self.header.sample_bytes, signals[0].samples_per_record
        rows = np.empty((len(signals), count * width + 2), np.uint8)
        target, row_bytes, done = rows.data.cast("B"), rows.shape[1], 0
        while done < count:
            record, within = divmod(start + done, per_record)
            size = min(count - done, per_record - within) * width
            base = self.header.size_bytes + record * self._record_bytes + within * width
            for row, signal in enumerate(signals):
                at = row * row_bytes + done * width
                self._file.seek(base + signal.offset_bytes)
                if self._file.readinto(target[at : at + size]) != size:
                    raise InputError(f"{self.path} shrank while it was being read; copy it and try again")
            done += size // width
        return rows

    def words(self, signals: list[HeaderSignal], start: int, count: int) -> NDArray[np.int32]:
        """Overlapping 32-bit views, (signals, count): each sample, with the next one's bytes above it."""
        rows = self.packed(signals, start, count)
        strides = (rows.shape[1], self.header.sample_bytes)
        return np.ndarray((len(signals), count), np.dtype("<i4"), rows, strides=strides)

    @property
    def spare_bits(self) -> int:
        """How many of a word's high bits belong to the next sample."""
        return 32 - 8 * self.header.sample_bytes

    def counts(self, signal: HeaderSignal, start: int, count: int) -> NDArray[np.int32]:
        """One signal's digital values."""
        words: NDArray[np.int32] = self.words([signal], start, count)[0]
        return (words << self.spare_bits) >> self.spare_bits
