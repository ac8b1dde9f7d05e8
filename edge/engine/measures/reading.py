"""What a measure gives back."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Complexes, Flags, Floats
from edge.engine.measures.context import MeasureContext
from edge.engine.measures.verdicts import Verdict
from edge.engine.statistics.hotelling import FeatureMean
from protocol.plan import frequencies_hz
from protocol.results import BurstDifference, Condition, Estimate, GroupDelay, Notice, Peak, SweepPoint
from protocol.results.untested import NOT_SIGNIFICANT


@dataclass(frozen=True)
class Curve:
    """A running average against time."""

    start_ms: float
    step_ms: float
    values_uv: Floats
    """(channels, points): each channel's average at times `step_ms` apart, from `start_ms` on."""


class Pooling(NamedTuple):
    """What a verdict on all channels together needs."""

    weights: Floats
    """(channels,): each channel's weight in the pooled channel."""
    detecting: FeatureMean
    """The features that `significant` is of."""
    verdict: Verdict | None = None
    """On the pooled channel, or on the only one. Left out: it is neural only if every channel is."""
    holds: Flags | None = None
    """(channels and pooled,): whether a neural verdict also holds at the row's share of alpha."""
    shown: Flags | None = None
    """(channels and pooled,): whether the measure's own features show what the model found."""
    ruled_out_uv: float | None = None
    """The pooled channel's own bound. Left out: the weighted mean of the channels'."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Reading:
    """One measure of one segment. Each array and list is (channels,), and NaN stands for what isn't known."""

    context: MeasureContext
    harmonic: int | None = None
    methods: list[str]
    """The artifact method that was really used."""
    tested: FeatureMean
    """The features that the p-value is of. A steady state's are its phasor's two parts."""
    significant: Flags
    amplitude_uv: Floats
    unscreened_uv: Floats | None = None
    """The amplitude even where its peaks don't stand clear. A detected condition falls back on it."""
    noise_uv: Floats
    ruled_out_uv: Floats
    verdicts: list[Verdict]
    scalp_values_uv: Complexes | Floats | None = None
    """What global field power is taken of."""
    peaks: list[dict[str, Peak]] | None = None
    latency_ms: Floats | None = None
    wave_ms: Floats | None = None
    """The latency that a condition reports."""
    notices: tuple[Notice, ...] = ()
    checked: bool = False
    """Whether it has been held against the reference fit."""
    pooling: Pooling

    def with_verdicts(self, verdicts: list[Verdict]) -> "Reading":
        """The same reading with verdicts that overrule the measure's own, for the pooled channel too."""
        return replace(self, verdicts=verdicts, pooling=self.pooling._replace(verdict=None, shown=None))

    @cached_property
    def frequency_hz(self) -> float | None:
        """None for a transient response."""
        return frequencies_hz(self.context.segment, self.context.name)[self.harmonic]

    @property
    def reported_ruled_out_uv(self) -> Floats:
        """Nothing, where pulses were planned and not seen: there may have been no stimulus at all."""
        grid = self.context.grid
        return self.ruled_out_uv * np.nan if grid.pulsed and not grid.tracked else self.ruled_out_uv

    @cached_property
    def estimates(self) -> list[Estimate]:
        """The reading as it is reported."""
        context, tested = self.context, self.tested
        unknown = np.full(len(self.methods), np.nan)
        columns = {
            "amplitude_uv": self.amplitude_uv,
            "phase_deg": np.angle(tested.phasor, deg=True) if self.frequency_hz else unknown,
            "latency_ms": unknown if self.latency_ms is None else self.latency_ms,
            "noise_uv": np.where(tested.degrees, self.noise_uv, np.nan),
            "ruled_out_uv": self.reported_ruled_out_uv,
            "p_value": tested.p_values(),
        }
        estimates = []
        for channel, row in enumerate(np.array(list(columns.values())).T.tolist()):
            epochs, significant = tested.epochs[channel], bool(self.significant[channel])
            origin, reason = self.verdicts[channel]
            known = {
                name: value
                for name, value in zip(columns, row, strict=True)
                if epochs and math.isfinite(value)
            }
            estimates.append(
                Estimate(
                    segment=context.segment.name,
                    measure=context.name,
                    channel=context.run.channels.names[channel],
                    harmonic=self.harmonic,
                    method=self.methods[channel],
                    epochs=epochs,
                    frequency_hz=self.frequency_hz,
                    peaks=self.peaks[channel] if self.peaks and epochs else None,
                    significant=significant,
                    origin=origin,
                    detected=significant and origin == "neural",
                    reason=reason if significant else NOT_SIGNIFICANT,
                    **known,
                )
            )
        return estimates


@dataclass
class AcrossSegments:
    """What one measure makes of several segments together."""

    revised: dict[Reading, Reading] = field(default_factory=dict)
    """Readings that the other segments have changed."""
    conditions: list[Condition] = field(default_factory=list)
    """For segments that are judged together. Any other is a condition of its own."""
    group_delays: list[GroupDelay] = field(default_factory=list)
    sweep: list[SweepPoint] = field(default_factory=list)
    burst_differences: list[BurstDifference] = field(default_factory=list)
