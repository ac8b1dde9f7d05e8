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


def warn_of_faults(
    faults: Mapping[str, Flags], recorded: Sequence[str], channels: Channels, notices: Notices
) -> None:
    """`faults` holds, by warning code, which of the `recorded` channels each one touched: (stream channels,)."""
    for code in sorted(faults.keys() & _MESSAGES.keys()):
        used = channels.columns.tolist()
        used += [] if code == "flat_channel" else [channels.reference_column]  # a reference may well be flat
        touched = np.flatnonzero(faults[code]).tolist()
        if names := listed(recorded[column] for column in touched if column in used):
            notices.add(code, _MESSAGES[code].format(channels=names), names)


def warn_of_zeros(column: int | None, recorded: Sequence[str], channels: Channels, notices: Notices) -> None:
    """`column` is the stream channel that was taken for the amplifier's own reference, if any."""
    if column is not None and column in channels.columns:
        message = (
            f"{recorded[column]} holds only zeros, so it is taken for the electrode that the amplifier recorded "
            "against, and is analysed against montage.reference; if it is a dead electrode, leave it out"
        )
        notices.once("zero_reference", message)
