"""The files in a run's folder, and the models of what they hold."""

import re
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, field_serializer

from protocol.base import Lenient
from protocol.plan import Detection, Plan, Segment, Trial
from protocol.results import Notice, Results
from protocol.results.events import Progress
from protocol.wire.block import Stream

RUNS_FOLDER = "runs"
RUN_FILE = "run.json"
RESULTS_FILE = "results.json"
SYNCED_RESULTS_FILE = "results.synced.json"
HISTORY_FILE = "history.jsonl"
EVENTS_FILE = "events.jsonl"
PICTURES_FILE = "pictures.msgpack"
RAW_INDEX_FILE = "raw.jsonl"
RAW_EXACT_FILE = "raw.exact"
RAW_CHECKSUMS_FILE = "raw.checksums"

FORMAT = 1

# The first release refuses these plan keys. Each is stored only where it is used, so that a run opens after a rollback.
_LATER_PLAN_KEYS = {
    (Plan, "rig"),
    (Plan, "implants"),
    (Plan, "cortex"),
    (Trial, "file"),
    (Segment, "control"),
    (Segment, "implant"),
    (Segment, "source"),
    (Segment, "sound_s"),
    (Segment, "sound_file"),
    (Segment, "sound_envelope"),
    (Detection, "rule_out_uv"),
}


def bdf_name(number: int) -> str:
    """The name of a run's BDF file; the first is number 1."""
    return f"raw-{number:03}.bdf"


def bdf_number(name: str) -> int | None:
    """The number in such a name."""
    match = re.fullmatch(r"raw-([0-9]{3})\.bdf", name)
    return int(match[1]) if match else None


def holds_samples(name: str) -> bool:
    """Whether this is a BDF file or the exact file, either of which may take gigabytes."""
    return name == RAW_EXACT_FILE or bdf_number(name) is not None


def is_raw_file(name: str) -> bool:
    """Whether this file is part of the raw recording."""
    return name in (RAW_INDEX_FILE, RAW_CHECKSUMS_FILE) or holds_samples(name)


def is_data_file(name: str) -> bool:
    """Whether this is one of the files that a run fills."""
    return name in (RESULTS_FILE, HISTORY_FILE, EVENTS_FILE, PICTURES_FILE) or is_raw_file(name)


class RunFile(Lenient):
    """What was asked for. Its `format` holds for every file in the folder."""

    format: Literal[1] = 1
    run: str
    label: str
    started: str
    ended: str | None = None
    """Written last of all, so a run without it was interrupted or is still going."""
    version: str
    commit: str | None = None
    """With `version`, the evokd that made the run. Null if it isn't known."""
    plan: Plan
    settings: dict[str, Any]
    order: str | None = None
    """Runs sort by this, or by `run` where it is absent. The two differ after the clock has stepped back."""
    file_bytes: dict[str, int] | None = None
    """Each other file's size at the end, by which a copy that was cut short is known."""
    file_crc32: dict[str, int] | None = None
    """Each other file's checksum at the end. Those of the samples are in `RAW_CHECKSUMS_FILE`."""

    @field_serializer("plan")
    def _stored_plan(self, plan: Plan) -> Any:
        return _without_unused_later_keys(plan)


def _without_unused_later_keys(part: object) -> Any:
    """A plan, or any part of one, as plain values."""
    if isinstance(part, list):
        return [_without_unused_later_keys(each) for each in part]
    if not isinstance(part, BaseModel):
        return part
    model = type(part)
    return {
        key: _without_unused_later_keys(value)
        for key, value in part
        if (model, key) not in _LATER_PLAN_KEYS or value != model.model_fields[key].default
    }


class ResultsFile(Lenient):
    """The state after the last finished epoch."""

    format: Literal[1] = 1
    duration_s: float = 0.0
    progress: Progress = Progress()
    results: Results = Results()


class _Flag(Lenient):
    detected: bool = False


class _Flags(Lenient):
    estimates: list[_Flag] = Field(default_factory=list)


class ResultsOutline(Lenient):
    """The part of a `ResultsFile` that a listing needs, which is several times quicker to read."""

    format: Literal[1] = 1
    duration_s: float = 0.0
    progress: Progress = Progress()
    results: _Flags = _Flags()


class RawSpan(Lenient):
    """From here, recorded samples are consecutive samples of this stream."""

    kind: Literal["span"] = "span"
    at: int
    """How many samples had been recorded before this entry."""
    file: int
    stream: Stream
    first_sample: int
    has_status: bool
    exact_dtype: Literal["float32", "int32"] | None
    """Set where BDF can't hold the values, which are then also in the exact file."""


class DroppedBlock(Lenient):
    """A repeated or late block. It has no place in the BDF, so its frames are in the exact file."""

    kind: Literal["dropped"] = "dropped"
    at: int
    frame_bytes: list[int]


class OutsideWarning(Lenient):
    """A warning that the daemon added to the results."""

    kind: Literal["warning"] = "warning"
    at: int
    notice: Notice


RawEntry = Annotated[RawSpan | DroppedBlock | OutsideWarning, Field(discriminator="kind")]
