"""Priors for the cortical measures: their responses, and what a change of pulses leaves in the slow EEG.

Each function takes the times of a mean's points, `times_ms` (points,), counted from the change.
"""

import numpy as np

from edge.engine.arrays import Floats

# N1 is tried at these latencies, which span the papers' 75 to 194 ms (Gransier 2020).
_N1_MS = np.geomspace(80.0, 185.0, 6)
# For P1, N1 and P2: the latency, and the standard deviation of the Gaussian bump, as shares of N1's latency.
_P1 = (0.5, 0.12)
_N1 = (1.0, 0.19)  # the widths are tuned
_P2 = (1.7, 0.3)  # P2 comes near 200 ms where N1 comes near 115
# The standard deviation of every departure from the usual N1-P2, as a share of that.
_DEPARTURE_SHARE = 0.3
# N1's depth and P2's height. The papers' N1-P2 of 2 to 10 µV lies in the middle of this range.
WAVE_SIZES_UV = np.array([0.5, 1.25, 3.0, 8.0])
# A young child's P1 is tried at these latencies. It comes at about 100 ms by school age, and at up to 300 ms in an
# infant or soon after an implant is switched on.
_CHILD_P1_MS = np.geomspace(105.0, 280.0, 5)
# For a child's P1 and N2: the latency, and the standard deviation of the Gaussian bump, as shares of P1's latency.
_CHILD_P1 = (1.0, 0.26)
_CHILD_N2 = (2.0, 0.42)  # assumed, as are both widths
_CHILD_N2_SHARE = 0.5  # assumed: N2's depth, as a share of P1's height
# A child's P1 may be twice an adult's N1, and a mixture of many channels shows more than any one of them.
SOUND_WAVE_SIZES_UV = np.append(WAVE_SIZES_UV, 20.0)
# Any other wave, such as a sustained one or the response to a sound's end, is smooth over this time.
_OTHER_WAVES_MS = 35.0
# Such waves grow to their full size in about this time, because the cortex is silent at first.
_OTHER_WAVES_RISE_MS = 80.0
# A tail's decays have time constants from the first of these up to any one of the others.
_FASTEST_TAIL_MS = 4.0
_SLOWEST_TAILS_MS = (12.0, 40.0, 150.0, 2000.0)  # from the slowest fitted decay to a whole segment
# So many time constants to a factor of ten leave under 0.1% of any decay that lies between two of them.
_TAILS_PER_DECADE = 5
# A high-pass filter of second order turns a step into one swing. These are the corners that are tried.
_HIGH_PASS_HZ = (1.0, 2.0, 4.0, 8.0)
# A swing is tried at its corner and this factor to either side, which reaches halfway to the next corner.
_CORNER_SPREAD = 1.35
# An eASSR builds up and dies away with time constants in this range.
_BUILD_UP_MS = (60.0, 200.0)
# An eASSR begins and ends this long after its stimulus does (Gransier 2020).
_ASSR_LATENCIES_MS = (30.0, 45.0, 60.0)


def waves(times_ms: Floats) -> Floats:
    """(forms, points, shapes): an eACC at each latency. The first shape is the usual N1-P2."""
    in_latencies = times_ms / _N1_MS[:, None]  # (forms, points)
    p1, n1, p2 = (np.exp(-0.5 * ((in_latencies - at) / sd) ** 2) for at, sd in (_P1, _N1, _P2))
    n1_later, p2_later = (in_latencies - _N1[0]) / _N1[1] * n1, (in_latencies - _P2[0]) / _P2[1] * p2
    departures = _DEPARTURE_SHARE * np.stack([p2 + n1, p1, n1_later, p2_later], axis=2)
    return np.concatenate([(p2 - n1)[:, :, None], departures], axis=2)


def child_waves(times_ms: Floats) -> Floats:
    """(forms, points, shapes): a child's response at each latency. The first shape is the usual P1-N2."""
    in_latencies = times_ms / _CHILD_P1_MS[:, None]  # (forms, points)
    p1, n2 = (np.exp(-0.5 * ((in_latencies - at) / sd) ** 2) for at, sd in (_CHILD_P1, _CHILD_N2))
    p1_since = (in_latencies - _CHILD_P1[0]) / _CHILD_P1[1]
    n2_later = (in_latencies - _CHILD_N2[0]) / _CHILD_N2[1] * n2
    p1_wider = (p1_since**2 - 1 / 2) * p1
    departures = _DEPARTURE_SHARE * np.stack([n2, p1_since * p1, n2_later, p1_wider], axis=2)
    return np.concatenate([(p1 - _CHILD_N2_SHARE * n2)[:, :, None], departures], axis=2)


def other_waves(times_ms: Floats) -> Floats:
    """(points, points): the covariance of any smooth waves of 1 µV, which real responses have beside the usual ones."""
    begun = 1 - np.exp(-((np.maximum(times_ms, 0) / _OTHER_WAVES_RISE_MS) ** 2))
    return np.asarray(
        np.outer(begun, begun) * np.exp(-0.5 * ((times_ms[:, None] - times_ms) / _OTHER_WAVES_MS) ** 2)
    )


def usual_waves(times_ms: Floats, latencies_ms: Floats) -> Floats:
    """(points, 2 × latencies): N1-P2 for each latency of N1, and then the change of its balance for each."""
    in_latencies = times_ms[:, None] / latencies_ms
    n1, p2 = (np.exp(-0.5 * ((in_latencies - at) / sd) ** 2) for at, sd in (_N1, _P2))
    return np.hstack([p2 - n1, _DEPARTURE_SHARE * (p2 + n1)])


def decays(times_ms: Floats) -> list[Floats]:
    """Forms, each (points, shapes): banks of decays, from the shortest bank to the longest."""
    since_ms = (times_ms - times_ms[0])[:, None]
    banks = []
    for slowest_ms in _SLOWEST_TAILS_MS:
        count = 1 + round(_TAILS_PER_DECADE * np.log10(slowest_ms / _FASTEST_TAIL_MS))
        banks.append(np.exp(-since_ms / np.geomspace(_FASTEST_TAIL_MS, slowest_ms, count)) / np.sqrt(count))
    return banks


def tails(times_ms: Floats) -> list[Floats]:
    """Forms, each (points, shapes): how the artifact's level may settle after its step, by decays or by a swing."""
    if before := int((times_ms < 0).sum()):
        return [np.pad(form, ((before, 0), (0, 0))) for form in tails(times_ms[before:])]
    since_ms, banks = (times_ms - times_ms[0])[:, None], decays(times_ms)
    swings = []
    for corner_hz in _HIGH_PASS_HZ:
        # A Butterworth filter's poles decay as fast as they turn.
        per_ms = 2 * np.pi * corner_hz / 1000 / np.sqrt(2) * _CORNER_SPREAD ** np.linspace(-1, 1, 3)
        swing = np.exp((1j - 1) * per_ms * since_ms)
        swings.append(np.hstack([swing.real, swing.imag, banks[0]]))
    return banks + swings


def fading(times_ms: Floats, modulations_hz: list[float]) -> Floats:
    """(points, shapes): what a steady fit leaves of eASSRs of 1 µV that build up and die away gradually."""
    steady = sinusoids(times_ms, modulations_hz)
    return np.hstack([np.exp(-times_ms / tau_ms)[:, None] * steady for tau_ms in _BUILD_UP_MS])


def build_up(times_ms: Floats, modulations_hz: list[float]) -> Floats:
    """(points, shapes): the same, and also what it leaves because they start and stop late."""
    steady = sinusoids(times_ms, modulations_hz)
    late = [(times_ms < latency_ms)[:, None] * steady for latency_ms in _ASSR_LATENCIES_MS]
    return np.hstack([fading(times_ms, modulations_hz), *late])


def sinusoids(times_ms: Floats, frequencies_hz: list[float]) -> Floats:
    """(points, 2 × frequencies): the cosines, and then the sines."""
    angles = 2 * np.pi / 1000 * np.outer(times_ms, frequencies_hz)
    return np.hstack([np.cos(angles), np.sin(angles)])


def smoothings(times_ms: Floats, taus_ms: Floats) -> Floats:
    """(taus, points, points): low-pass filters of first order and unit gain, on evenly spaced times."""
    apart_ms = times_ms[:, None] - times_ms
    decays = np.exp(-np.abs(apart_ms) / taus_ms[:, None, None]) * (apart_ms >= 0)
    return np.asarray(decays * -np.expm1(-apart_ms[1, 0] / taus_ms[:, None, None]))
