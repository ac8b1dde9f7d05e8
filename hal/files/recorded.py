"""The amplifier interface for samples that are all there already, and most of a reader of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from hal.amplifier import Amplifier
from hal.files.bids import EventsTable, events_beside
from hal.files.breaks import broken_further
from hal.files.markers import Marker
from hal.files.reference import padded, with_reference
from hal.files.status import SCAN_SAMPLES, with_idle_start
from hal.files.timeline import Span
from hal.files.triggers import NO_RULES, FileTriggers, Line, TriggerRules
from hal.streams import new_stream
from protocol.errors import InputError
from protocol.results import DeclaredFilter, Notice
from protocol.results.events import Trigger
from protocol.triggers.status_word import TRIGGER_BITS
from protocol.wire.block import Block, Stream
from protocol.wire.limits import MAX_BLOCK_SAMPLES

_BLOCK_VALUES = 1 << 20  # the most in a block: 8 MB as they are read


class RecordedAmplifier(Amplifier, Protocol):
    """What `analyze`, `inspect`, `replay`, `report` and `export` need of a recording."""

    stream: Stream
    notices: list[Notice]
    """What is wrong with it. Reading may add to them."""
    spans: list[Span]
    """The stretches of it that have no gap."""
    started: datetime | None
    """By the recording's own clock, with no time zone."""
    triggers: FileTriggers

    @property
    def samples(self) -> int:
        """Per channel, without gaps."""

    @property
    def labels(self) -> list[str]:
        """Every signal, also those that `stream` leaves out."""

    def blocks(self, block_samples: int | None = None) -> Iterator[Block]:
        """Blocks of at most `block_samples`."""

    def status_words(self) -> Iterator[tuple[int, NDArray[np.uint32]]]:
        """The Status words alone, in pieces (samples,), each with its first sample's place in the recording."""


class MicrovoltRecording(ABC):
    """A `RecordedAmplifier` for any source that can give a stretch of microvolts.

    A subclass writes `read_uv`, and calls `find_triggers` or `use_triggers`. It may set `spans` and `started`.
    """

    def __init__(
        self,
        source: str | Path,
        sample_rate_hz: float,
        channels: Sequence[str],
        samples: int,
        filters: Sequence[DeclaredFilter] = (),
    ) -> None:
        """`source` is the file, or a name for messages."""
        self._source, self._samples = str(source), samples
        self._path = source if isinstance(source, Path) else None
        stream = new_stream(self._source, sample_rate_hz, channels, uv_per_count=1.0)
        file_name = source.name if isinstance(source, Path) else ""
        self.stream = replace(stream, file_name=file_name, filters=tuple(filters))
        self.notices: list[Notice] = []
        self.spans = [Span(start=0, stop=samples, first_sample=0, restarts=0)]
        self.started: datetime | None = None
        self.use_triggers([])

    @abstractmethod
    def read_uv(self, start: int, stop: int) -> NDArray[Any]:
        """(stored channels, stop - start)."""

    def read_line(self, label: str, start: int, stop: int) -> NDArray[Any]:
        """(stop - start,): one of the lines that `find_triggers` was given, in its own samples."""
        raise NotImplementedError(f"{type(self).__name__} gave find_triggers a line, so it needs read_line")

    def find_triggers(
        self,
        rules: TriggerRules,
        lines: Sequence[Line] = (),
        markers: Iterable[tuple[int | None, str] | Marker] = (),
    ) -> None:
        """Among channels that may carry them, likeliest first, markers, and a BIDS table beside the file.

        Set `spans` first. A marker is its sample and its text, and may name its source too.
        """
        rate_hz = self.stream.sample_rate_hz
        table = events_beside(self._path, rate_hz, self._samples) if self._path else EventsTable()
        self.spans = broken_further(self.spans, table.breaks)
        self.triggers = FileTriggers(self._source, rate_hz, self._samples, self.spans, rules)
        self.triggers.find(lines, self.read_line, [Marker(*each) for each in markers], table)
        self.notices += self.triggers.notices

    def use_triggers(self, triggers: Iterable[tuple[int, int]], rules: TriggerRules = NO_RULES) -> None:
        """From pairs of (sample, code). Set `spans` first."""
        self.triggers = FileTriggers(
            self._source, self.stream.sample_rate_hz, self._samples, self.spans, rules
        )
        self.triggers.use(list(_checked(triggers, self._samples)))
        self.notices += self.triggers.notices

    def restore_reference(self, wanted: Sequence[str], references: Mapping[str, str]) -> None:
        """Add the amplifier's own reference as zeros, if it is `wanted`. `references` gives each channel's."""
        self.stream = with_reference(self.stream, self._path or self._source, wanted, references)

    @property
    def samples(self) -> int:
        """Per channel, without gaps."""
        return sum(span.stop - span.start for span in self.spans)

    @property
    def labels(self) -> list[str]:
        """The channels."""
        return list(self.stream.channels)

    def blocks(self, block_samples: int | None = None) -> Iterator[Block]:
        """Blocks of at most `block_samples`."""
        size = block_samples or min(MAX_BLOCK_SAMPLES, max(1, _BLOCK_VALUES // len(self.stream.channels)))
        blocks = (self._block(span, start, stop) for span, start, stop in self._pieces(size))
        return with_idle_start(blocks) if self.triggers.track else blocks

    def status_words(self) -> Iterator[tuple[int, NDArray[np.uint32]]]:
        """Where triggers come from a list, an idle word at -1 comes first."""
        if self.triggers.track:
            yield -1, np.zeros(1, np.uint32)
        for _, start, stop in self._pieces(SCAN_SAMPLES):
            if (words := self.triggers.words(self.read_line, start, stop)) is not None:
                yield start, words

    def _block(self, span: Span, start: int, stop: int) -> Block:
        stream = (
            replace(self.stream, id=f"{self.stream.id}-{span.restarts}") if span.restarts else self.stream
        )
        values_uv = padded(np.ascontiguousarray(self.read_uv(start, stop).T, np.float32), stream)
        words = self.triggers.words(self.read_line, start, stop)
        return Block(stream, span.first_sample + start - span.start, values_uv, words)

    def _pieces(self, size: int) -> Iterator[tuple[Span, int, int]]:
        for span in self.spans:
            for start in range(span.start, span.stop, size):
                yield span, start, min(start + size, span.stop)


def _checked(triggers: Iterable[tuple[int, int]], samples: int) -> Iterator[Trigger]:
    for pair in triggers:
        if np.shape(pair) != (2,):
            raise InputError(
                "triggers are pairs of (sample, code), counted from the first sample that is given; of MNE's "
                "events, give columns 0 and 2, after subtracting raw.first_samp from column 0"
            )
        sample, code = pair
        if not 0 <= sample < samples or sample % 1:
            raise InputError(f"a trigger is at {sample}; give a whole sample from 0 to {samples - 1}")
        if not 1 <= code <= TRIGGER_BITS or code % 1:
            raise InputError(f"a trigger has the code {code}; give one from 1 to {TRIGGER_BITS}")
        yield Trigger(int(sample), int(code))
