"""A mean over epochs, and Hotelling's T² of it: read once, or read at will."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numba
import numpy as np
from scipy.special import fdtrc

from edge.engine.arrays import TINY, Complexes, Flags, Floats
from edge.engine.statistics.boundary import boundary
from protocol.kernels import Float64s1D, Float64s2D, Float64s3D, Int64s2D, kernel

# This many standard errors of the correlation between neighbouring epochs are put down to chance. What remains, r,
# raises the boundary by (1 + r) / (1 - r), as for a first-order autoregressive process. Tuned.
_CHANCE_STANDARD_ERRORS = 0.5
# That remaining correlation is limited to this value, so the boundary rises by at most 1.86 times. Tuned.
_MOST_CORRELATION = 0.3
# Noise under this size is only rounding error, and T² is then left at zero.
_LEAST_NOISE_UV = 1e-9
# This share of the total variance is added to each feature's variance. That keeps the covariance invertible when a
# feature doesn't vary.
_RIDGE_SHARE = 1e-10


@dataclass(eq=False)
class FeatureMean:
    """The mean of some features over epochs, on each channel."""

    mean: Floats
    """(channels, features): the weighted mean of each feature over the epochs."""
    covariance: Floats
    """(channels, features, features): the covariance of that mean, and not of one epoch."""
    lag_one: Floats
    """(channels, features): like the covariance's diagonal, but between each epoch and the next."""
    epochs: list[int]
    degrees: list[int]
    """Each channel's degrees of freedom in the covariance."""
    pooled: "FeatureMean | None" = None
    """The same for a weighted mean of the channels, as one channel."""
    _parts: dict[tuple[int, int], "FeatureMean"] = field(default_factory=dict, init=False, repr=False)

    def part(self, chosen: slice) -> "FeatureMean":
        """Some of the features. A part is remembered, and so is all that has been worked out for it."""
        if (key := (chosen.start, chosen.stop)) not in self._parts:
            covariance = self.covariance[:, chosen, chosen]
            pooled = self.pooled.part(chosen) if self.pooled else None
            self._parts[key] = FeatureMean(
                self.mean[:, chosen], covariance, self.lag_one[:, chosen], self.epochs, self.degrees, pooled
            )
        return self._parts[key]

    def widened(self, covariance: Floats, pool_weights: Floats) -> "FeatureMean":
        """With errors that the scatter doesn't show, (channels, features, features), added.

        They are taken to be the same error on every channel, so pooling by these weights (channels,) leaves them.
        """
        pooled = self.pooled and self.pooled.widened(
            np.tensordot(pool_weights, covariance, 1)[None], pool_weights
        )
        return replace(self, covariance=self.covariance + covariance, pooled=pooled)

    def with_noise(self, noise: Floats, degrees_per_epoch: int, pool_weights: Floats) -> "FeatureMean":
        """With the covariance taken from samples of the mean's noise, (channels, samples, features)."""
        pooled_noise = np.tensordot(pool_weights, noise, 1)[None]
        return replace(
            self,
            covariance=noise.mT @ noise / noise.shape[1],
            lag_one=np.zeros_like(self.lag_one),
            degrees=[degrees_per_epoch * epochs for epochs in self.epochs],
            pooled=self.pooled and self.pooled.with_noise(pooled_noise, degrees_per_epoch, np.ones(1)),
        )

    def plus(self, other: "FeatureMean") -> "FeatureMean":
        """The sum with a mean over other epochs. It has the fewer degrees of freedom of the two."""
        return FeatureMean(
            self.mean + other.mean,
            self.covariance + other.covariance,
            self.lag_one + other.lag_one,
            self.epochs,
            list(map(min, self.degrees, other.degrees)),
            self.pooled.plus(other.pooled) if self.pooled and other.pooled else None,
        )

    @cached_property
    def phasor(self) -> Complexes:
        """(channels,): the first two features as a complex number."""
        return self.mean[:, 0] + 1j * self.mean[:, 1]

    @cached_property
    def noise(self) -> Floats:
        """(channels,): the length that noise gives the mean, which is the papers' standard deviation over root n."""
        return np.asarray(np.sqrt(self.covariance.trace(axis1=1, axis2=2)))

    @cached_property
    def t_squared(self) -> Floats:
        """(channels,): Hotelling's T² of the mean against zero. It is zero where there is no scatter to judge by."""
        t_squared = np.zeros(len(self.mean))
        _fill_t_squared(self.mean.copy(), self.covariance.copy(), t_squared)
        return t_squared

    def p_values(self) -> Floats:
        """(channels,): for one look. NaN where there are too few epochs."""
        dimensions, degrees = self.mean.shape[1], np.maximum(self.degrees, TINY)
        spare = degrees - dimensions + 1
        p_values = fdtrc(dimensions, np.maximum(spare, 1), self.t_squared * spare / (dimensions * degrees))
        return np.where(spare >= 1, p_values, np.nan)

    def boundaries(self, alpha: float, dimensions: int | None = None) -> Floats:
        """(channels,): the sequential boundary, raised where neighbouring epochs are alike beyond chance."""
        dimensions = dimensions or self.mean.shape[1]
        return np.array(
            [
                boundary(epochs, degrees, dimensions, alpha) * inflation
                for epochs, degrees, inflation in zip(self.epochs, self.degrees, self.inflations, strict=True)
            ]
        )

    def significant(self, alpha: float) -> Flags:
        """(channels,): the sequential test."""
        return self.t_squared > self.boundaries(alpha)

    def radius(self, alpha: float) -> Floats:
        """(channels,): how far from a phasor its truth can lie, at any epoch. It is the test turned inside out."""
        real, imaginary, shared = self.covariance[:, 0, 0], self.covariance[:, 1, 1], self.covariance[:, 0, 1]
        largest_eigenvalue = np.maximum(
            (real + imaginary) / 2 + np.hypot((real - imaginary) / 2, shared), 0.0
        )
        return np.asarray(np.sqrt(self.boundaries(alpha) * (largest_eigenvalue + TINY)))

    @cached_property
    def inflations(self) -> list[float]:
        """By channel, how much the correlation between neighbouring epochs widens the mean's variance."""
        found = []
        for degrees, lag_one, noise in zip(
            self.degrees, self.lag_one.tolist(), self.noise.tolist(), strict=True
        ):
            correlation = sum(lag_one) / (noise**2 + TINY)
            chance = _CHANCE_STANDARD_ERRORS / (self.mean.shape[1] * degrees + 1) ** 0.5
            beyond_chance = min(max(0.0, correlation - chance), _MOST_CORRELATION)
            found.append((1 + beyond_chance) / (1 - beyond_chance))
        return found


def feature_mean(features: Floats, weights: Floats, counts: Floats, rows: int) -> FeatureMean:
    """Over the first `rows` of `features` (channels, rows, features).

    `weights` and `counts` are (channels, rows). A row is one epoch, or the mean of `counts` of them.
    """
    channels, _, width = features.shape
    mean, lag_one = np.zeros((2, channels, width))
    covariance, epochs_and_degrees = np.zeros((channels, width, width)), np.zeros((2, channels), np.int64)
    _moments(features, weights, counts, rows, mean, covariance, lag_one, epochs_and_degrees)
    epochs, degrees = epochs_and_degrees.tolist()
    return FeatureMean(mean, covariance, lag_one, epochs, degrees)


@kernel(numba)
def _fill_t_squared(means: Float64s2D, covariances: Float64s3D, t_squared: Float64s1D) -> None:
    """By elimination, which overwrites the first two: each feature adds what the earlier ones don't predict of it.

    The shapes are as in `FeatureMean`. For so few features, numpy's solver takes ten times as long.
    """
    width = means.shape[1]
    for channel in range(len(means)):
        mean, covariance = means[channel], covariances[channel]
        total_variance = 0.0
        for feature in range(width):
            total_variance += covariance[feature, feature]
        for feature in range(width if total_variance > _LEAST_NOISE_UV**2 else 0):
            variance = covariance[feature, feature] + _RIDGE_SHARE * total_variance + _LEAST_NOISE_UV**2
            t_squared[channel] += mean[feature] ** 2 / variance
            for later in range(feature + 1, width):
                slope = covariance[later, feature] / variance
                mean[later] -= slope * mean[feature]
                for other in range(feature + 1, width):
                    covariance[later, other] -= slope * covariance[feature, other]


@kernel(numba, allocates=True)
def _moments(
    features: Float64s3D,
    weights: Float64s2D,
    counts: Float64s2D,
    rows: int,
    means: Float64s2D,
    covariances: Float64s3D,
    lag_ones: Float64s2D,
    epochs_and_degrees: Int64s2D,
) -> None:
    """Fills the last four arrays, which `feature_mean` lays out.

    The covariance is taken from the scatter, and doesn't trust the weights to be right.
    """
    width = np.uint64(features.shape[2])
    deviation = np.empty(width)
    for channel in range(len(features)):
        values, mean, covariance = features[channel], means[channel], covariances[channel]
        total_weight = epochs = kept_rows = 0.0
        for row in range(np.uint64(rows)):
            weight = weights[channel, row]
            if weight > 0:
                total_weight, epochs, kept_rows = (
                    total_weight + weight,
                    epochs + counts[channel, row],
                    kept_rows + 1,
                )
                for feature in range(width):
                    mean[feature] += weight * values[row, feature]
        for feature in range(width):
            mean[feature], deviation[feature] = mean[feature] / max(total_weight, TINY), 0.0
        for row in range(np.uint64(rows)):
            if weights[channel, row] > 0 and kept_rows > 1:
                # For single epochs of equal weight, this is 1 / √(n (n - 1)).
                share = weights[channel, row] / total_weight
                scale = share * np.sqrt(epochs / counts[channel, row] / (kept_rows - 1))
                for feature in range(width):
                    scaled = scale * (values[row, feature] - mean[feature])
                    lag_ones[channel, feature] += scaled * deviation[feature]
                    deviation[feature] = scaled
                for feature in range(width):
                    scaled = deviation[feature]
                    for other in range(width):
                        covariance[feature, other] += scaled * deviation[other]
        epochs_and_degrees[0, channel], epochs_and_degrees[1, channel] = epochs, max(0.0, kept_rows - 1)
