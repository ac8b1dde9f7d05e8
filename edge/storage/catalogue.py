"""Which runs a folder holds. A run is what its own file says, since people rename and copy folders."""

import json
import os
from pathlib import Path
from typing import NamedTuple

from edge.storage import layout


class Entry(NamedTuple):
    """One run's folder. Where its file can't be read, the folder's name stands in for the other two."""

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
    try:
        fields = json.loads((folder / layout.RUN_FILE).read_bytes())
        return Entry(str(fields.get("order") or fields["run"]), str(fields["run"]), folder)
    except (OSError, ValueError, KeyError, AttributeError):
        return Entry(folder.name, folder.name, folder)


def _holds_a_run(folder: Path) -> bool:
    """One that has lost its own file counts too, so that it is named as damaged and doesn't just vanish."""
    names = (layout.RUN_FILE, layout.RESULTS_FILE, layout.bdf_name(1))
    return any(os.path.isfile(folder / name) for name in names)
