"""The results of a run: the same document from `analyze`, `snapshot`, `stop` and a stored run."""

from typing import Literal

from pydantic import Field

from protocol.base import Lenient
from protocol.plan.measures import MeasureName
from protocol.provenance import Provenance

Origin = Literal["neural", "artifact", "unverified"]

FEWEST_FOR_FIELD_POWER = 3  # channels, since two have only a difference


class Notice(Lenient):
    """A warning."""

    code: str
    message: str


class Peak(Lenient):
    """One wave of a transient response."""

    latency_ms: float
    amplitude_uv: float
    """II, III and V: from the peak to the next trough. P1, N1, P2 and N2: signed, from the baseline."""


class Estimate(Lenient):
    """One measure of one segment on one channel. What isn't known yet is null."""

    segment: str
    measure: MeasureName
    channel: str
    harmonic: int | None = None
    method: str
    """The artifact method that was used."""
    epochs: int = 0
    """The epochs that were kept."""
    frequency_hz: float | None = None
    amplitude_uv: float | None = None
    """Steady-state: the peak amplitude. abr: wave V. acc: from N1 to P2, or from a child's P1 to N2."""
    phase_deg: float | None = None
    """Cosine phase at the segment's first pulse, or at its start where it has none."""
    latency_ms: float | None = None
    """acfr: the latency that the phase implies."""
    peaks: dict[str, Peak] | None = None
    """Transient measures: the waves that stand clear of the noise."""
    noise_uv: float | None = None
    """Residual noise of the average."""
    ruled_out_uv: float | None = None
    """The data rule out a response larger than this, however often it is read."""
    p_value: float | None = None
    """Hotelling's T², valid for one look."""
    significant: bool = False
    """A sequential test: valid however often it is read."""
    origin: Origin = "unverified"
    detected: bool = False
    """`significant`, and `origin` is `neural`. The one flag that a client may act on."""
    reason: str = ""
    """Why the flags stand as they do, in plain words."""


class Condition(Lenient):
    """One verdict on one stimulus, from all its channels, modulation frequencies and harmonics."""

    measure: MeasureName
    segments: list[str]
    channels: list[str]
    """Those that went into the verdict."""
    amplitude_uv: float | None = None
    """As in an estimate: of the channels' weighted mean, or of one channel where only that shows the response."""
    noise_uv: float | None = None
    latency_ms: float | None = None
    """assr: the group delay, once detected. abr: wave V. acc: N1, or a child's P1. acfr: from the phase."""
    ruled_out_uv: float | None = None
    significant: bool = False
    origin: Origin = "unverified"
    detected: bool = False
    """As in an estimate. `alpha` holds for the condition as a whole, however many channels it has."""
    reason: str = ""
    evidence: float | None = None
    """As a share of its boundary: over 1, it is `significant`. With a response, it grows in proportion to time."""
    awaits: Literal["detection", "ruling_out"] | None = None
    """The likelier end: `detected`, or `ruled_out_uv` under the plan's `rule_out_uv`. Null if neither is in sight."""
    time_left_s: float | None = None
    """Until then, at the pace so far: a median, and often out by a factor of two. 0 once it has come."""


class GroupDelay(Lenient):
    """The slope of phase against frequency."""

    measure: MeasureName
    channel: str
    latency_ms: float
    interval_ms: tuple[float, float]
    """The 95% interval, for one look."""
    segments: list[str]


class SweepPoint(Lenient):
    """A steady-state estimate under interpolation of one length."""

    segment: str
    measure: MeasureName
    channel: str
    harmonic: int
    after_us: float
    amplitude_uv: float
    phase_deg: float
    noise_uv: float
    latency_ms: float | None = None
    """The group delay across segments at this length."""


class FieldPower(Lenient):
    """The standard deviation of a measure across the good channels."""

    segment: str
    measure: MeasureName
    field_power_uv: float
    adaptation_index_db: float | None = None
    """acfr: how far it lies below the run's acc."""


class SpatialComponent(Lenient):
    """An artifact component that DSS removed."""

    segments: list[str]
    locked_power_ratio: float
    """Its pulse-locked power, as a multiple of what noise alone would give."""
    pattern: dict[str, float]
    """Its weight on each channel; the largest is 1."""


class BurstDifference(Lenient):
    """What the added pulses of a longer burst contribute."""

    segment: str
    shorter_segment: str
    channel: str
    peaks: dict[str, Peak]
    noise_uv: float


class EpochCount(Lenient):
    """What became of one segment's epochs. Those that the average rejects count as analysed."""

    segment: str
    expected: int
    """Promised by triggers, or found as bursts."""
    analysed: int
    lost: dict[str, int]
    """By cause: a warning's code, `began_before_samples`, or `unfinished` for those that haven't ended."""


class DeclaredFilter(Lenient):
    """What a recording says that some of its channels have been through. Null where it says nothing."""

    channels: tuple[str, ...]
    high_pass_hz: float | None = None
    low_pass_hz: float | None = None
    notch_hz: float | None = None
    text: str = ""
    """In the file's own words."""

    def __str__(self) -> str:
        edges = {"high-pass": self.high_pass_hz, "low-pass": self.low_pass_hz, "notch": self.notch_hz}
        return " and ".join(f"a {kind} at {hz:g} Hz" for kind, hz in edges.items() if hz) or self.text


class Traceable(Lenient):
    """A document that says which evokd made it. One of version 0.1.0 doesn't say."""

    evokd_version: str | None = None
    """The version that analysed the data, which need not be the one that reads this document."""
    evokd_commit: str | None = None
    """Its git commit, or null if that isn't known."""

    def made_by(self) -> Provenance:
        """The two fields together."""
        return Provenance(self.evokd_version, self.evokd_commit)


class Results(Traceable):
    """Everything that a run has found."""

    conditions: list[Condition] = Field(default_factory=list)
    estimates: list[Estimate] = Field(default_factory=list)
    group_delays: list[GroupDelay] = Field(default_factory=list)
    warnings: list[Notice] = Field(default_factory=list)
    sweep: list[SweepPoint] = Field(default_factory=list)
    field_powers: list[FieldPower] = Field(default_factory=list)
    components: list[SpatialComponent] = Field(default_factory=list)
    burst_differences: list[BurstDifference] = Field(default_factory=list)
    epoch_counts: list[EpochCount] = Field(default_factory=list)
    filters: list[DeclaredFilter] = Field(default_factory=list)
