"""The weighted mean of the channels that has the least noise, for a response that is alike on all of them.

The weights depend on the noise alone, so a test of the pooled channel is as valid as a test of any one.
"""

import numpy as np

from edge.engine.arrays import TINY, Flags, Floats

# The correlations count as much as their absence once there are this many epochs for each channel, which keeps the
# weights from fitting this sample of noise.
_EPOCHS_PER_CHANNEL = 10
# A channel needs this share of the most epochs that any has kept. One with fewer would cost the others theirs.
_FEWEST_EPOCHS_SHARE = 0.5
_POOLED_SHARE = 0.6  # of alpha. The choice matters little, since a boundary grows only with its logarithm.
_KEPT_SHARE = 0.75  # of the weights must have kept an epoch: both of two channels, or most of a cap


def shares_of_alpha(channels: int) -> Floats:
    """(rows,): for each channel, and last for the pooled one if there are several."""
    if channels == 1:
        return np.ones(1)
    return np.append([(1 - _POOLED_SHARE) / channels] * channels, _POOLED_SHARE)


def pool_weights(features: Floats, kept: Flags, good: Flags) -> Floats:
    """(channels,), summing to 1, from `features` (channels, rows, features). `kept` is (channels, rows)."""
    rows = kept.sum(axis=1)
    used = rows >= _FEWEST_EPOCHS_SHARE * rows.max()
    if (used & good).any():
        used &= good
    shares = (kept / np.maximum(rows, 1)[:, None])[used, :, None]
    deviations = (features[used] - (shares * features[used]).sum(axis=1, keepdims=True)) * np.sqrt(shares)
    deviations /= np.sqrt((deviations**2).sum(axis=(0, 1))) + TINY  # so that every feature counts alike
    flat = deviations.reshape(len(deviations), -1)
    covariance = flat @ flat.T
    # A channel that is quieter than most may only be near the reference, where the response is smaller too.
    variances = np.maximum(covariance.diagonal(), np.median(covariance.diagonal())) + TINY
    covariance *= rows.max() / (rows.max() + _EPOCHS_PER_CHANNEL * len(flat))
    np.fill_diagonal(covariance, variances)
    weights = np.zeros(len(features))
    weights[used] = np.maximum(np.linalg.solve(covariance / variances.max(), np.ones(len(flat))), 0)
    return np.asarray(weights / weights.sum())


def common_weights(weights: Floats) -> Floats:
    """(channels,), from each segment's, (segments, channels). A channel that most of them leave out stays out."""
    used = np.mean(weights > 0, axis=0) > 1 / 2
    common = weights.mean(axis=0) * (used | ~used.any())
    return np.asarray(common / common.sum())


def pooled_rows(weights: Floats, epoch_weights: Floats) -> Floats:
    """(1, rows): each epoch's weight in the pooled channel, from those on each, (channels, rows)."""
    return np.asarray(weights @ epoch_weights * (weights @ (epoch_weights > 0) >= _KEPT_SHARE))[None]
