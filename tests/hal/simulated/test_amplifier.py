from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.plans import example, examples
from hal.simulated import Schedule, SimulatedAmplifier, draw_head, make_head, montage
from hal.simulated.recorder import HeadRecorder
from hal.stimulator.timeline import PulseQueue
from hal.stimulator.train import Train
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.triggers.decoder import TriggerDecoder
from protocol.triggers.status_word import faults
from tests.hal.simulated.signals import plan_of

MODULATED = {"duration_s": 0.3, "rate_pps": 300, "modulation_hz": 40, "current_ua": 500}
TWO_TRIALS = Plan.model_validate(
    {"trial": [{"trigger": code, "segment": [{"name": str(code), **MODULATED}]} for code in (1, 0x8002)]}
)


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.integers(0, 1000), st.sampled_from([256, 2048, 16_384, 100_000, 262_144]), st.integers(1, 70_000))
def test_a_recording_depends_on_the_seed_and_not_on_the_block_size(seed, rate_hz, size):
    size = max(size, rate_hz // 2000)
    amplifier = SimulatedAmplifier(draw_head(seed), TWO_TRIALS, Schedule(2), rate_hz, size, seed)
    whole, blocks = amplifier.record(), list(amplifier.blocks())
    assert [block.first_sample for block in blocks] == list(range(0, amplifier.samples, size))
    assert np.array_equal(np.concatenate([block.samples for block in blocks]), whole.samples)
    assert np.array_equal(np.concatenate([block.status for block in blocks]), whole.status)
    assert not np.array_equal(replace(amplifier, seed=seed + 1).record().samples, whole.samples)


@pytest.mark.parametrize("rate_hz", [256, 16_384, 262_144])
def test_pulses_delivered_in_small_steps_give_the_same_signal(rate_hz):
    train = Train.of(plan_of(MODULATED | {"power_up_us": 2000}).segments[0])

    def record(step_s):
        recorder, timeline = (
            HeadRecorder(make_head("three"), rate_hz, 0, step_s),
            PulseQueue([(0.01, 1, [train])]),
        )
        steps = [recorder.record(*timeline.take(recorder.needed_until_s)) for _ in range(round(0.5 / step_s))]
        return np.concatenate([np.c_[block.samples, block.status] for block in steps])

    assert np.abs(record(1 / 128) - record(0.5)).max() <= 1


@pytest.mark.parametrize(
    ("schedule", "codes"),
    [(Schedule(2), [1, 0x8002, 1, 0x8002]), (Schedule(2, run_length=2, pause_s=0.1), [1, 1, 0x8002, 0x8002])],
)
@pytest.mark.parametrize(("offset_ms", "idle"), [(-2, 0), (2, 0xFFFF)])
def test_triggers_follow_the_schedule_on_the_stimulators_clock(schedule, codes, offset_ms, idle):
    head = make_head(clock_ppm=100, trigger_offset_ms=offset_ms, idle_lines=idle, trigger_us=10)
    status = SimulatedAmplifier(head, TWO_TRIALS, schedule).record().status
    triggers = TriggerDecoder(262_144).feed(0, status)
    starts_s = 0.1 + offset_ms / 1e3 + (0.3 + schedule.pause_s) * np.arange(4)
    assert [trigger.code for trigger in triggers] == codes
    np.testing.assert_allclose([trigger.sample for trigger in triggers], starts_s * 262_144 / 1.0001, atol=1)
    assert not any(faults(int(word)) for word in np.unique(status))


@pytest.mark.parametrize("name", examples())
def test_every_example_plan_plays(name):
    plan = example(name)
    status = SimulatedAmplifier(draw_head(1), plan, Schedule(1), 2048).record().status
    codes = [trigger.code for trigger in TriggerDecoder(2048).feed(0, status)]
    assert codes == [trial.trigger for trial in plan.trial if trial.trigger]


def test_montages():
    assert montage(1) == ("MaL",)
    assert set(montage(8)) == {"Fz", "Fpz", "Cz", "P9", "P10", "Iz", "MaL", "MaR"}
    block = SimulatedAmplifier(make_head(channels=72), TWO_TRIALS, Schedule(1), 1024).record()
    assert len(set(block.stream.channels)) == len(np.unique(block.samples, axis=1).T) == 72


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: make_head("longg"), "choose from"),
        (lambda: make_head(channels=73), "1 to 72"),
        (lambda: draw_head(-1), "seed"),
        (lambda: SimulatedAmplifier(make_head(), TWO_TRIALS, Schedule(1), 100).record(), "256 to 262144"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
