"""The engine and the signal check must agree about an electrode, and with the simulator's truth."""

from dataclasses import replace

import numpy as np
import pytest

from edge.engine import Engine
from edge.engine.electrodes import is_far_noisier
from edge.signal_check.checker import SignalChecker
from hal.simulated import make_head
from tests.edge.engine.recordings import plan_of, record

RATE_HZ = 8192
PLAN = plan_of({"rate_pps": 500, "modulation_hz": 40, "measures": ["assr"]})


def judged(block):
    """The channels that the engine leaves out and the faults that the page shows; and whether each sees a link."""
    engine, checker = Engine(PLAN, signal=False), SignalChecker()
    checker.follow(PLAN)
    engine.push(block)
    warned = [each.message for each in engine.results().warnings if each.code == "bad_channel"]
    left_out = {name for message in warned for name in message.partition(":")[0].split(", ")}
    shown = {each.name: each.fault for each in checker.push(block)[-1].body.channels if each.fault}
    engine_sees_link = engine._pipeline.analysis.run.health.comparable_mastoids is None
    return left_out, shown, engine_sees_link, "linked_reference" in [each.code for each in checker.advice]


def recorded(**changes):
    return record(make_head("short", 8, blinks_per_min=0, muscle_per_min=0, **changes), PLAN, 7, RATE_HZ)


@pytest.mark.parametrize("faults", [{}, {"P9": "noisy"}, {"P9": "flat", "Cz": "noisy"}])
def test_both_name_the_faulty_electrodes_and_no_others(faults):
    assert judged(recorded(faults=tuple(faults.items()))) == (set(faults), faults, False, False)


def test_the_page_names_a_channel_that_is_left_out_of_a_quiet_recording():
    """Its noise is under the limits in µV, so only the comparison with the others can name it."""
    block = recorded(scale=0.3)
    noise_uv = np.random.default_rng(0).normal(0, 0.6 * np.sqrt(RATE_HZ / 2), len(block.samples))
    block.samples[:, block.stream.channels.index("Cz")] += (noise_uv / block.stream.uv_per_count).astype(int)
    assert judged(block) == ({"Cz"}, {"Cz": "noisy"}, False, False)


@pytest.mark.parametrize("bridged", [("MaL", "MaR"), ("MaL", "MaR", "P9")])
def test_both_see_bridged_mastoids(bridged):
    left_out, shown, *links = judged(recorded(faults=tuple((name, "bridged") for name in bridged)))
    assert (left_out, links) == (set(), [True, True])
    assert shown.items() <= dict.fromkeys(bridged, "bridged").items()


def test_a_bridge_shows_although_the_mastoids_levels_drift_apart():
    block = recorded(faults=(("MaL", "bridged"), ("MaR", "bridged")))
    drift_uv = 5 * np.arange(len(block.samples)) / RATE_HZ
    drift_counts = np.outer(drift_uv / block.stream.uv_per_count, np.array(block.stream.channels) == "MaL")
    assert judged(replace(block, samples=block.samples + drift_counts.astype(np.int32)))[2:] == (True, True)


def test_channels_that_do_not_work_are_no_measure_of_the_usual_noise():
    noise = np.array([0.0] * 7 + [1, 1, 1, 2, 6])
    assert np.flatnonzero(is_far_noisier(noise, noise > 0)).tolist() == [11]
