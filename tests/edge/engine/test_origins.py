"""What a sound's processor, a second implant and the muscle behind the ears may not pass for, and what still passes."""

from dataclasses import replace

import numpy as np
import pytest

from edge.engine.halves import epochs_of
from edge.engine.statistics import stationary
from edge.plans import PlanFile
from edge.studies.validation import protocols
from edge.studies.validation.runs import on_blocks, on_samples
from hal.simulated import (
    Filter,
    PostAuricular,
    PowerFrames,
    Processor,
    Schedule,
    SecondImplant,
    SimulatedAmplifier,
    Truth,
    draw_head,
    make_head,
    vary,
    with_rig,
    with_wide_responses,
)
from tests.edge.engine.recordings import MONTAGE, plan_of

NO_SIDE = {"reference": "Fz", "channels": ["MaL", "MaR"]}
TOKEN = {"duration_s": 0.8, "measures": ["acc"]}
TONES = [{"duration_s": 1.0, "modulation_hz": hz, "measures": ["assr"]} for hz in (30, 34, 38, 42, 46)]
THROUGH_PROCESSOR = {"source": "processor"}


def quiet_head(responder, **fields):
    return make_head("long", responder=responder, scale=0.25, blinks_per_min=0, muscle_per_min=0, **fields)


def sounds(head, segments, *plans_keys, epochs=12, montage=NO_SIDE, rate_hz=512, pause_s=0.0):
    """The first set of keys says what is played, and each gives a plan that analyses it."""
    plans = [
        plan_of(*(each | keys for each in segments), montage=montage, rig={"clock_offset_ppm": 0})
        for keys in plans_keys
    ]
    amplifier = SimulatedAmplifier(head, plans[0], Schedule(epochs, pause_s=pause_s), rate_hz, seed=1)
    return on_blocks(plans, amplifier.blocks())


def codes(outcome):
    return {each.code for each in outcome.results.warnings}


@pytest.mark.parametrize(("sound_s", "size_uv"), [(0.03, 60), (0.12, 8), (0.12, -8), (0.3, 30)])
def test_a_pedestal_is_no_cortical_response_whether_or_not_the_plan_declares_it(sound_s, size_uv):
    head = quiet_head(False, processor=Processor(size_uv=size_uv))
    played = THROUGH_PROCESSOR | {"sound_s": sound_s}
    declared, undeclared = sounds(head, [TOKEN], played, {}, epochs=60, pause_s=0.5)
    assert declared.results.conditions[0].significant
    assert not declared.detected_s
    assert not undeclared.detected_s
    assert "pedestal" in undeclared.results.conditions[0].reason


def test_a_cortical_response_is_found_under_a_pedestal_and_has_its_own_size():
    head, played = quiet_head(True, processor=Processor(size_uv=60)), THROUGH_PROCESSOR | {"sound_s": 0.06}
    (outcome,) = sounds(head, [TOKEN], played, epochs=80, pause_s=0.5)
    truth = Truth(head, plan_of(TOKEN | played, montage=NO_SIDE), Schedule(80, pause_s=0.5))
    true_uv = truth.acc_waveform_uv("s0", "MaR", np.arange(80, 400) / 1000)
    estimate = outcome.results.estimates[1]
    assert (estimate.channel, estimate.detected) == ("MaR", True)
    assert estimate.amplitude_uv == pytest.approx(np.ptp(true_uv), rel=0.25)


@pytest.mark.parametrize("responder", [False, True])
def test_a_steady_state_at_several_frequencies_is_told_from_a_pedestal(responder):
    head = quiet_head(responder, processor=Processor(size_uv=3), assr_uv=1.0 * responder, clock_ppm=0)
    declared, undeclared = sounds(head, TONES, THROUGH_PROCESSOR, {})
    for outcome in declared, undeclared:
        (condition,) = outcome.results.conditions
        assert (condition.significant, bool(outcome.detected_s)) == (True, responder)
    assert bool(declared.ever_detected) == responder
    assert "source_unknown" not in codes(declared)
    assert ("source_unknown" in codes(undeclared)) == bool(undeclared.ever_detected) == responder
    if responder:
        assert declared.results.conditions[0].amplitude_uv == pytest.approx(1, rel=0.3)


@pytest.mark.parametrize(
    ("keys", "montage", "detected", "warned"),
    [
        ({}, NO_SIDE, True, True),
        ({"source": "acoustic"}, NO_SIDE, True, False),
        ({"source": "acoustic"}, MONTAGE, True, False),
        ({}, MONTAGE, False, False),
        (THROUGH_PROCESSOR, NO_SIDE, False, False),
    ],
)
@pytest.mark.parametrize("frequencies_hz", [[40], [39, 41], [77, 83, 89]])
def test_where_no_recording_could_tell_the_plan_decides(frequencies_hz, keys, montage, detected, warned):
    tones = [TONES[0] | {"modulation_hz": hz} for hz in frequencies_hz]
    (outcome,) = sounds(
        quiet_head(True, assr_uv=4.0, clock_ppm=0), tones, keys, montage=montage, rate_hz=2048
    )
    condition = outcome.results.conditions[0]
    assert (condition.significant, condition.detected) == (True, detected)
    assert ("source_unknown" in codes(outcome)) == warned


@pytest.mark.parametrize("name", ["undurraga-2021-acoustic-acc", "undurraga-2021-acoustic-acfr"])
def test_the_released_acoustic_plans_still_detect_without_the_key(name):
    plan = PlanFile.load(name).plan
    plan = plan.model_copy(
        update={
            "trial": [
                trial.model_copy(
                    update={"segment": [each.model_copy(update={"source": None}) for each in trial.segment]}
                )
                for trial in plan.trial
            ]
        }
    )
    outcome = on_samples(make_head(channels=8, scale=0.15, clock_ppm=0), plan, Schedule(40), 512, seed=2)
    assert all(each.detected and each.amplitude_uv for each in outcome.results.conditions)


@pytest.mark.parametrize("responder", [False, True])
def test_a_click_through_a_processor_is_no_abr(responder):
    click = {"duration_s": 0.012, "measures": ["abr"], "sound_s": 0.001} | THROUGH_PROCESSOR
    head = quiet_head(responder, processor=Processor(size_uv=2, delay_ms=5.5))
    (outcome,) = sounds(head, [click], {}, epochs=400, rate_hz=16_384, pause_s=0.035)
    assert outcome.results.conditions[0].significant
    assert "rate_mismatch" not in codes(outcome)
    assert bool(outcome.detected_s) == responder


def test_two_implants_whose_frames_are_alike_on_both_mastoids_are_no_eabr():
    head = quiet_head(False, power_frames=PowerFrames(15, 320, 165, contra_share=-0.1))
    head = replace(head, second_implant=SecondImplant(head.implant))
    outcome = on_samples(head, protocols.waves(83, 1.0), Schedule(30), 16_384, seed=3)
    assert all(each.significant for each in outcome.results.conditions)
    assert not outcome.detected_s


@pytest.mark.parametrize(
    ("plan", "epochs"),
    [
        (protocols.waves(83, 1.0), 30),
        (protocols.assr((37, 43), 250), 40),
        (protocols.assr((80, 86, 92, 98), 500), 10),
        (protocols.assr((90,), 500), 30),
    ],
    ids=["waves", "assr", "brainstem's assr", "one of the brainstem's frequencies"],
)
def test_the_muscle_behind_the_ears_is_no_response(plan, epochs):
    head = replace(quiet_head(False), post_auricular=PostAuricular(size_uv=15))
    outcome = on_samples(head, plan, Schedule(epochs), 16_384, seed=3)
    assert min(each.epochs for each in outcome.results.estimates) > 0.9 * epochs
    assert not outcome.detected_s
    assert not outcome.ever_detected


@pytest.mark.parametrize(
    ("modulations_hz", "warned"),
    [((40,), True), (protocols.WIDE_MODULATIONS_HZ, False)],
)
def test_an_eassr_says_where_it_cannot_be_told_from_that_muscle(modulations_hz, warned):
    plan, head = (
        protocols.assr(modulations_hz, 250 if len(modulations_hz) > 1 else 125),
        make_head("short", scale=0.1, assr_uv=1.0, abr_uv=0),
    )
    outcome = on_samples(head, plan, Schedule(40 // len(modulations_hz)), 32_768, seed=3)
    assert outcome.results.conditions[0].detected
    assert ("muscle_not_excluded" in codes(outcome)) == warned


@pytest.mark.parametrize("responder", [True, False])
def test_one_long_epoch_gives_a_verdict_with_an_amplitude_or_else_a_bound(responder):
    outcome = on_samples(
        quiet_head(responder), protocols.waves(83, 5.0), Schedule(1, pause_s=1), 16_384, seed=3
    )
    condition = next(each for each in outcome.results.conditions if each.measure == "abr")
    assert {each.epochs for each in outcome.results.estimates} == {1}
    assert condition.detected == responder
    if responder:
        assert condition.amplitude_uv == pytest.approx(1, rel=0.5)
        assert 0 < condition.noise_uv < 0.2
    else:
        assert condition.ruled_out_uv < 1


@pytest.mark.parametrize("kind", ["ideal", "hum", "band-pass"])
def test_the_noise_within_an_epoch_is_as_large_as_the_scatter_between_epochs(kind):
    head, plan = with_rig(draw_head(5, responder=True), kind, 5), protocols.waves(83, 1.0, control_ua=0)
    epochs = epochs_of(plan, SimulatedAmplifier(head, plan, Schedule(7), 16_384, 16_384, seed=5).blocks())
    epochs = [each for each in epochs if each.segment == "train"]
    lags_ms = epochs[0].grid.lags_ms
    # Bumps as wide as the waves, less their own level and slope, which slow EEG would swamp.
    offsets = (lags_ms[:, None] - np.arange(3.0, 10.0, 0.5)) / 0.3
    bumps = (1 - offsets**2) * np.exp(-(offsets**2) / 2) * epochs[0].grid.widths_ms[:, None]
    within = np.array([each.own_noise_uv for each in epochs]) @ bumps
    between = np.array([each.profile_uv for each in epochs]) @ bumps
    assert np.mean(within**2) == pytest.approx(between.var(axis=0, ddof=1).mean(), rel=0.35)


def test_steep_noise_is_whitened_in_a_short_window():
    rng, points = np.random.default_rng(0), 120
    spectrum = np.fft.rfft(rng.normal(size=(200, 8192))) / (1 + (np.arange(4097) / 40) ** 2)
    noise = (np.fft.irfft(spectrum) + 1e-3 * rng.normal(size=(200, 8192)))[None, :, :points]
    whitened = noise[0, 100:] @ stationary.whitener(noise[:, :100]).T
    correlations = np.corrcoef(whitened.T)[np.triu_indices(points, 1)]
    assert np.sqrt(np.mean(correlations**2)) < 0.12  # 100 independent samples give 0.1
    assert whitened.std(axis=0).max() < 2 * whitened.std(axis=0).min()


def test_noise_behind_a_clinical_band_pass_is_no_response_to_fast_pulses():
    """Most of this noise lies in three coordinates. A variance averaged over sixteen would be far too small."""
    filters = (Filter("highpass", 30, 1), Filter("lowpass", 1500, 2))
    plan = protocols.waves(233, 1.024)
    outcomes = [
        on_samples(
            replace(draw_head(seed, 3, responder=False), filters=filters), plan, Schedule(20), 16_384, seed
        )
        for seed in range(24)
    ]
    assert all(each.results.estimates for each in outcomes)
    assert [seed for seed, each in enumerate(outcomes) if each.detected_s] == []


def test_a_very_clear_response_on_an_ideal_rig_gets_no_warning_of_a_rival():
    head = vary(with_wide_responses(draw_head(901, responder=True), 901), scale=0.3)
    outcome = on_samples(head, protocols.waves(128, 1.0), Schedule(20), 16_384, seed=3)
    assert all(each.detected for each in outcome.results.conditions)
    assert not [each for each in outcome.results.warnings if "lies beside" in each.message]
