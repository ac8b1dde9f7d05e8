"""An amplifier's own reference, which many files name but don't store."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hal.files.bids import reference_beside
from protocol.plan import channel_key
from protocol.plan.montage import AVERAGE
from protocol.wire.block import Stream

# As in "Cz", "placed on Cz" or "Single electrode placed on FCz", which is the wording that BIDS gives as its example.
_ONE_ELECTRODE = re.compile(r"(?:(?:single )?(?:electrode )?(?:placed )?(?:on|at) )?(\w+)\.?", re.IGNORECASE)


def with_reference(
    stream: Stream, source: str | Path, wanted: Sequence[str], references: Mapping[str, str]
) -> Stream:
    """The stream with one more channel, if the plan names the electrode that the amplifier recorded against.

    That electrode's voltage against itself is zero, so nothing is invented by storing it as zeros. `references` is
    what the header says that each channel was recorded against.
    """
    stored = {channel_key(name): name for name in stream.channels}
    # A header may give "average" as its reference, which is no electrode.
    absent = [name for name in wanted if channel_key(name) not in (*stored, AVERAGE)]
    if not absent:
        return stream
    analysed = [stored[key] for key in map(channel_key, wanted) if key in stored] or stream.channels
    declared = {channel_key(references.get(name, "")) for name in analysed}
    if declared == {""} and isinstance(source, Path):
        described = _ONE_ELECTRODE.fullmatch(reference_beside(source).strip())
        declared = {channel_key(described[1]) if described else ""}
    restored = [name for name in absent if {channel_key(name)} == declared]
    return replace(stream, channels=(*stream.channels, *restored[:1]))


def padded(samples: NDArray[Any], stream: Stream) -> NDArray[Any]:
    """(samples, stored channels) to (samples, the stream's channels), with zeros for a restored reference."""
    missing = len(stream.channels) - samples.shape[1]
    return np.pad(samples, ((0, 0), (0, missing))) if missing else samples
