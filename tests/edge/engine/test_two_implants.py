"""What the engine does with a plan that declares two implants."""

from edge.engine.measures import verdicts
from edge.studies.validation import protocols
from edge.studies.validation.runs import on_blocks
from edge.studies.validation.two_implants import declared
from hal.simulated import Schedule, SimulatedAmplifier, make_head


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
