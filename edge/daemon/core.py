"""The daemon's state, and what blocks, requests and the passing of time do to it."""

import logging
import time
import uuid
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from edge.daemon import memory
from edge.daemon.config import Config
from edge.daemon.extension import Extension
from edge.daemon.live_check import LiveCheck
from edge.daemon.meters import Load, ServiceTimes, WarningRate
from edge.daemon.publisher import Publisher
from edge.daemon.run import Run, memory_refusal
from edge.daemon.sockets import Sockets
from edge.daemon.sources import Sources
from edge.daemon.standing import StandingWarnings
from edge.engine import Continuity
from edge.engine.feasibility import check_feasible
from edge.engine.input.continuity import StreamCounts
from edge.engine.results.averages import Average
from edge.storage.order import new_run_id
from edge.storage.writer import RunWriter, new_run_file
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.provenance import this_evokd
from protocol.results import Notice, Results
from protocol.results.events import Event, Progress, Trigger
from protocol.wire.block import Block, Stream
from protocol.wire.codec import BlockDecoder
from protocol.wire.messages import RunSummary, Status, StreamStatus
from protocol.wire.validation import shown

_CHECK_MEMORY_EVERY_S = 0.25  # no run outgrows the kernel's margin in this time
_WORTH_GIVING_BACK_MB = 50.0  # finding less would cost more time than it is worth

_log = logging.getLogger("evokd")


class Daemon:
    """Lives on the thread that takes samples. Others reach it through errands and `announce_from_thread`."""

    def __init__(
        self, config: Config, state_dir: Path, sockets: Sockets, interrupted: list[RunSummary]
    ) -> None:
        self.state_dir = state_dir
        self.id = uuid.uuid4().hex[:12]
        self.publisher = Publisher(sockets.publish, self.id)
        self.extensions: list[Extension] = []
        self.run: Run | None = None
        self.load = Load(time.monotonic())
        self.config, self._sockets, self._interrupted = config, sockets, interrupted
        self.sources = Sources(config.limits.silent_after_s, self._name_stray)
        self.writers: list[RunWriter] = []
        """Of the current run, and of earlier ones whose files may be unfinished. Replaced, never changed."""
        self._memory_mb = memory.allowed_mb(config.limits.memory_mb)
        self._memory_due_s, self._idle_mb = 0.0, memory.resident_mb()
        self._decoder, self._continuity, self._counts = BlockDecoder(), Continuity(), StreamCounts()
        self._stream: Stream | None = None
        self._malformed_blocks = 0
        self._began_s = self._heard_s = time.monotonic()
        self._second_due_s = 0.0
        self._service_times, self._warning_rate = ServiceTimes(), WarningRate()
        self._last_progress: Progress | None = None
        self._silent = False
        self._warned_of_disk = False
        self._check = LiveCheck(self.publisher, self.announce)
        self._standing, self._label = StandingWarnings(), ""
        self._last_run_id: str | None = None
        self._from_threads: deque[tuple[str | None, Notice]] = deque()

    @property
    def run_id(self) -> str | None:
        """The current run."""
        return self.run.id if self.run else None

    @property
    def next_sample(self) -> int | None:
        """The index after the last sample processed."""
        return self._continuity.next_sample

    @property
    def epochs(self) -> int:
        """How many the current run has finished."""
        return self.run.engine.progress().epochs if self.run else 0

    def check_feasible(self, plan: Plan, stream: Stream) -> None:
        """Raises InputError if the engine couldn't analyse this plan's pulses on this stream."""
        self._check_fits_in_memory(plan, stream)
        check_feasible(plan, stream)

    def _check_fits_in_memory(self, plan: Plan, stream: Stream) -> None:
        if why := memory_refusal(plan, stream, self._memory_mb):
            raise InputError(why, "plan_too_large")

    def take_message(self, frames: list[memoryview], connection: int) -> None:
        """Process one message from the samples socket, whatever it holds."""
        try:
            offered = self._decoder.decode(frames)
        except InputError as error:
            self._malformed_blocks += 1
            self.warn("malformed_block", f"dropped a malformed block: {error}")
            return
        for block in self.sources.offer(offered, connection, time.monotonic()):
            self._take_block(block)

    def release_held_blocks(self) -> None:
        """Call when no message waits: a new source takes over, if the one before has gone."""
        for block in self.sources.release(time.monotonic()):
            self._take_block(block)

    def _name_stray(self, stray: Stream, followed: Stream) -> None:
        self.warn(
            "stray_source",
            f"a second source ({_described(stray)}) sent beside the first ({_described(followed)}), and its "
            "blocks are dropped; to use it instead, stop the first source and the run",
        )

    def _take_block(self, block: Block) -> None:
        self.load.block_s = len(block.samples) / block.stream.sample_rate_hz
        self.load.signal_s += self.load.block_s
        # A source may number each run's samples from zero, under one stream id.
        continuation = self._continuity.check(
            block, may_rewind=self.run is not None and not self.run.duration_s
        )
        self._counts.add(block, continuation)
        events: Sequence[Event] = ()
        if self.run is not None:
            events = self.run.push(block, continuation)
        elif continuation.notice is not None:
            self.announce(continuation.notice.code, continuation.notice.message)
        for event in events:
            if isinstance(event, Notice):
                self.announce(event.code, event.message)
                self._standing.end(event.code)  # the run's results say how long it stands
            elif not isinstance(event, Trigger):
                self.publisher.send_event(event)
        if continuation.accepted:
            self._accepted(block, events)

    def _accepted(self, block: Block, events: Sequence[Event]) -> None:
        if block.stream is not self._stream:
            known, self._stream = self._stream, block.stream
            if block.stream != known and self._warning_rate.allows("stream"):
                _log.info("stream %s", _described(block.stream))
        if self._silent:
            self._standing.end("source_silent")
        self._heard_s, self._silent = time.monotonic(), False
        for extension in self.extensions:
            extension.on_block(block, events)
        self._check.take(block, self.run.latest if self.run else None)

    def count_service(self, duration_ns: int) -> None:
        """Note how long a block took."""
        self.load.busy_ns += duration_ns
        self._service_times.add(duration_ns, in_run=self.run is not None)

    def start_run(self, plan: Plan, *, label: str = "", record: bool | None = None) -> str:
        """Begin a stored run, and return its id."""
        if self.run is not None:
            raise InputError(f"run {self.run.id} is going; stop it first", "run_active")
        if stream := self.sources.live_stream(time.monotonic()):
            self._check_fits_in_memory(plan, stream)
        run_id, record = new_run_id(), self.config.storage.record if record is None else record

        def warn_from_thread(code: str, message: str) -> None:
            self._from_threads.append((run_id, Notice(code=code, message=message)))

        settings = self.config.model_dump(mode="json", exclude={"security"}) | {"record": record}
        writer = RunWriter(self.state_dir, new_run_file(run_id, plan, label, settings), warn_from_thread)
        self.writers = [*(each for each in self.writers if not each.wait(0)), writer]
        self._set_run(Run(run_id, plan, self._memory_mb, writer, signal=True, record=record))
        self._silent = self._warned_of_disk = False
        self._standing, self._label = StandingWarnings(), label
        self._last_run_id = run_id
        self._check.checker.follow(plan)
        self._service_times.start_run()
        self._warning_rate.renew()
        _log.info("run %s started", run_id)
        return run_id

    def _set_run(self, run: Run | None) -> None:
        self.run, self._second_due_s, self.sources.in_run = run, 0.0, run is not None
        self.publisher.set_run(self.run_id)

    def current_run(self) -> Run:
        """The run, or a refusal."""
        if self.run is None:
            raise InputError("no run is going; start one, or see past ones with `evokd runs`", "no_run")
        return self.run

    def snapshot(self) -> Results:
        """The current run's results so far."""
        results = self.current_run().engine.results()
        return results.model_copy(update={"warnings": results.warnings + self._check.checker.notices()})

    def averages(self) -> list[Average]:
        """The current run's, before their artifact is removed."""
        return self.current_run().averages()

    def stop_run(self) -> Results:
        """End the current run. Its files are finished in the background."""
        run = self.current_run()
        for extension in self.extensions:
            extension.on_run_end(run.id)
        self._pass_on_warnings()
        try:
            for notice in self._check.checker.notices():
                run.warn(notice)
            results = run.finish()
            self._standing.of_run = results.warnings
            self._last_progress = run.engine.progress()
            self.publisher.send_final(results)
            for picture in run.engine.pictures():
                self.publisher.send_event(picture)
        finally:
            self._set_run(None)
        self._give_back_memory()
        _log.info("run %s stopped after %.1f s of signal", run.id, run.duration_s)
        return results

    def publish(self, topic: str, body: BaseModel) -> None:
        """Publish an extension's message, and keep it for late subscribers."""
        self.publisher.send_state(topic, body.model_dump(mode="json"))

    def announce(self, code: str, message: str) -> bool:
        """Log and publish a warning. False if so many have this code that it was only counted."""
        if not self._warning_rate.allows(code):
            return False
        if withheld := self._warning_rate.withheld.pop(code, 0):
            message += f" (and {withheld:,} more like it)"
        notice = Notice(code=code, message=message)
        _log.warning("%s: %s", code, message)
        self._standing.add(notice, time.monotonic())
        self.publisher.send("warning", notice.model_dump())
        if self.run is not None:
            self.run.log(notice)
        return True

    def warn(self, code: str, message: str) -> None:
        """Announce a warning, and add it to the current run's results."""
        if self.announce(code, message) and self.run is not None:
            self.run.warn(Notice(code=code, message=message))

    def announce_from_thread(self, code: str, message: str) -> None:
        """Log and publish a warning, from any thread."""
        self._from_threads.append((None, Notice(code=code, message=message)))

    def tick(self, now_s: float) -> None:
        """Do what is due."""
        for extension in self.extensions:
            extension.on_tick(now_s)
        if self.load.tick(now_s):
            pace = f"the daemon takes samples at only {self.load.speed:.2f} times real time"
            self.announce("overload", f"{pace}; send larger blocks or fewer channels, or free the processor")
        self.publisher.hurried = self.load.hurried
        self.check_storage()
        self._check_source(now_s)
        if now_s >= self._memory_due_s:
            self._memory_due_s = now_s + _CHECK_MEMORY_EVERY_S
            self._check_memory()
        limit_s = self.config.limits.max_run_s
        if self.run is not None and max(self.run.duration_s, now_s - self.run.began_s) >= limit_s:
            self.warn("run_too_long", f"the run was stopped at its limit of {limit_s:g} s (limits.max_run_s)")
            self.stop_run()
        if now_s >= self._second_due_s:
            self._second_due_s = now_s + 1.0
            self.publisher.send_state("status", self.status())
            self._service_times.start_second()
        self.publisher.tick(now_s)

    def check_storage(self) -> None:
        """Act on what the writers' threads have found."""
        self._pass_on_warnings()
        if self.run is not None:
            self._check_disk(self.run)

    def _pass_on_warnings(self) -> None:
        while self._from_threads:
            run_id, notice = self._from_threads.popleft()
            (self.warn if run_id and run_id == self.run_id else self.announce)(notice.code, notice.message)

    def _check_source(self, now_s: float) -> None:
        """A source that never began is worth a warning only once a run waits for it."""
        if self._silent or (self.run is None and self._stream is None):
            return
        quiet_s = now_s - max(self._heard_s, self.run.began_s if self.run else 0.0)
        if quiet_s >= self.config.limits.silent_after_s:
            self._silent = True
            self.announce(
                "source_silent", f"no samples for {quiet_s:.1f} s; check the amplifier and its bridge"
            )

    def _check_memory(self) -> None:
        """The backstop behind `memory_refusal`. The kernel's own would take the recording with it."""
        run = self.run
        if run is None or not run.analysing or (used_mb := memory.resident_mb()) <= self._memory_mb:
            return
        for extension in self.extensions:
            extension.on_run_end(run.id)
        run.end_analysis()
        self._give_back_memory()
        self.warn(
            "out_of_memory",
            f"the analysis ended after {run.duration_s:.1f} s, as the daemon had grown to {used_mb:,.0f} MB of "
            f"its {self._memory_mb:,.0f}; the estimates stay as they were, and any raw recording goes on",
        )

    def _give_back_memory(self) -> None:
        if memory.resident_mb() > self._idle_mb + _WORTH_GIVING_BACK_MB:
            memory.give_back()
            self._idle_mb = memory.resident_mb()

    def _check_disk(self, run: Run) -> None:
        free_mb, storage = run.writer.free_mb if run.writer else None, self.config.storage
        if free_mb is None:
            return
        left = f"only {free_mb:,.0f} MB of disk are free"
        if free_mb < storage.stop_free_mb and run.recorder is not None and run.recording:
            self.warn("recording_stopped", f"the raw recording has stopped: {left}; the estimates go on")
            run.recorder.close()
            self._warned_of_disk = True
        elif free_mb < (storage.warn_free_mb if run.recording else storage.stop_free_mb):
            if not self._warned_of_disk:
                self.warn(
                    "disk_low", f"{left}, and raw recording stops at {storage.stop_free_mb:,.0f}; make room"
                )
            self._warned_of_disk = True

    def status(self) -> dict[str, Any]:
        """The result of op `status`."""
        now_s, counts, stream = time.monotonic(), self._counts, self._stream
        progress = self.run.engine.progress() if self.run else self._last_progress
        engine = progress or Progress()
        if self.run:
            self._standing.of_run = self.run.latest.warnings
        if not self.load.overloaded:
            self._standing.end("overload")
        fields = Status(
            version=str(this_evokd().version),
            commit=this_evokd().commit,
            daemon=self.id,
            state="running" if self.run else "idle",
            run=self.run_id,
            last_run=self._last_run_id,
            label=self._label,
            warnings=self._standing.at(now_s),
            recording=self.run is not None and self.run.recording,
            stream=stream
            and StreamStatus(
                id=stream.id,
                sample_rate_hz=stream.sample_rate_hz,
                channels=list(stream.channels),
                silent_s=now_s - self._heard_s,
            ),
            next_sample=self.next_sample,
            samples=counts.samples,
            gaps=counts.gaps,
            lost_samples=counts.lost_samples,
            dropped_blocks=counts.dropped_blocks + self._malformed_blocks + self.sources.dropped_blocks,
            malformed_blocks=self._malformed_blocks,
            pulses=engine.pulses,
            triggers=engine.triggers,
            epochs=engine.epochs,
            clock_offset_ppm=engine.clock_offset_ppm,
            progress=progress,
            service_time=self._service_times.recent(),
            run_service_time=self._service_times.whole_run.summary(),
            overloaded=self.load.overloaded,
            uptime_s=now_s - self._began_s,
            cpu_s=time.process_time(),
            memory_mb=memory.resident_mb(),
            endpoints=self._sockets.endpoints,
            state_dir=str(self.state_dir),
            interrupted_runs=self._interrupted,
        ).model_dump()
        for extension in self.extensions:
            fields.update(extension.status())
        return fields

    def close(self, timeout_s: float) -> None:
        """End any run, and wait for its files."""
        if self.run is not None:
            self.stop_run()
        deadline_s = time.monotonic() + timeout_s
        for writer in self.writers:
            if not writer.wait(max(0.0, deadline_s - time.monotonic())):
                _log.error("the disk is stuck; %s is incomplete", writer.folder)
        self._pass_on_warnings()


def _described(stream: Stream) -> str:
    return f"{shown(stream.id)}: {len(stream.channels)} channels at {stream.sample_rate_hz:,.10g} Hz"
