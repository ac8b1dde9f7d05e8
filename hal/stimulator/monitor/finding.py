"""What the monitor ends a stimulus for."""

from dataclasses import dataclass
from typing import Literal

Code = Literal["no_echo", "blind_channel", "current_not_delivered", "myogenic", "not_measured"]


@dataclass(frozen=True)
class Finding:
    """`cause` completes "the stimulus was ended, as ..."."""

    code: Code
    cause: str
    electrode: int | None = None
    current_ua: float | None = None
    """With `electrode`: the current that mustn't be played there again."""
