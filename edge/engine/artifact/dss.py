"""Denoising source separation (de Cheveigné and Simon 2008), used to take the artifact's scalp patterns out.

Undurraga 2021 seeks what repeats across epochs, which mixes response and artifact wherever their phases are
alike. Here the bias is what changes with lag within an interval: the tail does, and a cortical response doesn't.
"""

from dataclasses import dataclass, replace

import numpy as np

from edge.engine.arrays import ROUNDING, TINY, Flags, Floats
from edge.engine.artifact.lag_model import cosines
from edge.engine.artifact.removal import Evidence

FEWEST_CHANNELS = 8  # so that two components, a tail's usual number, are within the share that may go
_MOST_REMOVED_SHARE = 0.25  # each one takes some of the response with it
# A component is artifact if its pulse-locked power is this many times the most that noise gives any, and this share
# of it is as smooth as a tail, which brainstem waves aren't. Tuned.
_ABOVE_NOISE_EDGE, _TAIL_LIKE_SHARE = 2.0, 0.75
_SAMPLES_PER_CHANNEL = 2  # with fewer, the noise's covariance is too near singular to whiten by
_LOADING = 1e-4  # of the mean power, on the diagonal of the EEG's covariance before it is inverted. Tuned.


def dss(total: Floats, biased: Floats) -> tuple[Floats, Floats]:
    """From two covariances (channels, channels): filters (channels, components), and biased powers (components,).

    Each filter passes unit total power. The largest biased power comes first.
    """
    powers, axes = np.linalg.eigh(total)
    strong = powers > ROUNDING * powers[-1]
    whitener = axes[:, strong] / np.sqrt(powers[strong])
    ratios, rotation = np.linalg.eigh(whitener.T @ biased @ whitener)
    return whitener @ rotation[:, ::-1], ratios[::-1]


@dataclass(frozen=True, eq=False)
class SpatialFilter:
    """Removes the artifact components, and leaves bad channels as they are."""

    matrix: Floats
    """(channels, channels)."""
    patterns: Floats
    """(channels, components)."""
    locked_power_ratios: Floats
    """(components,)."""

    def applied(self, evidence: Evidence) -> Evidence:
        """The evidence as it is after the filter."""
        profiles = [
            replace(profile, values_uv=self.matrix @ profile.values_uv) for profile in evidence.profiles
        ]
        noise_uv = np.tensordot(self.matrix, evidence.noise_uv, axes=1)
        return replace(evidence, profiles=profiles, noise_uv=noise_uv, per_pulse=False)


def artifact_filter(evidence: Evidence, good: Flags, eeg_scatter: Floats) -> SpatialFilter | None:
    """Over the `good` channels, (channels,). None until there are enough samples of noise.

    The components are read out by the filters that let through least of the slow EEG, whose patterns are as smooth
    as a response's. `eeg_scatter` (channels, channels) is its covariance.
    """
    grid, bins, count = evidence.grid, evidence.grid.clean_bins, int(good.sum())
    varying = cosines(grid, bins.start, bins.stop)[1:]  # (cosines, clean bins)
    noise = (evidence.noise_uv[good][:, :, bins] @ varying.T).reshape(count, -1)
    if count < FEWEST_CHANNELS or noise.shape[1] < _SAMPLES_PER_CHANNEL * count:
        return None
    locked = []  # each (good channels, cosines), scaled to have one epoch's noise
    for profile in evidence.profiles:
        flattened = profile.values_uv[good, bins] / grid.sinusoid(profile.frequency_hz)[bins]
        scaled = (
            flattened @ varying.T * np.sqrt(profile.epochs[good].min() / (2 if profile.frequency_hz else 1))
        )
        locked += [scaled.real, scaled.imag] if profile.frequency_hz else [scaled.real]
    biased, total = np.hstack(locked), noise @ noise.T / noise.shape[1]
    filters, ratios = dss(total, biased @ biased.T / biased.shape[1])

    # The Marchenko-Pastur edges: the largest eigenvalue of one sample covariance over the smallest of the other.
    noise_edge = ((1 + np.sqrt(count / biased.shape[1])) / (1 - np.sqrt(count / noise.shape[1]))) ** 2
    components = filters.T @ np.stack(locked)  # (profiles' parts, components, cosines)
    smoothed = components @ (varying @ grid.smoother @ np.linalg.pinv(varying)).T
    tail_like = (smoothed**2).sum(axis=(0, 2)) > _TAIL_LIKE_SHARE * (components**2).sum(axis=(0, 2))
    removed = np.flatnonzero((ratios > _ABOVE_NOISE_EDGE * noise_edge) & tail_like)
    removed = removed[: int(_MOST_REMOVED_SHARE * count)]

    matrix, patterns = np.eye(len(good)), np.zeros((len(good), len(removed)))
    patterns[good] = total @ filters[:, removed]
    eeg = eeg_scatter[np.ix_(good, good)]
    loaded = eeg + _LOADING * (np.trace(eeg) / count + TINY) * np.eye(count)
    sparing = np.linalg.solve(loaded, patterns[good])  # (good channels, removed)
    matrix[np.ix_(good, good)] -= patterns[good] @ np.linalg.solve(sparing.T @ patterns[good], sparing.T)
    return SpatialFilter(matrix, patterns, ratios[removed])
