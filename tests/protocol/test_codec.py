import struct
import tracemalloc

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol import Block, InputError, Stream
from protocol.wire import codec

HEADER = {
    "v": 1,
    "stream": "s",
    "first_sample": 7,
    "sample_rate_hz": 262144,
    "channels": ["Fz", "MaL"],
    "dtype": "int32",
    "uv_per_count": 0.03125,
}


def frames(payload=bytes(8), *rest, **changes):
    return [msgpack.packb(HEADER | changes), payload, *rest]


@pytest.mark.parametrize(
    ("dtype", "payload"),
    [
        ("int32", struct.pack("<4i", 1, -2, 8388607, -8388608)),
        ("float32", struct.pack("<4f", 1, -2, 8388607, -8388608)),
        ("int24", bytes.fromhex("010000 feffff ffff7f 000080")),
    ],
)
def test_samples_are_little_endian_with_all_channels_of_a_sample_together(dtype, payload):
    block = codec.BlockDecoder().decode(frames(payload, struct.pack("<2I", 5, 1 << 20), dtype=dtype))
    assert block.counts().tolist() == [[1, -2], [8388607, -8388608]]
    assert block.status.tolist() == [5, 1 << 20]
    assert (block.first_sample, block.stream) == (7, Stream("s", 262144.0, ("Fz", "MaL"), 0.03125))
    header, samples, status = codec.encode_block(block)
    assert msgpack.unpackb(header) == HEADER | {"dtype": dtype}
    assert (bytes(samples), bytes(status)) == (payload, struct.pack("<2I", 5, 1 << 20))


def test_a_steady_stream_is_validated_once_and_never_copied(monkeypatch):
    decoder, payload = codec.BlockDecoder(), np.zeros(6, np.int32)
    first = decoder.decode(frames())
    monkeypatch.setattr(codec, "validated", None)
    second = decoder.decode(frames(payload.data.cast("B"), first_sample=8, sent_at=1.5))
    assert second.stream is first.stream
    assert np.shares_memory(second.samples, payload)


@pytest.mark.parametrize("stream", ["s", "\N{NOT SIGN}first_sample\x07"])
def test_predicting_headers_never_changes_what_they_say(stream):
    decoder, rng, at = codec.BlockDecoder(), np.random.default_rng(0), 7
    for _ in range(500):
        count, channels = int(rng.integers(1, 600)), ["A", "B"][: 1 + (rng.random() < 0.95)]
        sent = frames(bytes(4 * count * len(channels)), stream=stream, first_sample=at, channels=channels)
        block = decoder.decode(sent)
        assert (block.first_sample, block.stream.id, block.samples.shape) == (
            at,
            stream,
            (count, len(channels)),
        )
        at += count + int(rng.choice([0, 0, 0, 0, 5, -1]))


def test_a_frame_at_an_odd_address_comes_out_aligned():
    payload = memoryview(b"\0" + struct.pack("<2i", 3, 4))[1:]
    samples = codec.BlockDecoder().decode(frames(payload)).samples
    assert samples.flags.aligned
    assert samples.tolist() == [[3, 4]]


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (frames()[:1], "2 or 3 frames"),
        (frames(bytes(8), bytes(4), b""), "2 or 3 frames"),
        ([b"\xc1", bytes(8)], "msgpack map"),
        ([b"\xdd\xff\xff\xff\xff", bytes(8)], "msgpack map"),
        ([b"\x91" * 5000, bytes(8)], "msgpack map"),
        (frames(note="x" * 70_000), "limit is 65,536"),
        (frames(v=2), '"v": 1'),
        (frames(v=True), '"v": 1'),
        (frames(first_sample=-1), "first_sample"),
        (frames(first_sample=1.0), "first_sample"),
        (frames(first_sample=2**63), "first_sample"),
        (frames(sample_rate_hz=float("nan")), "sample_rate_hz"),
        (frames(sample_rate_hz="262144"), "sample_rate_hz"),
        (frames(uv_per_count=0), "uv_per_count"),
        (frames(dtype="int16"), "int24"),
        (frames(channels=[]), "channels"),
        (frames(channels=["Fz", "fz "]), "same name"),
        (frames(channels=[str(n) for n in range(281)]), "at most 280"),
        (frames(b""), "0 bytes"),
        (frames(bytes(9)), "9 bytes"),
        (frames(bytes(8 * 65_537)), "65,536 samples"),
        (frames(bytes(8), bytes(8)), "Status"),
    ],
)
def test_a_malformed_block_is_named_and_leaves_the_decoder_as_it_was(message, cause):
    decoder = codec.BlockDecoder()
    stream = decoder.decode(frames()).stream
    with pytest.raises(InputError, match=cause):
        decoder.decode(message)
    assert decoder.decode(frames()).stream == stream


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.integers(0, 200), st.binary(min_size=1, max_size=4))
def test_a_corrupted_header_gives_a_block_or_an_input_error(at, noise):
    header = msgpack.packb(HEADER)
    at %= len(header)
    try:
        block = codec.BlockDecoder().decode([header[:at] + noise + header[at + len(noise) :], bytes(24)])
    except InputError as error:
        message = str(error)
    else:
        message = "accepted"
        assert block.samples.nbytes == 24
    assert message.isprintable()


def test_a_block_that_is_a_strided_view_is_sent_in_order():
    block = Block(Stream("s", 256.0, ("A", "B"), 1.0), 0, np.arange(6, dtype=np.int32).reshape(2, 3).T)
    assert bytes(codec.encode_block(block)[1]) == struct.pack("<6i", 0, 3, 1, 4, 2, 5)


def test_published_arrays_get_their_names_and_shapes():
    lags, average = np.arange(3, dtype=np.float32), np.arange(6, dtype=np.float32).reshape(3, 2)
    sent = codec.encode_publication("template", {"channels": ["A", "B"]}, [lags, average, -average])
    assert sent[3] == struct.pack("<6f", 0, 1, 2, 3, 4, 5)
    arrays = codec.decode_publication(sent).arrays
    assert arrays["lags_ms"].tolist() == [0, 1, 2]
    assert arrays["fit_uv"].tolist() == [[0, -1], [-2, -3], [-4, -5]]


def test_lengths_that_a_frame_only_claims_take_no_memory():
    nested_lists = (b"\xdc\xea\x60" * 1000).ljust(65_536, b"\0")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="isn't one msgpack map"):
            codec.unpack(nested_lists, "the request")
        assert tracemalloc.get_traced_memory()[1] < 4 * len(nested_lists)
    finally:
        tracemalloc.stop()


def test_what_a_recording_says_of_itself_may_change_within_a_stream():
    decoder, warning = codec.BlockDecoder(), {"code": "truncated", "message": "cut short"}
    facts = {"file_name": "a.bdf", "filters": [{"channels": ["Fz"], "notch_hz": 50}]}
    streams = [decoder.decode(frames(**each)).stream for each in (facts, facts | {"warnings": [warning]}, {})]
    assert [each.file_name for each in streams] == ["a.bdf", "a.bdf", ""]
    assert [[one.notch_hz for one in each.filters] for each in streams] == [[50], [50], []]
    assert [[one.model_dump() for one in each.warnings] for each in streams] == [[], [warning], []]
    with pytest.raises(InputError, match="filters"):
        decoder.decode(frames(filters="notch"))
