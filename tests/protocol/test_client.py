from concurrent.futures import ThreadPoolExecutor

import msgpack
import numpy as np
import pytest
import zmq
from zmq.auth.thread import ThreadAuthenticator

from protocol import Block, BlockSender, Client, InputError, Keys, NoAnswer, Refused, Stream
from tests.edge.daemon.rig import wait_until


@pytest.fixture
def server():
    """Binds a socket of some kind on a free loopback port."""
    context = zmq.Context()

    def bind(kind):
        socket = context.socket(kind)
        socket.rcvtimeo = 30_000
        socket.bind("tcp://127.0.0.1:*")
        return socket, socket.last_endpoint.decode()

    yield bind
    context.destroy(linger=0)


def test_a_retry_keeps_its_id_and_a_stray_reply_is_ignored(server, monkeypatch):
    monkeypatch.setattr("protocol.wire.client._SUSPECT_AFTER_S", 60)  # one connection, however slow this is
    router, endpoint = server(zmq.ROUTER)
    with Client(endpoint, timeout_s=0.05, attempts=600) as client, ThreadPoolExecutor() as pool:
        answer = pool.submit(client.request, "start")
        first, second = router.recv_multipart(), router.recv_multipart()
        assert first == second
        for reply_id, run in (("another", "wrong"), (msgpack.unpackb(first[-1])["id"], "right")):
            reply = {"v": 1, "id": reply_id, "ok": True, "result": {"run": run}, "added_later": 1}
            router.send_multipart([*first[:-1], msgpack.packb(reply)])
        assert answer.result() == {"run": "right"}


def test_a_request_that_was_given_up_never_reaches_a_later_daemon(tmp_path):
    endpoint = f"ipc://{tmp_path}/c"
    with Client(endpoint, timeout_s=0.01, attempts=2) as client, ThreadPoolExecutor() as pool:
        with pytest.raises(NoAnswer, match="evokd serve"):
            client.request("start")
        with zmq.Context() as context, context.socket(zmq.REP) as later:
            later.rcvtimeo = 30_000
            later.bind(endpoint)
            answer = pool.submit(client.request, "status", timeout_s=30)
            request = msgpack.unpackb(later.recv())
            error = {"code": "busy", "message": "not now"}
            later.send(msgpack.packb({"v": 1, "id": request["id"], "ok": False, "error": error}))
            assert request["op"] == "status"
            with pytest.raises(Refused, match="not now") as refusal:
                answer.result()
    assert refusal.value.code == "busy"


def test_a_request_ends_though_the_key_was_refused_before_it_was_sent(server, tmp_path):
    router, _ = server(zmq.ROUTER)
    authenticator = ThreadAuthenticator(router.context)
    authenticator.start()
    try:
        authenticator.configure_curve(location=tmp_path)  # no key is listed there
        public, router.curve_secretkey = zmq.curve_keypair()
        router.curve_server = True
        router.bind("tcp://127.0.0.1:*")
        keys = Keys(*zmq.curve_keypair(), server=public)
        with Client(router.last_endpoint.decode(), keys=keys, timeout_s=0.05, attempts=2) as client:
            wait_until(lambda: not client._socket.poll(0, zmq.POLLOUT))
            with pytest.raises(NoAnswer, match="allows this key"):
                client.status()
    finally:
        authenticator.stop()


def test_a_long_block_is_split_and_all_of_it_is_delivered_by_close(server):
    pull, endpoint = server(zmq.PULL)
    samples = np.arange(70_000, dtype=np.int32)[:, None]
    with BlockSender(endpoint) as sender:
        sender.send(Block(Stream("s", 256.0, ("A",), 1.0), 10, samples))
        first = pull.recv_multipart()
    second = pull.recv_multipart()
    assert [msgpack.unpackb(each[0])["first_sample"] for each in (first, second)] == [10, 65_546]
    assert first[1] + second[1] == samples.tobytes()


def test_samples_that_nobody_takes_are_an_error_and_not_a_silent_loss(tmp_path):
    block = Block(Stream("s", 256.0, ("A",), 1.0), 0, np.zeros((1, 1), np.int32))
    sender = BlockSender(f"ipc://{tmp_path}/s", timeout_s=0.05, queue_blocks=2)
    assert [sender.offer(block) for _ in range(3)] == [True, True, False]
    with pytest.raises(NoAnswer):
        sender.send(block)
    with pytest.raises(NoAnswer):
        sender.close()


@pytest.mark.parametrize("endpoint", ["127.0.0.1:5555", "tcp://127.0.0.1", "tcp://127.0.0.1:99999", ""])
def test_a_mistyped_endpoint_shows_the_right_form(endpoint):
    with pytest.raises(InputError, match=":PORT or ipc://PATH"):
        Client(endpoint)


def test_a_file_that_is_no_key_is_named(tmp_path):
    (tmp_path / "notes.key").write_text('public-key = "short"\n')
    with pytest.raises(InputError, match=r"notes\.key isn't a key file"):
        Keys.load(tmp_path / "notes.key", tmp_path / "notes.key")
