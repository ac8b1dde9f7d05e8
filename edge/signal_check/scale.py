"""Whether a signal is so far from the size of EEG that its unit must be wrong.

Units differ by factors of a thousand, while real EEG differs by a few tens, so the size alone shows such a slip.
"""

import math

import numpy as np

from edge.engine.arrays import Flags, Floats
from edge.signal_check.spectra import SignalSpectra, slow_uv

_USUAL_UV = 3.0  # the size, as `_size_uv` gives it, of a listener with the papers' noise
_LARGEST_UV = (
    250.0  # ten times what counts as loud. Even a quiet amplifier exceeds it when µV are labelled as mV
)
SILENT_UV = 0.05  # no amplifier is so quiet, whatever the other channels are
_CONSTANT_UV = 1e-9  # under this is only our own rounding, so the channel is constant and has no scale
_SLOW_OVER_FAST = 4.0  # EEG usually has about this many times more in its own band than in the noise's
# One loose electrode can be very noisy too. To be taken for a slip, a channel must be this many times the others.
_TIMES_THE_OTHERS = 300.0
_SHARED_WEIGHT = 0.25  # a poor ground can put much into every channel, so what they share counts for less
_ALIKE_WITHIN = 10.0  # the factor by which the channels of one recording differ at most
_LARGEST_SLIP = 2  # between V and µV


def unit_slips(spectra: SignalSpectra, clipped: Flags) -> dict[int, int]:
    """By channel, the power of 1,000 by which its values seem too large. It is negative where they are too small.

    `clipped` is (channels,). Channels of a likely size are left out.
    """
    channels = np.arange(len(clipped))
    amplifier = np.full(len(channels), len(channels))
    recorded_uv = _size_uv(
        slow_uv(spectra.eeg_phasors(channels, amplifier)), spectra.noise_uv(channels, amplifier)
    )
    own_uv = _size_uv(spectra.own_slow_uv, spectra.own_noise_uv)
    loudness_uv = np.maximum(own_uv, _SHARED_WEIGHT * recorded_uv)
    judged = (recorded_uv > _CONSTANT_UV) & ~clipped
    too_large = _with_those_alike(judged & (loudness_uv > _LARGEST_UV), judged, loudness_uv)
    too_small = _with_those_alike(judged & (recorded_uv < SILENT_UV), judged, recorded_uv)
    sound = judged & ~too_large & ~too_small
    if sound.sum() >= too_large.sum() > 0:
        too_large &= loudness_uv > _TIMES_THE_OTHERS * np.median(loudness_uv[sound])
    return _with_power(too_large, loudness_uv) | _with_power(too_small, recorded_uv)


def _with_those_alike(slipped: Flags, judged: Flags, size_uv: Floats) -> Flags:
    """Where most channels have slipped, so have others of their size that miss the limit. All are (channels,)."""
    if 2 * slipped.sum() <= judged.sum():
        return slipped
    ratios = size_uv / np.median(size_uv[slipped])
    return np.asarray(slipped | (judged & (ratios > 1 / _ALIKE_WITHIN) & (ratios < _ALIKE_WITHIN)))


def _with_power(slipped: Flags, size_uv: Floats) -> dict[int, int]:
    """One power for all these channels: that which brings them nearest to EEG. Both arrays are (channels,)."""
    if not slipped.any():
        return {}
    power = round(math.log(np.median(size_uv[slipped]) / _USUAL_UV, 1000))
    return dict.fromkeys(np.flatnonzero(slipped).tolist(), min(max(power, -_LARGEST_SLIP), _LARGEST_SLIP))


def _size_uv(eeg_uv: Floats, noise_uv: Floats) -> Floats:
    """The larger of the two bands, since a filter may have removed either. All three are (channels,)."""
    return np.asarray(np.maximum(eeg_uv / _SLOW_OVER_FAST, noise_uv))
