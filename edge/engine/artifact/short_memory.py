"""What any artifact's phasors can be across modulation frequencies, whatever its shape.

It is a causal response to the pulses that is over within some 10 ms, so its phasor turns slowly with frequency. The
covariances here are means over examples of such responses. They say how smooth the phasors are, and no more.
"""

from functools import lru_cache

import numpy as np

from edge.engine.arrays import Complexes, Floats
from edge.engine.epochs.time_constants import bank_ms
from edge.engine.input.mains import MAINS_HZ

# These time constants span the tails that are fitted. The examples pass once and twice through each such decay.
_DECAYS_MS = bank_ms(0.1, 8.0, per_decade=3)
# An artifact of any other shape is a sum of echoes of the pulse, at these delays.
_ECHOES_MS = np.linspace(0.0, 10.0, 11)
# The echoes' sizes fall with this time constant, since ringing starts at the pulse.
_ECHO_FADE_MS = 3.0
_HIGH_PASSES_HZ = np.array([1.0, 3.0, 10.0, 30.0, 100.0])  # from an EEG amplifier's to an ABR amplifier's
# The example notches have these quality factors, from wide to narrow. A notch's width is its frequency over this.
_NOTCH_QUALITIES = np.array([8.0, 16.0, 35.0])
# The artifact that a notch filters may itself lag the pulse, so each example notch is taken with these delays.
_NOTCHED_DELAYS_MS = np.array([0.0, 4.0])


@lru_cache(maxsize=64)
def short_covariance(frequencies_hz: tuple[float, ...]) -> Complexes:
    """(frequencies, frequencies), for an artifact of 1 µV."""
    per_ms = 2j * np.pi * np.array(frequencies_hz)[:, None] / 1000
    decays = 1 / (1 + per_ms * _DECAYS_MS)
    over_corner = 1j * np.array(frequencies_hz)[:, None] / _HIGH_PASSES_HZ
    high_passes = over_corner**2 / (over_corner**2 + np.sqrt(2) * over_corner + 1)
    # Between pulses, a high-pass shows as what it has taken away.
    filters = np.hstack([decays, decays**2, high_passes, high_passes - 1])
    filters /= np.sqrt(np.mean(np.abs(filters) ** 2, axis=0))
    echoes = np.exp(-per_ms * _ECHOES_MS - _ECHOES_MS / _ECHO_FADE_MS)
    echoes /= np.sqrt(np.mean(np.abs(echoes) ** 2))
    return np.asarray((_mean_square(filters) + _mean_square(echoes)) / 2)


@lru_cache(maxsize=64)
def notch_covariance(frequencies_hz: tuple[float, ...], notch_hz: float | None) -> Complexes:
    """(frequencies, frequencies): what a notch rings with, for an artifact of 1 µV. It alone has a long memory.

    With `notch_hz` unknown, it may be at either mains frequency. 0 says that there is none.
    """
    hz: Floats = np.array(frequencies_hz)[:, None]
    examples = [np.zeros((len(hz), 1), np.complex128)]
    for centre_hz in MAINS_HZ if notch_hz is None else filter(None, [notch_hz]):
        taken_away = 1 / (1 + 1j * _NOTCH_QUALITIES * (hz / centre_hz - centre_hz / hz))
        examples += [
            taken_away * np.exp(-2j * np.pi * hz * delay_ms / 1000) for delay_ms in _NOTCHED_DELAYS_MS
        ]
    return _mean_square(np.hstack(examples))


def _mean_square(examples: Complexes) -> Complexes:
    """(frequencies, examples) to (frequencies, frequencies)."""
    return np.asarray(examples @ examples.conj().T / examples.shape[1])
