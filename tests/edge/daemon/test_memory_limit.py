"""A plan that would outgrow the daemon's memory is refused with the figure, and the recording outlives a surprise."""

import re
import threading

import numpy as np

from edge.daemon import memory
from edge.daemon.config import Config
from edge.daemon.core import Daemon
from edge.daemon.extension import Extension
from edge.daemon.sockets import Sockets
from edge.storage.store import RunStore
from protocol import Block, Plan, Refused, Stream
from protocol.wire.codec import encode_block
from tests.edge.daemon.rig import PLAN, assert_finds_the_tone, cut, play, tone, wait_until

CAP = Stream("cap", 16_384.0, tuple(f"E{number}" for number in range(72)), 1 / 32)
SEGMENTS = [
    {"name": str(n), "duration_s": 0.25, "rate_pps": 80 + 2 * n, "measures": ["abr", "ffr"]}
    for n in range(64)
]
AT_THE_LIMITS = {"trial": [{"trigger": 1, "segment": SEGMENTS}]}


def noise(first):
    return Block(CAP, first, np.random.default_rng(first).integers(-99, 99, (256, 72), dtype=np.int32))


def test_with_a_live_stream_start_refuses_and_gives_the_figure(daemon):
    done = threading.Event()

    def amplifier():
        with daemon.sender() as sender:
            for first in range(0, 10**9, 256):
                sender.send(noise(first))
                if done.wait(256 / CAP.sample_rate_hz):
                    return

    def refused():
        """On a busy machine the source may fall behind, and for that moment it isn't live."""
        try:
            client.start(AT_THE_LIMITS)
        except Refused as error:
            return error
        client.stop()
        return None

    source = threading.Thread(target=amplifier)
    source.start()
    try:
        with daemon.client() as client:
            client.wait_for_sample(4096, stream="cap")
            refusal = wait_until(refused)
            assert client.start(AT_THE_LIMITS | {"montage": {"channels": ["E1", "E2"]}})
    finally:
        done.set()
        source.join()
    assert refusal.code == "plan_too_large"
    assert "montage.channels" in str(refusal)
    assert int(re.search(r"needs up to ([\d,]+) MB", str(refusal))[1].replace(",", "")) > 900


def test_a_run_that_began_before_its_stream_says_so_and_still_records(start_daemon):
    daemon = start_daemon()
    with daemon.client() as client:
        run = client.start(AT_THE_LIMITS, record=True)
        play(daemon, [noise(first) for first in range(0, 2560, 256)])
        results = client.stop()
    assert ([warning.code for warning in results.warnings], results.estimates) == (["plan_too_large"], [])
    assert sum(len(block.samples) for block in RunStore(daemon.state_dir).get(run).blocks()) == 2560


def test_past_the_limit_the_analysis_and_any_stimulus_end_and_the_recording_goes_on(tmp_path, monkeypatch):
    class Stimulus(Extension):
        playing = True

        def on_run_end(self, run_id):
            self.playing = False

    config = Config(endpoints=dict.fromkeys(("samples", "publish", "control"), "tcp://127.0.0.1:*"))
    sockets, whole = Sockets(config), tone(20)
    daemon, blocks = Daemon(config, tmp_path, sockets, []), cut(whole, 1024)
    daemon.extensions = [Stimulus()]
    run = daemon.start_run(Plan.model_validate(PLAN), record=True)
    for count, block in enumerate(blocks):
        monkeypatch.setattr(memory, "resident_mb", lambda count=count: 950.0 if count >= 10 else 300.0)
        daemon.take_message(encode_block(block), 1)
        daemon.tick(daemon.run.began_s + count)
        assert daemon.extensions[0].playing == (count < 10)
    results = daemon.stop_run()
    sockets.close()
    assert_finds_the_tone(results)
    assert (results.estimates[0].epochs, [each.code for each in results.warnings]) == (10, ["out_of_memory"])
    wait_until(lambda: daemon.writers[0].settled)
    kept = np.concatenate([block.samples for block in RunStore(tmp_path).get(run).blocks()])
    np.testing.assert_array_equal(kept, whole.samples)
