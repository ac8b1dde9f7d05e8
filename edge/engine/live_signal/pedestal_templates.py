"""What is subtracted at each sound: its mean, less the response and the drift, in the pedestal's scalp patterns only.

A sound that directly follows another has a mean of its own, since it starts from that one's pedestal and finds the gain
control settled. Rises don't say at what level a template lies. That follows from two facts: a silence has no pedestal,
and a sound starts at the level where the one before it ended. Whatever rise these leave unexplained is drift.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.live_signal.kept_response import KeptResponse
from edge.engine.live_signal.patterns import inverse_root
from edge.engine.live_signal.sound_mean import LEAD_S, SoundMean
from protocol.plan import Segment

_EDGE_S = 0.002  # a pedestal's edge takes about this long, at the least
# Only edges that are this many standard errors high in the mean are used to time a sound. The rest is mostly noise.
_CLEAR_EDGE = 4.0
# A mean's shape is renewed when its presentations have grown by this factor. Its noise falls by only 5% meanwhile.
_RENEWAL_GROWTH = 1.1

_Kind = tuple[str, bool]
"""A segment's name, and whether it directly follows another sound."""


@dataclass(frozen=True, eq=False)
class PedestalTemplate:
    """The pedestal is `courses_uv @ patterns`."""

    courses_uv: Floats
    """(lags + 1, patterns)"""
    patterns: Floats
    """(patterns, channels)"""
    edge_filter: Floats
    """(channels,): the mix in which an edge is clearest, scaled so that its noise is 1."""
    edges: Floats
    """(lags + 1,): the mean's rise over the `edge_samples` up to each lag in that mix, or 0 where it is unclear."""
    end_lag: int
    """Where a sound that directly follows this one takes over."""
    has_tail: bool


@dataclass(frozen=True, eq=False)
class _Shape:
    """A template whose level and drift aren't known yet."""

    template: PedestalTemplate
    count: int
    sound_rise_uv: Floats
    """(channels,): up to `end_lag`. It is taken in all directions, so that every shape has the same drift in it."""
    tail_rise_uv: Floats
    """(channels,): from there on."""


class PedestalTemplates:
    """The means and templates of every sound that goes through a processor."""

    def __init__(self, segments: dict[str, Segment], rate_hz: float, channels: int) -> None:
        self._segments, self._rate_hz, self._channels = segments, rate_hz, channels
        self.edge_samples = max(1, round(_EDGE_S * rate_hz))
        self.responses: dict[str, KeptResponse] = {}
        """By segment, once it has been analysed."""
        self._means: dict[_Kind, SoundMean] = {}
        self._shapes: dict[_Kind, _Shape] = {}
        self._predecessors: dict[str, Counter[str]] = defaultdict(Counter)
        """By segment, how often it has directly followed each sound."""

    def add(self, name: str, after: str | None, levels_uv: Floats) -> None:
        """Learn from one presentation, (its lags + 1, channels), which directly followed the sound `after`, if any."""
        kind = name, after is not None
        if kind not in self._means:
            self._means[kind] = SoundMean(
                self._segments[name], self._rate_hz, self._channels, self.edge_samples
            )
        self._means[kind].add(levels_uv)
        if after is not None:
            self._predecessors[name][after] += 1

    def renew_all(self) -> None:
        """Bring every shape up to date."""
        for kind in self._means:
            self._renew(kind)

    def template(self, name: str, follows: bool) -> PedestalTemplate | None:
        """None while too few have been seen. It has no patterns if no pedestal stands above the noise."""
        kind = name, follows
        shape = self._shapes.get(kind)
        if kind in self._means and (not shape or self._means[kind].count >= _RENEWAL_GROWTH * shape.count):
            shape = self._renew(kind)
        if not shape or not len(shape.template.patterns):
            return shape.template if shape else None
        unlevelled, ends_uv = shape.template, self._end_levels_uv()
        courses_uv = unlevelled.courses_uv
        # At each corner, the level that the template must have. Straight lines between them make up the difference.
        corners = {0: self._start_shares(kind) @ ends_uv, unlevelled.end_lag: self._shares(name) @ ends_uv}
        if unlevelled.has_tail:
            corners[len(courses_uv) - 1] = np.zeros(self._channels)
        lacking_uv = np.array(list(corners.values())) @ unlevelled.patterns.T - courses_uv[list(corners)]
        lines_uv = [np.interp(np.arange(len(courses_uv)), list(corners), each) for each in lacking_uv.T]
        return replace(unlevelled, courses_uv=courses_uv + np.transpose(lines_uv))

    def _renew(self, kind: _Kind) -> _Shape | None:
        mean, segment = self._means[kind], self._segments[kind[0]]
        if not mean.lags or segment.name not in self.responses:
            return None
        times_s = np.arange(mean.lags + 1) / self._rate_hz - LEAD_S
        response_uv = self.responses[segment.name].at(
            times_s, segment.sound_s or segment.duration_s, self._channels
        )
        levels_uv = mean.levels_uv()
        pedestal_uv = levels_uv - (response_uv - response_uv[0])
        patterns = mean.patterns(pedestal_uv)
        courses_uv = pedestal_uv @ patterns.T

        whitener = inverse_root(mean.edge_covariance_uv2)
        earlier = np.maximum(np.arange(len(courses_uv)) - self.edge_samples, 0)
        whitened = (courses_uv - courses_uv[earlier]) @ (patterns @ whitener)  # (lags + 1, channels)
        edge_filter = whitener @ np.linalg.eigh(whitened.T @ whitened)[1][:, -1]
        # The signal has the response's edges too. If these were left out, a shift would be fitted to them.
        edges = (levels_uv - levels_uv[earlier]) @ edge_filter
        edges *= np.abs(edges) > _CLEAR_EDGE / np.sqrt(mean.count)

        template = PedestalTemplate(courses_uv, patterns, edge_filter, edges, mean.end_lag, mean.has_tail)
        at_end_uv = pedestal_uv[mean.end_lag].copy()
        self._shapes[kind] = _Shape(template, mean.count, at_end_uv, pedestal_uv[-1] - at_end_uv)
        return self._shapes[kind]

    def _end_levels_uv(self) -> Floats:
        """(segments, channels): the pedestal as each sound ends, by least squares.

        Each sound, and each tail, says that two levels differ by its rise. Its error grows like a random walk's.
        """
        rows: list[Floats] = []
        rises_uv: list[Floats] = []
        for kind, shape in self._shapes.items():
            own, mean, end_lag = self._shares(kind[0]), self._means[kind], shape.template.end_lag
            weight = math.sqrt(mean.count / end_lag)
            rows.append(weight * (own - self._start_shares(kind)))
            rises_uv.append(weight * shape.sound_rise_uv)
            if shape.template.has_tail:
                weight = math.sqrt(mean.tails / (len(shape.template.courses_uv) - 1 - end_lag))
                rows.append(-weight * own)
                rises_uv.append(weight * shape.tail_rise_uv)
        return np.asarray(np.linalg.lstsq(np.array(rows), np.array(rises_uv))[0])

    def _shares(self, name: str) -> Floats:
        """(segments,): 1 for this segment, and 0 for the others."""
        return np.array([float(each == name) for each in self._segments])

    def _start_shares(self, kind: _Kind) -> Floats:
        """(segments,): the share of this kind's presentations that began where each segment ended."""
        name, follows = kind
        counts = np.array([self._predecessors[name][each] * follows for each in self._segments])
        return np.asarray(counts / max(1, counts.sum()))
