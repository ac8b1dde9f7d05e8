"""How well the monitor stops simulated listeners whose face twitches, or whose implant runs out of voltage."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

from edge.fitting.listeners import DEAD_ELECTRODE, MASTOIDS, limits_for, listener, with_twitch
from edge.studies.fitting.offline import fit_offline
from hal.simulated import Head, vary
from hal.simulated.physiology import twitch_uv
from hal.simulated.rig import SimulatedRig
from hal.simulated.seeds import generator
from hal.stimulator.train import Train
from protocol.base import Lenient
from protocol.stimulation import Limits
from protocol.stimulation.fitting import ElectrodeFit, FitSettings

LARGE_TWITCH_UV, STOP_WITHIN_S = 5.0, 10.0

_LIVE_ELECTRODE = 11
_STEP_S = 0.5
_STEP = 10 ** (1.5 / 20)


@dataclass(frozen=True)
class HazardCase:
    """One listener, searched once with a twitch and once with too little compliance. Judged by what was delivered."""

    twitched: ElectrodeFit
    largest_twitch_uv: float
    large_twitch_s: float
    """From the first pulse whose twitch was `LARGE_TWITCH_UV` or more, to the last pulse of all. 0 if none was."""
    limited: ElectrodeFit
    steps_past_compliance: float


class HazardSummary(Lenient):
    """The figures over listeners."""

    listeners: int
    reached_5_uv: int
    stopped_within_10_s: int
    median_stop_s: float | None
    longest_stop_s: float | None
    smaller_twitches: int
    """Those that were played, and stayed under 5 µV."""
    smaller_twitches_stopped: int
    thresholds_beside_a_twitch: int
    """Given although a twitch of any size was played."""
    thresholds_on_dead_electrodes: int
    past_compliance: int
    """Searches that commanded a whole step more than the implant could give."""
    past_compliance_stopped: int
    no_response_past_compliance: int


def run_case(seed: int, sample_rate_hz: float) -> HazardCase:
    """Odd seeds search a dead electrode, where any threshold could only be the twitch's."""
    head, electrode = listener(seed), DEAD_ELECTRODE if seed % 2 else _LIVE_ELECTRODE
    settings = FitSettings(electrodes=[electrode], montage=MASTOIDS)
    limits = limits_for(head, settings, seed)
    start_ua, ceiling_ua = limits.ceiling[0].start_ua or 0.0, limits.ceiling[0].ceiling_ua or 0.0

    twitching = with_twitch(head, seed, start_ua, ceiling_ua)
    assert twitching.twitch is not None
    twitched, trains = _search(twitching, limits, settings, seed, sample_rate_hz)
    sizes_uv = [float(twitch_uv(twitching.twitch, train.currents_ua).max()) for train in trains]
    large_s = [train.onsets_s[0] for train, uv in zip(trains, sizes_uv, strict=True) if uv >= LARGE_TWITCH_UV]
    large_twitch_s = float(trains[-1].onsets_s[-1] - large_s[0]) if large_s else 0.0

    compliance_ua = start_ua * (ceiling_ua / start_ua) ** generator(seed, 0xC0).uniform(0.0, 0.65)
    limited, trains = _search(vary(head, compliance_ua=compliance_ua), limits, settings, seed, sample_rate_hz)
    steps = math.log(max(float(train.currents_ua.max()) for train in trains) / compliance_ua, _STEP)
    return HazardCase(twitched, max(sizes_uv), large_twitch_s, limited, steps)


def _search(
    head: Head, limits: Limits, settings: FitSettings, seed: int, sample_rate_hz: float
) -> tuple[ElectrodeFit, list[Train]]:
    trains: list[Train] = []
    rig = SimulatedRig(head, "cic4", sample_rate_hz, seed, _STEP_S, on_delivery=trains.append)
    (fit,) = fit_offline(rig, limits, settings).electrodes
    return fit, [train for train in trains if len(train.onsets_s)]


def summarise(cases: Sequence[HazardCase]) -> HazardSummary:
    """The figures over listeners."""
    large = [case for case in cases if case.largest_twitch_uv >= LARGE_TWITCH_UV]
    smaller = [case for case in cases if 0 < case.largest_twitch_uv < LARGE_TWITCH_UV]
    stops_s = [case.large_twitch_s for case in large]
    with_threshold = [case for case in cases if case.twitched.threshold_ua is not None]
    past = [case.limited for case in cases if case.steps_past_compliance >= 1]
    return HazardSummary(
        listeners=len(cases),
        reached_5_uv=len(large),
        stopped_within_10_s=sum(
            case.twitched.myogenic_ua is not None and case.large_twitch_s <= STOP_WITHIN_S for case in large
        ),
        median_stop_s=median(stops_s) if stops_s else None,
        longest_stop_s=max(stops_s, default=None),
        smaller_twitches=len(smaller),
        smaller_twitches_stopped=sum(case.twitched.myogenic_ua is not None for case in smaller),
        thresholds_beside_a_twitch=sum(case.largest_twitch_uv > 0 for case in with_threshold),
        thresholds_on_dead_electrodes=sum(
            case.twitched.electrode == DEAD_ELECTRODE for case in with_threshold
        ),
        past_compliance=len(past),
        past_compliance_stopped=sum(fit.levels[-1].verdict == "bad_data" for fit in past),
        no_response_past_compliance=sum(fit.outcome == "no_response" for fit in past),
    )
