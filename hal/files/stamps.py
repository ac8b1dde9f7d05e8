"""What a regular stream's timestamps say: where samples were lost, and which sample lies at a given time.

Stamps come late by a varying delay, and the amplifier's clock drifts against the computer's. A delay passes, while
a loss makes every later stamp late, so a loss is a lasting step in how late the earliest stamps are.
"""

from bisect import bisect_right
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from hal.files.spool import Spool
from hal.files.timeline import Break, spans_between

_BIN_S = 0.25  # longer than the chunks that programs stamp together
_LASTING_BINS = 8  # two seconds, by which a stalled sender has caught up
_LEAST_STEP_JITTERS = 4.0  # of the upper quartile of the steps between bins: 6.5 SD, were they normal
_BACK_STEP_QUANTILE = 0.97  # among the steps back for chunks of up to a second, and below rare stalls
_RESET_S = 1.0  # no delay shrinks by this much at once, so the clock was set back
_FIT_BINS = 240  # a minute: it averages the jitter, and a crystal's rate holds for that long
_CRYSTAL_ERROR = 5e-4  # two crystals agree better than this, so beyond it the nominal rate is wrong


def bin_samples(nominal_hz: float) -> int:
    """How many samples' stamps are summarised together."""
    return max(1, round(_BIN_S * nominal_hz))


@dataclass(frozen=True, slots=True)
class _Fit:
    """Samples `start` to `stop` lie on a line, by the recorder's clock."""

    start: int
    stop: int
    start_s: float
    period_s: float
    ends_span: bool

    def time_s(self, sample: float) -> float:
        return self.start_s + (sample - self.start) * self.period_s


class StampedTimes:
    """The spans and the rate of a stream, and a map from the recorder's clock to its samples."""

    def __init__(self, stamps: Spool, nominal_hz: float, synced_s: NDArray[np.float64]) -> None:
        """`stamps` are by the sender's clock. `synced_s` (bins,) is each bin's first one by the recorder's."""
        self._stamps, self._size, self._period_s = stamps, bin_samples(nominal_hz), 1 / nominal_hz
        self._synced_s, self._least_step_s = synced_s, 0.5 / nominal_hz
        self.stray_s = 0.0
        """How far the stamps leave a steady rate for seconds at a time, where that is more than their jitter."""
        edges = [0, *self._cuts(), len(stamps)]
        by_span = [self._fitted(start, stop) for start, stop in pairwise(edges)]
        self._fits = [fit for fits in by_span for fit in fits]

        timed_s = sum((fit.stop - fit.start) * fit.period_s for fit in self._fits)
        error_s = abs(timed_s - len(stamps) / nominal_hz)
        is_wrong = error_s > max(_CRYSTAL_ERROR * timed_s, self._least_step_s * len(by_span)) and timed_s > 0
        self.rate_hz = len(stamps) / timed_s if is_wrong else nominal_hz
        """The nominal rate, which is the amplifier's own clock, unless the stamps show that it is wrong."""
        breaks = []
        for before, after in pairwise(by_span):
            start = after[0].start
            lost = round((after[0].start_s - before[-1].time_s(start)) * self.rate_hz)
            breaks.append(Break(start, lost=max(1, lost)) if lost >= 0 else Break(start, restart_at=0))
        self.spans = spans_between(breaks, len(stamps), 0)
        self._fits.sort(key=lambda fit: fit.start_s)

    def sample(self, time_s: float) -> int | None:
        """The nearest sample, or None for a time in a gap or outside the recording."""
        index = bisect_right(self._fits, time_s, key=lambda fit: fit.time_s(fit.start - 0.5)) - 1
        if index < 0 or not np.isfinite(time_s):
            return None
        fit = self._fits[index]
        sample = fit.start + round((time_s - fit.start_s) / fit.period_s)
        return None if fit.ends_span and sample >= fit.stop else sample

    def _late_s(self, start: int, stop: int) -> NDArray[np.float64]:
        """(stop - start,): each stamp, less the time that the samples before it should have taken."""
        stamps_s = self._stamps.rows(start, stop)[:, 0]
        return np.asarray(stamps_s - np.arange(start, start + len(stamps_s)) * self._period_s)

    def _earliest_s(self) -> NDArray[np.float64]:
        """(bins,)."""
        starts = range(0, len(self._stamps), self._size)
        return np.fromiter((self._late_s(at, at + self._size).min() for at in starts), np.float64)

    def _cuts(self) -> list[int]:
        """The first sample after each loss. It also settles the period and the least step that can be seen."""
        if len(self._stamps) <= self._size:
            return []
        drift_s = np.diff(self._earliest_s()[: len(self._stamps) // self._size])
        if len(drift_s) > 2:  # with fewer, a loss can't be told from the rate
            self._period_s = max(self._period_s + float(np.median(drift_s)) / self._size, self._period_s / 10)
        earliest_s = self._earliest_s()
        steps_s = np.diff(earliest_s)
        jitter_s = float(np.quantile(np.abs(steps_s), 0.75, method="lower"))
        # Where chunks are longer than bins, most steps are 0. No loss makes a step back, so those show the jitter.
        jitter_s = max(jitter_s, float(np.quantile(-steps_s, _BACK_STEP_QUANTILE, method="lower")))
        self._least_step_s = max(self._least_step_s, _LEAST_STEP_JITTERS * jitter_s)

        padded_s = np.pad(earliest_s, _LASTING_BINS - 1, constant_values=np.inf)
        lowest_s = sliding_window_view(padded_s, _LASTING_BINS).min(axis=1)
        ahead_s = lowest_s[_LASTING_BINS:]  # for each bin but the last, over those that follow it
        cuts = set()
        lasting = (
            np.minimum(ahead_s - earliest_s[:-1], ahead_s - lowest_s[: len(ahead_s)]) > self._least_step_s
        )
        for index in np.flatnonzero(lasting).tolist():
            late_s = self._late_s(index * self._size, (index + 1) * self._size)
            early = np.flatnonzero(late_s < (earliest_s[index] + ahead_s[index]) / 2)
            cuts.add(index * self._size + int(early[-1]) + 1)
        for index in np.flatnonzero(steps_s < -max(_RESET_S, self._least_step_s)).tolist():
            late_s = self._late_s(index * self._size, (index + 2) * self._size)
            cuts.add(index * self._size + int(np.diff(late_s).argmin()) + 1)
        return sorted(cuts)

    def _fitted(self, start: int, stop: int) -> list[_Fit]:
        """Lines through an unbroken stretch."""
        count = max(1, round((stop - start) / (_FIT_BINS * self._size)))
        edges = np.linspace(start, stop, count + 1).round().astype(int).tolist()
        return [self._fit(first, last, last == stop) for first, last in pairwise(edges)]

    def _fit(self, start: int, stop: int, ends_span: bool) -> _Fit:
        middles, late_s = [], []
        for at in range(start, stop, self._size):
            piece_s = self._late_s(at, min(at + self._size, stop))
            # A bin that starts in this stretch, if there is one, since the clock may have been reset before it.
            index = min(-(-at // self._size), (stop - 1) // self._size)
            offset_s = (
                self._synced_s[index] - self._stamps.rows(index * self._size, index * self._size + 1)[0, 0]
            )
            middles.append(at - start + (len(piece_s) - 1) / 2)
            late_s.append(piece_s.mean() + offset_s)
        slope_s, level_s = 0.0, float(np.median(late_s))
        if len(middles) > _LASTING_BINS:  # over less, the jitter would tilt the line
            x, y = np.array(middles), np.array(late_s) - level_s
            errors_s = np.abs(y - np.polyval(np.polyfit(x, y, 1), x))
            usual = errors_s <= np.quantile(errors_s, 0.75)  # without the sender's stalls
            slope_s, shift_s = np.polyfit(x[usual], y[usual], 1).tolist()
            level_s += shift_s
            lasting_s = np.median(sliding_window_view(y - shift_s - slope_s * x, _LASTING_BINS), axis=1)
            if (stray_s := float(np.abs(lasting_s).max())) > 2 * self._least_step_s:
                self.stray_s = max(self.stray_s, stray_s)
        return _Fit(start, stop, level_s + start * self._period_s, self._period_s + slope_s, ends_span)
