"""Whether two stretches of signal, which begin at about the same moment, hold the same noise.

An artifact leaves gaps in which the noise shows: in time between its pulses, or in frequency between its lines. So
both stretches are cut into cells of time and frequency, with the length of window that shows those gaps best, and only
the cells that hold no more than noise count. In those cells a derivative keeps a steady phase against its original,
whatever filter it went through, while two different recordings do not.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import uniform_filter1d

# The shortest window fits between pulses, and the longest between lines.
_WINDOWS_S = (1 / 256, 1 / 64, 1 / 16, 1 / 8, 1 / 2)
_LEAST_WINDOW_SAMPLES = 6  # fewer give no band of frequencies
_LEAST_FRAMES = 60  # with fewer, the agreement is mostly chance
_GAP_SHARE = 0.1  # the noise is judged by the quietest tenth of the cells, so that short gaps are enough
_FILTERED_RATIO = 100.0  # two heads' noise doesn't differ this much more at one frequency than at another
_ODD_BINS = 0.02  # the share of frequencies that may, as at the harmonics of one room's hum
# The EEG is up to this much larger at low frequencies than between pulses; more is artifact.
_ABOVE_NOISE = 30.0
_BAND_BINS = 4  # neighbouring frequencies that must agree, so that no single one does by chance
_MOST_LAG_S = 0.1  # the keys give the lag at least this well
_SHORTEST_PERIOD_S = 0.5  # the longest window, after which noise has forgotten itself
_WHITENED_HZ = 8.0  # wide enough to leave the ripple that such a period gives a spectrum
_TINY = 1e-30  # in place of a power of zero


def noise_agreement(one_uv: NDArray[np.float64], other_uv: NDArray[np.float64], rate_hz: float) -> float:
    """From two of (samples,). It is near 1 for the same noise, and near 0 for different noise."""
    # Steps between samples are free of the electrodes' offsets, and of most of the slow EEG.
    steps_uv = _aligned(np.diff(one_uv), np.diff(other_uv), round(_MOST_LAG_S * rate_hz))
    agreement = _agreement(steps_uv, rate_hz)
    # An artifact that fills every gap agrees just as well one trial later, and noise does not.
    if period := _period_samples(steps_uv[0], rate_hz):
        agreement -= max(0.0, _agreement(np.stack([steps_uv[0, :-period], steps_uv[1, period:]]), rate_hz))
    return agreement


def _period_samples(steps_uv: NDArray[np.float64], rate_hz: float) -> int:
    """The lag at which a stretch (samples,) is most like itself, or 0 if it is too short to have one."""
    size = fft.next_fast_len(2 * len(steps_uv), real=True)
    power = np.abs(fft.rfft(steps_uv, size)) ** 2
    # Whitened, so that every band has a say and not only the loudest.
    usual = uniform_filter1d(power, max(1, round(_WHITENED_HZ * size / rate_hz)))
    shortest = round(_SHORTEST_PERIOD_S * rate_hz)
    likeness = np.abs(fft.irfft(power / (np.abs(usual) + _TINY), size))[shortest : len(steps_uv) // 3]
    return shortest + int(likeness.argmax()) if len(likeness) else 0


def _agreement(steps_uv: NDArray[np.float64], rate_hz: float) -> float:
    """Of two aligned stretches (2, samples), in the band where it is highest."""
    windows = sorted({max(_LEAST_WINDOW_SAMPLES, round(window_s * rate_hz)) for window_s in _WINDOWS_S})
    views = [_View(steps_uv, each) for each in windows if steps_uv.shape[1] > _LEAST_FRAMES * each / 2]
    if not views:
        return 0.0
    # A window that is too long or too short smears the artifact over its gaps, and so overstates the noise.
    best = min(views, key=lambda view: np.log(view.noise).mean())
    agreements = [best.agreement()]
    # Processing may have left nothing to compare between the pulses. Long windows then show the bands that it kept,
    # and the less filtered stretch shows whether those bands hold more than noise.
    if views[-1].differs_in_spectrum():
        plainer = np.argmin(np.log(views[-1].density).std(axis=1))
        for view in views[-2:]:
            least = np.interp(view.frequencies, best.frequencies, best.density[plainer])
            agreements.append(view.agreement() * (view.density[plainer] < _ABOVE_NOISE * least))
    bands = (sliding_window_view(by_bin, min(_BAND_BINS, len(by_bin))).mean(axis=1) for by_bin in agreements)
    return float(max(each.max() for each in bands))


class _View:
    """Two aligned stretches, seen through windows of one length that overlap by half."""

    def __init__(self, steps_uv: NDArray[np.float64], window: int) -> None:
        """`steps_uv` is (2, samples)."""
        frames = sliding_window_view(steps_uv, window, axis=1)[:, :: window // 2]
        taper = np.hanning(window + 2)[1:-1]
        self._cells = fft.rfft(frames * taper / np.linalg.norm(taper))[..., 1:-1]
        """(2, frames, bins), without the first and the last bin, which have no phase."""
        quiet = np.quantile(np.abs(self._cells) ** 2, _GAP_SHARE, axis=1)
        self.noise = quiet / -np.log(1 - _GAP_SHARE) + _TINY
        """(2, bins): the noise's mean power, from a low quantile of its exponential distribution."""
        self.frequencies = fft.rfftfreq(window)[1:-1]
        """(bins,), in cycles a sample."""
        self.density = self.noise / np.sin(np.pi * self.frequencies) ** 2
        """(2, bins): the noise of the samples themselves, and not of their steps."""

    def differs_in_spectrum(self) -> bool:
        """Whether one of the two has been through a filter that the other has not."""
        low, high = np.quantile(self.noise[0] / self.noise[1], [_ODD_BINS, 1 - _ODD_BINS])
        return bool(high > _FILTERED_RATIO * low)

    def agreement(self) -> NDArray[np.float64]:
        """(bins,): how steady the phase between the two is in the gaps.

        The cells are chosen by their size alone, which says nothing of the phase between different noises.
        """
        # (frames, bins), and 1 on average where both hold only noise.
        loudness = (np.abs(self._cells) ** 2 / self.noise[:, None]).mean(axis=0)
        # Each frame goes with the next that doesn't overlap it. Noise has changed by then, but hum has not.
        is_gap = (loudness[:-2] + loudness[2:]) / 2 < 1
        count = np.maximum(1, is_gap.sum(axis=0))
        one, other = self._cells / (np.abs(self._cells) + _TINY)
        together = np.abs((one[:-2] * other[:-2].conj()).sum(axis=0, where=is_gap)) / count
        apart = np.abs((one[:-2] * other[2:].conj()).sum(axis=0, where=is_gap)) / count
        # `apart` is taken off once for what chance and steady lines give, and once more to distrust a line's bins.
        return np.asarray(together - 2 * apart)


def _aligned(one: NDArray[np.float64], other: NDArray[np.float64], most_lag: int) -> NDArray[np.float64]:
    """(2, samples), from two of (samples,), at the lag where most frequencies agree."""
    samples = min(len(one), len(other))
    size = fft.next_fast_len(samples + most_lag, real=True)
    cross = fft.rfft(one[:samples], size) * fft.rfft(other[:samples], size).conj()
    lags = np.arange(-most_lag, most_lag + 1)
    lag = int(lags[np.abs(fft.irfft(cross / (np.abs(cross) + _TINY), size)[lags]).argmax()])
    kept = samples - abs(lag)
    return np.stack([one[max(0, lag) :][:kept], other[max(0, -lag) :][:kept]])
