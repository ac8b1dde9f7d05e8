"""Pulses as they really look, and sounds, which have none."""

import numpy as np
import pytest
from scipy import signal

from edge.plans import example
from hal.simulated import Truth, make_head
from protocol import Plan
from tests.edge.engine.recordings import assr, cut, plan_of, record, run
from tests.edge.recordings import labs
from tests.edge.recordings.labs import MASTOIDS, RATE_HZ, TRAIN

STARTS_S = 0.25 * np.arange(1, 25)
TIMES_S = labs.trains(STARTS_S, 164, 41)
CLICK = {"duration_s": 0.012, "measures": ["abr"]}


def cleaned(plan, values_uv, words, rate_hz=RATE_HZ):
    block = labs.block(
        values_uv, np.zeros(values_uv.shape[1], np.uint32) if words is None else words, rate_hz=rate_hz
    )
    return run(Plan.model_validate(plan), *cut(block, [500]), signal=True)


@pytest.mark.parametrize("triggered", [False, True])
def test_no_real_pulse_is_left_after_the_first_fifth_of_a_second(shared_data, triggered):
    values_uv = np.load(shared_data / "ravetools" / "stimulation_signal.npy")[None]
    segment = {"duration_s": 0.08, "rate_pps": 200, "measures": ["abr"]}
    plan = labs.plan(segment, repeat=13) if triggered else labs.plan(segment, trigger=None)
    done = cleaned(plan, values_uv, labs.status(values_uv, [85 / 30_000], rate_hz=30_000), 30_000)
    left_uv = (done.signal_uv[:, 0] - signal.medfilt(done.signal_uv[:, 0], 51))[1000:-30]
    assert np.abs(left_uv).max() < 90  # the pulses span 900 µV, and the brain's own signal about 80
    assert not done.engine.signal_warnings()
    assert done.estimate().epochs
    assert not done.estimate().detected


def lobed(ms):
    return sum(uv * labs.bump(ms, at, 0.04) for uv, at in [(300, 0.05), (-250, 0.2), (-550, 0.4), (350, 0.6)])


@pytest.mark.parametrize("trigger", [None, 1])
def test_a_long_pulse_of_several_lobes_on_a_baseline_that_swings_millivolts(trigger):
    baseline_uv = 3000 * np.sin(np.arange(7 * RATE_HZ) / RATE_HZ * 4)
    values_uv = labs.stimulated(7, TIMES_S, response=0, shape=lobed) + baseline_uv
    done = cleaned(labs.plan(TRAIN, trigger=trigger), values_uv, labs.status(values_uv, STARTS_S))
    error_uv = (done.signal_uv[:, 0] - baseline_uv[::4][: len(done.signal_uv)])[2200:-100]
    assert np.abs(error_uv - signal.medfilt(error_uv, 25)).max() < 8  # the pulses span 900 µV
    assert np.abs(error_uv).max() < 0.01 * np.ptp(baseline_uv)
    assert not any(estimate.detected for estimate in done.results.estimates)


@pytest.mark.parametrize(
    "signs", [(-1) ** np.arange(24 * 41), np.repeat((-1) ** np.arange(24), 41)], ids=["by pulse", "by trial"]
)
@pytest.mark.parametrize("trigger", [None, 1])
def test_polarity_that_alternates_is_cleaned_as_well_as_one_that_does_not(signs, trigger):
    def left_uv(sizes):
        values_uv = labs.stimulated(7, TIMES_S, sizes)
        done = cleaned(
            labs.plan(TRAIN, trigger=trigger, montage=MASTOIDS), values_uv, labs.status(values_uv, STARTS_S)
        )
        assert done.estimate(channel="MaL").peaks["V"].latency_ms == pytest.approx(3.9, abs=0.1)
        return done.signal_uv[4 * 4096 : 6 * 4096, 0].std()

    assert left_uv(signs) < 1.3 * left_uv(1.0) < 0.6  # the tails alone are over 2


def test_the_simulators_alternating_train_gives_its_response_and_a_clean_signal():
    def outcome(polarity):
        plan = plan_of(assr(polarity=polarity))
        done = run(
            plan, record(make_head("long", assr_uv=5.0, scale=0.1, blinks_per_min=0), plan, 10), signal=True
        )
        return done.estimate(channel="MaL").amplitude_uv, np.diff(done.signal_uv[-5000:-1000, 0]).std()

    (plain_uv, plain_left_uv), (alternating_uv, alternating_left_uv) = (
        outcome("cathodic"),
        outcome("alternating"),
    )
    assert alternating_uv == pytest.approx(plain_uv, rel=0.1)
    assert alternating_left_uv < 1.5 * plain_left_uv


def test_power_frames_between_the_pulses_are_taken_out_of_the_signal():
    def with_frames(ms):
        return labs.pulse(ms) + sum(20 * labs.bump(ms, at, 0.05) for at in np.arange(0.66, 5.8, 0.33))

    values_uv = labs.stimulated(7, TIMES_S, response=0, shape=with_frames, rate_hz=65_536)
    words = labs.status(values_uv, STARTS_S, rate_hz=65_536)
    done = cleaned(labs.plan(TRAIN, montage=MASTOIDS), values_uv, words, 65_536)
    assert done.signal_uv[4 * 4096 : 6 * 4096, 0].std() < 0.2 * done.signal_uv[2000:3500, 0].std()
    assert not any(estimate.detected for estimate in done.results.estimates)


def test_pulses_that_no_trigger_announced_are_said_to_be_left():
    values_uv = labs.stimulated(7, TIMES_S)
    whole = cleaned(labs.plan(TRAIN), values_uv, labs.status(values_uv, STARTS_S))
    holed = cleaned(labs.plan(TRAIN), values_uv, labs.status(values_uv, np.delete(STARTS_S, 11)))
    assert whole.engine.signal_warnings() == []
    (warning,) = holed.engine.signal_warnings()
    assert (warning.code, warning in holed.events) == ("pulses_left", True)
    assert "at 3.1 s" in warning.message


def test_a_trial_at_zero_current_is_no_fault_and_never_a_response():
    plan = plan_of(assr(current_ua=0, power_up_us=100), assr(current_ua=400, power_up_us=100))
    done = run(plan, record(make_head("short", assr_uv=5.0, scale=0.1), plan, 10))
    silent, played = (done.estimate(segment=name, channel="MaR") for name in ("s0", "s1"))
    assert not done.warnings.keys() & {"pulses_not_found", "lock_lost", "modulation_mismatch"}
    assert (silent.epochs, silent.detected, played.significant) == (10, False, True)


def clicks(after_each, seed=0):
    times_s = 0.1 + np.cumsum(np.random.default_rng(seed).uniform(0.02, 0.03, 300))
    band = signal.butter(2, [300, 1200], "band", fs=RATE_HZ, output="sos")
    values_uv = signal.sosfilt(band, labs.noise(9, uv=8, seed=seed))
    values_uv += labs.painted(
        values_uv.shape[1], np.ceil(times_s * RATE_HZ) / RATE_HZ, after_each, length_ms=11
    )
    return values_uv, labs.status(values_uv, times_s, width_s=0.001)


@pytest.mark.parametrize("later_ms", [0, 1.8, 4])
def test_an_acoustic_abr_with_a_trigger_for_each_click(later_ms):
    done = cleaned(labs.plan(CLICK), *clicks(lambda ms: 3 * labs.waves(ms - later_ms)))
    estimate = done.estimate()
    assert (estimate.epochs, estimate.detected, done.warnings) == (300, True, {})
    assert estimate.peaks["V"].latency_ms == pytest.approx(3.9 + later_ms, abs=0.15)
    assert estimate.amplitude_uv == pytest.approx(2.7, rel=0.25)


@pytest.mark.parametrize(
    "leak", [lambda ms: 8 * np.exp(-np.abs(ms) / 1.5), labs.pulse], ids=["headphone", "implant"]
)
def test_what_a_sounds_trigger_brings_electrically_is_not_an_abr(leak):
    estimate = cleaned(labs.plan(CLICK), *clicks(leak)).estimate()
    assert (estimate.significant, estimate.detected) == (True, False)


@pytest.mark.parametrize("seed", range(4))
def test_no_rate_is_reported_where_there_are_no_pulses(seed):
    values_uv, words = clicks(lambda ms: 3 * labs.waves(ms), seed)
    for plan in (
        labs.plan(CLICK | {"rate_pps": 81}),
        labs.plan(TRAIN, trigger=None),
        labs.plan(labs.TONE | {"duration_s": 0.02, "modulation_hz": 100}),
    ):
        assert "rate_mismatch" not in cleaned(plan, values_uv, words).warnings


def test_the_example_for_clicks_finds_the_simulated_listeners_wave_v():
    plan, head, lags_ms = (
        example("acoustic-click-abr"),
        make_head(channels=8, abr_uv=3),
        np.arange(4, 9, 0.01),
    )
    true_uv = Truth(head, plan).pulse_waveform_uv("click", "Cz", lags_ms / 1000)
    estimate = run(plan, record(head, plan, 700, 16_384, pause_s=0.015)).estimate()
    assert estimate.detected
    assert estimate.peaks["V"].latency_ms == pytest.approx(lags_ms[true_uv.argmax()], abs=0.15)


@pytest.mark.parametrize(("rate_pps", "trigger"), [(12, None), (120, None), (164, 1)])
def test_a_muscles_spikes_are_given_no_rate(rate_pps, trigger):
    rng, values_uv = np.random.default_rng(0), labs.noise(10, uv=2)
    spikes_s, sizes = rng.uniform(0, 10, 1200), rng.lognormal(0, 0.6, 1200)
    values_uv += 80 * labs.painted(
        values_uv.shape[1], spikes_s, lambda ms: labs.bump(ms, 0.5, 0.25) - labs.bump(ms, 1.1, 0.3), sizes
    )
    plan = Plan.model_validate(labs.plan(TRAIN | {"rate_pps": rate_pps}, trigger=trigger))
    results = run(plan, labs.block(values_uv, labs.status(values_uv, np.arange(1, 9)))).results
    assert list(labs.warnings(results)) == ["pulses_not_found"]
    assert not results.estimates[0].detected


def test_an_earlier_wave_is_not_named_v_where_a_clicks_epoch_ends_too_soon():
    clicks_s, values_uv = 0.1 + 0.02 * np.arange(200), labs.noise(5)
    values_uv += labs.painted(values_uv.shape[1], clicks_s, lambda ms: labs.waves(ms - 1.8))
    plan = Plan.model_validate(labs.plan({"duration_s": 0.005, "measures": ["abr"]}))
    results = run(plan, labs.block(values_uv, labs.status(values_uv, clicks_s, width_s=0.001))).results
    estimate = results.estimates[0]
    assert (estimate.epochs, estimate.peaks or None, estimate.ruled_out_uv) == (200, None, None)
    assert "duration_s 0.009" in labs.warnings(results)["short_epoch"]
