"""Time as it really runs: pauses, clocks that differ, and pulses off their pace."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol import Plan
from tests.edge.engine.recordings import cut, run
from tests.edge.recordings import labs
from tests.edge.recordings.labs import BIOSEMI, MASTOIDS, RATE_HZ, TONE, TRAIN

NEW_EPOCH = np.uint32(1 << 16)


def analysed(plan, values_uv, words, rate_hz=RATE_HZ, **keys):
    return run(Plan.model_validate(plan), *cut(labs.block(values_uv, words, rate_hz=rate_hz), [5000]), **keys)


def paused(values_uv, words, from_s, length_s, rate_hz=RATE_HZ):
    at, lost = round(from_s * rate_hz), slice(round(from_s * rate_hz), round((from_s + length_s) * rate_hz))
    values_uv, words = np.delete(values_uv, lost, axis=1), np.delete(words, lost)
    words[at : at + rate_hz // 8] |= NEW_EPOCH
    return values_uv, words


def test_a_pause_ends_the_trial_and_its_epochs_are_counted():
    values_uv = labs.tones(12, [0.5], 10)
    words = labs.status(values_uv, [0.5])
    words[:2000] |= NEW_EPOCH
    done = analysed(labs.plan(TONE, repeat=40), *paused(values_uv, words, 4.1, 1.0125), signal=True)
    (count,), (estimate,) = done.results.epoch_counts, done.results.estimates
    assert (count.expected, count.analysed, count.lost) == (40, 14, {"recording_paused": 26})
    assert done.warnings.keys() == {"recording_paused", "epochs_lost"}
    assert abs(labs.phasor_uv(estimate) - 1) < 0.03
    ends = [each.first_sample + len(each.values_uv) for each in done.signals]
    assert [each.first_sample for each in done.signals[1:]] == ends[:-1]


@pytest.mark.parametrize("ppm", [0, -30, 100])
def test_a_response_that_a_sound_card_smears_is_never_ruled_out(ppm):
    values_uv = labs.tones(122, [0.5], 121, 93 * (1 + ppm / 1e6), rate_hz=1024)
    words, tone = labs.status(values_uv, [0.5], rate_hz=1024), TONE | {"duration_s": 1, "modulation_hz": 93}
    done = analysed(labs.plan(tone, repeat=120), values_uv, words, 1024)
    assert 1 < done.estimate().ruled_out_uv < (1.5 if ppm else 1.05)
    assert bool(done.warnings) == bool(ppm)
    told_ppm = float(done.warnings["clock_drift"].split(" = ")[1].split(",")[0]) if ppm else 0
    told = analysed(labs.plan(tone, repeat=120, rig={"clock_offset_ppm": told_ppm}), values_uv, words, 1024)
    assert abs(labs.phasor_uv(told.estimate()) - 1) < 0.06
    assert not told.warnings


def test_drift_within_one_long_epoch_rules_nothing_out():
    values_uv = labs.tones(83, 0.5 + 8 * np.arange(10), 8, 400 * (1 + 300e-6), rate_hz=4096)
    words = labs.status(values_uv, 0.5 + 8 * np.arange(10), rate_hz=4096)
    done = analysed(labs.plan(TONE | {"duration_s": 8, "modulation_hz": 400}), values_uv, words, 4096)
    assert (done.estimate().epochs, done.estimate().ruled_out_uv) == (10, None)
    assert "rig.clock_offset_ppm" in done.warnings["clock_drift"]


@pytest.mark.parametrize(("rate_pps", "off"), [(164, 0.002), (164, -0.01), (44, 0.01), (44, -0.002)])
def test_a_long_unbroken_train_off_its_rate_is_followed_to_its_end(rate_pps, off):
    values_uv = labs.stimulated(12, labs.trains([0.5], rate_pps * (1 + off), 11 * rate_pps), response=2)
    plan = labs.plan(TRAIN | {"rate_pps": rate_pps}, repeat=40, montage=MASTOIDS)
    done = analysed(plan, values_uv, labs.status(values_uv, [0.5]), signal=True)
    estimate = done.estimate(channel="MaR")
    assert (estimate.epochs, estimate.detected) == (40, True)
    assert estimate.peaks["V"].latency_ms == pytest.approx(3.9, abs=0.1)
    told_pps = float(done.warnings["rate_drift"].partition(" at ")[2].split()[0])
    assert told_pps == pytest.approx(rate_pps * (1 + off), rel=2e-4)  # a tenth of the least offset
    assert np.abs(done.signal_uv[round(1.5 * 4096) : 10 * 4096, 0]).max() < 8


def test_a_modulated_train_that_is_stretched_keeps_its_phase():
    stretch, times_s = 1.003, np.arange(5000) / 500
    sizes = 0.75 - 0.25 * np.cos(2 * np.pi * 40 * times_s)
    values_uv = labs.stimulated(12, 0.5 + stretch * times_s, sizes, response=0)
    values_uv += 3 * labs.tones(12, [0.5], 10.03, 40 / stretch)
    plan = labs.plan(TONE | {"rate_pps": 500}, repeat=40, montage=MASTOIDS)
    estimate = analysed(plan, values_uv, labs.status(values_uv, [0.5])).estimate(channel="MaR")
    assert estimate.epochs == 40
    assert abs(labs.phasor_uv(estimate) - 3) < 0.45  # it turns by 5° within an epoch


@pytest.mark.parametrize("jitter", [0.01, 0.3])
def test_a_trains_jittered_intervals(jitter):
    rng, starts_s = np.random.default_rng(0), 0.5 + 1.25 * np.arange(8)
    steps_s = rng.uniform(1 - jitter, 1 + jitter, (8, 33)) / 37
    times_s = (starts_s[:, None] + np.cumsum(steps_s, axis=1) - steps_s[:, :1]).ravel()
    values_uv = labs.stimulated(11, times_s, response=2)
    words, segment = labs.status(values_uv, starts_s), {"duration_s": 1, "rate_pps": 37, "measures": ["abr"]}
    done = analysed(labs.plan(segment, montage=MASTOIDS), values_uv, words)
    assert done.estimate(channel="MaR").epochs >= 6 * 33
    assert done.estimate(channel="MaR").peaks["V"].amplitude_uv == pytest.approx(1.8, rel=0.15)
    whole_interval = analysed(labs.plan(segment | {"measures": ["ffr"]}), values_uv, words)
    assert whole_interval.warnings.keys() & {"uneven_pulses", "lock_lost"}
    assert not any(each.detected for each in whole_interval.results.estimates)


def drawn_words(convention, values_uv, times_s, codes, rng):
    if convention == "held":
        words = np.full(values_uv.shape[1], BIOSEMI, np.uint32)
        for time_s, code in zip(times_s, codes, strict=True):
            words[int(np.ceil(time_s * RATE_HZ)) :] = BIOSEMI | code
        return words
    words = labs.status(values_uv, times_s, codes, width_s=rng.choice([2 / RATE_HZ, 0.005, 0.08, 0.15]))
    if convention == "buttons":
        for button in (8, 256):
            words |= labs.status(
                values_uv, rng.uniform(0, times_s[-1], 4), button, width_s=rng.uniform(0.05, 0.6)
            )
    if convention == "idles high":
        words ^= np.uint32(0xFFFF)
    if convention == "set late":
        words[: RATE_HZ // 2] |= np.uint32(rng.integers(1, 256))
    return words


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    convention=st.sampled_from(["pulses", "held", "buttons", "idles high", "set late"]),
    latency_ms=st.just(0) | st.floats(-100, 100),
    ppm=st.floats(-100, 100),
    pause_at_s=st.none() | st.floats(1, 6),
    pulsed=st.booleans(),
    seed=st.integers(0, 999),
)
def test_any_rig_gives_the_clean_result_or_names_the_cause(
    convention, latency_ms, ppm, pause_at_s, pulsed, seed
):
    rng, clock, codes = np.random.default_rng(seed), 1 + ppm / 1e6, [1, 3] * 5
    starts_s = 1 + np.cumsum(rng.choice([0.5, 0.5 + rng.uniform(0.02, 0.2)], 10)) / clock - 0.5
    values_uv = 5 * labs.tones(8.5, starts_s, 0.5 / clock, 40 * clock) - 4 * labs.noise(8.5)
    segment, rig = TONE, {"trigger_latency_ms": latency_ms}
    if pulsed:  # which show the latency themselves
        sizes = np.tile(0.75 - 0.25 * np.cos(2 * np.pi * 40 * np.arange(250) / 500), 10)
        values_uv = values_uv + labs.stimulated(
            8.5, labs.trains(starts_s, 500 * clock, 250), sizes, response=0
        )
        segment, rig = TONE | {"rate_pps": 500}, {}
    words = drawn_words(convention, values_uv, starts_s - latency_ms / 1000, codes, rng)
    if pause_at_s:
        values_uv, words = paused(values_uv, words, pause_at_s, rng.uniform(0.01, 0.9))
    plan = labs.plan(segment, segment, repeat=2, rig=rig)
    plan["trial"][1]["trigger"] = 3
    done = analysed(plan, values_uv, words)

    causes = done.warnings.keys() & {"recording_paused", "trigger_bits"}
    # A pause can take the one silence that would have shown the latency in time.
    unplaced = "".join(done.warnings.get(code, "") for code in ("modulation_mismatch", "lock_lost"))
    for count, estimate in zip(
        done.results.epoch_counts, done.results.estimates[len(values_uv) - 1 :: len(values_uv)], strict=True
    ):
        assert count.expected == count.analysed + sum(count.lost.values())
        assert all(cause in done.warnings["epochs_lost"] for cause in count.lost)
        assert estimate.epochs == count.analysed == 10 or causes
        if estimate.epochs > 3 and "rig.trigger_latency_ms" not in unplaced:
            assert abs(labs.phasor_uv(estimate) - 5) < max(0.5, 4 * estimate.noise_uv)
    assert not unplaced or pause_at_s


def test_a_latency_is_sought_again_when_the_first_trials_hid_it():
    starts_s = np.concatenate([0.5 * np.arange(-1, 3), 2 + 0.7 * np.arange(6)]) + 0.3
    sizes = np.tile(0.75 - 0.25 * np.cos(2 * np.pi * 40 * np.arange(250) / 500), 10)
    values_uv = labs.stimulated(7, labs.trains(starts_s, 500, 250), sizes, response=0)
    plan = labs.plan(TONE | {"rate_pps": 500}, repeat=2)
    done = analysed(plan, values_uv, labs.status(values_uv, starts_s[1:] - 0.05))
    assert "rig.trigger_latency_ms = 50.0" in done.warnings["trigger_offset"]
    assert done.results.epoch_counts[0].lost == {"lock_lost": 1}
