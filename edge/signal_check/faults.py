"""Which electrode is at fault in one second, and how."""

from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Flags, Floats
from edge.signal_check.scale import SILENT_UV, unit_slips
from edge.signal_check.spectra import SignalSpectra
from protocol.results.signal_check import ElectrodeFault

# A channel stands out with this many times the others' noise or hum. Sound sites differ by about two.
_STANDS_OUT = 3.0
# It must also be over these to matter: three times the papers' 5 µV between a mastoid and the midline, and hum that no
# sound lead is assumed to pick up.
_NOISY_UV, _HUM_UV = 16.0, 50.0
LOUD_UV = 25.0
"""Five times the papers' noise, which makes a recording 25 times as long. It is too much whatever the others have."""
# Gel leaves two electrodes little but their amplifiers' noise: under the first in the EEG's band, and the second above
# it. A filter can do that too, so they must also be far more alike than others are.
_BRIDGED_EEG_UV, _BRIDGED_NOISE_UV, _BRIDGED_SHARE = 1.0, 2.0, 0.15
_OFFSET_UV = 50_000.0  # a fifth of a BioSemi's range. Assumed: well-gelled electrodes stay under it


class Blame(NamedTuple):
    """One electrode's fault."""

    fault: ElectrodeFault
    other: int | None = None
    """The channel that it is bridged to."""
    unit_slip: int = 0
    """The power of 1,000 by which its values seem too large, where the fault is the unit's and not the electrode's."""


def unit_blames(spectra: SignalSpectra, clipped: Flags) -> dict[int, Blame]:
    """By channel, for those in the wrong unit. To a client they are noisy or flat, which is how they look."""
    slips = unit_slips(spectra, clipped)
    return {row: Blame("noisy" if slip > 0 else "flat", unit_slip=slip) for row, slip in slips.items()}


def blames(spectra: SignalSpectra, clipped: Flags) -> dict[int, Blame]:
    """By channel. The first fault that fits is the one that is named."""
    channels = np.arange(len(clipped))
    apart_uv = spectra.eeg_apart_uv[:-1].copy()  # (channels, rows): the last is the amplifier's reference
    apart_uv[channels, channels] = np.nan
    usual_uv = np.nanmedian(apart_uv, axis=1)

    def is_joined_to(others: np.typing.NDArray[np.intp]) -> Flags:
        close_uv = apart_uv[channels, others]
        quiet = (close_uv < _BRIDGED_EEG_UV) & (spectra.noise_uv(channels, others) < _BRIDGED_NOISE_UV)
        return np.asarray(quiet & (close_uv <= _BRIDGED_SHARE * usual_uv))

    flat = is_joined_to(np.full(len(channels), len(channels)))
    flat |= np.maximum(spectra.own_noise_uv, apart_uv[:, -1]) < SILENT_UV
    nearest = np.nanargmin(apart_uv, axis=1)
    bridged = is_joined_to(nearest) & ~flat & (nearest < len(channels))
    sound = ~(clipped | flat | bridged)
    noise_uv = spectra.own_noise_uv
    found: dict[ElectrodeFault, Flags] = {
        "clipping": clipped,
        "flat": flat,
        "bridged": bridged,
        "noisy": (noise_uv > LOUD_UV) | ((noise_uv > _NOISY_UV) & _stands_out(noise_uv, sound)),
        "hum": (spectra.own_hum_uv > _HUM_UV) & _stands_out(spectra.own_hum_uv, sound),
        "offset": np.abs(spectra.offsets_uv) > _OFFSET_UV,
    }
    named = unit_blames(spectra, clipped)
    if 2 * len(named) > len(channels):
        return named  # the limits above are in µV, so they mean nothing until the unit is mended
    for fault, flags in found.items():
        for channel in np.flatnonzero(flags).tolist():
            named.setdefault(channel, Blame(fault, int(nearest[channel]) if fault == "bridged" else None))
    return named


def _stands_out(values: Floats, sound: Flags) -> Flags:
    """Against the lower median of the sound channels. All three are (channels,)."""
    if not sound.any():
        return sound
    return np.asarray(values > _STANDS_OUT * np.quantile(values[sound], 0.5, method="lower"))
