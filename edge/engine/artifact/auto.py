"""Method `auto`: decays fitted beside a statistical model of the waves, so neither takes the other's share."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from edge.engine.arrays import Complexes, Floats
from edge.engine.artifact import average_pulse, decays
from edge.engine.artifact.average_pulse import USUAL_WAVE_RMS_UV, MastoidDifference, PulseCleaning
from edge.engine.artifact.removal import Evidence, FittedMethod, FittedTail, Removal, blank_ms
from edge.engine.artifact.steady_state import HIDDEN_TAUS_MS, SteadyStateFit
from edge.engine.artifact.tail_search import TailFit, search
from edge.engine.epochs.grid import LagGrid, length
from edge.engine.steps import Steps

# The fit of an average pulse always allows for waves of at least this RMS, that of a usual eFFR (Gransier 2021).
# Otherwise it would take waves too small to be seen for tail, and a small response would be ruled out. Tuned.
_LEAST_WAVE_RMS_UV = 0.12
# In ipsi minus contra the waves mostly cancel, so the least RMS that is allowed for is a sixth as large. Tuned.
_LEAST_DIFFERENCE_RMS_UV = 0.02
# A decay whose time constant is longer than this many pulse intervals looks like a constant, so the fit counts as
# uncertain. Tuned.
_SLOW_INTERVALS = 1.5
# A fit of three or more decays counts as uncertain once a time constant is longer than this many intervals. Tuned.
_SLOW_AMONG_MANY_INTERVALS = 0.5
_BRIEF_MS = 0.35  # a decay this fast is down to a tenth by 0.8 ms, where the first wave may come
# A slow decay is much like a broad wave, so the fit may miss it. The bias allows for a missed decay at each of
# `HIDDEN_TAUS_MS`, with this share of the tail's peak-to-peak size. Tuned.
_UNFITTED_SHARE = 0.07
# Where ipsi minus contra shows the tail's shape, less can be missed, and this share is used instead. Tuned.
_UNFITTED_BESIDE_DIFFERENCE_SHARE = 0.0035
# The live template uses the decays of ipsi minus contra if they match the subtracted tail to within this, peak to peak.
# It is at least ten times smaller than the live signal's noise.
_TEMPLATE_TOLERANCE_UV = 0.1


@dataclass(eq=False)
class AutoRemoval(Removal):
    """The fit on one channel. It is also the reference that other methods are checked against."""

    fit: TailFit = field(kw_only=True)
    demodulated_profile: int = field(kw_only=True)
    """The index of the demodulated profile with most epochs. Its noise and waves stand for all the others'."""
    leaks_uv: Floats | None = None
    """(bins, shapes): the error that unknown waves and unfitted decays put in the cleaned profile."""

    @cached_property
    def uncertain(self) -> bool:
        """Whether the fit leaves a remainder, or rests on decays so slow that they look like a constant."""
        taus_ms = self.fit.taus_ms
        intervals = _SLOW_AMONG_MANY_INTERVALS if len(taus_ms) > 2 else _SLOW_INTERVALS
        return bool(self.fit.misfit or (taus_ms > intervals * self.grid.period_ms).any())

    def steady_state(self, frequency_hz: float) -> SteadyStateFit:
        """The regression that gives an eASSR."""
        return SteadyStateFit(self.grid, self.fit, self.demodulated_profile, frequency_hz)

    def steady_weights(self, frequency_hz: float) -> Complexes:
        """(bins,): the weights on a demodulated profile that give the response's phasor, free of the fitted decays."""
        return self.steady_state(frequency_hz).weights()

    def bias_sd_uv(self, weights: Floats) -> float:
        """How far `leaks_uv` may bias a readout of the cleaned profile. Its `weights` are (bins, features)."""
        return 0.0 if self.leaks_uv is None else float(np.linalg.norm(weights.T @ self.leaks_uv))


def fit(evidence: Evidence) -> Steps[list[AutoRemoval]]:
    """Fit each channel, and ipsi minus contra, which has more tail and less of all else.

    A cap of 64 channels takes over 100 ms, so the work pauses between channels.
    """
    channels, mastoids = len(evidence.channels), evidence.channels.mastoids
    least_rms_uv = np.full(channels, _LEAST_WAVE_RMS_UV)
    if mastoids:
        evidence = _with_difference(evidence, mastoids)
        least_rms_uv = np.append(least_rms_uv, _LEAST_DIFFERENCE_RMS_UV)
    fits = yield from search(evidence, least_rms_uv * evidence.per_pulse)
    tails, removals = _Tails(evidence, fits), []
    for channel in range(channels):
        removals.append(tails.removal(channel))
        yield
    return removals


class _Tails:
    """Turns the fitted decays into each channel's removal. The last fit is the difference's, where there is one."""

    def __init__(self, evidence: Evidence, fits: list[TailFit]) -> None:
        self._evidence, self._grid, self._fits = evidence, evidence.grid, fits
        profiles = evidence.profiles
        by_epochs = sorted(range(len(profiles)), key=lambda index: -int(profiles[index].epochs.sum()))
        self._plain = next(index for index in by_epochs if not profiles[index].frequency_hz)
        self._demodulated = next((index for index in by_epochs if profiles[index].frequency_hz), self._plain)
        self._plain_uv, self._average_uv = profiles[self._plain].values_uv, evidence.average_pulse_uv
        self._difference: MastoidDifference | None = None
        if (
            evidence.per_pulse
            and evidence.channels.mastoids
            and len(fits[-1].taus_ms)
            and not fits[-1].misfit
        ):
            cleaning = average_pulse.by_own_decays(self._grid, fits[-1], self._plain, usual_rms_uv=0.0)
            self._difference = MastoidDifference(fits[-1], cleaning, self._plain_uv[-1])

    def removal(self, channel: int) -> AutoRemoval:
        """The channel's tail and, where a measure needs the average pulse, the way to clean that."""
        grid, own, own_uv = self._grid, self._fits[channel], self._average_uv[channel]
        blank = blank_ms(grid, own.model.bins.start, own.model.bins.stop - 1)
        tail = _tail(grid, own, own.taus_ms, self._plain, own_uv)
        removal = AutoRemoval("auto", grid, blank, tail, fit=own, demodulated_profile=self._demodulated)
        if not self._evidence.per_pulse:
            return removal
        cleaning = self._cleaning(channel)
        removal.cleaning, removal.difference_cleaning = cleaning.own, cleaning.difference
        removal.leaks_uv = np.hstack([cleaning.leaks_uv, _unfitted_uv(grid, cleaning, own, own_uv)])
        if cleaning.difference is not None:  # the live template should spare the waves as well
            subtracted_uv = own_uv - cleaning.own @ own_uv - cleaning.difference @ self._average_uv[-1]
            tail = _tail(grid, own, self._fits[-1].taus_ms, self._plain, subtracted_uv)
            remainder_uv = subtracted_uv[tail.bins] - tail.shapes[: length(tail.bins)] @ tail.amplitudes_uv
            if np.ptp(remainder_uv) < _TEMPLATE_TOLERANCE_UV:
                removal.tail = tail
        return removal

    def _cleaning(self, channel: int) -> PulseCleaning:
        """How the channel's average pulse is cleaned."""
        grid, own, difference = self._grid, self._fits[channel], self._difference
        mastoids, cleaning = self._evidence.channels.mastoids, None
        if mastoids and difference:  # the side with the larger tail gains most from the other's
            ipsi_uv, contra_uv = np.ptp(self._plain_uv[list(mastoids), difference.fit.model.bins], axis=1)
            (larger, smaller), sign = (mastoids, 1) if ipsi_uv > contra_uv else (mastoids[::-1], -1)
            if channel == larger:
                return average_pulse.from_other_side(self._cleaning(smaller), difference.cleaning, sign)
        # Where both tails are over at once, a channel's own decays can take little of the waves.
        if difference and np.append(own.taus_ms, difference.fit.taus_ms).max() > _BRIEF_MS:
            moved = own.over(difference.fit.model, channel)
            cleaning = average_pulse.in_proportion(
                grid, moved, self._plain, self._plain_uv[channel], difference, _LEAST_WAVE_RMS_UV
            )
        return cleaning or average_pulse.by_own_decays(grid, own, self._plain, USUAL_WAVE_RMS_UV)


def _unfitted_uv(grid: LagGrid, cleaning: PulseCleaning, fit: TailFit, profile_uv: Floats) -> Floats:
    """(bins, decays): what slow decays that the fit took for waves would leave in the cleaned profile."""
    bins = fit.model.bins
    share = _UNFITTED_SHARE if cleaning.difference is None else _UNFITTED_BESIDE_DIFFERENCE_SHARE
    unfitted = decays.shapes(grid.edges_of(bins), HIDDEN_TAUS_MS).means
    return np.asarray(share * np.ptp(profile_uv[bins]) * cleaning.own[:, bins] @ unfitted)


def _with_difference(evidence: Evidence, mastoids: tuple[int, int]) -> Evidence:
    """Ipsi minus contra, as one more channel after the others."""
    ipsi, contra = mastoids
    profiles = [
        replace(
            profile,
            values_uv=np.vstack([profile.values_uv, profile.values_uv[ipsi] - profile.values_uv[contra]]),
            epochs=np.append(profile.epochs, profile.epochs[[ipsi, contra]].min()),
        )
        for profile in evidence.profiles
    ]
    noise_uv = np.concatenate([evidence.noise_uv, evidence.noise_uv[[ipsi]] - evidence.noise_uv[[contra]]])
    return replace(evidence, profiles=profiles, noise_uv=noise_uv)


def _tail(grid: LagGrid, fit: TailFit, taus_ms: Floats, profile: int, values_uv: Floats) -> FittedTail:
    """Decays with `taus_ms` (decays,), fitted to `values_uv` (bins,) over this fit's window and under its noise."""
    bins = fit.model.bins
    shapes = decays.shapes(grid.edges_ms[bins.start :], taus_ms).means
    columns = np.column_stack([np.ones(length(bins)), shapes[: length(bins)]])
    prior_sds_uv = np.append(np.inf, [fit.amplitude_sd_uv] * len(taus_ms))
    solver = np.zeros((len(taus_ms), len(values_uv)))
    solver[:, bins] = decays.regress(fit.whitener(profile), columns, prior_sds_uv)[1:]
    return FittedTail(bins, taus_ms, shapes, solver @ values_uv, solver)


METHOD = FittedMethod(fit=None)
