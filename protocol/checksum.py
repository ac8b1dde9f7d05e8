"""A checksum inside a JSON document or line, by which any changed byte is noticed.

The checksum is the object's last member, `"checksum":"crc32:89abcdef"`, and covers every byte before that
member. Readers that don't know it ignore it. It guards against accidents, and not against forgery.
"""

import re
import zlib
from collections.abc import Iterable, Iterator

CHECKSUM_KEY = "checksum"

_ENDING = b'"checksum":"crc32:%08x"}\n'
_ENDING_BYTES = len(_ENDING % 0)

# Either half of the member shows that there was a checksum. One changed byte can't spoil both, so a damaged file
# never passes for one of version 0.1.0, which wrote none.
_SIGN_OF_A_CHECKSUM = re.compile(rb'"checksum"\s*:\s*"|crc32:[0-9a-f]{8}"\s*\}\s*\Z')
_BYTES_AFTER_A_CHECKSUM = re.compile(rb'"checksum":"crc32:[0-9a-f]{8}"\}.', re.DOTALL)


def with_checksum(json_object: str | bytes) -> bytes:
    """The text of a JSON object that isn't empty, with a checksum and a final newline added."""
    text = json_object.encode() if isinstance(json_object, str) else json_object
    covered = text.rstrip().removesuffix(b"}").rstrip() + b","
    return covered + _ENDING % zlib.crc32(covered)


def has_checksum(content: bytes) -> bool:
    """Whether this document or line was written with a checksum, be it right or wrong now."""
    return _matches(content) or _SIGN_OF_A_CHECKSUM.search(content) is not None


def is_changed(content: bytes, *, required: bool = False) -> bool:
    """Whether a document, or a line with its newline, differs from what `with_checksum` gave.

    Content with no sign of a checksum passes, unless the caller knows that one is `required`.
    """
    return not _matches(content) and (required or has_checksum(content))


def changed_lines(lines: Iterable[bytes], *, required: bool = False) -> Iterator[int]:
    """The numbers, from 1, of the lines that have changed. Give it a file that is open in binary mode.

    A last line that a crash cut short is no change, but one whose newline became another byte is.
    """
    for number, line in enumerate(lines, 1):
        if line.endswith(b"\n"):
            if is_changed(line, required=required):
                yield number
        elif _BYTES_AFTER_A_CHECKSUM.search(line):
            yield number


def _matches(content: bytes) -> bool:
    return content.endswith(_ENDING % zlib.crc32(content[:-_ENDING_BYTES]))
