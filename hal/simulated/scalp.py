"""Electrode positions on a unit sphere, and smooth patterns over them."""

import re
from functools import cache

import numpy as np
from numpy.typing import NDArray

from protocol.errors import InputError

REFERENCE, IPSI, CONTRA = "Fz", "MaL", "MaR"

# Ordered so that any leading part covers the scalp about evenly.
_SITES = (
    "MaL Fz MaR Cz Fpz P9 P10 Iz C3 C4 Pz T7 T8 F3 F4 P3 P4 Oz F7 F8 P7 P8 Fp1 Fp2 FC1 FC2 CP1 CP2 FC5 FC6 "
    "CP5 CP6 O1 O2 AF3 AF4 PO3 PO4 FCz CPz AFz POz TP7 TP8 FT7 FT8 C1 C2 C5 C6 F1 F2 P1 P2 F5 F6 P5 P6 FC3 "
    "FC4 CP3 CP4 PO7 PO8 AF7 AF8 FT9 FT10 F9 F10 PO9 PO10"
)
SITES = tuple(_SITES.split())
_ROWS = {"Fp": 4, "AF": 3, "F": 2, "FC": 1, "FT": 1, "C": 0, "T": 0, "CP": -1, "TP": -1, "P": -2, "PO": -3}
_ROWS |= {"O": -4, "I": -5}


def montage(count: int) -> tuple[str, ...]:
    """Channel names. One channel is MaL, recorded against Fz; two add Fz itself, and three MaR."""
    if not 1 <= count <= len(SITES):
        raise InputError(f"a simulated head has 1 to {len(SITES)} channels, not {count}")
    return (IPSI,) if count == 1 else (REFERENCE, IPSI, *SITES[2:count])


def direction(elevation_deg: float, azimuth_deg: float) -> NDArray[np.float64]:
    """A point on the head as (right, front, up). Azimuth runs from the nose to the right ear."""
    up, around = np.radians([elevation_deg, azimuth_deg])
    return np.array([np.cos(up) * np.sin(around), np.cos(up) * np.cos(around), np.sin(up)])


@cache
def position(site: str) -> NDArray[np.float64]:
    """Where a 10-10 site lies on a spherical head."""
    if site in (IPSI, CONTRA):
        return direction(-35, -110 if site == IPSI else 110)
    parts = re.fullmatch(r"(\D+?)(z|\d+)", site)
    if parts is None or site not in SITES:
        raise InputError(f"the simulated head has no channel {site!r}; use 10-10 names, MaL or MaR")
    row = _ROWS[parts[1]]
    midline = direction(90 - 22.5 * row, 0)
    if parts[2] == "z":
        return midline
    side, column = (-1 if int(parts[2]) % 2 else 1), (int(parts[2]) + 1) // 2
    edge = direction(-22.5 if column == 5 else 0, side * (90 - 18 * row))
    share = 1.0 if column == 5 or abs(row) == 4 else column / 4
    between = (1 - share) * midline + share * edge
    return between / float(np.linalg.norm(between))


class Scalp:
    """Patterns over a head's channels, sized by what the mastoids show against Fz.

    `mirrored` swaps left and right, which moves the implant to the right side.
    """

    def __init__(self, channels: tuple[str, ...], mirrored: bool = False) -> None:
        self._points = np.array([position(site) for site in (REFERENCE, IPSI, CONTRA, *channels)])
        if mirrored:
            self._points[3:, 0] *= -1
        self._pickup = np.eye(len(self._points))[3:]
        if len(channels) == 1:
            self._pickup[0, 0] = -1.0

    def around(self, centre: NDArray[np.float64], width: float) -> NDArray[np.float64]:
        """A patch that is 1 at its centre."""
        return self._pickup @ self._patch(centre, width)

    def midline(self, elevation_deg: float, width: float) -> NDArray[np.float64]:
        """A frontal or central source of which both mastoids show 1."""
        patch = self._patch(direction(elevation_deg, 0), width)
        return self._pickup @ ((patch - 0.3) / float(patch[1] - patch[0]))

    def lateral(
        self, ipsi: float, contra: float, width: float, shift_deg: tuple[float, float] = (0.0, 0.0)
    ) -> NDArray[np.float64]:
        """A focus at the implant and a broad return opposite, of which the mastoids show the given sizes.

        `shift_deg` moves the focus up and forward.
        """
        focus = direction(-20 + shift_deg[0], -115 + shift_deg[1])
        patches = np.array([self._patch(focus, width), self._patch(direction(-20, 100), 0.9)])
        weights = np.linalg.solve((patches[:, 1:3] - patches[:, :1]).T, [ipsi, contra])
        return np.asarray(self._pickup @ (weights @ patches))

    def covariance(self, width: float, shared: float) -> NDArray[np.float64]:
        """Of noise that neighbours partly share, scaled so that a mastoid against Fz has variance 1."""
        near = np.array([self._patch(point, width) for point in self._points])
        sites = shared * near + (1 - shared) * (near == 1)
        return np.asarray(self._pickup @ sites @ self._pickup.T / (2 - 2 * sites[0, 1]))

    def _patch(self, centre: NDArray[np.float64], width: float) -> NDArray[np.float64]:
        return np.asarray(np.exp(-0.5 * np.sum((self._points - centre) ** 2, axis=1) / width**2))
