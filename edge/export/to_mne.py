"""Averages and cleaned EEG as MNE's objects."""

import tempfile
from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from edge.export.cleaned import write_cleaned
from edge.export.formats import optional
from edge.findings import Findings
from edge.topography.field import cap_positions, is_cortical
from edge.topography.sites import Positions
from hal.files import BdfWriter
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.results import Notice
from protocol.results.events import Waveform
from protocol.wire.block import Block

_VOLTS_PER_UV = 1e-6


def evokeds(findings: Findings) -> list[Any]:
    """An `mne.Evoked` for each waveform, whose comment is `segment/measure`."""
    mne, found = optional("mne", "formats"), []
    for picture in findings.pictures:
        if isinstance(body := picture.body, Waveform):
            info = mne.create_info(body.channels, 1000 / body.step_ms, "eeg")
            volts = picture.arrays["values_uv"].T.astype(float) * _VOLTS_PER_UV
            evoked = mne.EvokedArray(
                volts, info, 0.0, f"{body.segment}/{body.measure}", body.epochs, verbose=False
            )
            # Given as tmin, the start would be rounded to a step.
            evoked.shift_time(body.start_ms / 1000)
            if is_cortical(body) and body.start_ms < 0:
                evoked.baseline = (float(evoked.times[0]), 0.0)  # the engine has subtracted its mean already
            _place(evoked, findings.positions_m, body.bad_channels or [])
            found.append(evoked)
    return found


def cleaned_raw(
    plan: Plan, blocks: Iterable[Block], started: datetime | None, known_m: Positions | None
) -> tuple[Any, list[Notice]]:
    """An `mne.io.Raw`, and the warnings. It goes by way of a BDF file, which marks its gaps and triggers."""
    mne = optional("mne", "formats")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cleaned.bdf")
        with BdfWriter(path, started=started) as writer:
            warnings = write_cleaned(writer, plan, blocks)
        if not writer.samples:
            raise InputError("the recording is too short to give any cleaned signal")
        stored = mne.io.read_raw_bdf(path, verbose="error")
        raw = mne.io.RawArray(stored.get_data(), stored.info, verbose=False)  # which outlives the file
        _place(raw, known_m)
        return raw.set_annotations(stored.annotations), warnings


def _place(data: Any, known_m: Positions | None, bad_channels: Sequence[str] = ()) -> None:
    """Give an Evoked or a Raw its electrodes' positions, and mark its bad channels.

    MNE would draw a channel that has no position at the vertex, or fail. Marked as bad, that channel is left out of
    a map and keeps its samples. With another type than EEG it would break `plot_joint`.
    """
    channels = [
        name for name, kind in zip(data.ch_names, data.get_channel_types(), strict=True) if kind == "eeg"
    ]
    placed_m = cap_positions(channels, known_m)
    if placed_m:
        positions_m = {name: np.array(position_m) for name, position_m in placed_m.items()}
        montage = optional("mne", "formats").channels.make_dig_montage(positions_m, coord_frame="head")
        data.set_montage(montage, on_missing="ignore", verbose="error")
    data.info["bads"] = [
        name for name in channels if name in bad_channels or name not in (placed_m or channels)
    ]
