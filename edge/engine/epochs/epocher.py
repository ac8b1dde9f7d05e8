"""Runs the searches and accumulators that the timeline calls for, and hands on the epochs that nothing spoiled."""

import math
from collections import deque
from collections.abc import Hashable
from typing import NamedTuple
from weakref import WeakKeyDictionary

from edge.engine.arrays import Floats
from edge.engine.epochs import lead_in
from edge.engine.epochs.accumulator import EpochAccumulator, EpochLayout
from edge.engine.epochs.epoch import EpochSums, TrialPlace
from edge.engine.epochs.faults import warn_of_faults, warn_of_zeros
from edge.engine.epochs.grid import GridNeeds, LagGrid, frame_grid, pulse_grid, sound_grid
from edge.engine.epochs.ledger import EpochLedger
from edge.engine.epochs.regression import pulse_regression
from edge.engine.epochs.starts import EpochStarts
from edge.engine.epochs.timeline import ExpectedEpoch, TrialTimeline, TriggeredTrial
from edge.engine.input.channels import Channels
from edge.engine.input.ring import Ring
from edge.engine.notices import Notices
from edge.engine.pulses.bursts import BurstScanner
from edge.engine.pulses.finder import PulseFinder
from edge.engine.pulses.first_pulse import TRIGGER_OFFSET_S
from edge.engine.pulses.place import LONGEST_LATENCY_S, SearchPlace
from edge.engine.pulses.timing import PulseTiming, search_s
from edge.engine.pulses.tracker import ExpectedStart, PulseTracker
from edge.engine.steps import Steps, all_at_once
from protocol.plan import Plan, Segment
from protocol.results.untested import FEWEST_EPOCHS
from protocol.wire.block import Stream

# Pulses are tracked at least this many times a second. The rate is low because each call has a fixed cost.
_TICKS_PER_S = 16
# Bursts without a trigger are looked for this many times a second, because they must be found within the live
# signal's delay.
_BURST_TICKS_PER_S = 256
# The ring keeps this much signal beyond a search's window. Two searches may take most of that time. The rest allows
# for the trigger's offset and a silence before it.
_SPARE_S = 0.11
# A search runs in steps while samples keep arriving. It must finish before this much more signal has arrived,
# so that two searches fit within `_SPARE_S`.
_LONGEST_SEARCH_S = 0.04
# One epoch is searched for at most this many times: where its trigger puts it, then over every possible latency,
# and then at the latency that was found.
_MOST_SEARCHES = 3
_DRIFT_TO_WARN_S = 0.005  # one step of the slow measures
# The ring also keeps this many samples more. At the lowest sample rates, a probe reads further than `_SPARE_S`.
_SPARE_SAMPLES = 64


def tick_samples(plan: Plan, sample_rate_hz: float) -> int:
    """The longest stretch between two calls of `Epocher.advance`."""
    return max(1, int(sample_rate_hz / (_TICKS_PER_S if plan.trial[0].trigger else _BURST_TICKS_PER_S)))


def kept_samples(plan: Plan, sample_rate_hz: float) -> int:
    """What the ring must hold, to go back over a search once it has found the pulses."""
    longest_s = max(map(search_s, plan.segments))
    interval_s = max((1 / segment.rate_pps for segment in plan.segments if segment.rate_pps), default=0.0)
    beyond_s = 2 * LONGEST_LATENCY_S + interval_s if plan.trial[0].trigger else longest_s
    before_s = max(lead_in.baseline_s(plan, segment) for segment in plan.segments)
    return int(sample_rate_hz * (before_s + longest_s + beyond_s + _SPARE_S)) + _SPARE_SAMPLES


class _Search(NamedTuple):
    steps: Steps[None]
    deadline_sample: float


class Epocher:
    """From triggers and the ring to each epoch's sums."""

    def __init__(
        self,
        plan: Plan,
        stream: Stream,
        channels: Channels,
        ring: Ring,
        grid_needs: GridNeeds,
        notices: Notices,
    ) -> None:
        self._plan, self._recorded, self._channels, self._ring = plan, stream.channels, channels, ring
        self._grid_needs, self._notices = grid_needs, notices
        self._tick_samples = tick_samples(plan, ring.sample_rate_hz)
        self.ledger, self.pulses = EpochLedger(plan), 0
        self.timeline = TrialTimeline(plan, ring.sample_rate_hz, self.ledger, notices)
        self.finder = PulseFinder(plan, stream, ring, notices)
        self._starts = EpochStarts(self.finder, ring.sample_rate_hz)
        self._untriggered = {
            segment.name: BurstScanner(segment, self.finder, ring, notices)
            for segment in plan.segments
            if not plan.trigger_codes
        }
        self._scanners: list[tuple[BurstScanner, TriggeredTrial | None]] = []
        self._last_begun: tuple[TriggeredTrial, PulseTracker] | None = None
        self._grids: dict[Hashable, LagGrid] = {}
        self._layouts: dict[str, tuple[PulseTiming, EpochLayout]] = {}
        self._awaiting_search: list[ExpectedEpoch] = []
        self._searches: deque[_Search] = deque()
        self._under_way: list[tuple[EpochAccumulator, ExpectedEpoch | None]] = []
        self._lead_ins: WeakKeyDictionary[EpochAccumulator, Floats | None] = WeakKeyDictionary()
        self.advanced: list[EpochAccumulator] = []
        """Those that the last `advance` moved on, for the live signal."""

    @property
    def searching(self) -> bool:
        """Whether `search_step` has work."""
        return bool(self._searches)

    @property
    def seeking(self) -> bool:
        """Whether pulses may be coming whose timing isn't known yet."""
        return bool(
            self._searches or self._awaiting_search or any(not each.timing for each, _ in self._scanners)
        )

    def restart(self, file_name: str, moved_samples: int | None, cause: str) -> None:
        """A break spoils whatever was under way. The ring now starts this much later, if that is known."""
        segments = [expected.segment for expected in self._awaiting_search]
        segments += [accumulator.segment for accumulator, _ in self._under_way]
        self.ledger.lost.update((segment.name, cause) for segment in segments)
        self._awaiting_search, self._under_way, self._scanners, self._last_begun = [], [], [], None
        self.timeline.restart(file_name, moved_samples, cause)
        for trial in self._plan.trials_in(file_name)[:1]:
            if scanner := self._untriggered.get(trial.segment[0].name):
                scanner.restart()
                self._scanners.append((scanner, None))

    def due_sample(self) -> int:
        """The next position at which `advance` has work."""
        position, tick = self._ring.position, self._tick_samples
        if self._scanners:
            tick = max(1, int(self._ring.sample_rate_hz / _BURST_TICKS_PER_S))
        due_sample: float = position + tick - position % tick
        for accumulator, _ in self._under_way:
            due_sample = min(due_sample, accumulator.due_sample)
        if self.timeline.waiting:
            due_sample = min(due_sample, self._starts.begin_sample(self.timeline.waiting[0]))
        for expected in self._awaiting_search:
            due_sample = min(due_sample, self._window_end_sample(expected))
        for search in self._searches:
            due_sample = min(due_sample, search.deadline_sample)
        return max(int(due_sample), position + 1)

    def search_step(self) -> bool:
        """Do a little of the oldest search. True if that ended it, so that `advance` has work now."""
        if next(self._searches[0].steps, "ended") is None:
            return False
        self._searches.popleft()
        return True

    def finish_searches(self, due_by_sample: float = math.inf) -> None:
        """Do the rest of every search up to the last one that is due."""
        while any(search.deadline_sample <= due_by_sample for search in self._searches):
            all_at_once(self._searches.popleft().steps)

    def advance(self) -> list[EpochSums]:
        """Do what the samples so far allow."""
        self._begin_epochs()
        finished, going_on, self.advanced = [], [], []
        for accumulator, expected in self._under_way:
            if expected and expected.trial.cancelled:
                self.ledger.lost[expected.segment.name, "doubled_trigger"] += 1
                continue
            accumulator.advance()
            if accumulator.tracker.followed and accumulator not in self._lead_ins:
                self._lead_ins[accumulator] = self._lead_in_sums(accumulator)
            self.advanced.append(accumulator)
            if accumulator.finished:
                finished += self._settle(accumulator.segment, expected, self._close(accumulator, expected))
            else:
                going_on.append((accumulator, expected))
        self._under_way = going_on
        self._ring.forget_old_bad_samples()
        return finished

    def _lead_in_sums(self, accumulator: EpochAccumulator) -> Floats | None:
        """Taken as soon as the epoch has begun, while the ring still holds them."""
        if not (baseline_s := lead_in.baseline_s(self._plan, accumulator.segment)):
            return None
        tracker = accumulator.tracker
        frame_samples = round(tracker.period_samples)
        frames = math.ceil(baseline_s * self._ring.sample_rate_hz / frame_samples) + 1
        return lead_in.frame_sums(self._ring, round(tracker.onsets_samples[0]), frame_samples, frames)

    def _window_end_sample(self, expected: ExpectedEpoch) -> int:
        length_s = min(search_s(expected.segment), expected.segment.duration_s) - TRIGGER_OFFSET_S
        length_s += LONGEST_LATENCY_S * expected.wide
        return math.floor(self._starts.start_sample(expected) + length_s * self._ring.sample_rate_hz)

    def _begin_epochs(self) -> None:
        waiting, position = self.timeline.waiting, self._ring.position
        while waiting and self._starts.begin_sample(waiting[0]) <= position:
            expected = waiting.popleft()
            if timing := self.finder.known(expected.segment, opens_trial=not expected.index):
                self._begin_expected(expected, timing)
            else:
                self._awaiting_search.append(expected)
        latest_sample = position + _LONGEST_SEARCH_S * self._ring.sample_rate_hz
        for expected in [each for each in self._awaiting_search if self._window_end_sample(each) <= position]:
            self._awaiting_search.remove(expected)
            # It must end before the next epoch begins, which may want what it finds.
            duration_samples = expected.segment.duration_s * self._ring.sample_rate_hz
            deadline_sample = min(latest_sample, self._starts.begin_sample(expected) + duration_samples - 1)
            self._searches.append(_Search(self._search(expected, position), math.floor(deadline_sample)))
        for scanner, _ in self._scanners:
            if (start_sample := scanner.next_window()) is not None:
                self._searches.append(
                    _Search(self._search_bursts(scanner, start_sample), math.floor(latest_sample))
                )
        if self._searches:
            self.finish_searches(due_by_sample=position)
        if self._scanners:
            self._begin_bursts()

    def _begin_bursts(self) -> None:
        self._scanners = [
            pair for pair in self._scanners if not (pair[0].finished or (pair[1] and pair[1].cancelled))
        ]
        for scanner, _ in self._scanners:
            if timing := scanner.timing:
                for onset_sample in scanner.new_onsets_samples():
                    self.ledger.expected[scanner.segment.name] += 1
                    self._begin(scanner.segment, timing, ExpectedStart(onset_sample), None)

    def _search(self, expected: ExpectedEpoch, until_sample: int) -> Steps[None]:
        if expected.trial.cancelled:
            self.ledger.lost[expected.segment.name, "doubled_trigger"] += 1
            return
        if self._window_end_sample(expected) > until_sample:  # another search has moved it
            self._awaiting_search.append(expected)
            return
        expected.searches += 1
        latency_samples = self.finder.latency_samples(expected.segment)
        declared = self._plan.rig.trigger_latency_ms is not None
        may_move = not (declared or expected.index or expected.searches >= _MOST_SEARCHES)
        quiet_from_sample = expected.trial.quiet_from_sample + latency_samples if may_move else None
        place = SearchPlace(
            self._starts.start_sample(expected), until_sample, quiet_from_sample, expected.wide
        )
        found = self.finder.search(expected.segment, place)
        if isinstance(found, PulseTiming):
            yield from self._lay_out(expected.segment, found)
            self._begin_expected(expected, found)
        elif found == "look_again":
            moved = self.finder.latency_samples(expected.segment) != latency_samples
            expected.wide = expected.searches == 1 and not moved
            self._awaiting_search.append(expected)
        else:
            self._settle(expected.segment, expected, found)

    def _search_bursts(self, bursts: BurstScanner, start_sample: int) -> Steps[None]:
        if timing := bursts.search(start_sample):
            yield from self._lay_out(bursts.segment, timing)
            bursts.timing = timing

    def _lay_out(self, segment: Segment, timing: PulseTiming) -> Steps[None]:
        """Give a timing that is new its grid and its regression."""
        if segment.name in self._layouts and self._layouts[segment.name][0] is timing:
            return
        yield
        sample_rate_hz, key = self._ring.sample_rate_hz, (timing.intervals, timing.group)
        if key not in self._grids:
            if timing.intervals == "frames":
                self._grids[key] = frame_grid(sample_rate_hz, timing.period_samples, timing.pulsed)
            elif timing.intervals == "sound":
                self._grids[key] = sound_grid(sample_rate_hz, segment, timing.pulsed)
            else:
                self._grids[key] = pulse_grid(
                    sample_rate_hz, timing.period_samples, timing.shape, segment, self._grid_needs
                )
        places = timing.places[: timing.count]
        regression = pulse_regression(segment, places, timing.period_stim_s, timing.pulsed)
        self._layouts[segment.name] = timing, EpochLayout(self._grids[key], regression)
        yield

    def _begin_expected(self, expected: ExpectedEpoch, timing: PulseTiming) -> None:
        segment, trial = expected.segment, expected.trial
        if timing.by_edges:  # its bursts take its place
            self.ledger.expected[segment.name] -= 1
            trial.unfinished_epochs -= 1
            scanner = BurstScanner(segment, self.finder, self._ring, self._notices)
            from_sample = self._starts.begin_sample(expected)
            scanner.confine(timing, from_sample, from_sample + segment.duration_s * self._ring.sample_rate_hz)
            self._scanners.append((scanner, trial))
            return
        before = self._last_begun[1] if self._last_begun and self._last_begun[0] is trial else None
        tracker = self._begin(segment, timing, self._starts.to_track(expected, timing, before), expected)
        self._last_begun = trial, tracker
        if tracker.drift_samples and abs(timing.off_rate) * expected.start_stim_s > _DRIFT_TO_WARN_S:
            self.finder.departures.drifting(segment, timing.period_samples)

    def _begin(
        self, segment: Segment, timing: PulseTiming, start: ExpectedStart, expected: ExpectedEpoch | None
    ) -> PulseTracker:
        tracker = PulseTracker(segment, timing, start, self._ring)
        is_early = self.ledger.analysed[segment.name] < FEWEST_EPOCHS - 1
        accumulator = EpochAccumulator(segment, tracker, self._layouts[segment.name][1], self._ring, is_early)
        self._under_way.append((accumulator, expected))
        self._under_way.sort(key=lambda pair: pair[0].tracker.start_sample)
        return tracker

    def _close(self, accumulator: EpochAccumulator, expected: ExpectedEpoch | None) -> EpochSums | str:
        """Return a finished epoch's sums, or the cause of its loss."""
        segment, tracker, timing = accumulator.segment, accumulator.tracker, accumulator.tracker.timing
        if tracker.lost and (not timing.shape or tracker.first_onset_sample <= 1):
            return "began_before_samples"
        if tracker.lost or accumulator.is_out_of_step():
            self.finder.lost(segment, timing)
            return "lock_lost"
        drifted = tracker.drift_samples or (expected and expected.trial.anchor and expected.index)
        offset_samples = None if drifted else tracker.first_onset_sample - tracker.start_sample
        self.finder.learn(segment, timing, tracker.period_samples, offset_samples)
        self.pulses += timing.count if timing.shape else 0
        sums = accumulator.close(self._channels)
        sums.lead_in_integrals = self._lead_ins.get(accumulator)
        if expected and timing.shape:
            expected.trial.anchor = expected.start_stim_s, tracker.first_onset_sample - timing.offset_samples
        warn_of_faults(accumulator.faults, self._recorded, self._channels, self._notices)
        warn_of_zeros(accumulator.zero_column, self._recorded, self._channels, self._notices)
        return sums if sums.valid.any() else min(accumulator.faults.keys() - {"spike_clipping"})

    def _settle(
        self, segment: Segment, expected: ExpectedEpoch | None, outcome: EpochSums | str
    ) -> list[EpochSums]:
        """Count an epoch as analysed or lost. If its trigger is suspect, hold it back until its trial has ended."""
        ready = [] if isinstance(outcome, str) else [outcome]
        if isinstance(outcome, str):
            self.ledger.lost[segment.name, outcome] += 1
        if expected:
            trial = expected.trial
            trial.unfinished_epochs -= 1
            for sums in ready:
                sums.place = TrialPlace(trial.number, expected.index, expected.start_stim_s)
            if trial.suspect:
                trial.held_epochs += ready
                ready = [] if trial.unfinished_epochs else list(trial.held_epochs)
        self.ledger.analysed.update(sums.segment for sums in ready)
        return ready
