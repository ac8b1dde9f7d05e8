"""A FIF file, through MNE: plain, packed, or split into parts."""

import gzip
import re
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from hal.files.companions import after_renaming, existing
from hal.files.libraries import check_start, library, quietly
from hal.files.opened import Opened, link, scratch_folder
from hal.files.spool import spooling
from protocol.errors import InputError
from protocol.results import Notice

_FIRST_TAG = b"\0\0\0\x64"  # FIFF_FILE_ID
_GZIP_START = b"\x1f\x8b"
_COPY_BYTES = 1 << 20  # large enough that the calls cost nothing
_NEXT_PART = re.compile(r"next file (.+?) does not exist", re.DOTALL)  # in MNE's error
# A split's parts are rec.fif, rec-1.fif and so on; or in BIDS rec_split-01_eeg.fif, rec_split-02_eeg.fif.
_LATER_PART, _BIDS_PART = re.compile(r"-\d+(?=\.fif)"), re.compile(r"_split-(\d+)")


def first_part(path: Path) -> Path:
    """The file with which a split recording begins, or else `path`. Users number files too, so MNE is asked."""
    first = _first_by_name(path)
    if first != path and first.is_file():
        # A bad file gets its own error, when it is read.
        with suppress(InputError), quietly(first, "mne"), ExitStack() as cleanup:
            if any(map(path.samefile, _joined(library("mne", first), first, cleanup).raw.filenames)):
                return first
    return path


def open_fif(mne: Any, path: Path, wanted: Sequence[str], cleanup: ExitStack) -> Opened:
    """A packed file is read through a plain copy, since MNE would unpack it from its start for every block."""
    if path.suffix.lower() != ".gz":
        check_start(path, _FIRST_TAG, "a FIF file")
        return _joined(mne, path, cleanup)
    check_start(path, _GZIP_START, "a gzip file")
    copy = scratch_folder(cleanup) / path.stem
    with gzip.open(path) as packed, copy.open("wb", buffering=0) as plain:
        while content := packed.read(_COPY_BYTES):
            with spooling():
                plain.write(content)
    try:
        return Opened(_read(mne, copy))
    except ValueError:  # as for a split recording, whose parts name each other
        cleanup.close()
        return _joined(mne, path, cleanup)


def _read(mne: Any, path: Path) -> Any:
    return mne.io.read_raw_fif(path, allow_maxshield="yes")  # that shielding concerns only MEG


def _joined(mne: Any, path: Path, cleanup: ExitStack) -> Opened:
    """Each part names the next, by the name that it had when it was saved.

    That may now be another recording's. So MNE is shown the first part alone, and then each that it asks for.
    """
    folder, opened, parts = scratch_folder(cleanup), Opened(None), [path]
    first = link(folder / path.name, path)
    while opened.raw is None:
        try:
            opened.raw = _read(mne, first)
        except ValueError as error:
            if not (asked := _NEXT_PART.search(str(error))):
                return _not_continuous(mne, path, error)
            name = Path(asked[1]).name
            if (folder / name).exists():
                raise
            part, notices = _next_part(path, len(parts), name)
            opened.notices += notices
            parts.append(part)
            link(folder / name, part)
    for part in parts[1:]:
        if mne.io.read_info(part)["meas_date"] != opened.raw.info["meas_date"]:
            raise InputError(
                f"{part} was recorded at another time than {path}; put that file's own parts beside it"
            )
    return opened


def _next_part(path: Path, later: int, named: str) -> tuple[Path, list[Notice]]:
    """The part that comes so many `later` than `path`, and that the part before it calls `named`."""
    own, other = existing(_part_name(path, later)), existing(path.with_name(named))
    if not own and not other:
        raise InputError(f"{path} goes on in {named}, which is missing; put every part beside it")
    if other and (other == own or (not own and _first_by_name(other) == _first_by_name(path))):
        return other, []
    others_first = existing(_first_by_name(other)) if other and _first_by_name(other) != other else None
    return after_renaming(path, named, own, other, others_first)


def _not_continuous(mne: Any, path: Path, error: ValueError) -> Opened:
    with suppress(ValueError):
        return Opened(mne.read_evokeds(path) or mne.read_epochs(path, preload=False))
    if "No raw data" in str(error):
        raise InputError(
            f"{path} holds no recording; give the FIF file that has the continuous samples"
        ) from None
    raise error


def _first_by_name(part: Path) -> Path:
    if _BIDS_PART.search(part.name):
        return part.with_name(_BIDS_PART.sub("_split-01", part.name))
    return part.with_name(_LATER_PART.sub("", part.name))


def _part_name(first: Path, later: int) -> Path:
    """The name that MNE gives the part that comes so many `later` than this one."""
    if numbered := _BIDS_PART.search(first.name):
        return first.with_name(_BIDS_PART.sub(f"_split-{int(numbered[1]) + later:02}", first.name))
    return first.with_name(re.sub(r"(?i)(?=\.fif)", f"-{later}", first.name, count=1))
