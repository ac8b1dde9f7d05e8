"""Which of a file's samples are real, and where each lay in the amplifier's stream."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Span:
    """An unbroken stretch: file samples `start` to `stop`, which the stream counted from `first_sample`."""

    start: int
    stop: int
    first_sample: int
    restarts: int


@dataclass(frozen=True, slots=True)
class Break:
    """From file sample `start`, `filler` samples aren't real."""

    start: int
    filler: int = 0
    lost: int = 0
    restart_at: int | None = None
    """The first sample of a new stream."""


class RecordTimes:
    """The pauses between a BDF+ or EDF+ file's records, and the file sample that each moment has."""

    def __init__(self, per_record: int, record_s: float, record_starts_s: dict[int, float]) -> None:
        """`record_starts_s` is empty unless the file says that its records may not follow each other."""
        self._rate_hz = per_record / record_s
        self.pauses: list[Break] = []
        self._resumes = [(0, 0)]
        """After each pause: samples of elapsed time, and the file sample."""
        for record, start_s in sorted(record_starts_s.items()):
            elapsed, start = round(start_s * self._rate_hz), record * per_record
            lost = elapsed - start - (self._resumes[-1][0] - self._resumes[-1][1])
            # Start times are often printed to 0.1 ms, which is many samples at a high rate.
            if lost > 1e-4 * self._rate_hz:
                self.pauses.append(Break(start, lost=lost))
                self._resumes.append((elapsed, start))

    def stored(self, elapsed: int) -> tuple[int, bool]:
        """From samples of elapsed time: the file sample, and whether that moment lies in a pause.

        For a moment in a pause, the sample is where the recording resumes.
        """
        index = max(0, bisect_right(self._resumes, elapsed, key=lambda resume: resume[0]) - 1)
        resumed, start = self._resumes[index]
        sample = start + elapsed - resumed
        if index + 1 < len(self._resumes) and sample >= self._resumes[index + 1][1]:
            return self._resumes[index + 1][1], True
        return sample, False


def lie_in(spans: Sequence[Span], samples: Sequence[int]) -> list[bool]:
    """For each file sample, whether a span holds it."""
    edges = [edge for span in spans for edge in (span.start, span.stop)]
    return [bisect_right(edges, sample) % 2 == 1 for sample in samples]


def spans_between(breaks: list[Break], file_samples: int, first_sample: int) -> list[Span]:
    """What the breaks leave of a file's samples."""
    spans, start, restarts = [], 0, 0
    for cut in [*sorted(breaks, key=lambda cut: cut.start), Break(file_samples)]:
        stop = min(max(cut.start, start), file_samples)
        if stop > start:
            spans.append(Span(start, stop, first_sample, restarts))
        first_sample += stop - start + cut.lost
        if cut.restart_at is not None:
            first_sample, restarts = cut.restart_at, restarts + 1
        start = min(max(stop, cut.start + cut.filler), file_samples)
    return spans
