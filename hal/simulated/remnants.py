"""The parts of an artifact that are no sum of decays."""

import numpy as np

from hal.simulated import front_end
from hal.simulated.head import Overload, Pedestal, PowerFrames, RandomShape, Remnant, Resonance
from hal.simulated.kernels import Floats
from hal.simulated.seeds import generator
from protocol.plan import Segment

STEP_S = 4e-6  # of the tables: one sample at the highest rate
_LENGTH_TAUS = 10  # a resonance, a pedestal or an overload is under a thousandth by then
_RANDOM_SINUSOIDS = 40  # several for each cycle that the longest and widest shape holds


def table(remnant: Remnant, sample_rate_hz: float) -> Floats:
    """(points,): on the implant's side after one pulse, through the anti-alias filter."""
    settle_ms = 1e3 * front_end.SETTLE_SAMPLES / sample_rate_hz
    length_ms = remnant.length_ms if isinstance(remnant, RandomShape) else _LENGTH_TAUS * remnant.tau_ms
    lags_ms = np.arange(0, length_ms + settle_ms, 1e3 * STEP_S)
    return front_end.filtered(remnant.size_uv * _shape(remnant, lags_ms), STEP_S, sample_rate_hz)


def _shape(remnant: Remnant, lags_ms: Floats) -> Floats:
    if isinstance(remnant, Resonance):
        radians = 2 * np.pi * remnant.frequency_hz * lags_ms / 1e3 + remnant.phase_rad
        return np.asarray(np.exp(-lags_ms / remnant.tau_ms) * np.sin(radians))
    if isinstance(remnant, Pedestal):  # its area is 1 ms, the interval at 1,000 pps
        return np.asarray(lags_ms * np.exp(-lags_ms / remnant.tau_ms) / remnant.tau_ms**2)
    if isinstance(remnant, Overload):
        return np.asarray((1 + lags_ms / remnant.tau_ms) * np.exp(-lags_ms / remnant.tau_ms))
    rng = generator(remnant.seed, 0x5A9E)
    frequencies_hz = rng.uniform(0, remnant.bandwidth_hz, _RANDOM_SINUSOIDS)
    phases_rad = rng.uniform(0, 2 * np.pi, _RANDOM_SINUSOIDS)
    noise = np.cos(2 * np.pi * np.outer(lags_ms / 1e3, frequencies_hz) + phases_rad).sum(axis=1)
    faded = noise * np.maximum(0, 1 - lags_ms / remnant.length_ms) ** 3
    return np.asarray(faded / np.abs(faded).max())


def frame_starts_s(frames: PowerFrames, segment: Segment) -> Floats:
    """(frames,): after a pulse's or burst's onset, as many as end before the next."""
    room_s = 1 / (segment.played_rate_pps or 1.0) - frames.length_us * 1e-6
    return np.arange(segment.burst_span_s + frames.every_us * 1e-6, room_s, frames.every_us * 1e-6)
