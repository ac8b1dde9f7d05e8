"""Where each epoch should begin: by its trigger, or by the pulses before it where those have drifted from that."""

import math

from edge.engine.epochs.timeline import ExpectedEpoch
from edge.engine.pulses.finder import PulseFinder
from edge.engine.pulses.first_pulse import TRIGGER_OFFSET_S
from edge.engine.pulses.timing import PulseTiming
from edge.engine.pulses.tracker import ExpectedStart, PulseTracker

_LEAST_DRIFT_S = 0.1e-3  # less than this is within a pulse's own blank


class EpochStarts:
    """All results are samples of the ring."""

    def __init__(self, finder: PulseFinder, sample_rate_hz: float) -> None:
        self._finder, self._sample_rate_hz = finder, sample_rate_hz

    def by_trigger(self, expected: ExpectedEpoch) -> float:
        """With the trigger's latency."""
        return (
            expected.trial.trigger_sample
            + self._finder.latency_samples(expected.segment)
            + self._samples(expected.start_stim_s)
        )

    def start_sample(self, expected: ExpectedEpoch) -> float:
        """From the last epoch of its trial that was followed, if that lay off its trigger's time."""
        by_trigger = self.by_trigger(expected)
        if not (anchor := expected.trial.anchor):
            return by_trigger
        by_pulses = anchor[1] + self._samples(expected.start_stim_s - anchor[0])
        return (
            by_pulses if abs(by_pulses - by_trigger) > _LEAST_DRIFT_S * self._sample_rate_hz else by_trigger
        )

    def begin_sample(self, expected: ExpectedEpoch) -> int:
        """When its first pulse may come."""
        return math.floor(self.start_sample(expected) - TRIGGER_OFFSET_S * self._sample_rate_hz)

    def to_track(
        self, expected: ExpectedEpoch, timing: PulseTiming, before: PulseTracker | None
    ) -> ExpectedStart:
        """`before` followed the epoch before it in the same trial."""
        start_sample = self.start_sample(expected)
        if not before or not (off_rate := abs(before.timing.off_rate)):
            return ExpectedStart(start_sample)
        if before.timing is timing and not before.lost:  # an unbroken train goes on in step
            onset_samples = start_sample + timing.offset_samples - before.origin_sample
            start_sample += (
                round(onset_samples / before.period_samples) * before.period_samples - onset_samples
            )
        since_s = expected.start_stim_s - (expected.trial.anchor[0] if expected.trial.anchor else 0.0)
        return ExpectedStart(start_sample, drift_samples=2 * off_rate * self._samples(since_s))

    def _samples(self, duration_stim_s: float) -> float:
        return duration_stim_s / (self._finder.clock_ratio or 1.0) * self._sample_rate_hz
