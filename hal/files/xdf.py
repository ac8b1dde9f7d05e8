"""An XDF file, as LabRecorder saves LSL streams."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hal.files.header import number_or_nan
from hal.files.libraries import damaged, quietly
from hal.files.markers import Marker
from hal.files.recorded import MicrovoltRecording
from hal.files.roles import OfferedChannel, assign_roles, idle_at_zero
from hal.files.stamps import StampedTimes
from hal.files.timeline import Span
from hal.files.triggers import NO_RULES, Line, TriggerRules, is_trigger_label
from hal.files.xdf_streams import Markers, Signals, XdfChannel, XdfStreams, children, text_of, with_restarts
from protocol.errors import InputError
from protocol.plan import channel_key
from protocol.results import DeclaredFilter, Notice
from protocol.results.warning_text import listed

_TRIGGER_LABELS = ("status", "triggerstream", "sti014")  # never analogue: BioSemi's, BrainAmp's and MNE's
# XDF gives both ends of a filter's transition band. These are the passband's.
_FILTER_EDGES = {
    "high_pass_hz": ("highpass", "upper"),
    "low_pass_hz": ("lowpass", "lower"),
    "notch_hz": ("notch", "center"),
}


class _Part:
    """One stream of the EEG, from the start of its program to its end."""

    def __init__(self, stream: Signals, start: int) -> None:
        """`start` is its first sample's place in the recording."""
        self.stream, self.start, self.samples = stream, start, len(stream.values)
        self.times = StampedTimes(stream.stamps, stream.rate_hz, stream.times_s)
        self.channels = {channel_key(label): channel for label, channel in stream.channels.items()}


class XdfRecording(MicrovoltRecording):
    """The stream that has the `wanted` channels, or else the EEG stream with the most values a second.

    If its program was started again, the later streams are read too.
    """

    def __init__(self, path: Path, wanted: Sequence[str] = (), rules: TriggerRules = NO_RULES) -> None:
        streams = XdfStreams(path, rules)
        if not streams.signals and streams.is_cut:
            raise damaged(path, "it ends before its first samples")
        if not streams.signals:
            raise InputError(f"{path} has no stream of samples at a regular rate; record the EEG stream too")
        programs = with_restarts(streams.signals)
        chosen = max(programs, key=lambda each: (each[0].rank(wanted), sum(len(one.values) for one in each)))
        self._eeg = eeg = chosen[0]
        offered = [
            OfferedChannel(label, eeg.rate_hz, each.unusable, self._holds_codes(label))
            for label, each in eeg.channels.items()
        ]
        roles = assign_roles(path, offered, wanted, rules)
        self._parts: list[_Part] = []
        with quietly(path, "pyxdf"):  # stamps that are no times
            for stream in chosen:
                self._parts.append(_Part(stream, sum(part.samples for part in self._parts)))

        self._stored = roles.eeg
        rate_hz = max(self._parts, key=lambda part: part.samples).times.rate_hz
        filters = _filters(eeg.info, {label: eeg.channels[label] for label in roles.eeg})
        super().__init__(path, rate_hz, roles.eeg, sum(part.samples for part in self._parts), filters)
        self.spans = _spans(self._parts)
        with suppress(ValueError):
            self.started = datetime.fromisoformat(streams.created).replace(tzinfo=None)
        self.notices += roles.notices
        self._note_doubts([each[0] for each in programs if each is not chosen], streams)

        lines = [Line(label, is_voltage=self._is_voltage(label)) for label in roles.lines]
        self.find_triggers(rules, lines, list(self._markers(streams.markers)))
        self.restore_reference(wanted, dict.fromkeys(roles.eeg, _reference(eeg.info)))

    @property
    def labels(self) -> list[str]:
        """Every channel of the EEG stream."""
        return list(self._eeg.channels)

    def read_uv(self, start: int, stop: int) -> NDArray[Any]:
        """(stored channels, stop - start)."""
        return self._read(self._stored, start, stop, as_microvolts=True).T

    def read_line(self, label: str, start: int, stop: int) -> NDArray[Any]:
        """(stop - start,)."""
        values = idle_at_zero(self._read([label], start, stop, self._is_voltage(label))[:, 0])
        return values.view(f"u{values.itemsize}") if values.dtype in (np.int8, np.int16) else values

    def _read(self, labels: Sequence[str], start: int, stop: int, as_microvolts: bool) -> NDArray[Any]:
        """(stop - start, labels). Each part has its own order of channels, and its own scale."""
        pieces = []
        for part in self._parts:
            first, last = (min(max(0, at - part.start), part.samples) for at in (start, stop))
            channels = [part.channels[channel_key(label)] for label in labels]
            values = part.stream.values.rows(first, last)[:, [each.column for each in channels]]
            uv_per_value = np.array([(each.uv_per_unit or 1.0) * each.factor for each in channels])
            pieces.append(values * uv_per_value if as_microvolts else values)
        return np.concatenate(pieces)

    def _markers(self, streams: Sequence[Markers]) -> Iterator[Marker]:
        """Each program is a source of its own, also where two have one name."""
        uses = Counter[str]()
        for program in with_restarts(streams):
            uses[name := program[0].name] += 1
            source = name if uses[name] == 1 else f"{name} ({uses[name]})"
            for stream in program:
                yield from (Marker(self._sample(time_s), text, source) for time_s, text in stream.markers())

    def _sample(self, time_s: float) -> int | None:
        """None for a time at which no EEG was recorded."""
        for part in self._parts:
            if (sample := part.times.sample(time_s)) is not None:
                return part.start + sample
        return None

    def _holds_codes(self, label: str) -> bool:
        return is_trigger_label(self._eeg.channels[label].kind) or channel_key(label) in _TRIGGER_LABELS

    def _is_voltage(self, label: str) -> bool:
        """Not so for codes, although programs often give them the same unit as the EEG."""
        channel = self._eeg.channels[label]
        return bool(channel.unit) and not channel.unusable and not self._holds_codes(label)

    def _note_doubts(self, others: Sequence[Signals], streams: XdfStreams) -> None:
        eeg, rate_hz = self._eeg, self.stream.sample_rate_hz

        def note(code: str, message: str) -> None:
            self.notices.append(Notice(code=code, message=message))

        if blank := [label for label in self._stored if not eeg.channels[label].unit]:
            note("unit_assumed", f"the stream gives no unit for {listed(blank)}, so µV is assumed")
        labels = set(map(channel_key, eeg.channels))
        # No plan can choose a stream that has only channels that the chosen one has too.
        alike = [each for each in others if labels.issuperset(map(channel_key, each.channels))]
        if unlike := [repr(each.name) for each in others if each not in alike]:
            mend = "to read another, name its channels in the plan"
            note("channel_left_out", f"read the stream {eeg.name!r}, and not {listed(unlike)}; {mend}")
        if alike:
            choice = f"read the stream {_described(eeg)}, and not {listed(map(_described, alike))}"
            mend = "check that it is the right listener's, or read another with pyxdf and give it to analyze_array"
            note("channel_left_out", f"{choice}, whose channels have the same names; {mend}")
        if streams.is_cut:
            read_s = self.samples / rate_hz
            note(
                "truncated",
                f"the file ends within a chunk, as after a crash; read the {read_s:.1f} s before it",
            )
        elif not all(part.stream.is_closed for part in self._parts):
            note("truncated", "the stream has no footer, as when a recording isn't closed")
        if streams.without_offsets and streams.markers:
            lacking = f"the file has no clock offset for {listed(map(repr, streams.without_offsets))}"
            note(
                "coarse_triggers", f"{lacking}, so markers may be misplaced; check them with `evokd inspect`"
            )
        if (stray_s := max(part.times.stray_s for part in self._parts)) and streams.markers:
            strays = f"the EEG's timestamps stray from a steady rate by up to {1e3 * stray_s:.3g} ms"
            note(
                "coarse_triggers",
                f"{strays}, so markers may be as far out; record triggers in an EEG channel",
            )
        if rate_hz != eeg.rate_hz:
            shown = f"its timestamps show {rate_hz:.7g} Hz, which is used"
            note("nominal_rate", f"the stream claims {eeg.rate_hz:g} Hz, but {shown}")


def _spans(parts: Sequence[_Part]) -> list[Span]:
    """Each part starts a new stream, since a restarted amplifier doesn't keep step with its earlier samples."""
    spans: list[Span] = []
    for part in parts:
        restarts = spans[-1].restarts + 1 if spans else 0
        spans += [
            Span(part.start + each.start, part.start + each.stop, each.first_sample, restarts + each.restarts)
            for each in part.times.spans
        ]
    return spans


def _described(stream: Signals) -> str:
    """Enough to tell two streams of one name apart."""
    facts = [text_of(stream.info, "source_id"), text_of(stream.info, "hostname"), f"{stream.rate_hz:g} Hz"]
    facts += [f"{len(stream.channels)} channel(s)", f"number {stream.info['stream_id']} in the file"]
    return f"{stream.name!r} ({', '.join(filter(None, facts))})"


def _reference(info: Any) -> str:
    """The one electrode that the stream says it was recorded against, or an empty string."""
    labels = children(info, "desc", "reference", "label")
    is_subtracted = text_of(info, "desc", "reference", "subtracted").casefold() != "no"
    return text_of(info, "desc", "reference", "label") if len(labels) == 1 and is_subtracted else ""


def _filters(info: Any, channels: Mapping[str, XdfChannel]) -> list[DeclaredFilter]:
    """Programs describe them for each channel, or once for the stream."""
    labels = defaultdict(list)
    for label, channel in channels.items():
        described = children(channel.node, "filtering") or children(info, "desc", "filtering") or [None]
        given_hz = {key: number_or_nan(text_of(described[0], *place)) for key, place in _FILTER_EDGES.items()}
        labels[tuple((key, hz) for key, hz in given_hz.items() if 0 < hz < math.inf)].append(label)
    return [
        DeclaredFilter.model_validate({"channels": tuple(names), **dict(edges_hz)})
        for edges_hz, names in labels.items()
        if edges_hz
    ]
