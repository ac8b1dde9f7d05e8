"""Notices when the amplifier's gain changes without the stream saying so.

At an eighth of the gain, the EEG looks eight times as quiet. Every response is then ruled out at once, and a search
climbs to its ceiling. What gives the change away is the amplifier's own noise, the *noise floor*. It doesn't depend on
the listener's state, and a change of gain multiplies it by the same factor on every channel.
"""

from collections import deque

import numpy as np

from hal.stimulator.monitor.sweeps import Floats

# The steps in an amplifier's gain are of two or more. On a steady rig the floor moves by a few percent.
_LEAST_FACTOR = 1.6
# Channels have changed together if each lies within this factor of their median. A poor contact changes only one.
_AGREEMENT = 1.25
# The largest second differences are left out, since pulses and pops make them.
_KEPT_SHARE = 0.75
# Under this a channel is flat, and says nothing about the gain.
_FLAT_UV = 1e-6
# The median of this many sweeps, a second and a half, isn't moved by a brief movement.
_COMPARED_SWEEPS = 6


def noise_floor_uv(signal_uv: Floats) -> Floats:
    """From (points, channels) to (channels,): the usual size of the second difference, which EEG and hum lack."""
    bends_uv = np.abs(np.diff(signal_uv, 2, axis=0))
    kept = max(1, int(_KEPT_SHARE * len(bends_uv)))
    return np.asarray(np.partition(bends_uv, kept - 1, axis=0)[:kept].mean(axis=0))


def gain_change(before_uv: Floats, after_uv: Floats) -> str | None:
    """Compare two noise floors, each (channels,), and say how they differ if they look like two gains."""
    live = (before_uv > _FLAT_UV) & (after_uv > _FLAT_UV)
    if not live.any():
        return None
    factors = after_uv[live] / before_uv[live]
    factor = float(np.median(factors))
    agreeing = np.abs(np.log(factors / factor)) < np.log(_AGREEMENT)
    if agreeing.mean() <= 0.5 or 1 / _LEAST_FACTOR < factor < _LEAST_FACTOR:
        return None
    change = f"became {factor:.1f} times as large" if factor > 1 else f"fell to {factor:.0%} of what it was"
    return f"the amplifier's gain seems to have changed (its own noise {change})"


class GainWithinSegment:
    """Compares a segment's latest sweeps with its first. Both hold the same pulses, so only the gain can differ."""

    def __init__(self) -> None:
        self._first_uv: list[Floats] = []
        self._latest_uv: deque[Floats] = deque(maxlen=_COMPARED_SWEEPS)

    def add(self, signal_uv: Floats) -> None:
        """Take the EEG that one sweep was made from, (points, channels)."""
        self._latest_uv.append(noise_floor_uv(signal_uv))
        if len(self._first_uv) < _COMPARED_SWEEPS:
            self._first_uv.append(self._latest_uv[-1])

    def fault(self) -> str | None:
        """How the gain has changed, if it has. Call it after `add`."""
        return gain_change(np.median(self._first_uv, axis=0), np.median(self._latest_uv, axis=0))
