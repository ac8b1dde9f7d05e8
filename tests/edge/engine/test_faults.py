from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from edge.engine import Continuity
from edge.engine.epochs.health import ChannelHealth
from edge.engine.input.channels import resolve
from edge.engine.notices import Notices
from edge.studies.validation.runs import error_uv
from hal.simulated import Truth, make_head
from protocol.plan import Montage
from protocol.results import Notice
from protocol.triggers.status_word import BATTERY_LOW, CMS_IN_RANGE
from protocol.wire.block import Block, part_of
from tests.edge.engine.recordings import assr, copied, cut, plan_of, record, run, trigger_samples

PLAN, HEAD, EPOCHS = (
    plan_of(assr()),
    make_head(assr_uv=5.0, scale=0.1, blinks_per_min=0, muscle_per_min=0),
    10,
)


@cache
def _clean():
    return record(HEAD, PLAN, EPOCHS)


@pytest.fixture
def block():
    return copied(_clean())


def inside(epoch, samples=200):
    start = trigger_samples(_clean())[epoch] + 12_000
    return slice(start, start + samples)


def check(done, code, *kept):
    assert code in done.warnings
    assert code in [event.code for event in done.events if isinstance(event, Notice)]
    assert tuple(estimate.epochs for estimate in done.results.estimates) == kept
    assert all(error_uv(estimate, Truth(HEAD, PLAN)) < 0.35 for estimate in done.results.estimates)


@pytest.mark.parametrize(("lost", "kept"), [(1, 9), (200, 9), (40_000, 8)])
def test_a_gap_costs_the_epochs_that_it_touches(block, lost, kept):
    gap = inside(4, lost)
    done = run(PLAN, part_of(block, 0, gap.start), part_of(block, gap.stop, None), signal=True)
    check(done, "gap", kept, kept)
    assert (done.engine.progress().gaps, done.engine.progress().lost_samples) == (1, lost)


def test_a_gap_spares_the_later_segments_of_its_trial():
    plan = plan_of(assr(), assr(modulation_hz=34), assr(modulation_hz=44))
    block = record(HEAD, plan, 5)
    gap = trigger_samples(block)[2] + 10_000
    estimates = run(plan, part_of(block, 0, gap), part_of(block, gap + 777, None)).results.estimates
    assert [estimate.epochs for estimate in estimates[::2]] == [4, 5, 5]
    assert all(error_uv(estimate, Truth(HEAD, plan)) < 0.35 for estimate in estimates)


def test_repeated_blocks_change_nothing(block):
    pieces = list(cut(block, [5000]))
    done = run(PLAN, *pieces[:20], pieces[19], pieces[3], *pieces[20:])
    assert done.results.estimates == run(PLAN, block).results.estimates
    assert "2 times" in done.warnings["repeated_block"]
    assert done.engine.progress().dropped_blocks == 2


def test_swapped_blocks_cost_one_epoch(block):
    pieces = list(cut(block, [1000]))
    pieces[150:152] = pieces[151], pieces[150]
    check(run(PLAN, *pieces), "out_of_order_block", 9, 9)


def test_one_stray_block_from_the_future_does_not_end_the_run(block):
    pieces = list(cut(block, [1000]))
    check(run(PLAN, *pieces[:150], replace(pieces[0], first_sample=10**12), *pieces[150:]), "gap", 9, 9)


def test_a_resent_stretch_is_never_counted_twice(block):
    pieces, continuity = list(cut(block, [1000])), Continuity()
    assert sum(continuity.check(piece).accepted for piece in pieces[:100] + pieces[:120]) == 120


def test_a_new_stream_goes_on_with_the_run_and_another_layout_is_dropped(block):
    other = replace(block, stream=replace(block.stream, id="third", sample_rate_hz=1000.0))
    done = run(
        PLAN,
        block,
        other,
        replace(record(HEAD, PLAN, EPOCHS, seed=1), stream=replace(block.stream, id="second")),
    )
    check(done, "stream_restarted", 19, 19)
    assert "stream_changed" in done.warnings


@pytest.mark.parametrize(
    ("code", "flipped"), [("cms_out_of_range", CMS_IN_RANGE), ("battery_low", BATTERY_LOW)]
)
def test_a_fault_bit_spoils_its_epoch(block, code, flipped):
    block.status[inside(2)] ^= flipped
    check(run(PLAN, block), code, 9, 9)


def test_status_words_with_only_trigger_lines_are_no_fault(block):
    block.status &= 0xFFFF
    assert [estimate.epochs for estimate in run(PLAN, block).results.estimates] == [10, 10]


@pytest.mark.parametrize(("column", "kept"), [(0, (9, 9)), (1, (9, 10))])
def test_clipping_spoils_its_channel_or_all_that_it_is_the_reference_of(block, column, kept):
    block.samples[inside(5), column] = -(2**23)
    done = run(PLAN, block)
    check(done, "clipping", *kept)
    assert block.stream.channels[column] in done.warnings["clipping"]


def test_clipping_within_the_spike_costs_nothing(block):
    level = np.median(block.samples[:, 1])
    rail = int(level + 0.7 * (block.samples[:, 1].max() - level))
    block.samples -= np.array([np.median(block.samples[:, 0]), 0, np.median(block.samples[:, 2])], np.int32)
    block.samples[:, 1] = np.minimum(block.samples[:, 1], rail) + (2**23 - 1 - rail)
    check(run(PLAN, block), "spike_clipping", 10, 10)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_what_is_no_number_spoils_its_epoch_and_not_the_signal(block, value):
    floats = Block(block.stream, 0, block.samples.astype(np.float32), block.status)
    floats.samples[inside(5), 2] = value
    done = run(PLAN, *cut(floats, [150]), signal=True)
    check(done, "not_a_number", 10, 9)
    assert np.ptp(done.signal_uv[2000:, 1]) < 1000


def test_a_flat_channel_is_named_and_gives_no_estimate(block):
    block.samples[:, 2] = 1234
    done = run(PLAN, block)
    assert "MaR" in done.warnings["flat_channel"]
    assert "MaR" in done.warnings["bad_channel"]
    assert [(e.epochs, e.amplitude_uv is None) for e in done.results.estimates] == [(10, False), (0, True)]


@pytest.mark.parametrize(("after_samples", "kept"), [(300, 10), (12_000, 9), (31_000, 9)])
def test_a_doubled_trigger_costs_at_most_its_epoch(block, after_samples, kept):
    block.status[trigger_samples(block)[4] + after_samples :][:20] |= 1
    check(run(PLAN, block), "doubled_trigger", kept, kept)


def test_a_missing_trigger_costs_its_epoch(block):
    block.status[trigger_samples(block)[5] :][:1000] &= ~np.uint32(1)
    check(run(PLAN, block), "missing_trigger", 9, 9)


def test_a_code_that_never_occurs_lists_those_that_do(block):
    assert run(plan_of(assr(), trigger=7), block).warnings["trigger_not_found"].endswith("that do are 1")


@pytest.mark.parametrize(("faulty", "noisy", "good"), [((0, 3), (0, 3), True), ((0, 3), (3, 6), False)])
def test_a_channel_is_left_out_only_with_a_warning_and_an_epoch_counts_once(faulty, noisy, good):
    health = ChannelHealth(resolve(Montage(), tuple("ABCDE")))
    for epoch in range(10):
        valid, power_uv2 = np.ones(5, bool), np.ones(5)
        valid[0], power_uv2[0] = epoch not in range(*faulty), 100 if epoch in range(*noisy) else 1
        health.add(SimpleNamespace(valid=valid, noise_power_uv2=power_uv2, grid=SimpleNamespace(pulsed=True)))
    assert health.good.tolist() == [good, True, True, True, True]
    assert [each.message[:2] for each in health.notices()] == ([] if good else ["A:"])


def test_a_fact_is_said_once_however_many_warnings_came_before():
    notices = Notices()
    for subject in range(300):
        notices.add("gap", "a gap", str(subject))
    for _ in range(3):
        notices.once("off_rate", "a fact", "s0")
    assert notices.events()[-1].message == "a fact"
