"""A BDF or EDF file as an amplifier."""

import math
import os
import re
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, ValidationError

from hal.files.annotations import CLEANED, EQUIPMENT, EXACT, FORMAT_VERSION, read_annotations
from hal.files.bids import events_beside
from hal.files.breaks import TimedText, broken_further, marked_break, merged
from hal.files.channels import choose_channels
from hal.files.clipping import clipped
from hal.files.filters import declared_filters
from hal.files.lines import FileLines, trigger_signals
from hal.files.markers import Marker
from hal.files.records import Records
from hal.files.reference import padded, with_reference
from hal.files.status import SCAN_SAMPLES, with_idle_start
from hal.files.timeline import Break, RecordTimes, spans_between
from hal.files.triggers import NO_RULES, FileTriggers, TriggerRules
from protocol.base import Lenient
from protocol.errors import InputError
from protocol.results import Notice
from protocol.wire.block import Block, Stream

_BLOCK_BYTES = 1 << 20  # stays in the processor's cache
_BLOCK_S = 0.125  # a few of the engine's ticks
# BioSemi's header puts zero counts 15.5 counts from zero volts. Up to this, the constant is left out.
_NEGLIGIBLE_OFFSET_COUNTS = 32


class Exact(Lenient):
    """What a header's fields couldn't hold of the stream that evokd wrote to it."""

    first_sample: int = Field(0, ge=0)
    sample_rate_hz: float | None = Field(None, gt=0)
    uv_per_count: float | None = None
    channels: tuple[str, ...] | None = None


class Recording:
    """A BDF, BDF+, EDF or EDF+ file, read a block at a time. It keeps no file open between calls.

    `wanted` are the channels that the caller needs. They settle the rate where channels differ in it, and
    one that is there but can't be used is an error rather than a notice. `rules` say where its triggers are.
    """

    def __init__(
        self, path: str | os.PathLike[str], wanted: Sequence[str] = (), rules: TriggerRules = NO_RULES
    ) -> None:
        self.path = Path(path)
        with Records(self.path) as records:
            header = records.header
            self.notices = _size_notices(records)
            self.annotations, record_starts_s = read_annotations(records)
            written_by_evokd = self._check_version(header.recording)
            exact = self._exact() if written_by_evokd else Exact()
            self.started = header.started
            lines = trigger_signals(header, wanted, rules)
            channels = choose_channels(header, wanted, lines, self.path)
            self.notices += channels.notices
            self._every, self._signals = channels.every, list(channels.used.values())
            first = self._signals[0]
            self.is_cleaned = first.filters == CLEANED
            pauses = record_starts_s if header.discontinuous else {}
            timeline = RecordTimes(first.samples_per_record, header.record_s, pauses)
            rate_hz, file_samples = header.rate_hz(first), records.count * first.samples_per_record
            breaks, markers = self._marked(timeline, rate_hz, file_samples)
            table = events_beside(self.path, rate_hz, file_samples, timeline.stored)
            spans = spans_between([*timeline.pauses, *merged(breaks)], file_samples, exact.first_sample)
            self.spans = broken_further(spans, table.breaks)
            self._lines = FileLines(records, lines, first, rules)
            self.triggers = FileTriggers(str(self.path), rate_hz, file_samples, self.spans, rules)
            self.triggers.find(self._lines.lines, partial(self._lines.read, records), markers, table)
            self.notices += self.triggers.notices

        self._as_counts = all(
            math.isclose(signal.uv_per_count, first.uv_per_count, rel_tol=1e-9)
            and signal.digital == first.digital
            and sum(signal.digital) in (0, -1)
            and abs(signal.offset_uv) <= _NEGLIGIBLE_OFFSET_COUNTS * signal.uv_per_count
            for signal in self._signals
        )
        uv_per_count = first.uv_per_count if self._as_counts else 1.0
        if written_by_evokd:
            uv_per_count = exact.uv_per_count or first.physical[0] / first.digital[0] * (
                first.uv_per_unit or 1.0
            )
        names = tuple(channels.used)
        if exact.channels and len(exact.channels) == len(names) == len(self._every):
            names = exact.channels
            self._every = dict(zip(names, self._signals, strict=True))
        self.stream = Stream(
            id=f"file-{uuid.uuid4().hex}",
            sample_rate_hz=exact.sample_rate_hz or header.rate_hz(first),
            channels=names,
            uv_per_count=uv_per_count,
            file_name=self.path.name,
            filters=declared_filters(
                {name: each.filters for name, each in zip(names, self._signals, strict=True)}
            ),
        )
        if self._as_counts:
            self.stream = replace(self.stream, rail_counts=int(max(first.digital)))
        self.stream = with_reference(self.stream, self.path, wanted, {})

    @property
    def samples(self) -> int:
        """Samples per channel, without padding or the filler in gaps."""
        return sum(span.stop - span.start for span in self.spans)

    @property
    def labels(self) -> list[str]:
        """Every signal but Status and annotations, also those that `stream` leaves out."""
        return list(self._every)

    def blocks(self, block_samples: int | None = None) -> Iterator[Block]:
        """Blocks of at most `block_samples`; by default an eighth of a second, or what stays in the cache.

        They hold the file's own counts where all channels share one scale, and float32 µV otherwise.
        """
        in_cache = _BLOCK_BYTES // (4 * len(self._signals))
        size = block_samples or max(64, min(in_cache, round(_BLOCK_S * self.stream.sample_rate_hz)))
        with Records(self.path) as records:
            blocks = self._blocks(records, size)
            yield from with_idle_start(blocks) if self.triggers.track else blocks

    def status_words(self) -> Iterator[tuple[int, NDArray[np.uint32]]]:
        """The Status words alone, each piece with its first sample's place in the file.

        Where triggers are drawn from a list, an idle word at -1 comes first.
        """
        with Records(self.path) as records:
            read = partial(self._lines.read, records)
            if self.triggers.track:
                yield -1, np.zeros(1, np.uint32)
            for span in self.spans:
                for start in range(span.start, span.stop, SCAN_SAMPLES):
                    words = self.triggers.words(read, start, min(start + SCAN_SAMPLES, span.stop))
                    if words is None:
                        return
                    yield start, words

    def read_uv(self, label: str, start: int = 0, count: int | None = None) -> NDArray[np.float64]:
        """Part of one of `labels` at its own rate, scaled exactly as the header says."""
        signal = self._every[label]
        with Records(self.path) as records:
            left = records.count * signal.samples_per_record - start
            counts = records.counts(signal, start, left if count is None else min(count, left))
        return np.asarray(counts * signal.uv_per_count + signal.offset_uv, np.float64)

    def _marked(
        self, timeline: RecordTimes, rate_hz: float, samples: int
    ) -> tuple[list[Break], list[Marker]]:
        """The annotations that mark a break, and the others."""
        breaks, markers = [], []
        for each in self.annotations:
            elapsed = each.onset_s * rate_hz
            sample, in_pause = timeline.stored(round(elapsed))
            place = sample if in_pause else elapsed + sample - round(elapsed)
            length = timeline.stored(round(elapsed) + round(each.duration_s * rate_hz))[0] - sample
            if found := marked_break(TimedText(place, length, each.text), samples):
                breaks.append(found)
            elif not each.text.startswith(EXACT):
                markers.append(Marker(None if in_pause else sample, each.text))
        return breaks, markers

    def _blocks(self, records: Records, size: int) -> Iterator[Block]:
        from hal.files.kernels import interleave

        stream, restarts, read = self.stream, 0, partial(self._lines.read, records)
        for span in self.spans:
            if span.restarts != restarts:
                stream, restarts = replace(stream, id=f"{self.stream.id}-{span.restarts}"), span.restarts
            for start in range(span.start, span.stop, size):
                count = min(size, span.stop - start)
                counts = np.empty((count, len(self._signals)), np.int32)
                interleave(records.words(self._signals, start, count), records.spare_bits, counts)
                samples = counts if self._as_counts else self._microvolts(counts)
                yield Block(
                    stream,
                    span.first_sample + start - span.start,
                    padded(samples, stream),
                    self.triggers.words(read, start, start + count),
                )

    def _microvolts(self, counts: NDArray[np.int32]) -> NDArray[np.float32]:
        gains, offsets, lows, highs = np.array(
            [(signal.uv_per_count, signal.offset_uv, *signal.digital) for signal in self._signals]
        ).T
        values_uv = np.asarray(counts * gains + offsets, np.float32)
        at_rail = (counts == lows) | (counts == highs)
        if at_rail.any():
            runs = clipped(at_rail)
            values_uv[runs] = np.nan
            for channel in np.flatnonzero(runs.any(axis=0)):
                self._notice("clipping", f"{self.stream.channels[channel]} is clipped in the file")
        return values_uv

    def _notice(self, code: str, message: str) -> None:
        if (notice := Notice(code=code, message=message)) not in self.notices:
            self.notices.append(notice)

    def _check_version(self, recording_field: str) -> bool:
        match = re.search(rf" {EQUIPMENT}(\d+)$", recording_field)
        if match and int(match[1]) > FORMAT_VERSION:
            raise InputError(f"{self.path} was written by a newer evokd (format {match[1]}); upgrade evokd")
        return bool(match)

    def _exact(self) -> Exact:
        texts = [annotation.text for annotation in self.annotations if annotation.text.startswith(EXACT)]
        try:
            return Exact.model_validate_json(texts[0].removeprefix(EXACT)) if texts else Exact()
        except ValidationError:
            raise InputError(f"{self.path} has a damaged first annotation; copy the file again") from None


def _size_notices(records: Records) -> list[Notice]:
    header = records.header
    if not records.count:
        raise InputError(
            f"{records.path} is cut short: it has a header but not one whole record; copy or record it again"
        )
    held = f"{records.count} whole records ({records.count * header.record_s:g} s)"
    notices = []
    if header.stated_records < 0:
        message = f"the header's record count is -1, as when a recording isn't closed; read {held}"
        notices.append(Notice(code="record_count", message=message))
    elif header.stated_records != records.count:
        cause = "the file is truncated" if header.stated_records > records.count else "it wasn't updated"
        message = f"the header's record count is {header.stated_records}, but {cause}; read {held}"
        notices.append(Notice(code="record_count", message=message))
    if records.spare_bytes:
        message = f"the last record is cut short and was left out; read {held}"
        notices.append(Notice(code="truncated", message=message))
    return notices
