"""How one segment is cut into intervals, and which segments have pulses alike."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.pulses.shape import PulseShape
from protocol.plan import Plan, Segment, window_ms
from protocol.plan.measures import NEEDS
from protocol.plan.pulse_schedule import pulse_schedule
from protocol.plan.same_stimulus import same_rate, stimulus

Intervals = Literal["tracked", "nominal", "sound", "frames"]
"""Intervals start at pulses that are followed; or at the plan's, unseen; or at a sound; or evenly."""

FEWEST_FOR_A_RATE = 5  # pulses; the search needs three, and loses one at each end
# Pulses are tracked only if an interval holds at least this many samples. Tracking needs a few samples of the pulse,
# and a few of the quiet before the next pulse.
SAMPLES_TO_TRACK = 8
# Pulses that aren't tracked can still be cut at their planned times, if an interval holds at least this many samples.
# Below that, the segment is cut into even frames.
SAMPLES_TO_CUT = 4
# A search for pulses covers this much signal. That holds 19 pulses at 126 pps, and 5 cycles of a modulation at 34 Hz.
_SEARCH_S = 0.15
# At low pulse rates, a search covers this many intervals instead, so that it still holds several pulses.
_SEARCH_INTERVALS = 4.5
# An epoch with no pulses to cut at is cut into about this many frames, as far as `_FRAME_RATES_HZ` allows.
_FRAMES = 4096
# These are the lowest and the highest frame rate. The lowest stays well above the band of cortical responses. Only a
# fast modulation needs more than the highest, and `_FRAMES_PER_CYCLE` then sets the rate.
_FRAME_RATES_HZ = (256.0, 2048.0)
_FRAMES_PER_CYCLE = 8  # so that the third harmonic of a modulation doesn't alias
_PLACE_DECIMALS = 6  # drops the rounding of time × rate, so that an even train's places are whole numbers


@dataclass(eq=False)
class PulseTiming:
    """What is known of one segment's pulses. Finished epochs refine the period and the offset."""

    intervals: Intervals
    pulsed: bool
    """Whether there are pulses, seen or not."""
    shape: PulseShape | None
    """Known where they are tracked."""
    group: Hashable
    """Equal for segments whose intervals are alike, and so share bins and an artifact's time constants."""
    period_samples: float
    """The mean interval."""
    period_stim_s: float
    places: Floats
    """(count + 1 or more,): the schedule, as each interval's start in mean intervals after the first."""
    count: int
    """How many intervals an epoch uses."""
    offset_samples: float
    """From where the trigger puts the segment's start to its first pulse."""
    by_edges: bool = False
    """Whether each burst is found by its own edges, and is an epoch: there is no trigger, or no even pace."""
    off_rate: float = 0.0
    """How far the rate is from the plan's, as a share of it, where that is too far for a clock."""
    signs_vary: bool = False
    """Whether pulses of both polarities have been seen."""
    first_is_certain: bool = True
    epochs: int = 0
    losses: int = 0
    """Epochs in a row whose pulses weren't where they should be."""


def search_s(segment: Segment) -> float:
    """How much signal is searched for a segment's pulses, where the segment lasts that long."""
    return max(_SEARCH_S, _SEARCH_INTERVALS / (segment.played_rate_pps or math.inf))


def is_one_sound(segment: Segment) -> bool:
    """A click or the like, whose waves are measured, with no pulses."""
    return bool(window_ms(segment)) and not segment.rate_pps


def frame_samples(segment: Segment, sample_rate_hz: float) -> int:
    """The length of the frames that stand in for intervals where there are no pulses to cut at."""
    if is_one_sound(segment):
        return int(segment.duration_s * sample_rate_hz)
    frame_rate_hz = min(max(_FRAMES / segment.duration_s, _FRAME_RATES_HZ[0]), _FRAME_RATES_HZ[1])
    frame_rate_hz = max(frame_rate_hz, _FRAMES_PER_CYCLE * (segment.played_modulation_hz or 0))
    return max(1, int(sample_rate_hz / frame_rate_hz))


def scheduled_places(segment: Segment, at_least: int) -> Floats:
    """(pulses + 1 or more,): each pulse's time in mean intervals. A train that runs fast goes on evenly."""
    places = np.round(pulse_schedule(segment).time_s * (segment.played_rate_pps or 0.0), _PLACE_DECIMALS)
    return np.append(places, np.arange(len(places), max(len(places), at_least) + 1))


def pulse_group(segment: Segment, plan: Plan) -> Hashable:
    """Equal for segments with the same pulses at the same rate, whatever their level and modulation."""
    rate_from = segment
    if not _needs_exact_rate(segment):
        others = (other for other in plan.segments if not _needs_exact_rate(other))
        rate_from = next(other for other in others if same_rate(segment, other))
    pulses = stimulus(segment, "level", "modulation_frequency", "rate")
    return round(rate_from.played_rate_pps or 0, _PLACE_DECIMALS), window_ms(segment), pulses


def _needs_exact_rate(segment: Segment) -> bool:
    """The harmonics of a pulse rate are read off the shared bins, which must then span its own interval."""
    return any(NEEDS[name].follows == "pulse" and NEEDS[name].harmonics for name in segment.measures)
