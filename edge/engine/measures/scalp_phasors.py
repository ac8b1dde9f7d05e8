"""A sound's eASSR phasors on all channels together, with the noise that those channels share.

A pedestal cancels between channels only if they all average the same epochs with the same weights. A segment's own
table judges each channel apart, so these phasors have a table of their own.
"""

from typing import NamedTuple

import numpy as np

from edge.engine.arrays import TINY, Complexes, Flags, Floats, to_real
from edge.engine.epochs.epoch import Epoch
from edge.engine.epochs.health import ChannelHealth
from edge.engine.epochs.table import EpochTable, Readout
from edge.engine.measures.steady_origin import LEAST_VARIANCE_UV2, shared_variances_uv2
from edge.engine.model.steady_scalp import ScalpMean

PARTS = 2  # a row of the table is a phasor's real and imaginary part
# The noise is sampled this many cycles per epoch from the modulation frequency. So each epoch gives 16 samples, and a
# cap's covariance is known long before the phasors' own scatter could show it.
_BESIDE_CYCLES = np.array([-4, -3, -2, -1, 1, 2, 3, 4])
# This share of a typical channel's variance is added to each, because an average reference or a bridge leaves one
# combination of the channels without any noise.
_RIDGE_SHARE = 1e-4
_QUIETEST_SHARE = 0.5  # an axis that seems quieter than this share of the typical one is raised to that
_READOUT = "axes"


class SoundPhasors:
    """One segment's."""

    def __init__(self, frequency_hz: float, trial_s: float, table: EpochTable, health: ChannelHealth) -> None:
        self.frequency_hz, self.trial_s, self.table, self._health = frequency_hz, trial_s, table, health
        self.played_at_s = 0.0
        """The mean time of its epochs."""
        self.scatter: Floats = np.zeros((len(health.good), len(health.good)))
        """(channels, channels): the covariance of the noise near the modulation frequency, unscaled."""
        self._last_beside_uv: Complexes | None = None
        self._last_power_uv2 = 0.0

    def add(self, epoch: Epoch) -> None:
        """Take one epoch, unless it is spoiled on a channel that is in use."""
        if epoch.demodulated_uv is None or not epoch.valid[usable_channels(self._health)].all():
            return
        peak_to_peak_uv, power_uv2 = self._health.shared(
            np.where(epoch.valid, epoch.peak_to_peak_uv, 0), np.where(epoch.valid, epoch.noise_power_uv2, 0)
        )
        phasors_uv = epoch.demodulated_uv @ epoch.grid.phasor_weights(self.frequency_hz)
        self.table.add(to_real(phasors_uv), epoch.valid, peak_to_peak_uv, power_uv2)
        self.played_at_s += (epoch.place.trial_number * self.trial_s - self.played_at_s) / self.table.added

        steps_uv = np.diff(np.where(epoch.valid[:, None], epoch.series_uv, 0))  # steps leave out the slow EEG
        frames = np.arange(steps_uv.shape[1])
        cycles_per_frame = self.frequency_hz * epoch.grid.period_ms / 1000 + _BESIDE_CYCLES / max(
            1, len(frames)
        )
        beside_uv = steps_uv @ np.exp(-2j * np.pi * np.outer(frames, cycles_per_frame))  # (channels, samples)
        if (
            self._last_beside_uv is not None
        ):  # a difference between epochs cancels all that is locked to the sound
            noise_uv = beside_uv - self._last_beside_uv
            self.scatter += (noise_uv @ noise_uv.conj().T).real / (power_uv2[0] + self._last_power_uv2 + TINY)
        self._last_beside_uv, self._last_power_uv2 = beside_uv, float(power_uv2[0])


class Together(NamedTuple):
    """The segments of one stimulus, on the channels that are in use."""

    mean: ScalpMean
    channels: Flags
    """(all channels,): those in use."""
    epochs: list[int]
    """By segment."""


def usable_channels(health: ChannelHealth) -> Flags:
    """(channels,): those that have never failed; or failing that, the good ones; or failing that, all."""
    choices = health.good & ~health.ever_failed, health.good, ~health.good
    return next(each for each in choices if each.any())


def together(segments: list[SoundPhasors], health: ChannelHealth) -> Together:
    """The noise beside the modulation frequencies gives the axes, and the phasors' own scatter gives their scale."""
    used = usable_channels(health)
    scatter = np.sum([each.scatter for each in segments], axis=0)[np.ix_(used, used)]
    ridge = _RIDGE_SHARE * np.median(scatter.diagonal()) + LEAST_VARIANCE_UV2
    whitener = np.linalg.inv(np.linalg.cholesky(scatter + ridge * np.eye(len(scatter))))
    # A pedestal's size may wander between epochs. On the mean's principal axes, that adds noise to its own axis alone.
    white = whitener @ np.hstack([each.table.mean_row()[used] for each in segments])
    whitener = np.linalg.svd(white)[0].T @ whitener
    whitener /= np.linalg.norm(whitener, axis=1).min()  # so that no axis is in units that are smaller than µV

    to_axes = np.zeros((len(used), len(used)))
    to_axes[np.ix_(used, used)] = whitener
    means = []
    for each in segments:
        each.table.set_readout(_READOUT, Readout(np.eye(PARTS)[None], spatial_filter=to_axes))
        mean = each.table.mean(_READOUT)
        assert mean is not None
        means.append((mean.phasor, mean.noise**2 * mean.inflations, mean.epochs, np.add(mean.degrees, 1)))
    values, variances, epochs, samples = (np.array(each).T[used] for each in zip(*means, strict=True))
    variances = shared_variances_uv2(variances, samples) + LEAST_VARIANCE_UV2  # all are (axes, frequencies)

    spectrum = np.mean(variances / variances.mean(axis=1, keepdims=True), axis=0)  # (frequencies,)
    by_axis = np.mean(variances / spectrum, axis=1)
    sds = np.sqrt(np.maximum(by_axis, _QUIETEST_SHARE * np.quantile(by_axis, 0.5, method="lower")))
    mastoids = health.comparable_mastoids
    if mastoids and used[list(mastoids)].all():
        mastoids = int(used[: mastoids[0]].sum()), int(used[: mastoids[1]].sum())
    else:
        mastoids = None
    scalp = ScalpMean(values / sds[:, None], np.sqrt(spectrum / 2), np.linalg.inv(whitener) * sds, mastoids)
    return Together(scalp, used, epochs.min(axis=0).tolist())
