"""What eACC and AC-FR share: the EEG as one level per pulse, put on an even grid of time.

No tail is fitted for these. It adds a constant to every level of a steady segment, which each takes out itself.
"""

from abc import abstractmethod

import numpy as np

from edge.engine.arrays import Flags, Floats
from edge.engine.artifact.decay_kernels import SLOWEST_MS
from edge.engine.epochs.epoch import Epoch
from edge.engine.epochs.grid import length
from edge.engine.epochs.segment_epochs import SegmentEpochs
from edge.engine.measures.context import MeasureContext
from edge.engine.measures.measure import Measure

STEP_MS = 5.0  # ten points a cycle at the eACC's low-pass
SETTLED_MS = 20.0  # the artifact's step at a change has mostly settled by now: twice the slowest decay
SETTLED_POINTS = round(SETTLED_MS / STEP_MS)
_FEWEST_BINS_FOR_SLOPE = 4  # so that their later half holds two
# A result must be this many times the most that changes of the pulses' amplitude could put in it. Tuned.
OVER_PULSE_CHANGES = 2


def times_ms(points: int) -> Floats:
    """(points,): the centre of each step, from the segment's start."""
    return STEP_MS * (np.arange(points) + 0.5)


def resampled(epoch: Epoch, points: int, points_before: int = 0) -> Floats:
    """(channels + 1, all points): the mean level in each step, in µV; and last, the pulses' relative amplitude.

    The first `points_before` lie before the segment's start. At pulse rates below the grid's, this interpolates.
    """
    grid, levels = epoch.grid, np.vstack([epoch.series_uv, epoch.amplitudes.series])
    # Each level stands for one interval, centred on the stretch that it was taken from.
    first_ms = sum(grid.level_ms) / 2 - grid.period_ms / 2
    if points_before and epoch.lead_in_uv is not None:
        frames = epoch.lead_in_uv.shape[1]
        levels = np.hstack([np.vstack([epoch.lead_in_uv, np.ones(frames)]), levels])
        first_ms -= frames * grid.period_ms
    edges = (STEP_MS * np.arange(-points_before, points + 1) - first_ms) / grid.period_ms  # in pulses
    whole = np.clip(np.floor(edges).astype(np.int64), 0, levels.shape[1] - 1)
    sums_before = np.cumsum(levels, axis=1) - levels
    return np.asarray(np.diff(sums_before[:, whole] + (edges - whole) * levels[:, whole]) / np.diff(edges))


def most_artifact_in_level_uv(epochs: SegmentEpochs) -> Floats:
    """(channels,): the most tail that a pulse's level can hold, judged by the slope late in the interval."""
    grid, profile_uv, clean = epochs.grid, epochs.recent_profile_uv, epochs.grid.clean_bins
    if not grid.tracked or length(clean) < _FEWEST_BINS_FOR_SLOPE:
        return np.asarray(np.ptp(profile_uv, axis=1) * (SLOWEST_MS / grid.period_ms + 1))
    late, level = slice((clean.start + clean.stop) // 2, clean.stop), grid.bins(*grid.level_ms)
    slopes_uv_per_ms = np.polyfit(grid.lags_ms[late], profile_uv[:, late].T, 1)[0]
    level_uv = np.average(profile_uv[:, level], axis=1, weights=grid.widths_ms[level])
    return np.asarray(
        np.abs(slopes_uv_per_ms) * SLOWEST_MS + np.abs(level_uv - profile_uv[:, clean.stop - 1])
    )


class SlowMeasure(Measure):
    """A measure of the pulse series. Its table is its own, with rows of `width` numbers a channel."""

    def __init__(self, context: MeasureContext, width: int) -> None:
        super().__init__(context)
        self.table = self.run.new_table(width)

    @abstractmethod
    def add(self, epoch: Epoch) -> bool:
        """Make a row of an epoch, or of several, and give it to `add_row`. True if it did."""

    def method(self) -> str:
        """What the plan's method amounts to for a pulse's level."""
        return self.grid.level_method

    def without_blinks(self, eeg_uv: Floats, epoch: Epoch) -> Floats:
        """(channels, points), less its blinks if the plan asks for that."""
        blinks = self.run.blinks
        return blinks.remove(eeg_uv, epoch.valid & self.run.health.good) if blinks else eeg_uv

    def add_row(self, row_uv: Floats, valid: Flags, residuals_uv: Floats, shared: bool = False) -> None:
        """Keep an epoch, (channels, width). `residuals_uv` (channels, points) decide its rejection and its weight.

        Those are `shared` by channels that will be mixed, as they are by a spatial filter.
        """
        peak_to_peak_uv, power_uv2 = np.ptp(residuals_uv, axis=1), residuals_uv.var(axis=1)
        if shared or self.run.plan.artifact.dss:
            peak_to_peak_uv, power_uv2 = self.run.health.shared(peak_to_peak_uv, power_uv2)
        self.table.add(row_uv, valid, peak_to_peak_uv, power_uv2)

    def filtered_mean_uv(self) -> Floats:
        """(channels, width): the mean row, after any spatial filter."""
        spatial = self.group.fit.spatial_matrix
        return self.table.mean_row() if spatial is None else spatial @ self.table.mean_row()
