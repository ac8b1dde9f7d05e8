"""What an amplifier does to its samples after the converter: decimation, and the user's filters."""

from functools import reduce

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hal.simulated import front_end
from hal.simulated.head import Head
from hal.simulated.noise import HYPER_RATE_HZ
from protocol.errors import InputError

_SINC_ORDER = 5  # a BioSemi's
_MOST_OVERSAMPLING = 4  # the sinc then decides the pulse's shape, and the filter before it hardly shows


def oversampling(head: Head, sample_rate_hz: float) -> int:
    """How many times faster than its output the converter runs."""
    return min(_MOST_OVERSAMPLING, int(HYPER_RATE_HZ // sample_rate_hz)) if head.sinc else 1


def _sinc_taps(factor: int) -> NDArray[np.float64]:
    return reduce(np.convolve, [np.full(factor, 1 / factor)] * _SINC_ORDER)


def _sections(head: Head, sample_rate_hz: float) -> NDArray[np.float64]:
    """(sections, 6), as scipy has them."""
    from scipy import signal  # slow to load, and most heads have no filter

    sections = []
    for each in head.filters:
        if not 0 < each.frequency_hz < sample_rate_hz / 2:
            raise InputError(
                f"a {each.kind} filter at {each.frequency_hz:g} Hz needs over twice that sample rate"
            )
        if each.kind == "notch":
            sections.append(
                np.concatenate(signal.iirnotch(each.frequency_hz, each.order, sample_rate_hz))[None]
            )
        else:
            sections.append(
                signal.butter(each.order, each.frequency_hz, each.kind, fs=sample_rate_hz, output="sos")
            )
    return np.vstack(sections)


def amplifier_gain(head: Head, frequency_hz: ArrayLike, sample_rate_hz: float) -> NDArray[np.complex128]:
    """The complex gain from the scalp to the samples."""
    factor = oversampling(head, sample_rate_hz)
    delay = np.exp(-2j * np.pi * np.asarray(frequency_hz) / sample_rate_hz)  # of one sample
    gain = front_end.gain(frequency_hz, factor * sample_rate_hz)
    radians = 2 * np.pi * np.asarray(frequency_hz) / (factor * sample_rate_hz)
    gain = gain * np.polyval(_sinc_taps(factor)[::-1], np.exp(-1j * radians))
    for section in _sections(head, sample_rate_hz) if head.filters else []:
        gain = gain * np.polyval(section[2::-1], delay) / np.polyval(section[:2:-1], delay)
    return np.asarray(gain)


class DigitalFilters:
    """They start as if the first sample had always been there."""

    def __init__(self, head: Head, sample_rate_hz: float) -> None:
        self._factor = oversampling(head, sample_rate_hz)
        self._taps = _sinc_taps(self._factor)
        self._sections = _sections(head, sample_rate_hz) if head.filters else None
        self._earlier: NDArray[np.int32] | None = None
        self._state: NDArray[np.float64] | None = None

    def __call__(self, counts: NDArray[np.int32]) -> NDArray[np.int32]:
        """(converter's samples, channels) to (samples, channels)."""
        if self._factor == 1 and self._sections is None:
            return counts
        values = self._decimated(counts) if self._factor > 1 else counts.astype(np.float64)
        if self._sections is not None:
            from scipy import signal

            if self._state is None:
                self._state = signal.sosfilt_zi(self._sections)[:, :, None] * values[0]
            values, self._state = signal.sosfilt(self._sections, values, axis=0, zi=self._state)
        return np.ascontiguousarray(np.rint(values), np.int32)

    def _decimated(self, counts: NDArray[np.int32]) -> NDArray[np.float64]:
        reach = len(self._taps) - 1
        earlier = np.repeat(counts[:1], reach, axis=0) if self._earlier is None else self._earlier
        joined = np.concatenate([earlier, counts])
        self._earlier = joined[-reach:]
        windows = np.lib.stride_tricks.sliding_window_view(joined.astype(np.float64), reach + 1, axis=0)
        return np.asarray(windows[:: self._factor] @ self._taps)
