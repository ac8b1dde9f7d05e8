"""Open Ephys's ZMQ Interface: one message for each channel of each buffer, after that buffer's TTL events."""

import json
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import zmq
from numpy.typing import NDArray
from pydantic import Field, ValidationError

from hal.bridges.bridge import POLL_S, SILENCE_S, Bridge, described_stream
from hal.bridges.open_ephys_ttl import QUEUED_EDGES, TTL, TtlLines
from protocol.base import Lenient
from protocol.plan import channel_key
from protocol.results import Notice
from protocol.wire import limits
from protocol.wire.block import Block, Stream
from protocol.wire.sockets import Socket, connect, try_send

_HEARTBEAT_S = 2.0  # the plugin only uses it to list its clients
_QUEUED_MESSAGES = 20_000  # each channel is a message, and this is seconds of a cap


class _Content(Lenient):
    stream: str = ""
    source_node: int = 0
    sample_num: int = Field(0, ge=0, le=limits.MAX_SAMPLE_INDEX)
    channel_num: int = 0
    channel_name: str = ""
    num_samples: int = 0
    sample_rate: float = 0.0


class _Header(Lenient):
    message_num: int
    type: str
    content: _Content = _Content()


@dataclass(slots=True)
class _Buffer:
    """The channels received so far of one of Open Ephys's buffers."""

    first: _Content
    intact: bool
    """No message was lost since the buffer before, so no channel or trigger is missing."""
    channels: dict[int, tuple[str, NDArray[np.float32]]] = field(default_factory=dict)
    sent: bool = False


class OpenEphys(Bridge):
    """`sample_rate_hz` and `channels`, if given, are checked against the stream; `channels` renames it.

    `stream` and `ttl_source`, a processor's number, are the first to be heard unless they are given.
    `ttl_idle` is the word of the lines at rest, if it isn't to be worked out.
    """

    def __init__(
        self,
        address: tuple[str, int],
        notify: Callable[[Notice], None],
        *,
        sample_rate_hz: float | None = None,
        channels: Sequence[str] | None = None,
        stream: str | None = None,
        ttl_source: int | None = None,
        ttl_idle: int | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        super().__init__(notify, clock)
        self._host, self._port = address
        self._source = f"Open Ephys at {self._host}:{self._port}"
        self._expected = sample_rate_hz, channels
        self._wanted_stream, self._ttl_options = stream, (ttl_source, ttl_idle)
        self._client_id = str(uuid.uuid4())
        self._message_num = 0
        self._restart()

    def blocks(self) -> Iterator[Block]:
        """A lost message becomes a gap, and a restart of acquisition a new stream."""
        while not self.stop.is_set():
            yield from self._listen_until_silent()
            yield from self._lines.flush()
            self.restart_rate_check()

    def _listen_until_silent(self) -> Iterator[Block]:
        """Use one connection. It is given up after a silence, because a machine that loses power closes nothing.

        ZeroMQ's own heartbeats must stay off here: see `protocol.wire.sockets.HEARTBEAT`.
        """
        options: dict[int, int] = {
            zmq.RCVHWM: _QUEUED_MESSAGES,
            zmq.MAXMSGSIZE: limits.MAX_SAMPLE_FRAME_BYTES,
        }
        host = f"[{self._host}]" if ":" in self._host else self._host
        with (
            connect(zmq.SUB, f"tcp://{host}:{self._port}", None, options) as data,
            connect(zmq.DEALER, f"tcp://{host}:{self._port + 1}", None, {zmq.SNDHWM: 1}) as heartbeat,
        ):
            data.subscribe(b"")
            heard_s = beat_due_s = self._clock()
            while not self.stop.is_set():
                if self._clock() >= beat_due_s:
                    _beat(heartbeat, self._client_id)
                    beat_due_s = self._clock() + _HEARTBEAT_S
                if data.poll(round(POLL_S * 1000)):
                    yield from self._take(data.recv_multipart())
                    heard_s = self._clock()  # time spent waiting for our reader is no silence of the source
                elif self._clock() - heard_s > SILENCE_S:
                    self.say("no_source", f"nothing from {self._source}; is it acquiring? Still listening")
                    return

    def _restart(self) -> None:
        self._stream: Stream | None = None
        self._numbers: list[int] = []
        self._buffer: _Buffer | None = None
        self._intact = True
        self._lines = TtlLines(*self._ttl_options, self.say)
        self._events: deque[tuple[_Content, bytes]] = deque(maxlen=QUEUED_EDGES)
        self._stream_name = self._wanted_stream
        self._stream_heard_s: float | None = None
        self.restart_rate_check()

    def _take(self, frames: list[bytes]) -> Iterator[Block]:
        try:
            header = _Header.model_validate_json(frames[1] if len(frames) > 1 else b"")
        except ValidationError:
            self.say(
                "malformed", f"can't read a message from {self._source}; it must be version 0.6 or later"
            )
            return
        content, payload = header.content, frames[2] if len(frames) > 2 else b""
        if header.message_num < self._message_num:
            yield from self._lines.flush()
            self._restart()
            self._message_num = 0
        if header.message_num > self._message_num + 1:
            self._lose()
        self._message_num = header.message_num
        if header.type == "event" and len(payload) == TTL.size:
            # They wait for their buffer's samples, which show which stream is in use.
            self._events.append((content, payload))
        elif header.type == "data":
            yield from self._take_data(content, payload)

    def _take_data(self, content: _Content, payload: bytes) -> Iterator[Block]:
        now_s, heard_s = self._clock(), self._stream_heard_s
        replaced = heard_s is not None and now_s - heard_s > SILENCE_S and not self._wanted_stream
        if replaced and not self._is_in_use(content):
            yield from self._lines.flush()
            self._restart()
        if self._stream_name is None:
            self._stream_name = content.stream
        if not self._is_in_use(content):
            self._leave_out(content)
            return
        if len(payload) != 4 * content.num_samples:
            self._lose()
        elif payload:
            yield from self._take_channel(content, np.frombuffer(payload, "<f4"))
        self._stream_heard_s = now_s

    def _is_in_use(self, content: _Content) -> bool:
        name = self._stream_name or ""
        return content.stream == name or channel_key(content.stream) == channel_key(name)

    def _leave_out(self, content: _Content) -> None:
        if not self._wanted_stream or self._stream_heard_s is None:
            self.say(
                "other_stream",
                f"the stream {content.stream!r:.60} of {self._source} is left out, as samples and triggers "
                f"come from {self._stream_name!r:.60}; to use it, name it with --stream",
            )

    def _lose(self) -> None:
        if self._stream:
            self.say("gap", f"messages from {self._source} were lost, and are marked as a gap")
        if self._buffer:
            self._buffer.intact = False
        self._intact = False

    def _take_channel(self, content: _Content, values: NDArray[np.float32]) -> Iterator[Block]:
        buffer = self._buffer
        if buffer is None or buffer.first.sample_num != content.sample_num:
            # Only now is the last buffer known to be whole, which shows what channels there are.
            if buffer and content.sample_num < buffer.first.sample_num:
                yield from self._lines.flush()
                self._restart()
                self._stream_name = content.stream
            elif buffer and buffer.intact and not self._matches(buffer):
                self._adopt(buffer)
                yield from self._send(buffer)
            buffer = self._buffer = _Buffer(content, self._intact)
        self._intact = True
        buffer.intact &= (
            len(values) == buffer.first.num_samples and len(buffer.channels) <= limits.MAX_CHANNELS
        )
        if buffer.intact:
            buffer.channels[content.channel_num] = content.channel_name, values
            if self._matches(buffer):
                yield from self._send(buffer)

    def _matches(self, buffer: _Buffer) -> bool:
        return (
            self._stream is not None
            and len(buffer.channels) == len(self._numbers)
            and list(buffer.channels) == self._numbers
            and buffer.first.sample_rate == self._stream.sample_rate_hz
        )

    def _adopt(self, buffer: _Buffer) -> None:
        rate_hz = buffer.first.sample_rate
        names = [name or f"CH{number + 1}" for number, (name, _) in buffer.channels.items()]
        code = "layout_changed" if self._stream else "connected"
        self._stream = described_stream(self._source, rate_hz, names, *self._expected)
        self._numbers = list(buffer.channels)
        self.restart_rate_check()
        self.say(code, f"{self._source} sends {len(names)} channels at {rate_hz:,.10g} Hz")

    def _send(self, buffer: _Buffer) -> Iterator[Block]:
        if buffer.sent or self._stream is None:
            return
        buffer.sent = True
        while self._events:
            event, payload = self._events.popleft()
            if self._is_in_use(event):
                self._lines.take(event.source_node, event.sample_num, payload)
            else:
                self._leave_out(event)
        values_uv = np.column_stack([each for _, each in buffer.channels.values()])
        block = Block(self._stream, buffer.first.sample_num, values_uv)
        yield from self._lines.mark(block)
        self.check_rate(block.next_sample, self._stream)


def _beat(heartbeat: Socket, client_id: str) -> None:
    """Keeps evokd in the plugin's list of clients. Its replies say nothing of use."""
    while heartbeat.poll(0):
        heartbeat.recv_multipart()
    hello = {"application": "evokd", "uuid": client_id, "type": "heartbeat"}
    try_send(heartbeat, [b"", json.dumps(hello).encode()])
