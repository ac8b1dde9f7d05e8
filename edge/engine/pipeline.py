"""Drives the steps for one kind of stream.

Samples go to the kernels block by block. All else happens at alarms, which are sample indices fixed by the samples
before, so nothing depends on how the stream is cut. Searches, fits and statistics are done in steps, one at each
of 256 alarms a second. Most steps take under a millisecond, and the longest take about 30 ms.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from edge.engine.analysis import Analysis
from edge.engine.artifact import METHODS
from edge.engine.artifact.removal import grid_needs
from edge.engine.epochs.epoch import EpochSums
from edge.engine.epochs.epocher import Epocher, kept_samples, tick_samples
from edge.engine.epochs.starts import EpochStarts
from edge.engine.input.channels import resolve
from edge.engine.input.filters import with_declared_notch
from edge.engine.input.ring import Ring, uv_per_unit
from edge.engine.input.status import StatusReader
from edge.engine.live_signal.cleaner import Cleaner, decimation
from edge.engine.live_signal.pedestals import PedestalRemover, SegmentStart, processor_sounds
from edge.engine.model.learnt import Lessons
from edge.engine.notices import Notices
from edge.engine.outputs import Outputs
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.results.events import Event, Signal, Trigger
from protocol.triggers.status_word import resumes
from protocol.wire.block import Block

_STEPS_PER_S = 256  # one for each of a BioSemi's blocks
# A plan with more estimates than this, segments times measures times channels, takes that many more steps at a time,
# so that a cap's results lag no further than a pair of mastoids'.
_ESTIMATES_PER_STEP = 16
_PULSES_LEFT_EVERY_S = 1.0  # so that its count is of seconds, and not of pulses
_PATIENCE_FOR_TRIGGERS_S = 30.0  # longer than anyone takes to start a stimulator after the run


class Pipeline:
    """The ring, the epocher, the analysis and the live signal, for streams with one rate and one set of channels."""

    def __init__(
        self,
        plan: Plan,
        block: Block,
        notices: Notices,
        signal: bool,
        on_epoch: Callable[[EpochSums], None] | None = None,
        learnt: Lessons | None = None,
        first_pass: bool = False,
    ) -> None:
        """Epochs go to `on_epoch`, if there is one, and not to the analysis. `Engine` describes a `first_pass`."""
        stream = block.stream
        if not plan.trials_in(stream.file_name):
            source = stream.file_name or "a live stream or an array, which has no name"
            raise InputError(
                f"no trial's file matches {source}; leave out the key `file`", "file_not_matched"
            )
        channels, tick = resolve(plan.montage, stream.channels), tick_samples(plan, stream.sample_rate_hz)
        self._notices, self._sample_rate_hz = notices, stream.sample_rate_hz
        self._ring = Ring(block, kept_samples(plan, stream.sample_rate_hz), tick)
        self._status = StatusReader(plan, stream.sample_rate_hz, notices)
        needs = grid_needs(METHODS[plan.artifact.method], plan.artifact)
        self.epocher = Epocher(plan, stream, channels, self._ring, needs, notices)
        self.analysis = Analysis(with_declared_notch(plan, stream), channels, learnt)
        self._on_epoch = on_epoch or self.analysis.add_sums
        self._cleaner = Cleaner(plan, channels, self._ring, tick) if signal else None
        self.signal_notices = Notices()
        self._pedestals: PedestalRemover | None = None
        if self._cleaner and processor_sounds(plan):
            rate_hz = stream.sample_rate_hz / decimation(stream.sample_rate_hz)
            self._pedestals = PedestalRemover(plan, rate_hz, len(channels), self.signal_notices, first_pass)
        self._outputs = Outputs(self.analysis, self._cleaner, self._pedestals, notices)

        estimates = len(channels) * sum(len(segment.measures) for segment in plan.segments)
        self._step_samples = math.ceil(stream.sample_rate_hz / _STEPS_PER_S)
        self._steps_at_a_time = math.ceil(max(1, estimates) / _ESTIMATES_PER_STEP)
        self._stream_id, self._first_stream_sample = stream.id, block.first_sample
        """Where the ring starts, as the source numbers it."""
        self._earlier_samples = 0
        """Of the run, before the ring's first."""
        self._broken, self._patient, self._quiet_until_s = True, True, 0.0
        self._epocher_due_sample, self._alarm_sample = 0, 0
        self._step_due_sample = math.inf

    def push(self, block: Block, continuous: bool, events: list[Event]) -> None:
        """Process a block, in pieces that end at each alarm and each change of Status."""
        ring, cleaner, status, words = self._ring, self._cleaner, self._status, block.status
        if self._broken or not continuous or uv_per_unit(block) != ring.uv_per_unit:
            events += self.flush()
            self._restart(block, paused=False)
        done, count = 0, len(block.samples)
        signal: Signal | None = None
        while done < count:
            wanted = min(count, done + self._alarm_sample - ring.position)
            if taken := ring.add(block, done, wanted, status.word):
                done += taken
                for code in status.faults:
                    ring.mark_last(code, taken)
                if cleaner and (more := cleaner.run(ring.position)):
                    if self._pedestals:
                        self._pedestals.run(more)
                    if signal is None:
                        events.append(signal := more)
                    else:
                        signal.values_uv = np.concatenate([signal.values_uv, more.values_uv])
            if done < wanted and words is not None:
                word = int(words[done])
                if resumes(status.word, word):
                    events += self.flush()
                    self._restart(replace(block, first_sample=block.first_sample + done), paused=True)
                    signal = None
                status.change(word, ring.position, self._first_stream_sample + ring.position)
                self._set_alarm()
            elif ring.position == self._alarm_sample:
                self._wake(events)

    def flush(self) -> list[Event]:
        """End the present stretch of samples."""
        self.epocher.finish_searches()
        signal = self._cleaner.flush() if self._cleaner and not self._broken else None
        self._broken = True
        if signal and self._pedestals:
            self._pedestals.run(signal)
        return [signal] if signal else []

    def second_pass(self) -> Callable[[Signal], None]:
        """As `Engine` describes it."""
        if not self._pedestals:
            return lambda _: None
        estimates = self.analysis.results().estimates
        for name in self.analysis.measures:
            self._outputs.keep_response(name, estimates)
        self._pedestals.begin_second_pass()
        return self._pedestals.run_again

    def _restart(self, block: Block, paused: bool) -> None:
        if paused:
            resumed = f"the recording was paused, and goes on at sample {block.first_sample}"
            self._notices.add(
                "recording_paused", f"{resumed}; the rest of a trial that was under way is lost"
            )
        moved_samples = block.first_sample - self._first_stream_sample
        only_a_gap = block.stream.id == self._stream_id and moved_samples >= self._ring.position
        cause = "recording_paused" if paused else "gap" if only_a_gap else "stream_restarted"
        self._earlier_samples += self._ring.position
        self._step_due_sample = max(1, self._step_due_sample - self._ring.position)
        self._stream_id, self._first_stream_sample, self._broken = block.stream.id, block.first_sample, False
        self._ring.restart(block)
        self._status.restart()
        self.epocher.restart(block.stream.file_name, moved_samples if cause == "gap" else None, cause)
        if self._cleaner:
            self._cleaner.restart(block.stream.id, block.first_sample)
        if self._pedestals:
            self._pedestals.restart(after_gap=cause == "gap")
        self._epocher_due_sample = self.epocher.due_sample()
        self._set_alarm()

    def _set_alarm(self) -> None:
        self._alarm_sample = int(
            min(self._epocher_due_sample, self._step_due_sample, self._status.due_sample())
        )

    def _wake(self, events: list[Event]) -> None:
        position, epocher = self._ring.position, self.epocher
        now_s = (self._earlier_samples + position) / self._sample_rate_hz
        advance = position >= self._epocher_due_sample
        if trigger := self._status.trigger(position):
            events.append(Trigger(self._first_stream_sample + trigger.sample, trigger.code))
            epocher.timeline.trigger(trigger.sample, trigger.code)
            self._expect_sounds(trigger.sample)
            advance = True
        if position >= self._step_due_sample:
            self._step_due_sample = self._step_after(position)
            if epocher.searching:
                advance |= epocher.search_step()
            elif not self._step_analysis(now_s):
                idle_samples = (self._outputs.due_s() - now_s) * self._sample_rate_hz
                self._step_due_sample = self._step_after(position + max(0.0, idle_samples))
            events += self._outputs.events
            self._outputs.events.clear()
        if advance:
            self._advance_epocher()
            self._check_signal(now_s, events)
        if self._patient and now_s >= _PATIENCE_FOR_TRIGGERS_S:
            self._patient = False
            if not epocher.ledger.analysed:
                self._notices.tell(epocher.timeline.unseen())
        self._set_alarm()

    def _expect_sounds(self, trigger_sample: int) -> None:
        """Say where the segments start, if this trigger has begun a trial."""
        if not (self._pedestals and self._cleaner):
            return
        starts, form = EpochStarts(self.epocher.finder, self._sample_rate_hz), self._cleaner.format
        offset_samples = self._first_stream_sample - form.centre_samples
        trial = [
            SegmentStart(
                each.segment, (starts.by_trigger(each) + offset_samples) / form.decimation, not each.index
            )
            for each in self.epocher.timeline.waiting
            if each.trial.trigger_sample == trigger_sample
        ]
        if trial:
            self._pedestals.expect(trial)

    def _step_after(self, sample: float) -> float:
        """Steps lie on an even grid, so that they seldom cut a source's blocks in two."""
        return sample if math.isinf(sample) else (sample // self._step_samples + 1) * self._step_samples

    def _step_analysis(self, now_s: float) -> bool:
        """False if there was nothing left to do."""
        updates, outputs, refits = self.analysis.updates, self._outputs, self.analysis.refits
        return all(
            updates.step() or outputs.step(now_s) or refits.step() for _ in range(self._steps_at_a_time)
        )

    def _advance_epocher(self) -> None:
        epocher = self.epocher
        finished = epocher.advance()
        for sums in finished:
            self._on_epoch(sums)
        if self._cleaner:
            for accumulator in epocher.advanced:
                self._cleaner.expect_pulses(accumulator)
        self._epocher_due_sample = epocher.due_sample()
        if finished or epocher.searching:
            self._step_due_sample = min(self._step_due_sample, self._step_after(self._ring.position))

    def _check_signal(self, now_s: float, events: list[Event]) -> None:
        """The pulses that come while a segment's first ones are sought are known to stay, so they don't count."""
        if (
            self._cleaner
            and self._cleaner.has_kept_pulses(excused=self.epocher.seeking)
            and now_s >= self._quiet_until_s
        ):
            self._quiet_until_s = now_s + _PULSES_LEFT_EVERY_S
            kept = f"the cleaned signal keeps some pulses, at {now_s:.1f} s"
            cause = "they came before their trigger, or weren't where it and the plan put them"
            self.signal_notices.add("pulses_left", f"{kept}: {cause}")
        if self.signal_notices.unsent:
            events += self.signal_notices.unsent
            self.signal_notices.unsent = []
