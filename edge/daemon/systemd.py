"""Readiness, the watchdog and logs, as systemd expects them. Without systemd only the logs remain."""

import contextlib
import logging
import os
import queue
import socket
import threading
import time
from collections.abc import Iterator

from edge.daemon.relay import unix_address

_QUEUED_LINES = 1000  # a stalled journal then loses lines, and not samples
_PRIORITIES = {logging.INFO: 6, logging.WARNING: 4}


class Notifier:
    """Speaks sd_notify: one datagram per message."""

    def __init__(self) -> None:
        self._address = unix_address(os.environ.get("NOTIFY_SOCKET", ""))
        timeout_us = os.environ.get("WATCHDOG_USEC", "")
        watched = timeout_us.isdigit() and os.environ.get("WATCHDOG_PID") in (None, str(os.getpid()))
        self._interval_s = int(timeout_us) / 2e6 if watched else 0.0
        self._due_s = 0.0

    def send(self, message: str) -> None:
        """Tell systemd, if it is listening."""
        if self._address:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender, contextlib.suppress(OSError):
                sender.sendto(message.encode(), socket.MSG_DONTWAIT, self._address)

    def tick(self, now_s: float) -> None:
        """Feed the watchdog. Called from the processing loop, so that a stuck loop starves it."""
        if self._interval_s and now_s >= self._due_s:
            self._due_s = now_s + self._interval_s
            self.send("WATCHDOG=1")


class _StderrHandler(logging.Handler):
    """Writes from a thread, and drops lines rather than wait for a reader that has stalled."""

    def __init__(self) -> None:
        super().__init__()
        found = os.fstat(2)
        self._to_journal = os.environ.get("JOURNAL_STREAM") == f"{found.st_dev}:{found.st_ino}"
        self._lines: queue.Queue[bytes] = queue.Queue(_QUEUED_LINES)
        self._thread = threading.Thread(target=self._write, name="log", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        message = "".join(each if each.isprintable() else " " for each in record.getMessage())
        trace = logging.Formatter().formatException(record.exc_info) if record.exc_info else ""
        if self._to_journal:
            prefix = f"<{_PRIORITIES.get(record.levelno, 3)}>"
        else:
            prefix = f"{time.strftime('%Y-%m-%d %H:%M:%S')} {record.levelname.lower()}: "
        text = "".join(f"{prefix}{line}\n" for line in (message, *trace.splitlines()))
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(text.encode(errors="replace"))

    def finish(self) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put(b"", timeout=1.0)
            self._thread.join(1.0)

    def _write(self) -> None:
        while line := self._lines.get():
            with contextlib.suppress(OSError):
                os.write(2, line)


@contextlib.contextmanager
def logging_to_stderr() -> Iterator[None]:
    """One line per event. The journal gets a priority, and adds the time itself."""
    log, handler = logging.getLogger("evokd"), _StderrHandler()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        handler.finish()
