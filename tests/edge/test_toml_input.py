import codecs
import re
from typing import Annotated, Literal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import BaseModel, Field, ValidationError

from edge.cli.main import main
from edge.daemon.config import Config
from edge.toml_input import load_toml, parse_toml
from protocol import InputError, Plan
from protocol.stimulation import Limits
from protocol.stimulation.fitting import FitSettings

PLAN = """# 900 pps, 25 µs a phase
[montage]
reference = "Fz"

[[trial]]
trigger = 1
[[trial.segment]]
name = "stille"
duration_s = 1.0

[[trial]]
trigger = 2
[[trial.segment]]
name = "first"
duration_s = 1.0
[[trial.segment]]
name = "am40"
duration_s = 1.024
modulation_hz = 40
measures = ["assr"]
"""
CLEAN = parse_toml(PLAN, Plan, "plan")


def loaded(tmp_path, content):
    (tmp_path / "plan.toml").write_bytes(content)
    return load_toml(tmp_path / "plan.toml", Plan)


SAVED = {
    "byte-order mark": PLAN.encode("utf-8-sig"),
    "UTF-16": PLAN.encode("utf-16"),
    "UTF-16, big-endian": codecs.BOM_UTF16_BE + PLAN.encode("utf-16-be"),
    "UTF-16 without a mark": PLAN.encode("utf-16-le"),
    "UTF-32": PLAN.encode("utf-32"),
    "PowerShell's redirection": PLAN.replace("\n", "\r\n").encode("utf-16"),
    "CRLF": PLAN.replace("\n", "\r\n").encode(),
    "CR": PLAN.replace("\n", "\r").encode(),
    "a code page in a comment": PLAN.encode("cp1252"),
    "no-break spaces from a web page": PLAN.replace(" = ", "\xa0=\xa0").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_each_way_of_saving_gives_the_same_plan(tmp_path, form):
    assert loaded(tmp_path, SAVED[form]) == CLEAN


LIMITS = """listener = "S1"
profile = "cic4"
electrode_area_mm2 = 0.14
[[ceiling]]
electrode = 11
ceiling_ua = 400
start_ua = 100
rate_pps = 83
phase_us = 25
burst_pulses = 1
polarity = "anodic"
"""
FITTING = 'electrodes = [11]\nprocedure = "threshold"\nmontage = { reference = "Fz", contra = "MaR" }\n'


@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
@pytest.mark.parametrize(
    "name", ["µ-Test ä", "40 Hz \u2013 links", "\u201cloud\u201d", "\u201eFuß\u201c", "#2 l\u2019été"]
)
def test_text_saved_in_cp1252_is_read_as_typed(tmp_path, name, line_end):
    for model, text, old in ((Plan, PLAN, "stille"), (Limits, LIMITS, "S1"), (FitSettings, FITTING, "MaR")):
        typed = text.replace(old, name)
        (tmp_path / "file.toml").write_bytes(typed.replace("\n", line_end).encode("cp1252"))
        read = load_toml(tmp_path / "file.toml", model)
        assert read == parse_toml(typed, model, "file")
        assert name in read.model_dump_json()


def test_a_comment_in_a_code_page_does_not_garble_a_utf8_name(tmp_path):
    content = "# Größe\n".encode("cp1252") + PLAN.replace("stille", "Ruhe ü").encode()
    assert loaded(tmp_path, content).segments[0].name == "Ruhe ü"


@pytest.mark.parametrize("typed", [str.upper, str.title, " {}\t".format, "\xa0{} ".format])
@pytest.mark.parametrize(
    ("model", "text", "words"),
    [
        (
            Plan,
            PLAN + 'shape = "quadraphasic"\n[artifact]\nmethod = "auto"\n[epochs]\nreject = "log_rms"',
            ["assr", "quadraphasic", "auto", "log_rms"],
        ),
        (Limits, LIMITS, ["cic4", "anodic"]),
        (FitSettings, FITTING + 'measure = "abr"', ["threshold", "abr"]),
        (Config, '[stimulator]\nadapter = "ipc:///run/adapter"\nprofile = "medel"', ["medel"]),
    ],
    ids=["plan", "limits", "fitting", "configuration"],
)
def test_a_word_from_a_fixed_set_is_read_whatever_its_case_and_padding(model, text, words, typed):
    retyped = text
    for word in words:
        retyped = retyped.replace(f'"{word}"', f'"{typed(word)}"')
    assert parse_toml(retyped, model, "file") == parse_toml(text, model, "file")


def test_a_name_that_looks_like_such_a_word_is_kept():
    plan = parse_toml(PLAN.replace("am40", " ASSR ").replace("Fz", "Auto"), Plan, "plan")
    assert (plan.segments[-1].name, plan.montage.reference) == (" ASSR ", "Auto")


def test_words_are_found_in_any_shape_of_field():
    class Shapes(BaseModel):
        several: tuple[Annotated[Literal["left"], Field()] | None, ...]
        pair: tuple[str, Literal["left"]]
        by_name: dict[str, Literal["uV"]] = Field(alias="by-name")
        word_or_text: Literal["left"] | str

    text = 'several = ["Left"]\npair = ["Left", "Left"]\nby-name = { Fz = "UV" }\nword_or_text = "Left"'
    assert parse_toml(text, Shapes, "file").model_dump() == {
        "several": ("left",),
        "pair": ("Left", "left"),
        "by_name": {"Fz": "uV"},
        "word_or_text": "Left",
    }


def test_the_models_themselves_stay_strict():
    with pytest.raises(ValidationError):
        Plan.model_validate(CLEAN.model_dump() | {"artifact": {"method": "Auto"}})


@pytest.mark.parametrize(
    ("right", "typed", "line", "mend"),
    [
        ("duration_s = 1.024", "duraton_s = 1.024", 18, "did you mean 'duration_s'"),
        ("modulation_hz", "Modulation-Hz", 19, "did you mean 'modulation_hz'"),
        ("modulation_hz = 40", "rate = 40", 19, "did you mean 'rate_pps'"),
        ("[montage]", "[montages]", 2, "did you mean 'montage'"),
        ('reference = "Fz"', "alpha = 0.05", 3, "belongs under [detection]"),
        ('["assr"]', '["ASR"]', 20, "did you mean 'assr'"),
        ('["assr"]', '"assr"', 20, "should be a list"),
        ("1.024", "1,024", 18, "decimal point"),
        ("= 40", "= 40 Hz", 19, "the number alone"),
        ("= 40", "= -40", 19, "greater than 0, not -40"),
        ('"Fz"', "Fz", 3, "double quotes"),
        ('"Fz"', "\u201cFz\u201d", 3, "straight quotes"),
        ("duration_s = 1.024\n", "", 16, "'duration_s' is missing"),
        ("modulation_hz = 40\n", "", 16, "needs modulation_hz"),
        ("trigger = 2", "trigger = 2\ntrigger = 3", 13, "each key once"),
        ("trigger = 1\n[[trial.segment]]", "trigger = 1\n[trial.segment]", 7, "write [[trial.segment]]"),
    ],
)
def test_a_slip_gets_its_line_and_its_mend(tmp_path, right, typed, line, mend):
    with pytest.raises(InputError) as refusal:
        loaded(tmp_path, PLAN.replace(right, typed).replace("\n", "\r\n").encode("utf-16"))
    assert f"plan.toml, line {line}: " in str(refusal.value)
    assert mend in str(refusal.value)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PLAN.replace("stille", "Тишина").encode("cp1251"), "line 8: the text is not UTF-8"),
        (PLAN.replace("stille", "安静测试").encode("gb18030"), "line 8: the text is not UTF-8"),
        (PLAN.replace("first", "Tür").encode().replace(b"stille", b"\xe4"), "line 8: the text is not UTF-8"),
        (PLAN.encode().replace(b"stille", b"a\x81"), "line 8: the text is not UTF-8"),
        (
            codecs.BOM_UTF8 + PLAN.replace("stille", "Ruhe ü").encode("cp1252"),
            "line 8: the text is not UTF-8",
        ),
        (PLAN.replace('"Fz"', "\u201cFz\u201d").encode("cp1252"), "line 3: .*straight quotes"),
        (b"\xffBIOSEMI" + bytes(2 << 20), "is a recording"),
        (b"{\\rtf1 [montage]}", "plain text"),
        (b"", "'trial' is missing"),
        (b"a = " + b"[" * 5000, "too deeply nested"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_no_plan_is_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        loaded(tmp_path, content)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.integers(0, len(PLAN)), st.integers(0, 12), st.text("[]\"'=.,#\n \\aé1-{}", max_size=4))
def test_any_mistyping_gives_a_plan_or_one_line(at, cut, typed):
    try:
        outcome = isinstance(parse_toml(PLAN[:at] + typed + PLAN[at + cut :], Plan, "plan"), Plan)
    except InputError as error:
        outcome = str(error).startswith("plan") and "\n" not in str(error)
    assert outcome


# With a cost that grows as the square of the length, each of these takes from minutes to days.
REPEATS = 100_000
ODD_FILES = {
    "blank lines": ("\n" * REPEATS + "x = 1", "line 100001: unknown key 'x'"),
    "spaces": ("x = 1\n" + " " * REPEATS, "line 1: unknown key 'x'"),
    "carriage returns": ("\r" * 5 * REPEATS + "[[trial]", "line 500001: .* is not valid TOML"),
    "escaped quotes": ('x = "' + '\\"' * REPEATS, "line 1: .* is not valid TOML"),
    "spaces before a fault": ("x =" + " " * REPEATS + "?", "line 1: .* is not valid TOML"),
    "a dotted key": ("[[trial]]\n" + "a." * REPEATS + "a = 1", "line 2: a key has over 10 dotted parts"),
    "a dotted table": ("[[" + "'a' . " * REPEATS + "a]]", "line 1: a key has over 10 dotted parts"),
    "a dotted inline key": ("x = { b = 1, " + '"a".' * REPEATS + "a = 1 }", "a key has over 10 dotted parts"),
    "accents": ('x = "' + "\u0301\u0316" * REPEATS + '"', "unknown key 'x'"),
    "a long number": (
        "storage = 0x" + "f" * REPEATS,
        "storage should be a table, not a value too large to show",
    ),
    "deep tables": ("version = " + "{a.a.a.a.a.a.a.a.a = " * 200 + "1" + "}" * 200, "version should be 1"),
    "nobody's home": ('[storage]\nstate_dir = "~no such user/runs"', "no home folder '~no such user'"),
}


@pytest.mark.parametrize("name", ODD_FILES)
def test_check_refuses_an_odd_file_in_one_short_line(tmp_path, capsys, name):
    text, cause = ODD_FILES[name]
    (tmp_path / "odd.toml").write_bytes(text.encode())
    assert main(["check", str(tmp_path / "odd.toml")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(cause, line)
    assert len(line) < 500


def test_many_dots_are_allowed_in_text_and_comments():
    dotted = ".".join("abcdefghijklmnop")
    text = f"# {dotted}, {dotted}\n" + PLAN.replace("am40", f"x, {dotted}")
    assert parse_toml(text, Plan, "plan").segments[-1].name == f"x, {dotted}"
