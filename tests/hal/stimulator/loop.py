"""A controller in a closed loop with the full simulated rig, and no engine."""

from hal.simulated.rig import SimulatedRig
from hal.stimulator.backends import LocalStimulator
from hal.stimulator.controller import Controller
from hal.stimulator.log import StimulusLog
from hal.stimulator.profiles import PROFILES
from protocol.plan import Plan
from protocol.stimulation import Limits
from tests.hal.stimulator.lab import CEILING, LIMITS

MONTAGE = {"reference": "Fz", "ipsi": "MaL", "contra": "MaR", "channels": ["MaR"]}
SEGMENT = {"duration_s": 1.0, "rate_pps": 83, "electrode": 1, "current_ua": 190, "measures": ["abr"]}
BOTH_POLARITIES = LIMITS | {"ceiling": [CEILING, CEILING | {"polarity": "anodic"}]}


class Loop:
    """Armed. `spoil` may change each block on its way to the controller."""

    def __init__(self, folder, head, profile="cic4", rate_hz=16_384, seed=0, limits=BOTH_POLARITIES):
        self.delivered, self.spoil, self._plays, self._lease = [], lambda block: block, 0, None
        self.rig = SimulatedRig(head, profile, rate_hz, seed, 0.25, on_delivery=self.delivered.append)
        stimulator = LocalStimulator(self.rig.adapter, PROFILES[profile])
        log = StimulusLog(folder / "stimuli.jsonl")
        self.controller = Controller(stimulator, log, clock=self.rig.device.clock_s)
        for _ in range(4):
            self.step()
        self._lease = self.controller.arm(Limits.model_validate(limits), 2.0)

    def step(self):
        if self.controller.armed:
            self.controller.renew(self._lease)
        self.controller.take(self.spoil(self.rig.step()))
        self.controller.tick()

    def play(self, *changes, epochs=4):
        """One trial for each change to the usual segment."""
        trials = [
            {"trigger": code, "segment": [SEGMENT | {"name": str(code)} | each]}
            for code, each in enumerate(changes, 1)
        ]
        plan, self._plays = Plan.model_validate({"montage": MONTAGE, "trial": trials}), self._plays + 1
        self.controller.play(self._lease, str(self._plays), plan, epochs, 0.0, lambda _: "run")

    def play_out(self, *changes, epochs=4):
        """The code of what ended it, if anything did."""
        self.play(*changes, epochs=epochs)
        while self.controller.busy:
            self.step()
        return self.controller.finding and self.controller.finding.code
