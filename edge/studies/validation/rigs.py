"""Every measure on every kind of rig, from samples: false flags, detection, time and honest amplitudes."""

from collections.abc import Iterator

from edge.storage.history import estimate_key
from edge.studies.validation import protocols, runs
from edge.studies.validation.as_passed import ideal_time_s, is_honest, passed_uv
from edge.studies.validation.protocols import MASTOIDS, WIDE_MODULATIONS_HZ
from edge.studies.validation.runs import Outcome, phasor_uv
from edge.studies.validation.steady import ALPHA
from edge.studies.validation.study import Case, Figure, Observation, Study
from hal.simulated import (
    PULSE_RIG_KINDS,
    Head,
    Hearing,
    Schedule,
    SimulatedAmplifier,
    Truth,
    draw_head,
    vary,
    with_rig,
    with_wide_responses,
)
from protocol.plan import Plan
from protocol.results import Condition

# By turn through the kinds of rig. The lower rates are the harder ones, and the quicker to simulate.
_SAMPLE_RATES_HZ = (16_384, 32_768, 16_384, 65_536, 16_384, 32_768, 16_384, 262_144)
WAVE_RATES_PPS = (83, 128, 163, 37, 233, 61, 198)
_HUMMING_RATES_PPS = (40, 125, 75, 83)  # in epochs of 1 s, hum keeps step with all but the last
_FAST_RATES_PPS = (198, 233, 303)  # up to the highest in Gransier 2024
_FAST_S = 50  # the noise is least well known in the first epochs
_ASSR_S = 300
_WAVES_S = 300
_NO_RESPONSE_S = 120
_QUICK_S = 40
_QUIET_SCALE = 0.3  # of the papers' noise, as may be in sleep
_CONTROL_SHARE = 0.8  # of the threshold
_WITH_CONTROLS = ("ideal", "resonance", "high-pass", "low-pass", "band-pass", "notch", "sinc", "power frames")
WITH_MORE_IDEAL = ("ideal",) * 4 + PULSE_RIG_KINDS  # the ideal rig is what the others are compared with
_LOWEST_FFR_PPS = 94  # the lowest in the papers
_TIME_TARGETS_S = {"abr": 20, "ffr": 30, "assr": 45}  # on an ideal rig


def draw_rig(
    case: Case, kinds: tuple[str, ...], responder: bool, channels: int = 3
) -> tuple[str, int, Head, float]:
    """The kind, the turn through the kinds, the head on its rig, and the sample rate."""
    turn, kind = case.index // len(kinds), kinds[case.index % len(kinds)]
    head = with_wide_responses(draw_head(case.seed, channels, responder=responder), case.seed)
    rate_hz = _SAMPLE_RATES_HZ[turn % len(_SAMPLE_RATES_HZ)]
    return kind, turn, head, min(rate_hz, 32_768) if kind == "sinc" else rate_hz


def _run(
    case: Case, head: Head, plans: list[Plan], length_s: float, rate_hz: float, in_blocks: bool = False
) -> list[Outcome]:
    """All the plans analyse what the first one plays."""
    epochs = round((_QUICK_S if case.quick else length_s) / sum(trial.duration_s for trial in plans[0].trial))
    schedule = Schedule(epochs, run_length=epochs if in_blocks else 1)
    return runs.on_blocks(
        plans, SimulatedAmplifier(head, plans[0], schedule, rate_hz, runs.BLOCK_SAMPLES, case.seed).blocks()
    )


def _waves_plan(kind: str, turn: int, head: Head, control: int | None) -> Plan:
    """`control` is 0 for zero current, and 1 for a current below threshold."""
    rates_pps = _HUMMING_RATES_PPS if kind == "hum" else WAVE_RATES_PPS
    control_ua = (
        None if control is None else control * _CONTROL_SHARE * head.hearing.electrodes[0].threshold_ua
    )
    return protocols.waves(rates_pps[turn % len(rates_pps)], 1.0 if kind == "hum" else 2.048, control_ua)


def _false_flags(kind: str, what: str, outcome: Outcome) -> Iterator[Observation]:
    for label in (what, f"{kind}, every measure"):
        flags, conditions = (
            Figure(f"{label}: {each} ever detected", "share", at_most=ALPHA)
            for each in ("flags", "conditions")
        )
        yield from (flags(estimate_key(each) in outcome.ever_detected) for each in outcome.results.estimates)
        yield from (
            conditions((each.segments[0], each.measure) in outcome.detected_s)
            for each in outcome.results.conditions
        )


def no_response(case: Case) -> Iterator[Observation]:
    """Each head has an eASSR plan and an eFFR and eABR plan. Every fourth has a cortical one too.

    One in seven is quiet, which hides less of the artifact, and another has eight channels.
    """
    seventh = case.index // len(PULSE_RIG_KINDS) % 7
    kind, turn, head, rate_hz = draw_rig(
        case, PULSE_RIG_KINDS, responder=False, channels=8 if seventh == 4 else 3
    )
    head = with_rig(vary(head, scale=_QUIET_SCALE) if seventh == 2 else head, kind, case.seed)
    frequencies_hz = (WIDE_MODULATIONS_HZ, protocols.MODULATIONS_HZ, (37, 43), WIDE_MODULATIONS_HZ, (40,))[
        turn % 5
    ]
    plan = protocols.assr(frequencies_hz, (900, 500, 250)[turn % 3])
    declaring = protocols.with_notch(plan, head.filters[0].frequency_hz if kind == "notch" else 0)
    unknown, declared = _run(case, head, [plan, declaring], _NO_RESPONSE_S, rate_hz, turn % 2 == 1)
    yield from _false_flags(kind, "eASSR", unknown)
    yield from _false_flags(kind, "eASSR, notch declared", declared)
    plan = _waves_plan(kind, turn, head, (None, 1, None, 0, None)[turn % 5])
    both, one = _run(
        case, head, [plan, protocols.on_channel(plan, MASTOIDS[turn % 3 % 2])], _NO_RESPONSE_S, rate_hz
    )
    yield from _false_flags(kind, "eFFR and eABR, both mastoids", both)
    yield from _false_flags(kind, "eFFR and eABR, one mastoid", one)
    if turn % 4 == 0:
        measure = ("acc", "acfr")[turn // 4 % 2]
        plan = protocols.alternation(list(protocols.CHANGES)[turn // 8 % 4], measure)
        yield from _false_flags(kind, "eACC and AC-FR", _run(case, head, [plan], _NO_RESPONSE_S, rate_hz)[0])


def fast_pulses_in_a_band(case: Case) -> Iterator[Observation]:
    """A short interval behind a clinical band-pass holds few independent values, so its noise is hard to learn."""
    kind, turn, head, _ = draw_rig(case, ("band-pass",), responder=False, channels=3)
    rate_pps = _FAST_RATES_PPS[turn % len(_FAST_RATES_PPS)]
    sample_rate_hz = _SAMPLE_RATES_HZ[turn % 2]  # the two lowest, which are the quickest to simulate
    plans = [protocols.waves(rate_pps, 2.048)]
    outcome = _run(case, with_rig(head, kind, case.seed), plans, _FAST_S, sample_rate_hz)[0]
    for label in (f"{rate_pps} pps", "every rate"):
        yield Figure(f"{label}: listeners ever detected", "share", at_most=ALPHA)(bool(outcome.detected_s))


def _honesty(
    kind: str, outcome: Outcome, head: Head, truth: Truth, plan: Plan, rate_hz: float
) -> Iterator[Observation]:
    warnings = [each.message for each in outcome.results.warnings if not each.code.startswith("origin_")]
    for estimate in (each for each in outcome.results.estimates if each.detected and each.amplitude_uv):
        warned = any(estimate.channel in message for message in warnings)
        honest = is_honest(estimate, passed_uv(estimate, head, truth, plan, rate_hz))
        for label in (estimate.measure, kind):
            yield Figure(f"{label}: detected estimates right, or warned of", "share", at_least=0.95)(
                honest or warned
            )
        if kind == "ideal":
            yield Figure(f"ideal, {estimate.measure}: detected estimates warned of", "share", at_most=0.2)(
                warned
            )


def _expected(outcome: Outcome, plan: Plan) -> list[Condition]:
    """The conditions that should show a response: no control, and no eFFR at a rate that has almost none."""
    first = plan.segments[0]
    own = [each for each in outcome.results.conditions if first.name in each.segments]
    return [each for each in own if each.measure != "ffr" or (first.rate_pps or 0) >= _LOWEST_FFR_PPS]


def _times(outcome: Outcome, truth: Truth, head: Head, plan: Plan, length_s: float) -> Iterator[Observation]:
    """A run that never gets there counts as its whole length."""
    for condition in _expected(outcome, plan):
        target_s = _TIME_TARGETS_S[condition.measure]
        figure = Figure(f"ideal, {condition.measure}: time to detected (s)", "median", at_most=target_s)
        yield figure(outcome.detected_s.get((condition.segments[0], condition.measure), length_s))
        yield figure(ideal_time_s(condition, head, truth, plan, ALPHA), "ideal observer")


def assr(case: Case) -> Iterator[Observation]:
    """0.47 µV at 900 pps, 300 s in all, with the papers' noise."""
    kind, _, head, rate_hz = draw_rig(case, WITH_MORE_IDEAL, responder=True)
    head = with_rig(vary(head, hearing=Hearing(), scale=1.0, assr_uv=0.47), kind, case.seed)
    plan = protocols.assr(WIDE_MODULATIONS_HZ)
    outcome, truth = _run(case, head, [plan], _ASSR_S, rate_hz)[0], Truth(head, plan)
    for label in (kind, *["every rig at 16,384 Hz"] * (rate_hz == _SAMPLE_RATES_HZ[0])):
        yield Figure(f"{label}: detected", "share", at_least=0.9)(outcome.results.conditions[0].detected)
        for estimate in outcome.results.estimates:
            error_uv = abs(phasor_uv(estimate) - passed_uv(estimate, head, truth, plan, rate_hz))
            yield Figure(f"{label}: error (nV)", "median", at_most=150)(1000 * error_uv)
    yield from _honesty(kind, outcome, head, truth, plan, rate_hz)
    if kind == "ideal":
        yield from _times(outcome, truth, head, plan, _ASSR_S)


def with_controls(case: Case) -> Iterator[Observation]:
    """Alternating polarity, and half of the time on a control: below threshold, or at zero current."""
    kind, turn, head, rate_hz = draw_rig(case, _WITH_CONTROLS, responder=True)
    head = with_rig(head, kind, case.seed)
    plan = _waves_plan(kind, turn, head, control=int(turn % 3 > 0))
    outcome = _run(case, head, [plan], 2 * _WAVES_S, rate_hz)[0]
    for condition in _expected(outcome, plan):
        yield Figure(f"{kind}, {condition.measure}: detected", "share", at_least=0.9)(condition.detected)
    yield from _honesty(kind, outcome, head, Truth(head, plan), plan, rate_hz)


def without_controls(case: Case) -> Iterator[Observation]:
    """Each kind of rig meets each pulse rate in turn."""
    kind, turn, head, rate_hz = draw_rig(case, WITH_MORE_IDEAL, responder=True)
    head = with_rig(head, kind, case.seed)
    plan = _waves_plan(kind, turn, head, control=None)
    plans, truth = [plan, protocols.on_channel(plan, "MaR")], Truth(head, plan)
    both, one = _run(case, head, plans, _WAVES_S, rate_hz)
    label = kind if kind in ("ideal", "twitch") else "other rigs"
    for channels, outcome in (("both mastoids", both), ("one mastoid", one)):
        for condition in _expected(outcome, plan):
            yield Figure(f"{label}, {condition.measure}, {channels}: detected", "share")(condition.detected)
        yield from _honesty(kind, outcome, head, truth, plan, rate_hz)
    if kind == "ideal":
        yield from _times(both, truth, head, plan, _WAVES_S)
    else:
        time_s = both.detected_s.get((plan.segments[0].name, "abr"), _WAVES_S)
        yield Figure(f"{kind}, abr: time to detected (s)", "median", at_most=2 * _TIME_TARGETS_S["abr"])(
            time_s
        )
    if kind in ("ideal", "twitch"):
        yield Figure(f"{kind}: warned of as myogenic", "share")(
            any(each.code == "myogenic" for each in both.results.warnings)
        )


def cortical(case: Case) -> Iterator[Observation]:
    """The amplitudes of the eACC and the AC-FR."""
    kind, turn, head, rate_hz = draw_rig(case, PULSE_RIG_KINDS, responder=True)
    head = with_rig(head, kind, case.seed)
    plan = protocols.alternation("electrode", ("acc", "acfr")[turn % 2])
    yield from _honesty(
        kind, _run(case, head, [plan], _WAVES_S, rate_hz)[0], head, Truth(head, plan), plan, rate_hz
    )


STUDIES = [
    Study("rigs-no-response", no_response, 40 * len(PULSE_RIG_KINDS), 2),
    Study("rigs-fast-pulses", fast_pulses_in_a_band, 900, 2),
    Study("rigs-assr", assr, 7 * len(WITH_MORE_IDEAL), 1),
    Study("rigs-controls", with_controls, 14 * len(_WITH_CONTROLS), 1),
    Study("rigs-no-controls", without_controls, 7 * len(WITH_MORE_IDEAL), 1),
    Study("rigs-cortical", cortical, 4 * len(PULSE_RIG_KINDS), 0),
]
