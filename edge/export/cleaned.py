"""The cleaned, decimated EEG as BDF, with its triggers."""

import pickle
import tempfile
from collections import deque
from collections.abc import Iterable, Iterator

from edge.engine import Engine
from edge.engine.live_signal.pedestals import processor_sounds
from hal.files import BdfWriter
from hal.files.annotations import CLEANED
from hal.files.status import TriggerTrack
from protocol.plan import Plan
from protocol.results import Notice
from protocol.results.events import Event, Signal, Trigger
from protocol.wire.block import Block, Stream

# A trigger is known for sure only once its pulse has ended, which may be after its sample has been cleaned.
_HELD_SAMPLES = 1024

_Batch = list[Event] | None
"""One block's signals and triggers. None stands between two streams."""


def write_cleaned(writer: BdfWriter, plan: Plan, blocks: Iterable[Block]) -> list[Notice]:
    """Run the engine and store its signal. Each trigger goes to the nearest sample at the lower rate."""
    writer.prefiltering = CLEANED
    has_pedestals = bool(processor_sounds(plan))
    engine, merger = Engine(plan, signal=True, first_pass=has_pedestals), _Merger(writer, plan.trigger_codes)
    batches = _batches(engine, blocks)
    for batch in _without_pedestals(engine, batches) if has_pedestals else batches:
        if batch is None:
            merger.finish()
        else:
            merger.take(batch)
    merger.finish()
    return engine.results().warnings + engine.signal_warnings()


def _batches(engine: Engine, blocks: Iterable[Block]) -> Iterator[_Batch]:
    stream_id = None
    for block in blocks:
        if block.stream.id != stream_id:
            yield None
            stream_id = block.stream.id
        yield [event for event in engine.push(block) if isinstance(event, Signal | Trigger)]
    yield engine.flush()


def _without_pedestals(engine: Engine, batches: Iterable[_Batch]) -> Iterator[_Batch]:
    """The first sounds are cleaned by what the last ones show, so the signal waits in a file that has no name."""
    with tempfile.TemporaryFile() as waiting:
        count = 0
        for batch in batches:
            pickle.dump(batch, waiting)
            count += 1
        waiting.seek(0)
        clean = engine.second_pass()
        for _ in range(count):
            batch = pickle.load(waiting)
            for event in batch or []:
                if isinstance(event, Signal):
                    clean(event)
            yield batch


class _Merger:
    def __init__(self, writer: BdfWriter, planned_codes: set[int]) -> None:
        self._writer, self._planned_codes = writer, planned_codes
        self._signals: deque[Signal] = deque()
        self._triggers: list[Trigger] = []

    def take(self, events: list[Event]) -> None:
        self._signals.extend(event for event in events if isinstance(event, Signal))
        self._triggers += [event for event in events if isinstance(event, Trigger)]
        while self._signals and _end(self._signals[-1]) - _end(self._signals[0]) >= _HELD_SAMPLES:
            self._write(self._signals.popleft())

    def finish(self) -> None:
        while self._signals:
            self._write(self._signals.popleft())
        self._triggers.clear()

    def _write(self, signal: Signal) -> None:
        form, first = signal.format, signal.first_sample
        moved = [
            Trigger(round((trigger.sample - form.centre_samples) / form.decimation), trigger.code)
            for trigger in self._triggers
        ]
        track = TriggerTrack(moved, form.sample_rate_hz, self._planned_codes)
        status = track.words(first, len(signal.values_uv))
        # Earlier triggers are kept for a while, since they settle where a crowded one is drawn.
        self._triggers = [
            trigger
            for trigger, at in zip(self._triggers, moved, strict=True)
            if at.sample >= first - _HELD_SAMPLES
        ]
        stream = Stream(form.stream, form.sample_rate_hz, form.channels, 1.0)
        self._writer.write(Block(stream, first, signal.values_uv, status))


def _end(signal: Signal) -> int:
    return signal.first_sample + len(signal.values_uv)
