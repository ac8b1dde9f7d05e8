"""The filters through which a lab may have put its cortical EEG, as matrices over evenly spaced times."""

import numpy as np

from edge.engine.arrays import Floats

# Labs low-pass cortical EEG at about these frequencies, in the amplifier or afterwards.
_LOW_PASS_HZ = np.array([15.0, 22.0, 33.0])
# Labs high-pass it at about these: gently, or enough to make a pedestal ring like a response. The corners are close
# enough for their sums to stand for any corner between.
_HIGH_PASS_HZ = (np.geomspace(0.5, 1.4, 4), np.geomspace(1.7, 3.5, 4))
_ORDERS = (2, 4)  # a filter of first order does no more than an electrode's discharge does
# Filters are applied over this many points, by when the slowest has died away.
_FILTER_POINTS = 1024


def low_passes(times_ms: Floats) -> Floats:
    """(filters, points, points), at `times_ms` (points,)."""
    return _bank(times_ms, _LOW_PASS_HZ, high_pass=False)


def high_passes(times_ms: Floats) -> list[Floats]:
    """Each is (filters, points, points): the gentle filters, and then the strong ones."""
    return [_bank(times_ms, corners_hz, high_pass=True) for corners_hz in _HIGH_PASS_HZ]


def _bank(times_ms: Floats, corners_hz: Floats, high_pass: bool) -> Floats:
    """(filters, points, points): Butterworth filters at `times_ms` (points,), with `corners_hz` (corners,).

    Each is run forwards, as in an amplifier, and also both ways, as on a file. They are scaled so that a sum of them
    with independent unit weights has about unit gain.
    """
    frequencies_hz = np.fft.rfftfreq(_FILTER_POINTS, (times_ms[1] - times_ms[0]) / 1000)
    s = 1j * frequencies_hz / corners_hz[:, None]  # (corners, frequencies)
    gains = []
    for order in _ORDERS:
        poles = np.exp(1j * np.pi * (order + 1 + 2 * np.arange(order)) / (2 * order))
        forwards = (s**order if high_pass else 1) / np.prod(s[..., None] - poles, axis=2)
        gains += [forwards, np.abs(forwards) ** 2]
    impulses = np.fft.irfft(np.vstack(gains))  # (filters, lags), with the negative lags last
    lags = np.arange(len(times_ms))[:, None] - np.arange(len(times_ms))
    return np.asarray(impulses[:, lags] / np.sqrt(len(impulses)))
