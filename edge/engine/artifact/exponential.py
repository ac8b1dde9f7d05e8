"""Method `exponential`: decays and a constant by plain least squares (Saeedi 2020; Gransier 2024, Eq. 3)."""

from dataclasses import dataclass

import numpy as np

from edge.engine.arrays import Complexes, Flags, Floats
from edge.engine.artifact import decays
from edge.engine.artifact.decays import DecayProblem, DecaySolution
from edge.engine.artifact.removal import (
    Evidence,
    FittedMethod,
    FittedTail,
    Removal,
    RemovalByChannel,
    blank_ms,
    line_across,
)
from edge.engine.artifact.steady_state import NEGLIGIBLE_UV
from edge.engine.epochs.grid import LagGrid, length

# The decays are fitted from this long after the pulse's onset, or later if the pulse hasn't ended (Gransier 2024).
_TAIL_START_MS = 0.3
# The line that replaces each pulse ends no sooner than this long after the pulse's onset (Gransier 2024).
_BLANK_END_MS = 0.38
_BURST_TAIL_END_MS = 10.0  # Saeedi 2020
# After a burst, a second decay is kept if it leaves under this share of the remainder's power. The paper chose by eye.
_SECOND_DECAY_MUST_LEAVE = 0.7
_FEWEST_BINS = 6  # two decays and a constant have five parameters
_FREE_UV = 1e7  # a prior that leaves an amplitude free
_UNIT_UV = 0.01  # errors count in this unit, so that the search's tolerance is well below any noise


@dataclass(eq=False)
class ExponentialRemoval(Removal):
    """A fitted tail, subtracted."""

    def steady_weights(self, frequency_hz: float) -> Complexes:
        """(bins,). Regresses each epoch's demodulated profile on the response and the same decays."""
        assert self.tail is not None
        grid, bins = self.grid, self.tail.bins
        shapes = decays.shapes(grid.edges_of(bins), self.tail.taus_ms).means
        columns = np.column_stack([grid.sinusoid(frequency_hz)[bins], shapes])
        whitener, weights = np.diag(np.sqrt(grid.widths_ms[bins])), np.zeros(len(grid.lags_ms), np.complex128)
        weights[bins] = decays.regress(whitener, columns, np.full(columns.shape[1], _FREE_UV))[0]
        return weights


def tail_bins(grid: LagGrid) -> slice:
    """From 0.3 ms after the pulse's onset, or as soon as its end allows."""
    end_ms = grid.clean_ms[1] if grid.periodic else min(grid.clean_ms[1], _BURST_TAIL_END_MS)
    bins = grid.bins(max(grid.clean_ms[0], _TAIL_START_MS), end_ms)
    return bins if length(bins) >= _FEWEST_BINS else grid.clean_bins


def fit(evidence: Evidence) -> RemovalByChannel:
    """Two decays for a train. For bursts, one unless two are clearly better."""
    grid, average_uv, bins = evidence.grid, evidence.average_pulse_uv, tail_bins(evidence.grid)
    used = np.ones((len(average_uv), length(bins)), np.bool_)
    one, two = least_squares(grid, average_uv, used, constant=True)
    blank, line = blanking(grid)

    def removal(channel: int) -> Removal:
        little_better = two.chi_squares[channel] > _SECOND_DECAY_MUST_LEAVE * one.chi_squares[channel]
        best = one if (little_better and not grid.periodic) or length(bins) < _FEWEST_BINS else two
        tail, to_tail = subtraction(
            grid, np.exp(best.log_taus[channel]), average_uv[channel], used[channel], constant=True
        )
        return ExponentialRemoval("exponential", grid, blank, tail, line - line @ to_tail)

    return removal


def least_squares(
    grid: LagGrid, profiles_uv: Floats, used: Flags, constant: bool
) -> tuple[DecaySolution, DecaySolution]:
    """The best one and the best two decays in `profiles_uv` (channels, bins), over `used` (channels, tail bins)."""
    bins = tail_bins(grid)
    problem = DecayProblem(
        edges_ms=grid.edges_of(bins),
        transform=np.eye(length(bins)),
        values=profiles_uv[:, None, bins].astype(np.complex128, order="C"),
        constants=np.full((1, length(bins)), constant, np.complex128),
        weights=np.ascontiguousarray(_weights(grid, used)[:, None]),
        amplitude_sd_uv=decays.amplitude_sd_uv(np.ptp(profiles_uv[:, bins], axis=1)),
    )
    one = decays.add_decay(problem, np.zeros((len(profiles_uv), 0)))
    two = decays.add_decay(problem, one.log_taus)
    return one, two


def subtraction(
    grid: LagGrid, taus_ms: Floats, profile_uv: Floats, used: Flags, constant: bool
) -> tuple[FittedTail, Floats]:
    """The tail in `profile_uv` (bins,), and the (bins, bins) map from any profile to its own.

    That map refits `taus_ms` (decays,) to first order. `used` is (tail bins,).
    """
    bins, count, size = tail_bins(grid), len(taus_ms), len(grid.lags_ms)
    shapes = decays.shapes(grid.edges_ms[bins.start :], taus_ms)
    columns = np.hstack([shapes.means, np.ones((len(shapes.means), int(constant)))])[: length(bins)]
    whitener = np.diag(_weights(grid, used))
    prior_sds_uv = np.full(count + constant, decays.amplitude_sd_uv(np.ptp(profile_uv[bins], keepdims=True)))
    solver = np.zeros((count, size))
    solver[:, bins] = decays.regress(whitener, columns, prior_sds_uv)[:count]
    amplitudes_uv = solver @ profile_uv

    with_slopes = np.hstack([columns, shapes.slopes[: length(bins)]])
    refit = decays.regress(
        whitener, with_slopes, np.append(prior_sds_uv, np.abs(amplitudes_uv) + NEGLIGIBLE_UV)
    )
    to_tail = np.zeros((size, size))
    to_tail[bins.start :, bins] = shapes.means @ refit[:count] + shapes.slopes @ refit[-count:]
    return FittedTail(bins, taus_ms, shapes.means, amplitudes_uv, solver), to_tail


def blanking(grid: LagGrid) -> tuple[tuple[float, float], Floats]:
    """The ends of the line from the power-up frame to 0.38 ms after the pulse, and its (bins, bins) map."""
    last = grid.clean_bins.stop - 1
    first = min(last, max(tail_bins(grid).start, grid.bin_at(_BLANK_END_MS)))
    return blank_ms(grid, first, last), line_across(grid, first, last)


def _weights(grid: LagGrid, used: Flags) -> Floats:
    """Every sample counts alike. Both arrays are (..., tail bins)."""
    widths_ms = grid.widths_ms[tail_bins(grid)]
    return np.asarray(used * np.sqrt(widths_ms / widths_ms.mean()) / _UNIT_UV)


METHOD = FittedMethod(fit)
