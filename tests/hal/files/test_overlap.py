"""The same samples are found in a copy or a derivative, and never in two recordings of one stimulus."""

import numpy as np
import pytest
from scipy.io import loadmat

from hal.files.overlap.traces import resampled
from hal.simulated import Schedule, SimulatedAmplifier, make_head
from protocol.plan import Plan
from tests.hal.files.copies import (
    CUT_FROM_S,
    CUT_TO_S,
    RATE_HZ,
    SAMPLES,
    STIMULI,
    block_uv,
    changed_copies,
    cleaned_export,
    filtered,
    noise_uv,
    overlaps,
    recorded,
    stimulus_uv,
)


@pytest.mark.parametrize("kind", changed_copies(noise_uv(0)))
def test_a_derivative_is_found_at_its_true_lag(kind):
    values_uv = noise_uv(1) + 10 * noise_uv(2, 1)
    (found,) = overlaps(recorded(values_uv), changed_copies(values_uv[:, 2345:])[kind]())
    lag_s = found.times_s[0] - found.times_s[1]
    is_after_the_cut = "cut" in kind and lag_s > 3
    assert lag_s == pytest.approx(2.345 + (CUT_TO_S - CUT_FROM_S) * is_after_the_cut, abs=0.06)


@pytest.mark.parametrize("seed", range(4))
def test_parts_overlap_if_they_share_a_second_and_not_if_they_only_meet(seed):
    values_uv = noise_uv(seed, 1) + stimulus_uv("jittered pulses")
    cut = np.random.default_rng(seed).integers(2000, SAMPLES - 2000)
    first = recorded(values_uv[:, :cut])
    (found,) = overlaps(first, recorded(values_uv[:, cut - RATE_HZ :]))
    assert found.is_exact
    assert found.times_s[0] - found.times_s[1] == pytest.approx(cut / RATE_HZ - 1, abs=1e-3)
    assert not overlaps(first, recorded(values_uv[:, cut:]))


@pytest.mark.parametrize("kind", STIMULI)
def test_a_shared_artifact_hum_and_response_neither_make_an_overlap_nor_hide_one(kind):
    one_uv, other_uv = (noise_uv(seed, 1) + stimulus_uv(kind) for seed in (1, 2))
    found = overlaps(recorded(one_uv), recorded(other_uv), recorded(0.5 * one_uv[:, 777:]))
    assert [(each.one, each.other) for each in found] == [(0, 2)]


def test_flat_recordings_and_parts_of_a_steady_tone_are_not_the_same_but_a_whole_copy_is():
    tone_uv = np.tile(np.sin(2 * np.pi * np.arange(25) / 25), (1, 400))
    assert not overlaps(
        recorded(0 * tone_uv), recorded(0 * tone_uv), recorded(tone_uv), recorded(tone_uv[:, 3:])
    )
    assert overlaps(recorded(tone_uv), recorded(tone_uv))[0].is_whole


def test_a_channel_that_holds_the_stimulus_is_not_compared():
    pair = [
        recorded(np.vstack([noise_uv(9, 1), noise_uv(seed, 1)]), names=["Audio", "Cz"]) for seed in (1, 2)
    ]
    assert not overlaps(*pair)


def test_among_many_recordings_of_one_stimulus_few_are_read_again():
    values_uv = [noise_uv(seed, 1) + stimulus_uv("pulse trains") for seed in range(24)]
    opened = []
    (found,) = overlaps(
        *map(recorded, values_uv), recorded(3 * values_uv[17][:, 500:]), on_reopening=opened.append
    )
    assert (found.one, found.other) == (17, 24)
    assert 2 <= len(opened) <= 2 * 3 * 25  # three checks for each recording, where all pairs would be 300


def test_a_cleaned_export_is_found_and_the_same_listeners_next_recording_is_not(tmp_path):
    segment = {"name": "am", "duration_s": 1, "rate_pps": 500, "modulation_hz": 40, "measures": ["assr"]}
    plan = Plan.model_validate(
        {"montage": {"reference": "Fz"}, "trial": [{"trigger": 1, "segment": [segment]}]}
    )
    amplifiers = [
        SimulatedAmplifier(make_head("long"), plan, Schedule(15), 8192, seed=seed) for seed in (1, 2)
    ]
    blocks = [each.record() for each in amplifiers]
    cleaned = cleaned_export(tmp_path / "clean.bdf", plan, blocks[0])
    raw = [recorded(block_uv(each), 8192, each.stream.channels) for each in blocks]
    assert [(each.one, each.other) for each in overlaps(*raw, cleaned)] == [(0, 2)]


@pytest.mark.parametrize("from_hz", [250, 1000, 16_384])
def test_resampling_does_not_depend_on_the_pieces_and_keeps_a_slow_wave(from_hz):
    wave = np.sin(2 * np.pi * 5 * np.arange(2 * from_hz) / from_hz)[None].astype(np.float32)
    cuts = np.sort(np.random.default_rng(0).choice(np.arange(1, 2 * from_hz), 9, replace=False))
    whole, pieced = (
        np.hstack(list(resampled(np.split(wave, at, axis=1), from_hz, 512))) for at in ([], cuts)
    )
    assert pieced == pytest.approx(whole, abs=1e-9)
    assert whole[0] == pytest.approx(np.sin(2 * np.pi * 5 * np.arange(whole.shape[1]) / 512), abs=0.06)


def test_real_eeg_overlaps_with_its_filtered_copy_and_not_with_its_other_minutes(shared_data):
    eeg_uv = loadmat(next((shared_data / "peegy").glob("*.mat")))["y"].reshape(1, -1)
    parts = np.split(eeg_uv[:, :120_000], 4, axis=1)
    found = overlaps(*map(recorded, parts), recorded(filtered(parts[2][:, 4321:], [1, 30], "band")))
    assert [(each.one, each.other) for each in found] == [(2, 4)]
