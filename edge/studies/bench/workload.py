"""What every benchmark runs: 8 channels at 262,144 Hz in blocks of 1,024, with the long tail and `auto`."""

import math
from collections.abc import Iterator
from itertools import islice

from edge.studies.validation import protocols
from hal.simulated import Schedule, SimulatedAmplifier, make_head
from protocol.base import Lenient
from protocol.plan import Plan
from protocol.wire.block import Block

RATE_HZ, BLOCK_SAMPLES, CHANNELS = 262_144.0, 1024, 8
PLANS = {"900 pps eASSR": protocols.assr((40,)), "128/233 pps eFFR": protocols.ffr((128, 233))}


class Measurement(Lenient):
    """One measurement."""

    workload: str
    label: str
    value: float
    unit: str
    at_most: float | None = None
    at_least: float | None = None

    @property
    def met(self) -> bool | None:
        """None where there is no target."""
        if self.at_most is not None:
            return self.value <= self.at_most
        return None if self.at_least is None else self.value >= self.at_least


def amplifier(
    plan: Plan, seconds: float, channels: int = CHANNELS, rate_hz: float = RATE_HZ
) -> SimulatedAmplifier:
    """A recording of at least this length."""
    schedule = Schedule(math.ceil(seconds / sum(trial.duration_s for trial in plan.trial)))
    return SimulatedAmplifier(make_head("long", channels), plan, schedule, rate_hz, BLOCK_SAMPLES)


def batches(blocks: Iterator[Block], count: int) -> Iterator[list[Block]]:
    """Blocks made ahead, so that making them isn't timed."""
    while batch := list(islice(blocks, count)):
        yield batch


def memory_mb(pid: int | str = "self", field: str = "VmRSS") -> float:
    """Resident memory, or with `VmHWM` its peak. 0 for a process that has ended."""
    with open(f"/proc/{pid}/status") as status:
        return next((int(line.split()[1]) for line in status if line.startswith(field)), 0) * 1024 / 1e6
