"""A lab whose engine is a script: estimates and averages with a known response, artifact and noise."""

import math

import numpy as np

from edge.engine.results.averages import Average
from protocol.results import Condition, Estimate, Results
from protocol.results.events import EstimateUpdate
from protocol.stimulation.fitting import FitResult
from tests.hal.stimulator.lab import CEILING, LIMITS, Host, Lab

STEP_S = 0.5
CEILINGS = [
    CEILING
    | {"electrode": each, "start_ua": 150, "burst_pulses": 16, "burst_rate_pps": 10_000, "rate_pps": 500}
    for each in range(1, 8)
]
TOP_UA = 17.5 * 100 ** (173 / 255)
NOISE_UV = 0.15  # in one epoch


def growing(segment, threshold_ua=200):
    """0.2 µV per dB above the threshold, which falls by 1 dB for each doubling of the burst."""
    above_db = 20 * math.log10(segment.current_ua / threshold_ua) + math.log2(segment.burst_pulses)
    return 0.2 * max(0, above_db)


def average(segment, size_uv, epochs, rng, artifact_uv=0.0, channels=("MaR",)):
    """The response is alike on all channels. The artifact is on the first, and -1/5 of it on a second."""
    lags_ms = np.linspace(0, 1000 / segment.played_rate_pps, 192, endpoint=False)
    shape = (len(channels), 17, len(lags_ms))
    if segment.modulation_hz:
        turning = np.exp(2j * np.pi * segment.played_modulation_hz * lags_ms / 1000)
        response = turning * np.exp(-2j * np.pi * segment.played_modulation_hz * 0.04)
        artifact = np.exp(-lags_ms / 2)
        noise_uv = NOISE_UV * turning * (rng.standard_normal((*shape[:2], 1, 2)) @ [1, 1j]) / math.sqrt(2)
    else:
        after_ms = lags_ms - 500 * segment.burst_span_s
        response = 0.6 * np.exp(-(((after_ms - 3.8) / 0.5) ** 2)) - 0.4 * np.exp(
            -(((after_ms - 4.9) / 0.7) ** 2)
        )
        artifact = np.exp(-lags_ms / 2) * np.sin(2 * np.pi * 0.45 * lags_ms)  # rings where the waves are
        noise_uv = 0.25 * NOISE_UV * rng.standard_normal(shape).cumsum(axis=2)
    shares = np.array([1, -0.2])[: len(channels), None]
    mean_uv = size_uv * response + artifact_uv * shares * artifact + noise_uv[:, 0] / math.sqrt(epochs)
    return Average(segment, channels, lags_ms, mean_uv, noise_uv[:, 1:], np.full(len(channels), epochs), None)


class ScriptedHost(Host):
    """It has estimates for MaR alone. `override` gives fields for a segment's estimate and its condition."""

    def __init__(self, folder, size_uv, override):
        super().__init__(folder)
        self._size_uv, self._override, self._blocks = size_uv, override, 0
        self._rng = np.random.default_rng(0)

    def start_run(self, plan, *, label=""):
        self._blocks = 0
        return super().start_run(plan)

    def events(self, block):
        self._blocks += 1
        if not self.run_id or self._blocks * STEP_S < 3:
            return []
        found = self.snapshot()
        return [EstimateUpdate(estimates=found.estimates, group_delays=[], conditions=found.conditions)]

    def snapshot(self):
        segments = self.plans[-1].segments
        if "MaR" not in self.plans[-1].montage.channels:
            return Results()
        estimates = [self._estimate(segment) for segment in segments]
        pooled = estimates[0].model_dump(include=set(Condition.model_fields))
        names = [segment.name for segment in segments]
        return Results(
            estimates=estimates, conditions=[Condition(**pooled, segments=names, channels=["MaR"])]
        )

    def averages(self):
        return [
            average(each, self._size_uv(each), self._epochs_each, self._rng)
            for each in self.plans[-1].segments
        ]

    @property
    def _epochs_each(self):
        return max(1, int(self._blocks * STEP_S / len(self.plans[-1].segments)))

    def _estimate(self, segment):
        size_uv, noise_uv = self._size_uv(segment), NOISE_UV / math.sqrt(self._epochs_each)
        fields = {
            "epochs": self._epochs_each,
            "amplitude_uv": math.hypot(size_uv, noise_uv),
            "noise_uv": noise_uv,
            "ruled_out_uv": size_uv + 5 * noise_uv,
            "significant": size_uv > 5 * noise_uv,
            "detected": size_uv > 5 * noise_uv,
        }
        fields |= self._override(segment)
        return Estimate(
            segment=segment.name, measure=segment.measures[0], channel="MaR", method="auto", **fields
        )


def begin(folder, size_uv=growing, override=lambda _: {}, limits=None, **settings):
    """An armed lab, and a call that starts the fitting, with any further fields of its request."""
    lab = Lab(folder, host=ScriptedHost(folder, size_uv, override), step_s=STEP_S)
    lab.arm(LIMITS | {"ceiling": CEILINGS} | (limits or {}))
    usual = {"electrodes": [1], "montage": {"contra": "MaR"}, "max_level_s": 40} | settings
    return lab, lambda resume=None, **changes: lab.ask(
        "fit", lease=lab.lease, settings=usual | changes, resume=resume
    )


def result_of(lab):
    return FitResult.model_validate(lab.ask("fitting"))


def finish(lab, start):
    start()
    while (result := result_of(lab)).state == "running":
        lab.wait(5)
    return result


def delivered_ua(lab):
    return list(dict.fromkeys(train.segment.current_ua for train in lab.delivered))
