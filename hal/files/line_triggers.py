"""The triggers on one recorded channel, which holds codes or is an analogue line."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hal.files.analogue_line import AnalogueLine
from hal.files.status import SCAN_SAMPLES
from hal.files.timeline import Span
from protocol.plan.rig import Rig
from protocol.results import Notice
from protocol.results.events import Trigger
from protocol.triggers.decoder import TriggerDecoder
from protocol.triggers.line import TriggerLine, looks_analogue
from protocol.triggers.status_word import AMPLIFIER_BITS, TRIGGER_BITS

ReadLine = Callable[[str, int, int], NDArray[Any]]
"""From a channel's label and two of its own sample numbers, its values (samples,)."""

_WHOLE_TOLERANCE = 0.25  # codes that were stored as voltages come back this near to whole numbers
_FEWEST_TO_JUDGE = 20  # intervals; fewer can't show whether they are random
# A tenth of the intervals between random events are under 0.15 of the median. A stimulus's seldom come near this.
_ERRATIC_SHARE = 0.3
_SHORTEST_TRIAL_S = 0.005  # the least that a plan allows


@dataclass(frozen=True)
class Line:
    """A channel that may carry triggers."""

    label: str
    is_voltage: bool = False
    """Its values are µV, and not the converter's counts or codes."""
    relative_rate: float = 1.0
    """Its sample rate over the EEG's."""
    has_amplifier_bits: bool = False
    """Its values are BioSemi Status words."""


def is_erratic(triggers: Sequence[Trigger], sample_rate_hz: float) -> bool:
    """Whether triggers come as noise on an unused input does: at random, and some faster than any trial."""
    intervals_s = np.diff([trigger.sample for trigger in triggers]) / sample_rate_hz
    if len(intervals_s) < _FEWEST_TO_JUDGE:
        return False
    short_s, usual_s = np.quantile(intervals_s, [0.1, 0.5])
    is_random = short_s < _ERRATIC_SHARE * usual_s and intervals_s.min() < _SHORTEST_TRIAL_S
    return bool(is_random or usual_s < _SHORTEST_TRIAL_S)


class LineTriggers:
    """How one line is read. Methods take `read` anew, since a reader may keep no file open between calls."""

    def __init__(self, line: Line, read: ReadLine, eeg_rate_hz: float, eeg_samples: int, rig: Rig) -> None:
        self.line, self._rig, self._eeg_rate_hz = line, rig, eeg_rate_hz
        self._rate_hz, self._samples = (
            eeg_rate_hz * line.relative_rate,
            round(eeg_samples * line.relative_rate),
        )
        self._reader, self._doubts = self._chosen_reader(read)
        self._triggers: list[Trigger] | None = None
        self.description = f"channel {line.label}"
        if self._reader.threshold is not None:
            self.description += ", an analogue line"

    def words(self, read: ReadLine, start: int, stop: int) -> NDArray[np.uint32]:
        """(stop - start,), by the line's own samples."""
        return self._reader.words(read(self.line.label, start, stop))

    def has_trigger(self, read: ReadLine) -> bool:
        """It reads no further than the first."""
        return next(self._decoded(read), None) is not None

    def triggers(self, read: ReadLine) -> list[Trigger]:
        """All of them, at the EEG's samples."""
        if self._triggers is None:
            ratio = self.line.relative_rate
            self._triggers = [Trigger(round(each.sample / ratio), each.code) for each in self._decoded(read)]
        return self._triggers

    def count_between(self, spans: Sequence[Span], read: ReadLine) -> int:
        """How many triggers begin outside the spans, where the engine won't see them."""
        idle, count = self.words(read, 0, 1)[0], 0
        starts, stops = [span.start for span in spans], [span.stop for span in spans]
        for begin, end in zip([0, *stops], [*starts, self._samples], strict=True):
            for start in range(begin, end, SCAN_SAMPLES):
                words = self.words(read, max(0, start - 1), min(start + SCAN_SAMPLES, end))
                active = (words ^ idle) & self._rig.trigger_mask != 0
                count += int(np.count_nonzero(active[1:] & ~active[:-1]))
        return count

    def notices(self, read: ReadLine) -> list[Notice]:
        """What is in doubt, if the triggers are taken from this line."""
        label, notices = self.line.label, list(self._doubts)
        if self._reader.threshold is not None and is_erratic(self.triggers(read), self._eeg_rate_hz):
            message = f"{label} changes at random moments, as noise or a bouncing contact does"
            mend = "check its triggers with `evokd inspect`, and set rig.trigger_threshold_uv or rig.trigger_channel"
            notices.append(Notice(code="analogue_line", message=f"{message}; {mend}"))
        if self.line.relative_rate < 1:
            late = f"so triggers may be up to {1e3 / self._rate_hz:.3g} ms late"
            message = f"{label} has a sample rate of only {self._rate_hz:g} Hz, {late}"
            notices.append(Notice(code="coarse_triggers", message=message))
        return notices

    def _pieces(self, read: ReadLine) -> Iterator[tuple[int, NDArray[Any]]]:
        for start in range(0, self._samples, SCAN_SAMPLES):
            yield start, read(self.line.label, start, min(start + SCAN_SAMPLES, self._samples))

    def _decoded(self, read: ReadLine) -> Iterator[Trigger]:
        decoder = TriggerDecoder(self._rate_hz, self._rig.trigger_mask)
        for start, values in self._pieces(read):
            yield from decoder.feed(start, self._reader.words(values))
        if last := decoder.settled(math.inf):
            yield last

    def _chosen_reader(self, read: ReadLine) -> tuple[TriggerLine, list[Notice]]:
        """Codes, unless the line is noisy or its voltages aren't whole numbers that could be codes."""
        if self.line.has_amplifier_bits:
            return TriggerLine(bits=TRIGGER_BITS | AMPLIFIER_BITS), []
        noisy = looks_analogue(next(self._pieces(read), (0, np.zeros(0)))[1])
        may_be_codes = self._rig.trigger_threshold_uv is None and not noisy
        if may_be_codes and not self.line.is_voltage:
            return TriggerLine(), []
        analogue = AnalogueLine(self.line.label, (values for _, values in self._pieces(read)), self._rate_hz)
        in_range = round(analogue.lowest.min()) >= 0 and analogue.highest.max() <= TRIGGER_BITS
        if may_be_codes and in_range and analogue.off_whole < _WHOLE_TOLERANCE:
            return TriggerLine(), []
        return analogue.reader(self._rig)
