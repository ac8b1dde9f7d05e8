"""Which of a file's signals make up the stream, and what they are called."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hal.files.header import Header, HeaderSignal
from hal.files.roles import OfferedChannel, choose_eeg
from protocol.errors import InputError
from protocol.plan import channel_key
from protocol.results import Notice


@dataclass(frozen=True, slots=True)
class ChosenChannels:
    """A file's signals by unique name, less Status and annotations."""

    every: dict[str, HeaderSignal]
    used: dict[str, HeaderSignal]
    notices: list[Notice]


def unique_names(labels: Sequence[str]) -> list[str]:
    """Repeated labels become `Fz-0`, `Fz-1`, as in MNE."""
    uses = Counter(map(channel_key, labels))
    taken, names = set(uses), []
    for label in labels:
        name, number = label, 0
        while uses[channel_key(label)] > 1 and channel_key(name) in taken:
            name, number = f"{label}-{number}", number + 1
        taken.add(channel_key(name))
        names.append(name)
    return names


def _why_unusable(signal: HeaderSignal) -> str:
    if signal.uv_per_unit is None:
        return f"is in {signal.unit!r}, which is not a voltage"
    return "" if signal.is_calibrated else "has an empty or unreadable physical or digital range"


def named_apart(labels: Sequence[str], wanted: Sequence[str], path: Path) -> tuple[list[str], list[Notice]]:
    """A name of its own for each channel, and a warning for each repeated label. A `wanted` one is refused."""
    labels = [label or f"channel{number}" for number, label in enumerate(labels, 1)]
    names, notices = unique_names(labels), []
    renamed: dict[str, list[tuple[str, str]]] = {}
    for label, name in zip(labels, names, strict=True):
        if name != label:
            renamed.setdefault(channel_key(label), []).append((label, name))
    for key, pairs in renamed.items():
        new_names = ", ".join(name for _, name in pairs)
        message = f"the label {pairs[0][0]!r} is repeated, so its channels are {new_names}"
        if key in map(channel_key, wanted):
            raise InputError(f"in {path} {message}; name one of those in the plan")
        notices.append(Notice(code="repeated_label", message=message))
    return names, notices


def choose_channels(
    header: Header, wanted: Sequence[str], lines: Sequence[HeaderSignal], path: Path
) -> ChosenChannels:
    """`lines` carry triggers."""
    signals = [signal for signal in header.signals if signal not in lines and not signal.is_annotations]
    names, notices = named_apart([signal.label for signal in signals], wanted, path)
    every = dict(zip(names, signals, strict=True))
    offered = [
        OfferedChannel(name, header.rate_hz(signal), _why_unusable(signal)) for name, signal in every.items()
    ]
    roles = choose_eeg(path, offered, wanted)
    notices += roles.notices
    used = {name: every[name] for name in roles.eeg}
    if blank := [name for name, signal in used.items() if not signal.unit]:
        message = f"the header gives no unit for {', '.join(blank)}, so µV is assumed"
        notices.append(Notice(code="unit_assumed", message=message))
    return ChosenChannels(every, used, notices)
