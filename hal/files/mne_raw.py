"""An `mne.io.Raw` as an amplifier."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hal.files.annotations import GAP, Annotation
from hal.files.recorded import MicrovoltRecording
from hal.files.timeline import RecordTimes
from hal.files.triggers import NO_RULES, Line, TriggerRules
from hal.streams import check_rate

_VOLTAGE_TYPES = ("eeg", "eog", "emg", "ecg", "seeg", "ecog", "dbs", "bio")


class RawRecording(MicrovoltRecording):
    """Its voltage channels that aren't marked bad. Stretches that are annotated as `BAD` are gaps."""

    def __init__(
        self, raw: Any, triggers: Iterable[tuple[int, int]] | None = None, rules: TriggerRules = NO_RULES
    ) -> None:
        """Without `triggers`, they come from a stim channel, or else from annotations that hold a code."""
        sample_rate_hz, samples = float(raw.info["sfreq"]), int(raw.n_times)
        check_rate(sample_rate_hz, "the Raw")
        types = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
        lines = [Line(name) for name in types if types[name] == "stim"]
        names = [name for name in types if types[name] in _VOLTAGE_TYPES and name not in raw.info["bads"]]
        self._raw, self._picks = raw, [raw.ch_names.index(name) for name in names]
        super().__init__("the Raw", sample_rate_hz, names, samples)
        times = RecordTimes(1, 1 / sample_rate_hz, {})
        annotations = [
            Annotation(
                float(each["onset"] - raw.first_time), float(each["duration"]), str(each["description"])
            )
            for each in raw.annotations
        ]
        if triggers is None:
            self.find_triggers(
                rules, lines, [(times.sample(each.onset_s), each.text) for each in annotations]
            )
        else:
            self.use_triggers(triggers)
        gaps = [
            replace(each, text=f"{GAP}{max(1, round(each.duration_s * sample_rate_hz))}")
            for each in annotations
            if each.text.upper().startswith("BAD")
        ]
        self.spans = times.spans(gaps, samples, 0)

    def read_uv(self, start: int, stop: int) -> NDArray[Any]:
        """(channels, stop - start)."""
        return np.asarray(self._raw.get_data(self._picks, start, stop) * 1e6)

    def read_line(self, label: str, start: int, stop: int) -> NDArray[Any]:
        """(stop - start,)."""
        return np.asarray(self._raw.get_data([self._raw.ch_names.index(label)], start, stop)[0])
