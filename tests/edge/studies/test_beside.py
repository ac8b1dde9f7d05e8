"""`evokd validate --beside`, with this checkout and with altered stand-ins as the other version."""

import json
from pathlib import Path

import pytest

from edge.cli.main import main
from edge.studies.validation import CPU_TIME, beside, protocols
from edge.studies.validation.study import Figure, ratio_of_sums, tabulate

ROOT = Path(__file__).parents[3]
ENGINE_THAT = """
import os

print("a stray line")

def warm_up():
    pass

class Engine:
    def __init__(self, plan, signal):
        pass

    def push(self, block):
        {}
"""


def validate(checkout, *studies):
    return main(["validate", *studies, "--quick", "--jobs", "1", "--json", "--beside", str(checkout)])


def checkout_with(folder, engine_source):
    (folder / "edge" / "engine").mkdir(parents=True)
    (folder / "edge" / "__init__.py").touch()
    (folder / "edge" / "engine" / "__init__.py").write_text(engine_source)
    (folder / "protocol").symlink_to(ROOT / "protocol")
    return folder


def refusal(checkout, capsys):
    assert validate(checkout, "sounds") == 2
    printed = capsys.readouterr()
    (line,) = (each for each in printed.err.splitlines() if not each.startswith("validating"))
    assert str(checkout) in line
    assert not printed.out
    return line


def test_this_version_beside_itself_gives_every_row_twice(capsys):
    assert validate(ROOT, "rigs-assr", "meegkit") == 0
    printed = capsys.readouterr()
    *rows, cpu = (row for row in json.loads(printed.out)["rows"] if row["study"] == "rigs-assr")
    paired = [row for row in rows if row["method"] != "ideal observer"]
    assert len(rows) - len(paired) == 1
    assert len(paired) >= 6
    for ours, theirs in zip(paired[::2], paired[1::2], strict=True):
        assert ours["method"] == "auto"
        assert theirs == ours | {"method": "beside", "at_most": None, "at_least": None, "met": None}
    assert (cpu["label"], cpu["at_most"]) == (CPU_TIME.label, 1)
    assert "meegkit: this study can't run another version's engine" in printed.err
    assert "rigs-assr" not in printed.err


def test_a_path_that_holds_no_evokd_is_refused(tmp_path, capsys):
    assert "is not a folder" in refusal(tmp_path / "missing", capsys)
    assert "is not a checkout of evokd" in refusal(tmp_path, capsys)


@pytest.mark.parametrize(
    ("source", "said"),
    [
        ("import a_lost_library", "failed to start: ModuleNotFoundError: No module named 'a_lost_library'"),
        (ENGINE_THAT.format("os._exit(7)"), "stopped: it ended with status 7"),
        (ENGINE_THAT.format("raise ValueError('no good')"), "stopped: ValueError: no good"),
    ],
    ids=["on import", "silently", "on a block"],
)
def test_an_engine_that_dies_ends_the_command_with_one_line(source, said, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("edge.studies.validation.THIS_CHECKOUT", tmp_path)  # a real engine is slow to start
    assert refusal(checkout_with(tmp_path, source), capsys).endswith(said)


def test_keys_that_a_version_doesnt_know_are_left_out_and_other_faults_are_not():
    plan = protocols.assr()
    fields = plan.model_dump(exclude_unset=True) | {"later_table": {"key": 1}}
    fields["trial"][1]["segment"][0]["later_key"] = 2
    assert beside._known_part(fields) == plan
    with pytest.raises(SystemExit, match=r"refuses a plan, at artifact\.method"):
        beside._known_part(fields | {"artifact": {"method": "later"}})


def test_the_other_version_follows_each_method_and_is_bound_by_no_target():
    figure, theirs_alone = Figure("error", "mean", at_most=1), Figure("warned of", "share", at_most=0.2)
    theirs = [each._replace(beside=True) for each in (figure(2), figure(3, "anchor"), theirs_alone(1))]
    rows = tabulate("study", [*theirs, figure(0), figure(1, "anchor")])
    assert [(row.method, row.value, row.met) for row in rows] == [
        ("auto", 0, True),
        ("beside", 2, None),
        ("anchor", 1, None),
        ("beside, anchor", 3, None),
        ("beside", 1, None),
    ]


def test_the_cpu_row_divides_the_totals_so_that_a_long_case_counts_for_more():
    (row,) = tabulate("study", ratio_of_sums(CPU_TIME, [(2, 1), (4, 9)]))
    assert (row.value, row.met, row.interval[0]) == (pytest.approx(0.6), True, 0)
