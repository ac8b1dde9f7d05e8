"""A listener's ceilings on one device, and the slips of the keyboard that they are checked for."""

import math
from dataclasses import dataclass, fields, replace
from itertools import permutations

from hal.stimulator.profiles import ROUNDING, Profile
from protocol.errors import InputError
from protocol.plan.pulse_schedule import phase_signs
from protocol.stimulation import Ceiling, Limits


@dataclass(frozen=True)
class Form:
    """All that bears on loudness but the current. Past `path`, more of anything is taken to be louder."""

    path: tuple[int | None, int | None, tuple[int, ...]]
    """The electrode, its return, and the signs of the phases."""
    rate_pps: float
    phase_us: float
    gap_us: float
    burst_pulses: int
    burst_rate_pps: float
    """0 for single pulses."""

    def covers(self, other: "Form") -> bool:
        """Whether, at one current, this is at least as loud as `other`."""
        return self.path == other.path and all(
            getattr(other, each.name) <= getattr(self, each.name) * ROUNDING for each in fields(self)[1:]
        )

    def inverted(self) -> "Form":
        """The same in the other polarity."""
        electrode, return_electrode, signs = self.path
        return replace(self, path=(electrode, return_electrode, tuple(-sign for sign in signs)))

    def __str__(self) -> str:
        bursts = f" in bursts of {self.burst_pulses} at {self.burst_rate_pps:g} pps" * (self.burst_pulses > 1)
        return (
            f"electrode {self.path[0]} at {self.rate_pps:.6g} pps, phases of {self.phase_us:g} µs and gaps of "
            f"{self.gap_us:g} µs{bursts}"
        )


@dataclass(frozen=True)
class Bound:
    """One ceiling, in µA whatever it was typed in."""

    form: Form
    start_ua: float
    ceiling_ua: float


def bounds_of(limits: Limits, profile: Profile) -> list[Bound]:
    """The ceilings, or an InputError that names the first one that can't be what was meant."""
    if limits.profile not in (None, profile.name):
        raise _slip(
            f"the limits were made for {limits.profile}, and the device is {profile.name}; check the file"
        )
    bounds = [_bound(ceiling, profile) for ceiling in limits.ceiling]
    for number, bound in enumerate(bounds, 1):
        if fault := _impossible(bound, profile) or _implausible(bound, limits):
            raise _slip(f"ceiling {number} (electrode {bound.form.path[0]}) {fault}")
    _check_against_each_other(bounds)
    return bounds


def _slip(message: str) -> InputError:
    return InputError(message, "bad_limits")


def _bound(ceiling: Ceiling, profile: Profile) -> Bound:
    form = Form(
        path=(ceiling.electrode, ceiling.return_electrode, phase_signs(ceiling.shape, ceiling.polarity)),
        rate_pps=ceiling.rate_pps,
        phase_us=ceiling.phase_us,
        gap_us=ceiling.gap_us,
        burst_pulses=ceiling.burst_pulses,
        burst_rate_pps=(ceiling.burst_rate_pps or 0.0) if ceiling.burst_pulses > 1 else 0.0,
    )
    if ceiling.start_level is None or ceiling.ceiling_level is None:
        assert ceiling.start_ua is not None
        assert ceiling.ceiling_ua is not None
        return Bound(form, ceiling.start_ua, ceiling.ceiling_ua)
    ranges, levels = profile.ranges_ua.shape
    subject = f"electrode {ceiling.electrode}'s ceiling"
    if (ceiling.current_range is None) != (ranges == 1):
        mend = (
            "has no current_range; take it out" if ranges == 1 else f"needs current_range, 0 to {ranges - 1}"
        )
        raise _slip(f"{subject} is in levels, and on {profile.name} that {mend}")
    if ceiling.ceiling_level >= levels:
        raise _slip(
            f"{subject} is level {ceiling.ceiling_level}, and {profile.name} ends at {levels - 1}; correct it"
        )
    currents_ua = profile.ranges_ua[ceiling.current_range or 0]
    return Bound(form, float(currents_ua[ceiling.start_level]), float(currents_ua[ceiling.ceiling_level]))


def _impossible(bound: Bound, profile: Profile) -> str | None:
    """A ceiling was found by playing it. One that this device can't play is mistyped, or is another device's."""
    form, (shortest_us, longest_us) = bound.form, profile.phase_us
    electrode, return_electrode, signs = form.path
    pulse_us = len(signs) * (form.phase_us + form.gap_us) - form.gap_us + profile.min_pulse_gap_us
    burst_us = pulse_us + (form.burst_pulses - 1) * 1e6 / (form.burst_rate_pps or math.inf)
    faults = [
        (
            bound.ceiling_ua > profile.currents_ua[-1] * ROUNDING,
            f"is {bound.ceiling_ua:g} µA, and the device gives at most {profile.currents_ua[-1]:g}",
        ),
        (
            bound.start_ua * ROUNDING < profile.lowest_ua,
            f"starts at {bound.start_ua:g} µA, and the device gives at least {profile.lowest_ua:.3g}",
        ),
        (
            max(electrode or 0, return_electrode or 0) > profile.electrodes,
            f"names an electrode that the device, with {profile.electrodes}, lacks",
        ),
        (return_electrode and not profile.bipolar, "is bipolar, and the device is monopolar"),
        (
            not shortest_us <= form.phase_us <= longest_us,
            f"has phases of {form.phase_us:g} µs, and the device gives {shortest_us:g} to {longest_us:g}",
        ),
        (
            form.gap_us < profile.min_gap_us,
            f"has gaps of {form.gap_us:g} µs, and the device needs {profile.min_gap_us:g}",
        ),
        (
            pulse_us * form.burst_rate_pps > 1e6 or burst_us * form.rate_pps > 1e6,
            "has a rate at which its pulses would run into each other",
        ),
    ]
    mend = f"so {profile.name} can't have established it; look for a slip, or for another device's limits"
    return next((f"{fault}, {mend}" for found, fault in faults if found), None)


def _implausible(bound: Bound, limits: Limits) -> str | None:
    range_db = 20 * math.log10(bound.ceiling_ua / bound.start_ua)
    if range_db * ROUNDING < limits.max_range_db:
        return None
    return (
        f"is {bound.ceiling_ua:g} µA, {range_db:.0f} dB above its start of {bound.start_ua:g}, as if a digit had "
        "slipped in; correct it, or raise max_range_db if it is right"
    )


def _check_against_each_other(bounds: list[Bound]) -> None:
    """A louder stimulus can't be comfortable at a higher current, and the higher ceiling would silently win."""
    by_path: dict[object, list[tuple[int, Bound]]] = {}
    for number, bound in enumerate(bounds, 1):
        by_path.setdefault(bound.form.path, []).append((number, bound))
    for on_one_path in by_path.values():
        for (first, louder), (second, softer) in permutations(on_one_path, 2):
            if louder.ceiling_ua > softer.ceiling_ua * ROUNDING and louder.form.covers(softer.form):
                raise _slip(
                    f"ceilings {first} and {second} both cover {softer.form}, one with {louder.ceiling_ua:.5g} µA "
                    f"and the other with {softer.ceiling_ua:.5g}; keep the one that is right"
                )
