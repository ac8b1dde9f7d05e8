"""What is kept of one segment's epochs: their profiles, and how their pulses' amplitude behaves."""

import math

import numpy as np

from edge.engine.arrays import Complexes, Floats, to_real
from edge.engine.epochs.epoch import Epoch
from edge.engine.epochs.grid import length
from edge.engine.epochs.table import EpochTable
from protocol.plan import Epochs, Segment, Trial, measures_following
from protocol.results import Notice

_RECENT_EPOCHS = 16  # an electrode's impedance drifts over minutes, and this many epochs quarter the noise
_RECENT_BURSTS = 256  # replaces `_RECENT_EPOCHS` where each epoch is only one pulse or burst
# Above this mean sign, under a tenth of the pulses have the rarer polarity. The difference between the two
# polarities is then too noisy to use.
_MOST_MEAN_SIGN = 0.8
# Sag is the fall in the pulses' relative amplitude within a segment. The segment is divided into this many equal
# parts, and the first part is compared with the last.
_SAG_PARTS = 8
# A warning needs a sag, or a rise, of at least this share of the mean amplitude. That is about two of a device's
# current levels.
_SAG_SHARE = 0.03
# The mean sag must also lie this many standard errors from zero, so that noise is not taken for sag.
_SAG_STANDARD_ERRORS = 5
# The standard error comes from the scatter between epochs, so a warning needs at least this many epochs.
_SAG_EPOCHS = 4


def keeps_signs(segment: Segment) -> bool:
    """Whether its rows hold the part that inverts with the pulses."""
    return segment.polarity == "alternating" and bool(
        segment.rate_pps and measures_following("pulse", [segment])
    )


def row_width(bins: int, segment: Segment) -> int:
    """A row is the profile; with modulation, the demodulated one's two parts; and then any signed profile."""
    return bins * (1 + 2 * bool(segment.modulation_hz) + keeps_signs(segment))


def _unbroken_s(segment: Segment, trial: Trial) -> float:
    """How long its pulses keep one pace."""
    pulses = segment.duration_s * (segment.played_rate_pps or 0)
    return (
        trial.duration_s
        if len(trial.segment) == 1 and math.isclose(pulses, round(pulses))
        else segment.duration_s
    )


class SegmentEpochs:
    """The table of one segment, with a row for each epoch."""

    def __init__(
        self, segment: Segment, trial: Trial, first: Epoch, rules: Epochs, budget_bytes: int
    ) -> None:
        self.segment, self.grid = segment, first.grid
        channels, self.bins = first.profile_uv.shape
        self._width = row_width(self.bins, segment)
        self.table = EpochTable(channels, self._width, rules, budget_bytes)
        self.single_pulses = len(first.amplitudes.series) == 1
        """Whether each epoch is one pulse or burst."""
        self.alternates = keeps_signs(segment) and not self.single_pulses
        """Whether the last part of its rows shows the artifact alone."""
        self._unbroken_s = math.inf if self.single_pulses else _unbroken_s(segment, trial)
        self._recent_epochs = _RECENT_BURSTS if self.single_pulses else _RECENT_EPOCHS
        self.recent_profile_uv: Floats = first.profile_uv.copy()
        """(channels, bins): the mean of the last few epochs."""
        self.off_rate = first.off_rate
        self.recent_amplitude, self.recent_sign = first.amplitudes.mean, first.amplitudes.mean_sign
        self._signed_epochs, self._signed_means = (
            0,
            (0.0, self.recent_profile_uv * 0, self.recent_profile_uv * 0),
        )
        """The means of the sign, the profile and the signed profile, over recent epochs whose pulses have signs."""
        self._amplitude_phasors = 0j
        self._sag_sum = self._sag_squares = 0.0
        self.mean_trial = 0.0
        """The mean trial number of its epochs. It shows whether segments were played in blocks or took turns."""
        self._mean_row_uv: Floats | None = None

    def add(self, epoch: Epoch) -> None:
        """Take one epoch."""
        row_uv, own_noise_uv = epoch.profile_uv, epoch.own_noise_uv
        if epoch.demodulated_uv is not None:
            row_uv = np.concatenate([row_uv, epoch.demodulated_uv.real, epoch.demodulated_uv.imag], axis=1)
        if keeps_signs(self.segment):
            signed_uv = epoch.profile_uv * 0 if epoch.signed_profile_uv is None else epoch.signed_profile_uv
            row_uv = np.concatenate([row_uv, signed_uv], axis=1)
            if own_noise_uv is not None:
                # The same samples, in another order, stand in for the noise of the signed profile.
                own_noise_uv = np.concatenate([own_noise_uv, np.roll(own_noise_uv, 1, axis=1)], axis=2)
        self.table.add(row_uv, epoch.valid, epoch.peak_to_peak_uv, epoch.noise_power_uv2, own_noise_uv)
        self._mean_row_uv = None
        self.mean_trial += (epoch.place.trial_number - self.mean_trial) / self.table.added
        self._amplitude_phasors += epoch.amplitudes.phasor
        share = 1 / min(self.table.added, self._recent_epochs)
        self.recent_profile_uv += share * epoch.valid[:, None] * (epoch.profile_uv - self.recent_profile_uv)
        self.recent_amplitude += share * (epoch.amplitudes.mean - self.recent_amplitude)
        self.recent_sign += share * (epoch.amplitudes.mean_sign - self.recent_sign)
        if epoch.signed_profile_uv is not None and epoch.valid.all():
            self._add_signed(epoch.amplitudes.mean_sign, epoch.profile_uv, epoch.signed_profile_uv)
        series = epoch.amplitudes.series
        if (part := len(series) // _SAG_PARTS) > 1:
            sag = float(series[:part].sum() - series[-part:].sum()) / part
            self._sag_sum, self._sag_squares = self._sag_sum + sag, self._sag_squares + sag**2

    @property
    def resolving_s(self) -> float:
        """Over how long hum is told from the pulses: within an epoch, or across those of one unbroken train.

        Hum that is nearly in step with the pulses shows as noise between epochs, but not within one.
        """
        return self.segment.duration_s if self.table.uses_own_noise else self._unbroken_s

    @property
    def shows_noise(self) -> bool:
        """Whether there is any sample of its noise yet."""
        return self.table.added > 1 or self.table.uses_own_noise

    @property
    def profile_uv(self) -> Floats:
        """(channels, bins): the mean by lag, over the kept epochs."""
        return self.mean_row_uv[:, : self.bins]

    @property
    def demodulated_uv(self) -> Complexes:
        """(channels, bins): the mean phasor by lag."""
        row_uv = self.mean_row_uv
        return row_uv[:, self.bins : 2 * self.bins] + 1j * row_uv[:, 2 * self.bins : 3 * self.bins]

    @property
    def envelope(self) -> complex:
        """The phase that the pulses' own modulation has, against the plan's, as a unit phasor. 1 if unseen."""
        return -self._amplitude_phasors / abs(self._amplitude_phasors) if self._amplitude_phasors else 1

    def pulse_pattern(self, channels: list[int]) -> Floats:
        """(chosen channels,): how the pulse itself divides between them, as a vector of length 1."""
        parts_uv = [self.profile_uv[channels]]
        if keeps_signs(self.segment):
            parts_uv.append(self.mean_row_uv[channels, -self.bins :])
        pulse = slice(max(1, self.grid.clean_bins.start))
        pulse_uv = np.hstack([each[:, pulse] - np.median(each, axis=1)[:, None] for each in parts_uv])
        return np.asarray(np.linalg.eigh(pulse_uv @ pulse_uv.T)[1][:, -1])

    def inverting_part_uv(self) -> Floats | None:
        """(channels, bins): what each interval holds times its pulse's sign. None for one polarity."""
        mean_sign, profile_uv, signed_uv = self._signed_means
        if not self._signed_epochs or abs(mean_sign) > _MOST_MEAN_SIGN:
            return None
        inverting_uv: Floats = (signed_uv - mean_sign * profile_uv) / (1 - mean_sign**2)
        if self.single_pulses:  # one interval has no level of its own, but its tail ends within it
            clean = self.grid.clean_bins
            inverting_uv -= inverting_uv[:, clean.stop - 1 - length(clean) // 10 : clean.stop].mean(axis=1)[
                :, None
            ]
        return inverting_uv

    def on_profile(self, weights: Floats) -> Floats:
        """Weights on the profile, (channels, bins, features), as weights on a row: (channels, row, features)."""
        on_row = np.zeros((len(weights), self._width, weights.shape[2]))
        on_row[:, : self.bins] = weights
        return on_row

    def on_demodulated(self, weights: Complexes) -> Floats:
        """Complex weights (channels, bins), as weights on a row that give a phasor's two parts: (channels, row, 2)."""
        on_row = np.zeros((len(weights), self._width, 2))
        on_row[:, self.bins : 2 * self.bins] = to_real(weights)
        on_row[:, 2 * self.bins : 3 * self.bins] = to_real(1j * weights)
        return on_row

    def notices(self) -> list[Notice]:
        """Warns of pulses that shrink or grow within the segment, as when an implant runs short of power."""
        count = self.table.added
        if count < _SAG_EPOCHS:
            return []
        sag = self._sag_sum / count
        variance_of_mean = (self._sag_squares / count - sag**2) / (count - 1)
        if abs(sag) < _SAG_SHARE or sag**2 < _SAG_STANDARD_ERRORS**2 * variance_of_mean:
            return []
        change = f"{'shrink' if sag > 0 else 'grow'} by over {_SAG_SHARE:.0%} within it"
        cause = "the implant may lack power, which can evoke an eACC"
        return [
            Notice(code="pulse_sag", message=f"the pulses of segment {self.segment.name!r} {change}; {cause}")
        ]

    def _add_signed(self, mean_sign: float, profile_uv: Floats, signed_uv: Floats) -> None:
        self._signed_epochs += 1
        share = 1 / min(self._signed_epochs, self._recent_epochs)
        old_sign, old_profile_uv, old_signed_uv = self._signed_means
        self._signed_means = (
            old_sign + share * (mean_sign - old_sign),
            old_profile_uv + share * (profile_uv - old_profile_uv),
            old_signed_uv + share * (signed_uv - old_signed_uv),
        )

    @property
    def mean_row_uv(self) -> Floats:
        """(channels, width): the mean row of the kept epochs."""
        if self._mean_row_uv is None:
            self._mean_row_uv = self.table.mean_row()
        return self._mean_row_uv
