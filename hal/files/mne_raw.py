"""An `mne.io.Raw` as an amplifier."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hal.files.annotations import GAP, PADDING, RESTART
from hal.files.header import uv_per_unit
from hal.files.libraries import failures_named
from hal.files.recorded import MicrovoltRecording
from hal.files.roles import OfferedChannel, assign_roles, idle_at_zero
from hal.files.status import SCAN_SAMPLES
from hal.files.timeline import Break, spans_between
from hal.files.triggers import NO_RULES, Line, TriggerRules
from hal.streams import check_rate
from protocol.plan import channel_key
from protocol.results import DeclaredFilter, Notice
from protocol.status_word import TRIGGER_BITS

_VOLTAGE_TYPES = ("eeg", "eog", "emg", "ecg", "seeg", "ecog", "dbs", "bio")
_VOLTS = 107  # FIFF_UNIT_V
_COMPOSITES = ("sti101", "sti014", "status")  # they hold every line's bit, where STI001 holds one
_JOINS = ("new segment", "boundary", "bad boundary", "edge boundary")  # BrainVision's, EEGLAB's and MNE's
_WHOLE_TOLERANCE = 0.01  # wider than the rounding of a 16-bit code in float32


class RawRecording(MicrovoltRecording):
    """Its voltage channels that aren't marked bad. A `BAD` stretch is a gap, and a join starts a new stream."""

    def __init__(
        self,
        raw: Any,
        triggers: Iterable[tuple[int, int]] | None = None,
        rules: TriggerRules = NO_RULES,
        wanted: Sequence[str] = (),
        source: str | Path = "the Raw",
    ) -> None:
        """Without `triggers`, they come from a trigger channel, or else from annotations that hold a code."""
        rate_hz, samples = float(raw.info["sfreq"]), int(raw.n_times)
        check_rate(rate_hz, str(source))
        self._raw, self._types = raw, dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
        offered = [
            OfferedChannel(name, rate_hz, self._why_unusable(name, wanted), kind == "stim")
            for name, kind in self._types.items()
        ]
        roles = assign_roles(str(source), offered, wanted, rules)
        self._eeg = roles.eeg
        super().__init__(source, rate_hz, roles.eeg, samples, _filters(raw.info, roles.eeg))
        self.notices += roles.notices
        if started := raw.info["meas_date"]:
            self.started = started.replace(tzinfo=None)

        places = (np.asarray(raw.annotations.onset, np.float64) - raw.first_time) * rate_hz
        lengths = np.nan_to_num(raw.annotations.duration) * rate_hz
        breaks, marks = [], []
        for place, length, text in zip(places, lengths, map(str, raw.annotations.description), strict=True):
            if cut := _break(float(place), round(length), text, samples):
                breaks.append(cut)
            else:
                marks.append((round(place), text))
        self.spans = spans_between(_merged(breaks), samples, 0)

        self._scales: dict[str, float] = {}
        if triggers is None:
            labels = [label for label in roles.lines if rules.names_channel(label)] or roles.lines
            labels.sort(
                key=lambda label: (channel_key(label) not in _COMPOSITES, self._types[label] != "stim")
            )
            kept = self._are_kept([sample for sample, _ in marks])
            annotations = [(at if ok else None, text) for (at, text), ok in zip(marks, kept, strict=True)]
            self.find_triggers(rules, [self._line(label, rules) for label in labels], annotations)
        else:
            self.use_triggers(triggers)
        if (triggers is not None or not self.triggers.track) and (lost := self._triggers_left_out(rules)):
            message = f"{lost} trigger(s) lie in a stretch that is marked BAD, and their trials are lost"
            self.notices.append(Notice(code="trigger_outside_samples", message=message))

    @property
    def labels(self) -> list[str]:
        """Every channel but the stim channels."""
        return [name for name, kind in self._types.items() if kind != "stim"]

    def read_uv(self, start: int, stop: int) -> NDArray[Any]:
        """(channels, stop - start)."""
        return np.asarray(self._read(self._eeg, start, stop) * 1e6)

    def read_line(self, label: str, start: int, stop: int) -> NDArray[Any]:
        """(stop - start,)."""
        return idle_at_zero(self._read([label], start, stop)[0] * self._scales[label])

    def _read(self, names: Sequence[str], start: int, stop: int) -> NDArray[Any]:
        """(names, stop - start), in MNE's units."""
        picks = [self._raw.ch_names.index(name) for name in names]  # a name such as "eeg" would pick a type
        with failures_named(self._source):
            return np.asarray(self._raw.get_data(picks, start, stop, verbose="error"))

    def _is_voltage(self, name: str) -> bool:
        if self._types[name] != "misc":
            return self._types[name] in _VOLTAGE_TYPES
        # MNE makes a BrainVision electrode that has no position "misc", and keeps its unit only here.
        unit = (getattr(self._raw, "_orig_units", None) or {}).get(name)
        if unit:
            return uv_per_unit(unit) is not None
        return bool(self._raw.info["chs"][self._raw.ch_names.index(name)]["unit"] == _VOLTS)

    def _why_unusable(self, name: str, wanted: Sequence[str]) -> str:
        if name in self._raw.info["bads"]:
            return "is marked bad, in MNE's info['bads']"
        is_wanted = channel_key(name) in map(channel_key, wanted)
        if self._types[name] in _VOLTAGE_TYPES or (is_wanted and self._is_voltage(name)):
            return ""
        return f"is of type {self._types[name]}, not EEG"

    def _line(self, label: str, rules: TriggerRules) -> Line:
        """MNE gives codes and volts alike as floats, and files don't keep a channel's type, so the values tell."""
        threshold_uv, is_voltage = rules.rig.trigger_threshold_uv, self._is_voltage(label)
        if threshold_uv is not None and (is_voltage or abs(threshold_uv) > TRIGGER_BITS):
            in_volts = True
        else:
            # One level of whole volts is a TTL line. Several are codes that an export took for volts.
            in_volts = not self._holds_codes(label, fewest=2 if is_voltage else 1)
        self._scales[label] = 1e6 if in_volts else 1.0
        return Line(label, is_voltage=in_volts)

    def _holds_codes(self, label: str, fewest: int) -> bool:
        codes, flat = set[float](), True
        for start in range(0, self._samples, SCAN_SAMPLES):
            values = np.nan_to_num(self._read([label], start, min(start + SCAN_SAMPLES, self._samples))[0])
            if np.abs(values - np.rint(values)).max() > _WHOLE_TOLERANCE:
                return False
            codes |= set(np.unique(np.rint(values)).tolist()) - {0, -1}
            if len(codes) >= fewest:
                return True
            flat &= not values.any()
        return flat

    def _are_kept(self, samples: Sequence[int]) -> NDArray[np.bool_]:
        """(samples,): whether each lies in a span."""
        edges = [edge for span in self.spans for edge in (span.start, span.stop)]
        return np.asarray(np.searchsorted(edges, samples, side="right") % 2 == 1)

    def _triggers_left_out(self, rules: TriggerRules) -> int:
        """Those of a channel or a list that begin between the spans, where the engine won't see them."""
        first = self.triggers.words(self.read_line, 0, 1)
        if first is None:
            return 0
        idle, count = np.uint32(0 if self.triggers.track else first[0]), 0
        starts, stops = [span.start for span in self.spans], [span.stop for span in self.spans]
        for begin, end in zip([0, *stops], [*starts, self._samples], strict=True):
            for start in range(begin, end, SCAN_SAMPLES):
                words = self.triggers.words(self.read_line, max(0, start - 1), min(start + SCAN_SAMPLES, end))
                assert words is not None
                active = (words ^ idle) & rules.rig.trigger_mask != 0
                count += int(np.count_nonzero(active[1:] & ~active[:-1])) + int(start == 0 and active[0])
        return count


def _filters(info: Any, channels: Sequence[str]) -> list[DeclaredFilter]:
    """MNE writes 0 and the Nyquist frequency for "none", and FIF rounds them to float32."""
    high_pass_hz, low_pass_hz = float(info["highpass"] or 0), float(info["lowpass"] or 0)
    if math.isclose(low_pass_hz, info["sfreq"] / 2, rel_tol=1e-6):
        low_pass_hz = 0
    if not high_pass_hz and not low_pass_hz:
        return []
    return [
        DeclaredFilter(
            channels=tuple(channels), high_pass_hz=high_pass_hz or None, low_pass_hz=low_pass_hz or None
        )
    ]


def _break(place: float, length: int, text: str, samples: int) -> Break | None:
    """What an annotation at `place` samples says of the samples there, if anything."""
    kind = text.partition("/")[0].casefold()
    if kind in _JOINS or text.startswith(RESTART) or (text == PADDING and not length):
        start = max(0, math.floor(place + 0.75))  # EEGLAB puts a join half a sample before the next stretch
        # EEGLAB's duration is what was cut out, unless MNE has trimmed it to the data or it is a marker's one point.
        if kind == "boundary" and 1 < length < samples - start - 1:
            return Break(start, lost=length)
        return Break(start, restart_at=0)
    if text.startswith(GAP) and text.removeprefix(GAP).isdecimal():
        return Break(round(place), length, int(text.removeprefix(GAP)))
    if kind.startswith("bad"):
        return Break(round(place), max(1, length), max(1, length))
    return None


def _merged(breaks: Sequence[Break]) -> list[Break]:
    """Stretches that overlap are lost once, and joins at one sample, or at the very start, add no stream."""
    merged, end, joined = [], 0, {0}
    for cut in sorted(breaks, key=lambda cut: cut.start):
        if cut.restart_at is None:
            overlap = min(cut.filler, max(0, end - cut.start))
            merged.append(replace(cut, lost=max(0, cut.lost - overlap)))
            end = max(end, cut.start + cut.filler)
        elif cut.start not in joined:
            merged.append(cut)
            joined.add(cut.start)
    return merged
