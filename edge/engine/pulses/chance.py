"""How often a signal without pulses would look as much like pulses as this one does.

Pulses give two kinds of evidence: their edges are sharp, and they keep an even pace. Each function here returns the
chance that noise gives as much evidence of one kind.
"""

import math

import numpy as np
from scipy.special import bdtrc, erf, erfc

from edge.engine.arrays import Floats

# The sizes of a step, in standard deviations, over which a chance is summed. Noise never passes the last one.
_STEP_SIZES = np.linspace(0, 8, 81)
# An edge's time may be a whole sample, so two intervals that differ by this much can look equal.
_ROUNDING_SAMPLES = 0.5


def sharpness_chance(ratio: float, steps: int, from_top: int, from_bottom: int) -> float:
    """The chance that, among so many independent Gaussian steps, a large one is `ratio` times a small one.

    The two steps are given by their ranks in size, counted from 1. In a short window the small step is a poor
    measure of the noise, and this chance allows for that.
    """
    # bdtrc(k, n, p) is the chance of more than k successes in n tries. Both arrays are (sizes,).
    large_is_over = bdtrc(from_top - 1, steps, erfc(_STEP_SIZES / math.sqrt(2)))
    small_is_under = bdtrc(from_bottom - 1, steps, erf(_STEP_SIZES / ratio / math.sqrt(2)))
    return float(-np.diff(large_is_over) @ small_is_under[1:])


def pace_chance(
    intervals_samples: Floats, pace_samples: float, shortest_samples: float, pace_was_fitted: bool
) -> float:
    """At most the chance that edges at random times keep a pace as well as `intervals_samples` (intervals,) do.

    It doesn't matter how large or how frequent the random edges are, so this holds for a muscle's spikes too.
    Edges that are nearer to each other than `shortest_samples` have been merged into one.
    """
    misses_samples = np.sort(np.abs(intervals_samples - pace_samples)) + _ROUNDING_SAMPLES
    paces_tried = 1
    if pace_was_fitted:  # Any interval could have set the pace, and the one that did is no evidence.
        misses_samples, paces_tried = misses_samples[1:], len(intervals_samples)
    count, room_samples = len(misses_samples), pace_samples - shortest_samples
    misses_samples = misses_samples[misses_samples < room_samples]
    if not len(misses_samples):
        return 1.0
    # Beyond the shortest length, a random interval is exponential. It lies between a and b with the chance
    # exp(-a / mean) - exp(-b / mean). With r = a / b, no mean makes that more than (1 - r) r^(r / (1 - r)).
    r = (room_samples - misses_samples) / (room_samples + misses_samples)
    one_as_near = (1 - r) * r ** (r / (1 - r))
    # Element k is the chance that k + 1 random intervals or more miss the pace by as little as our best k + 1 do.
    as_many_as_near = bdtrc(np.arange(len(misses_samples)), count, one_as_near)
    # We take the least of these chances, so each of them counts as one more try.
    return min(1.0, float(as_many_as_near.min()) * count * paces_tried)
