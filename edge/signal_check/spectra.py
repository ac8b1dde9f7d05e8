"""What one second says of each channel, and of the difference between any two.

An electrode's own noise is what is left against its most alike neighbour. That takes out what all share, which a
BioSemi's raw channels have much of. The amplifier's own reference counts as one more channel, whose signal is zero.
"""

from functools import cached_property

import numpy as np
from scipy.special import ndtri

from edge.engine.arrays import Complexes, Floats, Ints
from edge.engine.input.mains import MAINS_HZ
from edge.signal_check.windows import SignalWindow

NOISE_BAND_HZ = (30.0, 300.0)  # from the eASSR to the eFFR. Blinks, drift and alpha lie under it
_EEG_BAND_HZ = (2.0, 30.0)  # where two sites differ most
_USABLE_SHARE = 0.4  # of the sample rate: an amplifier's filter has taken what is above
_NEIGHBOURS = 2  # so that one bad one doesn't matter
_QUANTILE = 0.4  # of the frequencies or moments: stimulus and mains may fill the rest


class SignalSpectra:
    """Rows are the channels, and last the amplifier's reference."""

    def __init__(self, window: SignalWindow) -> None:
        self.rate_hz, (channels, points) = window.rate_hz, window.values_uv.shape
        self.offsets_uv: Floats = window.values_uv.mean(axis=1)
        self.values_uv: Floats = np.zeros((channels + 1, points))
        """(rows, points): less their offset and drift."""
        ramp = np.arange(points) - (points - 1) / 2
        centred_uv = window.values_uv - self.offsets_uv[:, None]
        self.values_uv[:-1] = centred_uv - np.outer(centred_uv @ ramp / (ramp @ ramp), ramp)
        self.hz = np.fft.rfftfreq(points, 1 / self.rate_hz)
        taper = np.hanning(points)
        to_density = np.sqrt(self.rate_hz * (taper @ taper) / 2)
        # A cosine of amplitude A gives its bin A × sum(taper) / 2.
        self._density_to_amplitude = 2 * to_density / taper.sum()
        self.phasors: Complexes = np.fft.rfft(self.values_uv * taper) / to_density
        """(rows, frequencies): scaled so that their mean square is the density, in µV²/Hz."""
        self._noise_bins, self._eeg_bins = self._within(NOISE_BAND_HZ), self._within(_EEG_BAND_HZ)

    def _within(self, band_hz: tuple[float, float]) -> slice:
        return slice(*self.hz.searchsorted([band_hz[0], min(band_hz[1], _USABLE_SHARE * self.rate_hz)]))

    @cached_property
    def eeg_apart_uv(self) -> Floats:
        """(rows, rows): the RMS of each difference, in the EEG's band."""
        return self._apart_uv(self._eeg_bins)

    def _apart_uv(self, bins: slice) -> Floats:
        parts = self.phasors[:, bins]
        products_uv2 = (parts @ parts.conj().T).real * self.hz[1]
        own_uv2 = products_uv2.diagonal()
        return np.asarray(np.sqrt(np.maximum(np.add.outer(own_uv2, own_uv2) - 2 * products_uv2, 0)))

    def noise_uv(self, rows: Ints, others: Ints) -> Floats:
        """Of the differences between rows, which broadcast: the RMS that their noise would have in `NOISE_BAND_HZ`.

        A regular stimulus fills few frequencies, and an irregular one few moments. Noise is what fills most of both.
        """
        by_frequency = _density(self.phasors[rows, self._noise_bins] - self.phasors[others, self._noise_bins])
        steps_uv = self._steps_uv[rows] - self._steps_uv[others]
        # White noise of this density gives normal steps, whose variance is the density times the rate.
        by_moment = (_low(np.abs(steps_uv)) / ndtri((1 + _QUANTILE) / 2)) ** 2 / self.rate_hz
        return np.asarray(np.sqrt(np.minimum(by_frequency, by_moment) * np.ptp(NOISE_BAND_HZ)))

    def eeg_phasors(self, rows: Ints, others: Ints) -> Complexes:
        """(..., frequencies): the differences between rows, which broadcast, in the EEG's band."""
        return self.phasors[rows, self._eeg_bins] - self.phasors[others, self._eeg_bins]

    @cached_property
    def _steps_uv(self) -> Floats:
        """(rows, steps): over two points, which passes the middle of the band."""
        return self.values_uv[:, 2::2] - self.values_uv[:, :-2:2]

    @cached_property
    def _neighbours(self) -> Ints:
        """(channels, few): the most alike channels, and the amplifier's reference."""
        apart_uv = self._apart_uv(self._noise_bins)[:-1, :-1]
        np.fill_diagonal(apart_uv, np.inf)
        nearest = np.argsort(apart_uv, axis=1)[:, : min(_NEIGHBOURS, len(apart_uv) - 1)]
        return np.column_stack([nearest, np.full(len(nearest), len(nearest))])

    @cached_property
    def own_noise_uv(self) -> Floats:
        """(channels,): each channel's noise against the neighbour that leaves least of it."""
        rows = np.arange(len(self._neighbours))[:, None]
        return np.asarray(self.noise_uv(rows, self._neighbours).min(axis=1))

    @cached_property
    def own_slow_uv(self) -> Floats:
        """(channels,): the same in the EEG's band."""
        rows = np.arange(len(self._neighbours))[:, None]
        return np.asarray(slow_uv(self.eeg_phasors(rows, self._neighbours)).min(axis=1))

    @cached_property
    def mains(self) -> tuple[float, Complexes]:
        """The frequency with more hum, and each row's phasor there in µV, (rows,)."""
        lines = {
            hz: self.phasors[:, np.argmin(np.abs(self.hz - hz))] * self._density_to_amplitude
            for hz in MAINS_HZ
        }
        return max(lines.items(), key=lambda line: float(np.linalg.norm(line[1])))

    @cached_property
    def own_hum_uv(self) -> Floats:
        """(channels,)."""
        lines_uv = self.mains[1]
        return np.asarray(np.abs(lines_uv[:-1, None] - lines_uv[self._neighbours]).min(axis=1))


def slow_uv(eeg_phasors: Complexes) -> Floats:
    """(...,) from (..., frequencies): the RMS in the EEG's band, without any lines that a stimulus puts there."""
    return np.asarray(np.sqrt(_density(eeg_phasors) * np.ptp(_EEG_BAND_HZ)))


def _density(phasors: Complexes) -> Floats:
    """(...,) from (..., frequencies): the noise's density in µV²/Hz. It is 0 where the sample rate leaves no band."""
    if not phasors.shape[-1]:
        return np.zeros(phasors.shape[:-1])
    # Noise's power in one bin is exponential, which scales the quantile to the mean.
    return np.asarray(_low(np.abs(phasors) ** 2) / -np.log(1 - _QUANTILE))


def _low(values: Floats) -> Floats:
    """The `_QUANTILE` along the last axis."""
    rank = int(_QUANTILE * values.shape[-1])
    return np.asarray(np.partition(values, rank)[..., rank])
