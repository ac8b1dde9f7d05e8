"""How much longer each condition will take, by how its evidence has grown and its bound has fallen so far."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.artifact.controls import is_control
from protocol.plan import Plan
from protocol.plan.measures import NEEDS
from protocol.results import Condition, Results
from protocol.results.untested import FEWEST_EPOCHS

# Noise alone gives about this much evidence, on a scale where 1 is the boundary. If a response takes T seconds to reach
# the boundary, the evidence after t seconds is about floor + (1 - floor) t / T.
_FLOOR = 0.2
# The square root of the evidence scatters about its expected value with this standard deviation, which is one over the
# square root of a usual boundary.
_ROOT_SCATTER = 0.2
# The boundary starts high, while the noise is being learnt, as if so many epochs didn't count. Tuned.
_LEARNING_EPOCHS = 9
_SOONER = 0.7  # evidence wanders, and so first crosses its boundary before its trend does. Tuned.
# The prior on T is log-normal around this time, which is what a clear response takes. Tuned.
_USUAL_S = 35.0
# One standard deviation of that log-normal prior multiplies or divides T by this factor. Tuned.
_SPREAD = 3.5
# This is the prior chance that no response will ever be detected. Tuned.
_NEVER_CHANCE = 0.25
# These values of T are tried. The last value stands for "never". Tuned.
_TIMES_S = np.append(np.geomspace(5, 20_000, 48), 1e9)
_ORIGIN_SHARE = 0.2  # of the time so far: what showing the origin usually adds. Tuned.
_ORIGIN_WITHIN = 2.5  # times as long as it took to be significant. Later, waiting rarely helps. Tuned.
# The bound `ruled_out_uv` is taken to fall as time to the minus some power. This is the largest power allowed, since
# averaging lowers noise with the square root of time.
_BEST_POWER = 0.5
# The bound falls more slowly as it nears what the artifact leaves uncertain. So the power is measured, from this share
# of the elapsed time until now, which is the last two thirds of the run.
_PACE_FROM_SHARE = 1 / 3
_KEPT_EVERY = 1.1  # times the elapsed time, so that a day's bounds are about a hundred
_HORIZON_S = 3600.0  # a sitting. Anything further off isn't in sight


def _prior() -> Floats:
    """(times,): the prior chance of each of `_TIMES_S`. The chances sum to 1."""
    responses = np.exp(-0.5 * (np.log(_TIMES_S[:-1] / _USUAL_S) / math.log(_SPREAD)) ** 2)
    return np.append((1 - _NEVER_CHANCE) * responses / responses.sum(), _NEVER_CHANCE)


_PRIOR = _prior()


@dataclass
class _Course:
    began_s: float
    is_control: bool
    """Then no response is expected, unless one shows."""
    last: Condition | None = None
    significant_s: float = math.inf
    bounds: list[tuple[float, float]] = field(default_factory=list)
    """Pairs of elapsed seconds and `ruled_out_uv`."""
    outlook: dict[str, Any] = field(default_factory=dict)


class Outlooks:
    """Times are on the recording's clock, from a condition's first epoch, so they include the turns of the others."""

    def __init__(self, plan: Plan) -> None:
        self._rule_out_uv = plan.detection.rule_out_uv
        self._controls = {segment.name for segment in plan.segments if is_control(segment)}
        self._courses: dict[tuple[str, str], _Course] = {}

    def note(self, results: Results, now_s: float) -> None:
        """Take them as they are published. A condition that hasn't changed isn't being played: its outlook stands."""
        epochs: Counter[tuple[str, str]] = Counter()
        for estimate in results.estimates:
            key = estimate.segment, estimate.measure
            epochs[key] = max(epochs[key], estimate.epochs)
        for each in results.conditions:
            if not each.channels:
                continue
            course = self._courses.setdefault(
                _key(each), _Course(now_s, self._controls >= set(each.segments))
            )
            if each != course.last:
                fewest = min(epochs[segment, each.measure] for segment in each.segments)
                course.last = each
                course.outlook = _outlook(each, fewest, now_s - course.began_s, course, self._limit_uv(each))

    def added_to(self, conditions: list[Condition]) -> list[Condition]:
        """Each with its latest outlook, unless it has come to its end since."""
        found = []
        for each in conditions:
            course = self._courses.get(_key(each))
            outlook = _ended(each, self._limit_uv(each)) or (course.outlook if course else {})
            found.append(each.model_copy(update=outlook) if outlook else each)
        return found

    def _limit_uv(self, condition: Condition) -> float:
        return self._rule_out_uv or NEEDS[condition.measure].small_uv


def _key(condition: Condition) -> tuple[str, str]:
    return condition.segments[0], condition.measure


def _ended(condition: Condition, limit_uv: float) -> dict[str, Any]:
    if condition.detected:
        return {"awaits": "detection", "time_left_s": 0.0}
    if (
        not condition.significant
        and condition.ruled_out_uv is not None
        and condition.ruled_out_uv <= limit_uv
    ):
        return {"awaits": "ruling_out", "time_left_s": 0.0}
    return {}


def _outlook(
    condition: Condition, epochs: int, elapsed_s: float, course: _Course, limit_uv: float
) -> dict[str, Any]:
    """`epochs` are those of its segment that has the fewest."""
    if condition.evidence is None or epochs < FEWEST_EPOCHS or not elapsed_s or _ended(condition, limit_uv):
        return {}
    if condition.significant:
        course.significant_s = min(course.significant_s, elapsed_s)
        hopeful = condition.origin != "artifact" and elapsed_s <= _ORIGIN_WITHIN * course.significant_s
        return {"awaits": "detection", "time_left_s": _ORIGIN_SHARE * elapsed_s} if hopeful else {}
    detect_s = math.inf if course.is_control else _detection_s(condition.evidence, epochs, elapsed_s)
    awaits, left_s = min(
        ("detection", detect_s),
        ("ruling_out", _ruling_out_s(condition.ruled_out_uv, elapsed_s, course.bounds, limit_uv)),
        key=lambda end: end[1],
    )
    return {"awaits": awaits, "time_left_s": left_s} if left_s <= _HORIZON_S else {}


def _detection_s(evidence: float, epochs: int, elapsed_s: float) -> float:
    """Each T has its chance by the evidence so far. This is the time left with the median T."""
    counted_share = max(0.0, 1 - _LEARNING_EPOCHS / epochs) ** 2
    expected = counted_share * (_FLOOR + (1 - _FLOOR) * elapsed_s / _TIMES_S)  # (times,), as are the chances
    chances = _PRIOR * np.exp(-0.5 * ((math.sqrt(evidence) - np.sqrt(expected)) / _ROOT_SCATTER) ** 2)
    median_s = float(_TIMES_S[chances.cumsum().searchsorted(chances.sum() / 2)])
    return median_s * (1 - evidence) / (1 - _FLOOR) * _SOONER + _ORIGIN_SHARE * elapsed_s


def _ruling_out_s(
    bound_uv: float | None, elapsed_s: float, bounds: list[tuple[float, float]], limit_uv: float
) -> float:
    """Until the bound reaches the limit, if it goes on falling as a power of time. It is added to `bounds`."""
    if not bound_uv:
        return math.inf
    if not bounds or elapsed_s >= _KEPT_EVERY * bounds[-1][0]:
        bounds.append((elapsed_s, bound_uv))
    earlier = [each for each in bounds if each[0] <= _PACE_FROM_SHARE * elapsed_s]
    power = _BEST_POWER
    if earlier:
        then_s, then_uv = earlier[-1]
        power = min(_BEST_POWER, math.log(then_uv / bound_uv) / math.log(elapsed_s / then_s))
    growth = math.log(bound_uv / limit_uv) / power if power > 0 else math.inf
    return elapsed_s * math.expm1(growth) if growth < math.log(_HORIZON_S) else math.inf
