"""What a listener's earlier conditions have shown of their waves, and of the artifact beside those.

A segment takes what is known when it begins, and keeps that. So its priors owe nothing to its own samples, and its
evidence may still be read at will. A lesson never makes a rival less likely to explain the mean alone.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.epochs.grid import LagGrid
from protocol.plan import Segment

TRUST = 0.85
"""Assumed: the chance that a lesson holds for the next condition. The usual priors keep the rest."""

# The known waves are tried at these delays. Neighbours are no further apart than wave II is wide.
_DELAYS_MS = np.arange(-0.45, 0.65, 0.15)
_USUAL_DELAY_MS = 0.05  # assumed: the clearest response was a strong one, and weaker ones come later
_DELAY_SD_MS = 0.2  # assumed: so that the two ends of an array may differ by 0.4 ms
_USUAL_SHARE = 0.6  # assumed: of the clearest response's height
_LOG_SHARE_SD = 0.8  # assumed: so that anything from a tenth to three times that height is expected


class Lesson(NamedTuple):
    """From one segment whose response was found."""

    lags_ms: Floats
    """(bins,): the time of each of that segment's bins, counted from the pulse's onset."""
    waves_uv: Floats
    """(bins,): the posterior mean of the response's waves."""
    errors_uv: Floats
    """(bins, shapes): with independent unit weights, these have the covariance of that mean's error."""
    chi_square: float
    """Of the waves, which says how well they are known."""
    leftover_uv: Floats
    """(bins, axes): what the waves left unexplained on each channel."""
    leftover_pattern: Floats
    """(axes,): how that divided between the channels."""
    chance_of_a_rival: float
    """That the leftover was more than noise."""

    def responses(self, grid: LagGrid, sizes_uv: Floats) -> tuple[list[Floats], Floats]:
        """A form (bins of the grid, shapes) for each delay; and their chances at each size, (forms, sizes)."""
        height_uv = np.abs(self.waves_uv).max()
        shapes = np.column_stack([self.waves_uv, self.errors_uv]) / height_uv
        by_delay = np.exp(-0.5 * ((_DELAYS_MS - _USUAL_DELAY_MS) / _DELAY_SD_MS) ** 2)
        by_size = np.exp(-0.5 * (np.log(sizes_uv / (_USUAL_SHARE * height_uv)) / _LOG_SHARE_SD) ** 2)
        chances = np.outer(by_delay, by_size)
        return [self._on(grid, shapes, delay_ms) for delay_ms in _DELAYS_MS], chances / chances.sum()

    def rival(self, grid: LagGrid) -> Floats:
        """(bins of the grid, axes): the leftover as a form."""
        return self._on(grid, self.leftover_uv / np.abs(self.leftover_uv).max(), 0.0)

    def _on(self, grid: LagGrid, shapes: Floats, delay_ms: float) -> Floats:
        """From (bins, shapes) to (bins of the grid, shapes). A louder pulse lasts longer, so its bins differ."""
        lags_ms, period_ms = grid.lags_ms - delay_ms, grid.period_ms if grid.periodic else None
        moved = [np.interp(lags_ms, self.lags_ms, shape, period=period_ms) for shape in shapes.T]
        return np.column_stack(moved)


@dataclass
class Lessons:
    """The clearest lesson for each implant and pace of pulses. Electrodes and levels share one."""

    _lessons: dict[Hashable, Lesson] = field(default_factory=dict)

    def lesson_for(self, segment: Segment) -> Lesson | None:
        """None where no response to such pulses has been found yet."""
        return self._lessons.get(_shared_by(segment))

    def add(self, segment: Segment, lesson: Lesson) -> None:
        """Keep it, unless a clearer one is known."""
        known = self.lesson_for(segment)
        if known is None or lesson.chi_square > known.chi_square:
            self._lessons[_shared_by(segment)] = lesson

    def copy(self) -> "Lessons":
        """What is added to the copy doesn't change this one."""
        return Lessons(dict(self._lessons))


def _shared_by(segment: Segment) -> Hashable:
    return segment.implant, segment.played_rate_pps, segment.burst_pulses, segment.burst_span_s
