"""Turns blocks, requests and published messages into frames and back. No I/O."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from protocol.errors import InputError
from protocol.wire import limits
from protocol.wire.block import RAIL_24_BIT_COUNTS, Block, Stream
from protocol.wire.messages import SampleHeader
from protocol.wire.recording_facts import RecordingFacts
from protocol.wire.validation import shown, validated

Frame = bytes | memoryview

_DTYPE_NAMES = {"int32": "int32", "uint8": "int24", "float32": "float32"}
_LAYOUTS: dict[str, tuple[np.dtype[Any], tuple[int, ...]]] = {
    "int32": (np.dtype("<i4"), ()),
    "int24": (np.dtype("u1"), (3,)),
    "float32": (np.dtype("<f4"), ()),
}
_STATUS_DTYPE = np.dtype("<u4")
_FIXED_FIELDS: tuple[str, ...] = (
    "stream",
    "sample_rate_hz",
    "channels",
    "dtype",
    "uv_per_count",
    "rail_counts",
)
_FIXED_FIELDS += tuple(RecordingFacts.model_fields)
_ARRAY_NAMES = {
    "signal": ("values_uv",),
    "waveform": ("values_uv",),
    "template": ("lags_ms", "average_uv", "fit_uv"),
    "check": ("trace_uv", "spectrum_uv_per_root_hz"),
}
_INDEX_KEY = msgpack.packb("first_sample")
_MAX_ITEMS = 65_536  # so that a short message can't claim a huge list


def pack(fields: dict[str, Any]) -> bytes:
    """One header or body, with the wire's version."""
    return msgpack.packb({"v": limits.WIRE_VERSION, **fields})


def unpack(frame: Frame, what: str, max_bytes: int = limits.MAX_BODY_BYTES) -> dict[str, Any]:
    """The map in one frame, whatever its version."""
    size = len(frame)
    if size > max_bytes:
        raise InputError(f"{what} is {size:,} bytes long; the limit is {max_bytes:,}", "too_large")
    try:
        # msgpack allocates for each declared length, at every depth. Skipping allocates nothing, and fails
        # unless the frame holds all that it declares.
        walker = msgpack.Unpacker(max_buffer_size=size)
        walker.feed(frame)
        walker.skip()
        fields = msgpack.unpackb(frame, max_array_len=_MAX_ITEMS, max_map_len=_MAX_ITEMS)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        fields = None
    if not isinstance(fields, dict):
        raise InputError(f"{what} isn't one msgpack map with text keys; encode it as one", "malformed")
    return fields


def check_version(fields: dict[str, Any], what: str) -> None:
    """Refuse a map of another version of the wire."""
    version = fields.get("v")
    if type(version) is not int or version != limits.WIRE_VERSION:
        raise InputError(
            f'{what} has {shown(version)} for "v"; send "v": {limits.WIRE_VERSION}', "unsupported_version"
        )


def encode_block(block: Block) -> list[Frame]:
    """A block's frames. They share memory with its arrays."""
    stream = block.stream
    header = {
        "stream": stream.id,
        "first_sample": int(block.first_sample),
        "sample_rate_hz": float(stream.sample_rate_hz),
        "channels": stream.channels,
        "dtype": _DTYPE_NAMES[block.samples.dtype.name],
        "uv_per_count": float(stream.uv_per_count),
    }
    if stream.rail_counts != RAIL_24_BIT_COUNTS:
        header["rail_counts"] = stream.rail_counts
    if stream.file_name:
        # A name from an old disk may hold bytes that aren't UTF-8.
        header["file_name"] = stream.file_name.encode(errors="replace").decode()
    if stream.filters:
        header["filters"] = [each.model_dump() for each in stream.filters]
    if stream.warnings:
        header["warnings"] = [each.model_dump() for each in stream.warnings]
    frames: list[Frame] = [pack(header), np.ascontiguousarray(block.samples).data.cast("B")]
    if block.status is not None:
        frames.append(np.ascontiguousarray(block.status, _STATUS_DTYPE).data.cast("B"))
    return frames


class BlockDecoder:
    """Decodes blocks without copying them.

    A header is validated only when its fixed part changes. In a steady stream it isn't even unpacked: its
    bytes are those of the one before, with the next index in place of the last.
    """

    def __init__(self) -> None:
        self._fixed: list[Any] = []
        self._stream = Stream("", 0.0, (), 0.0)
        self._dtype = _LAYOUTS["int32"][0]
        self._row: tuple[int, ...] = ()
        self._pack = msgpack.Packer().pack
        self._around_index: tuple[bytes, ...] = ()
        self._expected_header: bytes | None = None
        self._next_sample = 0
        self._bytes_per_sample = 1

    def decode(self, frames: Sequence[Frame]) -> Block:
        """The block in `frames`, or an InputError that says what is wrong with it."""
        if not 2 <= len(frames) <= 3:
            raise InputError("a block is 2 or 3 frames: a header, the samples and, optionally, Status words")
        header = bytes(frames[0])
        first_sample = self._next_sample if header == self._expected_header else self._read_header(header)
        count, spare = divmod(len(frames[1]), self._bytes_per_sample)
        if spare or not 1 <= count <= limits.MAX_BLOCK_SAMPLES:
            raise InputError(
                f"a block has {len(frames[1]):,} bytes of samples; its channels and dtype call for 1 to "
                f"{limits.MAX_BLOCK_SAMPLES:,} samples of {self._bytes_per_sample} bytes"
            )
        if self._around_index:
            self._next_sample = first_sample + count
            self._expected_header = self._pack(self._next_sample).join(self._around_index)
        samples = _view(frames[1], (count, *self._row), self._dtype)
        if len(frames) == 2:
            return Block(self._stream, first_sample, samples)
        if len(frames[2]) != 4 * count:
            raise InputError(
                f"a block of {count:,} samples has {len(frames[2]):,} bytes of Status; send 4 per sample"
            )
        return Block(self._stream, first_sample, samples, _view(frames[2], (count,), _STATUS_DTYPE))

    def _read_header(self, header: bytes) -> int:
        fields = unpack(header, "a block's header", limits.MAX_HEADER_BYTES)
        check_version(fields, "a block's header")
        first_sample: Any = fields.get("first_sample")
        fixed = list(map(fields.get, _FIXED_FIELDS))
        in_range = type(first_sample) is int and 0 <= first_sample <= limits.MAX_SAMPLE_INDEX
        if fixed != self._fixed or not in_range:
            self._adopt(validated(SampleHeader, fields, "a block's header", "malformed"))
            self._fixed = fixed
        before, found, after = header.partition(_INDEX_KEY + self._pack(first_sample))
        unambiguous = found and header.count(b"first_sample") == 1
        self._around_index, self._expected_header = (before + _INDEX_KEY, after) if unambiguous else (), None
        return int(first_sample)

    def _adopt(self, header: SampleHeader) -> None:
        channels = tuple(header.channels)
        self._stream = Stream(
            str(header.stream),
            header.sample_rate_hz,
            channels,
            header.uv_per_count,
            header.rail_counts,
            header.file_name,
            tuple(header.filters),
            tuple(header.warnings),
        )
        self._dtype, cell = _LAYOUTS[header.dtype]
        self._row = (len(channels), *cell)
        self._bytes_per_sample = len(channels) * (3 if cell else 4)


def _view(frame: Frame, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    array = np.ndarray(shape, dtype, frame)
    # ZeroMQ packs small frames into one buffer at any offset.
    return array if array.flags.aligned else array.copy()


@dataclass(frozen=True, slots=True)
class Publication:
    """One published message. `body` is the plain map; `TOPICS` has the model for it."""

    topic: str
    body: dict[str, Any]
    arrays: dict[str, NDArray[np.float32]]
    """The raw frames by name: (points, channels), except for `lags_ms`."""


def encode_publication(
    topic: str, body: dict[str, Any], arrays: Sequence[NDArray[np.float32]] = ()
) -> list[bytes]:
    """The frames of one published message."""
    return [topic.encode(), pack(body), *(array.astype("<f4", copy=False).tobytes() for array in arrays)]


def decode_publication(frames: Sequence[Frame]) -> Publication:
    """A published message, with its arrays in shape."""
    topic = bytes(frames[0]).decode(errors="replace")
    body = unpack(frames[1] if len(frames) > 1 else b"", "a published body")
    check_version(body, "a published body")
    arrays = {}
    for name, frame in zip(_ARRAY_NAMES.get(topic, ()), frames[2:], strict=False):
        values = np.frombuffer(frame, "<f4")
        arrays[name] = values if name == "lags_ms" else values.reshape(-1, max(1, len(body["channels"])))
    return Publication(topic, body, arrays)
