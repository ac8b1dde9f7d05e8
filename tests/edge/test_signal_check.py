"""The signal check, against signals whose truth is known and against real recordings."""

import json
from dataclasses import replace
from itertools import islice
from unittest.mock import Mock, patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from edge import analyze_array
from edge.daemon.live_check import LiveCheck
from edge.signal_check.advice import SHARED_NOISE
from edge.signal_check.checker import SignalChecker
from edge.studies.validation import protocols
from hal.files import Recording
from hal.simulated import Schedule, SimulatedAmplifier, draw_head, make_head, vary
from protocol import Block, Stream
from tests.edge.daemon.rig import cut

RATE_HZ, NAMES = 4096, ("Fz", "MaL", "MaR", "Cz")
PLAN = protocols.assr((40,))


def checks(blocks, plan=None):
    checker = SignalChecker()
    if plan:
        checker.follow(plan)
    return [each for block in blocks for each in checker.push(block)]


def faults(check):
    return {each.name: each.fault for each in check.body.channels if each.fault}


def eeg_uv(seconds=5, seed=0):
    """(samples, channels): white noise of 0.3 µV/√Hz on each electrode, and slow EEG of its own."""
    rng = np.random.default_rng(seed)
    white = rng.normal(0, 0.3 * np.sqrt(RATE_HZ / 2), (seconds * RATE_HZ, len(NAMES)))
    return white + signal.lfilter([1], [1, -0.995], rng.normal(0, 0.7, white.shape), axis=0)


def as_block(values_uv):
    return Block(Stream("s", float(RATE_HZ), NAMES, 1.0), 0, np.ascontiguousarray(values_uv, np.float32))


def simulated(head, seconds=5):
    return islice(SimulatedAmplifier(head, PLAN, Schedule(seconds), 16_384, 4096).blocks(), 4 * seconds)


@pytest.mark.parametrize("channel", ["MaL", "Fz"])
@pytest.mark.parametrize("fault", ["noisy", "flat", "clipping", "hum", "offset"])
def test_a_fault_is_named_on_its_own_channel_even_the_reference(channel, fault):
    last = checks(simulated(make_head("long", faults=((channel, fault),))), PLAN)[-1]
    assert faults(last) == {channel: fault}
    (sentence,) = last.body.advice
    assert sentence.startswith("Fz (the reference):" if channel == "Fz" else "MaL:")


def test_a_live_check_that_fails_once_goes_on_with_the_runs_plan(caplog):
    announced, publisher = [], Mock(hurried=False)
    live = LiveCheck(publisher, lambda _, message: announced.append(message))
    live.checker.follow(PLAN)
    blocks = simulated(make_head("long", faults=(("Fz", "noisy"),)), 7)
    with patch("edge.signal_check.checker.findings_in", side_effect=ZeroDivisionError):
        for block in islice(blocks, 6):
            live.take(block, None)
    assert "the signal check failed" in caplog.text
    for block in blocks:
        live.take(block, None)
    assert [each.partition(":")[0] for each in announced] == ["Fz (the reference)"]


def test_a_bridge_names_both_ends_once():
    head = make_head("long", 8, faults=(("MaL", "bridged"), ("P9", "bridged")))
    last = checks(simulated(head))[-1].body
    assert {each.name: each.bridged_to for each in last.channels if each.fault} == {"MaL": "P9", "P9": "MaL"}
    assert [each.partition(":")[0] for each in last.advice] == ["MaL with P9"]


@pytest.mark.parametrize("seed", range(6))
def test_a_sound_head_under_a_large_artifact_is_not_blamed_and_its_stimulus_is_seen(seed):
    found = checks(simulated(vary(draw_head(seed), spike_uv=(10_000, -2000), muscle_per_min=4), 6))
    assert [each.body.advice for each in found] == [[]] * 5
    assert found[-1].body.pulse_rate_pps == pytest.approx(900, rel=0.02)
    assert found[-1].body.trigger_codes == [1]


def test_the_numbers_are_those_that_were_put_in():
    values_uv, time_s = eeg_uv(), np.arange(5 * RATE_HZ) / RATE_HZ
    values_uv[:, 1] += 12_000 + 20 * np.sin(2 * np.pi * 60 * time_s)
    last = checks([as_block(values_uv)])[-1]
    channel = last.body.channels[1]
    assert (last.body.mains_hz, last.body.pulses_seen, last.body.trigger_codes) == (60, False, None)
    assert channel.hum_uv == pytest.approx(20, abs=1.5)
    assert channel.offset_uv == pytest.approx(12_000, abs=10)
    assert channel.noise_uv == pytest.approx(0.3 * np.sqrt(270), rel=0.25)
    hz, power = signal.welch(values_uv[:, 0], RATE_HZ, nperseg=RATE_HZ // 2)
    spectrum = last.arrays["spectrum_uv_per_root_hz"]
    own_hz = last.body.spectrum_step_hz * np.arange(1, len(spectrum) + 1)
    assert np.median(spectrum[:, 0] / np.interp(own_hz, hz, np.sqrt(power))) == pytest.approx(1, abs=0.12)
    assert own_hz[20 + spectrum[20:, 1].argmax()] == 60


def test_noise_that_all_share_counts_only_where_no_reference_takes_it_out():
    values_uv = eeg_uv() + 10 * eeg_uv(seed=1)[:, :1]
    assert checks([as_block(values_uv)], PLAN)[-1].body.advice == []
    last = checks([as_block(values_uv)])[-1]
    assert (faults(last), last.body.advice) == ({}, [SHARED_NOISE])


def test_jittered_bursts_are_not_noise():
    values_uv, rng = eeg_uv(), np.random.default_rng(2)
    for at in np.cumsum(rng.integers(RATE_HZ // 45, RATE_HZ // 25, 130)):
        values_uv[at : at + 12, 1] += 3000 * np.exp(-np.arange(12) / 3)
    last = checks([as_block(values_uv)])[-1].body
    assert (last.advice, last.pulses_seen) == ([], True)


def test_a_fault_that_is_mended_goes_and_a_brief_one_never_shows():
    values_uv = eeg_uv(12)
    values_uv[: 5 * RATE_HZ, 1] *= 10
    values_uv[8 * RATE_HZ : 9 * RATE_HZ, 2] *= 10
    assert list(map(faults, checks([as_block(values_uv)]))) == [{}] * 2 + [{"MaL": "noisy"}] * 4 + [{}] * 5


def test_missing_samples_are_named_and_give_no_numbers():
    values_uv = eeg_uv()
    values_uv[:, 2] = np.nan
    last = checks([as_block(values_uv)])[-1]
    assert (faults(last), last.body.channels[2].noise_uv) == ({"MaR": "clipping"}, None)


@pytest.mark.parametrize("size", [7, 1000])
def test_neither_the_blocks_size_nor_their_type_matters(size):
    counts = np.rint(32 * eeg_uv(3)).astype(np.int32)
    whole = Block(Stream("s", float(RATE_HZ), NAMES, 1 / 32), 0, counts)
    packed = np.ascontiguousarray(counts.view(np.uint8).reshape(*counts.shape, 4)[:, :, :3])
    expected = checks([whole])
    for samples in (counts, packed, counts.astype(np.float32)):
        for own, other in zip(checks(cut(replace(whole, samples=samples), size)), expected, strict=True):
            np.testing.assert_allclose(own.arrays["trace_uv"], other.arrays["trace_uv"], atol=1e-3)


@pytest.mark.parametrize(
    ("column", "gain", "named"),
    [(1, 10, "MaL: noisy"), (0, 10, "Fz (the reference): noisy")],
)
def test_a_recordings_results_name_a_bad_electrode_that_the_plan_uses(column, gain, named):
    values_uv = eeg_uv(8)
    values_uv[:, column] *= gain
    values_uv[:, 3] *= 20
    plan = PLAN.model_dump() | {"montage": {"reference": "Fz", "channels": ["MaL", "MaR"]}}
    results = analyze_array(values_uv.T, plan, sample_rate_hz=RATE_HZ, channels=NAMES)
    (message,) = (each.message for each in results.warnings if each.code == "bad_electrode")
    assert message.startswith(named)
    assert "Cz" not in message


def test_a_real_biosemi_recording_is_not_blamed(shared_data):
    found = checks(Recording(shared_data / "bdf.jl" / "Newtest17-256.bdf").blocks())
    assert len(found) > 50
    assert not any(each.body.advice for each in found)


@pytest.mark.filterwarnings("error")
@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    rate_hz=st.sampled_from([100, 200, 250, 333.3, 1000, 2047, 2048, 5000, 24_414.0625]),
    kinds=st.lists(st.sampled_from([0, 1e-6, 5, 1e5, 1e30, np.nan, np.inf, "same"]), min_size=1, max_size=4),
    clicks=st.integers(0, 3),
)
def test_any_signal_gives_a_check_that_can_be_published(rate_hz, kinds, clicks):
    values = np.random.default_rng(0).normal(size=(int(3.2 * rate_hz), len(kinds)))
    values[:: len(values) // 50][: 20 * clicks] += 1000
    values = np.column_stack(
        [values[:, 0] if kind == "same" else values[:, at] * kind for at, kind in enumerate(kinds)]
    )
    block = Block(Stream("s", rate_hz, NAMES[: len(kinds)], 1.0), 0, values.astype(np.float32))
    found = checks([block], PLAN)
    assert len(found) == (3 if rate_hz >= 200 else 0)
    for each in found:
        json.dumps(each.body.model_dump(), allow_nan=False)
        assert all(
            np.isfinite(array).all() and array.shape[1] == len(kinds) for array in each.arrays.values()
        )
