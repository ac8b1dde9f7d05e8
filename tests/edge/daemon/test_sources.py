"""One source is followed. A restart loses nothing, and a stray never reaches the run."""

import random
from dataclasses import replace

import numpy as np
import pytest

from edge.daemon.sources import Sources
from edge.storage.store import RunStore
from protocol import Block, Stream
from tests.edge.daemon.rig import PLAN, assert_finds_the_tone, cut, tone, wait_until

AMPLIFIER = Stream("amp", 1000.0, ("A",), 1.0)
OTHERS = {
    "another id": replace(AMPLIFIER, id="replay"),
    "another rate": replace(AMPLIFIER, sample_rate_hz=500.0),
    "the very same header": AMPLIFIER,
}


def sent(stream, connection, from_s, until_s, every_s, first=0, size=10):
    """Arrivals of one source. Its samples hold its connection's number."""
    samples = np.full((size, 1), connection, np.int32)
    return [
        (float(at_s), Block(stream, first + size * count, samples), connection)
        for count, at_s in enumerate(np.arange(from_s, until_s, every_s))
    ]


def taken(*arrivals, in_run=True):
    """By connection, the first sample of each block that is taken; and the strays that were named."""
    strays, blocks = [], []
    sources = Sources(2.0, lambda stray, _: strays.append(stray))
    sources.in_run = in_run
    for at_s, block, connection in sorted(
        (each for one in arrivals for each in one), key=lambda each: each[0]
    ):
        blocks += sources.release(at_s)
        blocks += sources.offer(block, connection, at_s)
    blocks += sources.release(at_s + 3)
    return [(int(block.samples[0, 0]), block.first_sample) for block in blocks], strays


def all_of(*arrivals):
    return [(connection, block.first_sample) for one in arrivals for _, block, connection in one]


@pytest.mark.parametrize("other", OTHERS)
@pytest.mark.parametrize("seed", range(10))
def test_a_stray_at_any_pace_is_dropped_and_named_once(other, seed):
    chance = random.Random(seed)
    first = sent(AMPLIFIER, 1, 0, 10, every_s=chance.choice([0.004, 0.05, 1.0]))
    stray = sent(OTHERS[other], 2, chance.uniform(2, 8), 12, chance.choice([0.001, 0.3]), first=10**6)
    assert taken(first, stray) == (all_of(first), [OTHERS[other]])


@pytest.mark.parametrize("other", OTHERS)
@pytest.mark.parametrize("pause_s", [0.0, 0.1, 5.0])
def test_a_source_that_replaces_the_first_loses_nothing(other, pause_s):
    first, second = sent(AMPLIFIER, 1, 0, 2, 0.01), sent(OTHERS[other], 2, 2 + pause_s, 8, 0.01, first=5)
    assert taken(first, second) == (all_of(first, second), [])


def test_a_first_source_that_had_only_stalled_gets_its_place_back():
    before, after = sent(AMPLIFIER, 1, 0, 1, 0.01), sent(AMPLIFIER, 1, 3, 5, 0.01, first=1000)
    found, strays = taken(before, after, sent(OTHERS["another id"], 2, 1.5, 5, 0.01))
    assert ([each for each in found if each[0] == 1], found[-200:]) == (all_of(before, after), all_of(after))
    assert len(strays) == 1


def test_between_runs_a_stray_is_followed_once_the_first_has_gone():
    first, stray = sent(AMPLIFIER, 1, 0, 2, 0.01), sent(OTHERS["another id"], 2, 1, 8, 0.01)
    assert taken(first, stray, in_run=False)[0][-300:] == all_of(stray)[-300:]


def test_a_newcomer_is_held_in_bounded_memory():
    sources, large = Sources(2.0, pytest.fail), np.zeros((65_536, 64), np.int32)
    sources.in_run = True
    sources.offer(Block(AMPLIFIER, 0, large), 1, 0.0)
    for count in range(2):
        assert not sources.is_full(0.01)
        assert not sources.offer(Block(OTHERS["another id"], count * 65_536, large), 2, 0.01)
    assert (sources.is_full(0.01), sources.is_full(1.0), len(sources.release(1.0))) == (True, False, 2)


@pytest.mark.parametrize("rate_hz", [1024, 512])
def test_a_real_recording_goes_on_whole_and_in_one_file_beside_a_stray(daemon, rate_hz):
    whole, stray = tone(12), tone(12, rate_hz=rate_hz, seed=1)
    stray.samples[:] *= 7
    ours, theirs = cut(whole, 128), cut(stray, 16)
    with daemon.client() as client, daemon.sender() as first, daemon.sender() as second:
        run, dropped = client.start(PLAN, record=True), client.status().dropped_blocks
        first.send(ours[0])
        client.wait_for_sample(128, stream=whole.stream.id)
        for block, other in zip(ours[1:], theirs, strict=False):
            first.send(block)
            second.send(other)
        status = client.wait_for_sample(whole.next_sample, stream=whole.stream.id)
        wait_until(lambda: client.status().dropped_blocks == dropped + len(ours) - 1)
        results = client.stop()
    assert status.recording
    assert_finds_the_tone(results)
    assert [warning.code for warning in results.warnings] == ["stray_source"]
    stored = RunStore(daemon.state_dir).get(run)
    assert [path.name for path in stored.folder.glob("*.bdf")] == ["raw-001.bdf"]
    np.testing.assert_array_equal(np.concatenate([block.samples for block in stored.blocks()]), whole.samples)
