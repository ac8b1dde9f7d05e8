"""A Biopac AcqKnowledge file, through bioread."""

import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from hal.files.channels import named_apart
from hal.files.clipping import clipped
from hal.files.header import uv_per_unit
from hal.files.libraries import damaged, library, quietly
from hal.files.recorded import MicrovoltRecording
from hal.files.roles import OfferedChannel, assign_roles, idle_at_zero
from hal.files.spool import Spool
from hal.files.timeline import Break, spans_between
from hal.files.triggers import NO_RULES, Line, TriggerRules
from protocol.results import Notice
from protocol.triggers.status_word import TRIGGER_BITS

_DIGITAL_LINES = "Digital lines"
"""The label of the code that all digital channels make together."""
_APPEND = "apnd"  # the marker at which acquisition was started again
_SEGMENT_LABEL = re.compile(r"(segment|append)\s*\d+\b", re.IGNORECASE)
_RAIL_COUNTS = 32767  # the converter has 16 bits
_HIGH = 0.5  # a digital channel is 0 and 5 V, or 0 and 1
_UNPACKED_BYTES = 1 << 20  # large enough that the calls cost nothing


class AcqRecording(MicrovoltRecording):
    """bioread can't seek, so the channels that are used are first copied to temporary files."""

    def __init__(self, path: Path, wanted: Sequence[str] = (), rules: TriggerRules = NO_RULES) -> None:
        bioread = library("bioread", path)
        with quietly(path, "bioread"), path.open("rb") as file:
            reader = bioread.reader_for_streaming(file)
            content = reader.datafile
            # The markers follow the samples, so a file that is cut short has none, not even an empty list.
            if content is None or content.event_markers is None:
                raise damaged(path, "its headers or its end can't be read as AcqKnowledge's")
            if reader.is_compressed and len(reader.channel_compression_headers) < len(content.channels):
                raise damaged(path, "it ends before its last channel")
            names, label_notices = named_apart([each.name.strip() for each in content.channels], wanted, path)
            self._channels = dict(zip(names, content.channels, strict=True))
            digital = [label for label in self._channels if label.casefold().startswith("digital")]
            offered = [
                OfferedChannel(label, _rate_hz(each), _why_unusable(each), label in digital)
                for label, each in self._channels.items()
            ]
            roles = assign_roles(path, offered, wanted, rules)
            used = {*roles.eeg, *roles.lines}
            self._spools = {label: Spool(self._channels[label].dtype) for label in used}
            self._copy(file, reader)
        for label, spool in self._spools.items():
            if len(spool) != self._channels[label].point_count or not len(spool):
                raise damaged(path, f"{label!r} lacks samples")

        self._eeg, samples = roles.eeg, min(len(self._spools[label]) for label in roles.eeg)
        super().__init__(path, roles.rate_hz, roles.eeg, samples)
        # Digital channels all have one label by default, which needs no warning.
        self.notices += [each for each in label_notices if "digital" not in each.message.casefold()]
        self.notices += roles.notices
        if blank := [label for label in roles.eeg if not self._channels[label].units.strip()]:
            message = f"the header gives no unit for {', '.join(blank)}, so µV is assumed"
            self.notices.append(Notice(code="unit_assumed", message=message))
        if started := content.earliest_marker_created_at:
            self.started = started.replace(tzinfo=None)

        # Markers count samples at the file's base rate.
        divider = self._channels[roles.eeg[0]].frequency_divider
        marks = [(round(each.sample_index / divider), each) for each in content.event_markers]
        joins = {at for at, each in marks if _is_append(each) and at}
        self.spans = spans_between([Break(at, restart_at=0) for at in joins], samples, 0)
        annotations = [(at, each.text.strip() or each.type) for at, each in marks if not _is_append(each)]

        self._digital = digital[: TRIGGER_BITS.bit_length()]
        lines = [self._line(label) for label in roles.lines]
        if len(digital) > 1:
            fastest = max(line.relative_rate for line in lines if line.label in self._digital)
            lines.insert(0, Line(_DIGITAL_LINES, relative_rate=fastest))
        self.find_triggers(rules, lines, annotations)
        self.restore_reference(wanted, {})

    @property
    def labels(self) -> list[str]:
        """Every channel."""
        return list(self._channels)

    def read_uv(self, start: int, stop: int) -> NDArray[Any]:
        """(channels, stop - start). Clipped counts become NaN."""
        values_uv = np.empty((len(self._eeg), stop - start))
        for row, label in zip(values_uv, self._eeg, strict=True):
            stored = self._spools[label].rows(start, stop)[:, 0]
            row[:] = self._scaled(label, stored) * self._uv_per_unit(label)
            railed = ((stored >= _RAIL_COUNTS) | (stored <= -_RAIL_COUNTS)) & (stored.dtype.kind == "i")
            if (runs := clipped(railed)).any():
                row[runs] = np.nan
                notice = Notice(code="clipping", message=f"{label} is clipped in the file")
                self.notices += [notice] * (notice not in self.notices)
        return values_uv

    def read_line(self, label: str, start: int, stop: int) -> NDArray[Any]:
        """(stop - start,). The first digital channel in the file is bit 0 of their code."""
        own = np.arange(start, stop)
        if label in self._channels:
            values = self._held(label, own)
            if label in self._digital:
                return np.asarray(values > _HIGH, np.int32)
            return idle_at_zero(values * self._uv_per_unit(label))
        dividers = [self._channels[each].frequency_divider for each in self._digital]
        codes = np.zeros(len(own), np.int32)
        for bit, (each, divider) in enumerate(zip(self._digital, dividers, strict=True)):
            codes[self._held(each, own * min(dividers) // divider) > _HIGH] |= 1 << bit
        return codes

    def _line(self, label: str) -> Line:
        channel = self._channels[label]
        return Line(label, label not in self._digital, _rate_hz(channel) / self.stream.sample_rate_hz)

    def _held(self, label: str, places: NDArray[np.int64]) -> NDArray[np.float64]:
        """(places,), which ascend. Channels end a sample or so apart, so the last value goes on."""
        places = np.minimum(places, len(self._spools[label]) - 1)
        stored = self._spools[label].rows(int(places[0]), int(places[-1]) + 1)[:, 0]
        return self._scaled(label, stored[places - places[0]])

    def _scaled(self, label: str, stored: NDArray[Any]) -> NDArray[np.float64]:
        """(samples,), in the channel's own unit."""
        channel = self._channels[label]
        return np.asarray(stored.astype(np.float64) * channel.raw_scale_factor + channel.raw_offset)

    def _uv_per_unit(self, label: str) -> float:
        return uv_per_unit(self._channels[label].units.strip()) or 1.0

    def _copy(self, file: BinaryIO, reader: Any) -> None:
        spools = {at: self._spools[label] for at, label in enumerate(self._channels) if label in self._spools}
        if not reader.is_compressed:
            for chunks in reader.stream(list(spools)):
                for at, spool in spools.items():
                    spool.append(chunks[at].buffer.tobytes())
            return
        # bioread unpacks only a whole channel at once, but it says where each one's zlib stream is.
        for at, spool in spools.items():
            file.seek(reader.channel_compression_headers[at].compressed_data_offset)
            unpacker = zlib.decompressobj()
            while not unpacker.eof and (packed := unpacker.unconsumed_tail or file.read(_UNPACKED_BYTES)):
                spool.append(unpacker.decompress(packed, _UNPACKED_BYTES))
            spool.append(unpacker.flush())


def _is_append(marker: Any) -> bool:
    """Before AcqKnowledge 4 a marker has no type, and only the label that the program gives it shows what it is."""
    if marker.type_code is None:
        return bool(_SEGMENT_LABEL.match(marker.text.strip()))
    return bool(marker.type_code == _APPEND)


def _rate_hz(channel: Any) -> float:
    """The file gives an interval in ms, whose inverse is a little off a round rate."""
    return round(float(channel.samples_per_second), 6)


def _why_unusable(channel: Any) -> str:
    unit = channel.units.strip()
    return "" if uv_per_unit(unit) else f"is in {unit!r}, which is not a voltage"
