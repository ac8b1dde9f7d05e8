"""BDF+/EDF+ annotations: other software's triggers, and the marks that evokd's writer leaves."""

import re
from dataclasses import dataclass

from hal.files.header import decode_text
from hal.files.records import Records

FORMAT_VERSION = 1
EQUIPMENT = "evokd-"
"""With the format's version, the equipment code in the header of a file that evokd wrote."""
CLEANED = "Artifact removed by evokd"
"""Each channel's prefiltering field in a cleaned export."""
GAP = "BAD_gap lost="
RESTART = "BAD_restart first_sample="
PADDING = "BAD_ACQ_SKIP"
"""MNE's own name for the filler that completes a last record."""
EXACT = "evokd "
"""Followed by JSON: what the header's short ASCII fields couldn't hold."""

_LIST = re.compile(rb"([+-]\d+(?:[.,]\d*)?)(?:\x15(\d+(?:[.,]\d*)?)?)?\x14([^\0]*)\0")
_CODE = re.compile(
    r"(?:(?:stimulus|stim|trigger|trig|event|marker|code|ttl|s|t)[\s/:=#_-]*){0,3}(\d{1,5})(?:\.0*)?",
    re.IGNORECASE | re.ASCII,
)


@dataclass(frozen=True, slots=True)
class Annotation:
    """A text, at a time after the file's first sample."""

    onset_s: float
    duration_s: float
    text: str

    def encode(self) -> bytes:
        duration = f"\x15{self.duration_s:.9f}" if self.text else ""
        return f"{self.onset_s:+.9f}{duration}\x14{self.text}\x14\0".encode()


def trigger_code(text: str) -> int | None:
    """The code in a text such as `7`, `Trigger 7` or `Stimulus/S  7`."""
    match = _CODE.fullmatch(text)
    return int(match[1]) if match and 0 < int(match[1]) <= 0xFFFF else None


def read_annotations(records: Records) -> tuple[list[Annotation], dict[int, float]]:
    """Every annotation in order of onset, and by record the time at which it starts."""
    signals = [signal for signal in records.header.signals if signal.is_annotations]
    found: list[tuple[float, float, str]] = []
    record_starts_s: dict[int, float] = {}
    for record in range(records.count if signals else 0):
        for signal in signals:
            raw = records.packed([signal], record * signal.samples_per_record, signal.samples_per_record)
            for onset, duration, texts in _LIST.findall(raw[0, :-2].tobytes().rstrip(b"\0") + b"\0"):
                onset_s, duration_s = (float(text.replace(b",", b".") or 0) for text in (onset, duration))
                if max(abs(onset_s), duration_s) > 1e9:
                    continue
                if texts.startswith(b"\x14"):
                    record_starts_s.setdefault(record, onset_s)
                found += [(onset_s, duration_s, decode_text(text)) for text in texts.split(b"\x14") if text]
    origin_s = record_starts_s.get(0, 0.0)
    found.sort(key=lambda entry: entry[0])
    return (
        [Annotation(onset_s - origin_s, duration_s, text) for onset_s, duration_s, text in found],
        {record: start_s - origin_s for record, start_s in record_starts_s.items()},
    )
