"""Mastoids that a lead links show any artifact alike, so their likeness must not vouch for a response."""

from dataclasses import replace

import numpy as np
import pytest

from edge.engine import Engine
from edge.studies.validation import protocols
from hal.simulated import Schedule, SimulatedAmplifier, draw_head
from hal.simulated.rigs import with_rig


@pytest.mark.parametrize(("kind", "seed"), [("power frames", 1), ("twitch", 2)])
def test_one_sided_waves_on_linked_mastoids_are_significant_but_not_detected(kind, seed):
    plan, head = protocols.ffr((128,)), with_rig(draw_head(seed, responder=False), kind, seed)
    engine, rng = Engine(plan, signal=False), np.random.default_rng(0)
    for block in SimulatedAmplifier(head, plan, Schedule(25), 32_768).blocks():
        counts = block.samples.copy()
        own_noise = rng.normal(0, 3 / block.stream.uv_per_count, (len(counts), 2))  # each input's amplifier
        counts[:, 1:3] = counts[:, 1:3].mean(axis=1, keepdims=True) + own_noise
        engine.push(replace(block, samples=counts))
    (condition,) = engine.results().conditions
    assert (condition.significant, condition.detected) == (True, False)
