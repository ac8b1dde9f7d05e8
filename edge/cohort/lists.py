"""A table that a user has typed: a CSV file from any spreadsheet, or an Excel workbook."""

import csv
import datetime
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import dropwhile
from pathlib import Path
from typing import Any

from edge.export.formats import optional
from edge.toml_input import read_text
from protocol.errors import InputError

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
_UNREAD_SUFFIXES = (".xls", ".xlsb", ".ods", ".numbers")
LIST_SUFFIXES = (*_TEXT_SUFFIXES, *_WORKBOOK_SUFFIXES, *_UNREAD_SUFFIXES)

_NumberedRows = list[tuple[int, list[str]]]


def read_list(path: Path, known: Sequence[str]) -> Iterator[dict[str, str]]:
    """The cells of each row that isn't empty, by their headings.

    The `known` headings may be typed in any case. The first of them must be there, and a title may come above it.
    """
    suffix, needed = path.suffix.lower(), known[0]
    if suffix in _UNREAD_SUFFIXES:
        raise InputError(f"evokd doesn't read {suffix} files such as {path}; save it as .xlsx or as CSV")
    rows = _workbook_rows(path, needed) if suffix in _WORKBOOK_SUFFIXES else _text_rows(path, needed)
    if not rows or not _has_heading(rows[0][1], needed):
        raise InputError(
            f"{path} has no column named {needed}; start it with a line such as {','.join(known[:2])}"
        )
    headings = [each.lower() if each.lower() in known else each for each in rows[0][1]]
    if repeated := [each for each, uses in Counter(headings).items() if each and uses > 1]:
        raise InputError(f"{path} has two columns named {repeated[0]!r}; rename one")
    for number, row in rows[1:]:
        if not any(row):
            continue
        cells = dict.fromkeys(headings, "") | dict(zip(headings, row, strict=False))
        if any(row[len(headings) :]) or not cells[needed]:
            raise InputError(
                f"{path}, row {number}: it needs a {needed}, and no more cells than there are headings"
            )
        yield {heading: text for heading, text in cells.items() if heading}


def _has_heading(row: Sequence[str], heading: str) -> bool:
    return heading in map(str.lower, row)


def _text_rows(path: Path, needed: str) -> _NumberedRows:
    """From the line of headings on. That line shows which delimiter the spreadsheet used."""
    every = read_text(path, has_comments=False).split("\n")
    heading = re.compile(rf'(^|[,;\t])[ "]*+{needed}[\s"]*([,;\t]|$)', re.IGNORECASE)
    lines = list(dropwhile(lambda line: not heading.search(line), every))
    delimiter = max(",;\t", key="".join(lines[:1]).count)
    try:
        rows = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
        return list(enumerate(([cell.strip() for cell in row] for row in rows), 1 + len(every) - len(lines)))
    except csv.Error as error:
        raise InputError(f"{path} can't be read as a table ({error}); save it as CSV") from None


def _workbook_rows(path: Path, needed: str) -> _NumberedRows:
    """From the row of headings on, in the one visible sheet that has it."""
    values, formulas = _workbook(path, as_values=True), _workbook(path, as_values=False)
    tables = {}
    for sheet in values.worksheets:
        rows = list(
            dropwhile(lambda row: not _has_heading(list(map(_shown, row)), needed), sheet.iter_rows())
        )
        if rows and sheet.sheet_state == "visible":
            tables[sheet.title] = rows
    if len(tables) > 1:
        names = " and ".join(map(repr, tables))
        raise InputError(
            f"{path} has a column named {needed} in the sheets {names}; hide all but one of them"
        )
    numbered = []
    for title, rows in tables.items():
        # A merged cell shows its value across all of its rows, but stores it only in the first.
        merged = {
            place: each.start_cell for each in values[title].merged_cells.ranges for place in each.cells
        }
        for row in rows:
            for cell in row:
                is_formula = formulas[title].cell(cell.row, cell.column).data_type == "f"
                if cell.data_type == "e" or (is_formula and cell.value is None and cell.data_type == "n"):
                    raise InputError(
                        f"{path}, cell {cell.coordinate}: its formula has no result; "
                        "open the workbook, correct any error, and save it"
                    )
            numbered.append((row[0].row, [_shown(merged.get((cell.row, cell.column), cell)) for cell in row]))
    return numbered


def _workbook(path: Path, as_values: bool) -> Any:
    openpyxl = optional("openpyxl", "tables")
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and features that a list doesn't need
            return openpyxl.load_workbook(path, data_only=as_values)
    except OSError as error:
        raise InputError(f"can't read {path}: {error.strerror or error}; check the path") from None
    except Exception:  # openpyxl may raise anything at bytes that it doesn't expect
        raise InputError(
            f"{path} isn't an Excel workbook, or has a password; save it as .xlsx or as CSV"
        ) from None


def _shown(cell: Any) -> str:
    """A cell as text. A number keeps the leading zeros that its format shows, as a listener's 007 needs."""
    value = cell.value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int) and re.fullmatch("0+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, float):
        return f"{value:.15g}"  # the digits that a spreadsheet keeps
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value).strip()
