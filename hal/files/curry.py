"""A Curry recording. MNE reads its samples, and its events are read here.

MNE would give every event of a type the remark that was typed for the first of them, in place of their code.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from hal.files.breaks import TimedText
from hal.files.companions import beside, read_text
from hal.files.libraries import damaged, library, missing_companion, unsupported
from hal.files.opened import Opened, epoched
from protocol.errors import InputError
from protocol.triggers.status_word import TRIGGER_BITS

_COMPRESSED = "{2912E8D8-F5C8-4E25-A8E7-A1385967DA09}"  # the DataGuid of that variant
_SAMPLE_BYTES = 4  # float32
_IMPEDANCE_CHECK = 700010  # the type of the event that spans one
_JOIN_REMARK = re.compile(r"\b(start|stop|paus|resum)", re.IGNORECASE)


def open_curry(mne: Any, path: Path, wanted: Sequence[str], cleanup: ExitStack) -> Opened:
    """By its data file or its header."""
    suffix = path.suffix.lower()
    data = path.with_suffix({".dpa": "", ".dpo": "", ".dap": ".dat"}.get(suffix, path.suffix))
    if not data.is_file():
        raise missing_companion(path, data.name)
    is_old = data.suffix.lower() == ".dat"  # up to Curry 7
    header_suffixes = (".dap",) if is_old else (".cdt.dpa", ".cdt.dpo")
    if not (header := beside(data, *header_suffixes)):
        raise missing_companion(path, data.with_suffix(header_suffixes[0]).name)
    _check(data, header, read_text(header))
    with _samples_mapped(library("curryreader", path)):
        raw = mne.io.read_raw_curry(data)
    events = beside(data, *((".cef", ".ceo", ".dat.cef") if is_old else (".cdt.cef", ".cdt.ceo")))
    return Opened(raw, notes=_events(events) if events else [])


def _check(data: Path, header: Path, text: str) -> None:
    """Name the true cause where MNE would stop with an assertion, or would read the samples in the wrong order."""
    pairs = re.findall(r"^\s*(\w+)[ \t]*=[ \t]*(\S*)", text, re.MULTILINE)
    keys = {key.replace("_", "").casefold(): value for key, value in pairs}  # Curry 6 writes NUM_SAMPLES
    try:
        samples, channels, trials = (int(keys[f"num{each}"]) for each in ("samples", "channels", "trials"))
    except (KeyError, ValueError):
        raise damaged(header, "it doesn't give the numbers of samples and channels") from None
    groups = re.findall(r"DEVICE_PARAMETERS(\w*) START", text)
    if groups and all("MAG" in group or "OTHER" in group for group in groups):
        raise InputError(
            f"{data} has no EEG channel, only MEG and auxiliary ones; give a recording that has one"
        )
    if trials > 1:
        raise epoched(data)
    if keys.get("dataguid") == _COMPRESSED:
        raise unsupported(data, "it is in Curry's compressed format")
    if keys.get("datasamporder") == "CHAN":
        raise unsupported(data, "it stores one whole channel after another")
    is_text = "ASCII" in (keys.get("databyteorder"), keys.get("dataformat"))
    if not is_text and data.stat().st_size < samples * channels * _SAMPLE_BYTES:
        raise damaged(data, f"it is shorter than {header.name} says")


def _events(path: Path) -> list[TimedText]:
    """A stimulus keeps its code whatever its remark. Curry's own events have types that are too large for codes."""
    text = read_text(path)
    rows = [line.split() for line in _listed(text, "NUMBER_LIST") if line.strip()]
    remarks = [*map(str.strip, _listed(text, "REMARK_LIST")), *[""] * len(rows)]
    notes = []
    for row, remark in zip(rows, remarks, strict=False):
        try:
            sample, kind, start, end = (int(row[column]) for column in (0, 2, 4, 5))
        except (IndexError, ValueError):
            raise damaged(path, "one of its events isn't a row of numbers") from None
        if kind <= TRIGGER_BITS:
            notes.append(TimedText(sample, 0, str(kind)))
            notes += [TimedText(sample, 0, f"Comment/{remark}")] * bool(remark)
        elif kind == _IMPEDANCE_CHECK or remark.casefold().startswith("bad"):
            notes.append(TimedText(start, end - start, f"BAD {remark}"))
        elif _JOIN_REMARK.search(remark):
            notes.append(TimedText(sample, 0, "New Segment"))
        else:
            notes.append(TimedText(sample, 0, f"{kind}/{remark}" if remark else str(kind)))
    return notes


def _listed(text: str, name: str) -> list[str]:
    """The lines of one of the file's lists."""
    found = re.search(rf"{name} START_LIST[^\n]*\n(.*?){name} END_LIST", text, re.DOTALL)
    return found[1].splitlines() if found else []


@contextmanager
def _samples_mapped(curryreader: Any) -> Iterator[None]:
    """It loads every sample when MNE asks it for the header. A map that is never touched costs no memory."""

    def mapped(file: str, dtype: Any, count: int = -1, sep: str = "") -> Any:
        return (
            np.fromfile(file, dtype, count, sep)
            if sep or count < 0
            else np.memmap(file, dtype, "r", shape=count)
        )

    curryreader.np = SimpleNamespace(**vars(np) | {"fromfile": mapped})
    try:
        yield
    finally:
        curryreader.np = np
