"""The files that MNE reads. It is asked for a block at a time, and checked where it would pass over damage."""

import warnings
import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from hal.files.brainvision import open_brainvision
from hal.files.companions import beside
from hal.files.curry import open_curry
from hal.files.eeglab import open_eeglab
from hal.files.fif import first_part, open_fif
from hal.files.libraries import damaged, library, quietly
from hal.files.mne_raw import RawRecording, annotations_of
from hal.files.opened import Opened, epoched, link, scratch_folder
from hal.files.persyst import open_persyst
from hal.files.triggers import NO_RULES, TriggerRules
from protocol.plan import channel_key
from protocol.results import Notice

_Opener = Callable[[Any, Path, Sequence[str], ExitStack], Opened]
"""It is given MNE, the file, the channels that the caller needs, and a stack that ends with the recording."""

_FIF_SUFFIXES = (".fif", ".gz")
_GDF_NEW_SEGMENT = str(0x7FFE)  # the event type that GDF reserves for the start of a segment after a break


class MneFileRecording(RawRecording):
    """A recording by any of its files' names."""

    def __init__(self, path: Path, wanted: Sequence[str] = (), rules: TriggerRules = NO_RULES) -> None:
        mne, cleanup = library("mne", path), ExitStack()
        weakref.finalize(self, cleanup.close)
        with quietly(path, "mne"), mne.use_log_level("error"):
            opener, given = _opener(path)
            opened = opener(mne, given, wanted, cleanup)
            if not isinstance(raw := opened.raw, mne.io.BaseRaw):
                raise epoched(path)
            _check_end(raw, path)
        super().__init__(raw, None, rules, wanted, path, opened.notes)
        self.notices += opened.notices
        if set(map(channel_key, wanted)) - set(map(channel_key, raw.ch_names)):
            with quietly(path, "mne"):
                self.restore_reference(wanted, opened.references())
        self.files = {Path(each).resolve() for each in raw.filenames if each}
        """Those that hold its samples."""
        if path.suffix.lower() in _FIF_SUFFIXES and self.triggers.description == "annotations":
            step_s = float(np.spacing(np.float32(raw.annotations.onset.max())))
            if step_s * self.stream.sample_rate_hz > 1:
                message = (
                    f"FIF rounds annotations' times, so triggers may be up to {500 * step_s:.2g} ms out; "
                    "save them in a stim channel"
                )
                self.notices.append(Notice(code="coarse_triggers", message=message))


def _check_end(raw: Any, path: Path) -> None:
    """Most readers trust the header's length. FIF's gives zeros for what is missing, with only a warning."""
    if raw.n_times < 1:
        raise damaged(path, "it has no samples")
    try:
        with warnings.catch_warnings():
            if path.suffix.lower() in _FIF_SUFFIXES:
                warnings.simplefilter("error", RuntimeWarning)
            raw.get_data(start=raw.n_times - 1, verbose="warning")
    except (RuntimeWarning, RuntimeError, ValueError):
        raise damaged(path, "its last samples are missing") from None


def main_file(path: Path) -> Path:
    """The file that stands for a recording that has several, such as BrainVision's header; or else `path`."""
    suffix = path.suffix.lower()
    if suffix in (".dpa", ".dpo") and path.with_suffix("").is_file():  # Curry's rec.cdt.dpa
        return path.with_suffix("")
    if suffix in _FIF_SUFFIXES:
        return first_part(path)
    return beside(path, *_MAIN_SUFFIXES.get(suffix, ())) or path


def _opener(path: Path) -> tuple[_Opener, Path]:
    """The opener and the file to give it. Several makers use .eeg and .dat, so the files beside those decide."""
    if path.suffix.lower() in (".eeg", ".dat") and not beside(path, ".dap"):
        path = main_file(path)
    if path.suffix.lower() == ".eeg" and beside(path, ".21e", ".pnt"):
        return _open_nihon_kohden, path
    return _OPENERS.get(path.suffix.lower(), _open_any_other), path


def _open_nihon_kohden(mne: Any, path: Path, wanted: Sequence[str], cleanup: ExitStack) -> Opened:
    """MNE finds the labels and the events only under suffixes in capitals, and goes on without them."""
    folder = scratch_folder(cleanup)
    for suffix in (".21E", ".PNT", ".LOG"):
        if found := beside(path, suffix):
            link(folder / f"recording{suffix}", found)
    return Opened(mne.io.read_raw_nihon(link(folder / "recording.EEG", path)))


def _open_gdf(mne: Any, path: Path, wanted: Sequence[str], cleanup: ExitStack) -> Opened:
    raw = mne.io.read_raw_gdf(path)
    notes = annotations_of(raw)
    return Opened(
        raw,
        notes=[
            note._replace(text="New Segment") if note.text == _GDF_NEW_SEGMENT else note for note in notes
        ],
    )


def _open_any_other(mne: Any, path: Path, wanted: Sequence[str], cleanup: ExitStack) -> Opened:
    for module in _OTHER_NEEDS.get(path.suffix.lower(), ()):
        library(module, path, install=module)
    return Opened(mne.io.read_raw(path))


_MAIN_SUFFIXES = {
    **dict.fromkeys((".eeg", ".vmrk"), (".vhdr", ".ahdr")),
    ".fdt": (".set",),
    ".dap": (".dat",),
    ".dat": (".lay", ".vhdr"),
}
_OTHER_NEEDS = {".mff": ("mffpy",), ".nedf": ("defusedxml",)}
_OPENERS: dict[str, _Opener] = {
    **dict.fromkeys((".vhdr", ".vmrk", ".eeg", ".ahdr"), open_brainvision),
    **dict.fromkeys(_FIF_SUFFIXES, open_fif),
    **dict.fromkeys((".set", ".fdt"), open_eeglab),
    **dict.fromkeys((".cdt", ".dpa", ".dpo", ".dat", ".dap"), open_curry),
    ".lay": open_persyst,
    ".gdf": _open_gdf,
}
MNE_SUFFIXES = (
    *(suffix for suffix in _OPENERS if suffix != ".gz"),
    ".fif.gz",
    ".mff",
    ".nedf",
    ".nxe",
    ".ns3",
)
"""The EEG formats among MNE's."""
