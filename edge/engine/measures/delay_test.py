"""An eASSR's origin, from how its phase lags across modulation frequencies.

Whatever a tail leaves has nearly one phase at all frequencies, give or take its sign. A result is neural only if the
phasors can't be put on such a line, at any amplitudes, by the same sequential standard as the flag.
"""

import math

import numpy as np

from edge.engine.arrays import Complexes, Flags, Floats
from edge.engine.measures import verdicts
from edge.engine.measures.verdicts import Verdict
from edge.engine.statistics.boundary import FEWEST_EPOCHS, boundary
from edge.engine.statistics.hotelling import FeatureMean
from edge.engine.statistics.phase_line import SAME_FREQUENCY_HZ, fit_phase_line, rotations

# The delays that are tried: a tail's and a response's, with a margin on each side.
DELAY_RANGE_MS = (-20.0, 130.0)
# The most that a tail, or what a fit leaves of one, may cause: 1.5 times the slowest decay.
TAIL_DELAY_MS = 15.0
_TAIL_DELAYS_TRIED = 13  # steps of 2.5 ms, which turn phases 20 Hz apart by 18°
_NEURAL_DELAY_MS = (20.0, 100.0)  # half of the papers' 40 ms (Gransier 2020), up to the cortex's N1
_OFF_LINE_RAD = np.pi / 4  # further off, more of a phasor lies across the line than along it
# A segment far smaller than the others may hold only artifact, and mustn't borrow their evidence. It needs this share
# of the largest amplitude, and this share of the largest at its own frequency. Tuned.
_SMALLEST_SHARE, _SMALLEST_SAME_FREQUENCY_SHARE = 0.35, 0.6
_LEAST_NOISE_UV = 1e-12  # keeps the statistic of a recording without noise finite


def delay_verdicts(
    frequencies_hz: Floats, phasors: list[FeatureMean], envelopes: list[complex], alpha: float
) -> list[list[Verdict | None]]:
    """By segment and channel, what the delay says; None where there is none. The arguments are (segments,).

    Phases are taken against each segment's own pulses, so no error of timing or of the plan can pass as a delay.
    """
    # (channels, segments)
    phasors_uv = np.array([each.phasor for each in phasors]).T / envelopes
    noise_uv = np.array([each.noise for each in phasors]).T
    epochs = np.array([each.epochs for each in phasors]).T
    degrees = np.array([each.degrees for each in phasors]).T
    used = epochs >= FEWEST_EPOCHS
    line = fit_phase_line(frequencies_hz, phasors_uv, noise_uv, used, DELAY_RANGE_MS)
    distances = _distance_from_any_tail(frequencies_hz, phasors_uv, noise_uv, used)
    on_line = used & _like_the_others(frequencies_hz, np.abs(phasors_uv), used)
    on_line &= np.abs(line.residuals_rad) < _OFF_LINE_RAD

    by_channel: list[list[Verdict | None]] = []
    for channel, (latency_ms, error_ms) in enumerate(
        zip(line.latency_ms.tolist(), line.error_ms.tolist(), strict=True)
    ):
        verdict = None if math.isnan(latency_ms) else verdicts.DELAY_UNCLEAR
        if abs(latency_ms) + 2 * error_ms < TAIL_DELAY_MS:
            verdict = verdicts.UNDELAYED
        elif _NEURAL_DELAY_MS[0] <= latency_ms <= _NEURAL_DELAY_MS[1]:
            own = used[channel]
            dimensions = max(2, int(own.sum()) - 1)
            needed = boundary(
                int(epochs[channel, own].min()), int(degrees[channel, own].min()), dimensions, alpha
            )
            verdict = verdicts.DELAYED if distances[channel] > needed else verdict
        off_line = verdicts.OFF_THE_LINE if verdict is verdicts.DELAYED else verdict
        by_channel.append([verdict if is_on else off_line for is_on in on_line[channel].tolist()])
    return [list(by_segment) for by_segment in zip(*by_channel, strict=True)]


def _distance_from_any_tail(
    frequencies_hz: Floats, phasors_uv: Complexes, noise_uv: Floats, used: Flags
) -> Floats:
    """(channels,): the chi-square that is left by the best line with a tail's delay, and any signed amplitudes.

    Squaring a phasor removes its sign, and doubles its delay. The arrays are as in `delay_verdicts`.
    """
    in_sds = np.where(used, phasors_uv * np.sqrt(2) / (noise_uv + _LEAST_NOISE_UV), 0)
    undoing = rotations(tuple(frequencies_hz), -2 * TAIL_DELAY_MS, 2 * TAIL_DELAY_MS, _TAIL_DELAYS_TRIED)[1]
    return np.asarray(((np.abs(in_sds) ** 2).sum(axis=1) - np.abs(in_sds**2 @ undoing).max(axis=1)) / 2)


def _like_the_others(frequencies_hz: Floats, amplitudes_uv: Floats, used: Flags) -> Flags:
    """(channels, segments), as are the last two arguments."""
    same_frequency = np.abs(frequencies_hz[:, None] - frequencies_hz) < SAME_FREQUENCY_HZ
    largest_uv = (amplitudes_uv * used).max(axis=1, keepdims=True)
    largest_same_uv = (amplitudes_uv[:, None] * same_frequency).max(axis=2)
    large = amplitudes_uv > _SMALLEST_SHARE * largest_uv
    return np.asarray(large & (amplitudes_uv >= _SMALLEST_SAME_FREQUENCY_SHARE * largest_same_uv))
