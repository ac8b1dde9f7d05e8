import numpy as np
import pytest

from hal.simulated import (
    NO_NOISE,
    PULSE_RIG_KINDS,
    Filter,
    Pedestal,
    PowerFrames,
    RandomShape,
    Resonance,
    Schedule,
    SimulatedAmplifier,
    Truth,
    amplifier_gain,
    draw_head,
    make_head,
    vary,
    with_rig,
    with_wide_responses,
)
from protocol.errors import InputError
from protocol.plan import Plan

RATE_HZ = 65_536
BARE = make_head("none", 1, responder=False, noise=NO_NOISE, clock_ppm=0.0, drift=0.0, spike_uv=(0.0, 0.0))


def plan_of(**keys):
    segment = {"name": "s", "duration_s": 1.0, "current_ua": 500} | keys
    return Plan.model_validate({"trial": [{"trigger": 1, "segment": [segment]}]})


def recorded_uv(head, plan, rate_hz=RATE_HZ):
    """From the first pulse on."""
    schedule = Schedule(1, lead_in_s=0.5)
    samples = SimulatedAmplifier(head, plan, schedule, rate_hz).record().samples
    return samples[rate_hz // 2 : rate_hz // 2 + rate_hz, 0] / 32


def test_a_resonance_rings_as_its_formula_says():
    values_uv = recorded_uv(vary(BARE, remnants=(Resonance(80, 700, 1.0),)), plan_of(rate_pps=32))
    lags_ms = (
        np.arange(40, 400) / RATE_HZ * 1e3 - 0.058 - 0.0243
    )  # the pulse's length, and the filter's delay
    expected_uv = 80 * np.exp(-lags_ms) * np.sin(2 * np.pi * 0.7 * lags_ms)
    assert values_uv[40:400] == pytest.approx(expected_uv, abs=0.3)


def test_a_pedestal_follows_the_currents_square_whatever_the_polarity():
    plan = plan_of(rate_pps=1000, current_ua=250, polarity="alternating")
    values_uv = recorded_uv(vary(BARE, remnants=(Pedestal(40),), nonlinearity=0.0), plan)
    assert values_uv[RATE_HZ // 2 :].mean() == pytest.approx(10, rel=0.01)


def test_a_random_shape_is_causal_and_ends():
    values_uv = recorded_uv(vary(BARE, remnants=(RandomShape(3, 50, length_ms=5),)), plan_of(rate_pps=32))
    assert np.abs(values_uv[:330]).max() > 20
    assert not values_uv[350:2048].any()


def test_power_frames_fill_the_interval_at_zero_current():
    head = vary(BARE, power_frames=PowerFrames(20, every_us=400, length_us=100))
    assert recorded_uv(head, plan_of(rate_pps=250, current_ua=0)).mean() == pytest.approx(
        20 * 0.9 / 4, rel=0.01
    )


def test_uneven_polarities_leave_a_mean():
    head, plan = (
        make_head("long", 1, responder=False, noise=NO_NOISE),
        plan_of(rate_pps=128, polarity="alternating"),
    )
    assert abs(recorded_uv(vary(head, unevenness=0.2), plan).mean()) > 20 * abs(
        recorded_uv(head, plan).mean()
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"sinc": True},
        {"filters": (Filter("highpass", 100), Filter("lowpass", 900, 4), Filter("notch", 250, 10))},
    ],
)
def test_a_response_is_passed_with_the_amplifiers_gain(changes):
    head, plan = vary(BARE, abr_uv=500.0, **changes), plan_of(rate_pps=128, measures=["ffr"])
    spectrum_uv = np.fft.rfft(recorded_uv(head, plan, 8192)[4096:]) / 2048
    for harmonic in (1, 2, 5):
        true_uv = Truth(head, plan).steady_uv("s", "ffr", "MaL", harmonic)
        passed_uv = true_uv * amplifier_gain(head, 128 * harmonic, 8192)
        assert spectrum_uv[64 * harmonic] == pytest.approx(passed_uv, rel=0.01)


def test_the_sinc_is_three_decibels_down_at_a_fifth_of_the_rate():
    assert 20 * np.log10(abs(amplifier_gain(vary(BARE, sinc=True), 16_384 / 5, 16_384))) == pytest.approx(
        -3, abs=0.4
    )


def test_steady_hum_keeps_its_phase_at_high_harmonics():
    head = vary(BARE, steady_mains=True, mains_uv=2000.0)
    values_uv = SimulatedAmplifier(head, plan_of(), Schedule(20), 8192).record().samples[:, 0]
    first, last = (np.fft.rfft(values_uv[at : at + 8192])[950] for at in (0, 19 * 8192))
    assert abs(first) > 1e5
    assert last == pytest.approx(first, rel=0.01)


def test_the_eassr_is_15_ms_late_at_90_hz():
    head = make_head(channels=1)
    low, high = (Truth(head, plan_of(modulation_hz=hz)).steady_uv("s", "assr", "MaL") for hz in (85, 95))
    assert np.angle(low / high) / (2 * np.pi * 10) == pytest.approx(0.015)


@pytest.mark.parametrize("kind", PULSE_RIG_KINDS)
def test_every_kind_of_rig_changes_the_recording(kind):
    head, plan = with_wide_responses(draw_head(4, responder=True), 4), plan_of(rate_pps=128, current_ua=None)
    plain, rigged = (
        SimulatedAmplifier(each, plan, Schedule(1), 16_384).record().samples
        for each in (head, with_rig(head, kind, 1))
    )
    assert np.array_equal(plain, rigged) == (kind == "ideal")


def test_bad_rigs_are_refused():
    with pytest.raises(InputError, match="no rig 'ring'"):
        with_rig(BARE, "ring", 0)
    with pytest.raises(InputError, match="lowpass filter at 3000 Hz"):
        recorded_uv(vary(BARE, filters=(Filter("lowpass", 3000),)), plan_of(), 4096)
