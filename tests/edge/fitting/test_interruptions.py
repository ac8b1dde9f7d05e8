"""What a pause, an abort, a restart and a resume must keep, and what they must not claim."""

import json
import math

import pytest

from edge.fitting.listeners import listener
from edge.fitting.saving import load_fitting
from protocol.errors import InputError
from protocol.results import Notice
from tests.edge.fitting.histories import MONTAGE
from tests.edge.fitting.live_lab import live_lab
from tests.edge.fitting.scripted import CEILINGS, STEP_S, begin, delivered_ua, finish, growing, result_of
from tests.hal.stimulator.lab import LIMITS

NO_EPOCHS = {"noise_uv": None, "amplitude_uv": None, "epochs": 0, "significant": False, "detected": False}


def arm_again(lab, ceiling_ua=400, **limits):
    lab.wait(1)
    lab.send(lab.request("disarm", lease=lab.lease or ""))
    lab.lease = None
    lab.wait(2)
    if latch := lab.ask("stimulator")["latch"]:
        lab.ask("reset", latch=latch)
    lab.arm(LIMITS | {"ceiling": [each | {"ceiling_ua": ceiling_ua} for each in CEILINGS]} | limits)
    lab.delivered.clear()


def wait_for(lab, condition):
    give_up_s = lab.now_s + 600
    while not condition():
        assert lab.now_s < give_up_s
        lab.wait(STEP_S)


def paused_at(lab, start, current_ua):
    start()
    wait_for(lab, lambda: max(delivered_ua(lab), default=0) >= current_ua)
    return finish(lab, lambda: lab.ask("pause"))


def codes(result):
    return [each.code for each in result.warnings]


@pytest.mark.parametrize("trouble", [NO_EPOCHS, {"ruled_out_uv": 9.0}], ids=["no epochs", "noisy"])
def test_the_way_back_up_needs_a_measured_level_at_every_step(tmp_path, trouble):
    now = {}
    lab, start = begin(tmp_path, lambda _: 0.0, lambda _: now)
    first = paused_at(lab, start, 300)
    now |= trouble
    arm_again(lab)
    second = finish(lab, lambda: start(first.fitting))
    assert (second.electrodes[0].outcome, max(delivered_ua(lab)) <= 150) == ("inconclusive", True)


def test_after_a_level_that_could_not_be_measured_every_electrode_begins_at_its_start(tmp_path):
    now = {}
    lab, start = begin(
        tmp_path, growing, lambda _: now, procedure="array", electrodes=[1, 2, 3], interval_db=1
    )
    start()
    wait_for(lab, lambda: len(result_of(lab).electrodes) == 3)
    now |= NO_EPOCHS
    lab.host.makes_epochs = False
    failing_run = lab.host.run_id
    wait_for(lab, lambda: lab.host.run_id != failing_run)
    lab.delivered.clear()
    finish(lab, lambda: None)
    assert len({train.segment.electrode for train in lab.delivered}) == 2
    assert max(delivered_ua(lab)) <= 150


def test_a_recording_that_fails_on_resuming_takes_no_threshold_away(tmp_path):
    lab, start = begin(tmp_path, interval_db=5)
    first = finish(lab, start)
    arm_again(lab)
    lab.eeg.fault = "flat"
    (fit,) = finish(lab, lambda: start(first.fitting, interval_db=1)).electrodes
    assert (fit.levels[-1].ended_by, fit.threshold_ua) == ("blind_channel", first.electrodes[0].threshold_ua)


def twitching_after_a_threshold(folder):
    """A fitting whose monitor has just found a twitch, on an electrode that had a threshold until then."""
    lab, start = begin(folder, interval_db=0.5)
    start()
    wait_for(lab, lambda: any(fit.threshold_ua for fit in result_of(lab).in_progress))
    lab.eeg.twitch_above_ua = 0
    wait_for(lab, lambda: "myogenic" in lab.host.warnings)
    lab.eeg.twitch_above_ua = math.inf
    return lab, start, result_of(lab).fitting, lab.delivered[-1].segment.current_ua


ENDINGS = {
    "abort": lambda lab: lab.ask("abort"),
    "pause": lambda lab: lab.ask("pause"),
    "stop": lambda lab: lab.host.stop_run(),
    "shut down": lambda lab: lab.restart_daemon(crash=False),
    "crash": lambda lab: lab.restart_daemon(crash=True),
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_twitch_outlasts_whatever_ends_the_fitting_just_after_it(tmp_path, ending):
    lab, start, name, twitch_ua = twitching_after_a_threshold(tmp_path)
    ENDINGS[ending](lab)
    arm_again(lab)
    for result in (
        load_fitting(tmp_path / "fittings" / f"{name}.json"),
        finish(lab, lambda: start("latest")),
    ):
        (fit,) = result.all_fits()
        assert (fit.outcome, fit.threshold_ua, fit.myogenic_ua) == ("inconclusive", None, twitch_ua)
        assert "myogenic" in codes(result)
    assert not lab.delivered


@pytest.mark.parametrize(
    ("ending", "after_s", "counts"), [("abort", 0, True), ("pause", 2, True), ("abort", 12, False)]
)
def test_an_interruption_just_after_the_engine_has_seen_a_muscle_counts_as_a_twitch(
    tmp_path, monkeypatch, ending, after_s, counts
):
    """Given time, the monitor settles it. Here it finds nothing, since only the scripted engine has the muscle."""
    lab, start = begin(tmp_path, interval_db=0.5)
    start()
    wait_for(lab, lambda: any(fit.threshold_ua for fit in result_of(lab).in_progress))
    with monkeypatch.context() as patch:
        patch.setattr(lab.host, "events", lambda _: [Notice(code="myogenic", message="a muscle")])
        lab.wait(STEP_S)
    lab.wait(after_s)
    result = finish(lab, lambda: ENDINGS[ending](lab))
    assert (result.electrodes[0].threshold_ua is None, "myogenic" in codes(result)) == (counts, True)
    assert len(lab.ask("twitches", listener="test")["twitches"]) == counts


def test_a_twitch_in_a_later_fitting_ends_that_electrode_in_an_earlier_one_that_is_resumed(tmp_path):
    lab, start = begin(tmp_path, electrodes=[1, 2])
    first = finish(lab, start)
    lab.eeg.twitch_above_ua = 190
    twitched = finish(lab, lambda: start(electrodes=[1])).electrodes[0]
    lab.eeg.twitch_above_ua = math.inf
    lab.restart_daemon(crash=True)
    arm_again(lab)
    again = finish(lab, lambda: start(first.fitting))
    assert [fit.outcome for fit in first.electrodes] == ["threshold", "threshold"]
    assert [fit.outcome for fit in again.electrodes] == ["inconclusive", "threshold"]
    assert (again.electrodes[0].myogenic_ua, codes(again)) == (twitched.myogenic_ua, ["earlier_twitch"])


@pytest.mark.parametrize("first_ceiling_ua", [400, 180])
def test_a_fitting_from_before_a_twitch_does_not_play_that_electrode_whatever_it_had_reached(
    tmp_path, first_ceiling_ua
):
    lab, start = begin(tmp_path, electrodes=[1, 2])
    arm_again(lab, first_ceiling_ua)
    first = paused_at(lab, start, 170)
    arm_again(lab)
    lab.eeg.twitch_above_ua = 190
    finish(lab, lambda: start(first.fitting))
    lab.eeg.twitch_above_ua = math.inf
    arm_again(lab)
    for name in (first.fitting, "latest"):
        fits = finish(lab, lambda name=name: start(name)).electrodes
        assert ([(fit.outcome, fit.myogenic_ua > 190) for fit in fits], lab.delivered) == (
            [("inconclusive", True)] * 2,
            [],
        )


def test_the_engines_sight_of_a_muscle_is_remembered_into_the_next_level(tmp_path, monkeypatch):
    lab, start = begin(tmp_path, electrodes=[1, 2])
    start()
    wait_for(lab, lambda: len(delivered_ua(lab)) == 2)
    with monkeypatch.context() as patch:
        patch.setattr(lab.host, "events", lambda _: [Notice(code="myogenic", message="a muscle")])
        lab.wait(STEP_S)
    wait_for(lab, lambda: len(delivered_ua(lab)) == 3)
    (fit,) = finish(lab, lambda: lab.ask("abort")).electrodes
    assert fit.myogenic_ua == delivered_ua(lab)[1]


def test_levels_from_just_before_the_recording_failed_are_measured_again_on_resuming(tmp_path):
    lab, start = begin(tmp_path, interval_db=2)
    start()
    wait_for(lab, lambda: any(fit.threshold_ua for fit in result_of(lab).in_progress))
    lab.eeg.fault = "flat"
    first = finish(lab, lambda: None)
    still_flat = finish(lab, lambda: start("latest"))
    lab.eeg.fault = None
    arm_again(lab)
    mended = finish(lab, lambda: start("latest"))
    outcomes = [each.electrodes[0].outcome for each in (first, still_flat, mended)]
    assert outcomes == ["response", "response", "threshold"]
    assert all(level.excluded for level in mended.electrodes[0].levels[: len(first.electrodes[0].levels)])


def test_a_twitch_to_a_longer_burst_takes_the_electrodes_earlier_threshold_away(tmp_path):
    lab, start = begin(tmp_path, burst_pulses=[1, 4])
    start()
    wait_for(lab, lambda: result_of(lab).electrodes)
    assert result_of(lab).electrodes[0].outcome == "threshold"
    lab.eeg.twitch_above_ua = 0
    assert [fit.outcome for fit in finish(lab, lambda: None).electrodes] == ["inconclusive"] * 2


def test_a_burst_length_that_a_twitch_kept_from_being_played_is_not_played_after_resuming(tmp_path):
    lab, start = begin(tmp_path, burst_pulses=[1, 4])
    lab.eeg.twitch_above_ua = 170
    start()
    wait_for(lab, lambda: "myogenic" in lab.host.warnings)
    lab.ask("abort")
    arm_again(lab)
    lab.ask("disarm", lease=lab.lease)
    lab.ask("forget_twitch", listener="test", electrode=1)  # so that only the stored fitting knows of it
    arm_again(lab)
    result = finish(lab, lambda: start("latest"))
    assert ([bool(fit.myogenic_ua) for fit in result.electrodes], lab.delivered) == ([True, True], [])


@pytest.mark.parametrize("stored_by", ["this version", "0.1.0"])
def test_an_implants_limit_still_stands_after_resuming(tmp_path, stored_by):
    lab, start = begin(tmp_path, lambda _: 0.0)
    lab.eeg.compliance_ua = 220
    first = finish(lab, start)
    assert first.electrodes[0].levels[-1].ended_by == "current_not_delivered"
    if stored_by == "0.1.0":
        fields = first.model_dump(mode="json")
        del fields["electrodes"][0]["levels"][-1]["ended_by"]
        (tmp_path / "fittings" / f"{first.fitting}.json").write_text(json.dumps(fields))
    arm_again(lab, ceiling_ua=first.electrodes[0].levels[-2].current_ua)
    (fit,) = finish(lab, lambda: start(first.fitting)).electrodes
    assert (fit.outcome, fit.reason, lab.delivered) == ("inconclusive", first.electrodes[0].reason, [])


@pytest.mark.parametrize(
    ("settings", "size_uv"),
    [
        ({}, growing),
        ({}, lambda _: 0.0),
        # The first sweep would use up the usual allowance, and leave no time to measure the new ceiling.
        ({"procedure": "sweep", "measure": "assr", "max_electrode_s": 600}, growing),
    ],
    ids=["a threshold above it", "no response", "a sweep"],
)
def test_a_lowered_ceiling_is_measured_and_nothing_is_claimed_above_it(tmp_path, settings, size_uv):
    lab, start = begin(tmp_path, size_uv, **settings)
    first = finish(lab, start)
    arm_again(lab, ceiling_ua=190)
    second = finish(lab, lambda: start(first.fitting))
    (fit,) = second.electrodes
    assert (fit.outcome, fit.threshold_ua, fit.lowest_detected_ua) == ("no_response", None, None)
    assert 186 < max(delivered_ua(lab)) == fit.ceiling_ua <= 190
    assert {level.excluded is not None for level in fit.levels if level.current_ua > 190} == {True}
    arm_again(lab)
    (restored,) = finish(lab, lambda: start(second.fitting)).electrodes
    assert (restored.outcome, any(level.excluded for level in restored.levels)) == (
        first.electrodes[0].outcome,
        False,
    )


@pytest.mark.parametrize(("change", "message"), [({"alpha": 1e-5}, "alpha"), ({"notch_hz": 0}, "notch_hz")])
def test_verdicts_are_not_taken_over_under_settings_that_they_were_not_made_for(tmp_path, change, message):
    lab, start = begin(tmp_path)
    first = paused_at(lab, start, 170)
    with pytest.raises(InputError, match=message):
        start(first.fitting, **change)


def test_a_second_fitting_cannot_push_a_running_one_aside(tmp_path):
    lab, start = begin(tmp_path)
    first = finish(lab, start)
    running = start()["fitting"]
    with pytest.raises(InputError, match="is running"):
        start(first.fitting)  # it has nothing left to play, so the stimulator itself wouldn't refuse it
    assert result_of(lab).fitting == running


def test_latest_is_the_last_fitting_even_after_the_clock_has_stepped_back(tmp_path):
    lab, start = begin(tmp_path)
    first = paused_at(lab, start, 140)
    folder, name = tmp_path / "fittings", "20990101-000000-ffffff"
    (folder / f"{name}.json").write_text(first.model_copy(update={"fitting": name}).model_dump_json())
    lab.delivered.clear()
    second = paused_at(lab, start, 170)
    assert start("latest")["resumes"] == second.fitting


def test_a_fitting_that_cannot_be_stored_says_so_and_is_stored_once_it_can_be(tmp_path):
    (tmp_path / "fittings").touch()
    lab, start = begin(tmp_path)
    first = paused_at(lab, start, 170)
    assert (codes(first), lab.host.warnings) == (["storage_failed"], ["storage_failed"])
    (tmp_path / "fittings").unlink()
    lab.restart_daemon(crash=False)
    stored = load_fitting(tmp_path / "fittings" / f"{first.fitting}.json")
    assert (stored.electrodes, stored.warnings) == (first.electrodes, [])


def real_fitting(folder, **settings):
    """With the real engine, on a listener who doesn't respond on this electrode."""
    lab = live_lab(folder, listener(6))
    lab.wait(0.5)
    lab.arm(LIMITS | {"ceiling": CEILINGS})
    settings |= {"electrodes": [3], "montage": MONTAGE, "rule_out_uv": 6}
    return lab, lambda resume=None: lab.ask("fit", lease=lab.lease, settings=settings, resume=resume)


@pytest.mark.parametrize(("measure", "after_s"), [("abr", 0), ("abr", 0.125), ("assr", 1.5)])
def test_a_pause_at_a_levels_first_instant_warns_of_nothing(tmp_path, measure, after_s):
    lab, start = real_fitting(tmp_path, measure=measure)
    start()
    lab.wait(after_s)
    result = finish(lab, lambda: lab.ask("pause"))
    assert (result.warnings, len(result.electrodes[0].levels)) == ([], len(delivered_ua(lab)))


@pytest.mark.parametrize(
    ("fault", "after_s", "within_s"),
    [("gain down", 3, 2), ("gain halved", 3, 2), ("gain up", 3, 2), ("gain down", 0, 10)],
)
def test_a_change_of_gain_stops_the_fitting_and_says_why(tmp_path, fault, after_s, within_s):
    lab, start = real_fitting(tmp_path)
    start()
    lab.wait(after_s)
    lab.eeg.fault, changed_s = fault, lab.now_s
    result = finish(lab, lambda: None)
    assert (result.state, len(delivered_ua(lab))) == ("stopped", 1)
    assert "gain seems to have changed" in result.activity
    assert (result.electrodes[0].levels[0].verdict, "gain_changed" in codes(result)) == ("bad_data", True)
    assert lab.last_pulse_s < changed_s + within_s


def lose_a_block(lab):
    lab.samples_flow = False
    lab.step()
    lab.samples_flow = True
    lab.step()


def test_resuming_says_so_where_the_gain_cannot_be_checked(tmp_path):
    """Version 0.1.0 didn't store the amplifier's own noise."""
    lab, start = begin(tmp_path)
    first = paused_at(lab, start, 170)
    stored = first.model_dump_json(exclude={"noise_floor_uv", "twitches_at_start"})
    (tmp_path / "fittings" / f"{first.fitting}.json").write_text(stored)
    assert codes(finish(lab, lambda: start("latest"))) == ["gain_unchecked"]


def test_a_fitting_is_not_resumed_at_another_gain(tmp_path):
    lab, start = real_fitting(tmp_path)
    lose_a_block(lab)
    first = paused_at(lab, start, 170)
    lab.eeg.fault = "gain halved"
    arm_again(lab)
    lose_a_block(lab)
    second = finish(lab, lambda: start(first.fitting))
    assert (second.state, codes(second), lab.delivered) == ("stopped", ["gain_changed"], [])
    lab.eeg.fault = None
    arm_again(lab)
    assert start("latest")["state"] == "running"
