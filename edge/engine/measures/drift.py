"""What an unseen drift between two clocks may have done to an average.

Pulses show the stimulator's clock. A sound doesn't, so over a long trial its response may slide by whole cycles
against the trigger, and average away. Such a response must never be ruled out.
"""

import math
from dataclasses import replace

import numpy as np

from edge.engine.arrays import TINY, Complexes, Flags, Floats
from edge.engine.measures.reading import Reading
from protocol.results import Notice
from protocol.results.untested import FEWEST_EPOCHS

SOUND_CLOCK_TOLERANCE = 100e-6  # a crystal's; sound cards measure 8 to 33 ppm
_LEAST_GAIN = 0.9  # a loss of 1 dB
_STEPS_PER_CYCLE = 24  # of a trial's whole slide: the best of them is within 0.1% of the best of all
_FEWEST_CYCLES = 0.02  # a slide of 7° matters to no amplitude or phase
_CLEAR_CHI_SQUARE = 14.0  # noise gains this much from one more parameter once in 5,000 looks


def bounded(reading: Reading, frequency_hz: float, span_s: float, tolerance: float, mend: str) -> Reading:
    """Rules nothing out, if a clock off by `tolerance` would smear this frequency over `span_s`."""
    cycles = frequency_hz * span_s * tolerance
    if cycles < 0.5 and np.sinc(cycles) > _LEAST_GAIN:
        return reading
    smeared = f"over {span_s:g} s, a clock that is {tolerance * 1e6:.0f} ppm off would smear the response"
    message = f"{smeared} to segment {reading.context.segment.name!r}, so it may be larger than shown; {mend}"
    notices = (*reading.notices, Notice(code="clock_drift", message=message))
    return replace(reading, ruled_out_uv=reading.ruled_out_uv * np.nan, notices=notices)


class DriftSearch:
    """A steady state's mean over a trial's epochs, for each clock offset that there may be."""

    def __init__(self, frequency_hz: float, trial_s: float, channels: int) -> None:
        reach = 2 * SOUND_CLOCK_TOLERANCE
        steps = math.ceil(_STEPS_PER_CYCLE * frequency_hz * trial_s * reach) + _STEPS_PER_CYCLE
        self._frequency_hz, self._offsets = frequency_hz, np.linspace(-reach, reach, 2 * steps + 1)
        self._sums_uv, self._epochs = (
            np.zeros((channels, len(self._offsets)), np.complex128),
            np.zeros(channels),
        )

    @staticmethod
    def is_needed(frequency_hz: float, trial_s: float) -> bool:
        """Whether a trial is long enough for drift to show."""
        return frequency_hz * trial_s * SOUND_CLOCK_TOLERANCE > _FEWEST_CYCLES

    def add(self, phasors_uv: Complexes, valid: Flags, time_s: float) -> None:
        """Take an epoch whose middle lies this long after its trigger. Both arrays are (channels,)."""
        undoing = np.exp(-2j * np.pi * self._frequency_hz * self._offsets * time_s)
        self._sums_uv += np.outer(phasors_uv * valid, undoing)
        self._epochs += valid

    def applied(self, reading: Reading) -> Reading:
        """What is ruled out allows for the likeliest offset, which is named where it is clear."""
        amplitudes_uv: Floats = np.abs(self._sums_uv) / np.maximum(self._epochs, 1)[:, None]
        best_uv, plain_uv = amplitudes_uv.max(axis=1), amplitudes_uv[:, len(self._offsets) // 2]
        reading = replace(reading, ruled_out_uv=reading.ruled_out_uv + best_uv - plain_uv)
        gains = np.nan_to_num(2 * (best_uv**2 - plain_uv**2) / (reading.noise_uv**2 + TINY)) * (
            self._epochs >= FEWEST_EPOCHS
        )
        if gains.max() <= _CLEAR_CHI_SQUARE:
            return reading
        offset_ppm = self._offsets[amplitudes_uv[gains.argmax()].argmax()] * 1e6
        drifts = (
            f"the phase in segment {reading.context.segment.name!r} drifts within a trial, which smears it"
        )
        message = f"{drifts}; set rig.clock_offset_ppm = {offset_ppm:.0f}, or send more triggers"
        return replace(reading, notices=(*reading.notices, Notice(code="clock_drift", message=message)))
