"""How `auto` cleans the average pulse, where tail and waves overlap.

A slow decay and a broad wave are nearly alike, so one channel alone can't part them well. The two mastoids see
nearly the same waves, so their difference shows the tail's shape almost free of them. Each channel's tail is
then a share of that shape, plus only as much departure from it as the data demand.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.artifact import decays
from edge.engine.artifact.decay_kernels import LOG_TAU_SD
from edge.engine.artifact.steady_state import NEGLIGIBLE_UV
from edge.engine.artifact.tail_search import WAVE_RMS_UV, TailFit, misfit_of
from edge.engine.artifact.wave_prior import wave_shapes
from edge.engine.epochs.grid import LagGrid

# The departure from proportion is chosen from these shares of the tail: none, and then steps of four times.
_DEPARTURES = np.array([0.0, 0.01, 0.04, 0.15, 0.6])
_DEPARTURE_CHANCES = np.array([0.4, 0.2, 0.2, 0.15, 0.05])  # assumed, for the error of an amplitude
_COST_OF_DEPARTING = 12.0  # in deviance. Tuned.
# A departure's time constants, as multiples of the difference's own. Tuned.
_NEIGHBOURS = np.array([0.65, 1.0, 1.5])
_FREE = 1e4  # a prior that leaves a share of the shape, or a constant in µV, free
USUAL_WAVE_RMS_UV = 0.2  # about the largest eFFR in Gransier 2024


@dataclass(frozen=True, eq=False)
class PulseCleaning:
    """The cleaned profile is `own` times the channel's, plus `difference` times ipsi minus contra."""

    own: Floats
    """(bins, bins): the map that is applied to the channel's own profile."""
    difference: Floats | None
    """(bins, bins): the map that is applied to ipsi minus contra. None where the channel is cleaned without it."""
    leaks_uv: Floats
    """(bins, shapes): the error that unknown waves put in the result, for independent unit weights."""


class MastoidDifference(NamedTuple):
    """Ipsi minus contra."""

    fit: TailFit
    cleaning: PulseCleaning
    profile_uv: Floats
    """(bins,): the plain profile of ipsi minus contra, before cleaning."""


def by_own_decays(grid: LagGrid, fit: TailFit, profile: int, usual_rms_uv: float) -> PulseCleaning:
    """From one channel alone. With the decays' slopes in, each epoch refits the time constants to first order."""
    shapes = decays.shapes(grid.edges_of(fit.model.bins), fit.taus_ms)
    slope_sds_uv = np.abs(fit.amplitudes_uv[profile]) * LOG_TAU_SD + NEGLIGIBLE_UV
    tails_uv = np.hstack([shapes.means * fit.amplitude_sd_uv, shapes.slopes * slope_sds_uv])
    return _subtracting(grid, fit, profile, fit.wave_rms_uv[profile], tails_uv, usual_rms_uv)[0]


def in_proportion(
    grid: LagGrid,
    fit: TailFit,
    profile: int,
    profile_uv: Floats,
    difference: MastoidDifference,
    least_rms_uv: float,
) -> PulseCleaning | None:
    """From the difference's tail, for a channel with `profile_uv` (bins,). None where that doesn't explain it."""
    bins, values_uv = difference.fit.model.bins, profile_uv[difference.fit.model.bins]
    to_tail = np.zeros_like(difference.cleaning.own)  # (bins, bins), on the difference
    to_tail[bins] = (np.eye(len(to_tail)) - difference.cleaning.own)[bins]
    tail_uv = (to_tail @ difference.profile_uv)[bins]
    amplitudes_uv = np.minimum(np.abs(difference.fit.amplitudes_uv[profile]), np.ptp(tail_uv))
    near_taus_ms = np.outer(difference.fit.taus_ms, _NEIGHBOURS).ravel()
    departures_uv = decays.shapes(grid.edges_of(bins), near_taus_ms).means * np.repeat(
        amplitudes_uv, len(_NEIGHBOURS)
    )
    departures_uv *= np.ptp(values_uv) / np.ptp(tail_uv)
    wave_rms_uv, departure, possible_departure, chi_square = _likeliest(
        fit, profile, values_uv, tail_uv, departures_uv, least_rms_uv
    )
    if misfit_of(chi_square, len(tail_uv) - 2):
        return None
    tails_uv = np.column_stack([_FREE * tail_uv, departure * departures_uv])
    cleaning, to_amplitudes = _subtracting(grid, fit, profile, wave_rms_uv, tails_uv, USUAL_WAVE_RMS_UV)
    # The shape is measured too, so each epoch's own difference corrects it, to first order.
    share = _FREE * to_amplitudes[0] @ values_uv
    from_difference = -share * cleaning.own @ to_tail
    difference_leaks_uv = from_difference @ wave_shapes(grid) * difference.fit.wave_rms_uv[profile]
    # A departure that the data can neither show nor exclude would be taken for waves.
    unseen_uv = possible_departure * cleaning.own[:, bins] @ departures_uv
    return PulseCleaning(
        cleaning.own, from_difference, np.hstack([cleaning.leaks_uv, difference_leaks_uv, unseen_uv])
    )


def from_other_side(other: PulseCleaning, difference: PulseCleaning, sign: int) -> PulseCleaning:
    """One mastoid is the other plus `sign` times the difference, and so is its cleaned profile."""
    from_difference = sign * (difference.own - other.own) + (
        0 if other.difference is None else other.difference
    )
    return PulseCleaning(other.own, from_difference, np.hstack([other.leaks_uv, difference.leaks_uv]))


def _likeliest(
    fit: TailFit, profile: int, values_uv: Floats, tail_uv: Floats, departures_uv: Floats, least_rms_uv: float
) -> tuple[float, float, float, float]:
    """Choose the waves' RMS and the departure by marginal likelihood, with a cost for any departure.

    Returns the chosen RMS, the chosen departure, the departure's posterior RMS, and the chosen fit's chi-square.

    The values and the tail are (fitted bins,), and the departures (fitted bins, shapes). The triangle of a QR
    factorisation holds both the determinant and the remainder, without squaring the condition number.
    """
    model, rms_choices_uv = fit.model, np.unique(np.maximum(WAVE_RMS_UV, least_rms_uv))
    variance = (
        fit.noise_variance[profile] + rms_choices_uv[:, None] ** 2 * model.wave_power
    )  # (choices, coordinates)
    columns = model.transform @ np.column_stack([np.ones(len(tail_uv)), tail_uv, departures_uv, values_uv])
    terms = columns.shape[1] - 1
    prior_sds = np.ones((len(_DEPARTURES), terms + 1))
    prior_sds[:, :2], prior_sds[:, 2:terms] = _FREE, _DEPARTURES[:, None]
    triangles = _triangle(columns / np.sqrt(variance)[:, :, None])
    scaled = triangles[:, None] * prior_sds[:, None, :]  # (choices, departures, rows, terms + 1)
    priors = np.broadcast_to(np.eye(terms, terms + 1), (*scaled.shape[:2], terms, terms + 1))
    diagonals = np.abs(_triangle(np.concatenate([scaled, priors], axis=2)).diagonal(axis1=2, axis2=3))
    chi_squares = diagonals[..., -1] ** 2
    deviances = (
        chi_squares + 2 * np.log(diagonals[..., :-1]).sum(axis=2) + np.log(variance).sum(axis=1)[:, None]
    )
    chances = np.exp((deviances.min() - deviances) / 2).sum(axis=0) * _DEPARTURE_CHANCES  # (departures,)
    possible = float(np.sqrt(chances @ _DEPARTURES**2 / chances.sum()))
    deviances += _COST_OF_DEPARTING * (_DEPARTURES > 0)
    rms, departure = np.unravel_index(np.argmin(deviances), deviances.shape)
    return (
        float(rms_choices_uv[rms]),
        float(_DEPARTURES[departure]),
        possible,
        float(chi_squares[rms, departure]),
    )


def _triangle(matrices: Floats) -> Floats:
    """R of the QR factorisation of (..., rows, columns)."""
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def _subtracting(
    grid: LagGrid, fit: TailFit, profile: int, wave_rms_uv: float, tails_uv: Floats, usual_rms_uv: float
) -> tuple[PulseCleaning, Floats]:
    """Subtracts the tails, and fills the blank with the waves' likeliest values.

    `tails_uv` (fitted bins, tails) are scaled to their priors. Also returns the map to their amplitudes,
    (tails, fitted bins).
    """
    bins, waves_uv = fit.model.bins, wave_shapes(grid) * wave_rms_uv
    whitener, columns = (
        fit.whitener(profile, wave_rms_uv),
        np.column_stack([np.ones(len(tails_uv)), tails_uv]),
    )
    solver = decays.regress(whitener, columns, np.append(np.inf, np.ones(tails_uv.shape[1])))
    to_constant, to_amplitudes = solver[0], solver[1:]
    without_tails = np.eye(len(tails_uv)) - tails_uv @ to_amplitudes
    to_wave_weights = (whitener @ waves_uv[bins]).T @ whitener @ (without_tails - to_constant)
    own = np.zeros((len(waves_uv), len(waves_uv)))
    own[:, bins] = to_constant + waves_uv @ to_wave_weights
    own[bins, bins] = without_tails
    # Waves that were taken for tail don't show in the chosen RMS, so their error is judged at a usual one.
    leaks_uv = (own @ waves_uv - waves_uv) * max(1.0, usual_rms_uv / wave_rms_uv)
    return PulseCleaning(own, None, leaks_uv), to_amplitudes
