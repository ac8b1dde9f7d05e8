"""Finds each segment's pulses, and keeps its timing current."""

from collections.abc import Hashable
from typing import Literal

import numpy as np

from edge.engine.input.ring import Ring
from edge.engine.notices import Notices
from edge.engine.pulses import timing as cutting
from edge.engine.pulses.departures import Departures, Unseen
from edge.engine.pulses.first_pulse import (
    TRIGGER_OFFSET_S,
    find_first_pulse,
    find_train_start,
    trigger_reach_samples,
)
from edge.engine.pulses.place import LONGEST_LATENCY_S, SearchPlace
from edge.engine.pulses.search import FoundTrain, find_train
from edge.engine.pulses.shape import PulseShape, measure_shape
from edge.engine.pulses.timing import (
    FEWEST_FOR_A_RATE,
    SAMPLES_TO_CUT,
    SAMPLES_TO_TRACK,
    PulseTiming,
    pulse_group,
    search_s,
)
from protocol.plan import Plan, Segment, measures_following, window_ms
from protocol.wire.block import Stream

# A rate may be this far off the plan's: one level of a device's clock, or a rate rounded in print.
_RATE_TOLERANCE = 0.012
_JITTERED_RATE_TOLERANCE = 0.3  # bursts without triggers are often jittered, and only a few are seen
_CLOCK_TOLERANCE = 300e-6  # three times a crystal's tolerance: further off is a rounded number, not a clock
_ANY_RATE_PPS = 200.0  # guides the search in a segment that should have no pulses
# To see the silence before a train, the search looks back from the earliest possible start by one interval plus
# this long. It is half a modulation cycle at 25 Hz.
_LEAST_SILENCE_S = 0.02
_LOSSES_BEFORE_SEARCH = 2  # one lost epoch is chance, and a new search forgets what was learnt
_LAST_SEARCH_EPOCHS = 1024  # pulses that haven't appeared by then won't
# Each epoch has at least this weight in the running mean of the pulse period. The mean then spans about ten epochs,
# which suits a clock that drifts slowly.
_PERIOD_SHARE = 0.1
# Each epoch has at least this weight in the running mean of the first pulse's offset from its trigger. The mean spans
# only about three epochs, because a trigger's delay can change in a step.
_OFFSET_SHARE = 0.3
_TRIGGER_JITTER_S = 0.25e-3  # a first pulse further than this from the usual offset doesn't move it

Failure = Literal["rate_mismatch", "lock_lost", "look_again"]
"""The warning that says why an epoch can't be used; or that it may lie elsewhere, and needs another search."""


def _is_stray(train: FoundTrain, searched_samples: float, nominal_samples: float) -> bool:
    """Whether an uneven train has under half of the pulses that the plan puts into the searched stretch.

    A few of a muscle's spikes can have the plan's pace. Real pulses that came late will fill the next search.
    """
    return not train.regular and len(train.centres_samples) < searched_samples / nominal_samples / 2


class PulseFinder:
    """The timing of every segment of a run."""

    def __init__(self, plan: Plan, stream: Stream, ring: Ring, notices: Notices) -> None:
        self._plan, self._ring = plan, ring
        self.departures = Departures(stream, notices, plan.implants)
        self._sample_rate_hz = ring.sample_rate_hz
        self._timings: dict[str, PulseTiming] = {}
        self._shapes: dict[Hashable, PulseShape] = {}
        self._usual_offset_samples = 0.0
        declared_ppm = plan.rig.clock_offset_ppm
        self.clock_ratio = None if declared_ppm is None else 1 + declared_ppm / 1e6
        """Stimulator seconds per amplifier second, once pulses or the plan have shown it."""
        self._trial_of = {
            segment.name: at for at, trial in enumerate(plan.trial) for segment in trial.segment
        }
        self._latest_latency_samples = (plan.rig.trigger_latency_ms or 0.0) / 1000 * ring.sample_rate_hz
        self._seen_latencies_samples: dict[int, float] = {}
        """Of each trial whose start a silence has shown. A sound card's can differ between its sounds."""
        self._latency_in_doubt = False

    def latency_samples(self, segment: Segment) -> float:
        """The delay from the trigger of the segment's trial to that trial's start."""
        return self._seen_latencies_samples.get(self._trial_of[segment.name], self._latest_latency_samples)

    def known(self, segment: Segment, opens_trial: bool) -> PulseTiming | None:
        """The segment's timing, unless its next epoch must search for pulses first."""
        timing = self._timings.get(segment.name)
        if timing is None or timing.losses >= _LOSSES_BEFORE_SEARCH:
            return None
        if opens_trial and self._latency_in_doubt:
            self._latency_in_doubt = False
            return None
        if not timing.shape and timing.epochs.bit_count() <= 1 and timing.epochs < _LAST_SEARCH_EPOCHS:
            return None  # pulses may yet appear: look again each time the count doubles
        if segment.current_ua == 0 and (lender := self._lender(segment)):
            if timing.intervals != "tracked":
                return None
            timing.period_samples, timing.offset_samples = lender.period_samples, lender.offset_samples
        if not timing.first_is_certain:
            timing.offset_samples = self._nearest_usual(timing.offset_samples, timing.period_samples)
        return timing

    def search(self, segment: Segment, place: SearchPlace) -> PulseTiming | Failure:
        """Look for the pulses of a segment."""
        nominal_samples, earlier = self._nominal_samples(segment), self._timings.get(segment.name)
        if segment.rate_pps and nominal_samples < SAMPLES_TO_TRACK:
            return earlier or self._unseen(segment, "rate_too_low")
        if segment.rate_pps and segment.current_ua == 0:  # any power-up frames mustn't be taken for pulses
            return self._without_current(segment, earlier)
        one_sound = cutting.is_one_sound(segment)
        single = one_sound or 0 < segment.pulse_count < FEWEST_FOR_A_RATE
        window = place.window(segment, single, self._ring)
        train = find_train(self._ring, window, nominal_samples, self._burst_samples(segment), single)
        if segment.rate_pps is None:
            return self._without_pulses(segment, train)
        tolerance = _RATE_TOLERANCE if train and train.regular else _JITTERED_RATE_TOLERANCE
        if train and abs(train.period_samples / nominal_samples - 1) > tolerance:
            if train.regular and train.shows_a_rate and not place.wide:
                self.departures.other_rate(segment, train)
                return "rate_mismatch"
            train = None
        if train and _is_stray(
            train, min(search_s(segment), segment.duration_s) * self._sample_rate_hz, nominal_samples
        ):
            train = None
        if train and (shape := self._shape(segment, train)):
            # A pace that looked even, but could never be followed to an epoch's end, is jittered too.
            never_followed = earlier and earlier.shape and not earlier.epochs
            if train.regular and not (never_followed and window_ms(segment)):
                onset_sample = window.start + train.centres_samples[0] - shape.centroid_lag_samples
                return self._on_train(segment, place, shape, onset_sample, train.period_samples)
            if window_ms(segment):
                return self._by_edges(segment, shape, train.period_samples)
        if earlier and earlier.shape:
            self.lost(segment, earlier)
            return "lock_lost"
        if place.quiet_from_sample is not None and not place.wide and not train:
            return "look_again"
        return earlier or self._unseen(segment, "uneven_pulses" if train else "pulses_not_found")

    def search_bursts(self, segment: Segment, start_sample: int) -> PulseTiming | None:
        """Look for bursts that have no trigger. Each is then an epoch of its own."""
        nominal_samples = self._nominal_samples(segment)
        if nominal_samples < SAMPLES_TO_TRACK:
            return self._timings.get(segment.name) or self._unseen(segment, "rate_too_low")
        window = range(start_sample, start_sample + round(search_s(segment) * self._sample_rate_hz))
        train = find_train(self._ring, window, nominal_samples, self._burst_samples(segment), False)
        if train and abs(train.period_samples / nominal_samples - 1) > _JITTERED_RATE_TOLERANCE:
            if train.shows_a_rate:
                self.departures.other_rate(segment, train)
            return None
        if train and _is_stray(train, len(window), nominal_samples):
            return None
        if not train or not (shape := self._shape(segment, train)):
            return None
        return self._by_edges(segment, shape, train.period_samples)

    def learn(
        self, segment: Segment, timing: PulseTiming, period_samples: float, offset_samples: float | None
    ) -> None:
        """Take in what a finished epoch measured. It has an offset only if its start was taken from the trigger."""
        timing.epochs, timing.losses = timing.epochs + 1, 0
        if not timing.shape:
            return
        share = max(_PERIOD_SHARE, 1 / timing.epochs)
        timing.period_samples += share * (period_samples - timing.period_samples)
        moved_samples = 0.0 if offset_samples is None else offset_samples - timing.offset_samples
        if abs(moved_samples) < min(timing.period_samples / 4, _TRIGGER_JITTER_S * self._sample_rate_hz + 1):
            timing.offset_samples += max(_OFFSET_SHARE, 1 / timing.epochs) * moved_samples
        if timing.count >= FEWEST_FOR_A_RATE - 1:
            self.clock_ratio = self._clock_ratio(segment, timing.period_samples) or self.clock_ratio

    def lost(self, segment: Segment, timing: PulseTiming) -> None:
        """Note an epoch whose pulses weren't where they should be."""
        timing.losses += 1
        # With no trial's start seen, the cause may be a latency that a trial's later epochs would never show.
        self._latency_in_doubt = (
            not self._seen_latencies_samples and self._plan.rig.trigger_latency_ms is None
        )
        self.departures.lost(segment)

    def _nominal_samples(self, segment: Segment) -> float:
        return self._sample_rate_hz / (segment.played_rate_pps or _ANY_RATE_PPS)

    def _burst_samples(self, segment: Segment) -> float:
        return segment.burst_span_s * self._sample_rate_hz

    def _on_train(
        self,
        segment: Segment,
        place: SearchPlace,
        shape: PulseShape,
        onset_sample: float,
        period_samples: float,
    ) -> PulseTiming | Failure:
        """For an even train that has a pulse at `onset_sample`."""
        if place.quiet_from_sample is not None:
            within = place.latency_range(period_samples + _LEAST_SILENCE_S * self._sample_rate_hz, self._ring)
            began_sample = find_train_start(self._ring, segment, shape, onset_sample, period_samples, within)
            if began_sample is not None and self._takes_latency(segment, began_sample - place.start_sample):
                return "look_again"
        guess_samples = self._nearest_usual(onset_sample - place.start_sample, period_samples)
        first = find_first_pulse(
            self._ring, segment, shape, place.start_sample, guess_samples, period_samples, place.until_sample
        )
        if first.warning:
            self.departures.other_start(segment, *first.warning)
        if first.certain:
            self._usual_offset_samples = first.offset_samples
        timing = self._at_pulses(segment, shape, period_samples, first.offset_samples)
        timing.first_is_certain = first.certain
        return timing

    def _takes_latency(self, segment: Segment, late_samples: float) -> bool:
        """Move its trial by this much, if that is more than a trigger's offset and no more than a latency."""
        trial, before_samples = self._trial_of[segment.name], self.latency_samples(segment)
        if abs(late_samples) <= trigger_reach_samples(self._sample_rate_hz):
            self._seen_latencies_samples[trial] = before_samples
            return False
        latency_s = (before_samples + late_samples) / self._sample_rate_hz
        if abs(latency_s) > LONGEST_LATENCY_S + TRIGGER_OFFSET_S:
            return False
        self.departures.latency(segment, latency_s * 1000, is_first=not self._seen_latencies_samples)
        self._seen_latencies_samples[trial] = self._latest_latency_samples = before_samples + late_samples
        return True

    def _by_edges(self, segment: Segment, shape: PulseShape, period_samples: float) -> PulseTiming:
        timing = self._timings[segment.name] = PulseTiming(
            "tracked",
            pulsed=True,
            shape=shape,
            group=pulse_group(segment, self._plan),
            period_samples=period_samples,
            period_stim_s=period_samples / self._sample_rate_hz,
            places=np.arange(2.0),
            count=1,
            offset_samples=0.0,
            by_edges=True,
        )
        return timing

    def _nearest_usual(self, offset_samples: float, period_samples: float) -> float:
        """Of the pulses in step with this one, the one nearest where other segments' first pulses lie."""
        intervals_off = round((offset_samples - self._usual_offset_samples) / period_samples)
        return float(offset_samples - intervals_off * period_samples)

    def _clock_ratio(self, segment: Segment, period_samples: float) -> float | None:
        ratio = float(self._nominal_samples(segment) / period_samples)
        return ratio if abs(ratio - 1) <= _CLOCK_TOLERANCE else None

    def _shape(self, segment: Segment, train: FoundTrain) -> PulseShape | None:
        """Measured on the first segment of each group, so that all its members are cut alike."""
        group = pulse_group(segment, self._plan)
        if group not in self._shapes:
            if not (shape := measure_shape(train, self._sample_rate_hz, self._burst_samples(segment))):
                return None
            self._shapes[group] = shape
        return self._shapes[group]

    def _without_pulses(self, segment: Segment, train: FoundTrain | None) -> PulseTiming:
        """For a sound or a silence. Pulses that the plan forgot must not pass as a response to it."""
        found = train is not None and self.departures.unplanned(segment, train)
        if (earlier := self._timings.get(segment.name)) and (earlier.pulsed or not found):
            return earlier
        return self._evenly(segment, pulsed=found)

    def _lender(self, segment: Segment) -> PulseTiming | None:
        """The timing of a segment with the same pulses, which have been followed. Only waves need a control."""
        if not measures_following("pulse", [segment]):
            return None
        group = pulse_group(segment, self._plan)
        alike = (each for each in self._timings.values() if each.group == group)
        return next((each for each in alike if each.shape and each.epochs and not each.by_edges), None)

    def _without_current(self, segment: Segment, earlier: PulseTiming | None) -> PulseTiming:
        """Cut where its pulses would be, so that it can be a control for the segments that have them."""
        if (earlier and earlier.intervals == "tracked") or not (lender := self._lender(segment)):
            return earlier or self._unseen(segment, None)
        timing = self._at_pulses(segment, None, lender.period_samples, lender.offset_samples)
        timing.intervals = "tracked"
        return timing

    def _unseen(self, segment: Segment, cause: Unseen | None) -> PulseTiming:
        """For pulses that the plan has and that can't be followed."""
        if cause:
            self.departures.unseen(segment, cause)
        if self._nominal_samples(segment) < SAMPLES_TO_CUT:
            return self._evenly(segment, pulsed=True)
        return self._at_pulses(segment, None, self._nominal_samples(segment), self._usual_offset_samples)

    def _at_pulses(
        self, segment: Segment, shape: PulseShape | None, period_samples: float, offset_samples: float
    ) -> PulseTiming:
        clock_ratio = self._clock_ratio(segment, period_samples) or 1.0
        period_stim_s = period_samples / self._sample_rate_hz * clock_ratio
        # The last intervals are left out, since the next segment's first pulse may fall in them.
        count = max(1, int((segment.duration_s - TRIGGER_OFFSET_S) / period_stim_s))
        timing = self._timings[segment.name] = PulseTiming(
            "tracked" if shape else "nominal",
            pulsed=True,
            shape=shape,
            group=pulse_group(segment, self._plan),
            period_samples=period_samples,
            period_stim_s=period_stim_s,
            places=cutting.scheduled_places(segment, at_least=count),
            count=count,
            offset_samples=offset_samples,
        )
        if shape and not self._clock_ratio(segment, period_samples):
            timing.off_rate = self._nominal_samples(segment) / period_samples - 1
        return timing

    def _evenly(self, segment: Segment, pulsed: bool) -> PulseTiming:
        """In frames; or as one interval, for a click or the like."""
        one_sound = cutting.is_one_sound(segment)
        frame_samples = cutting.frame_samples(segment, self._sample_rate_hz)
        count = max(1, int(round(segment.duration_s * self._sample_rate_hz / frame_samples, 6)))
        timing = self._timings[segment.name] = PulseTiming(
            "sound" if one_sound else "frames",
            pulsed=pulsed,
            shape=None,
            group=(pulsed, frame_samples, segment.implant),
            period_samples=frame_samples,
            period_stim_s=frame_samples / self._sample_rate_hz * (self.clock_ratio or 1.0),
            places=np.arange(count + 1.0),
            count=count,
            offset_samples=self._usual_offset_samples,
        )
        return timing
