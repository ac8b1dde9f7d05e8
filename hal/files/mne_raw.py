"""An `mne.io.Raw` as an amplifier."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hal.files.annotations import GAP, Annotation, trigger_code
from hal.files.recorded import MicrovoltRecording
from hal.files.status import SCAN_SAMPLES
from hal.files.timeline import RecordTimes
from hal.streams import check_rate
from protocol.status_word import TRIGGER_BITS

_VOLTAGE_TYPES = ("eeg", "eog", "emg", "ecg", "seeg", "ecog", "dbs", "bio")


class RawRecording(MicrovoltRecording):
    """Its voltage channels that aren't marked bad. Stretches that are annotated as `BAD` are gaps."""

    def __init__(self, raw: Any, triggers: Iterable[tuple[int, int]] | None = None) -> None:
        """Without `triggers`, they come from the stim channel, or else from annotations that hold a code."""
        sample_rate_hz, samples = float(raw.info["sfreq"]), int(raw.n_times)
        check_rate(sample_rate_hz, "the Raw")
        types = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
        names = [name for name in types if types[name] in _VOLTAGE_TYPES and name not in raw.info["bads"]]
        self._raw, self._picks = raw, [raw.ch_names.index(name) for name in names]
        self._stim = [index for index, name in enumerate(types) if types[name] == "stim"][:1]
        times = RecordTimes(1, 1 / sample_rate_hz, {})
        annotations = [
            Annotation(
                float(each["onset"] - raw.first_time), float(each["duration"]), str(each["description"])
            )
            for each in raw.annotations
        ]
        coded = [
            (times.sample(each.onset_s), code) for each in annotations if (code := trigger_code(each.text))
        ]
        if triggers is None and (not self._stim or (coded and not self._stim_changes(samples))):
            triggers = [(sample, code) for sample, code in coded if 0 <= sample < samples]
        super().__init__("the Raw", sample_rate_hz, names, samples, triggers)
        gaps = [
            replace(each, text=f"{GAP}{max(1, round(each.duration_s * sample_rate_hz))}")
            for each in annotations
            if each.text.upper().startswith("BAD")
        ]
        self.spans = times.spans(gaps, samples, 0)

    def read_uv(self, start: int, stop: int) -> NDArray[Any]:
        """(channels, stop - start)."""
        return np.asarray(self._raw.get_data(self._picks, start, stop) * 1e6)

    def read_words(self, start: int, stop: int) -> NDArray[np.uint32]:
        """(stop - start,)."""
        return super().read_words(start, stop) if self._track else self._stim_words(start, stop)

    def _stim_words(self, start: int, stop: int) -> NDArray[np.uint32]:
        codes = np.rint(np.nan_to_num(self._raw.get_data(self._stim, start, stop)[0])).astype(np.int64)
        return np.asarray(codes & TRIGGER_BITS, np.uint32)

    def _stim_changes(self, samples: int) -> bool:
        starts = range(0, samples, SCAN_SAMPLES)
        return any(np.ptp(self._stim_words(max(0, at - 1), min(at + SCAN_SAMPLES, samples))) for at in starts)
