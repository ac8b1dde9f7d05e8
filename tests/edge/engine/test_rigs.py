"""The whole engine on rigs whose artifact is no sum of decays. The noise is low, so that runs can be short."""

import numpy as np
import pytest

from edge.engine.artifact import controls
from edge.plans import PlanFile
from edge.studies.validation import protocols
from edge.studies.validation.as_passed import is_honest, passed_uv
from edge.studies.validation.runs import on_samples, phasor_uv
from hal.simulated import (
    RIG_KINDS,
    Filter,
    PowerFrames,
    Resonance,
    Schedule,
    Truth,
    Twitch,
    make_head,
    vary,
    with_rig,
)
from protocol.plan import Plan
from tests.edge.engine.recordings import plan_of

RATE_HZ = 16_384
ASSR = protocols.assr(protocols.WIDE_MODULATIONS_HZ)
WAVES = protocols.waves(83, 1.0)
RINGING = {"remnants": (Resonance(12, 600, 1.5, contra_share=-0.5),)}


def quiet_head(responder, **fields):
    return make_head("long", responder=responder, scale=0.25, blinks_per_min=0, muscle_per_min=0, **fields)


def played(head, plan, epochs, rate_hz=RATE_HZ):
    return on_samples(head, plan, Schedule(epochs), rate_hz, seed=3)


def condition(outcome, measure):
    return next(each for each in outcome.results.conditions if each.measure == measure)


def warnings(outcome):
    return {each.code: each.message for each in outcome.results.warnings}


@pytest.mark.parametrize("kind", RIG_KINDS)
@pytest.mark.parametrize(("plan", "epochs"), [(ASSR, 12), (WAVES, 30)], ids=["assr", "waves"])
def test_no_rig_passes_for_a_response(kind, plan, epochs):
    """With so little noise, the pooled artifact passes for one if the segments weigh the mastoids differently."""
    outcome = played(with_rig(quiet_head(responder=False), kind, seed=5), plan, epochs)
    assert min(each.epochs for each in outcome.results.estimates) >= 8
    assert not outcome.ever_detected
    assert not outcome.detected_s


@pytest.mark.parametrize("kind", ["sinc", "high-pass", "power frames", "pedestal", "random shape"])
def test_an_eassr_at_900_pps_is_measured_whatever_the_artifacts_shape(kind):
    head = with_rig(quiet_head(responder=True), kind, seed=5)
    outcome, truth = played(head, ASSR, 20), Truth(head, ASSR)
    assert condition(outcome, "assr").detected
    assert condition(outcome, "assr").latency_ms == pytest.approx(40, abs=6)
    for estimate in outcome.results.estimates:
        true_uv = passed_uv(estimate, head, truth, ASSR, RATE_HZ)
        assert is_honest(estimate, true_uv)
        assert estimate.channel == "MaL" or abs(phasor_uv(estimate) - true_uv) < 0.15


def test_an_eassr_above_the_cortexs_band_has_the_brainstems_delay_but_could_be_the_muscle():
    outcome = played(quiet_head(responder=True, assr_uv=1.5), protocols.assr((72, 84, 93, 107), 500), 20)
    assert (condition(outcome, "assr").significant, condition(outcome, "assr").origin) == (True, "unverified")
    assert "modulate at 30 to 46 Hz" in condition(outcome, "assr").reason
    assert condition(outcome, "assr").latency_ms == pytest.approx(15, abs=3)


def test_an_eassr_through_a_slow_sinc_is_right_or_not_detected():
    head, plan = quiet_head(responder=True, sinc=True), protocols.assr(protocols.WIDE_MODULATIONS_HZ, 500)
    outcome, truth = played(head, plan, 20, 8192), Truth(head, plan)
    detected = [each for each in outcome.results.estimates if each.detected]
    assert detected
    assert all(is_honest(each, passed_uv(each, head, truth, plan, 8192)) for each in detected)


def test_saying_that_there_is_no_notch_is_asked_for_and_gives_the_evidence_back():
    head, plan = make_head("long", scale=0.5, blinks_per_min=0), protocols.on_channel(protocols.assr(), "MaR")
    unknown, declared = (played(head, each, 30, 65_536) for each in (plan, protocols.with_notch(plan, 0)))
    assert unknown.ever_detected < declared.ever_detected
    assert "rig.notch_hz = 0" in warnings(unknown)["origin_unverified"]


@pytest.mark.parametrize("responder", [False, True])
def test_an_undeclared_notch_is_measured_from_the_mastoids_difference(responder):
    head = quiet_head(responder, filters=(Filter("notch", 50, 10),))
    outcome, truth = played(head, ASSR, 20), Truth(head, ASSR)
    assert bool(outcome.detected_s) == responder
    for estimate in (each for each in outcome.results.estimates if each.channel == "MaR"):
        assert abs(phasor_uv(estimate) - passed_uv(estimate, head, truth, ASSR, RATE_HZ)) < 0.2


def test_a_declared_filter_that_weakens_the_response_is_named():
    plan = Plan.model_validate(protocols.assr((40,)).model_dump() | {"rig": {"high_pass_hz": 30}})
    outcome = played(quiet_head(responder=True, filters=(Filter("highpass", 30),)), plan, 4)
    assert "high-pass at 30 Hz" in warnings(outcome)["filtered"]
    assert outcome.results.filters[0].high_pass_hz == 30


@pytest.mark.parametrize("control_ua", [0, 200])
@pytest.mark.parametrize("kind", ["resonance", "band-pass", "power frames"])
def test_controls_part_waves_from_the_rig(kind, control_ua):
    plan = protocols.waves(128, 1.0, control_ua)
    head = with_rig(quiet_head(responder=True), kind, seed=5)
    # Beside power frames, wave V is about a fifth too small until the refit at 41 trials, and that is the very limit.
    outcome = played(head, plan, 45, 32_768)
    assert set(outcome.detected_s) == {("train", "abr"), ("train", "ffr")}
    for estimate in (each for each in outcome.results.estimates if each.detected and each.channel == "MaR"):
        is_right = is_honest(estimate, passed_uv(estimate, head, Truth(head, plan), plan, 32_768))
        # A band-pass rings at about the eFFR's second harmonic, which a control at zero current can't show.
        is_warned = (kind, estimate.harmonic) == ("band-pass", 2) and "tail_misfit" in warnings(outcome)
        assert is_right or is_warned


def test_a_control_takes_out_power_frames_though_its_pulses_are_timed_a_little_differently():
    head = quiet_head(responder=True, power_frames=PowerFrames(20, 320, 165, contra_share=0.3))
    plan = protocols.waves(83, 2.048, 120)
    outcome = played(head, plan, 16)
    assert condition(outcome, "abr").detected
    estimate = next(
        each for each in outcome.results.estimates if (each.measure, each.channel) == ("abr", "MaR")
    )
    assert is_honest(estimate, passed_uv(estimate, head, Truth(head, plan), plan, RATE_HZ))


def test_a_witness_that_is_subtracted_too_much_does_not_make_the_mastoids_alike(monkeypatch):
    """A fifth of the ringing stays on the implant's side, and the far side's is turned over to match it."""
    fitted, wrong_by = controls._shares, np.array([[0.8], [1.4]])
    monkeypatch.setattr(
        controls, "_shares", lambda *given: {key: each * wrong_by for key, each in fitted(*given).items()}
    )
    head = quiet_head(responder=False, **RINGING)
    segment = {"duration_s": 1.0, "rate_pps": 128, "measures": ["abr"]}
    outcome = played(head, plan_of(segment, segment | {"current_ua": 240, "control": True}), 30)
    assert condition(outcome, "abr").significant
    assert not outcome.detected_s


def test_ringing_on_one_mastoid_is_unverified_and_names_the_controls():
    outcome = played(quiet_head(responder=False, **RINGING), protocols.on_channel(WAVES, "MaR"), 30)
    found = condition(outcome, "abr")
    assert (found.significant, found.origin) == (True, "unverified")
    assert "alternating polarity" in found.reason
    assert not outcome.detected_s


def test_an_eabr_on_one_mastoid_is_detected_by_its_shape():
    assert condition(
        played(quiet_head(responder=True), protocols.on_channel(WAVES, "MaR"), 30), "abr"
    ).detected


@pytest.mark.parametrize("channel", [None, "MaL"])
def test_a_twitch_is_named_and_never_neural(channel):
    head = vary(quiet_head(responder=False), twitch=Twitch(threshold_ua=100))
    outcome = played(head, protocols.on_channel(WAVES, channel) if channel else WAVES, 30)
    assert "MaL" in warnings(outcome)["myogenic"]
    assert not outcome.ever_detected
    assert not outcome.detected_s


@pytest.mark.parametrize("seed", [0, 2])
def test_a_noisy_mastoid_beside_a_response_is_not_named_a_muscle(seed):
    head = make_head(channels=4, faults=(("MaL", "noisy"),))
    outcome = on_samples(head, PlanFile.load("abr-with-controls").plan, Schedule(35), RATE_HZ, seed)
    assert condition(outcome, "abr").significant
    assert "myogenic" not in warnings(outcome)


def test_a_twitch_under_a_noisy_mastoid_is_still_named():
    twitch = Twitch(threshold_ua=100, size_uv=40)
    outcome = played(make_head(responder=False, twitch=twitch, faults=(("MaL", "noisy"),)), WAVES, 40)
    assert "myogenic" in warnings(outcome)
    assert not outcome.detected_s


@pytest.mark.parametrize(("rate_pps", "mains_hz"), [(40, 60), (50, 50), (125, 50), (83, 50), (83.1, 50)])
def test_steady_hum_is_never_a_response(rate_pps, mains_hz):
    head = quiet_head(responder=False, steady_mains=True, mains_hz=mains_hz, mains_uv=25, clock_ppm=0)
    plan = plan_of({"duration_s": 1.0, "rate_pps": rate_pps, "measures": ["ffr", "abr"]})
    outcome = played(head, plan, 40)
    assert not outcome.ever_detected
    assert not outcome.detected_s
    if rate_pps in (40, 50, 125):
        assert "mains_locked" in warnings(outcome)
    else:  # a hertz from 250 Hz, so an epoch of a second can keep it out
        assert not any(each.significant for each in outcome.results.estimates if each.channel == "MaR")


def test_an_effr_whose_harmonics_are_all_mains_lines_is_warned_of():
    plan = plan_of({"duration_s": 1.0, "rate_pps": 100, "measures": ["ffr"]})
    assert "mains_locked" in warnings(played(quiet_head(responder=True), plan, 20))
