"""Whether the artifact follows the commanded current. An implant that runs out of voltage or of power lags it.

Only a part of the artifact grows with current, since the power-up frame is the same at every level, and at
ordinary sample rates the two merge. That part's *shape per µA* is known in two ways:

- From the third level on, what an earlier step added is that shape, and it includes the pulse.
- The decay after the pulse is of that kind too, unless frames fill the interval or a filter rings with one. So it
  stands in only where no step is clear.

Projected on either shape, the change between two sets of sweeps gives the change in the delivered current.
"""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import ndimage

from hal.stimulator.monitor.sweeps import Floats, Geometry, best_shift
from protocol.plan import Segment
from protocol.plan.pulse_schedule import phases

_RINGING_SAMPLES = 7  # from its sharpest, an anti-alias filter has forgotten the frame by then, to 0.5%
_LONGEST_DECAY_MS = 2.0  # later, the brainstem's waves and the EEG outweigh it
_ZERO_ERROR_MS = 0.2  # how far lag 0 may lie from the pulse's onset
_FEWEST_LAGS = 4  # with fewer, a shape can't be told from an offset
_COMPARED_SWEEPS = 60  # 15 s either side of a step
_FEWEST_SWEEPS = 4  # a second, and the fewest that give a scatter
# A look takes milliseconds of the sample thread, so it waits for a quarter more sweeps, or for 5 s of them.
_MORE_SWEEPS_SHARE, _MOST_SWEEPS_UNSEEN = 0.25, 20
_COMPARED_LEVELS = 3  # a further one gives more contrast, where the nearest is too noisy
_REMEMBERED_LEVELS = 32  # enough to hold two clear steps, however small each one is
_SMALLEST_STEP = 10 ** (1 / 20)  # 1 dB: a smaller one is lost in the artifact's own wander
_ERRORS = 3.0  # standard errors, which noise passes once in 700 looks
_CLEAR_OF_NOISE = 30.0  # a shape's power over its noise's, which then biases a ratio by 3% at most
# Too little growth is under this share of what was commanded, after allowing for an artifact that wanders.
_LEAST_GROWTH_SHARE, _WANDER_PER_S = 0.4, 0.0015
# With no clear step to take a shape from, an artifact that hardly changes at all over 4 dB is at its limit. The
# share is of the commanded growth. Where the frame outweighs the pulse most, a healthy one's is 3%.
_STAGNANT_OVER, _STAGNANT_SHARE = 10 ** (4 / 20), 0.02
# Of the commanded growth: if the whole has changed by more, what looks like a decay may be frames.
_DECAY_COUNTS_UNDER = 0.1
_MOST_SWINGS = 3.0  # of its whole range: decays of two signs and noise make three, and frames ten in 2 ms
# Sag is a fall of over a dB or so between a segment's first sweep and those of its next ten seconds.
_MOST_SAG, _SAG_WITHIN_S = 0.13, 10.0


@dataclass(frozen=True)
class _Artifact:
    values_uv: Floats
    late_uv: Floats
    """The rest of the sweep, where the artifact has gone."""
    current_ua: float
    time_s: float


def _recent() -> deque[_Artifact]:
    return deque(maxlen=_COMPARED_SWEEPS)


@dataclass(eq=False)
class PlayedLevel:
    """The sweeps of one segment of one stimulus."""

    first: list[_Artifact] = field(default_factory=list)
    last: deque[_Artifact] = field(default_factory=_recent)
    openings: deque[_Artifact] = field(default_factory=_recent)
    settled: deque[_Artifact] = field(default_factory=_recent)
    sweeps: int = 0
    look_at_sweeps: float = _FEWEST_SWEEPS


class _Group:
    """Some sweeps of one level, moved in time to match another's mean if that is given."""

    def __init__(self, artifacts: Iterable[_Artifact], like_uv: Floats | None = None) -> None:
        members = list(artifacts)
        self.values_uv = np.array([each.values_uv for each in members])
        """(sweeps, lags)."""
        # Smoothed, since what lies near half the sample rate depends on where the pulses fell between samples.
        self.values_uv = ndimage.convolve1d(self.values_uv, [0.25, 0.5, 0.25], mode="nearest")
        if like_uv is not None:
            late = best_shift(np.diff(self.values_uv.mean(axis=0), 2), np.diff(like_uv, 2))
            self.values_uv = ndimage.shift(self.values_uv, (0, -late), mode="nearest")
        self.mean_uv: Floats = self.values_uv.mean(axis=0)
        self.current_ua = float(np.mean([each.current_ua for each in members]))
        self.time_s = float(np.mean([each.time_s for each in members]))

    def __len__(self) -> int:
        return len(self.values_uv)


class ArtifactGrowth:
    """One kind of pulse on one electrode, over the levels of an arming."""

    def __init__(self, segment: Segment, geometry: Geometry, samples_per_point: int) -> None:
        per_ms, around_ms = geometry.points_per_ms, (segment.power_up_us + phases(segment)[-1][1]) / 1000
        start = math.ceil(geometry.burst + around_ms / 2 * per_ms + _RINGING_SAMPLES / samples_per_point)
        stop = min(
            start + _LONGEST_DECAY_MS * per_ms, geometry.period - (around_ms + _ZERO_ERROR_MS) * per_ms
        )
        self._lags = geometry.lead + min(int(stop), geometry.length)
        self._decay = np.arange(self._lags) >= geometry.lead + start
        self._levels: deque[PlayedLevel] = deque(maxlen=_REMEMBERED_LEVELS)
        self.channel: int | None = None
        """The one in use: where the first level's artifact was clearest."""

    def begin(self) -> PlayedLevel:
        """A new level."""
        self._levels.append(PlayedLevel())
        return self._levels[-1]

    def add(
        self, level: PlayedLevel, sweep_uv: Floats, current_ua: float, time_s: float, into_segment_s: float
    ) -> None:
        """Take a sweep, (lags,) from `Geometry.lead` before the pulse, with the mean current of its pulses."""
        artifact = _Artifact(sweep_uv[: self._lags], sweep_uv[self._lags :], current_ua, time_s)
        level.sweeps += 1
        level.last.append(artifact)
        if len(level.first) < _COMPARED_SWEEPS:
            level.first.append(artifact)
        if into_segment_s < _SAG_WITHIN_S:
            (level.settled if into_segment_s else level.openings).append(artifact)

    def fault(self, level: PlayedLevel) -> str | None:
        """How this level falls short, if it clearly does."""
        if level.sweeps < level.look_at_sweeps or self._lags < 2 * _FEWEST_LAGS:
            return None
        level.look_at_sweeps = level.sweeps + min(_MORE_SWEEPS_SHARE * level.sweeps, _MOST_SWEEPS_UNSEEN)
        present, lower = _Group(level.first), self._ladder_below(level)
        # The lowest step and the latest: the latest may itself have been cut short.
        pairs = list(pairwise(lower))
        steps = [
            (_Group(low.last, present.mean_uv), _Group(high.first, present.mean_uv))
            for high, low in dict.fromkeys(pairs[:1] + pairs[-1:])
        ]
        # The nearest levels, and then the lowest, against which even short and noisy levels show a lack of growth.
        compared = dict.fromkeys(lower[:_COMPARED_LEVELS] + lower[-1:])
        for before in (_Group(each.last, present.mean_uv) for each in compared):
            commanded = present.current_ua / before.current_ua
            wander = _WANDER_PER_S * abs(present.time_s - before.time_s)
            least = _LEAST_GROWTH_SHARE * (commanded - 1)
            # Decays of opposite sign can hide their growth from a shape, but not from the artifact as a whole.
            # And one that has grown since a near level isn't at its limit, whatever a further one suggests.
            if (change := _change(before, present)) > least:
                break
            stagnant = commanded >= _STAGNANT_OVER and change < _STAGNANT_SHARE * (commanded - 1)
            ratios = [each for each in _step_ratios(before, present, steps) if math.isfinite(each[1])]
            hardly_changed = change < _DECAY_COUNTS_UNDER * (commanded - 1)
            if not ratios and hardly_changed and self._decays(before):
                ratios = self._decay_ratios(before, present)
            # At its limit it stays as it is. A decay that shrinks has grown against what is left of a frame.
            if stagnant or any(abs(ratio - 1) + _ERRORS * error < least - wander for ratio, error in ratios):
                return f"the recorded pulses didn't grow with the current, from {before.current_ua:.0f} µA on"
        if level.openings and len(level.settled) >= _FEWEST_SWEEPS:
            openings, settled = _Group(level.openings), _Group(level.settled)
            commanded = settled.current_ua / openings.current_ua
            hum = self._hum_share(level, openings)
            by_decay = [(ratio, max(error, hum)) for ratio, error in self._decay_ratios(openings, settled)]
            for ratio, error in by_decay + _step_ratios(openings, settled, steps):
                if ratio + _ERRORS * error < commanded * (1 - _MOST_SAG):
                    return f"the recorded pulses sagged by {1 - ratio / commanded:.0%} within a segment"
        return None

    def _hum_share(self, level: PlayedLevel, openings: _Group) -> float:
        """Hum that keeps step with the segments sets their openings apart as sag does, but all through the interval.

        This is its size in later stretches as long as the decay, over the decay's own.
        """
        first_uv, later_uv = (
            np.mean([each.late_uv for each in of], axis=0) for of in (level.openings, level.settled)
        )
        length = int(self._decay.sum())
        if not _FEWEST_LAGS <= length <= len(first_uv):
            return 0.0
        stretches_uv = (first_uv - later_uv)[: len(first_uv) // length * length].reshape(-1, length)
        return math.sqrt(stretches_uv.var(axis=1).mean() / (openings.mean_uv[self._decay].var() + 1e-12))

    def _ladder_below(self, level: PlayedLevel) -> list[PlayedLevel]:
        """Earlier levels, from the highest down, each a clear step below the one before."""
        ladder, measured = [level], (each for each in self._levels if len(each.first) >= _FEWEST_SWEEPS)
        for each in sorted(measured, key=lambda other: -other.first[0].current_ua):
            if each.first[0].current_ua * _SMALLEST_STEP <= ladder[-1].first[0].current_ua:
                ladder.append(each)
        return ladder[1:]

    def _decays(self, group: _Group) -> bool:
        """Whether what follows the pulse falls away, where power frames would swing up and down."""
        after_uv = group.mean_uv[self._decay]
        return len(after_uv) > 0 and np.abs(np.diff(after_uv)).sum() <= _MOST_SWINGS * np.ptp(after_uv)

    def _decay_ratios(self, before: _Group, after: _Group) -> list[tuple[float, float]]:
        """The later delivered current over the earlier, with its standard error; or none, if the decay is too brief."""
        if self._decay.sum() < _FEWEST_LAGS:
            return []
        both_uv = np.vstack([before.values_uv, after.values_uv])
        mean_ua = (len(before) * before.current_ua + len(after) * after.current_ua) / len(both_uv)
        # Zero before the decay, and less its mean within it, since the EEG's level is arbitrary.
        decay_uv = (both_uv - both_uv[:, self._decay].mean(axis=1, keepdims=True)) * self._decay
        noise_power = float(decay_uv.var(axis=0, ddof=1).sum()) / len(decay_uv)
        return [_ratio(before, after, decay_uv.mean(axis=0), noise_power, mean_ua)]


def _step_ratios(
    before: _Group, after: _Group, steps: list[tuple[_Group, _Group]]
) -> list[tuple[float, float]]:
    """The later delivered current over the earlier, with its standard error, by the shape that each step added."""
    ratios, like_uv = [], np.vstack([before.values_uv, after.values_uv]).mean(axis=0)
    for step in steps:
        low_uv, high_uv = (_comparable(group.values_uv, like_uv) for group in step)
        noise_power = sum(float(each.var(axis=0, ddof=1).sum()) / len(each) for each in (low_uv, high_uv))
        added_uv = high_uv.mean(axis=0) - low_uv.mean(axis=0)
        ratios.append(_ratio(before, after, added_uv, noise_power, step[1].current_ua - step[0].current_ua))
    return ratios


def _comparable(values_uv: Floats, like_uv: Floats) -> Floats:
    """(..., lags), less the EEG's level and a small shift in time of `like_uv`, neither of which is growth."""
    others = np.linalg.qr(np.column_stack([np.ones(len(like_uv)), np.gradient(like_uv)]))[0]
    return np.asarray(values_uv - values_uv @ others @ others.T)


def _change(before: _Group, after: _Group) -> float:
    """How much the whole artifact has changed, as a share of itself."""
    earlier_uv, later_uv = (_comparable(group.mean_uv, before.mean_uv) for group in (before, after))
    return float(np.linalg.norm(later_uv - earlier_uv) / np.linalg.norm(earlier_uv))


def _ratio(
    before: _Group, after: _Group, shape_uv: Floats, noise_power: float, shape_ua: float
) -> tuple[float, float]:
    """`shape_uv` is what `shape_ua` of current adds to a sweep. The error is infinite where that is unclear."""
    power = float(shape_uv @ shape_uv)
    if power <= _CLEAR_OF_NOISE * noise_power:
        return 1.0, math.inf
    earlier_ua, later_ua = (group.values_uv @ shape_uv * (shape_ua / power) for group in (before, after))
    freedom = len(before) + len(after) - 2
    variance = (earlier_ua.var() * len(before) + later_ua.var() * len(after)) / freedom
    # From few sweeps the scatter is itself uncertain. The last factor widens it about as Student's t would.
    error_ua = math.sqrt(variance * (1 / len(before) + 1 / len(after))) * (1 + 4 / freedom)
    return 1 + float(later_ua.mean() - earlier_ua.mean()) / before.current_ua, error_ua / before.current_ua
