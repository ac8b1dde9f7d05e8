"""What the brainstem's waves and their rivals may look like in the time after one pulse, burst or sound.

Every function takes `times_ms` (times,), counted from the stimulus's onset, and gives forms of shape (times, shapes).
A shape is about 1 at its largest, so that a form's size is in µV.
"""

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Floats

LAST_MS = 24.0  # the latest lobe of the post-auricular muscle has ended by then
STEP_MS = 0.04  # two thirds of the narrowest bump's standard deviation


class _Wave(NamedTuple):
    latency_share: float
    """Its peak's latency over that of wave V."""
    sd_ms: float
    height: float


# Waves II, III and V lie near 1.3, 2.1 and 4 ms (Gransier 2024). Their widths and heights are assumed.
_WAVES = (_Wave(0.33, 0.15, 0.35), _Wave(0.54, 0.2, 0.7), _Wave(1.0, 0.35, 1.0))
# Wave V's latency is one of these. Neighbours are less than its standard deviation apart.
_WAVE_V_MS = np.arange(3.3, 4.9, 0.3)
_TROUGH_AFTER_SDS = 3.3  # so wave V's trough comes 1.2 ms after its peak
_TROUGH_WIDTH = 1.5  # assumed: a trough is this many times as wide as its peak
_TROUGH_DEPTH = 0.5  # assumed: and this share of its height
# Assumed: a listener's wave differs from the usual by this share of its height, and of its width.
_DEPARTURE = 0.35
_TROUGH_DEPARTURE = 0.7  # assumed: and its trough by this share of its depth

# What is ruled out is a wave V with any of these widths, which are the usual one and a third less or more.
_WAVE_V_SDS_MS = (0.28, 0.35, 0.45)
_ANY_WAVE_V_MS = (3.2, 5.3)  # the latencies between which `abr` seeks its peak, less half of its width
_ANY_WAVE_V_STEP_MS = 0.15  # half of the narrowest width

# A filter or a resonance rings within one of the bands between these edges.
_RINGING_EDGES_HZ = np.geomspace(40.0, 4000.0, 14)
_RINGING_CYCLES = np.array([0.3, 0.8, 2.0, 5.0])  # its time constant, from overdamped to a sharp resonance
_LONGEST_RINGING_MS = 6.0  # a quarter of `LAST_MS`, so that it has faded before it is cut off
_FREQUENCIES_IN_A_BAND = 5  # they are 9% apart, so that their sums can make any frequency between them

# Any other artifact is a row of bumps of one of these widths: from the bins' own, to the slowest that no decay makes.
_BUMP_SDS_MS = (0.06, 0.15, 0.35, 0.9)
_FADES_MS = (0.6, 1.3, 2.6)  # real tails last 0.7 to over 2 ms (Deprez 2017)

# A facial muscle's potential has lobes of one of these widths, around one of these latencies. Both are assumed.
_FACIAL_SDS_MS = (0.45, 0.8)
_FACIAL_MS = np.arange(4.4, 10.5, 0.8)
_LOBE_PLACES = np.array([-1.3, 0, 1.3, 2.6])  # in widths from that latency, so that neighbours overlap
_LOBE_WIDTHS = np.array([0.9, 1, 1.3, 1.5])  # later lobes are broader, as the fibres' potentials drift apart
_LOBE_HEIGHTS = np.array([1, 0.5, 1, 0.5])  # two main lobes, and two that can shift or skew them
_DETAIL_PLACES = np.arange(
    -3.5, 6.0, 0.7
)  # a large twitch shows every departure from those lobes, across all of them
_DETAIL_WIDTH = 0.6  # in widths
_DETAIL_HEIGHT = 0.04  # assumed
# The post-auricular muscle's first lobe comes near 11.5 ms, and a second near 16 ms.
_POST_AURICULAR_MS = (9.0, 19.1)
_LOBE_STEP_MS = 0.5  # less than the narrowest lobe's standard deviation
_POST_AURICULAR_SDS_MS = (0.6, 1.0, 1.7)  # assumed
# A processor's pedestal starts with an edge. Forms are this far apart, and each has an edge at both ends and between.
_EDGE_STEP_MS = 0.5
_EDGE_RISES_MS = np.array(
    [0.1, 0.4, 1.5, 5.0]
)  # compression makes a rise far quicker than the envelope's own
_LATER_EDGES_SHARE = 0.03  # assumed: gain control and the sound's end then bend it by this share at each step


def bumps(times_ms: Floats, centres_ms: Floats, sds_ms: Floats | float) -> Floats:
    """(times, centres): Gaussians of height 1."""
    return np.asarray(np.exp(-0.5 * ((times_ms[:, None] - centres_ms) / sds_ms) ** 2))


def eabrs(times_ms: Floats) -> list[Floats]:
    """One form for each latency of wave V: the usual waveform, then each wave's own change of height and latency."""
    shares, sds_ms, heights = np.array(_WAVES).T
    forms = []
    for wave_v_ms in _WAVE_V_MS:
        peaks_ms = shares * wave_v_ms
        troughs = bumps(times_ms, peaks_ms + _TROUGH_AFTER_SDS * sds_ms, _TROUGH_WIDTH * sds_ms)
        troughs *= _TROUGH_DEPTH * heights
        waves = heights * bumps(times_ms, peaks_ms, sds_ms) - troughs  # (times, 3)
        shifts = np.gradient(waves, STEP_MS, axis=0) * sds_ms
        departures = [_DEPARTURE * waves, _DEPARTURE * shifts, _TROUGH_DEPARTURE * troughs]
        forms.append(np.column_stack([waves.sum(axis=1), *departures]))
    return forms


def lone_wave_vs(times_ms: Floats, later_ms: float) -> Floats:
    """(times, shapes): wave V and its trough at each latency and width, with 1 from peak to trough.

    Near threshold the earlier waves may be gone, so a bound can't rely on them. A burst's may come `later_ms` later.
    """
    peaks_ms = np.arange(_ANY_WAVE_V_MS[0], _ANY_WAVE_V_MS[1] + later_ms, _ANY_WAVE_V_STEP_MS)
    waves = []
    for sd_ms in _WAVE_V_SDS_MS:
        troughs = bumps(times_ms, peaks_ms + _TROUGH_AFTER_SDS * sd_ms, _TROUGH_WIDTH * sd_ms)
        waves.append(bumps(times_ms, peaks_ms, sd_ms) - _TROUGH_DEPTH * troughs)
    shapes = np.hstack(waves)
    return np.asarray(shapes / np.ptp(shapes, axis=0))


def ringing(times_ms: Floats) -> list[Floats]:
    """One form for each band: damped sinusoids of any phase, which start when the stimulus ends at time 0."""
    since_ms = np.maximum(times_ms, 0)[:, None]
    forms = []
    for low_hz, high_hz in pairwise(_RINGING_EDGES_HZ):
        per_ms = np.geomspace(low_hz, high_hz, _FREQUENCIES_IN_A_BAND)[:, None] / 1000
        taus_ms = np.minimum(_RINGING_CYCLES / per_ms, _LONGEST_RINGING_MS)
        poles = (2j * np.pi * per_ms - 1 / taus_ms).ravel()
        damped = np.exp(since_ms * poles) / np.sqrt(len(poles))
        forms.append(np.hstack([damped.real, damped.imag]))
    return forms


def fading_artifacts(times_ms: Floats) -> list[Floats]:
    """One form for each width and fade: any shape at all that dies away from time 0."""
    forms = []
    for sd_ms in _BUMP_SDS_MS[:-1]:
        centres_ms = np.arange(0, LAST_MS / 2, 1.5 * sd_ms)
        row = bumps(times_ms, centres_ms, sd_ms)
        forms += [row * np.exp(-centres_ms / fade_ms) for fade_ms in _FADES_MS]
    return forms


def lasting_artifacts(times_ms: Floats, until_ms: float) -> list[Floats]:
    """One form for each width: any shape at all that goes on until the next pulse, as power frames do."""
    return [bumps(times_ms, np.arange(0, until_ms, 1.5 * sd_ms), sd_ms) for sd_ms in _BUMP_SDS_MS]


def facial_muscles(times_ms: Floats) -> list[Floats]:
    """One form for each latency and width: four lobes that overlap, of which two are large, and finer detail."""
    forms = []
    for latency_ms, sd_ms in product(_FACIAL_MS, _FACIAL_SDS_MS):
        lobes = bumps(times_ms, latency_ms + sd_ms * _LOBE_PLACES, sd_ms * _LOBE_WIDTHS) * _LOBE_HEIGHTS
        detail = bumps(times_ms, latency_ms + sd_ms * _DETAIL_PLACES, sd_ms * _DETAIL_WIDTH)
        forms.append(np.hstack([lobes, _DETAIL_HEIGHT * detail]))
    return forms


def post_auricular_muscles(times_ms: Floats, interval_is_known: bool) -> list[Floats]:
    """One form for each width: lobes anywhere in the muscle's range of latencies.

    Where the interval isn't known, the lobes of an earlier stimulus may also come at any earlier time.
    """
    centres_ms = np.arange(_POST_AURICULAR_MS[0] * interval_is_known, _POST_AURICULAR_MS[1], _LOBE_STEP_MS)
    return [bumps(times_ms, centres_ms, sd_ms) / 2 for sd_ms in _POST_AURICULAR_SDS_MS]


def pedestals(times_ms: Floats, until_ms: float) -> list[Floats]:
    """One form for each time of the first edge. Any time will do, since it may follow an earlier sound."""
    edges_ms = np.arange(0, until_ms + _EDGE_STEP_MS, _EDGE_STEP_MS / 2)
    since_ms = np.maximum(times_ms[:, None, None] - edges_ms[:, None], 0)
    rises = -np.expm1(-since_ms / _EDGE_RISES_MS)  # (times, edges, rises)
    forms = []
    for first in range(0, len(edges_ms) - 2, 2):
        own = rises[:, first : first + 3].reshape(len(times_ms), -1)
        later = rises[:, first + 3 :: 2, -2]
        forms.append(np.hstack([own / np.sqrt(own.shape[1]), _LATER_EDGES_SHARE * later]))
    return forms
