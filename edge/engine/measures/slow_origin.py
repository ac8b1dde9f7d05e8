"""The origin of a cortical result after pulses: which channels go before the model, when, and with what verdict.

The rows here are the channels, and last the pooled channel if there are several. A row is weighed only while it is
significant, and only as its epochs grow. The model's bound holds at any times of reading, so that costs no validity.
"""

import numpy as np

from edge.engine.arrays import TINY, Flags, Floats
from edge.engine.epochs.table import EpochTable, Readout
from edge.engine.measures import cortex_points, pulse_series, verdicts
from edge.engine.measures.context import FLOAT_BYTES, MeasureContext, SegmentSize
from edge.engine.measures.cortex_points import Points
from edge.engine.measures.verdicts import Verdict
from edge.engine.model import cortex
from edge.engine.model.cortex_mean import Cleaned, Priors, WhitenedPriors, stationary_covariance
from edge.engine.model.sources import SIZES_UV, Rival
from edge.engine.model.standing import Standing
from edge.engine.statistics.hotelling import FeatureMean
from edge.engine.statistics.pooling import shares_of_alpha
from edge.engine.steps import Steps

TAIL = "tail"
PULSE_SIZE = "pulses' size"

_BY_RIVAL = {TAIL: verdicts.MAY_BE_TAIL, PULSE_SIZE: verdicts.PULSES_MOVE, None: verdicts.NOT_YET_CORTICAL}

# The model reads the mean until this time, when an adult's latest P2 is over. A child's response is read to its end.
_WEIGHED_MS = 500.0
TAIL_CHANCE = 0.4  # assumed: that the artifact's step leaves enough of a tail to be seen
# The pulses' size also acts through tails that last about this long.
_TAIL_MEMORIES_MS = np.array([10.0, 40.0])
# The slope by which the tail in a level is judged may understate it by this factor.
_UNDERSTATED = 2.5
# Beside a change in the pulses' size, the step's own decays may be so many times as large.
_TAIL_RATIOS = (0.3, 3.0, 30.0)

# The noise's spectrum and the priors are renewed whenever the epochs have grown by this factor.
_RENEWAL_GROWTH = 2.0
# So many differences between neighbouring points show how noisy a channel is at an edge's frequencies.
_EDGE_PROBES = 4
_MOST_FORMS = 34  # that the rivals have together
_COPIES = 4  # of each form, while they are whitened


def _pulse_size_rivals(changes: Floats, times_ms: Floats, tail_uv: float) -> list[Rival]:
    """What changes of the pulses' size put in the levels; nothing, if that is too small for any mean to show.

    `changes` (points,) are relative to the mean size, and `tail_uv` is the most tail that a level holds.
    """
    centred = changes - changes.mean()
    span = float(np.ptp(centred))
    if (most_uv := _UNDERSTATED * tail_uv * span) < SIZES_UV[0]:
        return []
    shapes = np.column_stack([centred, *cortex.smoothings(times_ms, _TAIL_MEMORIES_MS) @ centred]) / span
    forms = [np.hstack([shapes, ratio * tail]) for tail in cortex.decays(times_ms) for ratio in _TAIL_RATIOS]
    return [Rival(PULSE_SIZE, forms, most_uv=most_uv)]


class SlowOrigin:
    """Keeps the model's latest finding on each row of one slow measure."""

    def __init__(self, context: MeasureContext, table: EpochTable, row_ms: Floats, detecting: Floats) -> None:
        """`row_ms` (row,) are the times of a row of the table.

        `detecting` (row, features) gives the features that `significant` is of.
        """
        self._context, self._table = context, table
        self.is_a_childs = context.run.plan.cortex.waves == "child"
        """Whether the peaks are to be labelled as a child's."""
        self._points = Points(row_ms, pulse_series.SETTLED_MS, np.inf if self.is_a_childs else _WEIGHED_MS)
        to_points = self._to_points = self._points.from_row
        self._summed_pulse_sizes = np.zeros(len(row_ms))
        self._readout_name = f"{context.name} origin"
        at = np.linspace(1, to_points.shape[1] - 1, _EDGE_PROBES).astype(np.int64)
        self._probes = np.hstack([detecting, to_points[:, at] - to_points[:, at - 1]])
        self._detecting, self._edges = slice(detecting.shape[1]), slice(detecting.shape[1], None)
        self._alpha = context.run.plan.detection.alpha
        self._row_alphas: list[float] = (self._alpha * shares_of_alpha(len(context.run.channels))).tolist()
        self._by_row = [Standing() for _ in self._row_alphas]
        self._cleaned: dict[int, Cleaned] = {}
        """By channel, where a rival is clearly there: how its points are rid of it."""
        self._spatial_filter: Floats | None = None
        self._whitened: WhitenedPriors | None = None
        self._renewal_epochs = 0.0
        self._probe_variances_uv2 = np.ones(self._probes.shape[1])
        """(probes,): under the noise that the priors were whitened for."""

    @staticmethod
    def memory_bytes(size: SegmentSize, width: int, features: int) -> int:
        """Its features in a table of this width; the rivals; and each channel's posterior."""
        probe_bytes = size.table_bytes(width, features + _EDGE_PROBES) - size.table_bytes(width, 0)
        points = round(_WEIGHED_MS / cortex_points.POINT_MS)
        return probe_bytes + (_MOST_FORMS * _COPIES + 2 * size.channels) * points**2 * FLOAT_BYTES

    def add_pulse_sizes(self, relative_sizes: Floats) -> None:
        """Take one epoch's sizes, (row,), each over their mean."""
        self._summed_pulse_sizes += relative_sizes

    def kept_uv(self, means_uv: Floats) -> Floats:
        """(channels, row), from the same: after any spatial filter, and less any rival that is clearly there."""
        kept_uv = self._filtered(means_uv).copy()
        for channel, cleaned in self._cleaned.items():
            kept_uv[channel] = self._points.to_row @ cleaned.to_kept @ (kept_uv[channel] @ self._to_points)
        return kept_uv

    def variances_uv2(self, weights: Floats) -> Floats:
        """(channels,): the error that the subtraction adds to a weighted sum of each one's row, (channels, row)."""
        variances_uv2 = np.zeros(len(weights))
        for channel, cleaned in self._cleaned.items():
            on_points = weights[channel] @ self._points.to_row
            variances_uv2[channel] = max(0.0, on_points @ cleaned.covariance_uv2 @ on_points)
        return variances_uv2

    def apply_fit(self) -> None:
        """Take up any spatial filter."""
        self._spatial_filter = self._context.group.fit.spatial_matrix
        readout = Readout(self._probes[None], spatial_filter=self._spatial_filter)
        self._table.set_readout(self._readout_name, readout)

    def update(self) -> Steps[None]:
        """Weigh the rows that are due. Call this after each epoch.

        Every channel has a row, so it pauses between rows.
        """
        due = np.array([each.due_epochs <= self._table.added for each in self._by_row])
        if not due.any() or not (probed := self._table.mean(self._readout_name)):
            return
        parts = [probed, probed.pooled] if probed.pooled else [probed]
        significant = np.concatenate([each.part(self._detecting).significant(self._alpha) for each in parts])
        if not (due & significant).any():
            return

        variances_uv2 = np.vstack([_variances_uv2(each) for each in parts])  # (rows, probes)
        if self._whitened is None or self._table.added >= self._renewal_epochs:
            self._whitened = self._renewed(variances_uv2[significant])
            yield
        # A row counts as being as noisy as it is in the response's features or at the edges, whichever is worse.
        ratios = variances_uv2 / self._probe_variances_uv2
        gains = (
            np.maximum(ratios[:, self._detecting].mean(axis=1), ratios[:, self._edges].mean(axis=1)) ** -0.5
        )
        means_uv = self._filtered(self._table.mean_row()) @ self._to_points
        means_uv = np.vstack([means_uv, self._table.pool_weights @ means_uv])
        for row in np.flatnonzero(due & significant).tolist():
            model, gain = self._whitened, float(gains[row])
            found = model.weigh(means_uv[row], gain)
            self._by_row[row].take(found, self._table.added, self._row_alphas[row])
            self._cleaned.pop(row, None)
            if found.needs_a_rival and row < len(self._context.run.channels):
                response_uv2 = model.response_uv2(model.chances(found))
                self._cleaned[row] = model.cleaned(means_uv[row], gain, response_uv2)
            yield

    def verdicts(self) -> list[Verdict]:
        """By row, each at an alpha of its own."""
        return [self._verdict(each) for each in self._by_row]

    def holds_overall(self) -> Flags:
        """(rows,): whether a neural verdict also holds at the row's share of alpha."""
        return np.array(
            [each.is_neural(alpha) for each, alpha in zip(self._by_row, self._row_alphas, strict=True)]
        )

    def _verdict(self, standing: Standing) -> Verdict:
        if standing.is_neural(self._alpha):
            return verdicts.CORTICAL
        return _BY_RIVAL[standing.latest.best_rival if standing.latest else None]

    def _priors(self) -> Priors:
        """The waves, and all else that this segment's mean may hold."""
        times_ms = self._points.times_ms
        changes = self._summed_pulse_sizes / self._table.added @ self._to_points
        tail_uv = float(pulse_series.most_artifact_in_level_uv(self._context.epochs).max())
        return Priors(
            cortex.child_waves(times_ms) if self.is_a_childs else cortex.waves(times_ms),
            cortex.WAVE_SIZES_UV,
            cortex.other_waves(times_ms),
            [
                Rival(TAIL, cortex.tails(times_ms), chance=TAIL_CHANCE),
                *_pulse_size_rivals(changes, times_ms, tail_uv),
            ],
            cortex_points.background_uv(self._context, self._points),
            self._points.detrending(),
        )

    def _renewed(self, variances_uv2: Floats) -> WhitenedPriors:
        """For the good channels' noise, scaled to the median of the probes' variances, (some rows, probes)."""
        good = self._context.run.health.good
        noise = self._filtered(self._table.noise_rows(slice(None)))
        covariance = stationary_covariance(noise[good] if good.any() else noise)
        expected = np.vecdot(self._probes.T @ covariance, self._probes.T) + TINY
        scale_uv2 = float(np.median(variances_uv2 / expected)) + TINY
        self._probe_variances_uv2 = scale_uv2 * expected
        self._renewal_epochs = _RENEWAL_GROWTH * self._table.added
        return WhitenedPriors(self._priors(), scale_uv2 * self._to_points.T @ covariance @ self._to_points)

    def _filtered(self, values: Floats) -> Floats:
        """(channels, ...) after any spatial filter."""
        return values if self._spatial_filter is None else np.tensordot(self._spatial_filter, values, axes=1)


def _variances_uv2(probed: FeatureMean) -> Floats:
    """(channels, probes): of each feature's mean, widened where neighbouring epochs are alike."""
    return np.asarray(probed.covariance.diagonal(axis1=1, axis2=2) * np.array(probed.inflations)[:, None])
