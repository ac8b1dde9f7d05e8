"""What else lies between two pulses besides the tail: noise, and brainstem waves of unknown shape."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erf

from edge.engine.arrays import Floats
from edge.engine.pulses.grid import LagGrid, per_grid

# Bumps of these widths, and their shares of the waves' power.
_BUMPS = ((0.12, 0.25), (0.25, 0.45), (0.6, 0.3))
_FIRST_WAVE_MS, _LAST_WAVE_MS = 0.8, 6.5
_ELSEWHERE = 0.15
_HARMONIC_UV, _SHORTEST_FOLLOWED_MS = 1.5, 3.0
_MOST_WAVE_SHAPES = 48
_SLOW_COSINES = 6


@per_grid
def wave_shapes(grid: LagGrid) -> Floats:
    """(bins, shapes): with independent unit weights these make plausible waves of about 1 µV RMS.

    They say only that waves are smooth and mostly come 1 to 6 ms after a pulse. At high rates they wrap
    into later intervals.
    """
    step_ms, columns = 0.1, []
    latencies = np.arange(0.0, 14.0 + grid.burst_ms, step_ms)
    rise = np.clip((latencies - _FIRST_WAVE_MS + 0.3) / 0.4, 0, 1)
    fall = np.clip((_LAST_WAVE_MS + grid.burst_ms + 1.5 - latencies) / 1.5, 0, 1)
    turns = np.arange(-1, latencies[-1] / grid.period_ms + 2) if grid.periodic else np.zeros(1)
    for width_ms, share in _BUMPS:
        # Only broad waves come late, and only faint ones come early.
        sizes = np.maximum(rise * fall, np.where(latencies < 2, 1, width_ms / 0.3) * _ELSEWHERE)
        since = grid.edges_ms[:, None, None] + turns[:, None] * grid.period_ms - latencies
        area = erf(since / (width_ms * np.sqrt(2))).sum(axis=1) * width_ms * np.sqrt(np.pi / 2)
        scale = np.sqrt(share * step_ms / (width_ms * np.sqrt(np.pi)))
        columns.append(np.diff(area, axis=0) / grid.widths_ms[:, None] * sizes * scale)
    bumps = np.hstack(columns)
    if grid.periodic:  # the mean over an interval is the slow response's, not the waves'
        bumps -= grid.widths_ms @ bumps / grid.widths_ms.sum()
        # Broad waves pile up in the first harmonics, which a slow decay would otherwise take.
        size_uv = _HARMONIC_UV * min(1.0, grid.period_ms / _SHORTEST_FOLLOWED_MS) ** 3
        slow = size_uv * np.array([grid.sinusoid(1000 * order / grid.period_ms) / order for order in (1, 2)])
        bumps = np.column_stack([bumps, *slow.real, *slow.imag])
    powers, vectors = np.linalg.eigh(bumps @ bumps.T)
    shapes: Floats = (vectors * np.sqrt(np.maximum(powers, 0)))[:, -_MOST_WAVE_SHAPES:]
    return shapes


@per_grid
def cosines(grid: LagGrid, first: int, stop: int) -> Floats:
    """(bins, bins): takes bins to cosines of rising frequency. White noise is equal in all of them."""
    edges, shares = grid.edges_ms[first : stop + 1], grid.widths_ms[first:stop]
    along = (grid.lags_ms[first:stop] - edges[0]) / (edges[-1] - edges[0])
    root = np.sqrt(shares / shares.sum())
    basis: Floats = np.linalg.qr(root[:, None] * np.cos(np.pi * along[:, None] * np.arange(stop - first)))[0]
    return np.asarray(basis.T * root)


def _whitening(cosine_noise: Floats) -> tuple[Floats, Floats, Floats]:
    """From samples (channels, samples, cosines): a whitener for all channels, their powers, and its variances."""
    channels, samples, count = cosine_noise.shape
    powers = (cosine_noise**2).mean(axis=1) + 1e-16
    shape = (powers / np.median(powers, axis=1, keepdims=True)).mean(axis=0)
    orders = np.arange(1, count + 1)
    # Smoothed, or the weights would fit this sample of noise, and the scatter would be too small.
    nearness = np.exp(-0.5 * ((orders[:, None] - orders) / (1 + orders[:, None] / 4)) ** 2)
    shape = nearness @ shape / nearness.sum(axis=1)
    shape = np.maximum(shape, 0.03 * shape[: max(1, count // 3)].min())
    scales = (powers / shape).mean(axis=1)
    # The slowest cosines differ most and are correlated, and a slow decay would be fitted to their excess.
    slow = min(_SLOW_COSINES, count)
    scaled = (cosine_noise[:, :, :slow] / np.sqrt(scales[:, None, None] * shape[:slow])).reshape(-1, slow)
    trust = samples / (samples + 2 * slow / np.sqrt(channels))
    covariance = trust * scaled.T @ scaled / len(scaled) + (1 - trust) * np.eye(slow)
    whitener = np.diag(shape**-0.5)
    whitener[:slow] = np.linalg.solve(np.linalg.cholesky(covariance), whitener[:slow])
    # From a few epochs the noise is only roughly known, and too low a figure would buy needless decays.
    return whitener, scales * (1 + 2 / samples), shape


@dataclass(frozen=True, eq=False)
class LagModel:
    """Coordinates over some bins in which noise and waves are both independent."""

    bins: slice
    transform: Floats
    noise_power: Floats
    """Per channel: one epoch's variance in each coordinate."""
    wave_power: Floats
    """Per coordinate: the variance that waves of 1 µV RMS give."""
    least_noise_power: Floats
    """Per channel: one epoch's variance in the quietest of the cosines that waves can fill."""


def lag_model(grid: LagGrid, bins: slice, noise: Floats) -> LagModel:
    """Learn the noise over these bins from samples of it."""
    constant, varying = np.split(cosines(grid, bins.start, bins.stop), [1])
    whitener, noise_power, shape = _whitening(noise[:, :, bins] @ varying.T)
    # Every fit frees a constant, so its own noise matters little: it is taken to be the slowest cosine's.
    whitener = np.vstack([constant * whitener[0, 0], whitener @ varying])
    waves = whitener @ wave_shapes(grid)[bins]
    wave_power, rotation = np.linalg.eigh(waves @ waves.T)
    return LagModel(
        bins,
        np.ascontiguousarray(rotation.T @ whitener),
        noise_power,
        np.maximum(wave_power, 0),
        noise_power * shape[:24].min(),
    )
