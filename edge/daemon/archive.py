"""The ops on stored runs: `runs`, `show` and `reanalyze`. A process of its own does their work.

A thread wouldn't do: it would take turns with the samples at the one interpreter.
"""

import asyncio
import contextlib
import logging
import socket
import subprocess
import sys
from collections.abc import Awaitable, Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from edge.daemon.extension import Op
from edge.daemon.memory import private_mb, resident_mb
from edge.daemon.meters import RunRate
from protocol.errors import InputError
from protocol.wire.messages import ReanalyzeRequest, RunsRequest, StoredRunRequest

_FOLLOW_EVERY_S = 0.1  # a wait that a person doesn't notice

_log = logging.getLogger("evokd")


class _ArchivistProcess:
    """The other end is `edge.daemon.archivist`. One call at a time."""

    def __init__(self, state_dir: Path) -> None:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "edge.daemon.archivist", str(state_dir)],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                start_new_session=True,  # Ctrl-C is for the daemon, which then ends this
            )
            self._connection = Connection(ours.detach())
        self.pid = self._process.pid

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def call(self, method: str, *arguments: object) -> Any:
        self._connection.send((method, arguments))
        result, error = self._connection.recv()
        if error is not None:
            raise InputError(*error)
        return result

    def kill(self) -> None:
        self._process.kill()
        with contextlib.suppress(subprocess.TimeoutExpired):  # it may be waiting for a dead disk
            self._process.wait(1.0)


class Archive:
    """A re-analysis takes long, so the op only begins it. It advances while no run is going."""

    def __init__(self, state_dir: Path, memory_mb: float) -> None:
        self._state_dir, self._memory_mb = state_dir, memory_mb
        self._process: _ArchivistProcess | None = None
        self._turn = asyncio.Lock()
        self._reanalysis: str | None = None
        self._run_rate = RunRate()
        self._start_early()

    def ops(self, files_settled: Callable[[], Awaitable[None]]) -> dict[str, Op]:
        """The ops, by name. `files_settled` waits for runs that have only just begun or ended."""

        async def runs(request: RunsRequest) -> Any:
            await files_settled()
            return await self._call("runs", request.limit, request.before)

        async def show(request: StoredRunRequest) -> Any:
            await files_settled()
            return await self._call("show", request.run)

        async def reanalyze(request: ReanalyzeRequest) -> dict[str, Any]:
            self._run_rate.check()
            await files_settled()
            self._reanalysis = await self._call("reanalyze", request.run, request.plan, self._memory_mb)
            return {"run": self._reanalysis}

        return {
            "runs": Op(RunsRequest, runs, reads_only=True),
            "show": Op(StoredRunRequest, show, reads_only=True),
            "reanalyze": Op(ReanalyzeRequest, reanalyze),
        }

    async def follow(self, run_is_going: Callable[[], bool], announce: Callable[[str, str], None]) -> None:
        """Keep a re-analysis out of a live run's way, in time and in memory."""
        while True:
            await asyncio.sleep(_FOLLOW_EVERY_S)
            if (run_id := self._reanalysis) is None or self._process is None:
                continue
            if resident_mb() + private_mb(self._process.pid) > self._memory_mb:
                self.close()
                cause = f"with it, the daemon passed its {self._memory_mb:,.0f} MB"
            else:
                cause = "its process ended"
            async with self._turn:
                if self._reanalysis != run_id:
                    continue
                try:
                    if await asyncio.to_thread(self._process.call, "advance", not run_is_going()):
                        continue
                    _log.info("re-analysis %s is done", run_id)
                except (OSError, EOFError):
                    mend = "run `evokd runs reanalyze --keep` instead"
                    announce("reanalysis_cut_short", f"re-analysis {run_id} was given up, as {cause}; {mend}")
                # Only a new process gives back the memory that the engine took.
                self._reanalysis = None
                self.close()
                self._start_early()

    def close(self) -> None:
        """End the process. A re-analysis that is under way is left as interrupted."""
        if self._process is not None:
            self._process.kill()

    def _start_early(self) -> None:
        """On a small box Python takes seconds to start, which is more than a client waits."""
        with contextlib.suppress(OSError):  # the first call tries again, and says why it can't
            self._process = _ArchivistProcess(self._state_dir)

    async def _call(self, method: str, *arguments: object) -> Any:
        async with self._turn:
            try:
                if self._process is None or not self._process.alive:
                    self._process = _ArchivistProcess(self._state_dir)
                return await asyncio.to_thread(self._process.call, method, *arguments)
            except (OSError, EOFError) as error:
                self.close()
                cause = getattr(error, "strerror", None) or "it ended"
                raise InputError(f"the process that reads runs failed ({cause}); try again", "busy") from None
