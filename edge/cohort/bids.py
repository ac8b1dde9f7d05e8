"""What a BIDS tree says of its recordings: their subjects, sessions, tasks and runs."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from edge.cohort.lists import read_list

_COLUMN_OF_KEY = {"ses": "session", "task": "task", "acq": "acquisition", "run": "run"}
_NOT_RAW_DATA = ("derivatives", "sourcedata", "code", "stimuli")  # the first two hold the same samples again
_SUBJECT_IN_NAME = re.compile(r"(?:^|_)(sub-[A-Za-z0-9]+)(?=[_.])")
_SUBJECT_FOLDER = re.compile(r"sub-[A-Za-z0-9]+")
_NUMBERED_SUBJECT = re.compile(r"sub-[A-Za-z]*\d+")  # which sub-threshold and sub-40Hz are not
_FOLDER_WITHIN_SUBJECT = re.compile(r"ses-[A-Za-z0-9]+|eeg|ieeg|meg|emg")
_PARTICIPANT = "participant_id"


@dataclass(frozen=True)
class Subject:
    """A label means one person only within one data set, so two subjects are equal only if their roots are."""

    root: Path
    label: str


def is_beside_raw_data(folder: Path) -> bool:
    """Whether this is a folder such as derivatives, at the top of a BIDS tree."""
    if folder.name.lower() not in _NOT_RAW_DATA:
        return False
    has_subjects = any(each.is_dir() for each in folder.parent.glob("sub-*"))
    return has_subjects or (folder.parent / "dataset_description.json").exists()


def subject_of(path: Path) -> Subject | None:
    """None unless the path leaves no doubt, since other words begin with "sub-" too."""
    folder, in_folder, in_name = _labels(path)
    label = in_name or in_folder
    is_confirmed = in_name and (in_name == in_folder or path.name.startswith(f"{in_name}_task-"))
    if not is_confirmed and not _NUMBERED_SUBJECT.fullmatch(label):
        return None
    root = folder.parent if in_folder else folder
    # A derivative has the subjects of the data set that it lies in.
    copies = [each for each in (root, *root.parents) if each.name.lower() in _NOT_RAW_DATA[:2]]
    return Subject(copies[0].parent if copies and is_beside_raw_data(copies[0]) else root, label)


def misfiled(path: Path) -> str:
    """Why a file that lies in another subject's folder can't be analysed, or an empty string."""
    _, in_folder, in_name = _labels(path)
    are_subjects = all(_NUMBERED_SUBJECT.fullmatch(each) for each in (in_folder, in_name))
    if in_folder and in_name and in_folder != in_name and (are_subjects or "_task-" in path.name):
        return f"{path} is named {in_name}, but lies in the folder {in_folder}; move it or rename it"
    return ""


def entities_of(path: Path) -> dict[str, str]:
    """Its session, task, acquisition and run, by their columns' names, as far as its path gives them."""
    sessions = [name for name in Path(os.path.abspath(path)).parts[-3:-1] if name.startswith("ses-")]
    pairs = dict(word.partition("-")[::2] for word in [*sessions, *path.name.partition(".")[0].split("_")])
    return {column: pairs[key] for key, column in _COLUMN_OF_KEY.items() if pairs.get(key)}


def participants(root: Path) -> dict[str, dict[str, str]]:
    """The columns of a data set's participants.tsv, such as age, for each subject's label."""
    if not (path := root / "participants.tsv").is_file():
        return {}
    columns_of = {}
    for cells in read_list(path, [_PARTICIPANT]):
        label = cells.pop(_PARTICIPANT)
        # The prefix keeps a column such as "electrode" apart from the results' own.
        columns_of[label] = {
            f"participant_{name}": "" if text == "n/a" else text for name, text in cells.items()
        }
    return columns_of


def _labels(path: Path) -> tuple[Path, str, str]:
    """The folder above any for the session and the kind of data; its label; and the label in the file's name."""
    folder = Path(os.path.abspath(path)).parent
    while _FOLDER_WITHIN_SUBJECT.fullmatch(folder.name):
        folder = folder.parent
    in_name = _SUBJECT_IN_NAME.search(path.name)
    return (
        folder,
        folder.name if _SUBJECT_FOLDER.fullmatch(folder.name) else "",
        in_name[1] if in_name else "",
    )
