"""Tables as files: CSV, an Excel workbook or a Matlab file; and as a pandas data frame."""

import csv
import importlib
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from edge.export.matlab import mat_bytes
from edge.export.tables import Table
from protocol.errors import InputError

TABLE_SUFFIXES = (".csv", ".xlsx", ".mat")
_MAT_VERSION = 1
_EXCEL_ROWS = 1_048_576  # the most that a sheet holds
_EXCEL_CHARACTERS = 32_767  # the most that a cell holds
_EXCEL_DIGITS = 15  # of a number. Excel turns any further digits into zeros
_EXCEL_ESCAPE = re.compile(
    r"(?<=_)(?=x[0-9A-Fa-f]{4}_)"
)  # just inside text such as _x0041_, which Excel shows as A
_SIGNED_NUMBER = re.compile(r"[+-][0-9]+([.,][0-9]+)?")  # it begins as a formula does, but is none
_LARGEST_EXACT_INTEGER = 2**53  # in a double
_UNSAFE_CHARACTER = re.compile(
    r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f"  # a terminal acts on these; tabs and line ends are left alone
    r"\u2028-\u202e\u2066-\u2069"  # these break a row, or reverse the text after them
    r"\ud800-\udfff\ufffe\uffff]"  # these are no characters, so no file can hold them
)


def optional(module: str, extra: str) -> Any:
    """A library that evokd can do without."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"this needs {module}; install it with: pip install 'evokd[{extra}]'") from None


def check_output(path: Path, suffixes: Sequence[str], replace: bool) -> None:
    """Refuse now what would fail, or destroy a file, once the work is done."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"can't tell what to write to {path}; end its name in {' or '.join(suffixes)}")
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent}; create it, or choose another")
    if path.exists() and not replace:
        raise InputError(f"{path} exists; choose another name, or add --force to replace it")
    if path.suffix.lower() == ".xlsx":
        optional("openpyxl", "tables")


def write_tables(path: Path, tables: Mapping[str, Table], for_excel: bool = False) -> None:
    """By the name's ending. A CSV file holds only the first.

    Excel reads a µ rightly only after a byte-order mark. An old R trips over that, so plain ASCII gets none.
    """
    if path.suffix.lower() == ".csv":
        write_csv(written := io.StringIO(newline=""), *next(iter(tables.values())))
        text = written.getvalue()
        path.write_bytes(text.encode("utf-8-sig" if for_excel and not text.isascii() else "utf-8"))
    else:
        (_write_xlsx if path.suffix.lower() == ".xlsx" else _write_mat)(path, tables)


def write_csv(file: TextIO, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """What isn't known is an empty cell. Open `file` with `newline=""`."""
    writer = csv.writer(file)
    writer.writerow(map(_csv_cell, columns))
    writer.writerows([_csv_cell(row[column]) for column in columns] for row in rows)


def data_frame(table: Table) -> Any:
    """What isn't known is NaN."""
    columns, rows = table
    cells = [[math.nan if row[column] is None else row[column] for column in columns] for row in rows]
    return optional("pandas", "tables").DataFrame(cells, columns=columns)


def _plain(value: Any) -> Any:
    """One of Python's own types. Text stays as it is, except that an unsafe character is spelt out."""
    if isinstance(value, np.generic):
        value = (
            float(str(value)) if isinstance(value, np.floating) else value.item()
        )  # a float32 keeps its few digits
    if isinstance(value, float) and math.isnan(value):
        return None
    if isinstance(value, str):
        return _UNSAFE_CHARACTER.sub(lambda match: ascii(match[0])[1:-1], value)
    return value


def _csv_cell(value: Any) -> Any:
    value = _plain(value)
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, str) and _SIGNED_NUMBER.fullmatch(value):
        return value
    # A spreadsheet would run this text as a formula.
    if isinstance(value, str) and (
        value.lstrip().startswith(tuple("=+-@")) or value.startswith(("\t", "\r"))
    ):
        return f"'{value}"
    return value


def _write_xlsx(path: Path, tables: Mapping[str, Table]) -> None:
    book = optional("openpyxl", "tables").Workbook()
    book.remove(book.active)
    for name, (columns, rows) in tables.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for number, row in enumerate([dict(zip(columns, columns, strict=True)), *rows], 1):
            if number > _EXCEL_ROWS:
                raise InputError(f"the table {name} is too long for Excel; end the name in .csv or .mat")
            for at, column in enumerate(columns, 1):
                cell = sheet.cell(number, at, _excel_cell(row[column], column))
                if isinstance(cell.value, str):
                    cell.data_type = "s"  # never a formula
    book.save(path)


def _excel_cell(value: Any, column: str) -> Any:
    """A number that Excel can't hold becomes text, because an empty cell would mean that it isn't known."""
    value = _plain(value)
    if isinstance(value, float) and math.isinf(value):
        return str(value)
    if isinstance(value, int) and abs(value) >= 10**_EXCEL_DIGITS:
        return str(value)
    if not isinstance(value, str):
        return value
    if len(value) > _EXCEL_CHARACTERS:
        raise InputError(
            f"the column {column!r:.60} has text too long for Excel; end the name in .csv or .mat"
        )
    if len(pieces := _EXCEL_ESCAPE.split(value)) > 1:
        # A cell's text may be stored in pieces, which every reader joins. No piece then holds a whole escape.
        return optional("openpyxl.cell.rich_text", "tables").CellRichText(pieces)
    return value


def _write_mat(path: Path, tables: Mapping[str, Table]) -> None:
    """Each table is a struct of columns, which Matlab's `struct2table` takes as it is."""
    variables: dict[str, Any] = {"evokd_format": float(_MAT_VERSION)}
    for name, (columns, rows) in tables.items():
        listed = list(rows)
        variables[name] = {column: [_matlab_cell(row[column]) for row in listed] for column in columns}
    path.write_bytes(mat_bytes(variables))


def _matlab_cell(value: Any) -> Any:
    """A whole number that a double would round, such as a long identifier, becomes text."""
    value = _plain(value)
    return str(value) if isinstance(value, int) and abs(value) > _LARGEST_EXACT_INTEGER else value
