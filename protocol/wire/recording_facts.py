"""What a recording says about its samples, which a replay passes on in each block's header."""

from pydantic import Field

from protocol.base import Lenient
from protocol.results import DeclaredFilter, Notice

MAX_WARNINGS = 50  # far more than one recording has, and few enough for a header


class RecordingFacts(Lenient):
    """All of these are optional. With them, the daemon's results are those of `evokd analyze`."""

    file_name: str = Field("", max_length=1000)
    """The name that a trial's `file` is matched against."""
    filters: list[DeclaredFilter] = Field(default_factory=list)
    """The filters that the samples have been through."""
    warnings: list[Notice] = Field(default_factory=list, max_length=MAX_WARNINGS)
    """What is wrong with the recording. Each is added once to a run's results."""
