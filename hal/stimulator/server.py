"""Puts an adapter on a socket."""

import contextlib
import os
from collections.abc import Collection
from typing import Self

import zmq
from zmq.utils import z85

from hal.stimulator.adapter import Adapter
from protocol.adapter import MAX_ADAPTER_REQUEST_BYTES
from protocol.errors import InputError
from protocol.wire.sockets import Socket, check_endpoint

_ZAP_ENDPOINT = "inproc://zeromq.zap.01"
_QUEUE = 64  # messages; a daemon waits for every reply


class AdapterServer:
    """With `secret_key`, only the `allowed` public keys get in. Closing it silences the device."""

    def __init__(
        self,
        adapter: Adapter,
        endpoint: str,
        secret_key: bytes | None = None,
        allowed: Collection[bytes] = (),
    ) -> None:
        self._adapter, self._allowed = adapter, allowed if secret_key else None
        self._context: zmq.Context[Socket] = zmq.Context()
        self._admission = self._context.socket(zmq.REP)
        self._admission.bind(_ZAP_ENDPOINT)
        self._socket = socket = self._context.socket(zmq.ROUTER)
        socket.maxmsgsize, socket.hwm, socket.zap_domain = MAX_ADAPTER_REQUEST_BYTES, _QUEUE, b"stimulate"
        socket.ipv6 = "[" in endpoint
        if secret_key:
            socket.curve_secretkey, socket.curve_server = secret_key, True
        try:
            # ZeroMQ would delete whatever file is at an IPC path.
            path = check_endpoint(endpoint).removeprefix("ipc://")
            if path != endpoint and os.path.isfile(path):
                raise InputError(f"can't listen on {endpoint}: a file is there; choose another path")
            socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except (zmq.ZMQError, InputError) as error:
            self._context.destroy(0)
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"can't listen on {endpoint}: {error.strerror}; choose another endpoint"
            ) from None
        self.endpoint = socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self._poller = zmq.Poller()
        for each in (socket, self._admission):
            self._poller.register(each, zmq.POLLIN)

    def serve(self, wait_s: float) -> None:
        """Wait up to this long for requests, answer those that are there, and keep the lease."""
        if self._admission in dict(self._poller.poll(round(wait_s * 1000))):
            version, request, *_, key = self._admission.recv_multipart()
            known = self._allowed is None or (len(key) == 32 and z85.encode(key) in self._allowed)
            self._admission.send_multipart([version, request, b"200" if known else b"400", b"", b"", b""])
        with contextlib.suppress(zmq.Again):
            for _ in range(_QUEUE):
                *envelope, frame = self._socket.recv_multipart(zmq.NOBLOCK)
                self._socket.send_multipart([*envelope, self._adapter.answer(frame)])
        self._adapter.watch()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._adapter.disarm("the adapter shut down")
        self._context.destroy(0)
