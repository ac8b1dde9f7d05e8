"""The pedestal: what a listener's own processor puts in the EEG while it turns a sound into pulses.

It is a gate that opens and closes with the sound, times a height that may vary, plus what slow filters make of that.
Nothing is assumed of how the height follows the sound's level, so gain control and compression are both allowed for.
Each form is built as a covariance over time, at a size of 1 µV.
"""

import numpy as np
from scipy.special import expit

from edge.engine.arrays import Floats
from edge.engine.model.cortex import smoothings
from edge.engine.model.sources import Rival, shapes_of

STEADY = "steady pedestal"
VARYING = "varying pedestal"

# An edge follows the sound's by 5 to 15 ms, and by half of the sound's own ramp.
_DELAY_MS = 14.0
# An edge's time is logistic with this scale, so that 95% of edges lie within 15 ms of the delay.
_EDGE_MS = 4.0
# The shortest sound, where the plan gives no length. A clinic's speech tokens last 20 to 30 ms.
_SHORTEST_MS = 20.0
# Unknown lengths are tried in steps of this factor.
_LENGTH_STEP = 1.25
# The scale of an unknown closing time, as a share of the length. Neighbouring lengths then overlap.
_CLOSING_SHARE = 0.04
# A sound may end this much later than the plan says, since sound cards start late and processors release slowly.
_LATE_MS = (0.0, 20.0)
# Gain control makes the height overshoot, and settle with time constants in this range.
_OVERSHOOT_MS = np.array([10.0, 30.0, 90.0, 270.0])
# The standard deviation of each overshoot, as a share of the height.
_OVERSHOOT_SHARE = 0.3
# Electrodes and high-pass filters charge and discharge with time constants in this range.
_DISCHARGE_MS = np.array([10.0, 25.0, 60.0, 150.0, 400.0])
# The standard deviation of each discharge, as a share of the height.
_DISCHARGE_SHARE = 0.2
# The height during speech wanders with this correlation time, which is about one phoneme.
_WANDER_MS = 60.0
# The standard deviation of that wander, as a share of the height.
_WANDER_SHARE = 0.5
# Far from the implant a pedestal may be as small as any noise. Beside it, 100 µV is usual at most.
_MOST_UV = 300.0
_CHANCE = 0.25  # of each kind beside a response, which leaves half for a sound with no pedestal


def rivals(times_ms: Floats, sound_ms: float | None) -> list[Rival]:
    """The two kinds of pedestal at evenly spaced `times_ms` (points,), for a sound of a known or unknown length."""
    step_ms = float(times_ms[1] - times_ms[0])
    # The filters remember the time before the first point, so the covariances are built from the sound's start.
    earlier = int(times_ms[0] / step_ms)
    all_ms = times_ms[0] + step_ms * np.arange(-earlier, len(times_ms))
    filters = _DISCHARGE_SHARE * smoothings(all_ms, _DISCHARGE_MS)  # (filters, points, points)
    overshoots = _OVERSHOOT_SHARE * np.exp(-np.maximum(all_ms - _DELAY_MS, 0)[:, None] / _OVERSHOOT_MS)
    steady = 1 + overshoots @ overshoots.T
    varying = steady + _WANDER_SHARE**2 * np.exp(-np.abs(all_ms[:, None] - all_ms) / _WANDER_MS)

    def form(covariance: Floats) -> Floats:
        discharged = covariance + (filters @ covariance @ filters.mT).sum(axis=0)
        return shapes_of(discharged[earlier:, earlier:])

    endless = _gate(all_ms, np.inf, _EDGE_MS)
    gates = [_gate(all_ms, *closing) for closing in _closings_ms(sound_ms, float(times_ms[-1]))] + [endless]
    # A sound that went on until the segment began leaves the same shapes as an endless one, but for their sign.
    return [
        Rival(STEADY, [form(gate * steady) for gate in gates], most_uv=_MOST_UV, chance=_CHANCE),
        Rival(
            VARYING,
            [form(gate * varying + endless * steady) for gate in gates],
            most_uv=_MOST_UV,
            chance=_CHANCE,
        ),
    ]


def _closings_ms(sound_ms: float | None, last_ms: float) -> list[tuple[float, float]]:
    """For each length that is tried: when the gate closes, and the scale of that time's spread."""
    if sound_ms is not None:
        return [(sound_ms + _DELAY_MS + late_ms, _EDGE_MS) for late_ms in _LATE_MS]
    lengths_ms = np.exp(np.arange(np.log(_SHORTEST_MS), np.log(last_ms), np.log(_LENGTH_STEP)))
    return [(each + _DELAY_MS, max(_EDGE_MS, _CLOSING_SHARE * each)) for each in lengths_ms.tolist()]


def _gate(times_ms: Floats, closing_ms: float, scale_ms: float) -> Floats:
    """(points, points): the chance that the gate is open at both times.

    That is the second moment of a gate with sharp edges at uncertain times. A ramp is a mean of such gates.
    """
    opened = expit((np.minimum.outer(times_ms, times_ms) - _DELAY_MS) / _EDGE_MS)
    not_closed = expit((closing_ms - np.maximum.outer(times_ms, times_ms)) / scale_ms)
    return np.asarray(opened * not_closed)
