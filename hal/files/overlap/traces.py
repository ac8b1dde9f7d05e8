"""A few of a recording's channels at a low rate, which is all that a comparison of recordings needs."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from hal.files.recorded import RecordedAmplifier
from protocol.plan import channel_key

_CHANNELS = 3  # a reference and both mastoids; one dead electrode still leaves a pair
_PIECE_SAMPLES = 1 << 16  # long enough that numpy's calls cost nothing
_SMOOTHINGS = 3  # moving averages in a row, which leave a pulse train's aliases below the EEG
# Such as Cz, TP9, MaL, A12 or EEG001. Another input may hold a copy of the stimulus, which all recordings share.
_ELECTRODE = re.compile(r"(?!aux|erg|ana)[a-z]{1,3}(\d+|z|l|r)")


def compared_columns(channels: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """The plan's channels, and then other electrodes. The choice doesn't depend on the file's order."""
    column_of = {channel_key(name): column for column, name in enumerate(channels)}
    named = sorted(column_of.keys() & map(channel_key, wanted))
    electrodes = sorted(key for key in column_of if key not in named and _ELECTRODE.fullmatch(key))
    return [column_of[key] for key in (named + electrodes or sorted(column_of))[:_CHANNELS]]


def pieces_uv(recording: RecordedAmplifier, columns: Sequence[int]) -> Iterator[NDArray[np.float32]]:
    """The whole recording, without its gaps, in pieces (columns, samples)."""
    held, held_samples = [], 0
    for block in recording.blocks():
        held.append(np.asarray(block.counts().T[list(columns)] * block.stream.uv_per_count, np.float32))
        held_samples += len(block.samples)
        if held_samples >= _PIECE_SAMPLES:
            yield np.hstack(held)
            held, held_samples = [], 0
    if held:
        yield np.hstack(held)


def resampled(
    pieces: Iterable[NDArray[np.float32]], from_hz: float, to_hz: float
) -> Iterator[NDArray[np.float64]]:
    """Pieces (channels, samples) at another rate. Both series start at the same moment."""
    step = from_hz / to_hz
    width = max(1, round(step))
    # At a piece's end, this many samples can't be smoothed until the next piece comes.
    margin = _SMOOTHINGS * width
    held: NDArray[np.float64] | None = None
    held_from, given = 0, 0
    for piece in pieces:
        held = _bridged(piece if held is None else np.hstack([held, piece]))
        smooth = held
        for _ in range(_SMOOTHINGS):
            smooth = uniform_filter1d(smooth, width, mode="nearest")
        ready = max(given, math.floor((held_from + held.shape[1] - margin) / step))
        places = np.arange(given, ready) * step - held_from
        before = places.astype(int)
        yield smooth[:, before] + (places - before) * (smooth[:, before + 1] - smooth[:, before])
        dropped = max(0, math.floor(ready * step) - margin - held_from)
        held, held_from, given = held[:, dropped:], held_from + dropped, ready


def with_differences(channels: NDArray[Any]) -> NDArray[Any]:
    """(traces, ...) from (channels, ...): each channel, and each pair's difference, which no reference changes."""
    return np.stack([*channels, *(one - other for one, other in combinations(channels, 2))])


def _bridged(piece: NDArray[np.floating]) -> NDArray[np.float64]:
    """(channels, samples), with a line drawn across samples that were clipped or are no numbers."""
    values = piece.astype(np.float64)
    for row in values:
        is_known = np.isfinite(row)
        if not is_known.all():
            known = np.flatnonzero(is_known)
            row[:] = np.interp(np.arange(len(row)), known, row[known]) if len(known) else 0.0
    return values
