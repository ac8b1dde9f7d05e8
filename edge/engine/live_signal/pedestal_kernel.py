"""The kernel that subtracts one sound's pedestal, at the time and the size that its edges so far show.

A trigger is good only to a sample, and a sound card adds to that, which would leave a spike at each edge. So the
template is tried at several shifts. At each shift it either has its usual size, or any size, as when the coil has
fallen off. The edges that have arrived give each case a probability, and the mean over all cases is subtracted.

    history_uv  (rows, channels): the stage's input, with sample n in row n % rows
    shifts      (SHIFTS,)
    taps        (SHIFTS, width): each reads a course at one shift, from the `width` lags around the present one
    mixed_taps  (width,): their mean over all cases, with each case's size
    courses_uv  (lags + width - 1, patterns), padded at both ends, as is `edges`
    carry_uv    (channels,): what the last template left off at, which fades out
"""

import math
from typing import Annotated, Any

import numba
import numpy as np

from edge.engine.arrays import TINY, Floats
from protocol.kernels import Float32s2D, Float64s1D, Float64s2D, Layout, kernel

SHIFTS = 33  # they then lie 0.15 ms apart, which is a tenth of the sharpest edge
# A value between samples is read off the polynomial through this many on each side. At 40 Hz and 500 samples a second,
# its gain is right to 0.001%. That matters, since a pedestal may be a hundred times the eASSR beside it.
NEIGHBOURS = 4
_OTHER_SIZE_CHANCE = 0.02  # assumed: that a pedestal hasn't the size of those before it
_MOST_GAIN = 2.0  # of the template, so that one wild sample can't multiply it

FIT = np.dtype(
    [
        ("first_sample", "i8"),  # where lag 0 lies
        ("next_sample", "i8"),
        ("unbroken_from_sample", "i8"),  # no earlier sample is in the history
        ("edge_samples", "i8"),
        ("fade_samples", "i8"),
        ("seen_energy", "f8"),  # the sum of the signal's edges squared
        ("seen_edges", "f8"),  # how many there were
        ("usual_gain", "f8"),
        ("gain", "f8"),  # the mean over all cases, as is the next
        ("shift_samples", "f8"),
    ],
    align=True,
)
# `product` sums the signal's edges times the template's, and `energy` sums the template's squared.
SHIFT = np.dtype([("samples", "f8"), ("log_prior", "f8"), ("product", "f8"), ("energy", "f8")])

_Fit = Annotated[Any, Layout(FIT, 0)]
_Fits = Annotated[Any, Layout(FIT, 1)]
_Shift = Annotated[Any, Layout(SHIFT, 0)]
_Shifts = Annotated[Any, Layout(SHIFT, 1)]


def delaying_taps(shifts_samples: Floats, reach: int) -> Floats:
    """(shifts, 2 × reach + 1): weights on the samples around each one, which delay a signal by each shift."""
    taps, nodes = np.zeros((len(shifts_samples), 2 * reach + 1)), np.arange(1 - NEIGHBOURS, NEIGHBOURS + 1)
    for row, place in enumerate((reach - shifts_samples).tolist()):
        below = math.floor(place)
        taps[row, below + nodes] = np.linalg.solve(
            np.vander(nodes).T, np.vander([place - below], len(nodes))[0]
        )
    return taps


@kernel(numba)
def _cases(shift: _Shift, usual_gain: float, noise: float) -> tuple[float, float, float]:
    """At one shift: the log probabilities of the usual gain and of another, and the likeliest other gain.

    Another gain is normal around the usual one, with a variance of 1. `noise` is the variance of an edge.
    """
    product, energy = shift.product / noise, shift.energy / noise
    usual = usual_gain * product - usual_gain**2 * energy / 2
    precision = energy + 1
    other_gain = min(max(0.0, (product + usual_gain) / precision), _MOST_GAIN)
    other = other_gain * product - other_gain**2 * energy / 2
    other -= ((other_gain - usual_gain) ** 2 + math.log(precision)) / 2
    return shift.log_prior + usual, shift.log_prior + other + math.log(_OTHER_SIZE_CHANCE), other_gain


@kernel(numba)
def mix(fit: _Fit, shifts: _Shifts, taps: Float64s2D, mixed_taps: Float64s1D) -> None:
    """Average the taps, the gain and the shift over all cases."""
    # What no case explains shows whether the noise is above its usual variance of 1, as in a muscle's burst.
    explained = 0.0
    for index in range(len(shifts)):
        explained = max(explained, shifts[index].product ** 2 / (shifts[index].energy + TINY))
    noise = max(1.0, (fit.seen_energy - explained) / (fit.seen_edges + TINY))
    best = -np.inf
    for index in range(len(shifts)):
        usual, other, _ = _cases(shifts[index], fit.usual_gain, noise)
        best = max(best, usual, other)
    mixed_taps[:] = 0.0
    total, gain, shift_samples = 0.0, 0.0, 0.0
    for index in range(len(shifts)):
        usual, other, other_gain = _cases(shifts[index], fit.usual_gain, noise)
        usual, other = math.exp(usual - best), math.exp(other - best)
        weighted_gain = usual * fit.usual_gain + other * other_gain
        total, gain = total + usual + other, gain + weighted_gain
        shift_samples += (usual + other) * shifts[index].samples
        for tap in range(len(mixed_taps)):
            mixed_taps[tap] += weighted_gain * taps[index, tap]
    for tap in range(len(mixed_taps)):
        mixed_taps[tap] /= total
    fit.gain, fit.shift_samples = gain / total, shift_samples / total


@kernel(numba)
def _weigh_edge(
    history_uv: Float32s2D,
    fit: _Fit,
    shifts: _Shifts,
    taps: Float64s2D,
    edge_filter: Float64s1D,
    edges: Float64s1D,
    sample: int,
) -> bool:
    """Add what one sample shows to each shift's sums. False if the template has no edge near it."""
    lag, earlier, is_near = sample - fit.first_sample, sample - fit.edge_samples, False
    for tap in range(taps.shape[1]):
        is_near |= edges[lag + tap] != 0
    if not is_near or earlier < fit.unbroken_from_sample:
        return False
    seen = 0.0
    for channel in range(len(edge_filter)):
        rise_uv = (
            history_uv[sample % len(history_uv), channel] - history_uv[earlier % len(history_uv), channel]
        )
        seen += edge_filter[channel] * rise_uv
    # Neighbouring edges overlap, so `edge_samples` of them count as one.
    fit.seen_energy += seen**2 / fit.edge_samples
    fit.seen_edges += 1 / fit.edge_samples
    for index in range(len(shifts)):
        expected = 0.0
        for tap in range(taps.shape[1]):
            expected += taps[index, tap] * edges[lag + tap]
        shifts[index].product += expected * seen / fit.edge_samples
        shifts[index].energy += expected**2 / fit.edge_samples
    return True


@kernel(numba)
def subtract_pedestal(
    history_uv: Float32s2D,
    fits: _Fits,
    shifts: _Shifts,
    taps: Float64s2D,
    mixed_taps: Float64s1D,
    courses_uv: Float64s2D,
    patterns: Float64s2D,
    edge_filter: Float64s1D,
    edges: Float64s1D,
    carry_uv: Float64s1D,
    values_uv: Float32s2D,
    values_first_sample: int,
    stop_sample: int,
) -> None:
    """Go on to `stop_sample`, in `values_uv` (samples, channels). Samples before those count only as evidence."""
    fit, width = fits[0], len(mixed_taps)
    for sample in range(fit.next_sample, stop_sample):
        lag, row = sample - fit.first_sample, sample - values_first_sample
        in_template = lag + width <= len(courses_uv)
        if in_template and _weigh_edge(history_uv, fit, shifts, taps, edge_filter, edges, sample):
            mix(fit, shifts, taps, mixed_taps)
        if row < 0:
            continue
        left = (1 + math.cos(math.pi * min(1.0, lag / fit.fade_samples))) / 2
        for pattern in range(len(patterns) if in_template else 0):
            # A new gain takes hold of the level that the sound starts from only slowly, so that it makes no step.
            course_uv = left * (fit.usual_gain - fit.gain) * courses_uv[width // 2, pattern]
            for tap in range(width):
                course_uv += mixed_taps[tap] * courses_uv[lag + tap, pattern]
            for channel in range(len(carry_uv)):
                values_uv[row, channel] -= course_uv * patterns[pattern, channel]
        for channel in range(len(carry_uv)):
            values_uv[row, channel] -= left * carry_uv[channel]
    fit.next_sample = stop_sample
