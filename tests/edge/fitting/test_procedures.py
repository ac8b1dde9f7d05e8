"""The procedures through the daemon's ops, against scripted estimates whose truth is known."""

import csv
import math

import numpy as np
import pytest

from edge.fitting.saving import save
from protocol.errors import InputError
from protocol.results import Notice
from protocol.stimulation.fitting import FitResult
from tests.edge.fitting.scripted import (
    CEILINGS,
    STEP_S,
    TOP_UA,
    begin,
    delivered_ua,
    finish,
    growing,
    result_of,
)


@pytest.mark.parametrize("measure", ["abr", "assr"])
@pytest.mark.parametrize("procedure", ["threshold", "growth"])
def test_the_threshold_comes_from_all_levels_detected_or_not(tmp_path, procedure, measure):
    lab, start = begin(tmp_path, procedure=procedure, measure=measure, interval_db=1.5, max_level_s=120)
    result = finish(lab, start)
    (fit,) = result.electrodes
    assert (result.state, fit.outcome) == ("finished", "threshold")
    assert fit.threshold_ua == pytest.approx(200, rel=0.08)
    assert fit.slope_uv_per_db == pytest.approx(0.2, rel=0.25)
    assert {level.verdict for level in fit.levels if level.matched_uv is not None} == {
        "detected",
        "ruled_out",
    }
    assert fit.interval_ua[0] < 200 < fit.interval_ua[1] <= fit.lowest_detected_ua
    assert delivered_ua(lab) == list(dict.fromkeys(level.current_ua for level in fit.levels))
    assert result.stimulation_s == pytest.approx(sum(t.until_s - t.from_s for t in lab.delivered), rel=0.02)
    assert procedure != "growth" or max(delivered_ua(lab)) == pytest.approx(TOP_UA)
    assert [body for topic, body in lab.host.published if topic == "fitting"][-1] == result
    lab.daemon.close()
    stored = (tmp_path / "fittings" / f"{result.fitting}.json").read_text()
    assert FitResult.model_validate_json(stored) == result


def test_no_response_up_to_the_ceiling_is_reported_as_such(tmp_path):
    lab, start = begin(tmp_path, lambda _: 0.0)
    (fit,) = finish(lab, start).electrodes
    assert (fit.outcome, fit.threshold_ua) == ("no_response", None)
    assert "no response up to the ceiling" in fit.reason
    assert delivered_ua(lab)[-1] == pytest.approx(TOP_UA)
    assert np.diff(20 * np.log10(delivered_ua(lab))).max() <= 1.5
    assert max(level.stimulation_s for level in fit.levels) < 10  # a level needs eight epochs


@pytest.mark.parametrize("measure", ["abr", "assr"])
@pytest.mark.parametrize(
    ("trouble", "verdict"),
    [
        ({"significant": True, "origin": "unverified"}, "unverified"),
        ({"significant": True, "origin": "artifact", "amplitude_uv": 5}, "unverified"),
        ({"ruled_out_uv": None}, "undecided"),
        ({"ruled_out_uv": None, "epochs": 1}, "bad_data"),
        ({"noise_uv": None, "amplitude_uv": None, "epochs": 0}, "bad_data"),
        ({"noise_uv": 0.0, "amplitude_uv": 0.0, "ruled_out_uv": 0.0}, "bad_data"),
    ],
)
def test_doubt_never_raises_the_level(tmp_path, trouble, verdict, measure):
    lab, start = begin(
        tmp_path, lambda _: 0.0, lambda s: trouble if s.current_ua > 190 else {}, measure=measure
    )
    (fit,) = finish(lab, start).electrodes
    assert (fit.outcome, fit.threshold_ua, fit.levels[-1].verdict) == ("inconclusive", None, verdict)
    assert sum(current_ua > 190 for current_ua in delivered_ua(lab)) == 1


def test_a_sweep_gives_the_variation_across_the_array(tmp_path):
    sizes_uv = {1: 0.4, 2: 0.0, 3: 0.8}
    settings = {"procedure": "sweep", "measure": "assr", "electrodes": [1, 2, 3]}
    result = finish(*begin(tmp_path, lambda s: sizes_uv[s.electrode] * (s.current_ua > 350), **settings))
    assert [fit.outcome for fit in result.electrodes] == ["response", "no_response", "response"]
    assert result.variation.electrodes == [1, 3]
    assert result.variation.mean_uv == pytest.approx(0.6, rel=0.01)
    assert result.variation.sd_uv == pytest.approx(np.std([0.4, 0.8], ddof=1), rel=0.03)


def test_the_slope_of_threshold_against_burst_length_and_its_tables(tmp_path):
    result = finish(*begin(tmp_path, procedure="burst_slope", burst_pulses=[1, 4, 16], interval_db=1.5))
    (slope,) = result.burst_slopes
    assert slope.db_per_doubling == pytest.approx(-1, abs=0.25)
    assert slope.interval_db[0] < -1 < slope.interval_db[1] < 0
    save(result, tmp_path / "out")
    rows = list(csv.DictReader((tmp_path / "out" / "electrodes.csv").read_text("utf-8").splitlines()))
    assert [float(row["threshold_ua"]) for row in rows] == pytest.approx([200, 158.9, 126.2], rel=0.08)
    levels = (tmp_path / "out" / "levels.csv").read_text("utf-8").splitlines()
    assert len(levels) == 1 + sum(len(fit.levels) for fit in result.electrodes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"electrodes": [1, 9]}, "no ceiling covers electrode 9"),
        ({"phase_us": 30}, "no ceiling covers"),
        ({"limits": {"max_charge_nc": 9}}, "max_charge_nc"),
        ({"limits": {"max_step_db": 0.1}}, "smaller than one level"),
        ({"montage": {"contra": "MaRR"}}, "no channel 'MaRR'; did you mean 'MaR'"),
        ({"montage": {"reference": "Fz"}}, "needs ipsi, contra or channels"),
        ({"montage": {"reference": "average", "contra": "MaR"}}, "stimulates only with one channel"),
        ({"montage": {"reference": ["Fz", "MaL"], "contra": "MaR"}}, "stimulates only with one channel"),
    ],
)
def test_a_fitting_that_could_not_finish_is_refused_before_any_pulse(tmp_path, change, message):
    lab, start = begin(tmp_path, **change)
    with pytest.raises(InputError, match=message):
        start()
    lab.wait(2)
    assert not lab.delivered


@pytest.mark.parametrize(
    "end",
    [lambda lab: lab.ask("abort"), lambda lab: lab.host.stop_run(), lambda lab: lab.daemon.close()],
    ids=["abort", "stop", "shut down"],
)
def test_an_ended_fitting_keeps_its_levels_and_plays_no_more(tmp_path, end):
    lab, start = begin(tmp_path, electrodes=[1, 2])
    start()
    lab.wait(8)
    end(lab)
    ended_s = lab.now_s
    lab.wait(10)
    result = FitResult.model_validate(lab.ask("fitting"))
    assert (result.state, [fit.outcome for fit in result.electrodes]) == ("stopped", ["inconclusive"])
    assert [level.current_ua for level in result.electrodes[0].levels] == delivered_ua(lab)
    assert lab.last_pulse_s <= ended_s


def test_a_detection_with_no_wave_to_measure_raises_nothing_and_gives_no_threshold(tmp_path):
    no_wave = {"significant": True, "detected": True, "amplitude_uv": None}
    lab, start = begin(tmp_path, lambda _: 0.0, lambda segment: no_wave if segment.current_ua > 190 else {})
    (fit,) = finish(lab, start).electrodes
    assert (fit.outcome, fit.levels[-1].verdict) == ("inconclusive", "unverified")
    assert sum(current_ua > 190 for current_ua in delivered_ua(lab)) == 1


@pytest.mark.parametrize("fault", ["bridged", "flat", "scaled", "swapped"])
def test_a_blind_channel_is_inconclusive_at_the_start_level(tmp_path, fault):
    lab, start = begin(tmp_path, lambda _: 0.0, montage={"reference": "Fz", "contra": "MaR"})
    lab.eeg.fault = fault
    lab.wait(1)
    result = finish(lab, start)
    (fit,) = result.electrodes
    assert (fit.outcome, [level.verdict for level in fit.levels]) == ("inconclusive", ["bad_data"])
    assert ([each.code for each in result.warnings], len(delivered_ua(lab))) == (["blind_channel"], 1)


@pytest.mark.parametrize("code", ["linked_reference", "wrong_unit"])
def test_a_response_that_is_cancelled_or_scaled_away_is_not_ruled_out(tmp_path, monkeypatch, code):
    lab, start = begin(tmp_path, lambda _: 0.0)
    snapshot, warnings = lab.host.snapshot, [Notice(code=code, message="see the signal check")]
    monkeypatch.setattr(lab.host, "snapshot", lambda: snapshot().model_copy(update={"warnings": warnings}))
    (fit,) = finish(lab, start).electrodes
    assert (fit.outcome, code in fit.reason, len(delivered_ua(lab))) == ("inconclusive", True, 1)


def test_a_blind_channels_silence_does_not_count_beside_a_sound_one(tmp_path):
    """The scripted engine has estimates for MaR alone."""
    lab, start = begin(tmp_path, lambda _: 0.0, montage={"reference": "Fz", "channels": ["MaL", "MaR"]})
    lab.eeg.fault = "bridged"
    (fit,) = finish(lab, start).electrodes
    assert (fit.outcome, len(delivered_ua(lab))) == ("inconclusive", 1)


@pytest.mark.parametrize(("responding", "codes"), [({}, ["montage_unproven"]), ({2}, [])])
def test_no_response_anywhere_carries_a_warning(tmp_path, responding, codes):
    result = finish(*begin(tmp_path, lambda s: growing(s) * (s.electrode in responding), electrodes=[1, 2]))
    assert (result.electrodes[0].outcome, [each.code for each in result.warnings]) == ("no_response", codes)


def test_a_twitch_ends_its_electrode_at_every_burst_length_and_the_next_is_measured(tmp_path):
    lab, start = begin(tmp_path, electrodes=[1, 2], burst_pulses=[1, 4])
    lab.eeg.twitch_above_ua = 220
    start()
    while not result_of(lab).electrodes:
        lab.wait(STEP_S)
    lab.eeg.twitch_above_ua = math.inf
    result = finish(lab, lambda: None)
    assert [fit.outcome for fit in result.electrodes] == ["inconclusive"] * 2 + ["threshold"] * 2
    twitched, skipped = result.electrodes[:2]
    on_first = [train for train in lab.delivered if train.segment.electrode == 1]
    assert 220 < twitched.myogenic_ua == max(train.currents_ua.max() for train in on_first) < 220 * 1.19
    assert (twitched.levels[-1].stimulation_s < 4, skipped.levels) == (True, [])
    assert "myogenic" in [each.code for each in result.warnings]


def test_a_response_too_large_for_the_brain_ends_an_electrode_at_any_rate(tmp_path):
    lab, start = begin(tmp_path, lambda segment: 8.0 * (segment.current_ua > 190), measure="assr")
    (fit,) = finish(lab, start).electrodes
    assert (fit.outcome, fit.myogenic_ua) == ("inconclusive", max(delivered_ua(lab)))
    assert sum(current_ua > 190 for current_ua in delivered_ua(lab)) == 1


@pytest.mark.parametrize(
    "where",
    ["edge.fitting.search.match", "edge.fitting.fitter.read", "hal.stimulator.monitor.echo.Echo._judge"],
)
def test_a_bug_in_a_procedure_aborts_and_keeps_what_was_found(tmp_path, monkeypatch, where):
    lab, start = begin(tmp_path, electrodes=[1, 2])
    start()
    while not result_of(lab).electrodes:
        lab.wait(STEP_S)
    monkeypatch.setattr(where, lambda *_: 1 / 0)
    result = finish(lab, lambda: None)
    ended_s = lab.now_s
    lab.wait(3)
    found, cut_short = result.electrodes
    assert (result.state, found.outcome, cut_short.threshold_ua) == ("stopped", "threshold", None)
    assert "ZeroDivisionError" in lab.ask("stimulator")["reason"]
    assert lab.last_pulse_s <= ended_s
    lab.daemon.close()
    assert (
        FitResult.model_validate_json((tmp_path / "fittings" / f"{result.fitting}.json").read_text())
        == result
    )


def test_a_modulation_whose_trough_would_lie_under_the_devices_lowest_current_still_climbs(tmp_path):
    ceilings = [CEILINGS[0] | {"start_ua": 24, "ceiling_ua": 80, "rate_pps": 500}]
    result = finish(*begin(tmp_path, lambda _: 0.0, limits={"ceiling": ceilings}, measure="assr"))
    assert (result.state, result.electrodes[0].outcome) == ("finished", "no_response")


@pytest.mark.parametrize("procedure", ["threshold", "array"])
def test_a_lone_flag_that_later_levels_rule_out_is_withdrawn(tmp_path, procedure):
    def chance_flag(_):
        flagged = {"significant": True, "detected": True, "amplitude_uv": 0.6}
        return flagged if len(lab.host.plans) == 3 else {}

    lab, start = begin(tmp_path, lambda _: 0.0, chance_flag, procedure=procedure)
    (fit,) = finish(lab, start).electrodes
    assert (fit.outcome, fit.lowest_detected_ua) == ("no_response", None)
    assert "a later level ruled out" in fit.levels[2].excluded
    assert delivered_ua(lab)[-1] == pytest.approx(TOP_UA)
