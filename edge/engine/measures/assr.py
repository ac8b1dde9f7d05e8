"""eASSR: the steady state at the modulation frequency."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from edge.engine.arrays import Complexes, Floats, to_real
from edge.engine.artifact.group import Removals
from edge.engine.epochs.epoch import Epoch
from edge.engine.epochs.table import Readout
from edge.engine.input import mains
from edge.engine.measures import latencies, reference_check, sides, verdicts
from edge.engine.measures.across_frequencies import drift_share
from edge.engine.measures.assr_stimulus import JointEstimate, SegmentPhasors, judge_together
from edge.engine.measures.context import FLOAT_BYTES, MeasureContext, SegmentSize
from edge.engine.measures.drift import DriftSearch
from edge.engine.measures.measure import Measure
from edge.engine.measures.reading import AcrossSegments, Reading
from edge.engine.measures.scalp_phasors import PARTS, SoundPhasors
from edge.engine.measures.sound_origin import SoundEstimate, SoundOrigin
from edge.engine.measures.steady_origin import SegmentReadouts, SteadyOrigin
from edge.engine.measures.sweep import BlankingSweep
from edge.engine.measures.verdicts import Verdict
from edge.engine.model.phasors import BRAINSTEM_FROM_HZ, Design, can_tell
from edge.engine.pulses.timing import frame_samples
from edge.engine.statistics.hotelling import FeatureMean
from edge.engine.statistics.pooling import common_weights
from edge.engine.steps import Steps
from protocol.plan import Plan, Segment
from protocol.plan.same_stimulus import stimulus

# The features are five phasors, each as a real and an imaginary part. These three are the readouts of
# `across_frequencies`: over the whole interval, between the pulses, and with the fitted decays nulled.
_READOUTS = slice(0, 6)
# Among those readouts, this is the phasor over the whole interval, with no artifact removed.
_WHOLE = slice(0, 2)
# Among those readouts, this is the phasor with the fitted decays nulled, which is the method `auto`'s.
_REFERENCE = slice(4, 6)
# This is the phasor that the plan's artifact method gives.
_METHOD = slice(6, 8)
# This is `auto`'s phasor when any slope that remains is taken for a slow tail.
_CAUTIOUS = slice(8, 10)
# The group delays that are tried: a tail's and a response's, with a margin on each side.
_DELAY_RANGE_MS = (-20.0, 130.0)
# This share of a hidden error's variance is added to each axis of a phasor. The sequential boundary lies at about
# four standard deviations, because noise is tested again and again, but a fixed error needs only two. Each axis has
# half of the variance, which gives (2 / 4)² / 2.
_HIDDEN_VARIANCE_SHARE = 1 / 8
_SAME_WAY_COSINE = 0.6  # two phasors point the same way within 53°. Tuned.
_LONG_INTERVAL_MS = 7.0  # an artifact with a memory of 10 ms can't stay level over so long


@dataclass(frozen=True, eq=False)
class _Applied:
    """A fit, as it bears on this frequency."""

    removals: Removals
    fit_covariance_uv2: Floats
    """(channels, 2, 2): the reference's errors that the scatter can't show."""
    hidden_covariance_uv2: Floats
    """(channels, 2, 2): the same for the cautious phasor."""
    hum_variances_uv2: Floats
    """(readouts, channels): of the hum that may stay in each."""


def _apart_from_frequency(segment: Segment) -> Hashable:
    """Equal for segments that play one stimulus at several frequencies. Each may have a sound file of its own."""
    without_file = segment.model_copy(update={"sound_file": None, "sound_envelope": None})
    return stimulus(without_file, "modulation_frequency", "rate")


def _has_processor(segment: Segment, plan: Plan) -> bool:
    """Whether it is a sound, and the plan names a processor or gives another sign of an implant."""
    return not segment.rate_pps and verdicts.steady_sound([segment], plan).origin != "neural"


class Assr(Measure):
    """Each segment is judged alone by whether its tail has ended, and then with the others by its delay."""

    def __init__(self, context: MeasureContext) -> None:
        super().__init__(context)
        self._frequency_hz = self.segment.played_modulation_hz or 0.0
        self._applied: _Applied | None = None
        self._features_state: object = None
        self._features: dict[bytes, FeatureMean | None] = {}
        """By the weights that pool the channels."""
        self._last_phasors: SegmentPhasors | None = None
        alike = _apart_from_frequency(self.segment)
        self.generator: Hashable = self.grid, alike, self._frequency_hz >= BRAINSTEM_FROM_HZ
        self._origin = self.run.steady_origins.setdefault(
            self.generator, SteadyOrigin(self.run.plan, self.run.health)
        )
        self._origin.members[self.segment.name] = self
        self._needs_delay = not self.grid.pulsed and self._sound_needs_delay(alike)
        self._sound: SoundOrigin | None = None
        """It takes the place of `_origin` where there is a pedestal to remove."""
        self._on_scalp: SoundPhasors | None = None
        if self._needs_delay and _has_processor(self.segment, self.run.plan):
            self._join_sound()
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
        """One readout, and the sweep's. Through a processor, also a table of phasors and their noise's covariance."""
        total = size.readout_bytes(_CAUTIOUS.stop, weight_sets=size.channels)
        if _has_processor(size.segment, size.plan):
            total += size.table_bytes(PARTS, PARTS) + 2 * size.channels**2 * FLOAT_BYTES
        return total + BlankingSweep.memory_bytes(size, 1)

    def add(self, epoch: Epoch) -> bool:
        """The segment's table has all that is needed, except to follow a sound's drift or to remove its pedestal."""
        own = super().add(epoch)
        if own and self._on_scalp:
            self._on_scalp.add(epoch)
        if own and self._drift and epoch.demodulated_uv is not None:
            phasors_uv = epoch.demodulated_uv[:, 0] / self.grid.sinusoid(self._frequency_hz)[0]
            self._drift.add(phasors_uv, epoch.valid, epoch.place.start_stim_s + self.segment.duration_s / 2)
        return own

    def weigh(self) -> Steps[None]:
        """Put the stimulus before the model, if that is due."""
        return (self._sound or self._origin).update()

    def readouts(self, pool_weights: Floats) -> SegmentReadouts | None:
        """For the model. None while its origin can't be judged."""
        if self._obstacle() or not self._applied or not (features := self._current_features(pool_weights)):
            return None
        played_at_s = self.epochs.mean_trial * self.context.trial.duration_s
        return SegmentReadouts(features.part(_READOUTS), self._applied.hum_variances_uv2, played_at_s)

    def unfollowed_s(self) -> float:
        """Only within an epoch."""
        return self.segment.duration_s

    def apply_fit(self) -> None:
        """Set the five phasors' readout."""
        if not (removals := self.group.fit.filtered):
            return
        spatial, channels = self.group.fit.spatial_matrix, len(removals.method)
        demodulated_uv = (
            self.epochs.demodulated_uv if spatial is None else spatial @ self.epochs.demodulated_uv
        )
        weights = np.zeros((5, channels, self.epochs.bins), np.complex128)
        whole, between, reference, own, cautious = weights
        whole[:], between[:] = (
            self.grid.phasor_weights(self._frequency_hz),
            self.grid.phasor_weights(self._frequency_hz, self.grid.bins(*self.grid.level_ms)),
        )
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
        on_rows = np.concatenate([self.epochs.on_demodulated(each) for each in weights], axis=2)
        self.table.set_readout(self.name, Readout(on_rows, spatial_filter=spatial))
        hum_uv2 = self._hum_variances_uv2(weights)
        hidden_covariance_uv2 += _HIDDEN_VARIANCE_SHARE * hum_uv2[-1, :, None, None] * np.eye(2)
        self._applied = _Applied(removals, fit_covariance_uv2, hidden_covariance_uv2, hum_uv2[:3])

    def read(self) -> list[Reading]:
        """From this frequency alone. With others beside it, `across_segments` revises it."""
        if not (applied := self._applied) or not (
            features := self._current_features(self.table.pool_weights)
        ):
            return []
        removals, weights = applied.removals, self.table.pool_weights
        reference = features.part(_REFERENCE).widened(applied.fit_covariance_uv2, weights)
        cautious = features.part(_CAUTIOUS).widened(applied.hidden_covariance_uv2, weights)
        origins = self._verdicts_alone(reference, cautious, features.part(_WHOLE))
        unseen_error_uv = np.where(self._uncertain(removals), np.nan, 0.0)
        reading = self._reading(removals, features, reference, origins, unseen_error_uv)
        misfit = self.group.misfit_notices(np.array([each.uncertain for each in removals.reference or []]))
        return [replace(reading, notices=reading.notices + misfit)]

    @classmethod
    def across_segments(cls, readings: dict[Self, list[Reading]]) -> AcrossSegments:
        """Each stimulus's frequencies together: its condition, its segments' estimates, and its group delays."""
        found = AcrossSegments()
        for measures in latencies.by_generator(readings):
            read = {measure: reading for measure in measures for reading in readings[measure]}
            if len(read) > 1:
                # With weights of its own, each segment's pooled artifact would differ, and pass for a late response.
                weights = common_weights(np.array([each.table.pool_weights for each in read]))
                condition, estimates = judge_together(
                    [each._phasors(reading, weights) for each, reading in read.items()],
                    weights,
                    measures[0]._origin,
                )
                for (measure, reading), joint in zip(list(read.items()), estimates, strict=False):
                    found.revised[reading] = read[measure] = measure._revised(joint)
                cleaned: dict[str, SoundEstimate] = {}
                if sound := measures[0]._sound:
                    recorded = {each.segment.name: reading.tested for each, reading in read.items()}
                    condition, cleaned = sound.judge(condition, recorded, weights)
                found.conditions.append(condition)
                for measure, reading in list(read.items()):
                    if own := cleaned.get(measure.segment.name):
                        found.revised[reading] = read[measure] = measure._without_pedestal(own)
                    elif measure._needs_delay and not measure._obstacle():
                        # Another segment's epoch may have settled it.
                        origins = [measure._sound_verdict()] * len(reading.verdicts)
                        found.revised[reading] = reading.with_verdicts(origins)
                if sound:  # a phasor that still holds the pedestal would give the pedestal's delay
                    read = {each: reading for each, reading in read.items() if each.segment.name in cleaned}
            found.group_delays += latencies.group_delays(list(read.values()), _DELAY_RANGE_MS)
            found.sweep += latencies.sweep_points(measures, _DELAY_RANGE_MS)
        return found

    def _join_sound(self) -> None:
        plan, health = self.run.plan, self.run.health
        self._sound = self.run.sound_origins.setdefault(self.generator, SoundOrigin(plan, health))
        if not self._obstacle():
            table = self.run.new_table(PARTS)
            self._on_scalp = SoundPhasors(self._frequency_hz, self.context.trial.duration_s, table, health)
            self._sound.members[self.segment.name] = self._on_scalp

    def _without_pedestal(self, own: SoundEstimate) -> Reading:
        """Where the pedestal hides a response, the estimate stays significant, so that it shows its reason."""
        reading = self._revised(JointEstimate(own.phasor, own.verdicts))
        return replace(reading, significant=reading.significant | own.hidden)

    def _current_features(self, pool_weights: Floats) -> FeatureMean | None:
        """Remembered, since every other frequency's epoch asks for them."""
        if self._features_state != (state := (self._applied, self.table.added)):
            self._features_state, self._features = state, {}
        if (key := pool_weights.tobytes()) not in self._features:
            self._features[key] = self.table.mean(self.name, pool_weights)
        return self._features[key]

    def _uncertain(self, removals: Removals) -> list[bool]:
        """By channel, whether the decays may not hold."""
        if removals.reference:
            return [each.uncertain for each in removals.reference]
        return [self.grid.pulsed] * len(removals.method)

    def _phasors(self, alone: Reading, pool_weights: Floats) -> SegmentPhasors:
        applied, features = self._applied, self._current_features(pool_weights)
        assert applied is not None
        assert features is not None
        known, readouts, obstacle = self._last_phasors, features.part(_READOUTS), self._obstacle()
        if known and known.alone is alone and known.readouts is readouts and known.obstacle is obstacle:
            return known
        self._last_phasors = SegmentPhasors(
            alone,
            readouts,
            applied.hum_variances_uv2,
            applied.fit_covariance_uv2.trace(axis1=1, axis2=2),
            ~np.array(self._uncertain(applied.removals)),
            obstacle,
            pool_weights,
        )
        return self._last_phasors

    def _revised(self, joint: JointEstimate) -> Reading:
        applied, features = self._applied, self._current_features(self.table.pool_weights)
        assert applied is not None
        assert features is not None
        return self.made_safe(self._reading(applied.removals, features, joint.phasor, joint.verdicts, None))

    def _reading(
        self,
        removals: Removals,
        features: FeatureMean,
        reference: FeatureMean,
        origins: list[Verdict],
        unseen_error_uv: Floats | None,
    ) -> Reading:
        """`reference` is what `auto` makes of it: from all frequencies, if it leaves no error unseen."""
        together, methods = unseen_error_uv is None, [each.method for each in removals.method]
        is_auto = removals.method is removals.reference
        if together and self.run.plan.artifact.method == "auto":  # it needs no room for a fit of decays
            is_auto, methods = True, ["auto"] * len(methods)
        own = reference if is_auto else features.part(_METHOD)
        reading = self.steady_reading(
            1, own, methods, origins, 0.0 if unseen_error_uv is None else unseen_error_uv
        )
        if not is_auto and (removals.reference or together):
            reading = reference_check.checked(reading, reference, np.maximum(reference.noise, own.noise))
        return self._drift.applied(reading) if self._drift else reading

    def _hum_variances_uv2(self, weights: Complexes) -> Floats:
        """(phasors, channels), for `weights` (phasors, channels, bins). Blanking folds hum onto this frequency."""
        variances_uv2 = np.zeros(weights.shape[:2])
        for side in (1, -1):
            lines = mains.lines_locked_to(
                1000 / self.grid.period_ms, self.segment.duration_s, side * self._frequency_hz
            )
            for line_hz, size_uv in zip(*lines, strict=True):
                variances_uv2 += np.abs(size_uv * weights @ self.grid.sinusoid(side * line_hz)) ** 2
        return variances_uv2

    def _obstacle(self) -> Verdict | None:
        """Why its origin can't be judged, if it can't."""
        if mains.is_mains(self._frequency_hz, self.segment.duration_s):
            return verdicts.MAINS
        if self._needs_delay:
            return None
        if without_tracking := self.verdict_without_tracking():
            return without_tracking
        return None if self.group.vouches_for(self.epochs) else verdicts.TOO_EARLY

    def _sound_needs_delay(self, alike: Hashable) -> bool:
        """Whether a pedestal is a rival, and the plan has the frequencies to tell a response from it."""
        if self.segment.source == "acoustic":
            return False
        is_fast, sample_rate_hz = self._frequency_hz >= BRAINSTEM_FROM_HZ, 1000 / self.grid.sample_ms

        def shares_the_grid(other: Segment) -> bool:
            """Only such segments make one condition."""
            own_samples = frame_samples(self.segment, sample_rate_hz)
            return not other.rate_pps and frame_samples(other, sample_rate_hz) == own_samples

        frequencies_hz = tuple(
            hz
            for each in self.run.plan.segments
            if self.name in each.measures and _apart_from_frequency(each) == alike
            if (hz := each.played_modulation_hz) and (hz >= BRAINSTEM_FROM_HZ) == is_fast
            if not mains.is_mains(hz, each.duration_s) and shares_the_grid(each)
        )
        design = Design(frequencies_hz, pulsed=False, notch_hz=0, drift_share=drift_share(0))
        return len(set(frequencies_hz)) > 1 and can_tell(design, self.alpha)

    def _verdicts_alone(
        self, reference: FeatureMean, cautious: FeatureMean, whole: FeatureMean
    ) -> list[Verdict]:
        if obstacle := self._obstacle():
            return [obstacle] * len(reference.mean)
        if self._needs_delay:
            return [self._sound_verdict()] * len(reference.mean)
        if self._frequency_hz >= BRAINSTEM_FROM_HZ:
            return [verdicts.BRAINSTEM_OR_MUSCLE] * len(reference.mean)
        # Any slow remainder puts the truth between the two, so both must be clear of zero on the same side.
        product = reference.phasor * cautious.phasor.conj()
        ended = product.real > _SAME_WAY_COSINE * np.abs(product)
        if ended.any():
            ended &= cautious.significant(self.alpha)
        if ended.any() and not self._is_two_sided(reference):
            # A pedestal is level over a short interval, and a filter's ringing can be as large as the whole artifact.
            ended &= self.grid.period_ms >= _LONG_INTERVAL_MS
            ended &= np.abs(reference.phasor) > np.abs(whole.phasor - reference.phasor)
        return [verdicts.TAIL_ENDED if has_ended else verdicts.NEEDS_FREQUENCIES for has_ended in ended]

    def _sound_verdict(self) -> Verdict:
        """On the amplitude as it was recorded. That is a response's only if the plan gives no sign of an implant."""
        return verdicts.NO_SIGN_OF_IMPLANT if self._origin.response else verdicts.DELAY_OR_PEDESTAL

    def _is_two_sided(self, reference: FeatureMean) -> bool:
        if not (mastoids := self.group.fit.mastoids):
            return False
        # With two implants, the pulses themselves are on both sides, and so may their artifact be.
        if not sides.is_one_sided(self.epochs.pulse_pattern(list(mastoids))):
            return False
        ipsi_uv, contra_uv = to_real(reference.phasor[list(mastoids)])
        # The mastoids share about half of their noise, so their difference has about as much as one.
        sd_uv = float(np.sqrt(np.mean(reference.noise[list(mastoids)] ** 2) / 2))
        return sides.is_two_sided((ipsi_uv + contra_uv) / 2, ipsi_uv - contra_uv, sd_uv)
