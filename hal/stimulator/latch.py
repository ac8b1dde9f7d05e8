"""The latch that an abort sets. It is a file, so that it outlives the daemon."""

import contextlib
import json
import os
import uuid
from pathlib import Path

from hal.stimulator.durable import write_durably
from protocol.checksum import is_changed, with_checksum
from protocol.results import Notice

LATCH_VERSION = 1


class Latch:
    """The file's being there is what latches, since a full disk can still take an empty one."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.name: str | None = None
        """New for each abort, so that a reset that was meant for the last one can't clear this one."""
        self.reason = ""
        """Of the first abort since the last reset."""
        self.damage: list[Notice] = []
        """What was wrong with the file when it was read. A changed file latches all the same."""
        if os.path.lexists(path):
            self.name, self.reason = uuid.uuid4().hex, "it was aborted before the daemon last started"
            with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
                if is_changed(content := path.read_bytes()):
                    message = f"{path} has changed since it was written, so the abort's reason isn't known"
                    self.damage.append(Notice(code="run_damaged", message=message))
                else:
                    self.reason = str(json.loads(content)["reason"])

    def mark(self) -> None:
        """From any thread, and without waiting for the disk: make sure that the next daemon starts latched."""
        with contextlib.suppress(OSError):
            self._path.touch(0o640)

    def set(self, reason: str) -> None:
        """Latch. It never raises: where the file can't be made, neither can the log that arming needs."""
        self.name, self.reason = uuid.uuid4().hex, self.reason or reason
        self.mark()
        with contextlib.suppress(OSError):
            content = json.dumps({"version": LATCH_VERSION, "reason": self.reason})
            write_durably(self._path, with_checksum(content))

    def clear(self) -> None:
        """Raises OSError, and stays latched, if the file can't be removed."""
        self._path.unlink(missing_ok=True)
        self.name, self.reason = None, ""
