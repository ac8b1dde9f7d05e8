import asyncio
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import msgpack
import numpy as np
import pytest
import zmq

from edge.daemon.errands import Errands
from edge.daemon.loop import gather_s
from edge.daemon.process import EVOKD
from edge.daemon.sockets import QUEUED_BLOCKS
from edge.engine import Engine
from protocol import BlockSender, Client, Plan
from protocol.results.events import Signal
from protocol.wire.block import part_of
from protocol.wire.messages import TOPICS, Envelope
from tests.edge.daemon.rig import (
    PLAN,
    PLAN_WITH_WAVEFORM,
    SEGMENT,
    await_message,
    cut,
    listening,
    plain_socket,
    play,
    tone,
)


def test_a_subscriber_that_reads_only_afterwards_has_missed_nothing(daemon):
    """Twenty thousand blocks each make a little `signal`, which must not crowd out the rest."""
    blocks = cut(tone(39), 2)
    del blocks[10_000]
    with plain_socket(zmq.SUB, daemon.endpoints.publish) as sub, daemon.client() as client:
        sub.subscribe(b"")
        sub.recv_multipart()
        run = client.start(PLAN_WITH_WAVEFORM)
        play(daemon, blocks)
        results, bodies, values = client.stop(), {}, []
        while True:
            topic, frame, *arrays = sub.recv_multipart()
            body = msgpack.unpackb(frame)
            if topic == b"status" and body["run"] is None and "estimate" in bodies:
                break
            if body["run"] == run:
                Envelope.model_validate(body)
                TOPICS[topic.decode()].model_validate(body)
                bodies.setdefault(topic.decode(), []).append(body)
                values += arrays if topic == b"signal" else []

    for topic in ("signal", "estimate", "detection", "warning", "waveform"):
        seqs = [body["seq"] for body in bodies[topic]]
        assert seqs == list(range(seqs[0], seqs[0] + len(seqs))), topic
    assert len(bodies["estimate"]) >= 38
    assert bodies["estimate"][-1]["estimates"] == results.model_dump(mode="json")["estimates"]
    assert "gap" in [body["code"] for body in bodies["warning"]]
    assert {body["channel"] for body in bodies["detection"] if body["detected"]} == {"A", "B"}
    engine = Engine(Plan.model_validate(PLAN_WITH_WAVEFORM))
    cleaned = [e.values_uv.copy() for block in blocks for e in engine.push(block) if isinstance(e, Signal)]
    np.testing.assert_array_equal(np.frombuffer(b"".join(values), "<f4"), np.concatenate(cleaned).ravel())


def test_a_late_subscriber_gets_the_latest_state_and_an_early_one_gets_it_once(daemon):
    with daemon.client() as client:
        client.start(PLAN_WITH_WAVEFORM)
        with listening(daemon, "estimate") as early:
            play(daemon, [tone(25)])
            latest = client.snapshot().model_dump(mode="json")["estimates"]
            await_message(early, "estimate", estimates=latest)
            with daemon.subscriber("estimate") as late:
                assert late.receive(30).body["estimates"] == latest
            with daemon.subscriber("detection") as late:
                assert late.receive(30).body["detected"]
            assert early.receive(30).topic == "status"
        client.stop()
        next_run = client.start(PLAN_WITH_WAVEFORM)
    with daemon.subscriber() as subscriber:
        while (message := subscriber.receive(30)).body["run"] != next_run:
            assert message.topic in ("status", "stimulator")


def test_subscribers_end_on_the_results_even_if_the_last_update_was_held_back(daemon):
    """Epochs of 0.1 s come faster than the engine publishes."""
    segment = SEGMENT | {"duration_s": 0.1}
    whole = tone(1)
    whole.status[:] = np.isin(np.arange(2048), 100 + 128 * np.arange(14))
    with listening(daemon, "estimate") as subscriber, daemon.client() as client:
        run = client.start({"trial": [{"trigger": 1, "segment": [segment]}]})
        play(daemon, [part_of(whole, 0, 1900)])
        final = client.stop().model_dump(mode="json")["estimates"]
        assert await_message(subscriber, "estimate", estimates=final).body["run"] == run


def test_a_subscriber_that_connects_before_the_daemon_starts_keeps_its_subscription(tmp_path):
    ends = {name: f"ipc://{tmp_path}/{name[0]}" for name in ("samples", "publish", "control")}
    command = [*EVOKD, "serve", "--json", *(f"--{name}={end}" for name, end in ends.items())]
    with zmq.Context.instance().socket(zmq.SUB) as sub:
        sub.linger, sub.reconnect_ivl = 0, 1
        sub.connect(ends["publish"])
        sub.subscribe(b"signal")
        with subprocess.Popen(command, stdout=subprocess.PIPE) as daemon:
            try:
                assert daemon.stdout.readline()
                with Client(ends["control"]) as client, BlockSender(ends["samples"]) as sender:
                    client.start(PLAN_WITH_WAVEFORM)
                    for block in cut(tone(3), 512):
                        sender.send(block)
                        client.wait_for_sample(block.next_sample)
                    client.stop()
                assert sub.poll(5000)
            finally:
                daemon.terminate()


@pytest.mark.parametrize("gather_ms", [0, 32])
def test_a_lone_block_is_published_however_long_blocks_may_gather(gather_ms, start_daemon):
    """Each block is sent only once the one before has come back, so none can wait for company."""
    daemon, engine = start_daemon(f"[limits]\ngather_ms = {gather_ms}"), Engine(Plan.model_validate(PLAN))
    with daemon.client() as client, daemon.sender() as sender, listening(daemon, "signal") as subscriber:
        client.start(PLAN)
        for block in cut(tone(1), 16)[:40]:
            sender.send(block)
            (expected,) = [each for each in engine.push(block) if isinstance(each, Signal)]
            np.testing.assert_array_equal(
                await_message(subscriber, "signal").arrays["values_uv"], expected.values_uv
            )


@pytest.mark.parametrize(("samples", "blocks_waiting"), [(1, 10), (32, 10), (128, 10), (1024, 8.192)])
def test_blocks_never_gather_until_their_queue_holds_the_source_back(samples, blocks_waiting):
    block_s = samples / 262_144
    assert gather_s(0.032, block_s) / block_s == pytest.approx(blocks_waiting)
    assert blocks_waiting < QUEUED_BLOCKS


def test_a_request_ends_the_wait_for_blocks_to_gather():
    with closing(Errands()) as errands, ThreadPoolExecutor(1) as control_thread:
        reply = control_thread.submit(asyncio.run, errands.run(lambda: "done"))
        errands.wait(most_s=3600)
        errands.do_next()
        assert reply.result() == "done"
