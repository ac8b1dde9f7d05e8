"""One recording of a study."""

from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class StudyEntry:
    """It has several files once they have been joined."""

    paths: tuple[Path, ...]
    listener: str = ""
    plan: str = ""
    """A path, an example's name, or empty for the study's own."""
    own_columns: dict[str, str] = field(default_factory=dict)
    """Whatever else its row of a list held, and what BIDS says of it."""
    fault: str = ""
    """Why it can't be analysed, where that is known from its name."""
