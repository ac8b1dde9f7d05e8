"""The kernel that sums the signal by lag after each pulse."""

import numba
import numpy as np

from protocol.kernels import Float64s1D, Float64s2D, Int64s2D, kernel


@kernel(numba)
def sum_by_lag(
    sums: Int64s2D,
    onsets_samples: Float64s1D,
    first_pulse: int,
    stop_pulse: int,
    edges_samples: Float64s1D,
    level_edges: tuple[int, int],
    weights: Float64s2D,
    weighted_sums: Float64s2D,
    levels: Float64s2D,
    integrals: Float64s1D,
) -> None:
    """Take in the intervals of some pulses. An integral runs from an interval's start to one of its edges.

    sums            (rows, stream channels), the ring's
    onsets_samples  (pulses,)
    edges_samples   (edges,), as lags
    weights         (terms, pulses)
    weighted_sums   (terms, edges × stream channels): gains each pulse's integrals, times its weights
    levels          (stream channels, pulses): gets the integral between the two `level_edges`
    integrals       (edges × stream channels,), scratch
    """
    mask, width = len(sums) - 1, sums.shape[1]
    flat, columns = sums.reshape(-1), np.uint64(width)  # unsigned indices spare the test for negative ones
    for pulse in range(first_pulse, stop_pulse):
        # Row n of the ring stands at time n - 0.5. Between rows, the sum is interpolated.
        origin = np.uint64(int(onsets_samples[pulse] + edges_samples[0] + 0.5) & mask) * columns
        for edge in range(len(edges_samples)):
            row = onsets_samples[pulse] + edges_samples[edge] + 0.5
            fraction = row - int(row)
            below, above = np.uint64(int(row) & mask) * columns, np.uint64((int(row) + 1) & mask) * columns
            at = np.uint64(edge) * columns
            for column in range(columns):
                whole_samples = flat[below + column] - flat[origin + column]
                integrals[at + column] = whole_samples + fraction * (
                    flat[above + column] - flat[below + column]
                )
        for term in range(len(weights)):
            weight, total = weights[term, pulse], weighted_sums[term]
            for index in range(np.uint64(len(total))):
                total[index] += weight * integrals[index]
        start, stop = level_edges[0] * width, level_edges[1] * width
        for column in range(width):
            levels[column, pulse] = integrals[stop + column] - integrals[start + column]
