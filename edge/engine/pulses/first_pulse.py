"""Which pulse near a trigger began the segment. At 900 pps, the wrong one turns the phase at 40 Hz by 16°."""

import math
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.input.ring import Ring
from edge.engine.pulses import tracking
from edge.engine.pulses.shape import PulseShape
from protocol.plan import Segment

# How far a segment's first pulse may lie from where its trigger puts it: the 2 ms that plans allow, and a margin.
TRIGGER_OFFSET_S = 2.4e-3
# A modulation is fitted only to this many pulses or more. That is two more than the fit's three terms.
_FEWEST_PULSES = 5
# The pulses must also span this many modulation cycles, so that the fit can tell the sinusoid from the constant.
_LEAST_CYCLES = 0.75
# A fitted modulation counts only if it is over this many standard errors. With many pulses, noise passes this about
# once in 10⁸ fits, but with five pulses it passes once in 19. The limit isn't raised for few pulses, as Student's t
# would have it. The plan says that the pulses are modulated, and refusing a true modulation loses the trigger's latency
# or the first pulse. A false pass mostly costs the warning that a train isn't modulated as planned.
_CLEAR_STANDARD_ERRORS = 6
# The pulse nearest the modulation's low point is taken for the segment's first pulse if it lies within this many
# intervals of that point. In an even train, some pulse always lies within half an interval.
_NEAR_INTERVALS = 0.6
# That pulse may instead lie within this many modulation cycles of the low point. This is the wider limit where a
# cycle holds many pulses.
_NEAR_CYCLES = 0.05
_SILENT_SHARE = 0.3  # of the train's amplitude: less than this is no pulse, though it may be a power-up frame


class FirstPulse(NamedTuple):
    """Where a segment's first pulse lies."""

    offset_samples: float
    """After where the trigger puts the segment's start."""
    certain: bool
    """False where it can't be told from its neighbours, as in an unbroken steady train."""
    warning: tuple[str, str] | None = None
    """A code, and what to say of the segment's pulses."""


def trigger_reach_samples(sample_rate_hz: float) -> float:
    """`TRIGGER_OFFSET_S`, and one sample for the trigger's own rounding."""
    return TRIGGER_OFFSET_S * sample_rate_hz + 1


def find_first_pulse(
    ring: Ring,
    segment: Segment,
    shape: PulseShape,
    start_sample: float,
    guess_samples: float,
    period_samples: float,
    until_sample: int,
) -> FirstPulse:
    """`guess_samples` is the offset of one of the train's pulses, which stands if nothing tells them apart."""
    reach_samples = trigger_reach_samples(ring.sample_rate_hz)
    numbers = np.arange(-int(2 * reach_samples / period_samples) - 1, segment.pulse_count)
    offsets_samples = guess_samples + period_samples * numbers
    onsets_samples = start_sample + offsets_samples
    last_sample = until_sample - shape.reach_samples - shape.end_lag_samples
    arrived = (onsets_samples > shape.reach_samples) & (onsets_samples < last_sample)
    offsets_samples = offsets_samples[arrived]
    candidates = np.flatnonzero(np.abs(offsets_samples) <= reach_samples)
    if not len(candidates):
        late = "start over 2 ms from where its trigger puts them, so latencies may be off; check rig.trigger_latency_ms"
        return FirstPulse(guess_samples, certain=False, warning=("trigger_offset", late))
    amplitudes = _amplitudes(ring, shape, onsets_samples[arrived])

    if segment.played_modulation_hz:  # the first pulse is at the modulation's low point
        cycle_samples = ring.sample_rate_hz / segment.played_modulation_hz
        end_samples = segment.duration_s * ring.sample_rate_hz
        inside = (offsets_samples > reach_samples) & (offsets_samples < end_samples - reach_samples)
        low_cycles = _low_point(offsets_samples[inside] / cycle_samples, amplitudes[inside])
        if low_cycles is not None:
            misses_cycles = np.abs((offsets_samples[candidates] / cycle_samples - low_cycles + 0.5) % 1 - 0.5)
            if misses_cycles.min() < max(_NEAR_INTERVALS * period_samples / cycle_samples, _NEAR_CYCLES):
                return FirstPulse(float(offsets_samples[candidates[misses_cycles.argmin()]]), certain=True)
        if (
            low_cycles is None and np.ptp(offsets_samples) <= 2 * cycle_samples
        ):  # too little was seen to object
            return FirstPulse(guess_samples, certain=False)
        wrong = "don't follow modulation_hz from a low at its start; check that, and rig.trigger_latency_ms"
        return FirstPulse(guess_samples, certain=False, warning=("modulation_mismatch", wrong))

    if len(candidates) == 1:
        return FirstPulse(float(offsets_samples[candidates[0]]), certain=True)
    # Otherwise the first pulse is the one that follows a silence.
    usual_amplitude = np.median(amplitudes[candidates[-1] :])
    silent = np.flatnonzero(amplitudes[: candidates[-1]] < _SILENT_SHARE * usual_amplitude)
    if len(silent) and silent[-1] + 1 in candidates:
        return FirstPulse(float(offsets_samples[silent[-1] + 1]), certain=True)
    return FirstPulse(guess_samples, certain=False)


def find_train_start(
    ring: Ring, segment: Segment, shape: PulseShape, onset_sample: float, period_samples: float, within: range
) -> float | None:
    """The sample at which the train that has a pulse at `onset_sample` began, if a silence in `within` shows it."""
    margin_samples = shape.reach_samples + shape.end_lag_samples
    first = math.ceil((within.start + margin_samples - onset_sample) / period_samples)
    stop = math.ceil((within.stop - margin_samples - onset_sample) / period_samples)
    onsets_samples = onset_sample + period_samples * np.arange(min(first, 0), max(stop, 1))
    amplitudes, known = _amplitudes(ring, shape, onsets_samples), -min(first, 0)
    heard = np.flatnonzero(amplitudes[: known + 1] > _SILENT_SHARE * amplitudes[known])
    cycle_pulses = ring.sample_rate_hz / (segment.played_modulation_hz or math.inf) / period_samples
    # A modulation's own low point is quiet too, but for under half of a cycle.
    after_silence = heard[np.diff(heard, prepend=-1) > 1 + cycle_pulses / 2]
    if not len(after_silence):
        return None
    start = int(after_silence[-1])
    if cycle_pulses:
        low_cycles = _low_point(np.arange(len(amplitudes) - start) / cycle_pulses, amplitudes[start:])
        if low_cycles is None:
            return None
        # It began at that low point, if it is as faint from there on in the next cycle.
        unheard = max(0, round(-low_cycles * cycle_pulses))
        next_cycle = amplitudes[start + round(cycle_pulses) - unheard : start + round(cycle_pulses)]
        start -= unheard * bool((next_cycle < 2 * _SILENT_SHARE * amplitudes[known]).all())
    return float(onset_sample + (start - known) * period_samples)


def _amplitudes(ring: Ring, shape: PulseShape, onsets_samples: Floats) -> Floats:
    """(pulses,): the amplitude, as the root of the energy, of the pulse at each of `onsets_samples` (pulses,)."""
    return np.sqrt(
        [tracking.energy_and_centroid(ring.sums, shape.probe, onset)[0] for onset in onsets_samples]
    )


def _low_point(times_cycles: Floats, amplitudes: Floats) -> float | None:
    """The time nearest zero at which the pulses are weakest, if they are modulated. Both arrays are (pulses,)."""
    if len(times_cycles) < _FEWEST_PULSES or np.ptp(times_cycles) < _LEAST_CYCLES:
        return None
    angles = 2 * np.pi * times_cycles
    design = np.column_stack([np.ones(len(angles)), -np.cos(angles), -np.sin(angles)])
    terms = np.linalg.lstsq(design, amplitudes)[0]
    fitted = design @ terms
    squared_error = np.var(amplitudes - fitted) / (len(angles) - len(terms))
    # The fit is judged at the pulses, and not by its terms. Near half the pulse rate, the pulses barely sample one of
    # the two sinusoids, so noise alone makes its term large.
    if np.var(fitted) <= _CLEAR_STANDARD_ERRORS**2 * squared_error:
        return None
    _, cosine, sine = terms
    return float(np.arctan2(sine, cosine) / (2 * np.pi))
