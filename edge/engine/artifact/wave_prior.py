"""What brainstem waves may look like: smooth, and mostly 1 to 6 ms after a pulse. No more is assumed of them."""

import numpy as np
from scipy.special import erf

from edge.engine.arrays import Floats
from edge.engine.epochs.grid import LagGrid, per_grid

# Waves are sums of Gaussian bumps at every latency. These are the bumps' standard deviations, from wave II's to a slow
# trough's. Tuned.
_BUMP_SDS_MS = (0.12, 0.25, 0.6)
# The bumps of each of those widths carry this share of the waves' power. Tuned.
_BUMP_SHARES = (0.25, 0.45, 0.3)
# The bumps' latencies are this far apart, which is less than the narrowest bump's standard deviation.
_LATENCY_STEP_MS = 0.1
# The latencies run to this long after the burst, which is past the end of any window.
_LAST_LATENCY_MS = 14.0
# The bumps' amplitude rises from nothing to its full size between these latencies, just before wave II.
_RISE_MS = (0.5, 0.9)
# The amplitude falls again between these latencies, after wave V's trough. The burst's length and a sound's delay are
# added to them.
_FALL_MS = (6.5, 8.0)
# Before the rise and after the fall, the bumps still keep this share of their full amplitude. Tuned.
_ELSEWHERE_SHARE = 0.15
# Only broad waves come late, so from this latency on, that share is scaled in proportion to a bump's width. Tuned.
_LATE_FROM_MS = 2
# A late bump with this standard deviation keeps exactly `_ELSEWHERE_SHARE`, and a broader bump keeps more. Tuned.
_USUAL_SD_MS = 0.3
# Broad waves pile up in the lowest harmonics of a train's rate, which a slow decay would otherwise take. So the waves
# include the fundamental with this amplitude, and the second harmonic with half of it. Tuned.
_HARMONIC_UV = 1.5
# The brainstem can't follow intervals shorter than this, so below it the harmonics' amplitude falls with the cube of
# the interval. Tuned.
_SHORTEST_FOLLOWED_MS = 3.0
MOST_WAVE_SHAPES = 48  # a 12 ms window holds about this many independent bumps of the middle width


@per_grid
def wave_shapes(grid: LagGrid) -> Floats:
    """(bins, shapes): with independent unit weights, these make plausible waves of about 1 µV RMS."""
    latencies_ms = np.arange(0.0, _LAST_LATENCY_MS + grid.burst_ms, _LATENCY_STEP_MS)
    rise, fall = (
        np.interp(latencies_ms, _RISE_MS, (0, 1)),
        np.interp(latencies_ms - grid.burst_ms - grid.sound_delay_ms, _FALL_MS, (1, 0)),
    )
    # At high rates, waves wrap into later intervals.
    earlier_pulses = np.arange(-1, latencies_ms[-1] / grid.period_ms + 2) if grid.periodic else np.zeros(1)
    columns = []
    for sd_ms, share in zip(_BUMP_SDS_MS, _BUMP_SHARES, strict=True):
        elsewhere = _ELSEWHERE_SHARE * np.where(latencies_ms < _LATE_FROM_MS, 1, sd_ms / _USUAL_SD_MS)
        integrals_ms = np.zeros((len(grid.edges_ms), len(latencies_ms)))
        for pulse in earlier_pulses:
            since_ms = grid.edges_ms[:, None] + pulse * grid.period_ms - latencies_ms
            integrals_ms += erf(since_ms / (sd_ms * np.sqrt(2))) * sd_ms * np.sqrt(np.pi / 2)
        to_unit_power = np.sqrt(share * _LATENCY_STEP_MS / (sd_ms * np.sqrt(np.pi)))
        means = np.diff(integrals_ms, axis=0) / grid.widths_ms[:, None]
        columns.append(means * np.maximum(rise * fall, elsewhere) * to_unit_power)
    bumps = np.hstack(columns)  # (bins, widths × latencies)
    if grid.periodic:
        bumps -= grid.widths_ms @ bumps / grid.widths_ms.sum()  # an interval's mean is the slow response's
        harmonic_uv = _HARMONIC_UV * min(1.0, grid.period_ms / _SHORTEST_FOLLOWED_MS) ** 3
        harmonics = np.array([grid.sinusoid(1000 * order / grid.period_ms) / order for order in (1, 2)]).T
        bumps = np.hstack([bumps, harmonic_uv * harmonics.real, harmonic_uv * harmonics.imag])
    powers, vectors = np.linalg.eigh(bumps @ bumps.T)
    return np.asarray(vectors * np.sqrt(np.maximum(powers, 0)))[:, -MOST_WAVE_SHAPES:]
