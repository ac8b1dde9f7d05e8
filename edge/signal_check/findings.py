"""What one second shows, and which of those findings have stood long enough to be told."""

from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Flags
from edge.engine.electrodes import LOUD_UV
from edge.signal_check import advice
from edge.signal_check.faults import Blame, blames, unit_blames
from edge.signal_check.reference import cancelling_channels, mastoids_are_joined
from edge.signal_check.roles import ChannelRoles
from edge.signal_check.spectra import SignalSpectra
from protocol.results import Notice

# A finding stands once three of the last four seconds show it. A swallow or a knock on a lead is over sooner.
RECENT_SECONDS = 4
SECONDS_TO_STAND = 3
LOWEST_RATE_HZ = 200  # under this, too little of the noise's band is left to judge an electrode by


class SecondsFindings(NamedTuple):
    """What is wrong in one second."""

    blamed: dict[int, Blame]
    """By channel."""
    of_montage: list[Notice]
    """What is no single electrode's fault."""


def findings_in(spectra: SignalSpectra, clipped: Flags, roles: ChannelRoles) -> SecondsFindings:
    """`clipped` is (channels,). At a low sample rate only the unit and the reference are judged."""
    judges_electrodes = spectra.rate_hz >= LOWEST_RATE_HZ
    blamed = blames(spectra, clipped) if judges_electrodes else unit_blames(spectra, clipped)
    zeros = np.flatnonzero((spectra.offsets_uv == 0) & ~spectra.values_uv[:-1].any(axis=1)).tolist()
    if len(zeros) == 1 and (roles.reference is not None or roles.averaged):
        blamed.pop(zeros[0], None)  # the electrode that the amplifier records against, stored as zeros
    of_montage = []
    if cancelling := cancelling_channels(spectra, roles, blamed):
        of_montage.append(advice.cancelling_advice([roles.names[row] for row in cancelling]))
    if mastoids_are_joined(spectra, roles, blamed):
        of_montage.append(advice.joined_mastoids_advice([roles.names[row] for row in roles.mastoids]))
    if judges_electrodes and _all_share_noise(spectra, roles, blamed):
        of_montage.append(Notice(code=advice.BAD_ELECTRODE, message=advice.SHARED_NOISE))
    return SecondsFindings(blamed, of_montage)


def _all_share_noise(spectra: SignalSpectra, roles: ChannelRoles, blamed: dict[int, Blame]) -> bool:
    """Whether the sound channels are all loud against the reference, although no electrode is to blame."""
    # A mean of channels takes out the noise that they share.
    if roles.averaged or any(blame.unit_slip for blame in blamed.values()):
        return False
    if roles.reference in blamed and blamed[roles.reference].fault != "flat":
        return False
    sound = [row for row in {*roles.analysed, *roles.mastoids} if row not in blamed]
    if not sound:
        return False
    return bool(spectra.noise_uv(np.array(sound), np.array([roles.subtracted_row])).min() > LOUD_UV)


class RecentFindings:
    """The findings of the last few seconds that were read."""

    def __init__(self) -> None:
        self._seconds: deque[SecondsFindings] = deque(maxlen=RECENT_SECONDS)

    def add(self, findings: SecondsFindings) -> None:
        """Take the newest second."""
        self._seconds.append(findings)

    @property
    def settled(self) -> bool:
        """Whether there have been enough seconds for a finding to stand."""
        return len(self._seconds) >= SECONDS_TO_STAND

    def blamed(self) -> dict[int, Blame]:
        """By channel, the faults that stand."""
        votes = Counter(item for second in self._seconds for item in second.blamed.items())
        return dict(item for item, count in votes.items() if count >= SECONDS_TO_STAND)

    def advice(self, roles: ChannelRoles) -> list[Notice]:
        """What to do about all that stands, the most urgent first."""
        votes = Counter(notice for second in self._seconds for notice in second.of_montage)
        notices = advice.advice(self.blamed(), roles)
        notices += [notice for notice, count in votes.items() if count >= SECONDS_TO_STAND]
        return sorted(notices, key=lambda notice: advice.CHECK_CODES.index(notice.code))
