"""Clients come back after their peer has vanished without closing the connection."""

import itertools
import select
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import zmq

from protocol import BlockSender, Client, Subscriber
from protocol.wire.block import part_of
from tests.edge.daemon.rig import await_message, plain_socket, tone, wait_until


class Cable:
    """Carries TCP to an endpoint. After `lose_power`, connections so far stay open, and carry nothing."""

    def __init__(self, endpoint):
        self._target = "127.0.0.1", int(endpoint.rpartition(":")[2])
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.endpoint = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        self._other_end, self._sockets, self._closed = {}, [self._listener], False
        self._thread = threading.Thread(target=self._carry)
        self._thread.start()

    def lose_power(self):
        self._other_end = {}

    def _carry(self):
        while not self._closed:
            ends = self._other_end
            for ready in select.select([self._listener, *ends], [], [], 0.02)[0]:
                if ready is self._listener:
                    near, far = ready.accept()[0], socket.create_connection(self._target)
                    self._other_end |= {near: far, far: near}
                    self._sockets += [near, far]
                elif ready in ends and not self._passed_on(ready, ends[ready]):
                    del ends[ends.pop(ready)]

    @staticmethod
    def _passed_on(source, target):
        try:
            target.sendall(content := source.recv(1 << 16))
        except ConnectionError:
            return False
        return bool(content)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._closed = True
        self._thread.join()
        for each in self._sockets:
            each.close()


def client_comes_back(daemon):
    with Cable(daemon.endpoints.control) as cable, Client(cable.endpoint, timeout_s=1, attempts=30) as client:
        before = client.status()
        cable.lose_power()
        return client.status().daemon == before.daemon


def subscriber_comes_back(daemon):
    """It doesn't ask for `status`, so by its own topics it can't tell a dead connection from a quiet one."""
    with (
        Cable(daemon.endpoints.publish) as cable,
        Subscriber(cable.endpoint, ["stimulator", "warning"]) as subscriber,
        plain_socket(zmq.PUSH, daemon.endpoints.samples) as push,
    ):
        await_message(subscriber, "stimulator")
        cable.lose_power()

        def heard():
            push.send(b"not a block")
            return subscriber.receive(1.0)

        return wait_until(heard).topic == "warning"


def live_source_comes_back(daemon):
    signal, at = tone(100), itertools.count()
    with (
        Cable(daemon.endpoints.samples) as cable,
        BlockSender(cable.endpoint, timeout_s=0) as sender,
        daemon.client() as client,
    ):

        def offer_and_see():
            first = next(at)
            sender.offer(part_of(signal, first, first + 1))
            return client.status()

        gaps = wait_until(lambda: (status := offer_and_see()).samples and status).gaps
        cable.lose_power()
        return wait_until(lambda: offer_and_see().gaps > gaps)


def test_each_kind_of_client_comes_back(start_daemon):
    """Side by side, since each takes some seconds to give its connection up."""
    daemon, kinds = start_daemon(), (client_comes_back, subscriber_comes_back, live_source_comes_back)
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(lambda kind: kind(daemon), kinds)) == [True] * 3
