"""A plan that declares two implants."""

import pytest
from pydantic import ValidationError

from edge.plans import PlanFile, example_text
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.plan.same_stimulus import stimulus
from protocol.stimulation.fitting import FitSettings

IMPLANTS = {"left": {"mastoid": "MaL"}, "right": {"mastoid": "MaR"}}
PULSES = {"rate_pps": 83, "measures": ["abr"]}
LEFT, RIGHT, BOTH = (PULSES | {"implant": side} for side in ("left", "right", "both"))


def plan_of(*segments, implants=IMPLANTS, **montage):
    listed = [{"name": f"s{at}", "duration_s": 1.0} | each for at, each in enumerate(segments)]
    return Plan.model_validate(
        {"montage": montage, "implants": implants, "trial": [{"trigger": 1, "segment": listed}]}
    )


def test_one_sided_plans_get_their_ipsi_and_contra():
    left, right = plan_of(LEFT).montage, plan_of(RIGHT).montage
    assert (left.ipsi, left.contra, right.ipsi, right.contra) == ("MaL", "MaR", "MaR", "MaL")
    assert plan_of(RIGHT, ipsi="mar", contra="MaL").montage == right


def test_a_mastoid_that_is_the_reference_is_no_side_and_the_implants_still_count():
    plan = plan_of({"measures": ["acc"]}, reference="MaL")
    assert (plan.montage.ipsi, plan.montage.contra, plan.names_an_implant) == (None, "MaR", True)
    assert not plan_of({"measures": ["acc"]}, implants=None).names_an_implant


def test_a_plan_survives_being_stored_and_an_old_one_gains_no_key():
    plan = plan_of(LEFT, RIGHT, BOTH)
    assert Plan.model_validate_json(plan.model_dump_json()) == plan
    assert Plan.model_validate(plan.model_dump(exclude_unset=True)) == plan
    assert "implant" not in plan_of(PULSES, implants=None, ipsi="MaL").model_dump_json()


def test_each_implant_makes_a_stimulus_of_its_own():
    assert len({stimulus(each) for each in plan_of(LEFT, RIGHT, BOTH, LEFT).segments}) == 3


@pytest.mark.parametrize(
    ("segments", "keys", "fault"),
    [
        ([LEFT], {"implants": None}, "the plan declares none"),
        ([PULSES], {}, "must say which implant"),
        ([{"source": "processor"}], {}, "must say which implant"),
        ([{"source": "acoustic", "implant": "left"}], {}, "names an implant and is acoustic"),
        ([{"source": "acoustic"}], {"implants": IMPLANTS | {"left": {"stays_on": True}}}, "would hear it"),
        ([RIGHT], {"ipsi": "MaL"}, "stimulating the right implant makes it 'MaR'"),
        ([LEFT], {"contra": "P10"}, "stimulating the left implant makes it 'MaR'"),
        ([LEFT, RIGHT], {"ipsi": "MaL"}, "doesn't keep to one"),
        ([BOTH], {"contra": "MaR"}, "doesn't keep to one"),
        ([LEFT], {"implants": IMPLANTS | {"right": {"mastoid": "mal"}}}, "both implants have the mastoid"),
    ],
)
def test_a_contradiction_is_refused(segments, keys, fault):
    with pytest.raises(ValidationError, match=fault):
        plan_of(*segments, **keys)


def test_a_fitting_is_for_one_implant():
    with pytest.raises(ValidationError, match="only the implant that the stimulator drives"):
        FitSettings.model_validate({"electrodes": [1], "montage": {"ipsi": "MaL"}, "implant": "both"})


def test_a_mastoid_that_is_not_recorded_is_named_with_its_line():
    line = example_text("two-implants-abr").split("\n").index('mastoid = "MaR"') + 1
    with pytest.raises(InputError, match=f"line {line}: the file has no channel 'MaR'"):
        PlanFile.load("two-implants-abr").check_channels(["Cz", "MaL"], "the file")
