"""A Persyst recording, through MNE, which doesn't look for pauses in its table of sample times."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path, PureWindowsPath
from typing import Any

from hal.files.breaks import TimedText
from hal.files.companions import companion, read_text
from hal.files.libraries import damaged
from hal.files.mne_raw import annotations_of
from hal.files.opened import Opened, link, scratch_folder
from hal.files.spool import spooling

_DATA_FILE = re.compile(r"^File\s*=\s*(.*?)\s*$", re.MULTILINE | re.IGNORECASE)
_SAMPLE_TIMES = re.compile(r"^\[SampleTimes\]([^\[]*)", re.MULTILINE | re.IGNORECASE)
_SHORTEST_PAUSE_S = 0.05  # the table's times are a computer's, which are this far out with no pause
_CLOCKS_DIFFER = 1e-4  # by up to this share, over the time between two rows


def open_persyst(mne: Any, layout: Path, wanted: Sequence[str], cleanup: ExitStack) -> Opened:
    """By its .lay file."""
    text = "\n".join(read_text(layout).splitlines()) + "\n"
    if not (named := _DATA_FILE.search(text)):
        raise damaged(layout, "it doesn't name a data file")
    data, notices = companion(layout, PureWindowsPath(named[1]).name, ".dat")
    folder = scratch_folder(cleanup)
    link(folder / "samples.dat", data)
    with spooling():
        (folder / "layout.lay").write_text(_DATA_FILE.sub("File=samples.dat", text, count=1), "utf-8")
    raw = mne.io.read_raw_persyst(folder / "layout.lay")
    raw.filenames = [data]
    cleanup.close()

    notes, table = annotations_of(raw), _SAMPLE_TIMES.search(text)
    rows = re.findall(r"^(\d+)=(\d+\.?\d*)", table[1] if table else "", re.MULTILINE)
    for (sample, time_s), (next_sample, next_time_s) in pairwise(sorted((int(a), float(b)) for a, b in rows)):
        recorded_s = (next_sample - sample) / raw.info["sfreq"]
        if abs(next_time_s - time_s - recorded_s) > _SHORTEST_PAUSE_S + _CLOCKS_DIFFER * recorded_s:
            notes.append(TimedText(next_sample, 0, "New Segment"))
    return Opened(raw, notices, notes)
