"""The standard electrode sites on a spherical head, and which of them a channel's name means.

The sites follow the 10-05 system's own construction. The equator runs through the nasion, the points in front of the
ears and the inion, so one step of 5% of an arc over the head is 9°.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from protocol.plan import channel_key

Position = tuple[float, float, float]
"""In metres to the right, to the front and upwards, from the point between the ears. This is MNE's head frame."""
Positions = Mapping[str, Position]
"""By channel. A channel whose place isn't known is left out."""

_HEAD_RADIUS_M = 0.095  # that of the head which MNE draws
_SAME_PLACE_M = 1e-4  # far less than an electrode's width
_STEP_DEG = 9.0  # 5% of the arc from the nasion to the inion
_RING_DEG = 72.0  # from the vertex to the ring through Fpz, T7 and Oz
_RING_STEPS = 8  # from the midline to that ring, along any row

# The rows from front to back, one step apart. A row with two names takes the second near the ears.
_ROWS = "AFp AF AFF F FFC/FFT FC/FT FCC/FTT C/T CCP/TTP CP/TP CPP/TPP P PPO PO POO"
# What follows a row's name, for each step from the midline.
_LEFT_ENDINGS = ("z", "1h", "1", "3h", "3", "5h", "5", "7h", "7", "9h", "9")
_RIGHT_ENDINGS = ("z", "2h", "2", "4h", "4", "6h", "6", "8h", "8", "10h", "10")
# The short rows at the front and at the back, which run around the head. They are one step apart, from the ring down.
_END_ROWS = (("Fp", "O"), ("NFp", "OI"), ("N", "I"))
# The mastoids and the ear lobes are no part of the system. They lie about this far from the vertex.
_EARS_DEG = 102.0
_MASTOID_FROM_NOSE_DEG = 108.0  # straight below TP9 and TP10
_LOBE_FROM_NOSE_DEG = 95.0  # just behind the point in front of the ear
_OTHER_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8", "o9": "i1", "o10": "i2"}
_OTHER_NAMES |= {"mal": "m1", "mar": "m2", "lm": "m1", "rm": "m2"}

# A label such as "EEG Cz-Ref". The second name must be a usual reference, since "Fp1-F7" lies at neither site.
_LABEL = re.compile(r"(?:eeg[-_:]?)?([a-z]+\d*h?)(?:[-_:](?:ref|avg?|ar|le|[am][12]))?\.*")
# BioSemi numbers its electrodes in banks, from A1 to H32. Its A1, C3 and F7 are not the sites of those names.
_BANK_LABEL = re.compile(r"[a-h]\d+")
_EARLY_BANK_LABEL = re.compile(r"[a-d]\d+")  # E1, E2 and F11 are also found beside standard names


def positions_by_name(channels: Sequence[str]) -> Positions:
    """The standard positions. Give all of a recording's channels, since some names depend on the others."""
    names = {channel: _bare_name(channel) for channel in channels}
    sites = {channel: name for channel, name in names.items() if name in _directions()}
    has_banks = any(_EARLY_BANK_LABEL.fullmatch(name) for name in set(names.values()) - set(sites.values()))
    # The mastoids are no sign of a standard cap, since BioSemi's extra electrodes are often named after them.
    has_standard_cap = any(not _BANK_LABEL.fullmatch(name) for name in set(sites.values()) - {"m1", "m2"})
    if has_banks or not has_standard_cap:
        sites = {channel: name for channel, name in sites.items() if not _BANK_LABEL.fullmatch(name)}
    return usable_positions(
        (channel, _HEAD_RADIUS_M * _directions()[name]) for channel, name in sites.items()
    )


def usable_positions(positions_m: Iterable[tuple[str, NDArray[np.float64]]]) -> Positions:
    """From pairs of a channel and its position, (3,). Files write zeros or NaN for a place that isn't known.

    A map has one value in each place, so of two channels in one place only the first is kept.
    """
    kept: dict[str, Position] = {}
    for channel, position_m in positions_m:
        taken_m = np.array([(0.0, 0.0, 0.0), *kept.values()])
        if (
            np.isfinite(position_m).all()
            and np.linalg.norm(taken_m - position_m, axis=1).min() > _SAME_PLACE_M
        ):
            right_m, front_m, up_m = position_m.tolist()
            kept[channel] = right_m, front_m, up_m
    return kept


def _bare_name(channel: str) -> str:
    """In lower case, without a prefix or a reference, and by the site's present name. It may be no site."""
    label = _LABEL.fullmatch(channel_key(channel))
    return _OTHER_NAMES.get(label[1], label[1]) if label else ""


@cache
def _directions() -> dict[str, NDArray[np.float64]]:
    """A unit vector, (3,), for each site's name in lower case."""
    found = {}
    rows = _ROWS.split()
    for side, endings, ear in ((-1, _LEFT_ENDINGS, "1"), (1, _RIGHT_ENDINGS, "2")):
        for number, row in enumerate(rows):
            forward_deg = _STEP_DEG * (len(rows) // 2 - number)
            for steps, ending in enumerate(endings):
                name = row.split("/")[-1 if steps >= _RING_STEPS - 1 else 0]
                found[name + ending] = _along_row(forward_deg, steps) * (side, 1, 1)
        for number, (front, back) in enumerate(_END_ROWS):
            down_deg = _RING_DEG + _STEP_DEG * number
            for steps, ending in enumerate(endings[:3]):
                found[front + ending] = _direction(down_deg, side * _STEP_DEG * steps)
                found[back + ending] = _direction(down_deg, side * (180 - _STEP_DEG * steps))
        found["M" + ear] = _direction(_EARS_DEG, side * _MASTOID_FROM_NOSE_DEG)
        found["A" + ear] = _direction(_EARS_DEG, side * _LOBE_FROM_NOSE_DEG)
    return {name.lower(): direction for name, direction in found.items()}


def _direction(down_deg: float, around_deg: float) -> NDArray[np.float64]:
    """(3,): the unit vector that lies so far down from the vertex, and so far around from the nose to the right."""
    down, around = np.radians([down_deg, around_deg])
    return np.array([np.sin(down) * np.sin(around), np.sin(down) * np.cos(around), np.cos(down)])


def _along_row(forward_deg: float, steps: int) -> NDArray[np.float64]:
    """(3,): the site `steps` to the right of the midline, in the row that crosses it `forward_deg` before the vertex.

    A row is the circle through its site on the midline and its two sites on the ring, divided into equal arcs.
    Beyond the ring it runs straight down.
    """
    if steps >= _RING_STEPS:
        return _direction(_RING_DEG + _STEP_DEG * (steps - _RING_STEPS), 90 - forward_deg)
    middle, end = _direction(forward_deg, 0), _direction(_RING_DEG, 90 - forward_deg)
    right = np.array([1.0, 0.0, 0.0])
    axis = np.cross(right, end - middle)
    centre = axis * (axis @ middle) / (axis @ axis)
    radius = np.linalg.norm(middle - centre)
    turn = np.arccos((middle - centre) @ (end - centre) / radius**2) * steps / _RING_STEPS
    return np.asarray(centre + np.cos(turn) * (middle - centre) + np.sin(turn) * radius * right)
