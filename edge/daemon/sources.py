"""Follows one source of samples at a time, however many connect.

The first block of another source looks the same whether the bridge has restarted or someone has started a
second one. What tells them apart is whether the first source speaks again. So during a run a newcomer's
blocks are held: if the first source is heard, the newcomer is a stray; if not, it takes over, and has lost
nothing.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from protocol.wire.block import Block, Stream

# A source is overdue after twice the longest pause of its last few seconds, and this much for jitter.
_JITTER_S = 0.25
_PAUSE_MEMORY_S = 5.0  # how long a source's own pauses count toward what is usual for it
_MOST_HELD_BYTES = 32 * 1024**2  # over 3 s of 8 channels at the highest rate
_BLOCK_OVERHEAD_BYTES = 1024  # its Python objects, so that tiny blocks count too
# ZeroMQ reads its peers in turn. If the daemon itself was held up, a waiting block comes within this many.
_READS_FOR_A_TURN = 4
_MOST_STRAYS = 64  # bounds the memory of a source that keeps changing its id


@dataclass(slots=True)
class _Source:
    stream: Stream
    connection: int
    heard_s: float
    next_sample: int

    def sends(self, stream: Stream) -> bool:
        mine = self.stream
        return stream is mine or (
            (stream.id, stream.sample_rate_hz, stream.channels)
            == (mine.id, mine.sample_rate_hz, mine.channels)
        )

    def sent(self, block: Block, connection: int) -> bool:
        """Two programs may give their streams one id, so the connection counts too."""
        return connection == self.connection and self.sends(block.stream)

    def is_continued_by(self, block: Block) -> bool:
        return block.first_sample == self.next_sample and self.sends(block.stream)


class Sources:
    """Decides which blocks are the signal. `on_stray` is told of each source that is set aside."""

    def __init__(self, silent_after_s: float, on_stray: Callable[[Stream, Stream], None]) -> None:
        self.dropped_blocks = 0
        self.in_run = False
        """A run never turns to a source that was heard beside its own: that is other EEG."""
        self._silent_after_s, self._on_stray = silent_after_s, on_stray
        self._followed: _Source | None = None
        self._displaced: _Source | None = None
        self._strays: list[_Source] = []
        self._held: list[tuple[Block, int]] = []
        self._held_bytes = self._reads_while_overdue = 0
        self._longest_pause_s = 0.0

    @property
    def holding(self) -> bool:
        """Whether a newcomer's blocks wait for `release`."""
        return bool(self._held)

    def live_stream(self, now_s: float) -> Stream | None:
        """The stream that is being followed, unless it is overdue."""
        return self._followed.stream if self._followed and now_s < self._due_s() else None

    def is_full(self, now_s: float) -> bool:
        """Whether to leave further blocks in their sockets until the newcomer can be judged."""
        return self._held_bytes >= _MOST_HELD_BYTES and now_s < self._due_s()

    def offer(self, block: Block, connection: int, now_s: float) -> Sequence[Block]:
        """The blocks to process now that this one has come."""
        followed = self._followed
        if followed is None:
            return self._follow([(block, connection)], now_s)
        if not followed.sent(block, connection):
            if self._is_stray(block, connection, now_s):
                self.dropped_blocks += 1
                return ()
            if (
                self._displaced
                and self._displaced.is_continued_by(block)
                and not followed.is_continued_by(block)
            ):
                # It had only stalled. The source that came first keeps its place.
                self._set_aside(followed, self._displaced)
                followed, self._followed, self._displaced = self._displaced, self._displaced, None
            elif not followed.is_continued_by(block):
                return self._hold(block, connection, now_s)
        if self._held:
            self._drop_held(followed, now_s)
        pause_s = now_s - followed.heard_s
        self._longest_pause_s = max(pause_s, self._longest_pause_s * math.exp(-pause_s / _PAUSE_MEMORY_S))
        followed.stream, followed.connection = block.stream, connection
        followed.heard_s, followed.next_sample = now_s, block.next_sample
        return (block,)

    def release(self, now_s: float) -> Sequence[Block]:
        """Call when no block waits: gives a newcomer's blocks, if the source before it is overdue."""
        return self._follow(self._held, now_s) if self._held and now_s >= self._due_s() else ()

    def _due_s(self) -> float:
        assert self._followed is not None
        return self._followed.heard_s + min(2 * self._longest_pause_s, self._silent_after_s) + _JITTER_S

    def _is_stray(self, block: Block, connection: int, now_s: float) -> bool:
        assert self._followed is not None
        if not self.in_run and now_s - self._followed.heard_s > self._silent_after_s + _JITTER_S:
            self._strays.clear()
        for stray in self._strays:
            # The system reuses a connection's number, so with the same id it counts only while in use.
            twin = stray.sends(self._followed.stream)
            lately = now_s - stray.heard_s < self._silent_after_s + _JITTER_S
            if (stray.sent(block, connection) and lately) or (not twin and stray.sends(block.stream)):
                stray.heard_s = now_s
                return True
        return False

    def _hold(self, block: Block, connection: int, now_s: float) -> Sequence[Block]:
        self._held.append((block, connection))
        self._held_bytes += block.samples.nbytes + 4 * len(block.samples) + _BLOCK_OVERHEAD_BYTES
        self._reads_while_overdue += now_s >= self._due_s()
        # Between runs a wrong choice spoils nothing, and is undone when the first source is heard.
        if not self.in_run or self._reads_while_overdue >= _READS_FOR_A_TURN:
            return self._follow(self._held, now_s)
        return ()

    def _follow(self, arrivals: list[tuple[Block, int]], now_s: float) -> Sequence[Block]:
        """Turn to the source of the first of these blocks. The others are judged again, against it."""
        (first, connection), rest = arrivals[0], arrivals[1:]
        self._forget_held()
        self._displaced = self._followed
        self._followed = _Source(first.stream, connection, now_s, first.next_sample)
        self._longest_pause_s = 0.0
        return [
            first,
            *(taken for block, connection in rest for taken in self.offer(block, connection, now_s)),
        ]

    def _drop_held(self, followed: _Source, now_s: float) -> None:
        for block, connection in self._held:
            self.dropped_blocks += 1
            if not any(stray.sent(block, connection) for stray in self._strays):
                self._set_aside(_Source(block.stream, connection, now_s, block.next_sample), followed)
        self._forget_held()

    def _forget_held(self) -> None:
        self._held, self._held_bytes, self._reads_while_overdue = [], 0, 0

    def _set_aside(self, stray: _Source, followed: _Source) -> None:
        self._strays = [*self._strays[1 - _MOST_STRAYS :], stray]
        self._on_stray(stray.stream, followed.stream)
