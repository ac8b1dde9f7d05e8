"""The covariance of what lies between two pulses besides the tail: noise, and brainstem waves of unknown shape.

Stationary noise is nearly independent between cosines of the lag, so its covariance is learnt as a spectrum over them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.artifact.wave_prior import wave_shapes
from edge.engine.epochs.grid import LagGrid, per_grid

_LEAST_POWER_UV2 = 1e-16  # so that a recording without noise still has a spectrum
# The spectrum is smoothed by a Gaussian whose standard deviation is one cosine plus this share of the cosine's order.
# Otherwise the weights would fit this sample of noise, and the scatter would be too small. Tuned.
_SMOOTHING_SHARE = 0.25
# Above an amplifier's band there is no noise to learn. No cosine counts as quieter than this share of the quietest
# in the lowest third. Tuned.
_QUIETEST_SHARE = 0.03
# The slowest cosines differ most and are correlated, and a slow decay would be fitted to their excess. So this many
# get a full covariance. Tuned.
_SLOW_COSINES = 6


@per_grid
def cosines(grid: LagGrid, first: int, stop: int) -> Floats:
    """(cosines, bins): takes the bins `first:stop` to cosines of rising order. White noise is equal in all."""
    edges_ms, widths_ms = grid.edges_ms[first : stop + 1], grid.widths_ms[first:stop]
    along = (grid.lags_ms[first:stop] - edges_ms[0]) / (edges_ms[-1] - edges_ms[0])
    root_widths = np.sqrt(widths_ms / widths_ms.sum())
    basis = np.linalg.qr(root_widths[:, None] * np.cos(np.pi * along[:, None] * np.arange(stop - first)))[0]
    return np.asarray(basis.T * root_widths)


@dataclass(frozen=True, eq=False)
class LagModel:
    """Coordinates over some bins in which noise and waves are both independent."""

    bins: slice
    transform: Floats
    """(coordinates, bins), which is square."""
    noise_power: Floats
    """(channels,): one epoch's variance in each coordinate."""
    wave_power: Floats
    """(coordinates,): the variance that waves of 1 µV RMS give."""


def lag_model(grid: LagGrid, bins: slice, noise_uv: Floats) -> LagModel:
    """Learn the noise over these bins from samples of it: (channels, samples, bins of the grid)."""
    constant, varying = np.split(cosines(grid, bins.start, bins.stop), [1])
    noise = _noise_spectrum(noise_uv[:, :, bins] @ varying.T)
    # Every fit frees a constant, so its own noise matters little: it is taken to be the slowest cosine's.
    whitener = np.vstack([constant * noise.whitener[0, 0], noise.whitener @ varying])
    waves = whitener @ wave_shapes(grid)[bins]
    wave_power, rotation = np.linalg.eigh(waves @ waves.T)
    return LagModel(
        bins=bins,
        transform=np.ascontiguousarray(rotation.T @ whitener),
        noise_power=noise.powers,
        wave_power=np.maximum(wave_power, 0),
    )


class _NoiseSpectrum(NamedTuple):
    spectrum: Floats
    """(cosines,): relative, and the same for all channels."""
    powers: Floats
    """(channels,): a channel's variance in each cosine is its power times `spectrum`."""
    whitener: Floats
    """(cosines, cosines): makes the noise uncorrelated between cosines, with the channel's power as its variance."""


def _noise_spectrum(noise_uv: Floats) -> _NoiseSpectrum:
    """From (channels, samples, cosines)."""
    channels, samples, count = noise_uv.shape
    variances_uv2 = (noise_uv**2).mean(axis=1) + _LEAST_POWER_UV2
    spectrum = (variances_uv2 / np.median(variances_uv2, axis=1, keepdims=True)).mean(axis=0)
    orders = np.arange(1, count + 1)
    nearness = np.exp(-0.5 * ((orders[:, None] - orders) / (1 + _SMOOTHING_SHARE * orders[:, None])) ** 2)
    spectrum = nearness @ spectrum / nearness.sum(axis=1)
    spectrum = np.maximum(spectrum, _QUIETEST_SHARE * spectrum[: max(1, count // 3)].min())
    powers = (variances_uv2 / spectrum).mean(axis=1)

    slow = min(_SLOW_COSINES, count)
    scaled = (noise_uv[:, :, :slow] / np.sqrt(powers[:, None, None] * spectrum[:slow])).reshape(-1, slow)
    # Shrunk toward the spectrum while there are few samples for each cosine. Channels aren't independent samples.
    trust = samples / (samples + 2 * slow / np.sqrt(channels))
    covariance = trust * scaled.T @ scaled / len(scaled) + (1 - trust) * np.eye(slow)
    whitener = np.diag(spectrum**-0.5)
    whitener[:slow] = np.linalg.solve(np.linalg.cholesky(covariance), whitener[:slow])
    # The inverse of a variance from n samples is too large by about 2 / n, which would buy needless decays.
    return _NoiseSpectrum(spectrum, powers * (1 + 2 / samples), whitener)
