"""Several files as one recording, whether it was split by length or saved once for each condition."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, islice

import numpy as np
from numpy.typing import NDArray

from hal.files.common_form import CommonForm, microvolts
from hal.files.recorded import RecordedAmplifier
from hal.files.timeline import Span
from protocol.results import Notice
from protocol.wire.block import Block, Stream

_START_TOLERANCE_S = 2.0  # headers give whole seconds, and each of the two may be rounded
# A step from one file to the next is a break if it is this many times the largest in this many samples on either side.
# Those hold a pulse at any rate, so a cut in the middle of one is no break.
_JUMP_RATIO, _COMPARED_S = 3.0, 0.25


class JoinedRecording:
    """A file goes on from the one before, sample for sample, unless its start time or its first sample says not.

    Otherwise it is a new stream, and a trial that was under way ends there.
    """

    def __init__(
        self,
        parts: Sequence[RecordedAmplifier],
        same_trials: Callable[[str, str], bool],
        wanted: Sequence[str] = (),
    ) -> None:
        """`same_trials` says, from two files' names, whether a plan expects the same in both."""
        self._same_trials, self._form = same_trials, CommonForm(parts, wanted)
        self.stream = self._form.stream
        self.started, self.triggers = parts[0].started, parts[0].triggers
        self.notices: list[Notice] = list(self._form.notices)
        starts = [0, *accumulate(part.spans[-1].stop if part.spans else 0 for part in parts[:-1])]
        self.parts = list(zip(starts, parts, strict=True))
        """Each file, after its first sample's place in the whole."""
        self.spans: list[Span] = []
        for start, part in self.parts:
            self._note(part)
            moved = [replace(span, start=start + span.start, stop=start + span.stop) for span in part.spans]
            if self.spans and moved and self.spans[-1].stop == moved[0].start:
                self.spans[-1] = replace(self.spans[-1], stop=moved.pop(0).stop)
            self.spans += moved

    @property
    def samples(self) -> int:
        """Per channel, without gaps."""
        return sum(part.samples for _, part in self.parts)

    @property
    def labels(self) -> list[str]:
        """The first file's signals."""
        return self.parts[0][1].labels

    def blocks(self, block_samples: int | None = None) -> Iterator[Block]:
        """Blocks of at most `block_samples`."""
        last: Block | None = None
        tail_uv = np.zeros((0, len(self.stream.channels)), np.float32)
        compared = round(_COMPARED_S * self.stream.sample_rate_hz)
        before = 0
        for number, (_, part) in enumerate(self.parts):
            if not part.samples:
                continue
            streams: dict[str, Stream] = {}
            shift = 0
            recent: list[Block] = []
            for block in self._form.blocks(number, block_samples):
                if not streams and last and self._goes_on(before, number, tail_uv, compared):
                    streams[block.stream.id], shift = last.stream, last.next_sample - block.first_sample
                if block.stream.id not in streams:
                    streams[block.stream.id], shift = block.stream, 0
                recent = [*recent[-(compared // len(block.samples) + 1) :], block]
                last = Block(
                    streams[block.stream.id], block.first_sample + shift, block.samples, block.status
                )
                yield last
            before, tail_uv = number, np.vstack([microvolts(block) for block in recent])[-compared:]
            self._note(part)

    def status_words(self) -> Iterator[tuple[int, NDArray[np.uint32]]]:
        """Places count on from one file to the next."""
        for number, (start, _) in enumerate(self.parts):
            for at, words in self._form.status_words(number):
                if at >= 0 or not start:
                    yield start + at, words

    def _goes_on(self, before: int, number: int, tail_uv: NDArray[np.floating], compared: int) -> bool:
        """Whether the file `number` continues the file `before`, which ends in `tail_uv` (samples, channels)."""
        earlier, later = self.parts[before][1], self.parts[number][1]
        if not self._same_trials(earlier.stream.file_name, later.stream.file_name):
            return False
        # Equal times say nothing, since some tools copy the start time into every part.
        if earlier.started and later.started and earlier.started != later.started:
            length_s = earlier.spans[-1].stop / self.stream.sample_rate_hz
            if abs((later.started - earlier.started).total_seconds() - length_s) > _START_TOLERANCE_S:
                return False
        head_uv = np.vstack([microvolts(block) for block in islice(self._form.blocks(number, compared), 2)])
        steps_uv = np.nan_to_num(np.abs(np.diff(np.vstack([tail_uv, head_uv[:compared]]), axis=0)))
        across_uv, others_uv = steps_uv[len(tail_uv) - 1], np.delete(steps_uv, len(tail_uv) - 1, axis=0)
        return not (across_uv > _JUMP_RATIO * others_uv.max(axis=0, initial=0) + 1.0).any()

    def _note(self, part: RecordedAmplifier) -> None:
        for notice in part.notices:
            named = Notice(code=notice.code, message=f"{part.stream.file_name}: {notice.message}")
            if named not in self.notices:
                self.notices.append(named)
