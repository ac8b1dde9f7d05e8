"""Whose each recording is where no list says, and which files may be joined as one listener's."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import takewhile
from pathlib import Path

from edge.cohort import bids
from edge.cohort.entry import StudyEntry
from hal.files.formats import format_suffix
from protocol.errors import InputError
from protocol.plan import Plan

# How labs number people, as in S01, P7, CI-12 or subject_3.
_LISTENER_CODE = re.compile(
    r"(?<![a-z0-9])(?:s|p|l|pp|vp|id|ci|nh|sub|subj|subject|pat|patient|participant|listener)[-_ ]?\d+(?![a-z0-9])",
    re.IGNORECASE,
)
_BARE_NUMBER = re.compile(r"\d{1,3}")  # a longer one may be a year or a date
# A number that counts the parts of a recording, or that gives its stimulus.
_PART_OR_STIMULUS = re.compile(
    r"(?:run|part|block|split|segment|rep|take|level|electrode|rate)[-_ ]?\d+|(?<![\d.])[\d.]++ ?(?:hz|pps|ua|db|cl)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class _Whose:
    """A recording with its listener's name, and how sure that name is."""

    entry: StudyEntry
    group: str
    """The name under which it would be joined with others."""
    is_guess: bool = False
    entities: tuple[tuple[str, str], ...] = ()
    """BIDS's session, task and so on, by their columns' names."""


def with_listeners(
    entries: Sequence[StudyEntry], join: bool, plan_of: Callable[[StudyEntry], Plan | None]
) -> list[StudyEntry]:
    """Each entry has one file. `join` makes one entry of the files that are known to be one listener's."""
    groups = defaultdict(list)
    for number, each in enumerate(_named(entries, join)):
        key = _join_key(each, plan_of) if join and not each.entry.fault else number
        groups[key].append(each)
    return [_as_one(group, plan_of) for group in groups.values()]


def _named(entries: Sequence[StudyEntry], join: bool) -> list[_Whose]:
    """By the list; or else by BIDS's subject; or else by the first folder, or file, in which the paths differ."""
    subjects = {each.paths[0]: bids.subject_of(each.paths[0]) for each in entries if not each.listener}
    shared_folders = _shared_length([Path(os.path.abspath(path)).parent for path in subjects])
    names = _subject_names({subject for subject in subjects.values() if subject})
    participants, named = cache(bids.participants), []
    for entry in entries:
        (path,) = entry.paths
        if entry.listener:
            named.append(_Whose(entry, entry.listener))
        elif subject := subjects[path]:
            columns = participants(subject.root).get(subject.label, {}) | entry.own_columns
            entry = replace(entry, listener=names[subject], own_columns=columns, fault=bids.misfiled(path))
            named.append(_Whose(entry, entry.listener, entities=tuple(bids.entities_of(path).items())))
        else:
            folders = Path(os.path.abspath(path)).parts[shared_folders:-1]
            own_names = [*folders, _whole_of(path) if join and not folders else _stem(path)]
            listener = _guess(own_names)
            entry = replace(entry, listener=listener, fault=_misfiled(path, listener))
            named.append(_Whose(entry, own_names[0], is_guess=True))
    return named


def _subject_names(subjects: set[bids.Subject]) -> dict[bids.Subject, str]:
    """A label that two data sets use gets the folders that tell them apart, as in siteA/sub-01."""
    roots = defaultdict(list)
    for subject in subjects:
        roots[subject.label].append(subject.root)
    shared = {label: _shared_length(each) for label, each in roots.items()}
    return {each: "/".join([*each.root.parts[shared[each.label] :], each.label]) for each in subjects}


def _shared_length(folders: Sequence[Path]) -> int:
    """How many of their first names all the paths have in common."""
    columns = zip(*(folder.parts for folder in folders), strict=False)
    return len(list(takewhile(lambda names: len(set(names)) == 1, columns)))


def _stem(path: Path) -> str:
    return path.name[: len(path.name) - len(format_suffix(path))]


def _guess(names: Sequence[str]) -> str:
    """The first of a path's own names. If that is a group's folder, it goes on to the listener, as in adults/S01."""
    for count, name in enumerate(names, 1):
        if _LISTENER_CODE.search(name):
            return "/".join(names[:count])
    return names[0]


def _whole_of(path: Path) -> str:
    """The name that a file shares with its other parts, where a code shows whose they are: S01 for S01_run2."""
    stem, folder = _stem(path), Path(os.path.abspath(path)).parent.name
    whole = _PART_OR_STIMULUS.sub("", stem).strip("_- ")
    if whole != stem and _LISTENER_CODE.search(whole):
        return whole
    if whole != stem and _LISTENER_CODE.search(folder):
        return f"{folder}/{whole}".rstrip("/")
    return stem


def _misfiled(path: Path, listener: str) -> str:
    """Why a file such as S01/S02_abr.bdf can't be analysed as S01's, or an empty string.

    Only a code of the same form counts, since the L70 in S01/L70.bdf may be a level.
    """
    in_name = _LISTENER_CODE.findall(_stem(path).upper())
    for code in _LISTENER_CODE.findall(listener.upper()):
        alike = [other for other in in_name if re.fullmatch(re.sub(r"\d", r"\\d", code), other)]
        if alike and code not in alike:
            return (
                f"{path} is named {alike[0]}, but lies in the folder {listener}; "
                "move it or rename it, or name its listener in a list"
            )
    return ""


def _join_key(each: _Whose, plan_of: Callable[[StudyEntry], Plan | None]) -> object:
    """BIDS's runs are joined. Its tasks may use one trigger code for different stimuli, unless the plan knows them."""
    plan = plan_of(each.entry) if each.entities else None
    tells_files_apart = plan and any(trial.file for trial in plan.trial)
    apart = ("session",) if tells_files_apart else ("session", "task", "acquisition")
    entities = tuple(pair for pair in each.entities if pair[0] in apart)
    return each.group, each.entry.plan, tuple(each.entry.own_columns.items()), entities


def _as_one(group: Sequence[_Whose], plan_of: Callable[[StudyEntry], Plan | None]) -> StudyEntry:
    """Two people must never be pooled on a guess."""
    first, paths = group[0].entry, tuple(each.entry.paths[0] for each in group)
    is_guess = len(group) > 1 and any(each.is_guess for each in group)
    if is_guess and not _are_one_listeners(paths, group[0].group, plan_of(first)):
        raise InputError(
            f"nothing shows that {paths[0]} and the {len(paths) - 1} other file(s) that would be joined as "
            f"{group[0].group!r}, such as {paths[-1]}, are one listener's; name the listeners in a list"
        )
    values = defaultdict[str, dict[str, None]](dict)
    for column, value in (pair for each in group for pair in each.entities):
        values[column][value] = None
    entities = {column: "; ".join(each) for column, each in values.items()}
    return replace(first, paths=paths, own_columns=entities | first.own_columns)


def _are_one_listeners(paths: Sequence[Path], name: str, plan: Plan | None) -> bool:
    """A folder alone doesn't show it, since a folder may as well hold a group or a day."""
    stems = [_stem(path) for path in paths]
    codes = {frozenset(code.casefold() for code in _LISTENER_CODE.findall(stem)) for stem in stems}
    if len({path.absolute().parent for path in paths}) > 1 or len(codes - {frozenset()}) > 1:
        return False
    if _LISTENER_CODE.search(name) or _BARE_NUMBER.fullmatch(name):
        return True
    if len({_PART_OR_STIMULUS.sub("", stem) for stem in stems}) == 1:
        return True
    # Otherwise the plan must give each file stimuli of its own.
    trials = [trial for path in paths for trial in plan.trials_in(path.name)] if plan else []
    segments = [trial.segment[0].name for trial in trials]
    return 0 < len(segments) == len(set(segments))
