"""Short recordings for the engine's tests, and ways to cut, spoil and run them."""

from dataclasses import dataclass, field

import numpy as np

from edge.engine import Engine
from hal.simulated import Schedule, SimulatedAmplifier
from protocol.plan import Plan
from protocol.results.events import Signal
from protocol.wire.block import Block, part_of

MONTAGE = {"reference": "Fz", "ipsi": "MaL", "contra": "MaR"}


def plan_of(*segments, montage=MONTAGE, trigger=1, **tables):
    named = [{"name": f"s{index}", "duration_s": 0.5} | segment for index, segment in enumerate(segments)]
    return Plan.model_validate(
        {"montage": montage, "trial": [{"trigger": trigger, "segment": named}]} | tables
    )


def assr(rate_pps=900, modulation_hz=40, **keys):
    return {"rate_pps": rate_pps, "modulation_hz": modulation_hz, "measures": ["assr"]} | keys


def record(head, plan, epochs, rate_hz=65_536, seed=0, **schedule):
    return SimulatedAmplifier(head, plan, Schedule(epochs, **schedule), rate_hz, seed=seed).record()


def cut(block, sizes):
    start, turn = 0, 0
    while start < len(block.samples):
        size = sizes[turn % len(sizes)]
        yield part_of(block, start, start + size)
        start, turn = start + size, turn + 1


def copied(block):
    return Block(block.stream, block.first_sample, block.samples.copy(), block.status.copy())


def trigger_samples(block):
    return np.flatnonzero(np.diff(block.status & 0xFFFF, prepend=block.status[0] & 0xFFFF) == 1)


@dataclass
class Run:
    engine: Engine
    events: list = field(default_factory=list)

    @property
    def results(self):
        return self.engine.results()

    @property
    def warnings(self):
        return {warning.code: warning.message for warning in self.results.warnings}

    @property
    def signals(self):
        return [event for event in self.events if isinstance(event, Signal)]

    @property
    def signal_uv(self):
        return np.concatenate([signal.values_uv for signal in self.signals]).astype(float)

    def estimate(self, **wanted):
        (found,) = [e for e in self.results.estimates if all(getattr(e, k) == v for k, v in wanted.items())]
        return found


def run(plan, *blocks, signal=False):
    done = Run(Engine(plan, signal=signal))
    for block in blocks:
        done.events += done.engine.push(block)
    return done
