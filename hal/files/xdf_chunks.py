"""The chunks of an XDF file that pyxdf should be given: all but those that a crash has spoilt.

pyxdf is shown only a few of each stream's timestamps, to save memory. It then can't count the samples, which it must
do to repair a corrupt last clock offset. So that repair is made here, before it reads.
"""

import gzip
import io
import struct
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any
from xml.etree.ElementTree import ParseError, fromstring

import numpy as np

from hal.files.libraries import damaged

_MAGIC, _GZIP_MAGIC = b"XDF:", b"\x1f\x8b"
_SAMPLES, _CLOCK_OFFSET, _FOOTER = 3, 4, 6  # the tags of chunks
_BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")  # LabRecorder writes it every few seconds
_PIECE_BYTES = 1 << 20  # read at a time, so that a wrong length can't fill the memory
_OUTLIER_RATIO = 10.0  # of a last clock offset's distance from the others to the usual one; pyxdf's own limit
_MAD_TO_SD = 1.4826  # for a normal distribution


@dataclass
class _StreamChunks:
    samples: int = 0
    footer_samples: int | None = None
    offsets: list[tuple[float, float]] = field(default_factory=list)
    """When each clock offset was measured, and its value."""
    last_offset_bytes: range = range(0)

    def ends_in_garbage(self) -> bool:
        """A program that quits while it is recorded may leave a made-up sample, and a clock offset to match."""
        if self.footer_samples is None or self.samples <= self.footer_samples or len(self.offsets) < 3:
            return False
        times_s, values_s = np.array(self.offsets).T
        usual_s = np.median(values_s[:-1])
        spread_s = _MAD_TO_SD * np.median(np.abs(values_s[:-1] - usual_s))
        is_on_time = abs(times_s[-1] - times_s[-2]) <= _OUTLIER_RATIO * np.median(np.diff(times_s[:-1]))
        return not (is_on_time and abs(values_s[-1] - usual_s) <= _OUTLIER_RATIO * spread_s)


class XdfChunks:
    """One pass over a file's chunks, which looks at little more than their lengths."""

    def __init__(self, path: Path) -> None:
        self._path, self._end = path, len(_MAGIC)
        self._streams = defaultdict[int, _StreamChunks](_StreamChunks)
        self.is_cut = True
        """Whether the file ends within a chunk."""
        with _unpacked(path) as file, suppress(EOFError):
            if file.read(len(_MAGIC)) != _MAGIC:
                raise damaged(path, "it doesn't begin as an XDF file does")
            while first_byte := file.read(1):
                self._take_chunk(file, first_byte[0])
            self.is_cut = False
        if self.is_cut and self._goes_on():
            raise damaged(path, f"its chunk at byte {self._end:,} can't be read, and more follow")
        spoilt = {number: each for number, each in self._streams.items() if each.ends_in_garbage()}
        self.true_samples = {number: each.footer_samples or 0 for number, each in spoilt.items()}
        """For each stream that ends in garbage, by its number, how many of its samples are real."""
        self._skipped = sorted(
            (each.last_offset_bytes for each in spoilt.values()), key=lambda part: part.start
        )

    @contextmanager
    def sound_bytes(self) -> Iterator[IO[bytes]]:
        """The unpacked file, without what is spoilt."""
        edges = [0, *(edge for part in self._skipped for edge in (part.start, part.stop)), self._end]
        with _unpacked(self._path) as file:
            yield io.BufferedReader(_Parts(file, list(map(range, edges[::2], edges[1::2]))))

    def _take_chunk(self, file: IO[bytes], length_bytes: int) -> None:
        """Raises EOFError unless the chunk is whole. Zeros that a crash left at the end are no chunk."""
        if length_bytes not in (1, 4, 8):
            raise EOFError
        length = int.from_bytes(_exactly(file, length_bytes), "little")
        start = _exactly(file, min(length, _PIECE_BYTES))
        for left in range(length - len(start), 0, -_PIECE_BYTES):
            _exactly(file, min(left, _PIECE_BYTES))
        place = range(self._end, self._end + 1 + length_bytes + length)
        tag, number = int.from_bytes(start[:2], "little"), int.from_bytes(start[2:6], "little")
        content = start[6:]
        if tag == _SAMPLES and content:
            self._streams[number].samples += int.from_bytes(content[1 : 1 + content[0]], "little")
        elif tag == _CLOCK_OFFSET:
            self._streams[number].offsets.append(struct.unpack("<dd", content))
            self._streams[number].last_offset_bytes = place
        elif tag == _FOOTER:
            with suppress(ParseError, ValueError):
                self._streams[number].footer_samples = int(fromstring(content).findtext("sample_count", ""))
        self._end = place.stop

    def _goes_on(self) -> bool:
        """Whether a boundary lies beyond the last whole chunk, which shows damage in the middle and not a cut."""
        with _unpacked(self._path) as file, suppress(EOFError, zlib.error):
            file.seek(self._end)
            held = b""
            while piece := file.read(_PIECE_BYTES):
                if _BOUNDARY in (held := held[-len(_BOUNDARY) :] + piece):
                    return True
        return False


def _unpacked(path: Path) -> Any:
    """By what the file holds, whatever its name."""
    with path.open("rb") as file:
        is_packed = file.read(len(_GZIP_MAGIC)) == _GZIP_MAGIC
    return gzip.open(path) if is_packed else path.open("rb")


def _exactly(file: IO[bytes], count: int) -> bytes:
    if len(content := file.read(count)) < count:
        raise EOFError
    return content


class _Parts(io.RawIOBase):
    """Some ranges of a file's bytes, one after another."""

    def __init__(self, file: IO[bytes], parts: list[range]) -> None:
        self._file, self._parts, self._given = file, [part for part in parts if part], 0

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._given

    def readinto(self, buffer: Any) -> int:
        if not self._parts:
            return 0
        part = self._parts.pop(0)
        self._file.seek(part.start)
        content = _exactly(self._file, min(len(part), len(buffer)))
        if rest := part[len(content) :]:
            self._parts.insert(0, rest)
        buffer[: len(content)] = content
        self._given += len(content)
        return len(content)
