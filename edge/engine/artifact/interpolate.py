"""Methods `none`, `interpolate` (Gransier 2020 and 2021) and `anchor` (Undurraga 2021)."""

from dataclasses import dataclass, field

import numpy as np

from edge.engine.arrays import Complexes
from edge.engine.artifact.removal import FixedMethod, Removal, blank_ms, line_across
from edge.engine.epochs.grid import LagGrid
from protocol.plan import Artifact
from protocol.results import Notice

_ANCHOR_SHARE = 1 / 8  # of the interval, before each pulse (Undurraga 2021)


@dataclass(eq=False)
class Interpolation(Removal):
    """Keeps the bins from `first` to `last`, and draws a straight line across each pulse."""

    first: int = field(kw_only=True)
    last: int = field(kw_only=True)

    def steady_weights(self, frequency_hz: float) -> Complexes:
        """(bins,). The line's loss at this frequency is compensated."""
        line = line_across(self.grid, self.first, self.last, frequency_hz)
        weights = super().steady_weights(frequency_hz) @ line
        return np.asarray(weights / (weights @ self.grid.sinusoid(frequency_hz)))


def interpolation(method: str, grid: LagGrid, first: int, last: int) -> Removal:
    """The removal that keeps these two bins and those between."""
    line = line_across(grid, first, last)
    return Interpolation(method, grid, blank_ms(grid, first, last), cleaning=line, first=first, last=last)


def between_anchors(grid: LagGrid, rules: Artifact) -> Removal:
    """A line from `before_us` before each pulse to `after_us` after it."""
    first, last = grid.bin_at(rules.after_us / 1000), grid.bin_at(grid.period_ms - rules.before_us / 1000)
    removal = interpolation("interpolate", grid, min(first, last), last)
    if first > last:
        message = f"before_us and after_us together outlast the {1000 * grid.period_ms:.0f} µs between pulses"
        removal.notices.append(Notice(code="blanking_too_long", message=f"{message}, so one anchor is used"))
    return removal


def _two_anchors(rules: Artifact, period_samples: float, samples_per_ms: float) -> list[int]:
    last = round(period_samples - rules.before_us / 1000 * samples_per_ms)
    last = max(0, min(last, int(period_samples) - 1))
    return [min(round(rules.after_us / 1000 * samples_per_ms), last), last]


def _single_anchor(grid: LagGrid, rules: Artifact) -> Removal:
    anchor = grid.bin_at(grid.period_ms * (1 - _ANCHOR_SHARE))
    return interpolation("anchor", grid, anchor, anchor)


def _one_anchor(rules: Artifact, period_samples: float, samples_per_ms: float) -> list[int]:
    return [min(round(period_samples * (1 - _ANCHOR_SHARE)), int(period_samples) - 1)]


NONE = FixedMethod(lambda grid, rules: Removal("none", grid), keeps_pulses=True)
BETWEEN_ANCHORS = FixedMethod(between_anchors, _two_anchors)
SINGLE_ANCHOR = FixedMethod(_single_anchor, _one_anchor)
