"""Alternating polarity on the wire, at the gate, and under the monitor."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest

from hal.simulated import Twitch, draw_head, make_head, vary
from hal.simulated.rig import SimulatedDevice
from hal.stimulator.adapter import Adapter, Device
from hal.stimulator.gate import Cap, Gate
from hal.stimulator.monitor.sweeps import has_pulses
from hal.stimulator.profiles import PROFILES
from hal.stimulator.train import Train
from protocol.adapter import AdapterRequest, DeviceState, Program, PulseTable
from protocol.errors import InputError
from protocol.stimulation import Limits
from tests.hal.stimulator.lab import CEILING, LIMITS, Lab, plan_with
from tests.hal.stimulator.loop import BOTH_POLARITIES, Loop
from tests.hal.stimulator.test_gate import compiled
from tests.hal.stimulator.test_monitor import SOUND_PLANS, abr

ALTERNATING = {"polarity": "alternating"}
ANODIC = CEILING | {"polarity": "anodic"}
BURSTS = {"burst_pulses": 3, "burst_rate_pps": 5000}


def gate_of(*ceilings, **limits):
    return Gate(Limits.model_validate(LIMITS | {"ceiling": list(ceilings)} | limits), PROFILES["cic4"])


def table_of(*segments):
    return compiled(*segments)[1].trials[0].tables[0]


def refused(cause):
    return pytest.raises(InputError, match=cause) if cause else nullcontext()


@pytest.mark.parametrize("keys", [{}, {"polarity": "anodic"}, ALTERNATING | {"rate_pps": None}])
def test_a_program_that_does_not_alternate_has_nothing_new_on_the_wire(keys):
    sent = AdapterRequest(id=1, op="play", program=compiled(keys)[1]).model_dump(mode="json")
    (table,) = sent["program"]["trials"][0]["tables"]
    assert list(table) == [
        *("duration_ticks", "electrode", "return_electrode", "phases", "power_up_ticks"),
        *("burst_pulses", "onset_ticks", "levels", "segment"),
    ]
    assert table["segment"]["polarity"] != "alternating"


@pytest.mark.parametrize("keys", [{}, BURSTS, {"shape": "quadraphasic"}])
@pytest.mark.parametrize("polarity", ["cathodic", "anodic", "alternating"])
def test_the_simulated_device_plays_the_tables_signs_and_not_the_plans_words(keys, polarity):
    plan, program = compiled(keys | {"polarity": polarity})
    sent = program.model_dump(mode="json")
    sent["trials"][0]["tables"][0]["segment"]["polarity"] = "cathodic"
    device = SimulatedDevice("cic4")
    device.start(Program.model_validate(sent))
    (train,), _ = device.advance(1.0)
    np.testing.assert_array_equal(train.signs, Train.of(plan.segments[0]).signs)


@pytest.mark.parametrize("inverted", [None, [], [False, True]])
def test_an_alternating_table_must_give_each_pulses_polarity(inverted):
    with pytest.raises(ValueError, match="one entry for each"):
        PulseTable.model_validate(table_of(ALTERNATING).model_dump() | {"inverted": inverted})


def test_a_device_that_does_not_say_it_can_alternate_is_sent_nothing(tmp_path):
    lab = Lab(tmp_path)
    lab.device.can_alternate = Device.can_alternate
    lab.wait(0.25)
    lab.arm(BOTH_POLARITIES)
    with refused("doesn't say that it can alternate"):
        lab.play(plan_with({}, ALTERNATING))
    assert not any(b"inverted" in frame for frame in lab.wire.sent)
    assert (lab.host.plans, lab.log()[-1]["event"]) == ([], "refused")
    assert lab.play_out(plan_with(), 1)["state"] == "armed"


def test_the_reference_adapter_keeps_an_alternating_program_from_such_a_device():
    device = SimulatedDevice("cic4")
    device.can_alternate = Device.can_alternate
    adapter = Adapter(device)
    state = adapter.handle(AdapterRequest(id=1, op="state")).state
    assert not DeviceState.model_validate(state.model_dump(exclude={"can_alternate"})).can_alternate
    adapter.handle(AdapterRequest(id=2, op="arm", token=state.token, until_s=1.0))
    play = AdapterRequest(id=3, op="play", token=state.token, number=1, program=compiled(ALTERNATING)[1])
    assert (adapter.handle(play).error.code, device.playing()) == ("unsupported", False)


@pytest.mark.parametrize("ceilings", [[CEILING], [ANODIC], [CEILING, ANODIC | {"rate_pps": 250}]])
def test_each_polarity_needs_a_ceiling_at_the_whole_rate(ceilings):
    with refused("in both polarities"):
        gate_of(*ceilings).check(compiled(ALTERNATING)[1])


@pytest.mark.parametrize("lower", [0, 1])
def test_the_lower_of_two_polarities_limits_holds(lower):
    ceilings = [CEILING, ANODIC]
    ceilings[lower] = ceilings[lower] | {"ceiling_ua": 300}
    ceilings[1 - lower] = ceilings[1 - lower] | {"start_ua": 160}
    gate = gate_of(*ceilings)
    assert gate.range_ua(table_of(ALTERNATING)) == (160, 300)
    with refused("above its ceiling of 300"):
        gate.check(compiled(ALTERNATING | {"current_ua": 320})[1])
    gate.cap(1, Cap(140, "a muscle twitched"))
    with refused("a muscle twitched"):
        gate.check(compiled(ALTERNATING)[1])


@pytest.mark.parametrize("before", ["cathodic", "anodic", "alternating"])
@pytest.mark.parametrize("after", ["cathodic", "anodic", "alternating"])
def test_a_step_counts_only_within_one_kind_of_polarity(before, after):
    gate = gate_of(CEILING, ANODIC)
    gate.played(compiled({"polarity": before, "current_ua": 198})[1], 0.5)
    with refused(before != after and "too large a step"):
        gate.check(compiled({"polarity": after, "current_ua": 230})[1])


def test_a_join_is_judged_by_both_polarities():
    slow = {"rate_pps": 100}
    program = compiled({}, ALTERNATING | slow)[1]
    gate_of(CEILING, ANODIC).check(program)
    with refused("met at 500 pps"):
        gate_of(CEILING, ANODIC | slow).check(program)


def test_a_burst_must_be_inverted_as_a_whole():
    gate, program = gate_of(CEILING | BURSTS, ANODIC | BURSTS), compiled(ALTERNATING | BURSTS)[1]
    gate.check(program)
    program.trials[0].tables[0].inverted[1] = True
    with refused("whole burst"):
        gate.check(program)


FAST = {"rate_pps": 2000}


@pytest.mark.parametrize(
    ("segments", "cause"),
    [
        ([FAST], None),
        ([ALTERNATING], None),
        ([ALTERNATING | FAST], "reaches 7.5.* meet between pulses"),
        ([FAST | {"polarity": "anodic"}, ALTERNATING], "'s1' follows 's0'.* one sign meet"),
        ([FAST, ALTERNATING], None),
    ],
)
def test_phases_of_one_sign_that_meet_count_as_one(segments, cause):
    with refused(cause):
        gate_of(CEILING | FAST, ANODIC | FAST, max_charge_nc=7).check(compiled(*segments)[1])


@pytest.fixture
def lab(tmp_path):
    lab = Lab(tmp_path, step_s=1 / 8)
    lab.arm(BOTH_POLARITIES)
    return lab


@pytest.mark.parametrize("name", SOUND_PLANS)
def test_a_sound_rig_may_step_up_while_alternating(lab, name):
    plan = SOUND_PLANS[name]
    for gain in (1, 1.15):
        (trial,) = plan["trial"]
        segments = [
            each | ALTERNATING | {"current_ua": gain * each["current_ua"]} for each in trial["segment"]
        ]
        assert lab.play_out(plan | {"trial": [trial | {"segment": segments}]}, 4)["state"] == "armed"
    assert lab.host.warnings == []


def test_a_slow_alternating_train_still_has_its_channels_judged(lab):
    lab.eeg.fault = "bridged"
    lab.play_out(abr(rate_pps=5, **ALTERNATING), 10)
    assert lab.host.warnings == ["blind_channel"]


def test_an_alternating_current_that_sags_ends_the_stimulus(lab):
    lab.eeg.sag = 0.35
    lab.play_out(abr(**ALTERNATING), 10)
    assert lab.host.warnings == ["current_not_delivered"]


def test_an_alternating_train_with_the_coil_off_is_aborted(lab):
    lab.eeg.fault = "coil off"
    assert "lacked its pulses" in lab.play_out(abr(**ALTERNATING), 10)["reason"]


@pytest.mark.parametrize("twitch_uv", [(1.5, 0), (0, 1.5), (3, -3)])
def test_a_twitch_to_one_polarity_is_judged_at_its_whole_size(lab, twitch_uv):
    lab.eeg.twitch_above_ua, lab.eeg.twitch_uv = 100, twitch_uv
    lab.play_out(abr(**ALTERNATING) | {"montage": {"reference": "Fz", "channels": ["MaL"]}}, 30)
    assert lab.host.warnings == ["myogenic"]


def test_alternating_pulses_that_go_on_are_seen_across_the_ends_of_odd_segments(lab):
    lab.play(abr(**ALTERNATING))
    lab.wait(0.5)
    eeg = lab.daemon._controller._watchdog.eeg
    for _ in range(16):
        lab.wait(1 / 8)
        assert has_pulses(eeg, lab.host.plans[0].segments[0].rate_pps, 0.3)


def climb(loop, **keys):
    """What ended the climb, if anything did."""
    levels = (ALTERNATING | keys | {"current_ua": current_ua} for current_ua in (190, 220, 255, 295))
    return next(filter(None, map(loop.play_out, levels)), None)


@pytest.mark.parametrize(("profile", "seed"), [("cic3", 0), ("cic4", 1), ("medel", 2)])
def test_a_simulated_listener_is_left_alone_on_an_alternating_climb(tmp_path, profile, seed):
    loop = Loop(tmp_path, draw_head(seed), profile, seed=seed)
    assert climb(loop) is None
    assert np.concatenate([train.signs for train in loop.delivered])[:85].tolist() == [-1, 1] * 41 + [
        -1,
        -1,
        1,
    ]


@pytest.mark.parametrize(
    ("head", "code"),
    [
        (vary(make_head("long"), compliance_ua=225), "current_not_delivered"),
        (replace(make_head("long"), twitch=Twitch(threshold_ua=200)), "myogenic"),
    ],
    ids=["compliance", "twitch"],
)
def test_the_monitor_finds_a_simulated_fault_though_the_artifact_cancels(tmp_path, head, code):
    assert climb(Loop(tmp_path, head)) == code


def test_a_simulated_bridge_is_found_though_the_artifact_cancels(tmp_path):
    loop = Loop(tmp_path, make_head("long"))
    loop.spoil = lambda block: replace(block, samples=np.ascontiguousarray(block.samples[:, [0, 1, 0]]))
    assert climb(loop) == "blind_channel"
