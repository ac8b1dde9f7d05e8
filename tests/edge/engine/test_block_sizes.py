from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.engine import Engine
from hal.simulated import make_head
from protocol.results.events import EstimateUpdate, Signal
from protocol.wire.block import Block
from tests.edge.engine.recordings import Run, assr, cut, plan_of, record, run

CASES = {
    "two rates at the full sample rate": (
        plan_of(assr(duration_s=0.25), {"rate_pps": 232, "duration_s": 0.25, "measures": ["ffr", "abr"]}),
        make_head("long", trigger_offset_ms=1.8, power_up_us=100),
        262_144,
    ),
    "bursts without a trigger": (
        plan_of(
            {"rate_pps": 37, "burst_pulses": 4, "burst_rate_pps": 10_000, "measures": ["abr"]}, trigger=None
        ),
        make_head("three"),
        100_000,
    ),
    "a sound at a low rate": (plan_of({"modulation_hz": 40, "measures": ["assr", "acc"]}), make_head(), 256),
}


@cache
def whole(case):
    plan, head, rate_hz = CASES[case]
    block = record(head, plan, 5, rate_hz)
    return block, run(plan, block, signal=True)


def updates(done):
    return [event for event in done.events if isinstance(event, EstimateUpdate)]


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(1, 7) | st.integers(1, 65_536), min_size=1, max_size=9).filter(
        lambda s: sum(s) > 900
    )
)
def test_nothing_depends_on_how_the_stream_is_cut(case, sizes):
    block, expected = whole(case)
    done = run(CASES[case][0], *cut(block, [*sizes, 3]), signal=True)
    assert np.array_equal(done.signal_uv, expected.signal_uv)
    assert done.results == expected.results
    assert updates(done) == updates(expected)
    assert all(estimate.epochs and estimate.noise_uv for estimate in done.results.estimates)


@pytest.mark.parametrize("first_sample", [0, 1_000_003])
@pytest.mark.parametrize("case", CASES)
def test_each_sample_comes_out_exactly_when_the_stated_delay_has_passed(case, first_sample):
    block, engine, sent = replace(whole(case)[0], first_sample=first_sample), Engine(CASES[case][0]), 0
    for piece in list(cut(block, [1, 37, 2, 101]))[:400]:
        for signal in (event for event in engine.push(piece) if isinstance(event, Signal)):
            form, last = signal.format, signal.first_sample + len(signal.values_uv) - 1
            assert signal.first_sample * form.decimation + form.delay_samples >= piece.first_sample
            assert last == (piece.next_sample - 1 - form.delay_samples) // form.decimation
            sent += 1
    assert sent > 10
    assert form.delay_samples <= max(0.010 * block.stream.sample_rate_hz, 4)


def test_results_are_the_same_without_the_signal_and_from_any_first_sample():
    case = next(iter(CASES))
    block, expected = whole(case)
    assert run(CASES[case][0], replace(block, first_sample=2**40 + 11)).results == expected.results


def test_packed_float_and_misaligned_samples_give_the_same_results():
    case = next(iter(CASES))
    block, expected = whole(case)
    packed = np.ascontiguousarray(block.samples.view(np.uint8).reshape(*block.samples.shape, 4)[:, :, :3])
    shifted = np.frombuffer(b"\0" + block.samples.tobytes(), np.int32, offset=1).reshape(block.samples.shape)
    for samples in (packed, shifted, block.samples.astype(np.float32)):
        done = run(CASES[case][0], Block(block.stream, 0, samples, block.status))
        for ours, theirs in zip(done.results.estimates, expected.results.estimates, strict=True):
            assert ours.amplitude_uv == pytest.approx(theirs.amplitude_uv, rel=1e-3)


def test_flush_gives_the_rest_of_the_signal():
    case = next(iter(CASES))
    done = run(CASES[case][0], whole(case)[0], signal=True)
    done.events += done.engine.flush()
    assert len(done.signal_uv) == -(-len(whole(case)[0].samples) // done.signals[0].format.decimation)


def test_reading_the_results_after_every_block_changes_nothing_and_never_shows_half_a_fit():
    plan = plan_of(*(assr(500, hz) for hz in (34, 38, 42)))
    blocks = list(cut(record(make_head("long", 3), plan, 7, 32_768), [128]))
    unread, engine, events, readings = run(plan, *blocks, signal=True), Engine(plan), [], []
    for block in blocks:
        events += engine.push(block)
        readings.append(engine.results().estimates)
    read = Run(engine, events)
    assert (read.results, updates(read)) == (unread.results, updates(unread))
    assert np.array_equal(read.signal_uv, unread.signal_uv)

    # Where no epoch came between two readings, only a fit can have changed them, and then it changed all.
    refitted = [
        [old.amplitude_uv != new.amplitude_uv for old, new in zip(before, after, strict=True)]
        for before, after in pairwise(readings)
        if before != after and [each.epochs for each in before] == [each.epochs for each in after]
    ]
    assert len(refitted) > 1
    assert all(map(all, refitted))
