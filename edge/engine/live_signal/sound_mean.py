"""The running mean of the signal after each start of one sound, and the scalp patterns that stand above its noise.

What is averaged is the signal's rise from each sample to the next. That needs no baseline. It also lets a presentation
that the next sound cuts short count for the lags that it has, without leaving a step in the mean.
"""

import math
from collections import deque

import numpy as np

from edge.engine.arrays import TINY, Complexes, Floats
from edge.engine.input import mains
from edge.engine.live_signal.patterns import View, clear_patterns
from protocol.plan import Segment

# A mean is used once it has this many presentations. With fewer, a blink in one of them can't be told from the sound's
# own shape, and subtracting the mean would add over a quarter to the EEG's power.
FEWEST_SOUNDS = 4
# The mean begins this long before the sound, because a trigger may come a sample or two late.
LEAD_S = 0.004
# The mean goes on for this long after the sound. What is left of a discharge by then is as slow as the drift.
_TAIL_S = 1.0
# A sound that starts within this time of another's end follows it directly: a processor's delay is about as long.
FOLLOWS_S = 0.01
# A pedestal's patterns are sought up to this frequency. A processor's smoothing leaves little above it.
_HIGHEST_HZ = 100.0
# They are sought apart below this frequency, where a discharge lies and the EEG has other patterns than above.
_SLOW_HZ = 12.0
# They are also sought in a band that reaches this far to each side of a modulation.
_MODULATION_BAND_HZ = 2.0
_HUM_HZ = [
    harmonic * hz for harmonic in (1, 2) for hz in mains.MAINS_HZ
]  # the lines in and beside those bands
_GATE_DELAYS_S = (0.008, 0.015)  # a processor's delay of 5 to 15 ms, and half of an edge
_USUAL_OF_SOUNDS = 15  # the usual noise is the median of so many, which a few blinks in a row don't move
_LEAST_NOISE_UV2 = 1e-4  # below any amplifier's own noise, so that a flat channel has a weight


def sound_samples(segment: Segment, rate_hz: float) -> int:
    """How long the sound lasts. One of unknown length fills its segment."""
    return max(1, round((segment.sound_s or segment.duration_s) * rate_hz))


def window_samples(segment: Segment, rate_hz: float) -> int:
    """The most lags that a mean has."""
    return sound_samples(segment, rate_hz) + round(_TAIL_S * rate_hz)


class SoundMean:
    """Lag 0 lies `LEAD_S` before the sound."""

    def __init__(self, segment: Segment, rate_hz: float, channels: int, edge_samples: int) -> None:
        """An edge is a rise over `edge_samples`."""
        lags = window_samples(segment, rate_hz)
        self._rate_hz, self._edge_samples = rate_hz, edge_samples
        self._sound_samples = sound_samples(segment, rate_hz)
        self._tail_from_lag = self._sound_samples + round(FOLLOWS_S * rate_hz)
        self.count = 0
        self._seen = np.zeros(lags, np.int64)
        """(lags,): how many presentations had each lag."""
        self._rises_uv = np.zeros((lags, channels), np.float32)
        self._weights = np.zeros((lags, channels), np.float32)
        """(lags, channels): the sum of those presentations' weights."""
        self._first_rises_uv: list[Floats] = []
        self._recent_noise_uv2: deque[Floats] = deque(maxlen=_USUAL_OF_SOUNDS)

        bands_hz = [(_SLOW_HZ, _HIGHEST_HZ), (0.0, _SLOW_HZ)]
        if modulation_hz := segment.played_modulation_hz:
            bands_hz.insert(0, (modulation_hz - _MODULATION_BAND_HZ, modulation_hz + _MODULATION_BAND_HZ))
        self._hum_hz = [hz for hz in _HUM_HZ if abs(hz - (modulation_hz or 0)) > _MODULATION_BAND_HZ]
        bins = np.searchsorted(np.fft.rfftfreq(lags, 1 / rate_hz), np.maximum(bands_hz, 0), side="right")
        self._bands = [slice(low, high) for low, high in bins.tolist() if high > low]
        self._gate_band = slice(1, bins[-2, 1])  # the slow band and the fast one
        self._power = np.full(bins.max(), TINY)
        """(frequencies,): the noise's power on the median channel, summed over the presentations."""
        self._covariances = np.zeros((len(self._bands), channels, channels))
        """(bands, channels, channels): the noise's, summed likewise, with each frequency scaled to the same power."""
        self.edge_covariance_uv2 = np.zeros((channels, channels))
        """(channels, channels): of the noise in one edge of one presentation."""

    @property
    def tails(self) -> int:
        """How many presentations a silence has followed."""
        return int(self._seen[self._tail_from_lag])

    @property
    def lags(self) -> int:
        """How far the mean can be used: as far as half of the presentations went, or half of those with a tail."""
        needed = max(FEWEST_SOUNDS, (self.tails if self.tails >= FEWEST_SOUNDS else self.count) / 2)
        return int(np.count_nonzero(self._seen >= needed))

    @property
    def end_lag(self) -> int:
        """Where the sound ends; or where the next one usually takes over, if that follows directly."""
        if not self.has_tail:
            return self.lags
        usual_lag = int(np.count_nonzero(self._seen > (self.count + self.tails) / 2))
        return max(self._sound_samples, usual_lag)

    @property
    def has_tail(self) -> bool:
        """Whether a silence has followed often enough to be in the mean."""
        return self.lags > self._tail_from_lag

    def levels_uv(self) -> Floats:
        """(`lags` + 1, channels): the mean, which starts at 0."""
        return np.pad(np.cumsum(self._rises_uv[: self.lags], axis=0, dtype=np.float64), ((1, 0), (0, 0)))

    def add(self, levels_uv: Floats) -> None:
        """Take one presentation, (its lags + 1, channels)."""
        rises_uv = np.diff(levels_uv, axis=0).astype(np.float32)
        self._seen[: len(rises_uv)] += 1
        self.count += 1
        if self.count > FEWEST_SOUNDS:
            residuals_uv = rises_uv - self._rises_uv[: len(rises_uv)]
            self._recent_noise_uv2.append(_noise_uv2(residuals_uv))
            weights = self._weights_for(self._recent_noise_uv2[-1])
            self._take(rises_uv, weights)
            self._take_noise([weights * residuals_uv])
            return
        self._first_rises_uv.append(rises_uv)
        if self.count == FEWEST_SOUNDS:
            self._start()

    def patterns(self, pedestal_uv: Floats) -> Floats:
        """(patterns, channels), orthonormal: where `pedestal_uv` (`lags` + 1, channels) stands above the noise.

        The mean itself must stand above the noise there too. Otherwise a blink in the response that was taken from the
        mean would pass for a pedestal.
        """
        lags, totals = self.lags, self._weights[0]
        # Weighted sums, unlike means, have just the noise that has been summed, however the weights and lengths vary.
        spectra = [
            self._spectrum(self._weights[:lags] * rises_uv) / totals / self._scales()
            for rises_uv in (self._rises_uv[:lags], np.diff(pedestal_uv, axis=0))
        ]
        # A mean that is shorter than the transform has fewer independent rows than two for each frequency.
        rows = np.array(
            [max(1.0, 2 * (band.stop - band.start) * lags / len(self._seen)) for band in self._bands]
        )
        covariances = self._covariances / np.outer(totals, totals) / rows[:, None, None]
        views = [
            View([_rows(each[band]) for each in spectra], covariance, count, (self.count - 1) * count)
            for band, covariance, count in zip(self._bands, covariances, rows.tolist(), strict=True)
        ]

        # A small pedestal shows first in its likeness to a plain gate, of which every band has a share.
        gate_lags = np.arange(lags + 1)[:, None] - (LEAD_S + np.array(_GATE_DELAYS_S)) * self._rate_hz
        is_open = (gate_lags > 0) & (gate_lags <= self._sound_samples)
        gates = self._spectrum(np.diff(is_open.astype(float), axis=0)) / self._scales()
        gates = np.linalg.qr(_rows(gates[self._gate_band]))[0]  # (2 × frequencies, gates)
        shares = np.zeros(len(self._power))
        shares[self._gate_band] = np.mean(gates**2, axis=1).reshape(2, -1).sum(axis=0)
        by_band = [shares[band].sum() for band in self._bands]
        covariance = np.tensordot(by_band, covariances, axes=1)
        readouts = [gates.T @ _rows(each[self._gate_band]) for each in spectra]
        views.insert(0, View(readouts, covariance, gates.shape[1], (self.count - 1) * rows.max()))
        return clear_patterns(views)

    def _start(self) -> None:
        """The first presentations have no mean to be judged by, so they are judged by their median."""
        firsts_uv, self._first_rises_uv = self._first_rises_uv, []
        shared = min(map(len, firsts_uv))
        median_uv = np.median([np.cumsum(each[:shared], axis=0) for each in firsts_uv], axis=0)
        median_rises_uv = np.diff(median_uv, axis=0, prepend=0)
        self._recent_noise_uv2.extend(_noise_uv2(each[:shared] - median_rises_uv) for each in firsts_uv)
        weighted = [
            (rises_uv, self._weights_for(noise_uv2))
            for rises_uv, noise_uv2 in zip(firsts_uv, self._recent_noise_uv2, strict=True)
        ]
        for rises_uv, weights in weighted:
            self._take(rises_uv, weights)
        # Each of them is part of the mean, which shrinks what it leaves.
        unshrunk = math.sqrt(FEWEST_SOUNDS / (FEWEST_SOUNDS - 1))
        self._take_noise(
            [unshrunk * weights * (each - self._rises_uv[: len(each)]) for each, weights in weighted]
        )

    def _weights_for(self, noise_uv2: Floats) -> Floats:
        """(channels,): 1 up to twice the usual noise. Beyond that, the larger a blink is, the less of it stays."""
        return np.asarray(np.minimum(1, 2 * np.median(self._recent_noise_uv2, axis=0) / noise_uv2) ** 2)

    def _take(self, rises_uv: Floats, weights: Floats) -> None:
        lags = slice(len(rises_uv))
        self._weights[lags] += weights
        self._rises_uv[lags] += weights / self._weights[lags] * (rises_uv - self._rises_uv[lags])

    def _take_noise(self, residuals_uv: list[Floats]) -> None:
        """From weighted rises that the mean doesn't explain, each (its lags, channels)."""
        spectra = [self._spectrum(each) for each in residuals_uv]
        self._power += sum(np.median(np.abs(each) ** 2, axis=1) for each in spectra)
        scaled = np.array(spectra) / self._scales()  # (presentations, frequencies, channels)
        for band, covariance in zip(self._bands, self._covariances, strict=True):
            rows = scaled[:, band].reshape(-1, len(covariance))
            covariance += (rows.conj().T @ rows).real
        levels_uv = np.cumsum(np.vstack(residuals_uv), axis=0)
        edges_uv = levels_uv[self._edge_samples :] - levels_uv[: -self._edge_samples]
        change_uv2 = edges_uv.T @ edges_uv / max(1, len(edges_uv)) - self.edge_covariance_uv2
        self.edge_covariance_uv2 += len(residuals_uv) / self.count * change_uv2

    def _scales(self) -> Floats:
        """(frequencies, 1): the noise of one presentation."""
        return np.sqrt(self._power / self.count)[:, None]

    def _spectrum(self, rises_uv: Floats) -> Complexes:
        """(frequencies, channels), without the drift and the hum, which keeps step with sounds at a round pace."""
        angles = 2 * np.pi / self._rate_hz * np.outer(np.arange(len(rises_uv)), self._hum_hz)
        terms = np.column_stack([np.ones(len(rises_uv)), np.cos(angles), np.sin(angles)])
        rest_uv = rises_uv - terms @ (np.linalg.pinv(terms.T @ terms, hermitian=True) @ (terms.T @ rises_uv))
        return np.fft.rfft(rest_uv, len(self._seen), axis=0)[: len(self._power)]


def _rows(spectrum: Complexes) -> Floats:
    """(frequencies, columns) to (2 × frequencies, columns): the real parts, and then the imaginary parts."""
    return np.vstack([spectrum.real, spectrum.imag])


def _noise_uv2(rises_uv: Floats) -> Floats:
    """(channels,): the variance of the signal that has these rises, (lags, channels)."""
    return np.asarray(np.cumsum(rises_uv, axis=0, dtype=np.float64).var(axis=0) + _LEAST_NOISE_UV2)
