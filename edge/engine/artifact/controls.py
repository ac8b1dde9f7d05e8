"""Measures the artifact, where the recording allows, instead of modelling it.

A witness is a profile that shows artifact and no response: the part that inverts with the pulses' polarity, a
control segment, or ipsi minus contra. A share of each is subtracted from the average pulse, if it holds something
that decays don't explain. Nothing trusts the result: the tests of origin are made on what is left.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edge.engine.arrays import TINY, Floats
from edge.engine.artifact.tail_search import misfit_of
from edge.engine.artifact.wave_space import WAVE_FEATURES, WaveSpace
from edge.engine.epochs.segment_epochs import SegmentEpochs
from protocol.plan import Segment

# The RMS of the waves that are allowed for in a channel, which is a large eABR's; and their share in ipsi minus contra.
_WAVES_UV, _DIFFERENCE_SHARE = 0.5, 0.2
# A witness counts from this chi-square on, beyond its degrees of freedom: its share is then known to about a tenth.
_CLEAR_CHI_SQUARE = 80.0
_SHARE_SD = 3.0  # a prior that only keeps two witnesses that look alike from cancelling each other


def is_control(segment: Segment) -> bool:
    """Whether the plan says that it evokes nothing."""
    return segment.control or segment.current_ua == 0


@dataclass(frozen=True, eq=False)
class Controls:
    """How much of each witness is subtracted from one segment's profile. Each share is (channels,)."""

    epochs: SegmentEpochs
    inverting_shares: Floats
    segments: dict[SegmentEpochs, Floats]
    mastoids: tuple[int, int] | None
    difference_shares: Floats
    """Of ipsi minus contra, once the others have been subtracted."""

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
        """From a control's rows to what is added for them: (channels, rows, bins)."""
        return -self.segments[control][:, None, None] * rows_uv[..., : control.bins]

    def less_difference(self, profiles_uv: Floats) -> Floats:
        """(channels, ..., bins)."""
        if not self.mastoids or not self.difference_shares.any():
            return profiles_uv
        difference_uv = profiles_uv[self.mastoids[0]] - profiles_uv[self.mastoids[1]]
        return np.asarray(profiles_uv - np.multiply.outer(self.difference_shares, difference_uv))

    def profile_uv(self) -> Floats:
        """(channels, bins): the present mean, with the two sides still as they are."""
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
    witnesses_uv = [each.profile_uv for each in controls] + [
        epochs.mean_row_uv[:, -epochs.bins :]
    ] * epochs.alternates
    counts = np.array([each.table.added for each in controls] + [epochs.table.added] * epochs.alternates)
    sds = space.noise_sds(epochs.table.noise_rows(slice(epochs.bins)))  # (channels,), of one epoch
    none, shares = np.zeros(len(sds)), np.zeros((len(sds), len(counts)))
    if len(counts):
        values, witnesses = (
            epochs.profile_uv @ space.transform.T,
            np.stack(witnesses_uv, axis=1) @ space.transform.T,
        )
        variances = sds[:, None] ** 2 / counts  # (channels, witnesses)
        beyond_noise = (witnesses**2).sum(axis=2) / variances - len(space.transform)
        # A witness that is clear on any channel is used on all, so that the two sides stay comparable.
        used = (beyond_noise > _CLEAR_CHI_SQUARE).any(axis=0)
        for channel in range(len(sds) * bool(used.any())):
            weights = 1 / (sds[channel] ** 2 / epochs.table.added + _WAVES_UV**2 * space.wave_power)
            shares[channel, used] = _shares(
                values[channel], witnesses[channel, used], variances[channel, used], weights
            )
    by_segment: dict[SegmentEpochs, Floats] = {
        control: own for control, own in zip(controls, shares.T, strict=False) if own.any()
    }
    found = Controls(epochs, shares[:, -1] if epochs.alternates else none, by_segment, None, none)
    if not mastoids:
        return found
    return Controls(
        epochs, found.inverting_shares, by_segment, mastoids, _difference_shares(found, space, mastoids)
    )


def _shares(values: Floats, witnesses: Floats, variances: Floats, weights: Floats) -> Floats:
    """Weighted least squares of `values` (coordinates,) on `witnesses` (witnesses, coordinates).

    The witnesses' own noise, with `variances` (witnesses,), would make the shares too small, and is allowed for.
    """
    products, noise = (witnesses * weights) @ witnesses.T, variances * weights.sum()
    powers, directions = np.linalg.eigh(products / np.sqrt(np.outer(noise, noise)))
    # In a direction that is mostly noise, at most half is taken off.
    cleared = (
        (directions * np.maximum(powers - 1, powers / 2)) @ directions.T * np.sqrt(np.outer(noise, noise))
    )
    return np.asarray(
        np.linalg.solve(cleared + np.eye(len(noise)) / _SHARE_SD**2, witnesses @ (weights * values))
    )


def _difference_shares(found: Controls, space: WaveSpace, mastoids: tuple[int, int]) -> Floats:
    """(channels,); zero unless the mastoids differ by more than their waves may."""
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
