"""Listeners with two implants, whose plans say so: false flags, and how many true responses are found."""

from collections.abc import Iterator

from edge.studies.validation import protocols, runs
from edge.studies.validation.protocols import WIDE_MODULATIONS_HZ
from edge.studies.validation.rigs import WAVE_RATES_PPS, draw_rig
from edge.studies.validation.runs import Outcome
from edge.studies.validation.steady import ALPHA
from edge.studies.validation.study import Case, Figure, Observation, Study
from hal.simulated import Schedule, with_rig
from protocol.plan import Plan
from protocol.plan.implants import Stimulated

# What each kind of rig's plan says. The free-running implant is the right one.
_STIMULATED: dict[str, Stimulated] = {"two implants": "both", "free second implant": "left"}
_MEASURES = ("abr", "ffr", "assr")
_FFR_RATES_PPS = (128, 163, 198, 233)  # from Gransier 2024
_ASSR_RATES_PPS = (900, 500, 250)
# One frequency alone is the plan that leans most on the mastoids' likeness.
_MODULATIONS_HZ = (WIDE_MODULATIONS_HZ, (40,), WIDE_MODULATIONS_HZ, protocols.MODULATIONS_HZ)
_SAMPLE_RATE_HZ = 16_384  # the hardest of the usual rates, and the quickest to simulate
_NO_RESPONSE_S = 120  # these two are as long as in the studies of the other rigs
_RESPONSE_S = 300
_QUICK_S = 20


def declared(plan: Plan, stimulated: Stimulated, right_stays_on: bool = False) -> Plan:
    """The same plan for a listener with two implants. Every segment stimulates the same one, or both."""
    fields = plan.model_dump(exclude={"montage": {"ipsi", "contra"}})
    fields["implants"] = {"left": {"mastoid": "MaL"}, "right": {"mastoid": "MaR", "stays_on": right_stays_on}}
    for trial in fields["trial"]:
        for segment in trial["segment"]:
            segment["implant"] = stimulated
    return Plan.model_validate(fields)


def _plan(measure: str, turn: int, responder: bool) -> Plan:
    """Each measure meets its pulse rates in turn. A responder's eASSR has the five advised frequencies."""
    if measure == "assr":
        modulations_hz = WIDE_MODULATIONS_HZ if responder else _MODULATIONS_HZ[turn % len(_MODULATIONS_HZ)]
        return protocols.assr(modulations_hz, _ASSR_RATES_PPS[turn % len(_ASSR_RATES_PPS)])
    rates_pps = WAVE_RATES_PPS if measure == "abr" else _FFR_RATES_PPS
    return protocols.ffr((rates_pps[turn % len(rates_pps)],), (measure,))


def _listen(case: Case, responder: bool) -> tuple[str, str, Outcome]:
    """The kind of rig, the measure, and what the engine made of one listener."""
    kind, turn, head, _ = draw_rig(case, tuple(_STIMULATED), responder)
    head, measure = with_rig(head, kind, case.seed), _MEASURES[turn % len(_MEASURES)]
    stimulated = _STIMULATED[kind]
    plan = _plan(measure, turn // len(_MEASURES), responder)
    plan = declared(plan, stimulated, right_stays_on=stimulated == "left")
    length_s = _QUICK_S if case.quick else _RESPONSE_S if responder else _NO_RESPONSE_S
    schedule = Schedule(round(length_s / sum(trial.duration_s for trial in plan.trial)))
    return kind, measure, runs.on_samples(head, plan, schedule, _SAMPLE_RATE_HZ, case.seed)


def no_response(case: Case) -> Iterator[Observation]:
    """A listener counts if their condition was `detected` at any time during the run."""
    kind, measure, outcome = _listen(case, responder=False)
    for label in ("all", f"{kind}, {measure}"):
        yield Figure(f"{label}: listeners ever detected", "share", at_most=ALPHA)(bool(outcome.detected_s))
    yield Figure("all: listeners with any channel's flag ever raised", "share")(bool(outcome.ever_detected))
    # Where the artifact was never significant, the test of origin had nothing to refuse.
    yield Figure("all: listeners ever significant", "share")(bool(outcome.ever_significant))


def response(case: Case) -> Iterator[Observation]:
    """A listener counts if their condition is `detected` at the end of the run."""
    kind, measure, outcome = _listen(case, responder=True)
    for label in ("all", kind, f"{kind}, {measure}"):
        yield Figure(f"{label}: detected", "share")(outcome.results.conditions[0].detected)


STUDIES = [Study("two-implants-no-response", no_response, 200, 1), Study("two-implants", response, 120, 0)]
