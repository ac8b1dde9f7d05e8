"""What is reported of one search."""

import numpy as np

from edge.fitting.growth import WIDEST_INTERVAL_DB, Belief, to_db, to_ua
from edge.fitting.search import SHORTEST_S, Search
from protocol.stimulation.fitting import ElectrodeFit, Level, Outcome

_GROWTH_POINTS = 16  # enough to draw a curve by

_STUCK = {
    "unverified": "something is locked to the stimulus, but its origin isn't shown to be neural",
    "undecided": "a response was neither detected nor ruled out in the time allowed",
    "bad_data": "too few epochs were usable",
}


def electrode_fit(search: Search, belief: Belief | None, unfinished: str | None = None) -> ElectrodeFit:
    """`unfinished` says where a search stands that hasn't ended."""
    condition = search.condition
    has_threshold = belief is not None and belief.width_db <= WIDEST_INTERVAL_DB
    has_threshold &= condition.settings.procedure != "sweep"
    outcome, reason = _without_threshold(search, unfinished)
    fit = ElectrodeFit(
        electrode=condition.electrode,
        burst_pulses=condition.burst_pulses,
        outcome=outcome,
        lowest_detected_ua=None
        if search.myogenic_ua
        else min((e.current_ua for e in search.detected), default=None),
        ceiling_ua=condition.ceiling_ua,
        stimulation_s=search.spent_s,
        reason=reason,
        levels=_levels(search, belief),
        myogenic_ua=search.myogenic_ua,
    )
    return _with_threshold(fit, search, belief) if belief and has_threshold else fit


def _without_threshold(search: Search, unfinished: str | None) -> tuple[Outcome, str]:
    condition = search.condition
    if search.halted:
        return "response" if search.detected and not search.myogenic_ua else "inconclusive", search.halted
    if search.is_absent:
        bound = f"more than {condition.absent_uv:g} µV is ruled out there"
        if above_ua := [level.current_ua for level in search.levels if level.verdict == "detected"]:
            bound += f"; one was detected at {min(above_ua):.0f} µA, before the ceiling was lowered"
        return "no_response", f"no response up to the ceiling: {bound}"
    if condition.settings.procedure == "sweep":
        if search.is_detected_at_ceiling and not unfinished:
            return "response", f"detected at the ceiling of {condition.ceiling_ua:.0f} µA"
    elif search.detected:
        return "response", "detected, but its growth with level is too unclear to give a threshold"
    if unfinished:
        return "inconclusive", unfinished
    if not search.levels:
        return "inconclusive", "not played: the time ran out"
    if not search.counted:
        return "inconclusive", "not played under the ceiling that now holds: the time ran out"
    last = search.counted[-1]
    if last.verdict not in _STUCK or (last.verdict == "undecided" and search.left_s < SHORTEST_S):
        return "inconclusive", f"the time ran out at {last.current_ua:.0f} µA, with nothing detected there"
    return "inconclusive", f"at {last.current_ua:.0f} µA {_STUCK[last.verdict]}; the level wasn't raised"


def _levels(search: Search, belief: Belief | None) -> list[Level]:
    """Each fitted level's phasor is freed of the artifact that is left, and turned back by its delay."""
    if belief is None:
        return list(search.levels)
    matched = belief.fit.matched
    likeliest = belief.likeliest(matched.peaks_ua, matched.troughs_ua)
    response_uv = likeliest.response_uv[0]
    # Below threshold there is no phase to turn back by, so that of the weakest response stands in.
    weakest_uv = response_uv[np.argmin(np.where(response_uv, np.abs(response_uv), np.inf))]
    turns = np.exp(-1j * np.angle(np.where(response_uv, response_uv, weakest_uv)))
    sizes_uv = ((matched.phasors_uv - likeliest.leak_uv[0]) * turns).real
    fitted = {
        id(level): {"matched_uv": size_uv, "matched_error_uv": (variance_uv2 / 2) ** 0.5}
        for level, size_uv, variance_uv2 in zip(
            search.fitted_levels(), sizes_uv.tolist(), matched.variances_uv2.tolist(), strict=True
        )
    }
    return [level.model_copy(update=fitted.get(id(level), {})) for level in search.levels]


def _with_threshold(fit: ElectrodeFit, search: Search, belief: Belief) -> ElectrodeFit:
    condition, matched = search.condition, belief.fit.matched
    low_ua, threshold_ua, high_ua = map(to_ua, belief.quantiles_db)
    along_ua = np.linspace(threshold_ua, matched.peaks_ua.max(), _GROWTH_POINTS)
    troughs_ua = np.array([condition.trough_ua(ua) or 0.0 for ua in along_ua])
    sizes_uv = np.abs(belief.likeliest(along_ua, troughs_ua).response_uv[0])
    sizes_uv[0] = 0.0
    is_measured = belief.fit.belief().width_db <= WIDEST_INTERVAL_DB
    reason = f"measured, from its growth over {len(matched.peaks_ua)} levels"
    if not is_measured:
        reason = "inferred from its neighbours: it responds, but its own levels leave the threshold open"
    if belief.width_db > condition.interval_db:
        reason += f"; the interval is {belief.width_db:.1f} dB wide, not the {condition.interval_db:g} asked"
    in_own_units = condition.profile.in_own_units
    found = {
        "outcome": "threshold",
        "reason": reason,
        "basis": "measured" if is_measured else "inferred",
        "threshold_ua": threshold_ua,
        "interval_ua": (low_ua, high_ua),
        "threshold_level": in_own_units(threshold_ua),
        "interval_levels": (in_own_units(low_ua), in_own_units(high_ua)),
        "slope_uv_per_db": float(sizes_uv[-1]) / to_db(along_ua[-1] / threshold_ua),
        "growth": list(zip(along_ua.round(2).tolist(), sizes_uv.round(4).tolist(), strict=True)),
    }
    return fit.model_copy(update=found)
