"""Denoising source separation (de Cheveigné and Simon 2008), used to take the artifact's scalp patterns out.

Undurraga 2021 seeks what repeats across epochs, which mixes response and artifact wherever their phases are
alike. Here the bias is what changes with lag within an interval: the tail does, and a cortical response doesn't.
"""

from dataclasses import dataclass, replace

import numpy as np

from edge.engine.arrays import ROUNDING, TINY, Flags, Floats
from edge.engine.artifact.lag_model import cosines
from edge.engine.artifact.removal import Evidence

# A tail usually has two components. With this many good channels, `_MOST_REMOVED_SHARE` lets two be removed.
FEWEST_CHANNELS = 8
# At most this share of the components is removed, since each takes some of the response with it.
_MOST_REMOVED_SHARE = 0.25
# A component counts as artifact only if its pulse-locked power is over this many times the most that noise alone gives
# any component. Tuned.
_ABOVE_NOISE_EDGE = 2.0
# Over this share of its pulse-locked power must also survive smoothing, as a tail does and brainstem waves don't.
# Tuned.
_TAIL_LIKE_SHARE = 0.75
_SAMPLES_PER_CHANNEL = 2  # with fewer, the noise's covariance is too near singular to whiten by
# This share of the mean power is added to the diagonal of the EEG's covariance before it is inverted. Tuned.
_LOADING = 1e-4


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
    """(channels, channels): takes the recorded channels to the filtered ones."""
    patterns: Floats
    """(channels, components): the scalp pattern of each removed component. It is zero on bad channels."""
    locked_power_ratios: Floats
    """(components,): each removed component's pulse-locked power, over the power that noise alone would give."""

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
