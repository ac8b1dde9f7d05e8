"""A cheap stream with a known response, and ways to talk to a daemon with pyzmq and msgpack alone."""

import time
import uuid

import msgpack
import numpy as np
import pytest
import zmq

from protocol import Block, Stream
from protocol.wire.block import part_of

RATE_HZ = 1024
AMPLITUDE_UV = 5.0
PHASE_DEG = 30.0
SEGMENT = {
    "name": "tone",
    "duration_s": 1.0,
    "modulation_hz": 40.0,
    "source": "acoustic",
    "measures": ["assr"],
}
PLAN = {"trial": [{"trigger": 1, "segment": [SEGMENT]}]}
PLAN_WITH_WAVEFORM = {"trial": [{"trigger": 1, "segment": [SEGMENT | {"measures": ["assr", "acc"]}]}]}


def tone(epochs, rate_hz=RATE_HZ, channels=("A", "B"), seed=0):
    """One block of a new stream: 1 s epochs of a 40 Hz cosine in noise, with half a second either side."""
    index = np.arange((epochs + 1) * rate_hz) - rate_hz // 2
    response_uv = AMPLITUDE_UV * np.cos(2 * np.pi * 40 * index / rate_hz + np.radians(PHASE_DEG))
    noise_uv = np.random.default_rng(seed).normal(0, 2, (len(index), len(channels)))
    counts = np.rint(32 * (response_uv[:, None] + noise_uv)).astype(np.int32)
    status = ((index % rate_hz < 4) & (index >= 0) & (index < epochs * rate_hz)).astype(np.uint32)
    return Block(Stream(uuid.uuid4().hex, float(rate_hz), channels, 1 / 32), 0, counts, status)


def cut(block, size):
    return [part_of(block, at, at + size) for at in range(0, len(block.samples), size)]


def play(daemon, blocks):
    """Send blocks flat out, and return the status once the last is processed."""
    with daemon.sender() as sender, daemon.client() as client:
        for block in blocks:
            sender.send(block)
        return client.wait_for_sample(block.next_sample, stream=block.stream.id)


def assert_finds_the_tone(results):
    assert results.estimates
    for estimate in results.estimates:
        assert estimate.amplitude_uv == pytest.approx(AMPLITUDE_UV, abs=0.3)
        assert estimate.phase_deg == pytest.approx(PHASE_DEG, abs=4)


def plain_socket(kind, endpoint):
    socket = zmq.Context.instance().socket(kind)
    socket.linger, socket.rcvtimeo, socket.sndtimeo = 0, 60_000, 60_000
    socket.connect(endpoint)
    return socket


def ask(socket, op, **fields):
    socket.send(msgpack.packb({"v": 1, "id": uuid.uuid4().hex, "op": op, **fields}))
    return msgpack.unpackb(socket.recv())


def wait_until(condition, timeout_s=60):
    deadline_s = time.monotonic() + timeout_s
    while not (outcome := condition()):
        assert time.monotonic() < deadline_s, "the condition never came true"
        time.sleep(0.01)
    return outcome


def listening(daemon, *topics):
    """A subscriber that is known to be connected: its last subscription has brought a status."""
    subscriber = daemon.subscriber(*topics, "status")
    await_message(subscriber, "status")
    return subscriber


def messages(subscriber, timeout_s=60):
    """Fails once the time is up, however many others keep coming."""
    deadline_s = time.monotonic() + timeout_s
    while time.monotonic() < deadline_s:
        if message := subscriber.receive(0.1):
            yield message
    pytest.fail("the awaited message never came")


def await_message(subscriber, topic, **fields):
    return next(
        each for each in messages(subscriber) if each.topic == topic and fields.items() <= each.body.items()
    )
