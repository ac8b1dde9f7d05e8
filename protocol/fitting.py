"""A fitting: what is asked for, and what it finds."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from protocol.base import Lenient
from protocol.measures import NEEDS
from protocol.plan import Montage
from protocol.results import Notice
from protocol.stimulus import Count, Number, Polarity, PulseKeys

Procedure = Literal["threshold", "growth", "sweep", "burst_slope"]
FitMeasure = Literal["abr", "assr"]
Verdict = Literal["detected", "ruled_out", "unverified", "undecided", "bad_data"]
Outcome = Literal["threshold", "response", "no_response", "inconclusive"]


class FitSettings(PulseKeys):
    """What to find, and with which pulses. Levels come from the listener's limits."""

    polarity: Polarity = "cathodic"
    """The first phase of a biphasic pulse; the two middle phases of a quadraphasic one."""
    version: Literal[1] = 1
    procedure: Procedure = "threshold"
    measure: FitMeasure = "abr"
    electrodes: list[Annotated[Count, Field(ge=1, le=64)]] = Field(min_length=1, max_length=64)
    montage: Montage
    """Only `channels` are read, or else `contra`, or else `ipsi`. Each must be able to show the response."""
    rate_pps: Number | None = Field(None, ge=10, le=5000)
    """Left out: 83 for abr, and 500 for assr."""
    burst_pulses: list[Annotated[Count, Field(ge=1, le=64)]] = Field([1], min_length=1, max_length=8)
    """Each electrode is measured with each of these burst lengths."""
    burst_rate_pps: Number = Field(10_000.0, gt=0, le=50_000)
    rule_out_uv: Number | None = Field(None, gt=0, le=100)
    """The level may go up once a response this large is ruled out. Left out: by measure."""
    absent_uv: Number | None = Field(None, gt=0, le=100)
    """What must be ruled out at the ceiling for "no response". Left out: by measure."""
    max_level_s: Number = Field(400.0, ge=10, le=3600)
    """The longest stay at one level."""
    alpha: Number = Field(0.002, ge=1e-9, le=0.2)
    """Per flag. A search reads about ten flags for each electrode."""

    @field_validator("polarity", mode="before")
    @classmethod
    def _one_polarity(cls, polarity: Any) -> Any:
        if polarity == "alternating":
            raise ValueError('a fitting finds the threshold of one polarity; use "cathodic" or "anodic"')
        return polarity

    @model_validator(mode="after")
    def _possible(self) -> Self:
        montage = self.montage
        modulated = NEEDS[self.measure].follows == "modulation"
        faults = [
            (
                not (montage.channels or montage.ipsi or montage.contra),
                "montage needs ipsi, contra or channels",
            ),
            (len(set(self.electrodes)) < len(self.electrodes), "electrodes lists one twice"),
            (len(set(self.burst_pulses)) < len(self.burst_pulses), "burst_pulses lists a length twice"),
            (self.procedure == "sweep" and not modulated, 'a sweep needs measure = "assr"'),
            (modulated and self.burst_pulses != [1], 'bursts need measure = "abr"'),
            (
                self.procedure == "burst_slope" and len(self.burst_pulses) < 2,
                "burst_slope needs two or more lengths in burst_pulses",
            ),
        ]
        for found, fault in faults:
            if found:
                raise ValueError(fault)
        return self


class Level(Lenient):
    """One stay at one current."""

    current_ua: float
    """As delivered; with modulation, the highest."""
    verdict: Verdict
    channel: str | None = None
    """Where the amplitude was read."""
    amplitude_uv: float | None = None
    noise_uv: float | None = None
    """The standard error of `amplitude_uv`."""
    ruled_out_uv: float | None = None
    stimulation_s: float
    run: str | None = None
    """The stored run."""


class ElectrodeFit(Lenient):
    """What was found for one electrode and burst length."""

    electrode: int
    burst_pulses: int = 1
    outcome: Outcome
    """`response`: detected, with no threshold to give. `no_response`: none up to the ceiling."""
    threshold_ua: float | None = None
    """Where the growth function reaches zero."""
    interval_ua: tuple[float, float] | None = None
    """Its 95% interval."""
    slope_uv_per_db: float | None = None
    """The growth function is `slope_uv_per_db * 20 * log10(current_ua / threshold_ua)`."""
    lowest_detected_ua: float | None = None
    ceiling_ua: float
    stimulation_s: float
    reason: str
    """Why the outcome is what it is, in plain words."""
    levels: list[Level]
    """In the order in which they were played."""
    true_threshold_ua: float | None = None
    """Only for a simulated listener."""
    myogenic_ua: float | None = None
    """The current at which a muscle's response ended this electrode."""


class ArrayVariation(Lenient):
    """A sweep's eASSR amplitudes at the ceiling, across the electrodes where one was detected."""

    electrodes: list[int]
    mean_uv: float
    sd_uv: float
    """With the share that noise explains taken out."""
    coefficient_of_variation: float


class BurstSlope(Lenient):
    """How one electrode's threshold falls as its bursts lengthen."""

    electrode: int
    db_per_doubling: float
    interval_db: tuple[float, float]
    """The 95% interval."""


class FitResult(Lenient):
    """A fitting so far. Topic `fitting`, op `fitting` and `evokd fit --json` all give this."""

    version: Literal[1] = 1
    fitting: str
    """Its id."""
    listener: str
    procedure: Procedure
    measure: FitMeasure
    state: Literal["running", "finished", "stopped"]
    activity: str
    """What is being played, or why it stopped."""
    planned: int
    """How many entries `electrodes` has when it finishes."""
    stimulation_s: float
    electrodes: list[ElectrodeFit]
    variation: ArrayVariation | None = None
    burst_slopes: list[BurstSlope] = Field(default_factory=list)
    warnings: list[Notice] = Field(default_factory=list)
