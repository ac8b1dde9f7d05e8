"""Which channels can be trusted, and how their EEG is related."""

import numpy as np

from edge.engine.arrays import Flags, Floats
from edge.engine.epochs.epoch import Epoch
from edge.engine.input.channels import Channels
from protocol.results import Notice

_FAULTS_IN_A_ROW = 3  # one or two can be a single knock on a lead
# A channel is noisy in an epoch if it has over this many times the median channel's noise power. That is five times
# the amplitude, whereas healthy sites differ by a factor of two.
_NOISY_POWER = 25.0
_FEWEST_TO_COMPARE = 5  # channels, so that two bad ones can't move the median
# The slow EEG is measured as the differences between consecutive means of this length. The differences leave out
# drift, and the means leave out most of the amplifier's own noise.
_EEG_STEP_MS = 10.0
# This many means are skipped at the start of each epoch, because they hold the artifact's step at the segment's
# start.
_UNSETTLED_STEPS = 3
# From one epoch to the next, the level of two linked mastoids changes alike, but for their amplifiers' own noise.
_LINKED_UV = 1.0  # the difference between two separate sites changes by more
_LINKED_SHARE = 0.15  # of their own change, since a high-pass filter leaves little change on any channel


class ChannelHealth:
    """A channel is bad if faults keep spoiling it, or if it is far noisier than the others."""

    def __init__(self, channels: Channels) -> None:
        self._channels, self._epochs = channels, 0
        self._faulty_epochs, self._faulty_in_a_row, self._noisy_epochs = np.zeros((3, len(channels)))
        """Each (channels,). An epoch that is faulty doesn't count as noisy too."""
        self.eeg_scatter: Floats = np.zeros((len(channels), len(channels)))
        """(channels, channels): the covariance of the slow EEG, unscaled."""
        self.ever_failed: Flags = np.zeros(len(channels), np.bool_)
        """(channels,): spoiled from the start, or for several epochs on end."""
        self._last_levels_uv: Floats | None = None
        """(2,): the mean of the mastoids' levels in the last epoch, and their difference."""
        self._level_changes = 0
        self._summed_changes_uv2 = np.zeros(2)
        """(2,): the squared changes of those two from each epoch to the next."""

    def add(self, epoch: Epoch) -> None:
        """Take one epoch."""
        self._epochs += 1
        if not epoch.valid.all() or self._faulty_in_a_row.any():
            self._faulty_epochs += ~epoch.valid
            self._faulty_in_a_row = np.where(epoch.valid, 0, self._faulty_in_a_row + 1)
            self.ever_failed |= self._faulty_in_a_row >= min(_FAULTS_IN_A_ROW, self._epochs)
        if len(self._channels) >= _FEWEST_TO_COMPARE:
            median_uv2 = np.sort(epoch.noise_power_uv2)[len(self._channels) // 2]
            self._noisy_epochs += epoch.valid & (epoch.noise_power_uv2 > _NOISY_POWER * median_uv2)
        if self._channels.mastoids and epoch.valid[list(self._channels.mastoids)].all():
            self._add_levels(epoch.series_uv[list(self._channels.mastoids)])

    def _add_levels(self, series_uv: Floats) -> None:
        """`series_uv` (2, pulses) is of ipsi and contra."""
        ipsi_uv, contra_uv = series_uv.mean(axis=1)
        levels_uv = np.array([(ipsi_uv + contra_uv) / 2, ipsi_uv - contra_uv])
        if self._last_levels_uv is not None:
            self._summed_changes_uv2 += (levels_uv - self._last_levels_uv) ** 2
            self._level_changes += 1
        self._last_levels_uv = levels_uv

    @property
    def comparable_mastoids(self) -> tuple[int, int] | None:
        """The mastoids, unless one is bad or a lead links them, which would make any artifact look two-sided."""
        mastoids = self._channels.mastoids
        if not mastoids or not self.good[list(mastoids)].all():
            return None
        shared_uv, apart_uv = np.sqrt(self._summed_changes_uv2 / max(1, self._level_changes))
        return None if apart_uv < min(_LINKED_UV, _LINKED_SHARE * shared_uv) else mastoids

    def add_eeg(self, epoch: Epoch) -> None:
        """Add to `eeg_scatter`."""
        channels, pulses = epoch.series_uv.shape
        width = max(1, round(_EEG_STEP_MS / epoch.grid.period_ms))
        count = pulses // width
        means_uv = epoch.series_uv[:, : count * width].reshape(channels, count, width).mean(axis=2)
        steps_uv = np.diff(means_uv[:, _UNSETTLED_STEPS:]) * epoch.valid[:, None]
        self.eeg_scatter += steps_uv @ steps_uv.T

    @property
    def good(self) -> Flags:
        """(channels,): those that count wherever channels are combined or compared."""
        return np.asarray(self._faulty_epochs + self._noisy_epochs <= self._epochs / 2)

    def shared(self, peak_to_peak_uv: Floats, noise_power_uv2: Floats) -> tuple[Floats, Floats]:
        """Give every channel the same two scores, so that all channels keep and weight the same epochs.

        The scores are the good channels' largest peak-to-peak and mean noise power. All arrays are (channels,).
        """
        good = self.good if self.good.any() else ~self.good
        return np.full(len(good), peak_to_peak_uv[good].max()), np.full(
            len(good), noise_power_uv2[good].mean()
        )

    def notices(self) -> list[Notice]:
        """Names the bad channels."""
        if self._epochs < _FAULTS_IN_A_ROW:
            return []
        mostly_faulty = self._faulty_epochs >= self._noisy_epochs
        kinds = (mostly_faulty, "flat, clipping or NaN"), (~mostly_faulty, "far noisier than the rest")
        left_out = "left out of the pooled channel, the mastoids' comparison, field power and DSS"
        return [
            Notice(
                code="bad_channel",
                message=f"{self._channels.named(bad)}: {how} in most epochs, and {left_out}",
            )
            for kind, how in kinds
            if (bad := kind & ~self.good).any()
        ]
