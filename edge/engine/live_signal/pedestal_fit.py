"""Lays one template on the signal, and hands over to the next without a step."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.engine.arrays import Floats
from edge.engine.live_signal import pedestal_kernel
from edge.engine.live_signal.pedestal_kernel import NEIGHBOURS, SHIFTS, delaying_taps
from edge.engine.live_signal.pedestal_templates import PedestalTemplate
from edge.engine.pulses.first_pulse import TRIGGER_OFFSET_S
from protocol.results.events import Signal

# Where a template ends off zero, or off the next one's start, the difference fades over this time. That is slower than
# a cortical wave, and about as fast as a discharge.
_FADE_S = 0.3
# A sound's distance from where it is expected follows Student's t with this scale and two degrees of freedom. So it is
# mostly within the sample that a trigger is good to, and a clear edge can move it much further.
_SHIFT_SCALE_SAMPLES = 0.3
_LEAST_REACH_SAMPLES = 2  # a trigger that jitters by a sample, and the rounding of a sound's start


def _left(elapsed: Floats | float) -> Floats:
    """The share that a fade leaves, once this share of its time has passed."""
    return np.asarray((1 + np.cos(np.pi * np.minimum(1, elapsed))) / 2)


class PedestalFit:
    """Feeds `pedestal_kernel`, which describes the arrays."""

    def __init__(self, history_uv: NDArray[np.float32], rate_hz: float, edge_samples: int) -> None:
        self._history_uv, self._channels = history_uv, history_uv.shape[1]
        self._most_shift_samples = max(_LEAST_REACH_SAMPLES, TRIGGER_OFFSET_S * rate_hz)
        self._reach = math.ceil(self._most_shift_samples) + NEIGHBOURS
        self._fits, self._shifts = np.zeros(1, pedestal_kernel.FIT), np.zeros(SHIFTS, pedestal_kernel.SHIFT)
        self._fit: Any = self._fits[0]
        self._fade_samples = self._fit["fade_samples"] = round(_FADE_S * rate_hz)
        self._fit["edge_samples"] = edge_samples
        self._shifts["samples"] = np.linspace(-self._most_shift_samples, self._most_shift_samples, SHIFTS)
        self._taps = delaying_taps(self._shifts["samples"], self._reach)
        self._mixed_taps = np.zeros(self._taps.shape[1])
        self._edge_filter: Floats = np.zeros(self._channels)
        self.clear()

    @property
    def shift_samples(self) -> float:
        """How much later than its first sample the present sound lies, as far as is known."""
        return float(self._fit["shift_samples"])

    def clear(self) -> None:
        """Subtract nothing."""
        self._take(None)
        self._carry_uv, self._until_sample = np.zeros(self._channels), 0

    def resume(self, sample: int) -> None:
        """The history starts again at this sample, after a break."""
        self._fit["unbroken_from_sample"] = self._fit["next_sample"] = sample

    def begin(
        self, template: PedestalTemplate | None, first_sample: int, late_samples: float, follows: bool
    ) -> None:
        """Go over to a template, or to none. A sound that directly `follows` another is expected at that one's gain."""
        fit = self._fit
        left_off_uv = self._value_uv(max(0, first_sample - fit["first_sample"]))
        fit["usual_gain"] = fit["gain"] = fit["gain"] if follows else 1.0
        self._take(template)
        fit["fade_samples"] = self._fade_samples
        if template:  # a difference must be gone before the next sound adds its own
            lags = template.end_lag if follows else len(template.courses_uv)
            fit["fade_samples"] = min(self._fade_samples, lags)
        self._carry_uv = np.zeros(self._channels)
        self._carry_uv = left_off_uv - self._value_uv(0)
        fit["first_sample"], fit["next_sample"] = first_sample, max(first_sample, fit["unbroken_from_sample"])
        self._until_sample = first_sample + max(
            len(self._courses_uv), fit["fade_samples"] * self._carry_uv.any()
        )
        fit["shift_samples"] = np.clip(late_samples, -self._most_shift_samples, self._most_shift_samples)
        apart = (self._shifts["samples"] - fit["shift_samples"]) / _SHIFT_SCALE_SAMPLES
        self._shifts["log_prior"] = -1.5 * np.log1p(apart**2 / 2)
        self._shifts["product"] = self._shifts["energy"] = 0
        fit["seen_energy"] = fit["seen_edges"] = 0
        pedestal_kernel.mix(fit, self._shifts, self._taps, self._mixed_taps)

    def subtract(self, signal: Signal, stop_sample: int) -> None:
        """Change the signal in place, up to a sample."""
        if self._fit["next_sample"] < self._until_sample:
            pedestal_kernel.subtract_pedestal(
                self._history_uv,
                self._fits,
                self._shifts,
                self._taps,
                self._mixed_taps,
                self._courses_uv,
                self._patterns,
                self._edge_filter,
                self._edges,
                self._carry_uv,
                signal.values_uv,
                signal.first_sample,
                stop_sample,
            )

    def aligned_uv(self, last_sample: int) -> Floats:
        """(lags + 1, channels): the input from the present sound's start to this sample, moved back by its shift."""
        rows = np.arange(self._fit["first_sample"], last_sample + 1) % len(self._history_uv)
        padded_uv = self._padded(self._history_uv[rows] - self._history_uv[rows[0]])
        (taps,) = delaying_taps(np.array([-self.shift_samples]), self._reach)
        return np.asarray(sum(taps[at] * padded_uv[at : at + len(rows)] for at in np.flatnonzero(taps)))

    def _take(self, template: PedestalTemplate | None) -> None:
        if template is None:
            self._courses_uv, self._patterns = np.zeros((0, 0)), np.zeros((0, self._channels))
            self._edge_filter, self._edges = np.zeros(self._channels), np.zeros(0)
            return
        fade_samples = 0 if template.has_tail else self._fade_samples  # a tail ends at zero by itself
        fading_uv = np.outer(
            _left(np.arange(1, fade_samples + 1) / self._fade_samples), template.courses_uv[-1]
        )
        self._courses_uv = np.ascontiguousarray(self._padded(np.vstack([template.courses_uv, fading_uv])))
        self._patterns, self._edge_filter = np.ascontiguousarray(template.patterns), template.edge_filter
        self._edges = np.pad(template.edges, (self._reach, self._reach + fade_samples))

    def _padded(self, values: Floats) -> Floats:
        """(lags, columns), carried on at both ends with the slope that it has there."""
        return np.pad(values, ((self._reach, self._reach), (0, 0)), "reflect", reflect_type="odd")

    def _value_uv(self, lag: int) -> Floats:
        """(channels,): what is subtracted at a lag, but for the shift."""
        fit, courses_uv, left = self._fit, self._courses_uv, _left(lag / self._fit["fade_samples"])
        if lag + 2 * self._reach >= len(courses_uv):
            return left * self._carry_uv
        course_uv = fit["gain"] * courses_uv[self._reach + lag]
        course_uv += left * (fit["usual_gain"] - fit["gain"]) * courses_uv[self._reach]
        return np.asarray(left * self._carry_uv + course_uv @ self._patterns)
