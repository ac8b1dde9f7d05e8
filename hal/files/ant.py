"""An ANT Neuro CNT file, through antio. MNE's reader also asks it for the patient, which crashes if there is none."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hal.files.channels import unique_names
from hal.files.header import uv_per_unit
from hal.files.libraries import damaged, failures_named, library, quietly
from hal.files.recorded import MicrovoltRecording
from hal.files.roles import OfferedChannel, assign_roles, idle_at_zero
from hal.files.timeline import Break, spans_between
from hal.files.triggers import NO_RULES, Line, TriggerRules

_SIZE_BYTES = {b"RIFF": 4, b"RF64": 8}  # by a file's first bytes: how wide the size that follows them is
_LISTED_VALUES = 1 << 17  # 4 MB as a Python list
_BREAKS = ("amplifier disconnected", "amplifier reconnected")


def is_ant(path: Path) -> bool:
    """Neuroscan's files have the same suffix."""
    with failures_named(path):
        return path.is_file() and _first_bytes(path)[:4] in _SIZE_BYTES


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4 + max(_SIZE_BYTES.values()))


class AntRecording(MicrovoltRecording):
    """Its events are annotations, and the amplifier's disconnection is a pause."""

    def __init__(self, path: Path, wanted: Sequence[str] = (), rules: TriggerRules = NO_RULES) -> None:
        antio = library("antio", path)
        with quietly(path, "antio"):
            # The library's C code would print its own complaint.
            head = _first_bytes(path)
            if int.from_bytes(head[4 : 4 + _SIZE_BYTES[head[:4]]], "little") > path.stat().st_size:
                raise damaged(path, "it is shorter than its header says")
            file = self._file = antio.read_cnt(path)
            rate_hz, samples = float(file.get_sample_frequency()), file.get_sample_count()
            described = [file.get_channel(row, encoding="latin-1") for row in range(file.get_channel_count())]
            events = [file.get_trigger(index) for index in range(file.get_trigger_count())]
            started = file.get_start_time_and_fraction()
        units = dict(
            zip(unique_names([each[0] for each in described]), (each[1] for each in described), strict=True)
        )
        self._rows = {label: row for row, label in enumerate(units)}
        self._uv_per_value = np.array([[uv_per_unit(unit) or 1.0] for unit in units.values()], np.float32)
        offered = [
            OfferedChannel(
                label, rate_hz, "" if uv_per_unit(unit) else f"is in {unit!r}, which is not a voltage"
            )
            for label, unit in units.items()
        ]
        roles = assign_roles(str(path), offered, wanted, rules)
        super().__init__(path, rate_hz, roles.eeg, samples)
        self.notices += roles.notices
        self.started = started.replace(tzinfo=None) if started else None

        joins, annotations = set(), []
        for code, sample, _, condition, _, impedances in events:
            if (condition or "").casefold() in _BREAKS:
                joins.add(sample)
            elif impedances is None:
                annotations.append((sample, code))
        self.spans = spans_between([Break(at, restart_at=0) for at in joins if at], samples, 0)
        self.find_triggers(rules, [Line(label, is_voltage=True) for label in roles.lines], annotations)

    @property
    def labels(self) -> list[str]:
        """Every channel."""
        return list(self._rows)

    def read_uv(self, start: int, stop: int) -> NDArray[Any]:
        """(channels, stop - start)."""
        return self._read(start, stop)[[self._rows[label] for label in self.stream.channels]]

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
