"""The real engine in the loop, and real processes."""

import json
import re
from dataclasses import replace
from pathlib import Path

import pytest
import zmq

from edge.cli.main import main
from edge.daemon.simulated_lab import simulated_lab
from edge.fitting.listeners import DEAD_ELECTRODE, MASTOIDS, limits_for, listener, varied_listener
from edge.fitting.saving import load_fitting
from edge.studies.fitting.offline import fit_offline
from edge.toml_input import parse_toml
from hal.simulated import Twitch, vary
from hal.simulated.rig import SimulatedRig
from protocol import Refused
from protocol.adapter import AdapterReply
from protocol.stimulation import Limits
from protocol.stimulation.fitting import FitSettings
from protocol.wire import codec
from protocol.wire.sockets import connect
from tests.edge.daemon.rig import wait_until
from tests.hal.stimulator.lab import LIMITS, plan_with


def device_state(lab):
    with connect(zmq.REQ, lab.adapter, None, {zmq.RCVTIMEO: 30_000}) as socket:
        socket.send(codec.pack({"id": 1, "op": "state"}))
        return AdapterReply.model_validate(codec.unpack(socket.recv(), "the reply")).state


def test_the_demo_finds_thresholds_over_real_sockets(tmp_path, capsys):
    assert main(["fit", "--demo", "--json", "--out", str(tmp_path)]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result == load_fitting(tmp_path / "fitting.json").model_dump(mode="json")
    dead, *responding = result["electrodes"]
    assert (dead["true_threshold_ua"], dead["threshold_ua"]) == (None, None)
    assert len(responding) == 4
    for fit in responding:
        range_ua = fit["ceiling_ua"] - fit["true_threshold_ua"]
        assert fit["threshold_ua"] == pytest.approx(fit["true_threshold_ua"], abs=0.3 * range_ua)


@pytest.mark.parametrize("fault", ["flat", "clipping"])
def test_bad_recording_channels_never_raise_the_level(fault):
    head = vary(listener(0), faults=(("MaL", fault), ("MaR", fault)))
    settings = FitSettings(electrodes=[1], montage=MASTOIDS, max_level_s=40)
    rig = SimulatedRig(head, "cic4", 16_384, 0, 0.5)
    (fit,) = fit_offline(rig, limits_for(head, settings, 0), settings).electrodes
    assert (fit.outcome, len(fit.levels)) == ("inconclusive", 1)


def test_a_search_pools_both_mastoids():
    head = vary(listener(0), scale=0.15)
    settings = FitSettings(electrodes=[1], montage=MASTOIDS, max_level_s=60)
    rig = SimulatedRig(head, "cic4", 16_384, 0, 0.5)
    (fit,) = fit_offline(rig, limits_for(head, settings, 0), settings).electrodes
    assert {level.channel for level in fit.levels} == {"MaL+MaR"}
    assert fit.threshold_ua == pytest.approx(head.hearing.electrodes[0].threshold_ua, rel=0.15)


@pytest.mark.parametrize("size_uv", [6, 40])
def test_a_twitch_is_stopped_within_seconds_and_gives_no_threshold(size_uv):
    settings, trains = FitSettings(electrodes=[DEAD_ELECTRODE], montage=MASTOIDS), []
    limits = limits_for(listener(0), settings, 0)
    twitch = Twitch(threshold_ua=1.02 * limits.ceiling[0].start_ua, growth_db=1, size_uv=size_uv)
    rig = SimulatedRig(replace(listener(0), twitch=twitch), "cic4", 16_384, 0, 0.5, on_delivery=trains.append)
    (fit,) = fit_offline(rig, limits, settings).electrodes
    twitching = [each for each in trains if (each.currents_ua > twitch.threshold_ua).any()]
    assert 1 < twitching[-1].onsets_s[-1] - twitching[0].onsets_s[0] < 10
    assert (fit.outcome, fit.threshold_ua, fit.lowest_detected_ua) == ("inconclusive", None, None)
    assert fit.myogenic_ua == pytest.approx(twitching[0].currents_ua.max())


def test_an_implant_at_its_compliance_limit_from_the_start_is_not_climbed_to_no_response():
    settings = FitSettings(electrodes=[DEAD_ELECTRODE], montage=MASTOIDS, rule_out_uv=2.5, absent_uv=2.5)
    limits = limits_for(listener(0), settings, 0)
    head = vary(listener(0), compliance_ua=0.9 * limits.ceiling[0].start_ua)
    (fit,) = fit_offline(SimulatedRig(head, "cic4", 16_384, 0, 0.5), limits, settings).electrodes
    assert fit.outcome == "inconclusive"
    assert "didn't grow with the current" in fit.reason
    assert fit.levels[-1].current_ua < fit.ceiling_ua


def test_a_daemon_without_a_stimulator_cannot_stimulate(daemon):
    with daemon.client() as client:
        with pytest.raises(Refused, match="can't stimulate"):
            client.request("arm", limits=LIMITS)
        with pytest.raises(Refused, match="isn't armed"):
            client.request("play", lease="", plan=plan_with(), epochs=1)
        assert client.request("abort")["state"] == "passive"


def test_abort_and_sigkill_silence_a_device_in_another_process(tmp_path):
    trace = tmp_path / "trace.jsonl"

    def delivered():
        return [json.loads(line) for line in trace.read_text().split("\n")[:-1]]

    with simulated_lab([f"--trace={trace}", "--sample-rate-hz=8192"]) as lab, lab.daemon.client() as client:

        def play():
            lease, before = client.request("arm", limits=LIMITS, lease_s=10)["lease"], len(delivered())
            client.request("play", lease=lease, plan=plan_with(), epochs=1000)
            wait_until(lambda: len(delivered()) > before + 4)

        def silent_within(stated_s):
            event_s = device_state(lab).clock_s
            wait_until(lambda: device_state(lab).clock_s > event_s + stated_s + 0.6)
            return not device_state(lab).armed and delivered()[-1]["last_s"] <= event_s + stated_s + 0.25

        play()
        assert main(["fit", "--abort", "--control", lab.daemon.endpoints.control]) == 0
        assert silent_within(0)
        client.stop()
        assert main(["fit", "--reset", "--control", lab.daemon.endpoints.control]) == 0
        play()
        lab.daemon.kill()
        assert silent_within(1.0)


@pytest.mark.parametrize(("page", "model"), [("stimulation", Limits), ("fitting", FitSettings)])
def test_the_manuals_examples_are_valid(page, model):
    text = (Path(__file__).parents[3] / "docs" / f"{page}.md").read_text("utf-8")
    (example,) = [block for block in re.findall(r"```toml\n(.*?)```", text, re.S) if "electrode" in block]
    assert parse_toml(example, model, page).version == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "give a settings file"),
        (["settings.toml", "--demo"], "--demo takes no settings file"),
        (["settings.toml"], "no default ceiling"),
        (["settings.toml", "--limits=a.toml", "--measure=assr"], "--measure goes only with"),
        (["--demo", "--procedure=sweep", "--measure=abr"], "a sweep needs"),
        (["--study", "--seed=-1"], "seed"),
        (["--demo", "--hazards"], "--hazards goes only with --study"),
        (["--demo", "--dry-run"], "--dry-run goes only with"),
    ],
)
def test_bad_options_get_one_line(words, message, capsys):
    assert main(["fit", *words]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(("seed", "electrodes"), [(40, [9, 3]), (95, [3, 10])], ids=["band-pass", "hum"])
def test_a_frames_filtered_tail_is_no_compliance_limit_and_hum_is_no_sag(seed, electrodes):
    head = varied_listener(seed)
    settings = FitSettings(electrodes=electrodes, montage=MASTOIDS, max_total_s=35)
    rig = SimulatedRig(head, "cic4", 16_384, seed, 0.5)
    levels = fit_offline(rig, limits_for(head, settings, seed), settings).electrodes[0].levels
    assert {level.verdict for level in levels} <= {"ruled_out", "undecided"}
    assert len(levels) >= 2
