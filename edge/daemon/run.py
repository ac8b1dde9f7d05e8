"""One run: an engine, and what is stored of it. Live runs and re-analyses are both this."""

import logging
import time
from collections.abc import Sequence

from edge.daemon import memory
from edge.engine import Engine
from edge.engine.engine import averages_of
from edge.engine.input.continuity import Continuation
from edge.engine.memory import peak_mb
from edge.engine.results.averages import Average
from edge.storage.history import Thinning
from edge.storage.layout import ResultsFile
from edge.storage.recorder import RawRecorder
from edge.storage.writer import RunWriter
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.results import Estimate, Notice, Results
from protocol.results.events import EstimateUpdate, Event, Progress, Signal, Trigger, WithArrays
from protocol.wire.block import Block, Stream

_log = logging.getLogger("evokd")

_MAX_FAULTS = 20  # different ones: after these, more say nothing new


def memory_refusal(plan: Plan, stream: Stream, memory_mb: float) -> str | None:
    """Why this plan can't be analysed on this stream within `memory_mb`, if it can't."""
    needed_mb = memory.OVERHEAD_MB + peak_mb(plan, stream)
    if needed_mb <= memory_mb:
        return None
    return (
        f"on {len(stream.channels)} channels at {stream.sample_rate_hz:,.10g} Hz this plan needs up to "
        f"{needed_mb:,.0f} MB, and the daemon may use {memory_mb:,.0f}; list fewer channels in "
        "montage.channels, split the plan, or raise limits.memory_mb"
    )


class _LastResults:
    """Stands in for an engine that has been let go, and takes no more samples."""

    def __init__(self, engine: Engine) -> None:
        self._results, self._progress, self._pictures = engine.results(), engine.progress(), engine.pictures()

    def push(self, block: Block, continuation: Continuation) -> list[Event]:
        return []

    def warn(self, code: str, message: str) -> None:
        warnings = [*self._results.warnings, Notice(code=code, message=message)]
        if not any(known.code == code for known in self._results.warnings):
            self._results = self._results.model_copy(update={"warnings": warnings})

    def results(self) -> Results:
        return self._results

    def progress(self) -> Progress:
        return self._progress

    def pictures(self) -> list[WithArrays]:
        return self._pictures


class Run:
    """A fault in the engine becomes a warning, since the recording matters more than the estimates."""

    def __init__(
        self,
        run_id: str,
        plan: Plan,
        memory_mb: float,
        writer: RunWriter | None,
        *,
        signal: bool,
        record: bool = False,
    ) -> None:
        self.id, self.writer = run_id, writer
        self.engine: Engine | _LastResults = Engine(plan, signal=signal)
        self.recorder = (
            RawRecorder(writer.folder, writer.warn, writer.wait_until_open) if writer and record else None
        )
        self.began_s = self._first_block_s = time.monotonic()
        self.duration_s = 0.0
        """Of the signal taken so far."""
        self.latest = Results()
        """The results as they were last stored, which cost nothing to read."""
        self._plan, self._memory_mb = plan, memory_mb
        self._sized_stream: Stream | None = None
        self._refusal: str | None = None
        self._thinning = Thinning()
        self._faults: set[Notice] = set()

    @property
    def recording(self) -> bool:
        """Whether raw samples are being stored."""
        return self.recorder is not None and self.recorder.active

    @property
    def analysing(self) -> bool:
        """False after `end_analysis`."""
        return not isinstance(self.engine, _LastResults)

    def lead_s(self) -> float:
        """How far the signal has run ahead of real time since its first block."""
        return self.duration_s - (time.monotonic() - self._first_block_s)

    def push(self, block: Block, continuation: Continuation) -> Sequence[Event]:
        """Analyse a block, and store what comes of it."""
        accepted = continuation.accepted
        if not self.duration_s:
            self._first_block_s = time.monotonic()
        if accepted:
            self.duration_s += len(block.samples) / block.stream.sample_rate_hz
        if self.recorder is not None:
            self.recorder.put(block, accepted)
        events: list[Event] = []
        try:
            self._check_memory(block.stream)
            events = self.engine.push(block, continuation)
            if self.writer is not None and events and (len(events) > 1 or not isinstance(events[0], Signal)):
                self._store(self.writer, events)
        except Exception as error:
            events += self._fault(error)
        return events

    def averages(self) -> list[Average]:
        """Empty once the analysis has ended."""
        return averages_of(self.engine) if isinstance(self.engine, Engine) else []

    def warn(self, notice: Notice) -> None:
        """Add a warning from outside to the results, and to what a re-analysis is given."""
        self.engine.warn(notice.code, notice.message)
        if self.recorder is not None:
            self.recorder.put_warning(notice)
        self._store_results()

    def log(self, notice: Notice) -> None:
        """Add a warning to the stored events."""
        if self.writer is not None:
            self.writer.put_event(self.duration_s, "warning", notice.model_dump())

    def end_analysis(self) -> None:
        """Keep the results as they stand, and let go of the engine. Raw samples are still recorded."""
        if not isinstance(self.engine, _LastResults):
            self.engine = _LastResults(self.engine)

    def finish(self) -> Results:
        """The final results. The files are finished in the background: see `writer.wait`."""
        try:
            self.end_analysis()
            state = self._state()
            if self.writer is not None:
                self.writer.put_results(state)
                self.writer.put_pictures(self.engine.pictures())
        finally:
            if self.recorder is not None:
                self.recorder.close()
            if self.writer is not None:
                self.writer.close(self.recorder.wait if self.recorder else None)
        return state.results

    def _check_memory(self, stream: Stream) -> None:
        """A run may start before its stream is known. The engine is sized by the first that it takes."""
        if stream is not self._sized_stream:
            self._sized_stream, self._refusal = stream, None
            if not self.engine.progress().samples:
                self._refusal = memory_refusal(self._plan, stream, self._memory_mb)
        if self._refusal is not None:
            raise InputError(f"nothing is being analysed: {self._refusal}", "plan_too_large")

    def _fault(self, error: Exception) -> list[Event]:
        if isinstance(error, InputError):
            notice = Notice(code=error.code, message=str(error))
        else:
            message = f"the engine failed ({type(error).__name__}); don't rely on these estimates"
            notice = Notice(code="engine_failed", message=message)
        if notice in self._faults or len(self._faults) >= _MAX_FAULTS:
            return []
        if not isinstance(error, InputError):
            _log.error("the engine failed", exc_info=error)
        self._faults.add(notice)
        self.engine.warn(notice.code, notice.message)
        self._store_results()
        return [notice]

    def _store_results(self) -> None:
        try:
            if self.writer is not None:
                self.writer.put_results(self._state())
        except Exception as error:
            self._fault(error)

    def _state(self) -> ResultsFile:
        self.latest = self.engine.results()
        return ResultsFile(duration_s=self.duration_s, progress=self.engine.progress(), results=self.latest)

    def _store(self, writer: RunWriter, events: Sequence[Event]) -> None:
        update, changed = None, False
        for event in events:
            if isinstance(event, EstimateUpdate):
                update, changed = event, True
            elif isinstance(event, Notice):
                changed = True
            elif isinstance(event, WithArrays):
                writer.put_pictures([event])
            elif isinstance(event, Trigger):
                writer.put_event(
                    self.duration_s, "trigger", {"sample": int(event.sample), "code": int(event.code)}
                )
            elif isinstance(event, Estimate):
                writer.put_event(self.duration_s, "detection", event.model_dump())
        if changed:
            point = self._thinning.point(self.duration_s, update) if update else None
            writer.put_results(self._state(), point)
