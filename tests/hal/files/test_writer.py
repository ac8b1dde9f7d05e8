import subprocess
import sys
from dataclasses import replace

import edfio
import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hal.files import BdfWriter, Recording
from protocol.errors import InputError
from protocol.wire.block import Block, Stream

STREAM = Stream("s", 256.0, ("Fz", "MaL"), 1 / 32)


def block(first, count, stream=STREAM):
    rng = np.random.default_rng(first % 1000)
    counts = rng.integers(-(2**23), 2**23, (count, len(stream.channels)), np.int32)
    return Block(stream, first, counts, rng.integers(0, 2**24, count, np.uint32))


def write(path, blocks, **options):
    with BdfWriter(path, **options) as writer:
        for one in blocks:
            writer.write(one)
    return path


def flat(blocks):
    """One row per sample: which stream, its index there, its counts and its Status word."""
    ids = {}
    rows = [
        (ids.setdefault(one.stream.id, len(ids)), one.first_sample + i, *one.counts()[i], one.status[i])
        for one in blocks
        for i in range(len(one.samples))
    ]
    return np.array(rows, np.int64).tolist()


def test_mne_and_edfio_read_the_values_the_gap_and_the_padding(tmp_path):
    blocks = [block(0, 300), block(400, 200)]
    path = write(tmp_path / "a.bdf", blocks)
    raw = mne.io.read_raw_bdf(path, preload=True, verbose="error")
    assert (raw.ch_names, raw.info["sfreq"]) == (["Fz", "MaL", "Status"], 256)
    for one in blocks:
        read_uv = raw.get_data(["Fz", "MaL"], one.first_sample, one.next_sample).T * 1e6
        np.testing.assert_allclose(read_uv, one.samples / 32, atol=1 / 32)
    marks = [(a["onset"] * 256, a["duration"] * 256, a["description"]) for a in raw.annotations]
    assert [(round(at), round(length), text) for at, length, text in marks] == [
        (300, 100, "BAD_gap lost=100"),
        (600, 168, "BAD_ACQ_SKIP"),
    ]
    np.testing.assert_array_equal(edfio.read_bdf(path).signals[1].digital[:300], blocks[0].samples[:, 1])
    assert Recording(path).samples == 500


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([0, 0, 1, 7, 300, 10**12, "restart"]), st.sampled_from([1, 2, 100, 256, 700])
        ),
        min_size=1,
        max_size=12,
    ),
    st.sampled_from([256.0, 244.140625, 1000 / 3]),
)
def test_any_stream_reads_back_exactly(tmp_path_factory, steps, rate_hz):
    stream, at, blocks = replace(STREAM, sample_rate_hz=rate_hz), 0, []
    for jump, count in steps:
        if jump == "restart":
            stream, at, jump = replace(stream, id=stream.id + "+"), 5, 0
        blocks.append(block(at + jump, count, stream))
        at = blocks[-1].next_sample
    recording = Recording(write(tmp_path_factory.mktemp("bdf") / "a.bdf", blocks))
    assert flat(recording.blocks(97)) == flat(blocks)
    assert recording.stream.sample_rate_hz == rate_hz
    assert recording.notices == []


def test_more_gaps_than_one_record_can_mark(tmp_path):
    blocks = [block(2 * i, 1) for i in range(100)]
    assert flat(Recording(write(tmp_path / "a.bdf", blocks)).blocks()) == flat(blocks)


def test_names_and_scales_that_a_header_cannot_hold(tmp_path):
    stream = Stream(
        "s", 500.0, ("Mastoïde gauche longue 1", "Mastoïde gauche longue 2", "Status"), 0.195, 32767
    )
    path = write(tmp_path / "a.bdf", [Block(stream, 0, np.full((500, 3), 1000, np.int32))])
    assert replace(Recording(path).stream, id="s") == stream
    values_uv = mne.io.read_raw_bdf(path, verbose="error").get_data()[:3] * 1e6
    np.testing.assert_allclose(values_uv, 195, atol=0.2)


def test_floats_are_rounded_and_nan_reads_as_clipped(tmp_path):
    values = np.array([[1.0, np.nan], [-0.04, -np.inf]], np.float32)
    path = write(tmp_path / "a.bdf", [Block(replace(STREAM, uv_per_count=1.0), 0, values)])
    (read,) = Recording(path).blocks()
    assert read.samples.tolist() == [[32, 2**23 - 1], [-1, -(2**23)]]


def test_packed_and_repeated_blocks(tmp_path):
    plain = block(0, 10)
    packed = np.ascontiguousarray(plain.samples.view(np.uint8).reshape(10, 2, 4)[:, :, :3])
    path = write(tmp_path / "a.bdf", [Block(STREAM, 0, packed, plain.status), block(5, 10)])
    assert flat(Recording(path).blocks()) == flat([plain])


def test_records_stay_under_edflibs_limit(tmp_path):
    stream = Stream("s", 262144.0, tuple(f"E{i}" for i in range(32)), 1 / 32)
    path = write(tmp_path / "a.bdf", [block(0, 10, stream)])
    assert path.stat().st_size < 15 << 20
    assert mne.io.read_raw_bdf(path, verbose="error").info["sfreq"] == 262144


def test_nothing_is_overwritten_and_another_layout_is_refused(tmp_path):
    with BdfWriter(tmp_path / "a.bdf") as writer:
        writer.write(block(0, 10))
        with pytest.raises(InputError, match="other channels"):
            writer.write(block(0, 10, replace(STREAM, id="t", channels=("Cz",))))
    with pytest.raises(FileExistsError):
        BdfWriter(tmp_path / "a.bdf")
    assert Recording(tmp_path / "a.bdf").samples == 10


@pytest.mark.parametrize(("written", "kept"), [(100, 100), (700, 512)])
def test_a_killed_writer_leaves_a_file_that_opens(tmp_path, written, kept):
    script = f"""
import os, sys, numpy as np
from hal.files import BdfWriter
from protocol.wire.block import Block, Stream
writer, stream = BdfWriter(sys.argv[1]), Stream("s", 256.0, ("Fz",), 1 / 32)
for at in range(0, {written}, 100):
    writer.write(Block(stream, at, np.full((100, 1), 64, np.int32)))
os.kill(os.getpid(), 9)
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "a.bdf"]).returncode == -9
    assert Recording(tmp_path / "a.bdf").samples == kept
    values_uv = mne.io.read_raw_bdf(tmp_path / "a.bdf", verbose="error").get_data("Fz") * 1e6
    np.testing.assert_allclose(values_uv[0, :kept], 2, atol=0.02)
