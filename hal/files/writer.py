"""Writes blocks to a BDF+ file that is valid at every moment."""

import json
import math
import os
import unicodedata
from collections import deque
from datetime import datetime
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from hal.files.annotations import EQUIPMENT, EXACT, FORMAT_VERSION, GAP, PADDING, RESTART, Annotation
from hal.files.header import BDF_MAGIC, FILE_FIELDS, PART_BYTES, SIGNAL_FIELDS, HeaderSignal, implied_rate_hz
from protocol.errors import InputError
from protocol.wire.block import RAIL_24_BIT_COUNTS, Block, Stream

BIOSEMI_UV_PER_COUNT = 1 / 32  # ±262,144 µV over 24 bits
MAX_FILLED_GAP_S = 10.0  # a longer gap is only marked, so that a stray index can't fill the disk

_MAX_RECORD_BYTES = 8 << 20  # EDFlib refuses records of over 15 MiB
_MARK_BYTES = 600  # in each record: its time, and several annotations
_RECORD_COUNT = range(236, 244)  # that field's bytes in the header
_UNITS, _LARGEST_FIELD = (("uV", 1.0), ("mV", 1e3), ("V", 1e6)), 9_999_999  # eight characters, with the sign
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


def _eight_characters(value: float) -> str:
    text = f"{value:.7f}"
    decimals = max(0, 7 - text.index("."))
    return f"{value:.{decimals}f}".rstrip("0").rstrip(".") if decimals else f"{value:.0f}"


def _record_samples(stream: Stream) -> int:
    """A second's worth, or a half, a quarter and so on where other readers would refuse so large a record."""
    samples = stream.sample_rate_hz
    while samples * 3 * (len(stream.channels) + 1) > _MAX_RECORD_BYTES:
        samples /= 2
    return max(1, round(samples))


def _labels(channels: tuple[str, ...]) -> list[str]:
    """Labels that fit the header, differ from each other, and aren't taken for Status."""
    labels: list[str] = []
    for number, name in enumerate(channels, 1):
        plain = unicodedata.normalize("NFKD", name)
        label = "".join(letter for letter in plain if " " <= letter <= "~").strip()[:16].strip()
        signal = HeaderSignal(label, "", (0, 0), (0, 0), 0, 0)
        if not label or signal.is_status or signal.is_annotations or label.lower() in map(str.lower, labels):
            label = f"{label[:11]}#{number}"
        labels.append(label)
    return labels


class BdfWriter:
    """Streams blocks to a new file. The first block settles its channels, rate and scale.

    Whole records are written as they fill, so a killed process loses less than one: at most a second.
    Integer samples are stored as they are. Float samples are rounded to 1/32 µV, and NaN is stored
    at the rail, where it reads as clipped. A failing disk raises OSError and leaves the file readable.
    """

    def __init__(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, started: datetime | None = None
    ) -> None:
        """The header gives the time of the first block, unless the samples `started` at another."""
        self._started = started
        self.path = Path(path)
        self.samples = 0
        """Real samples taken so far."""
        self.prefiltering = ""
        """What was done to the samples, for the header. Set it before the first block."""
        self._stream: Stream | None = None
        self._records = self._filled = self._next_sample = 0
        self._marks: deque[bytes] = deque()
        self._file = self.path.open("wb" if overwrite else "xb", buffering=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def write(self, block: Block) -> None:
        """Add a block, marking a gap or a new stream before it. A repeated or late block is skipped.

        Raises InputError, having written nothing, if a new stream has other channels or another rate.
        """
        if not len(block.samples):
            return
        first, stream = self._stream is None, self._stream or self._begin(block)
        if block.stream is not stream:
            if (block.stream.channels, block.stream.sample_rate_hz) != (
                stream.channels,
                stream.sample_rate_hz,
            ):
                raise InputError(f"{self.path} can't hold other channels or another rate; start another file")
            if block.stream.id != stream.id:
                self._mark(f"{RESTART}{block.first_sample}", 0)
                self._next_sample = block.first_sample
            self._stream = block.stream
        lost = block.first_sample - self._next_sample
        if lost < 0:
            return
        if lost:
            # Filler keeps other readers' clocks right, but a wild jump mustn't fill the disk.
            filler = min(lost, round(MAX_FILLED_GAP_S * stream.sample_rate_hz))
            self._mark(f"{GAP}{lost}", filler)
            self._hold(filler)
        self._append(self._counts(block), block.status)
        self._next_sample = block.next_sample
        self.samples += len(block.samples)
        if first:
            self._write_unfinished()

    def sync(self) -> None:
        """Put everything so far on the disk, the unfinished record included."""
        self._write_unfinished()
        os.fsync(self._file.fileno())

    def settled_bytes(self) -> list[range]:
        """The parts of the file that won't be written again: all but the record count and an unfinished record."""
        if self._stream is None:
            return []
        end = self._header_bytes + self._records * len(self._record)
        return [range(_RECORD_COUNT.start), range(_RECORD_COUNT.stop, end)]

    def close(self) -> None:
        """Finish the file. One that was given no samples is removed."""
        if self._file.closed:
            return
        with self._file:
            if self._stream is None:
                self.path.unlink(missing_ok=True)
                return
            while self._marks:
                self._write_record(finished=True)
            self.sync()

    def _begin(self, block: Block) -> Stream:
        stream, channels = block.stream, len(block.stream.channels)
        is_float = block.samples.dtype == np.float32
        self._step_uv = BIOSEMI_UV_PER_COUNT if is_float else stream.uv_per_count
        self._rail = RAIL_24_BIT_COUNTS if is_float else min(stream.rail_counts, RAIL_24_BIT_COUNTS)
        self._per_record = _record_samples(stream)
        duration = _eight_characters(self._per_record / stream.sample_rate_hz)
        self._record_s = float(duration)
        full_scale_uv = abs(self._step_uv) * (self._rail + 1)
        unit, unit_uv = next(
            (each for each in _UNITS if full_scale_uv / each[1] < _LARGEST_FIELD), _UNITS[-1]
        )
        full_scale = _eight_characters(-min(max(full_scale_uv / unit_uv, 1e-5), _LARGEST_FIELD))[1:]
        labels = _labels(stream.channels)
        exact = {
            name: true
            for name, true, in_header in (
                ("first_sample", block.first_sample, 0),
                ("sample_rate_hz", stream.sample_rate_hz, implied_rate_hz(self._per_record, self._record_s)),
                ("uv_per_count", self._step_uv, float(full_scale) / (self._rail + 1)),
                ("channels", list(stream.channels), labels),
            )
            if true != in_header
        }
        if exact:
            self._mark(EXACT + json.dumps(exact), 0)
        mark_samples = math.ceil((_MARK_BYTES + sum(map(len, self._marks))) / 3)
        sample_bytes = 3 * self._per_record * (channels + 1)
        self._record = np.zeros(sample_bytes + 3 * mark_samples, np.uint8)
        self._rows = self._record[:sample_bytes].reshape(channels + 1, -1)
        self._mark_area = self._record[sample_bytes:]
        self._last = np.zeros((channels + 1, 3), np.uint8)

        whole = (-0x800000, 0x7FFFFF)
        scale = (unit, f"-{full_scale}", full_scale, -self._rail - 1, self._rail)
        eeg = (*scale, self.prefiltering, self._per_record, "")
        signals: list[tuple[object, ...]] = [(label, "", *eeg) for label in labels]
        signals.append(("Status", "Triggers and Status", "Boolean", *whole, *whole, "", self._per_record, ""))
        signals.append(("BDF Annotations", "", "", -1, 1, *whole, "", mark_samples, ""))
        now = self._started or datetime.now()
        self._header_bytes = PART_BYTES * (len(signals) + 1)
        top = {
            "magic": "",
            "patient": "X X X X",
            "recording": f"Startdate {now:%d}-{_MONTHS[now.month - 1]}-{now:%Y} X X {EQUIPMENT}{FORMAT_VERSION}",
            "date": f"{now:%d.%m.%y}",
            "time": f"{now:%H.%M.%S}",
            "header size": self._header_bytes,
            "variant": "BDF+C",
            "record count": 0,
            "record duration": duration,
            "channel count": len(signals),
        }
        text = "".join(str(top[name]).ljust(width) for name, width in FILE_FIELDS.items())
        for column, width in enumerate(SIGNAL_FIELDS.values()):
            text += "".join(str(signal[column]).ljust(width) for signal in signals)
        self._put(0, BDF_MAGIC + text[len(BDF_MAGIC) :].encode("ascii"))
        self._stream, self._next_sample = stream, block.first_sample
        return stream

    def _counts(self, block: Block) -> NDArray[np.int32]:
        counts = block.counts()
        if counts.dtype == np.int32 and block.stream.uv_per_count == self._step_uv:
            return np.asarray(counts, np.int32)
        with np.errstate(invalid="ignore"):
            scaled = np.rint(counts * np.float64(block.stream.uv_per_count / self._step_uv))
        return np.asarray(np.fmax(np.fmin(scaled, self._rail), -self._rail - 1), np.int32)

    def _append(self, counts: NDArray[np.int32], status: NDArray[np.uint32] | None) -> None:
        from hal.files.kernels import pack

        done = 0
        while done < len(counts):
            count = min(len(counts) - done, self._per_record - self._filled)
            pack(counts[done : done + count], self._rows, self._filled)
            end = 3 * (self._filled + count)
            if status is None:
                self._rows[-1, 3 * self._filled : end] = np.tile(self._last[-1], count)
            else:
                signed = (status[done : done + count] << 8).view(np.int32) >> 8
                pack(signed[:, None], self._rows[-1:], self._filled)
            self._last[:] = self._rows[:, end - 3 : end]
            self._advance(count)
            done += count

    def _hold(self, samples: int) -> None:
        while samples:
            count = min(samples, self._per_record - self._filled)
            self._repeat_last(count)
            self._advance(count)
            samples -= count

    def _repeat_last(self, count: int) -> None:
        self._rows[:, 3 * self._filled : 3 * (self._filled + count)] = np.tile(self._last, count)

    def _advance(self, count: int) -> None:
        self._filled += count
        if self._filled == self._per_record:
            self._write_record(finished=True)

    def _annotation(self, text: str, samples: int) -> bytes:
        sample_s = self._record_s / self._per_record
        onset_s = (self._records * self._per_record + self._filled) * sample_s
        return Annotation(onset_s, samples * sample_s, text).encode()

    def _mark(self, text: str, samples: int) -> None:
        self._marks.append(self._annotation(text, samples))

    def _write_unfinished(self) -> None:
        if self._filled:
            self._write_record(finished=False)

    def _write_record(self, finished: bool) -> None:
        """An unfinished record is written again later. Its padding mark is the last thing to be replaced."""
        text = Annotation(self._records * self._record_s, 0, "").encode()
        if padding := self._per_record - self._filled:
            self._repeat_last(padding)
            text += self._annotation(PADDING, padding)
        # Marks that don't fit go in the next record; each carries its own time.
        marks = self._marks.copy()
        while marks and len(text) + len(marks[0]) <= len(self._mark_area):
            text += marks.popleft()
        self._mark_area[:] = np.frombuffer(text.ljust(len(self._mark_area), b"\0"), np.uint8)
        self._put(self._header_bytes + self._records * len(self._record), self._record.data)
        self._put(_RECORD_COUNT.start, f"{self._records + 1:<8}".encode())
        if finished:
            self._records, self._filled, self._marks = self._records + 1, 0, marks

    def _put(self, offset: int, data: bytes | memoryview) -> None:
        self._file.seek(offset)
        view = memoryview(data)
        while view:
            view = view[self._file.write(view) :]
