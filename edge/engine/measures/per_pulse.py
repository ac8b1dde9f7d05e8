"""What eFFR and eABR share: the cleaned average pulse, and the test for waves in it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.artifact import decays
from edge.engine.artifact.controls import Controls, is_control, no_controls
from edge.engine.artifact.group import Removals
from edge.engine.artifact.lag_model import lag_model
from edge.engine.artifact.removal import Removal
from edge.engine.artifact.wave_prior import wave_shapes
from edge.engine.artifact.wave_space import (
    CANCELLING,
    NULLED_TAUS_MS,
    WAVE_FEATURES,
    locked_hum_uv,
    wave_bins,
)
from edge.engine.epochs.grid import LagGrid, length, per_grid
from edge.engine.epochs.segment_epochs import SegmentEpochs
from edge.engine.epochs.table import Readout
from edge.engine.input import mains
from edge.engine.measures import verdicts
from edge.engine.measures.context import MeasureContext, SegmentSize
from edge.engine.measures.measure import Measure
from edge.engine.measures.reading import Pooling
from edge.engine.measures.verdicts import Verdict
from edge.engine.measures.wave_origin import WaveOrigin, wave_origin
from edge.engine.statistics.hotelling import FeatureMean
from edge.engine.statistics.nulling import NullingProjector
from edge.engine.steps import Steps, all_at_once
from protocol.results import Notice
from protocol.results.warning_text import listed

_FEWEST_FOR_NOISE = 3  # epochs, which give two differences
_HUM_TO_WARN_UV = 0.5  # in a bad room, and so a fifth of an eABR in a usual one
_MOST_HUM_SHARE = 0.4  # of the bins: where hum takes more, the rate is to blame if no waves show


@per_grid
def _projector(grid: LagGrid, epoch_s: float) -> NullingProjector:
    bins = wave_bins(grid)
    return NullingProjector(
        whitener=np.diag(np.sqrt(grid.widths_ms[bins] / grid.widths_ms[bins].sum())),
        decays=decays.shapes(grid.edges_of(bins), NULLED_TAUS_MS).means,
        nuisances=np.column_stack([np.ones(length(bins)), locked_hum_uv(grid, epoch_s)[bins]]),
        waves=wave_shapes(grid)[bins],
        features=WAVE_FEATURES,
    )


class PulseFeatures(NamedTuple):
    """A measure's features of the cleaned average pulse, under the plan's method and under `auto`."""

    removals: Removals
    own: FeatureMean
    reference: FeatureMean
    waves: FeatureMean
    """The features that no decays can fill."""
    verdicts: list[Verdict]
    pooled_verdict: Verdict | None
    notices: tuple[Notice, ...]


@dataclass(frozen=True, eq=False)
class _Applied:
    removals: Removals
    controls: Controls
    obstacles: list[Verdict | None]
    """By channel, why waves can't be sought."""
    origin: WaveOrigin | None


class PerPulseMeasure(Measure):
    """Its readout gives `auto`'s features, then those that only waves can fill. Another method has a second."""

    def __init__(self, context: MeasureContext) -> None:
        super().__init__(context)
        self._applied: _Applied | None = None
        self._method_name, self._name_in_controls = (
            f"{self.name} method",
            f"{self.name} of {self.segment.name}",
        )

    @staticmethod
    def pulse_readout_bytes(size: SegmentSize, features: int) -> int:
        """What `read_cleaned_pulse` keeps, in each control's table too: weights for each channel and the difference."""
        copies = (1 if size.plan.artifact.method == "auto" else 2) * features + WAVE_FEATURES
        controls = sum(map(is_control, size.plan.segments))
        return size.readout_bytes(
            copies + controls * (features + WAVE_FEATURES), weight_sets=2 * size.channels
        )

    @property
    def removals(self) -> Removals | None:
        """Those that the readout was set by."""
        return self._applied.removals if self._applied else None

    def see_control(self, epochs: SegmentEpochs) -> bool:
        """Its controls' epochs change it too."""
        return bool(self._applied and epochs in self._applied.controls.segments)

    def read_cleaned_pulse(self, weights: Floats) -> Steps[None]:
        """Set the readout, so that `pulse_features` gives `weights` (bins, features) of the cleaned profile."""
        if not (removals := self.group.fit.direct):
            return
        controls, origin, fit = no_controls(self.epochs), None, self.group.fit.per_pulse
        if fit and self.epochs in fit.controls:
            controls = fit.controls[self.epochs]
            origin = yield from wave_origin(fit.space, controls, self.group.fit.mastoids)
            if fit.removals and not is_control(self.segment):
                removals = Removals(removals.method if removals.is_checked else fit.removals, fit.removals)
        wave_weights = np.zeros((len(removals.method), len(weights), WAVE_FEATURES))
        obstacles = yield from self._fill_wave_weights(controls, origin, wave_weights)
        own, difference = through(removals.reference or removals.method, weights)
        readout = Readout(
            np.concatenate([own, wave_weights], axis=2),
            np.concatenate([difference, np.zeros_like(wave_weights)], axis=2),
            self.run.channels.mastoids if difference.any() else None,
            prepare=lambda rows: controls.less_difference(controls.own_part(rows)),
        )
        yield
        self.table.set_readout(self.name, readout)
        for control in controls.segments:
            yield
            control.table.set_readout(
                self._name_in_controls, replace(readout, prepare=_for_control(controls, control))
            )
        if removals.is_checked:
            own, difference = map(self.epochs.on_profile, through(removals.method, weights))
            self.table.set_readout(self._method_name, Readout(own, difference, self.run.channels.mastoids))
        self._applied = _Applied(removals, controls, obstacles, origin)

    def pulse_features(self) -> PulseFeatures | None:
        """None until the readout is set."""
        if not (applied := self._applied) or not (features := self.table.mean(self.name)):
            return None
        for control in applied.controls.segments:
            if added := control.table.mean(self._name_in_controls, self.table.pool_weights):
                features = features.plus(added)
        reference, waves = features.part(slice(-WAVE_FEATURES)), features.part(slice(-WAVE_FEATURES, None))
        own = (applied.removals.is_checked and self.table.mean(self._method_name)) or reference
        origins = self._verdicts(applied, waves)
        channels = len(waves.mean)
        notices = self.group.misfit_notices(
            np.array([each.fit.misfit > 0 for each in applied.removals.reference or []])
        )
        notices += self._hum_notices
        if any(twitching := [verdict is verdicts.MYOGENIC for verdict in origins[:channels]]):
            where = f"segment {self.segment.name!r} on {self.run.channels.named(np.array(twitching))}"
            notices += (
                Notice(code="myogenic", message=f"the response to {where} looks like a facial muscle's"),
            )
        pooled = origins[-1] if waves.pooled else None
        return PulseFeatures(applied.removals, own, reference, waves, origins[:channels], pooled, notices)

    def pooling(self, features: PulseFeatures, detecting: FeatureMean) -> Pooling:
        """For a reading whose `significant` is of these features."""
        return Pooling(self.table.pool_weights, detecting, features.waves, features.pooled_verdict)

    def cleaned_pulse_uv(self) -> Floats | None:
        """(channels, bins): the cleaned average pulse. None until the readout is set."""
        if not self._applied:
            return None
        removals, controls, mastoids = (
            self._applied.removals,
            self._applied.controls,
            self.run.channels.mastoids,
        )
        profile_uv = (
            self.epochs.profile_uv if removals.is_checked else controls.less_difference(controls.profile_uv())
        )
        difference_uv = profile_uv[mastoids[0]] - profile_uv[mastoids[1]] if mastoids else None
        cleaned_uv = profile_uv.copy()
        for channel, removal in enumerate(removals.method):
            if removal.cleaning is not None:
                cleaned_uv[channel] = removal.cleaning @ profile_uv[channel]
            if removal.difference_cleaning is not None and difference_uv is not None:
                cleaned_uv[channel] += removal.difference_cleaning @ difference_uv
        return cleaned_uv

    @cached_property
    def _hum_notices(self) -> tuple[Notice, ...]:
        rate_pps = 1000 / self.grid.period_ms
        lines_hz, sizes_uv = mains.lines_locked_to(rate_pps, math.inf)
        if not self.grid.tracked or not (sizes_uv > _HUM_TO_WARN_UV).any():
            return ()
        where = f"segment {self.segment.name!r} on {listed(self.run.channels.names)}"
        locked = f"any hum at {lines_hz[sizes_uv.argmax()]:g} Hz keeps step with {rate_pps:.0f} pps"
        message = f"{locked}, and adds to the amplitudes of {where}; move the rate by a few pulses a second"
        return (Notice(code="mains_locked", message=message),)

    def _verdicts(self, applied: _Applied, waves: FeatureMean) -> list[Verdict]:
        """By channel, and last for the pooled one."""
        weights, mixtures = self.table.pool_weights, np.eye(len(waves.mean))
        obstacles, has_waves = list(applied.obstacles), waves.significant(self.alpha)
        if waves.pooled:
            obstacles.append(
                next((each for each, weight in zip(obstacles, weights, strict=True) if each and weight), None)
            )
            has_waves, mixtures = (
                np.append(has_waves, waves.pooled.significant(self.alpha)),
                np.vstack([mixtures, weights]),
            )
        hum_share = locked_hum_uv(self.grid, self.epochs.resolving_s).shape[1] / self.epochs.bins
        without = verdicts.HUM_LOCKED if hum_share > _MOST_HUM_SHARE else verdicts.NO_WAVES
        found = [verdicts.WAVES if self.group.vouches_for(self.epochs) else verdicts.TOO_EARLY] * len(
            mixtures
        )
        if applied.origin and verdicts.WAVES in found:
            # Subtracting the mastoids' difference can take a muscle's waves away, and it must still be named.
            asked = has_waves | applied.controls.difference_shares.any()
            if asked.any():
                answers = iter(applied.origin.verdicts(mixtures[asked], max(1, *waves.epochs)))
                found = [next(answers) if is_asked else without for is_asked in asked]
        return [
            obstacle or (verdict if has or verdict is verdicts.MYOGENIC else without)
            for obstacle, verdict, has in zip(obstacles, found, has_waves, strict=True)
        ]

    def _fill_wave_weights(
        self, controls: Controls, origin: WaveOrigin | None, weights: Floats
    ) -> Steps[list[Verdict | None]]:
        """Fill in `weights` (channels, bins, wave features), or say by channel why there can be none."""
        grid, bins, epoch_s = self.grid, wave_bins(self.grid), self.epochs.resolving_s
        obstacle = self.verdict_without_tracking() if grid.pulsed else None
        hum_terms = locked_hum_uv(grid, epoch_s).shape[1]
        if length(bins) < 2 * WAVE_FEATURES + hum_terms:
            obstacle = obstacle or (
                verdicts.HUM_LOCKED if length(bins) >= 2 * WAVE_FEATURES else verdicts.NO_ROOM
            )
        if self.table.added < _FEWEST_FOR_NOISE or (grid.pulsed and not origin):
            fitted = self.segment.name in self.group.fit.epochs
            obstacle = obstacle or (verdicts.NO_ROOM if fitted and grid.pulsed else verdicts.TOO_EARLY)
        if obstacle:
            return [obstacle] * len(weights)
        if origin:
            noise_uv2 = origin.space.least_noise_uv2
        else:
            noise_rows_uv = self.table.noise_rows(slice(self.epochs.bins))
            noise_uv2 = all_at_once(lag_model(grid, grid.clean_bins, noise_rows_uv)).least_noise_uv2
        tails_uv = CANCELLING * np.ptp(controls.less_difference(controls.profile_uv())[:, bins], axis=1)
        obstacles: list[Verdict | None] = []
        for channel, noise_uv in enumerate(np.sqrt(noise_uv2 / self.table.added)):
            found = _projector(grid, epoch_s).readout(tails_uv[channel], noise_uv)
            weights[channel, bins] = 0 if found is None else found
            obstacles.append(verdicts.NO_ROOM if found is None else None)
            if channel % 2 == 0:
                yield
        return obstacles


def _for_control(controls: Controls, control: SegmentEpochs) -> Callable[[Floats], Floats]:
    return lambda rows: controls.less_difference(controls.control_part(control, rows))


def through(removals: Sequence[Removal], weights: Floats) -> tuple[Floats, Floats]:
    """The weights on a raw profile, and on ipsi minus contra, that equal `weights` (bins, features) on a cleaned one.

    Both are (removals, bins, features).
    """
    own, difference = np.zeros((2, len(removals), *weights.shape))
    for index, removal in enumerate(removals):
        own[index] = weights if removal.cleaning is None else removal.cleaning.T @ weights
        if removal.difference_cleaning is not None:
            difference[index] = removal.difference_cleaning.T @ weights
    return own, difference
