"""Names the channels on which an epoch had bad samples."""

from collections.abc import Mapping, Sequence

import numpy as np

from edge.engine.arrays import Flags
from edge.engine.input.channels import Channels
from edge.engine.notices import Notices
from protocol.results.warning_text import listed

_MESSAGES = {
    "clipping": "{channels} clipped; the epoch is discarded there",
    "spike_clipping": "the pulses clip on {channels}; those samples are blanked, but recovery may bend the tail",
    "not_a_number": "{channels} held NaN or infinity; the epoch is discarded there",
    "flat_channel": "{channels} stayed flat; the epoch is discarded there; check the electrode, "
    "or leave it out if it is the one that the amplifier records against",
}
_SPREADS = (
    "; through the reference this reaches every channel, so if it recurs, leave {channels} out of the montage "
    "and analyse again"
)


def warn_of_faults(
    faults: Mapping[str, Flags], recorded: Sequence[str], channels: Channels, notices: Notices
) -> None:
    """`faults` holds, by warning code, which of the `recorded` channels each one touched: (stream channels,)."""
    reference = channels.reference
    for code in sorted(faults.keys() & _MESSAGES.keys()):
        touched = [each for each in np.flatnonzero(faults[code]).tolist() if each not in reference.dropped]
        used = channels.columns.tolist()
        if reference.is_mean or code != "flat_channel":  # a single reference may well be flat
            used += reference.columns.tolist()
        if names := listed(recorded[column] for column in touched if column in used):
            message = _MESSAGES[code].format(channels=names)
            if reference.is_mean and (members := [each for each in touched if each in reference.columns]):
                message += _SPREADS.format(channels=listed(recorded[column] for column in members))
            notices.add(code, message, names)
    if reference.is_mean:
        _warn_of_left_out(recorded, channels, notices)


def _warn_of_left_out(recorded: Sequence[str], channels: Channels, notices: Notices) -> None:
    """Name each channel that the user may expect in the reference's mean, and that isn't in it."""
    if channels.not_averaged:
        message = (
            f"{listed(channels.not_averaged)}: not in the average reference, since such a name is not a scalp "
            "electrode's; to choose for yourself, list the channels in montage.reference"
        )
        notices.once("left_out_of_reference", message)
    for column in channels.reference.dropped:
        message = (
            f"{recorded[column]} was flat, clipping or NaN from the start, so it is left out of the reference and "
            "isn't analysed; mend it, or leave it out of the plan's montage"
        )
        notices.once("left_out_of_reference", message, recorded[column])


def warn_of_zeros(column: int | None, recorded: Sequence[str], channels: Channels, notices: Notices) -> None:
    """`column` is the stream channel that was taken for the amplifier's own reference, if any."""
    if column is not None and (column in channels.columns or column in channels.reference.columns):
        message = (
            f"{recorded[column]} holds only zeros, so it is taken for the electrode that the amplifier recorded "
            "against, and is analysed against montage.reference; if it is a dead electrode, leave it out"
        )
        notices.once("zero_reference", message)
