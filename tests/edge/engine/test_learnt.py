"""What an earlier condition hands on, what the model rules out, and whose amplitude a mastoid has beside a rival."""

import numpy as np
import pytest

from edge.engine import Engine
from edge.studies.validation import protocols, runs
from edge.studies.validation.as_passed import passed_uv
from hal.simulated import (
    Electrode,
    Hearing,
    PostAuricular,
    Resonance,
    Schedule,
    SimulatedAmplifier,
    Truth,
    make_head,
    vary,
    with_rig,
)
from protocol.plan import Plan

RATE_HZ = 16_384
HEARING = Hearing(electrodes=(Electrode(), Electrode(), Electrode(gain=0.0)))
LOUD, SOFT, DEAD = (protocols.one_level(82, *each) for each in ((1, 500), (2, 330), (3, 500)))


def listener(**fields):
    return vary(make_head("long", scale=0.6, blinks_per_min=0, muscle_per_min=0, **fields), hearing=HEARING)


def play(head, plan, epochs, seed, *engines, run_length=1):
    schedule = Schedule(epochs, run_length=run_length)
    blocks = SimulatedAmplifier(head, plan, schedule, RATE_HZ, 4096, seed).blocks()
    return runs.on_engines(list(engines) or [Engine(plan, False)], blocks)


def learnt_from(head):
    engine = Engine(LOUD, False)
    assert play(head, LOUD, 25, 0, engine)[0].detected_s
    return engine.learnt()


def log_evidence(engine):
    latest = engine._pipeline.analysis.measures["level"][0].context.wave_origin._of_mastoids.latest
    return latest.log_evidence if latest else 0.0


def test_known_waves_give_more_evidence_from_the_same_samples():
    head, gains = listener(), []
    learnt = learnt_from(vary(head, scale=0.2))
    for seed in range(1, 9):
        knowing, fresh = Engine(SOFT, False, learnt), Engine(SOFT, False)
        play(head, SOFT, 7, seed, knowing, fresh)
        gains.append(log_evidence(knowing) - log_evidence(fresh))
    assert np.mean(gains) > 0.7  # twice the odds


@pytest.mark.parametrize("kind", ["resonance", "random shape", "band-pass", "twitch"])
def test_what_was_learnt_makes_no_response_of_a_dead_electrodes_artifact(kind):
    learnt = learnt_from(listener() if kind == "twitch" else with_rig(listener(), kind, 2))
    (outcome,) = play(with_rig(listener(), kind, 2), DEAD, 40, 1, Engine(DEAD, False, learnt))
    assert not outcome.detected_s
    assert not outcome.ever_detected


def test_a_lesson_is_for_its_own_rate_and_is_not_changed_by_the_run_that_it_is_handed_to():
    learnt = learnt_from(listener())
    before = learnt.lesson_for(SOFT.segments[0])
    assert learnt.lesson_for(protocols.one_level(61, 1, 500).segments[0]) is None
    engine = Engine(LOUD, False, learnt)
    play(listener(), LOUD, 60, 1, engine)
    assert learnt.lesson_for(SOFT.segments[0]) is before
    assert engine.learnt().lesson_for(SOFT.segments[0]).chi_square > before.chi_square


def test_a_lesson_holds_the_listeners_wave_v():
    head = listener()
    lesson = learnt_from(head).lesson_for(LOUD.segments[0])
    true_uv = Truth(head, LOUD).pulse_waveform_uv("level", "MaR", lesson.lags_ms / 1000)
    waves = (lesson.lags_ms > 2.8) & (lesson.lags_ms < 7)
    assert np.corrcoef(lesson.waves_uv[waves], true_uv[waves])[0, 1] > 0.9


def test_nothing_is_learnt_where_nothing_was_found():
    engine = Engine(DEAD, False)
    play(with_rig(listener(), "resonance", 2), DEAD, 25, 0, engine)
    assert engine.learnt().lesson_for(DEAD.segments[0]) is None


def test_a_later_block_of_one_run_begins_with_what_the_first_has_shown():
    trials = [
        {"trigger": code, "segment": [plan.segments[0].model_dump(exclude_unset=True) | {"name": name}]}
        for code, name, plan in ((1, "loud", LOUD), (2, "soft", SOFT))
    ]
    plan = Plan.model_validate({"montage": LOUD.montage.model_dump(exclude_unset=True), "trial": trials})
    engine = Engine(plan, False)
    play(listener(), plan, 15, 0, engine, run_length=15)
    lessons = [
        engine._pipeline.analysis.measures[name][0].context.wave_origin._lesson for name in ("loud", "soft")
    ]
    assert [each is not None for each in lessons] == [False, True]


@pytest.mark.parametrize("epochs", [5, 12])
def test_a_bound_comes_within_five_epochs_and_holds_the_true_wave_v(epochs):
    """The responses are about as large as can stay unseen, so a bound a third as large would fail."""
    shares = []
    for seed in range(8):
        head = vary(listener(shape_seed=seed), scale=0.25 * np.sqrt(epochs))
        (outcome,) = play(head, SOFT, epochs, seed)
        (condition,), estimates = outcome.results.conditions, outcome.results.estimates
        if not condition.significant:
            true_uv = [abs(passed_uv(each, head, Truth(head, SOFT), SOFT, RATE_HZ)) for each in estimates]
            shares += [np.mean(true_uv) / condition.ruled_out_uv, true_uv[1] / estimates[1].ruled_out_uv]
    assert len(shares) >= 6
    assert 1 / 3 < max(shares) < 1


@pytest.mark.parametrize(
    "rival",
    [
        {"remnants": (Resonance(6, 1500, 1.0, contra_share=-0.3),)},
        {"post_auricular": PostAuricular(size_uv=4)},
    ],
    ids=["ringing", "muscle"],
)
def test_a_rival_beside_the_response_is_kept_out_of_wave_v(rival):
    head = vary(listener(), scale=0.3, **rival)
    (outcome,) = play(head, LOUD, 40, 0)
    assert "tail_misfit" in {each.code for each in outcome.results.warnings}
    for estimate in outcome.results.estimates:
        true_uv = abs(passed_uv(estimate, head, Truth(head, LOUD), LOUD, RATE_HZ))
        assert estimate.amplitude_uv == pytest.approx(true_uv, rel=0.2)
