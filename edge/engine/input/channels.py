"""The plan's montage, resolved against a stream's channels."""

import difflib
from dataclasses import dataclass

import numpy as np

from edge.engine.arrays import Flags, Ints, Numbers
from protocol.errors import InputError
from protocol.plan import UNSTORED_REFERENCE, Montage, channel_key
from protocol.results.warning_text import listed


@dataclass(frozen=True, eq=False)
class Channels:
    """The analysed channels."""

    names: tuple[str, ...]
    columns: Ints
    """(channels,): where each lies in the stream."""
    reference_column: int | None = None
    mastoids: tuple[int, int] | None = None
    """The positions of ipsi and contra in `names`, where both are analysed."""

    def __len__(self) -> int:
        return len(self.names)

    def referenced(self, by_stream_channel: Numbers) -> Numbers:
        """(stream channels, ...) to (channels, ...): picks the analysed ones, and subtracts the reference."""
        picked: Numbers = by_stream_channel[self.columns]
        if self.reference_column is not None:
            picked -= by_stream_channel[self.reference_column]
        return picked

    def named(self, chosen: Flags) -> str:
        """The names where `chosen` (channels,) is true, for a message."""
        return listed(self.names[index] for index in np.flatnonzero(chosen))


def resolve(montage: Montage, recorded: tuple[str, ...]) -> Channels:
    """Find the montage's channels among those recorded."""
    reference = _column(montage.reference, recorded, UNSTORED_REFERENCE) if montage.reference else None
    sides = [_column(name, recorded) for name in (montage.ipsi, montage.contra) if name]
    if montage.channels:
        columns = [_column(name, recorded) for name in montage.channels]
    else:
        columns = [column for column in range(len(recorded)) if column != reference]
    if not columns:
        raise InputError("the reference is the only channel; leave out montage.reference", "unknown_channel")
    paired = len(sides) == 2 and set(sides) <= set(columns)
    mastoids = (columns.index(sides[0]), columns.index(sides[1])) if paired else None
    return Channels(tuple(recorded[column] for column in columns), np.array(columns), reference, mastoids)


def _column(name: str, recorded: tuple[str, ...], advice: str = "") -> int:
    """`advice` is for a channel that isn't recorded."""
    keys = [channel_key(label) for label in recorded]
    exact = [column for column, label in enumerate(recorded) if label == name]
    matches = exact or [column for column, key in enumerate(keys) if key == channel_key(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        problem = f"{len(matches)} recorded channels are called {name!r}; give each its own label"
    else:
        nearest = difflib.get_close_matches(channel_key(name), keys, n=1, cutoff=0.5)
        hint = f"did you mean {recorded[keys.index(nearest[0])]!r}? " if nearest else ""
        problem = f"the plan names channel {name!r}, which isn't recorded; {hint}the channels are "
        problem += listed(recorded, most=16) + (f"; {advice}" if advice else "")
    raise InputError(problem, "unknown_channel")
