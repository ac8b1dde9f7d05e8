"""What a segment's keys mean, pulse by pulse. The stimulator plays this, and the engine expects it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from protocol.plan.stimulus import Shape, TrainPolarity
from protocol.plan.trials import Segment

Sign = Literal[-1, 1]

SIGNS: dict[TrainPolarity, Sign] = {"cathodic": -1, "anodic": 1, "alternating": -1}
"""Of a segment's first pulse."""
_ANODIC_PHASES: dict[Shape, tuple[Sign, ...]] = {"biphasic": (1, -1), "quadraphasic": (-1, 1, 1, -1)}


@dataclass(frozen=True, eq=False)
class PulseSchedule:
    """A segment's pulses, of which a burst counts as one. Each array is (pulses,)."""

    time_s: NDArray[np.float64]
    """After the segment's start, on the stimulator's clock."""
    sign: NDArray[np.int64]
    """-1 for cathodic, and 1 for anodic."""
    current_ua: NDArray[np.float64]
    """0 where the plan gives no current."""
    electrode: NDArray[np.int64]
    """0 where the plan names no electrode."""


def pulse_schedule(segment: Segment) -> PulseSchedule:
    """One pulse at the segment's start, then one per interval. Modulation starts at its lowest current."""
    count = segment.pulse_count
    time_s = np.arange(count) / (segment.played_rate_pps or 1.0)
    lowest_ua, highest_ua = current_range_ua(segment)
    rise = 0.5 - 0.5 * np.cos(2 * np.pi * (segment.played_modulation_hz or 0.0) * time_s)
    sign = np.full(count, SIGNS[segment.polarity])
    if segment.polarity == "alternating":
        sign[1::2] *= -1
    return PulseSchedule(
        time_s=time_s,
        sign=sign,
        current_ua=lowest_ua + (highest_ua - lowest_ua) * rise,
        electrode=np.full(count, segment.electrode or 0),
    )


def current_range_ua(segment: Segment) -> tuple[float, float]:
    """The lowest and highest current. Modulation is linear in current, over a share of the dynamic range."""
    highest_ua = segment.current_ua or 0.0
    depth = segment.modulation_depth if segment.modulation_hz else 0.0
    return highest_ua - depth * max(0.0, highest_ua - segment.threshold_ua), highest_ua


def phase_signs(shape: Shape, polarity: TrainPolarity) -> tuple[Sign, ...]:
    """The sign of each phase of a train's first pulse."""
    return tuple(1 if phase == SIGNS[polarity] else -1 for phase in _ANODIC_PHASES[shape])


def phases(segment: Segment) -> list[tuple[float, float, Sign]]:
    """Each phase of the segment's first pulse: its start and end in µs after the onset, and its sign."""
    pitch_us = segment.phase_us + segment.gap_us
    signs = phase_signs(segment.shape, segment.polarity)
    return [(index * pitch_us, index * pitch_us + segment.phase_us, sign) for index, sign in enumerate(signs)]
