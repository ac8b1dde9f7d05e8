"""The epochs of one measure, in bounded memory, with rejection and averaging."""

from dataclasses import dataclass

import numpy as np

from edge.engine.arrays import Flags, Floats, Ints, kernel
from edge.engine.flags.hotelling import Average
from protocol.plan import Epochs

_MOST_ROWS, _FEWEST_ROWS = 1024, 64
_RECENT_EPOCHS, _STANDS_OUT = 12, 1.7


@dataclass(frozen=True, eq=False)
class Readout:
    """A linear map from an epoch's row to a few features, on each channel."""

    own: Floats
    """(channels or 1, row, features)."""
    across: Floats | None = None
    """The same, applied to ipsi minus contra."""
    mastoids: tuple[int, int] | None = None
    spatial: Floats | None = None
    """(channels, channels), applied first."""

    def __call__(self, rows: Floats) -> Floats:
        """(channels, epochs, row) to (channels, epochs, features)."""
        if self.spatial is not None:
            rows = np.tensordot(self.spatial, rows, axes=1)
        features: Floats = rows @ self.own
        if self.across is not None and self.mastoids:
            features += (rows[self.mastoids[0]] - rows[self.mastoids[1]]) @ self.across
        return features


@kernel("f8[:, :, ::1]", "f8[:, ::1]", "f8[:, ::1]", "i8", "f8[:, :, ::1]", "i8[:, ::1]")
def _moments(
    features: Floats, weights: Floats, counts: Floats, rows: int, moments: Floats, sizes: Ints
) -> None:
    """`moments[channel]` gets the mean's covariance, then the weighted mean, then each feature's lag-one term.

    The covariance is taken from the scatter, and doesn't trust the weights.
    """
    width = np.uint64(features.shape[2])
    offset = np.empty(width)
    for channel in range(len(features)):
        values, scatter = features[channel], moments[channel]
        centre, serial = scatter[-2], scatter[-1]
        total = epochs = used = 0.0
        for row in range(np.uint64(rows)):
            weight = weights[channel, row]
            if weight > 0:
                total, epochs, used = total + weight, epochs + counts[channel, row], used + 1
                for first in range(width):
                    centre[first] += weight * values[row, first]
        for first in range(width):
            centre[first], offset[first] = centre[first] / max(total, 1e-300), 0.0
        for row in range(np.uint64(rows)):
            if weights[channel, row] > 0 and used > 1:
                share = weights[channel, row] / total * np.sqrt(epochs / counts[channel, row] / (used - 1))
                for first in range(width):
                    scaled = share * (values[row, first] - centre[first])
                    serial[first] += scaled * offset[first]
                    offset[first] = scaled
                for first in range(width):
                    scaled = offset[first]
                    for second in range(width):
                        scatter[first, second] += scaled * offset[second]
        sizes[0, channel], sizes[1, channel] = epochs, max(0.0, used - 1)


def _capacity(channels: int, width: int, budget_bytes: int) -> int:
    return int(np.clip(budget_bytes // (4 * channels * width), _FEWEST_ROWS, _MOST_ROWS))


def table_rows(channels: int, width: int, budget_bytes: int) -> int:
    """How many rows a table has: its epochs, and a quarter as many pools."""
    capacity = _capacity(channels, width, budget_bytes)
    return capacity + capacity // 4


class EpochTable:
    """Rows stay whole, so a newer template, or a later verdict on rejection, applies to every past epoch.

    When the table is full, its older half is judged for good and merged into a few pooled rows. Pools are
    independent of each other, so their scatter still gives an honest T².
    """

    def __init__(self, channels: int, width: int, rules: Epochs, budget_bytes: int) -> None:
        self._rules = rules
        self._capacity = _capacity(channels, width, budget_bytes)
        self._pools = self._capacity // 4
        shape = (channels, table_rows(channels, width, budget_bytes))
        self._rows = np.zeros((*shape, width), np.float32)
        self._weights, self._counts = np.zeros(shape), np.zeros(shape)
        self._scores, self._kept_weights = np.zeros(shape), np.zeros(shape)
        self._used = self._pooled = 0
        self._judged = np.zeros(
            (3, channels)
        )  # of merged epochs: how many, and their scores' sum and squares
        self._rejected = np.zeros(channels, np.int64)
        self._features: dict[str, tuple[Readout, Floats]] = {}
        self._weighed, self._recent_log = np.zeros((2, channels))
        self._stale = False
        self.added = 0

    def add(self, row: Floats, valid: Flags, peak_to_peak: Floats, noise_power: Floats) -> None:
        """Take one epoch. Where it isn't valid it has no weight, and repeats the row before."""
        if self._used == self._pooled + self._capacity:
            self._merge_older_half()
        at, power = self._used, noise_power + 1e-12
        self._rows[:, at] = row if valid.all() else np.where(valid[:, None], row, self._rows[:, at - 1])
        self._weights[:, at] = self._weigh(power, valid) if self._rules.average == "weighted" else valid
        self._counts[:, at] = valid
        self._scores[:, at] = np.log(power) if self._rules.reject == "log_rms" else peak_to_peak
        for readout, features in self._features.values():
            features[:, at : at + 1] = readout(self._rows[:, at : at + 1])
        self._used, self.added, self._stale = at + 1, self.added + 1, True

    def set_readout(self, name: str, readout: Readout) -> None:
        """Apply a readout to every epoch, past and to come."""
        features = np.zeros((*self._weights.shape, readout.own.shape[-1]))
        features[:, : self._used] = readout(self._rows[:, : self._used])
        self._features[name] = readout, features

    def average(self, name: str) -> Average | None:
        """A readout's features over the kept epochs. None until the readout is set."""
        if name not in self._features:
            return None
        features = self._features[name][1]
        channels, _, width = features.shape
        moments, sizes = np.zeros((channels, width + 2, width)), np.zeros((2, channels), np.int64)
        _moments(features, self._kept(), self._counts, self._used, moments, sizes)
        return Average(moments[:, -2], moments[:, :-2], moments[:, -1], *sizes.tolist())

    def mean_row(self) -> Floats:
        """The average of the kept epochs: (channels, row)."""
        weights = self._kept()[:, : self._used]
        shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        # Rows have had their offsets removed, so float32 is good to a fraction of a nanovolt.
        return np.asarray(
            (shares.astype(np.float32)[:, None] @ self._rows[:, : self._used])[:, 0].astype(np.float64)
        )

    def kept_epochs(self) -> Ints:
        """How many epochs each channel's average holds."""
        return np.asarray(np.where(self._kept() > 0, self._counts, 0).sum(axis=1).astype(np.int64))

    def noise_rows(self, part: slice, most: int = 96) -> Floats:
        """Noise alone, like one epoch's: differences of kept neighbours, which cancel signal and drift."""
        recent = slice(max(self._pooled, self._used - most - 1), self._used)
        kept = self._kept()[:, recent] > 0
        pairs = kept[:, 1:] & kept[:, :-1]
        scale = pairs * np.sqrt(pairs.shape[1] / 2 / np.maximum(pairs.sum(axis=1, keepdims=True), 1))
        noise: Floats = np.diff(self._rows[:, recent, part].astype(np.float64), axis=1) * scale[:, :, None]
        return noise

    def _weigh(self, power: Floats, valid: Flags) -> Floats:
        """The inverse of the noise around this epoch, or of its own where that stands out.

        An epoch holds few independent values, so a quiet one is often one whose noise cancels the response.
        Favouring those would shrink the average by about 1 dB.
        """
        self._weighed += valid
        self._recent_log += (
            valid * (np.log(power) - self._recent_log) / np.clip(self._weighed, 1, _RECENT_EPOCHS)
        )
        weights: Floats = valid / np.maximum(power, _STANDS_OUT * np.exp(self._recent_log))
        return weights

    def _kept(self) -> Floats:
        if self._stale:
            recent = slice(self._pooled, self._used)
            self._kept_weights[:, : self._used] = self._weights[:, : self._used]
            self._kept_weights[:, recent][
                self._rejects(self._scores[:, recent], self._counts[:, recent] > 0)
            ] = 0
            self._stale = False
        return self._kept_weights

    def _rejects(self, scores: Floats, valid: Flags) -> Flags:
        count = self._judged[0] + valid.sum(axis=1)
        if self._rules.reject == "log_rms":
            mean = (self._judged[1] + (scores * valid).sum(axis=1)) / np.maximum(count, 1)
            square = (self._judged[2] + (scores**2 * valid).sum(axis=1)) / np.maximum(count, 1)
            limit = self._rules.reject_sd * np.sqrt(np.maximum(square - mean**2, 0)) + 1e-6
            return np.asarray((np.abs(scores - mean[:, None]) > limit[:, None]) & (count[:, None] > 4))
        quota = (self._rules.reject_fraction * count + 1e-9).astype(np.int64) - self._rejected
        ordered = np.sort(np.where(valid, scores, -np.inf), axis=1)
        worst_kept = ordered[
            np.arange(len(ordered)), np.clip(scores.shape[1] - 1 - quota, 0, scores.shape[1] - 1)
        ]
        rejected: Flags = scores > worst_kept[:, None]
        return rejected

    def _merge_older_half(self) -> None:
        pools, half = self._pools, self._capacity // 4 * 2
        older, newer = slice(self._pooled, self._pooled + half), slice(self._pooled + half, self._used)
        kept, valid = self._kept()[:, : older.stop].copy(), self._counts[:, older] > 0
        self._judged += [(valid * self._scores[:, older] ** power).sum(axis=1) for power in range(3)]
        self._rejected += (valid & (kept[:, older] == 0)).sum(axis=1)
        channels = len(kept)
        weights = kept.reshape(channels, -1, pools)
        counts = np.where(kept > 0, self._counts[:, : older.stop], 0).reshape(channels, -1, pools).sum(axis=1)
        totals = weights.sum(axis=1)
        # A pool that is empty on one channel still needs plausible values there, for readouts across channels.
        shares = np.where(
            totals[:, None] > 0, weights / np.maximum(totals[:, None], 1e-300), 1 / weights.shape[1]
        )
        moved = slice(pools, pools + self._used - older.stop)
        for values in (self._rows, *(features for _, features in self._features.values())):
            layers = values[:, : older.stop].reshape(channels, -1, pools, values.shape[2])
            values[:, :pools] = np.einsum("clp,clpf->cpf", shares.astype(values.dtype), layers)
            values[:, moved] = values[:, newer]
        for column in (self._weights, self._counts, self._scores):
            column[:, moved] = column[:, newer]
        self._weights[:, :pools], self._counts[:, :pools] = totals, counts
        self._pooled, self._used, self._stale = pools, moved.stop, True
        self._kept_weights[:] = 0
