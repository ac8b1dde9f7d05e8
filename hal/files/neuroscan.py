"""A Neuroscan CNT file.

MNE isn't used for these. It needs to be told how wide a sample is, believes a sample count and a block size that are
often stale, passes over the marks of a pause, and drops a stimulus's code if a button was down.
"""

import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from hal.files.breaks import merged
from hal.files.channels import named_apart
from hal.files.header import decode_text
from hal.files.libraries import damaged, failures_named, require_file
from hal.files.markers import Marker
from hal.files.recorded import MicrovoltRecording
from hal.files.roles import OfferedChannel, assign_roles, idle_at_zero
from hal.files.timeline import Break, spans_between
from hal.files.triggers import NO_RULES, Line, TriggerRules
from protocol.errors import InputError
from protocol.results import DeclaredFilter, Notice


def _record(size: int, **fields: tuple[str, int]) -> np.dtype[Any]:
    """A C structure of `size` bytes, from the type and the offset of each field that is needed."""
    formats, offsets = zip(*fields.values(), strict=True)
    return np.dtype(
        {"names": list(fields), "formats": list(formats), "offsets": list(offsets), "itemsize": size}
    )


_SETUP = _record(
    900,
    date=("S10", 225),
    time=("S12", 235),
    channels=("<u2", 370),
    rate_hz=("<u2", 376),
    has_low_pass=("u1", 438),
    has_high_pass=("u1", 439),
    samples=("<i4", 864),
    high_pass_hz=("<f4", 869),
    low_pass_hz=("<f4", 875),
    events_at=("<u4", 886),
    block_bytes=("<i4", 894),
)
_ELECTRODE = _record(
    75,
    label=("S10", 0),
    is_bad=("u1", 14),
    baseline=("<i2", 47),
    sensitivity=("<f4", 59),
    calibration=("<f4", 71),
)
_EVENT_TABLE = struct.Struct("<Bii")  # its kind, its length in bytes, and a field that is always 0
_EVENT_BYTES = {1: 8, 2: 19, 3: 19}  # by the table's kind
_COUNTS_IN_SAMPLES = 3  # the kind of table whose events give a sample, and not a byte of the file
_DC_RESET, _REJECT, _ACCEPT, _PAUSE = 0xB, 0xC, 0xD, 0xE  # the upper half of an event's keypad byte
_COUNTS_PER_UNIT = 204.8  # the format's: µV = counts * sensitivity * calibration / 204.8
_WRAP = 1 << 32  # places in the file are stored in 32 bits, whatever its size
_JUDGED_BYTES = 1 << 20  # enough samples to tell one layout from another
_CLEARLY_SMOOTHER = 0.98  # the right layout's steps need at most this share of the bits that a wrong one's do


@dataclass(frozen=True)
class _Layout:
    """How the samples are stored."""

    channels: int
    value_bytes: int
    block_samples: int
    """Each channel has this many samples in a row, before the next channel's."""

    @property
    def sample_bytes(self) -> int:
        return self.channels * self.value_bytes

    def counts(self, content: bytes) -> NDArray[Any]:
        """(channels, samples), from bytes that begin with a block. An incomplete last block is left out."""
        blocks = len(content) // (self.sample_bytes * self.block_samples)
        values = np.frombuffer(content, f"<i{self.value_bytes}", blocks * self.channels * self.block_samples)
        by_block = values.reshape(blocks, self.channels, self.block_samples)
        return by_block.transpose(1, 0, 2).reshape(self.channels, -1)

    def roughness(self, content: bytes) -> float:
        """The bits that the steps between samples need, for each byte. EEG that is read wrongly needs more."""
        steps = np.abs(np.diff(self.counts(content).astype(np.float64)))
        return float(np.log2(1 + steps).mean()) / self.value_bytes if steps.size else np.inf


class NeuroscanRecording(MicrovoltRecording):
    """A pause or a reset of the offset starts a new stream, and a rejected stretch is a gap."""

    def __init__(self, path: Path, wanted: Sequence[str] = (), rules: TriggerRules = NO_RULES) -> None:
        require_file(path)
        with failures_named(path), path.open("rb") as file:
            setup, electrodes = _header(path, file)
            self._data_at = file.tell()
            data_bytes, events = _event_table(path, file, int(setup["events_at"]), self._data_at)
            file.seek(self._data_at)
            layout = self._layout = _layout(
                path, setup, data_bytes, file.read(min(data_bytes, _JUDGED_BYTES))
            )
        breaks, markers = events.placed(self._data_at, layout)
        stated, samples = int(setup["samples"]), data_bytes // layout.sample_bytes
        if max((marker.sample or 0 for marker in markers), default=0) < stated <= samples:
            samples = stated  # other data may lie between the samples and the events
        samples -= samples % layout.block_samples

        names, notices = named_apart([decode_text(label) for label in electrodes["label"]], wanted, path)
        self._rows = {name: row for row, name in enumerate(names)}
        self._baselines = electrodes["baseline"].astype(np.float64)
        self._uv_per_count = (
            electrodes["sensitivity"].astype(np.float64) * electrodes["calibration"] / _COUNTS_PER_UNIT
        )
        rate_hz = float(setup["rate_hz"])
        offered = [
            OfferedChannel(name, rate_hz, "is marked bad in the file" * bool(is_bad))
            for name, is_bad in zip(names, electrodes["is_bad"], strict=True)
        ]
        roles = assign_roles(path, offered, wanted, rules)
        self._eeg = roles.eeg
        super().__init__(path, rate_hz, roles.eeg, samples, _filters(setup, roles.eeg))
        self.notices += notices + roles.notices + _layout_notices(setup, layout, samples)
        with suppress(ValueError):
            written = f"{decode_text(setup['date'])} {decode_text(setup['time'])}"
            self.started = datetime.strptime(written, "%m/%d/%y %H:%M:%S")
        self.spans = spans_between(merged(breaks), samples, 0)
        self.find_triggers(rules, [Line(label, is_voltage=True) for label in roles.lines], markers)
        self.restore_reference(wanted, {})

    @property
    def labels(self) -> list[str]:
        """Every channel."""
        return list(self._rows)

    def read_uv(self, start: int, stop: int) -> NDArray[Any]:
        """(stored channels, stop - start)."""
        return self._read([self._rows[label] for label in self._eeg], start, stop)

    def read_line(self, label: str, start: int, stop: int) -> NDArray[Any]:
        """(stop - start,)."""
        return idle_at_zero(self._read([self._rows[label]], start, stop)[0])

    def _read(self, rows: list[int], start: int, stop: int) -> NDArray[Any]:
        """(rows, stop - start), in µV."""
        layout = self._layout
        first, last = start - start % layout.block_samples, stop + -stop % layout.block_samples
        with failures_named(self._source), open(self._source, "rb") as file:
            file.seek(self._data_at + first * layout.sample_bytes)
            counts = layout.counts(file.read((last - first) * layout.sample_bytes))
        if counts.shape[1] < stop - first:
            raise damaged(self._source, "it shrank while it was being read")
        counts = counts[rows, start - first : stop - first]
        return np.asarray((counts - self._baselines[rows, None]) * self._uv_per_count[rows, None])


def _header(path: Path, file: BinaryIO) -> tuple[Any, NDArray[Any]]:
    """The setup, and the electrodes (channels,)."""
    content = file.read(_SETUP.itemsize)
    if len(content) < _SETUP.itemsize:
        raise damaged(path, "it is shorter than Neuroscan's header")
    setup = np.frombuffer(content, _SETUP)[0]
    size = int(setup["channels"]) * _ELECTRODE.itemsize
    if not size or len(content := file.read(size)) < size:
        raise damaged(path, "its list of channels is incomplete")
    return setup, np.frombuffer(content, _ELECTRODE)


@dataclass(frozen=True)
class _Events:
    """The table that follows the samples."""

    kind: int
    rows: NDArray[Any]

    def placed(self, data_at: int, layout: _Layout) -> tuple[list[Break], list[Marker]]:
        """An event's place is the end of its sample, which is also where the samples after a break begin."""
        places = self.rows["place"].astype(np.int64)
        if self.kind == _COUNTS_IN_SAMPLES:
            next_samples = places + 1
        else:
            places += _WRAP * np.cumsum(np.diff(places, prepend=0) < -_WRAP // 2)
            next_samples = (places - data_at) // layout.sample_bytes
        breaks, markers, rejected_from = [], [], None
        for (code, key, keypad, _), after in zip(self.rows.tolist(), next_samples.tolist(), strict=True):
            sample, (meaning, button) = max(0, after - 1), divmod(keypad, 16)
            if meaning in (_PAUSE, _DC_RESET):
                breaks.append(Break(after, restart_at=0))
            elif meaning == _REJECT and rejected_from is None:
                rejected_from = sample
            elif meaning == _ACCEPT and rejected_from is not None:
                breaks.append(Break(rejected_from, sample - rejected_from, sample - rejected_from))
                rejected_from = None
            texts = (
                (code, str(code)),
                (button, f"KeyPad Response {button}"),
                (key, f"Keyboard Response {key}"),
            )
            markers += [Marker(sample, text) for number, text in texts if number]
        if rejected_from is not None:  # it was never accepted again, so the stretch runs to the end
            breaks.append(Break(rejected_from, filler=_WRAP))
        return breaks, markers


def _event_table(path: Path, file: BinaryIO, stated_at: int, data_at: int) -> tuple[int, _Events]:
    """How many bytes lie between the header and the table, and the table."""
    size = path.stat().st_size
    table_at = stated_at + max(0, size - stated_at) // _WRAP * _WRAP
    if not data_at < table_at <= size - _EVENT_TABLE.size:
        raise damaged(path, "the table of events that should follow its samples is missing")
    file.seek(table_at)
    kind, table_bytes, _ = _EVENT_TABLE.unpack(file.read(_EVENT_TABLE.size))
    if kind not in _EVENT_BYTES or not 0 <= table_bytes <= size - file.tell():
        raise damaged(path, "its table of events is incomplete")
    row = _record(_EVENT_BYTES[kind], code=("<u2", 0), key=("u1", 2), keypad=("u1", 3), place=("<u4", 4))
    return table_at - data_at, _Events(
        kind, np.frombuffer(file.read(table_bytes), row, table_bytes // row.itemsize)
    )


def _layout(path: Path, setup: Any, data_bytes: int, first_bytes: bytes) -> _Layout:
    """No field gives a sample's width. The sample count shows it if that is right, and otherwise the samples do."""
    channels = int(setup["channels"])
    widths = [width for width in (2, 4) if int(setup["samples"]) * channels * width == data_bytes] or [2, 4]
    best = []
    for width in widths:
        stated = _Layout(channels, width, _stated_block_samples(setup, width))
        plain = _Layout(channels, width, block_samples=1)
        is_stale = plain.roughness(first_bytes) < _CLEARLY_SMOOTHER * stated.roughness(first_bytes)
        best.append(plain if is_stale else stated)
    smoothest, *others = sorted(best, key=lambda layout: layout.roughness(first_bytes))
    if others and not smoothest.roughness(first_bytes) < _CLEARLY_SMOOTHER * others[0].roughness(first_bytes):
        raise InputError(
            f"neither the header of {path} nor its samples show whether they have 16 or 32 bits; read it with "
            "MNE's read_raw_cnt, giving data_format, and save it as FIF"
        )
    return smoothest


def _stated_block_samples(setup: Any, value_bytes: int) -> int:
    return max(1, int(setup["block_bytes"]) // value_bytes)


def _layout_notices(setup: Any, layout: _Layout, samples: int) -> list[Notice]:
    """Say where the header was overruled."""
    faults = []
    if setup["samples"] != samples:
        faults.append(f"gives {setup['samples']:,} samples")
    if (
        stated := _stated_block_samples(setup, layout.value_bytes)
    ) != layout.block_samples and layout.channels > 1:
        faults.append(f"says that channels take turns of {stated} samples")
    if not faults:
        return []
    read = f"read {samples:,} samples of {8 * layout.value_bytes} bits"
    return [
        Notice(
            code="record_count",
            message=f"the header {' and '.join(faults)}, but the file shows otherwise; {read}",
        )
    ]


def _filters(setup: Any, channels: Sequence[str]) -> list[DeclaredFilter]:
    edges_hz = {
        f"{kind}_hz": float(setup[f"{kind}_hz"])
        for kind in ("high_pass", "low_pass")
        if setup[f"has_{kind}"] and 0 < setup[f"{kind}_hz"] < setup["rate_hz"] / 2
    }
    return [DeclaredFilter.model_validate({"channels": tuple(channels), **edges_hz})] if edges_hz else []
