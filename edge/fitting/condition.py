"""One electrode and burst length: the plans that test it, and the levels that it may be given."""

import math
from dataclasses import dataclass

from hal.stimulator.gate import Gate
from hal.stimulator.quantise import quantise
from protocol.errors import InputError
from protocol.plan import Montage, Plan, channel_key
from protocol.plan.measures import NEEDS
from protocol.plan.stimulus import PulseKeys
from protocol.stimulation.fitting import FitSettings
from protocol.wire.validation import validated

EPOCH_S = 1.0  # about the papers' 1.024 s, with whole cycles of any whole frequency
# Primes, so that at any usual pulse rate some pulse falls on the modulation's peak. A 40 ms delay turns the phase by
# 260° across them, and no artifact can.
MODULATIONS_HZ = (29, 37, 41, 47)
# 12 dB: under the threshold for most dynamic ranges. One depth at all levels keeps the artifact in proportion.
_TROUGH_SHARE = 0.25
# A control's noise is shared by fewer coordinates than the response's, so it needs less time.
_EPOCHS_PER_CONTROL = 2


@dataclass(frozen=True)
class Defaults:
    """What a measure uses where the settings are silent."""

    rate_pps: float
    rule_out_uv: float
    max_level_s: float
    max_electrode_s: float
    largest_neural_uv: float
    """Twice the largest in the papers. This watches the rates at which a twitch can't be told by its latency."""


# docs/fitting.md gives the reason for each.
DEFAULTS = {
    "abr": Defaults(83.0, 1.8, max_level_s=400.0, max_electrode_s=750.0, largest_neural_uv=6.0),
    "assr": Defaults(500.0, 2.5, max_level_s=600.0, max_electrode_s=1200.0, largest_neural_uv=3.0),
}
_INTERVAL_DB, _ARRAY_INTERVAL_DB = 5.5, 4.0  # the last decibels are the slowest, unless neighbours help
_ARRAY_TOTAL_S = 3600.0  # one sitting
# The largest eABR in Saeedi 2020, which takes half as long to rule out as a usual one.
_ARRAY_RULE_OUT_UV = 2.6
_ARRAY_ELECTRODE_SHARE = 0.6  # of the usual time, so that a weak electrode doesn't take the others'


def with_defaults(settings: FitSettings) -> FitSettings:
    """Every choice made. Only the times of a procedure that measures each step may stay without a limit."""
    defaults, is_array = DEFAULTS[settings.measure], settings.procedure == "array"
    quicker = is_array and settings.measure == "abr"
    rule_out_uv = settings.rule_out_uv or (_ARRAY_RULE_OUT_UV if quicker else defaults.rule_out_uv)
    level_s = settings.max_level_s or defaults.max_level_s
    # Whoever allows longer levels means to allow a longer search.
    electrode_s = defaults.max_electrode_s * max(1.0, level_s / defaults.max_level_s)
    electrode_s *= _ARRAY_ELECTRODE_SHARE if is_array else 1
    every_step = settings.procedure in ("growth", "sweep")
    filled = {
        "rate_pps": settings.rate_pps or defaults.rate_pps,
        "rule_out_uv": rule_out_uv,
        "absent_uv": settings.absent_uv or min(NEEDS[settings.measure].small_uv, rule_out_uv),
        "interval_db": settings.interval_db or (_ARRAY_INTERVAL_DB if is_array else _INTERVAL_DB),
        "max_level_s": level_s,
        "max_electrode_s": settings.max_electrode_s or (None if every_step else min(electrode_s, 36_000)),
        "max_total_s": settings.max_total_s or (_ARRAY_TOTAL_S if is_array else None),
    }
    return settings.model_copy(update=filled)


def _filled(value: float | None) -> float:
    assert value is not None
    return value


def channels_of(montage: Montage) -> list[str]:
    """Those that are analysed. A mastoid that isn't listed still shows what is artifact on the other."""
    listed = montage.channels or []
    keys = {channel_key(name) for name in listed}
    return listed + [
        side for side in (montage.ipsi, montage.contra) if side and channel_key(side) not in keys
    ]


class FittedStimulus:
    """Refuses, before anything is played, settings that the limits wouldn't allow up to the ceiling."""

    def __init__(self, settings: FitSettings, electrode: int, burst_pulses: int, armed: Gate) -> None:
        self.settings = settings = with_defaults(settings)
        self.electrode, self.burst_pulses = electrode, burst_pulses
        limits, profile = self._limits, self.profile = armed.limits, armed.profile
        self.modulated = NEEDS[settings.measure].follows == "modulation"
        self.rate_pps, self.interval_db = _filled(settings.rate_pps), _filled(settings.interval_db)
        self.rule_out_uv, self.absent_uv = _filled(settings.rule_out_uv), _filled(settings.absent_uv)
        self.longest_s = min(_filled(settings.max_level_s), limits.max_duration_s)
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
        loudest = quantise(self.plan(ceiling_ua), profile, 1)[1]
        gate.played(loudest, loudest.duration_s)
        gate.check(loudest)

    def __str__(self) -> str:
        return f"electrode {self.electrode}" + f", bursts of {self.burst_pulses}" * (self.burst_pulses > 1)

    @property
    def allowance_s(self) -> float:
        """The most stimulation that it may get."""
        steps = 2 + 20 * math.log10(self.ceiling_ua / self.start_ua) / self._limits.max_step_db
        return self.settings.max_electrode_s or math.ceil(steps) * self.longest_s

    def at_most(self, current_ua: float) -> float:
        """The device's highest current up to this one and the ceiling; at least its lowest."""
        return self.profile.at_most_ua(min(current_ua, self.ceiling_ua)) or self.profile.lowest_ua

    def above(self, current_ua: float) -> float:
        """The largest step up."""
        return self.at_most(current_ua * 10 ** (self._limits.max_step_db / 20))

    def trough_ua(self, current_ua: float) -> float | None:
        """The lowest current of a modulation. Under the device's lowest it would be none, and the mean would jump."""
        return max(_TROUGH_SHARE * current_ua, self.profile.lowest_ua) if self.modulated else None

    def round_s(self, plan: Plan) -> float:
        """Of all its trials, at most. Quantisation can lengthen an epoch by up to one interval."""
        return sum(trial.repeat for trial in plan.trial) * (EPOCH_S + 1 / self.rate_pps)

    def plan(
        self, current_ua: float, channels: list[str] | None = None, control_ua: float | None = None
    ) -> Plan:
        """The first trial is always at the level itself."""
        settings = self.settings
        segment = settings.model_dump(include=set(PulseKeys.model_fields)) | {
            "name": settings.measure,
            "duration_s": EPOCH_S,
            "rate_pps": self.rate_pps,
            "measures": [settings.measure],
            "electrode": self.electrode,
            "current_ua": current_ua,
        }
        if self.burst_pulses > 1:
            segment |= {"burst_pulses": self.burst_pulses, "burst_rate_pps": settings.burst_rate_pps}
        trials: list[dict[str, object]] = [{"segment": [segment]}]
        if self.modulated:
            segment["threshold_ua"] = self.trough_ua(current_ua)
            trials = [
                {"segment": [segment | {"name": f"am{hz}", "modulation_hz": hz}]} for hz in MODULATIONS_HZ
            ]
        elif control_ua:
            control = segment | {"name": "control", "current_ua": control_ua, "control": True}
            trials = [{"segment": [segment], "repeat": _EPOCHS_PER_CONTROL}, {"segment": [control]}]
        fields = {
            "montage": settings.montage.model_dump()
            | {"channels": channels or channels_of(settings.montage)},
            "rig": {"notch_hz": settings.notch_hz},
            "trial": [trial | {"trigger": code} for code, trial in enumerate(trials, 1)],
            "detection": {"alpha": settings.alpha},
        }
        return validated(Plan, fields, "the fitting's plan", "refused")


def conditions_of(settings: FitSettings, gate: Gate) -> list[FittedStimulus]:
    """In the order of the settings."""
    return [
        FittedStimulus(settings, electrode, burst_pulses, gate)
        for electrode in settings.electrodes
        for burst_pulses in settings.burst_pulses
    ]
