"""A fitting: what is asked for, and what it finds."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from protocol.base import Lenient
from protocol.plan import Montage
from protocol.plan.measures import NEEDS
from protocol.plan.stimulus import Count, Number, Polarity, PulseKeys
from protocol.results import Notice, Traceable
from protocol.stimulation.state import SeenTwitch

Procedure = Literal["threshold", "growth", "sweep", "burst_slope", "array"]
FitMeasure = Literal["abr", "assr"]
Verdict = Literal["detected", "ruled_out", "unverified", "undecided", "bad_data"]
Outcome = Literal["threshold", "response", "no_response", "inconclusive"]
Basis = Literal["measured", "inferred"]


class FitSettings(PulseKeys):
    """What to find, and with which pulses. Levels come from the listener's limits."""

    polarity: Polarity = "cathodic"
    """The first phase of a biphasic pulse; the two middle phases of a quadraphasic one."""
    version: Literal[1] = 1
    procedure: Procedure = "threshold"
    measure: FitMeasure = "abr"
    electrodes: list[Annotated[Count, Field(ge=1, le=64)]] = Field(min_length=1, max_length=64)
    montage: Montage
    """Any `channels` and the mastoids that are named are pooled. Each must be able to show the response."""
    notch_hz: Number | None = Field(None, ge=0)
    """The amplifier's notch filter, where 0 says that there is none. Left out: one is allowed for."""
    rate_pps: Number | None = Field(None, ge=10, le=5000)
    """Left out: 83 for abr, and 500 for assr."""
    burst_pulses: list[Annotated[Count, Field(ge=1, le=64)]] = Field([1], min_length=1, max_length=8)
    """Each electrode is measured with each of these burst lengths."""
    burst_rate_pps: Number = Field(10_000.0, gt=0, le=50_000)
    rule_out_uv: Number | None = Field(None, gt=0, le=100)
    """The level may go up once a response this large is ruled out. Left out: by measure."""
    absent_uv: Number | None = Field(None, gt=0, le=100)
    """What must be ruled out at the ceiling for "no response". Left out: by measure."""
    interval_db: Number | None = Field(None, ge=0.5, le=7)
    """A search ends once its threshold's 95% interval is this narrow. Left out: by procedure."""
    max_level_s: Number | None = Field(None, ge=10, le=3600)
    """The longest stay at one level. Left out: by measure."""
    max_electrode_s: Number | None = Field(None, ge=10, le=36_000)
    """The most stimulation for one electrode and burst length. Left out: by measure and procedure."""
    max_total_s: Number | None = Field(None, ge=10, le=360_000)
    """The most stimulation in all. Left out: an hour for an array, and otherwise no limit."""
    alpha: Number = Field(0.002, ge=1e-9, le=0.2)
    """Per level. A search reads about ten flags for each electrode."""

    @model_validator(mode="before")
    @classmethod
    def _one_implant(cls, fields: Any) -> Any:
        if isinstance(fields, dict) and fields.keys() & {"implant", "implants"}:
            mend = "leave out implant and implants, and give the mastoid on its side as montage.ipsi"
            raise ValueError(f"a fitting measures only the implant that the stimulator drives; {mend}")
        return fields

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
                self.procedure == "array" and len(self.burst_pulses) > 1,
                "an array is measured with one length in burst_pulses",
            ),
            (
                self.procedure == "burst_slope" and len(self.burst_pulses) < 2,
                "burst_slope needs two or more lengths in burst_pulses",
            ),
        ]
        for found, fault in faults:
            if found:
                raise ValueError(fault)
        return self


class Spectrum(Lenient):
    """What the growth model keeps of one level. Each list has an entry for each frequency."""

    frequencies_hz: list[float]
    phasors_uv: list[tuple[float, float]]
    """The real and the imaginary part, on the mean of the channels. The artifact is still in it."""
    difference_uv: list[tuple[float, float]] | None = None
    """The same on ipsi minus contra."""
    noise_uv2: list[tuple[float, float, float]]
    """The variance of the first, that of the second, and their covariance."""
    epochs: float
    """How many that noise was learnt from."""


class LevelWave(Lenient):
    """An eABR level's cleaned average, on the mean of the channels, from the pulse on. Wave V points up."""

    step_ms: float
    values_uv: list[float]


class LevelPhase(Lenient):
    """An eASSR level's estimate at one modulation frequency, on its clearest channel."""

    frequency_hz: float
    amplitude_uv: float
    phase_deg: float
    noise_uv: float


class Level(Lenient):
    """One stay at one current."""

    current_ua: float
    """As delivered; with modulation, the highest."""
    verdict: Verdict
    channel: str | None = None
    """Where the amplitude was read. Pooled channels are joined by `+`."""
    amplitude_uv: float | None = None
    """That of the run's condition."""
    noise_uv: float | None = None
    """The standard error of `amplitude_uv`."""
    ruled_out_uv: float | None = None
    stimulation_s: float
    run: str | None = None
    """The stored run."""
    latency_ms: float | None = None
    """Wave V's, or the eASSR's group delay."""
    trough_ua: float | None = None
    """With modulation, the lowest current."""
    control_ua: float | None = None
    """The current of a control that took turns with it."""
    matched_uv: float | None = None
    """How much it holds of the detected response's shape. The growth function fits this. It may be negative."""
    matched_error_uv: float | None = None
    excluded: str | None = None
    """Why the growth function leaves it out."""
    wave: LevelWave | None = None
    phases: list[LevelPhase] | None = None
    spectrum: Spectrum | None = None
    ended_by: str | None = None
    """The code of the monitor's finding, if one ended this level."""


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
    """Of the straight line from the threshold to the growth function at the highest level."""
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
    basis: Basis | None = None
    """Of a threshold. `inferred`: its own levels show a response, but only its neighbours bound the threshold."""
    threshold_level: str | None = None
    """The threshold in the device's own units, to the nearest level."""
    interval_levels: tuple[str, str] | None = None
    growth: list[tuple[float, float]] = Field(default_factory=list)
    """The growth function: pairs of µA and µV, from the threshold to the highest level."""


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


class FitResult(Traceable):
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
    """Those whose search has ended. An array's thresholds go on being refined until the fitting ends."""
    variation: ArrayVariation | None = None
    burst_slopes: list[BurstSlope] = Field(default_factory=list)
    warnings: list[Notice] = Field(default_factory=list)
    settings: FitSettings | None = None
    """With every default filled in. A threshold holds only for this rate and pulse."""
    profile: str | None = None
    """The device."""
    time_left_s: float | None = None
    """While it runs: the most stimulation that may still come."""
    resumes: str | None = None
    """The fitting whose levels it took over."""
    in_progress: list[ElectrodeFit] = Field(default_factory=list)
    """While it runs: those with levels that aren't yet in `electrodes`. A daemon that dies leaves them to resume."""
    noise_floor_uv: dict[str, float] = Field(default_factory=dict)
    """By channel, the amplifier's own noise before the first level. Resuming checks the gain against it."""
    twitches_at_start: list[SeenTwitch] = Field(default_factory=list)
    """This listener's twitches that were known when it, or the fitting that it goes on from, began."""

    def all_fits(self) -> list[ElectrodeFit]:
        """Those that have ended, and those in progress."""
        return [*self.electrodes, *self.in_progress]
