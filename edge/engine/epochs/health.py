"""Which channels can be trusted, and how their EEG is related."""

import numpy as np

from edge.engine.arrays import Flags, Floats
from edge.engine.electrodes import are_joined, is_far_noisier
from edge.engine.epochs.epoch import FEWEST_FOR_NOISE, Epoch
from edge.engine.input.channels import Channels
from protocol.results import Notice

_FAULTS_IN_A_ROW = 3  # one or two can be a single knock on a lead
# The slow EEG is measured as the differences between consecutive means of this length. The differences leave out
# drift, and the means leave out most of the amplifier's own noise.
_EEG_STEP_MS = 10.0
# This many means are skipped at the start of each epoch, because they hold the artifact's step at the segment's
# start.
_UNSETTLED_STEPS = 3
# The mastoids are compared over these shorter steps too, since a high-pass filter may have removed the slow EEG.
_FAST_STEP_MS = 2.5
_SD_PER_MEDIAN = 1.48  # for the absolute value of Gaussian noise


def _steps_uv(series_uv: Floats, period_ms: float, step_ms: float) -> Floats:
    """(rows, steps) from (rows, pulses): the differences between consecutive means of about `step_ms`."""
    width = max(1, round(step_ms / period_ms))
    count = series_uv.shape[1] // width
    means_uv = series_uv[:, : count * width].reshape(len(series_uv), count, width).mean(axis=2)
    return np.asarray(np.diff(means_uv[:, _UNSETTLED_STEPS:]))


def _noise_uv(epoch: Epoch) -> Floats:
    """(channels,): the size of the steps from one level to the next.

    For a sound, that is their median. A few of its steps are the edges of a pedestal, and no fault of the electrode.
    """
    if epoch.grid.pulsed or epoch.series_uv.shape[1] < FEWEST_FOR_NOISE:
        return np.asarray(np.sqrt(epoch.noise_power_uv2))
    return np.asarray(_SD_PER_MEDIAN * np.median(np.abs(np.diff(epoch.series_uv)), axis=1))


class _MastoidLink:
    """Compares the changes of the mastoids' difference with the changes of their mean, over three lengths of time.

    A link that shows over any one length counts, because a missed link lets artifact pass as a response. An epoch of
    a single pulse has only the change from the last epoch. That change alone can miss a bridge, since it holds what
    the bridge leaves of the difference between two segments' artifacts.
    """

    def __init__(self) -> None:
        self._last_levels_uv: Floats | None = None
        """(2,): the mastoids' mean and their difference, each averaged over the last epoch."""
        self._squares_uv2 = np.zeros((3, 2))
        """(lengths, 2): the summed squares of the changes of that mean and that difference."""
        self._changes = np.zeros(3)
        """(lengths,): how many changes were summed."""

    def add(self, ipsi_uv: Floats, contra_uv: Floats, period_ms: float) -> None:
        """Take one epoch's levels. Both arrays are (pulses,)."""
        series_uv = np.array([(ipsi_uv + contra_uv) / 2, ipsi_uv - contra_uv])
        levels_uv = series_uv.mean(axis=1)
        if self._last_levels_uv is not None:
            self._add_changes(0, (levels_uv - self._last_levels_uv)[:, None])
        self._last_levels_uv = levels_uv
        if len(ipsi_uv) > _UNSETTLED_STEPS + 1:
            self._add_changes(1, _steps_uv(series_uv, period_ms, _EEG_STEP_MS))
            self._add_changes(2, _steps_uv(series_uv, period_ms, _FAST_STEP_MS))

    def _add_changes(self, length: int, changes_uv: Floats) -> None:
        """`changes_uv` is (2, changes)."""
        self._squares_uv2[length] += np.vecdot(changes_uv, changes_uv)
        self._changes[length] += changes_uv.shape[1]

    @property
    def shows(self) -> bool:
        """Whether the mastoids are joined. A length over which their mean has never changed is no evidence."""
        shared_uv, apart_uv = np.sqrt(self._squares_uv2.T / np.maximum(1, self._changes))
        return bool((are_joined(apart_uv, shared_uv) & (shared_uv > 0)).any())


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
        self._link = _MastoidLink()

    def add(self, epoch: Epoch) -> None:
        """Take one epoch."""
        self._epochs += 1
        if not epoch.valid.all() or self._faulty_in_a_row.any():
            self._faulty_epochs += ~epoch.valid
            self._faulty_in_a_row = np.where(epoch.valid, 0, self._faulty_in_a_row + 1)
            self.ever_failed |= self._faulty_in_a_row >= min(_FAULTS_IN_A_ROW, self._epochs)
        self._noisy_epochs += is_far_noisier(_noise_uv(epoch), epoch.valid)
        if self._channels.mastoids:
            ipsi, contra = self._channels.mastoids
            if epoch.valid[ipsi] and epoch.valid[contra]:
                self._link.add(epoch.series_uv[ipsi], epoch.series_uv[contra], epoch.grid.period_ms)

    @property
    def comparable_mastoids(self) -> tuple[int, int] | None:
        """The mastoids, unless one is bad or they are joined, which would make any artifact look two-sided."""
        mastoids = self._channels.mastoids
        if not mastoids or not self.good[list(mastoids)].all():
            return None
        return None if self._link.shows else mastoids

    def add_eeg(self, epoch: Epoch) -> None:
        """Add to `eeg_scatter`."""
        steps_uv = _steps_uv(epoch.series_uv, epoch.grid.period_ms, _EEG_STEP_MS) * epoch.valid[:, None]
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
        left_out = "left out of the pooled channel, the mastoids' comparison, field power, scalp maps and DSS"
        return [
            Notice(
                code="bad_channel",
                message=f"{self._channels.named(bad)}: {how} in most epochs, and {left_out}",
            )
            for kind, how in kinds
            if (bad := kind & ~self.good).any()
        ]
