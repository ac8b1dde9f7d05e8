"""Which of the channels that a library offers are EEG, and which may carry triggers."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hal.files.bids import channels_beside
from hal.files.trigger_rules import TriggerRules, is_trigger_label
from protocol.errors import InputError
from protocol.plan import channel_key
from protocol.results import Notice
from protocol.results.warning_text import listed

_ELECTRODE_TYPES = ("EEG", "REF", "EOG", "HEOG", "VEOG", "ECG", "EMG", "SEEG", "ECOG", "DBS")  # of BIDS
_IDLE_TOLERANCE = 0.25  # a -1 that was stored as a voltage comes back this near


@dataclass(frozen=True)
class OfferedChannel:
    """A channel as its file describes it."""

    label: str
    rate_hz: float
    unusable: str = ""
    """Why it can't be EEG, as in "is marked bad"."""
    holds_triggers: bool = False
    """By its type, whatever its label."""


@dataclass(frozen=True)
class AssignedRoles:
    """Labels, in the file's order."""

    eeg: list[str]
    lines: list[str]
    rate_hz: float
    notices: list[Notice]


def assign_roles(
    source: str | Path, offered: Sequence[OfferedChannel], wanted: Sequence[str], rules: TriggerRules
) -> AssignedRoles:
    """A trigger line that is `wanted` is EEG too. `source` is the file, or a name for messages."""
    named = _named(offered, wanted)
    lines = [
        each
        for each in offered
        if rules.names_channel(each.label)
        or each.holds_triggers
        or (is_trigger_label(each.label) and each not in named)
    ]
    others = [each for each in offered if each in named or each not in lines]
    return replace(choose_eeg(source, others, wanted), lines=[each.label for each in lines])


def choose_eeg(source: str | Path, offered: Sequence[OfferedChannel], wanted: Sequence[str]) -> AssignedRoles:
    """The EEG has one rate: that of the first `wanted` channel, or else of most channels."""
    if isinstance(source, Path):
        offered = _as_bids_lists_them(source, offered, wanted)
    named = _named(offered, wanted)
    rates = Counter(each.rate_hz for each in offered if not each.unusable)
    if not rates:
        detail = "".join(f": {each.label!r} {each.unusable}" for each in offered[:1])
        raise InputError(f"{source} has no EEG channel{detail}; give a recording that has one")
    rate_hz = named[0].rate_hz if named else max(rates, key=lambda hz: (rates[hz], hz))
    eeg, left_out = list[str](), defaultdict[str, list[str]](list)
    for each in offered:
        why = each.unusable
        if not why and each.rate_hz != rate_hz:
            why = f"has a sample rate of {each.rate_hz:g} Hz, not {rate_hz:g} Hz"
        if why and each in named:
            raise InputError(f"channel {each.label!r} of {source} {why}; take it out of the plan")
        (left_out[why] if why else eeg).append(each.label)
    reasons = "; ".join(
        f"{'each of ' * (len(labels) > 1)}{listed(map(repr, labels))} {why}"
        for why, labels in left_out.items()
    )
    notices = [Notice(code="channel_left_out", message=f"not analysed: {reasons}")] if reasons else []
    return AssignedRoles(eeg, [], rate_hz, notices)


def _as_bids_lists_them(
    path: Path, offered: Sequence[OfferedChannel], wanted: Sequence[str]
) -> list[OfferedChannel]:
    """A channel that channels.tsv calls bad is never used, and one that is no electrode only if it is `wanted`."""
    table, named, revised = channels_beside(path), _named(offered, wanted), []
    for each in offered:
        row = table.get(channel_key(each.label))
        if row and row.is_bad:
            each = replace(each, unusable="is marked bad in channels.tsv")
        elif row and row.kind and row.kind not in _ELECTRODE_TYPES and each not in named:
            each = replace(each, unusable=f"is of type {row.kind} in channels.tsv")
        revised.append(each)
    return revised


def _named(offered: Sequence[OfferedChannel], wanted: Sequence[str]) -> list[OfferedChannel]:
    by_key = {channel_key(each.label): each for each in offered}
    return [by_key[key] for key in map(channel_key, wanted) if key in by_key]


def idle_at_zero(values: NDArray[Any]) -> NDArray[Any]:
    """(samples,): a trigger line, with the -1 that some programs write for "nothing" as 0."""
    return np.where(np.abs(values + 1.0) < _IDLE_TOLERANCE, 0, values)
