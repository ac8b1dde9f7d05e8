"""The command that shows how the figures depend on a tuned constant."""

import pkgutil
import re

import pytest

from edge.studies.tuning.__main__ import comparison
from edge.studies.tuning.constants import ENGINE, Tuned, tuned_constants
from edge.studies.tuning.patched import in_child, kernel_files
from edge.studies.validation import STUDIES
from edge.studies.validation.study import Figure


def test_every_tuned_constant_is_found_and_has_a_study():
    constants = list(tuned_constants())
    for path in ENGINE.rglob("*.py"):
        module = ".".join(path.relative_to(ENGINE).with_suffix("").parts)
        marks = re.findall(r"#.*\btuned\b", path.read_text(), re.IGNORECASE)
        assert len(marks) <= sum(each.module == module for each in constants), module
    for constant in constants:
        assert set() < set(constant.studies()) <= STUDIES.keys(), constant


@pytest.mark.parametrize(
    ("name", "value", "others"),
    [
        ("_BINS", "5", ("2", "10")),
        ("_SHARE", "0.7", ("0.35", "0.85")),
        ("_RATIO", "1.3", ("1.15", "2.6")),
        ("_WIDTHS_MS", "(0.6, 1.5)", ("(0.3, 0.75)", "(1.2, 3.0)")),
    ],
)
def test_other_values_keep_their_kind(name, value, others):
    assert Tuned("module", name, value).other_values() == others


def test_only_the_figures_that_changed_are_shown():
    same, flags = Figure("same", "median")(1.0), Figure("flags", "share")
    lines = comparison("study", {"as it is": [same, flags(0)], "2": [same, flags(1)]})
    assert [" ".join(line.split()) for line in lines] == [
        "study: 1 of 2 figures changed",
        "as it is 2",
        "0/1 1/1 flags",
    ]


def test_a_patched_value_reaches_a_module_that_imports_it_by_name():
    constant = next(each for each in tuned_constants() if each.name == "OVER_PULSE_CHANGES")
    name = "edge.engine.measures.acfr:OVER_PULSE_CHANGES"
    assert in_child((constant, "3 * VALUE"), pkgutil.resolve_name, name) == 3 * pkgutil.resolve_name(name)


def test_kernels_that_hold_a_constant_are_kept_out_of_the_cache():
    assert ENGINE / "input" / "ring_kernels.py" in kernel_files("FLOAT_RAIL_UNITS")
