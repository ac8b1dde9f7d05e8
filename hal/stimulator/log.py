"""The append-only log of stimulation: one JSON object a line."""

import contextlib
import json
import os
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from protocol.checksum import changed_lines, with_checksum

LOG_VERSION = 1


class StimulusLog:
    """Each entry is on the disk before `write` returns."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def write(self, event: str, **fields: Any) -> None:
        """Append an entry, or raise OSError."""
        time = datetime.now(UTC).isoformat(timespec="milliseconds")
        line = with_checksum(json.dumps({"version": LOG_VERSION, "time": time, "event": event, **fields}))
        with open(self.path, "a+b", opener=lambda path, flags: os.open(path, flags, 0o640)) as file:
            if file.tell():
                file.seek(-1, os.SEEK_END)
                if file.read(1) != b"\n":  # a crash cut the last entry short
                    line = b"\n" + line
            file.write(line)
            file.flush()
            os.fsync(file.fileno())

    def entries(self, *events: str) -> Iterator[dict[str, Any]]:
        """The entries of these events that can be read, oldest first. Raises OSError."""
        # Most of the log is `play` entries, which needn't be parsed to be passed over.
        marks = [f'"event": "{event}"'.encode() for event in events]
        for line in self._lines():
            if any(mark in line for mark in marks):
                with contextlib.suppress(ValueError):
                    yield json.loads(line)

    def changed_lines(self) -> list[int]:
        """The numbers of the lines that fail their checksum. Raises OSError."""
        return list(changed_lines(self._lines()))

    def _lines(self) -> Iterator[bytes]:
        if self.path.is_file():
            with self.path.open("rb") as file:
                yield from file
