"""The file formats that can be read."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

from hal.files.joined import JoinedRecording
from hal.files.recorded import RecordedAmplifier
from hal.files.recording import Recording
from hal.files.triggers import NO_RULES, TriggerRules
from protocol.errors import InputError
from protocol.plan import Plan

FORMATS: dict[str, Callable[[Path, Sequence[str], TriggerRules], RecordedAmplifier]] = {
    ".bdf": Recording,
    ".edf": Recording,
}
"""By suffix. A reader is given the path, the channels that the caller needs, and what the plan says of triggers."""


def open_file(
    path: str | os.PathLike[str], wanted: Sequence[str] = (), rules: TriggerRules = NO_RULES
) -> RecordedAmplifier:
    """A file with any other suffix is tried as BDF or EDF, whose reader says what else it seems to be."""
    return FORMATS.get(Path(path).suffix.lower(), Recording)(Path(path), wanted, rules)


def open_files(
    paths: Sequence[str | os.PathLike[str]], wanted: Sequence[str], plan: Plan | None
) -> RecordedAmplifier:
    """One file, or several as one recording, in the order given."""
    if not paths:
        raise InputError("no recording was given; name one file or more")
    places = [os.path.realpath(path) for path in paths]
    if repeated := [path for path, place in zip(paths, places, strict=True) if places.count(place) > 1]:
        raise InputError(f"{repeated[0]} is given twice, which would count its epochs twice; give it once")
    parts = [open_file(path, wanted, TriggerRules.of(plan) if plan else NO_RULES) for path in paths]
    if len(parts) == 1:
        return parts[0]
    return JoinedRecording(parts, lambda one, other: not plan or plan.trials_in(one) == plan.trials_in(other))
