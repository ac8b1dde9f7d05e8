"""An EEGLAB data set, through MNE."""

import os
import struct
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from hal.files.companions import beside, companion
from hal.files.libraries import check_start, damaged, library, missing_companion
from hal.files.opened import Opened
from protocol.errors import InputError

_MATLAB_HEADER_BYTES = 128  # the format's. Its last two give the byte order
_SAMPLE_BYTES = 4  # an .fdt file holds float32


def open_eeglab(mne: Any, path: Path, wanted: Sequence[str], cleanup: ExitStack) -> Opened:
    """By its .set or its .fdt file."""
    header = path if path.suffix.lower() == ".set" else beside(path, ".set")
    if header is None:
        raise missing_companion(path, path.with_suffix(".set").name)
    if check_start(header, b"MATLAB", "a MATLAB file").startswith(b"MATLAB 7.3"):
        library("pymatreader", path)
    elif _is_cut_short(header):
        raise damaged(header, "it ends within one of its variables")
    try:
        raw = mne.io.read_raw_eeglab(header)
    except FileNotFoundError:
        raise missing_companion(path, header.with_suffix(".fdt").name) from None
    except TypeError:
        return Opened(mne.read_epochs_eeglab(header))
    opened = Opened(raw, references=lambda: _references(header, raw.ch_names))
    named = Path(raw.filenames[0])
    if named.suffix.lower() == ".fdt":
        data, opened.notices = companion(header, named.name, ".fdt")
        _check_size(header, data, raw.n_times * len(raw.ch_names) * _SAMPLE_BYTES)
        raw.filenames = [data]
    return opened


def _is_cut_short(header: Path) -> bool:
    """In a MATLAB file before version 7.3, each variable begins with its type and its length."""
    size = header.stat().st_size
    with header.open("rb") as file:
        tag = struct.Struct(">II" if file.read(_MATLAB_HEADER_BYTES).endswith(b"MI") else "<II")
        while len(content := file.read(tag.size)) == tag.size:
            file.seek(tag.unpack(content)[1], os.SEEK_CUR)
        return file.tell() > size or size <= _MATLAB_HEADER_BYTES


def _check_size(header: Path, data: Path, expected_bytes: int) -> None:
    if data.stat().st_size < expected_bytes:
        raise damaged(data, f"it is shorter than {header.name} says")
    if data.stat().st_size > expected_bytes:
        raise InputError(
            f"{data} is longer than {header.name} says, so they aren't one data set; save it again from EEGLAB"
        )


def _references(header: Path, channels: Sequence[str]) -> dict[str, str]:
    """EEGLAB notes the reference for the whole set, and may for each channel. MNE passes on neither."""
    fields = library("pymatreader", header).read_mat(header, variable_names=["EEG", "ref", "chanlocs"])
    fields = fields.get("EEG", fields)
    locations = fields.get("chanlocs")
    each = locations.get("ref", []) if isinstance(locations, dict) else []
    each = [each] if isinstance(each, str) else list(each)
    if len(each) != len(channels) or not all(isinstance(name, str) and name for name in each):
        each = [fields.get("ref")] * len(channels)
    pairs = zip(channels, each, strict=True)
    return {channel: name for channel, name in pairs if isinstance(name, str) and name != "common"}
