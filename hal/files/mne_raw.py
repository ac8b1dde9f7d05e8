"""An `mne.io.Raw` as an amplifier."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hal.files.breaks import TimedText, breaks_and_markers, merged
from hal.files.header import uv_per_unit
from hal.files.libraries import failures_named
from hal.files.line_triggers import LineTriggers
from hal.files.markers import Marker
from hal.files.recorded import MicrovoltRecording
from hal.files.roles import OfferedChannel, assign_roles, idle_at_zero
from hal.files.status import SCAN_SAMPLES
from hal.files.timeline import spans_between
from hal.files.triggers import NO_RULES, Line, TriggerRules
from hal.streams import check_rate
from protocol.plan import channel_key
from protocol.plan.rig import Rig
from protocol.results import DeclaredFilter, Notice
from protocol.triggers.status_word import TRIGGER_BITS

_VOLTAGE_TYPES = ("eeg", "eog", "emg", "ecg", "seeg", "ecog", "dbs", "bio")
_VOLTS = 107  # FIFF_UNIT_V
_COMPOSITES = ("sti101", "sti014", "status")  # they hold every line's bit, where STI001 holds one
_WHOLE_TOLERANCE = 0.01  # wider than the rounding of a 16-bit code in float32


class RawRecording(MicrovoltRecording):
    """Its voltage channels that aren't marked bad. A `BAD` stretch is a gap, and a join starts a new stream."""

    def __init__(
        self,
        raw: Any,
        triggers: Iterable[Any] | None = None,
        rules: TriggerRules = NO_RULES,
        wanted: Sequence[str] = (),
        source: str | Path = "the Raw",
        notes: Sequence[TimedText] | None = None,
    ) -> None:
        """Without `triggers`, they come from a trigger channel, or else from annotations that hold a code.

        `triggers` are pairs of (sample, code), or MNE's events. `notes` take the place of the Raw's annotations.
        """
        rate_hz, samples = float(raw.info["sfreq"]), int(raw.n_times)
        check_rate(rate_hz, str(source))
        self._raw, self._types = raw, dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
        offered = [
            OfferedChannel(name, rate_hz, self._why_unusable(name, wanted), kind == "stim")
            for name, kind in self._types.items()
        ]
        roles = assign_roles(source, offered, wanted, rules)
        self._eeg = roles.eeg
        super().__init__(source, rate_hz, roles.eeg, samples, _filters(raw.info, roles.eeg))
        self.notices += roles.notices
        if started := raw.info["meas_date"]:
            self.started = started.replace(tzinfo=None)

        breaks, markers = breaks_and_markers(annotations_of(raw) if notes is None else notes, samples)
        self.spans = spans_between(merged(breaks), samples, 0)

        self._scales: dict[str, float] = {}
        labels = [label for label in roles.lines if rules.names_channel(label)] or roles.lines
        labels.sort(key=lambda label: (channel_key(label) not in _COMPOSITES, self._types[label] != "stim"))
        if triggers is None:
            self.find_triggers(rules, [self._line(label, rules) for label in labels], markers)
            return
        rows = list(triggers)
        if rows and all(np.shape(row) == (3,) for row in rows):  # MNE's events
            self.use_triggers([(row[0] - raw.first_samp, row[2]) for row in rows], rules)
        else:
            self.use_triggers(rows, rules)
            if raw.first_samp:
                self._check_origin(rows, [self._line(label, rules) for label in labels], markers)

    @property
    def labels(self) -> list[str]:
        """Every channel but the stim channels."""
        return [name for name, kind in self._types.items() if kind != "stim"]

    @property
    def stored_positions_m(self) -> dict[str, NDArray[np.float64]]:
        """Each EEG channel's place in MNE's head frame, (3,). It is zeros or NaN where the Raw has none."""
        stored = zip(self._raw.ch_names, self._raw.info["chs"], strict=True)
        return {name: np.array(each["loc"][:3]) for name, each in stored if self._types[name] == "eeg"}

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

    def _check_origin(self, pairs: Sequence[Any], lines: Sequence[Line], markers: Sequence[Marker]) -> None:
        """Warn of pairs that were cut from MNE's events, and so still count from `raw.first_samp`."""
        first_samp, rate_hz = int(self._raw.first_samp), self.stream.sample_rate_hz
        own = {marker.sample for marker in markers}
        for line in lines:
            found = LineTriggers(line, self.read_line, rate_hz, self._samples, Rig())
            own |= {trigger.sample for trigger in found.triggers(self.read_line)}
        as_given = sum(sample in own for sample, _ in pairs)
        if sum(sample - first_samp in own for sample, _ in pairs) > max(as_given, len(pairs) / 2):
            message = (
                f"the triggers that were given lie {first_samp:,} samples after the Raw's own, which is "
                "raw.first_samp; give MNE's events with all three columns, or subtract it"
            )
            self.notices.append(Notice(code="trigger_sources", message=message))


def annotations_of(raw: Any) -> list[TimedText]:
    """A Raw's annotations, in samples from its first."""
    rate_hz, annotations = raw.info["sfreq"], raw.annotations
    places = (np.asarray(annotations.onset, np.float64) - raw.first_time) * rate_hz
    lengths = np.nan_to_num(annotations.duration) * rate_hz
    described = zip(places.tolist(), lengths.tolist(), annotations.description, strict=True)
    return [TimedText(place, round(length), str(text)) for place, length, text in described]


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
