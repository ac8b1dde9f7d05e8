"""Two ways to write that a crash can't spoil, which are to replace a file or append lines, and ways to read back."""

import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

_READ_BYTES = 1 << 20  # little memory, and enough that other threads have the interpreter nearly all the time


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


def crc32(
    path: Path,
    start: int = 0,
    stop: int | None = None,
    so_far: int = 0,
    pause: Callable[[], object] = lambda: None,
) -> int:
    """The checksum of a file's bytes from `start` to `stop`, continuing `so_far`. `pause` is called between reads."""
    with path.open("rb") as file:
        left = (os.fstat(file.fileno()).st_size if stop is None else stop) - start
        file.seek(start)
        while left > 0 and (piece := file.read(min(left, _READ_BYTES))):
            so_far = zlib.crc32(piece, so_far)
            left -= len(piece)
            pause()
    return so_far


def is_blank(content: bytes) -> bool:
    """Whether this is what a power cut leaves of a file whose name reached the disk before its content."""
    return not content.strip(b"\0")


def whole_lines(path: Path) -> Iterator[bytes]:
    """A file's lines, less a last one that a crash cut short."""
    if path.exists():
        with path.open("rb") as file:
            yield from (line for line in file if line.endswith(b"\n"))
