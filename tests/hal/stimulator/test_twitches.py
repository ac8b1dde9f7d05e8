"""A twitch caps its electrode across restarts, until it is forgotten on purpose."""

import json
import math
import random

import pytest

from hal.stimulator.controller import LATCH_NAME
from hal.stimulator.twitches import TWITCHES_NAME
from protocol.errors import InputError
from tests.hal.stimulator.lab import LIMITS, Lab, plan_with

LOG_NAME = "stimuli.jsonl"
SLOW = plan_with({"rate_pps": 83, "current_ua": 190})


@pytest.fixture
def lab(tmp_path):
    """Its listener, "test", has twitched at 190 µA on electrode 1."""
    lab = Lab(tmp_path, step_s=1 / 8)
    lab.arm()
    lab.eeg.twitch_above_ua = 180
    lab.play_out(SLOW, 15)
    lab.eeg.twitch_above_ua = math.inf
    assert lab.host.warnings == ["myogenic"]
    return lab


def is_capped(lab, listener="test"):
    lab.arm(LIMITS | {"listener": listener})
    try:
        lab.play_out(SLOW, 1)
    except InputError as error:
        return "a muscle seems to twitch" in str(error)
    finally:
        lab.ask("disarm", lease=lab.lease)
        lab.wait(0.5, renewing=False)
    return False


@pytest.mark.parametrize("lost", [None, TWITCHES_NAME, LOG_NAME])
def test_a_twitch_outlives_a_crash_and_the_loss_of_either_copy(lab, tmp_path, lost):
    if lost:
        (tmp_path / lost).unlink()
    lab.restart_daemon(crash=True)
    assert [is_capped(lab, name) for name in ("test", " Test", "someone else")] == [True, True, False]


def test_a_twitch_that_the_first_releases_logged_is_remembered(lab, tmp_path):
    """They wrote no checksum and no file of twitches, and named the listener only on arming and playing."""
    entries = lab.log()
    for entry in entries:
        del entry["checksum"]
        entry.pop("listener", None)
    (tmp_path / LOG_NAME).write_text("".join(json.dumps(entry) + "\n" for entry in entries))
    (tmp_path / TWITCHES_NAME).unlink()
    lab.restart_daemon(crash=True)
    assert (is_capped(lab), lab.host.warnings) == (True, ["myogenic"])


def test_a_twitch_is_forgotten_only_on_request_and_while_disarmed(lab):
    with pytest.raises(InputError, match="disarm first"):
        lab.ask("forget_twitch", listener="test", electrode=1)
    lab.restart_daemon(crash=False)
    with pytest.raises(InputError, match="no twitch is remembered on electrode 2"):
        lab.ask("forget_twitch", listener="test", electrode=2)
    (twitch,) = lab.ask("twitches", listener="test")["twitches"]
    assert (twitch["electrode"], twitch["current_ua"]) == (1, lab.delivered[-1].segment.current_ua)
    assert lab.ask("forget_twitch", listener="test", electrode=1)["twitches"] == []
    lab.restart_daemon(crash=True)
    assert not is_capped(lab)


def test_a_twitch_stands_although_the_eeg_then_fails(tmp_path):
    lab = Lab(tmp_path, step_s=1 / 8)
    lab.arm()
    lab.eeg.twitch_above_ua = 180
    lab.play(plan_with({"current_ua": 190, "rate_pps": 83}, {"current_ua": 150}), 15)
    while "myogenic" not in lab.host.warnings:
        lab.wait(1 / 8)
    lab.eeg.fault = "replay"
    lab.wait(3)
    assert "outlast" in lab.ask("stimulator")["reason"]
    assert lab.daemon._controller.finding.code == "myogenic"


@pytest.mark.parametrize("name", [TWITCHES_NAME, LOG_NAME, LATCH_NAME])
def test_a_changed_byte_in_a_stimulators_file_is_named_and_lifts_nothing(lab, tmp_path, name):
    lab.ask("abort")
    intact, rng = {path: path.read_bytes() for path in tmp_path.iterdir()}, random.Random(name)
    size = len(intact[tmp_path / name])
    for place in [0, size - 1, *rng.sample(range(size), 60)]:
        changed = bytearray(intact[tmp_path / name])
        changed[place] ^= rng.choice([1, 2, rng.randrange(1, 256)])
        for path, content in (intact | {tmp_path / name: changed}).items():
            path.write_bytes(content)
        lab.host.warnings.clear()
        lab.start_daemon()
        lab.step()
        assert "run_damaged" in lab.host.warnings, place
        assert lab.ask("stimulator")["state"] == "aborted"
        twitches = lab.ask("twitches", listener="test")["twitches"]
        assert min(each["current_ua"] for each in twitches if each["electrode"] == 1) < 191
