import numpy as np
import pytest

from edge.studies.validation.runs import error_uv
from hal.simulated import NO_NOISE, Truth, make_head, vary
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.wire.block import Block, part_of
from tests.edge.engine.recordings import MONTAGE, assr, copied, plan_of, record, run, trigger_samples

BURSTS = {"rate_pps": 37, "duration_s": 3, "burst_pulses": 2, "burst_rate_pps": 10_000, "measures": ["abr"]}


def loud(tail="short", **changes):
    """A response far above the noise, so that a few epochs show a wrong phase."""
    return make_head(tail, assr_uv=5.0, scale=0.1, blinks_per_min=0, muscle_per_min=0, **changes)


@pytest.mark.parametrize(
    ("ppm", "offset_ms", "power_up_us"), [(50, 0, 0), (-80, 1.9, 144), (120, -1.9, 25), (0, 0.56, 0)]
)
def test_phase_is_at_the_first_pulse_whatever_the_clock_and_the_trigger(ppm, offset_ms, power_up_us):
    head = loud(clock_ppm=ppm, trigger_offset_ms=offset_ms, power_up_us=power_up_us)
    plan = plan_of(assr())
    done = run(plan, record(head, plan, 6, 262_144))
    assert done.engine.progress().clock_offset_ppm == pytest.approx(ppm, abs=0.5)
    for estimate in done.results.estimates:
        assert estimate.epochs == 6
        assert error_uv(estimate, Truth(head, plan)) < 0.35  # one pulse off would be 1.4


def test_pulses_weaker_than_the_power_up_burst_are_coasted_through():
    plan = plan_of(assr(current_ua=500, threshold_ua=0, power_up_us=144))
    head = loud(spike_uv=(1500, -300), power_up_uv=(500, -60))
    done = run(plan, record(head, plan, 6, 262_144))
    assert "lock_lost" not in done.warnings
    assert error_uv(done.estimate(channel="MaR"), Truth(head, plan)) < 0.35


@pytest.mark.parametrize("offset_ms", [0.7, -0.7])
def test_a_train_that_starts_with_the_recording_keeps_its_first_pulse(offset_ms):
    plan, head = plan_of(assr()), loud(trigger_offset_ms=offset_ms + 0.8)
    block = part_of(record(head, plan, 6, 262_144, pause_s=0.1), round(0.1 * 262_144) - 10, None)
    assert error_uv(run(plan, block).estimate(channel="MaR"), Truth(head, plan)) < 0.35


def test_a_modulation_that_starts_late_cannot_pass_as_a_group_delay():
    """The triggers come 27 whole pulses early, so the artifact alone seems to have a response's delay."""
    trials = [
        {"trigger": code, "segment": [assr(modulation_hz=hz, name=str(hz), duration_s=1.0)]}
        for code, hz in enumerate((34, 37, 40, 43), 1)
    ]
    plan = Plan.model_validate(
        {
            "montage": MONTAGE,
            "trial": trials,
            "artifact": {"method": "none"},
            "rig": {"trigger_latency_ms": 0},
        }
    )
    block = copied(record(make_head("short", responder=False), plan, 14, 32_768, run_length=14))
    block.status[:] = np.roll(block.status, -round(0.030 * 32_768))
    done = run(plan, block)
    assert done.results.group_delays[0].latency_ms > 15
    assert "modulation_mismatch" in done.warnings
    assert {estimate.origin for estimate in done.results.estimates if estimate.significant} == {"artifact"}


@pytest.mark.parametrize("phase_us", [100, 400])
def test_a_pulse_of_long_phases_is_blanked_whole(phase_us):
    plan, head = plan_of(assr(250, phase_us=phase_us)), loud()
    done = run(plan, record(head, plan, 6, 262_144))
    assert done.engine.pictures()[0].body.window_ms[0][0] > 2 * phase_us / 1000
    assert error_uv(done.estimate(channel="MaR"), Truth(head, plan)) < 0.35


def test_rates_rounded_to_different_lengths_still_give_a_group_delay():
    plan = plan_of(*(assr(900.5, hz, duration_s=20 / hz, whole_cycles=True) for hz in (34, 37, 40, 43)))
    assert len({segment.played_rate_pps for segment in plan.segments}) == 4
    results = run(plan, record(loud(), plan, 16)).results
    assert [delay.latency_ms for delay in results.group_delays] == pytest.approx([40, 40], abs=2)
    assert all(estimate.detected for estimate in results.estimates)


def test_a_rounded_rate_in_the_plan_is_tracked():
    played = plan_of({"rate_pps": 195.8, "duration_s": 1.0, "measures": ["ffr"]})
    head = loud(abr_uv=10)
    done = run(
        plan_of({"rate_pps": 196, "duration_s": 1.0, "measures": ["ffr"]}), record(head, played, 5, 262_144)
    )
    estimate = done.estimate(channel="MaR", harmonic=1)
    assert error_uv(estimate, Truth(head, played)) < 0.2 * estimate.amplitude_uv


@pytest.mark.parametrize(
    ("played_pps", "found"), [(500, "500.0 pps"), (450, "450.0 pps"), (1800, "1800.1 pps")]
)
def test_a_wrong_rate_is_named_and_gives_no_estimate(played_pps, found):
    done = run(plan_of(assr()), record(make_head(), plan_of(assr(played_pps)), 3, 262_144))
    assert found in done.warnings["rate_mismatch"]
    assert all(estimate.amplitude_uv is None for estimate in done.results.estimates)


def test_a_wrong_modulation_frequency_is_named():
    done = run(plan_of(assr()), record(make_head(), plan_of(assr(modulation_hz=30)), 2))
    assert "modulation_hz" in done.warnings["modulation_mismatch"]


def test_pulses_that_the_plan_forgot_never_pass_as_a_response_to_sound():
    block = record(make_head("long", responder=False), plan_of(assr()), 20)
    done = run(plan_of({"modulation_hz": 40, "measures": ["assr"]}), block)
    assert "900.0 pps" in done.warnings["rate_mismatch"]
    assert all(estimate.significant and not estimate.detected for estimate in done.results.estimates)


def test_a_coil_that_falls_off_costs_only_those_epochs():
    plan, head = plan_of(assr()), loud()
    block = copied(record(head, plan, 12))
    silence = record(head, plan_of({}), 12)
    triggers = trigger_samples(block)
    off = slice(triggers[3] + 9000, triggers[7] - 50)
    block.samples[off] = silence.samples[off]
    done = run(plan, block)
    assert "lock_lost" in done.warnings
    assert done.estimate(channel="MaR").epochs == 8
    assert error_uv(done.estimate(channel="MaR"), Truth(head, plan)) < 0.35


def test_pulses_that_appear_late_start_the_average_afresh():
    plan, head = plan_of(assr()), loud()
    block = copied(record(head, plan, 9))
    early = slice(0, trigger_samples(block)[2] - 50)
    block.samples[early] = record(head, plan_of({}), 9).samples[early]
    done = run(plan, block)
    assert "pulses_not_found" in done.warnings
    assert (done.estimate(channel="MaR").method, done.estimate(channel="MaR").epochs) == ("auto", 7)


def test_bursts_are_found_without_a_trigger_across_jitter_and_a_pause():
    plan = plan_of(BURSTS, montage={}, trigger=None, epochs={"reject_fraction": 0})
    block = record(make_head("short", 1, abr_uv=8, offset_uv=0, drift_uv=0), plan, 2, 100_000, pause_s=0.4)
    keep = np.ones(len(block.samples), bool)
    for burst, lost in enumerate(np.random.default_rng(0).integers(0, 150, 100)):
        keep[12_000 + round(burst * 100_000 / 37) :][:lost] = False
    estimate = run(plan, Block(block.stream, 0, block.samples[keep])).estimate()
    assert estimate.epochs == 222
    assert estimate.peaks["V"].latency_ms == pytest.approx(3.73, abs=0.1)


def test_a_trigger_for_every_burst_works_too():
    plan = plan_of(BURSTS | {"duration_s": 1 / 37}, montage={})
    estimate = run(
        plan, record(make_head("short", 1, abr_uv=8, trigger_offset_ms=1), plan, 100, 100_000)
    ).estimate()
    assert estimate.epochs == 95
    assert estimate.peaks["V"].latency_ms == pytest.approx(3.73, abs=0.1)


@pytest.mark.parametrize(("rate_hz", "channels"), [(256, 1), (1000, 3), (2048, 72), (44_100, 8)])
def test_a_sound_is_measured_at_any_rate_and_channel_count(rate_hz, channels):
    head = make_head(channels=channels, assr_uv=5.0, scale=0.1)
    plan = plan_of(
        {"modulation_hz": 14, "duration_s": 1.0, "measures": ["assr"]},
        montage={"reference": "Fz"} if channels > 1 else {},
    )
    estimate = run(plan, record(head, plan, 14, rate_hz)).estimate(channel="MaL")
    assert estimate.detected
    assert estimate.amplitude_uv == pytest.approx(
        abs(Truth(head, plan).steady_uv("s0", "assr", "MaL")), rel=0.05
    )


@pytest.mark.parametrize("rate_hz", [256, 2048, 4096])
def test_a_rate_too_low_for_the_pulses_says_so_and_detects_nothing(rate_hz):
    plan = plan_of(assr(measures=["assr", "ffr"]))
    done = run(plan, record(make_head("long"), plan, 20, rate_hz))
    assert f"{rate_hz} Hz is too low" in done.warnings["rate_too_low"]
    assert {(estimate.method, estimate.detected) for estimate in done.results.estimates} == {("none", False)}


def test_a_recording_without_any_noise_gives_numbers_and_no_detection():
    plan = plan_of(assr(), {"rate_pps": 128, "measures": ["ffr", "abr", "acc"]})
    done = run(plan, record(vary(make_head("long", responder=False, clock_ppm=0), noise=NO_NOISE), plan, 24))
    assert not any(estimate.detected for estimate in done.results.estimates)
    assert all(estimate.epochs for estimate in done.results.estimates)


def test_sagging_pulses_are_named():
    plan = plan_of({"rate_pps": 94, "duration_s": 2.0, "measures": ["ffr"]})
    assert "shrink" in run(plan, record(make_head(sag=0.1), plan, 5)).warnings["pulse_sag"]
    assert "pulse_sag" not in run(plan, record(make_head(), plan, 5)).warnings


def test_an_unknown_channel_is_refused_with_the_nearest_name():
    block = record(make_head(), plan_of({}), 1, 256)
    with pytest.raises(InputError, match="did you mean 'MaL'"):
        run(plan_of(assr(), montage={"ipsi": "MastL"}), block)
    assert run(plan_of(assr(), montage={"reference": " f Z"}), block).estimate(channel="MaR")
