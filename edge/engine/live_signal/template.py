"""What is taken out of the live signal around each pulse of one segment."""

from dataclasses import dataclass

import numpy as np

from edge.engine.arrays import TINY, Floats
from edge.engine.artifact import METHODS
from edge.engine.artifact.group import GroupFit
from edge.engine.artifact.removal import FittedTail, FixedMethod, blank_ms
from edge.engine.epochs.grid import LagGrid, length
from edge.engine.epochs.segment_epochs import SegmentEpochs
from protocol.plan import Artifact

_LARGEST_WAVES_UV = 5.0  # from peak to trough; the largest eABRs are about 3


@dataclass(frozen=True)
class LiveTemplate:
    """A blank, and the decays that follow it."""

    blank_ms: tuple[float, float] | None
    """The lags at which the straight line across a pulse starts and ends. The start is negative."""
    taus_ms: Floats | None = None
    """(channels, decays): the time constant of each decay."""
    amplitudes_uv: Floats | None = None
    """(channels, decays): at the line's end, after a pulse of unit amplitude."""
    edges_ms: Floats | None = None
    """(bins + 1,): the lags at which the bins of `remainders_uv` begin and end."""
    remainders_uv: Floats | None = None
    """(2, channels, bins): what no decay describes, after every pulse; and what is scaled by its signed amplitude."""


def before_any_fit(grid: LagGrid, rules: Artifact) -> LiveTemplate:
    """The blank alone."""
    if isinstance(method := METHODS[rules.method], FixedMethod):
        return LiveTemplate(method.removal(grid, rules).blank_ms)
    clean = grid.clean_bins
    return LiveTemplate(blank_ms(grid, clean.start, clean.stop - 1) if length(clean) else None)


def from_fit(fit: GroupFit, epochs: SegmentEpochs) -> LiveTemplate | None:
    """The fit's decays, rescaled to the last few epochs so that they follow slow change. None before a fit."""
    if fit.direct is None or fit.average_pulse_uv is None:
        return None
    grid, removals = epochs.grid, fit.direct.method
    if not (blanks_ms := [removal.blank_ms for removal in removals if removal.blank_ms]):
        return LiveTemplate(None)
    before_ms, after_ms = min(blank[0] for blank in blanks_ms), max(blank[1] for blank in blanks_ms)
    shape = len(removals), max(len(removal.tail.taus_ms) if removal.tail else 0 for removal in removals)
    taus_ms, amplitudes_uv, fitted_from_ms = np.ones(shape), np.zeros(shape), np.zeros((len(removals), 1))
    remainders_uv, inverting_uv = np.zeros((2, *fit.average_pulse_uv.shape)), epochs.inverting_part_uv()
    changes_uv = epochs.recent_profile_uv - fit.average_pulse_uv
    if inverting_uv is not None and any(removal.tail for removal in removals):
        remainders_uv[1] = _held_outside(inverting_uv, grid.clean_bins) / max(epochs.recent_amplitude, TINY)
        changes_uv -= epochs.recent_sign * inverting_uv
    for channel, removal in enumerate(removals):
        misfit = bool(fit.direct.reference and fit.direct.reference[channel].fit.misfit)
        if removal.tail and misfit and _leaves_too_much(removal.tail, fit.average_pulse_uv[channel]):
            profile_uv, bins = epochs.profile_uv[channel], grid.clean_bins
            remainders_uv[0, channel] = _held_outside(profile_uv, bins) - np.median(profile_uv[bins])
        elif tail := removal.tail:
            fitted_from_ms[channel] = grid.edges_ms[tail.bins.start]
            taus_ms[channel, : len(tail.taus_ms)] = tail.taus_ms
            amplitudes_uv[channel, : len(tail.taus_ms)] = (
                tail.amplitudes_uv + tail.solver @ changes_uv[channel]
            )
    amplitudes_uv *= np.exp((fitted_from_ms - after_ms) / taus_ms)
    # The profile holds every earlier pulse's tail too, and the kernel wants one pulse's.
    amplitudes_uv *= -np.expm1(-grid.period_ms / taus_ms) / max(epochs.recent_amplitude, TINY)
    return LiveTemplate(
        (before_ms, after_ms),
        taus_ms,
        amplitudes_uv,
        grid.edges_ms,
        remainders_uv if remainders_uv.any() else None,
    )


def _leaves_too_much(tail: FittedTail, profile_uv: Floats) -> bool:
    """Whether decays leave more of a profile (bins,) than any response could be, as they do of power frames."""
    left_uv = profile_uv[tail.bins] - tail.shapes[: length(tail.bins)] @ tail.amplitudes_uv
    return bool(np.ptp(left_uv) > _LARGEST_WAVES_UV)


def _held_outside(values: Floats, bins: slice) -> Floats:
    """(..., bins), with the first and last of these bins repeated over the pulse."""
    return values[..., np.clip(np.arange(values.shape[-1]), bins.start, bins.stop - 1)]
