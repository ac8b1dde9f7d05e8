"""Bad blocks, bad requests and limits: each is named, and none harms a good run."""

import random

import msgpack
import pytest
import zmq

from protocol import Refused
from protocol.wire import limits
from protocol.wire.codec import encode_block
from tests.edge.daemon.rig import (
    PLAN,
    SEGMENT,
    ask,
    assert_finds_the_tone,
    await_message,
    cut,
    listening,
    plain_socket,
    play,
    tone,
    wait_until,
)

WRONG_ANYWHERE = [None, -1.5, float("nan"), [], {}, [[]], {"a": None}, msgpack.ExtType(5, b"x")]


def spoiled(chance, fields):
    """A frame that is certainly not a valid encoding of something like `fields`."""
    whole, key = msgpack.packb(fields), chance.choice(list(fields))
    return chance.choice(
        [
            lambda: chance.randbytes(chance.randrange(60)),
            lambda: whole[: chance.randrange(len(whole))],
            lambda: whole + chance.randbytes(chance.randint(1, 9)),
            lambda: msgpack.packb(list(fields.items())),
            lambda: msgpack.packb({name: value for name, value in fields.items() if name != key}),
            lambda: msgpack.packb(fields | {key: chance.choice(WRONG_ANYWHERE)}),
            lambda: msgpack.packb(fields | {key: chance.choice(WRONG_ANYWHERE)}),
            lambda: msgpack.packb(fields | {"v": chance.randint(2, 2**63)}),
            lambda: chance.choice([b"\xdb", b"\xc6", b"\xdd", b"\xdf"]) + b"\xff" * 4,
            lambda: b"\x81\xa1a" * chance.randint(1000, 3000),
        ]
    )()


def malformed_block(chance, header, samples, status):
    return chance.choice(
        [
            *[[spoiled(chance, msgpack.unpackb(header)), samples, status]] * 5,
            [header],
            [header, samples[: chance.randrange(1, len(samples), 2)]],
            [header, samples, status[: chance.randrange(len(status))]],
            [header, samples, *[status] * chance.randint(2, 20)],
        ]
    )


def malformed_request(chance, number):
    request = {"v": 1, "id": f"bad-{number}", "op": "start", "plan": PLAN}
    segment = SEGMENT | {chance.choice(["name", "duration_s", "unknown"]): chance.choice(WRONG_ANYWHERE)}
    return chance.choice(
        [
            *[[spoiled(chance, request)]] * 4,
            [msgpack.packb(request | {"plan": {"trial": [{"trigger": 1, "segment": [segment]}]}})],
            [msgpack.packb(request), *[b"more"] * chance.randint(1, 20)],
        ]
    )


def test_ten_thousand_malformed_messages_on_each_socket_and_then_a_good_run(daemon):
    chance, good = random.Random(0), [bytes(frame) for frame in encode_block(cut(tone(1), 8)[0])]
    with (
        plain_socket(zmq.PUSH, daemon.endpoints.samples) as push,
        plain_socket(zmq.REQ, daemon.endpoints.control) as req,
        daemon.client() as client,
    ):
        before = client.status()
        for number in range(10_000):
            push.send_multipart(malformed_block(chance, *good))
            req.send_multipart(malformed_request(chance, number))
            assert msgpack.unpackb(req.recv())["error"]["code"] != "internal"
        wait_until(lambda: client.status().malformed_blocks == before.malformed_blocks + 10_000)
        after = client.status()
        assert (after.state, after.samples) == ("idle", before.samples)
        client.start(PLAN)
        play(daemon, cut(tone(10), 100))
        results = client.stop()
    assert_finds_the_tone(results)
    assert results.warnings == []
    assert daemon.log().count("malformed_block") < 1000


def test_bad_blocks_within_a_run_are_counted_and_named(daemon):
    blocks = cut(tone(12), 256)
    unruly = [*blocks[:9], blocks[8], *blocks[9:20], blocks[21], blocks[20], *blocks[22:]]
    with (
        listening(daemon, "warning") as subscriber,
        daemon.client() as client,
        plain_socket(zmq.PUSH, daemon.endpoints.samples) as push,
    ):
        before = client.status()
        run = client.start(PLAN)
        push.send(b"hello")
        await_message(subscriber, "warning", code="malformed_block", run=run)
        after = play(daemon, unruly)
        for code in ("repeated_block", "gap", "out_of_order_block"):
            await_message(subscriber, "warning", code=code, run=run)
        results = client.stop()
    assert after.dropped_blocks - before.dropped_blocks == 3
    assert (after.gaps - before.gaps, after.lost_samples - before.lost_samples) == (1, 256)
    assert after.epochs == 11
    assert {"malformed_block", "repeated_block", "gap", "out_of_order_block"} <= {
        w.code for w in results.warnings
    }
    assert_finds_the_tone(results)


def test_a_frame_past_the_limit_costs_its_sender_the_connection_and_nobody_else_anything(daemon):
    for kind, endpoint in ((zmq.PUSH, daemon.endpoints.samples), (zmq.DEALER, daemon.endpoints.control)):
        with (
            plain_socket(kind, endpoint) as socket,
            socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor,
        ):
            socket.send(bytes(limits.MAX_SAMPLE_FRAME_BYTES + 1))
            assert monitor.poll(30_000)
            socket.disable_monitor()
    assert play(daemon, [tone(1)]).next_sample == 2048


def test_a_stream_without_the_plans_channel_is_named_and_the_right_one_still_works(daemon):
    with daemon.client() as client:
        client.start(PLAN | {"montage": {"channels": ["MaL"]}})
        play(daemon, cut(tone(1, channels=("Mal1", "Fz")), 256))
        play(daemon, cut(tone(10, channels=("MaL", "Fz")), 256))
        results = client.stop()
    assert len([warning for warning in results.warnings if "'Mal1'" in warning.message]) == 1
    assert_finds_the_tone(results)


def test_a_silent_source_the_run_length_and_the_rate_of_starts(start_daemon):
    daemon = start_daemon("[limits]\nmax_run_s = 100\nsilent_after_s = 0.05")
    with listening(daemon, "warning") as subscriber, daemon.client() as client:
        assert client.status().next_sample is None
        run = client.start(PLAN)
        await_message(subscriber, "warning", code="source_silent", run=run)
        play(daemon, cut(tone(101), 1024))
        await_message(subscriber, "warning", code="run_too_long", run=run)
        with pytest.raises(Refused, match="no run"):
            client.snapshot()
        shown = client.request("show", run=run)
    assert shown["state"] == "finished"
    assert shown["epochs"] >= 99
    with plain_socket(zmq.REQ, daemon.endpoints.control) as req:
        replies = (ask(req, "reanalyze", run="none") for _ in range(1000))
        assert any(reply["error"]["code"] == "rate_limited" for reply in replies)
        assert ask(req, "status")["ok"]
