"""The gate that every stimulus passes. It reads the pulse tables that the device is sent, never the plan."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import numpy as np
from numpy.typing import NDArray

from hal.stimulator.ceilings import Bound, Form, bounds_of
from hal.stimulator.joins import Join, joins
from hal.stimulator.profiles import ROUNDING, Profile
from protocol.adapter import Phase, Program, PulseTable
from protocol.errors import InputError
from protocol.stimulation import Limits, SeenTwitch

HEARD_S = 0.25
"""A level counts as played, and so allows the next step, once it has lasted this long."""
POWER_UP_PHASES = 1.5
"""A power-up frame must last at least this many times all of its pulse's phases: for two phases, three times one.

That cured a CIC4's sag on the bench (Gransier 2021).
"""

_MEAN_ROUNDING = 1.02  # one level: two modulations of one depth are rounded differently
# Phases of one sign count as one across a pause of up to this: the longest gap that a quadraphasic pulse may have.
_ONE_PHASE_WITHIN_US = 1000.0


@dataclass(frozen=True)
class Cap:
    """A current that an electrode must stay below, for something that the EEG showed there."""

    current_ua: float
    cause: str


def caps_of(twitches: Iterable[SeenTwitch]) -> dict[int, Cap]:
    """By electrode, for one listener's twitches."""
    return {twitch.electrode: Cap(twitch.current_ua, twitch.cause) for twitch in twitches}


class Gate:
    """One arming's limits, and what has been played under them. Raises InputError for a slip in the limits."""

    def __init__(self, limits: Limits, profile: Profile, caps: dict[int, Cap] | None = None) -> None:
        self.limits, self.profile = limits, profile
        self.caps = dict(caps or {})
        """By electrode."""
        self._bounds = bounds_of(limits, profile)
        self._heard_ua: dict[tuple[Form, bool], set[tuple[float, float]]] = {}
        """By form and whether it alternated: the peak and the mean current of each such stimulus."""

    def check(self, program: Program) -> None:
        """Refuse a program, with an InputError, unless all of it is within the limits."""
        if program.tick_us != self.profile.tick_us:
            raise InputError(f"the program's ticks aren't those of {self.profile.name}", "refused")
        if program.duration_s > self.limits.max_duration_s * ROUNDING:
            raise InputError(
                f"the stimulus lasts {program.duration_s:.1f} s, and max_duration_s is "
                f"{self.limits.max_duration_s:g}; play fewer epochs",
                "refused",
            )
        for table in _pulsed_tables(program):
            if fault := self._device_fault(table) or self._charge_fault(table) or self._level_fault(table):
                raise InputError(f"segment {table.segment.name!r} {fault}", "refused")
        for join in joins(program):
            if fault := self._join_fault(join):
                where = f"where segment {join.after.segment.name!r} follows {join.before.segment.name!r}"
                raise InputError(f"{where}, {fault}", "refused")

    def played(self, program: Program, played_s: float, seen: Collection[str] | None = None) -> None:
        """Take note of how much of a program was delivered. `seen` names the segments that the EEG showed."""
        cycles = math.floor(played_s / program.cycle_s * ROUNDING)
        for trial in program.trials:
            for table in trial.tables:
                lasted_s = cycles * trial.repeat * table.duration_ticks * program.tick_us / 1e6
                currents_ua = self._currents_ua(table)
                if currents_ua.any() and lasted_s >= HEARD_S and (seen is None or table.segment.name in seen):
                    heard = self._heard_ua.setdefault((self._form(table), _alternates(table)), set())
                    heard.add((float(currents_ua.max()), float(currents_ua.mean())))

    def cap(self, electrode: int, cap: Cap) -> None:
        """Allow nothing more on this electrode at or above a current."""
        if electrode not in self.caps or cap.current_ua < self.caps[electrode].current_ua:
            self.caps[electrode] = cap

    def range_ua(self, table: PulseTable) -> tuple[float, float]:
        """For pulses of this form and depth of modulation: the highest peak now, and the highest ever."""
        form, currents_ua = self._form(table), self._currents_ua(table)
        if (bound := self._bound(form, _alternates(table))) is None:
            lack = (
                "in both polarities, with this shape and return; to alternate, give a cathodic and an anodic one"
                if _alternates(table)
                else "with this shape, polarity and return; add one to the limits"
            )
            raise InputError(f"no ceiling covers {form}, {lack}", "refused")
        # A shallow modulation is louder than a deep one of the same peak, so the mean may take only a step too.
        peak_over_mean = currents_ua.max() / currents_ua.mean() if currents_ua.any() else 1.0
        heard_ua = [
            min(peak_ua, mean_ua * _MEAN_ROUNDING * float(peak_over_mean))
            for (heard, alternated), levels in self._heard_ua.items()
            # An alternating train has each polarity at only half its rate, and a plain one lacks the other.
            if heard.covers(form) and alternated == _alternates(table)
            for peak_ua, mean_ua in levels
        ]
        step_ua = max(bound.start_ua, max(heard_ua, default=0.0) * 10 ** (self.limits.max_step_db / 20))
        ceiling_ua = bound.ceiling_ua
        if cap := self.caps.get(table.electrode or 0):
            ceiling_ua = min(ceiling_ua, self.profile.at_most_ua(cap.current_ua / ROUNDING**2) or 0.0)
        return min(step_ua, ceiling_ua), ceiling_ua

    def _bound(self, form: Form, alternates: bool) -> Bound | None:
        """Alternation needs a ceiling for each polarity at its whole rate, and gets the lower limits."""
        own = self._highest_bound(form)
        other = self._highest_bound(form.inverted()) if alternates else own
        if own is None or other is None:
            return None
        return Bound(form, min(own.start_ua, other.start_ua), min(own.ceiling_ua, other.ceiling_ua))

    def _highest_bound(self, form: Form) -> Bound | None:
        """Of the ceilings that cover a form, the highest; and of equals, the one that starts lowest."""
        covering = (bound for bound in self._bounds if bound.form.covers(form))
        return max(covering, key=lambda bound: (bound.ceiling_ua, -bound.start_ua), default=None)

    def _currents_ua(self, table: PulseTable) -> NDArray[np.float64]:
        return self.profile.table_currents_ua(table.levels)

    def _form(self, table: PulseTable) -> Form:
        tick_us, onsets = self.profile.tick_us, np.array(table.onset_ticks)
        leads = onsets[:: table.burst_pulses]
        period_ticks = np.diff(leads).min(initial=table.duration_ticks)
        within_ticks = np.diff(onsets)[np.arange(1, len(onsets)) % table.burst_pulses > 0]
        return Form(
            path=(table.electrode, table.return_electrode, tuple(phase.sign for phase in table.phases)),
            rate_pps=1e6 / tick_us / float(period_ticks),
            phase_us=tick_us * max(phase.length_ticks for phase in table.phases),
            gap_us=tick_us * max(_gaps_ticks(table)),
            burst_pulses=table.burst_pulses,
            burst_rate_pps=1e6 / tick_us / float(within_ticks.min()) if len(within_ticks) else 0.0,
        )

    def _device_fault(self, table: PulseTable) -> str | None:
        profile, (shortest_us, longest_us) = self.profile, self.profile.phase_us
        if sum(phase.sign * phase.length_ticks for phase in table.phases) or not table.phases:
            return "isn't charge-balanced; give its cathodic and anodic phases the same length"
        try:
            one_each = len(self._currents_ua(table)) == len(table.onset_ticks)
        except IndexError:
            one_each = False
        contacts = [
            table.electrode or 0,
            *([] if table.return_electrode is None else [table.return_electrode]),
        ]
        lengths_us = [round(phase.length_ticks * profile.tick_us, 6) for phase in table.phases]
        # (pulses - 1,): from each pulse's onset to the next pulse, or to its power-up frame.
        room_ticks = np.diff(table.onset_ticks)
        room_ticks[table.burst_pulses - 1 :: table.burst_pulses] -= table.power_up_ticks
        last_room_ticks = table.duration_ticks - table.onset_ticks[-1]
        faults = [
            (not one_each, "needs one of the device's levels for each pulse"),
            (
                table.inverted
                not in (
                    None,
                    [index // table.burst_pulses % 2 == 1 for index in range(len(table.onset_ticks))],
                ),
                "must invert every second pulse or whole burst, or leave inverted out",
            ),
            (
                not all(1 <= contact <= profile.electrodes for contact in contacts),
                f"needs electrodes from 1 to {profile.electrodes}",
            ),
            (len(contacts) > len(set(contacts)), "needs a return_electrode other than its electrode"),
            (len(contacts) > 1 and not profile.bipolar, "must be monopolar; leave return_electrode out"),
            (table.power_up_ticks and not profile.power_up, "can't have a power-up frame; leave it out"),
            (
                not shortest_us <= min(lengths_us) <= max(lengths_us) <= longest_us,
                f"needs phase_us from {shortest_us:g} to {longest_us:g}",
            ),
            (
                min(_gaps_ticks(table)) < profile.ticks(profile.min_gap_us),
                f"needs gap_us of {profile.min_gap_us:g} or more",
            ),
            (
                table.onset_ticks[0] < 0
                or room_ticks.min(initial=last_room_ticks) < self._pulse_ticks(table),
                f"has pulses that run into each other or past its end (they need {profile.min_pulse_gap_us:g} µs "
                "between them); lower a rate or shorten the pulse",
            ),
        ]
        fault = next((fault for found, fault in faults if found), None) or self._power_fault(table)
        return fault and f"on {profile.name} {fault}"

    def _pulse_ticks(self, table: PulseTable) -> int:
        """One pulse, and the gap that must follow it."""
        last = table.phases[-1]
        return last.start_ticks + last.length_ticks + self.profile.ticks(self.profile.min_pulse_gap_us)

    def _power_fault(self, table: PulseTable) -> str | None:
        needed_ticks = POWER_UP_PHASES * sum(phase.length_ticks for phase in table.phases)
        if (
            self._form(table).rate_pps >= self.profile.power_up_below_pps
            or table.power_up_ticks >= needed_ticks
        ):
            return None
        return (
            f"needs power_up_us of {needed_ticks * self.profile.tick_us:g} or more below "
            f"{self.profile.power_up_below_pps:g} pps, or its current sags; leave the key out to get enough"
        )

    def _charge_fault(self, table: PulseTable) -> str | None:
        # Neighbouring phases of one sign charge the electrode as one phase does.
        runs = groupby(table.phases, lambda phase: phase.sign)
        phase_ticks = max(sum(phase.length_ticks for phase in run) for _, run in runs)
        peak_ua, first, last = float(self._currents_ua(table).max()), table.phases[0], table.phases[-1]
        if fault := self._over_charge(peak_ua * phase_ticks):
            return f"{fault}; lower current_ua or phase_us"
        # (inversions,): from the onset before each change of polarity to the one after it.
        apart_ticks = np.diff(table.onset_ticks)[np.diff(table.inverted)] if table.inverted else np.empty(0)
        meet = len(apart_ticks) and first.sign != last.sign and self._adjoin(last, first, apart_ticks.min())
        if meet and (fault := self._over_charge(peak_ua * (last.length_ticks + first.length_ticks))):
            return f"{fault}, as two phases of one sign meet between pulses; lower current_ua or rate_pps"
        return None

    def _adjoin(self, last: Phase, first: Phase, apart_ticks: int) -> bool:
        """Whether one pulse's last phase is close to the first of a pulse that starts this much later."""
        pause_ticks = apart_ticks + first.start_ticks - last.start_ticks - last.length_ticks
        return pause_ticks <= self.profile.ticks(_ONE_PHASE_WITHIN_US)

    def _over_charge(self, charge_ua_ticks: float) -> str | None:
        limits, charge_uc = self.limits, charge_ua_ticks * self.profile.tick_us / 1e6
        density = charge_uc / (limits.electrode_area_mm2 / 100)
        for key, value, limit in (
            ("max_charge_nc", charge_uc * 1e3, limits.max_charge_nc),
            ("max_density_uc_per_cm2", density, limits.max_density_uc_per_cm2),
            (
                "max_shannon_k",
                math.log10(density * charge_uc) if density else -math.inf,
                limits.max_shannon_k,
            ),
        ):
            if value > limit + 1e-9:
                return f"reaches {value:.4g} where {key} is {limit:g}"
        return None

    def _level_fault(self, table: PulseTable) -> str | None:
        peak_ua, (step_ua, ceiling_ua) = self._currents_ua(table).max(), self.range_ua(table)
        delivered = f"would deliver {peak_ua:.2f} µA on electrode {table.electrode}"
        if (cap := self.caps.get(table.electrode or 0)) and peak_ua * ROUNDING >= cap.current_ua:
            return f"{delivered}, where at {cap.current_ua:.2f} µA {cap.cause}; stay below that"
        if peak_ua > ceiling_ua * ROUNDING:
            return f"{delivered}, above its ceiling of {ceiling_ua:g} µA; lower current_ua"
        if peak_ua > step_ua * ROUNDING:
            return f"{delivered}, too large a step; at this depth of modulation, play {step_ua:.2f} µA or less first"
        return None

    def _join_fault(self, join: Join) -> str | None:
        """The two pulses at a join are met at the rate of the interval between them, on whichever electrodes."""
        mend = "make duration_s a whole number of intervals, or put a silent segment between them"
        if join.pulse_ticks - join.after.power_up_ticks < self._pulse_ticks(join.before):
            return f"their pulses run into each other; {mend}"
        rate_pps = 1e6 / (join.burst_ticks * self.profile.tick_us)
        for table, pulse in ((join.before, -1), (join.after, 0)):
            form, current_ua = self._form(table), self._currents_ua(table)[pulse]
            bound = self._bound(replace(form, rate_pps=max(rate_pps, form.rate_pps)), _alternates(table))
            if current_ua and (bound is None or current_ua > bound.ceiling_ua * ROUNDING):
                return (
                    f"a pulse of {current_ua:.2f} µA on electrode {table.electrode} is met at {rate_pps:.6g} pps, "
                    f"and no ceiling covers that; {mend}"
                )
        return self._join_charge_fault(join)

    def _join_charge_fault(self, join: Join) -> str | None:
        """An alternating segment starts cathodic whatever came last, so phases of one sign can meet here too."""
        before, after = join.before, join.after
        last, first = before.phases[-1], after.phases[0]
        last_sign = -last.sign if before.inverted and before.inverted[-1] else last.sign
        meet = before.electrode == after.electrode and last_sign == first.sign
        if not (meet and self._adjoin(last, first, join.pulse_ticks)):
            return None
        last_ua, first_ua = self._currents_ua(before)[-1], self._currents_ua(after)[0]
        fault = self._over_charge(last_ua * last.length_ticks + first_ua * first.length_ticks)
        return fault and f"two phases of one sign meet, which {fault}; put a silent segment between them"


def _alternates(table: PulseTable) -> bool:
    return table.inverted is not None


def _pulsed_tables(program: Program) -> list[PulseTable]:
    return [table for trial in program.trials for table in trial.tables if table.onset_ticks]


def _gaps_ticks(table: PulseTable) -> list[int]:
    return [
        after.start_ticks - (each.start_ticks + each.length_ticks) for each, after in pairwise(table.phases)
    ]
