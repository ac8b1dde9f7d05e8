"""Which electrode is at fault in one second, and how."""

from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Flags, Floats, Ints
from edge.engine.electrodes import are_joined, is_noisy, stands_out
from edge.signal_check.scale import SILENT_UV, unit_slips
from edge.signal_check.spectra import SignalSpectra
from protocol.results.signal_check import ElectrodeFault

_HUM_UV = 50.0  # no sound lead is assumed to pick up so much
# Joined electrodes must also differ by less than this above the EEG's band, which a high-pass filter spares. The engine
# asks for no such proof: for it a missed link is the worse mistake, while here a false one misleads the operator.
_JOINED_NOISE_UV = 2.0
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


def joined_to(spectra: SignalSpectra, others: Ints) -> Flags:
    """Whether each channel is joined to the row of `spectra` that `others` gives for it. Both are (channels,)."""
    channels, apart_uv = np.arange(len(others)), _apart_uv(spectra)
    joined = are_joined(apart_uv[channels, others], np.nanmedian(apart_uv, axis=1))
    return np.asarray(joined & (spectra.noise_uv(channels, others) < _JOINED_NOISE_UV))


def _apart_uv(spectra: SignalSpectra) -> Floats:
    """(channels, rows): the EEG between each channel and every other row. The last is the amplifier's reference."""
    apart_uv = spectra.eeg_apart_uv[:-1].copy()
    np.fill_diagonal(apart_uv, np.nan)
    return apart_uv


def blames(spectra: SignalSpectra, clipped: Flags) -> dict[int, Blame]:
    """By channel. The first fault that fits is the one that is named."""
    channels, apart_uv = np.arange(len(clipped)), _apart_uv(spectra)
    # The engine's `flat_channel` is narrower. It discards an epoch, and does so only where the samples are constant.
    flat = joined_to(spectra, np.full(len(channels), len(channels)))
    flat |= np.maximum(spectra.own_noise_uv, apart_uv[:, -1]) < SILENT_UV
    nearest = np.nanargmin(apart_uv, axis=1)
    bridged = joined_to(spectra, nearest) & ~flat & (nearest < len(channels))
    working = ~(clipped | flat | bridged)
    found: dict[ElectrodeFault, Flags] = {
        "clipping": clipped,
        "flat": flat,
        "bridged": bridged,
        "noisy": is_noisy(spectra.own_noise_uv, working),
        "hum": (spectra.own_hum_uv > _HUM_UV) & stands_out(spectra.own_hum_uv, working),
        "offset": np.abs(spectra.offsets_uv) > _OFFSET_UV,
    }
    named = unit_blames(spectra, clipped)
    if 2 * len(named) > len(channels):
        return named  # the limits above are in µV, so they mean nothing until the unit is mended
    for fault, flags in found.items():
        for channel in np.flatnonzero(flags).tolist():
            named.setdefault(channel, Blame(fault, int(nearest[channel]) if fault == "bridged" else None))
    return named
