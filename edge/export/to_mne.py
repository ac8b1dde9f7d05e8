"""Averages and cleaned EEG as MNE's objects."""

import tempfile
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import Any

from edge.export.cleaned import write_cleaned
from edge.export.formats import optional
from hal.files import BdfWriter
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.results import Notice
from protocol.results.events import Waveform, WithArrays
from protocol.wire.block import Block

_VOLTS_PER_UV = 1e-6


def evokeds(pictures: Iterable[WithArrays]) -> list[Any]:
    """An `mne.Evoked` for each waveform, whose comment is `segment/measure`."""
    mne, found = optional("mne", "formats"), []
    for picture in pictures:
        if isinstance(body := picture.body, Waveform):
            info = mne.create_info(body.channels, 1000 / body.step_ms, "eeg")
            volts = picture.arrays["values_uv"].T.astype(float) * _VOLTS_PER_UV
            evoked = mne.EvokedArray(
                volts, info, 0.0, f"{body.segment}/{body.measure}", body.epochs, verbose=False
            )
            # Given as tmin, the start would be rounded to a step.
            found.append(evoked.shift_time(body.start_ms / 1000))
    return found


def cleaned_raw(plan: Plan, blocks: Iterable[Block], started: datetime | None) -> tuple[Any, list[Notice]]:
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
        return raw.set_annotations(stored.annotations), warnings
