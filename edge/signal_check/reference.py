"""Whether the reference cancels the response.

A response is alike on the two mastoids. If their mean is the reference, each of them is left with half of the
difference between the two, which holds no response. An average reference does the same to the mean of all channels.
Both show in the signal: channels that were measured against their own mean add up to nothing.
"""

import numpy as np

from edge.engine.arrays import TINY, Complexes
from edge.signal_check.faults import Blame, joined_to
from edge.signal_check.roles import ChannelRoles
from edge.signal_check.spectra import SignalSpectra, slow_uv

# The sum of unrelated channels is as large as the root of their summed squares, and that of real ones is larger.
# Under this share of it, no more is left than the amplifier's own noise and a file's rounding.
_CANCELLED_SHARE = 0.15


def cancelling_channels(spectra: SignalSpectra, roles: ChannelRoles, blamed: dict[int, Blame]) -> list[int]:
    """The analysed channels that seem to be measured against their own mean: two, all of them, or none."""
    silent = {row for row, blame in blamed.items() if blame.fault == "flat" and not blame.unit_slip}
    channels = np.array([row for row in roles.analysed if row not in silent])
    if len(channels) < 2 or roles.averaged:  # a plan that asks for a mean has pooled its channels to suit it
        return []
    phasors = spectra.eeg_phasors(channels, np.array([roles.subtracted_row]))  # (channels, frequencies)
    for group in (_most_opposed_pair(phasors), list(range(len(channels)))):
        if slow_uv(phasors[group].sum(axis=0)) < _CANCELLED_SHARE * np.linalg.norm(slow_uv(phasors[group])):
            return channels[group].tolist()  # type: ignore[no-any-return]
    return []


def mastoids_are_joined(spectra: SignalSpectra, roles: ChannelRoles, blamed: dict[int, Blame]) -> bool:
    """Whether a lead seems to link the two mastoids: both follow the amplifier's reference, or each other."""
    if len(roles.mastoids) != 2:
        return False
    one, other = roles.mastoids
    if one in blamed and blamed[one].fault == "bridged":
        # The blame names only the nearest channel, and the same bridge may reach a third.
        return bool(joined_to(spectra, np.full(len(roles.names), other))[one])
    return blamed.get(one) == blamed.get(other) == Blame("flat")


def _most_opposed_pair(phasors: Complexes) -> list[int]:
    """The two rows of `phasors` (channels, frequencies) whose sum is smallest for their size."""
    products = (phasors @ phasors.conj().T).real
    powers = products.diagonal()
    likeness = products / (np.add.outer(powers, powers) + TINY)
    first, second = np.triu_indices(len(phasors), 1)
    pair = np.argmin(likeness[first, second])
    return [int(first[pair]), int(second[pair])]
