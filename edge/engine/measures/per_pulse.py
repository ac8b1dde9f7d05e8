"""What eFFR and eABR share: the cleaned average pulse, and the model's verdicts on it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Flags, Floats
from edge.engine.artifact.controls import Controls, is_control, no_controls
from edge.engine.artifact.group import Removals
from edge.engine.artifact.removal import Removal
from edge.engine.artifact.wave_space import (
    locked_hum_uv,
)
from edge.engine.epochs.segment_epochs import SegmentEpochs
from edge.engine.epochs.table import EpochTable, Readout
from edge.engine.input import mains
from edge.engine.measures import verdicts
from edge.engine.measures.context import MeasureContext, SegmentSize
from edge.engine.measures.measure import Measure
from edge.engine.measures.reading import Pooling
from edge.engine.measures.verdicts import Verdict
from edge.engine.statistics.hotelling import FeatureMean
from edge.engine.steps import Steps
from protocol.results import Notice
from protocol.results.warning_text import listed

_HUM_TO_WARN_UV = 0.5  # in a bad room, and so a fifth of an eABR in a usual one
_MOST_HUM_SHARE = 0.4  # of the bins: where hum takes more, the rate is to blame if no waves show


class PulseFeatures(NamedTuple):
    """A measure's features of the cleaned average pulse, under the plan's method and under `auto`."""

    removals: Removals
    own: FeatureMean
    reference: FeatureMean
    verdicts: list[Verdict]
    """By channel."""
    pooled_verdict: Verdict
    notices: tuple[Notice, ...]


@dataclass(frozen=True, eq=False)
class _Applied:
    removals: Removals
    controls: Controls


class PerPulseMeasure(Measure):
    """Its readout gives `auto`'s features. Another method has a second readout."""

    def __init__(self, context: MeasureContext) -> None:
        super().__init__(context)
        assert context.wave_origin
        self._origin = context.wave_origin
        self._applied: _Applied | None = None
        self._method_name, self._name_in_controls = (
            f"{self.name} method",
            f"{self.name} of {self.segment.name}",
        )

    @staticmethod
    def pulse_readout_bytes(size: SegmentSize, features: int) -> int:
        """What `read_cleaned_pulse` keeps, in each control's table too: weights for each channel and the difference."""
        copies = (1 if size.plan.artifact.method == "auto" else 2) * features
        controls = sum(map(is_control, size.plan.segments))
        return size.readout_bytes(copies + controls * features, weight_sets=2 * size.channels)

    @property
    def removals(self) -> Removals | None:
        """Those that the readout was set by."""
        return self._applied.removals if self._applied else None

    def weigh(self) -> Steps[None]:
        """Whichever of a segment's eFFR and eABR comes first does the work for both."""
        return self._origin.update()

    def see_control(self, epochs: SegmentEpochs) -> bool:
        """Its controls' epochs change it too."""
        return bool(self._applied and epochs in self._applied.controls.segments)

    def read_cleaned_pulse(self, weights: Floats) -> None:
        """Set the readout, so that `pulse_features` gives `weights` (bins, features) of the cleaned profile."""
        if not (removals := self.group.fit.direct):
            return
        controls, fit = no_controls(self.epochs), self.group.fit.per_pulse
        if fit and self.epochs in fit.controls:
            controls = fit.controls[self.epochs]
            if fit.removals and not is_control(self.segment):
                removals = Removals(removals.method if removals.is_checked else fit.removals, fit.removals)
        own, difference = through(removals.reference or removals.method, weights)
        readout = Readout(
            own,
            difference,
            self.run.channels.mastoids if difference.any() else None,
            prepare=lambda rows: controls.less_difference(controls.own_part(rows)),
        )
        self.table.set_readout(self.name, readout)
        for control in controls.segments:
            control.table.set_readout(
                self._name_in_controls, replace(readout, prepare=_for_control(controls, control))
            )
        if removals.is_checked:
            own, difference = map(self.epochs.on_profile, through(removals.method, weights))
            self.table.set_readout(self._method_name, Readout(own, difference, self.run.channels.mastoids))
        self._applied = _Applied(removals, controls)

    def pulse_features(self) -> PulseFeatures | None:
        """None until the readout is set."""
        if not (applied := self._applied):
            return None
        # A published method keeps the papers' noise, which is the scatter between epochs.
        mean_of = EpochTable.mean if applied.removals.is_checked else EpochTable.early_mean
        if not (reference := mean_of(self.table, self.name)):
            return None
        for control in applied.controls.segments:
            if added := mean_of(control.table, self._name_in_controls, self.table.pool_weights):
                reference = reference.plus(added)
        own = (applied.removals.is_checked and self.table.mean(self._method_name)) or reference
        origins, channels = self._verdicts(), len(reference.mean)
        notices = self.group.misfit_notices(
            np.array([each.fit.misfit > 0 for each in applied.removals.reference or []])
        )
        notices += self._hum_notices
        if (beside := self._origin.beside_a_rival()).any():
            where = f"segment {self.segment.name!r} on {self.run.channels.named(beside)}"
            message = f"an artifact or a muscle lies beside the response to {where}; amplitudes may be biased"
            notices += (Notice(code="tail_misfit", message=message),)
        if any(twitching := [verdict is verdicts.MYOGENIC for verdict in origins[:channels]]):
            where = f"segment {self.segment.name!r} on {self.run.channels.named(np.array(twitching))}"
            notices += (
                Notice(code="myogenic", message=f"the response to {where} looks like a facial muscle's"),
            )
        return PulseFeatures(applied.removals, own, reference, origins[:channels], origins[-1], notices)

    def pooling(self, features: PulseFeatures, detecting: FeatureMean, shown: Flags) -> Pooling:
        """For a reading whose T² is of these features. `shown` is as in `Pooling`."""
        holds = self._origin.holds_overall()
        return Pooling(self.table.pool_weights, detecting, features.pooled_verdict, holds, shown)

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

    def _verdicts(self) -> list[Verdict]:
        """By channel, and last for the pooled one if there are several."""
        found = self._origin.verdicts()
        if obstacle := self._obstacle():
            return [obstacle] * len(found)
        if self._hum_share > _MOST_HUM_SHARE:
            return [verdicts.HUM_LOCKED if each is verdicts.NO_WAVES else each for each in found]
        return found

    def _obstacle(self) -> Verdict | None:
        """Why waves can't be sought, if they can't."""
        if self.grid.pulsed and (untracked := self.verdict_without_tracking()):
            return untracked
        if not self._origin.has_room:
            return verdicts.HUM_LOCKED if self._hum_share > _MOST_HUM_SHARE else verdicts.NO_ROOM
        return None if self.group.vouches_for(self.epochs) else verdicts.TOO_EARLY

    @property
    def _hum_share(self) -> float:
        return float(locked_hum_uv(self.grid, self.epochs.resolving_s).shape[1] / self.epochs.bins)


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
