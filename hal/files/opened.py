"""A file that MNE has opened, with what MNE leaves out or gets wrong."""

import tempfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hal.files.breaks import TimedText
from hal.files.spool import spool_folder, spooling
from protocol.errors import InputError
from protocol.results import Notice


@dataclass
class Opened:
    """What each format's opener gives."""

    raw: Any
    notices: list[Notice] = field(default_factory=list)
    notes: list[TimedText] | None = None
    """The file's annotations, where those of the Raw won't do."""
    references: Callable[[], Mapping[str, str]] = dict
    """Gives what each channel was recorded against. It is called only when the plan names a missing channel."""


def scratch_folder(cleanup: ExitStack) -> Path:
    """An empty folder that lasts as long as the recording, in which MNE is shown files under the names it expects."""
    with spooling():
        return Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="evokd-", dir=spool_folder())))


def link(name: Path, target: Path) -> Path:
    """Make `name` another name of `target`."""
    with spooling():
        name.symlink_to(target.absolute())
    return name


def epoched(path: Path) -> InputError:
    """The error for a file that isn't continuous."""
    return InputError(
        f"{path} holds epochs or averages; give the continuous recording that they were cut from"
    )
