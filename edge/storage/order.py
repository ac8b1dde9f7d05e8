"""Runs' ids, and the order that they were made in, which a clock that steps back must not upset."""

import contextlib
import json
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

from edge.storage import files, folder_lock, layout
from edge.storage.catalogue import catalogue
from protocol.checksum import is_changed, with_checksum

_ID_FORMAT = "%Y%m%d-%H%M%S-%f"
_LATEST_FILE = ".latest-order"


def new_run_id() -> str:
    """The UTC date, time and microsecond."""
    return datetime.now(UTC).strftime(_ID_FORMAT)


def claim_order(state_dir: Path, run_id: str) -> tuple[str, float]:
    """A text that sorts after every earlier run's, and by how many seconds the clock is behind it.

    It is the run's own id, unless the clock reads earlier than when the last run began.
    """
    lock = folder_lock.lock(state_dir)  # several daemons may share the folder
    try:
        order, behind_s = run_id, 0.0
        now, latest = _time_of(run_id), _latest(state_dir)
        if now and latest and latest >= now:
            order = (latest + timedelta(microseconds=1)).strftime(_ID_FORMAT)
            behind_s = (latest - now).total_seconds()
        files.replace(state_dir / _LATEST_FILE, with_checksum(json.dumps({"order": order})), durable=True)
        return order, behind_s
    finally:
        os.close(lock)


def _latest(state_dir: Path) -> datetime | None:
    """The file only saves reading every run, so nothing is lost if it is missing or has changed."""
    with contextlib.suppress(OSError):
        content = (state_dir / _LATEST_FILE).read_bytes()
        if not is_changed(content, required=True):
            return _time_of(json.loads(content)["order"])
    times = (_time_of(entry.order) for entry in catalogue(state_dir / layout.RUNS_FOLDER))
    return next(filter(None, times), None)


def _time_of(run_id: str) -> datetime | None:
    try:
        return datetime.strptime(run_id, _ID_FORMAT)
    except ValueError:
        return None
