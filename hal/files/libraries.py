"""Other people's readers: imported when they are needed, kept quiet, and their failures made into one line."""

import importlib
import io
import logging
import os
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from protocol.errors import InputError

_START_BYTES = 16  # enough for a format's name and version
_QUOTED_CHARACTERS = 160  # of a library's own message, so that ours stays about a line


def require_file(path: Path) -> None:
    """Before any other error, which would mislead."""
    if not path.exists():
        raise InputError(f"there is no file {path}; check its name and folder")


def library(module: str, path: Path, install: str = "'evokd[formats]'") -> Any:
    """The module that reading `path` needs. `install` is what pip must be given for it."""
    require_file(path)
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"reading {path} needs {module}; install it with: pip install {install}") from None


def damaged(source: str | Path, why: str) -> InputError:
    """The error for a file that isn't whole."""
    return InputError(f"{source} is damaged or cut short ({why}); copy or export it again")


def unsupported(source: str | Path, why: str) -> InputError:
    """The error for a file that may well be whole, but is of a kind that can't be read."""
    return InputError(
        f"{source} can't be read ({why}); export it as BDF or EDF from the program that wrote it"
    )


def check_start(path: Path, expected: bytes, kind: str) -> bytes:
    """The file's first bytes, which must be those of its format."""
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
    if not start.startswith(expected):
        raise damaged(path, f"it doesn't begin as {kind} does")
    return start


def missing_companion(path: Path, name: str) -> InputError:
    """The error for a recording of several files that lacks one."""
    return InputError(f"{path} needs {name}, which is missing; put it in the same folder, under that name")


@contextmanager
def failures_named(source: str | Path) -> Iterator[None]:
    """A library may raise anything at bytes that it doesn't expect, and only some errors show that they are wrong."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{error.filename or source} may not be read; change its permissions") from None
    except MemoryError:
        raise unsupported(source, "its reader ran out of memory") from None
    except FileNotFoundError as error:
        name = os.path.basename(error.filename) if error.filename else f"another file ({_quoted(error)})"
        raise missing_companion(Path(source), name) from None
    except OSError as error:
        if error.errno:  # the system's own failure, and not a library's complaint about the bytes
            raise InputError(f"can't read {source}: {error.strerror}; check its path and its disk") from None
        raise damaged(source, _quoted(error)) from None
    except (EOFError, struct.error, zlib.error) as error:
        raise damaged(source, _quoted(error)) from None
    except Exception as error:
        raise unsupported(source, f"its reader stopped at: {_quoted(error)}") from None


class _Errors(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(_quoted(record.getMessage()))


@contextmanager
def quietly(path: Path, logger_name: str) -> Iterator[list[str]]:
    """While a library opens a file. Gives the errors that it logs, as some do in place of raising them."""
    logger, errors = logging.getLogger(logger_name), _Errors()
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [errors], False
    try:
        with failures_named(path), redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            yield errors.messages
    finally:
        logger.handlers, logger.propagate = before


def _quoted(error: object) -> str:
    return " ".join(str(error).split())[:_QUOTED_CHARACTERS] or type(error).__name__
