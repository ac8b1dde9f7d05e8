"""Finds each segment's pulses, keeps its timing current, and says where the recording departs from the plan."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from edge.engine.input.mains import MAINS_HZ
from edge.engine.input.ring import Ring
from edge.engine.notices import Notices
from edge.engine.pulses import timing as cutting
from edge.engine.pulses.first_pulse import TRIGGER_OFFSET_S, find_first_pulse, find_train_start
from edge.engine.pulses.search import FoundTrain, find_train
from edge.engine.pulses.shape import PulseShape, measure_shape
from edge.engine.pulses.timing import SAMPLES_TO_CUT, SAMPLES_TO_TRACK, PulseTiming, pulse_group, search_s
from edge.engine.steps import Steps
from protocol.block import Stream
from protocol.plan import Plan, Segment, window_ms
from protocol.rig import LONGEST_LATENCY_MS

# A rate may be this far off the plan's: one level of a device's clock, or a rate rounded in print.
_RATE_TOLERANCE = 0.012
_JITTERED_RATE_TOLERANCE = 0.3  # bursts without triggers are often jittered, and only a few are seen
_CLOCK_TOLERANCE = 300e-6  # three times a crystal's tolerance: further off is a rounded number, not a clock
_ANY_RATE_PPS = 200.0  # guides the search in a segment that should have no pulses
_FEWEST_FOR_A_RATE = 5  # pulses; the search needs three, and loses one at each end
_SINGLE_PULSE_SEARCH_S = 0.02  # the trigger's offset and the longest burst
_LEAST_SILENCE_S = 0.02  # before the earliest start, beside one interval: half a cycle at 25 Hz
_HUM_TOLERANCE = 0.005  # a rectifier's hum is a train of sharp edges too, at the mains rate or twice it
_LOSSES_BEFORE_SEARCH = 2  # one lost epoch is chance, and a new search forgets what was learnt
_LAST_SEARCH_EPOCHS = 1024  # pulses that haven't appeared by then won't
# The period and the offset are means over about the last ten and three epochs: a clock drifts slowly, and a
# trigger's delay can step.
_PERIOD_SHARE, _OFFSET_SHARE = 0.1, 0.3
_TRIGGER_JITTER_S = 0.25e-3  # a first pulse further than this from the usual offset doesn't move it


LONGEST_LATENCY_S = LONGEST_LATENCY_MS / 1000

Failure = Literal["rate_mismatch", "lock_lost", "look_again"]
"""The warning that says why an epoch can't be used; or that it may lie elsewhere, and needs another search."""


@dataclass(frozen=True)
class SearchPlace:
    """Where a segment is sought."""

    start_sample: float
    """Where its trigger puts it."""
    until_sample: int
    """The last that may be read."""
    quiet_from_sample: float | None = None
    """Set where it may begin elsewhere, by a latency: no trial has been playing since then."""
    wide: bool = False
    """Whether to look as far from its start as a latency can put it."""


class PulseFinder:
    """The timing of every segment of a run."""

    def __init__(self, plan: Plan, stream: Stream, ring: Ring, notices: Notices) -> None:
        self._filters = [each for each in stream.filters if each.low_pass_hz]
        self._plan, self._ring, self._notices = plan, ring, notices
        self._sample_rate_hz = ring.sample_rate_hz
        self._timings: dict[str, PulseTiming] = {}
        self._shapes: dict[Hashable, PulseShape] = {}
        self._usual_offset_samples = 0.0
        declared_ppm = plan.rig.clock_offset_ppm
        self.clock_ratio = None if declared_ppm is None else 1 + declared_ppm / 1e6
        """Stimulator seconds per amplifier second, once pulses or the plan have shown it."""
        self.latency_samples = (plan.rig.trigger_latency_ms or 0.0) / 1000 * ring.sample_rate_hz

    def known(self, segment: Segment) -> PulseTiming | None:
        """The segment's timing, unless its next epoch must search for pulses first."""
        timing = self._timings.get(segment.name)
        if timing is None or timing.losses >= _LOSSES_BEFORE_SEARCH:
            return None
        if not timing.shape and timing.epochs.bit_count() <= 1 and timing.epochs < _LAST_SEARCH_EPOCHS:
            return None  # pulses may yet appear: look again each time the count doubles
        if not timing.first_is_certain:
            timing.offset_samples = self._nearest_usual(timing.offset_samples, timing.period_samples)
        return timing

    def search(self, segment: Segment, place: SearchPlace) -> Steps[PulseTiming | Failure]:
        """Look for the pulses of a segment."""
        nominal_samples, earlier = self._nominal_samples(segment), self._timings.get(segment.name)
        if segment.rate_pps and nominal_samples < SAMPLES_TO_TRACK:
            return earlier or self._unseen(segment, "rate_too_low")
        if segment.rate_pps and segment.current_ua == 0:  # any power-up frames mustn't be taken for pulses
            return earlier or self._unseen(segment, None)
        single = 0 < segment.pulse_count < _FEWEST_FOR_A_RATE or bool(
            window_ms(segment) and not segment.rate_pps
        )
        window = self._window(segment, place, single)
        train = yield from find_train(
            self._ring, window, nominal_samples, self._burst_samples(segment), single
        )
        if segment.rate_pps is None:
            return self._without_pulses(segment, train)
        tolerance = _RATE_TOLERANCE if train and train.regular else _JITTERED_RATE_TOLERANCE
        if train and abs(train.period_samples / nominal_samples - 1) > tolerance:
            if train.regular and train.shows_a_rate and not place.wide:
                self._warn_of_rate(segment, train)
                return "rate_mismatch"
            train = None
        yield
        if train and (shape := self._shape(segment, train)):
            yield
            # A pace that looked even, but could never be followed to an epoch's end, is jittered too.
            if train.regular and not (
                earlier and earlier.shape and not earlier.epochs and window_ms(segment)
            ):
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

    def search_bursts(self, segment: Segment, start_sample: int) -> Steps[PulseTiming | None]:
        """Look for bursts that have no trigger. Each is then an epoch of its own."""
        nominal_samples = self._nominal_samples(segment)
        if nominal_samples < SAMPLES_TO_TRACK:
            return self._timings.get(segment.name) or self._unseen(segment, "rate_too_low")
        window = range(start_sample, start_sample + round(search_s(segment) * self._sample_rate_hz))
        train = yield from find_train(
            self._ring, window, nominal_samples, self._burst_samples(segment), False
        )
        if train and abs(train.period_samples / nominal_samples - 1) > _JITTERED_RATE_TOLERANCE:
            if train.shows_a_rate:
                self._warn_of_rate(segment, train)
            return None
        yield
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
        timing.period_samples += max(_PERIOD_SHARE, 1 / timing.epochs) * (
            period_samples - timing.period_samples
        )
        moved_samples = 0.0 if offset_samples is None else offset_samples - timing.offset_samples
        if abs(moved_samples) < min(timing.period_samples / 4, _TRIGGER_JITTER_S * self._sample_rate_hz + 1):
            timing.offset_samples += max(_OFFSET_SHARE, 1 / timing.epochs) * moved_samples
        if timing.count >= _FEWEST_FOR_A_RATE - 1:
            self.clock_ratio = self._clock_ratio(segment, timing.period_samples) or self.clock_ratio

    def lost(self, segment: Segment, timing: PulseTiming) -> None:
        """Note an epoch whose pulses weren't where they should be."""
        timing.losses += 1
        lost = f"lost the pulses of segment {segment.name!r} and discarded the epoch"
        mend = "check the coil; or duration_s and rig.trigger_latency_ms, if this recurs"
        self._notices.add("lock_lost", f"{lost}; {mend}", segment.name)

    def hint(self) -> str:
        """What may have hidden pulses that weren't found."""
        if self._filters:
            return f"the recording has been through {self._filters[0]}, which blunts them; give it unfiltered"
        return "check the coil and rate_pps"

    def _nominal_samples(self, segment: Segment) -> float:
        return self._sample_rate_hz / (segment.played_rate_pps or _ANY_RATE_PPS)

    def _burst_samples(self, segment: Segment) -> float:
        return segment.burst_span_s * self._sample_rate_hz

    def _window(self, segment: Segment, place: SearchPlace, single: bool) -> range:
        """A train's is the samples that belong to it wherever its trigger lay. A single pulse's reaches around it."""
        margin_s, length_s = TRIGGER_OFFSET_S, min(search_s(segment), segment.duration_s)
        from_s, to_s = margin_s, length_s - margin_s
        if single:
            interval_s = 1 / segment.played_rate_pps if segment.played_rate_pps else segment.duration_s
            from_s, to_s = -2 * margin_s, min(to_s, interval_s - 2 * margin_s, _SINGLE_PULSE_SEARCH_S)
        start_sample = place.start_sample + from_s * self._sample_rate_hz
        if place.wide:
            start_sample, to_s = self._latency_range(place, 0).start, to_s + LONGEST_LATENCY_S
        stop_sample = min(place.until_sample, int(place.start_sample + to_s * self._sample_rate_hz))
        return range(max(self._ring.oldest_sample, math.ceil(start_sample)), stop_sample)

    def _latency_range(self, place: SearchPlace, silence_samples: float) -> range:
        """The samples in which a trial may start, with this much before them."""
        reach_samples = (LONGEST_LATENCY_S + 2 * TRIGGER_OFFSET_S) * self._sample_rate_hz + silence_samples
        earliest_sample = max(
            self._ring.oldest_sample, place.start_sample - reach_samples, place.quiet_from_sample or 0
        )
        return range(math.ceil(earliest_sample), place.until_sample)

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
            within = self._latency_range(place, period_samples + _LEAST_SILENCE_S * self._sample_rate_hz)
            began_sample = find_train_start(self._ring, segment, shape, onset_sample, period_samples, within)
            if began_sample is not None and self._takes_latency(began_sample - place.start_sample):
                return "look_again"
        guess_samples = self._nearest_usual(onset_sample - place.start_sample, period_samples)
        first = find_first_pulse(
            self._ring, segment, shape, place.start_sample, guess_samples, period_samples, place.until_sample
        )
        if first.warning:
            code, what = first.warning
            self._notices.once(code, f"the pulses of segment {segment.name!r} {what}", segment.name)
        if first.certain:
            self._usual_offset_samples = first.offset_samples
        timing = self._at_pulses(segment, shape, period_samples, first.offset_samples)
        timing.first_is_certain = first.certain
        return timing

    def _takes_latency(self, late_samples: float) -> bool:
        """Move every trial by this much, if that is more than a trigger's offset and no more than a latency."""
        latency_s = (self.latency_samples + late_samples) / self._sample_rate_hz
        small = abs(late_samples) <= TRIGGER_OFFSET_S * self._sample_rate_hz + 1
        if small or abs(latency_s) > LONGEST_LATENCY_S + TRIGGER_OFFSET_S:
            return False
        self.latency_samples += late_samples
        side = "after" if latency_s > 0 else "before"
        found = f"the pulses start {abs(latency_s) * 1000:.1f} ms {side} their trigger"
        mend = f"set rig.trigger_latency_ms = {np.clip(latency_s * 1000, -LONGEST_LATENCY_MS, LONGEST_LATENCY_MS):.1f}"
        self._notices.add("trigger_offset", f"{found}, which is allowed for from here on; {mend}", found)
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

    def _warn_of_rate(self, segment: Segment, train: FoundTrain) -> None:
        planned = f"segment {segment.name!r} plans {segment.played_rate_pps:g} pps"
        found = f"{self._sample_rate_hz / train.period_samples:.1f} pps were found"
        self._notices.once("rate_mismatch", f"{planned}, but {found}; correct rate_pps", segment.name)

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
        found = None
        if train and window_ms(segment):
            found = "an edge as sharp as a pulse's follows its trigger"
        elif (
            train and train.regular and train.shows_a_rate and len(train.centres_samples) > _FEWEST_FOR_A_RATE
        ):
            rate_pps = self._sample_rate_hz / train.period_samples
            hum_hz = [harmonic * mains_hz for harmonic in (1, 2) for mains_hz in MAINS_HZ]
            if all(abs(rate_pps / line_hz - 1) > _HUM_TOLERANCE for line_hz in hum_hz):
                found = f"{rate_pps:.1f} pps were found"
        if found:
            message = f"segment {segment.name!r} has no rate_pps, but {found}; add the rate"
            self._notices.once("rate_mismatch", message, segment.name)
        if (earlier := self._timings.get(segment.name)) and (earlier.pulsed or not found):
            return earlier
        return self._evenly(segment, pulsed=bool(found))

    def _unseen(self, segment: Segment, cause: str | None) -> PulseTiming:
        """For pulses that the plan has and that can't be followed. The cause is a warning's code."""
        name, needed_hz = repr(segment.name), SAMPLES_TO_TRACK * (segment.played_rate_pps or 0)
        effect = "it is measured on the plan's timing without artifact removal"
        sound = ", or leave rate_pps out for a sound" * (not self._filters)
        messages = {
            "rate_too_low": f"{self._sample_rate_hz:g} Hz is too low to follow or remove the pulses of segment {name}; "
            f"record above {needed_hz:.0f} Hz",
            "pulses_not_found": f"no pulses were found at the start of segment {name}, so until they are, {effect}; "
            f"{self.hint()}{sound}",
            "uneven_pulses": f"the intervals between the pulses of segment {name} are jittered, so {effect}; "
            "such pulses are followed only where abr is the one measure",
        }
        if cause:
            self._notices.once(cause, messages[cause], "" if cause == "rate_too_low" else segment.name)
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
        one_sound = window_ms(segment) and not segment.rate_pps
        frame_samples = cutting.frame_samples(segment, self._sample_rate_hz)
        count = max(1, int(round(segment.duration_s * self._sample_rate_hz / frame_samples, 6)))
        timing = self._timings[segment.name] = PulseTiming(
            "sound" if one_sound else "frames",
            pulsed=pulsed,
            shape=None,
            group=(pulsed, frame_samples),
            period_samples=frame_samples,
            period_stim_s=frame_samples / self._sample_rate_hz * (self.clock_ratio or 1.0),
            places=np.arange(count + 1.0),
            count=count,
            offset_samples=self._usual_offset_samples,
        )
        return timing
