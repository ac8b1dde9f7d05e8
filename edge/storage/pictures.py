"""The stored form of waveforms and templates: the frames that they are published as."""

import zlib
from collections.abc import Iterable

import msgpack

from edge.storage.layout import FORMAT
from protocol.results.events import Template, Waveform, WithArrays
from protocol.wire import codec

_CHECKSUM_BYTES = 4  # a CRC-32


def picture_key(picture: WithArrays) -> tuple[str, ...]:
    """Its topic, and then what it is of: a newer picture with the same key replaces it."""
    body = picture.body
    return (
        ("waveform", body.segment, body.measure) if isinstance(body, Waveform) else ("template", body.segment)
    )


def pack_pictures(pictures: Iterable[WithArrays]) -> bytes:
    """The content of a pictures file. Its last bytes are the checksum of all that come before."""
    messages = [
        codec.encode_publication(picture_key(each)[0], each.body.model_dump(), list(each.arrays.values()))
        for each in pictures
    ]
    content = msgpack.packb({"format": FORMAT, "messages": messages, "checksum": bytes(_CHECKSUM_BYTES)})
    covered = content[:-_CHECKSUM_BYTES]
    return covered + _checksum(covered)


def pictures_changed(content: bytes) -> bool:
    """Whether this differs from what `pack_pictures` gave."""
    return content[-_CHECKSUM_BYTES:] != _checksum(content[:-_CHECKSUM_BYTES])


def unpack_pictures(content: bytes) -> list[WithArrays] | None:
    """The pictures in a pictures file, or None if it can't be understood."""
    try:
        messages = map(codec.decode_publication, msgpack.unpackb(content)["messages"])
        return [
            WithArrays(
                (Waveform if each.topic == "waveform" else Template).model_validate(each.body), each.arrays
            )
            for each in messages
        ]
    except (ValueError, LookupError, TypeError, AttributeError):
        return None


def _checksum(covered: bytes) -> bytes:
    return zlib.crc32(covered).to_bytes(_CHECKSUM_BYTES, "big")
