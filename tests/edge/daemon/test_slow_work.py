"""Samples and `abort` wait for nothing. Slow work is made endless here, so no test needs a stopwatch."""

import os
import signal
import sys
import threading
import uuid
from contextlib import contextmanager
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

from edge.daemon.process import DaemonProcess
from hal.stimulator.adapter import Adapter, Device
from hal.stimulator.server import AdapterServer
from protocol import Block, Stream
from tests.edge.daemon.rig import PLAN, assert_finds_the_tone, cut, plain_socket, play, tone, wait_until
from tests.hal.stimulator.lab import LIMITS, plan_with


def archivist_of(daemon):
    tasks = Path(f"/proc/{daemon.pid}/task").glob("*/children")
    (pid,) = (int(child) for task in tasks for child in task.read_text().split())
    return pid


def send(socket, op, **fields):
    socket.send(msgpack.packb({"v": 1, "id": uuid.uuid4().hex, "op": op, **fields}))


@pytest.mark.parametrize(("op", "fields"), [("runs", {}), ("show", {"run": "latest"})])
def test_a_run_goes_on_and_abort_is_answered_while_stored_runs_are_being_read(daemon, op, fields):
    with daemon.client() as client, plain_socket(zmq.DEALER, daemon.endpoints.control) as reader:
        client.start(PLAN)
        client.request("runs", limit=1)
        os.kill(archivist := archivist_of(daemon), signal.SIGSTOP)
        try:
            send(reader, op, **fields)
            send(reader, "abort")
            assert msgpack.unpackb(reader.recv())["result"]["state"] == "passive"
            play(daemon, cut(tone(10), 512))
            assert_finds_the_tone(client.stop())
            assert not reader.poll(0)
        finally:
            os.kill(archivist, signal.SIGCONT)
        assert msgpack.unpackb(reader.recv())["ok"]


def test_a_re_analysis_whose_process_dies_is_named_and_the_next_request_gets_a_new_one(start_daemon):
    daemon = start_daemon()
    with daemon.client() as client:
        run = client.start(PLAN, record=True)
        play(daemon, [tone(10)])
        client.stop()
        client.start(PLAN)  # so that the re-analysis is still waiting
        again = client.request("reanalyze", run=run)["run"]
        assert client.request("show", run=again)["state"] == "running"
        os.kill(archivist_of(daemon), signal.SIGKILL)
        wait_until(lambda: f"re-analysis {again} was given up" in daemon.log())
        assert client.request("show", run=again)["state"] == "interrupted"


class Lamp(Device):
    profile, on = "cic4", False

    def __init__(self, when_lit):
        self.when_lit = when_lit

    def start(self, program):
        self.on = True
        self.when_lit()

    def stop(self):
        self.on = False

    def playing(self):
        return self.on


@contextmanager
def repeating(step):
    done = threading.Event()
    thread = threading.Thread(target=lambda: [step() for _ in iter(done.is_set, True)])
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


# Stands in for a plan so large that its analysis never ends: once a file appears, the engine spins.
ENDLESS_ENGINE = """
import os, sys
from edge.cli.main import main
from edge.engine import Engine
def push(self, block, continuation=None, push=Engine.push):
    while os.path.exists({flag!r}):
        open({flag!r} + ".seen", "w").close()
    return push(self, block, continuation)
Engine.push = push
sys.exit(main(sys.argv[sys.argv.index("serve"):]))
"""


def test_abort_silences_the_device_while_the_engine_holds_the_sample_thread(tmp_path):
    flag, sample = tmp_path / "spin", [0]
    lamp = Lamp(when_lit=flag.touch)
    lamp.clock_s = lambda: 0.0  # it stands still, so no lease can lapse
    stream, silence = Stream("amp", 4096.0, ("Fz", "MaL", "MaR"), 1.0), tone(1, channels="ABC").samples[:64]

    def amplify():
        sender.offer(Block(stream, sample[0], silence, np.zeros(64, np.uint32)))
        sample[0] += 64
        server.serve(64 / 4096)

    with AdapterServer(Adapter(lamp), "tcp://127.0.0.1:*") as server:
        config = tmp_path / "evokd.toml"
        config.write_text(f'[stimulator]\nadapter = "{server.endpoint}"\nprofile = "cic4"\ntimeout_s = 30')
        launcher = [sys.executable, "-c", ENDLESS_ENGINE.format(flag=str(flag))]
        with (
            DaemonProcess(tmp_path, config, launcher=launcher) as daemon,
            daemon.sender() as sender,
            repeating(amplify),
            daemon.client() as client,
        ):
            wait_until(lambda: client.request("stimulator")["connected"] and client.status().samples > 4096)
            lease = client.request("arm", limits=LIMITS, lease_s=10)["lease"]
            client.request("play", lease=lease, plan=plan_with(), epochs=100)
            wait_until((tmp_path / "spin.seen").exists)
            with plain_socket(zmq.REQ, daemon.endpoints.control) as newcomer:
                send(newcomer, "abort")
                try:
                    wait_until(lambda: not lamp.on)
                finally:
                    flag.unlink()
                status = msgpack.unpackb(newcomer.recv())["result"]
    assert (status["state"], status["reason"]) == ("aborted", "a client aborted it")
