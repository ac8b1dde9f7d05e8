"""A recording that is replayed through a real daemon gives exactly what `evokd analyze` gives."""

import json

import numpy as np
import pytest

from edge.cli.main import main
from edge.plans import PlanFile
from hal.files import BdfWriter
from protocol import Block, Stream
from tests.hal.files.handmade import Channel, file_bytes, status_channel


def steady_plan(trigger, duration_s, modulation_hz, repeat=1, more=""):
    segment = f'name = "a", duration_s = {duration_s}, modulation_hz = {modulation_hz}, measures = ["assr"]'
    return f"{more}\n[[trial]]\ntrigger = {trigger}\nrepeat = {repeat}\nsegment = [{{ {segment} }}]\n"


# Each public file, with a plan that fits its own triggers and length. Where it has none, the edges of a square
# wave or the beats of an ECG stand in for them.
PLANS = {
    "bdf.jl/Newtest17-256.bdf": steady_plan(1, 1, 3),
    "mne/test.bdf": steady_plan(
        128, 0.05, 40, 13, 'montage = { reference = "Cz", ipsi = "M1", contra = "M2" }'
    ),
    "pyedflib/test_generator_datarec_generator_2.bdf": steady_plan(
        1, 0.15, 20, more='rig = { trigger_channel = "square 6.5Hz", trigger_threshold_uv = 0 }'
    ),
    "eeglab/test.cnt": steady_plan(1, 0.25, 12, 8, 'rig.trigger_names = { "Keyboard Response 1" = 1 }'),
    "bioread/r42_test.acq": steady_plan(
        1, 0.25, 20, 2, 'rig = { trigger_channel = "ECG (.05 - 150 Hz)", trigger_threshold_uv = 600 }'
    ),
    "xdf/clock_resets.xdf": steady_plan(1, 0.5, 10, more='rig.trigger_names = { "XXX" = 1, "Blah" = 1 }'),
}
WITHOUT_CMS = [f"bdf.jl/MK2_speedmode{mode}_CMS_not_in_range_battery_charged.bdf" for mode in (0, 7)]


@pytest.fixture
def agreed(daemon, tmp_path, capsys):
    """Analyses and replays the files, checks that the two whole results are equal, and returns them."""

    def results(paths, plan_text, pace=("--flat-out",)):
        (tmp_path / "plan.toml").write_text(plan_text)
        words = [*map(str, paths), "--plan", str(tmp_path / "plan.toml"), "--json"]
        assert main(["analyze", *words]) == 0
        # Unlike the commands, this process may use several BLAS threads, which changes the last digits.
        analysed = json.loads(
            capsys.readouterr().out, parse_float=lambda text: pytest.approx(float(text), rel=1e-9)
        )
        with daemon.client() as client:
            client.start(PlanFile.load(tmp_path / "plan.toml").plan)
            assert main(["replay", *words, *pace, "--samples", daemon.endpoints.samples]) == 0
            sent = json.loads(capsys.readouterr().out)
            client.wait_for_sample(sent["next_sample"], stream=sent["stream"])
            replayed = client.stop().model_dump(mode="json")
        # These two follow the source files, which may be edited while the shared daemon runs.
        unversioned = {"evokd_version": None, "evokd_commit": None}
        assert replayed | unversioned == analysed | unversioned
        return replayed

    return results


def codes(results):
    return {each["code"] for each in results["warnings"]}


@pytest.mark.parametrize("name", PLANS)
def test_a_public_recording(shared_data, agreed, name):
    results = agreed([shared_data / name], PLANS[name])
    assert any(
        each["epochs"] >= 5 and each["amplitude_uv"] and each["noise_uv"] for each in results["estimates"]
    )


@pytest.mark.parametrize("name", WITHOUT_CMS)
def test_a_public_recording_whose_cms_is_out_of_range_loses_its_epochs_both_ways(shared_data, agreed, name):
    results = agreed([shared_data / name], steady_plan(1, 0.1, 40, 20))
    assert "cms_out_of_range" in codes(results)
    assert [each["epochs"] for each in results["estimates"]] == [0]


def test_a_public_recording_that_is_too_slow_for_pulses_says_so_both_ways(shared_data, agreed):
    plan = steady_plan(1, 1, 3).replace("measures", "rate_pps = 900, measures")
    results = agreed([shared_data / "bdf.jl/Newtest17-256.bdf"], plan)
    assert "rate_too_low" in codes(results)
    assert not any(each["detected"] for each in results["conditions"])


@pytest.mark.parametrize("pace", [["--flat-out"], ["--speed", "4"]], ids=["flat out", "in small blocks"])
def test_the_real_stimulation_recording(shared_data, agreed, tmp_path, pace):
    values_uv = (
        np.load(shared_data / "ravetools" / "stimulation_signal.npy").astype(np.float32).reshape(-1, 1)
    )
    with BdfWriter(tmp_path / "pulses.bdf") as writer:
        writer.write(Block(Stream("pulses", 30_000.0, ("A",), 1.0), 0, values_uv))
    plan = '[[trial]]\nsegment = [{ name = "a", duration_s = 0.08, rate_pps = 200, measures = ["abr"] }]'
    results = agreed([tmp_path / "pulses.bdf"], plan, pace)
    (estimate,) = results["estimates"]
    assert results["epoch_counts"][0]["expected"] == 200  # the recording's pulses
    assert estimate["epochs"] >= 185
    assert estimate["noise_uv"]
    assert not estimate["detected"]


def made_up_file(path, seed, rate_hz=512, seconds=12, unit="uV"):
    """Noise and a 40 Hz tone of 3 µV, with trigger 1 each second. Its header declares a notch at 45 Hz."""
    sample = np.arange(seconds * rate_hz)
    values_uv = np.random.default_rng(seed).normal(0, 5, len(sample)) + 3 * np.cos(
        2 * np.pi * 40 * sample / rate_hz
    )
    channels = [
        Channel("Cz", np.rint(32 * values_uv), unit),
        status_channel(sample % rate_hz == rate_hz // 2),
    ]
    content = bytearray(file_bytes(channels, seconds))
    filters_at = 256 + len(channels) * (16 + 80 + 5 * 8)
    content[filters_at : filters_at + 6] = b"N:45Hz"
    path.write_bytes(content)
    return path


def test_a_files_name_filters_and_faults_reach_the_daemon(agreed, tmp_path):
    paths = [made_up_file(tmp_path / "loud.bdf", 0, unit=""), made_up_file(tmp_path / "soft.bdf", 1)]
    paths[1].write_bytes(paths[1].read_bytes()[:-100])
    plan = "".join(
        steady_plan(1, 0.5, 40).replace('"a"', f'"{name}"') + f'file = "{name}.bdf"\n'
        for name in ("loud", "soft")
    )
    results = agreed(paths, plan)
    assert {"filtered", "unit_assumed", "truncated"} <= codes(results)
    assert [each["notch_hz"] for each in results["filters"]] == [45]
    assert [each["amplitude_uv"] for each in results["estimates"]] == pytest.approx([3, 3], rel=0.15)


def test_a_rate_that_the_daemon_does_not_take_is_refused_before_anything_is_sent(daemon, tmp_path, capsys):
    path = made_up_file(tmp_path / "slow.bdf", 0, rate_hz=50)
    assert main(["replay", str(path), "--samples", daemon.endpoints.samples]) == 2
    assert "slow.bdf has a sample rate of 50 Hz; give EEG at 64 to" in capsys.readouterr().err
