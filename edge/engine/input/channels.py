"""The plan's montage, resolved against a stream's channels."""

import difflib
import re
from dataclasses import dataclass, field

import numpy as np

from edge.engine.arrays import Flags, Ints, Numbers
from edge.engine.input.reference import Reference
from protocol.errors import InputError
from protocol.plan import UNSTORED_REFERENCE, Montage, channel_key
from protocol.plan.montage import FEWEST_FOR_AVERAGE, is_on_scalp
from protocol.results.warning_text import listed

# The vertex and the sites just before and beside it, where an auditory response is largest and has one sign.
_FRONTOCENTRAL = re.compile(r"(eeg)?(f|fc|c)[z12](-.*)?")


@dataclass(frozen=True, eq=False)
class Channels:
    """The analysed channels."""

    names: tuple[str, ...]
    columns: Ints
    """(channels,): where each lies in the stream."""
    reference: Reference = field(default_factory=Reference)
    mastoids: tuple[int, int] | None = None
    """The positions of ipsi and contra in `names`, where both are analysed and may be compared."""
    poolable: Flags | None = None
    """(channels,): those on which a response has one sign, so that their mean doesn't cancel it. None: all."""
    not_averaged: tuple[str, ...] = ()
    """The analysed channels that an average reference leaves out, because they aren't on the scalp."""

    def __post_init__(self) -> None:
        # A mean may take in sites near the implant. It then puts the same artifact on both mastoids, which is what
        # their comparison takes for the mark of a response. So under a mean they are never compared.
        if self.reference.is_mean:
            object.__setattr__(self, "mastoids", None)

    def __len__(self) -> int:
        return len(self.names)

    def referenced(self, by_stream_channel: Numbers) -> Numbers:
        """(stream channels, ...) to (channels, ...): picks the analysed ones, and subtracts the reference."""
        picked: Numbers = by_stream_channel[self.columns]
        members = self.reference.columns
        if self.reference.is_mean:
            return np.asarray(picked - by_stream_channel[members].mean(axis=0))
        if len(members):
            picked -= by_stream_channel[members[0]]
        return picked

    def pooled(self, good: Flags) -> Flags:
        """Those of the `good` channels that may be pooled; or the first, if none may. Both are (channels,)."""
        if self.poolable is None:
            return good
        chosen = good & self.poolable
        return chosen if chosen.any() else np.arange(len(good)) == good.argmax()

    def named(self, chosen: Flags) -> str:
        """The names where `chosen` (channels,) is true, for a message."""
        return listed(self.names[index] for index in np.flatnonzero(chosen))


def resolve(montage: Montage, recorded: tuple[str, ...]) -> Channels:
    """Find the montage's channels among those recorded."""
    advice = UNSTORED_REFERENCE if montage.single_reference(recorded) else ""
    subtracted = [_column(name, recorded, advice) for name in montage.subtracted_among(recorded)]
    sides = [_column(name, recorded) for name in (montage.ipsi, montage.contra) if name]
    columns = [_column(name, recorded) for name in montage.channels or []]
    columns = columns or [column for column in range(len(recorded)) if [column] != subtracted]
    montage.check_reference(recorded)
    if not columns:
        raise InputError("the reference is the only channel; leave out montage.reference", "unknown_channel")
    names, reference = tuple(recorded[column] for column in columns), Reference(subtracted)
    paired = len(sides) == 2 and set(sides) <= set(columns)
    mastoids = (columns.index(sides[0]), columns.index(sides[1])) if paired else None
    if not reference.is_mean:
        return Channels(names, np.array(columns), reference, mastoids)
    outside = ~np.isin(columns, subtracted)
    not_averaged = tuple(np.array(names)[outside].tolist()) if montage.averages(recorded) else ()
    poolable = _poolable(names, outside, is_average=len(subtracted) >= FEWEST_FOR_AVERAGE)
    return Channels(names, np.array(columns), reference, mastoids, poolable, not_averaged)


def _poolable(names: tuple[str, ...], outside: Flags, is_average: bool) -> Flags:
    """(channels,). `outside` (channels,) are those that aren't part of the reference.

    The members of a mean add up to nothing once it is subtracted. So a linked reference's are left out of the pool,
    and under an average only one region is pooled. Where no name shows that region, one channel stands for it.
    """
    on_scalp = np.array([is_on_scalp(name) for name in names])
    if is_average:
        chosen = np.array([bool(_FRONTOCENTRAL.fullmatch(channel_key(name))) for name in names])
        return chosen if chosen.any() else np.arange(len(names)) == on_scalp.argmax()
    return outside & on_scalp if (outside & on_scalp).any() else outside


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
