"""The ops on the live run: `status`, `start`, `snapshot` and `stop`."""

import asyncio
import time
from typing import Any

from edge.daemon.core import Daemon
from edge.daemon.errands import Errands
from edge.daemon.extension import Op
from edge.daemon.loop import Loop
from edge.daemon.meters import RunRate
from edge.daemon.run import Run
from protocol.results import Notice, Results
from protocol.wire.messages import Request, StartRequest

# A reply waits this long for the disk, and the samples not at all.
_WAIT_FOR_FOLDER_S, _WAIT_FOR_FILES_S = 1.0, 3.0
_LOOK_AT_FILES_S = 0.002  # about the time that a folder takes to make


class RunOps:
    """These run on the control thread, and touch the daemon only through errands."""

    def __init__(self, daemon: Daemon, loop: Loop, errands: Errands) -> None:
        self._daemon, self._loop, self._errands = daemon, loop, errands
        self._run_rate = RunRate()

    def ops(self) -> dict[str, Op]:
        """The ops, by name."""
        return {
            "status": Op(Request, lambda _: self._daemon.status(), reads_only=True),
            "start": Op(StartRequest, self._start),
            "snapshot": Op(Request, lambda _: self._daemon.snapshot(), reads_only=True),
            "stop": Op(Request, self._stop),
        }

    async def files_settled(self, within_s: float = _WAIT_FOR_FILES_S) -> None:
        """Wait until the disk shows each run as begun or ended, as the daemon has it."""
        deadline_s, writers = time.monotonic() + within_s, self._daemon.writers
        while not all(writer.settled for writer in writers) and time.monotonic() < deadline_s:
            await asyncio.sleep(_LOOK_AT_FILES_S)

    async def _start(self, request: StartRequest) -> dict[str, Any]:
        def start() -> str:
            if self._daemon.run is None:
                self._run_rate.check()
            return self._daemon.start_run(request.plan, label=request.label, record=request.record)

        run_id = await self._errands.run(start)
        await self.files_settled(_WAIT_FOR_FOLDER_S)
        await self._errands.run(self._daemon.check_storage)  # so that a snapshot shows a full disk at once
        return {"run": run_id}

    async def _stop(self, _: Request) -> Results:
        run, results = await self._errands.run(self._drain_and_stop)
        await self.files_settled()
        if run.writer is None:
            return results
        results = run.writer.with_troubles(results)
        if run.writer.settled:
            return results
        message = f"the disk has yet to finish {run.writer.folder}; keep these results until it is listed as finished"
        pending = Notice(code="storage_pending", message=message)
        return results.model_copy(update={"warnings": [*results.warnings, pending]})

    def _drain_and_stop(self) -> tuple[Run, Results]:
        daemon = self._daemon
        run = daemon.current_run()
        # A stimulus ends with its run, so it mustn't be kept playing.
        self._loop.drain(quiet_s=0.02, most_s=0.05 if daemon.config.stimulator else 1.0)
        # A limit or an extension may have ended it meanwhile.
        return run, daemon.stop_run() if daemon.run is run else run.engine.results()
