"""Markers as triggers: the code that each stands for, and which source is believed where there are several."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from hal.files.annotations import trigger_code
from hal.files.trigger_rules import TriggerRules
from protocol.plan import channel_key
from protocol.results import Notice
from protocol.results.events import Trigger
from protocol.results.warning_text import listed

ANNOTATIONS = "annotations"
"""The name of a file's markers, unless it has several lists of them."""


class Marker(NamedTuple):
    """A text at a sample of the file. With no sample, it came during a pause."""

    sample: int | None
    text: str
    source: str = ANNOTATIONS
    """The list that it is from, such as an XDF stream or a column of events.tsv."""


@dataclass
class TriggerList:
    """The triggers of one source."""

    source: str
    triggers: list[Trigger] = field(default_factory=list)
    is_named: bool = False
    """Whether the plan's `rig.trigger_names` gave any of their codes."""
    lost_codes: list[int] = field(default_factory=list)
    """The code of each marker that has no sample."""

    def planned(self, rules: TriggerRules) -> list[Trigger]:
        """Those that start a trial of the plan, or all of them if there is no plan."""
        return [trigger for trigger in self.triggers if rules.is_planned(trigger.code)]

    def fit(self, rules: TriggerRules) -> tuple[bool, int]:
        """How well the source suits the plan. The higher, the better."""
        return self.is_named, len({trigger.code for trigger in self.triggers} & rules.codes)


def coded(markers: Sequence[Marker], rules: TriggerRules) -> list[TriggerList]:
    """For each source, the markers that stand for a code."""
    by_source = defaultdict(list)
    for marker in markers:
        by_source[marker.source].append(marker)
    lists = []
    for source, own in by_source.items():
        codes, is_named = _codes_of({marker.text for marker in own}, rules)
        found = TriggerList(source, is_named=is_named)
        for sample, text, _ in own:
            if text in codes and sample is None:
                found.lost_codes.append(codes[text])
            elif text in codes and sample is not None:
                found.triggers.append(Trigger(sample, codes[text]))
        lists.append(found)
    return lists


def _codes_of(texts: Iterable[str], rules: TriggerRules) -> tuple[dict[str, int], bool]:
    """The code of each text that has one, and whether any is from the plan's names."""
    by_name, by_number, by_segment = {}, {}, {}
    names = {channel_key(name): code for name, code in rules.rig.trigger_names.items()}
    segments = {channel_key(name): code for name, code in rules.segment_codes.items()}
    for text in texts:
        whole, last = (
            channel_key(text),
            channel_key(text.rpartition("/")[2]),
        )  # MNE puts a marker's type first
        if code := names.get(whole) or names.get(last):
            by_name[text] = code
        elif code := trigger_code(text):
            by_number[text] = code
        elif code := segments.get(whole) or segments.get(last):
            by_segment[text] = code
    # Where a trial has markers with its code, a marker with its segment's name is somebody's comment.
    taken = {*by_name.values(), *by_number.values()}
    codes = by_name | by_number | {text: code for text, code in by_segment.items() if code not in taken}
    mask = rules.rig.trigger_mask
    return {text: code & mask for text, code in codes.items() if code & mask}, bool(by_name)


def pooled(lists: Sequence[TriggerList], rules: TriggerRules) -> tuple[TriggerList, list[Notice]]:
    """One list, in which each code comes from a single source.

    A stimulus program's 1 and a keyboard's 1 are different events, and two programs that both report a stimulus
    would make it count twice.
    """
    pool, notices = TriggerList(ANNOTATIONS, is_named=any(each.is_named for each in lists)), []
    owners: dict[int, TriggerList] = {}
    for each in sorted(lists, key=lambda each: (each.fit(rules), len(each.planned(rules))), reverse=True):
        for code in {*(trigger.code for trigger in each.triggers), *each.lost_codes}:
            owners.setdefault(code, each)
        pool.triggers += [trigger for trigger in each.triggers if owners[trigger.code] is each]
        pool.lost_codes += [code for code in each.lost_codes if owners[code] is each]
        if unused := missing_from(pool.triggers, each.planned(rules), within_samples=0):
            notices.append(sources_differ(repr(owners[unused[0].code].source), repr(each.source), unused))
    return pool, notices


def nearest_alike(
    triggers: Iterable[Trigger], others: Iterable[Trigger], within_samples: float
) -> list[Trigger | None]:
    """For each of `triggers`, the nearest of `others` that has its code, if one is close enough."""
    samples_by_code = defaultdict(list)
    for other in sorted(others, key=lambda other: other.sample):
        samples_by_code[other.code].append(other.sample)
    found: list[Trigger | None] = []
    for trigger in triggers:
        samples = samples_by_code[trigger.code]
        after = bisect_left(samples, trigger.sample)
        around = samples[max(0, after - 1) : after + 1]
        offset = min((sample - trigger.sample for sample in around), key=abs, default=None)
        is_near = offset is not None and abs(offset) <= within_samples
        found.append(Trigger(trigger.sample + (offset or 0), trigger.code) if is_near else None)
    return found


def missing_from(used: Iterable[Trigger], others: Sequence[Trigger], within_samples: float) -> list[Trigger]:
    """Those of `others` that no trigger of `used` accounts for."""
    matches = nearest_alike(others, used, within_samples)
    return [other for other, match in zip(others, matches, strict=True) if match is None]


def sources_differ(used: str, other: str, unused: Sequence[Trigger]) -> Notice:
    """The warning that a second source has triggers that the first doesn't."""
    codes = listed(sorted({trigger.code for trigger in unused}))
    message = (
        f"triggers are taken from {used}, but {other} has {len(unused):,} others with the code {codes}, "
        "which aren't used; choose the source with rig.trigger_channel"
    )
    return Notice(code="trigger_sources", message=message)


def without_rivals(
    triggers: Sequence[Trigger], rules: TriggerRules, within_samples: int
) -> tuple[list[Trigger], list[Notice]]:
    """Leave out triggers of different trials that come together, since only one of those can have been played."""
    planned = sorted((each for each in triggers if each.code in rules.codes), key=lambda each: each.sample)
    rivals: set[Trigger] = set()
    for index, first in enumerate(planned):
        for second in planned[index + 1 : index + 1 + len(rules.codes) * (within_samples + 1)]:
            if second.sample - first.sample > within_samples:
                break
            if second.code != first.code:
                rivals |= {first, second}
    if not rivals:
        return list(triggers), []
    codes = listed(sorted({each.code for each in rivals}))
    message = (
        f"{len(rivals):,} markers with the codes {codes} come together, and each would start another of the "
        "plan's trials, so those trials are left out; analyse each code with a plan of its own"
    )
    return [each for each in triggers if each not in rivals], [
        Notice(code="markers_together", message=message)
    ]
