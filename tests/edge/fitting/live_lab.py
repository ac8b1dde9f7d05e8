"""A lab with the real engine and the full simulator, whose recording can be spoilt at any moment."""

from itertools import count

import numpy as np

from edge.engine import Engine
from edge.engine.engine import averages_of
from hal.simulated.recorder import UV_PER_COUNT, HeadRecorder
from protocol.errors import InputError
from protocol.results import Notice
from protocol.wire.block import RAIL_24_BIT_COUNTS, Block
from tests.hal.stimulator.lab import Host, Lab

RATE_HZ, STEP_S = 16_384, 1 / 8
RECORDING_FAULTS = ("reference off", "mastoids flat", "coil off", "gain down", "gain halved", "gain up")
GAINS = {"gain down": 1 / 8, "gain halved": 1 / 2, "gain up": 2}
ENGINE_SEES_A_MUSCLE = "the engine sees a muscle"
_TWITCH_MS = np.arange(round(0.011 * RATE_HZ)) / RATE_HZ * 1000
_TWITCH_UV = 16.5 * (_TWITCH_MS - 6.5) / 0.7 * np.exp(-(((_TWITCH_MS - 6.5) / 0.7) ** 2) / 2)


class SimulatedEeg:
    """`fault` is one of `RECORDING_FAULTS`. Each pulse above `twitch_above_ua` gives a twitch of 20 µV."""

    def __init__(self, head, seed):
        self._recorder = HeadRecorder(head, RATE_HZ, seed, STEP_S, inverted=True)
        self._column = {name: column for column, name in enumerate(head.channels)}
        self.fault, self.twitch_above_ua = None, np.inf
        self.step_s = self._recorder.step_samples / self._recorder.samples_per_s
        self._twitches_uv = np.zeros(3 * self._recorder.step_samples)

    def record(self, until_s, trains, marks):
        trains = [] if self.fault == "coil off" else trains
        block = self._recorder.record(trains, marks)
        counts, column = block.counts().astype(float), self._column
        counts[:, column["MaL"]] += self._twitch_uv(trains, block) / UV_PER_COUNT
        counts *= GAINS.get(self.fault, 1)
        if self.fault == "reference off":
            counts[:, column["Fz"]] = RAIL_24_BIT_COUNTS
        elif self.fault == "mastoids flat":
            counts[:, [column["MaL"], column["MaR"]]] = 0
        counts = np.rint(counts).clip(-RAIL_24_BIT_COUNTS, RAIL_24_BIT_COUNTS).astype(np.int32)
        return Block(block.stream, block.first_sample, counts, block.status)

    def _twitch_uv(self, trains, block):
        ahead_uv, length = self._twitches_uv, len(block.samples)
        for train in trains:
            for onset_s in train.onsets_s[train.leads & (train.currents_ua > self.twitch_above_ua)]:
                at = round(onset_s * self._recorder.samples_per_s) - block.first_sample
                ahead_uv[at : at + len(_TWITCH_UV)] += _TWITCH_UV
        self._twitches_uv = np.append(ahead_uv[length:], np.zeros(length))
        return ahead_uv[:length]


class EngineHost(Host):
    """Each run has an engine of its own, as in the daemon."""

    def __init__(self, state_dir):
        super().__init__(state_dir)
        self._engine, self._run_ids = None, count(1)
        self.on_warning = lambda code, message: None

    @property
    def epochs(self):
        return self._engine.progress().epochs if self.run_id else 0

    def start_run(self, plan, *, label=""):
        if self.run_id:
            raise InputError("a run is going", "run_active")
        self._engine, self.run_id = Engine(plan, signal=False), str(next(self._run_ids))
        return self.run_id

    def events(self, block):
        events = self._engine.push(block) if self.run_id else []
        if any(isinstance(each, Notice) and each.code == "myogenic" for each in events):
            self.warnings.append(ENGINE_SEES_A_MUSCLE)
            self.on_warning(ENGINE_SEES_A_MUSCLE, "")
        return events

    def snapshot(self):
        return self._engine.results()

    def averages(self):
        return averages_of(self._engine)

    def warn(self, code, message):
        super().warn(code, message)
        if self.run_id:
            self._engine.warn(code, message)
        self.on_warning(code, message)


def live_lab(folder, head, seed=0, profile="cic4"):
    eeg = SimulatedEeg(head, seed)
    return Lab(folder, profile, EngineHost(folder), eeg.step_s, eeg)
