"""The signals of a BDF or EDF file that may carry triggers, and their values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hal.files.header import Header, HeaderSignal
from hal.files.records import Records
from hal.files.status import SCAN_SAMPLES
from hal.files.triggers import Line, TriggerRules, is_trigger_label
from protocol.plan import channel_key
from protocol.triggers.line import looks_analogue
from protocol.triggers.status_word import AMPLIFIER_BITS

_LEVELS_TO_JUDGE = 3  # so many different counts all near whole numbers are no chance


def trigger_signals(header: Header, wanted: Sequence[str], rules: TriggerRules) -> list[HeaderSignal]:
    """Likeliest first. One with a less usual label counts only where none has a usual one, and it isn't EEG."""
    signals = [signal for signal in header.signals if not signal.is_annotations]
    usual = sorted(
        (each for each in signals if each.is_status), key=lambda each: each.label.casefold() != "status"
    )
    others = [
        signal
        for signal in signals
        if is_trigger_label(signal.label) and channel_key(signal.label) not in map(channel_key, wanted)
    ]
    named = [signal for signal in signals if rules.names_channel(signal.label)]
    return list(dict.fromkeys(named + (usual or others)))


class FileLines:
    """Codes are the file's own counts, whatever its header says of their scale, unless they show that it holds."""

    def __init__(
        self, records: Records, signals: Sequence[HeaderSignal], eeg: HeaderSignal, rules: TriggerRules
    ) -> None:
        self._signals = {signal.label: signal for signal in reversed(signals)}
        self._scales: dict[str, float] = {}
        """For those that are read as the header says: what its unit is multiplied by."""
        self.lines: list[Line] = []
        for signal in signals:
            first = records.counts(signal, 0, min(SCAN_SAMPLES, records.count * signal.samples_per_record))
            in_volts = bool(signal.unit and signal.uv_per_unit) and not signal.is_status
            is_voltage = signal.is_calibrated and (in_volts or rules.rig.trigger_threshold_uv is not None)
            if is_voltage or _holds_scaled_codes(records, signal):
                self._scales[signal.label] = 1.0 if is_voltage else 1 / (signal.uv_per_unit or 1.0)
            is_biosemi = signal.label.casefold() == "status" or (
                first[0] & AMPLIFIER_BITS and not looks_analogue(first)
            )
            has_bits = (
                bool(is_biosemi) and records.header.sample_bytes == 3 and signal.label not in self._scales
            )
            self.lines.append(
                Line(signal.label, is_voltage, signal.samples_per_record / eeg.samples_per_record, has_bits)
            )

    def read(self, records: Records, label: str, start: int, stop: int) -> NDArray[Any]:
        """(stop - start,)."""
        signal = self._signals[label]
        counts = records.counts(signal, start, stop - start)
        if label not in self._scales:
            return counts
        return np.asarray((counts * signal.uv_per_count + signal.offset_uv) * self._scales[label])


def _holds_scaled_codes(records: Records, signal: HeaderSignal) -> bool:
    """A general-purpose library spreads a range such as ±200 over all counts. Each is then a whole number's."""
    unit = signal.uv_per_unit or 1.0
    if not signal.is_calibrated or not 0 < (step := signal.uv_per_count / unit) < 0.5:
        return False
    samples, levels = records.count * signal.samples_per_record, np.zeros(0, np.int32)
    for start in range(0, samples, SCAN_SAMPLES):
        levels = np.union1d(levels, records.counts(signal, start, min(SCAN_SAMPLES, samples - start)))
        values = levels * step + signal.offset_uv / unit
        codes = np.rint(values)
        if np.abs(values - codes).max() > 1.01 * step or len(set(codes)) < len(codes) or codes.min() < 0:
            return False
        if len(levels) >= _LEVELS_TO_JUDGE:
            break
    return True
