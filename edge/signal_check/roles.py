"""What a plan's montage makes of each recorded channel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge.engine.arrays import Numbers
from protocol.plan import Plan, channel_key
from protocol.plan.montage import mean_in_words


@dataclass(frozen=True, slots=True)
class ChannelRoles:
    """Channels are given by their place in `names`. One that the plan names but the stream lacks is left out."""

    names: tuple[str, ...]
    reference: int | None
    """A single one."""
    analysed: list[int]
    mastoids: list[int]
    averaged: Sequence[int] = ()
    """The channels whose mean is the reference, where it is a mean."""

    def is_used(self, channel: int) -> bool:
        """Whether the plan names the channel, or analyses it."""
        return channel == self.reference or channel in (*self.analysed, *self.mastoids, *self.averaged)

    @property
    def subtracted_row(self) -> int:
        """The row of `SignalSpectra` that the channels are measured against: the amplifier's, if no other."""
        return len(self.names) if self.reference is None else self.reference

    @property
    def reference_label(self) -> str | None:
        """The reference in words, by the channels that the stream has."""
        if self.averaged:
            return mean_in_words([self.names[row] for row in self.averaged])
        return None if self.reference is None else self.names[self.reference]

    def referenced(self, by_row: Numbers, dead: Sequence[int]) -> Numbers:
        """(rows of `SignalSpectra`, ...) to (channels, ...). A single reference stays as it was recorded.

        A mean leaves out the `dead` channels, as the engine does, unless all are dead.
        """
        if self.averaged:
            sound = [row for row in self.averaged if row not in dead] or list(self.averaged)
            return np.asarray(by_row[:-1] - by_row[sound].mean(axis=0))
        channels = np.arange(len(self.names))
        against = np.where(channels == self.reference, len(channels), self.subtracted_row)
        return np.asarray(by_row[channels] - by_row[against])


def roles_of(names: tuple[str, ...], plan: Plan | None) -> ChannelRoles:
    """Without a plan, every channel counts as analysed."""
    if plan is None:
        return ChannelRoles(names, None, list(range(len(names))), [])
    montage, keys = plan.montage, [channel_key(name) for name in names]
    trigger_key = channel_key(plan.rig.trigger_channel or "")

    def places(*wanted: str | None) -> list[int]:
        wanted_keys = {channel_key(name) for name in wanted if name} - {trigger_key}
        return [place for place, key in enumerate(keys) if key in wanted_keys]

    single = montage.single_reference(names)
    averaged = [] if single else places(*montage.subtracted_among(names))
    analysed, mastoids = places(*montage.analysed_among(names)), places(montage.ipsi, montage.contra)
    return ChannelRoles(names, next(iter(places(single)), None), analysed, mastoids, averaged)
