"""The bins of lag after a pulse in which the signal is summed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Concatenate, ParamSpec, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from edge.engine.arrays import ROUNDING, Complexes, Floats
from edge.engine.epochs.time_constants import bank_ms
from edge.engine.pulses.shape import PulseShape
from edge.engine.pulses.timing import Intervals
from protocol.plan import Segment, window_ms

_Rest = ParamSpec("_Rest")
_Value = TypeVar("_Value")

# The amplifier's filter needs time to settle after a pulse. The clean stretch starts at least this long after the
# pulse's end. Tuned.
_SETTLE_MS = 0.06
# The filter is given this many samples to settle, where that is longer than `_SETTLE_MS`. A fifth-order sinc filter
# spans five samples, and a resampled or band-limited stream spreads a pulse over more. Tuned.
_SETTLE_SAMPLES = 16.0
# A short interval can't spare all of `_SETTLE_SAMPLES`, so they are limited to this share of the interval. Tuned.
_SETTLE_SHARE = 0.1
_BEFORE_POWER_UP_MS = 0.03  # the search's stride, and half as much again, by which it may find a frame late
_SPARE_MS = 3.0  # a window is worth cutting out of its interval only if this much more is left
# Bins are this wide just after the pulse's end, where the tail is steepest. Tuned.
_FINEST_MS = 0.015
# Later bins are wider by this share of the time since the pulse's end, so that a decay of any time constant spans
# several bins. Tuned.
_GROWTH = 0.12
# Bins grow no wider than this until `_WAVES_END_MS`. This width gives a 3 kHz wave four bins a cycle. Tuned.
_COARSEST_MS = 0.08
# The brainstem's last wave is over this long after the pulse's end, so the bins may grow again from there.
_WAVES_END_MS = 8
# After `_WAVES_END_MS`, bins widen by this share of the time since then, because no fast wave is left to resolve.
_LATE_GROWTH = 0.1
# Nothing is measured within a burst, so the bins there are widened by the burst's length divided by this number. They
# are still no wider than `_COARSEST_MS`.
_BINS_IN_A_BURST = 10
# An interval has at least this many bins, if it has that many samples. A fit of four decays and their slopes needs a
# dozen bins.
_FEWEST_BINS = 24
_LEVEL_SKIPS = 0.3  # of the clean stretch, where the tail is steepest. Tuned.
# A curve is as smooth as a tail if these decays fit it. They cover the usual tails, and the last is a constant.
_SMOOTH_DECAYS_MS = np.append(bank_ms(0.1, 3.0, per_decade=3), np.inf)
_CLICK_MS = 0.5  # a click, and what its transducer leaks electrically, is over by then
# The waves after a sound come up to this much later than after a pulse: wave V is at 5.5 to 8.5 ms, and not at 4.
_SOUND_DELAY_MS = 3.3

UNREMOVED, BLANKING = "none", "blanking"


@dataclass(frozen=True)
class GridNeeds:
    """What an artifact method asks of the bins."""

    method: str
    anchors: Callable[[float, float], list[int]] | None = None
    """From the period in samples and the samples per ms, the lags that must each be a bin of one sample."""
    keeps_pulses: bool = False
    """Whether even a pulse's level is taken over its whole interval."""

    @property
    def level_method(self) -> str:
        """What the method amounts to for a pulse's level. No tail is subtracted from that."""
        return self.method if self.anchors or self.keeps_pulses else BLANKING


@dataclass(frozen=True, eq=False)
class LagGrid:
    """Bins over one interval, from a pulse's onset. Segments with the same pulses share one."""

    intervals: Intervals
    sample_ms: float
    period_ms: float
    edges_ms: Floats
    """(bins + 1,): the lags at which the bins begin and end."""
    clean_ms: tuple[float, float]
    """From where the pulse has gone to where the next power-up frame starts."""
    level_ms: tuple[float, float]
    """The stretch whose mean is a pulse's level, which stands for the whole interval in slow measures."""
    level_method: str = UNREMOVED
    """The artifact removal that taking the level over `level_ms` amounts to, by its name in the results."""
    burst_ms: float = 0.0
    pulsed: bool = True
    """Whether there are pulses, seen or not."""
    pulse_end_ms: float = 0.0

    @cached_property
    def lags_ms(self) -> Floats:
        """(bins,): the lag at the centre of each bin."""
        return (self.edges_ms[1:] + self.edges_ms[:-1]) / 2

    @cached_property
    def widths_ms(self) -> Floats:
        """(bins,): the width of each bin."""
        return np.diff(self.edges_ms)

    @cached_property
    def clean_bins(self) -> slice:
        """The bins within `clean_ms`."""
        return self.bins(*self.clean_ms)

    @property
    def tracked(self) -> bool:
        """Whether the intervals start at pulses that were seen."""
        return self.intervals == "tracked"

    @property
    def sound_delay_ms(self) -> float:
        """How much later waves may come, for the ear's own delay."""
        return _SOUND_DELAY_MS * (self.intervals == "sound")

    @property
    def periodic(self) -> bool:
        """Whether the bins span the whole interval, and not just a window after each pulse or burst."""
        return math.isclose(self.edges_ms[-1] - self.edges_ms[0], self.period_ms)

    @cached_property
    def smoother(self) -> Floats:
        """(clean bins, clean bins): projects onto curves as smooth as a tail."""
        since_ms = self.lags_ms[self.clean_bins] - self.clean_ms[0]
        basis = np.linalg.qr(np.exp(-since_ms[:, None] / _SMOOTH_DECAYS_MS))[0]
        return np.asarray(basis @ basis.T)

    def bins(self, from_ms: float, to_ms: float) -> slice:
        """The bins that lie wholly between two lags."""
        first = int(self.edges_ms.searchsorted(from_ms - ROUNDING))
        stop = int(self.edges_ms.searchsorted(to_ms + ROUNDING, "right")) - 1
        return slice(first, max(first, stop))

    def phasor_weights(self, frequency_hz: float, bins: slice = slice(None)) -> Complexes:
        """(bins,): weights that turn a demodulated profile into a sinusoid's phasor.

        They use only the given bins, or all bins if that slice is empty.
        """
        response, widths_ms = self.sinusoid(frequency_hz), np.zeros(len(self.lags_ms))
        widths_ms[bins] = self.widths_ms[bins]
        weights = (widths_ms if widths_ms.any() else self.widths_ms) * response.conj()
        return np.asarray(weights / (weights @ response))

    def bin_at(self, lag_ms: float) -> int:
        """The bin that holds a lag."""
        return min(max(int(self.edges_ms.searchsorted(lag_ms)) - 1, 0), len(self.lags_ms) - 1)

    def edges_of(self, bins: slice) -> Floats:
        """(chosen bins + 1,): the lags at which these bins begin and end, in ms."""
        return self.edges_ms[bins.start : bins.stop + 1]

    def sinusoid(self, frequency_hz: float) -> Complexes:
        """(bins,): what the bins read for a unit phasor, including the loss from averaging over each bin."""
        cycles_per_ms = frequency_hz / 1000
        # Frames lie on whole samples. Pulses fall between them, which adds linear interpolation.
        sampling = np.sinc(cycles_per_ms * self.sample_ms) ** (-1 if self.intervals == "frames" else 1)
        at_centres = np.exp(2j * np.pi * cycles_per_ms * self.lags_ms)
        return np.asarray(at_centres * np.sinc(cycles_per_ms * self.widths_ms) * sampling)


def length(bins: slice) -> int:
    """How many bins a slice holds."""
    return int(bins.stop - bins.start)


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


def frame_grid(sample_rate_hz: float, frame_samples: float, pulsed: bool) -> LagGrid:
    """One bin of a few whole samples."""
    sample_ms = 1000 / sample_rate_hz
    span_ms = (-0.5 * sample_ms, (frame_samples - 0.5) * sample_ms)
    edges_ms = np.array(span_ms)
    return LagGrid("frames", sample_ms, frame_samples * sample_ms, edges_ms, span_ms, span_ms, pulsed=pulsed)


def sound_grid(sample_rate_hz: float, segment: Segment, pulsed: bool) -> LagGrid:
    """Even bins over the window after one sound."""
    sample_ms, length_ms = (
        1000 / sample_rate_hz,
        min(window_ms(segment) or math.inf, 1000 * segment.duration_s),
    )
    width_samples = max(1, int(_COARSEST_MS / sample_ms))
    edges_ms = (np.arange(0, max(length_ms / sample_ms, 2), width_samples) - 0.5) * sample_ms
    clean_ms = min(_CLICK_MS, float(edges_ms[-2])), float(edges_ms[-1])
    # No next sound is in sight, so the interval is taken to be longer than the window.
    return LagGrid("sound", sample_ms, 2 * length_ms, edges_ms, clean_ms, clean_ms, pulsed=pulsed)


def pulse_grid(
    sample_rate_hz: float, period_samples: float, shape: PulseShape | None, segment: Segment, needs: GridNeeds
) -> LagGrid:
    """Bins that are narrow where the tail is steep. Lags here are in samples.

    Widths are whole samples, so that a decay stays exactly a decay wherever a pulse falls between samples.
    """
    per_ms = sample_rate_hz / 1000
    pulse_end, clean_start, clean_stop = 0.0, 0, math.floor(period_samples)
    if shape:
        pulse_end = shape.end_lag_samples
        settle = max(2.0, _SETTLE_MS * per_ms, min(_SETTLE_SAMPLES, _SETTLE_SHARE * period_samples))
        clean_start = math.ceil(pulse_end + settle)
        lead = shape.power_up_samples + max(1.0, _BEFORE_POWER_UP_MS * per_ms)
        clean_stop = math.floor(period_samples - lead)
    span = period_samples
    if (wanted_ms := window_ms(segment)) and period_samples > pulse_end + (wanted_ms + _SPARE_MS) * per_ms:
        span = clean_stop = math.ceil(pulse_end + wanted_ms * per_ms)
    anchors = needs.anchors(period_samples, per_ms) if needs.anchors else []
    fixed_edges = sorted({clean_start, clean_stop, *anchors, *(lag + 1 for lag in anchors)})

    edges, burst_ms = [0], 1000 * segment.burst_span_s
    while edges[-1] < span:
        width_ms = _width_ms((edges[-1] - pulse_end) / per_ms, burst_ms)
        width = max(1, int(min(width_ms * per_ms, period_samples / _FEWEST_BINS)))
        edges.append(min([edges[-1] + width, *(lag for lag in fixed_edges if lag > edges[-1])]))

    level: tuple[float, float]
    if needs.keeps_pulses or clean_stop - clean_start < 2:
        level, level_method = (0.0, span), UNREMOVED
    elif anchors and max(anchors) < span:
        level, level_method = (min(anchors), max(anchors) + 1), needs.level_method
    else:
        level_start = (1 - _LEVEL_SKIPS) * clean_start + _LEVEL_SKIPS * clean_stop
        level, level_method = (level_start, clean_stop), BLANKING

    def in_ms(lag: float) -> float:
        return (lag - 0.5) / per_ms  # a sample starts half a sample before its time

    return LagGrid(
        intervals="tracked" if shape else "nominal",
        sample_ms=1 / per_ms,
        period_ms=period_samples / per_ms,
        edges_ms=np.array([*(in_ms(edge) for edge in edges if edge < span - 0.5), in_ms(span)]),
        clean_ms=(in_ms(clean_start), in_ms(clean_stop)),
        level_ms=(in_ms(level[0]), in_ms(level[1])),
        level_method=level_method if shape else UNREMOVED,
        burst_ms=burst_ms,
        pulse_end_ms=pulse_end / per_ms,
    )


def _width_ms(since_pulse_ms: float, burst_ms: float) -> float:
    grown_ms = _GROWTH * since_pulse_ms if since_pulse_ms > 0 else burst_ms / _BINS_IN_A_BURST
    coarsest_ms = _COARSEST_MS + _LATE_GROWTH * max(0.0, since_pulse_ms - _WAVES_END_MS)
    return min(_FINEST_MS + grown_ms, coarsest_ms)
