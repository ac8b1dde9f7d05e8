"""The plan's keys for which channels are analysed, and against what."""

import unicodedata
from typing import Self

from pydantic import Field, model_validator

from protocol.base import Strict
from protocol.plan.rig import Name

UNSTORED_REFERENCE = (
    "if the amplifier recorded against that electrode, leave montage.reference out, since the channels are "
    "referenced to it already and another reference may cancel the response"
)
"""Advice for a plan whose reference isn't among the recorded channels."""


def channel_key(name: str) -> str:
    """What makes two channel names the same: case and spaces don't count."""
    return "".join(unicodedata.normalize("NFKC", name).split()).casefold()


class Montage(Strict):
    """Which channels are analysed, and against what."""

    reference: Name | None = None
    """Subtracted from every channel. Left out: channels are used as recorded."""
    ipsi: Name | None = None
    """The mastoid on the implant's side."""
    contra: Name | None = None
    """The opposite mastoid."""
    channels: list[Name] | None = Field(None, min_length=1, max_length=256)
    """Left out: every channel but the reference."""
    inverted: bool = False
    """True where wave V and P2 point down, as at a mastoid referenced to the vertex."""

    @property
    def reference_names(self) -> list[str]:
        """The channels that the plan names as its reference."""
        return [self.reference] if self.reference else []

    @property
    def reference_label(self) -> str | None:
        """The reference in words, for a page or a message."""
        return self.reference

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        for names in (
            [self.reference, self.ipsi],
            [self.reference, self.contra],
            [self.ipsi, self.contra],
            [self.reference, *(self.channels or [])],
        ):
            keys = [channel_key(name) for name in names if name]
            for name in filter(None, names):
                if keys.count(channel_key(name)) > 1:
                    raise ValueError(
                        f"channel {name!r} is named twice; list a channel once, keep ipsi and contra "
                        "apart, and don't analyse the reference"
                    )
        return self
