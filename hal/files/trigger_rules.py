"""What a plan says of its triggers, and the labels that rigs give a trigger channel."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

from protocol.plan import Plan, channel_key
from protocol.plan.rig import Rig

_TRIGGER_LABEL = re.compile(
    r"(status|trig(ger)?s?|stim?|markers?|events?|ttl|din|digital(in(put)?)?)[-_]?\d*"
)


def is_trigger_label(label: str) -> bool:
    """Whether rigs give a trigger channel this name."""
    return bool(_TRIGGER_LABEL.fullmatch(channel_key(label)))


@dataclass(frozen=True)
class TriggerRules:
    """What a plan says of its triggers."""

    rig: Rig = field(default_factory=Rig)
    segment_codes: Mapping[str, int] = field(default_factory=dict)
    """Each trial's code, by the name of its first segment. An annotation with that name stands for the code."""

    @classmethod
    def of(cls, plan: Plan) -> Self:
        """From a plan."""
        return cls(plan.rig, {trial.segment[0].name: trial.trigger for trial in plan.trial if trial.trigger})

    @cached_property
    def codes(self) -> frozenset[int]:
        """Those that start a trial. It is empty where there is no plan."""
        return frozenset(self.segment_codes.values())

    def is_planned(self, code: int) -> bool:
        """Whether the code starts a trial. With no plan, any code may."""
        return code in self.codes or not self.codes

    def names_channel(self, label: str) -> bool:
        """Whether the plan puts the triggers in this channel, or in the list of markers of this name."""
        return channel_key(self.rig.trigger_channel or "") == channel_key(label) != ""


NO_RULES = TriggerRules()
