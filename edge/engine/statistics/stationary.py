"""The covariance of stationary noise over a short window of evenly spaced points.

EEG's power falls steeply with frequency. In a short window its slow part leaks into every frequency of a plain
spectrum, and hides how quiet the fast part is. Linear prediction has no such leak.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import toeplitz

from edge.engine.arrays import TINY, Floats

# Earlier points that predict each one: enough for a slope, a band's two edges and a few lines.
_MOST_ORDER = 16
_POINTS_PER_ORDER = 4  # a short window gets a lower order, so that most of its points can be predicted
_SPECTRUM_POINTS = 4096  # many windows long, so that the slowest noise doesn't wrap round
# White noise with this share of the power is added, so that the covariance of filtered noise can be inverted.
_WHITE_SHARE = 1e-8


def covariance(noise: Floats) -> Floats:
    """(points, points), up to a scale, from samples of noise (channels, samples, points). Channels count alike."""
    points = noise.shape[2]
    order = min(_MOST_ORDER, points // _POINTS_PER_ORDER)
    scaled = noise / (np.diff(noise).std(axis=(1, 2), keepdims=True) + TINY)
    runs = sliding_window_view(scaled, order + 1, axis=2).reshape(-1, order + 1)
    products = runs.T @ runs
    products += (_WHITE_SHARE * products[-1, -1] + TINY) * np.eye(order + 1)
    predictor = np.linalg.solve(products[:-1, :-1], products[:-1, -1])  # (order,), the earliest point first
    gains = np.abs(np.fft.rfft(np.append(1, -predictor[::-1]), _SPECTRUM_POINTS)) ** 2
    by_lag = np.fft.irfft(1 / (gains + _WHITE_SHARE))[:points]
    return np.asarray(toeplitz(by_lag) + _WHITE_SHARE * by_lag[0] * np.eye(points))


def whitener(noise: Floats) -> Floats:
    """(points, points): makes that noise white."""
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance(noise))))
