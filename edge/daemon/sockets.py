"""Binds the daemon's three sockets with bounded queues, and decides who may connect to each."""

import errno
import ipaddress
import logging
import os
import socket
import stat

import zmq
from zmq.utils import z85

from edge.daemon.config import Config
from edge.daemon.relay import Relay, unix_address
from protocol.errors import InputError
from protocol.wire import limits
from protocol.wire.messages import Endpoints
from protocol.wire.sockets import KEEPALIVE, Socket, read_key_pair

RETRY_ADDRESS_S = 1.0  # a link takes seconds to come up
IN_USE_MEND = "stop what is listening there, or choose another"

_ZAP_ENDPOINT = "inproc://zeromq.zap.01"
# Queues count messages, not bytes, and a frame may be large. Senders hold the backlog themselves.
# Each half of a queue that is read wakes ZeroMQ's thread, so a shorter one costs CPU time.
QUEUED_BLOCKS = 20
_QUEUED_REQUESTS = 4  # for each client, which waits for every reply
_QUEUED_REPLIES = 1000  # ZeroMQ's default
# Above the limit on requests, so that most oversized ones get an answer rather than a closed connection.
_MAX_CONTROL_FRAME_BYTES = 16 * 1024**2
_MAX_SUBSCRIPTION_BYTES = 1024  # far over any topic's name
_STALLED_SUBSCRIBER_MS = 120_000  # a peer that has acknowledged nothing for this long has gone
# Arithmetic on pyzmq's enums costs more than the calls that take them.
_EVENTS, _POLLIN, _CONNECTION = int(zmq.EVENTS), int(zmq.POLLIN), int(zmq.SRCFD)
_NOT_UP_YET = (errno.EADDRNOTAVAIL, errno.ENODEV)  # an address, and an interface's name

_log = logging.getLogger("evokd")


class Sockets:
    """Each socket's ZAP domain is the right that it takes: `send`, `listen` or `control`.

    A socket whose address isn't up yet, as while a box boots, doesn't hold up the others: see `listen`.
    """

    def __init__(self, config: Config) -> None:
        config.check_endpoints()
        self._security = config.security
        self._asked = config.endpoints.model_dump()
        self._bound: dict[str, str] = {}
        self._faults: dict[str, str] = {}
        self._relay: Relay | None = None
        self._secret = read_key_pair(config.security.secret_key_file)[1] if config.security else None
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.setsockopt(zmq.LINGER, 0)
        try:
            self.admission = self._context.socket(zmq.REP)
            self.admission.bind(_ZAP_ENDPOINT)
            self.samples = self._socket(
                zmq.PULL,
                "send",
                {zmq.RCVHWM: QUEUED_BLOCKS, zmq.MAXMSGSIZE: limits.MAX_SAMPLE_FRAME_BYTES},
            )
            self.publish = self._socket(
                zmq.XPUB,
                "listen",
                {
                    zmq.XPUB_VERBOSE: 1,
                    zmq.SNDHWM: config.limits.subscriber_queue_messages,
                    zmq.MAXMSGSIZE: _MAX_SUBSCRIPTION_BYTES,
                    zmq.TCP_MAXRT: _STALLED_SUBSCRIBER_MS,
                },
            )
            self.control = self._socket(
                zmq.ROUTER,
                "control",
                {
                    zmq.RCVHWM: _QUEUED_REQUESTS,
                    zmq.SNDHWM: _QUEUED_REPLIES,
                    zmq.MAXMSGSIZE: _MAX_CONTROL_FRAME_BYTES,
                },
            )
            for name in self._asked:
                self._bind(name, may_wait_on=_NOT_UP_YET)
        except BaseException:
            self.close()
            raise

    @property
    def endpoints(self) -> Endpoints:
        """As they are bound, or else as they were asked for."""
        return Endpoints(**(self._asked | self._bound))

    def listen(self, name: str) -> bool:
        """Whether this socket is bound, after trying once more. Call it from the thread that uses the socket."""
        if name not in self._bound and self._bind(name, may_wait_on=None):
            _log.info("the %s endpoint %s is up", name, self._bound[name])
        return name in self._bound

    def admit(self) -> str | None:
        """Answer one peer's handshake (ZeroMQ RFC 27). If it is refused, say why."""
        version, request, domain, address, _, mechanism, *credentials = self.admission.recv_multipart()
        right, refusal = domain.decode(), None
        if self._security is not None:
            key = z85.encode(credentials[0]).decode() if mechanism == b"CURVE" else None
            if key not in getattr(self._security, right):
                refusal = (
                    f"refused the key {key} from {address.decode(errors='replace') or 'this machine'}; "
                    f"to allow it, list it under security.{right}"
                )
        self.admission.send_multipart([version, request, b"400" if refusal else b"200", b"", b"", b""])
        return refusal

    def close(self, linger_ms: int = 0) -> None:
        """Close everything, giving unsent messages this long to leave."""
        if self._relay is not None:
            self._relay.close()
        self._context.destroy(linger_ms)

    def _socket(self, kind: int, right: str, options: dict[int, int]) -> Socket:
        made: Socket = self._context.socket(kind)
        for option, value in {**KEEPALIVE, **options}.items():
            made.setsockopt(option, value)
        # A domain also shuts out ZeroMQ's oldest framing, which a web page's request could pass for.
        made.zap_domain = right.encode()
        if self._secret is not None:
            made.curve_secretkey, made.curve_server = self._secret, True
        return made

    def _bind(self, name: str, may_wait_on: tuple[int, ...] | None) -> bool:
        """Raises InputError for a failure that isn't among `may_wait_on`. None allows any."""
        bound, endpoint = getattr(self, name), self._asked[name]
        try:
            if endpoint.startswith("ipc://"):
                self._bind_ipc(bound, endpoint.removeprefix("ipc://"), relayed=name == "samples")
            else:
                bound.ipv6 = "[" in endpoint
                bound.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except (zmq.ZMQError, OSError) as error:
            refusal = _cannot_listen(endpoint, error)
            if may_wait_on is not None and error.errno not in may_wait_on:
                raise refusal from None
            if self._faults.get(name) != str(refusal):
                self._faults[name] = str(refusal)
                _log.warning("address_not_up: %s; until then it is tried each second", refusal)
            return False
        self._bound[name] = endpoint if name == "samples" and self._relay else _bound_to(bound)
        return True

    def _bind_ipc(self, bound: Socket, path: str, relayed: bool) -> None:
        inner_path = f"{path}~" if relayed else path
        for each in (path, inner_path):
            _check_ipc_path(each)
        bound.bind(f"ipc://{inner_path}")
        if relayed:
            self._relay = Relay(path, inner_path)


def check_sockets(config: Config) -> None:
    """Raise now what `Sockets` would raise later.

    This binds but never listens: a subscriber that was accepted and then dropped would lose its
    subscriptions until it next read its socket.
    """
    config.check_endpoints()
    if config.security:
        read_key_pair(config.security.secret_key_file)
    for _, endpoint in config.endpoints:
        scheme, _, address = endpoint.partition("://")
        try:
            (_try_ipc if scheme == "ipc" else _try_tcp)(address)
        except (zmq.ZMQError, OSError) as error:
            if error.errno not in _NOT_UP_YET:
                raise _cannot_listen(endpoint, error) from None


def address_is_up(endpoint: str) -> bool:
    """False for a numeric TCP address that this machine doesn't have at present."""
    try:
        if endpoint.startswith("tcp://"):
            _try_tcp(endpoint.removeprefix("tcp://").rpartition(":")[0] + ":*")
    except OSError as error:
        return error.errno not in _NOT_UP_YET
    return True


def _try_ipc(path: str) -> None:
    _check_ipc_path(path)
    if not os.path.lexists(path):
        with socket.socket(socket.AF_UNIX) as probe:
            probe.bind(unix_address(path))
        if not path.startswith("@"):
            os.unlink(path)


def _try_tcp(address: str) -> None:
    host, _, port = address.rpartition(":")
    try:
        ip = ipaddress.ip_address({"*": "0.0.0.0", "localhost": "127.0.0.1"}.get(host, host.strip("[]")))
    except ValueError:
        return  # An interface's name, which only ZeroMQ resolves.
    with socket.socket(socket.AF_INET6 if ip.version == 6 else socket.AF_INET) as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        probe.bind((str(ip), 0 if port == "*" else int(port)))


def _cannot_listen(endpoint: str, error: zmq.ZMQError | OSError) -> InputError:
    in_use = error.errno == errno.EADDRINUSE
    mend = IN_USE_MEND if in_use else "check the address"
    cause = zmq.strerror(error.errno or errno.ENAMETOOLONG)
    return InputError(f"can't listen on {endpoint}: {cause}; {mend}")


def _bound_to(bound: Socket) -> str:
    return bound.getsockopt_string(zmq.LAST_ENDPOINT)


def _check_ipc_path(path: str) -> None:
    """ZeroMQ removes whatever is at an IPC path, be it another daemon's socket or someone's file."""
    if not os.path.exists(path):
        return
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1.0)
        if not stat.S_ISSOCK(os.stat(path).st_mode) or probe.connect_ex(path) != errno.ECONNREFUSED:
            raise zmq.ZMQError(errno.EADDRINUSE)


def has_input(source: Socket) -> bool:
    """Whether a message waits."""
    return bool(source.getsockopt(_EVENTS) & _POLLIN)  # type: ignore[operator]


def receive(source: Socket, most_frames: int) -> list[memoryview]:
    """A waiting message, uncopied. Frames beyond `most_frames` are thrown away."""
    return receive_with_connection(source, most_frames)[0]


def receive_with_connection(source: Socket, most_frames: int) -> tuple[list[memoryview], int]:
    """The same, and a number that differs between the connections that are open at one time."""
    frames: list[memoryview] = []
    while True:
        frame = source.recv(copy=False)
        if len(frames) < most_frames:
            frames.append(frame.buffer.toreadonly())
        if not frame.more:
            return frames, _connection_of(frame)


def _connection_of(frame: zmq.Frame) -> int:
    try:
        return int(frame.get(_CONNECTION))
    except zmq.ZMQError:  # a subscription, which the socket itself passes on
        return -1
