"""Trials that send their frames and no current."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from hal.simulated import Tail, Twitch, make_head, vary
from protocol.errors import InputError
from tests.hal.stimulator.lab import Lab, plan_with
from tests.hal.stimulator.loop import SEGMENT, Loop
from tests.hal.stimulator.test_gate import compiled

ZERO = {"current_ua": 0}
HEAD = make_head("long")


@pytest.mark.parametrize("polarity", ["cathodic", "alternating"])
@pytest.mark.parametrize(("profile", "frame_us"), [("cic4", 174), ("medel", 0)])
def test_zero_current_is_played_and_is_no_step(tmp_path, profile, frame_us, polarity):
    loop, keys = Loop(tmp_path, HEAD, profile), {"polarity": polarity}
    assert loop.play_out(ZERO | keys, epochs=5) is None
    assert sum(len(train.onsets_s) for train in loop.delivered) == 5 * 83
    assert not any(train.currents_ua.any() for train in loop.delivered)
    assert loop.delivered[0].segment.power_up_us == frame_us
    with pytest.raises(InputError, match=r"play 200\.00 µA or less first"):
        loop.play(keys | {"current_ua": 220})


def test_a_cic3_cannot_give_no_current():
    with pytest.raises(InputError, match="asks for no current, and the least that cic3 gives is 10 µA"):
        compiled(ZERO, profile="cic3")


@pytest.mark.parametrize("polarity", ["cathodic", "alternating"])
@pytest.mark.parametrize(
    ("head", "code"),
    [
        (HEAD, None),
        (vary(HEAD, compliance_ua=225), "current_not_delivered"),
        (replace(HEAD, twitch=Twitch(threshold_ua=200)), "myogenic"),
    ],
    ids=["sound", "compliance", "twitch"],
)
def test_zero_current_trials_between_others_neither_trip_nor_blind_the_monitor(
    tmp_path, head, code, polarity
):
    loop, keys = Loop(tmp_path, head), {"polarity": polarity}
    found = (loop.play_out(ZERO | keys, keys | {"current_ua": ua}) for ua in (190, 220, 255, 295))
    assert next(filter(None, found), None) == code


def test_the_frames_of_zero_current_do_not_stand_in_for_pulses(tmp_path):
    loop = Loop(tmp_path, vary(HEAD, tail=Tail(), spike_uv=(0, 0)))
    assert loop.play_out(ZERO, {"rate_pps": 500, "measures": ["ffr"]}, epochs=10) == "no_echo"


@pytest.mark.parametrize(("measured", "warnings"), [("s0", []), ("s1", ["not_measured"])])
def test_epochs_without_current_do_not_stand_in_for_the_others(tmp_path, measured, warnings):
    lab = Lab(tmp_path, step_s=1 / 8)
    lab.host.snapshot = lambda: SimpleNamespace(
        estimates=[SimpleNamespace(segment=measured, epochs=lab.host.epochs)]
    )
    lab.arm()
    lab.play_out(plan_with(SEGMENT, SEGMENT | ZERO), 12)
    assert lab.host.warnings == warnings
