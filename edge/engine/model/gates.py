"""When a processor is stimulating: the gate that a sound opens and closes.

Each gate is a matrix, (points, points), over evenly spaced `times_ms` (points,). It holds the chance that the gate is
open at both times, which is the second moment of a gate with sharp edges at uncertain times. A ramp is a mean of such
gates, so it needs no form of its own.
"""

import numpy as np
from scipy.special import expit

from edge.engine.arrays import TINY, Floats
from protocol.plan import Segment
from protocol.plan.sound import ENVELOPE_STEP_S, leading_silence_s

# An edge follows the sound's by 5 to 15 ms, and by half of the sound's own ramp.
DELAY_MS = 14.0
# An edge's time is logistic with this scale, so that 95% of edges lie within 15 ms of the delay.
_EDGE_MS = 4.0
# A sound may come this much later than the plan says, since sound cards start late.
_LATE_MS = (0.0, 20.0, 40.0)
# A sound that is later still comes about this late. No rig is later than 100 ms.
_VERY_LATE_MS = 70.0
# Where the plan is wrong about a sound's length, the sound is about this many times as long.
_WRONG_LENGTHS = (0.5, 2.0)
# The scale of an edge's time where the plan is wrong, as a share of that time. It reaches halfway to either side.
_WRONG_EDGE_SHARE = 1 / 6
# The shortest sound, where the plan gives no length. A clinic's speech tokens last 20 to 30 ms.
_SHORTEST_MS = 20.0
# Unknown lengths are tried in steps of this factor.
_LENGTH_STEP = 1.25
# The scale of an unknown closing time, as a share of the length. Neighbouring lengths then overlap.
_CLOSING_SHARE = 0.04
# A processor turns this range of levels into pulses. The widest that clinics set is about 60 dB.
_INPUT_RANGE_DB = 60.0
# A sound is level if the middle half of its steps lie within this range, as those of a tone or a steady noise do.
_LEVEL_DB = 2.0
# The envelope is smoothed over this time, which is one point of the model, and one period of a low voice.
_SMOOTHING_MS = 10.0


def onset_ms(segment: Segment) -> float:
    """When the sound begins. That is later than its segment does where its file opens with silence."""
    return 1000 * leading_silence_s(segment)


def level_varies(segment: Segment) -> bool:
    """Whether the plan gives an envelope that isn't level, but for its ramps."""
    levels = _levels(np.array(segment.sound_envelope or (1.0,)))
    lower, upper = np.quantile(levels[np.argmax(levels > 0) :], [0.25, 0.75])
    return bool((upper - lower) * _INPUT_RANGE_DB > _LEVEL_DB)


def lengths_ms(times_ms: Floats, segment: Segment) -> list[float]:
    """The sound's length; or, where the plan gives none, every length that is tried."""
    if segment.sound_s:
        return [1000 * segment.sound_s]
    steps = np.arange(np.log(_SHORTEST_MS), np.log(times_ms[-1]), np.log(_LENGTH_STEP))
    return [float(each) for each in np.exp(steps)]


def planned(times_ms: Floats, segment: Segment) -> list[Floats]:
    """Each way in which the plan's sound may open the gate."""
    delays_ms = [DELAY_MS + late_ms for late_ms in _LATE_MS]
    if segment.sound_envelope:
        return [_following(times_ms, np.array(segment.sound_envelope), each) for each in delays_ms]
    if segment.sound_s:
        return [between(times_ms, each, each + 1000 * segment.sound_s) for each in delays_ms]
    gates = [between(times_ms, DELAY_MS, np.inf)]
    for length_ms in lengths_ms(times_ms, segment):
        scale_ms = max(_EDGE_MS, _CLOSING_SHARE * length_ms)
        gates.append(between(times_ms, DELAY_MS, DELAY_MS + length_ms, closing_scale_ms=scale_ms))
    return gates


def open_share(times_ms: Floats, segment: Segment) -> Floats:
    """(points,): the chance that the gate is open, whatever the sound's level. A sound of unknown length may go on."""
    opening_ms = DELAY_MS + onset_ms(segment)
    return between(times_ms, opening_ms, DELAY_MS + 1000 * (segment.sound_s or np.inf)).diagonal()


def mistimed(times_ms: Floats, segment: Segment) -> list[Floats]:
    """The sound is much shorter than the plan says, or much longer, or it comes very late."""
    length_ms, gates = 1000 * (segment.sound_s or segment.duration_s), []
    for closing_ms in (DELAY_MS + factor * length_ms for factor in _WRONG_LENGTHS):
        gates.append(between(times_ms, DELAY_MS, closing_ms, closing_scale_ms=_WRONG_EDGE_SHARE * closing_ms))
    opening_ms, scale_ms = DELAY_MS + _VERY_LATE_MS, _WRONG_EDGE_SHARE * _VERY_LATE_MS
    return [*gates, between(times_ms, opening_ms, opening_ms + length_ms, scale_ms, scale_ms)]


def between(
    times_ms: Floats,
    opening_ms: float,
    closing_ms: float,
    opening_scale_ms: float = _EDGE_MS,
    closing_scale_ms: float = _EDGE_MS,
) -> Floats:
    """The gate of a sound of one level."""
    opened = expit((np.minimum.outer(times_ms, times_ms) - opening_ms) / opening_scale_ms)
    not_closed = expit((closing_ms - np.maximum.outer(times_ms, times_ms)) / closing_scale_ms)
    return np.asarray(opened * not_closed)


def _following(times_ms: Floats, envelope: Floats, delay_ms: float) -> Floats:
    """The gate of a sound whose level changes, given its `envelope` (steps,).

    Any curve from the sound's level to the pedestal's height is a sum of gates, each of which is open while the level
    is over a threshold of its own. With thresholds spread evenly in decibels, the chance that a gate is open at two
    times is the lower of the two levels.
    """
    step_ms = 1000 * ENVELOPE_STEP_S
    steps = round(_SMOOTHING_MS / step_ms)
    powers = np.convolve(envelope**2, np.ones(steps) / steps)[steps // 2 : steps // 2 + len(envelope)]
    levels = _levels(np.sqrt(powers))
    level_times_ms = step_ms * (np.arange(len(levels)) + 0.5)
    shifts_ms = np.arange(
        -5 * _EDGE_MS, 5 * _EDGE_MS + step_ms, step_ms
    )  # five scales hold 99% of the delays
    chances = expit(shifts_ms / _EDGE_MS) * expit(-shifts_ms / _EDGE_MS)
    since_ms = times_ms - delay_ms - shifts_ms[:, None]
    delayed = np.interp(since_ms, level_times_ms, levels, left=0, right=0)  # (shifts, points)
    lower = np.minimum(delayed[:, :, None], delayed[:, None])  # (shifts, points, points)
    return np.asarray(np.average(lower, axis=0, weights=chances))


def _levels(envelope: Floats) -> Floats:
    """(steps,): in decibels, scaled to run from 0 at the bottom of a processor's input range to 1 at the top."""
    return np.asarray(np.clip(1 + 20 * np.log10(envelope + TINY) / _INPUT_RANGE_DB, 0, 1))
