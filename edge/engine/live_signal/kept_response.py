"""The response that the estimates report for a sound, which must stay when its pedestal is subtracted."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from edge.engine.arrays import Complexes, Floats
from edge.engine.measures.measure import Measure
from edge.engine.measures.reading import Curve
from protocol.plan.measures import NEEDS
from protocol.results import Estimate

# No cortical response spans more than this. A channel's waveform that does holds an electrode's pop or a pedestal.
_LARGEST_RESPONSE_UV = 40.0


@dataclass(frozen=True)
class KeptResponse:
    """With the sign that the signal has."""

    curve: Curve | None = None
    modulation_hz: float = 0.0
    phasors_uv: Complexes | None = None
    """(channels,): the steady state, whose phase counts from the segment's start."""
    is_whole: bool = False
    """Whether the segment has measures, and the response of each of them is here."""

    def at(self, times_s: Floats, sound_s: float, channels: int) -> Floats:
        """(times, channels), for times after the segment's start. The curve holds its ends."""
        values_uv = np.zeros((len(times_s), channels))
        if curve := self.curve:
            curve_s = (curve.start_ms + curve.step_ms * np.arange(curve.values_uv.shape[1])) / 1000
            values_uv += np.transpose([np.interp(times_s, curve_s, each) for each in curve.values_uv])
        if self.phasors_uv is not None:
            turns = np.exp(2j * np.pi * self.modulation_hz * times_s) * (times_s <= sound_s)
            values_uv += np.outer(turns, self.phasors_uv).real
        return values_uv


def kept_response(measures: list[Measure], estimates: list[Estimate]) -> KeptResponse:
    """From one segment's measures. An estimate that may still hold the pedestal isn't kept."""
    curve, modulation_hz, phasors_uv = None, 0.0, None
    for measure in measures:
        follows = NEEDS[measure.name].follows
        if follows == "onset" and (shown := measure.curve()):
            sign = -1 if measure.run.plan.montage.inverted else 1
            plausible = np.ptp(shown.values_uv, axis=1, keepdims=True) <= _LARGEST_RESPONSE_UV
            curve = Curve(shown.start_ms, shown.step_ms, np.where(plausible, sign * shown.values_uv, 0.0))
        own = [
            each for each in estimates if (each.segment, each.measure) == (measure.segment.name, measure.name)
        ]
        if follows == "modulation" and any(each.origin == "neural" for each in own):
            modulation_hz = measure.segment.played_modulation_hz or 0.0
            phasors_uv = np.array([_cleaned_phasor_uv(each) for each in own])
    kept = (curve is not None) + (phasors_uv is not None)
    return KeptResponse(curve, modulation_hz, phasors_uv, is_whole=0 < kept == len(measures))


def _cleaned_phasor_uv(estimate: Estimate) -> complex:
    """Once one channel's origin is neural, the method `auto` has taken the pedestal out of them all."""
    if estimate.origin != "neural" and estimate.method != "auto":
        return 0
    return cmath.rect(estimate.amplitude_uv or 0, math.radians(estimate.phase_deg or 0))
