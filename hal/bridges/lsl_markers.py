"""Markers become codes in Status, and each one that can't is counted by its cause."""

import heapq
import math
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from hal.files.annotations import trigger_code
from protocol.errors import InputError
from protocol.plan import channel_key
from protocol.triggers.decoder import TriggerDecoder
from protocol.triggers.status_word import TRIGGER_BITS
from protocol.wire.block import Block

MARKER_WAIT_S = 0.5  # markers come by another connection, and may trail their samples

_QUEUED_MARKERS = 65_536  # bounds the memory of markers whose samples never come
_QUOTED_TEXTS = 8  # as many as fit in a line
_CAUSES = {
    "marker_without_code": "they hold no trigger code ({texts}); send numbers, or give --marker-code "
    "'WORD=CODE' for each word, with 0 to ignore it",
    "late_marker": f"they came over {MARKER_WAIT_S:g} s after their samples; stamp them with LSL's clock, "
    "and send them at once",
    "marker_in_gap": "they fell in a gap, or outside the samples that arrived",
    "marker_overlap": "they came too soon after another to be told from it; send one for each stimulus, and "
    "ignore the others with --marker-code 'WORD=0'",
    "marker_overflow": f"{_QUEUED_MARKERS:,} were already waiting for samples; stamp them with LSL's clock",
}


def marker_key(value: object) -> str:
    """Case and spaces don't count, nor does the `.0` of a stream of floats."""
    return channel_key(str(int(value) if isinstance(value, float) and value.is_integer() else value))


class MarkerPlacer:
    """Holds blocks back until their markers have had time to arrive, and writes those into Status."""

    def __init__(self, codes: Mapping[str, int]) -> None:
        self._codes = {marker_key(word): code for word, code in codes.items()}
        for word, code in codes.items():
            if not 0 <= code <= TRIGGER_BITS:
                raise InputError(f"the marker {word!r} has the code {code}; give 0 to {TRIGGER_BITS:,}")
        self._waiting: list[tuple[float, int, int]] = []
        self._held: deque[tuple[Block, NDArray[np.float64], float]] = deque()
        self._taken, self._free_sample = 0, 0
        self._previous: Block | None = None
        self._released_s = -math.inf
        self._lost: Counter[str] = Counter()
        self._unsaid: set[str] = set()
        self._texts: deque[str] = deque(maxlen=_QUOTED_TEXTS)

    def take(self, value: object, time_s: float) -> None:
        text = str(value).strip()
        code = self._codes.get(marker_key(value), trigger_code(text))
        if code is None:
            if (quoted := f"{text!r:.60}") not in self._texts:
                self._texts.append(quoted)
            self._lose("marker_without_code")
        elif code and len(self._waiting) >= _QUEUED_MARKERS:
            self._lose("marker_overflow")
        elif code and not math.isfinite(time_s):
            self._lose("marker_in_gap")
        elif code:
            # By time, so that one with a wrong stamp holds up no other.
            self._taken += 1
            heapq.heappush(self._waiting, (time_s, self._taken, code))

    def hold(self, block: Block, stamps_s: NDArray[np.float64], now_s: float) -> None:
        self._held.append((block, stamps_s, now_s))

    def release(self, now_s: float) -> Iterator[Block]:
        while self._held and now_s - self._held[0][2] >= MARKER_WAIT_S:
            block, stamps_s, _ = self._held.popleft()
            self._place(block, stamps_s)
            yield block

    def flush(self) -> Iterator[Block]:
        """At a connection's end: every block, after which no samples are left for a marker."""
        yield from self.release(math.inf)
        while self._waiting:
            self._waiting.pop()
            self._lose("marker_in_gap")
        self._released_s = -math.inf

    def report(self, say: Callable[[str, str], bool]) -> None:
        """Offer each total that has grown. One that `say` holds back is offered again next time."""
        for code in sorted(self._unsaid):
            cause = _CAUSES[code].format(texts=", ".join(self._texts))
            if say(code, f"{self._lost[code]:,} marker(s) lost so far: {cause}"):
                self._unsaid.remove(code)

    def _lose(self, code: str) -> None:
        self._lost[code] += 1
        self._unsaid.add(code)

    def _place(self, block: Block, stamps_s: NDArray[np.float64]) -> None:
        rate_hz, previous = block.stream.sample_rate_hz, self._previous
        follows = previous and (previous.stream, previous.next_sample) == (block.stream, block.first_sample)
        if not follows:
            self._free_sample = 0
        if block.status is None:
            block.status = np.zeros(len(stamps_s), np.uint32)
        until_s = stamps_s[-1] + 0.5 / rate_hz
        while self._waiting and self._waiting[0][0] < until_s:
            time_s, _, code = heapq.heappop(self._waiting)
            at = int(np.abs(stamps_s - time_s).argmin())
            if time_s < min(self._released_s, stamps_s[0]):
                self._lose("late_marker")
            elif at == 0 and not follows:
                # The engine takes no trigger from the first word after a gap.
                self._lose("marker_in_gap")
            elif block.first_sample + at < self._free_sample:
                # The two would read as one code, which may be neither's.
                self._lose("marker_overlap")
            else:
                block.status[at] |= code
                self._free_sample = block.first_sample + at + TriggerDecoder(rate_hz).settle_samples
        self._previous, self._released_s = block, until_s
