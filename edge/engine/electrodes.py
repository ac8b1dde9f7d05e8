"""When an electrode counts as noisy, and when two count as joined. The engine and the signal check both ask here.

Each measures for itself: the engine on referenced epochs, and the signal check on raw seconds. The stimulator's
monitor has limits of its own, so that a mistake here can't blind it too.
"""

import numpy as np

from edge.engine.arrays import Flags, Floats

_STANDS_OUT = 3.0  # times the usual channel's noise or hum, whereas sound sites differ by about two
# With this many times the usual channel's noise, a channel is noisy whatever that noise is in µV. The margin is wider
# because the engine then leaves the channel out.
_FAR_NOISIER = 5.0
# That comparison needs this many working channels, so that two bad ones can't move the median. Of two channels, the
# noisier may be the sound one, if the other is bridged to the reference.
_FEWEST_TO_COMPARE = 5
_NOISY_UV = 16.0  # three times the papers' 5 µV between a mastoid and the midline
LOUD_UV = 25.0
"""Five times the papers' noise, which makes a recording 25 times as long. It is too much whatever the others have."""
_JOINED_UV = 1.0  # gel or a lead leaves little between two electrodes but their amplifiers' own noise
_JOINED_SHARE = 0.15  # of the EEG that is usual, since a filter can leave under 1 µV between any two sites


def stands_out(amplitudes: Floats, working: Flags, times: float = _STANDS_OUT) -> Flags:
    """Which working channels have over `times` the lower median of them all. All arrays are (channels,).

    A channel that is flat or clipping isn't working, and says nothing of what is usual.
    """
    ordered = np.sort(amplitudes[working])
    if not len(ordered):
        return np.zeros_like(working)
    return np.asarray(working & (amplitudes > times * ordered[(len(ordered) - 1) // 2]))


def is_far_noisier(noise: Floats, working: Flags) -> Flags:
    """Which channels are noisy by comparison alone. `noise` is an amplitude in any band. All are (channels,).

    The engine can go no further than this. Its noise includes the reference's, and its band depends on the pulse rate.
    """
    if np.count_nonzero(working) < _FEWEST_TO_COMPARE:
        return np.zeros_like(working)
    return stands_out(noise, working, _FAR_NOISIER)


def is_noisy(own_noise_uv: Floats, working: Flags) -> Flags:
    """The channels that are far noisier than the rest, and those that limits in µV add. All are (channels,).

    The limits are for an electrode's own noise from 30 to 300 Hz, and hold for any number of channels.
    """
    matters = (own_noise_uv > _NOISY_UV) & stands_out(own_noise_uv, working)
    return np.asarray(is_far_noisier(own_noise_uv, working) | matters | (own_noise_uv > LOUD_UV))


def are_joined(apart_uv: Floats, usual_uv: Floats) -> Flags:
    """Which pairs of electrodes are bridged by gel or linked by a lead. All arrays are (pairs,).

    `apart_uv` is the RMS of the EEG between the two, and `usual_uv` is the same between them and other sites.
    """
    return np.asarray((apart_uv < _JOINED_UV) & (apart_uv <= _JOINED_SHARE * usual_uv))
