"""Picks and names the peaks of a cortical waveform: an adult's P1, N1 and P2, or a young child's P1 and N2."""

from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Floats, Ints
from protocol.results import Peak

# An adult's P1 is sought from this time, when the artifact's step has settled.
_EARLIEST_P1_MS = 25.0
# An adult's P1 is sought until this long before N1.
_P1_BEFORE_MS = 10.0
# N1 is sought between these latencies, which enclose the papers' 75 to 194 ms (Gransier 2020).
_N1_MS = (70.0, 230.0)
# P2 is sought within this range of times after the N1 that was found.
_P2_AFTER_MS = (35.0, 180.0)
# A child's P1 is sought between these latencies, from a child of school age to an infant with a new implant.
_CHILD_P1_MS = (60.0, 350.0)
# A child's N2 is sought within this range of times after the P1 that was found.
_N2_AFTER_MS = (60.0, 350.0)


class Extremes(NamedTuple):
    """One peak on every channel. Each array is (channels,)."""

    steps: Ints
    """Where it lies in the waveform."""
    latencies_ms: Floats
    values_uv: Floats


class PickedPeaks(NamedTuple):
    """Every channel's peaks."""

    named: dict[str, Extremes]
    high: Extremes
    low: Extremes
    """The amplitude is taken between these two."""
    latencies_ms: Floats
    """(channels,): N1's for an adult, and P1's for a child."""

    @property
    def amplitudes_uv(self) -> Floats:
        """(channels,): from N1 to P2 for an adult, and from N2 to P1 for a child."""
        return self.high.values_uv - self.low.values_uv

    def of_channel(self, channel: int) -> dict[str, Peak]:
        """As they are reported."""
        return {
            name: Peak(latency_ms=each.latencies_ms.item(channel), amplitude_uv=each.values_uv.item(channel))
            for name, each in self.named.items()
        }


def pick(curves_uv: Floats, times_ms: Floats, onset_ms: float, is_a_childs: bool) -> PickedPeaks:
    """`curves_uv` is (channels, points), at evenly spaced `times_ms` (points,). The stimulus begins at `onset_ms`."""
    channels, step_ms = np.arange(len(curves_uv)), times_ms[1] - times_ms[0]

    def extremes(sign: int, from_ms: Floats | float, to_ms: Floats | float) -> Extremes:
        """A latency is the top of the parabola through three points. A short waveform may end the search early."""
        latest_ms = times_ms[-2]
        to_ms = np.reshape(np.minimum(to_ms, latest_ms), (-1, 1))
        from_ms = np.minimum(np.reshape(from_ms, (-1, 1)), to_ms)
        sought = (times_ms > from_ms - step_ms / 2) & (
            times_ms <= to_ms + step_ms / 2
        )  # (channels or 1, points)
        steps = np.where(sought, sign * curves_uv, -np.inf).argmax(axis=1)
        before, here, after = (curves_uv[channels, steps + each] for each in (-1, 0, 1))
        bends = before - 2 * here + after
        shifts = np.divide(before - after, 2 * bends, out=np.zeros(len(steps)), where=sign * bends < 0)
        return Extremes(steps, np.round(times_ms[steps] + step_ms * np.clip(shifts, -0.5, 0.5), 1), here)

    if is_a_childs:
        p1 = extremes(1, onset_ms + _CHILD_P1_MS[0], onset_ms + _CHILD_P1_MS[1])
        n2 = extremes(-1, p1.latencies_ms + _N2_AFTER_MS[0], p1.latencies_ms + _N2_AFTER_MS[1])
        return PickedPeaks({"P1": p1, "N2": n2}, p1, n2, p1.latencies_ms)
    n1 = extremes(-1, onset_ms + _N1_MS[0], onset_ms + _N1_MS[1])
    p2 = extremes(1, n1.latencies_ms + _P2_AFTER_MS[0], n1.latencies_ms + _P2_AFTER_MS[1])
    p1 = extremes(1, onset_ms + _EARLIEST_P1_MS, n1.latencies_ms - _P1_BEFORE_MS)
    return PickedPeaks({"P1": p1, "N1": n1, "P2": p2}, p2, n1, n1.latencies_ms)
