"""Input past each stated limit is refused by a daemon that has no memory to spare for it."""

import re
import resource
from pathlib import Path

import msgpack
import pytest
import zmq

from edge.daemon.process import DaemonProcess
from protocol.wire import limits
from protocol.wire.codec import encode_block
from tests.edge.daemon.rig import (
    PLAN,
    SEGMENT,
    ask,
    assert_finds_the_tone,
    cut,
    plain_socket,
    play,
    tone,
    wait_until,
)

SPARE_BYTES = 128 * 1024**2
HEADER = msgpack.unpackb(encode_block(tone(1, channels=("A",)))[0])
# A thousand lists, one within the other, that each claim 60,000 items.
NESTED_CLAIMS = (b"\xdc\xea\x60" * 1000).ljust(limits.MAX_HEADER_BYTES, b"\0")


def block(samples=bytes(4), **fields):
    return [msgpack.packb(HEADER | fields), samples]


def start(segments=(SEGMENT,), repeat=1, **fields):
    plan = {"trial": [{"trigger": 1, "repeat": repeat, "segment": list(segments)}]}
    return msgpack.packb({"v": 1, "op": "start", "plan": plan, **fields})


BLOCKS = {
    "samples": lambda: block(bytes(4 * (limits.MAX_BLOCK_SAMPLES + 1))),
    "a whole frame of samples": lambda: block(bytes(limits.MAX_SAMPLE_FRAME_BYTES)),
    "channels": lambda: block(
        bytes(4 * (limits.MAX_CHANNELS + 1)), channels=list(map(str, range(limits.MAX_CHANNELS + 1)))
    ),
    "rate": lambda: block(sample_rate_hz=1e12),
    "index": lambda: block(first_sample=limits.MAX_SAMPLE_INDEX + 1),
    "header": lambda: block(padding=bytes(limits.MAX_HEADER_BYTES)),
    "frames": lambda: [*block(), *[bytes(4)] * 10_000],
    "claimed lengths": lambda: [NESTED_CLAIMS, bytes(4)],
}
REQUESTS = {
    "size": ("too_large", lambda: b"\x90" * 16 * 1024**2),
    "claimed lengths": ("malformed", lambda: NESTED_CLAIMS),
    "id": ("bad_request", lambda: start(id="x" * 257)),
    "segments": (
        "bad_request",
        lambda: start([SEGMENT | {"name": str(number)} for number in range(65)], id="segments"),
    ),
    "faults": ("bad_request", lambda: start(id="faults", plan={"trial": [{"segment": [{}] * 60_000}] * 4})),
    "unknown keys": (
        "bad_request",
        lambda: start(id="keys", **{f"{number:x}": 0 for number in range(40_000)}),
    ),
    "duration": ("bad_request", lambda: start([SEGMENT | {"duration_s": 1e9}], id="duration")),
    "repeats": ("bad_request", lambda: start(repeat=10**9, id="repeats")),
    "pulses": (
        "bad_request",
        lambda: start([SEGMENT | {"duration_s": 120, "rate_pps": 5000, "source": None}], id="pulses"),
    ),
}


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    """The kernel refuses this daemon any more than `SPARE_BYTES` beyond what it holds when it is ready."""
    with DaemonProcess(tmp_path_factory.mktemp("state")) as daemon:
        held_kb = re.search(r"VmData:\s+(\d+)", Path(f"/proc/{daemon.pid}/status").read_text())[1]
        cap_bytes = 1024 * int(held_kb) + SPARE_BYTES
        resource.prlimit(daemon.pid, resource.RLIMIT_DATA, (cap_bytes, cap_bytes))
        yield daemon


def assert_unharmed(daemon):
    with daemon.client() as client:
        client.start(PLAN)
        play(daemon, cut(tone(10), 1024))
        results = client.stop()
    assert_finds_the_tone(results)
    assert results.warnings == []
    assert "MemoryError" not in daemon.log()


@pytest.mark.parametrize("limit", BLOCKS)
def test_a_block_past_a_limit_is_a_counted_drop(capped, limit):
    with plain_socket(zmq.PUSH, capped.endpoints.samples) as push, capped.client() as client:
        before = client.status().malformed_blocks
        push.send_multipart(BLOCKS[limit]())
        wait_until(lambda: client.status().malformed_blocks == before + 1)
    assert_unharmed(capped)


@pytest.mark.parametrize("limit", REQUESTS)
def test_a_request_past_a_limit_is_refused(capped, limit):
    code, request = REQUESTS[limit]
    with plain_socket(zmq.REQ, capped.endpoints.control) as req:
        req.send(request())
        assert msgpack.unpackb(req.recv())["error"]["code"] == code
        assert ask(req, "status")["result"]["state"] == "idle"
    assert_unharmed(capped)


@pytest.mark.parametrize(("kind", "name"), [(zmq.PUSH, "samples"), (zmq.DEALER, "control")])
def test_a_frame_larger_than_the_spare_memory_is_never_taken_in(capped, kind, name):
    with (
        plain_socket(kind, getattr(capped.endpoints, name)) as socket,
        socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor,
    ):
        socket.send(bytes(2 * SPARE_BYTES), copy=False)
        assert monitor.poll(30_000)
        socket.disable_monitor()
    assert_unharmed(capped)
