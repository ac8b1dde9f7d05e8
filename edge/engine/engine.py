"""One run of a plan: the engine's public face."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from edge.engine.input.continuity import FIRST_BLOCK, Continuation, Continuity, StreamCounts
from edge.engine.input.filters import declared, weakening_notices
from edge.engine.input.trigger_channel import TriggerChannel
from edge.engine.model.learnt import Lessons
from edge.engine.notices import Notices
from edge.engine.pipeline import Pipeline
from edge.engine.results.averages import Average
from protocol.errors import InputError
from protocol.plan import Plan, Segment, Trial
from protocol.provenance import this_evokd
from protocol.results import Notice, Results
from protocol.results.events import Event, Progress, Signal, WithArrays
from protocol.wire.block import Block, Stream

_CONTIGUOUS_AND_ALIGNED = 0x101  # numpy's NPY_ARRAY_C_CONTIGUOUS and NPY_ARRAY_ALIGNED


class Engine:
    """One run of a plan.

    Everything that it does happens at a sample index fixed by the samples before, so neither the cleaned
    signal nor the results depend on how the stream is cut into blocks, or on when they arrive.
    """

    def __init__(
        self, plan: Plan, signal: bool = True, learnt: Lessons | None = None, first_pass: bool = False
    ) -> None:
        """`learnt` is what `learnt()` gave at the end of the same listener's last run, on the same rig.

        In a `first_pass` over a file, the signal keeps a processor's pedestal, for `second_pass` to remove.
        """
        self._plan, self._wants_signal, self._first_pass = plan, signal, first_pass
        self._learnt = learnt.copy() if learnt else Lessons()
        self._continuity, self._counts = Continuity(), StreamCounts()
        self._notices = Notices()
        self._made_by = this_evokd().as_fields()
        self._pipeline: Pipeline | None = None
        self._stream: Stream | None = None
        self._trigger_channel = TriggerChannel(plan.rig) if plan.rig.trigger_channel else None

    def push(self, block: Block, continuation: Continuation | None = None) -> list[Event]:
        """Process the next block. Raises InputError if the stream lacks a channel that the plan names.

        A caller that checks every block with a `Continuity` of its own passes on what that said.
        """
        events: list[Event] = []
        block = _laid_out(block)
        if self._trigger_channel:
            block = self._trigger_channel.moved(block)
        if self._pipeline is None:
            self._pipeline = Pipeline(
                self._plan,
                block,
                self._notices,
                self._wants_signal,
                learnt=self._learnt,
                first_pass=self._first_pass,
            )
            self._stream = block.stream
            continuation = FIRST_BLOCK if continuation else None  # what came before is no part of this run
        if block.stream is self._stream or self._adopt(block.stream):
            continuation = continuation or self._continuity.check(block)
            self._counts.add(block, continuation)
            if continuation.notice:
                self._notices.add(continuation.notice.code, continuation.notice.message)
            if continuation.accepted and len(block.samples):
                self._pipeline.push(block, continuation.continuous, events)
            elif continuation.accepted and not continuation.continuous:
                events += self._pipeline.flush()
        if self._notices.unsent:
            events += self._notices.unsent
            self._notices.unsent = []
        return events

    def results(self) -> Results:
        """What the samples so far show."""
        if self._pipeline is None:
            return Results(warnings=self._notices.events()).model_copy(update=self._made_by)
        results = self._pipeline.analysis.results()
        epocher = self._pipeline.epocher
        warnings = (
            self._notices.events() + epocher.timeline.unseen() + epocher.ledger.notices() + results.warnings
        )
        filters = declared(self._plan, self._stream) if self._stream else []
        warnings += weakening_notices(self._plan, filters)
        conditions = self._pipeline.analysis.outlooks.added_to(results.conditions)
        added = {"warnings": warnings, "epoch_counts": epocher.ledger.counts(), "filters": filters}
        return results.model_copy(update=added | {"conditions": conditions} | self._made_by)

    def learnt(self) -> Lessons:
        """What this run and those before it have shown of the listener, which makes a later run's verdicts quicker."""
        if self._pipeline:
            self._pipeline.analysis.updates.work_ahead()
        return self._learnt.copy()

    def signal_warnings(self) -> list[Notice]:
        """What is wrong with the cleaned signal. These are published too, but are no part of the results."""
        return self._pipeline.signal_notices.events() if self._pipeline else []

    def pictures(self) -> list[WithArrays]:
        """The running averages and the templates."""
        return self._pipeline.analysis.waveforms() if self._pipeline else []

    def progress(self) -> Progress:
        """The counts so far."""
        counts = dict(vars(self._counts))
        if self._pipeline:
            epocher = self._pipeline.epocher
            counts |= {"pulses": epocher.pulses, "triggers": epocher.timeline.codes.total()}
            counts |= {
                "epochs": epocher.ledger.analysed.total(),
                "spoiled_epochs": epocher.ledger.lost.total(),
            }
            if clock_ratio := epocher.finder.clock_ratio:
                counts["clock_offset_ppm"] = (clock_ratio - 1) * 1e6
        return Progress(**counts)

    def warn(self, code: str, message: str) -> None:
        """Add a warning from outside to the results. The caller publishes it."""
        unsent = len(self._notices.unsent)
        self._notices.add(code, message)
        del self._notices.unsent[unsent:]

    def flush(self) -> list[Event]:
        """The cleaned signal that the delay still holds back. Epochs under way are given up."""
        return self._pipeline.flush() if self._pipeline else []

    def second_pass(self) -> Callable[[Signal], None]:
        """After `flush`: a function that takes the pedestals out of the first pass's signals, in turn and in place."""
        return self._pipeline.second_pass() if self._pipeline else lambda _: None

    def _adopt(self, stream: Stream) -> bool:
        known = self._stream
        if known and (stream.sample_rate_hz, stream.channels) != (known.sample_rate_hz, known.channels):
            self._counts.dropped_blocks += 1
            message = "blocks with another rate or other channels than the run began with are dropped"
            self._notices.add("stream_changed", f"{message}; stop the run and start another")
            return False
        self._stream = stream
        return True


def averages_of(engine: Engine) -> list[Average]:
    """Each segment's mean with its artifact still in it, for whoever compares one run with another."""
    return engine._pipeline.analysis.averages() if engine._pipeline else []


def warm_up() -> None:
    """Run a few epochs of noise, so that a first real block pays for nothing that Python does once."""
    segment = Segment(name="warm", duration_s=0.5, modulation_hz=8.0, measures=["assr", "acc"])
    engine = Engine(Plan(trial=[Trial(trigger=1, segment=[segment])]))
    status = (np.arange(1024) % 128 == 1).astype(np.uint32)
    samples = np.random.default_rng(0).integers(-99, 99, (1024, 1), dtype=np.int32)
    engine.push(Block(Stream("warm", 256.0, ("A",), 1.0), 0, samples, status))
    engine.results()


def _laid_out(block: Block) -> Block:
    """The kernels check no index, and need aligned, contiguous arrays. A frame off the wire may be neither."""
    samples, status = block.samples, block.status
    if samples.shape[1] != len(block.stream.channels) or (status is not None and len(status) != len(samples)):
        wanted = f"a column for each of {len(block.stream.channels)} channels, and a Status word for each row"
        raise InputError(f"a block of shape {samples.shape} needs {wanted}", "malformed_block")
    flags = samples.flags.num if status is None else samples.flags.num & status.flags.num
    if flags & _CONTIGUOUS_AND_ALIGNED == _CONTIGUOUS_AND_ALIGNED:
        return block
    return replace(block, samples=samples.copy(), status=None if status is None else status.copy())
