"""A cortical waveform across the scalp: what field power, the butterfly plot and the maps are all made from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edge.topography.sites import Positions, positions_by_name
from protocol.plan.measures import NEEDS
from protocol.plan.montage import is_on_scalp
from protocol.results.document import FEWEST_FOR_FIELD_POWER
from protocol.results.events import Waveform, WithArrays


@dataclass(frozen=True, eq=False)
class ScalpField:
    """One waveform on its good channels."""

    waveform: Waveform
    channels: list[str]
    positions_m: Positions
    """Of every one of `channels`, or of none."""
    times_ms: NDArray[np.float64]
    """(points,): after the segment's start."""
    values_uv: NDArray[np.float64]
    """(points, channels): against their mean, and with `montage.inverted` undone. So the montage doesn't matter."""

    @property
    def power_uv(self) -> NDArray[np.float64]:
        """(points,): the global field power, which is the standard deviation across the channels."""
        return np.asarray(self.values_uv.std(axis=1))


def is_cortical(waveform: Waveform) -> bool:
    """Whether it is the slow response to a segment's onset."""
    return NEEDS[waveform.measure].follows == "onset"


def cap_positions(channels: Sequence[str], known_m: Positions | None) -> Positions:
    """Where the channels lie, from what is known of their recording or else by their names.

    If most of the scalp's channels have a place, those with one are the cap. Otherwise the cap isn't known, and no
    channel is given a place. A channel that is named as an eye's or as a spare input doesn't count against the cap.
    """
    known_m = positions_by_name(channels) if known_m is None else known_m
    placed_m = {name: known_m[name] for name in channels if name in known_m}
    lacking = [name for name in channels if name not in placed_m and is_on_scalp(name)]
    is_most = len(placed_m) > len(lacking) and len(placed_m) >= FEWEST_FOR_FIELD_POWER
    return placed_m if is_most or len(placed_m) == len(channels) else {}


def scalp_fields(pictures: Sequence[WithArrays], known_m: Positions | None) -> list[ScalpField]:
    """One for each cortical waveform that says which channels are bad, and has enough good ones."""
    fields = []
    for picture in pictures:
        body = picture.body
        if not isinstance(body, Waveform) or not is_cortical(body) or body.bad_channels is None:
            continue
        placed_m = cap_positions(body.channels, known_m)
        channels = [name for name in placed_m or body.channels if name not in body.bad_channels]
        if len(channels) < FEWEST_FOR_FIELD_POWER:
            continue
        columns = [body.channels.index(name) for name in channels]
        values_uv = picture.arrays["values_uv"][:, columns].astype(float) * (-1 if body.inverted else 1)
        fields.append(
            ScalpField(
                body,
                channels,
                {name: placed_m[name] for name in channels if placed_m},
                body.start_ms + body.step_ms * np.arange(len(values_uv)),
                values_uv - values_uv.mean(axis=1, keepdims=True),
            )
        )
    return fields
