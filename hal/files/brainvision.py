"""A BrainVision recording. MNE reads its samples, through a copy of the header that names the right files."""

import re
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from pathlib import Path, PureWindowsPath
from typing import Any

from hal.files.breaks import TimedText
from hal.files.channels import named_apart
from hal.files.companions import beside, companion, read_text
from hal.files.header import uv_per_unit
from hal.files.libraries import damaged, missing_companion, unsupported
from hal.files.opened import Opened, epoched, link, scratch_folder
from hal.files.spool import spooling
from protocol.results import Notice

_COMMENT = "[Comment]"  # free text follows, in which Recorder lists the amplifier's filters
_SAMPLE_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}
_UNITS = {1e-3: "nV", 1.0: "µV", 1e3: "mV", 1e6: "V"}  # the spellings that MNE scales, by their size in µV
_COMMA = r"\1"  # how a comma is written inside a field
_MARKER = re.compile(
    r"^Mk\d+=([^,\n]*),([^,\n]*),\s*(-?\d+)\s*(?:,(\d*),[^,\n]*,(\d{20})|,(\d*))?", re.MULTILINE
)
_LAST_MARKER_S = (
    1.0  # a recorder that is stopped may note a marker whose block of samples it no longer writes
)


def open_brainvision(mne: Any, path: Path, wanted: Sequence[str], cleanup: ExitStack) -> Opened:
    """By any of its three files."""
    header = path if path.suffix.lower() in (".vhdr", ".ahdr") else beside(path, ".vhdr", ".ahdr")
    if header is None:
        raise missing_companion(path, path.with_suffix(".vhdr").name)
    settings, _, comment = "\n".join(read_text(header).splitlines()).partition(_COMMENT)
    keys = _keys(settings)
    _check_kind(header, keys)
    data, notices = companion(header, keys["datafile"].replace("$b", header.stem), ".eeg")
    notes, started, marker_notices = _markers(header, keys)

    # Each channel's fields are its label, its reference, its resolution and its unit.
    listing = _section(settings, "Channel Infos")
    channels = {key: [*text.split(","), "", "", ""] for key, text in _keys(listing).items()}
    names, label_notices = named_apart(
        [each[0].replace(_COMMA, ",") for each in channels.values()], wanted, header
    )
    references, lines = {}, []
    for (key, (label, reference, resolution, unit, *_)), name in zip(channels.items(), names, strict=True):
        references[name] = reference.replace(_COMMA, ",")
        unit = _UNITS.get(uv_per_unit(unit.strip().removeprefix("Â")) or 0, unit)
        lines.append(f"{key}={name.replace(',', _COMMA)},{reference},{resolution},{unit}")
        comment = re.sub(rf"(?m)^({key[2:]}\s+){re.escape(label)}(?=\s)", rf"\g<1>{_literal(name)}", comment)

    folder = scratch_folder(cleanup)
    link(folder / "samples.eeg", data)
    settings = settings.replace(listing, "\n" + "\n".join(lines) + "\n")
    settings = re.sub(r"(?mi)^(Codepage|MarkerFile)\s*=.*$", "", settings)
    settings = re.sub(r"(?mi)^DataFile\s*=.*$", "DataFile=samples.eeg", settings)
    raw = _read(mne, folder / f"header{header.suffix.lower()}", settings, comment)
    raw.filenames = [data]
    cleanup.close()
    raw.set_meas_date(started)
    _check_length(raw, data, keys, notes, has_hidden_channel=header.suffix.lower() == ".ahdr")
    return Opened(raw, notices + marker_notices + label_notices, notes, lambda: references)


def _keys(text: str) -> dict[str, str]:
    """By their names in lower case, since programs differ in that."""
    pairs = re.findall(r"^(\w+)[ \t]*=[ \t]*(.*?)[ \t]*$", text, re.MULTILINE)
    return {key.lower(): value for key, value in pairs}


def _section(text: str, title: str) -> str:
    found = re.search(rf"^\[{title}\](.*?)(?=^\[|\Z)", text, re.MULTILINE | re.DOTALL | re.IGNORECASE)
    return found[1] if found else ""


def _literal(text: str) -> str:
    """For the replacement in `re.sub`."""
    return text.replace("\\", "\\\\")


def _check_kind(header: Path, keys: dict[str, str]) -> None:
    """MNE doesn't look at most of these keys, and would read such files as if they were usual ones."""
    if not {"datafile", "numberofchannels", "ch1"} <= keys.keys():
        raise damaged(header, "it doesn't name a data file and its channels")
    is_segmented = keys.get("segmentationtype", "NOTSEGMENTED").upper() != "NOTSEGMENTED"
    if is_segmented or keys.get("averaged", "").upper() == "YES":
        raise epoched(header)
    if keys.get("datatype", "TIMEDOMAIN").upper() != "TIMEDOMAIN":
        raise unsupported(header, f"its DataType is {keys['datatype']}")
    if keys.get("usebigendianorder", "").upper() == "YES":
        raise unsupported(header, "its numbers are big-endian")


def _read(mne: Any, copy: Path, settings: str, comment: str) -> Any:
    """MNE looks for the filters in the comment, and stops at one that isn't laid out as Recorder's is."""
    with spooling():
        copy.write_text(f"{settings}{_COMMENT}{comment}\n", "utf-8")
    with suppress(AssertionError, IndexError, ValueError):
        return mne.io.read_raw_brainvision(copy)
    with spooling():
        copy.write_text(settings, "utf-8")
    return mne.io.read_raw_brainvision(copy)


def _markers(header: Path, keys: dict[str, str]) -> tuple[list[TimedText], datetime | None, list[Notice]]:
    """The markers, the time at which the recording began, and any doubt that they are this recording's."""
    if not keys.get("markerfile"):
        return [], None, []
    usual_suffix = ".amrk" if header.suffix.lower() == ".ahdr" else ".vmrk"
    path, notices = companion(header, keys["markerfile"].replace("$b", header.stem), usual_suffix)
    text = "\n".join(read_text(path).splitlines())
    belongs_to = PureWindowsPath(_keys(text).get("datafile", "").replace("$b", header.stem))
    if belongs_to.stem.casefold() not in (
        "",
        header.stem.casefold(),
        PureWindowsPath(keys["datafile"]).stem.casefold(),
    ):
        message = f"{path.name} says that it belongs to {belongs_to.name}; check that the markers are the right ones"
        notices.append(Notice(code="renamed_files", message=message))
    rows = _MARKER.findall(text)
    if len(rows) < len(re.findall(r"(?m)^Mk\d+=", text)):
        raise damaged(path, "one of its markers has no position")
    notes, started = [], None
    for kind, words, position, length, date, length_alone in rows:
        described = f"{kind}/{words}".replace(_COMMA, ",")
        notes.append(TimedText(int(position) - 1, int(length or length_alone or 0), described))
        if date and not started:
            with suppress(ValueError):  # some programs write zeros
                started = datetime.strptime(date, "%Y%m%d%H%M%S%f").replace(tzinfo=UTC)
    return notes, started, notices


def _check_length(
    raw: Any, data: Path, keys: dict[str, str], notes: Sequence[TimedText], has_hidden_channel: bool
) -> None:
    """MNE takes the length from the size of the data file, and so doesn't notice one that is cut short."""
    if keys.get("dataformat") == "BINARY":
        sample_bytes = (len(raw.ch_names) + has_hidden_channel) * _SAMPLE_BYTES[keys["binaryformat"]]
        if data.stat().st_size % sample_bytes:
            raise damaged(data, "it ends within a sample")
    stated = int(keys.get("datapoints") or 0)
    if stated > raw.n_times:
        raise damaged(data, f"it has {raw.n_times:,} of {stated:,} samples")
    last_marker = max((note.place for note in notes), default=0)
    if stated != raw.n_times and last_marker > raw.n_times + _LAST_MARKER_S * raw.info["sfreq"]:
        raise damaged(data, "its markers go on after its last sample")
