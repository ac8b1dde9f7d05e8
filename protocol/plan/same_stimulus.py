"""The one definition of "the same stimulus".

Two segments play the same stimulus if they agree in every key that reaches the listener. A comparison names the
aspects that it lets differ. So a key that is added to the plan tells stimuli apart until someone says otherwise.
"""

from collections.abc import Hashable
from typing import Literal

from protocol.plan.trials import Segment

Aspect = Literal["level", "rate", "modulation_frequency", "burst_length"]

_KEYS: dict[Aspect, tuple[str, ...]] = {
    "level": ("current_ua", "threshold_ua", "modulation_depth"),
    "rate": ("rate_pps",),
    "modulation_frequency": ("modulation_hz",),
    "burst_length": ("burst_pulses", "burst_rate_pps"),
}
_NOT_PLAYED = {"name", "duration_s", "measures", "whole_cycles", "control"}
# Rounding to whole cycles moves a rate by up to half a pulse per segment: this much, for 330 pulses.
_RATE_TOLERANCE = 0.0015


def stimulus(segment: Segment, *apart_from: Aspect) -> Hashable:
    """A value that is equal for segments that play the same stimulus, apart from these aspects."""
    keys = segment.model_dump(exclude=_NOT_PLAYED)
    keys |= {"rate_pps": segment.played_rate_pps, "modulation_hz": segment.played_modulation_hz}
    if not segment.modulation_hz:
        keys |= {"threshold_ua": None, "modulation_depth": None}
    if segment.burst_pulses == 1:
        keys["burst_rate_pps"] = None
    free = {key for aspect in apart_from for key in _KEYS[aspect]}
    return tuple((key, value) for key, value in keys.items() if key not in free)


def same_rate(first: Segment, second: Segment) -> bool:
    """Whether two pulse rates differ by no more than rounding to whole cycles explains."""
    first_pps, second_pps = first.played_rate_pps or 0.0, second.played_rate_pps or 0.0
    return abs(first_pps - second_pps) <= _RATE_TOLERANCE * first_pps


def starts_alike(shorter: Segment, longer: Segment) -> bool:
    """Whether each of `longer`'s bursts is one of `shorter`'s, followed by more pulses."""
    return (
        shorter.burst_pulses < longer.burst_pulses
        and (shorter.burst_pulses == 1 or shorter.burst_rate_pps == longer.burst_rate_pps)
        and same_rate(shorter, longer)
        and stimulus(shorter, "burst_length", "rate") == stimulus(longer, "burst_length", "rate")
    )
