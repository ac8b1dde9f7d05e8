"""A second implant, on the right; and either implant while it runs by itself."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hal.simulated import kernels
from hal.simulated.artifact import ArtifactSources
from hal.simulated.head import FreeRunning, Head, SecondImplant
from hal.simulated.scalp import Scalp
from hal.stimulator.train import Train
from protocol.plan import Plan, Segment

# The room's sound moves the current at about the rates of phrases, words and syllables.
_ROOM_HZ = np.array([0.387, 1.811, 4.827])
_AHEAD_S = 0.003  # a power-up frame comes before its pulse, so pulses are drawn this far ahead


def with_declared_implants(head: Head, plan: Plan) -> Head:
    """The head with whatever the plan declares and it lacks. A right implant mirrors the left."""
    if not plan.implants:
        return head
    second = head.second_implant or SecondImplant(head.implant)
    if plan.implants.right.stays_on:
        second = replace(second, free_running=second.free_running or FreeRunning())
    if plan.implants.left.stays_on:
        second = replace(second, first_free_running=second.first_free_running or FreeRunning())
    return replace(head, second_implant=second)


class SecondImplantSource:
    """The artifact of the plan's pulses on the right, on the rows that `ArtifactSources` lists."""

    def __init__(self, artifact: ArtifactSources, runs_by_itself: bool) -> None:
        self._artifact = artifact
        self._plays = ("right", "both") if runs_by_itself else ("right", "both", None)
        """The values of a segment's `implant` for which it delivers the pulses."""
        self.patterns, self.reach_s = artifact.patterns, artifact.reach_s

    def draw(self, rows: kernels.Rows, first_sample: int, samples: int, trains: Sequence[Train]) -> None:
        """Add one step to `rows` (sources, samples and more)."""
        for train in trains:
            if len(train.onsets_s) and train.segment.implant in self._plays:
                self._artifact.draw(rows, first_sample, train)
        self._artifact.complete(rows, samples)


class FreeRunningSource:
    """The artifact of an implant's own pulses. They evoke no response, and pause while the plan stimulates it."""

    def __init__(self, artifact: ArtifactSources, free: FreeRunning, side: str, samples_per_s: float) -> None:
        self._artifact, self._free, self._side = artifact, free, side
        self._samples_per_s, self._next_pulse = samples_per_s, 0
        self._pauses_s: list[tuple[float, float]] = []
        self.patterns, self.reach_s = artifact.patterns, artifact.reach_s

    def draw(self, rows: kernels.Rows, first_sample: int, samples: int, trains: Sequence[Train]) -> None:
        """Add one step to `rows` (sources, samples and more). `trains` are the plan's."""
        step_end_s = (first_sample + samples) / self._samples_per_s
        own = (each for each in trains if each.segment.implant in (self._side, "both"))
        self._pauses_s += [(each.from_s, each.until_s) for each in own]
        train = self._own_train(step_end_s)
        if len(train.onsets_s):
            self._artifact.draw(rows, first_sample, train)
        self._artifact.complete(rows, samples)
        self._pauses_s = [(from_s, until_s) for from_s, until_s in self._pauses_s if until_s > step_end_s]

    def _own_train(self, step_end_s: float) -> Train:
        """The pulses not drawn yet. The first of all comes at `_AHEAD_S`, so the last comes that far past the step."""
        free = self._free
        pulses_per_s = free.rate_pps * free.electrodes
        stop = math.ceil(step_end_s * pulses_per_s)
        pulses, self._next_pulse = np.arange(self._next_pulse, stop), stop
        onsets_s = _AHEAD_S + pulses / pulses_per_s
        for from_s, until_s in self._pauses_s:
            outside = (onsets_s < from_s) | (onsets_s >= until_s)
            pulses, onsets_s = pulses[outside], onsets_s[outside]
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


def further_artifacts(
    head: Head, sample_rate_hz: float, samples_per_s: float
) -> list[SecondImplantSource | FreeRunningSource]:
    """Every source of pulses but the plan's own on the left. Each has its own rows, as they overlap in time."""
    if not (second := head.second_implant):
        return []

    def artifact_on(side: str) -> ArtifactSources:
        implant = second.implant if side == "right" else head.implant
        scalp = Scalp(head.channels, mirrored=side == "right")
        return ArtifactSources(implant, scalp, sample_rate_hz, samples_per_s)

    running = {"left": second.first_free_running, "right": second.free_running}
    return [
        SecondImplantSource(artifact_on("right"), runs_by_itself=bool(second.free_running)),
        *(
            FreeRunningSource(artifact_on(side), free, side, samples_per_s)
            for side, free in running.items()
            if free
        ),
    ]
