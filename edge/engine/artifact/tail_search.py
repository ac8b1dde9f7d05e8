"""Lets the data choose the blanking, the number of decays, and how large the waves are.

Fits are compared by their deviance: minus twice the log likelihood, plus a cost for each thing that they add.
"""

from dataclasses import dataclass, replace

import numpy as np

from edge.engine.arrays import Floats, Ints, Numbers
from edge.engine.artifact import decays
from edge.engine.artifact.decay_kernels import LOG_TAU_SD
from edge.engine.artifact.decays import MOST_DECAYS, MOST_ITERATIONS, DecayProblem
from edge.engine.artifact.lag_model import LagModel, lag_model
from edge.engine.artifact.removal import Evidence
from edge.engine.epochs.grid import length
from edge.engine.steps import Steps

FEWEST_BINS = 3  # a constant, and two more to show whether it is one
# The waves' RMS is chosen from these: none, and then steps of about 2.3 times, up to the largest eABRs.
WAVE_RMS_UV = np.array([0.0, 0.02, 0.05, 0.12, 0.25, 0.5, 1.2])
# The brainstem stops following the pulses over this range of rates (Gransier 2024).
_FOLLOWING_RATES_PPS = (350, 500, 800)
# The waves' RMS may be at most this at each of those rates, and the limit is interpolated between them. Larger waves at
# a high rate would really be unfitted tail.
_LARGEST_WAVES_UV = (1.2, 0.25, 0.12)
# A profile pays this much deviance for waves larger than the least that it is always allowed. Tuned.
_COST_OF_WAVES = 8.0
# Each decay costs this much deviance. The cost is high, since a needless decay takes part of the response. Tuned.
_COST_OF_DECAY = 15.0
# In ipsi minus contra of an average pulse, a decay has few waves to take, so it costs only this much. Tuned.
_COST_OF_DIFFERENCE_DECAY = 2.0
# A decay also costs this much for each real amplitude: one in a plain profile, and two in a demodulated one. Tuned.
_COST_OF_AMPLITUDE = 2.5
# A channel saves this much deviance for each time constant that it borrows from the clearest channel, since it doesn't
# fit that parameter itself. Tuned.
_SAVED_BY_BORROWING = 3.5
# Borrowed time constants get the lender's covariance plus this share of the borrower's own, since the two channels'
# true values may still differ unseen. Tuned.
_OWN_COVARIANCE_SHARE = 0.15
_RINGING_MS = 0.03  # a faster decay is over within a phase or two, so it is the end of the pulse
_MODEL_ERROR = 2e-5  # of a tail's span: nothing real is this exactly a sum of decays. Tuned.
# These windows are tried in turn while a misfit or ringing is left. Each row gives how much later the window starts, in
# ms and in samples (the longer applies), and then how many ms sooner it stops.
_EXTRA_BLANKS = ((0.0, 0, 0.0), (0.1, 3, 0.1), (0.25, 7, 0.35))
# A narrower window replaces a wider one if it lowers the misfit to under this share, or if it ends ringing without a
# misfit. Tuned.
_WORTH_BLANKING_SHARE = 0.5
# A narrower window is tried only if it leaves at least this many bins to fit. Tuned.
_FEWEST_BINS_LEFT = 10
# The noise is only roughly known, so a chi-square per degree of freedom of up to this much is never a misfit. Tuned.
_NOISE_ALLOWANCE = 1.5
# To be a misfit rather than chance, it must exceed that allowance by this many of its standard deviations. Tuned.
_MISFIT_SDS = 6
# Each decay needs this many bins: one for its amplitude, one for its time constant, and one to check them by.
_BINS_PER_DECAY = 3
# The waves' RMS and the time constants depend on each other, so they are chosen in turn, at most this many times.
_ROUNDS = 3
# Each trial RMS gets only this many iterations of the search for time constants. The chosen RMS gets a full search.
_TRIAL_ITERATIONS = 2
# This many channels are fitted together between two pauses, which takes about 10 ms. Fitting them singly costs more.
_CHANNELS_PER_STEP = 6


@dataclass(eq=False)
class TailFit:
    """The outcome on one channel."""

    model: LagModel
    taus_ms: Floats
    """(decays,): the fitted time constants, which all profiles share."""
    log_tau_covariance: Floats
    """(decays, decays): the covariance of the errors of the time constants' natural logarithms."""
    amplitudes_uv: Numbers
    """(profiles, decays): each decay's amplitude in each profile, at the start of the fitted bins."""
    noise_variance: Floats
    """(profiles,): the variance of each profile's noise, which is the same in all of the model's coordinates."""
    wave_rms_uv: Floats
    """(profiles,): the RMS of the waves that the fit allows for in each profile."""
    amplitude_sd_uv: float
    deviance: float
    misfit: float
    """The remainder's power over what noise and waves explain. 0 where that could be chance."""
    could_improve: bool
    """Whether another decay could still have something to explain."""

    @property
    def rings(self) -> bool:
        """Whether a decay is so fast that it is really the end of the pulse, which is better blanked."""
        return bool((self.taus_ms < _RINGING_MS).any())

    def over(self, model: LagModel, channel: int) -> "TailFit":
        """This channel's noise, in the coordinates of another window of lags."""
        ratio = model.noise_power[channel] / self.model.noise_power[channel]
        return replace(self, model=model, noise_variance=self.noise_variance * ratio)

    def whitener(self, profile: int, wave_rms_uv: float | None = None) -> Floats:
        """(coordinates, bins): weights under which this profile's noise and waves are white."""
        wave_rms_uv = self.wave_rms_uv[profile] if wave_rms_uv is None else wave_rms_uv
        variance = self.noise_variance[profile] + wave_rms_uv**2 * self.model.wave_power
        return np.asarray(self.model.transform / np.sqrt(variance)[:, None])


def misfit_of(chi_square: float, degrees: float) -> float:
    """Chi-square per degree of freedom; or 0 where chance, and a noise that is only roughly known, explain it."""
    degrees = max(degrees, 1.0)
    limit = _NOISE_ALLOWANCE + _MISFIT_SDS * np.sqrt(2 / degrees)
    return chi_square / degrees if chi_square / degrees > limit else 0.0


def search(evidence: Evidence, least_wave_rms_uv: Floats) -> Steps[list[TailFit]]:
    """Fit every channel, with at least these waves: (channels,).

    Blanking grows only on channels where a misfit or the pulse's end is left. The channels share the noise's
    spectrum and lend each other time constants, so a caller can't take them in turn, and the search itself pauses.
    """
    grid, fits = evidence.grid, dict[int, TailFit]()
    pending = list(range(len(evidence.noise_uv)))
    for later_ms, later_samples, sooner_ms in _EXTRA_BLANKS:
        start_ms = grid.clean_ms[0] + max(later_ms, later_samples * grid.sample_ms)
        bins = grid.bins(start_ms, grid.clean_ms[1] - sooner_ms)
        if not pending or (fits and length(bins) < _FEWEST_BINS_LEFT):
            break
        model = lag_model(grid, bins, evidence.noise_uv)
        window = _Window(evidence, model, np.array(pending), least_wave_rms_uv[pending])
        found: list[TailFit] = []
        for first in range(0, len(pending), _CHANNELS_PER_STEP):
            found += window.best_fits(np.arange(len(pending))[first : first + _CHANNELS_PER_STEP])
            yield
        if not evidence.per_pulse:
            found = window.borrow(found)
        for channel, fit in zip(pending, found, strict=True):
            if channel not in fits or _worth_the_blanking(fit, fits[channel]):
                fits[channel] = fit
        pending = [channel for channel in pending if fits[channel].misfit or fits[channel].rings]
    return [fits[channel] for channel in range(len(fits))]


def _worth_the_blanking(narrower: TailFit, wider: TailFit) -> bool:
    stops_ringing = wider.rings and not narrower.rings and not narrower.misfit
    return stops_ringing or narrower.misfit < _WORTH_BLANKING_SHARE * wider.misfit


class _Window:
    """The fits over one window of lags. A row is a place in `channels`, and `rows` is always (chosen rows,)."""

    def __init__(self, evidence: Evidence, model: LagModel, channels: Ints, least_rms_uv: Floats) -> None:
        """`channels` and `least_rms_uv` are (rows,)."""
        grid, bins, profiles = evidence.grid, model.bins, evidence.profiles
        self._model, self._bins = model, length(bins)
        # (rows, profiles, bins), and then (rows, profiles)
        values_uv = np.stack(
            [each.values_uv[channels, bins] for each in profiles], axis=1, dtype=np.complex128
        )
        spans_uv = np.abs(values_uv - values_uv[..., -1:]).max(axis=2)
        epochs = np.maximum(np.stack([profile.epochs[channels] for profile in profiles], axis=1), 1)
        self._parts = np.array([2.0 if profile.frequency_hz else 1.0 for profile in profiles])
        """(profiles,): a demodulated one has a real and an imaginary part, each with twice a mean's variance."""
        self._noise_variance = model.noise_power[channels, None] * self._parts / epochs
        self._noise_variance += (_MODEL_ERROR * spans_uv) ** 2 * np.mean(model.transform**2) * self._bins
        self._clearest_row = int((spans_uv**2 / self._noise_variance).sum(axis=1).argmax())
        responses = np.array([grid.sinusoid(profile.frequency_hz)[bins] for profile in profiles])
        self._problem = DecayProblem(
            edges_ms=grid.edges_of(bins),
            transform=model.transform,
            values=values_uv @ model.transform.T,
            constants=responses @ model.transform.T,
            weights=np.empty(values_uv.shape),
            amplitude_sd_uv=decays.amplitude_sd_uv(spans_uv.max(axis=1)),
        )
        largest_uv = np.interp(1000 / grid.period_ms, _FOLLOWING_RATES_PPS, _LARGEST_WAVES_UV)
        self._rms_choices_uv = WAVE_RMS_UV[largest_uv >= WAVE_RMS_UV]
        self._least_rms_uv = np.where(self._parts == 1, least_rms_uv[:, None], 0.0)
        self._wave_rms_uv = self._least_rms_uv.copy()
        """(rows, profiles): the present choice."""
        is_difference = evidence.per_pulse & (channels >= len(evidence.channels))
        self._decay_costs = np.where(is_difference, _COST_OF_DIFFERENCE_DECAY, _COST_OF_DECAY)

    def best_fits(self, rows: Ints) -> list[TailFit]:
        """Add decays while they pay."""
        fits = self._settle(rows, np.zeros((len(rows), 0)), search_taus=False)
        best = dict(zip(rows, fits, strict=True))
        for _ in range(min(MOST_DECAYS, (self._bins - 2) // _BINS_PER_DECAY)):
            # Another decay can only pay for itself where the last did, and more than noise is left.
            going = [
                fit.could_improve and (fit is best[row] or bool(best[row].misfit))
                for row, fit in zip(rows, fits, strict=True)
            ]
            rows, log_taus = rows[going], np.log([fit.taus_ms for fit in fits])[going]
            if not len(rows):
                break
            added = decays.add_decay(self._weighted(rows, self._wave_rms_uv[rows]), log_taus)
            fits = self._settle(rows, added.log_taus, search_taus=True)
            for row, fit in zip(rows, fits, strict=True):
                best[row] = min(best[row], fit, key=lambda each: each.deviance)
        return list(best.values())

    def borrow(self, best: list[TailFit]) -> list[TailFit]:
        """Let each channel take the clearest one's time constants, where they fit it.

        A small tail says little of its own, and their error passes straight into an eASSR.
        """
        lender = best[self._clearest_row]
        rows = [row for row, fit in enumerate(best) if len(fit.taus_ms) and fit is not lender]
        if lender.misfit or not len(lender.taus_ms) or not rows:
            return best
        log_taus = np.tile(np.log(lender.taus_ms), (len(rows), 1))
        fits = self._settle(np.array(rows), log_taus, search_taus=False)
        for row, fit in zip(rows, fits, strict=True):
            if fit.deviance - _SAVED_BY_BORROWING * len(fit.taus_ms) < best[row].deviance:
                covariance = lender.log_tau_covariance + _OWN_COVARIANCE_SHARE * fit.log_tau_covariance
                best[row] = replace(fit, log_tau_covariance=covariance)
        return best

    def _settle(self, rows: Ints, log_taus: Floats, search_taus: bool) -> list[TailFit]:
        """Choose the waves' RMS and refine `log_taus` (rows, decays), in turn."""
        wave_deviances, unsettled = np.zeros(len(rows)), np.ones(len(rows), np.bool_)
        for _ in range(_ROUNDS if search_taus else 1):
            before_uv = self._wave_rms_uv[rows]
            wave_deviances[unsettled] = self._choose_waves(
                rows[unsettled], log_taus[unsettled], _TRIAL_ITERATIONS * search_taus
            )
            after_uv = self._wave_rms_uv[rows]
            solution = decays.solve(self._weighted(rows, after_uv), log_taus, MOST_ITERATIONS * search_taus)
            log_taus = solution.log_taus
            # Waves that were chosen to make up for poor time constants go once those have moved.
            unsettled = (after_uv != before_uv).any(axis=1) & after_uv.any(axis=1)
            unsettled &= ~self._least_rms_uv[rows].any(axis=1)
            if not unsettled.any():
                break
        count, parts = log_taus.shape[1], self._parts.sum()
        degrees, chi_squares = parts * (self._bins - 1 - count) - count, solution.chi_squares.sum(axis=1)
        deviances = (
            wave_deviances + chi_squares + count * (self._decay_costs[rows] + _COST_OF_AMPLITUDE * parts)
        )
        covariances = np.linalg.inv(solution.curvature + np.eye(count) / LOG_TAU_SD**2)
        # Noise alone can't bring a chi-square under half its degrees of freedom.
        could_improve = (chi_squares > degrees / 2 + self._decay_costs[rows]) | self._wave_rms_uv[rows].any(
            axis=1
        )
        return [
            TailFit(
                model=self._model,
                taus_ms=np.exp(log_taus[at]),
                log_tau_covariance=covariances[at],
                amplitudes_uv=solution.amplitudes_uv[at],
                noise_variance=self._noise_variance[row],
                wave_rms_uv=self._wave_rms_uv[row].copy(),
                amplitude_sd_uv=float(self._problem.amplitude_sd_uv[row]),
                deviance=float(deviances[at]),
                misfit=misfit_of(float(chi_squares[at]), degrees),
                could_improve=bool(could_improve[at]),
            )
            for at, row in enumerate(rows.tolist())
        ]

    def _choose_waves(self, rows: Ints, log_taus: Floats, iterations: int) -> Floats:
        """Choose each profile's wave RMS by maximum likelihood.

        Returns (rows,): the part of the deviance that is the waves' cost and the covariance's log determinant.
        """
        choices = len(self._rms_choices_uv)
        repeated = np.repeat(rows, choices)
        # (rows × choices, profiles), as are the costs
        tried_uv = np.maximum(np.tile(self._rms_choices_uv, len(rows))[:, None], self._least_rms_uv[repeated])
        problem = self._weighted(repeated, tried_uv)
        solution = decays.solve(problem, np.repeat(log_taus, choices, axis=0), iterations)
        log_determinants = -2 * self._parts * np.log(problem.weights).sum(axis=2)
        costs = _COST_OF_WAVES * (tried_uv > self._least_rms_uv[repeated]) + log_determinants
        best = (solution.chi_squares + costs).reshape(len(rows), choices, -1).argmin(axis=1)
        best += choices * np.arange(len(rows))[:, None]
        self._wave_rms_uv[rows] = np.take_along_axis(tried_uv, best, axis=0)
        return np.asarray(np.take_along_axis(costs, best, axis=0).sum(axis=1))

    def _weighted(self, rows: Ints, wave_rms_uv: Floats) -> DecayProblem:
        """`wave_rms_uv` is (rows, profiles)."""
        variance = (
            self._noise_variance[rows][..., None] + wave_rms_uv[..., None] ** 2 * self._model.wave_power
        )
        return replace(self._problem.of(rows), weights=1 / np.sqrt(variance))
