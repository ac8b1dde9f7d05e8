"""A small client for each of the daemon's sockets. Use each object from one thread."""

import math
import time
import uuid
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, Self

import zmq

from protocol.errors import InputError
from protocol.plan import Plan
from protocol.results import Results
from protocol.wire import codec, limits
from protocol.wire.block import Block, part_of
from protocol.wire.codec import Publication
from protocol.wire.messages import Reply, Status
from protocol.wire.sockets import HEARTBEAT, Keys, Socket, connect, try_send

_REMEMBERED_MESSAGES = 4096  # more than the daemon repeats to a late subscriber
_SUSPECT_AFTER_S = 1.0  # a connection that is silent for this long may lead to a box that lost power
_UNACKNOWLEDGED_MS = 60_000  # twice the daemon's watchdog, so that one that is merely slow loses nothing
_DEAF_AFTER_S = 5.0  # five of the daemon's status messages


class NoAnswer(TimeoutError):
    """The daemon didn't answer in time. A request may still have been carried out."""


class Refused(InputError):
    """The daemon answered with an error. `code` is the reply's."""


class _Connection:
    _socket: Socket

    def close(self) -> None:
        """Close the socket."""
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Client(_Connection):
    """The control socket. A retry reuses its request's id, so the daemon never does anything twice."""

    def __init__(
        self,
        endpoint: str = limits.DEFAULT_CONTROL,
        *,
        keys: Keys | None = None,
        timeout_s: float = 2.0,
        attempts: int = 3,
    ) -> None:
        self._endpoint, self._keys = endpoint, keys
        self._timeout_s, self._attempts = timeout_s, attempts
        self._socket = connect(zmq.DEALER, endpoint, keys)

    def request(self, op: str, *, timeout_s: float | None = None, **fields: Any) -> dict[str, Any]:
        """The result of any op. Raises `Refused`, or `NoAnswer` after `attempts` waits of `timeout_s`."""
        request_id = uuid.uuid4().hex
        frame = codec.pack({"id": request_id, "op": op, **fields})
        if len(frame) > limits.MAX_REQUEST_BYTES:
            raise InputError(f"a request is at most {limits.MAX_REQUEST_BYTES:,} bytes", "too_large")
        wait_s = self._timeout_s if timeout_s is None else timeout_s
        connected_s = time.monotonic()
        for _ in range(self._attempts):
            if not try_send(self._socket, [b"", frame]):
                self._reconnect()  # an earlier daemon refused the key, and this one may not
                try_send(self._socket, [b"", frame])
            reply = self._await_reply(request_id, time.monotonic() + wait_s)
            if reply is not None and reply.error is not None:
                raise Refused(reply.error.message, reply.error.code)
            if reply is not None:
                return reply.result or {}
            if time.monotonic() - connected_s >= _SUSPECT_AFTER_S:
                self._reconnect()
                connected_s = time.monotonic()
        # Left in the queue, the request would be carried out by whichever daemon starts next.
        self._reconnect()
        raise NoAnswer(
            f"no answer from {self._endpoint} in {wait_s * self._attempts:g} s; check that `evokd serve` "
            f"is running there, and {'that it allows this key to control' if self._keys else 'needs no key'}"
        )

    def _reconnect(self) -> None:
        self._socket.close()
        self._socket = connect(zmq.DEALER, self._endpoint, self._keys)

    def _await_reply(self, request_id: str, deadline_s: float) -> Reply | None:
        while self._socket.poll(round(max(0.0, deadline_s - time.monotonic()) * 1000)):
            reply = Reply.model_validate(codec.unpack(self._socket.recv_multipart()[-1], "the reply"))
            if reply.id == request_id:
                return reply
        return None

    def status(self) -> Status:
        """The daemon's state and counts."""
        return Status.model_validate(self.request("status"))

    def start(self, plan: Plan | dict[str, Any], *, label: str = "", record: bool | None = None) -> str:
        """Begin a run, and return its id. `record` overrides the daemon's setting for raw samples."""
        fields = plan.model_dump(mode="json", exclude_unset=True) if isinstance(plan, Plan) else plan
        return str(self.request("start", plan=fields, label=label, record=record)["run"])

    def snapshot(self) -> Results:
        """The current run's results so far."""
        return Results.model_validate(self.request("snapshot"))

    def stop(self) -> Results:
        """End the run, and return its results."""
        return Results.model_validate(self.request("stop", timeout_s=max(self._timeout_s, 10.0)))

    def wait_for_sample(
        self, next_sample: int, *, stream: str | None = None, stall_s: float = 30.0
    ) -> Status:
        """Wait until all before `next_sample` is processed. Gives up after `stall_s` without progress.

        The daemon's position outlasts a run. So give a stream that counts from zero again a new id, and name it
        as `stream`, or the last run's position may end this wait before a sample has arrived.
        """
        seen, deadline_s = -1, 0.0
        while True:
            status = self.status()
            right_stream = status.stream is not None and stream in (None, status.stream.id)
            if right_stream and (status.next_sample or 0) >= next_sample:
                return status
            if status.samples != seen:
                seen, deadline_s = status.samples, time.monotonic() + stall_s
            if time.monotonic() > deadline_s:
                raise NoAnswer(f"the daemon is still at sample {status.next_sample} of {next_sample}")
            time.sleep(0.01)


class Subscriber(_Connection):
    """The publisher's messages, each once: state that is repeated for a later subscriber is left out.

    Whatever its topics, it listens for the daemon's status, and connects afresh when that stops coming.
    """

    def __init__(
        self,
        endpoint: str = limits.DEFAULT_PUBLISH,
        topics: Iterable[str] = ("",),
        *,
        keys: Keys | None = None,
    ) -> None:
        self._endpoint, self._keys, self._topics = endpoint, keys, tuple(topics)
        self._seen: dict[str, dict[tuple[str, int], None]] = defaultdict(dict)
        self._prefixes = tuple(each.decode() if isinstance(each, bytes) else each for each in self._topics)
        self._heard_s: float
        self._connect()

    def receive(self, timeout_s: float) -> Publication | None:
        """The next message, or None after `timeout_s`."""
        deadline_s = time.monotonic() + timeout_s
        while True:
            until_s = min(deadline_s, self._heard_s + _DEAF_AFTER_S)
            if self._socket.poll(math.ceil(max(0.0, until_s - time.monotonic()) * 1000)):
                self._heard_s = time.monotonic()
                message = codec.decode_publication(self._socket.recv_multipart())
                if message.topic.startswith(self._prefixes) and self._is_new(message):
                    return message
                continue
            if time.monotonic() >= self._heard_s + _DEAF_AFTER_S:
                self._socket.close()
                self._connect()
            if time.monotonic() >= deadline_s:
                return None

    def _connect(self) -> None:
        self._socket = connect(zmq.SUB, self._endpoint, self._keys)
        self._heard_s = time.monotonic()
        for topic in self._topics if "status".startswith(self._prefixes) else (*self._topics, "status"):
            self._socket.subscribe(topic)

    def _is_new(self, message: Publication) -> bool:
        seen, key = self._seen[message.topic], (message.body["daemon"], message.body["seq"])
        if key in seen:
            return False
        seen[key] = None
        if len(seen) > _REMEMBERED_MESSAGES:
            del seen[next(iter(seen))]
        return True


class BlockSender(_Connection):
    """The samples socket. Up to `queue_blocks` wait for a daemon that is busy or away."""

    def __init__(
        self,
        endpoint: str = limits.DEFAULT_SAMPLES,
        *,
        keys: Keys | None = None,
        timeout_s: float = 30.0,
        queue_blocks: int = 1000,
    ) -> None:
        self._endpoint, self._keys, self._timeout_s = endpoint, keys, timeout_s
        self._queue_blocks, self._used = queue_blocks, False
        # A context of its own lets `close` wait for this socket's queue alone.
        self._socket = self._connect(zmq.Context(), {zmq.TCP_MAXRT: _UNACKNOWLEDGED_MS})

    def _connect(self, context: zmq.Context[Socket], options: dict[int, int]) -> Socket:
        return connect(
            zmq.PUSH, self._endpoint, self._keys, {zmq.SNDHWM: self._queue_blocks, **options}, context
        )

    def send(self, block: Block) -> None:
        """Queue a block of any length, waiting for room. Raises `NoAnswer` after `timeout_s` without any."""
        for piece in _within_limits(block):
            if not self._offer(piece) and not (
                self._socket.poll(round(self._timeout_s * 1000), zmq.POLLOUT) and self._offer(piece)
            ):
                raise NoAnswer(self._untaken())

    def offer(self, block: Block) -> bool:
        """Queue a block if there is room, for a source that can't wait. One left out shows as a gap."""
        if not self._used:
            # A live source has no backlog for a heartbeat to wait behind, and can't wait a minute to come back.
            self._socket.close()
            self._socket = self._connect(self._socket.context, HEARTBEAT)
        return all(self._offer(piece) for piece in _within_limits(block))

    def _offer(self, block: Block) -> bool:
        self._used = True
        return try_send(self._socket, codec.encode_block(block))

    def close(self) -> None:
        """Deliver what is queued and close. Raises `NoAnswer` if that takes more than `timeout_s`."""
        if self._socket.closed:
            return
        began_s = time.monotonic()
        self._socket.context.destroy(linger=round(self._timeout_s * 1000))
        if time.monotonic() - began_s >= self._timeout_s - 0.01 > 0:
            raise NoAnswer(self._untaken())

    def __exit__(self, *exception: object) -> None:
        if exception[0] is not None:
            self._timeout_s = 0.0
        self.close()

    def _untaken(self) -> str:
        return (
            f"nothing at {self._endpoint} took the samples for {self._timeout_s:g} s; "
            "check that `evokd serve` is running there, and that any key may send"
        )


def _within_limits(block: Block) -> Iterable[Block]:
    count = len(block.samples)
    most = min(limits.MAX_BLOCK_SAMPLES, limits.MAX_SAMPLE_FRAME_BYTES // (4 * len(block.stream.channels)))
    if 0 < count <= most:
        return (block,)
    return (part_of(block, at, at + most) for at in range(0, count, most))
