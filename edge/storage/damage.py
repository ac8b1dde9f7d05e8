"""Finds which of a run's files have gone, shrunk or changed since they were written."""

import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

from pydantic_core import from_json

from edge.storage import files, layout
from edge.storage.history import HistoryPoint
from edge.storage.layout import RunFile
from edge.storage.pictures import pictures_changed, unpack_pictures
from edge.storage.raw_checksums import CheckedPart, parts_match, read_raw_checksums
from protocol.checksum import changed_lines, is_changed
from protocol.errors import InputError

CHANGED = "damaged (its bytes have changed)"

QUICK_CHECK_BYTES = 100_000_000
"""As much as a command reads only to check it: about a second's worth from a disk. A run's samples may take an hour."""


class ChangedAndUnreadable(InputError):
    """A file fails its checksum, and can't be understood any more."""

    def __init__(self, path: Path, mend: str = "restore it from a copy") -> None:
        super().__init__(f"{path} is {CHANGED} and can't be read (run_damaged); {mend}", "unreadable")


class DamageFinder:
    """Sizes cost nothing to check. The content of each file is read only when it is asked for, and once."""

    def __init__(self, folder: Path, run: RunFile, *, checksummed: bool, run_file_changed: bool) -> None:
        self.bytes_read = 0
        self._folder, self._checksummed, self._finished = folder, checksummed, run.ended is not None
        self._content_faults: dict[str, str | None] = {}
        self._file_bytes: dict[str, int] = {}
        self._file_crc32: dict[str, int] = {}
        if run_file_changed:  # its list of the other files can't be trusted then, but their own checksums can
            self._content_faults[layout.RUN_FILE] = CHANGED
        else:
            # Early runs list no sizes, but every finished one has results.
            self._file_bytes = run.file_bytes or ({layout.RESULTS_FILE: 1} if run.ended else {})
            self._file_crc32 = run.file_crc32 or {}

    def faults(self) -> dict[str, str]:
        """By a file's name, what is wrong with its size, or with its content if that has been checked."""
        faults = {name: fault for name, fault in self._content_faults.items() if fault}
        covered = {name: max(part.stop for part in parts) for name, parts in self._raw_parts.items() if parts}
        for name, least_bytes in (covered | self._file_bytes).items():
            size = self.size(name)
            if not os.path.exists(self._folder / name):
                faults[name] = "missing"
            elif size < least_bytes:
                faults[name] = "cut short"
            elif size > least_bytes and name in self._file_bytes and self._checksummed:
                faults[name] = CHANGED
        return faults

    def check(self, *names: str, pause: Callable[[], object] = lambda: None) -> None:
        """Read those of these files that are there. `pause` is called between the reads of a large one."""
        for name in names:
            if name in self._content_faults:
                continue
            try:
                self._content_faults[name] = CHANGED if self._has_changed(name, pause) else None
                self.bytes_read += self.size(name)
            except FileNotFoundError:
                continue  # `faults` knows whether it should be there
            except OSError as error:
                self._content_faults[name] = f"unreadable ({files.cause_of(error)})"

    def sample_files(self) -> list[str]:
        """The names of the BDF and exact files that have checksums."""
        return list(self._raw_parts)

    def bytes_without_checksum(self) -> int:
        """Of the raw samples: all of them in a run of version 0.1.0, and the last few seconds after a crash."""
        names = filter(layout.holds_samples, os.listdir(self._folder))
        covered = sum(part.stop - part.start for parts in self._raw_parts.values() for part in parts)
        return max(0, sum(map(self.size, names)) - covered)

    def size(self, name: str) -> int:
        """In bytes, and 0 if the file is missing."""
        try:
            return os.path.getsize(self._folder / name)
        except OSError:
            return 0

    @cached_property
    def _raw_parts(self) -> dict[str, list[CheckedPart]]:
        return read_raw_checksums(self._folder)

    def _has_changed(self, name: str, pause: Callable[[], object]) -> bool:
        path = self._folder / name
        if layout.holds_samples(name):
            return not parts_match(path, self._raw_parts[name], pause)
        required = self._checksummed
        if not required and not _can_be_understood(path):
            return True
        # This notices what a file's own checksums can't: a line that has gone, or another run's file in its place.
        if name in self._file_crc32 and files.crc32(path) != self._file_crc32[name]:
            return True
        if name.endswith(".jsonl"):
            with path.open("rb") as lines:
                return any(changed_lines(lines, required=required))
        content = path.read_bytes()
        if name == layout.PICTURES_FILE:
            return required and pictures_changed(content)
        if name == layout.RESULTS_FILE and not self._finished and files.is_blank(content):
            return False  # a power cut, which the synced copy is there for
        return is_changed(content, required=required)


def _can_be_understood(path: Path) -> bool:
    """All that can be asked of a file of version 0.1.0. Its results and raw files are judged as they are read."""
    if path.name == layout.PICTURES_FILE:
        return unpack_pictures(path.read_bytes()) is not None
    parse = HistoryPoint.model_validate_json if path.name == layout.HISTORY_FILE else from_json
    try:
        for line in files.whole_lines(path) if path.suffix == ".jsonl" else ():
            parse(line)
    except ValueError:
        return False
    return True
