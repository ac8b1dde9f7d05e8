"""Measures the artifact, where the recording allows, instead of modelling it.

A control is a profile that shows artifact and no response. There are three kinds: the part
that inverts with the pulses' polarity, a control segment, and ipsi minus contra. If a control holds something that
decays don't explain, a share of it is subtracted from the average pulse. The result isn't assumed to be free of
artifact: the tests of origin are made on what is left.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigh

from edge.engine.arrays import ROUNDING, TINY, Floats
from edge.engine.artifact.tail_search import misfit_of
from edge.engine.artifact.wave_space import WAVE_FEATURES, WaveSpace
from edge.engine.epochs.grid import LagGrid, length, per_grid
from edge.engine.epochs.segment_epochs import SegmentEpochs
from protocol.plan import Segment

# The fit of the shares allows for waves of this RMS in a channel, which is that of a large eABR.
_WAVES_UV = 0.5
# This share of the waves may remain in ipsi minus contra without being taken for artifact.
_DIFFERENCE_SHARE = 0.2
# A control is used once its chi-square exceeds its degrees of freedom by this much. Its share is then known to about a
# tenth.
_CLEAR_CHI_SQUARE = 80.0
# The prior on each share has this standard deviation. It only keeps two similar controls from cancelling each other.
_SHARE_SD = 3.0
_SHIFT_MS = 0.05  # weak pulses, or none, are timed less well: by up to about a sample at 16,384 Hz
# With a larger share of the inverting part, one polarity's artifact would have the other's sign.
_MOST_UNEVEN = 1.0


def is_control(segment: Segment) -> bool:
    """Whether the plan says that it evokes nothing."""
    return segment.control or segment.current_ua == 0


@per_grid
def _views(grid: LagGrid) -> Floats:
    """(3, bins, bins): the maps from a control segment's profile to its three views.

    The views are the profile itself, its slope and its curvature. A weighted sum of them can shift and blur it.
    """
    bins, slope = grid.clean_bins, np.zeros((len(grid.lags_ms),) * 2)
    slope[bins, bins] = _SHIFT_MS * np.asarray(np.gradient(np.eye(length(bins)), grid.lags_ms[bins], axis=1))
    return np.array([np.eye(len(slope)), slope, slope @ slope])


@dataclass(frozen=True, eq=False)
class Controls:
    """How much of each control is subtracted from one segment's profile. Each share is (channels,)."""

    epochs: SegmentEpochs
    inverting_shares: Floats
    segments: dict[SegmentEpochs, Floats]
    """(channels, 3) for each control segment: a share for each of its three views."""
    mastoids: tuple[int, int] | None
    difference_shares: Floats
    """The shares of ipsi minus contra, which is taken after the other controls have been subtracted."""

    @cached_property
    def any(self) -> bool:
        """Whether anything is subtracted."""
        return bool(self.segments or self.inverting_shares.any() or self.difference_shares.any())

    def own_part(self, rows_uv: Floats) -> Floats:
        """From the segment's rows, (channels, rows, width), to profiles less their inverting part."""
        profiles_uv = rows_uv[..., : self.epochs.bins]
        if not self.inverting_shares.any():
            return profiles_uv
        return profiles_uv - self.inverting_shares[:, None, None] * rows_uv[..., -self.epochs.bins :]

    def control_part(self, control: SegmentEpochs, rows_uv: Floats) -> Floats:
        """(channels, rows, bins): minus the shares of a control segment's rows, to be added to `own_part`."""
        viewed_uv = rows_uv[..., : control.bins] @ _views(control.grid)[:, None]  # (3, channels, rows, bins)
        return np.asarray(-np.einsum("cv,vcrb->crb", self.segments[control], viewed_uv))

    def less_difference(self, profiles_uv: Floats) -> Floats:
        """(channels, ..., bins): the profiles, each less its channel's share of ipsi minus contra."""
        if not self.mastoids or not self.difference_shares.any():
            return profiles_uv
        difference_uv = profiles_uv[self.mastoids[0]] - profiles_uv[self.mastoids[1]]
        return np.asarray(profiles_uv - np.multiply.outer(self.difference_shares, difference_uv))

    def profile_uv(self) -> Floats:
        """(channels, bins): the present mean, less every control except ipsi minus contra."""
        total_uv = self.own_part(self.epochs.mean_row_uv[:, None])
        for control in self.segments:
            total_uv = total_uv + self.control_part(control, control.mean_row_uv[:, None])
        return total_uv[:, 0]

    def noise_uv(self) -> Floats:
        """(channels, samples, bins): samples of that mean's noise, times the root of the segment's epochs."""
        rows_uv = self.epochs.table.noise_rows(slice(None))
        total_uv = self.own_part(rows_uv)
        for turn, control in enumerate(self.segments, 1):
            # The segment's own noise in another order stands in for the control's.
            scale = np.sqrt(self.epochs.table.added / control.table.added)
            total_uv = total_uv + scale * self.control_part(control, np.roll(rows_uv, 2 * turn, axis=1))
        return total_uv


def no_controls(epochs: SegmentEpochs) -> Controls:
    """Nothing is subtracted."""
    none = np.zeros(len(epochs.profile_uv))
    return Controls(epochs, none, {}, None, none)


def fit_controls(
    epochs: SegmentEpochs, others: list[SegmentEpochs], space: WaveSpace, mastoids: tuple[int, int] | None
) -> Controls:
    """`others` are the segments with the same pulses."""
    controls = [each for each in others if is_control(each.segment) and not is_control(epochs.segment)]
    noise_uv = epochs.table.noise_rows(slice(epochs.bins))  # it stands in for each control's noise
    views = _views(space.grid) @ space.transform.T  # (3, bins, coordinates)
    viewed = {each: _viewed(each.profile_uv, noise_uv, each.table.added, views) for each in controls}
    if epochs.alternates:
        viewed[epochs] = _viewed(
            epochs.mean_row_uv[:, -epochs.bins :], noise_uv, epochs.table.added, views[:1]
        )
    # A control that is clear on any channel is used on all, so that the two sides stay comparable.
    viewed = {source: each for source, each in viewed.items() if each.is_clear}
    variances = space.noise_sds(noise_uv)[:, None] ** 2 / epochs.table.added
    values, weights = epochs.profile_uv @ space.transform.T, 1 / (variances + _WAVES_UV**2 * space.wave_power)
    shares = _shares(values, viewed, weights)
    if epochs in shares and np.abs(shares[epochs]).max() > _MOST_UNEVEN:
        del viewed[epochs]
        shares = _shares(values, viewed, weights)
    none = np.zeros(len(values))
    inverting_shares = shares.pop(epochs)[:, 0] if epochs in shares else none
    found = Controls(epochs, inverting_shares, shares, None, none)
    if not mastoids:
        return found
    return replace(found, mastoids=mastoids, difference_shares=_difference_shares(found, space, mastoids))


class _ViewedControl(NamedTuple):
    """One control, in the wave space's coordinates."""

    values: Floats
    """(channels, views, coordinates): the control's mean profile, in each of its views."""
    noise: Floats
    """(channels, views, views, coordinates): the covariance of its views."""

    @property
    def is_clear(self) -> bool:
        """Whether its first view is far more than noise, on any channel."""
        chi_squares = np.sum(self.values[:, 0] ** 2, axis=1) / (self.noise[:, 0, 0].mean(axis=1) + TINY)
        return bool(chi_squares.max() - self.values.shape[2] > _CLEAR_CHI_SQUARE)


def _viewed(profile_uv: Floats, noise_uv: Floats, epochs: int, views: Floats) -> _ViewedControl:
    """A control from its profile (channels, bins), which is the mean of `epochs` epochs.

    `noise_uv` (channels, samples, bins) holds samples of one epoch's noise. `views` is (views, bins, coordinates).
    """
    noise = noise_uv[:, None] @ views  # (channels, views, samples, coordinates)
    covariance = np.einsum("cvsk,cwsk->cvwk", noise, noise) / noise.shape[2] / epochs
    return _ViewedControl((profile_uv @ views).transpose(1, 0, 2), covariance)


def _shares(
    values: Floats, viewed: dict[SegmentEpochs, _ViewedControl], weights: Floats
) -> dict[SegmentEpochs, Floats]:
    """The shares (channels, views) of each control, by weighted least squares.

    `values` and `weights` are (channels, coordinates). Noise in the controls would make the shares too small, so
    its expected power is subtracted from the normal equations.
    """
    if not viewed:
        return {}
    shares = []
    for channel, own_weights in enumerate(weights):
        columns = np.vstack([each.values[channel] for each in viewed.values()])  # (views, coordinates)
        prior = np.eye(len(columns)) / _SHARE_SD**2
        noise = (
            block_diag(*(each.noise[channel] @ own_weights for each in viewed.values())) + ROUNDING * prior
        )
        powers, directions = eigh((columns * own_weights) @ columns.T, noise)
        # In a direction that is mostly noise, at most half is taken off.
        cleared = (noise @ directions * np.maximum(powers - 1, powers / 2)) @ (noise @ directions).T
        shares.append(np.linalg.solve(cleared + prior, columns @ (own_weights * values[channel])))
    ends = np.cumsum([each.values.shape[1] for each in viewed.values()])
    return dict(zip(viewed, np.split(np.array(shares), ends[:-1], axis=1), strict=True))


def _difference_shares(found: Controls, space: WaveSpace, mastoids: tuple[int, int]) -> Floats:
    """(channels,): the shares of ipsi minus contra. Zero unless the mastoids differ by more than their waves may."""
    values = found.profile_uv() @ space.transform.T
    noise = found.noise_uv() @ space.transform.T / np.sqrt(found.epochs.table.added)
    difference, difference_noise = (each[mastoids[0]] - each[mastoids[1]] for each in (values, noise))
    variance = float(np.mean(difference_noise**2)) + TINY
    # Larger waves differ by more, so the allowance grows with what the two sides share.
    shared_waves = values[list(mastoids), :WAVE_FEATURES].mean(axis=0)
    waves_uv2 = max(
        _WAVES_UV**2, shared_waves @ shared_waves / (space.wave_power[:WAVE_FEATURES].sum() + TINY)
    )
    allowed = variance + _DIFFERENCE_SHARE**2 * waves_uv2 * space.wave_power
    chi_square = float(np.sum(difference**2 / allowed))
    if not misfit_of(chi_square, len(difference)):
        return np.zeros(len(values))
    weights = 1 / (variance + _WAVES_UV**2 * space.wave_power)
    # The noise that a channel shares with the difference is no artifact.
    shared = np.mean(noise * difference_noise, axis=(1, 2)) * weights.sum()
    power = difference**2 @ weights
    return np.asarray(
        (values @ (weights * difference) - shared) / max(power - variance * weights.sum(), power / 2)
    )
