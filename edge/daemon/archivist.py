"""The daemon's second process, which lists, shows and re-analyses stored runs. `Archive` starts it."""

import contextlib
import logging
import os
import sys
import threading
from multiprocessing.connection import Connection
from pathlib import Path

import msgpack

from edge.daemon.reanalysis import Reanalysis
from edge.daemon.systemd import logging_to_stderr
from edge.storage.store import RunStore
from protocol.errors import InputError
from protocol.plan import Plan

_NICENESS = 5  # below the daemon, but not starved by it

_log = logging.getLogger("evokd")


class Archivist:
    """Results are returned as msgpack, so that the daemon needn't spend its own time on them."""

    def __init__(self, state_dir: Path) -> None:
        self._state_dir, self._store = state_dir, RunStore(state_dir)
        self._job: threading.Thread | None = None
        self._may_advance = threading.Event()

    def runs(self, limit: int, before: str | None) -> bytes:
        """Op `runs`."""
        runs, warnings = self._store.summaries(limit, before)
        return msgpack.packb(
            {"runs": [run.model_dump() for run in runs], "warnings": [each.model_dump() for each in warnings]}
        )

    def show(self, name: str) -> bytes:
        """Op `show`."""
        stored = self._store.get(name)
        losses = stored.losses()  # first, so that the summary knows of them
        return msgpack.packb(
            {
                **stored.summary().model_dump(),
                "version": stored.made_by.version,
                "commit": stored.made_by.commit,
                "plan": stored.plan.model_dump(mode="json"),
                "settings": stored.settings,
                "results": stored.results().model_dump(mode="json"),
                "losses": [each.model_dump() for each in losses],
            }
        )

    def reanalyze(self, name: str, plan: Plan | None, memory_mb: float) -> str:
        """Begin a re-analysis, and return the id that it is stored under. It waits for `advance`."""
        if self._job is not None and self._job.is_alive():
            raise InputError(f"re-analysis {self._job.name} is under way; wait until it is finished", "busy")
        job = Reanalysis(self._store.get(name), plan, memory_mb)
        job.keep(self._state_dir, lambda code, message: _log.warning("%s: %s", code, message))
        self._may_advance.clear()
        self._job = threading.Thread(target=self._work, args=(job,), name=job.id, daemon=True)
        self._job.start()
        return job.id

    def advance(self, allowed: bool) -> bool:
        """Let the re-analysis go on, or pause it. False once it is finished."""
        (self._may_advance.set if allowed else self._may_advance.clear)()
        return self._job is not None and self._job.is_alive()

    def _work(self, job: Reanalysis) -> None:
        self._may_advance.wait()
        job.run(lambda _: self._may_advance.wait())


def _give_way() -> None:
    """The live run comes first, for the processor and when the kernel must kill something."""
    with contextlib.suppress(OSError):
        os.nice(_NICENESS)
    with contextlib.suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")


def main() -> None:
    """Answer calls on the socket that is standard input, until the daemon has gone."""
    _give_way()
    archivist, daemon = Archivist(Path(sys.argv[1])), Connection(0)
    with logging_to_stderr(), contextlib.suppress(EOFError, ConnectionError):
        while True:
            method, arguments = daemon.recv()
            result, fault = None, None
            try:
                result = getattr(archivist, method)(*arguments)
            except InputError as error:
                fault = str(error), error.code
            except Exception as error:
                _log.exception("op %s failed", method)
                cause = f"evokd failed on this request ({type(error).__name__})"
                fault = f"{cause}; the daemon's log has the details", "internal"
            daemon.send((result, fault))


if __name__ == "__main__":
    main()
