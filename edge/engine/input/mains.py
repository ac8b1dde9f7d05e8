"""Where mains hum can lie, and how large it can be. Both 50 and 60 Hz are always allowed for."""

from functools import lru_cache

import numpy as np

from edge.engine.arrays import Flags, Floats

MAINS_HZ = (50.0, 60.0)  # the world's two grids
# The lines that carry most power, strongest first. Loads draw current symmetrically, so odd harmonics lead.
STRONGEST_LINES_HZ = [mains_hz * harmonic for harmonic in (1, 3, 5, 2, 7) for mains_hz in MAINS_HZ]
_HARMONICS = np.arange(1, 41)  # as far as the standards for power quality count them
LINES_HZ = np.outer(MAINS_HZ, _HARMONICS).ravel()
# A bad room, as assumed: 20 µV, falling as a rectifier's harmonics do, and with the even ones at a third of that.
LINES_UV = np.tile(20.0 * _HARMONICS**-1.3 * np.where(_HARMONICS % 2, 1, 1 / 3), len(MAINS_HZ))
# How far a grid's frequency strays for minutes on end, as a share of it: 30 mHz in 50 Hz.
_WANDER = 6e-4
RESOLVED = 0.9  # two frequencies can be told apart from about one cycle per epoch
# A mains line can be kept out of the average pulse if it differs from every multiple of the pulse rate by at least
# this many cycles per epoch. That multiplies the noise power by about 1.5.
NULLED_FROM = 0.7
# The measures rely on a line's removal only from this many cycles per epoch. This is more than `NULLED_FROM` because
# the fit may leave out the first tenth of an epoch.
SURELY_NULLED_FROM = 0.8
CORTICAL_BAND_HZ = 25.0  # just over the eACC's low-pass
_LEAST_SLOW_UV = 0.3  # hum under this is lost in a cortical response's noise


def _coincide(apart_hz: Floats, epoch_s: float, cycles: float) -> Flags:
    """(lines,): whether an epoch can't tell each line from a frequency that is this far from it."""
    return np.abs(apart_hz) < _WANDER * LINES_HZ + cycles / epoch_s


@lru_cache(maxsize=1024)
def is_mains(frequency_hz: float, epoch_s: float) -> bool:
    """Whether hum, at any harmonic, could pass for a response at this frequency."""
    return bool(_coincide(LINES_HZ - frequency_hz, epoch_s, RESOLVED).any())


def lines_locked_to(
    rate_pps: float, epoch_s: float, offset_hz: float = 0.0, cycles: float = RESOLVED
) -> tuple[Floats, Floats]:
    """The lines that coincide with a multiple of the pulse rate plus the offset: their frequencies, and sizes in µV."""
    locked = _coincide((LINES_HZ - offset_hz + rate_pps / 2) % rate_pps - rate_pps / 2, epoch_s, cycles)
    return LINES_HZ[locked], LINES_UV[locked]


@lru_cache(maxsize=1024)
def slow_aliases_hz(rate_pps: float | None) -> list[float]:
    """Where one level per pulse puts hum into the cortex's band."""
    if not rate_pps:
        return []
    aliases_hz = np.abs((LINES_HZ + rate_pps / 2) % rate_pps - rate_pps / 2)
    # A level is the mean over most of an interval, which passes about this share of a line.
    passed_uv = LINES_UV * np.minimum(1, rate_pps / (2 * LINES_HZ))
    return sorted(set(aliases_hz[(aliases_hz < CORTICAL_BAND_HZ) & (passed_uv > _LEAST_SLOW_UV)].tolist()))
