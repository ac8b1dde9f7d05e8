"""A stimulator plays to one of a listener's two implants."""

from dataclasses import replace

import pytest

from hal.simulated import SecondImplant, make_head
from protocol.errors import InputError
from tests.hal.stimulator.lab import Lab, plan_with
from tests.hal.stimulator.loop import Loop

IMPLANTS = {"left": {"mastoid": "MaL"}, "right": {"mastoid": "MaR"}}


def plan_for(*sides, implants=IMPLANTS):
    return plan_with(*({"implant": side} for side in sides)) | {"implants": implants}


@pytest.fixture
def lab(tmp_path):
    lab = Lab(tmp_path, step_s=1 / 8)
    lab.arm()
    return lab


@pytest.mark.parametrize("sides", [["both"], ["left", "right"]])
def test_a_plan_for_both_implants_is_refused(lab, sides):
    with pytest.raises(InputError, match="a stimulator drives one implant"):
        lab.play(plan_for(*sides))
    assert (lab.delivered, lab.host.plans) == ([], [])


def test_one_arming_serves_one_implant_and_the_adapter_is_sent_no_new_key(lab):
    lab.play_out(plan_for("right"), epochs=2)
    assert lab.delivered
    assert lab.host.plans[0].segments[0].implant == "right"
    assert not any(b"implant" in bytes(frame) for frame in lab.wire.sent)
    with pytest.raises(InputError, match="arm with the left implant's own limits"):
        lab.play(plan_for("left"))
    lab.play(plan_for("right"))


def test_two_implants_that_play_together_are_named_as_a_cause_of_the_stop(tmp_path):
    head = make_head()
    loop = Loop(tmp_path, replace(head, second_implant=SecondImplant(head.implant)))
    assert loop.play_out({}) == "blind_channel"
    assert "two implants are playing together" in loop.controller.finding.cause
