"""Finds each segment's pulses, keeps its timing current, and says where the recording departs from the plan."""

import math
from collections.abc import Hashable

import numpy as np

from edge.engine.input.mains import MAINS_HZ
from edge.engine.input.ring import Ring
from edge.engine.notices import Notices
from edge.engine.pulses import timing as cutting
from edge.engine.pulses.first_pulse import TRIGGER_OFFSET_S, find_first_pulse
from edge.engine.pulses.search import FoundTrain, find_train
from edge.engine.pulses.shape import PulseShape, measure_shape
from edge.engine.pulses.timing import SAMPLES_TO_CUT, SAMPLES_TO_TRACK, PulseTiming, pulse_group, search_s
from edge.engine.steps import Steps
from protocol.plan import Plan, Segment

# A rate may be this far off the plan's: one level of a device's clock, or a rate rounded in print.
_RATE_TOLERANCE = 0.012
_JITTERED_RATE_TOLERANCE = 0.15  # bursts without triggers are often jittered, and only a few are seen
_CLOCK_TOLERANCE = 300e-6  # three times a crystal's tolerance: further off is a rounded number, not a clock
_ANY_RATE_PPS = 200.0  # guides the search in a segment that should have no pulses
_FEWEST_FOR_A_RATE = 5  # pulses; the search needs three, and loses one at each end
_SINGLE_PULSE_SEARCH_S = 0.02  # the trigger's offset and the longest burst
_HUM_TOLERANCE = 0.005  # a rectifier's hum is a train of sharp edges too, at the mains rate or twice it
_LOSSES_BEFORE_SEARCH = 2  # one lost epoch is chance, and a new search forgets what was learnt
_LAST_SEARCH_EPOCHS = 1024  # pulses that haven't appeared by then won't
# The period and the offset are means over about the last ten and three epochs: a clock drifts slowly, and a
# trigger's delay can step.
_PERIOD_SHARE, _OFFSET_SHARE = 0.1, 0.3
_TRIGGER_JITTER_S = 0.25e-3  # a first pulse further than this from the usual offset doesn't move it


class PulseFinder:
    """The timing of every segment of a run."""

    def __init__(self, plan: Plan, ring: Ring, notices: Notices) -> None:
        self._plan, self._ring, self._notices = plan, ring, notices
        self._sample_rate_hz = ring.sample_rate_hz
        self._timings: dict[str, PulseTiming] = {}
        self._shapes: dict[Hashable, PulseShape] = {}
        self._usual_offset_samples = 0.0
        self.clock_ratio: float | None = None
        """Stimulator seconds per amplifier second, once pulses have shown it."""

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

    def search(self, segment: Segment, start_sample: float, until_sample: int) -> Steps[PulseTiming | None]:
        """Look for the pulses of a segment that a trigger puts at `start_sample`. None: its epoch can't be used."""
        nominal_samples = self._nominal_samples(segment)
        window = self._window(start_sample, min(search_s(segment), segment.duration_s))
        single = 0 < segment.pulse_count < _FEWEST_FOR_A_RATE
        if single:
            margin_samples = 2 * TRIGGER_OFFSET_S * self._sample_rate_hz
            length_samples = min(
                nominal_samples - margin_samples, _SINGLE_PULSE_SEARCH_S * self._sample_rate_hz
            )
            stop_sample = min(window.stop, int(start_sample + length_samples))
            window = range(max(0, int(start_sample - margin_samples)), stop_sample)
        if segment.rate_pps and nominal_samples < SAMPLES_TO_TRACK:
            return self._unseen(segment, too_slow=True)
        train = yield from find_train(
            self._ring, window, nominal_samples, self._burst_samples(segment), single
        )
        if segment.rate_pps is None:
            return self._without_pulses(segment, train)
        if train and train.regular:
            if not self._rate_matches(segment, train, _RATE_TOLERANCE):
                return None
            yield
            if shape := self._shape(segment, train):
                yield
                onset_sample = window.start + train.centres_samples[0] - shape.centroid_lag_samples
                guess_samples = self._nearest_usual(onset_sample - start_sample, train.period_samples)
                first = find_first_pulse(
                    self._ring,
                    segment,
                    shape,
                    start_sample,
                    guess_samples,
                    train.period_samples,
                    until_sample,
                )
                if first.warning:
                    code, what = first.warning
                    self._notices.once(code, f"the pulses of segment {segment.name!r} {what}", segment.name)
                if first.certain:
                    self._usual_offset_samples = first.offset_samples
                timing = self._at_pulses(segment, shape, train.period_samples, first.offset_samples)
                timing.first_is_certain = first.certain
                return timing
        if (earlier := self._timings.get(segment.name)) and earlier.shape:
            self.lost(segment, earlier)
            return None
        return self._unseen(segment, too_slow=False)

    def search_bursts(self, segment: Segment, start_sample: int) -> Steps[PulseTiming | None]:
        """Look for bursts that have no trigger. Each is then an epoch of its own."""
        nominal_samples, window = (
            self._nominal_samples(segment),
            self._window(start_sample, search_s(segment)),
        )
        if nominal_samples < SAMPLES_TO_TRACK:
            return self._unseen(segment, too_slow=True)
        train = yield from find_train(
            self._ring, window, nominal_samples, self._burst_samples(segment), False
        )
        if not train or not self._rate_matches(segment, train, _JITTERED_RATE_TOLERANCE):
            return None
        yield
        if not (shape := self._shape(segment, train)):
            return None
        return PulseTiming(
            "tracked",
            pulsed=True,
            shape=shape,
            group=pulse_group(segment, self._plan),
            period_samples=train.period_samples,
            period_stim_s=train.period_samples / self._sample_rate_hz,
            places=np.arange(2.0),
            count=1,
            offset_samples=0.0,
        )

    def learn(
        self, segment: Segment, timing: PulseTiming, period_samples: float, offset_samples: float
    ) -> None:
        """Take in what a finished epoch measured."""
        timing.epochs, timing.losses = timing.epochs + 1, 0
        if not timing.shape:
            return
        timing.period_samples += max(_PERIOD_SHARE, 1 / timing.epochs) * (
            period_samples - timing.period_samples
        )
        moved_samples = offset_samples - timing.offset_samples
        if abs(moved_samples) < min(timing.period_samples / 4, _TRIGGER_JITTER_S * self._sample_rate_hz + 1):
            timing.offset_samples += max(_OFFSET_SHARE, 1 / timing.epochs) * moved_samples
        if timing.count >= _FEWEST_FOR_A_RATE - 1:
            self.clock_ratio = self._clock_ratio(segment, timing.period_samples) or self.clock_ratio

    def lost(self, segment: Segment, timing: PulseTiming) -> None:
        """Note an epoch whose pulses weren't where they should be."""
        timing.losses += 1
        message = f"lost the pulses of segment {segment.name!r} and discarded the epoch; check the coil"
        self._notices.add("lock_lost", message, segment.name)

    def _nominal_samples(self, segment: Segment) -> float:
        return self._sample_rate_hz / (segment.played_rate_pps or _ANY_RATE_PPS)

    def _burst_samples(self, segment: Segment) -> float:
        return segment.burst_span_s * self._sample_rate_hz

    def _window(self, start_sample: float, length_s: float) -> range:
        """The samples that belong to the segment, wherever within its offset the trigger lay."""
        margin_samples = TRIGGER_OFFSET_S * self._sample_rate_hz
        stop_sample = int(start_sample + length_s * self._sample_rate_hz - margin_samples)
        return range(math.ceil(start_sample + margin_samples), min(self._ring.position, stop_sample))

    def _nearest_usual(self, offset_samples: float, period_samples: float) -> float:
        """Of the pulses in step with this one, the one nearest where other segments' first pulses lie."""
        intervals_off = round((offset_samples - self._usual_offset_samples) / period_samples)
        return float(offset_samples - intervals_off * period_samples)

    def _clock_ratio(self, segment: Segment, period_samples: float) -> float | None:
        ratio = float(self._nominal_samples(segment) / period_samples)
        return ratio if abs(ratio - 1) <= _CLOCK_TOLERANCE else None

    def _rate_matches(self, segment: Segment, train: FoundTrain, tolerance: float) -> bool:
        if abs(train.period_samples / self._nominal_samples(segment) - 1) <= tolerance:
            return True
        planned = f"segment {segment.name!r} plans {segment.played_rate_pps:g} pps"
        found = f"{self._sample_rate_hz / train.period_samples:.1f} pps were found"
        self._notices.once("rate_mismatch", f"{planned}, but {found}; correct rate_pps", segment.name)
        return False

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
        pulsed = False
        if train and train.regular and len(train.centres_samples) > _FEWEST_FOR_A_RATE:
            rate_pps = self._sample_rate_hz / train.period_samples
            hum_hz = [harmonic * mains_hz for harmonic in (1, 2) for mains_hz in MAINS_HZ]
            if pulsed := all(abs(rate_pps / line_hz - 1) > _HUM_TOLERANCE for line_hz in hum_hz):
                found = f"segment {segment.name!r} has no rate_pps, but {rate_pps:.1f} pps were found"
                self._notices.once("rate_mismatch", f"{found}; add the rate", segment.name)
        if (earlier := self._timings.get(segment.name)) and (earlier.pulsed or not pulsed):
            return earlier
        return self._in_frames(segment, pulsed)

    def _unseen(self, segment: Segment, too_slow: bool) -> PulseTiming:
        """For pulses that the plan has and that can't be followed."""
        if segment.name in self._timings:
            return self._timings[segment.name]
        if too_slow:
            needed_hz = SAMPLES_TO_TRACK * (segment.played_rate_pps or 0)
            self._notices.once(
                "rate_too_low",
                f"{self._sample_rate_hz:g} Hz is too low to follow or remove the pulses of segment "
                f"{segment.name!r}; record above {needed_hz:.0f} Hz",
            )
        else:
            self._notices.once(
                "pulses_not_found",
                f"no pulses were found at the start of segment {segment.name!r}, so until they are, it is "
                "measured on the plan's timing without artifact removal; check the coil and rate_pps",
                segment.name,
            )
        if self._nominal_samples(segment) < SAMPLES_TO_CUT:
            return self._in_frames(segment, pulsed=True)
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
        return timing

    def _in_frames(self, segment: Segment, pulsed: bool) -> PulseTiming:
        frame_samples = cutting.frame_samples(segment, self._sample_rate_hz)
        count = max(1, int(round(segment.duration_s * self._sample_rate_hz / frame_samples, 6)))
        timing = self._timings[segment.name] = PulseTiming(
            "frames",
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
