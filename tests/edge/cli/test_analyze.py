"""Recordings as rigs save them: each gives the clean file's result, or a message that names the cause."""

import cmath
import json
import math
from dataclasses import replace

import edfio
import mne
import numpy as np
import pytest

from edge.cli.main import main
from edge.plans import example, example_text, examples
from edge.toml_input import parse_toml
from hal.files import BdfWriter
from hal.simulated import Schedule, SimulatedAmplifier, make_head
from protocol import Plan
from tests.hal.files.handmade import CMS_IN_RANGE, Channel, annotation_channel, file_bytes, status_channel

RATE_HZ, SECONDS = 512, 12
ONSETS = 128 + RATE_HZ * np.arange(11)
PLAN = """[montage]
reference = "Fz"
channels = ["MaL"]
[[trial]]
trigger = 3
[[trial.segment]]
name = "tone"
duration_s = 1.0
modulation_hz = 40
source = "acoustic"
measures = ["assr"]
[epochs]
reject_fraction = 0
"""
TONE_UV = 2 * np.cos(2 * np.pi * 40 * (np.arange(RATE_HZ * SECONDS) - 128) / RATE_HZ + math.radians(30))
NOISE_UV = np.random.default_rng(0).normal(0, 1, (2, len(TONE_UV)))
FZ = Channel("Fz", np.rint(32 * (NOISE_UV[0] - 300)))
MAL = Channel("MaL", np.rint(32 * (NOISE_UV[1] + TONE_UV + 500)))


def status(idle=0, code=3, width=8, high_bits=CMS_IN_RANGE, late_line=0, onsets=ONSETS):
    lines = np.full(len(TONE_UV), idle)
    for onset in onsets:
        lines[onset : onset + width] ^= code
        lines[onset] ^= late_line
        lines[onset + width] ^= late_line
    return status_channel(lines | high_bits)


def annotations(text, width=3):
    lists = [
        b"+%d\x14\x14\0" % i + (b"+%d.25\x150\x14%s\x14\0" % (i, text)) * (i < 11) for i in range(SECONDS)
    ]
    return annotation_channel(lists, width)


def bdf(*channels, records=SECONDS, **options):
    return file_bytes(channels or [FZ, MAL, status()], records, **options)


def rescaled(**fields):
    return bdf(replace(FZ, **fields), replace(MAL, **fields), status())


@pytest.fixture
def evokd(capsys):
    def run(*words):
        code = main([str(word) for word in words])
        out, err = capsys.readouterr()
        assert code == 0 or (code == 2 and not out and err.count("\n") == 1), err
        return err if code else json.loads(out) if "--json" in words else out

    return run


@pytest.fixture
def analyze(evokd, tmp_path):
    def run(content, plan=PLAN, name="a.bdf"):
        (tmp_path / name).write_bytes(content)
        (tmp_path / "plan.toml").write_text(plan)
        return evokd("analyze", tmp_path / name, "--plan", tmp_path / "plan.toml", "--json")

    return run


def phasor(results):
    (estimate,) = results["estimates"]
    return cmath.rect(estimate["amplitude_uv"], math.radians(estimate["phase_deg"]))


def warned(results):
    return {warning["code"]: warning["message"] for warning in results["warnings"]}


def test_the_clean_file_gives_the_tone(analyze):
    results = analyze(bdf())
    assert phasor(results) == pytest.approx(cmath.rect(2, math.radians(30)), abs=0.1)
    assert (results["estimates"][0]["epochs"], results["warnings"]) == (11, [])


EDF_SCALE = {"physical": ("-1024", "1023.969"), "digital": (-32768, 32767)}
SAME_AS_CLEAN = {
    "record count of -1": (bdf(stated=-1), "record_count"),
    "record count never updated": (bdf(stated=0), "record_count"),
    "records of 0.5 s": (bdf(records=24, record_s="0.5"), None),
    "records of 2 s": (bdf(records=6, record_s="2"), None),
    "last record cut short": (bdf(stated=-1) + bytes(1000), "truncated"),
    "a channel at a lower rate": (bdf(FZ, Channel("Resp", np.arange(96)), MAL, status()), "channel_left_out"),
    "a channel at a higher rate": (
        bdf(Channel("Mic", np.arange(49152)), FZ, MAL, status()),
        "channel_left_out",
    ),
    "a channel that is no voltage": (
        bdf(FZ, MAL, replace(FZ, label="T", unit="°C"), status()),
        "channel_left_out",
    ),
    "Status at a lower rate": (bdf(FZ, MAL, status_channel(status().counts[::4])), "coarse_triggers"),
    "Status at a higher rate": (bdf(FZ, MAL, status_channel(status().counts.repeat(4))), None),
    "Status first": (bdf(status(), FZ, MAL), None),
    "Status with an EEG channel's scale": (bdf(FZ, MAL, Channel("STATUS", status().counts)), None),
    "lines idle at 255": (bdf(FZ, MAL, status(idle=255)), None),
    "lines idle at 64767": (bdf(FZ, MAL, status(idle=64767)), None),
    "lines idle at 65535": (bdf(FZ, MAL, status(idle=65535)), None),
    "MK2 in another speed mode": (bdf(FZ, MAL, status(high_bits=0xBE0000)), None),
    "no amplifier bits": (bdf(FZ, MAL, status(high_bits=0)), None),
    "a 2-sample trigger": (bdf(FZ, MAL, status(width=2)), None),
    "lines that settle one sample apart": (bdf(FZ, MAL, status(late_line=2)), None),
    "BDF+ annotations": (bdf(FZ, MAL, annotations(b"3"), variant="BDF+C"), None),
    "annotations beside an empty Status": (bdf(FZ, MAL, status(code=0), annotations(b"Trigger 3")), None),
    "EDF+ annotations": (
        bdf(*(replace(c, **EDF_SCALE) for c in (FZ, MAL)), annotations(b"Stimulus/S  3", 2), width=2),
        None,
    ),
    "millivolts": (rescaled(unit="mV", physical=("-262.144", "262.143")), None),
    "volts": (rescaled(unit="V", physical=("-.262144", "0.262143")), None),
    "units that differ": (bdf(FZ, replace(MAL, unit="mV", physical=("-262.14", "262.14")), status()), None),
    "no unit": (rescaled(unit=""), "unit_assumed"),
    "decimal commas": (rescaled(unit="mV", physical=("-262,144", "262,143")), None),
    "a decimal comma in the duration": (bdf(records=24, record_s="0,5"), None),
    "Latin-1": (bdf(*(replace(c, unit="µV") for c in (FZ, MAL)), status(), patient="Zoë Müller"), None),
    "labels in another case, with spaces": (
        bdf(replace(FZ, label=" FZ"), replace(MAL, label="ma l"), status()),
        None,
    ),
    "repeated labels": (bdf(FZ, MAL, *[replace(FZ, label="EXG")] * 2, status()), "repeated_label"),
}


@pytest.mark.parametrize("case", SAME_AS_CLEAN)
def test_gives_the_clean_files_result(analyze, evokd, tmp_path, case):
    content, warning = SAME_AS_CLEAN[case]
    clean, results = analyze(bdf()), analyze(content, name="REC.BDF")
    assert phasor(results) == pytest.approx(phasor(clean), rel=1e-4)
    assert results["estimates"][0]["epochs"] == 11
    assert warning in warned(results) if warning else not warned(results)
    found = evokd("inspect", tmp_path / "REC.BDF", "--json")
    assert (found["sample_rate_hz"], found["samples"]) == (RATE_HZ, RATE_HZ * SECONDS)
    assert found["triggers"] == [{"sample": onset, "code": 3} for onset in ONSETS]
    assert "status" not in map(str.lower, found["channels"])


@pytest.mark.parametrize("code", [256, 0x8000, 0xFFFF])
def test_codes_above_255(analyze, code):
    results = analyze(bdf(FZ, MAL, status(code=code)), PLAN.replace("trigger = 3", f"trigger = {code}"))
    assert phasor(results) == phasor(analyze(bdf()))


def test_a_file_that_edfio_wrote_with_its_own_ranges(analyze):
    signals = [
        edfio.EdfSignal(c.counts / 32e6, RATE_HZ, label=c.label, physical_dimension="V") for c in (FZ, MAL)
    ]
    marks = [edfio.EdfAnnotation(onset / RATE_HZ, None, "3") for onset in ONSETS]
    results = analyze(edfio.Edf(signals, annotations=marks).to_bytes(), name="a.edf")
    assert phasor(results) == pytest.approx(phasor(analyze(bdf())), rel=1e-3)


def test_a_truncated_file_gives_its_whole_records(analyze):
    results = analyze(bdf()[:-5000])
    assert results["estimates"][0]["epochs"] == 9
    assert "cut short" in warned(results)["truncated"]


@pytest.mark.parametrize(("flip", "code"), [(CMS_IN_RANGE, "cms_out_of_range"), (1 << 22, "battery_low")])
def test_an_amplifier_fault_is_named(analyze, evokd, tmp_path, flip, code):
    faulty = status(high_bits=CMS_IN_RANGE | 1 << 23)
    faulty.counts[1300:1400] ^= flip
    assert code in warned(analyze(bdf(FZ, MAL, faulty)))
    assert "0.195 s" in warned(evokd("inspect", tmp_path / "a.bdf", "--json"))[code]


@pytest.mark.parametrize(
    ("content", "plan", "words"),
    [
        (bdf(), PLAN.replace('["MaL"]', '["Mall"]'), ["plan.toml, line 3", "'Mall'", "did you mean 'MaL'"]),
        (bdf(), PLAN.replace('"Fz"', '"Oculus"'), ["plan.toml, line 2", "name one of Fz, MaL"]),
        (bdf(FZ, MAL, MAL, status()), PLAN, ["'MaL' is repeated", "MaL-0, MaL-1"]),
        (bdf(FZ, replace(MAL, counts=MAL.counts[::2]), status()), PLAN, ["'MaL'", "256 Hz, not 512 Hz"]),
        (bdf(FZ, replace(MAL, unit="kOhm"), status()), PLAN, ["'kOhm'", "not a voltage"]),
        (bdf(record_s="0.000001"), PLAN, ["sample rate of 5.12e+08 Hz"]),
    ],
    ids=["misspelt", "absent", "repeated", "another rate", "another unit", "an impossible rate"],
)
def test_a_channel_that_cannot_be_used_is_refused_with_the_cause(analyze, content, plan, words):
    refusal = analyze(content, plan)
    assert [word for word in words if word not in refusal] == []


def test_a_code_that_never_occurs_lists_those_that_do(analyze):
    message = warned(analyze(bdf(FZ, MAL, status(code=77))))["trigger_not_found"]
    assert "77" in message


def test_annotations_that_hold_no_code_are_quoted(analyze):
    assert "'tone on'" in warned(analyze(bdf(FZ, MAL, annotations(b"tone on"))))["annotations_without_codes"]


def test_the_real_file_gives_what_mne_and_a_dft_give(analyze, shared_data):
    path = shared_data / "bdf.jl/Newtest17-256.bdf"
    a1_uv, lines = mne.io.read_raw_bdf(path, verbose="error").get_data(["A1", "Status"]) * [[1e6], [1]]
    falls = np.flatnonzero(np.diff(lines.astype(int) & 0xFF) < 0) + 1
    bins = np.array([np.fft.rfft(a1_uv[at : at + 256])[3] / 128 for at in falls])
    plan = (
        PLAN.replace('reference = "Fz"\n', "")
        .replace("MaL", "A1")
        .replace("= 3", "= 1")
        .replace("= 40", "= 3")
    )
    results = analyze(path.read_bytes(), plan)
    (estimate,) = results["estimates"]
    assert estimate["epochs"] == 40
    assert phasor(results) == pytest.approx(bins.mean(), rel=0.02)
    assert estimate["amplitude_uv"] == pytest.approx(17.6, abs=0.4)
    assert estimate["phase_deg"] == pytest.approx(-16, abs=1.5)
    assert estimate["noise_uv"] == pytest.approx(9.2, abs=0.3)


PULSED = PLAN.replace('modulation_hz = 40\nsource = "acoustic"', "rate_pps = 128").replace("assr", "ffr")


@pytest.fixture(scope="module")
def pulsed_bdf(tmp_path_factory):
    path = tmp_path_factory.mktemp("pulsed") / "a.bdf"
    plan = parse_toml(PULSED, Plan, "plan")
    with BdfWriter(path) as writer:
        writer.write(
            SimulatedAmplifier(make_head("long", channels=3), plan, Schedule(epochs=6), 65536).record()
        )
    return path


def test_a_rate_that_does_not_match_says_what_was_found(analyze, pulsed_bdf):
    message = warned(analyze(pulsed_bdf.read_bytes(), PULSED.replace("128", "163")))["rate_mismatch"]
    assert "128" in message


def test_the_sweep_matches_interpolation_of_each_length(analyze, evokd, tmp_path, pulsed_bdf):
    alone = analyze(pulsed_bdf.read_bytes(), PULSED + '[artifact]\nmethod = "interpolate"\nafter_us = 1500')
    (tmp_path / "plan.toml").write_text(PULSED)
    command = "analyze", pulsed_bdf, "--plan", tmp_path / "plan.toml", "--sweep"
    sweep = {
        p["after_us"]: p["amplitude_uv"] for p in evokd(*command, "--json")["sweep"] if p["harmonic"] == 1
    }
    assert list(sweep) == list(range(500, 5001, 500))
    assert sweep[1500] == pytest.approx(alone["estimates"][0]["amplitude_uv"], rel=0.02)
    assert f"{sweep[1500]:.3f}" in evokd(*command).partition("Blanking-length sweep")[2]


@pytest.mark.parametrize("name", examples())
def test_each_example_is_a_plan_with_and_without_the_published_method(name):
    default, published = example(name), example(name, published=True)
    assert default.trial == published.trial
    assert default.artifact.method == "auto"
    assert (published != default) == ("-202" in name)  # only a paper has a published method


def test_plan_writes_an_example_and_replaces_nothing(evokd, tmp_path):
    assert all(name in evokd("plan") for name in examples())
    evokd("plan", "gransier-2021", "-o", tmp_path / "plan.toml")
    assert "exists" in evokd("plan", "saeedi-2020-bursts", "-o", tmp_path / "plan.toml")
    assert (tmp_path / "plan.toml").read_text("utf-8") == example_text("gransier-2021-rate-change")
    assert "did you mean 'saeedi-2020-bursts'" in evokd("plan", "saedi-2020-burst")
    assert "gransier-2024-base-rate, gransier-2024-rates" in evokd("plan", "gransier-2024")
