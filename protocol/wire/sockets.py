"""What every socket on the client's side shares: the endpoint's check, CURVE keys and no lingering."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import zmq
from zmq.auth.certs import load_certificate
from zmq.utils import z85

from protocol.errors import InputError

Socket = zmq.Socket[bytes]

# A peer that loses power closes nothing, and TCP by itself then waits for hours. There are two remedies.
KEEPALIVE: dict[int, int] = {
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 3,
    zmq.TCP_KEEPALIVE_INTVL: 2,
    zmq.TCP_KEEPALIVE_CNT: 6,
}
"""The kernel probes an idle connection after 3 s, and gives it up after 15. It suits every socket."""
HEARTBEAT: dict[int, int] = {zmq.HEARTBEAT_IVL: 2000, zmq.HEARTBEAT_TIMEOUT: 10_000}
"""ZeroMQ's own, which also works with data unsent. It waits behind a backlog, so it would cut off a slow peer.

Use it only on a socket whose incoming queue can't fill: one that only sends, or that gets one reply for each request.
While that queue is full, libzmq 4.3.5 stops reading but leaves the heartbeat's timers running. It then aborts the
whole process, either at the next ping after the peer has left, or when reading resumes after a timeout.
"""

# Left to itself, TCP waits up to a minute between its attempts to reach a box that is off.
_CONNECTING: dict[int, int] = {zmq.CONNECT_TIMEOUT: 4000, zmq.HANDSHAKE_IVL: 10_000}
_ENDPOINT = re.compile(r"ipc://[^*].*|tcp://[^\s/]+:(?P<port>\*|[0-9]{1,5})")


def check_endpoint(endpoint: str) -> str:
    """`endpoint`, if it is a TCP or IPC address."""
    match = _ENDPOINT.fullmatch(endpoint)
    if match is None or (match["port"] not in (None, "*") and int(match["port"]) > 65_535):
        raise InputError(f"{endpoint!r} isn't an endpoint; write it as tcp://127.0.0.1:PORT or ipc://PATH")
    return endpoint


def is_key(text: str) -> bool:
    """Whether `text` is a CURVE key in its 40-character form."""
    return len(text) == 40 and all(ord(character) in z85.Z85MAP for character in text)


def read_key_file(path: Path) -> tuple[bytes, bytes | None]:
    """The public key in a ZeroMQ certificate, and the secret key if it has one."""
    if not path.is_file():
        raise InputError(f"there is no key file {path}; make one with `evokd keygen`")
    try:
        public, secret = load_certificate(path)
    except (ValueError, IndexError):
        public, secret = b"", None
    if not all(is_key(key.decode("latin-1")) for key in (public, secret or public)):
        raise InputError(f"{path} isn't a key file; make one with `evokd keygen`")
    return public, secret


def read_key_pair(path: Path) -> tuple[bytes, bytes]:
    """The public and secret keys in a `.key_secret` file."""
    public, secret = read_key_file(path)
    if secret is None:
        raise InputError(f"{path} holds only a public key; give the .key_secret file")
    return public, secret


@dataclass(frozen=True, slots=True)
class Keys:
    """A client's CURVE key pair, and the public key of the daemon that it trusts."""

    public: bytes
    secret: bytes = field(repr=False)
    server: bytes

    @classmethod
    def load(cls, key_secret_file: Path | str, server_key_file: Path | str) -> Self:
        """From files that `evokd keygen` wrote."""
        return cls(*read_key_pair(Path(key_secret_file)), read_key_file(Path(server_key_file))[0])


def connect(
    kind: int,
    endpoint: str,
    keys: Keys | None,
    options: dict[int, int] | None = None,
    context: zmq.Context[Socket] | None = None,
) -> Socket:
    """A socket that keeps trying to reach `endpoint`, and drops what is unsent when it closes."""
    check_endpoint(endpoint)
    socket: Socket = (context or zmq.Context.instance()).socket(kind)
    usual = {zmq.LINGER: 0, zmq.IPV6: int("[" in endpoint), **KEEPALIVE, **_CONNECTING}
    for option, value in {**usual, **(options or {})}.items():
        socket.setsockopt(option, value)
    if keys is not None:
        socket.curve_publickey = keys.public
        socket.curve_secretkey = keys.secret
        socket.curve_serverkey = keys.server
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        socket.close()
        raise InputError(f"can't connect to {endpoint}: {error.strerror}; check the address") from None
    return socket


def try_send(socket: Socket, frames: Sequence[Any]) -> bool:
    """Queue a message if that needs no waiting, and say whether it was queued.

    Once a peer has refused this socket's key, ZeroMQ never connects to it again, and a plain send would wait for ever.
    """
    try:
        socket.send_multipart(frames, zmq.NOBLOCK)
    except zmq.Again:
        return False
    return True
