"""What the tables beside a BIDS recording say of it: its events, its channels and its reference."""

import csv
import json
import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

import numpy as np

from hal.files.breaks import TimedText, marked_break
from hal.files.companions import read_text
from hal.files.header import number_or_nan
from hal.files.markers import Marker
from hal.files.timeline import Break
from protocol.errors import InputError
from protocol.plan import channel_key

_RECORDING_NAME = re.compile(r"(.+)_(eeg|ieeg|meg)(\.\w+)+", re.IGNORECASE)
_ENTITY = re.compile(r"[a-z]+-[a-z0-9+]+")  # such as sub-01
_INNER_FOLDER = re.compile(r"eeg|ieeg|meg|(sub|ses)-.+")  # those that lie below a data set's root
_UNKNOWN = ("", "n/a", "nan", "na")  # BIDS asks for n/a; pandas and R write the others
_TIME_COLUMNS = ("onset", "duration", "sample")
EVENT_COLUMNS = ("value", "trial_type")
"""The columns that say what an event is, unless the plan names another."""
# Onsets with fewer decimals than this, such as 1.5, were chosen so and weren't rounded.
_FEWEST_ROUNDED_DECIMALS = 3
_ARITHMETIC_SAMPLES = 1e-3  # more than floating point adds to an onset times a rate
_LATEST_S = 1e9  # about 30 years: no onset or duration, but small enough to count in samples


@dataclass
class EventsTable:
    """An events.tsv, placed on a recording's samples."""

    name: str = ""
    """The file's name. It is empty where the recording has no table."""
    markers: list[Marker] = field(default_factory=list)
    """One for each filled cell, whose source is its column."""
    breaks: list[Break] = field(default_factory=list)
    rounding_s: float = 0.0
    """How far the rounding of the onsets may have moved an event."""
    failure: InputError | None = None
    """Why it couldn't be read. That matters less to a recording with triggers of its own."""


def events_beside(
    path: Path, rate_hz: float, file_samples: int, stored: Callable[[int], tuple[int, bool]] | None = None
) -> EventsTable:
    """The table of events that applies to a recording.

    `stored` is for a file that leaves out its pauses. From samples of elapsed time, it gives the sample of the file
    and whether that time lies in a pause.
    """
    try:
        if not (table_path := _sidecar(path, "events.tsv")):
            return EventsTable()
        rows = _rows(table_path, "onset")
        places, rounding_s = _places(table_path, rows, rate_hz)
        lengths = [round(np.nan_to_num(_number(table_path, row, "duration")) * rate_hz) for row in rows]
    except InputError as error:
        return EventsTable(failure=error)
    table = EventsTable(table_path.name, rounding_s=rounding_s)
    for row, place, length in zip(rows, places, lengths, strict=True):
        sample, is_lost = (0, True) if math.isnan(place) else (round(place), False)
        if stored and not is_lost:
            length = stored(sample + length)[0] - stored(sample)[0]
            sample, is_lost = stored(sample)
            place += sample - round(place)
        notes = [TimedText(place, length, row.cells.get(column, "")) for column in EVENT_COLUMNS]
        breaks = [] if math.isnan(place) else [marked_break(note, file_samples) for note in notes]
        # A break's row may have a value too, since MNE-BIDS numbers every kind of row. That is no trigger.
        if any(breaks):
            table.breaks.append(next(filter(None, breaks)))
            continue
        for column, text in row.cells.items():
            if column not in _TIME_COLUMNS:
                table.markers.append(Marker(None if is_lost else sample, text, column))
    return table


@dataclass(frozen=True)
class ListedChannel:
    """A row of channels.tsv."""

    kind: str
    """Its BIDS type, such as EEG or TRIG. It is empty if the table gives none."""
    is_bad: bool


def channels_beside(path: Path) -> dict[str, ListedChannel]:
    """The channels that a recording's channels.tsv lists, by `channel_key`."""
    table_path = _sidecar(path, "channels.tsv")
    rows = [row.cells for row in _rows(table_path, "name")] if table_path else []
    return {
        channel_key(row.get("name", "")): ListedChannel(
            row.get("type", "").upper(), row.get("status", "").casefold() == "bad"
        )
        for row in rows
    }


def reference_beside(path: Path) -> str:
    """What a recording's eeg.json gives as its reference, which is free text. It is empty if there is none."""
    for sidecar in _sidecars(path, "eeg.json"):
        try:
            described = json.loads(read_text(sidecar))
        except ValueError:
            raise InputError(f"{sidecar} isn't JSON; correct it, or move it away") from None
        if isinstance(described, dict) and "EEGReference" in described:
            return str(described["EEGReference"])
    return ""


def _sidecar(path: Path, ending: str) -> Path | None:
    return next(_sidecars(path, ending), None)


def _sidecars(path: Path, ending: str) -> Iterator[Path]:
    """The files that apply to a recording, nearest first, by the inheritance rule of BIDS.

    A file applies if it lies in the recording's folder or one above, and every entity in its name is in the
    recording's name too. So sub-01_events.tsv is never taken for sub-02, nor for sub-010.
    """
    if not (named := _RECORDING_NAME.fullmatch(path.name)):
        return
    stem = named[1].casefold()
    entities = set(stem.split("_"))
    is_bids = all(map(_ENTITY.fullmatch, entities))
    folder = Path(os.path.abspath(path)).parent  # links aren't followed, since DataLad's files are links
    while True:
        stems = {name: name.casefold().removesuffix(ending) for name in _names_in(folder, ending)}
        fitting = {
            name: set(own.split("_")) - {""}
            for name, own in stems.items()
            if own == f"{stem}_"
            or (is_bids and own[-1:] in ("", "_") and set(own.split("_")) <= {*entities, ""})
        }
        most = max(map(len, fitting.values()), default=0)
        best = [name for name, own in fitting.items() if len(own) == most]
        if len(best) > 1:
            raise InputError(f"both {best[0]} and {best[1]} apply to {path}; keep one of them in {folder}")
        yield from (folder / name for name in best)
        if not is_bids or not _INNER_FOLDER.fullmatch(folder.name):
            return
        folder = folder.parent


def _names_in(folder: Path, ending: str) -> list[str]:
    try:
        return sorted(name for name in os.listdir(folder) if name.casefold().endswith(ending))
    except OSError:
        return []


@dataclass(frozen=True)
class _Row:
    line: int
    cells: dict[str, str]
    """By column. Cells that are empty or n/a are left out."""


def _rows(path: Path, needed: str) -> list[_Row]:
    """BIDS asks for tabs, but a spreadsheet may have saved the table with commas or semicolons."""
    lines = read_text(path).splitlines()
    for delimiter in "\t,;":
        reader = csv.reader(lines, delimiter=delimiter)
        try:
            filled = [(reader.line_num, cells) for cells in reader if "".join(cells).strip()]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}; correct the table") from None
        columns = ["_".join(cell.casefold().split()) for cell in filled[0][1]] if filled else [needed]
        if needed in columns:
            return [_row(path, line, columns, cells) for line, cells in filled[1:]]
    raise InputError(
        f"{path} has no column {needed!r}; name the columns in its first line, with tabs between"
    )


def _row(path: Path, line: int, columns: Sequence[str], cells: Sequence[str]) -> _Row:
    if "".join(cells[len(columns) :]).strip() or any("\t" in cell for cell in cells):
        raise InputError(f"{path}, line {line}: its cells don't match the columns; check its tabs and quotes")
    pairs = zip(columns, map(str.strip, cells), strict=False)
    return _Row(line, {column: text for column, text in pairs if column and text.casefold() not in _UNKNOWN})


def _number(path: Path, row: _Row, column: str) -> float:
    """NaN where the cell is empty."""
    if column not in row.cells:
        return math.nan
    number = number_or_nan(row.cells[column])
    if not abs(number) < _LATEST_S:
        raise InputError(
            f"{path}, line {row.line}: the {column} is {row.cells[column]!r}; give a number or n/a"
        )
    return number


def _places(path: Path, rows: Sequence[_Row], rate_hz: float) -> tuple[list[float], float]:
    """Each row's place in samples, or NaN; and how far the rounding of the onsets may have moved it, in seconds.

    The onset decides. The `sample` column is finer, but programs count it from 0 or from 1, and it goes stale when
    a recording is cropped or resampled. So it is used only where it agrees with every onset.
    """
    by_onset = np.array([_number(path, row, "onset") for row in rows]) * rate_hz  # (rows,)
    samples = np.array([number_or_nan(row.cells.get("sample", "")) for row in rows])  # (rows,)
    onsets = [Decimal(row.cells["onset"].replace(",", ".")) for row in rows if "onset" in row.cells]
    decimals = max((-int(onset.as_tuple().exponent) for onset in onsets), default=0)
    rounding_s = 0.5 * 10.0 ** -max(0, decimals)
    if np.isfinite(samples).any():
        offsets = (samples - by_onset)[np.isfinite(samples - by_onset)]
        origin = 1 if len(offsets) and np.abs(offsets - 1).max() < np.abs(offsets).max() else 0
        allowed_samples = max(0.5, rounding_s * rate_hz) + _ARITHMETIC_SAMPLES
        if np.abs(offsets - origin).max(initial=0) <= allowed_samples:
            return np.where(np.isfinite(samples), samples - origin, by_onset).tolist(), 0.0
    return by_onset.tolist(), rounding_s if decimals >= _FEWEST_ROUNDED_DECIMALS else 0.0
