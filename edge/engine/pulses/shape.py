"""Where one pulse's artifact starts and ends, measured on the average of a train."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edge.engine.arrays import ROUNDING, Flags, Floats
from edge.engine.pulses.search import LONGEST_PHASE_S, STRONG_SHARE, FoundTrain, same_pulse_samples
from edge.engine.pulses.tracking import SIGN_STEPS, make_probe

# A power-up frame is taken to start at most this long before its pulse. The average starts early enough to hold it.
_LONGEST_POWER_UP_S = 1e-3
# The average runs this much longer after the pulse's centre than before it, so that the artifact has time to settle.
_SETTLING_S = 2e-3
# The average is this many samples longer on each side, which leaves room for the amplifier's filter at low sample
# rates.
_SPARE_SAMPLES = 8
# An average of fewer samples than this can't show a pulse's edge, so no shape is measured from it.
_FEWEST_LAGS = 6
# The noise is taken as this quantile of the mean sharpness over the lags. The quantile is low because a pulse can
# fill most of a short interval.
_NOISE_QUANTILE = 0.2
# This is added to the noise, so that the noise is never less than the variance of rounding to whole units, which is
# 1/12 for each sample.
_LEAST_NOISE = 0.1
# The pulse's body has this share of the peak sharpness, or a third of its amplitude. Tuned.
_BODY_SHARE = 0.1
# A pulse has ended once its sharpness falls below this share of the peak. Tuned.
_END_SHARE = 3e-3
# In a noisy recording, a pulse has ended sooner: once its sharpness falls below this many times the noise. Tuned.
_END_NOISES = 6
_MEAN_PER_MEDIAN = 2.2  # of a chi-square with one degree of freedom
_END_BRIDGE_STRIDES = 1.5  # sharpness passes through zero within a stride of each edge
_ONSET_SHARE = 0.4  # the definition of a pulse's time: where it first reaches this share of its height
# To count as a power-up frame, the mean sharpness before a pulse must exceed this many times the noise, plus the
# allowance for chance below.
_POWER_UP_NOISES = 2
# With n pulses averaged, the allowance for chance is this number times the noise, divided by √n. The mean of n
# chi-squares has a standard deviation of √(2 / n), so the allowance is about eight standard deviations.
_POWER_UP_CHANCE = 12
# A sample of noise passes 60 times the noise's mean sharpness, 7.7 standard deviations, about once in 10¹⁴.
_ABOVE_NOISE = 60


@dataclass(frozen=True, eq=False)
class PulseShape:
    """What one pulse or burst looks like. Lags are after its onset."""

    probe: Any
    """Where the kernels measure its energy, which is its summed sharpness: a `tracking.Probe`."""
    centroid_lag_samples: float
    end_lag_samples: float
    power_up_samples: float
    """How long before the onset its power-up frame starts."""
    noise_energy: float
    """What the probe reads where there is no pulse."""
    rise_sharpness: float
    rise_lag_samples: float
    """Where sharpness first passes `rise_sharpness`."""

    @property
    def pulse_sharpness(self) -> float:
        """What a sample's sharpness must pass to be a pulse's."""
        return max(self.rise_sharpness, _ABOVE_NOISE * self.noise_energy / self.reach_samples)

    @property
    def reach_samples(self) -> int:
        """How far around a pulse the signal must have arrived, given that tracking may still move it."""
        return int(self.probe["stop_lag"] - self.probe["first_lag"] + self.probe["stride"]) + 2


def measure_shape(train: FoundTrain, sample_rate_hz: float, burst_samples: float) -> PulseShape | None:
    """None if no pulse lies wholly in the train's window. Indices below count along the averaged lags."""
    period, stride = train.period_samples, train.stride_samples
    lead_samples = burst_samples / 2 + (_LONGEST_POWER_UP_S + LONGEST_PHASE_S) * sample_rate_hz
    before = int(min(period / 2, lead_samples + _SPARE_SAMPLES))
    after = int(min(period - before, before + _SETTLING_S * sample_rate_hz))
    centres = train.centres_samples
    centres = centres[(centres > before + 2) & (centres + after + 2 < len(train.sums))]
    if not len(centres) or before + after < _FEWEST_LAGS:
        return None
    sharpness = _stretches(train.sharpness, centres - before, before + after).mean(axis=0)
    # Row n of the sums lies half a sample before sample n, so waves[:, i] is half a sample after sharpness[i].
    waves = _stretches(np.diff(train.sums), centres - before, before + after)
    noise, peak = float(np.quantile(sharpness, _NOISE_QUANTILE)) + _LEAST_NOISE, float(sharpness.max())

    # Where ringing fills the interval, that quantile measures the ringing. It still serves to find the pulse's end,
    # but it overstates the noise for tracking.
    tracking_noise = min(noise, _MEAN_PER_MEDIAN * train.noise_sharpness)

    bridge = same_pulse_samples(sample_rate_hz, period, burst_samples)
    first, last = _run_around(sharpness > _BODY_SHARE * peak, int(sharpness.argmax()), bridge)
    faintest = min(max(_END_SHARE * peak, _END_NOISES * noise), sharpness[last])
    _, end = _run_around(sharpness >= faintest, last, _END_BRIDGE_STRIDES * stride)
    wave = _upright_average(waves, slice(max(0, first - stride), last + stride + 1))
    onset = _onset(wave, first, last, stride)

    smooth = np.convolve(sharpness, np.ones(stride) / stride, "same")
    powered = np.flatnonzero(
        smooth[:first] > noise * (_POWER_UP_NOISES + _POWER_UP_CHANCE / len(centres) ** 0.5)
    )
    powered = powered[powered > first - _LONGEST_POWER_UP_S * sample_rate_hz]
    if before + after >= period - 1:  # the first lags still hold the tail of the pulse before
        powered = powered[powered > np.argmin(smooth[: first + 1])]

    margin = 1 + stride // 2
    low, high = max(0, first - margin), min(len(sharpness), last + margin + 1)
    onset_row = onset - 0.5  # onsets are sample times, and a row stands half a sample before its sample
    first_lag, stop_lag = round(low - onset_row), round(high - onset_row)
    rows, sums = (
        onset_row + first_lag + stride * np.arange(SIGN_STEPS),
        np.append(0, np.cumsum(wave - wave[0])),
    )
    earlier, here, later = (
        np.interp(rows + shift, np.arange(len(sums)), sums) for shift in (-stride, 0, stride)
    )
    return PulseShape(
        probe=make_probe(train.column, stride, first_lag, stop_lag, later - 2 * here + earlier),
        centroid_lag_samples=float(np.average(np.arange(low, high), weights=sharpness[low:high])) - onset_row,
        end_lag_samples=max(end - onset, burst_samples),
        power_up_samples=max(0.0, onset - (powered[0] if len(powered) else first)),
        noise_energy=tracking_noise * (high - low),
        rise_sharpness=STRONG_SHARE * peak,
        rise_lag_samples=float(np.argmax(sharpness > STRONG_SHARE * peak)) - onset_row,
    )


def _stretches(values: Floats, starts_samples: Floats, length: int) -> Floats:
    """(pulses, length): `values` (samples,) from each of the starts (pulses,), interpolated linearly."""
    whole = starts_samples.astype(np.int64)
    stretches = sliding_window_view(values, length + 1)[whole]
    return np.asarray(stretches[:, :-1] + (starts_samples - whole)[:, None] * np.diff(stretches))


def _upright_average(waves: Floats, body: slice) -> Floats:
    """(lags,): the mean of `waves` (pulses, lags), each turned over if its `body` is unlike the strongest one's."""
    steps = np.diff(waves[:, body])
    signs = np.where(steps @ steps[np.vecdot(steps, steps).argmax()] < 0, -1, 1)
    return np.asarray(signs @ waves * (np.sign(signs.sum()) or 1) / len(waves))


def _onset(wave: Floats, first: int, last: int, stride: int) -> float:
    """Where `wave` (lags,), whose body spans `first` to `last`, first reaches `_ONSET_SHARE` of its height."""
    height = np.abs(wave - np.median(wave[: max(1, first // 2)]))
    height[: max(0, first - 2 * stride)] = 0  # a power-up frame is no onset
    level = _ONSET_SHARE * height[: last + 1].max()
    passed = max(1, int(np.argmax(height > level)))
    rise_per_sample = max(height[passed] - height[passed - 1], level / 2, ROUNDING)
    return float(passed - (height[passed] - level) / rise_per_sample + 0.5)


def _run_around(active: Flags, inside: int, bridge: float) -> tuple[int, int]:
    """The first and last index of the run of `active` (lags,) that holds `inside`, bridging short pauses."""
    indices = np.flatnonzero(active)
    run = np.concatenate([[0], np.cumsum(np.diff(indices) > bridge)])
    own = indices[run == run[np.searchsorted(indices, inside)]]
    return int(own[0]), int(own[-1])
