"""Current flows only while the EEG shows it arriving, and a channel could show what it does."""

from dataclasses import replace

import numpy as np
import pytest

from edge.fitting.listeners import rig_kind, varied_listener
from hal.simulated import vary
from protocol.errors import InputError
from tests.hal.stimulator.lab import LIMITS, Lab, plan_with
from tests.hal.stimulator.loop import Loop

MONTAGE = {"montage": {"reference": "Fz", "channels": ["MaR"]}}


def abr(current_ua=190, **changes):
    return (
        plan_with(
            {"duration_s": 1.0, "rate_pps": 83, "measures": ["abr"], "current_ua": current_ua} | changes
        )
        | MONTAGE
    )


@pytest.fixture
def lab(tmp_path):
    lab = Lab(tmp_path, step_s=1 / 8)
    lab.arm()
    return lab


def played_s(lab):
    return lab.last_pulse_s - lab.delivered[0].onsets_s[0]


def assert_no_step_up(lab):
    with pytest.raises(InputError, match=r"too large a step|aborted|stay below"):
        lab.play(abr(220))


SOUND_PLANS = {
    "slow": abr(),
    "fast and modulated": plan_with({"modulation_hz": 40, "current_ua": 190, "measures": ["assr"]}),
    "five a second": plan_with({"rate_pps": 5, "duration_s": 1, "current_ua": 190}),
    "long silences": plan_with({"current_ua": 190}, {"rate_pps": None, "duration_s": 4}),
    "a segment at zero current": plan_with({"current_ua": 190}, {"current_ua": 0, "duration_s": 4}),
    "brief segments": {
        "trial": [plan_with({"current_ua": 190, "duration_s": 0.02})["trial"][0] | {"repeat": 30}]
    },
    "one long trial": plan_with({"current_ua": 190, "duration_s": 6}),
    "no trigger": {"trial": [{"segment": abr()["trial"][0]["segment"]}]},
}


@pytest.mark.parametrize("name", SOUND_PLANS)
@pytest.mark.parametrize("delay_s", [0.002, 0.7])
def test_a_sound_rig_is_left_alone_and_may_step_up(lab, name, delay_s):
    plan, lab.eeg.delay_s = SOUND_PLANS[name], delay_s
    assert lab.play_out(plan, 4)["state"] == "armed"
    louder = [{**each, "current_ua": 1.15 * each["current_ua"]} for each in plan["trial"][0]["segment"]]
    assert lab.play_out(plan | {"trial": [plan["trial"][0] | {"segment": louder}]}, 4)["state"] == "armed"
    assert lab.host.warnings == []
    assert max(train.currents_ua.max() for train in lab.delivered) > 210


@pytest.mark.parametrize("after_s", [0, 5])
@pytest.mark.parametrize(
    ("fault", "cause"), [("coil off", "lacked its pulses"), ("no triggers", "lacked its triggers")]
)
def test_eeg_that_does_not_answer_aborts_within_seconds(lab, fault, cause, after_s):
    lab.play(abr())
    lab.wait(after_s)
    lab.eeg.fault = fault
    lab.wait(8)
    assert cause in lab.ask("stimulator")["reason"]
    assert played_s(lab) < after_s + 4.5


@pytest.mark.parametrize("fault", ["coil off", "no triggers"])
def test_a_stimulus_too_short_to_be_aborted_still_allows_no_step(lab, fault):
    lab.eeg.fault = fault
    assert "the EEG showed" in lab.play_out(abr(), 1)["reason"]
    assert_no_step_up(lab)


def test_nothing_is_played_into_a_replay(lab):
    lab.eeg.fault = "replay"
    lab.wait(1)
    with pytest.raises(InputError, match="pulses that evokd isn't playing"):
        lab.play()
    assert (lab.delivered, lab.host.plans) == ([], [])


def test_a_replay_that_begins_with_the_stimulus_is_known_by_outlasting_it(lab):
    lab.play(epochs=6)
    lab.eeg.fault = "replay"
    lab.wait(6)
    assert "outlast" in lab.ask("stimulator")["reason"]


@pytest.mark.parametrize(
    ("fault", "cause", "within_s"),
    [
        ("bridged", "shows no EEG", 2),
        ("flat", "shows no EEG", 2),
        ("scaled", "shows no EEG", 2),
        ("swapped", "both behind an ear", 2),
        ("off the head", "none of the stimulus artifact", 13),
    ],
)
def test_a_blind_channel_ends_the_stimulus_and_allows_no_step(lab, fault, cause, within_s):
    lab.eeg.fault = fault
    lab.wait(0.5)
    lab.play_out(abr(), 100)
    (halted,) = (entry for entry in lab.log() if entry["event"] == "halted")
    assert (halted["code"], cause in halted["reason"], lab.host.warnings) == (
        "blind_channel",
        True,
        ["blind_channel"],
    )
    assert played_s(lab) < within_s
    assert_no_step_up(lab)


def test_one_mastoid_against_the_other_is_blind_and_against_the_midline_is_not(lab):
    lab.play_out(abr() | {"montage": {"reference": "MaL", "channels": ["Fz"]}}, 3)
    assert lab.host.warnings == []
    lab.play_out(abr() | {"montage": {"reference": "MaL", "channels": ["MaR"]}}, 3)
    assert lab.host.warnings == ["blind_channel"]


def test_a_bridge_that_forms_later_is_seen_too(lab):
    lab.play(abr())
    lab.wait(10)
    lab.eeg.fault = "bridged"
    lab.wait(5)
    assert 10 < played_s(lab) < 12.5


@pytest.mark.parametrize("rate_pps", [83, 400])
@pytest.mark.parametrize("compliance_ua", [150, 225])
def test_a_current_that_the_implant_cannot_give_is_not_climbed_past(lab, compliance_ua, rate_pps):
    lab.eeg.compliance_ua = compliance_ua

    def climb():
        for current_ua in (190, 222, 260, 305):
            lab.play_out(abr(current_ua, rate_pps=rate_pps, measures=["ffr"]), 5)

    with pytest.raises(InputError, match="didn't grow with the current"):
        climb()
    assert lab.host.warnings == ["current_not_delivered"]
    assert lab.delivered[-1].currents_ua.max() == pytest.approx(
        222 if compliance_ua == 150 else 260, rel=0.01
    )


@pytest.mark.parametrize(("sag", "warnings"), [(0.08, []), (0.35, ["current_not_delivered"])])
def test_a_current_that_sags_by_more_than_a_decibel_ends_the_stimulus(lab, sag, warnings):
    lab.eeg.sag = sag
    lab.play_out(abr(), 10)
    assert lab.host.warnings == warnings


def test_a_twitch_on_a_channel_that_is_not_analysed_ends_the_level_and_caps_the_listener(lab):
    lab.eeg.twitch_above_ua = 200
    lab.play_out(abr(190), 4)
    began_s = lab.now_s
    lab.play_out(abr(220), 100)
    assert (lab.host.warnings, lab.last_pulse_s - began_s < 3) == (["myogenic"], True)
    lab.ask("disarm", lease=lab.lease)
    lab.wait(0.5)
    generous = LIMITS | {"ceiling": [LIMITS["ceiling"][0] | {"start_ua": 400}]}
    lab.arm(generous)
    with pytest.raises(InputError, match="a muscle seems to twitch"):
        lab.play(abr(220))
    lab.play_out(abr(195), 1)
    lab.ask("disarm", lease=lab.lease)
    lab.wait(0.5)
    lab.arm(generous | {"listener": "another"})
    lab.play(abr(220))


def test_a_stimulus_that_gives_the_engine_no_epochs_is_ended(lab):
    lab.host.makes_epochs = False
    lab.play_out(abr(), 100)
    assert (lab.host.warnings, 10 <= played_s(lab) < 11) == (["not_measured"], True)


@pytest.mark.parametrize(
    ("plan", "stream", "cause"),
    [
        (abr() | {"artifact": {"dss": True}}, {}, "dss needs 8"),
        (abr(), {"sample_rate_hz": 2048.0}, "record at 3,846 Hz"),
        (plan_with({"rate_pps": 900}), {"sample_rate_hz": 4096.0}, "record at 7,199 Hz"),
    ],
)
def test_a_plan_that_the_engine_could_not_analyse_is_never_played(tmp_path, plan, stream, cause):
    lab = Lab(tmp_path)
    lab.eeg.stream = replace(lab.eeg.stream, **stream)
    lab.wait(0.5)
    lab.arm()
    with pytest.raises(InputError, match=cause):
        lab.play(plan)
    lab.wait(1)
    assert (lab.delivered, lab.host.run_id) == ([], None)


def test_samples_that_are_no_numbers_are_a_blind_channel_and_no_crash(lab, monkeypatch):
    spoiled = lab.eeg._spoiled
    monkeypatch.setattr(lab.eeg, "_spoiled", lambda *parts: spoiled(*parts) * np.float32([1, 1, np.nan]))
    assert (lab.play_out(abr(), 10)["state"], lab.host.warnings) == ("armed", ["blind_channel"])


@pytest.mark.parametrize("seed", [1203, 1207, 1216, 1231], ids=rig_kind)
def test_a_filter_or_power_frames_pass_neither_for_a_twitch_nor_for_a_compliance_limit(tmp_path, seed):
    limits = LIMITS | {"ceiling": [LIMITS["ceiling"][0] | {"ceiling_ua": 620}]}
    loop = Loop(tmp_path, vary(varied_listener(seed), scale=0.15), seed=seed, limits=limits)
    findings = [loop.play_out({"current_ua": 100 * 1.16**step}, epochs=3) for step in range(13)]
    assert findings == [None] * 13
