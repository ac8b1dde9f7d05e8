"""The pedestal that a sound leaves when it goes through the listener's own processor.

An ordinary amplifier doesn't resolve the single pulses, so only their running mean is drawn. `Processor` lists the
steps from the sound to that mean.
"""

import math
import zlib
from collections.abc import Sequence
from functools import lru_cache

import numba
import numpy as np

from hal.simulated import front_end, kernels, physiology
from hal.simulated.head import Processor
from hal.simulated.scalp import Scalp
from hal.simulated.seeds import generator
from hal.simulated.speech import speech_envelope
from hal.stimulator.train import Train
from protocol.kernels import Complexes1D, Complexes2D, Float64s1D, Float64s2D, kernel
from protocol.plan import Segment
from protocol.plan.sound import ENVELOPE_STEP_S

_LOWEST_STEP_RATE_HZ = 32_768  # the steps are then a thirtieth of the shortest time constant
# An interface has no single time constant, so three share the charge.
_DISCHARGE_SPREAD = np.array([0.3, 1.0, 3.0])
_DISCHARGE_WIDER = 1.3  # assumed: the discharge takes another path than the pulses, so its pattern differs
_WANDER_HZ = (2.0, 12.0)  # speech changes its spectrum at the rates of syllables and of phonemes
_PHRASE_S = 3.0  # the talk in a room is drawn in phrases of this length, no two of them alike


class ProcessorSource:
    """Two rows for each band: the pulses' mean, and the slow discharge. `side` is "left" or "right"."""

    reach_s = 0.0
    """It draws nothing ahead of the step."""

    def __init__(
        self,
        processor: Processor,
        side: str,
        channels: tuple[str, ...],
        sample_rate_hz: float,
        samples_per_s: float,
    ) -> None:
        self._processor, self._side = processor, side
        self.patterns = _patterns(processor, Scalp(channels, mirrored=side == "right"))
        self._steps_per_sample = math.ceil(_LOWEST_STEP_RATE_HZ / sample_rate_hz)
        self._steps_per_s = samples_per_s * self._steps_per_sample
        taus_ms = [processor.smoothing_ms, processor.attack_ms, processor.release_ms]
        taus_ms += list(processor.discharge_ms * _DISCHARGE_SPREAD)
        self._shares = -np.expm1(-1e3 / (np.array(taus_ms) * self._steps_per_s))
        # The anti-alias filter is exact for an input that is constant within each step.
        poles, residues = front_end.poles_and_residues(sample_rate_hz)
        self._kept = np.exp(poles / (sample_rate_hz * self._steps_per_sample))
        self._taken = residues * (self._kept - 1) / poles
        self._level = np.zeros(1)
        self._state = np.zeros((len(processor.bands), 1 + len(_DISCHARGE_SPREAD)))
        self._filter_state = np.zeros((len(self.patterns), 2), complex)
        self._sounds: list[Train] = []

    def draw(self, rows: kernels.Rows, first_sample: int, samples: int, trains: Sequence[Train]) -> None:
        """Add one step to `rows` (2 * bands, samples and more)."""
        processor = self._processor
        self._sounds += [each for each in trains if self._plays(each.segment)]
        steps = first_sample * self._steps_per_sample + np.arange(samples * self._steps_per_sample)
        # Each step's middle, less the delay: the moment of the sound that the processor is then working on.
        times_s = (steps + 0.5) / self._steps_per_s - processor.delay_ms / 1e3
        drawn = np.empty((len(rows), samples))
        _process(
            drawn,
            self._envelopes(times_s),
            np.array([processor.knee, 1 - 1 / processor.ratio, processor.compression], float),
            self._shares,
            self._level,
            self._state,
            self._kept,
            self._taken,
            self._filter_state,
        )
        rows[:, :samples] += drawn
        self._sounds = [each for each in self._sounds if each.until_s > times_s[-1]]

    def _plays(self, segment: Segment) -> bool:
        named = segment.implant in (None, "both", self._side)
        return named and physiology.is_sound(segment) and segment.source != "acoustic"

    def _envelopes(self, times_s: kernels.Floats) -> kernels.Floats:
        """(bands, steps): what each band hears, after the pre-emphasis."""
        processor = self._processor
        envelopes = np.zeros((len(processor.bands), len(times_s)))
        for sound in self._sounds:
            during = slice(*times_s.searchsorted([sound.from_s, physiology.heard_until_s(sound)]))
            lags_s = times_s[during] - sound.start_s
            envelopes[:, during] = _envelope(sound.segment, lags_s) * self._band_shares(sound.segment, lags_s)
        if processor.room_level:  # the talk is spread over all bands, and its power adds to the sound's
            talk = processor.room_level * _talk(processor.seed, times_s) / len(envelopes)
            envelopes = np.hypot(envelopes, talk)
        envelopes *= np.array([[band.emphasis] for band in processor.bands])
        return envelopes

    def _band_shares(self, segment: Segment, lags_s: kernels.Floats) -> kernels.Floats:
        """(bands, lags), or (bands, 1) if they are steady. The two bands nearest to the sound's place share it."""
        processor = self._processor
        rng = generator(processor.seed, zlib.crc32(segment.name.encode()))
        place = rng.random(1)  # 0 is the lowest band, and 1 the highest
        if processor.wander and segment.sound_envelope:
            cycles = np.outer(lags_s, rng.uniform(*_WANDER_HZ, 2)) + rng.random(2)  # (lags, 2)
            place = place + processor.wander * np.sin(2 * np.pi * cycles).mean(axis=1)
            place = np.abs((place + 1) % 2 - 1)  # it turns back at either end
        bands = np.arange(len(processor.bands))
        return np.asarray(np.maximum(0, 1 - np.abs(bands[:, None] - bands[-1] * place)))


def _patterns(processor: Processor, scalp: Scalp) -> kernels.Floats:
    """(2 * bands, channels), in µV."""
    rows = []
    for band in processor.bands:
        for share, contra, width in (
            (1.0, processor.contra_share, processor.spread),
            (
                processor.discharge_share,
                processor.discharge_contra_share,
                _DISCHARGE_WIDER * processor.spread,
            ),
        ):
            pattern = scalp.lateral(1, contra + band.contra_shift, width, band.focus_shift_deg)
            rows.append(band.size * share * pattern)
    return processor.size_uv * np.array(rows)


def _envelope(segment: Segment, lags_s: kernels.Floats) -> kernels.Floats:
    """(lags,) after the segment's start: 1 at the sound's peak. Modulation starts at its lowest."""
    if segment.sound_envelope:  # it holds any modulation already
        return _between_steps(segment.sound_envelope, lags_s)
    envelope = np.ones(len(lags_s))
    if frequency_hz := segment.played_modulation_hz:
        dip = 0.5 + 0.5 * np.cos(2 * np.pi * frequency_hz * lags_s)
        envelope *= 1 - segment.modulation_depth * dip
    return envelope


def _between_steps(values: Sequence[float], lags_s: kernels.Floats) -> kernels.Floats:
    """(lags,): straight lines between the middles of an envelope's steps, and 0 after its last step."""
    steps = lags_s / ENVELOPE_STEP_S
    return np.asarray(np.interp(steps - 0.5, np.arange(len(values)), values) * (steps < len(values)))


def _talk(seed: int, times_s: kernels.Floats) -> kernels.Floats:
    """(times,): the envelope of the talk in the room, which starts with the recording."""
    talk = np.zeros(len(times_s))
    for number in range(max(0, int(times_s[0] // _PHRASE_S)), int(times_s[-1] // _PHRASE_S) + 1):
        during = slice(*times_s.searchsorted([number * _PHRASE_S, (number + 1) * _PHRASE_S]))
        talk[during] = _between_steps(_phrase(seed, number), times_s[during] - number * _PHRASE_S)
    return talk


@lru_cache(4)
def _phrase(seed: int, number: int) -> tuple[float, ...]:
    """The talker pauses for up to half of each phrase's time, at its start and its end."""
    rng = generator(seed, 0x7A1C + number)
    before_s, after_s = rng.uniform(0, _PHRASE_S / 4, 2).tolist()
    words = speech_envelope(_PHRASE_S - before_s - after_s, int(rng.integers(2**31)))
    return (0.0,) * int(before_s / ENVELOPE_STEP_S) + words


@kernel(numba)
def _process(
    out: Float64s2D,
    envelopes: Float64s2D,
    curve: Float64s1D,
    shares: Float64s1D,
    level: Float64s1D,
    state: Float64s2D,
    kept: Complexes1D,
    taken: Complexes1D,
    filter_state: Complexes2D,
) -> None:
    """From `envelopes` (bands, steps) to `out` (2 * bands, samples), which holds each band's mean and discharge.

    `curve` is the gain control's knee and slope, and the compression. `shares` (6,) is how far each smoother moves
    in a step: the envelope's, the attack, the release and three discharges. `level` (1,) is what the gain control
    tracks, and `state` (bands, 4) is each band's smoothed envelope and three charges. `kept` and `taken` (poles,) move
    the filter's `filter_state` (2 * bands, poles) on.
    """
    knee, slope, compression = curve[0], curve[1], curve[2]
    steps_per_sample, bands, charges = envelopes.shape[1] // out.shape[1], len(state), state.shape[1] - 1
    at_full_level = math.log1p(compression)
    for sample in range(out.shape[1]):
        for row in range(2 * bands):
            out[row, sample] = (filter_state[row, 0] + filter_state[row, 1]).real
        for step in range(sample * steps_per_sample, (sample + 1) * steps_per_sample):
            total = 0.0
            for band in range(bands):
                # The tiny floor keeps subnormal numbers, which are slow, out of a long silence.
                state[band, 0] += shares[0] * (envelopes[band, step] + 1e-30 - state[band, 0])
                total += state[band, 0]
            level[0] += (shares[1] if total > level[0] else shares[2]) * (total - level[0])
            gain = max(knee, level[0]) ** -slope
            whole_mean = math.log1p(compression * gain * total) / at_full_level
            for band in range(bands):
                mean, discharge = whole_mean * (state[band, 0] / total), 0.0
                for at in range(1, 1 + charges):
                    state[band, at] += shares[2 + at] * (mean - state[band, at])
                    discharge += state[band, at] / charges
                row = 2 * band
                for pole in range(2):
                    filter_state[row, pole] = kept[pole] * filter_state[row, pole] + taken[pole] * mean
                    filter_state[row + 1, pole] = (
                        kept[pole] * filter_state[row + 1, pole] + taken[pole] * discharge
                    )
