"""Models of the sample header, control requests and replies, and the fields of every published body."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, StrictBool, StrictInt, StrictStr

from protocol.base import Lenient, Strict
from protocol.plan import Plan, channel_key
from protocol.results import Estimate, Notice, Traceable
from protocol.results.events import EstimateUpdate, Progress, SignalHeader, Template, Waveform
from protocol.results.signal_check import SignalCheck
from protocol.stimulation import StimulatorStatus
from protocol.stimulation.fitting import FitResult
from protocol.wire import limits
from protocol.wire.block import RAIL_24_BIT_COUNTS
from protocol.wire.recording_facts import RecordingFacts

MAX_ID_CHARACTERS = 256  # room for any UUID or path
Id = Annotated[StrictStr, Field(min_length=1, max_length=MAX_ID_CHARACTERS)] | StrictInt
SampleType = Literal["int32", "int24", "float32"]


def _distinct(channels: list[str]) -> list[str]:
    if len({channel_key(name) for name in channels}) < len(channels):
        raise ValueError("two channels have the same name; give each its own")
    return channels


class SampleHeader(RecordingFacts):
    """Frame 0 of a block. The samples follow, and then, optionally, one uint32 Status word per sample."""

    v: Literal[1]
    stream: Id
    """Any id. A new one restarts the count."""
    first_sample: StrictInt = Field(ge=0, le=limits.MAX_SAMPLE_INDEX)
    sample_rate_hz: float = Field(strict=True, ge=limits.MIN_SAMPLE_RATE_HZ, le=limits.MAX_SAMPLE_RATE_HZ)
    channels: Annotated[
        list[Annotated[StrictStr, Field(min_length=1, max_length=100)]],
        Field(min_length=1, max_length=limits.MAX_CHANNELS),
        AfterValidator(_distinct),
    ]
    dtype: SampleType
    uv_per_count: float = Field(strict=True, ge=1e-9, le=1e9)
    rail_counts: StrictInt = Field(RAIL_24_BIT_COUNTS, ge=1, lt=2**31)
    """An integer sample of this size is clipped."""


class Request(Strict):
    """A control request. Ops that take arguments add fields."""

    v: Literal[1]
    id: Id
    """Unique. A repeated id gets the first reply again."""
    op: StrictStr


class StartRequest(Request):
    """Op `start`: begin a run."""

    plan: Plan
    label: StrictStr = Field("", max_length=200)
    """Free text that is stored with the run."""
    record: StrictBool | None = None
    """Whether to keep the raw samples. Left out: as the daemon is configured."""


class RunsRequest(Request):
    """Op `runs`: list stored runs, newest first."""

    limit: StrictInt = Field(100, ge=1, le=1000)
    before: StrictStr | None = Field(None, max_length=100)
    """List only runs older than this one."""


class StoredRunRequest(Request):
    """Op `show`: one stored run."""

    run: StrictStr = Field(min_length=1, max_length=100)


class ReanalyzeRequest(StoredRunRequest):
    """Op `reanalyze`: analyse a stored run's raw samples again."""

    plan: Plan | None = None
    """Left out: the run's own plan."""


class Reply(Lenient):
    """The answer to a request: `result` if `ok`, otherwise `error`."""

    v: Literal[1]
    id: str | int | None
    """Null where the request had no readable id."""
    ok: bool
    result: dict[str, Any] | None = None
    error: Notice | None = None


class Endpoints(Lenient):
    """Where a daemon listens."""

    samples: str
    publish: str
    control: str


class StreamStatus(Lenient):
    """The stream that the last block belonged to."""

    id: str
    sample_rate_hz: float
    channels: list[str]
    silent_s: float
    """Since its last block."""


class ServiceTime(Lenient):
    """From taking a block off the socket until all that it caused has been published."""

    blocks: int
    median_us: float | None
    p99_us: float | None
    p999_us: float | None
    """The 99.9th percentile."""
    worst_us: float | None


class RunSummary(Traceable):
    """A stored run, as ops `runs` and `show` give it."""

    run: str
    label: str
    state: Literal["running", "finished", "interrupted"]
    started: str
    """UTC, in ISO 8601."""
    duration_s: float
    """Of the signal that was analysed."""
    epochs: int
    detected: int
    """How many estimates are flagged."""
    recorded: bool
    """Whether raw samples were kept."""
    folder: str | None = None
    """Its folder's name, which is the id unless someone has changed it."""
    damaged: bool = False
    """Whether a file was found missing or changed. The warning `run_damaged` names it."""


class Status(Lenient):
    """Op `status`, and topic `status` each second."""

    version: str
    commit: str | None = None
    """The git commit of the daemon's code, or null if that isn't known."""
    daemon: str
    """An id that changes when the daemon restarts."""
    state: Literal["idle", "running"]
    run: str | None
    last_run: str | None = None
    """The id of the current run, or else the last."""
    label: str = ""
    """Of the current run, or else the last."""
    warnings: list[Notice] = Field(default_factory=list)
    """Those that stand now: that run's, and the daemon's own. Topic `check` has the electrodes'."""
    recording: bool
    """Whether raw samples are being stored."""
    stream: StreamStatus | None
    next_sample: int | None
    """The index after the last sample processed."""
    samples: int
    """This and the next four count from the daemon's start."""
    gaps: int
    lost_samples: int
    dropped_blocks: int
    """Blocks that were malformed, repeated, out of order or from a second source."""
    malformed_blocks: int
    pulses: int
    """This and the next two are of the current run, or else the last."""
    triggers: int
    epochs: int
    clock_offset_ppm: float | None
    progress: Progress | None
    """All the engine's counts for that run."""
    service_time: ServiceTime
    """Over the last second or two."""
    run_service_time: ServiceTime
    """Over the whole of the current run, or else the last."""
    overloaded: bool
    """The daemon is busy with blocks, and still slower than real time."""
    stimulator: StimulatorStatus | None = None
    uptime_s: float
    cpu_s: float
    """The process's CPU time so far, over all threads."""
    memory_mb: float
    """Resident memory."""
    endpoints: Endpoints
    state_dir: str
    interrupted_runs: list[RunSummary] = Field(default_factory=list)
    """The recordings that a crash or a power cut had cut short when this daemon started, newest first."""


class Envelope(Lenient):
    """What every published body has, beside its topic's own fields."""

    v: Literal[1]
    daemon: str
    run: str | None
    seq: int
    """Counts up per topic from the daemon's start. State repeated for a late subscriber keeps its `seq`."""


TOPICS: dict[str, type[Lenient]] = {
    "estimate": EstimateUpdate,
    "detection": Estimate,
    "waveform": Waveform,
    "template": Template,
    "signal": SignalHeader,
    "check": SignalCheck,
    "status": Status,
    "warning": Notice,
    "stimulator": StimulatorStatus,
    "fitting": FitResult,
}
