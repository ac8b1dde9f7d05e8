"""Finds a pulse train in a stretch of raw signal, knowing nothing of its shape.

The sharpness at a sample is the squared step between the sums of the `stride` samples after it and before it.
A stimulus artifact is usually thousands of times as sharp as the EEG.

Noise has sharp samples too, and some of them fall near a grid. So a train is returned only if noise would seldom be
so sharp, or would seldom keep so even a pace. `chance` gives both probabilities.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.input.ring import Ring
from edge.engine.pulses.chance import pace_chance, sharpness_chance

# Evidence counts if noise gives as much in under this share of searches. A sound is searched up to 11 times a run.
_MOST_CHANCE = 1e-4
# The stride is about one phase of a clinical pulse, over which it stands furthest above noise and power-up frames.
_STRIDE_S = 20e-6
# A sample belongs to a pulse if it has this share of the strong pulses' sharpness, or 39% of their amplitude.
STRONG_SHARE = 0.15
# Where noise or ringing also passes that share, this one picks out the pulses' largest lobes.
_PEAK_SHARE = 0.7
# The sharp edges of one pulse can lie this far apart: research pulses have two phases of up to 400 µs.
LONGEST_PHASE_S = 0.8e-3
_FILLED_S = 2.5e-3  # Ringing can fill an interval this short, which is five cycles of a 2 kHz low-pass.
_BURST_MARGIN = 1.05  # A device rounds a burst's planned span to its own clock.
_GLIMPSE_SAMPLES = 8192  # The channel is chosen on this many samples, which is 31 ms at the highest rate.
_GLIMPSE_INTERVALS = 2.5  # At a low pulse rate it is chosen on this many intervals, which hold two pulses.
# The sharpness of noise is chi-square with one degree of freedom, whose median is 4.5 times its lower quartile.
_MEDIAN_PER_QUARTILE = 4.5
# This many points fix a quartile within 5%. The number is prime, so that they don't fall in step with pulses.
_NOISE_POINTS = 2003
# Contrast is the strong pulses' sharpness over the median sharpness of the noise. Below this contrast, over a third
# of the noise's own samples would be counted as parts of pulses.
_FAINTEST_CONTRAST = 12
# The largest of 50,000 samples of noise has a contrast of about 30. This one leaves room for noise that swells.
_UNMISTAKABLE_CONTRAST = 200
_FEWEST_CENTRES = 3  # Two points lie on any grid.
_FEWEST_HALFWAY_CENTRES = 5  # These have four points halfway between them, two more than lie on any grid.
_FEWEST_PEAKS = 12  # The peaks of ringing noise keep an even pace for a few cycles, but not for so many.
_TOLERANCE_STRIDES = 4.0  # A pulse's centre may be this far off its grid. Tuned.
_ON_GRID_SHARE = 0.7  # A train is regular if this share of its pulses lie on one grid. Tuned.
# Their standard deviation about the grid is at most this share of the tolerance. For random times it is 1.15.
_SCATTER_SHARE = 0.7
# Jitter may move an interval this far from the median one. Only 30% of a muscle's random intervals lie so near.
_MOST_JITTER = 0.4
# The grid is fitted over this many pulses each way, and then twice as many, and so on.
_FIRST_SPAN_PULSES = 4.0


@dataclass(frozen=True, eq=False)
class FoundTrain:
    """The pulses in a window. Times are in samples from the window's start."""

    column: int
    """The stream channel on which they are clearest."""
    stride_samples: int
    sums: Floats
    """(samples,): that channel's running sum, in the ring's units."""
    sharpness: Floats
    """(samples,): the sharpness at each sample of that channel."""
    centres_samples: Floats
    """(strong pulses,): the centroid of each one's sharpness, or its place on the grid if they are regular."""
    period_samples: float
    regular: bool
    unmistakable: bool
    """Whether no noise or brain wave could have edges so sharp."""
    noise_sharpness: float
    """The median sharpness of the noise."""
    shows_a_rate: bool = False
    """Whether edges at random times would seldom keep its pace, so that its rate may be reported."""


class _Sharpness(NamedTuple):
    values: Floats
    """(samples,): the sharpness at each sample."""
    of_strong_pulses: float
    contrast: float
    """The sharpness of the strong pulses over the median sharpness of the noise."""
    rank: int
    """How many samples are as sharp as the strong pulses."""


def find_train(
    ring: Ring, window: range, period_samples: float, burst_samples: float, single: bool
) -> FoundTrain | None:
    """Search a window of the ring. The period is only a guide, unless a `single` pulse is sought."""
    stride = max(1, round(_STRIDE_S * ring.sample_rate_hz))
    if len(window) < 8 * stride + 16:  # It must hold a pulse and some noise beside it.
        return None
    # The channel is chosen at the window's end, since pulses may start late.
    glimpse = window if single else window[-max(_GLIMPSE_SAMPLES, int(_GLIMPSE_INTERVALS * period_samples)) :]
    column = _clearest_column(ring, glimpse, stride, period_samples)
    sums = ring.window(column, window.start, window.stop)
    sharpness = _sharpness(sums, stride, period_samples)
    rings = sharpness.contrast < _UNMISTAKABLE_CONTRAST and period_samples < _FILLED_S * ring.sample_rate_hz
    if rings and not single:
        sharpness = _against_what_repeats(sharpness, sums, stride, period_samples)
    if sharpness.contrast < _FAINTEST_CONTRAST:
        return None
    within_samples = same_pulse_samples(ring.sample_rate_hz, period_samples, burst_samples)
    centres = _centres(sharpness, within_samples, STRONG_SHARE)
    noise = sharpness.of_strong_pulses / sharpness.contrast
    unmistakable = _is_unmistakable(sharpness, stride)
    found = FoundTrain(
        column, stride, sums, sharpness.values, centres[:1], period_samples, True, unmistakable, noise
    )
    if single:
        return found if unmistakable and len(centres) else None
    peaks = _centres(sharpness, within_samples, _PEAK_SHARE)
    # A burst that the window's edge cuts has its centre in the wrong place.
    centres = centres[(centres > burst_samples) & (centres < len(sums) - burst_samples)]
    train = _with_pace(found, centres, peaks if rings else peaks[:0])
    if train is None:
        return None

    def is_beyond_chance(pace_samples: float, was_fitted: bool) -> bool:
        # Looking at both the centres and the peaks gives noise two tries.
        chances = [
            pace_chance(np.diff(at), pace_samples, within_samples, was_fitted) for at in (centres, peaks)
        ]
        return len(chances) * min(chances) < _MOST_CHANCE

    if is_beyond_chance(train.period_samples, was_fitted=True):
        return replace(train, shows_a_rate=True)
    return train if unmistakable or is_beyond_chance(period_samples, was_fitted=False) else None


def _is_unmistakable(sharpness: _Sharpness, stride: int) -> bool:
    if sharpness.contrast <= _UNMISTAKABLE_CONTRAST:
        return False
    # A stride of samples at each end of the window has no step, and those zeros lie below the lower quartile.
    samples, zeros = len(sharpness.values), 2 * stride
    over_quartile = math.sqrt(sharpness.contrast * _MEDIAN_PER_QUARTILE)
    chance = sharpness_chance(over_quartile, samples - zeros, sharpness.rank, samples // 4 + 1 - zeros)
    return chance < _MOST_CHANCE


def _with_pace(found: FoundTrain, centres_samples: Floats, peaks_samples: Floats) -> FoundTrain | None:
    """The train with the grid that its centres or else its peaks lie on, or as a jittered train. Both are (edges,)."""
    if len(centres_samples) < _FEWEST_CENTRES:
        return None
    tolerance_samples = _TOLERANCE_STRIDES * found.stride_samples
    grid = _fit_grid(centres_samples, tolerance_samples)
    if not grid and len(centres_samples) >= _FEWEST_HALFWAY_CENTRES:
        # Through a low-pass, a power-up frame pulls the centres of the two polarities opposite ways.
        halfway = _fit_grid((centres_samples[1:] + centres_samples[:-1]) / 2, tolerance_samples / 2)
        grid = halfway and (halfway[0] - halfway[1] / 2, halfway[1])
    if not grid and len(peaks_samples) >= _FEWEST_PEAKS:
        grid = _fit_grid(peaks_samples, tolerance_samples)
    if grid:
        return replace(found, centres_samples=grid[0], period_samples=grid[1])
    intervals_samples = np.diff(centres_samples)
    usual_samples = float(np.median(intervals_samples))
    within_jitter = np.abs(intervals_samples / usual_samples - 1) <= _MOST_JITTER
    if not found.unmistakable or within_jitter.mean() < _ON_GRID_SHARE:
        return None
    return replace(found, centres_samples=centres_samples, period_samples=usual_samples, regular=False)


def same_pulse_samples(sample_rate_hz: float, period_samples: float, burst_samples: float) -> float:
    """Sharp edges this near each other belong to one pulse or burst."""
    longest_phase_samples = min(LONGEST_PHASE_S * sample_rate_hz, period_samples / 3)
    return max(2.0, _BURST_MARGIN * burst_samples, longest_phase_samples)


def _clearest_column(ring: Ring, glimpse: range, stride: int, period_samples: float) -> int:
    sound = ring.sound_columns(glimpse.start)
    columns = np.flatnonzero(sound if sound.any() else ~sound)
    contrasts = []
    for half in np.array_split(columns, 2):
        for column in half.tolist():
            sums = ring.window(column, glimpse.start, glimpse.stop)
            contrasts.append(_sharpness(sums, stride, period_samples).contrast)
    return int(columns[np.argmax(contrasts)])


def _steps(sums: Floats, stride: int) -> Floats:
    """(samples - 2 × stride,): at each sample, the sum of the next `stride` samples less that of the last."""
    return sums[2 * stride :] - 2 * sums[stride:-stride] + sums[: -2 * stride]


def _sharpness(sums: Floats, stride: int, period_samples: float) -> _Sharpness:
    """Measure the sharpness of one channel from its running sum, `sums` (samples,)."""
    values = np.zeros(len(sums))
    values[stride:-stride] = _steps(sums, stride) ** 2
    # Strong pulses are as sharp as the n-th sharpest sample, where n is half the number of pulses that we expect.
    # So no lone outlier can set that level.
    rank = max(2, min(int(len(sums) / period_samples / 2), len(sums) // 8))
    of_strong_pulses = float(np.partition(values, -rank)[-rank])
    return _Sharpness(values, of_strong_pulses, of_strong_pulses / _noise_median(values), rank)


def _noise_median(sharpness: Floats) -> float:
    """The noise's median in `sharpness` (samples,), and at least one unit.

    It is worked out from the lower quartile, since pulses may fill half the time.
    """
    some = np.sort(sharpness[:: 1 + len(sharpness) // _NOISE_POINTS])
    return _MEDIAN_PER_QUARTILE * float(some[len(some) // 4]) + 1.0


def _against_what_repeats(
    sharpness: _Sharpness, sums: Floats, stride: int, period_samples: float
) -> _Sharpness:
    """A low-pass can make pulses ring through their whole interval. Noise is then what doesn't repeat."""
    steps = _steps(sums, stride)
    at = np.arange(period_samples, len(steps) - period_samples - 1)
    if len(at) < period_samples:
        return sharpness
    earlier, here, later = (
        np.interp(at + shift, np.arange(len(steps)), steps) for shift in (-period_samples, 0, period_samples)
    )
    # The mean of both neighbours follows a modulation. White noise leaves 1.5 times its power in this, and
    # interpolation takes up to half of that.
    noise_median = _noise_median((here - (earlier + later) / 2) ** 2) * 2 / 1.5
    return sharpness._replace(contrast=max(sharpness.contrast, sharpness.of_strong_pulses / noise_median))


def _centres(sharpness: _Sharpness, within_samples: float, share: float) -> Floats:
    """(pulses,): the centroid of each cluster of sharp samples."""
    sharp_samples = np.flatnonzero(sharpness.values > share * sharpness.of_strong_pulses)
    if len(sharp_samples) < 2:
        return np.zeros(0)
    cluster = np.concatenate([[0], np.cumsum(np.diff(sharp_samples) > within_samples)])
    weights = sharpness.values[sharp_samples]
    return np.asarray(np.bincount(cluster, weights * sharp_samples) / np.bincount(cluster, weights))


def _fit_grid(centres_samples: Floats, tolerance_samples: float) -> tuple[Floats, float] | None:
    """If most of the centres (pulses,) lie on a regular grid: their places on it, and its period."""
    gaps_samples = np.diff(centres_samples)
    usual_gap_samples = np.sort(gaps_samples)[(len(gaps_samples) - 1) // 2]
    usual = np.abs(gaps_samples - usual_gap_samples) <= 2 * tolerance_samples
    period_samples = float(gaps_samples[usual].mean())
    if usual.mean() < 0.5 or period_samples < 3 * tolerance_samples:  # Any times would fit so fine a grid.
        return None
    # Pulses are numbered outward from one that has the usual gap, so a stray one shifts no others.
    origin_sample = float(centres_samples[np.flatnonzero(usual)[usual.sum() // 2]])
    all_pulses = (centres_samples[-1] - centres_samples[0]) / period_samples
    span_pulses = _FIRST_SPAN_PULSES
    while span_pulses < 8 * all_pulses + 64:  # The last three or so passes take in every pulse.
        numbers = np.rint((centres_samples - origin_sample) / period_samples)
        misses_samples = centres_samples - origin_sample - numbers * period_samples
        near = (np.abs(numbers) <= span_pulses) & (np.abs(misses_samples) <= 2 * tolerance_samples)
        if near.sum() < 2 or numbers[near][0] == numbers[near][-1]:
            return None
        period_samples, origin_sample = _straight_line(numbers[near], centres_samples[near])
        span_pulses *= 2
    on_grid_samples = origin_sample + numbers[near] * period_samples
    scatter_samples = np.std(centres_samples[near] - on_grid_samples)
    if near.mean() < _ON_GRID_SHARE or scatter_samples > _SCATTER_SHARE * tolerance_samples:
        return None
    return on_grid_samples, period_samples


def _straight_line(x: Floats, y: Floats) -> tuple[float, float]:
    """The slope and intercept by least squares. Both arrays are (points,)."""
    x_mean, y_mean = x.sum() / len(x), y.sum() / len(y)
    centred = x - x_mean
    slope = float(centred @ (y - y_mean) / (centred @ centred))
    return slope, float(y_mean - slope * x_mean)
