"""One electrode and burst length: the plans that test it, and the levels that it may be given."""

import math
from dataclasses import dataclass

from hal.stimulator.gate import Gate
from hal.stimulator.quantise import quantise
from protocol.errors import InputError
from protocol.fitting import FitSettings
from protocol.measures import NEEDS
from protocol.plan import Montage, Plan, channel_key
from protocol.stimulus import PulseKeys
from protocol.validation import validated

EPOCH_S = 1.0  # about the papers' 1.024 s, with whole cycles of any whole frequency
# Primes, so that at any usual pulse rate some pulse falls on the modulation's peak.
_SCREENING_HZ = (41,)
_VERIFYING_HZ = (31, 37, 43)  # a 40 ms delay turns each 86° from the last


@dataclass(frozen=True)
class Defaults:
    """What a measure uses where the settings are silent."""

    rate_pps: float
    rule_out_uv: float
    absent_uv: float
    largest_neural_uv: float
    """Twice the largest in the papers. This watches the rates at which a twitch can't be told by its latency."""


# docs/fitting.md gives the reason for each.
DEFAULTS = {
    "abr": Defaults(rate_pps=83.0, rule_out_uv=1.2, absent_uv=0.4, largest_neural_uv=6.0),
    "assr": Defaults(rate_pps=500.0, rule_out_uv=0.7, absent_uv=0.25, largest_neural_uv=3.0),
}


def channels_read(montage: Montage) -> list[str]:
    """Those whose estimates a search acts on."""
    return montage.channels or [montage.contra or montage.ipsi or ""]


def with_both_mastoids(plan: Plan) -> Plan:
    """For the engine: a mastoid that isn't read still shows what is artifact on the other."""
    montage = plan.montage
    listed = {channel_key(name) for name in channels_read(montage)} | {channel_key(montage.reference or "")}
    unread = [side for side in (montage.ipsi, montage.contra) if side and channel_key(side) not in listed]
    analysed = montage.model_copy(update={"channels": [*channels_read(montage), *unread]})
    return plan.model_copy(update={"montage": analysed})


class FittedStimulus:
    """Refuses, before anything is played, settings that the limits wouldn't allow up to the ceiling."""

    def __init__(self, settings: FitSettings, electrode: int, burst_pulses: int, armed: Gate) -> None:
        self.settings, self.electrode, self.burst_pulses = settings, electrode, burst_pulses
        limits, profile = self._limits, self._profile = armed.limits, armed.profile
        defaults = DEFAULTS[settings.measure]
        self.modulated = NEEDS[settings.measure].follows == "modulation"
        self._rate_pps = settings.rate_pps or defaults.rate_pps
        self.rule_out_uv = settings.rule_out_uv or defaults.rule_out_uv
        self.absent_uv = settings.absent_uv or min(defaults.absent_uv, self.rule_out_uv)
        self.longest_s = min(settings.max_level_s, limits.max_duration_s)
        gate, self.start_ua = Gate(limits, profile, armed.caps), 0.0  # one that has heard nothing
        table = quantise(self.plan(profile.lowest_ua), profile, 1)[1].trials[0].tables[0]
        start_ua, ceiling_ua = (profile.at_most_ua(ua) for ua in gate.range_ua(table))
        if not start_ua or not ceiling_ua:
            raise InputError(
                f"electrode {electrode}'s start_ua is below the device's lowest level", "refused"
            )
        self.start_ua, self.ceiling_ua = start_ua, ceiling_ua
        if start_ua < ceiling_ua and self.above(start_ua) == start_ua:
            raise InputError(f"max_step_db is smaller than one level of {profile.name}; raise it", "refused")
        loudest = quantise(self.plan(ceiling_ua, verifying=True), profile, 1)[1]
        gate.played(loudest, loudest.duration_s)
        gate.check(loudest)

    def __str__(self) -> str:
        return f"electrode {self.electrode}" + f", bursts of {self.burst_pulses}" * (self.burst_pulses > 1)

    def at_most(self, current_ua: float) -> float:
        """The device's highest current up to this one and the ceiling; at least its lowest."""
        return self._profile.at_most_ua(min(current_ua, self.ceiling_ua)) or self._profile.lowest_ua

    def above(self, current_ua: float) -> float:
        """The largest step up."""
        return self.at_most(current_ua * 10 ** (self._limits.max_step_db / 20))

    def epochs(self, plan: Plan) -> int:
        """As many as fit in the longest presentation. Quantisation can lengthen an epoch by up to one interval."""
        return max(1, math.floor(self.longest_s / (len(plan.trial) * (EPOCH_S + 1 / self._rate_pps))))

    def plan(self, current_ua: float, verifying: bool = False) -> Plan:
        """`verifying` spreads an eASSR over several frequencies, whose group delay can show its origin."""
        settings = self.settings
        segment = settings.model_dump(include=set(PulseKeys.model_fields)) | {
            "name": settings.measure,
            "duration_s": EPOCH_S,
            "rate_pps": self._rate_pps,
            "measures": [settings.measure],
            "electrode": self.electrode,
            "current_ua": current_ua,
        }
        if self.burst_pulses > 1:
            segment |= {"burst_pulses": self.burst_pulses, "burst_rate_pps": settings.burst_rate_pps}
        segments = [segment]
        if self.modulated:
            # The troughs should be inaudible, yet large enough for their pulses to be seen.
            segment["threshold_ua"] = min(current_ua / 2, self.start_ua)
            frequencies_hz = _VERIFYING_HZ if verifying else _SCREENING_HZ
            segments = [segment | {"name": f"am{hz}", "modulation_hz": hz} for hz in frequencies_hz]
        fields = {
            "montage": settings.montage.model_dump() | {"channels": channels_read(settings.montage)},
            "trial": [{"trigger": code, "segment": [each]} for code, each in enumerate(segments, 1)],
            "detection": {"alpha": settings.alpha},
        }
        return validated(Plan, fields, "the fitting's plan", "refused")


def conditions_of(settings: FitSettings, gate: Gate) -> list[FittedStimulus]:
    """In the order in which they are measured."""
    return [
        FittedStimulus(settings, electrode, burst_pulses, gate)
        for electrode in settings.electrodes
        for burst_pulses in settings.burst_pulses
    ]
