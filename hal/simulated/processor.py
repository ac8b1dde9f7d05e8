"""The pedestal that a sound leaves when it goes through the listener's own processor.

An ordinary amplifier doesn't resolve the single pulses, so only their running mean is drawn. `Processor` lists the
steps from the sound to that mean.
"""

import math
from collections.abc import Sequence

import numba
import numpy as np

from hal.simulated import front_end, kernels, physiology
from hal.simulated.head import Processor
from hal.simulated.scalp import Scalp
from hal.stimulator.train import Train
from protocol.kernels import Complexes1D, Complexes2D, Float64s1D, Float64s2D, kernel

_LOWEST_STEP_RATE_HZ = 32_768  # the steps are then a thirtieth of the shortest time constant
# An interface has no single time constant, so three share the charge.
_DISCHARGE_SPREAD = np.array([0.3, 1.0, 3.0])
_DISCHARGE_WIDER = 1.3  # assumed: the discharge takes another path than the pulses, so its pattern differs


class ProcessorSource:
    """Two rows: the pulses' mean, and the slow discharge."""

    reach_s = 0.0
    """It draws nothing ahead of the step."""

    def __init__(
        self, processor: Processor, channels: tuple[str, ...], sample_rate_hz: float, samples_per_s: float
    ) -> None:
        self._processor, scalp = processor, Scalp(channels)
        mean = scalp.lateral(1, processor.contra_share, processor.spread)
        discharge = scalp.lateral(1, processor.discharge_contra_share, _DISCHARGE_WIDER * processor.spread)
        self.patterns = processor.size_uv * np.array([mean, processor.discharge_share * discharge])
        self._steps_per_sample = math.ceil(_LOWEST_STEP_RATE_HZ / sample_rate_hz)
        self._steps_per_s = samples_per_s * self._steps_per_sample
        taus_ms = [processor.smoothing_ms, processor.attack_ms, processor.release_ms]
        taus_ms += list(processor.discharge_ms * _DISCHARGE_SPREAD)
        self._shares = -np.expm1(-1e3 / (np.array(taus_ms) * self._steps_per_s))
        # The anti-alias filter is exact for an input that is constant within each step.
        poles, residues = front_end.poles_and_residues(sample_rate_hz)
        self._kept = np.exp(poles / (sample_rate_hz * self._steps_per_sample))
        self._taken = residues * (self._kept - 1) / poles
        self._state, self._filter_state = np.zeros(2 + len(_DISCHARGE_SPREAD)), np.zeros((2, 2), complex)
        self._sounds: list[Train] = []

    def draw(self, rows: kernels.Rows, first_sample: int, samples: int, trains: Sequence[Train]) -> None:
        """Add one step to `rows` (2, samples and more)."""
        processor = self._processor
        self._sounds += [
            each for each in trains if physiology.is_sound(each.segment) and each.segment.source != "acoustic"
        ]
        steps = first_sample * self._steps_per_sample + np.arange(samples * self._steps_per_sample)
        # Each step's middle, less the delay: the moment of the sound that the processor is then working on.
        times_s = (steps + 0.5) / self._steps_per_s - processor.delay_ms / 1e3
        drawn = np.empty((2, samples))
        _process(
            drawn,
            self._envelope(times_s),
            np.array([processor.knee, 1 - 1 / processor.ratio, processor.compression], float),
            self._shares,
            self._state,
            self._kept,
            self._taken,
            self._filter_state,
        )
        rows[:, :samples] += drawn
        self._sounds = [each for each in self._sounds if each.until_s > times_s[-1]]

    def _envelope(self, times_s: kernels.Floats) -> kernels.Floats:
        """(steps,): 0 in silence, and 1 at a sound's peak. Modulation starts at its lowest."""
        envelope = np.zeros(len(times_s))
        for sound in self._sounds:
            during = slice(*times_s.searchsorted([sound.from_s, physiology.heard_until_s(sound)]))
            envelope[during] = 1.0
            if frequency_hz := sound.segment.played_modulation_hz:
                dip = 0.5 + 0.5 * np.cos(2 * np.pi * frequency_hz * (times_s[during] - sound.start_s))
                envelope[during] -= sound.segment.modulation_depth * dip
        return envelope


@kernel(numba)
def _process(
    out: Float64s2D,
    envelope: Float64s1D,
    curve: Float64s1D,
    shares: Float64s1D,
    state: Float64s1D,
    kept: Complexes1D,
    taken: Complexes1D,
    filter_state: Complexes2D,
) -> None:
    """From `envelope` (steps,) to `out` (2, samples), which holds the pulses' mean and the discharge.

    `curve` is the gain control's knee and slope, and the compression. `shares` (6,) is how far each smoother moves
    in a step: the envelope's, the attack, the release and three discharges. `state` (5,) is the smoothed envelope, the
    tracked level and three charges. `kept` and `taken` (poles,) move the filter's `filter_state` (2, poles) on.
    """
    knee, slope, compression = curve[0], curve[1], curve[2]
    steps_per_sample, charges = len(envelope) // out.shape[1], len(state) - 2
    at_full_level = math.log1p(compression)
    for sample in range(out.shape[1]):
        for row in range(2):
            out[row, sample] = (filter_state[row, 0] + filter_state[row, 1]).real
        for step in range(sample * steps_per_sample, (sample + 1) * steps_per_sample):
            # The tiny floor keeps subnormal numbers, which are slow, out of a long silence.
            state[0] += shares[0] * (envelope[step] + 1e-30 - state[0])
            state[1] += (shares[1] if state[0] > state[1] else shares[2]) * (state[0] - state[1])
            gain = max(knee, state[1]) ** -slope
            mean = math.log1p(compression * gain * state[0]) / at_full_level
            discharge = 0.0
            for at in range(charges):
                state[2 + at] += shares[3 + at] * (mean - state[2 + at])
                discharge += state[2 + at] / charges
            for pole in range(2):
                filter_state[0, pole] = kept[pole] * filter_state[0, pole] + taken[pole] * mean
                filter_state[1, pole] = kept[pole] * filter_state[1, pole] + taken[pole] * discharge
