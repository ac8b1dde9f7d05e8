"""The plan: what is played, and what to measure."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from protocol.base import Strict
from protocol.plan.cortex import Cortex
from protocol.plan.implants import Implants, Stimulated
from protocol.plan.measures import NEEDS, Follows, MeasureName
from protocol.plan.montage import Montage
from protocol.plan.rig import Code, Name, Rig
from protocol.plan.sound import MAX_TRIAL_S, SoundKeys, leading_silence_s
from protocol.plan.stimulus import Count, Number, StimulusKeys

Method = Literal["auto", "none", "interpolate", "anchor", "exponential", "neutralised"]

# A plan has at most this many segments. The limit bounds a run's memory, and is several times what the papers' plans
# need.
MAX_SEGMENTS = 64
# A plan's segments hold at most this many pulses or frames in all, because the engine keeps a regression with a
# column for each. The limit is several times what the papers' plans need.
MAX_STEPS = 200_000
# A cortical waveform ends 700 ms into its segment, so this much silence before the sound still leaves it 400 ms.
_LONGEST_SILENCE_S = 0.3


class Segment(SoundKeys, StimulusKeys):
    """A stretch of one steady stimulus."""

    name: Name
    duration_s: Number = Field(ge=0.005, le=MAX_TRIAL_S)
    rate_pps: Number | None = Field(None, ge=5, le=5000)
    """Nominal rate of pulses or bursts; the true rate is tracked. Left out: sound, or silence."""
    modulation_hz: Number | None = Field(None, gt=0, le=2000)
    """On the stimulator's clock. The current is lowest at the segment's start."""
    whole_cycles: bool = False
    """Round both rates to whole cycles per segment."""
    burst_pulses: Count = Field(1, ge=1, le=64)
    burst_rate_pps: Number | None = Field(None, gt=0, le=50_000)
    """The rate of pulses within a burst."""
    measures: list[MeasureName] = Field(default_factory=list, max_length=len(NEEDS))
    control: bool = False
    """Its current is below threshold, so it shows the artifact of the segments with the same pulses, and no more."""
    implant: Stimulated | None = None
    """Which of the plan's two implants its pulses or its sound stimulate."""

    @property
    def played_rate_pps(self) -> float | None:
        """`rate_pps` after `whole_cycles`."""
        return self._rounded(self.rate_pps)

    @property
    def played_modulation_hz(self) -> float | None:
        """`modulation_hz` after `whole_cycles`."""
        return self._rounded(self.modulation_hz)

    @property
    def pulse_count(self) -> int:
        """Pulses or bursts in the segment: one at its start, then one per interval."""
        return math.ceil(self.duration_s * (self.played_rate_pps or 0.0) - 1e-6)

    @property
    def burst_span_s(self) -> float:
        """From the onset of a burst's first pulse to the onset of its last."""
        return (self.burst_pulses - 1) / self.burst_rate_pps if self.burst_rate_pps else 0.0

    def _rounded(self, per_s: float | None) -> float | None:
        if per_s is None or not self.whole_cycles:
            return per_s
        return max(1, round(per_s * self.duration_s)) / self.duration_s

    @model_validator(mode="after")
    def _measurable(self) -> Self:
        rate, modulation = self.played_rate_pps, self.played_modulation_hz
        faults = [
            (len(set(self.measures)) < len(self.measures), "lists a measure twice"),
            *(fault for measure in self.measures for fault in self._unmet_needs(measure)),
            (rate and modulation and modulation >= rate / 2, "needs modulation_hz below half of rate_pps"),
            (
                rate and modulation and math.isinf(rate / 2 / modulation),  # the pulses in half a cycle
                "has a modulation_hz too near zero to compute with; correct it, or leave it out",
            ),
            (self.burst_pulses > 1 and not rate, "has bursts, so it needs rate_pps"),
            (self.burst_pulses > 1 and not self.burst_rate_pps, "has bursts, so it needs burst_rate_pps"),
            (self.burst_span_s * (rate or 0) >= 1, "has bursts that outlast their interval; lower rate_pps"),
            (
                rate and self.source,
                "has both rate_pps and source; keep rate_pps for pulses, or source for a sound",
            ),
            (
                rate and self.sound_s,
                "has both rate_pps and sound_s; keep rate_pps for pulses, or sound_s for a sound",
            ),
            (
                self.implant and self.source == "acoustic",
                'names an implant and is acoustic; set source = "processor", or leave out implant',
            ),
            (
                (self.sound_s or 0) > self.duration_s,
                f"has a sound that outlasts it; make sound_s at most duration_s, which is {self.duration_s:g}",
            ),
        ]
        for found, fault in faults:
            if found:
                raise ValueError(f"segment {self.name!r} {fault}")
        return self

    # No return type, which would replace the segment's own schema.
    @model_serializer(mode="wrap")
    def _without_unused_keys(self, serialise: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        """An adapter or a client that predates these keys refuses them, even as null."""
        fields: dict[str, Any] = serialise(self)
        for key in (*SoundKeys.model_fields, "implant"):
            if getattr(self, key) is None:
                fields.pop(key, None)
        return fields

    def _unmet_needs(self, measure: MeasureName) -> list[tuple[object, str]]:
        needs, rate_pps, modulation_hz = NEEDS[measure], self.played_rate_pps, self.played_modulation_hz
        modulated, pulsed = needs.follows == "modulation", needs.follows == "pulse"
        return [
            (modulated and not modulation_hz, f"measures {measure}, so it needs modulation_hz"),
            (
                modulated and (modulation_hz or 0) * self.duration_s < 1.999,
                f"is too short for {measure}; make duration_s two modulation cycles or more",
            ),
            (pulsed and not rate_pps and not needs.window_ms, f"measures {measure}, so it needs rate_pps"),
            (
                pulsed and not rate_pps and (modulation_hz or not window_ms(self)),
                f"needs rate_pps; or, as one sound, no modulation_hz and no measure but {measure}",
            ),
            (
                (rate_pps or 0) > needs.highest_rate_pps,
                f"measures {measure}, which needs rate_pps of {needs.highest_rate_pps:.0f} or less",
            ),
            (
                self.duration_s < needs.shortest_segment_s,
                f"needs duration_s of {needs.shortest_segment_s} for {measure}",
            ),
            (
                needs.follows == "onset"
                and leading_silence_s(self)
                > min(_LONGEST_SILENCE_S, self.duration_s - needs.shortest_segment_s),
                f"opens with {leading_silence_s(self):.3g} s of silence, which leaves {measure} too little time after "
                "the sound; cut it from the file, and give it a segment of its own before this one",
            ),
        ]


def measures_following(follows: Follows, segments: Iterable[Segment]) -> list[MeasureName]:
    """Those measures of the segments that follow this feature of the stimulus."""
    return [measure for each in segments for measure in each.measures if NEEDS[measure].follows == follows]


def window_ms(segment: Segment) -> float | None:
    """How long after each pulse or burst its measures look. None where one needs the whole interval."""
    windows_ms = [NEEDS[measure].window_ms for measure in segment.measures]
    return max(filter(None, windows_ms)) if windows_ms and all(windows_ms) else None


def frequencies_hz(segment: Segment, measure: MeasureName) -> dict[int | None, float | None]:
    """The nominal frequency of each harmonic that is reported. A transient measure has one entry, of None."""
    needs = NEEDS[measure]
    if not needs.harmonics:
        return {None: None}
    fundamentals_hz = {"modulation": segment.played_modulation_hz, "pulse": segment.played_rate_pps}
    fundamental_hz = fundamentals_hz.get(needs.follows) or 1 / segment.duration_s
    return {harmonic: harmonic * fundamental_hz for harmonic in needs.harmonics}


class Trial(Strict):
    """Segments that follow one trigger without a gap."""

    trigger: Code | None = None
    """The code that starts this trial. Left out: every burst is found from its artifact."""
    file: Name | None = None
    """It occurs only in the file of this name, which may hold `*` and `?`. Trials in other files may share its code."""
    repeat: Count = Field(1, ge=1, le=200)
    """How often the segments are played per trigger."""
    segment: list[Segment] = Field(min_length=1, max_length=MAX_SEGMENTS)

    @property
    def duration_s(self) -> float:
        """From the trigger to the end of the last repeat."""
        return self.repeat * sum(segment.duration_s for segment in self.segment)

    def occurs_in(self, file_name: str) -> bool:
        """Case doesn't count."""
        if self.file is None or self.file.casefold() == file_name.casefold():
            return True
        return fnmatchcase(file_name.casefold(), self.file.casefold())

    def timeline(self) -> Iterator[tuple[float, Segment]]:
        """Each segment as it is played, with its start in seconds after the trial's."""
        start_s = 0.0
        for segment in self.segment * self.repeat:
            yield start_s, segment
            start_s += segment.duration_s

    @model_validator(mode="after")
    def _playable(self) -> Self:
        first = self.segment[0]
        plain = window_ms(first) and first.rate_pps
        if self.duration_s > MAX_TRIAL_S:
            raise ValueError(f"a trial lasts at most {MAX_TRIAL_S:g} s; this one lasts {self.duration_s:g} s")
        if self.trigger is None and (len(self.segment) > 1 or not plain or first.modulation_hz):
            windowed = " or ".join(f'["{name}"]' for name, needs in NEEDS.items() if needs.window_ms)
            raise ValueError(
                f"a trial needs a trigger, unless it is one plain segment that measures {windowed} and has rate_pps"
            )
        for measure in measures_following("alternation", self.segment):
            if any(abs(segment.duration_s / first.duration_s - 1) > 0.01 for segment in self.segment):
                raise ValueError(f"{measure} needs segments of one duration_s: the time between alternations")
            if len(self.segment) * self.repeat < 2 or not 0.05 <= first.duration_s <= 0.5:
                raise ValueError(f"{measure} needs two or more alternating segments of 0.05 to 0.5 s each")
        return self


class Artifact(Strict):
    """How the artifact is removed."""

    method: Method = "auto"
    before_us: Number = Field(100.0, ge=0, le=5000)
    """`interpolate`: the line starts this long before each pulse."""
    after_us: Number = Field(900.0, gt=0, le=20_000)
    """`interpolate`: the line ends this long after each pulse's onset."""
    sweep_us: list[Annotated[Number, Field(gt=0, le=20_000)]] = Field(default_factory=list, max_length=32)
    """Also report steady-state estimates for interpolation to each of these values of `after_us`."""
    dss: bool = False
    """Remove the artifact's scalp patterns before assr, acc and acfr. Needs 8 channels or more."""
    blinks: bool = False
    """Subtract blinks by template before acc and acfr."""


class Detection(Strict):
    """How sure a flag must be."""

    alpha: Number = Field(0.01, ge=1e-9, le=0.2)
    """The chance that noise ever raises one flag, however often it is read."""
    rule_out_uv: Number | None = Field(None, gt=0, le=1000)
    """The smallest response that matters, which sets only a condition's time left. Left out: half of a usual one."""


class Epochs(Strict):
    """Which epochs are kept, and how they are averaged."""

    reject: Literal["fraction", "log_rms"] = "fraction"
    reject_fraction: Number = Field(0.05, ge=0, le=0.5)
    """`fraction`: the share of epochs with the largest peak-to-peak that is left out."""
    reject_sd: Number = Field(2.0, ge=0.5, le=10)
    """`log_rms`: epochs further than this many standard deviations from the mean log RMS are left out."""
    average: Literal["plain", "weighted"] = "plain"
    """`weighted` weighs each epoch by the inverse of its noise power."""


def _implant_fault(segment: Segment, implants: Implants | None) -> str | None:
    """How a segment contradicts the plan's implants, if it does."""
    if implants is None:
        undeclared = "names an implant, and the plan declares none; add [implants.left] and [implants.right]"
        return undeclared if segment.implant else None
    if not segment.implant and (segment.rate_pps or segment.source == "processor"):
        return 'must say which implant it stimulates; set implant = "left", "right" or "both"'
    if segment.source == "acoustic" and implants.runs_beside(None):
        return 'is acoustic, but an implant stays on and would hear it; switch that off, or set source = "processor"'
    return None


class Plan(Strict):
    """A whole plan."""

    version: Literal[1] = 1
    """The version of the plan format."""
    montage: Montage = Montage()
    implants: Implants | None = None
    """Left out: the listener has at most one implant switched on."""
    rig: Rig = Rig()
    trial: list[Trial] = Field(min_length=1, max_length=MAX_SEGMENTS)
    artifact: Artifact = Artifact()
    detection: Detection = Detection()
    epochs: Epochs = Epochs()
    cortex: Cortex = Cortex()

    @property
    def segments(self) -> list[Segment]:
        """Every segment of every trial."""
        return [segment for trial in self.trial for segment in trial.segment]

    @property
    def trigger_codes(self) -> set[int]:
        """Those of all trials."""
        return {trial.trigger for trial in self.trial if trial.trigger}

    @property
    def stimulated(self) -> set[Stimulated]:
        """Every value that a segment gives for `implant`."""
        return {segment.implant for segment in self.segments if segment.implant}

    @property
    def names_an_implant(self) -> bool:
        """Whether the plan declares two implants, or its montage gives one implant's side."""
        return bool(self.implants or self.montage.ipsi)

    def trials_in(self, file_name: str) -> list[Trial]:
        """Those that may occur in a file. A live stream's name is empty."""
        return [trial for trial in self.trial if trial.occurs_in(file_name)]

    def model_post_init(self, _: object, /) -> None:
        """Two implants give the montage its `ipsi` and `contra`, so that whatever needs the mastoids finds them there.

        In a plan that stimulates each side in turn, they only name the pair. `Implants.sides` orders it for a segment.
        """
        for segment in self.segments:
            if fault := _implant_fault(segment, self.implants):
                raise ValueError(f"segment {segment.name!r} {fault}")
        if self.implants:
            self.implants.check(self.montage, self.stimulated)
            sides = self.implants.sides("right" if self.stimulated == {"right"} else "left", self.montage)
            object.__setattr__(self, "montage", self.montage.model_copy(update=sides))  # the plan is frozen

    # No return type, which would replace the plan's own schema.
    @model_serializer(mode="wrap")
    def _as_written(self, serialise: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        """A client that predates `implants` refuses that key, even as null. The sides that it implies are left out."""
        fields: dict[str, Any] = serialise(self)
        if self.implants is None:
            fields.pop("implants", None)
        else:
            for role in ("ipsi", "contra"):
                fields.get("montage", {}).pop(role, None)
        return fields

    @model_validator(mode="after")
    def _unambiguous(self) -> Self:
        if len(self.segments) > MAX_SEGMENTS:
            raise ValueError(f"a plan has at most {MAX_SEGMENTS} segments; this one has {len(self.segments)}")
        # The engine holds a regression with a column for each pulse, or each frame of a segment without any.
        steps = sum(
            segment.duration_s * max(segment.rate_pps or 256, 8 * (segment.modulation_hz or 0))
            for segment in self.segments
        )
        if steps > MAX_STEPS:
            raise ValueError(
                f"the segments hold {steps:,.0f} pulses or frames in all; shorten them to {MAX_STEPS:,}"
            )
        name, uses = Counter(segment.name for segment in self.segments).most_common(1)[0]
        if uses > 1:
            raise ValueError(f"segment name {name!r} is used {uses} times; give each its own")
        for trial in self.trial:
            alike = [other for other in self.trial if not trial.trigger or other.trigger == trial.trigger]
            files = {other.file for other in alike}
            apart = len(alike) == 1 or (None not in files and len(files) == len(alike))
            if trial.trigger and not apart:
                uses_of = f"trigger {trial.trigger} is used {len(alike)} times"
                raise ValueError(f"{uses_of}; give each its own, or each trial its own file")
            if not trial.trigger and (not apart or any(other.trigger for other in alike)):
                raise ValueError(
                    "a trial without a trigger must be the plan's only trial, unless each has a file and no trigger"
                )
        return self
