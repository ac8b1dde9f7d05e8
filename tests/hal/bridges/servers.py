"""Stand-ins for acquisition software on loopback, written from the published formats."""

import json
import queue
import socket
import struct
import threading
from contextlib import contextmanager

import numpy as np
import zmq

from protocol.triggers.decoder import TriggerDecoder

WAIT_S = 60


def actiview_bytes(counts, status=None):
    columns = counts if status is None else np.column_stack([counts, status.astype(np.int32)])
    return np.ascontiguousarray(columns, "<i4").view(np.uint8).reshape(-1, 4)[:, :3].tobytes()


class ActiViewServer:
    def __init__(self):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(WAIT_S)
        self.address = self._listener.getsockname()

    def serve(self, content):
        """Send to the next client in pieces that ignore samples' edges, and hang up."""
        rng, at = np.random.default_rng(0), 0
        with self._listener.accept()[0] as connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while at < len(content):
                size = int(rng.choice([1, 2, 7, 1000, 20_000]))
                connection.sendall(content[at : at + size])
                at += size

    def close(self):
        self._listener.close()


class OpenEphysServer:
    def __init__(self):
        self._context = zmq.Context()
        self._context.linger, self._context.rcvtimeo, self._context.sndhwm = 0, WAIT_S * 1000, 0
        while True:
            self._data, self.heartbeat = self._context.socket(zmq.XPUB), self._context.socket(zmq.REP)
            self._data.xpub_verbose = True
            self._data.bind("tcp://127.0.0.1:*")
            self.address = "127.0.0.1", int(self._data.last_endpoint.rpartition(b":")[2])
            try:
                self.heartbeat.bind(f"tcp://127.0.0.1:{self.address[1] + 1}")
                return
            except zmq.ZMQError:
                self._data.close()
                self.heartbeat.close()

    def await_subscriber(self, timeout_s=WAIT_S):
        """Whether one came. A message that begins with 0 says that one has left."""
        while self._data.poll(1000 * timeout_s):
            if self._data.recv().startswith(b"\x01"):
                return True
        return False

    def send(self, messages):
        for frames in messages:
            self._data.send_multipart(frames)

    def close(self):
        self._context.destroy()


def open_ephys_messages(values_uv, lines, rate_hz, names=None, size=500, node=100, stream="rig"):
    """One acquisition: for each buffer, its TTL events and then a message for each channel."""
    messages, word = [], 0

    def add(envelope, kind, content, payload):
        header = {"message_num": len(messages) + 1, "type": kind, "content": {"stream": stream, **content}}
        header |= {"data_size": len(payload), "timestamp": 1_700_000_000_000}
        messages.append([envelope, json.dumps(header).encode(), payload])

    edges = np.flatnonzero(np.diff(lines, prepend=0))
    for start in range(0, len(lines), size):
        for at in edges[(edges >= start) & (edges < start + size)].tolist():
            for line in (line for line in range(16) if (word ^ int(lines[at])) >> line & 1):
                word ^= 1 << line
                payload = struct.pack("<BBQ", line, word >> line & 1, word)
                add(b"EVENT\0", "event", {"source_node": node, "type": 3, "sample_num": at}, payload)
        for number, column in enumerate(values_uv[start : start + size].T):
            content = {"channel_num": number, "num_samples": len(column), "sample_num": start}
            content |= {"sample_rate": rate_hz} | ({"channel_name": names[number]} if names else {})
            add(b"DATA\0", "data", content, column.astype("<f4").tobytes())
    return messages


@contextmanager
def running(bridge):
    """Runs a bridge in a thread. Yields a function that takes blocks until they hold so many samples."""
    arrivals = queue.Queue()

    def pump():
        try:
            for block in bridge.blocks():
                arrivals.put(block)
        except Exception as error:
            arrivals.put(error)

    def take(samples):
        blocks = []
        while sum(len(block.samples) for block in blocks) < samples:
            blocks.append(arrivals.get(timeout=WAIT_S))
            if isinstance(blocks[-1], Exception):
                raise blocks[-1]
        return blocks

    thread = threading.Thread(target=pump)
    thread.start()
    try:
        yield take
    finally:
        bridge.stop.set()
        thread.join()


def triggers(blocks):
    """The sample and code of each trigger that the engine would find."""
    decoder = TriggerDecoder(blocks[0].stream.sample_rate_hz)
    found = [trigger for block in blocks for trigger in decoder.feed(block.first_sample, block.status)]
    return [(trigger.sample, trigger.code) for trigger in found]


def stretches(blocks):
    """The first and next sample of each unbroken stretch."""
    found = []
    for block in blocks:
        if found and found[-1][1] == block.first_sample:
            found[-1] = found[-1][0], block.next_sample
        else:
            found.append((block.first_sample, block.next_sample))
    return found
