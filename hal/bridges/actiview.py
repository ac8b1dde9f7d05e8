"""BioSemi ActiView's TCP stream: 24-bit values without any header, Status last."""

import socket
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from hal.bridges.bridge import POLL_S, SILENCE_S, Bridge
from hal.files.writer import BIOSEMI_UV_PER_COUNT
from hal.streams import new_stream
from protocol.errors import InputError
from protocol.results import Notice
from protocol.wire import limits
from protocol.wire.block import Block, from_24_bit

_MAX_WIDTH = limits.MAX_CHANNELS + 1
_PROBE_SAMPLES = 16  # enough to tell Status from EEG
_PROBE_BYTES = 3 * _PROBE_SAMPLES * _MAX_WIDTH
_RECEIVE_BYTES = 1 << 17  # a few blocks at the highest rate
_RETRY_S = 0.25  # a wait that a person doesn't notice


def _is_steady(values: NDArray[np.int32]) -> bool:
    return 2 * int(np.count_nonzero(values[1:] != values[:-1])) < len(values) - 1


def width_by_status(values: NDArray[np.int32], expected: int) -> int | None:
    """How many values a sample has, going by Status, which alone repeats itself. None if there is none."""
    if _is_steady(values):
        return expected
    widths = range(2, min(_MAX_WIDTH, len(values) // 4) + 1)
    return next((width for width in widths if _is_steady(values[width - 1 :: width])), None)


def width_by_offsets(values: NDArray[np.int32], expected: int) -> int:
    """The same, going by each electrode's own DC offset. `expected` if the values don't show it."""
    widths = range(1, min(_MAX_WIDTH, len(values) // 4) + 1)
    steps = np.array([np.log1p(np.abs(values[width:] - values[:-width])).mean() for width in widths])
    if len(steps) < expected or np.ptp(steps) < 2:
        return expected
    return int(np.argmax(steps < steps.min() + 1)) + 1


class ActiView(Bridge):
    """The rate and the channels are set by hand at both ends, so both are checked against what arrives."""

    def __init__(
        self,
        address: tuple[str, int],
        sample_rate_hz: float,
        channels: Sequence[str],
        notify: Callable[[Notice], None],
        *,
        status: bool = True,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        super().__init__(notify, clock)
        self._address, self._status = address, status
        self._source = f"ActiView at {address[0]}:{address[1]}"
        self._stream = new_stream(self._source, sample_rate_hz, channels, BIOSEMI_UV_PER_COUNT)
        self._width = len(channels) + status

    def blocks(self) -> Iterator[Block]:
        """The time that a reconnection took becomes a gap. Raises InputError for a wrong channel count."""
        next_sample, last_s = 0, None
        while not self.stop.is_set():
            self.restart_rate_check()
            try:
                with socket.create_connection(self._address, 2.0) as connection:
                    for index, (samples, status) in enumerate(self._pieces(connection)):
                        if index == 0 and last_s is not None:
                            away = round((self._clock() - last_s) * self._stream.sample_rate_hz)
                            next_sample += max(1, away - len(samples))
                            self.say("gap", f"{self._source} is back; the time away is marked as a gap")
                        elif index == 0:
                            self.say("connected", f"receiving from {self._source}")
                        last_s = self._clock()
                        yield Block(self._stream, next_sample, samples, status)
                        next_sample += len(samples)
                        self.check_rate(next_sample, self._stream)
            except OSError as error:
                self.say("no_source", f"{self._source}: {error.strerror or error}; trying again")
            self.stop.wait(_RETRY_S)

    def _pieces(
        self, connection: socket.socket
    ) -> Iterator[tuple[NDArray[np.uint8], NDArray[np.uint32] | None]]:
        sample_bytes, buffer, checked = 3 * self._width, bytearray(), False
        enough = sample_bytes * max(_PROBE_SAMPLES, round(self._stream.sample_rate_hz / 256))
        connection.settimeout(POLL_S)
        heard_s = self._clock()
        while not self.stop.is_set():
            try:
                received = connection.recv(_RECEIVE_BYTES)
            except TimeoutError:
                if self._clock() - heard_s > SILENCE_S:
                    raise TimeoutError(f"silent for {SILENCE_S:g} s") from None
                received = None
            if received:
                buffer += received
                heard_s = self._clock()
            if not checked and len(buffer) >= _PROBE_BYTES:
                self._check_width(bytes(buffer[:_PROBE_BYTES]))
                checked = True
            whole = len(buffer) - len(buffer) % sample_bytes
            if checked and whole and (whole >= enough or not received):
                packed = np.frombuffer(buffer[:whole], np.uint8).reshape(-1, self._width, 3)
                del buffer[:whole]
                yield self._split(packed)
            if received == b"":
                raise ConnectionError("the connection closed")

    def _split(self, packed: NDArray[np.uint8]) -> tuple[NDArray[np.uint8], NDArray[np.uint32] | None]:
        if not self._status:
            return packed, None
        words = from_24_bit(packed[:, -1])
        if len(words) >= _PROBE_SAMPLES and not _is_steady(words):
            raise ConnectionError("Status is no longer in its place")
        return np.ascontiguousarray(packed[:, :-1]), (words & 0xFFFFFF).astype(np.uint32)

    def _check_width(self, probe: bytes) -> None:
        values = from_24_bit(np.frombuffer(probe, np.uint8).reshape(-1, 3))
        found = (width_by_status if self._status else width_by_offsets)(values, self._width)
        if found is None:
            raise InputError(f"{self._source} sends no Status channel; add it there, or give --no-status")
        if found != self._width:
            raise InputError(
                f"{self._source} sends {found - self._status} channels{' and Status' * self._status}, but "
                f"--channels names {len(self._stream.channels)}; name each one that its TCP server sends"
            )
