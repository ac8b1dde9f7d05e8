"""The pedestal: what a listener's own processor puts in the EEG while it turns a sound into pulses.

It is a gate that opens and closes with the sound, times a height that may vary, plus what filters make of that.
Nothing is assumed of how the height follows the sound's level, so gain control and compression are both allowed for.
Each form is built as a covariance over time, (points, points), at a size of 1 µV.
"""

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.model import gates, lab_filters
from edge.engine.model.cortex import smoothings
from edge.engine.model.sources import Rival, shapes_of
from protocol.plan import Segment

STEADY = "steady pedestal"
VARYING = "varying pedestal"

# Gain control makes the height overshoot, and settle with time constants in this range.
_OVERSHOOT_MS = np.array([10.0, 30.0, 90.0, 270.0])
# The standard deviation of each overshoot, as a share of the height.
_OVERSHOOT_SHARE = 0.3
# Electrodes and high-pass filters charge and discharge with time constants in this range.
_DISCHARGE_MS = np.array([10.0, 25.0, 60.0, 150.0, 400.0])
# The standard deviation of each discharge, as a share of the height.
_DISCHARGE_SHARE = 0.2
# A discharge that is at least this slow may be left over from an earlier sound.
_LEFT_OVER_FROM_MS = 60.0
# The height during speech wanders in steps, with this correlation time, which is about one phoneme.
_STEPPING_MS = 60.0
# Or it wanders smoothly over this time, as it does within a vowel.
_GLIDING_MS = 25.0
# The standard deviation of that wander, as a share of the height.
_WANDER_SHARE = 0.5
# A sound that swells and fades has no edges. Its height is a triangle or an arch, raised to one of these powers.
_SWELL_POWERS = np.array([0.5, 1.0, 2.0])
# A swell's height also wanders, over this share of the sound's length, so its peak may be early or late.
_SKEW_SHARE = 0.3
# No prior has a pedestal's detail right. So it may be distorted by any smooth waves, with these shares of its height.
_DISTORTION_SHARES = (0.3, 0.1, 0.03)

# These are the odds of what a rig may do to a steady pedestal, against its doing none of it. All are assumed.
_DISTORTED_ODDS = 0.03
_LOW_PASSED_ODDS = 0.08  # most amplifiers pass 100 Hz or more
_HIGH_PASSED_ODDS = 0.2  # many files are filtered at 1 Hz
_BAND_PASSED_ODDS = 0.03  # both at once
_MISTIMED_ODDS = 0.15  # a plan is typed by hand
# Also assumed: the chance of each kind beside a response. They leave 0.4 for a channel with no pedestal.
_STEADY_CHANCE = 0.45
_VARYING_CHANCE = 0.12  # speech, or a change of tone
_DISCHARGE_CHANCE = 0.03  # few channels lie where the pulses cancel and their discharge doesn't


def rivals(times_ms: Floats, segment: Segment) -> list[Rival]:
    """The kinds of pedestal that this segment's sound may leave at evenly spaced `times_ms` (points,).

    The last kind is the discharge alone.
    """
    planned = gates.planned(times_ms, segment)
    any_gate = np.mean(planned, axis=0)
    likeliest_gate = planned[0] if segment.sound_s else any_gate

    # Heights, by which a gate is multiplied.
    apart_ms = np.abs(times_ms[:, None] - times_ms)
    smooth = np.exp(-0.5 * (apart_ms / _GLIDING_MS) ** 2)
    since_opening_ms = np.maximum(times_ms - gates.onset_ms(segment) - gates.DELAY_MS, 0)
    overshoots = _OVERSHOOT_SHARE * np.exp(-since_opening_ms[:, None] / _OVERSHOOT_MS)
    steady = 1 + overshoots @ overshoots.T
    stepping = steady + _WANDER_SHARE**2 * np.exp(-apart_ms / _STEPPING_MS)
    gliding = steady + _WANDER_SHARE**2 * smooth

    discharges = smoothings(times_ms, _DISCHARGE_MS)  # (filters, points, points)
    slow_ms = _DISCHARGE_MS[_DISCHARGE_MS >= _LEFT_OVER_FROM_MS]
    left_over = _DISCHARGE_SHARE * np.exp(-(times_ms - times_ms[0])[:, None] / slow_ms)

    def form(covariance: Floats) -> Floats:
        """(points, shapes): with its own discharge, and with what is left of an earlier sound's."""
        discharged = _DISCHARGE_SHARE**2 * _filtered(covariance, discharges)
        return shapes_of(covariance + discharged + left_over @ left_over.T)

    low_passed = _filtered(any_gate * stepping, lab_filters.low_passes(times_ms))
    high_passes = lab_filters.high_passes(times_ms)
    steadies = [
        (1.0, [gate * steady for gate in planned]),
        (_DISTORTED_ODDS, [any_gate * steady + share**2 * smooth for share in _DISTORTION_SHARES]),
        (_LOW_PASSED_ODDS, [low_passed]),
        (_HIGH_PASSED_ODDS, [_filtered(likeliest_gate * steady, each) for each in high_passes]),
        (_BAND_PASSED_ODDS, [_filtered(low_passed, each) for each in high_passes]),
        (_MISTIMED_ODDS, [gate * steady for gate in gates.mistimed(times_ms, segment)]),
    ]
    steady_forms = [form(each) for _, covariances in steadies for each in covariances]
    steady_odds = [odds / len(covariances) for odds, covariances in steadies for _ in covariances]

    # An earlier sound may have lasted until this one began, as before a change of tone.
    until_now = gates.between(times_ms, -np.inf, gates.DELAY_MS)
    varying = [gate * stepping + until_now for gate in planned]
    varying += [likeliest_gate * gliding, *_swells(times_ms, segment)]
    # The discharge takes its own path over the scalp, so a channel may show it without the gate's sharp edges.
    discharge_alone = shapes_of(_filtered(likeliest_gate * steady, discharges) + left_over @ left_over.T)
    return [
        Rival(STEADY, steady_forms, chance=_STEADY_CHANCE, form_odds=steady_odds),
        Rival(VARYING, [form(each) for each in varying], chance=_VARYING_CHANCE),
        Rival("discharge alone", [discharge_alone], chance=_DISCHARGE_CHANCE),
    ]


def _swells(times_ms: Floats, segment: Segment) -> list[Floats]:
    """Heights that rise and fall over the whole sound. There are none where the plan gives the sound's envelope."""
    swells = []
    for length_ms in [] if segment.sound_envelope else gates.lengths_ms(times_ms, segment)[::2]:
        through = np.clip(
            (times_ms - gates.DELAY_MS) / length_ms, 0, 1
        )  # (points,): from 0 to 1 over the sound
        triangle, arch = 1 - np.abs(2 * through - 1), 4 * through * (1 - through)
        heights = np.hstack([triangle[:, None] ** _SWELL_POWERS, arch[:, None] ** _SWELL_POWERS])
        skews = 1 + _WANDER_SHARE**2 * np.exp(-0.5 * ((through[:, None] - through) / _SKEW_SHARE) ** 2)
        swells.append(heights @ heights.T / heights.shape[1] * skews)
    return swells


def _filtered(covariance: Floats, filters: Floats) -> Floats:
    """The covariance of a sum of `filters` (filters, points, points) with independent unit weights."""
    return np.asarray((filters @ covariance @ filters.mT).sum(axis=0))
