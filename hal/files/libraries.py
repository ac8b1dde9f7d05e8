"""Other people's readers: imported when they are needed, kept quiet, and their failures made into one line."""

import importlib
import io
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from protocol.errors import InputError

_QUOTED_CHARACTERS = 160  # of a library's own message, so that ours stays about a line


def library(module: str, path: Path, install: str = "'evokd[formats]'") -> Any:
    """The module that reading `path` needs. `install` is what pip must be given for it."""
    if not path.exists():
        raise InputError(f"there is no file {path}; check its name and folder")
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"reading {path} needs {module}; install it with: pip install {install}") from None


def damaged(source: str | Path, why: str) -> InputError:
    """The error for a file that isn't whole."""
    return InputError(f"{source} is damaged or cut short ({why}); copy or export it again")


def missing_companion(path: Path, name: str) -> InputError:
    """The error for a recording of several files that lacks one."""
    return InputError(f"{path} needs {name}, which is missing; put it in the same folder, under that name")


@contextmanager
def failures_named(source: str | Path) -> Iterator[None]:
    """A library may raise anything at bytes that it doesn't expect."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{error.filename or source} may not be read; change its permissions") from None
    except MemoryError:
        raise InputError(f"{source} is damaged, or too large for its reader; export it as BDF") from None
    except Exception as error:
        if isinstance(error, FileNotFoundError):
            name = os.path.basename(error.filename) if error.filename else f"another file ({_quoted(error)})"
            raise missing_companion(Path(source), name) from None
        raise damaged(source, _quoted(error)) from None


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
