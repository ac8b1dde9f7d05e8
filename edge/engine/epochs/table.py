"""Epochs in bounded memory, with rejection and averaging."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from edge.engine.arrays import ROUNDING, TINY, Flags, Floats, Ints
from edge.engine.statistics.hotelling import FeatureMean, feature_mean
from edge.engine.statistics.pooling import pool_weights, pooled_rows
from protocol.plan import Epochs
from protocol.results.untested import FEWEST_EPOCHS

# A table keeps at most this many epochs unmerged. That is over three times the 300 epochs that the papers use.
_MOST_ROWS = 1024
# A table has room for at least this many unmerged epochs, whatever its memory budget. They make 16 pools, which leave
# enough degrees of freedom for a T² test on eight features.
_FEWEST_ROWS = 64
_ROWS_PER_POOL = 4  # so that pools add only a quarter to a table's size
ROW_TYPE = np.float32  # rows have had their offsets removed, so this is good to a fraction of a nanovolt
NOISE_ROWS = 96  # a variance from this many differences is good to about 20%, and more would only be older
# In a weighted average, an epoch's weight normally comes from the geometric mean of the noise power over about this
# many recent epochs, including itself. Tuned.
_RECENT_EPOCHS = 12
# An epoch is weighted by its own noise power instead, if that is over this many times the recent mean. Tuned.
_STANDS_OUT = 1.7
# This is added to every noise power, so that the logarithm is finite even for a recording without noise.
_LEAST_POWER_UV2 = 1e-12
# This is added to the rejection limit on the log power, so that a recording without noise loses no epoch to rounding
# errors.
_LEAST_LOG_SD = 1e-6
_FEWEST_FOR_SD = 5  # of fewer epochs, none can lie two standard deviations from their mean


@dataclass(frozen=True, eq=False)
class Readout:
    """A linear map from an epoch's row to a few features, on each channel."""

    weights: Floats
    """(channels or 1, row, features): the weight that each value of a row has in each feature."""
    difference_weights: Floats | None = None
    """The same shape. They are applied to ipsi minus contra, and the result is added."""
    mastoids: tuple[int, int] | None = None
    spatial_filter: Floats | None = None
    """(channels, channels), applied first."""
    prepare: Callable[[Floats], Floats] | None = None
    """Any other linear map that comes first. The weights are then on what it gives."""

    def __call__(self, rows: Floats) -> Floats:
        """(channels, epochs, row) to (channels, epochs, features)."""
        if self.spatial_filter is not None:
            rows = np.tensordot(self.spatial_filter, rows, axes=1)
        if self.prepare:
            rows = self.prepare(rows)
        features: Floats = rows @ self.weights
        if self.difference_weights is not None and self.mastoids:
            features += (rows[self.mastoids[0]] - rows[self.mastoids[1]]) @ self.difference_weights
        return features


def _capacity(channels: int, width: int, budget_bytes: int) -> int:
    row_bytes = channels * width * np.dtype(ROW_TYPE).itemsize
    return min(max(budget_bytes // row_bytes, _FEWEST_ROWS), _MOST_ROWS)


def table_rows(channels: int, width: int, budget_bytes: int) -> int:
    """How many rows a table has: its epochs and its pools."""
    capacity = _capacity(channels, width, budget_bytes)
    return capacity + capacity // _ROWS_PER_POOL


class EpochTable:
    """Rows stay whole, so a newer fit, or a later verdict on rejection, applies to every past epoch.

    When the table is full, its older half is judged for good and merged into a few pooled rows, which come first.
    Pools are independent of each other, so their scatter still gives an honest T².
    """

    NUMBERS_PER_ROW = 4
    """Kept beside each row on each channel: a weight, a count, a score, and the weight after rejection."""

    def __init__(self, channels: int, width: int, rules: Epochs, budget_bytes: int) -> None:
        self._rules, self._capacity = rules, _capacity(channels, width, budget_bytes)
        shape = (channels, table_rows(channels, width, budget_bytes))
        self._rows = np.zeros((*shape, width), ROW_TYPE)
        self._weights, self._counts, self._scores, self._kept_weights = np.zeros(
            (self.NUMBERS_PER_ROW, *shape)
        )
        self._used_rows = self._pooled_rows = 0
        self._merged_moments = np.zeros((3, channels))
        """Of merged epochs: how many there were, their scores' sum, and the sum of their squares."""
        self._merged_rejects = np.zeros(channels, np.int64)
        self._features: dict[str, tuple[Readout, Floats]] = {}
        self._weighed_epochs, self._recent_log_power = np.zeros((2, channels))
        self._rejection_is_stale = False
        self._own_noise: list[Floats] = []
        """(channels, samples, width) for each epoch, while they are few and each has brought samples of its noise."""
        self.added = 0
        self.pool_weights: Floats = np.full(channels, 1 / channels)
        """(channels,): each one's share in the pooled channel."""

    @property
    def uses_own_noise(self) -> bool:
        """Whether the noise is still measured within each epoch, and not between them."""
        return bool(self._own_noise)

    def add(
        self,
        row: Floats,
        valid: Flags,
        peak_to_peak_uv: Floats,
        noise_power_uv2: Floats,
        own_noise: Floats | None = None,
    ) -> None:
        """Take one epoch: `row` is (channels, width), `own_noise` (channels, samples, width), and the rest (channels,).

        Where it isn't valid it has no weight, and repeats the row before.
        """
        if own_noise is not None and len(self._own_noise) == self.added < FEWEST_EPOCHS - 1:
            self._own_noise.append(own_noise)
        else:
            self._own_noise = []
        if self._used_rows == self._pooled_rows + self._capacity:
            self._merge_older_half()
        at, power_uv2 = self._used_rows, noise_power_uv2 + _LEAST_POWER_UV2
        self._rows[:, at] = row if valid.all() else np.where(valid[:, None], row, self._rows[:, at - 1])
        self._weights[:, at] = self._weigh(power_uv2, valid) if self._rules.average == "weighted" else valid
        self._counts[:, at] = valid
        self._scores[:, at] = np.log(power_uv2) if self._rules.reject == "log_rms" else peak_to_peak_uv
        for readout, features in self._features.values():
            features[:, at : at + 1] = readout(self._rows[:, at : at + 1])
        self._used_rows, self.added, self._rejection_is_stale = at + 1, self.added + 1, True

    def set_readout(self, name: str, readout: Readout) -> None:
        """Apply a readout to every epoch, past and to come."""
        features = np.zeros((*self._weights.shape, readout.weights.shape[-1]))
        features[:, : self._used_rows] = readout(self._rows[:, : self._used_rows])
        self._features[name] = readout, features

    def mean(self, name: str, pooled_by: Floats | None = None) -> FeatureMean | None:
        """A readout's features over the kept epochs; None until it is set. Another table's weights may pool them."""
        if name not in self._features:
            return None
        features, kept, rows = self._features[name][1], self._kept(), self._used_rows
        mean = feature_mean(features, kept, self._counts, rows)
        weights = self.pool_weights if pooled_by is None else pooled_by
        if len(weights) > 1:
            pooled = (weights @ features[:, :rows].reshape(len(weights), -1)).reshape(1, rows, -1)
            counts = np.rint(weights @ self._counts[:, :rows])[None]
            mean.pooled = feature_mean(pooled, pooled_rows(weights, kept[:, :rows]), counts, rows)
        return mean

    def early_mean(self, name: str, pooled_by: Floats | None = None) -> FeatureMean | None:
        """Like `mean`. While the epochs are too few for their scatter to be trusted, their own noise replaces it."""
        mean = self.mean(name, pooled_by)
        if not mean or not self.uses_own_noise:
            return mean
        readout = self._features[name][0]
        noise = readout(self.noise_rows(slice(None)))  # (channels, samples, features)
        noise = noise / np.sqrt(np.maximum(mean.epochs, 1))[:, None, None]
        weights = self.pool_weights if pooled_by is None else pooled_by
        return mean.with_noise(noise, len(self._own_noise[0][0]), weights)

    def renew_pooling(self, name: str, good: Flags) -> None:
        """Weigh the channels by the noise in a readout's features, and leave out those that aren't `good`."""
        if name in self._features:
            rows = slice(self._used_rows)
            self.pool_weights = pool_weights(
                self._features[name][1][:, rows], self._kept()[:, rows] > 0, good
            )

    def mean_row(self) -> Floats:
        """(channels, width): the mean of the kept epochs."""
        weights = self._kept()[:, : self._used_rows]
        shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), TINY)
        return np.asarray(
            (shares.astype(ROW_TYPE)[:, None] @ self._rows[:, : self._used_rows])[:, 0], np.float64
        )

    def kept_epochs(self) -> Ints:
        """(channels,): how many epochs each one's mean holds."""
        return np.asarray(np.where(self._kept() > 0, self._counts, 0).sum(axis=1), np.int64)

    def noise_rows(self, part: slice) -> Floats:
        """(channels, samples, part of the row): noise alone, like one epoch's.

        These are differences of kept neighbours, which cancel signal and drift. A pair with a rejected epoch is
        zero, and the rest are scaled up for it. The first epochs may bring samples of their own instead.
        """
        if self.uses_own_noise:
            samples = np.stack(self._own_noise, axis=1)[..., part]  # (channels, epochs, samples, part)
            kept = self._kept()[:, : self.added] > 0
            scales = kept * np.sqrt(self.added / np.maximum(kept.sum(axis=1, keepdims=True), 1))
            return np.asarray((samples * scales[:, :, None, None]).reshape(len(kept), -1, samples.shape[3]))
        recent = slice(max(self._pooled_rows, self._used_rows - NOISE_ROWS - 1), self._used_rows)
        kept = self._kept()[:, recent] > 0
        pairs = kept[:, 1:] & kept[:, :-1]
        scales = pairs * np.sqrt(pairs.shape[1] / 2 / np.maximum(pairs.sum(axis=1, keepdims=True), 1))
        return np.asarray(
            np.diff(self._rows[:, recent, part].astype(np.float64), axis=1) * scales[:, :, None]
        )

    def _weigh(self, power_uv2: Floats, valid: Flags) -> Floats:
        """The epoch's weight: 1 / max(its noise power, `_STANDS_OUT` × the recent mean). All arrays are (channels,).

        An epoch holds few independent values, so a quiet one is often one whose noise cancels the response.
        Favouring those would shrink the average by about 1 dB.
        """
        self._weighed_epochs += valid
        shares = valid / np.clip(self._weighed_epochs, 1, _RECENT_EPOCHS)
        self._recent_log_power += shares * (np.log(power_uv2) - self._recent_log_power)
        return np.asarray(valid / np.maximum(power_uv2, _STANDS_OUT * np.exp(self._recent_log_power)))

    def _kept(self) -> Floats:
        """(channels, rows): the weights, zero where an epoch is rejected."""
        if self._rejection_is_stale:
            whole = slice(self._pooled_rows, self._used_rows)
            rejects = self._log_rms_rejects if self._rules.reject == "log_rms" else self._largest_rejects
            self._kept_weights[:, : self._used_rows] = self._weights[:, : self._used_rows]
            self._kept_weights[:, whole][rejects(self._scores[:, whole], self._counts[:, whole] > 0)] = 0
            self._rejection_is_stale = False
        return np.asarray(self._kept_weights)

    def _log_rms_rejects(self, scores: Floats, valid: Flags) -> Flags:
        """Flag epochs too far from the mean score (Saeedi 2020). All arrays are (channels, whole epochs)."""
        merged_count, merged_sum, merged_squares = self._merged_moments
        count = merged_count + valid.sum(axis=1)
        mean = (merged_sum + (scores * valid).sum(axis=1)) / np.maximum(count, 1)
        mean_square = (merged_squares + (scores**2 * valid).sum(axis=1)) / np.maximum(count, 1)
        limit = self._rules.reject_sd * np.sqrt(np.maximum(mean_square - mean**2, 0)) + _LEAST_LOG_SD
        return np.asarray(
            (np.abs(scores - mean[:, None]) > limit[:, None]) & (count[:, None] >= _FEWEST_FOR_SD)
        )

    def _largest_rejects(self, scores: Floats, valid: Flags) -> Flags:
        """Flag the share with the largest scores (Gransier 2020). All arrays are (channels, whole epochs)."""
        count = self._merged_moments[0] + valid.sum(axis=1)
        quota = (self._rules.reject_fraction * count + ROUNDING).astype(np.int64) - self._merged_rejects
        ordered, last = np.sort(np.where(valid, scores, -np.inf), axis=1), scores.shape[1] - 1
        worst_kept = ordered[np.arange(len(ordered)), np.minimum(np.maximum(last - quota, 0), last)]
        return np.asarray(scores > worst_kept[:, None])

    def _merge_older_half(self) -> None:
        """Rows are dealt into the pools in turn, so that every pool spans the whole run so far."""
        pools, channels = self._capacity // _ROWS_PER_POOL, len(self._rows)
        older = slice(self._pooled_rows, self._pooled_rows + 2 * pools)
        newer = slice(older.stop, self._used_rows)
        kept, valid = self._kept()[:, : older.stop].copy(), self._counts[:, older] > 0
        self._merged_moments += [(valid * self._scores[:, older] ** power).sum(axis=1) for power in range(3)]
        self._merged_rejects += (valid & (kept[:, older] == 0)).sum(axis=1)
        weights = kept.reshape(channels, -1, pools)  # (channels, layers, pools)
        counts = np.where(kept > 0, self._counts[:, : older.stop], 0).reshape(weights.shape).sum(axis=1)
        totals = weights.sum(axis=1, keepdims=True)
        # A pool that is empty on one channel still needs plausible values there, for readouts across channels.
        shares = np.where(totals > 0, weights / np.maximum(totals, TINY), 1 / weights.shape[1])
        moved = slice(pools, pools + self._used_rows - older.stop)
        for values in (self._rows, *(features for _, features in self._features.values())):
            layers = values[:, : older.stop].reshape(*weights.shape, values.shape[2])
            values[:, :pools] = np.einsum("clp,clpf->cpf", shares.astype(values.dtype), layers)
            values[:, moved] = values[:, newer]
        for column in (self._weights, self._counts, self._scores):
            column[:, moved] = column[:, newer]
        self._weights[:, :pools], self._counts[:, :pools] = totals[:, 0], counts
        self._pooled_rows, self._used_rows, self._rejection_is_stale = pools, moved.stop, True
        self._kept_weights[:] = 0
