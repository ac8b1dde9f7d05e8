"""A run's raw samples: BDF files for any reader, and an index that gives back exactly what the engine saw."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from edge.storage import files, layout
from edge.storage.layout import DroppedBlock, OutsideWarning, RawEntry, RawSpan
from edge.storage.raw_checksums import RawChecksumWriter
from hal.files import BdfWriter, Recording
from protocol.checksum import with_checksum
from protocol.errors import InputError
from protocol.results import Notice
from protocol.wire.block import RAIL_24_BIT_COUNTS, Block
from protocol.wire.codec import BlockDecoder, encode_block

MAX_BDF_FILES = 999  # their names have three digits

_ENTRY: TypeAdapter[RawEntry] = TypeAdapter(RawEntry)
_PIECE_SAMPLES = 16_384  # half a megabyte of 8 channels


class RawWriter:
    """An index entry is written before the samples that it describes, so a crash leaves the two in step."""

    def __init__(self, folder: Path) -> None:
        self.beyond_24_bits = False
        self._folder = folder
        self._bdf: BdfWriter | None = None
        self._span: RawSpan | None = None
        self._checksums = RawChecksumWriter(folder)
        self._files = self._recorded = self._next_sample = 0

    def write(self, block: Block) -> None:
        """Add a block that came in turn."""
        span, bdf = self._span, self._bdf
        if span is None or bdf is None or self._needs_new_file(span, block):
            span, bdf = None, self._open_next_file()
        self._checksums.uncover_the_rest(bdf.path.name)
        exact_dtype, has_status = self._exact_dtype(block), block.status is not None
        if (
            span is None
            or block.first_sample != self._next_sample
            or (span.stream, span.has_status, span.exact_dtype) != (block.stream, has_status, exact_dtype)
        ):
            self._span = RawSpan(
                at=self._recorded,
                file=self._files,
                stream=block.stream,
                first_sample=block.first_sample,
                has_status=has_status,
                exact_dtype=exact_dtype,
            )
            self._index(self._span)
        if exact_dtype is not None:
            files.append(self._folder / layout.RAW_EXACT_FILE, block.samples.tobytes())
        bdf.write(block)
        self._recorded += len(block.samples)
        self._next_sample = block.next_sample

    def write_dropped(self, block: Block) -> None:
        """Add a block that came out of turn."""
        frames = encode_block(block)
        files.append(self._folder / layout.RAW_EXACT_FILE, b"".join(frames))
        self._index(DroppedBlock(at=self._recorded, frame_bytes=list(map(len, frames))))

    def write_warning(self, notice: Notice) -> None:
        """Note a warning that was added to the results."""
        self._index(OutsideWarning(at=self._recorded, notice=notice))

    def sync(self, at_rest: bool = False) -> None:
        """Put everything so far on the disk, and then its checksums.

        The BDF's unfinished record is soon written again, so it gets a checksum only if the source is `at_rest`.
        """
        if self._bdf is not None:
            self._bdf.sync()
        self._store_checksums(self._bdf, at_rest)

    def close(self) -> None:
        """Finish the files."""
        bdf, self._bdf = self._bdf, None
        if bdf is not None:
            bdf.close()
        self._store_checksums(bdf, at_rest=True)

    def _store_checksums(self, bdf: BdfWriter | None, at_rest: bool) -> None:
        exact = self._folder / layout.RAW_EXACT_FILE
        files.sync(self._folder / layout.RAW_INDEX_FILE, exact)
        if exact.exists():
            self._checksums.cover(exact.name, [range(exact.stat().st_size)])
        if bdf is not None and bdf.samples:
            self._checksums.cover(bdf.path.name, bdf.settled_bytes())
            if at_rest:
                self._checksums.cover_the_rest(bdf.path.name)
        self._checksums.store()

    def _index(self, entry: RawSpan | DroppedBlock | OutsideWarning) -> None:
        files.append(self._folder / layout.RAW_INDEX_FILE, with_checksum(entry.model_dump_json()))

    def _needs_new_file(self, span: RawSpan, block: Block) -> bool:
        old, new = span.stream, block.stream
        return (
            (old.channels, old.sample_rate_hz, old.uv_per_count, old.rail_counts)
            != (new.channels, new.sample_rate_hz, new.uv_per_count, new.rail_counts)
            or (span.exact_dtype == "float32") != (block.samples.dtype == np.float32)
            or (old.id == new.id and block.first_sample < self._next_sample)
        )

    def _open_next_file(self) -> BdfWriter:
        self.close()
        if self._files == MAX_BDF_FILES:
            raise InputError(f"the stream has changed its format {MAX_BDF_FILES} times")
        self._files += 1
        self._bdf = BdfWriter(self._folder / layout.bdf_name(self._files))
        return self._bdf

    def _exact_dtype(self, block: Block) -> Literal["float32", "int32"] | None:
        values = block.samples
        if values.dtype != np.int32:
            return "float32" if values.dtype == np.float32 else None
        if not self.beyond_24_bits:
            self.beyond_24_bits = bool(
                values.max() > RAIL_24_BIT_COUNTS or values.min() < ~RAIL_24_BIT_COUNTS
            )
        return "int32" if self.beyond_24_bits else None


class _BdfSamples:
    """A file's real samples in order, without the filler in its gaps and its last record."""

    def __init__(self, path: Path) -> None:
        self._blocks = Recording(path).blocks()
        self._counts: NDArray[Any] = np.empty(0)
        self._status: NDArray[np.uint32] | None = None

    def take(self, most: int) -> tuple[NDArray[Any], NDArray[np.uint32] | None]:
        if not len(self._counts) and (block := next(self._blocks, None)):
            self._counts, self._status = block.counts(), block.status
        counts, self._counts = self._counts[:most], self._counts[most:]
        if self._status is None:
            return counts, None
        status, self._status = self._status[:most], self._status[most:]
        return counts, status


def _read(exact: BinaryIO | None, size: int) -> bytes:
    content = exact.read(size) if exact else b""
    if len(content) < size:
        raise InputError(f"the run's {layout.RAW_EXACT_FILE} is missing or cut short; restore it from a copy")
    return content


def read_index(folder: Path) -> Iterator[RawSpan | DroppedBlock | OutsideWarning]:
    """The index's entries. Raises ValueError at one that is damaged."""
    return map(_ENTRY.validate_json, files.whole_lines(folder / layout.RAW_INDEX_FILE))


def read_raw(folder: Path, finished: bool) -> Iterator[Block | Notice]:
    """What the engine was given, in order: blocks, and warnings from outside.

    An unfinished run ends where its samples do.
    """
    entries = read_index(folder)
    entry, span, samples, at = next(entries, None), None, None, 0
    with contextlib.ExitStack() as stack:
        exact_path = folder / layout.RAW_EXACT_FILE
        exact = stack.enter_context(exact_path.open("rb")) if exact_path.exists() else None
        while True:
            while entry is not None and entry.at == at:
                if isinstance(entry, RawSpan):
                    if span is None or span.file != entry.file:
                        try:
                            samples = _BdfSamples(folder / layout.bdf_name(entry.file))
                        except InputError:
                            if finished or span is None:
                                raise
                            return
                    span = entry
                elif isinstance(entry, OutsideWarning):
                    yield entry.notice
                else:
                    yield BlockDecoder().decode([_read(exact, size) for size in entry.frame_bytes])
                entry = next(entries, None)
            if span is None or samples is None:
                return
            counts, status = samples.take(min(_PIECE_SAMPLES, entry.at - at) if entry else _PIECE_SAMPLES)
            if not len(counts):
                return
            if span.exact_dtype is not None:
                counts = np.frombuffer(_read(exact, 4 * counts.size), span.exact_dtype).reshape(counts.shape)
            first_sample = span.first_sample + at - span.at
            yield Block(span.stream, first_sample, counts, status if span.has_status else None)
            at += len(counts)
