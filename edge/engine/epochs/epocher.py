"""Runs the searches and accumulators that the timeline calls for, and hands on the epochs that nothing spoiled."""

import math
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge.engine.epochs.accumulator import EpochAccumulator, EpochLayout
from edge.engine.epochs.epoch import EpochSums
from edge.engine.epochs.grid import GridNeeds, LagGrid, frame_grid, pulse_grid
from edge.engine.epochs.regression import pulse_regression
from edge.engine.epochs.timeline import ExpectedEpoch, TrialTimeline
from edge.engine.input.channels import Channels
from edge.engine.input.ring import Ring
from edge.engine.notices import Notices
from edge.engine.pulses.bursts import BurstScanner
from edge.engine.pulses.finder import PulseFinder
from edge.engine.pulses.first_pulse import TRIGGER_OFFSET_S
from edge.engine.pulses.timing import PulseTiming, search_s
from edge.engine.pulses.tracker import PulseTracker
from edge.engine.steps import Steps, all_at_once
from protocol.plan import Plan, Segment
from protocol.warning_text import listed

# How often pulses are tracked. Each call has a fixed cost, but bursts without a trigger must be found within the
# live signal's delay.
_TICKS_PER_S, _BURST_TICKS_PER_S = 16, 256
# The ring keeps this much beyond a search's window. The search may take most of it, and leaves the rest for the
# trigger's offset on either side.
_SPARE_S, _LONGEST_SEARCH_S = 0.05, 0.04
_SPARE_SAMPLES = 64  # the same margin at the lowest rates, where a probe's reach is longer than that

_FAULT_MESSAGES = {
    "clipping": "{channels} clipped; the epoch is discarded there",
    "spike_clipping": "the pulses clip on {channels}; those samples are blanked, but recovery may bend the tail",
    "not_a_number": "{channels} held NaN or infinity; the epoch is discarded there",
    "flat_channel": "{channels} stayed flat; the epoch is discarded there; check the electrode",
}


def tick_samples(plan: Plan, sample_rate_hz: float) -> int:
    """The longest stretch between two calls of `Epocher.advance`."""
    return max(1, int(sample_rate_hz / (_TICKS_PER_S if plan.trial[0].trigger else _BURST_TICKS_PER_S)))


def kept_samples(plan: Plan, sample_rate_hz: float) -> int:
    """What the ring must hold, to go back over a search once it has found the pulses."""
    windows = 1 if plan.trial[0].trigger else 2
    return int(sample_rate_hz * (windows * max(map(search_s, plan.segments)) + _SPARE_S)) + _SPARE_SAMPLES


@dataclass
class EpochCounts:
    """A run's totals."""

    pulses: int = 0
    epochs: int = 0
    spoiled_epochs: int = 0


class _Search(NamedTuple):
    steps: Steps[None]
    deadline_sample: float


class Epocher:
    """From triggers and the ring to each epoch's sums."""

    def __init__(
        self,
        plan: Plan,
        recorded: tuple[str, ...],
        channels: Channels,
        ring: Ring,
        grid_needs: GridNeeds,
        notices: Notices,
    ) -> None:
        """`recorded` names the stream's channels."""
        self._recorded, self._channels, self._ring = recorded, channels, ring
        self._grid_needs, self._notices = grid_needs, notices
        self._tick_samples = tick_samples(plan, ring.sample_rate_hz)
        self.timeline = TrialTimeline(plan, ring.sample_rate_hz, notices)
        self.finder = PulseFinder(plan, ring, notices)
        triggered = plan.trial[0].trigger is not None
        self._bursts = None if triggered else BurstScanner(plan.segments[0], self.finder, ring, notices)
        self._grids: dict[Hashable, LagGrid] = {}
        self._layouts: dict[str, tuple[PulseTiming, EpochLayout]] = {}
        self._awaiting_search: list[ExpectedEpoch] = []
        self._searches: deque[_Search] = deque()
        self._under_way: list[tuple[EpochAccumulator, ExpectedEpoch | None]] = []
        self.counts = EpochCounts()
        self.advanced: list[EpochAccumulator] = []
        """Those that the last `advance` moved on, for the live signal."""

    @property
    def searching(self) -> bool:
        """Whether `search_step` has work."""
        return bool(self._searches)

    def restart(self, moved_samples: int | None) -> None:
        """A break spoils whatever was under way. The ring now starts this much later, if that is known."""
        self.counts.spoiled_epochs += len(self._awaiting_search) + len(self._under_way)
        self._awaiting_search, self._under_way = [], []
        self.timeline.restart(moved_samples)
        if self._bursts:
            self._bursts.restart()

    def due_sample(self) -> int:
        """The next position at which `advance` has work."""
        position = self._ring.position
        due_sample: float = position + self._tick_samples - position % self._tick_samples
        for accumulator, _ in self._under_way:
            due_sample = min(due_sample, accumulator.due_sample)
        if self.timeline.waiting:
            due_sample = min(due_sample, self._begin_sample(self.timeline.waiting[0]))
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
                self.counts.spoiled_epochs += 1 + len(expected.trial.held_epochs)
                expected.trial.held_epochs.clear()
                continue
            accumulator.advance()
            self.advanced.append(accumulator)
            if accumulator.finished:
                finished += self._settle(expected, self._close(accumulator))
            else:
                going_on.append((accumulator, expected))
        self._under_way = going_on
        self._ring.forget_old_bad_samples()
        return finished

    def _start_sample(self, expected: ExpectedEpoch) -> float:
        start_s = expected.start_stim_s / (self.finder.clock_ratio or 1.0)
        return expected.trial.trigger_sample + start_s * self._ring.sample_rate_hz

    def _begin_sample(self, expected: ExpectedEpoch) -> int:
        """When its first pulse may come."""
        return math.floor(self._start_sample(expected) - TRIGGER_OFFSET_S * self._ring.sample_rate_hz)

    def _window_end_sample(self, expected: ExpectedEpoch) -> int:
        length_s = min(search_s(expected.segment), expected.segment.duration_s) - TRIGGER_OFFSET_S
        return math.floor(self._start_sample(expected) + length_s * self._ring.sample_rate_hz)

    def _begin_epochs(self) -> None:
        waiting, position = self.timeline.waiting, self._ring.position
        while waiting and (waiting[0].trial.cancelled or self._begin_sample(waiting[0]) <= position):
            expected = waiting.popleft()
            if expected.trial.cancelled:
                continue
            if timing := self.finder.known(expected.segment):
                self._begin(expected.segment, timing, self._start_sample(expected), expected)
            else:
                self._awaiting_search.append(expected)
        latest_sample = position + _LONGEST_SEARCH_S * self._ring.sample_rate_hz
        for expected in [each for each in self._awaiting_search if self._window_end_sample(each) <= position]:
            self._awaiting_search.remove(expected)
            # It must end before the next epoch begins, which may want what it finds.
            duration_samples = expected.segment.duration_s * self._ring.sample_rate_hz
            deadline_sample = min(latest_sample, self._begin_sample(expected) + duration_samples - 1)
            self._searches.append(_Search(self._search(expected, position), math.floor(deadline_sample)))
        if self._bursts and (start_sample := self._bursts.next_window()) is not None:
            steps = self._search_bursts(self._bursts, start_sample)
            self._searches.append(_Search(steps, math.floor(latest_sample)))
        if self._searches:
            self.finish_searches(due_by_sample=position)
        if self._bursts and self._bursts.timing:
            for onset_sample in self._bursts.new_onsets_samples():
                self._begin(self._bursts.segment, self._bursts.timing, onset_sample, None)

    def _search(self, expected: ExpectedEpoch, until_sample: int) -> Steps[None]:
        if expected.trial.cancelled:
            self.counts.spoiled_epochs += 1
        elif timing := (
            yield from self.finder.search(expected.segment, self._start_sample(expected), until_sample)
        ):
            yield from self._lay_out(expected.segment, timing)
            self._begin(expected.segment, timing, self._start_sample(expected), expected)
        else:
            self._settle(expected, None)

    def _search_bursts(self, bursts: BurstScanner, start_sample: int) -> Steps[None]:
        if timing := (yield from bursts.search(start_sample)):
            yield from self._lay_out(bursts.segment, timing)
            bursts.timing = timing

    def _lay_out(self, segment: Segment, timing: PulseTiming) -> Steps[None]:
        """Give a timing that is new its grid and its regression."""
        if segment.name in self._layouts and self._layouts[segment.name][0] is timing:
            return
        yield
        sample_rate_hz, key = self._ring.sample_rate_hz, (timing.intervals, timing.group)
        if key not in self._grids:
            self._grids[key] = (
                frame_grid(sample_rate_hz, timing.period_samples, timing.pulsed)
                if timing.intervals == "frames"
                else pulse_grid(
                    sample_rate_hz, timing.period_samples, timing.shape, segment, self._grid_needs
                )
            )
        places = timing.places[: timing.count]
        regression = yield from pulse_regression(segment, places, timing.period_stim_s, timing.pulsed)
        self._layouts[segment.name] = timing, EpochLayout(self._grids[key], regression)
        yield

    def _begin(
        self, segment: Segment, timing: PulseTiming, start_sample: float, expected: ExpectedEpoch | None
    ) -> None:
        tracker = PulseTracker(segment, timing, start_sample, self._ring)
        accumulator = EpochAccumulator(segment, tracker, self._layouts[segment.name][1], self._ring)
        self._under_way.append((accumulator, expected))
        self._under_way.sort(key=lambda pair: pair[0].tracker.start_sample)

    def _close(self, accumulator: EpochAccumulator) -> EpochSums | None:
        segment, tracker, timing = accumulator.segment, accumulator.tracker, accumulator.tracker.timing
        if tracker.lost:
            if (
                timing.shape and tracker.first_onset_sample > 1
            ):  # or else it merely began before the samples did
                self.finder.lost(segment, timing)
            return None
        offset_samples = tracker.first_onset_sample - tracker.start_sample
        self.finder.learn(segment, timing, tracker.period_samples, offset_samples)
        self.counts.pulses += timing.count if timing.shape else 0
        sums = accumulator.close(self._channels)
        for code in sorted(accumulator.faults.keys() & _FAULT_MESSAGES.keys()):
            used = self._channels.columns.tolist()
            used += [] if code == "flat_channel" else [self._channels.reference_column]
            touched = np.flatnonzero(accumulator.faults[code])
            if names := listed(self._recorded[column] for column in touched if column in used):
                self._notices.add(code, _FAULT_MESSAGES[code].format(channels=names), names)
        return sums if sums.valid.any() else None

    def _settle(self, expected: ExpectedEpoch | None, sums: EpochSums | None) -> list[EpochSums]:
        """Count an epoch's fate, and hold it back while its trigger is in doubt."""
        ready = [sums] if sums else []
        self.counts.spoiled_epochs += not sums
        if expected:
            trial = expected.trial
            trial.unfinished_epochs -= 1
            if sums:
                sums.trial_number, sums.index_in_trial = trial.number, expected.index
            if trial.suspect:
                trial.held_epochs += ready
                ready = [] if trial.unfinished_epochs else trial.held_epochs
        self.counts.epochs += len(ready)
        return ready
