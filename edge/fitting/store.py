"""The daemon's own copies of its fittings. A thread writes them, so that a slow disk doesn't hold up the samples."""

import contextlib
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from datetime import UTC, datetime, timedelta
from pathlib import Path

from edge.fitting.saving import load_fitting, save_json
from edge.storage.files import cause_of
from protocol.errors import InputError
from protocol.results import Notice
from protocol.stimulation.fitting import FitResult

_TIME_FORMAT = "%Y%m%d-%H%M%S"
_MOST_LOOKED_AT = 20  # of the newest files, for a listener's last: each takes the daemon some milliseconds
_WRITTEN_WITHIN_S = 0.5  # a sound disk needs a tenth of this, and a device's lease is at least as long
_RETRY_EVERY_S = 1.0  # as for a run's files


class FittingStore:
    """A fitting that can't be written is kept in memory and tried again. `announce` is called from the thread."""

    def __init__(self, folder: Path, announce: Callable[[str, str], None]) -> None:
        self._folder, self._announce = folder, announce
        self._writer, self._lock = ThreadPoolExecutor(1, "fitting store"), threading.Lock()
        self._last_write: Future[None] | None = None
        self._retry_at_s = 0.0
        self._unwritten: dict[str, FitResult] = {}
        """By id: the results whose files are missing or out of date."""
        self._failures: dict[str, Notice] = {}
        """By id: why the last write failed."""

    def new_id(self) -> str:
        """The time and a random part. It sorts after every earlier id, even if the clock has stepped back."""
        time = datetime.now(UTC).replace(tzinfo=None)
        for name in self._newest_first():
            with contextlib.suppress(ValueError):  # a file that someone has renamed
                newest = datetime.strptime(name.rpartition("-")[0], _TIME_FORMAT)
                time = max(time, newest + timedelta(seconds=1))
                break
        return f"{time:{_TIME_FORMAT}}-{uuid.uuid4().hex[:6]}"

    def save(self, result: FitResult, *, and_wait: bool = False) -> None:
        """Have a result written. `and_wait` returns only once that is done, or once the disk has proved slow."""
        with self._lock:
            self._unwritten[result.fitting] = result
        self._last_write = self._writer.submit(self._write_all)
        if and_wait:
            wait([self._last_write], _WRITTEN_WITHIN_S)

    def retry(self, now_s: float) -> None:
        """Try failed writes again from time to time. Call it often."""
        if self._failures and now_s >= self._retry_at_s and self._last_write and self._last_write.done():
            self._retry_at_s = now_s + _RETRY_EVERY_S
            self._last_write = self._writer.submit(self._write_all)

    def with_any_failure(self, result: FitResult) -> FitResult:
        """The same result, with a warning first if a restart would lose it."""
        notice = self._failures.get(result.fitting)
        if notice is None and result.state != "running" and result.fitting in self._unwritten:
            message = f"the disk has yet to store fitting {result.fitting}; keep this copy of the result"
            notice = Notice(code="storage_pending", message=message)
        return result.model_copy(update={"warnings": [notice, *result.warnings]}) if notice else result

    def by_id(self, name: str) -> FitResult:
        """Raises InputError if there is no such fitting, or if its file can't be read."""
        if unwritten := self._unwritten.get(name):
            return unwritten
        if not (path := self._folder / f"{name}.json").exists():
            mend = "give the id that `evokd fit` printed"
            raise InputError(f"there is no fitting {name} in {self._folder}; {mend}", "no_fitting")
        return load_fitting(path)

    def latest_of(self, listener: str) -> FitResult:
        """A damaged file may have been this listener's, so the search doesn't go past one."""
        for name in self._newest_first()[:_MOST_LOOKED_AT]:
            found = self.by_id(name)
            if found.listener == listener or any(each.code == "run_damaged" for each in found.warnings):
                return found
        mend = "give the id that `evokd fit` printed"
        raise InputError(
            f"there is no recent fitting of listener {listener!r} in {self._folder}; {mend}", "no_fitting"
        )

    def close(self) -> None:
        """Try once more to write what is left, and wait for that."""
        with contextlib.suppress(RuntimeError):  # it is closed already
            self._writer.submit(self._write_all)
        self._writer.shutdown()

    def _newest_first(self) -> list[str]:
        with self._lock:
            names = set(self._unwritten)
        return sorted(names | {path.stem for path in self._folder.glob("*.json")}, reverse=True)

    def _write_all(self) -> None:
        with self._lock:
            results = list(self._unwritten.values())
        for result in results:
            try:
                save_json(result, self._folder / f"{result.fitting}.json")
            except OSError as error:
                self._note_failure(result.fitting, error)
                continue
            with self._lock:
                self._failures.pop(result.fitting, None)
                if self._unwritten[result.fitting] is result:
                    del self._unwritten[result.fitting]

    def _note_failure(self, name: str, error: OSError) -> None:
        message = (
            f"can't store fitting {name} in {self._folder}: {cause_of(error)}. Until that is mended, the fitting "
            "can be resumed only as long as this daemon runs"
        )
        is_news = name not in self._failures
        self._failures[name] = Notice(code="storage_failed", message=message)
        if is_news:
            self._announce("storage_failed", message)
