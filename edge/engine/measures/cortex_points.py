"""The points at which the model reads a cortical mean, and the background that any such mean may hold."""

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.input import mains
from edge.engine.measures.context import MeasureContext
from edge.engine.measures.pulse_series import STEP_MS
from edge.engine.model import cortex

# The model reads the mean in points of this length, which is about as long as a pedestal's edge.
POINT_MS = 10.0
# A level, or a trend over a second, may be this large, which is as good as unlimited.
_UNLIMITED_UV = 1e6
# Hum that one level per pulse folds into the cortex's band: half of a bad room's strongest line.
_FOLDED_HUM_UV = 10.0
# The eASSRs at this many of the trial's lowest modulation frequencies are allowed for.
_MOST_MODULATIONS = 3
# The size of an eASSR that is allowed for: twice the largest of Gransier 2020.
_ASSR_UV = 3.0


class Points:
    """The model's points, which are coarser than the steps of a table's row."""

    def __init__(self, row_ms: Floats, from_ms: float = -np.inf, until_ms: float = np.inf) -> None:
        """`row_ms` (row,) are the steps' times. The points cover as much of the row as lies between the two others."""
        from_ms, until_ms = max(from_ms, row_ms[0] - STEP_MS / 2), min(until_ms, row_ms[-1] + STEP_MS / 2)
        self.row_ms = row_ms
        self.times_ms: Floats = from_ms + POINT_MS * (np.arange((until_ms - from_ms) // POINT_MS) + 0.5)
        """(points,): the centre of each."""
        apart_ms = np.abs(row_ms[:, None] - self.times_ms)
        self.from_row: Floats = (apart_ms < POINT_MS / 2) * STEP_MS / POINT_MS
        """(row, points): averages the steps into points."""
        self.to_row: Floats = np.eye(len(self.times_ms))[apart_ms.argmin(axis=1)]
        """(row, points): gives each step the value of its nearest point."""

    def detrending(self) -> Floats:
        """(points, points): takes out the mean of the baseline, or else of all points, and then the best slope."""
        zeroed = self.times_ms < 0 if self.times_ms[0] < 0 else np.ones(len(self.times_ms), np.bool_)
        levelling = np.eye(len(zeroed)) - zeroed / zeroed.sum()
        ramp = levelling @ self.times_ms
        return np.asarray(levelling - np.outer(ramp, ramp @ levelling) / (ramp @ ramp))


def modulations_hz(context: MeasureContext) -> list[float]:
    """The trial's lowest modulation frequencies, whose eASSRs are allowed for."""
    played_hz = filter(None, (segment.played_modulation_hz for segment in context.trial.segment))
    return sorted(played_hz)[:_MOST_MODULATIONS]


def background_uv(context: MeasureContext, points: Points) -> Floats:
    """(points, shapes): a level, a trend, folded hum and the build-up of any eASSR."""
    hum_hz = mains.slow_aliases_hz(context.segment.played_rate_pps)
    return np.hstack(
        [
            _UNLIMITED_UV * np.vander(points.times_ms / 1000, 2),
            _FOLDED_HUM_UV * cortex.sinusoids(points.times_ms, hum_hz),
            _ASSR_UV * points.from_row.T @ cortex.build_up(points.row_ms, modulations_hz(context)),
        ]
    )
