"""The cleaned, decimated EEG as BDF, with its triggers."""

from collections import deque
from collections.abc import Iterable

from edge.engine import Engine
from hal.files import BdfWriter
from hal.files.annotations import CLEANED
from hal.files.status import TriggerTrack
from protocol.plan import Plan
from protocol.results import Notice
from protocol.results.events import Event, Signal, Trigger
from protocol.wire.block import Block, Stream

# A trigger is known for sure only once its pulse has ended, which may be after its sample has been cleaned.
_HELD_SAMPLES = 1024


def write_cleaned(writer: BdfWriter, plan: Plan, blocks: Iterable[Block]) -> list[Notice]:
    """Run the engine and store its signal. Each trigger goes to the nearest sample at the lower rate."""
    writer.prefiltering = CLEANED
    engine, merger = Engine(plan, signal=True), _Merger(writer, plan.trigger_codes)
    stream_id = None
    for block in blocks:
        if block.stream.id != stream_id:
            merger.finish()
            stream_id = block.stream.id
        merger.take(engine.push(block))
    merger.take(engine.flush())
    merger.finish()
    return engine.results().warnings + engine.signal_warnings()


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
