"""eASSR: the steady state at the modulation frequency."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.artifact.group import Removals
from edge.engine.epochs.epoch import Epoch
from edge.engine.epochs.table import Readout
from edge.engine.input import mains
from edge.engine.measures import latencies, reference_check, verdicts
from edge.engine.measures.context import MeasureContext, SegmentSize
from edge.engine.measures.delay_test import DELAY_RANGE_MS, delay_verdicts
from edge.engine.measures.drift import DriftSearch
from edge.engine.measures.measure import Measure
from edge.engine.measures.reading import AcrossSegments, Reading
from edge.engine.measures.sweep import BlankingSweep
from edge.engine.measures.verdicts import Verdict
from edge.engine.statistics.hotelling import FeatureMean
from edge.engine.steps import Steps
from protocol.same_stimulus import stimulus

# The features are three phasors: the method's, `auto`'s, and `auto`'s with every caution against slow tails.
_METHOD, _REFERENCE, _CAUTIOUS = slice(0, 2), slice(2, 4), slice(4, 6)
# The boundary is about four standard deviations, for noise that is read often. A fixed error needs only two, and
# each axis has half of its variance: (2 / 4)² / 2.
_HIDDEN_VARIANCE_SHARE = 1 / 8
_SAME_WAY_COSINE = 0.6  # two phasors point the same way within 53°. Tuned.


@dataclass(frozen=True, eq=False)
class _Applied:
    """A fit, as it bears on this frequency."""

    removals: Removals
    fit_covariance_uv2: Floats
    """(channels, 2, 2): the reference's errors that the scatter can't show."""
    hidden_covariance_uv2: Floats
    """(channels, 2, 2): the same for the cautious phasor."""


class Assr(Measure):
    """Each segment is judged alone by whether its tail has ended, and then with the others by its delay."""

    def __init__(self, context: MeasureContext) -> None:
        super().__init__(context)
        self._frequency_hz = self.segment.played_modulation_hz or 0.0
        self._applied: _Applied | None = None
        self.generator: Hashable = self.grid, stimulus(self.segment, "modulation_frequency", "rate")
        self._drift: DriftSearch | None = None
        if self.clock_is_unknown and DriftSearch.is_needed(self._frequency_hz, context.trial.duration_s):
            self._drift = DriftSearch(self._frequency_hz, context.trial.duration_s, len(self.run.channels))
        self.sweep = BlankingSweep(
            context,
            [1],
            lambda removal: self.epochs.on_demodulated(removal.steady_weights(self._frequency_hz)[None]),
        )

    @classmethod
    def memory_bytes(cls, size: SegmentSize) -> int:
        """One readout, and the sweep's."""
        return size.readout_bytes(_CAUTIOUS.stop, weight_sets=size.channels) + BlankingSweep.memory_bytes(
            size, 1
        )

    def add(self, epoch: Epoch) -> bool:
        """The segment's table has all that is needed, except to follow a sound's drift."""
        own = super().add(epoch)
        if own and self._drift and epoch.demodulated_uv is not None:
            phasors_uv = epoch.demodulated_uv[:, 0] / self.grid.sinusoid(self._frequency_hz)[0]
            self._drift.add(phasors_uv, epoch.valid, epoch.place.start_stim_s + self.segment.duration_s / 2)
        return own

    def unfollowed_s(self) -> float:
        """Only within an epoch."""
        return self.segment.duration_s

    def apply_fit(self) -> Steps[None]:
        """Set the three phasors' readout."""
        if not (removals := self.group.fit.filtered):
            return
        spatial, channels = self.group.fit.spatial_matrix, len(removals.method)
        demodulated_uv = (
            self.epochs.demodulated_uv if spatial is None else spatial @ self.epochs.demodulated_uv
        )
        own, reference, cautious = np.zeros((3, channels, self.epochs.bins), np.complex128)
        fit_covariance_uv2, hidden_covariance_uv2 = np.zeros((2, channels, 2, 2))
        for channel, removal in enumerate(removals.method):
            own[channel] = reference[channel] = removal.steady_weights(self._frequency_hz)
            if not removals.reference:
                continue
            steady = removals.reference[channel].steady_state(self._frequency_hz)
            if removals.is_checked:
                reference[channel] = steady.weights()
            fit_covariance_uv2[channel] = steady.covariance_uv2(demodulated_uv[channel])
            pulse_uv = float(np.abs(demodulated_uv[channel] - demodulated_uv[channel, -1]).max())
            if readout := steady.cautious(pulse_uv):
                cautious[channel] = readout.weights
                hidden_covariance_uv2[channel] = (
                    _HIDDEN_VARIANCE_SHARE * readout.hidden_variance_uv2 * np.eye(2)
                )
            yield
        weights = np.concatenate(
            [self.epochs.on_demodulated(each) for each in (own, reference, cautious)], axis=2
        )
        self.table.set_readout(self.name, Readout(weights, spatial_filter=spatial))
        self._applied = _Applied(removals, fit_covariance_uv2, hidden_covariance_uv2)

    def read(self) -> list[Reading]:
        """Verdicts here rest on this frequency alone. The delay across frequencies may settle the others."""
        if not (applied := self._applied) or not (features := self.table.mean(self.name)):
            return []
        removals, own = applied.removals, features.part(_METHOD)
        reference = features.part(_REFERENCE).widened(applied.fit_covariance_uv2)
        cautious = features.part(_CAUTIOUS).widened(applied.hidden_covariance_uv2)
        uncertain = (
            [each.uncertain for each in removals.reference] if removals.reference else self.grid.pulsed
        )
        reading = self.steady_reading(
            harmonic=1,
            phasor=reference if removals.method is removals.reference else own,
            methods=[removal.method for removal in removals.method],
            origins=self._verdicts_alone(reference, cautious),
            unseen_error_uv=np.where(uncertain, np.nan, 0.0),
        )
        if removals.is_checked:
            reading = reference_check.checked(reading, reference, np.maximum(reference.noise, own.noise))
        return [self._drift.applied(reading) if self._drift else reading]

    @classmethod
    def across_segments(cls, readings: dict[Self, list[Reading]]) -> AcrossSegments:
        """The group delays, and what they say of each segment's origin."""
        found = AcrossSegments()
        for measures in latencies.by_generator(readings):
            read = {measure: reading for measure in measures for reading in readings[measure]}
            found.revised |= cls._revised_by_delay(read)
            found.group_delays += latencies.group_delays(list(read.values()), DELAY_RANGE_MS)
            found.sweep += latencies.sweep_points(measures, DELAY_RANGE_MS)
        return found

    @classmethod
    def _revised_by_delay(cls, readings: dict[Self, Reading]) -> dict[Reading, Reading]:
        measures = [each for each in readings if each.grid.tracked and not mains.is_mains(each._frequency_hz)]
        frequencies_hz = [measure._frequency_hz for measure in measures]
        if len(set(frequencies_hz)) < 2:
            return {}
        # The fit's own errors are nearly the same at every frequency, like a tail's, so only the scatter counts.
        phasors = [readings[measure].tested.scatter for measure in measures]
        envelopes = [measure.epochs.envelope for measure in measures]
        by_delay = delay_verdicts(np.array(frequencies_hz), phasors, envelopes, measures[0].alpha)
        revised = {}
        for measure, by_channel in zip(measures, by_delay, strict=True):
            reading = readings[measure]
            origins = [
                delayed
                if delayed and (alone is verdicts.NEEDS_FREQUENCIES or delayed is verdicts.UNDELAYED)
                else alone
                for alone, delayed in zip(reading.verdicts, by_channel, strict=True)
            ]
            revised[reading] = reading.with_verdicts(origins)
        return revised

    def _verdicts_alone(self, reference: FeatureMean, cautious: FeatureMean) -> list[Verdict]:
        channels = len(reference.mean)
        if mains.is_mains(self._frequency_hz):
            return [verdicts.MAINS] * channels
        if without_tracking := self.verdict_without_tracking():
            return [without_tracking] * channels
        if not self.group.vouches_for(self.epochs):
            return [verdicts.TOO_EARLY] * channels
        # Any slow remainder puts the truth between the two, so both must be clear of zero on the same side.
        product = reference.phasor * cautious.phasor.conj()
        ended = product.real > _SAME_WAY_COSINE * np.abs(product)
        if ended.any():
            ended &= cautious.significant(self.alpha)
        return [verdicts.TAIL_ENDED if has_ended else verdicts.NEEDS_FREQUENCIES for has_ended in ended]
