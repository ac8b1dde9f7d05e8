"""Which recordings a study has."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

from edge.cohort.bids import is_beside_raw_data
from edge.cohort.entry import StudyEntry
from edge.cohort.listeners import with_listeners
from edge.cohort.lists import LIST_SUFFIXES, read_list
from edge.plans import PlanFile
from hal.files.formats import format_suffix
from hal.files.mne_file import main_file
from protocol.errors import InputError
from protocol.plan import Plan

_KNOWN_COLUMNS = ("file", "listener", "plan")


def study_entries(
    sources: Sequence[str | os.PathLike[str]], join: bool, plan: PlanFile | None = None
) -> list[StudyEntry]:
    """Each source is a recording, a folder, a pattern or a list.

    `join` makes one recording of a listener's files. The study's `plan` may show which files belong together.
    """
    entries: list[StudyEntry] = []
    for source in map(Path, sources):
        if source.suffix.lower() in LIST_SUFFIXES:
            entries += _from_list(source)
        else:
            entries += [StudyEntry((path,)) for path in _recordings_at(source)]
    entries = _without_companions(entries)
    if not entries:
        raise InputError("the study has no recordings; name files, a folder or a list of them")
    once = {(os.path.realpath(each.paths[0]), each.plan): each for each in entries}
    if len(once) < len(entries):
        twice = next(each for each in entries if once[os.path.realpath(each.paths[0]), each.plan] is not each)
        raise InputError(
            f"{twice.paths[0]} is given twice with one plan, which would count it twice; give it once"
        )
    load_plan = cache(PlanFile.load)

    def plan_of(entry: StudyEntry) -> Plan | None:
        own = load_plan(entry.plan) if entry.plan else plan
        return own.plan if own else None

    return with_listeners(entries, join, plan_of)


def _recordings_at(source: Path, within: Path | None = None) -> list[Path]:
    """A file that is missing is kept, so that its row says so. The folder `within` is no part of a pattern."""
    if source.is_dir() and not format_suffix(source):  # EGI's recording is a folder
        found = _in_folder(source)
    elif source.exists():
        found = [source]
    else:  # Windows' shells leave patterns to the program
        found = [path for match in _matches(source, within) for path in _recordings_at(match)]
    return sorted(found, key=_in_natural_order) or [source]


def _in_folder(folder: Path) -> list[Path]:
    """At any depth, but for those that are hidden and a BIDS tree's copies."""
    found: list[Path] = []
    for parent, folders, files in os.walk(folder):
        shown = [Path(parent, name) for name in [*folders, *files] if not name.startswith(".")]
        found += filter(format_suffix, shown)
        entered = {each.name for each in shown if not format_suffix(each) and not is_beside_raw_data(each)}
        folders[:] = entered.intersection(folders)
    if not found:
        raise InputError(f"{folder} holds no recording that evokd reads; check the folder")
    return found


def _matches(pattern: Path, within: Path | None) -> list[Path]:
    root = Path()
    if within and pattern.is_relative_to(within):
        root, pattern = within, pattern.relative_to(within)
    matches = [root / each for each in glob.glob(str(pattern), root_dir=root)]
    return [each for each in matches if each.exists()]  # a link may lead nowhere


def _without_companions(entries: list[StudyEntry]) -> list[StudyEntry]:
    """A recording in several files, such as BrainVision's three, is listed once."""
    listed = {(each.paths[0], each.plan) for each in entries}
    return [
        each
        for each in entries
        if (main := main_file(each.paths[0])) == each.paths[0] or (main, each.plan) not in listed
    ]


def _in_natural_order(path: Path) -> list[str]:
    """So that part2 comes before part10."""
    return [each.zfill(20) if each.isdecimal() else each for each in re.split(r"(\d+)", str(path))]


def _from_list(path: Path) -> Iterator[StudyEntry]:
    """A spreadsheet's rows. Its paths start from its own folder."""
    for cells in read_list(path, _KNOWN_COLUMNS):
        plan = cells.get("plan", "")
        plan = str(_beside(path, plan)) if plan and (_beside(path, plan).is_file() or "." in plan) else plan
        own = {name: text for name, text in cells.items() if name not in _KNOWN_COLUMNS}
        for found in _recordings_at(_beside(path, cells["file"]), within=path.parent):
            yield StudyEntry((found,), cells.get("listener", ""), plan, own)


def _beside(listing: Path, written: str) -> Path:
    """The list may have been written on Windows."""
    as_written = listing.parent / written
    return as_written if as_written.exists() else listing.parent / written.replace("\\", "/")
