"""Holds a run's raw files against each other, so that none can be missing or cut short unnoticed."""

import contextlib
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path

from edge.storage import layout
from edge.storage.layout import DroppedBlock, RawSpan
from edge.storage.raw import read_index
from hal.files import Recording
from protocol.errors import InputError
from protocol.wire.block import Block

_EXACT_VALUE_BYTES = 4  # an int32 or a float32


class RawAudit:
    """What the raw files of one folder hold, and what is wrong with them.

    In a run that didn't finish, the last BDF may end anywhere. That is no fault.
    """

    def __init__(self, folder: Path, finished: bool) -> None:
        self.faults: dict[str, str] = {}
        """By a file's name, what is wrong with it."""
        self._folder, self._finished = folder, finished
        self._spans: list[RawSpan] = []
        self._dropped_bytes = 0
        self._read_index()
        on_disk = (layout.bdf_number(path.name) for path in folder.iterdir())
        self.files = max([0, *filter(None, on_disk), *(span.file for span in self._spans)])
        """How many BDF files there should be."""
        self._recordings: dict[int, Recording] = {}
        for number in range(1, self.files + 1):
            self._check_bdf(number)
        if not self.faults:
            self._check_exact()

    @property
    def duration_s(self) -> float:
        """Of the samples that can be read."""
        return sum(each.samples / each.stream.sample_rate_hz for each in self._recordings.values())

    def bdf_blocks(self) -> Iterator[Block]:
        """Whatever the BDF files give by themselves, for when the index can't be followed."""
        for recording in self._recordings.values():
            yield from recording.blocks()

    def _read_index(self) -> None:
        try:
            for entry in read_index(self._folder):
                if isinstance(entry, RawSpan):
                    self._spans.append(entry)
                elif isinstance(entry, DroppedBlock):
                    self._dropped_bytes += sum(entry.frame_bytes)
        except ValueError:
            self.faults[layout.RAW_INDEX_FILE] = "damaged"

    def _check_bdf(self, number: int) -> None:
        name, may_end_anywhere = layout.bdf_name(number), not self._finished and number == self.files
        with contextlib.suppress(InputError):
            self._recordings[number] = Recording(self._folder / name)
        if (recording := self._recordings.get(number)) is None:
            if not may_end_anywhere:
                self._note(name, "unreadable")
            return
        starts = [span.at for span in self._spans if span.file == number]
        # The BDF marks its own gaps and restarts. Without one of them, the index would join two stretches.
        lengths = [span.stop - span.start for span in recording.spans]
        if not starts or not set(accumulate(lengths[:-1], initial=starts[0])) <= set(starts):
            self._note(layout.RAW_INDEX_FILE, "cut short")
            return
        next_file_at = next((span.at for span in self._spans if span.file > number), 0)
        lacks_records = any(notice.code in ("record_count", "truncated") for notice in recording.notices)
        if starts[0] + recording.samples < next_file_at or (lacks_records and not may_end_anywhere):
            self._note(name, "cut short")

    def _check_exact(self) -> None:
        recorded = sum(recording.samples for recording in self._recordings.values())
        needed_bytes = self._dropped_bytes
        for span, stop in zip(self._spans, [*(each.at for each in self._spans[1:]), recorded], strict=False):
            if span.exact_dtype is not None:
                samples = max(0, min(stop, recorded) - span.at)
                needed_bytes += samples * len(span.stream.channels) * _EXACT_VALUE_BYTES
        path = self._folder / layout.RAW_EXACT_FILE
        if needed_bytes > (path.stat().st_size if path.exists() else 0):
            self._note(path.name, "cut short")

    def _note(self, name: str, fault: str) -> None:
        self.faults.setdefault(name, fault if (self._folder / name).exists() else "missing")
