import json
from dataclasses import replace

import pytest

from hal.stimulator.adapter import Adapter
from hal.stimulator.controller import LATCH_NAME
from protocol.errors import InputError
from protocol.triggers.status_word import BATTERY_LOW, CMS_IN_RANGE
from tests.hal.stimulator.eeg import HEALTHY
from tests.hal.stimulator.lab import DEVICE_LEASE_S, LIMITS, Lab, plan_with


@pytest.fixture
def lab(tmp_path):
    return Lab(tmp_path)


@pytest.fixture
def playing(lab):
    lab.arm(lease_s=1.5)
    lab.play()
    lab.wait(3)
    assert lab.now_s - lab.last_pulse_s < 0.01
    return lab


@pytest.mark.parametrize(
    ("fault", "stated_s", "reason"),
    [
        (lambda lab: lab.ask("abort", why="any extra key"), 0, "a client aborted"),
        (lambda lab: setattr(lab, "lease", None), 1.5, "client's lease lapsed"),
        (lambda lab: setattr(lab, "samples_flow", False), DEVICE_LEASE_S, "no samples|lease lapsed"),
        (lambda lab: setattr(lab.eeg, "status_word", HEALTHY ^ CMS_IN_RANGE), 0, "CMS"),
        (lambda lab: setattr(lab.eeg, "status_word", HEALTHY | BATTERY_LOW), 0, "battery"),
        (lambda lab: setattr(lab.eeg, "stream", replace(lab.eeg.stream, id="new")), 0, "restarted"),
        (lambda lab: setattr(lab.wire, "mode", "down"), DEVICE_LEASE_S, "isn't answering"),
        (lambda lab: setattr(lab.wire, "mode", "deaf"), DEVICE_LEASE_S, "isn't answering"),
    ],
    ids=["abort", "lost client", "lost samples", "cms", "battery", "new stream", "lost link", "lost replies"],
)
def test_a_fault_silences_the_device_in_time_and_latches(playing, fault, stated_s, reason):
    lab, fault_s, lease = playing, playing.now_s, playing.lease
    fault(lab)
    lab.wait(3)
    lab.samples_flow, lab.eeg.status_word, lab.wire.mode, lab.lease = True, HEALTHY, "up", lease
    lab.wait(2)
    assert lab.last_pulse_s <= fault_s + stated_s + 0.25
    for attempt in (lab.play, lab.arm):
        with pytest.raises(InputError, match=reason):
            attempt()
    assert lab.host.warnings == ["stimulation_aborted", *["not_silent"] * ("answering" in reason)]
    lab.ask("reset", latch=lab.ask("stimulator")["latch"])
    lab.wait(1)
    assert lab.last_pulse_s <= fault_s + stated_s + 0.25
    lab.arm()
    lab.play()
    lab.wait(1)
    assert lab.now_s - lab.last_pulse_s < 0.01


def test_a_dead_daemon_leaves_silence_and_its_successor_resumes_nothing(playing):
    lab, died_s, stale = playing, playing.now_s, playing.wire.sent
    lab.daemon = None
    lab.wait(3)
    lab.start_daemon()
    for frame in stale:
        lab.adapter.answer(frame)
    lab.wait(2)
    assert died_s + 0.8 < lab.last_pulse_s <= died_s + DEVICE_LEASE_S + 0.25
    assert lab.ask("stimulator")["state"] == "disarmed"
    with pytest.raises(InputError, match="isn't armed"):
        lab.play()


def test_a_lost_abort_is_sent_again(playing):
    playing.wire.mode, aborted_s = "down", playing.now_s
    playing.daemon.ops()["abort"].at_once()
    playing.step()
    playing.wire.mode = "up"
    playing.wait(1)
    assert playing.last_pulse_s <= aborted_s + 0.25


def test_a_late_reset_cannot_clear_a_later_abort(lab):
    first = lab.ask("abort")["latch"]
    lab.ask("abort")
    with pytest.raises(InputError, match="isn't the one latched"):
        lab.ask("reset", latch=first)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda lab: setattr(lab, "samples_flow", False), "no samples"),
        (lambda lab: setattr(lab.eeg, "status_word", 0), "CMS"),
        (lambda lab: setattr(lab.wire, "mode", "down"), "isn't answering"),
        (lambda lab: lab.start_daemon("cic3"), "'cic4', not 'cic3'"),
    ],
)
def test_arming_needs_samples_a_sound_amplifier_and_the_right_device(lab, fault, message):
    fault(lab)
    lab.wait(1.5)
    with pytest.raises(InputError, match=message):
        lab.arm()


def test_a_source_with_only_trigger_lines_is_no_fault(lab):
    lab.eeg.stream, lab.eeg.status_word = replace(lab.eeg.stream, id="bridge"), 0
    lab.wait(0.2)
    lab.arm()
    assert lab.ask("stimulator")["state"] == "armed"


def test_stopping_the_run_stops_the_stimulus_and_the_next_waits_for_its_samples(playing):
    stopped_s = playing.now_s
    playing.host.stop_run()
    with pytest.raises(InputError, match="hasn't ended"):
        playing.play()
    playing.wait(0.5)
    assert playing.last_pulse_s <= stopped_s
    playing.play()


def test_what_is_delivered_is_what_is_analysed_and_logged(lab):
    lab.arm()
    with pytest.raises(InputError, match="too large a step"):
        lab.play(plan_with({"current_ua": 300}))
    reply = lab.play(plan_with({"rate_pps": 899}), epochs=2)
    lab.wait(2)
    lab.ask("disarm", lease=lab.lease)
    analysed, first = lab.host.plans[0].segments[0], lab.delivered[0]
    assert analysed.current_ua == first.currents_ua[0] != 150
    assert analysed.rate_pps == pytest.approx(1 / (first.onsets_s[1] - first.onsets_s[0]), rel=1e-9)
    assert sum(len(train.onsets_s) for train in lab.delivered) == 2 * analysed.pulse_count
    log = lab.log()
    assert [entry["event"] for entry in log] == ["armed", "refused", "play", "ended", "disarmed"]
    assert log[0]["limits"]["listener"] == LIMITS["listener"]
    assert (log[2]["trials"], log[2]["run"]) == (reply["plan"]["trial"], reply["run"])
    assert log[3]["played_s"] == pytest.approx(2 * analysed.duration_s)


def test_the_log_keeps_what_was_there_even_a_torn_line(lab):
    path = lab.host.state_dir / "stimuli.jsonl"
    path.write_text('{"event": "pl')
    lab.arm()
    torn, entry = path.read_text().splitlines()
    assert (torn, json.loads(entry)["event"]) == ('{"event": "pl', "armed")


def test_without_its_log_nothing_plays_but_abort_still_works(playing):
    path = playing.host.state_dir / "stimuli.jsonl"
    path.unlink()
    path.mkdir()
    stopped_s = playing.now_s
    playing.host.stop_run()
    playing.wait(1)
    with pytest.raises(InputError, match="nothing is played without its log"):
        playing.play()
    playing.wait(1)
    assert playing.last_pulse_s <= stopped_s
    assert playing.host.run_id is None
    assert playing.ask("abort")["state"] == "aborted"


def test_a_device_fault_aborts(playing, monkeypatch):
    def broken():
        raise OSError("coil off")

    monkeypatch.setattr(playing.device, "playing", broken)
    playing.wait(0.2)
    assert "coil off" in playing.ask("stimulator")["reason"]
    assert playing.now_s - playing.last_pulse_s > 0.1


@pytest.mark.parametrize(
    "fields",
    [{"id": 1}, {"id": None}, {"id": []}, {"v": 7}],
    ids=["used", "null", "a list", "another version"],
)
def test_abort_acts_and_succeeds_whatever_its_id(lab, fields):
    for _ in range(2):
        lab.arm()
        lab.play()
        lab.wait(1)
        reply = lab.send(lab.request("abort") | fields)
        assert (reply["result"]["state"], reply["result"]["silence"]) == ("aborted", "confirmed")
        aborted_s = lab.now_s
        lab.wait(1)
        assert aborted_s - 0.1 < lab.last_pulse_s <= aborted_s
        lab.ask("reset", latch=reply["result"]["latch"])


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda lab: setattr(lab.device, "stuck", "raises"), "USB write failed"),
        (lambda lab: setattr(lab.device, "stuck", "ignores"), "still reports that it is playing"),
        (lambda lab: setattr(lab.wire, "mode", "down"), "hasn't confirmed"),
    ],
    ids=["stop raises", "stop does nothing", "no link"],
)
def test_an_abort_that_is_not_confirmed_fails_everywhere_until_it_is(playing, fault, cause):
    lab = playing
    fault(lab)
    with pytest.raises(InputError, match=f"{cause}.*hardware stop") as failure:
        lab.ask("abort")
    status = lab.ask("stimulator")
    assert (failure.value.code, status["silence"], status["alarm"]) == (
        "not_silent",
        "unconfirmed",
        str(failure.value),
    )
    assert (lab.host.warnings[-1], lab.log()[-1]["event"]) == ("not_silent", "not_silent")
    with pytest.raises(InputError, match="stays latched"):
        lab.ask("reset", latch=status["latch"])

    lab.device.stuck, lab.wire.mode, mended_s = None, "up", lab.now_s
    lab.wait(1)
    assert lab.last_pulse_s <= mended_s + 0.1
    assert (lab.ask("stimulator")["alarm"], lab.log()[-1]["event"]) == (None, "silent")
    assert lab.ask("reset", latch=status["latch"])["state"] == "disarmed"


def test_a_device_that_takes_a_moment_to_stop_is_no_fault(playing, monkeypatch):
    stop, asked_s = playing.device.stop, []

    def slowly():
        asked_s.append(playing.now_s)
        if playing.now_s > asked_s[0] + 0.1:
            stop()

    monkeypatch.setattr(playing.device, "stop", slowly)
    playing.host.stop_run()
    playing.wait(1)
    assert (playing.ask("stimulator")["state"], playing.host.warnings) == ("armed", [])


@pytest.mark.parametrize("how", ["stop", "disarm", "a new daemon and adapter"])
def test_a_device_that_plays_on_raises_the_alarm_without_any_abort(playing, how):
    lab = playing
    lab.device.stuck = "ignores"
    if how == "stop":
        lab.host.stop_run()
    elif how == "disarm":
        lab.ask("disarm", lease=lab.lease)
    else:
        lab.adapter = Adapter(lab.device)
        lab.start_daemon()
    lab.wait(1.5)
    assert "hardware stop" in lab.ask("stimulator")["alarm"]
    lab.device.stuck = None
    lab.wait(0.5)
    assert lab.ask("stimulator")["state"] == "aborted"


@pytest.mark.parametrize("content", [None, b"", b"{"], ids=["whole", "emptied", "damaged"])
def test_the_latch_outlives_a_restart_and_a_reset_does_too(playing, content):
    lab = playing
    lab.ask("abort")
    if content is not None:
        (lab.host.state_dir / LATCH_NAME).write_bytes(content)
    lab.start_daemon()
    lab.wait(0.5)
    with pytest.raises(InputError, match="a client aborted it" if content is None else "before the daemon"):
        lab.arm()
    lab.ask("reset", latch=lab.ask("stimulator")["latch"])
    lab.start_daemon()
    lab.wait(0.5)
    lab.arm()


def test_an_abort_latches_the_next_daemon_even_if_this_one_hangs_before_it_can_act(playing):
    playing.daemon.ops()["abort"].at_once()
    playing.start_daemon()
    assert playing.ask("stimulator")["state"] == "aborted"


def test_no_stimulus_follows_at_once_on_one_that_was_cut_short(playing):
    playing.ask("disarm", lease=playing.lease)
    playing.step()
    playing.arm()
    with pytest.raises(InputError, match="only just been cut short"):
        playing.play()
    playing.wait(0.4)
    playing.play()
