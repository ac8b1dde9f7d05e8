"""A second implant, on the right: stimulated in step with the first, or running by itself."""

import math
from collections.abc import Sequence

import numpy as np

from hal.simulated import kernels
from hal.simulated.artifact import ArtifactSources
from hal.simulated.head import FreeRunning, SecondImplant
from hal.simulated.scalp import Scalp
from hal.stimulator.train import Train
from protocol.plan import Segment

# The room's sound moves the current at about the rates of phrases, words and syllables.
_ROOM_HZ = np.array([0.387, 1.811, 4.827])
_AHEAD_S = 0.003  # a power-up frame comes before its pulse, so pulses are drawn this far ahead


class SecondImplantSource:
    """Its artifact, on the rows that `ArtifactSources` lists. It evokes no response of its own."""

    def __init__(
        self, second: SecondImplant, channels: tuple[str, ...], sample_rate_hz: float, samples_per_s: float
    ) -> None:
        self._free = second.free_running
        self._artifact = ArtifactSources(
            second.implant, Scalp(channels, mirrored=True), sample_rate_hz, samples_per_s
        )
        self._samples_per_s, self._next_pulse = samples_per_s, 0
        self.patterns, self.reach_s = self._artifact.patterns, self._artifact.reach_s

    def draw(self, rows: kernels.Rows, first_sample: int, samples: int, trains: Sequence[Train]) -> None:
        """Add one step to `rows` (sources, samples and more). `trains` are the first implant's."""
        if self._free:
            trains = [self._own_train(self._free, (first_sample + samples) / self._samples_per_s)]
        for train in trains:
            if len(train.onsets_s):
                self._artifact.draw(rows, first_sample, train)
        self._artifact.complete(rows, samples)

    def _own_train(self, free: FreeRunning, step_end_s: float) -> Train:
        """The pulses not drawn yet. The first of all comes at `_AHEAD_S`, so the last comes that far past the step."""
        pulses_per_s = free.rate_pps * free.electrodes
        stop = math.ceil(step_end_s * pulses_per_s)
        pulses, self._next_pulse = np.arange(self._next_pulse, stop), stop
        onsets_s = _AHEAD_S + pulses / pulses_per_s
        room = np.sin(2 * np.pi * np.outer(onsets_s, _ROOM_HZ)).mean(axis=1)  # (pulses,), from -1 to 1
        return Train(
            Segment(name="free", duration_s=1.0, rate_pps=free.rate_pps),
            start_s=0.0,
            from_s=0.0,
            until_s=step_end_s,
            onsets_s=onsets_s,
            signs=np.full(len(pulses), -1),
            currents_ua=free.current_ua * (1 + free.wander * room),
            electrodes=1 + pulses % free.electrodes,
            leads=pulses % free.electrodes == 0,
        )
