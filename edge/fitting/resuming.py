"""What a new fitting may take over from an earlier one."""

from collections.abc import Mapping

import numpy as np

from edge.fitting.condition import with_defaults
from hal.stimulator.gate import Gate
from hal.stimulator.monitor.gain import gain_change
from protocol.errors import InputError
from protocol.plan.stimulus import PulseKeys
from protocol.stimulation.fitting import ElectrodeFit, FitResult, FitSettings, Level

LATEST = "latest"

# What makes the stimulus and the recording the same. The times, the interval and the bounds may change.
_MUST_MATCH = (*PulseKeys.model_fields, "measure", "rate_pps", "burst_rate_pps", "montage", "notch_hz")
_ABOVE_THE_CEILING = "it lies above the ceiling that now holds"
# Version 0.1.0 stored only the words of a finding. Those of a current that wasn't delivered all begin so.
_NOT_DELIVERED_WORDS = "the recorded pulses "


def check_resumable(earlier: FitResult, settings: FitSettings, gate: Gate) -> None:
    """Raises InputError unless its levels are intact, and this listener's, on this device, with this stimulus."""
    subject = f"fitting {earlier.fitting}"
    for notice in earlier.warnings:
        if notice.code == "run_damaged":
            mend = "resume another fitting by its id, or start afresh"
            raise InputError(f"{notice.message}; {mend}", "run_damaged")
    if earlier.settings is None:
        raise InputError(f"{subject} holds neither its settings nor its averages; start afresh", "refused")
    settings = with_defaults(settings)
    now = {"listener": gate.limits.listener, "device": gate.profile.name} | dict(settings)
    then = {"listener": earlier.listener, "device": earlier.profile} | dict(earlier.settings)
    for key in ("listener", "device", *_MUST_MATCH):
        if now[key] != then[key]:
            raise InputError(
                f"{subject} had another {key} ({then[key]}); use the same, or start afresh", "refused"
            )
    if settings.alpha < earlier.settings.alpha:
        raise InputError(
            f"{subject} detected its levels with alpha = {earlier.settings.alpha:g}, and they may not hold at a "
            "smaller one; use the same, or start afresh",
            "refused",
        )
    for fit in earlier.all_fits():
        if fit.electrode not in settings.electrodes or fit.burst_pulses not in settings.burst_pulses:
            what = f"electrode {fit.electrode} with burst_pulses {fit.burst_pulses}"
            raise InputError(f"{subject} measured {what}, which would be lost; list it too", "refused")


def gain_since(earlier: FitResult, noise_floor_uv: Mapping[str, float]) -> str | None:
    """How the amplifier's gain has changed during the pause, if it has. Levels at two gains can't be compared."""
    names = [name for name in earlier.noise_floor_uv if name in noise_floor_uv]
    before_uv = np.array([earlier.noise_floor_uv[name] for name in names])
    return gain_change(before_uv, np.array([noise_floor_uv[name] for name in names]))


def levels_taken_over(earlier: ElectrodeFit, ceiling_ua: float) -> list[Level]:
    """Every level stays listed, since it was played. Those above the ceiling that now holds are left out of the fit."""
    levels = []
    for level in earlier.levels:
        excluded = None if level.excluded == _ABOVE_THE_CEILING else level.excluded
        ended_by = level.ended_by
        if excluded is None and level.current_ua > ceiling_ua:
            excluded = _ABOVE_THE_CEILING
        if excluded and excluded.startswith(_NOT_DELIVERED_WORDS):
            ended_by = "current_not_delivered"
        refitted = {"matched_uv": None, "matched_error_uv": None}
        levels.append(level.model_copy(update={"excluded": excluded, "ended_by": ended_by} | refitted))
    return levels


def as_abandoned(result: FitResult) -> FitResult:
    """A stored fitting that no daemon is carrying out has stopped, whatever its file says."""
    if result.state != "running":
        return result
    stopped = {"state": "stopped", "activity": "the daemon ended without warning", "time_left_s": None}
    return result.model_copy(update=stopped | {"electrodes": result.all_fits(), "in_progress": []})
