"""Checksums of a run's raw samples. They lie in a file of their own, since BDF has no place for them."""

from collections.abc import Callable
from pathlib import Path
from typing import Literal

from edge.storage import files, layout
from protocol.base import Lenient
from protocol.checksum import is_changed, with_checksum
from protocol.results import Notice


class CheckedPart(Lenient):
    """The bytes of a file from `start` up to, but not including, `stop`."""

    start: int
    stop: int
    crc32: int


class RawChecksumsFile(Lenient):
    """By each file's name, the parts of it that were on the disk when this was written."""

    format: Literal[1] = 1
    files: dict[str, list[CheckedPart]]


class RawChecksumWriter:
    """Follows growing files. It reads each byte back once, while the system still has it in memory."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._settled: dict[str, dict[int, CheckedPart]] = {}  # by the file's name, and then by the start
        self._unsettled: dict[str, list[CheckedPart]] = {}

    def cover(self, name: str, settled: list[range]) -> None:
        """Take in ranges of bytes that will never be written again. A range may have grown since the last call."""
        parts = self._settled.setdefault(name, {})
        for span in settled:
            known = parts.get(span.start, CheckedPart(start=span.start, stop=span.start, crc32=0))
            crc32 = files.crc32(self._folder / name, known.stop, span.stop, known.crc32)
            parts[span.start] = CheckedPart(start=span.start, stop=span.stop, crc32=crc32)

    def cover_the_rest(self, name: str) -> None:
        """Take in all other bytes of the file. Call `uncover_the_rest` before it is written to again."""
        path, settled = self._folder / name, self._settled[name].values()
        starts = [0, *(part.stop for part in settled)]
        stops = [*(part.start for part in settled), path.stat().st_size]
        self._unsettled[name] = [
            CheckedPart(start=start, stop=stop, crc32=files.crc32(path, start, stop))
            for start, stop in zip(starts, stops, strict=True)
            if start < stop
        ]

    def uncover_the_rest(self, name: str) -> None:
        """Withdraw those checksums from the disk, so that a crash can't leave them out of date."""
        if self._unsettled.pop(name, None):
            self.store()
            files.sync(self._folder)

    def store(self) -> None:
        """Write the checksums. What they cover must be on the disk already."""
        parts = {
            name: [*settled.values(), *self._unsettled.get(name, [])]
            for name, settled in self._settled.items()
        }
        if parts:
            content = with_checksum(RawChecksumsFile(files=parts).model_dump_json())
            files.replace(self._folder / layout.RAW_CHECKSUMS_FILE, content, durable=True)


def read_raw_checksums(folder: Path) -> dict[str, list[CheckedPart]]:
    """Empty if the folder has none, or if their own file has changed."""
    try:
        content = (folder / layout.RAW_CHECKSUMS_FILE).read_bytes()
        return (
            {} if is_changed(content, required=True) else RawChecksumsFile.model_validate_json(content).files
        )
    except (OSError, ValueError):
        return {}


def parts_match(path: Path, parts: list[CheckedPart], pause: Callable[[], object] = lambda: None) -> bool:
    """Whether the file still has these bytes. `pause` is called between reads."""
    return all(files.crc32(path, part.start, part.stop, pause=pause) == part.crc32 for part in parts)


def recording_damage(path: Path) -> list[Notice]:
    """For a file that is opened as a recording: a warning if it is a stored run's BDF, and has changed."""
    if layout.bdf_number(path.name) is None:
        return []
    if parts_match(path, read_raw_checksums(path.parent).get(path.name, [])):
        return []
    message = f"{path} has changed since its run stored it; restore it from a copy"
    return [Notice(code="run_damaged", message=message)]
