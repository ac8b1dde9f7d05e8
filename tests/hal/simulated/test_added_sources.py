"""Second implants, long memories, overload and the post-auricular muscle, each against a calculation of its own."""

from dataclasses import replace

import numpy as np
import pytest

from hal.simulated import (
    NO_NOISE,
    RIG_KINDS,
    TAILS,
    FreeRunning,
    Implant,
    Overload,
    PostAuricular,
    Schedule,
    SecondImplant,
    SimulatedAmplifier,
    draw_head,
    vary,
    with_rig,
)
from hal.simulated.recorder import LOOKAHEAD_S
from hal.simulated.rig import SimulatedRig
from hal.stimulator.profiles import PROFILES
from hal.stimulator.quantise import quantise
from protocol.plan import Plan
from tests.hal.simulated.signals import artifact_only, mastoids, phasor, plan_of

RATE_HZ = 32_768
FILTER_DELAY_MS = 1e3 / (np.pi * RATE_HZ / 5)  # a third-order Butterworth's is 2 / (2π × its cutoff)
PULSE_MS = 0.058
BARE = artifact_only("none", spike_uv=(0.0, 0.0), clock_ppm=0.0)
TRAIN = {"duration_s": 0.25, "rate_pps": 83, "current_ua": 500}


def lags_and_mastoids(head, **keys):
    time_s, values_uv = mastoids(head, plan_of(TRAIN | keys), rate_hz=RATE_HZ)
    return 1e3 * time_s - FILTER_DELAY_MS, values_uv


def test_a_second_implant_adds_what_it_would_give_alone_with_left_and_right_swapped():
    first, other = (vary(draw_head(seed, 8, responder=False), noise=NO_NOISE, clock_ppm=0) for seed in (1, 2))
    other = with_rig(other, "resonance", 2)
    both = replace(first, second_implant=SecondImplant(other.implant))
    plan = plan_of(TRAIN | {"polarity": "alternating", "modulation_hz": 10, "threshold_ua": 200})
    left, right, together = (
        SimulatedAmplifier(head, plan, Schedule(5), RATE_HZ).record().samples for head in (first, other, both)
    )
    swapped = [first.channels.index(name) for name in ["Fz", "MaR", "MaL", "Cz", "Fpz", "P10", "P9", "Iz"]]
    assert np.abs(together - left - right[:, swapped]).max() <= 1


def declaring(*sides, stays_on=False):
    segments = [TRAIN | {"name": str(at), "implant": side} for at, side in enumerate(sides)]
    implants = {"left": {"stays_on": stays_on}, "right": {"stays_on": stays_on}}
    return Plan.model_validate({"implants": implants, "trial": [{"trigger": 1, "segment": segments}]})


def test_a_segment_is_played_on_the_implant_that_it_names():
    head = artifact_only("long")
    alone_uv = mastoids(head, plan_of(TRAIN), rate_hz=RATE_HZ)[1]
    mirrored_uv = alone_uv[:, ::-1]
    for side, expected_uv in (("left", alone_uv), ("right", mirrored_uv), ("both", alone_uv + mirrored_uv)):
        assert np.abs(mastoids(head, declaring(side), rate_hz=RATE_HZ)[1] - expected_uv).max() < 0.1, side


def test_an_implant_that_stays_on_runs_only_while_the_other_is_stimulated():
    head = artifact_only("none", spike_uv=(3000.0, 0.0), power_up_uv=(0.0, 0.0))
    time_s, on_uv = mastoids(head, declaring("left", "right", "both", stays_on=True), rate_hz=RATE_HZ)
    off_uv = mastoids(head, declaring("left", "right", "both"), rate_hz=RATE_HZ)[1]
    during = [(time_s > start_s + 0.01) & (time_s < start_s + 0.24) for start_s in (0, 0.25, 0.5)]
    runs = [(np.abs(on_uv - off_uv)[each].max(axis=0) > 1).tolist() for each in during]
    assert runs == [[False, True], [True, False], [False, False]]


def test_two_implants_range_from_a_mirror_image_to_unequal_sides():
    unlike = []
    for seed in range(12):
        head = with_rig(artifact_only("long"), "two implants", seed)
        left, right = mastoids(head, plan_of(TRAIN), rate_hz=16_384)[1].T
        unlike.append(np.std(left - right) / np.std(left + right))
    assert set(np.digitize(unlike, [0.001, 0.3])) == {0, 1, 2}


def test_a_free_implant_plays_its_own_rate_in_silence():
    """A train of decays has a line at its rate, whose size is twice the rate times one decay's Fourier transform."""
    implant = Implant(TAILS["long"], spike_uv=(0, 0), drift=0, nonlinearity=0, electrode_spread=0)
    free = FreeRunning(rate_pps=75, electrodes=4, current_ua=250, wander=0)
    head = replace(BARE, second_implant=SecondImplant(implant, free))
    time_s, values_uv = mastoids(head, plan_of({"duration_s": 2.0}), rate_hz=RATE_HZ)
    transform = sum(size / (1e3 / tau_ms + 2j * np.pi * 300) for size, tau_ms in ((60, 0.15), (25, 0.9)))
    right_uv = 250 / 500 * 2 * 300 * abs(transform)
    assert abs(phasor(time_s, values_uv, 300, 0, 2)) == pytest.approx([right_uv / 5, right_uv], rel=0.01)
    assert abs(phasor(time_s, values_uv, 75, 0, 2)).max() < 0.01 * right_uv


@pytest.mark.parametrize("seed", range(3))
def test_a_long_memory_is_a_power_law_that_lasts_tens_of_milliseconds(seed):
    head = with_rig(BARE, "long memory", seed)
    lags_ms, values_uv = lags_and_mastoids(head, duration_s=0.1, rate_pps=5, current_ua=50_000)
    later = lags_ms > 1
    for law, own_uv in zip((*head.implant.tail.ipsi, *head.implant.tail.contra), values_uv.T, strict=True):
        expected_uv = 100 * law.size_uv * (1 + (lags_ms[later] - PULSE_MS) / law.knee_ms) ** -law.exponent
        assert own_uv[later] == pytest.approx(expected_uv, abs=0.5 * abs(law.size_uv))
        assert np.interp(30, lags_ms, own_uv) / (100 * law.size_uv) > 0.01


@pytest.mark.parametrize(
    ("current_ua", "polarity", "size_uv"),
    [(299, "cathodic", 0), (330, "cathodic", 8), (600, "cathodic", 80), (600, "anodic", -40)],
)
def test_an_overload_begins_at_its_knee(current_ua, polarity, size_uv):
    head = vary(BARE, remnants=(Overload(80, knee_ua=300, tau_ms=2, contra_share=0.3, rectified_share=0.25),))
    lags_ms, values_uv = lags_and_mastoids(head, rate_pps=10, current_ua=current_ua, polarity=polarity)
    within = (lags_ms > 0.5) & (lags_ms < 50)
    taus = (lags_ms[within] - PULSE_MS) / 2
    expected_uv = np.outer(size_uv * (1 + taus) * np.exp(-taus), [1, 0.3])
    assert values_uv[within] == pytest.approx(expected_uv, abs=0.08)


def lobes_uv(lags_ms):
    return 10 * (np.exp(-0.5 * ((lags_ms - 16) / 1.4) ** 2) - np.exp(-0.5 * (lags_ms - 11.5) ** 2))


MUSCULAR = vary(BARE, post_auricular=PostAuricular(20, contra_share=0.7), saturation=0.0)


@pytest.mark.parametrize(("current_ua", "share"), [(500, 1), (260, 0.2), (250, 0)])
def test_the_post_auricular_muscle_folds_onto_wave_v_from_just_above_threshold(current_ua, share):
    lags_ms, values_uv = lags_and_mastoids(MUSCULAR, current_ua=current_ua, polarity="alternating")
    expected_uv = share * sum(lobes_uv(lags_ms - pulse * 1e3 / 83) for pulse in range(21))
    assert values_uv == pytest.approx(np.outer(expected_uv, [1, 0.7]), abs=0.08)
    if share:
        tenth = (lags_ms > 10e3 / 83) & (lags_ms < 11e3 / 83)
        assert lags_ms[tenth][values_uv[tenth, 0].argmax()] - 10e3 / 83 == pytest.approx(3.95, abs=0.2)


@pytest.mark.parametrize(
    ("keys", "reflexes_ms", "share"),
    [
        ({}, [], 0),
        ({"source": "acoustic"}, [0], 1),
        ({"modulation_hz": 25, "modulation_depth": 0.5, "sound_s": 0.1}, [10, 50, 90], 0.5),
        ({"modulation_hz": 125, "sound_s": 0.02}, [2, 10, 18], 0.8),
    ],
)
def test_the_post_auricular_muscle_follows_sounds(keys, reflexes_ms, share):
    lags_ms, values_uv = lags_and_mastoids(MUSCULAR, rate_pps=None, **keys)
    expected_uv = sum((share * lobes_uv(lags_ms - at_ms) for at_ms in reflexes_ms), 0 * lags_ms)
    assert values_uv[:, 0] == pytest.approx(expected_uv, abs=0.08)


@pytest.mark.parametrize("kind", RIG_KINDS[RIG_KINDS.index("two implants") :])
def test_the_live_rig_gives_in_short_steps_what_the_amplifier_gives_in_long_ones(kind):
    quiet = vary(artifact_only("long"), clock_ppm=-30)
    sound = {"duration_s": 0.3, "modulation_hz": 40}
    plan, program = quantise(plan_of(TRAIN | {"electrode": 1}, sound), PROFILES["cic4"], epochs=2)

    def recorded(head):
        return SimulatedAmplifier(head, plan, Schedule(2, lead_in_s=LOOKAHEAD_S), 16_384).record().samples

    head = with_rig(quiet, kind, 3)
    rig = SimulatedRig(head, "cic4", 16_384, seed=0, step_s=0.007)
    rig.device.start(program)
    whole = recorded(head)
    live = np.concatenate([rig.step().samples for _ in range(180)])[: len(whole)]
    assert np.abs(live - whole).max() <= 2
    assert np.abs(whole - recorded(quiet)).max() > 20
