"""Follows `first_sample`, and names gaps, repeats and restarts."""

from dataclasses import dataclass

from protocol.results import Notice
from protocol.wire.block import Block

# One stray block far in the future must not make every later one look late. Reordering on a network moves a
# block by one or two places, so this many late blocks in a row mean that it was the jump that was wrong.
_BLOCKS_TO_DISTRUST_A_JUMP = 8


@dataclass(frozen=True, slots=True)
class Continuation:
    """Whether a block is used, and whether it follows the one before."""

    accepted: bool
    continuous: bool
    notice: Notice | None = None
    lost_samples: int = 0
    """In a gap before this block. Negative where a gap turns out to have been shorter than it seemed."""


_FOLLOWS = Continuation(accepted=True, continuous=True)
FIRST_BLOCK = Continuation(accepted=True, continuous=False)


class StreamCounts:
    """How many samples came, and what went wrong."""

    def __init__(self) -> None:
        self.samples = self.gaps = self.lost_samples = self.dropped_blocks = 0

    def add(self, block: Block, continuation: Continuation) -> None:
        """Count one block."""
        if not continuation.accepted:
            self.dropped_blocks += 1
            return
        self.samples += len(block.samples)
        if continuation.lost_samples:
            self.gaps += continuation.lost_samples > 0
            self.lost_samples = max(0, self.lost_samples + continuation.lost_samples)


class Continuity:
    """The position in a stream."""

    def __init__(self) -> None:
        self.next_sample: int | None = None
        self._stream_id = ""
        self._last_gap = range(0)
        self._after_late_block = -1
        self._late_blocks = 0

    def check(self, block: Block, *, may_rewind: bool = False) -> Continuation:
        """Judge the next block, and move past it if it is accepted.

        With `may_rewind`, a block from before the present position starts the stream afresh.
        """
        continuation = _FOLLOWS
        if block.first_sample != self.next_sample or block.stream.id != self._stream_id:
            continuation = self._judge_break(block, may_rewind)
        if continuation.accepted:
            self.next_sample = block.first_sample + len(block.samples)
            self._late_blocks = 0
        return continuation

    def _judge_break(self, block: Block, may_rewind: bool) -> Continuation:
        expected, first = self.next_sample, block.first_sample
        if expected is None or block.stream.id != self._stream_id or (may_rewind and first < expected):
            self._stream_id, self._last_gap = block.stream.id, range(0)
            if expected is None:
                return FIRST_BLOCK
            name = block.stream.file_name or block.stream.id
            return _resumed("stream_restarted", f"a new stream, {name!r}, restarts the count")
        if first > expected:
            self._last_gap = range(expected, first)
            lost = f"{first - expected} samples are missing from sample {expected}"
            return _resumed("gap", f"{lost}; the epochs that they touch are discarded", first - expected)
        if first not in self._last_gap:
            return _dropped("repeated_block", f"dropped a repeated block at {first}; expected {expected}")
        self._late_blocks = self._late_blocks + 1 if first == self._after_late_block else 1
        self._after_late_block = block.next_sample
        if self._late_blocks < _BLOCKS_TO_DISTRUST_A_JUMP:
            late = f"dropped an out-of-order block at {first}; expected {expected}"
            return _dropped("out_of_order_block", late)
        never_lost_samples, self._last_gap = self._last_gap.stop - first, range(0)
        stray = f"the jump to sample {expected} was a stray block; resuming at {first}"
        return _resumed("gap", stray, -never_lost_samples)


def _resumed(code: str, message: str, lost_samples: int = 0) -> Continuation:
    notice = Notice(code=code, message=message)
    return Continuation(accepted=True, continuous=False, notice=notice, lost_samples=lost_samples)


def _dropped(code: str, message: str) -> Continuation:
    return Continuation(accepted=False, continuous=False, notice=Notice(code=code, message=message))
