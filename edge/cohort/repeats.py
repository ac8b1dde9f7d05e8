"""The recordings of a study that mustn't be analysed, because another one holds the same samples."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from edge.cohort.entry import StudyEntry
from edge.plans import PlanFile
from hal.files import Recording
from hal.files.formats import format_suffix, open_file
from hal.files.overlap.search import OverlapSearch, Source
from hal.files.recorded import RecordedAmplifier
from hal.files.triggers import TriggerRules
from protocol.results.warning_text import listed

_ANALYSIS_SUFFIXES = (".set", ".fif", ".fif.gz")  # EEGLAB and MNE save their processed data as these


def repeated_entries(
    entries: Sequence[StudyEntry], plans: Sequence[PlanFile], done: Callable[[float], None]
) -> dict[int, str]:
    """Why each is left out, by its place in `entries`. `plans` has each one's plan.

    Samples under two listeners' names are nobody's for sure, so all who hold them are left out. Of one listener's
    copies with one plan, the likeliest original is kept.
    """
    if len(entries) < 2:
        return {}
    files = [(place, path) for place, entry in enumerate(entries) for path in entry.paths]
    search, originality = OverlapSearch(len(files)), defaultdict(list)
    for number, (place, path) in enumerate(files):
        wanted = list(plans[place].channels.values())
        source = Source(partial(open_file, path, wanted, TriggerRules.of(plans[place].plan)), wanted)
        with suppress(
            Exception
        ):  # a file that can't be read gets its error when its turn comes to be analysed
            recording = source.open()
            search.add(number, source, recording)
            originality[place].append(_originality(recording, path))
        done(place + 1)

    links: list[tuple[int, int]] = []
    found: dict[int, str] = {}
    for overlap in search.overlaps():
        (one, one_path), (other, other_path) = files[overlap.one], files[overlap.other]
        if one != other:  # files that are joined are checked again when they are opened together
            links.append((one, other))
            found |= dict.fromkeys({one, other} - found.keys(), overlap.described(one_path, other_path))

    reasons = {}
    for group in _connected(links, len(entries)):
        listeners = dict.fromkeys(repr(entries[place].listener) for place in group)
        originals: dict[str, int] = {}
        for place in sorted(group, key=lambda place: np.sum(originality[place], 0).tolist(), reverse=True):
            if len(listeners) > 1:
                whose = f"which are under the names {listed(listeners)}; find out whose they are, and keep one file"
                reasons[place] = f"{found[place]}, {whose}"
            elif (kept := originals.setdefault(entries[place].plan, place)) != place:
                mend = f"only {entries[kept].paths[0]} was analysed; leave out {entries[place].paths[0]}"
                reasons[place] = f"{found[place]}, which would count twice, so {mend}"
    return reasons


def _originality(recording: RecordedAmplifier, path: Path) -> list[int]:
    """Signs that a file is the original, with the strongest first. The higher, the likelier."""
    return [
        -(isinstance(recording, Recording) and recording.is_cleaned),
        recording.samples * len(recording.stream.channels),
        # This comes before the filters, since an amplifier declares its own and EEGLAB declares none.
        -(format_suffix(path).lower() in _ANALYSIS_SUFFIXES),
        -len(recording.stream.filters),
        -len(str(path)),
    ]


def _connected(links: Sequence[tuple[int, int]], count: int) -> list[list[int]]:
    """The groups of two or more, among `count` places, that the links connect."""
    ends = np.array(links, int).reshape(-1, 2).T
    _, labels = connected_components(
        coo_array((np.ones(len(links)), tuple(ends)), (count, count)), directed=False
    )
    groups = defaultdict(list)
    for place, label in enumerate(labels.tolist()):
        groups[label].append(place)
    return [group for group in groups.values() if len(group) > 1]
