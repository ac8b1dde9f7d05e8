"""A simulated stimulator that drives a simulated head."""

from collections.abc import Callable, Iterator

import numpy as np

from hal.simulated.head import Head
from hal.simulated.recorder import LOOKAHEAD_S, HeadRecorder
from hal.stimulator.adapter import Adapter, Device
from hal.stimulator.profiles import PROFILES
from hal.stimulator.timeline import PulseQueue, TimedTrial
from hal.stimulator.train import Mark, Train
from protocol.adapter import Program, PulseTable
from protocol.plan import Segment
from protocol.wire.block import Block


class SimulatedDevice(Device):
    """Plays pulse tables on a clock that moves only by `advance`."""

    can_alternate = True

    def __init__(self, profile: str) -> None:
        self.profile = profile
        self._now_s = LOOKAHEAD_S
        self._timeline = PulseQueue()

    def start(self, program: Program) -> None:
        """Begin at the present moment."""
        self._timeline = PulseQueue(self._trials(program, self._now_s))

    def stop(self) -> None:
        """Drop what is left."""
        self._timeline = PulseQueue()

    def playing(self) -> bool:
        """Whether anything is left."""
        return not self._timeline.finished

    def clock_s(self) -> float:
        """How far it has advanced."""
        return self._now_s

    def advance(self, until_s: float) -> tuple[list[Train], list[Mark]]:
        """Move the clock on, and return what was delivered meanwhile."""
        self._now_s = until_s
        return self._timeline.take(until_s)

    def _trials(self, program: Program, start_s: float) -> Iterator[TimedTrial]:
        tick_s, ticks = program.tick_us / 1e6, 0
        trains = [[self._train(table, tick_s) for table in trial.tables] for trial in program.trials]
        for _ in range(program.epochs):
            for trial, own in zip(program.trials, trains, strict=True):
                yield start_s + ticks * tick_s, trial.trigger, own * trial.repeat
                ticks += trial.duration_ticks + program.pause_ticks

    def _train(self, table: PulseTable, tick_s: float) -> Train:
        onsets_s = np.array(table.onset_ticks) * tick_s
        # A polarity is named for the first of two phases, and for the second of four.
        sign = table.phases[len(table.phases) // 2 - 1].sign if table.phases else 0
        return Train(
            table.segment,
            start_s=0.0,
            from_s=0.0,
            until_s=table.duration_ticks * tick_s,
            onsets_s=onsets_s,
            signs=np.where(table.inverted or np.zeros(len(onsets_s), np.bool_), -sign, sign),
            currents_ua=PROFILES[self.profile].table_currents_ua(table.levels),
            electrodes=np.full(len(onsets_s), table.electrode or 0),
            leads=np.arange(len(onsets_s)) % table.burst_pulses == 0,
        )


class SimulatedRig:
    """The reference adapter, a simulated device, a head and its amplifier, moved on one step at a time.

    As on a real head, wave V points down at a mastoid against Fz.
    """

    def __init__(
        self,
        head: Head,
        profile: str,
        sample_rate_hz: float,
        seed: int,
        step_s: float,
        stream_id: str | None = None,
        on_delivery: Callable[[Train], None] | None = None,
    ) -> None:
        self.device = SimulatedDevice(profile)
        self.adapter = Adapter(self.device)
        self._recorder = HeadRecorder(head, sample_rate_hz, seed, step_s, stream_id, inverted=True)
        self._on_delivery = on_delivery

    @property
    def next_s(self) -> float:
        """What the device's clock will read after the next step."""
        return self._recorder.needed_until_s

    def step(self) -> Block:
        """Deliver and record one step."""
        self.adapter.watch()
        trains, marks = self.device.advance(self.next_s)
        if self._on_delivery:
            for train in trains:
                self._on_delivery(train)
        return self._recorder.record(trains, marks)


def warm_up() -> None:
    """Do the work of a first recording, which would otherwise stall the first stimulus."""
    train = Train.of(Segment(name="any", duration_s=0.01, rate_pps=100, current_ua=500))
    HeadRecorder(Head(), 1024, 0, 0.1).record([train.delayed(LOOKAHEAD_S)], [])
