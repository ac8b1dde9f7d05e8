"""Triggers as rigs send them, live and from files."""

import json

import edfio
import numpy as np
import pytest

import edge
from edge.cli.main import main
from protocol import InputError, Plan
from tests.edge.engine.recordings import cut, run
from tests.edge.recordings import labs
from tests.edge.recordings.labs import BIOSEMI, MASTOIDS, RATE_HZ, TONE, TRAIN

STARTS_S = 1.5 + 0.375 * np.arange(12)
EEG_UV = labs.tones(7, STARTS_S, 0.25)
WORDS = labs.status(EEG_UV, STARTS_S)
HIGH = (WORDS & 1).astype(float)
ANALOGUE_UV = 5000 * HIGH + np.random.default_rng(0).normal(0, 20, len(HIGH))


def live(words, *segments, **tables):
    plan = Plan.model_validate(labs.plan(*segments or [TONE], **tables))
    return run(plan, *cut(labs.block(EEG_UV, words), [999])).results


def assert_clean(results, epochs=12):
    estimate = results.estimates[0]
    assert (estimate.epochs, labs.warnings(results)) == (epochs, {})
    assert abs(labs.phasor_uv(estimate) - 1) < 0.03


@pytest.mark.parametrize("button", [4, 256, 0x8000])
def test_a_button_that_is_held_over_triggers_costs_no_trial(button):
    assert_clean(live(WORDS | labs.status(EEG_UV, STARTS_S[::2] - 0.1, button, width_s=0.2)))


def test_a_code_that_cannot_be_told_from_another_is_counted_until_a_mask_settles_it():
    words = WORDS | labs.status(EEG_UV, STARTS_S[3:6], 512)
    results = live(words)
    assert results.estimates[0].epochs == 9
    assert "rig.trigger_mask (3 times" in labs.warnings(results)["trigger_bits"]
    assert_clean(live(words, rig={"trigger_mask": 255}))
    assert "rig.trigger_mask" in labs.warnings(live(WORDS | WORDS << 7 & 128))["trigger_not_found"]


@pytest.mark.parametrize("high_byte", [0, 0xFF00])
@pytest.mark.parametrize(("left_at", "idle"), [(255, 0), (5, 0), (1, 0), (0, 255), (7, 255)])
def test_a_port_that_is_set_to_its_idle_level_late(left_at, idle, high_byte):
    words = WORDS ^ np.uint32(idle | high_byte)
    words[: int(1.25 * RATE_HZ)] = BIOSEMI | high_byte | left_at
    assert_clean(live(words))


def test_codes_that_are_held_until_the_next():
    words = np.full(len(WORDS), BIOSEMI, np.uint32)
    for start_s, code in zip(STARTS_S, [3, 1, 3, 2] * 3, strict=True):
        words[int(start_s * RATE_HZ) :] = BIOSEMI | code
    assert [each.epochs for each in live(words, TONE, TONE, TONE).estimates] == [3, 3, 6]


@pytest.mark.parametrize(
    ("line", "rig"),
    [
        (labs.line("STI101", WORDS), {}),
        (labs.line("Marker", HIGH), {}),
        (labs.line("Trigger", ANALOGUE_UV * 32), {}),
        (labs.line("TTL", 5 - ANALOGUE_UV / 1000, "V", (-10, 10)), {}),
        (labs.line("Status", HIGH, physical=(-200, 200)), {}),
        (labs.line("Port A", HIGH), {"trigger_channel": "port a"}),
        (labs.line("EXG8", HIGH, "uV", (-8192, 8192)), {"trigger_channel": "EXG8"}),
        (labs.line("Erg1", ANALOGUE_UV, "uV", (-8192, 8192)), {"trigger_channel": "Erg1"}),
        (
            labs.line("Erg1", ANALOGUE_UV, "uV", (-8192, 8192)),
            {"trigger_channel": "Erg1", "trigger_threshold_uv": 900},
        ),
    ],
    ids=lambda each: getattr(each, "label", ""),
)
def test_a_files_trigger_channel_whatever_its_name_and_kind(tmp_path, line, rig):
    results = edge.analyze_file(labs.write_bdf(tmp_path / "r.bdf", EEG_UV, line), labs.plan(TONE, rig=rig))
    assert [estimate.channel for estimate in results.estimates] == ["Cz"]
    assert_clean(results)


def test_codes_that_a_library_has_scaled_are_read_as_they_were_given(tmp_path, capsys):
    codes = labs.status(EEG_UV, STARTS_S, [1, 2] * 6) & 3
    signals = [edfio.EdfSignal(EEG_UV[0], RATE_HZ, label="Cz")]
    signals.append(edfio.EdfSignal(codes.astype(float), RATE_HZ, label="Status", physical_range=(-200, 200)))
    edfio.Edf(signals).write(tmp_path / "r.edf")
    assert main(["inspect", str(tmp_path / "r.edf"), "--json"]) == 0
    assert [each["code"] for each in json.loads(capsys.readouterr().out)["triggers"]] == [1, 2] * 6


@pytest.mark.parametrize(("values", "rig"), [(HIGH, {}), (ANALOGUE_UV, {"trigger_threshold_uv": 2500})])
def test_a_trigger_channel_in_a_live_stream_or_an_array(values, rig):
    both_uv, plan = np.vstack([values, EEG_UV]), labs.plan(TONE, rig=rig | {"trigger_channel": "Aux"})
    assert_clean(
        run(Plan.model_validate(plan), *cut_without_status(labs.block(both_uv, names=("Aux", "Cz")))).results
    )
    assert_clean(edge.analyze_array(both_uv, plan, sample_rate_hz=RATE_HZ, channels=["Aux", "Cz"]))


def cut_without_status(block):
    for piece in cut(type(block)(block.stream, 0, block.samples, WORDS), [777]):
        piece.status = None
        yield piece


def test_a_live_analogue_line_without_a_threshold_and_a_missing_channel_name_their_keys(tmp_path):
    plan = labs.plan(TONE, rig={"trigger_channel": "Aux"})
    with pytest.raises(InputError, match=r"rig\.trigger_threshold_uv"):
        run(Plan.model_validate(plan), labs.block(np.vstack([ANALOGUE_UV, EEG_UV]), names=("Aux", "Cz")))
    with pytest.raises(InputError, match=r"rig\.trigger_channel"):
        edge.analyze_file(labs.write_bdf(tmp_path / "r.bdf", EEG_UV), plan)


def test_annotations_in_words(tmp_path, capsys):
    path = labs.write_bdf(tmp_path / "r.bdf", EEG_UV, annotations=[(at, "Tone on") for at in STARTS_S])
    assert (
        "rig.trigger_names"
        in labs.warnings(edge.analyze_file(path, labs.plan(TONE)))["annotations_without_codes"]
    )
    assert_clean(edge.analyze_file(path, labs.plan(TONE, rig={"trigger_names": {"tone ON": 1}})))
    assert_clean(edge.analyze_file(path, labs.plan(TONE | {"name": "Tone on"})))
    assert main(["inspect", str(path)]) == 0
    assert ["Tone", "on", "12"] in [row.split() for row in capsys.readouterr().out.splitlines()]


@pytest.mark.parametrize("latency_ms", [-100, -31, 4, 10, 55, 100])
@pytest.mark.parametrize(
    "segment",
    [TRAIN, TRAIN | {"rate_pps": 20}, TRAIN | {"rate_pps": 6.25, "duration_s": 0.16}],
    ids=["train", "slow train", "single"],
)
def test_a_triggers_latency_is_worked_out_from_the_pulses(latency_ms, segment):
    pulses = round(segment["rate_pps"] * segment["duration_s"])
    values_uv = labs.stimulated(7, labs.trains(STARTS_S, segment["rate_pps"], pulses), response=5)
    block = labs.block(values_uv, labs.status(values_uv, STARTS_S - latency_ms / 1000))
    results = run(Plan.model_validate(labs.plan(segment, montage=MASTOIDS)), block).results
    told_ms = float(labs.warnings(results)["trigger_offset"].rpartition("rig.trigger_latency_ms = ")[2])
    assert told_ms == pytest.approx(latency_ms, abs=0.2)
    assert results.estimates[1].epochs == 12
    assert results.estimates[1].peaks["V"].latency_ms == pytest.approx(3.9, abs=0.15)


@pytest.mark.parametrize("lowest", [0.0, 0.5])
@pytest.mark.parametrize("latency_ms", [-60, 7, 25, 93])
def test_a_modulated_train_keeps_its_phase_under_any_latency(latency_ms, lowest):
    rise = 0.5 - 0.5 * np.cos(2 * np.pi * 40 * np.arange(125) / 500)
    sizes = np.tile(lowest + (1 - lowest) * rise, 12)
    values_uv = labs.stimulated(7, labs.trains(STARTS_S, 500, 125), sizes, response=0) + 5 * EEG_UV
    block = labs.block(values_uv, labs.status(values_uv, STARTS_S - latency_ms / 1000))
    results = run(Plan.model_validate(labs.plan(TONE | {"rate_pps": 500}, montage=MASTOIDS)), block).results
    assert results.estimates[1].epochs == 12
    assert abs(labs.phasor_uv(results.estimates[1]) - 5) < 0.6  # one pulse off would be 2.5


@pytest.mark.parametrize("latency_ms", [-100, 37.5])
def test_a_sounds_latency_is_given_in_the_plan(latency_ms):
    assert_clean(
        live(labs.status(EEG_UV, STARTS_S - latency_ms / 1000), rig={"trigger_latency_ms": latency_ms})
    )


def held(left_at, codes, starts_s=STARTS_S):
    words = np.full(len(WORDS), BIOSEMI | left_at, np.uint32)
    for start_s, code in zip(starts_s, np.resize(codes, len(starts_s)), strict=True):
        words[int(start_s * RATE_HZ) :] = BIOSEMI | code
    return words


@pytest.mark.parametrize("left_at", [0, 2, 3, 4, 77])
@pytest.mark.parametrize("codes", [[1, 2], [1, 3, 2, 3], [1, 2, 3]])
def test_held_codes_on_a_port_that_was_left_at_an_old_one_keep_their_conditions(left_at, codes):
    sent = np.resize(codes, 12)
    block = labs.block(labs.tones(7, STARTS_S[sent == 1], 0.25), held(left_at, codes))
    results = run(Plan.model_validate(labs.plan(TONE, TONE)), *cut(block, [999])).results
    assert [each.epochs for each in results.estimates] == [sum(sent == 1), sum(sent == 2)]
    assert [each.amplitude_uv for each in results.estimates] == pytest.approx([1, 0], abs=0.05)
    assert labs.warnings(results) == {}


@pytest.mark.parametrize("left_at", [3, 4, 77])
def test_a_port_that_only_the_first_trigger_clears(left_at):
    words = WORDS.copy()
    words[: int(STARTS_S[0] * RATE_HZ)] |= left_at
    assert_clean(live(words))


@pytest.mark.parametrize("width_s", [0.005, 0.2])
@pytest.mark.parametrize("idle", [0x0F, 0xF0, 0x0300])
def test_lines_that_idle_at_an_odd_level(idle, width_s):
    assert_clean(live(labs.status(EEG_UV, STARTS_S, width_s=width_s) ^ np.uint32(idle)))


def test_a_held_code_that_comes_again_after_a_brief_one():
    assert_clean(live(held(0, [1, 3], np.add.outer(STARTS_S, [0, 0.33]).ravel())))


def test_a_trigger_on_the_first_sample_after_a_pause_is_counted():
    words = WORDS.copy()
    words[int(STARTS_S[4] * RATE_HZ) :][:8] |= 1 << 16
    results = live(words)
    assert results.estimates[0].epochs == 11
    assert "trigger 1 came at a break" in labs.warnings(results)["missing_trigger"]


def from_analogue(tmp_path, line_uv, **rig):
    line_uv = line_uv + np.random.default_rng(0).normal(0, 5, len(line_uv))
    path = labs.write_bdf(tmp_path / "r.bdf", EEG_UV, labs.line("Erg1", line_uv, "uV", (-8192, 8192)))
    return edge.analyze_file(path, labs.plan(TONE, rig=rig | {"trigger_channel": "Erg1"}))


def test_an_analogue_gate_that_is_open_most_of_the_time(tmp_path):
    gate_uv = 5000.0 * (labs.status(EEG_UV, STARTS_S, width_s=0.34) & 1)
    results = from_analogue(tmp_path, gate_uv)
    assert abs(labs.phasor_uv(results.estimates[0]) - 1) < 0.03
    assert "rising edges" in labs.warnings(results)["analogue_line"]
    assert "rig.trigger_edge" in labs.warnings(from_analogue(tmp_path, 5000 - gate_uv))["analogue_line"]
    assert_clean(from_analogue(tmp_path, 5000 - gate_uv, trigger_edge="falling"))


def test_analogue_triggers_that_a_glitch_dwarfs_are_counted(tmp_path):
    line_uv = 1000 * HIGH
    line_uv[5000:5003] = 5000
    message = labs.warnings(from_analogue(tmp_path, line_uv))["analogue_line"]
    assert "12 of the 13 swings" in message
    assert "rig.trigger_threshold_uv" in message


@pytest.mark.parametrize(
    ("latencies_ms", "lost"), [([5, 17] * 6, 0), ([0] * 4 + [12] * 8, 4)], ids=["by code", "step"]
)
def test_a_latency_that_is_not_one_for_the_whole_run(latencies_ms, lost):
    sizes = np.tile(0.75 - 0.25 * np.cos(2 * np.pi * 40 * np.arange(125) / 500), 12)
    values_uv = labs.stimulated(7, labs.trains(STARTS_S, 500, 125), sizes, response=0) + 5 * EEG_UV
    words = labs.status(values_uv, STARTS_S - np.array(latencies_ms) / 1000, [1, 2] * 6)
    plan = Plan.model_validate(labs.plan(*[TONE | {"rate_pps": 500}] * 2, montage=MASTOIDS))
    results = run(plan, labs.block(values_uv, words)).results
    contra = [each for each in results.estimates if each.channel == "MaR"]
    assert [labs.phasor_uv(each) for each in contra] == pytest.approx([5, 5], abs=0.6)
    assert sum(each.lost.get("lock_lost", 0) for each in results.epoch_counts) == lost
    assert "latency varies" in labs.warnings(results)["trigger_offset"]
