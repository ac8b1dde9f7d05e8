"""What a plan's montage makes of each recorded channel."""

from dataclasses import dataclass

from protocol.plan import Plan, channel_key


@dataclass(frozen=True, slots=True)
class ChannelRoles:
    """Channels are given by their place in `names`. One that the plan names but the stream lacks is left out."""

    names: tuple[str, ...]
    reference: int | None
    analysed: list[int]
    mastoids: list[int]

    def is_used(self, channel: int) -> bool:
        """Whether the plan names the channel, or analyses it."""
        return channel == self.reference or channel in self.analysed or channel in self.mastoids

    @property
    def subtracted_row(self) -> int:
        """The row of `SignalSpectra` that the channels are measured against: the amplifier's, if no other."""
        return len(self.names) if self.reference is None else self.reference


def roles_of(names: tuple[str, ...], plan: Plan | None) -> ChannelRoles:
    """Without a plan, every channel counts as analysed."""
    if plan is None:
        return ChannelRoles(names, None, list(range(len(names))), [])
    montage, keys = plan.montage, [channel_key(name) for name in names]
    trigger_key = channel_key(plan.rig.trigger_channel or "")

    def places(*wanted: str | None) -> list[int]:
        wanted_keys = {channel_key(name) for name in wanted if name} - {trigger_key}
        return [place for place, key in enumerate(keys) if key in wanted_keys]

    reference = next(iter(places(montage.reference)), None)
    analysed = [place for place in places(*(montage.channels or names)) if place != reference]
    return ChannelRoles(names, reference, analysed, places(montage.ipsi, montage.contra))
