"""Files of different formats as one recording, and copies among a study's files. All are constructed."""

import csv
import io
import shutil

import evokd
import numpy as np
import pytest

from edge.cli.main import main
from protocol.provenance import this_evokd
from tests.edge.recordings import labs
from tests.hal.files import foreign

RATE_HZ, TRIALS = 1024, 9
ONSETS = 200 + 1200 * np.arange(TRIALS)
TRIGGERS = [(onset, 1) for onset in ONSETS.tolist()]
PLAN = """[montage]
channels = ["MaL", "MaR"]
[epochs]
reject_fraction = 0
[[trial]]
trigger = 1
[[trial.segment]]
name = "tone"
duration_s = 1.0
modulation_hz = 40
source = "acoustic"
measures = ["assr"]
"""


@pytest.fixture
def plan(tmp_path):
    (tmp_path / "plan.toml").write_text(PLAN)
    return tmp_path / "plan.toml"


def mastoids_uv(seed, response_uv=1.0):
    """(2, 11 s). The right mastoid's response is three times the left one's."""
    values_uv = np.random.default_rng(seed).normal(0, 1, (2, 11 * RATE_HZ))
    tone_uv = response_uv * np.cos(2 * np.pi * 40 * np.arange(RATE_HZ) / RATE_HZ)
    for onset in ONSETS:
        values_uv[:, onset : onset + RATE_HZ] += np.outer([1, 3], tone_uv)
    return values_uv


def biosemi(path, values_uv, idle=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    words = labs.status(values_uv, ONSETS / RATE_HZ, rate_hz=RATE_HZ) ^ np.uint32(idle)
    return labs.write_bdf(path, values_uv, labs.line("Status", words, rate_hz=RATE_HZ), rate_hz=RATE_HZ)


def exported(write, folder, values_uv, names=("MaL", "MaR"), rate_hz=RATE_HZ):
    folder.mkdir(parents=True, exist_ok=True)
    return write(folder, values_uv, rate_hz, list(names), TRIGGERS)


def study(capfd, *words):
    capfd.readouterr()
    code = main(["study", *map(str, words)])
    return code, list(csv.DictReader(io.StringIO(capfd.readouterr().out)))


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (2, 0, 1), (3, 0), (0, 3)], ids=str)
def test_files_of_different_formats_join_in_any_order(order, tmp_path, plan):
    writers = [
        lambda: biosemi(tmp_path / "a.bdf", mastoids_uv(0), idle=0xFF00),
        lambda: exported(foreign.brainvision, tmp_path, mastoids_uv(1)[::-1], ["MAR", "mal"]),
        lambda: exported(
            foreign.xdf, tmp_path, mastoids_uv(2)[[0, 0, 1]] * [[0], [1], [1]], ["Oz", "MaL", "MaR"]
        ),
        lambda: exported(foreign.fif, tmp_path, mastoids_uv(3), rate_hz=RATE_HZ * (1 + 2e-6)),
    ]
    results = evokd.analyze_file([writers[number]() for number in order], plan)
    found = {each.channel.lower(): (each.amplitude_uv, each.epochs) for each in results.estimates}
    assert [found["mal"][0], found["mar"][0]] == pytest.approx([1, 3], abs=0.05)
    assert found["mal"][1] == TRIALS * len(order)
    assert labs.warnings(results).keys() - {"stream_restarted"} == (
        {"channel_left_out"} if 2 in order else set()
    )


def test_a_file_that_lacks_a_planned_channel_is_named(tmp_path, plan):
    files = [
        biosemi(tmp_path / "a.bdf", mastoids_uv(0)),
        exported(foreign.xdf, tmp_path, mastoids_uv(1), ["MaL", "Oz"]),
    ]
    for given in files, files[::-1]:
        with pytest.raises(evokd.InputError, match=r"rec\.xdf has no channel 'MaR'"):
            evokd.analyze_file(given, plan)


def test_a_cut_copy_and_an_export_are_refused_beside_their_original(tmp_path, plan):
    original = biosemi(tmp_path / "a.bdf", mastoids_uv(0))
    (tmp_path / "cut.bdf").write_bytes(original.read_bytes()[:-100])
    for copy in tmp_path / "cut.bdf", exported(foreign.brainvision, tmp_path, 2 * mastoids_uv(0)):
        with pytest.raises(evokd.InputError, match="hold the same samples"):
            evokd.analyze_file([copy, original], plan)


def test_shared_noise_is_a_warning_only_where_the_plan_keeps_the_files_apart(tmp_path):
    files = [biosemi(tmp_path / f"{size}.bdf", mastoids_uv(0, size)) for size in (1, 2)]
    plan = labs.plan(labs.TONE, labs.TONE)
    for trial, file in zip(plan["trial"], files, strict=True):
        trial |= {"trigger": 1, "file": file.name}
    assert "same_samples" in labs.warnings(evokd.analyze_file(files, plan))
    shutil.copy(*files)
    with pytest.raises(evokd.InputError, match="hold the same samples"):
        evokd.analyze_file(files, plan)


@pytest.mark.parametrize("join", [[], ["--join"]])
def test_one_recording_under_two_names_gives_neither_a_result(join, tmp_path, plan, capfd):
    biosemi(tmp_path / "S01" / "a.bdf", mastoids_uv(0))
    exported(foreign.brainvision, tmp_path / "S02", 1.5 * mastoids_uv(0))
    biosemi(tmp_path / "S03" / "a.bdf", mastoids_uv(1))
    code, rows = study(capfd, tmp_path, "--plan", plan, *join)
    assert (code, [row["detected"] for row in rows]) == (1, ["FALSE", "FALSE", "TRUE"])
    assert ["under the names 'S01', 'S02'" in row["error"] for row in rows] == [True, True, False]
    assert {row["evokd_version"] for row in rows} == {this_evokd().version}


def test_of_one_listeners_copies_the_fullest_counts_once_for_each_plan(tmp_path, plan, capfd):
    original = biosemi(tmp_path / "whole.bdf", mastoids_uv(0))
    (tmp_path / "cut.bdf").write_bytes(original.read_bytes()[:-100])
    shutil.copy(plan, tmp_path / "other.toml")
    (tmp_path / "list.csv").write_text(
        "file,listener,plan\ncut.bdf,S1\nwhole.bdf,S1\nwhole.bdf,S1,other.toml"
    )
    _, rows = study(capfd, tmp_path / "list.csv", "--plan", plan)
    assert [row["detected"] for row in rows] == ["FALSE", "TRUE", "TRUE"]
    assert "would count twice" in rows[0]["error"]


@pytest.mark.parametrize("derivative", ["cleaned", "EEGLAB"])
def test_an_original_that_declares_its_filters_is_preferred_to_a_derivative(
    derivative, tmp_path, plan, capfd
):
    original = biosemi(tmp_path / "original.bdf", mastoids_uv(0))
    content = bytearray(original.read_bytes())
    prefiltering = 256 + 136 * int(content[252:256])  # the first channel's field
    content[prefiltering : prefiltering + 80] = b"HP:DC; LP:208 Hz".ljust(80)
    original.write_bytes(content)
    if derivative == "cleaned":
        copy = tmp_path / "a.bdf"
        assert main(["export", str(original), "--plan", str(plan), "-o", str(copy)]) == 0
    else:
        copy = exported(foreign.eeglab, tmp_path, 0.9 * mastoids_uv(0))
    (tmp_path / "list.csv").write_text(f"file,listener\n{copy},S1\n{original},S1")
    _, rows = study(capfd, tmp_path / "list.csv", "--plan", plan)
    assert [f"only {original} was analysed" in row["error"] for row in rows] == [True, False]


def test_a_bids_tree_joins_runs_but_not_sessions_tasks_or_copies(tmp_path, plan, capfd):
    names = [
        "01_ses-a_task-assr_run-1",
        "01_ses-a_task-assr_run-2",
        "01_ses-a_task-rest",
        "01_ses-b_task-assr",
    ]
    for seed, name in enumerate([*names, "02_ses-a_task-assr"]):
        folder = tmp_path / f"sub-{name[:2]}" / name[3:8] / "eeg"
        biosemi(folder / f"sub-{name}_eeg.bdf", mastoids_uv(seed, response_uv=seed // 2 + 1))
    for copies in "derivatives/clean", "sourcedata":
        shutil.copytree(tmp_path / "sub-01", tmp_path / copies / "sub-01")
    biosemi(folder / "sub-03_ses-a_task-assr_eeg.bdf", mastoids_uv(9))
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-01\t7\nsub-02\tn/a\n")
    code, rows = study(capfd, tmp_path, "--plan", plan, "--join", "--table", "estimates")
    assert code == 1
    assert "lies in the folder sub-02" in rows[-1]["error"]
    shown = ["listener", "participant_age", "session", "task", "run", "epochs"]
    left = [row for row in rows if row["channel"] == "MaL"]
    assert [[row[name] for name in shown] for row in left] == [
        ["sub-01", "7", "a", "assr", "1; 2", "18"],
        ["sub-01", "7", "a", "rest", "", "9"],
        ["sub-01", "7", "b", "assr", "", "9"],
        ["sub-02", "", "a", "assr", "", "9"],
    ]
    assert [float(row["amplitude_uv"]) for row in left] == pytest.approx([1, 2, 2, 3], abs=0.06)
