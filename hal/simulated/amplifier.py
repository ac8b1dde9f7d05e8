"""An amplifier that records a simulated head while a plan is played to it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from hal.simulated.head import Head
from hal.simulated.noise import HYPER_RATE_HZ
from hal.simulated.physiology import points_down, with_currents
from hal.simulated.recorder import LOOKAHEAD_S, HeadRecorder
from hal.simulated.schedule import Schedule
from hal.simulated.second_implant import with_declared_implants
from hal.stimulator.timeline import PulseQueue
from hal.stimulator.train import Train
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.wire.block import Block, Stream, part_of

_STEP_VALUES = 2**18  # stays in the processor's cache


@dataclass(frozen=True)
class SimulatedAmplifier:
    """Every call of `blocks` gives the same recording, whatever `block_samples` is."""

    head: Head
    plan: Plan
    schedule: Schedule
    sample_rate_hz: float = HYPER_RATE_HZ
    block_samples: int = 1024
    seed: int = 0

    def __post_init__(self) -> None:
        if self.block_samples < 1:
            raise InputError(f"a block has 1 sample or more, not {self.block_samples}")
        if self.schedule.lead_in_s < LOOKAHEAD_S:
            raise InputError(f"the lead-in must be {LOOKAHEAD_S} s or more")

    @property
    def stream(self) -> Stream:
        """What the blocks share."""
        return self._recorder().stream

    @property
    def samples_per_s(self) -> float:
        """Samples per second of the stimulator's clock, on which the schedule's times are."""
        return self.sample_rate_hz / (1 + self.head.clock_ppm * 1e-6)

    @property
    def samples(self) -> int:
        """The recording's length."""
        return math.ceil(self.schedule.duration_s(self.plan) * self.samples_per_s)

    def blocks(self) -> Iterator[Block]:
        """The recording. Only the last block can be short."""
        return reblock(self._steps(), self.block_samples)

    def record(self) -> Block:
        """The whole recording as one block, in memory."""
        return next(reblock(self._steps(), self.samples))

    def _recorder(self) -> HeadRecorder:
        step_s = min(1.0, _STEP_VALUES / (self.sample_rate_hz * min(8, len(self.head.channels))))
        head = with_declared_implants(self.head, self.plan)
        return HeadRecorder(
            head, self.sample_rate_hz, self.seed, step_s, inverted=points_down(self.plan.montage)
        )

    def _steps(self) -> Iterator[Block]:
        recorder, samples = self._recorder(), self.samples
        trains = {segment.name: Train.of(with_currents(segment, self.head)) for segment in self.plan.segments}
        timeline = PulseQueue(
            (start_s, trial.trigger, [trains[segment.name] for segment in trial.segment] * trial.repeat)
            for start_s, trial in self.schedule.trials(self.plan)
        )
        while recorder.next_sample < samples:
            block = recorder.record(*timeline.take(recorder.needed_until_s))
            yield part_of(block, 0, samples - block.first_sample)


def reblock(blocks: Iterable[Block], size: int) -> Iterator[Block]:
    """Consecutive blocks with Status, cut to one size."""
    held: list[Block] = []
    for block in blocks:
        start = 0
        while start < len(block.samples):
            first = held[0].first_sample if held else block.first_sample + start
            stop = first + size - block.first_sample
            held.append(part_of(block, start, stop))
            start = stop
            if stop <= len(block.samples):
                yield _joined(held)
                held = []
    if held:
        yield _joined(held)


def _joined(parts: list[Block]) -> Block:
    if len(parts) == 1:
        return parts[0]
    samples = np.concatenate([part.samples for part in parts], dtype=np.int32)
    status = np.concatenate([part.status for part in parts if part.status is not None])
    return Block(parts[0].stream, parts[0].first_sample, samples, status)
