"""Structs of columns as a Matlab version 5 file.

scipy writes text as UTF-8, which Octave cuts short after any µ or é. This writes UTF-16, as Matlab itself does.
"""

import re
import struct
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

# The format's own numbers: for the types of data, for the classes of arrays, and for the flag that makes one logical.
_INT8, _UINT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _UTF16, _UTF32 = 1, 2, 5, 6, 9, 14, 17, 18
_CELL_CLASS, _STRUCT_CLASS, _CHAR_CLASS, _DOUBLE_CLASS, _UINT8_CLASS, _LOGICAL = 1, 2, 4, 6, 9, 0x200
_HEADER = b"MATLAB 5.0 MAT-file, written by evokd".ljust(116) + bytes(8) + b"\x00\x01IM"
_NAME_BYTES = 64  # Matlab's longest name, and a zero after it


def mat_bytes(variables: dict[str, float | dict[str, list[Any]]]) -> bytes:
    """Each variable is a number, or a dict of columns."""
    arrays = (
        _struct(value, _name(name)) if isinstance(value, dict) else _column([value], _name(name))
        for name, value in variables.items()
    )
    return _HEADER + b"".join(arrays)


def _element(data_type: int, content: bytes) -> bytes:
    return struct.pack("<II", data_type, len(content)) + content + bytes(-len(content) % 8)


def _array(array_class: int, shape: tuple[int, int], content: bytes, name: str = "") -> bytes:
    flags, size = (
        _element(_UINT32, struct.pack("<II", array_class, 0)),
        _element(_INT32, struct.pack("<ii", *shape)),
    )
    return _element(_MATRIX, flags + size + _element(_INT8, name.encode()) + content)


def _struct(columns: dict[str, list[Any]], name: str) -> bytes:
    fields = _field_names(columns)
    length = struct.pack("<HHi", _INT32, 4, _NAME_BYTES)  # readers expect this one in the format's short form
    names = _element(_INT8, b"".join(field.encode().ljust(_NAME_BYTES, b"\0") for field in fields))
    return _array(_STRUCT_CLASS, (1, 1), length + names + b"".join(map(_column, columns.values())), name)


def _column(cells: Sequence[Any], name: str = "") -> bytes:
    """(rows, 1): a cell array of text, logicals, or doubles with NaN for what isn't known."""
    shape = len(cells), 1
    if any(isinstance(each, str) for each in cells):
        return _array(
            _CELL_CLASS, shape, b"".join(_text("" if each is None else str(each)) for each in cells), name
        )
    if cells and all(isinstance(each, bool) for each in cells):
        return _array(_UINT8_CLASS | _LOGICAL, shape, _element(_UINT8, bytes(cells)), name)
    return _array(_DOUBLE_CLASS, shape, _element(_DOUBLE, np.array(cells, "<f8").tobytes()), name)


def _text(text: str) -> bytes:
    """A row of characters.

    In UTF-16 an emoji, or a rare Chinese character, takes two units. Octave counts those as two characters and scipy
    as one, so no length suits both. They agree on UTF-32, which is therefore used for such text alone.
    """
    fits_utf16 = all(ord(character) <= 0xFFFF for character in text)
    data_type, encoding = (_UTF16, "utf-16-le") if fits_utf16 else (_UTF32, "utf-32-le")
    return _array(_CHAR_CLASS, (1 if text else 0, len(text)), _element(data_type, text.encode(encoding)))


def _field_names(headings: Iterable[str]) -> list[str]:
    """Two of a user's headings may differ only in what Matlab can't hold. The later one then gets a number."""
    fields: list[str] = []
    for name in map(_name, headings):
        field, number = name, len(fields)
        while field in fields:
            field, number = f"{name}_{number}", number + 1
        fields.append(field)
    return fields


def _name(text: str) -> str:
    name = re.sub(r"\W", "_", text, flags=re.ASCII)
    return (name if name[:1].isalpha() else f"x{name}")[: _NAME_BYTES - 8]  # with room for a number
