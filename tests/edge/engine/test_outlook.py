"""A condition's evidence and time left, against when the end really comes."""

import numpy as np
import pytest

from edge.engine import Engine
from protocol import Block, Plan, Stream
from protocol.results.events import EstimateUpdate
from tests.edge.daemon.rig import SEGMENT, cut

RATE_HZ = 512


def course(amplitude_uv, seed, epochs=300, segment=SEGMENT, **detection):
    """Pairs of seconds and the condition, for a 40 Hz cosine in white noise of 0.14 µV an epoch."""
    index = np.arange((epochs + 1) * RATE_HZ) - RATE_HZ // 2
    values_uv = amplitude_uv * np.cos(2 * np.pi * 40 * index / RATE_HZ)
    values_uv = values_uv + np.random.default_rng(seed).normal(0, 1.6, len(index))
    status = ((index % RATE_HZ < 4) & (index >= 0)).astype(np.uint32)
    whole = Block(Stream("s", float(RATE_HZ), ("A",), 1.0), 0, values_uv.astype(np.float32)[:, None], status)
    engine = Engine(Plan(trial=[{"trigger": 1, "segment": [segment]}], detection=detection), signal=False)
    found = []
    for block in cut(whole, RATE_HZ):
        updates = [each for each in engine.push(block) if isinstance(each, EstimateUpdate)]
        found += [(block.next_sample / RATE_HZ, each.conditions[0]) for each in updates]
        if found and found[-1][1].time_left_s == 0:
            break
    return found


@pytest.mark.parametrize(("amplitude_uv", "end"), [(0.06, "detection"), (0.0, "ruling_out")])
def test_halfway_there_the_time_left_is_within_a_factor_of_two(amplitude_uv, end):
    factors = []
    for seed in range(7):
        found = course(amplitude_uv, seed, rule_out_uv=0.045)
        (half_s, halfway), (end_s, last) = found[len(found) // 2], found[-1]
        assert (last.awaits, last.time_left_s, last.detected) == (end, 0, end == "detection")
        factors.append((halfway.time_left_s or np.inf) / (end_s - half_s))
    assert 0.5 < np.median(factors) < 2


def test_the_evidence_passes_one_just_when_the_condition_is_significant():
    known = [each for _, each in course(0.06, 0, rule_out_uv=0.01) if each.evidence is not None]
    assert [each.evidence > 1 for each in known] == [each.significant for each in known]
    assert {each.significant for each in known} == {True, False}


def test_a_bound_that_is_hours_away_gives_no_time():
    last = course(0.0, 0, epochs=200, rule_out_uv=0.002)[-1][1]
    assert (last.awaits, last.time_left_s) == (None, None)


@pytest.mark.parametrize("keys", [{"control": True}, {"current_ua": 0}])
def test_a_silent_control_is_not_expected_to_respond(keys):
    def awaited(segment):
        return {each.awaits for _, each in course(0.0, 0, 60, segment, rule_out_uv=0.045)}

    assert "detection" in awaited(SEGMENT)
    assert awaited(SEGMENT | keys) == {None, "ruling_out"}
