"""A steady state's latency, from its phase in segments at different frequencies."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Protocol, TypeVar

import numpy as np

from edge.engine.measures.context import MeasureContext
from edge.engine.measures.reading import Reading
from edge.engine.measures.sweep import BlankingSweep
from edge.engine.statistics.phase_line import fit_phase_line
from protocol.plan import frequencies_hz
from protocol.results import GroupDelay, SweepPoint

_CLEAR_OF_NOISE = 1.73  # amplitude over noise at which one look gives p = 0.05: √(-ln 0.05)
_FEWEST_DEGREES = 4  # with fewer, the noise is too roughly known for that to hold
_INTERVAL_SDS = 1.96  # 95%


class SteadyState(Protocol):
    """A measure that has a latency across segments."""

    context: MeasureContext
    sweep: BlankingSweep
    generator: Hashable
    """Equal for segments whose responses come from one place in the brain, at one latency."""


_Steady = TypeVar("_Steady", bound=SteadyState)


def by_generator(measures: Iterable[_Steady]) -> list[list[_Steady]]:
    """The measures that share a latency."""
    groups = defaultdict(list)
    for measure in measures:
        groups[measure.generator].append(measure)
    return list(groups.values())


def group_delays(readings: Sequence[Reading], range_ms: tuple[float, float]) -> list[GroupDelay]:
    """Of one generator. As in the papers, it uses the frequencies that stand clear of the noise."""
    # The harmonics of one rate give the delay only to within a whole interval.
    if len({reading.context for reading in readings}) < 2:
        return []
    phasors_uv = np.array([reading.tested.phasor for reading in readings]).T  # (channels, points)
    noise_uv = np.array([reading.noise_uv for reading in readings]).T
    used = np.array([reading.tested.degrees for reading in readings]).T >= _FEWEST_DEGREES
    used &= np.abs(phasors_uv) > _CLEAR_OF_NOISE * noise_uv
    line = fit_phase_line(
        np.array([each.frequency_hz for each in readings]), phasors_uv, noise_uv, used, range_ms
    )
    context, names, delays = readings[0].context, [reading.context.segment.name for reading in readings], []
    for channel, latency_ms, error_ms, chosen in zip(
        context.run.channels.names,
        line.latency_ms.tolist(),
        line.error_ms.tolist(),
        used.tolist(),
        strict=True,
    ):
        segments = list(dict.fromkeys(name for name, is_used in zip(names, chosen, strict=True) if is_used))
        if len(segments) > 1 and math.isfinite(latency_ms + error_ms):
            interval_ms = latency_ms - _INTERVAL_SDS * error_ms, latency_ms + _INTERVAL_SDS * error_ms
            delays.append(
                GroupDelay(
                    measure=context.name,
                    channel=channel,
                    latency_ms=latency_ms,
                    interval_ms=interval_ms,
                    segments=segments,
                )
            )
    return delays


def sweep_points(measures: Sequence[SteadyState], range_ms: tuple[float, float]) -> list[SweepPoint]:
    """Every sweep point of one generator, with the latency of the fundamentals at its length."""
    lines: dict[tuple[str, float], list[tuple[float | None, SweepPoint]]] = defaultdict(list)
    for measure in measures:
        for point in measure.sweep.points():
            frequency_hz = frequencies_hz(measure.context.segment, point.measure)[point.harmonic]
            lines[point.channel, point.after_us].append((frequency_hz, point))
    swept = []
    for pairs in lines.values():
        line_hz, points = zip(*pairs, strict=True)
        phasors_uv = np.array(
            [[point.amplitude_uv * np.exp(1j * np.radians(point.phase_deg)) for point in points]]
        )
        noise_uv = np.array([[point.noise_uv for point in points]])
        used = (np.abs(phasors_uv) > _CLEAR_OF_NOISE * noise_uv) & [point.harmonic == 1 for point in points]
        latency_ms = float(
            fit_phase_line(np.array(line_hz), phasors_uv, noise_uv, used, range_ms).latency_ms[0]
        )
        known = {"latency_ms": latency_ms} if math.isfinite(latency_ms) else {}
        swept += [point.model_copy(update=known) for point in points]
    return swept
