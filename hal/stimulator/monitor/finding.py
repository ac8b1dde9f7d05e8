"""What the monitor ends a stimulus for."""

from dataclasses import dataclass
from typing import Literal, get_args

Code = Literal[
    "myogenic", "no_echo", "gain_changed", "current_not_delivered", "blind_channel", "not_measured"
]
"""The gravest first. A twitch is never set aside, and the next two could each explain the rest."""


@dataclass(frozen=True)
class Finding:
    """`cause` completes "the stimulus was ended, as ..."."""

    code: Code
    cause: str
    electrode: int | None = None
    current_ua: float | None = None
    """With `electrode`: the current that mustn't be played there again."""

    def outranks(self, other: "Finding | None") -> bool:
        """Whether this is the one to report, where a stimulus has given both."""
        codes = get_args(Code)
        return other is None or codes.index(self.code) < codes.index(other.code)
