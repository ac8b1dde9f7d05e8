"""The interface of a measure."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.epochs.epoch import Epoch
from edge.engine.epochs.segment_epochs import SegmentEpochs
from edge.engine.measures import drift, verdicts
from edge.engine.measures.context import MeasureContext, SegmentSize
from edge.engine.measures.reading import AcrossSegments, Curve, Pooling, Reading
from edge.engine.measures.verdicts import Verdict
from edge.engine.statistics.hotelling import FeatureMean
from edge.engine.steps import Steps
from protocol.plan.measures import NEEDS

RATE_TOO_LOW = "the sample rate is too low for this measure"


class Measure(ABC):
    """One measure of one segment. It is made when the segment's first epoch arrives."""

    wave_hz = 10.0
    """About the highest frequency that a transient response has much of."""

    def __init__(self, context: MeasureContext) -> None:
        self.context, self.name, self.run = context, context.name, context.run
        self.segment, self.grid, self.epochs, self.group = (
            context.segment,
            context.grid,
            context.epochs,
            context.group,
        )
        self.alpha = context.run.plan.detection.alpha
        self.table = context.epochs.table
        """The segment's own, unless the measure makes another."""

    @classmethod
    @abstractmethod
    def memory_bytes(cls, size: SegmentSize) -> int:
        """The most that it keeps for one segment. A daemon refuses a plan that wouldn't fit."""

    @abstractmethod
    def apply_fit(self) -> None:
        """Set the readout by the group's newest fit. Called at the first epoch too, when there may be no fit yet."""

    @abstractmethod
    def read(self) -> list[Reading]:
        """The present state, by harmonic; or nothing, until there is a readout. It must change nothing."""

    def safe_readings(self) -> list[Reading]:
        """What `read` gives, made safe."""
        return [self.made_safe(each) for each in self.read()]

    def made_safe(self, reading: Reading) -> Reading:
        """Allowing for drift, and never `neural` where a method's leftover artifact could be in it unchecked."""
        reading, removals = self._allowing_for_drift(reading), self.group.fit.direct
        if NEEDS[self.name].is_slow or reading.checked or not (removals and removals.is_checked):
            return reading
        return reading.with_verdicts([verdicts.UNCHECKED] * len(self.run.channels))

    def _allowing_for_drift(self, reading: Reading) -> Reading:
        frequency_hz = reading.frequency_hz or self.wave_hz
        if self.clock_is_unknown:
            mend = "set rig.clock_offset_ppm, or send more triggers"
            return drift.bounded(
                reading, frequency_hz, self.unfollowed_s(), drift.SOUND_CLOCK_TOLERANCE, mend
            )
        if NEEDS[self.name].follows == "modulation":  # it may be off by as much as the pulses are
            off_rate, mend = abs(self.epochs.off_rate), "correct rate_pps and modulation_hz"
            return drift.bounded(reading, frequency_hz, self.segment.duration_s, off_rate, mend)
        return reading

    @property
    def clock_is_unknown(self) -> bool:
        """Whether the segment is a sound, whose clock the plan doesn't give."""
        return not self.grid.pulsed and self.run.plan.rig.clock_offset_ppm is None

    def unfollowed_s(self) -> float:
        """Over how long a sound's drift isn't allowed for by the measure itself."""
        return self.context.trial.duration_s

    def add(self, epoch: Epoch) -> bool:
        """See an epoch of any segment of the trial, once that segment's table has it. True if the measure changed."""
        return epoch.segment == self.segment.name

    def weigh(self) -> Steps[None]:
        """Do any of the model's work that `add` has made due."""
        yield from ()

    def see_control(self, epochs: SegmentEpochs) -> bool:
        """Learn that a control with the same pulses has one more epoch. True if the measure changed."""
        return False

    def curve(self) -> Curve | None:
        """The running average, where there is one to show."""
        return None

    @classmethod
    def across_segments(cls, readings: dict[Self, list[Reading]]) -> AcrossSegments:
        """What the readings of all segments with this measure show together."""
        return AcrossSegments()

    def why_unmeasurable(self, harmonic: int | None) -> str | None:
        """The reason that an estimate gives where no number of epochs would do."""
        return None

    def method(self) -> str:
        """The artifact method, for an estimate that has no reading yet."""
        return self.group.method

    def verdict_without_tracking(self) -> Verdict | None:
        """The verdict where pulses aren't followed, because there are none or they can't be."""
        if not self.grid.pulsed:
            return verdicts.steady_sound([self.segment], self.run.plan)
        if self.segment.current_ua == 0:
            return verdicts.NO_CURRENT
        return None if self.grid.tracked else verdicts.PULSES_UNSEEN

    def steady_reading(
        self,
        harmonic: int,
        phasor: FeatureMean,
        methods: list[str],
        origins: list[Verdict],
        unseen_error_uv: Floats | float = 0.0,
    ) -> Reading:
        """`unseen_error_uv` (channels,) widens what is ruled out, for errors that the scatter doesn't show."""
        amplitude_uv = np.abs(phasor.phasor)
        return Reading(
            context=self.context,
            harmonic=harmonic,
            methods=methods,
            tested=phasor,
            significant=phasor.significant(self.alpha),
            amplitude_uv=amplitude_uv,
            noise_uv=phasor.noise,
            ruled_out_uv=amplitude_uv + phasor.radius(self.alpha) + unseen_error_uv,
            verdicts=origins,
            scalp_values_uv=phasor.phasor,
            pooling=Pooling(self.table.pool_weights, phasor),
        )
