"""Turns a plan into what a device will really deliver."""

import math
from typing import Any

import numpy as np

from hal.stimulator.profiles import Profile
from hal.stimulator.train import Train
from protocol.adapter import MAX_PULSES, Phase, Program, PulseTable, TrialTables
from protocol.errors import InputError
from protocol.plan import Plan, Segment, measures_following
from protocol.plan.pulse_schedule import current_range_ua, phases
from protocol.plan.sound import SoundKeys
from protocol.wire.validation import validated

# Of the whole pulse. For 25 µs phases that is 174 µs, and Gransier 2024 found 144 ample.
_POWER_UP_PULSES = 3
_LONGEST_POWER_UP_US = 2000.0  # bounds the frame at low rates, where there is always room
_NEARLY = 0.99  # half a level
_ALTERNATION_STRETCH = 1.004  # an AC-FR's segments must stay within 1% of each other


def quantise(plan: Plan, profile: Profile, epochs: int, pause_s: float = 0.0) -> tuple[Plan, Program]:
    """The plan as it will be delivered, and the program that delivers it. Only the gate may pass it on."""
    if plan.stimulated not in (set(), {"left"}, {"right"}):
        mend = 'give every segment implant = "left", or every one "right"'
        raise InputError(f"a stimulator drives one implant, and the plan stimulates both; {mend}", "refused")
    if sum(segment.pulse_count * segment.burst_pulses for segment in plan.segments) > MAX_PULSES:
        raise InputError(f"a plan's segments hold at most {MAX_PULSES:,} pulses; shorten them", "refused")
    fields = plan.model_dump()
    for trial, trial_fields in zip(plan.trial, fields["trial"], strict=True):
        alternates = bool(measures_following("alternation", trial.segment))
        for segment, segment_fields in zip(trial.segment, trial_fields["segment"], strict=True):
            segment_fields |= _delivered(segment, profile, keep_duration=alternates)
    delivered = validated(Plan, fields, f"the plan, on the {profile.name} grid,", "refused")
    trials = [
        TrialTables(trigger=t.trigger, repeat=t.repeat, tables=[_table(each, profile) for each in t.segment])
        for t in delivered.trial
    ]
    pause_ticks = profile.ticks(pause_s * 1e6)
    return delivered, Program(tick_us=profile.tick_us, trials=trials, pause_ticks=pause_ticks, epochs=epochs)


def _delivered(segment: Segment, profile: Profile, keep_duration: bool) -> dict[str, Any]:
    def on_grid_us(time_us: float) -> float:
        return round(profile.ticks(time_us) * profile.tick_us, 6)

    def period_us(rate_pps: float) -> float:
        """Rounded up, so that no rate is higher than was asked for."""
        return math.ceil(1e6 / rate_pps / profile.tick_us - 1e-6) * profile.tick_us

    duration_s = on_grid_us(segment.duration_s * 1e6) / 1e6
    if not segment.played_rate_pps:
        # Silence has no polarity, so any adapter may play it.
        polarity = "cathodic" if segment.polarity == "alternating" else segment.polarity
        return {"duration_s": duration_s, "polarity": polarity}
    if segment.electrode is None or segment.current_ua is None:
        raise InputError(f"segment {segment.name!r} needs electrode and current_ua to be played", "refused")
    if segment.current_ua > profile.currents_ua[-1] or segment.threshold_ua > segment.current_ua:
        raise InputError(
            f"segment {segment.name!r} needs threshold_ua <= current_ua <= {profile.currents_ua[-1]:g}, "
            f"the most that {profile.name} gives",
            "refused",
        )
    if segment.current_ua == 0 and profile.currents_ua[0] > 0:
        raise InputError(
            f"segment {segment.name!r} asks for no current, and the least that {profile.name} gives is "
            f"{profile.lowest_ua:.3g} µA, even at level 0; ask for that, or leave rate_pps out for silence",
            "refused",
        )
    if 0 < segment.current_ua < _NEARLY * profile.lowest_ua:
        raise InputError(
            f"segment {segment.name!r} asks for {segment.current_ua:g} µA, and the least that {profile.name} gives "
            f"is {profile.lowest_ua:.3g}; raise current_ua, or leave rate_pps out for silence",
            "refused",
        )
    interval_us = period_us(segment.played_rate_pps)
    whole_intervals_s = segment.pulse_count * interval_us / 1e6
    if not keep_duration or whole_intervals_s <= duration_s * _ALTERNATION_STRETCH:
        duration_s = whole_intervals_s
    modulation_hz = segment.played_modulation_hz
    cycles = (modulation_hz or 0) * segment.duration_s
    if round(cycles) and abs(cycles - round(cycles)) < 1e-3:
        modulation_hz = round(cycles) / duration_s
    lowest_ua, highest_ua = profile.nearest_ua(current_range_ua(segment)).tolist()
    return {
        "duration_s": duration_s,
        "rate_pps": 1e6 / interval_us,
        "modulation_hz": modulation_hz,
        "whole_cycles": False,
        "burst_rate_pps": segment.burst_rate_pps and 1e6 / period_us(segment.burst_rate_pps),
        "phase_us": on_grid_us(segment.phase_us),
        "gap_us": on_grid_us(segment.gap_us),
        "power_up_us": on_grid_us(segment.power_up_us or _needed_power_up_us(segment, profile, interval_us)),
        "current_ua": highest_ua,
        "threshold_ua": lowest_ua if modulation_hz else 0.0,
        "modulation_depth": 1.0,
    }


def _needed_power_up_us(segment: Segment, profile: Profile, interval_us: float) -> float:
    """For a segment that gives no frame. Where the interval has too little room, the gate says so."""
    if 1e6 / interval_us >= profile.power_up_below_pps:
        return 0.0
    pulse_us = phases(segment)[-1][1]
    room_us = interval_us - 1e6 * segment.burst_span_s - pulse_us - 2 * profile.min_pulse_gap_us
    return max(0.0, min(_POWER_UP_PULSES * pulse_us, room_us, _LONGEST_POWER_UP_US))


def _table(segment: Segment, profile: Profile) -> PulseTable:
    train = Train.of(segment)
    return PulseTable(
        duration_ticks=profile.ticks(segment.duration_s * 1e6),
        electrode=segment.electrode if segment.rate_pps else None,
        return_electrode=segment.return_electrode,
        phases=[
            Phase(start_ticks=profile.ticks(start), length_ticks=profile.ticks(end - start), sign=sign)
            for start, end, sign in (phases(segment) if segment.rate_pps else [])
        ],
        power_up_ticks=profile.ticks(segment.power_up_us),
        burst_pulses=segment.burst_pulses,
        onset_ticks=np.rint(train.onsets_s * 1e6 / profile.tick_us).astype(int).tolist(),
        levels=profile.table_levels(train.currents_ua).tolist(),
        # An adapter of protocol 1 refuses these keys.
        segment=segment.model_copy(update=dict.fromkeys(("implant", *SoundKeys.model_fields))),
        inverted=(train.signs != train.signs[:1]).tolist() if segment.polarity == "alternating" else None,
    )
