"""The stationary noise as a spectrum. `background` draws from it, and studies can use it directly."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hal.simulated import front_end
from hal.simulated.head import Head
from hal.simulated.scalp import Scalp

HYPER_RATE_HZ = 262_144.0  # the modified BioSemi of Gransier 2021
_WHITE_UV_PER_ROOT_HZ = 0.02  # assumed, for an active electrode and its amplifier
_NOISY_CHANNEL_UV_PER_ROOT_HZ = 3.0  # assumed, for an electrode in poor contact


def coloured_parts(
    head: Head, frequency_hz: ArrayLike, sample_rate_hz: float
) -> list[tuple[NDArray[np.float64], NDArray[np.float64]]]:
    """Independent parts, each as a one-sided power density in µV²/Hz and a covariance of the channels."""
    hz = np.abs(np.asarray(frequency_hz, float))
    scalp = Scalp(head.channels)
    passed = np.abs(front_end.gain(hz, sample_rate_hz)) ** 2
    brain = 40 / (0.3 + hz**1.75) / (1 + (hz / 200) ** 4) + 3 / (1 + ((hz - 10) / 1.5) ** 2) ** 2
    tonic_muscle = 0.252 / (1 + (hz / 140) ** 2) / (1 + (hz / 900) ** 2) ** 0.25 / (1 + (hz / 2500) ** 4)
    parts = [
        (head.noise.scale**2 * brain * passed, scalp.covariance(0.8, 0.95)),
        (head.noise.scale**2 * tonic_muscle * passed, scalp.covariance(0.6, 0.6)),
    ]
    noisy = np.array([(name, "noisy") in head.noise.faults for name in head.channels], float)
    if noisy.any():
        contact = _NOISY_CHANNEL_UV_PER_ROOT_HZ**2 * (1 + 1000 / (0.3 + hz**1.5)) / (1 + (hz / 500) ** 4)
        parts.append((contact * passed, np.diag(noisy)))
    return parts


def white_uv_per_root_hz(head: Head) -> float:
    """The amplifier's own noise in each channel, at low frequencies."""
    return float(head.noise.scale * _WHITE_UV_PER_ROOT_HZ / np.sqrt(min(2, len(head.channels))))


def noise_cross_spectrum(
    head: Head, frequency_hz: ArrayLike, sample_rate_hz: float = HYPER_RATE_HZ
) -> NDArray[np.float64]:
    """One-sided, in µV²/Hz, as (..., channel, channel) for the channels as recorded.

    The complex amplitudes in an epoch of T seconds have `2 / T` times this as their covariance.
    """
    white = white_uv_per_root_hz(head) * np.cos(np.pi * np.asarray(frequency_hz) / sample_rate_hz) ** 2
    parts = [*coloured_parts(head, frequency_hz, sample_rate_hz), (white**2, np.eye(len(head.channels)))]
    return np.asarray(sum(np.multiply.outer(power, covariance) for power, covariance in parts))


def noise_density(
    head: Head, frequency_hz: ArrayLike, sample_rate_hz: float = HYPER_RATE_HZ
) -> NDArray[np.float64]:
    """In µV/√Hz, at a good mastoid referenced to Fz."""
    mastoid = Head(channels=("MaL",))
    power = noise_cross_spectrum(mastoid, frequency_hz, sample_rate_hz)[..., 0, 0]
    return np.asarray(head.noise.scale * np.sqrt(power))
