"""Two ways to write that a crash can't spoil: replace a whole file, or append whole lines."""

import os
from collections.abc import Iterator
from pathlib import Path


def replace(path: Path, content: bytes, *, durable: bool = False) -> None:
    """Readers see the old content or the new. `durable` also waits for the disk."""
    draft = path.with_name(f".{path.name}.new")
    with draft.open("wb") as file:
        file.write(content)
        if durable:
            file.flush()
            os.fsync(file.fileno())
    draft.replace(path)


def append(path: Path, content: bytes) -> None:
    """Add to a file. If the disk fills, the file is left as it was."""
    with path.open("ab", buffering=0) as file:
        size = file.tell()
        try:
            rest = memoryview(content)
            while rest:
                rest = rest[file.write(rest) :]
        except OSError:
            file.truncate(size)
            raise


def sync(*paths: Path) -> None:
    """Wait until those of these files and folders that exist are on the disk."""
    for path in filter(Path.exists, paths):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def cause_of(error: Exception) -> str:
    """Why a write failed, in a few words."""
    return (error.strerror if isinstance(error, OSError) else None) or str(error) or type(error).__name__


def whole_lines(path: Path) -> Iterator[bytes]:
    """A file's lines, less a last one that a crash cut short."""
    if path.exists():
        with path.open("rb") as file:
            yield from (line for line in file if line.endswith(b"\n"))
