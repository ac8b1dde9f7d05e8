"""What an artifact method is, what it is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from edge.engine.arrays import Complexes, Floats, Ints, Numbers
from edge.engine.epochs.grid import GridNeeds, LagGrid
from edge.engine.input.channels import Channels
from protocol.plan import Artifact
from protocol.results import Notice

# Where a window has no end to draw a line from, it starts here: before any power-up frame.
_BEFORE_BURST_MS = 0.5


@dataclass(frozen=True, eq=False)
class LagProfile:
    """One segment's mean by lag: plain where `frequency_hz` is 0, and demodulated otherwise."""

    values_uv: Numbers
    """(channels, bins): the mean over the epochs, in each bin of lag. It is complex in a demodulated profile."""
    epochs: Ints
    """(channels,): how many epochs each channel's mean holds."""
    frequency_hz: float = 0.0


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the segments of one group have shown so far."""

    grid: LagGrid
    channels: Channels
    rules: Artifact
    """The plan's table, for a method that has keys of its own."""
    profiles: list[LagProfile]
    noise_uv: Floats
    """(channels, samples, bins): samples of one epoch's noise in a plain profile."""
    per_pulse: bool
    """Whether a measure needs the cleaned average pulse."""

    @property
    def average_pulse_uv(self) -> Floats:
        """(channels, bins): the plain profiles, averaged over the segments."""
        plain = [profile for profile in self.profiles if not profile.frequency_hz]
        epochs = np.maximum(sum(profile.epochs for profile in plain), 1)
        return np.asarray(sum(profile.values_uv * (profile.epochs / epochs)[:, None] for profile in plain))


@dataclass(eq=False)
class FittedTail:
    """The decays on one channel, for the live signal and the template."""

    bins: slice
    """Those that were fitted."""
    taus_ms: Floats
    """(decays,): the time constants."""
    shapes: Floats
    """(bins from the first of `bins` to the grid's end, decays)."""
    amplitudes_uv: Floats
    """(decays,): in the evidence's average pulse, at the start of `bins`."""
    solver: Floats
    """(decays, bins of the grid): takes a change of the average pulse to the change of those amplitudes."""


@dataclass(eq=False)
class Removal:
    """A method, ready to apply on one channel. With only a name and a grid, it leaves the signal as it is."""

    method: str
    """The name that results carry."""
    grid: LagGrid
    blank_ms: tuple[float, float] | None = None
    """The lags of the two ends of the line that replaces each pulse. The first is negative."""
    tail: FittedTail | None = None
    cleaning: Floats | None = None
    """(bins, bins): takes the plain profile to the cleaned one."""
    difference_cleaning: Floats | None = None
    """(bins, bins): is applied to ipsi minus contra, and the result is added."""
    notices: list[Notice] = field(default_factory=list)

    def steady_weights(self, frequency_hz: float) -> Complexes:
        """(bins,): the weights on a demodulated profile that give the response's phasor."""
        return self.grid.phasor_weights(frequency_hz)


@dataclass(frozen=True)
class FixedMethod:
    """A method that the plan alone decides. It is the same on every channel."""

    removal: Callable[[LagGrid, Artifact], Removal]
    anchors: Callable[[Artifact, float, float], list[int]] | None = None
    """From the plan, the period in samples and the samples per ms: the lags that it needs as single samples."""
    keeps_pulses: bool = False


RemovalByChannel = Callable[[int], Removal]
"""Works out the removal for a channel's index. The caller may pause between channels."""


@dataclass(frozen=True)
class FittedMethod:
    """A method that learns from the epochs. It gives a removal for each channel."""

    fit: Callable[[Evidence], RemovalByChannel] | None
    """None for `auto`, which every group fits anyway, as the reference for the other methods."""


def grid_needs(method: FixedMethod | FittedMethod, rules: Artifact) -> GridNeeds:
    """What a method asks of the bins."""
    if isinstance(method, FittedMethod):
        return GridNeeds(rules.method)
    return GridNeeds(
        rules.method, partial(method.anchors, rules) if method.anchors else None, method.keeps_pulses
    )


def line_across(grid: LagGrid, first: int, last: int, frequency_hz: float = 0.0) -> Numbers:
    """(bins, bins): keeps the bins `first` to `last`, and joins `last` to the next pulse's `first` by a line.

    In a profile that is demodulated at a frequency, the next interval is this one rotated.
    """
    lags_ms, period_ms = grid.lags_ms, grid.period_ms
    rotation = np.exp(2j * np.pi * frequency_hz * period_ms / 1000) if frequency_hz else 1.0
    matrix = np.eye(len(lags_ms), dtype=type(rotation))
    before, after = np.arange(first), np.arange(last + 1, len(lags_ms))
    matrix[before], matrix[after] = 0, 0
    if not grid.periodic:
        matrix[before, first], matrix[after, last] = 1, 1
        return matrix
    length_ms = lags_ms[first] + period_ms - lags_ms[last]
    along = (lags_ms[before] + period_ms - lags_ms[last]) / length_ms
    matrix[before, last] += (1 - along) / rotation
    matrix[before, first] += along
    along = (lags_ms[after] - lags_ms[last]) / length_ms
    matrix[after, last] += 1 - along
    matrix[after, first] += along * rotation
    return matrix


def blank_ms(grid: LagGrid, first: int, last: int) -> tuple[float, float]:
    """The ends of that line, as `Removal.blank_ms` gives them."""
    before_ms = grid.lags_ms[last] - grid.period_ms if grid.periodic else -_BEFORE_BURST_MS
    return float(before_ms), float(grid.lags_ms[first])
