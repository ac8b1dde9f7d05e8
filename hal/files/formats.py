"""The file formats that can be read."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

from hal.files.recorded import RecordedAmplifier
from hal.files.recording import Recording

FORMATS: dict[str, Callable[[Path, Sequence[str]], RecordedAmplifier]] = {
    ".bdf": Recording,
    ".edf": Recording,
}
"""By suffix. A reader is given the path, and the channels that the caller needs."""


def open_file(path: str | os.PathLike[str], wanted: Sequence[str] = ()) -> RecordedAmplifier:
    """A file with any other suffix is tried as BDF or EDF, whose reader says what else it seems to be."""
    return FORMATS.get(Path(path).suffix.lower(), Recording)(Path(path), wanted)
