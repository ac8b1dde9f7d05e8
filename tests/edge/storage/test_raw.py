import threading
from dataclasses import replace

import numpy as np
import pytest

from edge.storage import recorder
from edge.storage.raw import RawWriter, read_raw
from protocol import Block, Stream
from protocol.results import Notice

STREAM = Stream("first", 250.0, ("Fz", "a channel with a long ñame"), 0.0298023223876953)


def unruly_inputs(rng):
    """Blocks whose type, Status, stream and position keep changing, with warnings and repeats between."""
    stream, at, kind, has_status = STREAM, int(rng.integers(2**40)), 0, True
    for step in range(40):
        change = rng.integers(14)
        at += {0: int(rng.integers(1, 900)), 1: 10**9, 2: -min(at, 50)}.get(change, 0)
        kind, has_status = (rng.integers(4) if change == 3 else kind), has_status ^ (change == 4)
        if change in (5, 6):
            stream, at = replace(stream, id=f"s{step}", sample_rate_hz=[250.0, 333.3][change - 5]), 0
        if change == 7:
            yield "warning", Notice(code="disk_low", message=f"step {step}")
        count = int(rng.integers(1, 400))
        samples = [
            rng.integers(-(2**23), 2**23, (count, 2), np.int32),
            rng.integers(0, 256, (count, 2, 3), np.uint8),
            np.where(rng.random((count, 2)) < 0.01, np.nan, rng.normal(0, 1e3, (count, 2))).astype(
                np.float32
            ),
            rng.integers(-(2**31), 2**31, (count, 2), np.int32),
        ][kind]
        block = Block(stream, at, samples, rng.integers(0, 2**24, count, np.uint32) if has_status else None)
        yield "block", block
        if change == 8:
            yield "dropped", block
        at += count


def by_sample(inputs):
    """The same inputs whatever the block sizes."""
    for each in inputs:
        if isinstance(each, Notice):
            yield each
            continue
        status = [None] * len(each.samples) if each.status is None else each.status.tolist()
        for offset, (values, word) in enumerate(zip(each.counts(), status, strict=True)):
            yield each.stream, each.first_sample + offset, values.dtype, values.tobytes(), word


@pytest.mark.parametrize("seed", range(8))
def test_whatever_went_in_comes_back_exactly(tmp_path, seed):
    inputs, raw = list(unruly_inputs(np.random.default_rng(seed))), RawWriter(tmp_path)
    for kind, each in inputs:
        {"block": raw.write, "dropped": raw.write_dropped, "warning": raw.write_warning}[kind](each)
    raw.close()
    assert list(by_sample(read_raw(tmp_path, finished=True))) == list(by_sample(each for _, each in inputs))


def test_a_stuck_disk_costs_a_marked_gap_and_never_makes_the_caller_wait(tmp_path, monkeypatch):
    unstuck, write, warnings = threading.Event(), RawWriter.write, []
    monkeypatch.setattr(RawWriter, "write", lambda self, block: unstuck.wait(30) and write(self, block))
    monkeypatch.setattr(recorder, "MAX_BACKLOG_BYTES", 20_000)
    blocks = [Block(STREAM, at, np.full((100, 2), at, np.int32)) for at in range(0, 5000, 100)]
    taker = recorder.RawRecorder(tmp_path, lambda code, _: warnings.append(code))
    for block in blocks[:-1]:
        taker.put(block, accepted=True)
    unstuck.set()
    while taker.backlog_s > 1e-6:
        taker.catch_up(1)
    taker.put(blocks[-1], accepted=True)
    taker.close()
    taker.wait()
    assert warnings == ["recording_gap"]
    assert list(by_sample(read_raw(tmp_path, finished=True))) == list(by_sample([*blocks[:9], blocks[-1]]))
