"""The amplifier interface for samples that are all there already, and most of a reader of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from hal.amplifier import Amplifier
from hal.files.status import SCAN_SAMPLES, TriggerTrack, with_idle_start
from hal.files.timeline import Span
from hal.streams import new_stream
from protocol.block import Block, Stream
from protocol.errors import InputError
from protocol.events import Trigger
from protocol.results import Notice
from protocol.status_word import TRIGGER_BITS

# A block holds at most this many values, 8 MB as they are read, and this many samples, which the wire allows.
_BLOCK_VALUES, _BLOCK_SAMPLES = 1 << 20, 65_536


class RecordedAmplifier(Amplifier, Protocol):
    """What `analyze`, `inspect`, `replay`, `report` and `export` need of a recording."""

    stream: Stream
    notices: list[Notice]
    """What is wrong with it. Reading may add to them."""
    spans: list[Span]
    """The stretches of it that have no gap."""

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
    """A `RecordedAmplifier` for any source that can give a stretch of microvolts. A subclass writes `read_uv`."""

    def __init__(
        self,
        source: str,
        sample_rate_hz: float,
        channels: Sequence[str],
        samples: int,
        triggers: Iterable[tuple[int, int]] | None,
    ) -> None:
        """`source` names it in messages. `triggers` are pairs of (sample, code); with None, write `read_words` too."""
        self.stream = new_stream(source, sample_rate_hz, channels, uv_per_count=1.0)
        self.notices: list[Notice] = []
        self.spans = [Span(start=0, stop=samples, first_sample=0, restarts=0)]
        self._track = None if triggers is None else TriggerTrack(_checked(triggers, samples), sample_rate_hz)

    @abstractmethod
    def read_uv(self, start: int, stop: int) -> NDArray[Any]:
        """(channels, stop - start)."""

    def read_words(self, start: int, stop: int) -> NDArray[np.uint32]:
        """(stop - start,): the trigger lines."""
        assert self._track is not None
        return self._track.words(start, stop - start)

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
        size = block_samples or min(_BLOCK_SAMPLES, max(1, _BLOCK_VALUES // len(self.stream.channels)))
        blocks = (
            Block(
                self.stream,
                span.first_sample + start - span.start,
                np.ascontiguousarray(self.read_uv(start, stop).T, np.float32),
                self.read_words(start, stop),
            )
            for span, start, stop in self._pieces(size)
        )
        return with_idle_start(blocks) if self._track else blocks

    def status_words(self) -> Iterator[tuple[int, NDArray[np.uint32]]]:
        """Where triggers come from a list, an idle word at -1 comes first."""
        if self._track:
            yield -1, np.zeros(1, np.uint32)
        for _, start, stop in self._pieces(SCAN_SAMPLES):
            yield start, self.read_words(start, stop)

    def _pieces(self, size: int) -> Iterator[tuple[Span, int, int]]:
        for span in self.spans:
            for start in range(span.start, span.stop, size):
                yield span, start, min(start + size, span.stop)


def _checked(triggers: Iterable[tuple[int, int]], samples: int) -> Iterator[Trigger]:
    for pair in triggers:
        if np.shape(pair) != (2,):
            raise InputError("triggers are pairs of (sample, code); of MNE's events, give columns 0 and 2")
        sample, code = pair
        if not 0 <= sample < samples or sample % 1:
            raise InputError(f"a trigger is at {sample}; give a whole sample from 0 to {samples - 1}")
        if not 1 <= code <= TRIGGER_BITS or code % 1:
            raise InputError(f"a trigger has the code {code}; give one from 1 to {TRIGGER_BITS}")
        yield Trigger(int(sample), int(code))
