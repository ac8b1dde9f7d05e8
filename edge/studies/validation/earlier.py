"""The eABR of a listener whose waves and artifact are known from another electrode: its time, and its false flags."""

from collections.abc import Iterator
from dataclasses import replace

from edge.engine import Engine
from edge.studies.validation import protocols, runs
from edge.studies.validation.as_passed import ideal_time_s
from edge.studies.validation.rigs import WAVE_RATES_PPS, WITH_MORE_IDEAL, draw_rig
from edge.studies.validation.steady import ALPHA
from edge.studies.validation.study import Case, Figure, Observation, Study
from hal.simulated import Head, Schedule, SimulatedAmplifier, Truth, vary, with_rig, with_varied_hearing
from protocol.plan import Plan

_EARLIER_S = 60
_LATER_S = 120
_QUICK_S = 20
_SHARES_OF_RANGE = {"loud": 0.8, "soft": 0.3}  # of the way from threshold to the comfort level
_MOST_TIMES_IDEAL = 3


def _plan(head: Head, rate_pps: float, electrode: int, level: str) -> Plan:
    """`electrode` counts from 0."""
    own = head.hearing.electrodes[electrode]
    current_ua = own.threshold_ua + _SHARES_OF_RANGE[level] * (own.comfort_ua - own.threshold_ua)
    return protocols.one_level(rate_pps, electrode + 1, current_ua)


def after_another_electrode(case: Case) -> Iterator[Observation]:
    """One electrode is played loudly. Then a second is played at two levels, and a dead one loudly.

    A run that never gets to `detected` counts as its whole length.
    """
    kind, turn, head, sample_rate_hz = draw_rig(case, WITH_MORE_IDEAL, responder=True)
    head = with_rig(with_varied_hearing(head, case.seed), kind, case.seed)
    electrodes = list(head.hearing.electrodes)
    live = [index for index, each in enumerate(electrodes) if each.gain]
    first, second, dead = live[0], live[len(live) // 2], live[-1]
    electrodes[dead] = replace(electrodes[dead], gain=0.0)
    head = vary(head, hearing=replace(head.hearing, electrodes=tuple(electrodes)))
    rate_pps, seeds = WAVE_RATES_PPS[turn % len(WAVE_RATES_PPS)], iter(range(case.seed, case.seed + 4))

    def play(plan: Plan, length_s: int, engines: list[Engine]) -> list[runs.Outcome]:
        schedule = Schedule(_QUICK_S if case.quick else length_s)
        amplifier = SimulatedAmplifier(head, plan, schedule, sample_rate_hz, runs.BLOCK_SAMPLES, next(seeds))
        return runs.on_engines(engines, amplifier.blocks())

    plan = _plan(head, rate_pps, first, "loud")
    earlier = Engine(plan, signal=False)
    if not play(plan, _EARLIER_S, [earlier])[0].detected_s:
        return
    learnt, rigs = earlier.learnt(), "ideal" if kind == "ideal" else "other rigs"

    for level in _SHARES_OF_RANGE:
        plan = _plan(head, rate_pps, second, level)
        outcomes = play(plan, _LATER_S, [Engine(plan, False, learnt), Engine(plan, False)])
        ideal_s = ideal_time_s(outcomes[0].results.conditions[0], head, Truth(head, plan), plan, ALPHA)
        most = _MOST_TIMES_IDEAL if kind == "ideal" else None
        for method, outcome in zip(("with what was learnt", "without"), outcomes, strict=True):
            time_s = min(outcome.detected_s.values(), default=_LATER_S)
            yield Figure(f"{rigs}, {level}: time to detected (s)", "median")(time_s, method)
            yield Figure(f"{rigs}, {level}: over the ideal observer's", "median", most)(
                time_s / ideal_s, method
            )

    plan = _plan(head, rate_pps, dead, "loud")
    is_detected = bool(play(plan, _LATER_S, [Engine(plan, False, learnt)])[0].detected_s)
    yield Figure("a dead electrode: ever detected", "share", at_most=ALPHA)(is_detected)


STUDIES = [Study("rigs-earlier", after_another_electrode, 7 * len(WITH_MORE_IDEAL), 1)]
