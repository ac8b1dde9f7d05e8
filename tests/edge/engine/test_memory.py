"""The figure that a plan is refused by, against what the engine really allocates."""

import gc
import tracemalloc

import pytest

from edge.engine import Engine
from edge.engine.memory import peak_mb
from edge.plans import PlanFile
from hal.simulated import Schedule, SimulatedAmplifier, make_head
from protocol import Plan, Stream

SLOW = [{"duration_s": 0.25, "rate_pps": 80 + 2 * step, "measures": ["abr", "ffr"]} for step in range(2)]
MODULATED = [
    {"duration_s": 0.5, "rate_pps": 500, "modulation_hz": 30 + step, "measures": ["assr", "acc"]}
    for step in range(3)
]
CASES = {
    "a fit for each rate": (SLOW, {}, 16, 16_384),
    "a method beside auto, and a sweep": (SLOW, {"method": "neutralised", "sweep_us": [500, 900]}, 8, 65_536),
    "a cap": (MODULATED, {"dss": True, "blinks": True}, 32, 8192),
    "sound": ([{"duration_s": 0.5, "modulation_hz": 40, "measures": ["assr", "acc"]}], {}, 64, 1024),
    "a long train": ([{"duration_s": 10, "rate_pps": 1000, "measures": ["acc"]}], {}, 16, 8192),
}


@pytest.mark.parametrize("case", CASES)
def test_the_figure_covers_the_peak_without_doubling_it_and_nothing_outlives_the_engine(case):
    segments, artifact, channels, rate_hz = CASES[case]
    trials = [{"trigger": n + 1, "segment": [each | {"name": str(n)}]} for n, each in enumerate(segments)]
    plan = Plan(montage={"reference": "Fz", "ipsi": "MaL", "contra": "MaR"}, trial=trials, artifact=artifact)
    epochs = 3 if case == "a long train" else 7
    blocks = list(
        SimulatedAmplifier(make_head("long", channels), plan, Schedule(epochs=epochs), rate_hz).blocks()
    )
    tracemalloc.start()
    try:
        engine = Engine(plan)
        for block in blocks:
            engine.push(block)
        assert engine.results().estimates[0].epochs == epochs
        del engine
        gc.collect()
        left_mb, measured_mb = (size / 1e6 for size in tracemalloc.get_traced_memory())
    finally:
        tracemalloc.stop()
    assert measured_mb <= peak_mb(plan, block.stream) <= 2 * measured_mb
    assert left_mb < 0.05 * measured_mb


@pytest.mark.parametrize("name", ["gransier-2020-modulation-depth", "undurraga-2021-modulation-acc-126"])
@pytest.mark.parametrize(("channels", "rate_hz"), [(8, 262_144.0), (72, 16_384.0)])
def test_the_largest_example_plans_fit_the_service_on_the_papers_rigs(name, channels, rate_hz):
    stream = Stream("", rate_hz, tuple(map(str, range(channels))), 1.0)
    assert peak_mb(PlanFile.load(name).plan, stream) < 600
