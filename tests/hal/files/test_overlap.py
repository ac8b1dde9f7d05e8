"""The same samples are found in a copy or a derivative, and never in two recordings of one stimulus."""

from functools import partial

import numpy as np
import pytest
from scipy import signal
from scipy.io import loadmat

from edge.export.cleaned import write_cleaned
from hal.files import BdfWriter
from hal.files.array import ArrayRecording
from hal.files.formats import open_file
from hal.files.overlap.search import OverlapSearch, Source
from hal.files.overlap.traces import resampled
from hal.simulated import Schedule, SimulatedAmplifier, make_head
from protocol.plan import Plan

RATE_HZ, NAMES = 1000, ["Fz", "MaL", "MaR"]
SAMPLES = 16 * RATE_HZ


def noise_uv(seed, channels=3):
    return np.random.default_rng(seed).normal(0, 3, (channels, SAMPLES))


def recorded(values_uv, rate_hz=RATE_HZ, names=NAMES):
    return ArrayRecording(values_uv, rate_hz, names[: len(values_uv)], [])


def overlaps(*recordings, on_reopening=lambda recording: None):
    def reopened(recording):
        on_reopening(recording)
        return recording

    search = OverlapSearch(len(recordings))
    for number, each in enumerate(recordings):
        search.add(number, Source(partial(reopened, each), ()), each)
    return search.overlaps()


def stimulus_uv(kind):
    """Millivolts, the same to the last bit in every recording, with a response and loud hum in one phase."""
    rng, times_s = np.random.default_rng(7), np.arange(SAMPLES) / RATE_HZ
    values_uv = np.cos(2 * np.pi * 40 * times_s) + 200 * np.sin(2 * np.pi * 50 * times_s)
    if kind == "jittered pulses":
        values_uv[np.cumsum(rng.integers(23, 43, 450))] += 3000
        return values_uv
    trial_uv = {
        "pulse trains": 3000.0 * np.bincount(np.arange(163) * RATE_HZ // 163, minlength=RATE_HZ),
        "a tone": 2000 * np.cos(2 * np.pi * 40 * times_s[:RATE_HZ]),
        "frozen noise": rng.normal(0, 1000, RATE_HZ),
    }[kind]
    for onset in np.cumsum(rng.integers(1300, 1600, 9)):
        values_uv[onset : onset + RATE_HZ] += trial_uv
    return values_uv


def filtered(values_uv, band_hz, kind, causal=False):
    sections = signal.butter(4, band_hz, kind, fs=RATE_HZ, output="sos")
    return np.round(32 * (signal.sosfilt if causal else signal.sosfiltfilt)(sections, values_uv)) / 32


DERIVATIVES = {
    "rescaled to 16 bits": lambda uv: recorded(np.round(-7 * uv)),
    "in another order": lambda uv: recorded(uv[::-1] + 20_000, names=["mar", "MAL", "FZ"]),
    "against the average": lambda uv: recorded(uv - uv.mean(axis=0)),
    "one pair, renamed": lambda uv: recorded(uv[1:2] - uv[:1], names=["ipsi"]),
    "1 to 30 Hz": lambda uv: recorded(filtered(uv, [1, 30], "band")),
    "1 to 30 Hz, causal": lambda uv: recorded(filtered(uv, [1, 30], "band", causal=True)),
    "above 100 Hz": lambda uv: recorded(filtered(uv, 100, "high")),
    "at 256 Hz": lambda uv: recorded(signal.resample_poly(uv, 32, 125, axis=1), 256),
    "at 2,048 Hz": lambda uv: recorded(signal.resample_poly(uv, 256, 125, axis=1), 2048),
    "with a piece cut out": lambda uv: recorded(0.9 * np.delete(uv, slice(6000, 7234), axis=1)),
}


@pytest.mark.parametrize("kind", DERIVATIVES)
def test_a_derivative_is_found_at_its_true_lag(kind):
    values_uv = noise_uv(1) + 10 * noise_uv(2, 1)
    (found,) = overlaps(recorded(values_uv), DERIVATIVES[kind](values_uv[:, 2345:]))
    lag_s = found.times_s[0] - found.times_s[1]
    assert lag_s == pytest.approx(2.345 + 1.234 * ("cut" in kind and lag_s > 3), abs=0.06)


@pytest.mark.parametrize("seed", range(4))
def test_parts_overlap_if_they_share_a_second_and_not_if_they_only_meet(seed):
    values_uv = noise_uv(seed, 1) + stimulus_uv("jittered pulses")
    cut = np.random.default_rng(seed).integers(2000, SAMPLES - 2000)
    first = recorded(values_uv[:, :cut])
    (found,) = overlaps(first, recorded(values_uv[:, cut - RATE_HZ :]))
    assert found.is_exact
    assert found.times_s[0] - found.times_s[1] == pytest.approx(cut / RATE_HZ - 1, abs=1e-3)
    assert not overlaps(first, recorded(values_uv[:, cut:]))


@pytest.mark.parametrize("kind", ["pulse trains", "a tone", "frozen noise", "jittered pulses"])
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
    with BdfWriter(tmp_path / "clean.bdf") as writer:
        write_cleaned(writer, plan, blocks[:1])
    raw = [
        recorded(each.counts().T * each.stream.uv_per_count, 8192, each.stream.channels) for each in blocks
    ]
    assert [(each.one, each.other) for each in overlaps(*raw, open_file(tmp_path / "clean.bdf"))] == [(0, 2)]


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
