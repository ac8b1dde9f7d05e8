"""The bins of lag after a pulse in which the signal is summed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Concatenate, Literal, ParamSpec, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from edge.engine.arrays import Complexes, Floats
from edge.engine.pulses.acquire import Spike
from protocol.plan import Artifact, Segment

Timing = Literal["tracked", "nominal", "frames"]
"""Pulses are followed; or taken from the plan, unseen; or the signal is cut evenly, without regard to any."""

_Rest = ParamSpec("_Rest")
_Value = TypeVar("_Value")

ANCHOR_SHARE = 1 / 8
_FRAMES, _FRAME_RATES_HZ = 4096, (256.0, 2048.0)
# An amplifier's filter takes this long to forget a spike, but a short interval can't spare it all.
_SETTLE_MS, _SETTLE_SAMPLES, _SETTLE_SHARE = 0.06, 16.0, 0.1
_SWEEP_MS = 12.0


@dataclass(frozen=True, eq=False)
class LagGrid:
    """Bins over one interval, from a pulse's onset. Segments with the same pulses share one."""

    timing: Timing
    sample_ms: float
    period_ms: float
    edges_ms: Floats
    clean_ms: tuple[float, float]
    """From where the spike has gone to where the next power-up burst starts."""
    level_ms: tuple[float, float]
    """The stretch whose mean stands for the whole interval in slow measures."""
    burst_ms: float = 0.0
    pulsed: bool = True
    """Whether there are pulses, seen or not."""

    @cached_property
    def lags_ms(self) -> Floats:
        """The centre of each bin."""
        return (self.edges_ms[1:] + self.edges_ms[:-1]) / 2

    @cached_property
    def widths_ms(self) -> Floats:
        """The width of each bin."""
        return np.diff(self.edges_ms)

    @property
    def periodic(self) -> bool:
        """Whether the bins span the whole interval, and not just the sweep after a burst."""
        return bool(self.edges_ms[-1] - self.edges_ms[0] > 0.999 * self.period_ms)

    @cached_property
    def smoother(self) -> Floats:
        """Projects the clean bins onto curves as smooth as a tail."""
        since_ms = self.lags_ms[self.bins(*self.clean_ms)] - self.clean_ms[0]
        basis = np.linalg.qr(np.exp(-since_ms[:, None] / np.array([0.1, 0.3, 1.0, 3.0, np.inf])))[0]
        return np.asarray(basis @ basis.T)

    def bins(self, from_ms: float, to_ms: float) -> slice:
        """The bins that lie wholly between two lags."""
        first = int(np.searchsorted(self.edges_ms, from_ms - 1e-9))
        stop = int(np.searchsorted(self.edges_ms, to_ms + 1e-9, "right")) - 1
        return slice(first, max(first, stop))

    def bin_at(self, lag_ms: float) -> int:
        """The bin that holds a lag."""
        return min(max(int(self.edges_ms.searchsorted(lag_ms)) - 1, 0), len(self.lags_ms) - 1)

    def sinusoid(self, frequency_hz: float) -> Complexes:
        """What the bins read for a unit phasor: the response of the binning itself is in it."""
        per_ms = frequency_hz / 1000
        # Frames lie on whole samples. Pulses fall between them, which adds linear interpolation.
        sampling = np.sinc(per_ms * self.sample_ms) ** (-1 if self.timing == "frames" else 1)
        phasor: Complexes = np.exp(2j * np.pi * per_ms * self.lags_ms)
        return np.asarray(phasor * np.sinc(per_ms * self.widths_ms) * sampling)


def per_grid(
    function: Callable[Concatenate[LagGrid, _Rest], _Value],
) -> Callable[Concatenate[LagGrid, _Rest], _Value]:
    """Remember a function of a grid for as long as the grid lasts, so that nothing outlives its run."""
    known: WeakKeyDictionary[LagGrid, dict[object, _Value]] = WeakKeyDictionary()

    @wraps(function)
    def remembered(grid: LagGrid, /, *rest: _Rest.args, **named: _Rest.kwargs) -> _Value:
        values, key = known.setdefault(grid, {}), (rest, tuple(named.items()))
        if key not in values:
            values[key] = function(grid, *rest, **named)
        return values[key]

    return remembered


def frame_grid(rate_hz: float, segment: Segment, pulsed: bool) -> LagGrid:
    """One bin of a few whole samples."""
    frame_hz = min(max(_FRAMES / segment.duration_s, _FRAME_RATES_HZ[0]), _FRAME_RATES_HZ[1])
    frame_hz = max(frame_hz, 8 * (segment.played_modulation_hz or 0))
    sample_ms, samples = 1000 / rate_hz, max(1, int(rate_hz / frame_hz))
    span = (-0.5 * sample_ms, (samples - 0.5) * sample_ms)
    return LagGrid("frames", sample_ms, samples * sample_ms, np.array(span), span, span, pulsed=pulsed)


def pulse_grid(
    rate_hz: float, period: float, spike: Spike | None, segment: Segment, rules: Artifact
) -> LagGrid:
    """Bins that are narrow where the tail is steep, with single samples at the method's anchors.

    Widths are whole samples, so that a decay stays exactly a decay wherever a pulse falls between samples.
    """
    per_ms = rate_hz / 1000
    end = spike.end_lag if spike else 0.0
    settle = max(2.0, _SETTLE_MS * per_ms, min(_SETTLE_SAMPLES, _SETTLE_SHARE * period))
    first = math.ceil(end + settle) if spike else 0
    last = math.floor(period - (spike.lead_lag + max(1.0, 0.03 * per_ms))) if spike else math.floor(period)
    span = period
    if segment.measures == ["abr"] and period > end + (_SWEEP_MS + 3) * per_ms:
        span = last = math.ceil(end + _SWEEP_MS * per_ms)
    anchors = _anchors(rules, period, per_ms)
    fixed = sorted({first, last, *anchors, *(lag + 1 for lag in anchors)})
    edges = [0]
    while edges[-1] < span:
        since = edges[-1] - end
        finest_ms = 0.015 + 0.12 * since / per_ms if since > 0 else 0.015 + segment.burst_span_s * 100
        coarsest_ms = 0.08 + max(0.0, since / per_ms - 8) * 0.1
        width = max(1, int(min(finest_ms * per_ms, coarsest_ms * per_ms, period / 24)))
        edges.append(min([edges[-1] + width, *(lag for lag in fixed if lag > edges[-1])]))
    edges_ms = (np.array([*(edge for edge in edges if edge < span - 0.5), span]) - 0.5) / per_ms
    clean_ms = ((first - 0.5) / per_ms, (last - 0.5) / per_ms)
    level = (0.7 * first + 0.3 * last, float(last))
    if rules.method == "none" or last - first < 2:
        level = (0.0, span)
    elif anchors and max(anchors) < span:
        level = (min(anchors), max(anchors) + 1)
    return LagGrid(
        timing="tracked" if spike else "nominal",
        sample_ms=1 / per_ms,
        period_ms=period / per_ms,
        edges_ms=edges_ms,
        clean_ms=clean_ms,
        level_ms=((level[0] - 0.5) / per_ms, (level[1] - 0.5) / per_ms),
        burst_ms=1000 * segment.burst_span_s,
    )


def _anchors(rules: Artifact, period: float, per_ms: float) -> list[int]:
    if rules.method == "anchor":
        return [min(round(period * (1 - ANCHOR_SHARE)), int(period) - 1)]
    if rules.method != "interpolate":
        return []
    left = max(0, min(round(period - rules.before_us / 1000 * per_ms), int(period) - 1))
    return [min(round(rules.after_us / 1000 * per_ms), left), left]
