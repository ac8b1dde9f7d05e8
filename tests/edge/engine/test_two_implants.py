"""What the engine does with a plan that declares two implants."""

from dataclasses import replace

from edge.engine.halves import Analysis, epochs_of, resolve
from edge.engine.measures import verdicts
from edge.studies.validation import protocols
from edge.studies.validation.runs import on_blocks
from edge.studies.validation.two_implants import declared
from hal.simulated import PowerFrames, Schedule, SecondImplant, SimulatedAmplifier, make_head
from tests.edge.engine.recordings import assr, plan_of, record, run

IMPLANTS = {"left": {"mastoid": "MaL"}, "right": {"mastoid": "MaR"}}
LEFT, RIGHT = {"implant": "left"}, {"implant": "right"}
WAVES = {"rate_pps": 83, "duration_s": 1.0, "measures": ["abr"]}


def quiet_head(**fields):
    return make_head("short", scale=0.1, blinks_per_min=0, muscle_per_min=0, assr_uv=2.0, **fields)


def read_as(sides, plan, epochs, rate_hz=16_384):
    """One recording of the left implant alone, analysed as if each of `sides` had been stimulated."""
    blocks = SimulatedAmplifier(quiet_head(), plan, Schedule(epochs), rate_hz, 16_384).blocks()
    return [each.results for each in on_blocks([declared(plan, side) for side in sides], blocks)]


def codes(results):
    return {warning.code for warning in results.warnings}


def test_waves_need_their_own_shape_where_both_are_stimulated_and_the_wrong_side_is_named():
    left, both, right = read_as(["left", "both", "right"], protocols.ffr((83,), ("abr",)), epochs=10)
    assert left.conditions[0].reason == verdicts.BOTH_SIDES.reason
    assert both.conditions[0].reason == verdicts.WAVES.reason
    assert ["wrong_side" in codes(each) for each in (left, both, right)] == [False, False, True]


def test_one_frequency_is_not_neural_for_being_alike_on_the_mastoids_where_both_are_stimulated():
    """The pulses lie on one side here, so only the plan can say that the likeness is no evidence."""
    left, both = read_as(["left", "both"], protocols.assr((40,), 180), epochs=25, rate_hz=32_768)
    assert left.conditions[0].detected
    assert both.conditions[0].significant
    assert not any(each.detected for each in (*both.conditions, *both.estimates))


def plan_for(*segments, implants=IMPLANTS):
    return plan_of(*segments, montage={"reference": "Fz"}, implants=implants)


def test_each_side_has_its_own_mastoids_controls_and_lessons():
    control = {"control": True, "current_ua": 100}
    plan = plan_for(*(WAVES | keys for keys in (LEFT, LEFT | control, RIGHT, {"implant": "both"})))
    head = quiet_head(power_frames=PowerFrames(15, 320, 165))
    analysis = Analysis(plan, resolve(plan.montage, head.channels))
    for epoch in epochs_of(plan, [record(head, plan, 6, 16_384)]):
        analysis.add(epoch)
    left, _, right, both = (analysis.measures[each.name][0] for each in plan.segments)
    assert [each.group.fit.mastoids for each in (left, right, both)] == [(0, 1), (1, 0), None]
    subtracted = [each.group.fit.per_pulse.controls[each.epochs].segments for each in (left, right, both)]
    assert [[control.segment.name for control in each] for each in subtracted] == [["s1"], [], []]
    lessons = [analysis.learnt.lesson_for(each.segment) for each in (left, right, both)]
    assert lessons[0] is not None
    assert all(each is not lessons[0] for each in lessons[1:])
    assert "wrong_side" not in codes(analysis.results())


def test_each_side_has_its_own_condition_and_group_delay():
    plan = plan_for(*(assr(250, hz) | side for side in (LEFT, RIGHT) for hz in (34, 42)))
    results = run(plan, record(quiet_head(), plan, 8, 16_384)).results
    assert [each.segments for each in results.conditions] == [["s0", "s1"], ["s2", "s3"]]
    assert {tuple(each.segments) for each in results.group_delays} == {("s0", "s1"), ("s2", "s3")}


def test_an_implant_that_stays_on_is_named_where_it_hides_the_pulses():
    implants = IMPLANTS | {"right": {"mastoid": "MaR", "stays_on": True}}
    plan = plan_for(WAVES | LEFT, implants=implants)
    head = replace(quiet_head(spike_uv=(300.0, -60.0)), second_implant=SecondImplant())
    warnings = run(plan, record(head, plan, 2, 16_384)).warnings
    assert any("the implant that stays on may be the cause" in message for message in warnings.values())
