"""Sums of decays: their shapes, the search for them on many channels, and regression on them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Complexes, Floats, Ints, Numbers
from edge.engine.artifact.decay_kernels import descend, fill_shapes
from edge.engine.epochs.time_constants import bank_ms

MOST_DECAYS = 4  # over the two or three decades of lag in an interval, a fifth can't be told from the others
# Where the search for one more decay may start: steps of 2.3 times, across the range of time constants.
_START_LOG_TAUS = np.log(bank_ms(0.04, 6.0, per_decade=3))
MOST_ITERATIONS = 30  # enough to cross that range several times at the longest step


class DecayShapes(NamedTuple):
    """Both are (bins, decays)."""

    means: Floats
    """Each decay's mean in each bin, from 1 at the first edge."""
    slopes: Floats
    """How that changes with log τ."""


def shapes(edges_ms: Floats, taus_ms: Floats) -> DecayShapes:
    """For edges (bins + 1,) and time constants (decays,)."""
    both = np.empty((2 * len(taus_ms), len(edges_ms) - 1))
    fill_shapes(edges_ms, taus_ms, both)
    return DecayShapes(both[: len(taus_ms)].T, both[len(taus_ms) :].T)


@dataclass(frozen=True, eq=False)
class DecayProblem:
    """Profiles that share time constants but not amplitudes."""

    edges_ms: Floats
    """(bins + 1,)."""
    transform: Floats
    """(bins, bins): to coordinates in which errors are independent. The next three arrays are in those."""
    values: Complexes
    """(channels, profiles, bins): the measured profiles that the decays are fitted to."""
    constants: Complexes
    """(profiles, bins): a shape of free amplitude in each profile: a constant, or a steady response."""
    weights: Floats
    """(channels, profiles, bins): one over each error."""
    amplitude_sd_uv: Floats
    """(channels,): a prior on each amplitude, so that two near-equal decays can't cancel each other."""

    def of(self, channels: Ints) -> "DecayProblem":
        """The same for some of the channels, (chosen,), which may repeat."""
        values, weights, sd_uv = self.values[channels], self.weights[channels], self.amplitude_sd_uv[channels]
        return replace(self, values=values, weights=weights, amplitude_sd_uv=sd_uv)


@dataclass(frozen=True, eq=False)
class DecaySolution:
    """The best fit on each channel."""

    log_taus: Floats
    """(channels, decays): the natural logarithms of the time constants in ms."""
    chi_squares: Floats
    """(channels, profiles): the weighted sum of squared residuals, plus the penalty of the amplitudes' prior."""
    amplitudes_uv: Complexes
    """(channels, profiles, decays): each decay's amplitude at the first edge of the fitted bins."""
    curvature: Floats
    """(channels, decays, decays): the curvature of half the chi-square against `log_taus`."""


def solve(problem: DecayProblem, log_taus: Floats, iterations: int) -> DecaySolution:
    """Search from `log_taus` (channels, decays). With no iterations, only the amplitudes are fitted."""
    (channels, profiles, _), decays = problem.values.shape, log_taus.shape[1]
    log_taus, chi_squares = log_taus.copy(), np.empty((channels, profiles))
    amplitudes_uv = np.empty((channels, profiles, decays), np.complex128)
    normal = np.empty((channels, decays, decays + 1))
    for channel, amplitude_sd_uv in enumerate(problem.amplitude_sd_uv.tolist()):
        descend(
            problem.edges_ms,
            problem.transform,
            problem.values[channel],
            problem.constants,
            problem.weights[channel],
            amplitude_sd_uv,
            log_taus[channel],
            chi_squares[channel],
            amplitudes_uv[channel],
            normal[channel],
            iterations,
        )
    return DecaySolution(log_taus, chi_squares, amplitudes_uv, normal[:, :, :-1])


def add_decay(problem: DecayProblem, log_taus: Floats) -> DecaySolution:
    """The best fit with one decay more than `log_taus` (channels, decays)."""
    channels = len(log_taus)
    repeated = np.repeat(np.arange(channels), len(_START_LOG_TAUS))
    starts = np.column_stack([log_taus[repeated], np.tile(_START_LOG_TAUS, channels)])
    tried = solve(problem.of(repeated), starts, iterations=0)
    best = _START_LOG_TAUS[tried.chi_squares.sum(axis=1).reshape(channels, -1).argmin(axis=1)]
    return solve(problem, np.column_stack([log_taus, best]), MOST_ITERATIONS)


def regress(whitener: Floats, columns: Numbers, prior_sds: Floats) -> Numbers:
    """(columns, bins): takes a profile to each column's amplitude, by generalised least squares.

    `whitener` is (bins, bins), and `columns` (bins, columns). `prior_sds` (columns,) are the standard deviations
    of priors around zero, and may be infinite.
    """
    stacked = np.vstack([whitener @ columns, np.diag(1 / prior_sds)])
    basis, triangle = np.linalg.qr(stacked)
    return np.asarray(np.linalg.solve(triangle, basis[: len(whitener)].conj().T @ whitener))


def amplitude_sd_uv(span_uv: Floats) -> Floats:
    """(channels,): a prior too wide to affect a real fit. It is ten times each profile's span, plus 1 µV."""
    return 10 * span_uv + 1.0
