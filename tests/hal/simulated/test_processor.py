"""The pedestal of a sound through the listener's own processor."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, signal

from hal.simulated import (
    Band,
    Processor,
    Schedule,
    SimulatedAmplifier,
    Truth,
    draw_head,
    position,
    speech_envelope,
    with_bands,
    with_rig,
)
from hal.simulated.recorder import HeadRecorder
from hal.simulated.rigs import with_processors_for
from hal.stimulator.timeline import PulseQueue
from hal.stimulator.train import Train
from protocol.plan import Plan
from tests.hal.simulated.signals import artifact_only, mastoids, phasor, plan_of, responses_only

PROCESSOR = Processor(size_uv=100, delay_ms=8, contra_share=0.3, discharge_contra_share=-0.1)
HEAD = artifact_only("long", processor=PROCESSOR, clock_ppm=0)
TOKEN = {"duration_s": 0.5, "sound_s": 0.12, "measures": ["acc"]}


def solved_uv(envelope, time_s, rate_hz):
    """(times, mastoids): `PROCESSOR` as differential equations, solved and then filtered by scipy."""

    def mean(smooth, level):
        return np.log(1 + 30 * np.maximum(smooth, 0) / np.maximum(level, 0.25) ** (2 / 3)) / np.log(31)

    def slopes(at_s, state):
        smooth, level, charges = state[0], state[1], state[2:]
        return [
            (envelope(at_s - 0.008) - smooth) / 0.002,
            (smooth - level) / (0.02 if smooth > level else 0.15),
            *(mean(smooth, level) - charges) / [0.03, 0.1, 0.3],
        ]

    fine_s = np.arange(0, time_s[-1] + 1e-4, 5e-5)
    state = integrate.solve_ivp(
        slopes, fine_s[[0, -1]], np.zeros(5), t_eval=fine_s, rtol=1e-7, atol=1e-9, max_step=0.01
    ).y
    low_pass = signal.butter(3, 2 * np.pi * rate_hz / 5, analog=True)
    pulses, discharge = (
        np.interp(time_s, fine_s, signal.lsim(low_pass, each, fine_s)[1])
        for each in (mean(*state[:2]), state[2:].mean(axis=0))
    )
    return 100 * (np.outer(pulses, [1, 0.3]) + 0.25 * np.outer(discharge, [1, -0.1]))


@pytest.mark.parametrize(("rate_hz", "depth"), [(500, 0), (2048, 0.8)])
def test_the_pedestal_solves_its_equations(rate_hz, depth):
    """The second sound finds the gain control and the charge not yet recovered."""
    keys = {"modulation_hz": 40, "modulation_depth": depth} if depth else {}
    plan = plan_of({"duration_s": 0.25, "sound_s": 0.12} | keys)
    time_s, values_uv = mastoids(HEAD, plan, Schedule(2), rate_hz)

    def envelope(at_s):
        return (0 <= at_s < 0.5 and at_s % 0.25 < 0.12) * (1 - depth * np.cos(np.pi * 40 * at_s) ** 2)

    errors_uv = values_uv - solved_uv(envelope, time_s, rate_hz)
    assert np.abs(errors_uv).max() < 1  # at an onset, which the simulator's steps of 30 µs move a little
    assert errors_uv.std() < 0.06


def test_the_pedestal_is_late_overshoots_settles_and_outlasts_the_sound():
    time_s, values_uv = mastoids(HEAD, plan_of({"duration_s": 3.0, "sound_s": 2.5}), rate_hz=1000)
    assert not values_uv[time_s <= 0.008].any()
    assert np.interp(2.5, time_s, values_uv[:, 0]) == pytest.approx(125, abs=0.1)
    assert np.interp(2.6, time_s, values_uv[:, 0]) > 5
    without_discharge = replace(HEAD, processor=replace(PROCESSOR, discharge_share=0))
    assert mastoids(without_discharge, plan_of(TOKEN), rate_hz=1000)[1].max() > 115


def test_compression_gives_a_modulated_sound_harmonics():
    time_s, values_uv = mastoids(HEAD, plan_of({"duration_s": 2.0, "modulation_hz": 40}), rate_hz=2000)
    first, second = (abs(phasor(time_s, values_uv[:, 0], hz, 1, 2)) for hz in (40, 80))
    assert second > 0.1 * first > 1


@pytest.mark.parametrize(
    ("segment", "has_pedestal"),
    [
        (TOKEN | {"source": "processor"}, True),
        ({"duration_s": 0.5, "measures": ["acc"]}, True),
        (TOKEN | {"source": "acoustic"}, False),
        ({"duration_s": 0.5}, False),
        ({"duration_s": 0.5, "rate_pps": 100, "current_ua": 0, "measures": ["acc"]}, False),
    ],
)
def test_every_sound_has_a_pedestal_unless_it_is_acoustic(segment, has_pedestal):
    assert mastoids(HEAD, plan_of(segment), rate_hz=1000)[1].any() == has_pedestal


@pytest.mark.parametrize("seed", range(4))
def test_a_drawn_pedestal_is_largest_by_the_implant_and_the_same_on_one_channel(seed):
    cap, single = (with_rig(artifact_only("none", count), "processor", seed) for count in (64, 1))
    cap_counts, single_counts = (
        SimulatedAmplifier(head, plan_of(TOKEN), Schedule(1), 512).record().samples for head in (cap, single)
    )
    against_fz = cap_counts - cap_counts[:, :1]
    largest = cap.channels[np.abs(against_fz).max(axis=0).argmax()]
    assert np.linalg.norm(position(largest) - position("MaL")) < 0.7
    assert np.abs(against_fz[:, 1] - single_counts[:, 0]).max() <= 1


def test_a_processor_adds_to_a_listener_and_leaves_their_eeg_as_it_was():
    head, plan = replace(draw_head(5, responder=True), clock_ppm=0), plan_of(TOKEN)
    with_it, without, alone = (
        mastoids(each, plan, Schedule(4), 500)[1] for each in (replace(head, processor=PROCESSOR), head, HEAD)
    )
    assert with_it - without == pytest.approx(alone, abs=0.1)


def test_each_short_sound_evokes_a_response_though_trials_are_back_to_back():
    head, plan, schedule = (
        responses_only(clock_ppm=0, acc_uv=50),
        plan_of(TOKEN | {"duration_s": 1.0}),
        Schedule(3),
    )
    values_uv = mastoids(head, plan, schedule, 2000)[1][200:6200, 0].reshape(3, 2000)
    assert np.ptp(values_uv, axis=1) == pytest.approx(50, rel=0.01)
    true_uv = Truth(head, plan, schedule).acc_waveform_uv("a", "MaL", np.arange(2000) / 2000 - 0.0008)
    assert values_uv.mean(axis=0) == pytest.approx(true_uv, abs=0.1)


def test_a_steady_state_ends_with_its_sound():
    plan = plan_of({"duration_s": 1.0, "sound_s": 0.5, "modulation_hz": 40})
    time_s, values_uv = mastoids(responses_only(assr_uv=10, acc_uv=0, acfr_uv=0), plan, rate_hz=2000)
    assert abs(phasor(time_s, values_uv[:, 0], 40, 0.1, 0.5)) == pytest.approx(10, rel=0.01)
    assert not values_uv[time_s > 0.541].any()


def test_the_pedestal_follows_a_sounds_envelope_after_the_pre_emphasis():
    """The envelope has leading silence, a burst and a gap, and ends before `sound_s`."""
    values = [0, 0, 0, 0.8, 0.2, 0, 0, 0, 0.3, 0.6, 1, 1, 0.7, 0.4]
    head = replace(HEAD, processor=replace(PROCESSOR, bands=(Band(emphasis=0.5, size=2),)))
    plan = plan_of({"duration_s": 0.1, "sound_s": 0.03, "sound_envelope": values})
    time_s, values_uv = mastoids(head, plan, rate_hz=2048)

    def envelope(at_s):
        return 0.5 * (at_s < 0.028) * np.interp(at_s, np.arange(0.001, 0.028, 0.002), values)

    errors_uv = values_uv / 2 - solved_uv(envelope, time_s, 2048)
    assert np.abs(errors_uv).max() < 1  # as for a steady sound
    assert errors_uv.std() < 0.06


def cap_uv(head, *segments):
    """(samples, channels) at 500 Hz, from the trial's start."""
    return SimulatedAmplifier(head, plan_of(*segments), Schedule(1), 500).record().samples[50:] / 32


def test_a_tone_change_at_one_level_makes_a_step_only_in_a_processor_with_bands():
    plain = artifact_only("none", 32, processor=PROCESSOR, clock_ppm=0)
    tones = [{"duration_s": 2.0, "source": "processor"}] * 2
    before, after = cap_uv(plain, *tones)[[995, 1995]]
    assert after == pytest.approx(before, abs=0.1)
    changes = [cap_uv(with_bands(plain, seed), *tones)[[995, 1995]] for seed in range(5)]
    assert np.median([abs(after[1] / before[1] - 1) for before, after in changes]) > 0.05
    assert np.median([np.corrcoef(pair)[0, 1] for pair in changes]) < 0.999


def test_a_pedestal_that_wanders_is_not_of_rank_two():
    plain = artifact_only("none", 32, processor=PROCESSOR)
    word = {"duration_s": 0.5, "sound_s": 0.4, "sound_envelope": speech_envelope(0.4, 1)}
    steady, wandering = (
        np.linalg.svd(cap_uv(with_bands(plain, 1, wander), word), compute_uv=False) for wander in (0, 0.5)
    )
    assert steady[2] < 1e-3 * steady[0]  # the converter's rounding
    assert wandering[2] > 1e-2 * wandering[0]


@pytest.mark.parametrize("sound_s", [0.001, 0.02, 0.031, 0.4, 2.0])
def test_a_speech_envelope_fits_its_sound_and_depends_only_on_its_seed(sound_s):
    for seed in range(10):
        envelope = speech_envelope(sound_s, seed)
        plan_of({"duration_s": 2.0, "sound_s": sound_s, "sound_envelope": envelope})
        assert len(envelope) == pytest.approx(sound_s / 0.002, abs=0.5)
        assert max(envelope) == 1
        assert min(envelope[0], envelope[-1]) > 0
        assert envelope == speech_envelope(sound_s, seed)


def test_a_speech_envelope_has_gaps_and_the_rhythm_of_syllables():
    envelope = np.array(speech_envelope(30, 0))
    frequencies_hz, power = signal.welch(envelope, 500, nperseg=1000)
    assert 3 <= frequencies_hz[power.argmax()] <= 8
    assert 0.02 < np.mean(envelope == 0) < 0.2


def test_a_second_processor_with_the_same_settings_is_a_mirror_image():
    left = with_bands(HEAD, 3)
    right = replace(left, processor=None, second_processor=left.processor)
    both = with_bands(replace(HEAD, second_processor=PROCESSOR), 3)
    left_uv, right_uv = (mastoids(head, plan_of(TOKEN), rate_hz=500)[1] for head in (left, right))
    assert right_uv == pytest.approx(left_uv[:, ::-1], abs=0.07)
    both_uv = mastoids(both, plan_of(TOKEN), rate_hz=500)[1]
    assert both_uv[:, 0] == pytest.approx(both_uv[:, 1], abs=0.07)
    assert np.abs(both_uv).max() > 50


def test_two_drawn_processors_range_from_mirror_images_to_opposite_signs():
    heads = [with_rig(HEAD, "two processors", seed) for seed in range(60)]
    assert all(
        head.processor == with_rig(HEAD, "processor", seed).processor for seed, head in enumerate(heads)
    )
    assert all(2 <= abs(head.second_processor.size_uv) <= 100 for head in heads)
    assert 10 < sum(head.processor == head.second_processor for head in heads) < 30
    assert sum(head.processor.size_uv * head.second_processor.size_uv < 0 for head in heads) > 5


def test_talk_in_the_room_leaves_a_pedestal_that_is_not_locked_to_the_trigger():
    head = replace(HEAD, processor=None, second_processor=replace(PROCESSOR, room_level=0.3))
    values_uv = mastoids(head, plan_of({"duration_s": 1.0}), Schedule(40), 500)[1]
    trials_uv = values_uv[50:20_050, 1].reshape(40, 500)
    assert trials_uv.std() > 20
    assert trials_uv.mean(axis=0).std() < 0.5 * trials_uv.std()


def test_bands_and_talk_come_out_the_same_in_steps_of_any_length():
    head = with_bands(replace(HEAD, processor=replace(PROCESSOR, room_level=0.3)), 2, wander=0.5)
    word = plan_of({"duration_s": 1.0, "sound_envelope": speech_envelope(0.4, 2)}).segments[0]

    def recorded(step_s):
        recorder, queue = HeadRecorder(head, 500, 0, step_s), PulseQueue([(0.1, 1, [Train.of(word)] * 4)])
        steps = range(round(4 / step_s))
        return np.concatenate([recorder.record(*queue.take(recorder.needed_until_s)).samples for _ in steps])

    assert np.abs(recorded(0.05) - recorded(1.0)).max() <= 1


def plan_with_two_implants(implant, **right):
    segment = TOKEN | {"name": "a", "source": "processor", "implant": implant}
    implants = {"left": {}, "right": right}
    return Plan.model_validate({"implants": implants, "trial": [{"trigger": 1, "segment": [segment]}]})


def test_only_the_named_processors_play_a_sound():
    head = replace(HEAD, second_processor=replace(PROCESSOR, size_uv=-40))
    left, right, both = (
        mastoids(head, plan_with_two_implants(implant), rate_hz=500)[1]
        for implant in ("left", "right", "both")
    )
    assert left == pytest.approx(mastoids(HEAD, plan_of(TOKEN), rate_hz=500)[1], abs=0.07)
    assert right == pytest.approx(-0.4 * left[:, ::-1], abs=0.07)
    assert both == pytest.approx(left + right, abs=0.1)


@pytest.mark.parametrize("drawn", [False, True])
def test_a_head_gets_the_processors_that_its_plan_speaks_of(drawn):
    bare = artifact_only("none")
    plans = [
        plan_of(TOKEN),
        plan_of(TOKEN | {"source": "processor"}),
        plan_with_two_implants("left", stays_on=True),
    ]
    none, one, two = (with_processors_for(bare, plan, 1, drawn=drawn) for plan in plans)
    assert none == bare
    assert (len(one.processor.bands), one.second_processor) == (4, None)
    assert two.processor.room_level == 0 < two.second_processor.room_level


def test_the_cortex_responds_after_a_sounds_leading_silence():
    head = responses_only(clock_ppm=0, acc_uv=50)
    plan = plan_of({"duration_s": 1.5, "sound_envelope": [0] * 475 + [1] * 15})
    time_s, values_uv = mastoids(head, plan, Schedule(1), 2000)
    assert time_s[values_uv[:, 0].argmin()] == pytest.approx(0.95 + 0.115, abs=0.002)
    true_uv = Truth(head, plan, Schedule(1)).acc_waveform_uv("a", "MaL", time_s - 0.0008)
    assert values_uv[:, 0] == pytest.approx(true_uv, abs=0.1)
