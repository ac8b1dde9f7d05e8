"""A fitting's closed loop in one process, without sockets: the same gate, adapter and engine, but faster."""

import tempfile
from pathlib import Path

from edge.engine import Engine
from edge.engine.engine import averages_of
from edge.engine.results.averages import Average
from edge.fitting.fitter import Fitter
from hal.simulated.rig import SimulatedRig
from hal.stimulator.backends import LocalStimulator
from hal.stimulator.controller import Controller
from hal.stimulator.log import StimulusLog
from hal.stimulator.profiles import PROFILES
from protocol.plan import Plan
from protocol.results import Results
from protocol.results.events import Event
from protocol.stimulation import Limits
from protocol.stimulation.fitting import FitResult, FitSettings
from protocol.wire.block import Block

_LEASE_S = 2.0


class _Runs:
    def __init__(self) -> None:
        self.run_id: str | None = None
        self._engine: Engine | None = None
        self._count = 0

    def start_run(self, plan: Plan, *, label: str = "") -> str:
        self._count += 1
        self._engine, self.run_id = Engine(plan, signal=False), str(self._count)
        return self.run_id

    def push(self, block: Block) -> list[Event]:
        return self._engine.push(block) if self._engine else []

    def snapshot(self) -> Results:
        return self._engine.results() if self._engine else Results()

    def averages(self) -> list[Average]:
        return averages_of(self._engine) if self._engine else []

    def stop_run(self) -> Results:
        results, self._engine, self.run_id = self.snapshot(), None, None
        return results


def fit_offline(
    rig: SimulatedRig, limits: Limits, settings: FitSettings, earlier: FitResult | None = None
) -> FitResult:
    """Run a whole fitting on the rig's own clock. Its steps must be shorter than a second."""
    stimulator, runs = LocalStimulator(rig.adapter, PROFILES[rig.device.profile]), _Runs()
    with tempfile.TemporaryDirectory() as folder:
        log = StimulusLog(Path(folder, "stimuli.jsonl"))
        controller = Controller(stimulator, log, _LEASE_S, _LEASE_S, clock=rig.device.clock_s)

        def step() -> list[Event]:
            block = rig.step()
            events = runs.push(block)
            controller.tick()
            controller.take(block)
            return events

        step()
        step()
        lease = controller.arm(limits, _LEASE_S)
        fitter = Fitter("offline", settings, controller, lease, runs, earlier)
        while fitter.state == "running":
            if controller.armed:
                controller.renew(lease)
            fitter.advance(step())
        controller.close()
    return fitter.result()
