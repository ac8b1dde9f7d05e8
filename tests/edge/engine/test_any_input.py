"""Random plans on random recordings, sound or ruined: the engine never fails, and reports only numbers."""

import json
from typing import get_args

import numpy as np
import pytest
from pydantic import ValidationError

from hal.simulated import draw_head
from protocol.errors import InputError
from protocol.plan import Method, Plan
from protocol.wire.block import Block
from tests.edge.engine.recordings import MONTAGE, record, run

METHODS = list(get_args(Method))


def random_plan(rng, channels):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def segment(name):
        return {
            "name": name,
            "duration_s": duration_s,
            "rate_pps": pick(None, 6, 37, 100, 128, 303, 500, 902, 2400, 5000),
            "modulation_hz": pick(None, None, 4, 20, 40, 50, 200),
            "whole_cycles": pick(True, False),
            "measures": [m for m in ("assr", "ffr", "abr", "acc", "acfr") if rng.random() < 0.35],
        } | pick({}, {}, {}, {"burst_pulses": 8, "burst_rate_pps": 10_000}, {"power_up_us": 100})

    while True:
        duration_s = pick(0.005, 0.03, 0.16, 0.5, 0.6)
        trial = {
            "trigger": pick(1, 1, None),
            "repeat": pick(1, 1, 3),
            "segment": [*map(segment, pick("a", "ab"))],
        }
        artifact = {
            "method": pick(*METHODS),
            "after_us": pick(1, 900, 20_000),
            "before_us": pick(0, 100, 5000),
        }
        artifact |= {"sweep_us": pick([], [100, 2000]), "dss": channels > 8, "blinks": pick(True, False)}
        epochs = {"reject": pick("fraction", "log_rms"), "average": pick("plain", "weighted")}
        fields = {
            "montage": MONTAGE if channels > 1 else {},
            "trial": [trial],
            "artifact": artifact,
            "epochs": epochs,
        }
        try:
            if (plan := Plan.model_validate(fields)).segments[0].measures:
                return plan
        except ValidationError:
            continue


def ruined(rng, block):
    samples, kind = block.samples.copy(), rng.integers(8)
    if kind == 0:
        samples[:] = 0
    elif kind == 1:
        samples[:] = rng.integers(-(2**31), 2**31, samples.shape)
    elif kind == 2:
        samples[:] = samples[:, :1]
    elif kind == 3:
        samples = np.where(rng.random(samples.shape) < 1e-5, np.nan, samples).astype(np.float32)
    elif kind == 4:
        samples[len(samples) // 3 :, -1] = 2**23 - 1
    return Block(block.stream, 0, samples, block.status)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(40))
def test_the_engine_takes_anything(seed):
    rng = np.random.default_rng(seed)
    channels, rate_hz = (
        rng.choice([1, 3, 3, 12]),
        float(rng.choice([256, 1000, 4096, 16_384, 44_100, 131_072])),
    )
    while True:
        plan = random_plan(rng, channels)
        try:
            block = record(
                draw_head(seed, channels), plan, min(14, int(5 / plan.trial[0].duration_s) + 4), rate_hz
            )
            break
        except InputError:  # the simulator can't play pulses that overlap
            continue
    done = run(plan, ruined(rng, block), signal=True)
    json.dumps(done.results.model_dump(), allow_nan=False)
    assert {(e.segment, e.measure) for e in done.results.estimates} == {
        (s.name, m) for s in plan.segments for m in s.measures
    }
    assert all(
        np.isfinite(frame).all() for picture in done.engine.pictures() for frame in picture.arrays.values()
    )
    assert np.isfinite(done.signal_uv).all()
