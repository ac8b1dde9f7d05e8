"""The stimulator interface and its backends. Only a `Controller` should hold one: it has the gate."""

import contextlib
import threading
from typing import Protocol

import zmq

from hal.stimulator.adapter import Adapter
from hal.stimulator.profiles import Profile
from protocol.adapter import AdapterReply, AdapterRequest
from protocol.errors import InputError
from protocol.wire import codec
from protocol.wire.sockets import HEARTBEAT, Keys, connect, try_send
from protocol.wire.validation import validated

_MAX_REPLY_BYTES = 64 * 1024  # far over any device's description
_QUEUE = 64  # requests; a device that is this far behind has failed
_LAST_WORD_MS = 200  # for a last stop to get out


class Stimulator(Protocol):
    """Carries the adapter's protocol. Nothing here waits, and a request may be lost."""

    profile: Profile | None
    """None where evokd doesn't stimulate."""

    def send(self, request: AdapterRequest) -> None:
        """Pass a request on."""

    def receive(self) -> list[AdapterReply]:
        """The replies that have come since the last call."""

    def close(self) -> None:
        """Let go of the device."""


class PassiveStimulator:
    """For rigs where other software stimulates and only triggers arrive. It has no way to a device."""

    profile: Profile | None = None

    def send(self, request: AdapterRequest) -> None:
        """Requests go nowhere."""

    def receive(self) -> list[AdapterReply]:
        """Nothing answers."""
        return []

    def close(self) -> None:
        """Nothing is held."""


class LocalStimulator:
    """An adapter in this process, as for a simulated rig."""

    def __init__(self, adapter: Adapter, profile: Profile) -> None:
        self.profile: Profile | None = profile
        self._adapter = adapter
        self._replies: list[AdapterReply] = []

    def send(self, request: AdapterRequest) -> None:
        """Carry a request out at once."""
        self._replies.append(self._adapter.handle(request))

    def receive(self) -> list[AdapterReply]:
        """The replies since the last call."""
        replies, self._replies = self._replies, []
        return replies

    def close(self) -> None:
        """Disarm the device."""
        self._adapter.disarm("its controller closed")


class RemoteStimulator:
    """An adapter across ZeroMQ. Any thread may `send`."""

    def __init__(self, endpoint: str, profile: Profile, keys: Keys | None = None) -> None:
        self.profile: Profile | None = profile
        # IMMEDIATE: nothing queues up for an adapter that isn't there. Its own context lets `close` flush.
        options = {zmq.IMMEDIATE: 1, zmq.SNDHWM: _QUEUE, zmq.MAXMSGSIZE: _MAX_REPLY_BYTES}
        self._socket = connect(zmq.DEALER, endpoint, keys, dict(options.items()) | HEARTBEAT, zmq.Context())
        self._lock = threading.Lock()

    def send(self, request: AdapterRequest) -> None:
        """Send a request, or drop it if the adapter is away."""
        frame = codec.pack(request.model_dump(mode="json"))
        with self._lock:
            if not self._socket.closed:
                try_send(self._socket, [b"", frame])

    def receive(self) -> list[AdapterReply]:
        """The replies that can be read. An adapter that sends only others counts as silent."""
        replies = []
        for _ in range(_QUEUE):
            try:
                with self._lock:
                    frame = self._socket.recv_multipart(zmq.NOBLOCK)[-1]
            except zmq.Again:
                break
            with contextlib.suppress(InputError):
                replies.append(
                    validated(AdapterReply, codec.unpack(frame, "a reply"), "a reply", "malformed")
                )
        return replies

    def close(self) -> None:
        """Give a last abort a moment to leave."""
        with self._lock:
            self._socket.context.destroy(linger=_LAST_WORD_MS)
