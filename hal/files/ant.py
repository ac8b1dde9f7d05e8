"""An ANT Neuro CNT file, through antio. MNE's reader also asks it for the patient, which crashes if there is none."""

import re
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hal.files.breaks import merged
from hal.files.channels import named_apart
from hal.files.companions import beside, read_text
from hal.files.header import uv_per_unit
from hal.files.libraries import damaged, failures_named, library, quietly
from hal.files.markers import Marker
from hal.files.recorded import MicrovoltRecording
from hal.files.roles import OfferedChannel, assign_roles, idle_at_zero
from hal.files.timeline import Break, spans_between
from hal.files.triggers import NO_RULES, Line, TriggerRules
from protocol.errors import InputError

_SIZE_BYTES = {b"RIFF": 4, b"RF64": 8}  # by a file's first bytes: how wide the size that follows them is
_LISTED_VALUES = 1 << 17  # 4 MB as a Python list
_DISCONNECTED, _RECONNECTED = "amplifier disconnected", "amplifier reconnected"
_JOIN_CODES = ("__", "rs")  # the library's own codes for a discontinuity and for a reset of the offset
_LARGEST_PORT_CODE = 255  # the amplifier's trigger port has 8 bits; the program numbers typed notes from 1000
_SEGMENT_COUNT = re.compile(r"NumberSegments=\s*(\d+)")
_SEGMENT = re.compile(r"\s*[-+.\de]+\s+[-+.\de]+\s+(\d+)\s*", re.IGNORECASE)  # a date, a fraction, a length


def is_ant(path: Path) -> bool:
    """Neuroscan's files have the same suffix."""
    with failures_named(path):
        return path.is_file() and _first_bytes(path)[:4] in _SIZE_BYTES


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4 + max(_SIZE_BYTES.values()))


class AntRecording(MicrovoltRecording):
    """Its events are annotations. Its pauses are listed in a .seg file, or show as the amplifier's disconnection."""

    def __init__(self, path: Path, wanted: Sequence[str] = (), rules: TriggerRules = NO_RULES) -> None:
        antio = library("antio", path)
        with quietly(path, "antio"):
            # The library's C code would print its own complaint.
            head = _first_bytes(path)
            if int.from_bytes(head[4 : 4 + _SIZE_BYTES[head[:4]]], "little") > path.stat().st_size:
                raise damaged(path, "it is shorter than its header says")
            segment_samples = _later_segments(path)
            file = self._file = antio.read_cnt(path)
            rate_hz, samples = float(file.get_sample_frequency()), file.get_sample_count()
            described = [file.get_channel(row, encoding="latin-1") for row in range(file.get_channel_count())]
            events = [file.get_trigger(index) for index in range(file.get_trigger_count())]
            started = file.get_start_time_and_fraction()
        names, label_notices = named_apart([each[0] for each in described], wanted, path)
        units = dict(zip(names, (each[1] for each in described), strict=True))
        self._rows = {label: row for row, label in enumerate(units)}
        self._uv_per_value = np.array([[uv_per_unit(unit) or 1.0] for unit in units.values()], np.float32)
        offered = [
            OfferedChannel(
                label, rate_hz, "" if uv_per_unit(unit) else f"is in {unit!r}, which is not a voltage"
            )
            for label, unit in units.items()
        ]
        roles = assign_roles(path, offered, wanted, rules)
        super().__init__(path, rate_hz, roles.eeg, samples)
        self._eeg = roles.eeg
        self.notices += label_notices + roles.notices
        self.started = started.replace(tzinfo=None) if started else None

        if sum(segment_samples) > samples:
            raise InputError(
                f"the .seg file beside {path} lists more samples than it has, so it is another recording's; "
                "put the right one there"
            )
        breaks, markers = _breaks_and_markers(events)
        # The .seg file gives no length for the first segment, so the others are counted back from the end.
        breaks += [Break(samples - length, restart_at=0) for length in accumulate(reversed(segment_samples))]
        self.spans = spans_between(merged(breaks), samples, 0)
        self.find_triggers(rules, [Line(label, is_voltage=True) for label in roles.lines], markers)
        self.restore_reference(wanted, {name: each[2] for name, each in zip(names, described, strict=True)})

    @property
    def labels(self) -> list[str]:
        """Every channel."""
        return list(self._rows)

    def read_uv(self, start: int, stop: int) -> NDArray[Any]:
        """(channels, stop - start)."""
        return self._read(start, stop)[[self._rows[label] for label in self._eeg]]

    def read_line(self, label: str, start: int, stop: int) -> NDArray[Any]:
        """(stop - start,)."""
        return idle_at_zero(self._read(start, stop)[self._rows[label]])

    def _read(self, start: int, stop: int) -> NDArray[Any]:
        """(every channel, stop - start), in µV."""
        values = np.empty((stop - start, len(self._rows)), np.float32)
        step = max(1, _LISTED_VALUES // len(self._rows))
        with failures_named(self._source):
            # As lists, since the library never frees the arrays that it gives.
            for at in range(start, stop, step):
                listed = self._file.get_samples(at, min(at + step, stop))
                values[at - start : at - start + step] = np.reshape(listed, (-1, len(self._rows)))
        return np.asarray(values.T * self._uv_per_value)


def _later_segments(path: Path) -> list[int]:
    """The samples in each segment but the first. The library reads this file too, and crashes on a bad one."""
    if not (listing := beside(path, ".seg")):
        return []
    first, *lines = read_text(listing).splitlines() or [""]
    count, segments = _SEGMENT_COUNT.match(first), [_SEGMENT.fullmatch(line) for line in lines]
    if not count or int(count[1]) != len(segments) + 1 or not all(segments):
        raise damaged(listing, "it doesn't list the segments that it counts")
    return [int(segment[1]) for segment in segments if segment]


def _breaks_and_markers(events: Sequence[Any]) -> tuple[list[Break], list[Marker]]:
    """From antio's events. A note that somebody typed has a number too, but is no trigger."""
    breaks, markers, disconnected_at = [], [], None
    for code, sample, _, condition, description, impedances in events:
        words = (condition or "").casefold()
        if words in (_DISCONNECTED, _RECONNECTED) or code.casefold() in _JOIN_CODES:
            breaks.append(Break(sample, restart_at=0))
            if words == _RECONNECTED and disconnected_at is not None:
                breaks.append(Break(disconnected_at, filler=sample - disconnected_at))
            disconnected_at = sample if words == _DISCONNECTED else None
        elif impedances is None:
            is_from_port = code.isdecimal() and int(code) <= _LARGEST_PORT_CODE
            note = "" if is_from_port else condition or description
            markers.append(Marker(sample, f"{code}/{note}" if note else code))
    return breaks, markers
