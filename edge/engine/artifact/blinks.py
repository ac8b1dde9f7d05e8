"""Blink suppression by template matching, after Valderrama 2018, learnt as the epochs arrive."""

import math

import numpy as np

from edge.engine.arrays import ROUNDING, Flags, Floats

# A blink's template starts this long before its peak, which is five standard deviations of the guessed rise.
_BEFORE_S = 0.25
# The template ends this long after its peak, which is just over five standard deviations of the guessed fall.
_AFTER_S = 0.55
# The template starts as a guess. It rises quickly, as half a Gaussian with this standard deviation. Tuned.
_RISE_SD_S = 0.05
# The guess falls more slowly, as half a Gaussian with this standard deviation. Tuned.
_FALL_SD_S = 0.1
# In the learnt template, the guess weighs as much as this many of the listener's own blinks. Tuned.
_GUESS_BLINKS = 2.0
_STRETCHES = (0.65, 1.0, 1.5)  # blinks differ in length, and a template within 25% leaves little. Tuned.
_BEYOND_POINTS = 10  # a peak may lie this far outside the epoch, one standard deviation of the rise
_LEAST_VISIBLE_SHARE = 0.1  # of a blink's power: with less in view, its amplitude is three times as noisy
_SMALLEST_UV = 30.0  # far above any evoked response, so that none can be taken for a blink
_ABOVE_BACKGROUND_SDS = 3.5  # EEG passes this in under one point in a thousand
_SD_PER_MEDIAN = 1.48  # for the absolute value of Gaussian noise
_MOST_PER_S = 3  # a blink lasts a third of a second
# A longer epoch is split into pieces. The table of placements grows with the square of the length, and is 12 MB here.
_MOST_POINTS = 700
_END_POINTS = 4  # a learnt blink's baseline is the line between the means of this many at each end
# The table of placements is rebuilt after every blink up to this many, and then once in this many blinks. By then one
# more blink barely changes the template.
_REPLACE_EVERY = 8


class BlinkRemover:
    """Finds blinks in each epoch, whole or cut by its edge, and subtracts a scaled template."""

    def __init__(self, step_s: float) -> None:
        self._step_s = step_s
        self._times_s = np.arange(-round(_BEFORE_S / step_s), round(_AFTER_S / step_s) + 1) * step_s
        sds_s = np.where(self._times_s < 0, _RISE_SD_S, _FALL_SD_S)
        self._shape_sum = _GUESS_BLINKS * np.exp(-0.5 * (self._times_s / sds_s) ** 2)
        self._pattern_sum: Floats | None = None
        self._placements: dict[int, Floats] = {}
        self.blinks = 0

    def remove(self, eeg_uv: Floats, usable: Flags) -> Floats:
        """(channels, points) without its blinks, which are sought on the `usable` (channels,) only."""
        points = eeg_uv.shape[1]
        if points > _MOST_POINTS:
            pieces = np.array_split(eeg_uv, math.ceil(points / _MOST_POINTS), axis=1)
            return np.hstack([self.remove(piece, usable) for piece in pieces])
        trend = np.linalg.qr(np.column_stack([np.ones(points), np.linspace(-1, 1, points)]))[0]
        if points not in self._placements:
            self._placements[points] = self._place(points)
        placements = self._placements[points]
        powers = np.vecdot(placements, placements) - ((placements @ trend) ** 2).sum(axis=1)
        powers[powers < _LEAST_VISIBLE_SHARE * powers.max()] = np.inf
        for _ in range(math.ceil(_MOST_PER_S * points * self._step_s)):
            centred_uv = (eeg_uv - eeg_uv @ trend @ trend.T) * usable[:, None]
            mix = self._mix(centred_uv)
            trace_uv = mix @ centred_uv
            matches = placements @ trace_uv
            best = int(np.argmax(matches**2 / powers))
            amplitude_uv = matches[best] / powers[best]
            visible = placements[best] - placements[best] @ trend @ trend.T
            background_uv = _SD_PER_MEDIAN * np.median(np.abs(trace_uv - amplitude_uv * visible))
            small = abs(amplitude_uv) * np.abs(mix).max() < _SMALLEST_UV
            if small or abs(amplitude_uv) < _ABOVE_BACKGROUND_SDS * background_uv:
                break
            pattern = self._learn(centred_uv @ visible / powers[best], trace_uv / amplitude_uv, best)
            eeg_uv = eeg_uv - np.outer(pattern * (amplitude_uv / (pattern @ mix)), placements[best])
        return eeg_uv

    def _mix(self, centred_uv: Floats) -> Floats:
        """(channels,): the weights that mix (channels, points) into the one trace in which blinks are sought.

        They are the blinks' scalp pattern. Until a blink has been seen, they pick the channel with the widest range.
        """
        if self._pattern_sum is None:
            return np.asarray(np.eye(len(centred_uv))[np.argmax(np.ptp(centred_uv, axis=1))])
        return np.asarray(self._pattern_sum / np.linalg.norm(self._pattern_sum))

    def _place(self, points: int) -> Floats:
        """(placements, points): the template at every stretch and position."""
        shape, peaks = (
            self._shape_sum / self._shape_sum.max(),
            np.arange(-_BEYOND_POINTS, points + _BEYOND_POINTS),
        )
        since_s = (np.arange(points) - peaks[:, None]) * self._step_s
        return np.vstack([np.interp(since_s / stretch, self._times_s, shape, 0, 0) for stretch in _STRETCHES])

    def _learn(self, amplitudes_uv: Floats, trace: Floats, placement: int) -> Floats:
        """Take in a blink: its amplitudes (channels,), and its trace (points,) at unit height. Returns the pattern."""
        known = amplitudes_uv * ROUNDING if self._pattern_sum is None else self._pattern_sum
        pattern: Floats = known + amplitudes_uv * np.sign(known @ amplitudes_uv) * np.linalg.norm(
            amplitudes_uv
        )
        self._pattern_sum, points = pattern, len(trace)
        stretch, peak = divmod(placement, points + 2 * _BEYOND_POINTS)
        at = peak - _BEYOND_POINTS + self._times_s * _STRETCHES[stretch] / self._step_s
        self.blinks += 1
        if at[0] >= 0 and at[-1] <= points - 1:
            shape = np.interp(at, np.arange(points), trace)
            baseline = np.linspace(shape[:_END_POINTS].mean(), shape[-_END_POINTS:].mean(), len(shape))
            self._shape_sum += shape - baseline
        if self.blinks < _REPLACE_EVERY or self.blinks % _REPLACE_EVERY == 0:
            self._placements.clear()
        return pattern
