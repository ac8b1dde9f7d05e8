"""Odd text and numbers in each kind of table file, as other programs read them back."""

import csv
import math
import subprocess
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import loadmat

from edge.export.formats import write_tables
from protocol import InputError
from tests.tools import tool

LABELS = [
    "left 👂 ear",
    "\U00020bb7田",  # a surname's character from beyond 16 bits
    "👩\u200d🔬 \U0001fa77",  # a joined emoji, and one newer than Python 3.11's tables
    "علی\u200cرضا",  # noqa: RUF001 - Persian needs its zero-width non-joiner
    "40\xa0Hz\u3000µV é",
    "rec_x0041_x0042_",
    "#N/A",
    " 007 ",
    "two\nlines",
]
NUMBERS = [math.inf, -math.inf, 5e-324, 1e300, np.float32(0.1), np.int64(7), None, math.nan]


def written(folder, suffix, **columns):
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    write_tables(folder / f"table{suffix}", {"table": (list(columns), rows)})
    return folder / f"table{suffix}"


def first_column(path):
    if path.suffix == ".csv":
        with path.open(encoding="utf-8", newline="") as file:
            return [row[0] for row in csv.reader(file)][1:]
    if path.suffix == ".xlsx":
        return [cell.value for cell in openpyxl.load_workbook(path)["table"]["A"]][1:]
    return [cell.item() for cell in loadmat(path)["table"][0, 0][0][:, 0]]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".mat"])
def test_labels_are_kept(tmp_path, suffix):
    assert first_column(written(tmp_path, suffix, label=LABELS)) == LABELS


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.text(st.characters(exclude_categories=["Cc", "Cs", "Cf", "Cn", "Zl", "Zp"]), max_size=20))
def test_any_text_is_kept(tmp_path_factory, text):
    for suffix in (".csv", ".xlsx", ".mat"):
        path = written(tmp_path_factory.getbasetemp(), suffix, label=[f"a{text}"])
        assert first_column(path) == [f"a{text}"]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".mat"])
def test_what_no_file_or_terminal_should_get_is_spelt_out(tmp_path, suffix):
    path = written(tmp_path, suffix, label=["a\0\x1b\x9b\u202e\udce4\uffff"])
    assert first_column(path) == [r"a\x00\x1b\x9b\u202e\udce4\uffff"]


def test_octave_reads_the_same_labels_and_numbers(tmp_path):
    path = written(tmp_path, ".mat", label=LABELS[:3], value=[*NUMBERS[:2], None])
    program = f"t = load('{path}').table; printf('%s|', t.label{{:}}); printf('%g|', t.value)"
    done = subprocess.run([tool("octave-cli"), "--norc", "--eval", program], capture_output=True, check=True)
    assert done.stdout.decode().split("|") == [*LABELS[:3], "Inf", "-Inf", "NaN", ""]


def test_infinity_is_kept_apart_from_what_is_not_known(tmp_path):
    columns = {"value": NUMBERS, "row": range(len(NUMBERS))}
    expected = [math.inf, -math.inf, 5e-324, 1e300, 0.1, 7, math.nan, math.nan]
    np.testing.assert_array_equal(pd.read_csv(written(tmp_path, ".csv", **columns))["value"], expected)
    np.testing.assert_array_equal(pd.read_excel(written(tmp_path, ".xlsx", **columns))["value"], expected)
    np.testing.assert_array_equal(first_column(written(tmp_path, ".mat", **columns)), expected)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".mat"])
def test_a_long_whole_number_keeps_every_digit(tmp_path, suffix):
    path = written(tmp_path, suffix, code=[2**53 + 1, 10**400])
    assert first_column(path) == ["9007199254740993", "1" + "0" * 400]


def test_a_workbook_holds_nothing_that_excel_would_take_for_an_escape(tmp_path):
    with zipfile.ZipFile(written(tmp_path, ".xlsx", label=["rec_x0041_b"])) as book:
        assert b"_x0041_" not in book.read("xl/worksheets/sheet1.xml")


def test_text_too_long_for_excel_is_refused_and_not_cut(tmp_path):
    with pytest.raises(InputError, match="'note' has text too long for Excel"):
        written(tmp_path, ".xlsx", note=["a" * 32_768])


def test_headings_that_matlab_cannot_tell_apart_keep_a_column_each(tmp_path):
    path = written(tmp_path, ".mat", **{"a b": [1], "a_b_2": [2], "a-b": [3], "年齢": [4], "性別": [5]})
    table = loadmat(path, simplify_cells=True)["table"]
    assert table == {"a_b": 1, "a_b_2": 2, "a_b_3": 3, "x__": 4, "x___4": 5}


def test_a_signed_number_in_a_column_of_text_is_no_formula(tmp_path):
    path = written(tmp_path, ".csv", level=["-10.50", "+5", "-1,5", "n/a", "-1+2", "-5\n=A1"])
    assert first_column(path) == ["-10.50", "+5", "-1,5", "n/a", "'-1+2", "'-5\n=A1"]
