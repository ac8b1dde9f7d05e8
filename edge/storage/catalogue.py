"""Which runs a folder holds. A run is what its own file says, since people rename and copy folders."""

import contextlib
import os
from pathlib import Path
from typing import NamedTuple

from pydantic_core import from_json

from edge.storage import layout
from protocol.checksum import is_changed


class Entry(NamedTuple):
    """One run's folder. Where its file can't be read or has changed, the folder's name stands in for the other two."""

    order: str
    run: str
    folder: Path


def catalogue(runs_folder: Path) -> list[Entry]:
    """Newest first. Raises OSError if the folder is there but can't be listed."""
    try:
        folders = [runs_folder / name for name in os.listdir(runs_folder)]
    except (FileNotFoundError, NotADirectoryError):
        return []
    return sorted((identify(folder) for folder in folders if _holds_a_run(folder)), reverse=True)


def identify(folder: Path) -> Entry:
    """The entry for one folder."""
    with contextlib.suppress(OSError, ValueError, KeyError, AttributeError):
        content = (folder / layout.RUN_FILE).read_bytes()
        # A changed digit of `order` would otherwise make `latest` another listener's run, with no warning.
        if not is_changed(content):
            fields = from_json(content)
            return Entry(str(fields.get("order") or fields["run"]), str(fields["run"]), folder)
    return Entry(folder.name, folder.name, folder)


def _holds_a_run(folder: Path) -> bool:
    """One that has lost its own file counts too, so that it is named as damaged and doesn't just vanish."""
    names = (layout.RUN_FILE, layout.RESULTS_FILE, layout.bdf_name(1))
    return any(os.path.isfile(folder / name) for name in names)
