import json
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from hal.bridges import OpenEphys
from hal.bridges.bridge import SILENCE_S
from protocol import InputError
from tests.hal.bridges.servers import (
    WAIT_S,
    OpenEphysServer,
    open_ephys_messages,
    running,
    stretches,
    triggers,
)

VALUES_UV = np.random.default_rng(0).normal(0, 10, (4000, 3)).astype(np.float32)
LINES = np.zeros(4000, int)
LINES[[*range(495, 505), *range(2100, 2110)]] = 0x8005
MESSAGES = open_ephys_messages(VALUES_UV, LINES, 30000.0, ["Fz", "MaL", "MaR"])


def index_of(kind, sample):
    headers = [json.loads(frames[1]) for frames in MESSAGES]
    return next(i for i, h in enumerate(headers) if (h["type"], h["content"]["sample_num"]) == (kind, sample))


def through(server, messages, samples, **options):
    notices = []
    with running(OpenEphys(server.address, notices.append, **options)) as take:
        server.await_subscriber()
        server.send(messages)
        return take(samples), [notice.code for notice in notices]


def test_channels_and_ttl_lines_are_put_back_together(open_ephys):
    blocks, _ = through(open_ephys, MESSAGES, 4000)
    assert (blocks[0].stream.channels, blocks[0].stream.sample_rate_hz) == (("Fz", "MaL", "MaR"), 30000)
    np.testing.assert_array_equal(np.concatenate([block.samples for block in blocks]), VALUES_UV)
    np.testing.assert_array_equal(np.concatenate([block.status for block in blocks]), LINES)


def test_it_sends_a_heartbeat_to_the_next_port(open_ephys):
    with running(OpenEphys(open_ephys.address, print)):
        beat = json.loads(open_ephys.heartbeat.recv())
    assert (beat["application"], beat["type"]) == ("evokd", "heartbeat")


@pytest.mark.parametrize("lost", [index_of("data", 2000) + i for i in range(3)] + [index_of("event", 2100)])
def test_a_lost_channel_or_event_makes_its_buffer_a_gap(open_ephys, lost):
    blocks, codes = through(open_ephys, MESSAGES[:lost] + MESSAGES[lost + 1 :], 3000)
    (first, stop), (resume, _) = stretches(blocks)
    assert (first, stop) == (0, 2000)
    assert resume in (2500, 3000)
    assert "gap" in codes


def test_joining_within_a_buffer_still_finds_every_channel(open_ephys):
    blocks, _ = through(open_ephys, [[b"junk"], *MESSAGES[index_of("data", 1000) + 1 :]], 2500)
    np.testing.assert_array_equal(np.concatenate([block.samples for block in blocks]), VALUES_UV[1500:])


def test_a_restart_with_other_channels_is_a_new_stream(open_ephys):
    blocks, _ = through(open_ephys, MESSAGES + open_ephys_messages(VALUES_UV[:, :2], LINES, 20000.0), 8000)
    assert stretches(blocks) == [(0, 4000), (0, 4000)]
    assert blocks[0].stream.id != blocks[-1].stream.id
    assert (blocks[-1].stream.channels, blocks[-1].stream.sample_rate_hz) == (("CH1", "CH2"), 20000)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"sample_rate_hz": 16384}, "30,000 Hz, not 16,384"), ({"channels": ["A"]}, "sends 3 channels")],
)
def test_an_unexpected_rate_or_channel_count_is_refused(open_ephys, options, cause):
    with pytest.raises(InputError, match=cause):
        through(open_ephys, MESSAGES, 1, **options)


def pulses(*onsets, code=1):
    lines = np.zeros(4000, int)
    for onset in onsets:
        lines[onset : onset + 10] = code
    return lines


def merged(*acquisitions):
    """As one plugin would send them: by buffer, events first."""
    parts = [(json.loads(frames[1]), frames) for messages in acquisitions for frames in messages]
    parts.sort(key=lambda part: (part[0]["content"]["sample_num"] // 500, part[0]["type"] == "data"))
    return [
        [envelope, json.dumps(header | {"message_num": number}).encode(), payload]
        for number, (header, (envelope, _, payload)) in enumerate(parts, 1)
    ]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [(700, 1), (2700, 1)]),
        ({"ttl_source": 105}, [(705, 2), (1800, 2)]),
        ({"ttl_source": 7}, []),
    ],
)
def test_only_one_processors_ttls_are_triggers(open_ephys, options, expected):
    board = open_ephys_messages(VALUES_UV, pulses(700, 2700), 2000.0)
    detector = open_ephys_messages(VALUES_UV[:, :0], pulses(705, 1800, code=2), 2000.0, node=105)
    blocks, codes = through(open_ephys, merged(board, detector), 4000, **options)
    assert triggers(blocks) == expected
    assert "other_ttl_source" in codes


@pytest.mark.parametrize(("stream", "sign", "expected"), [(None, 1, [(700, 1)]), ("AUX", -1, [(100, 2)])])
def test_samples_and_ttls_come_from_one_stream(open_ephys, stream, sign, expected):
    first = open_ephys_messages(VALUES_UV, pulses(700), 2000.0)
    second = open_ephys_messages(-VALUES_UV, pulses(100, code=2), 2000.0, stream="aux")
    blocks, codes = through(open_ephys, merged(first, second), 4000, stream=stream)
    np.testing.assert_array_equal(np.concatenate([block.samples for block in blocks]), sign * VALUES_UV)
    assert triggers(blocks) == expected
    assert "other_stream" in codes


@pytest.mark.parametrize("idle", [0x01, 0x05, 0x80, 0xFF])
@pytest.mark.parametrize(("joined", "onsets"), [(0, [200, 2700]), (500, [1200, 2700]), (500, [3200])])
def test_lines_may_idle_high(open_ephys, idle, joined, onsets):
    messages = open_ephys_messages(VALUES_UV, pulses(*onsets, code=5) ^ idle, 2000.0)
    messages = [frames for frames in messages if json.loads(frames[1])["content"]["sample_num"] >= joined]
    blocks, codes = through(open_ephys, messages, 3000 if joined else 4000)
    assert triggers(blocks) == [(onset, 5) for onset in onsets]
    assert "ttl_idle_high" in codes


def test_starting_within_a_trigger_does_not_turn_the_lines_over(open_ephys):
    blocks, codes = through(open_ephys, open_ephys_messages(VALUES_UV, pulses(0, 900, 2700), 2000.0), 4000)
    assert triggers(blocks) == [(900, 1), (2700, 1)]
    assert "ttl_idle_high" not in codes


def test_a_gap_gives_no_trigger_on_lines_that_idle_high(open_ephys):
    messages = open_ephys_messages(VALUES_UV, pulses(2495, 3700) ^ 0xFF, 2000.0)
    del messages[next(i for i, frames in enumerate(messages) if b'"sample_num": 2495' in frames[1])]
    assert triggers(through(open_ephys, messages, 3500)[0]) == [(3700, 1)]


def test_the_idle_level_may_be_given(open_ephys):
    gate = 1 - pulses(900, 2700)
    blocks, _ = through(open_ephys, open_ephys_messages(VALUES_UV, gate, 2000.0), 4000, ttl_idle=0)
    np.testing.assert_array_equal(np.concatenate([block.status for block in blocks]), gate)


def stall_while_open_ephys_stops():
    """Prints how many samples came. The queue holds 4 messages, so it is full throughout the stall."""
    sys.modules[OpenEphys.__module__]._QUEUED_MESSAGES = 4
    server = OpenEphysServer()
    bridge = OpenEphys(server.address, lambda notice: notice.code == "no_source" and bridge.stop.set())
    threading.Thread(target=lambda: (server.await_subscriber(), server.send(MESSAGES))).start()
    blocks = bridge.blocks()
    samples = len(next(blocks).samples)
    time.sleep(
        0.5
    )  # The stall. With ZeroMQ's heartbeats on, the second ping after the close aborted the process.
    server.close()
    time.sleep(4.5)
    for block in blocks:
        samples += len(block.samples)
        if samples == len(VALUES_UV):
            bridge.stop.set()
    print(samples)


def test_a_full_queue_survives_open_ephys_stopping():
    """In a process of its own, because the failure is an abort within libzmq."""
    program = "from tests.hal.bridges.test_open_ephys import *; stall_while_open_ephys_stops()"
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=Path(__file__).parents[3], capture_output=True, timeout=WAIT_S
    )
    assert (done.returncode, done.stdout.strip(), done.stderr) == (0, b"4000", b"")


def test_a_silent_connection_is_replaced_and_the_stream_goes_on(open_ephys):
    now_s, half = [0.0], index_of("data", 2000) - 2
    with running(OpenEphys(open_ephys.address, print, clock=lambda: now_s[0])) as take:
        open_ephys.await_subscriber()
        open_ephys.send(MESSAGES[:half])
        blocks = take(2000)
        while not open_ephys.await_subscriber(timeout_s=0.5):
            now_s[0] += 2 * SILENCE_S
        open_ephys.send(MESSAGES[half:])
        blocks += take(2000)
    assert stretches(blocks) == [(0, 4000)]
    assert len({block.stream.id for block in blocks}) == 1
