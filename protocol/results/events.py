"""What the engine gives out. A published event is its topic's body, less the fields of `Envelope`."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from protocol.base import Lenient
from protocol.plan.measures import MeasureName
from protocol.results.document import Condition, Estimate, GroupDelay, Notice, SpatialComponent


class EstimateUpdate(Lenient):
    """Topic `estimate`: every condition and estimate of the run, after an epoch or a refit."""

    estimates: list[Estimate]
    group_delays: list[GroupDelay]
    conditions: list[Condition] = Field(default_factory=list)


class Waveform(Lenient):
    """Topic `waveform`: a running average. One frame follows: `values_uv`, float32 (points, channels)."""

    segment: str
    measure: MeasureName
    channels: list[str]
    start_ms: float
    step_ms: float
    """Point i lies at `start_ms + i * step_ms` after the pulse (ffr, abr) or the segment's start.

    An acc that begins before 0 has a baseline there, whose mean is its zero.
    """
    epochs: int
    bad_channels: list[str] | None = None
    """Those that are left out wherever channels are combined. Null in what an earlier release stored."""
    inverted: bool = False
    """The plan's `montage.inverted`, by which an abr or an acc has been turned over."""
    sound_s: float | None = None
    """How long the segment's sound lasts, if the plan says."""


class Template(Lenient):
    """Topic `template`: the average pulse and the tail fitted to it.

    Three float32 frames follow: `lags_ms` (points), `average_uv` and `fit_uv` (points, channels).
    """

    segment: str
    method: str
    channels: list[str]
    window_ms: list[Annotated[list[float], Field(min_length=2, max_length=2)]]
    """Per channel, the first and last lag in use. The rest of the interval is blanked."""
    decays_ms: list[list[float]]
    """Per channel, the time constants of the fit."""
    components: list[SpatialComponent] = Field(default_factory=list)


class SignalHeader(Lenient):
    """Topic `signal`: cleaned EEG. One frame follows: float32 µV, (samples, channels)."""

    stream: str
    channels: list[str]
    sample_rate_hz: float
    first_sample: int
    """At this rate. Sample j is centred on input sample `j * decimation + centre_samples`."""
    decimation: int
    centre_samples: float
    delay_samples: int
    """Sample j is sent once input sample `j * decimation + delay_samples` has arrived."""


@dataclass(frozen=True, slots=True)
class SignalFormat:
    """The fields of a `SignalHeader` that hold for a whole stream."""

    stream: str
    channels: tuple[str, ...]
    sample_rate_hz: float
    decimation: int
    centre_samples: float
    delay_samples: int


@dataclass(slots=True)
class Signal:
    """A piece of cleaned EEG: plain data, since there is one for every block."""

    format: SignalFormat
    first_sample: int
    values_uv: NDArray[np.float32]


@dataclass(frozen=True, slots=True)
class WithArrays:
    """A body and the raw frames that follow it, by name and in order."""

    body: Waveform | Template
    arrays: dict[str, NDArray[np.float32]]


@dataclass(frozen=True, slots=True)
class Trigger:
    """A trigger, at the input sample where it began. Not published."""

    sample: int
    code: int


class Progress(Lenient):
    """The engine's counts for one run."""

    samples: int = 0
    gaps: int = 0
    lost_samples: int = 0
    dropped_blocks: int = 0
    """Repeated, out-of-order or unusable blocks."""
    triggers: int = 0
    pulses: int = 0
    epochs: int = 0
    spoiled_epochs: int = 0
    """Discarded for a gap, an amplifier fault, a stray trigger or a lost lock."""
    clock_offset_ppm: float | None = None
    """How much faster the stimulator's clock runs than the amplifier's."""


# A bare `Estimate` is the `detection` topic, and a `Notice` the `warning` topic.
Event = Signal | EstimateUpdate | Estimate | WithArrays | Notice | Trigger
