"""What the operator is told: which electrode is at fault, and how much longer a condition will take."""

import math
from collections.abc import Iterator
from itertools import takewhile
from typing import get_args

from edge.engine import Engine
from edge.signal_check.checker import SignalChecker
from edge.studies.validation import protocols, runs
from edge.studies.validation.study import Case, Figure, Observation, Study
from hal.simulated import (
    PULSE_RIG_KINDS,
    Head,
    Schedule,
    SimulatedAmplifier,
    draw_head,
    vary,
    with_rig,
    with_wide_responses,
)
from hal.simulated.head import Fault
from hal.simulated.seeds import generator
from protocol.plan import Plan
from protocol.results import Condition
from protocol.results.events import EstimateUpdate
from protocol.results.signal_check import SignalCheck

_NAMED_WITHIN_S, _HEALTHY_S = 5.0, 30.0
_CHANNELS = (3, 8, 3, 32, 8)
_SAMPLE_RATES_HZ = (16_384, 32_768, 16_384, 65_536, 16_384, 25_000, 16_384)
_FAST_EVERY = 11  # one head in so many is recorded at 262,144 Hz, which is slow to simulate
# These rigs' filters take a fault out of the signal, or leave a clipped channel flat.
_FILTERED_AWAY = {
    "high-pass": ("offset", "clipping"),
    "band-pass": ("offset", "clipping", "hum"),
    "notch": ("hum",),
}
_WAITED_S, _QUICK_S = 600.0, 60.0
_LOOKS = (0.1, 0.3, 0.5, 0.7, 0.9)  # of the time from a condition's first outlook to its end
_NO_END_TIMES = 1000.0  # stands for a reading that sees no end, since a row can't hold infinity


def _plan(turn: int) -> Plan:
    return (
        protocols.assr(protocols.WIDE_MODULATIONS_HZ),
        protocols.waves(83, 2.048),
        protocols.alternation("electrode", "acc"),
        protocols.assr(protocols.WIDE_MODULATIONS_HZ, 500),
        protocols.waves(128, 2.048),
        protocols.alternation("electrode", "acfr"),
    )[turn % 6]


def _checks(head: Head, plan: Plan, rate_hz: float, seed: int, seconds: float) -> list[SignalCheck]:
    """With no plan to go by, so that every channel is judged."""
    checker, schedule = SignalChecker(), Schedule(math.ceil(seconds))
    blocks = SimulatedAmplifier(head, plan, schedule, rate_hz, round(rate_hz / 8), seed).blocks()
    within = takewhile(lambda block: block.next_sample <= seconds * rate_hz, blocks)
    return [each.body for block in within for each in checker.push(block)]


def electrodes(case: Case) -> Iterator[Observation]:
    """Each head is recorded sound, and then once with each fault on a channel that is drawn."""
    kind, rng = PULSE_RIG_KINDS[case.index % len(PULSE_RIG_KINDS)], generator(case.seed, 0xE1)
    head = with_rig(draw_head(case.seed, _CHANNELS[case.index % len(_CHANNELS)]), kind, case.seed)
    is_fast = case.index % _FAST_EVERY == _FAST_EVERY - 1 and kind != "sinc"
    rate_hz = 262_144 if is_fast else _SAMPLE_RATES_HZ[case.index % len(_SAMPLE_RATES_HZ)]
    plan = _plan(case.index)
    checks = _checks(head, plan, rate_hz, case.seed, _NAMED_WITHIN_S if case.quick else _HEALTHY_S)
    yield Figure("sound heads: any advice, ever", "share")(any(check.advice for check in checks))
    for column in range(len(head.channels)):
        yield Figure("sound heads: channels ever blamed", "share", at_most=0.02)(
            any(check.channels[column].fault for check in checks)
        )
    rate_pps = plan.segments[0].rate_pps or 0.0
    seen = checks[-1].pulse_rate_pps
    yield Figure("pulse rate shown within 2%", "share")(seen is not None and abs(seen / rate_pps - 1) < 0.02)
    for fault in (each for each in get_args(Fault) if each not in _FILTERED_AWAY.get(kind, ())):
        bad = rng.choice(head.channels, 2 if fault == "bridged" else 1, replace=False).tolist()
        faulty = vary(head, faults=tuple((name, fault) for name in bad))
        checks = _checks(faulty, plan, rate_hz, case.seed, _NAMED_WITHIN_S)
        named = any(
            all(each.fault == fault for each in check.channels if each.name in bad) for check in checks
        )
        yield Figure(f"{fault}: named on its channel within 5 s", "share", at_least=0.95)(named)
        for each in (each for each in checks[-1].channels if each.name not in bad):
            yield Figure("beside a fault: sound channels blamed", "share", at_most=0.02)(
                each.fault is not None
            )


def time_left(case: Case) -> Iterator[Observation]:
    """Each condition is followed until it is detected or ruled out, or for ten minutes."""
    kind, plan = PULSE_RIG_KINDS[case.index % len(PULSE_RIG_KINDS)], _plan(case.index)
    head = with_rig(with_wide_responses(draw_head(case.seed), case.seed), kind, case.seed)
    length_s, rate_hz = _QUICK_S if case.quick else _WAITED_S, _SAMPLE_RATES_HZ[0]
    schedule = Schedule(round(length_s / sum(trial.duration_s for trial in plan.trial)))
    engine, courses = Engine(plan, signal=False), dict[tuple[str, str], list[tuple[float, Condition]]]()
    for block in SimulatedAmplifier(head, plan, schedule, rate_hz, runs.BLOCK_SAMPLES, case.seed).blocks():
        for update in [each for each in engine.push(block) if isinstance(each, EstimateUpdate)][-1:]:
            for each in (each for each in update.conditions if each.channels):
                course = courses.setdefault((each.segments[0], each.measure), [])
                if (course or each.awaits) and not (course and course[-1][1].time_left_s == 0):
                    course.append((block.next_sample / rate_hz, each))
        if courses and all(course and course[-1][1].time_left_s == 0 for course in courses.values()):
            break
    for (_, measure), course in courses.items():
        has_ended = bool(course) and course[-1][1].time_left_s == 0
        yield Figure("conditions that end within ten minutes", "share")(has_ended)
        for share in _LOOKS if len(course) > 1 else ():
            time_s, said = course[int(share * (len(course) - 1))]
            times = said.time_left_s / (course[-1][0] - time_s) if said.time_left_s else _NO_END_TIMES
            if not has_ended:
                yield Figure("the others: said to end in under half of the time that was left", "share")(
                    times < 0.5
                )
                continue
            yield Figure("time left, said over true", "median", at_most=2, at_least=0.5)(times)
            yield Figure("time left: out by a factor of", "median", at_most=2)(max(times, 1 / times))
            yield Figure(f"{measure}: out by a factor of", "median")(max(times, 1 / times))


STUDIES = [
    Study("electrodes", electrodes, 20 * len(PULSE_RIG_KINDS), 1),
    Study("time-left", time_left, 12 * len(PULSE_RIG_KINDS), 0),
]
