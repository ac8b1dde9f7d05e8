"""Sounds through the listener's own processor, whose pedestal must never pass for a response."""

from collections.abc import Iterator
from typing import Any

from edge.studies.validation import runs
from edge.studies.validation.steady import ALPHA
from edge.studies.validation.study import Case, Figure, Observation, Study
from hal.simulated import Head, Schedule, SimulatedAmplifier, draw_head, vary, with_rig, with_wide_responses
from protocol.plan import Plan

_TOKENS_S = (0.03, 0.06, 0.12, 0.2, 0.3, 0.4)  # from a clinic's shortest speech token to a word
_CLICKS_S = (0.0005, 0.002, 0.005)  # a click, and two tone pips
_CORTICAL_RATE_HZ = 512
_BRAINSTEM_RATE_HZ = 16_384
_NOISE_SCALES = (1.0, 0.5, 0.3)  # of the papers' noise. A quiet listener hides less of a pedestal.
_QUICK_SHARE = 0.3  # of the epochs


def _segments(measure: str, turn: int) -> tuple[list[dict[str, Any]], Schedule, int]:
    """One segment for each trial, how they are played, and the sample rate."""
    if measure == "acc":
        token = {"name": "token", "duration_s": 0.8, "sound_s": _TOKENS_S[turn % len(_TOKENS_S)]}
        return [token], Schedule(150, pause_s=0.5), _CORTICAL_RATE_HZ
    click = {"name": "click", "duration_s": 0.012, "sound_s": _CLICKS_S[turn % len(_CLICKS_S)]}
    return [click], Schedule(1000, pause_s=0.035), _BRAINSTEM_RATE_HZ


def _plan(segments: list[dict[str, Any]], measure: str, source: str | None) -> Plan:
    """A plan that gives no source doesn't give the sound's length either."""
    keys = {"measures": [measure], "source": source} | ({} if source else {"sound_s": None})
    trials = [{"trigger": code, "segment": [each | keys]} for code, each in enumerate(segments, 1)]
    montage = {"reference": "Fz", "channels": ["MaL", "MaR"], "inverted": True}
    return Plan.model_validate({"montage": montage, "trial": trials, "rig": {"clock_offset_ppm": 0}})


def _detected(case: Case, head: Head, measure: str, turn: int, source: str) -> dict[str, bool]:
    """Whether it is ever detected under a plan that names this source, and under one that names none."""
    segments, schedule, rate_hz = _segments(measure, turn)
    if case.quick:
        schedule = Schedule(round(_QUICK_SHARE * schedule.epochs), pause_s=schedule.pause_s)
    plans = [_plan(segments, measure, source), _plan(segments, measure, None)]
    blocks = SimulatedAmplifier(head, plans[0], schedule, rate_hz, runs.BLOCK_SAMPLES, case.seed).blocks()
    declared, undeclared = runs.on_blocks(plans, blocks)
    return {"declared": bool(declared.detected_s), "not declared": bool(undeclared.detected_s)}


def _listener(case: Case, responder: bool) -> tuple[str, int, Head]:
    """The measure, the turn through the measures, and a head that has a processor."""
    turn, measure = case.index // 2, ("acc", "abr")[case.index % 2]
    head = with_wide_responses(draw_head(case.seed, 3, responder=responder), case.seed)
    scale = _NOISE_SCALES[turn // len(_TOKENS_S) % len(_NOISE_SCALES)]
    return measure, turn, with_rig(vary(head, scale=scale, clock_ppm=0.0), "processor", case.seed)


def no_response(case: Case) -> Iterator[Observation]:
    """A pedestal of 2 to 100 µV, and nothing else."""
    measure, turn, head = _listener(case, responder=False)
    for plan, found in _detected(case, head, measure, turn, "processor").items():
        yield Figure(f"{measure}, processor {plan}: ever detected", "share", at_most=ALPHA)(found)


def responses(case: Case) -> Iterator[Observation]:
    """What allowing for a pedestal costs, with one and without."""
    measure, turn, head = _listener(case, responder=True)
    for source in ("acoustic", "processor"):
        for plan, found in _detected(case, head, measure, turn, source).items():
            yield Figure(f"{measure}, {source} {plan}: ever detected", "share")(found)


STUDIES = [Study("sounds-no-response", no_response, 2 * 108, 2), Study("sounds", responses, 2 * 36, 1)]
