"""Keeps a run's folder up to date from a thread of its own, so that a slow disk delays nothing."""

import json
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from edge.storage import files, folder_lock, layout
from edge.storage.history import HistoryPoint
from edge.storage.layout import ResultsFile, RunFile
from edge.storage.order import claim_order
from edge.storage.pictures import pack_pictures, picture_key
from protocol.checksum import with_checksum
from protocol.plan import Plan
from protocol.provenance import this_evokd
from protocol.results import Notice, Results
from protocol.results.events import WithArrays

Warn = Callable[[str, str], None]

_WAKE_EVERY_S = 1.0  # how soon a failed write is tried again
_SYNC_EVERY_S = 5.0  # the most that a power cut takes
_RETRY_AFTER_END_S = 60.0  # long enough to make room on a full disk
_MAX_WAITING_ITEMS = 50_000  # events, or estimates of the history: about 50 MB
_CLOCK_STEP_S = 5.0  # less than this is two daemons starting runs at once


def new_run_file(run_id: str, plan: Plan, label: str, settings: dict[str, Any]) -> RunFile:
    """The description of a run that begins now."""
    version, commit = this_evokd()
    return RunFile(
        run=run_id,
        label=label,
        started=_utc_now(),
        version=str(version),
        commit=commit,
        plan=plan,
        settings=settings,
    )


class _Lines:
    """Lines that wait for one file. Each leaves the queue only once it has been written."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.left_out = 0
        self._waiting: deque[tuple[Callable[[], str], int]] = deque()
        # Each count has one writer, so neither thread needs a lock.
        self._items_in = self._items_out = 0

    def put(self, line: Callable[[], str], items: int) -> None:
        if self._items_in - self._items_out >= _MAX_WAITING_ITEMS:
            self.left_out += 1
            return
        self._items_in += items
        self._waiting.append((line, items))

    def write(self) -> None:
        if batch := list(self._waiting.copy()):
            files.append(self.path, b"".join(with_checksum(line()) for line, _ in batch))
        for _ in batch:
            self._items_out += self._waiting.popleft()[1]


class RunWriter:
    """Only the newest results and pictures wait to be written, so the backlog is bounded.

    A write that fails is reported, and tried again each second. The writer holds a lock on the folder, which
    the kernel drops if the process dies: that is how readers tell a run that is going from one that was
    interrupted. `warn` is called from the writer's thread.
    """

    def __init__(self, state_dir: Path, run: RunFile, warn: Warn) -> None:
        self.folder = state_dir / layout.RUNS_FOLDER / run.run
        self.failure: str | None = None
        """Why writes are failing now."""
        self.free_mb: float | None = None
        """The room on the run's disk, as of the last second."""
        self._state_dir, self._run, self._warn = state_dir, run, warn
        self._lock: int | None = None
        self._results: ResultsFile | None = None
        self._written: ResultsFile | None = None
        self._pictures: dict[tuple[str, ...], WithArrays] = {}
        self._pictures_written = self._pictures
        self._history = _Lines(self.folder / layout.HISTORY_FILE)
        self._events = _Lines(self.folder / layout.EVENTS_FILE)
        self._troubles: dict[str, Notice] = {}
        self._opened = self._closing = self._abandoned = self._tried_to_end = False
        self._before_end: Callable[[], None] | None = None
        self._wake, self._tried_to_open = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._work, name="run writer", daemon=True)
        self._thread.start()

    @property
    def settled(self) -> bool:
        """Whether the folder has been made and, after `close`, finished; or else an attempt at that has failed."""
        return self._tried_to_end if self._closing else self._tried_to_open.is_set()

    def put_results(self, results: ResultsFile, point: HistoryPoint | None = None) -> None:
        """Store these results at once, and add `point` to the history."""
        self._results = results
        if point is not None:
            self._history.put(point.model_dump_json, len(point.estimates))
        self._wake.set()

    def put_event(self, time_s: float, kind: str, fields: dict[str, Any]) -> None:
        """Add to the log of events, along with the next results or within seconds."""
        self._events.put(lambda: json.dumps({"time_s": round(time_s, 6), "kind": kind, **fields}), 1)

    def put_pictures(self, pictures: Iterable[WithArrays]) -> None:
        """Store these within seconds."""
        self._pictures = self._pictures | {picture_key(each): each for each in pictures}

    def warn(self, code: str, message: str) -> None:
        """Report trouble with the run's files, from any thread."""
        self._troubles = self._troubles | {code: Notice(code=code, message=message)}
        self._warn(code, message)

    def with_troubles(self, results: Results) -> Results:
        """`results`, and any trouble with the files that came too late to be in them."""
        late = [
            trouble
            for trouble in self._troubles.values()
            if not any(known.code == trouble.code for known in results.warnings)
        ]
        return results.model_copy(update={"warnings": [*results.warnings, *late]}) if late else results

    def wait_until_open(self) -> bool:
        """Wait for the first attempt to make the folder, and say whether it is there."""
        return self._tried_to_open.wait() and self._opened

    def close(self, before_end: Callable[[], None] | None = None) -> None:
        """Write what is left, wait for `before_end` to return, and mark the run as finished."""
        self._before_end, self._closing = before_end, True
        self._wake.set()

    def abandon(self) -> None:
        """Stop trying to store a run whose folder couldn't be made."""
        self._abandoned = True
        self.close()

    def wait(self, timeout_s: float | None) -> bool:
        """Whether the writer is done within `timeout_s`. It then has a `failure` if it gave up."""
        self._thread.join(timeout_s)
        return not self._thread.is_alive()

    def _work(self) -> None:
        try:
            self._attempt()
            self._tried_to_open.set()
            self._follow_the_run()
            if self._abandoned:
                return
            self._attempt(self._write_news)  # the results mustn't wait for the raw samples
            if self._before_end is not None:
                self._before_end()
            self._finish()
        finally:
            if self._lock is not None:
                os.close(self._lock)
            self._tried_to_end = True

    def _follow_the_run(self) -> None:
        sync_due_s = time.monotonic() + _WAKE_EVERY_S
        while not self._closing:
            self._wake.wait(_WAKE_EVERY_S)
            self._wake.clear()
            if self._closing:
                return
            if self.failure or time.monotonic() >= sync_due_s:
                self._attempt(self._write_news, self._write_rest)
                sync_due_s = time.monotonic() + _SYNC_EVERY_S
            else:
                self._attempt(self._write_news)

    def _finish(self) -> None:
        for lines in (self._history, self._events):
            if lines.left_out:
                lacks = f"{lines.path.name} lacks {lines.left_out:,} lines"
                self.warn(
                    "log_incomplete", f"the disk fell so far behind that {lacks}; the results are whole"
                )
        deadline_s = time.monotonic() + _RETRY_AFTER_END_S
        while not self._attempt(self._add_troubles, self._write_news, self._write_rest, self._write_end):
            self._tried_to_end = True
            if time.monotonic() >= deadline_s:
                self.warn("storage_failed", f"gave up on {self.folder} ({self.failure}); it is incomplete")
                return
            time.sleep(_WAKE_EVERY_S)

    def _attempt(self, *writes: Callable[[], None]) -> bool:
        try:
            if not self._opened:
                self._open()
            disk = os.statvfs(self.folder)
            self.free_mb = disk.f_bavail * disk.f_frsize / 1e6
            for write in writes:
                write()
        except Exception as error:
            was_failing, self.failure = self.failure, files.cause_of(error)
            if not was_failing:
                self.warn(
                    "storage_failed",
                    f"can't write to {self.folder}: {self.failure}; the estimates go on, and are stored "
                    "again once the disk allows",
                )
            return False
        self.failure = None
        return True

    def _open(self) -> None:
        if self._lock is None:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock = folder_lock.lock(self.folder)
        if self._run.order is None:
            order, behind_s = claim_order(self._state_dir, self._run.run)
            self._run = self._run.model_copy(update={"order": order})
            if behind_s > _CLOCK_STEP_S:
                self.warn(
                    "clock_stepped_back",
                    f"the clock reads {behind_s:,.0f} s before an earlier run's start, so one of their dates "
                    "is wrong; runs keep their true order",
                )
        self._write_run_file(self._run)
        files.sync(self.folder.parent, self._state_dir)
        self._opened = True

    def _write_news(self) -> None:
        results = self._results
        if results is not None and results is not self._written:
            files.replace(self.folder / layout.RESULTS_FILE, with_checksum(results.model_dump_json()))
            self._written = results
        self._history.write()
        self._events.write()

    def _write_rest(self) -> None:
        pictures = self._pictures
        if pictures is not self._pictures_written:
            files.replace(self.folder / layout.PICTURES_FILE, pack_pictures(pictures.values()), durable=True)
            self._pictures_written = pictures
        if self._written is not None and not self._closing:
            content = with_checksum(self._written.model_dump_json())
            files.replace(self.folder / layout.SYNCED_RESULTS_FILE, content, durable=True)
        names = (layout.RESULTS_FILE, layout.HISTORY_FILE, layout.EVENTS_FILE)
        files.sync(*(self.folder / name for name in names), self.folder)

    def _add_troubles(self) -> None:
        if (state := self._results) and (results := self.with_troubles(state.results)) is not state.results:
            self._results = state.model_copy(update={"results": results})

    def _write_end(self) -> None:
        (self.folder / layout.SYNCED_RESULTS_FILE).unlink(missing_ok=True)
        paths = [path for path in sorted(self.folder.iterdir()) if layout.is_data_file(path.name)]
        ending = {
            "ended": _utc_now(),
            "file_bytes": {path.name: path.stat().st_size for path in paths},
            "file_crc32": {
                path.name: files.crc32(path) for path in paths if not layout.holds_samples(path.name)
            },
        }
        self._write_run_file(self._run.model_copy(update=ending))

    def _write_run_file(self, run: RunFile) -> None:
        content = with_checksum(run.model_dump_json(indent=2))
        files.replace(self.folder / layout.RUN_FILE, content, durable=True)
        files.sync(self.folder)


def _utc_now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")
