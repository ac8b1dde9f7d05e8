"""The daemon's stimulation ops, a faulty link and the simulated device, on a clock that tests move."""

import json
from collections import Counter
from itertools import count

import pytest

from edge.daemon.control import Control
from edge.daemon.stimulation import Stimulation
from edge.engine.feasibility import check_feasible
from hal.simulated.rig import SimulatedDevice
from hal.stimulator.adapter import Adapter
from hal.stimulator.controller import Controller
from hal.stimulator.log import StimulusLog
from hal.stimulator.profiles import PROFILES
from protocol.adapter import AdapterReply
from protocol.errors import InputError
from protocol.results import Results
from protocol.wire import codec
from tests.hal.stimulator.eeg import Eeg

STEP_S = 1 / 32
DEVICE_LEASE_S = TIMEOUT_S = 1.0
CEILING = {
    "electrode": 1,
    "ceiling_ua": 400,
    "start_ua": 200,
    "rate_pps": 900,
    "phase_us": 25,
    "burst_pulses": 1,
}
LIMITS = {"listener": "test", "electrode_area_mm2": 0.15, "ceiling": [CEILING]}


def plan_with(*changes):
    usual = {"duration_s": 0.5, "rate_pps": 500, "electrode": 1, "current_ua": 150}
    segments = [{"name": f"s{index}", **usual, **each} for index, each in enumerate(changes or [{}])]
    return {"trial": [{"trigger": 1, "segment": segments}]}


class Wire:
    """A stimulator whose requests can be lost, held back and repeated."""

    def __init__(self, lab, profile):
        self.profile, self._lab = PROFILES[profile], lab
        self.mode, self.sent, self.held, self._replies = "up", [], [], []

    def send(self, request):
        frame = codec.pack(request.model_dump(mode="json"))
        if request.op != "state":
            self.sent.append(frame)
        if self.mode == "held":
            self.held.append(frame)
        elif self.mode != "down":
            self.deliver(frame)

    def deliver(self, frame):
        reply = AdapterReply.model_validate(codec.unpack(self._lab.adapter.answer(frame), "the reply"))
        if self.mode != "deaf":
            self._replies.append(reply)

    def receive(self):
        replies, self._replies = self._replies, []
        return replies

    def close(self):
        pass


class CountingDevice(SimulatedDevice):
    """Counts the starts of each stimulus, which is named by its first segment up to any dot.

    `stuck` makes its `stop` raise ("raises") or do nothing ("ignores").
    """

    def __init__(self, profile):
        super().__init__(profile)
        self.starts, self.stuck = Counter(), None

    def stop(self):
        if self.stuck == "raises" and self.playing():
            raise OSError("USB write failed")
        if not self.stuck:
            super().stop()

    def start(self, program):
        self.starts[program.trials[0].tables[0].segment.name.split(".")[0]] += 1
        super().start(program)


class Host:
    """Runs that analyse nothing."""

    def __init__(self, state_dir):
        self.state_dir, self.run_id, self.extension = state_dir, None, None
        self.plans, self.published, self.warnings = [], [], []
        self.makes_epochs, self._epochs = True, 0

    @property
    def epochs(self):
        self._epochs += self.makes_epochs
        return self._epochs

    def check_feasible(self, plan, stream):
        check_feasible(plan, stream)

    def start_run(self, plan, *, label=""):
        if self.run_id:
            raise InputError("a run is going", "run_active")
        self.plans.append(plan)
        self.run_id = str(len(self.plans))
        return self.run_id

    def events(self, block):
        return []

    def snapshot(self):
        return Results()

    def averages(self):
        return []

    def stop_run(self):
        self.extension.on_run_end(self.run_id)
        self.run_id = None
        return self.snapshot()

    def publish(self, topic, body):
        self.published.append((topic, body))

    def warn(self, code, message):
        self.warnings.append(code)

    announce_from_thread = warn


class Lab:
    def __init__(self, folder, profile="cic4", host=None, step_s=STEP_S, eeg=None):
        self.device = CountingDevice(profile)
        self.adapter = Adapter(self.device)
        self.host = host or Host(folder)
        self.delivered, self.samples_flow, self.lease = [], True, None
        self.after_step = lambda: None
        self.eeg = eeg or Eeg(self.device.clock_s())
        self._step_s, self._ids = step_s, count()
        self.start_daemon(profile)
        self.wait(max(0.4, 4 * step_s))

    def start_daemon(self, profile=None):
        self.wire = Wire(self, profile or self.device.profile)
        log = StimulusLog(self.host.state_dir / "stimuli.jsonl")
        controller = Controller(self.wire, log, DEVICE_LEASE_S, TIMEOUT_S, self.device.clock_s)
        self.daemon = self.host.extension = Stimulation(self.host, controller)
        self.host.run_id = None
        self.forget_replies()

    def restart_daemon(self, crash):
        """After a crash the device is told nothing, and only what was on its way to the disk is stored."""
        if crash:
            self.daemon._store.close()
        else:
            self.daemon.close()
        self.daemon = self.lease = None
        self.wait(1.5)
        self.start_daemon()
        self.wait(1.5)

    def forget_replies(self):
        async def on_this_thread(call):
            return call()

        async def pause():
            self.step()

        self._control = Control(self.daemon.ops(), on_this_thread, pause)

    @property
    def now_s(self):
        return self.device.clock_s()

    @property
    def last_pulse_s(self):
        return self.delivered[-1].onsets_s[-1]

    def request(self, op, **fields):
        return {"id": f"request {next(self._ids)}", "op": op, **fields}

    def send(self, request):
        """As the control thread would. Waiting only moves the lab on, so the reply needs no event loop."""
        frames = [memoryview(codec.pack(request))]
        if (op := self._control.heading(frames).op) and op.at_once:
            op.at_once()
        with pytest.raises(StopIteration) as answered:
            self._control.answer(frames).send(None)
        reply = codec.unpack(answered.value.value, "the reply")
        assert reply["ok"] or reply["error"]["code"] != "internal"
        return reply

    def ask(self, op, **fields):
        reply = self.send(self.request(op, **fields))
        if not reply["ok"]:
            raise InputError(reply["error"]["message"], reply["error"]["code"])
        return reply["result"]

    def arm(self, limits=LIMITS, lease_s=2.0):
        self.lease = self.ask("arm", limits=limits, lease_s=lease_s)["lease"]

    def play(self, plan=None, epochs=100, **fields):
        if self.host.run_id:
            self.host.stop_run()
        return self.ask("play", lease=self.lease, plan=plan or plan_with(), epochs=epochs, **fields)

    def play_out(self, plan, epochs):
        """Play until the stimulus has ended, for whatever reason, and return the stimulator's status."""
        self.play(plan, epochs)
        while (status := self.ask("stimulator"))["state"] == "playing":
            self.wait(4 * self._step_s)
        return status

    def log(self):
        lines = (self.host.state_dir / "stimuli.jsonl").read_text().splitlines()
        return list(map(json.loads, lines))

    def wait(self, seconds, renewing=True):
        for _ in range(round(seconds / self._step_s)):
            if renewing and self.lease and self.daemon:
                self.send(self.request("renew", lease=self.lease))
            self.step()

    def step(self):
        self.adapter.watch()
        trains, marks = self.device.advance(self.now_s + self._step_s)
        trains = [train for train in trains if len(train.onsets_s)]
        self.delivered += trains
        block = self.eeg.record(self.now_s, trains, marks)
        self.after_step()
        if self.daemon:
            if self.samples_flow:
                self.daemon.on_block(block, self.host.events(block))
            self.daemon.on_tick(self.now_s)
