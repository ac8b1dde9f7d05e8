"""The file formats that can be read."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from hal.files.acq import AcqRecording
from hal.files.cnt import open_cnt
from hal.files.header import BDF_MAGIC
from hal.files.joined import JoinedRecording
from hal.files.mne_file import MNE_SUFFIXES, MneFileRecording
from hal.files.recorded import RecordedAmplifier
from hal.files.recording import Recording
from hal.files.triggers import NO_RULES, TriggerRules
from hal.files.xdf import XdfRecording
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.results import Notice

FORMATS: dict[str, Callable[[Path, Sequence[str], TriggerRules], RecordedAmplifier]] = {
    ".bdf": Recording,
    ".edf": Recording,
    **dict.fromkeys(MNE_SUFFIXES, MneFileRecording),
    ".cnt": open_cnt,
    **dict.fromkeys((".xdf", ".xdfz", ".xdf.gz"), XdfRecording),
    ".acq": AcqRecording,
}
"""By suffix. A reader is given the path, the channels that the caller needs, and what the plan says of triggers."""


def open_file(
    path: str | os.PathLike[str], wanted: Sequence[str] = (), rules: TriggerRules = NO_RULES
) -> RecordedAmplifier:
    """A file with any other suffix is tried as BDF or EDF, whose reader says what else it seems to be."""
    reader = Recording if _is_bdf_or_edf(path) else FORMATS.get(format_suffix(path), Recording)
    return reader(Path(path), wanted, rules)


def format_suffix(path: str | os.PathLike[str]) -> str:
    """The key of `FORMATS` that the name ends in, or an empty string."""
    return next((suffix for suffix in FORMATS if Path(path).name.lower().endswith(suffix)), "")


def _is_bdf_or_edf(path: str | os.PathLike[str]) -> bool:
    """Those are read under any name."""
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        return file.read(8) in (BDF_MAGIC, b"0       ")


def open_files(
    paths: Sequence[str | os.PathLike[str]], wanted: Sequence[str], plan: Plan | None
) -> RecordedAmplifier:
    """One file, or several as one recording, in the order given."""
    if not paths:
        raise InputError("no recording was given; name one file or more")
    uses = Counter(map(os.path.realpath, paths))
    if repeated := [path for path in paths if uses[os.path.realpath(path)] > 1]:
        raise InputError(f"{repeated[0]} is given twice, which would count its epochs twice; give it once")
    parts = [open_file(path, wanted, TriggerRules.of(plan) if plan else NO_RULES) for path in paths]
    if len(parts) == 1:
        return parts[0]
    joined = JoinedRecording(
        parts, lambda one, other: not plan or plan.trials_in(one) == plan.trials_in(other), wanted
    )
    joined.notices += _refuse_shared_samples(list(map(Path, paths)), parts, wanted, plan)
    return joined


def _refuse_shared_samples(
    paths: Sequence[Path], parts: Sequence[RecordedAmplifier], wanted: Sequence[str], plan: Plan | None
) -> list[Notice]:
    """Files that aren't equal throughout, and that the plan keeps in different trials, get a warning instead.

    No estimate then counts an epoch twice. It is what simulating each stimulus with one seed gives.
    """
    from hal.files.overlap.search import OverlapSearch, Source  # it loads scipy, which is slow

    search, doubts = OverlapSearch(len(parts)), []
    for number, part in enumerate(parts):
        search.add(number, Source(partial(parts.__getitem__, number), wanted), part)
    for overlap in search.overlaps():
        one, other = paths[overlap.one], paths[overlap.other]
        found = overlap.described(one, other)
        pooled = not plan or any(trial in plan.trials_in(other.name) for trial in plan.trials_in(one.name))
        if overlap.is_whole or pooled:
            raise InputError(f"{found}, which would count twice; give only one of them")
        message = f"{found}, so their results aren't independent; check that neither was made from the other"
        doubts.append(Notice(code="same_samples", message=message))
    return doubts
