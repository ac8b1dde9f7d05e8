"""Annotations that mark a pause, a cut or a bad stretch, in the words of each program."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from hal.files.annotations import GAP, PADDING, RESTART
from hal.files.markers import Marker
from hal.files.timeline import Break, Span

# EEGLAB's mark of a cut. ERPLAB, whose events are all numbers, writes -99 for it.
_CUTS = ("boundary", "-99", "-99.0")
_JOINS = (
    "new segment",  # BrainVision: recording went on after a pause
    "dc correction",  # BrainVision: the amplifier reset its offset, so the signal steps
    "bad boundary",  # MNE writes this one and the next where it joined two recordings
    "edge boundary",
)
_LONGEST_COUNT_DIGITS = 20  # those of a 64-bit number


class TimedText(NamedTuple):
    """An annotation, measured in samples of the file."""

    place: float
    length: int
    text: str


def marked_break(note: TimedText, file_samples: int) -> Break | None:
    """What an annotation says of the samples at its place, if anything."""
    place, length, text = note
    kind = text.partition("/")[0].strip().casefold()
    # EEGLAB and MNE put a break half a sample before the first sample that follows it.
    after = max(0, math.floor(place + 0.75))
    if kind in _CUTS and 1 < length < file_samples - after - 1:
        # The length is what was cut out, unless MNE has trimmed it to the data or it is a marker's one point.
        return Break(after, lost=length)
    if kind in _CUTS or kind in _JOINS or (text == PADDING and not length):
        return Break(after, restart_at=0)
    if (restart_at := _count_after(RESTART, text)) is not None:
        return Break(after, restart_at=restart_at)
    if (lost := _count_after(GAP, text)) is not None:
        return Break(after, length, lost)
    if kind.startswith("bad"):
        return Break(after, max(1, length), max(1, length))
    return None


def breaks_and_markers(notes: Iterable[TimedText], file_samples: int) -> tuple[list[Break], list[Marker]]:
    """Sort a file's annotations into those that break its samples and all the others."""
    breaks, markers = [], []
    for note in notes:
        if found := marked_break(note, file_samples):
            breaks.append(found)
        else:
            markers.append(Marker(round(note.place), note.text))
    return breaks, markers


def merged(breaks: Iterable[Break]) -> list[Break]:
    """Stretches that overlap are lost once, and joins at one sample, or at the very start, add no stream."""
    kept, end, joined = [], 0, {0}
    for cut in sorted(breaks, key=lambda cut: cut.start):
        if cut.restart_at is None:
            overlap = min(cut.filler, max(0, end - cut.start))
            kept.append(replace(cut, lost=max(0, cut.lost - overlap)))
            end = max(end, cut.start + cut.filler)
        elif cut.start not in joined:
            kept.append(cut)
            joined.add(cut.start)
    return kept


def broken_further(spans: Sequence[Span], breaks: Iterable[Break]) -> list[Span]:
    """Apply breaks from a second source, which may repeat those that the spans already show."""
    pending = sorted(breaks, key=lambda cut: cut.start)
    pieces, added_restarts = [], 0
    for span in spans:
        start = span.start
        for cut in [*pending, Break(span.stop)]:
            # A join within a sample of a span's edge is that edge, placed by another program's rounding.
            if not cut.filler and cut.start != span.stop and not span.start + 1 < cut.start < span.stop - 1:
                continue
            stop = min(cut.start, span.stop)
            if stop > start:
                first_sample = span.first_sample + start - span.start
                pieces.append(Span(start, stop, first_sample, span.restarts + added_restarts))
                added_restarts += not cut.filler and stop < span.stop
            start = max(start, cut.start + cut.filler)
    return pieces


def _count_after(prefix: str, text: str) -> int | None:
    digits = text.removeprefix(prefix)
    is_count = text.startswith(prefix) and digits.isdecimal() and len(digits) <= _LONGEST_COUNT_DIGITS
    return int(digits) if is_count else None
