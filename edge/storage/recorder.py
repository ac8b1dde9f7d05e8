"""Records raw samples from a thread of its own, behind a bounded queue."""

import contextlib
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from edge.storage import files
from edge.storage.raw import RawWriter, read_raw
from edge.storage.writer import Warn
from protocol.results import Notice
from protocol.wire.block import Block, Stream

MAX_BACKLOG_BYTES = 64 * 1024**2  # 7 s of 8 channels at the highest rate, which outlasts a card's stall

# What a queued block costs beside its samples. ZeroMQ keeps a small frame's whole buffer alive.
_ITEM_BYTES = 1024
_BATCH_S = 0.1  # fewer, larger writes cost less, and a kill loses no more than this
_QUIET_S = 0.5  # a source that has stopped for this long gets its samples synced at once
_SYNC_EVERY_S = 5.0  # the most that a power cut takes


class RawRecorder:
    """If the disk falls too far behind, blocks are left out and marked as a gap.

    Its thread calls `warn`, and first `await_folder`, which returns once an attempt to make `folder` is over.
    """

    def __init__(self, folder: Path, warn: Warn, await_folder: Callable[[], object] = lambda: None) -> None:
        self.active = True
        self._await_folder = await_folder
        self._raw, self._warn = RawWriter(folder), warn
        self._queue: deque[tuple[Callable[[], None], int, float]] = deque()
        # Each count has one writer, so neither thread needs a lock.
        self._bytes_in = self._bytes_out = 0
        self._signal_in_s = self._signal_out_s = 0.0
        self._skipping = False
        self._wake, self._emptied = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._thread.start()

    @property
    def backlog_s(self) -> float:
        """Seconds of signal that wait to be written."""
        return self._signal_in_s - self._signal_out_s if self.active else 0.0

    def put(self, block: Block, accepted: bool) -> None:
        """Take a block that the engine was given."""
        count = len(block.samples)
        write = self._raw.write if accepted else self._raw.write_dropped
        self._enqueue(
            partial(write, block), block.samples.nbytes + 4 * count, count / block.stream.sample_rate_hz
        )

    def put_warning(self, notice: Notice) -> None:
        """Take a warning that was added to the results."""
        self._enqueue(partial(self._raw.write_warning, notice))

    def catch_up(self, timeout_s: float) -> None:
        """Write the backlog now, and wait a while for that."""
        self._emptied.clear()
        self._wake.set()
        self._emptied.wait(timeout_s)

    def close(self) -> None:
        """Take no more, and finish the files in the background."""
        self.active = False
        self._wake.set()

    def wait(self) -> None:
        """Wait until the files are finished."""
        self._thread.join()

    def _enqueue(self, write: Callable[[], None], size: int = 0, signal_s: float = 0.0) -> None:
        if not self.active:
            return
        # Resuming only at half keeps a slow disk from cutting the recording into crumbs.
        if self._bytes_in - self._bytes_out > MAX_BACKLOG_BYTES / (2 if self._skipping else 1):
            if not self._skipping:
                self._warn(
                    "recording_gap",
                    "the disk can't keep up, so the raw recording has a gap; the estimates are whole",
                )
            self._skipping = True
            return
        self._skipping = False
        self._bytes_in += size + _ITEM_BYTES
        self._signal_in_s += signal_s
        self._queue.append((write, size + _ITEM_BYTES, signal_s))

    def _work(self) -> None:
        try:
            self._await_folder()
            self._write_until_closed()
            self._raw.close()
        except Exception as error:
            self.active = False
            self._queue.clear()
            cause = files.cause_of(error)
            self._warn("recording_stopped", f"the raw recording has stopped: {cause}; the estimates go on")
            with contextlib.suppress(OSError):
                self._raw.close()

    def _write_until_closed(self) -> None:
        written_s = synced_s = rested_s = time.monotonic()
        while self.active or self._queue:
            self._wake.wait(_BATCH_S if self.active else 0)
            self._wake.clear()
            was_beyond = self._raw.beyond_24_bits
            for _ in range(len(self._queue)):
                write, size, signal_s = self._queue.popleft()
                write()
                self._bytes_out += size
                self._signal_out_s += signal_s
                written_s = time.monotonic()
            self._emptied.set()
            if self._raw.beyond_24_bits and not was_beyond:
                self._warn(
                    "recording_clipped",
                    "samples beyond 24 bits are clipped in the BDF, and kept in raw.exact",
                )
            now_s = time.monotonic()
            at_rest = now_s - written_s > _QUIET_S
            if written_s > rested_s and (at_rest or now_s - synced_s > _SYNC_EVERY_S):
                self._raw.sync(at_rest)
                synced_s = time.monotonic()
                if at_rest:
                    rested_s = synced_s


def warm_up_recording(state_dir: Path) -> None:
    """Load the BDF kernels now: compiling them during a run would hold the interpreter for seconds."""
    stream = Stream("warm-up", 256.0, ("A", "B"), 1.0)
    frozen = np.frombuffer(bytes(32), np.int32).reshape(4, 2)
    # A full disk is no reason not to start: runs say so themselves.
    with (
        contextlib.suppress(OSError),
        tempfile.TemporaryDirectory(prefix=".warm-up-", dir=state_dir) as folder,
    ):
        raw = RawWriter(Path(folder))
        raw.write(Block(stream, 0, frozen, np.zeros(4, np.uint32)))
        raw.write(Block(stream, 4, frozen.copy()))
        raw.close()
        deque(read_raw(Path(folder), finished=True), maxlen=0)
