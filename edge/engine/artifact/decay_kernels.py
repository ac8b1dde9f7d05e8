"""The least-squares search for time constants, on one channel.

Amplitudes are solved exactly, and only the time constants are searched: variable projection, with Kaufman's
Jacobian. scipy's solvers take milliseconds a call, and a refit of a whole cap makes thousands.

The problem, which `decays.DecayProblem` describes:

    edges_ms            (bins + 1,)
    transform           (bins, bins)
    values, constants   (profiles, bins)
    weights             (profiles, bins)

The solution:

    log_taus            (decays,)
    chi_squares         (profiles,)
    amplitudes_uv       (profiles, decays)
    normal              (decays, decays + 1): the curvature of half the chi-square against `log_taus`, and then
                        minus its gradient
"""

import numba
import numpy as np

from edge.engine.arrays import TINY
from protocol.kernels import Complexes2D, Float64s1D, Float64s2D, kernel

# The search tries no shorter time constant than this. A faster decay is over within one of a pulse's phases.
FASTEST_MS = 0.02
# The search tries no longer time constant than this. A slower decay is a constant and a slope over any window.
SLOWEST_MS = 10.0
# This is the standard deviation of the prior on log τ: without data, a time constant is known to a factor of e.
LOG_TAU_SD = 1.0
_SETTLED_CHI_SQUARE = 0.05  # a smaller gain moves a time constant by under a quarter of its standard error
# One step moves log τ by at most this, a factor of two in τ. Over a longer step, a decay isn't linear in log τ.
_LONGEST_STEP = 0.7
# Marquardt's damping starts this small, so the search begins with nearly a Gauss-Newton step. The damping is divided by
# ten after a step that improves the fit, and multiplied by ten after a step that fails.
_FIRST_DAMPING = 1e-4
# A failed step raises the damping to at least this, however far earlier successes had lowered it.
_DAMPING_AFTER_FAILURE = 1e-3
# The search gives up once the damping exceeds this, since even very short steps have then failed.
_MOST_DAMPING = 1e3
_RIDGE_SHARE = 1e-13  # over rounding, so that two equal decays leave the equations solvable
_UNDERFLOW_TAUS = 200  # further out, a decay's square would be a subnormal number, which is slow


@kernel(numba)
def fill_shapes(edges_ms: Float64s1D, taus_ms: Float64s1D, shapes: Float64s2D) -> None:
    """`shapes` (2 × decays, bins): each decay's mean in each bin, from 1 at the first edge; then its slope in log τ."""
    for decay, tau_ms in enumerate(taus_ms):
        start_ms, at_start = 0.0, 1.0
        for at in range(len(edges_ms) - 1):
            stop_ms = edges_ms[at + 1] - edges_ms[0]
            at_stop = np.exp(-stop_ms / tau_ms) if stop_ms < _UNDERFLOW_TAUS * tau_ms else 0.0
            width_ms = stop_ms - start_ms
            shapes[decay, at] = mean = (at_start - at_stop) * tau_ms / width_ms
            shapes[len(taus_ms) + decay, at] = mean + (start_ms * at_start - stop_ms * at_stop) / width_ms
            start_ms, at_start = stop_ms, at_stop


@kernel(numba)
def _eliminate(matrix: Complexes2D, pivots: int) -> None:
    """Gauss-Jordan on the first columns of (rows, columns): solutions end above, and the Schur complement below."""
    for pivot in range(pivots):
        scale = 1 / max(matrix[pivot, pivot].real, TINY)
        for column in range(pivot + 1, matrix.shape[1]):
            matrix[pivot, column] *= scale
            for row in range(len(matrix)):
                if row != pivot:
                    matrix[row, column] -= matrix[row, pivot] * matrix[pivot, column]


@kernel(numba, allocates=True)
def _fill_gram(parts: Float64s2D, gram: Complexes2D) -> None:
    """`gram` (vectors, vectors) gets the inner products of vectors of which only the first and last are complex.

    `parts` (vectors + 2, bins) holds all their real parts, and then those two imaginary parts.
    """
    products, last = np.dot(parts, parts.T), len(gram) - 1
    for row in range(last + 1):
        for column in range(last + 1):
            gram[row, column] = products[row, column]
    for vector, imaginary in ((0, last + 1), (last, last + 2)):
        for other in range(last + 1):
            gram[other, vector] += 1j * products[other, imaginary]
            gram[vector, other] -= 1j * products[other, imaginary]
        gram[vector, 0] += products[imaginary, last + 1]
        gram[vector, last] += products[imaginary, last + 2]


@kernel(numba, allocates=True)
def _solve(
    edges_ms: Float64s1D,
    transform: Float64s2D,
    values: Complexes2D,
    constants: Complexes2D,
    weights: Float64s2D,
    amplitude_sd_uv: float,
    log_taus: Float64s1D,
    chi_squares: Float64s1D,
    amplitudes_uv: Complexes2D,
    normal: Float64s2D,
) -> None:
    """Fill the last three arrays, for fixed time constants."""
    decays, bins = len(log_taus), len(transform)
    taus_ms, shapes = np.empty(decays), np.zeros((max(1, 2 * decays), bins))
    for decay in range(decays):
        taus_ms[decay] = np.exp(log_taus[decay])
    fill_shapes(edges_ms, taus_ms, shapes)
    shapes = np.dot(shapes, transform.T)
    # The vectors are the constant, then the decays, then their slopes, and last the values.
    first_decay, first_slope, last = 1, 1 + decays, 1 + 2 * decays
    parts, gram = np.empty((last + 3, bins)), np.empty((last + 1, last + 1), np.complex128)
    normal.fill(0.0)
    for profile in range(len(values)):
        for at in range(bins):
            weight = weights[profile, at]
            parts[0, at] = weight * constants[profile, at].real
            parts[last, at] = weight * values[profile, at].real
            parts[last + 1, at] = weight * constants[profile, at].imag
            parts[last + 2, at] = weight * values[profile, at].imag
            for shape in range(2 * decays):
                parts[first_decay + shape, at] = weight * shapes[shape, at]
        _fill_gram(parts, gram)
        for vector in range(first_decay, first_slope):
            gram[vector, vector] += _RIDGE_SHARE * gram[vector, vector] + 1 / amplitude_sd_uv**2
        # What is left below the pivots are the inner products of the slopes' and the values' residuals.
        _eliminate(gram, first_slope)
        chi_squares[profile] = gram[last, last].real
        for decay in range(decays):
            amplitudes_uv[profile, decay] = gram[first_decay + decay, last]
        for decay in range(decays):
            conjugate_uv, slope = np.conj(amplitudes_uv[profile, decay]), first_slope + decay
            for other in range(decays):
                product = gram[slope, first_slope + other] * amplitudes_uv[profile, other]
                normal[decay, other] += (conjugate_uv * product).real
            normal[decay, decays] += (conjugate_uv * gram[slope, last]).real


@kernel(numba, allocates=True)
def descend(
    edges_ms: Float64s1D,
    transform: Float64s2D,
    values: Complexes2D,
    constants: Complexes2D,
    weights: Float64s2D,
    amplitude_sd_uv: float,
    log_taus: Float64s1D,
    chi_squares: Float64s1D,
    amplitudes_uv: Complexes2D,
    normal: Float64s2D,
    iterations: int,
) -> None:
    """Levenberg and Marquardt's search, which moves `log_taus` and fills the three arrays after it."""

    def solve_at(tried: Float64s1D) -> float:
        _solve(
            edges_ms,
            transform,
            values,
            constants,
            weights,
            amplitude_sd_uv,
            tried,
            chi_squares,
            amplitudes_uv,
            normal,
        )
        return float(chi_squares.sum())

    decays, damping = len(log_taus), _FIRST_DAMPING
    tried, equations = log_taus.copy(), np.empty((decays, decays + 1), np.complex128)
    best_chi_square, improved = solve_at(log_taus), True
    best_normal = normal.copy()
    for _ in range(iterations):
        for row in range(decays):
            for column in range(decays + 1):
                equations[row, column] = best_normal[row, column]
            equations[row, row] += damping * best_normal[row, row] + 1 / LOG_TAU_SD**2
        _eliminate(equations, decays)
        promised_gain, longest_step = 0.0, _LONGEST_STEP
        for row in range(decays):
            promised_gain += equations[row, decays].real * best_normal[row, decays]
            longest_step = max(longest_step, abs(equations[row, decays].real))
        if not promised_gain > _SETTLED_CHI_SQUARE or damping > _MOST_DAMPING:
            break
        for row in range(decays):
            moved = log_taus[row] + equations[row, decays].real * _LONGEST_STEP / longest_step
            tried[row] = min(max(moved, np.log(FASTEST_MS)), np.log(SLOWEST_MS))
        gain = best_chi_square - solve_at(tried)
        improved = gain > 0
        damping = damping / 10 if improved else max(10 * damping, _DAMPING_AFTER_FAILURE)
        if improved:
            best_chi_square, best_normal = best_chi_square - gain, normal.copy()
            for row in range(decays):
                log_taus[row] = tried[row]
            if gain < _SETTLED_CHI_SQUARE:
                break
    if not improved:
        solve_at(log_taus)
