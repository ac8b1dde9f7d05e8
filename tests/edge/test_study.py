"""A study's table in pandas, R, Excel and Octave; and `import evokd`."""

import json
import os
import shutil
import subprocess
import sys
from datetime import date
from pathlib import Path

import evokd
import mne
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import loadmat

from edge.cli.main import main
from edge.cohort.listing import study_entries
from edge.plans import PlanFile
from hal.files import BdfWriter
from hal.simulated import Schedule, SimulatedAmplifier, Truth, make_head
from tests.tools import tool

PLAN = """[montage]
reference = "Fz"
ipsi = "MaL"
contra = "MaR"
inverted = true
[[trial]]
trigger = 7
[[trial.segment]]
name = "loud one"
duration_s = 0.5
rate_pps = 82
electrode = 11
current_ua = 500
measures = ["abr"]
"""
LISTENERS = {"007": True, "=1+1": False, "Zoë": True}
SCHEDULE = Schedule(24)


def head(responder=True):
    return make_head("long", responder=responder, scale=0.25)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "plan.toml").write_text(PLAN)
    for seed, (name, responder) in enumerate(reversed(LISTENERS.items())):
        (folder / "data" / name).mkdir(parents=True)
        with BdfWriter(folder / "data" / name / "abr.bdf") as writer:
            writer.write(
                SimulatedAmplifier(head(responder), plan(folder), SCHEDULE, 16_384, seed=seed).record()
            )
    (folder / "data" / "007" / "broken.bdf").write_text("not a recording")
    return folder


def plan(folder):
    return PlanFile.load(folder / "plan.toml").plan


def study(folder, name):
    words = ["study", str(folder / "data"), f"--plan={folder / 'plan.toml'}", "-o", str(folder / name)]
    assert main(words) == 1
    return folder / name


def test_the_csv_opens_in_pandas_and_r_and_a_bad_file_stops_nothing(folder, capsys):
    table = pd.read_csv(path := study(folder, "table.csv"))
    assert "broken.bdf is not a BDF" in capsys.readouterr().err
    assert list(table.listener) == ["007", "007", "'=1+1", "Zoë"]
    assert list(table[table.detected].listener) == ["007", "Zoë"]
    assert list(table.error.notna()) == [False, True, False, False]
    assert set(table.dropna(subset="measure")[["electrode", "current_ua", "rate_pps"]].stack()) == {
        11,
        500,
        82,
    }
    shown = "class(detected), class(amplitude_uv), basename(file[2]), listener[4]"
    script = f"with(read.csv(commandArgs(TRUE)), cat({shown}))"
    said = subprocess.check_output(
        [tool("Rscript"), "-e", script, path], env={"LC_ALL": "C.UTF-8", "PATH": "/usr/bin:/bin"}
    )
    assert said.decode() == "logical numeric broken.bdf Zoë"
    assert main(["study", str(folder / "data"), "--plan=none.toml", "-o", str(path)]) == 2
    assert "--force" in capsys.readouterr().err


def test_in_a_workbook_names_stay_text(folder):
    cells = [row[1] for row in openpyxl.load_workbook(study(folder, "table.xlsx"))["conditions"].iter_rows(2)]
    assert [(cell.value, cell.data_type) for cell in cells] == [(name, "s") for name in ("007", *LISTENERS)]


def test_octave_reads_a_study_and_runs_the_example_on_a_recording(folder):
    source = [str(folder / "data" / "Zoë" / "abr.bdf"), f"--plan={folder / 'plan.toml'}"]
    assert main(["export", *source, "-o", str(folder / "one.mat")]) == 0
    shutil.copy(Path(__file__).parents[2] / "docs" / "clients" / "read_results.m", folder)
    script = "load table.mat; printf('%s %d\\n', conditions.listener{4}, sum(conditions.detected));"
    script += "read_results('one.mat')"
    assert list(loadmat(study(folder, "table.mat"), simplify_cells=True)["conditions"]["listener"])[
        1:
    ] == list(LISTENERS)
    said = subprocess.check_output(
        [tool("octave-cli"), "--quiet", "--norc", "--eval", script], cwd=folder
    ).decode()
    assert said.startswith("Zoë 2\nloud one, abr: DETECTED")
    assert "loud one on MaR" in said


def test_a_list_from_a_spreadsheet_gives_listeners_plans_and_columns_of_its_own(folder):
    lines = [
        "sep=;",
        "File;Listener;plan;Group",
        "data\\Zoë\\abr.bdf;P1;plan.toml;child",
        ";;;",
        "gone.bdf;P2;plan.toml;",
    ]
    (folder / "list.csv").write_text("\r\n".join(lines), "cp1252")
    with pytest.warns(UserWarning, match="gone.bdf"):
        table = evokd.analyze_study(folder / "list.csv", table="estimates")
    assert table[["listener", "Group", "detected"]].to_numpy().tolist() == [["P1", "child", True]] * 2 + [
        ["P2", "", False]
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("listener\nS1", "no column named file"),
        ("file,age,age\na.bdf,1,2", "two columns named 'age'"),
        ("file,listener\n,S1", "row 2"),
        ("file\na.bdf\na.bdf", "twice"),
        ("file,electrode\na.bdf,3", "'electrode' is one that evokd fills in"),
        ("file", "no recordings"),
    ],
)
def test_a_slip_in_a_list_is_named(text, cause, tmp_path):
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(evokd.InputError, match=cause):
        evokd.analyze_study(tmp_path / "list.csv", "abr-with-controls")


@pytest.mark.parametrize(
    ("files", "listeners"),
    [
        (["S1.bdf", "S2.bdf"], ["S1", "S2"]),
        (["S1/eeg/a.bdf", "S2/eeg/a.bdf"], ["S1", "S2"]),
        (["sub-03_task-abr_run-1.bdf", "sub-03_task-abr_run-2.bdf"], ["sub-03"]),
        (["ses-1/sub-03_task-abr.bdf", "ses-2/sub-03_task-abr.bdf"], ["sub-03", "sub-03"]),
        (["S01/abr_sub-threshold.bdf", "S02/abr_sub-threshold.bdf"], ["S01", "S02"]),
        (["sub-CI-01.bdf", "sub-CI-02.bdf"], ["sub-CI-01", "sub-CI-02"]),
        (["sub-CI_01.bdf", "sub-CI_02.bdf"], ["sub-CI_01", "sub-CI_02"]),
        (["sub-40Hz_anna.bdf", "sub-40Hz_ben.bdf"], ["sub-40Hz_anna", "sub-40Hz_ben"]),
        (["sub-study/S0/abr.bdf", "sub-study/S1/abr.bdf"], ["S0", "S1"]),
        (["sub-2024/anna/abr.bdf", "sub-2024/ben/abr.bdf"], ["anna", "ben"]),
        (["a/sub-01/eeg/sub-01_eeg.bdf", "b/sub-01/eeg/sub-01_eeg.bdf"], ["a/sub-01", "b/sub-01"]),
        (["adults/S01.bdf", "children/S02.bdf"], ["adults/S01", "children/S02"]),
        (["S01/a.bdf", "S01/b.bdf", "007/a.bdf", "007/b.bdf"], ["S01", "007"]),
        (["anna/34Hz.bdf", "anna/37.5 Hz.bdf", "ben/abr_part1.bdf", "ben/abr_part2.bdf"], ["anna", "ben"]),
        (["S01_run1.bdf", "S01_run2.bdf", "S02_run1.bdf", "S02_pre.bdf"], ["S01", "S02", "S02_pre"]),
        (["S01/37Hz.bdf", "S01/40Hz.bdf"], ["S01"]),
        (["CI1/anna_run1.bdf", "CI1/anna_run2.bdf", "CI1/ben_run1.bdf"], ["CI1/anna", "CI1/ben"]),
        (["data/run1.bdf", "data/run2.bdf"], ["run1", "run2"]),
    ],
)
def test_a_listener_is_named_by_what_sets_a_file_apart(files, listeners):
    assert [each.listener for each in study_entries(files, join=True)] == listeners


def test_a_listeners_files_join_in_natural_order(tmp_path):
    for name in ("part10.bdf", "part2.bdf", "._part2.bdf", "notes.txt"):
        (tmp_path / f"{name}".replace("part", "sub-1_part")).touch()
    (entry,) = study_entries([tmp_path], join=True)
    assert [path.name for path in entry.paths] == ["sub-1_part2.bdf", "sub-1_part10.bdf"]


@pytest.mark.parametrize("as_raw", [False, True])
def test_a_data_frame_an_evoked_and_a_cleaned_raw_hold_the_true_response(folder, as_raw):
    path = folder / "data" / "Zoë" / "abr.bdf"
    analysed = evokd.analyze(mne.io.read_raw(path, verbose=False) if as_raw else path, folder / "plan.toml")
    assert list(analysed.to_data_frame().detected) == [True]
    evoked = analysed.to_evokeds()["loud one/abr"].pick("MaR").crop(0.0015, 0.006)
    true_uv = Truth(head(), plan(folder), SCHEDULE).pulse_waveform_uv("loud one", "MaR", evoked.times)
    # It is turned so that wave V points up, and band-passed.
    assert np.corrcoef(evoked.data[0], -true_uv)[0, 1] > 0.9
    assert np.ptp(evoked.data) * 1e6 == pytest.approx(np.ptp(true_uv), rel=0.3)
    raw = analysed.to_raw().crop(0.05)
    assert list(mne.find_events(raw, verbose=False)[:, 2]) == [7] * 24
    assert np.ptp(raw.copy().crop(6, 6.3).get_data("MaL", units="uV")) < 40


def test_a_users_own_protocol_file_is_named_in_one_line(tmp_path):
    (tmp_path / "protocol.py").write_text("levels = 3")
    done = subprocess.run(
        [sys.executable, "-c", "import evokd"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stderr.splitlines()[-1].startswith(f"ImportError: {tmp_path / 'protocol.py'} hides")


def test_files_and_stored_runs_are_analysed_and_reported_without_what_only_linux_has(
    folder, daemon, tmp_path
):
    with daemon.client() as client:
        run = client.start(plan(folder))
        client.stop()
    source = [str(folder / "data" / "Zoë" / "abr.bdf"), f"--plan={folder / 'plan.toml'}"]
    commands = [
        ["analyze", *source],
        ["study", *source],
        ["report", *source],
        ["export", *source, "-o", "a.bdf"],
    ]
    commands += [["report", run, f"--state-dir={daemon.state_dir}"], ["inspect", source[0]]]
    script = """import json, os, select, signal, sys
import numba, scipy.signal, zmq  # libraries choose for themselves, by sys.platform
sys.modules.update(dict.fromkeys(["fcntl", "resource", "pwd", "grp", "termios"]))
for name in "getuid pread pwrite statvfs fdatasync posix_fadvise setsid sched_getaffinity O_DIRECTORY".split():
    delattr(os, name)
del select.poll, signal.SIGKILL
import evokd
from edge.cli.main import main
sys.exit(max(map(main, json.loads(sys.argv[1]))))"""
    done = subprocess.run(
        [sys.executable, "-c", script, json.dumps(commands)], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "DETECTED" in done.stdout


def touched(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return [folder / name for name in names]


@pytest.mark.parametrize(
    "names",
    [
        ("r.vhdr", "r.eeg", "r.vmrk"),
        ("r.SET", "r.FDT"),
        ("r.cdt", "r.cdt.dpa"),
        ("r.dat", "r.dap"),
        ("r.eeg",),
    ],
)
def test_a_recording_in_several_files_is_listed_once(names, tmp_path):
    files = touched(tmp_path, *names)
    for sources in ([tmp_path], [tmp_path / "*"], files):
        assert [each.paths for each in study_entries(sources, join=True)] == [(files[0],)]


@pytest.mark.parametrize("naming", ["neuromag", "bids"])
def test_a_split_fif_is_listed_once_but_files_that_a_user_numbered_are_not(naming, tmp_path):
    raw = mne.io.RawArray(np.zeros((2, 300_000)), mne.create_info(2, 1000, "eeg"), verbose="error")
    parts = raw.save(tmp_path / "a_eeg.fif", split_size="2MB", split_naming=naming, verbose="error")
    assert len(parts) > 2
    numbered = [raw.save(tmp_path / name, verbose="error")[0] for name in ("b-1.fif", "b.fif")]
    assert [each.paths[0] for each in study_entries([tmp_path], join=False)] == [parts[0], *numbered]


@pytest.mark.parametrize(
    "files",
    [
        ["child/S0/abr.bdf", "child/S1/abr.bdf", "adult/S2/abr.bdf"],
        ["pre/S01.bdf", "pre/S02.bdf", "post/S01.bdf"],
        ["day1/anna.bdf", "day1/ben.bdf", "day2/cleo.bdf"],
        ["2024/1.bdf", "2024/2.bdf", "2025/1.bdf"],
        ["CI1/S01_run1.bdf", "CI1/S02_run2.bdf", "CI2/S03_run1.bdf"],
    ],
)
def test_files_are_not_joined_on_a_guess(files):
    with pytest.raises(evokd.InputError, match="name the listeners in a list"):
        study_entries(files, join=True)


def test_a_numbered_folder_does_not_give_two_listeners_one_name():
    entries = study_entries(["1/S01.bdf", "1/S02.bdf", "2/abr.bdf"], join=False)
    assert [each.listener for each in entries] == ["1/S01", "1/S02", "2"]


@pytest.mark.parametrize("join", [False, True])
@pytest.mark.parametrize(
    ("file", "is_misfiled"),
    [
        ("S01/S02_abr.bdf", True),
        ("P_07/pre/p_08.bdf", True),
        ("adults/S01/abr_S02.bdf", True),
        ("S01/s01_abr.bdf", False),
        ("S01/L70.bdf", False),
        ("S01/S2.bdf", False),
        ("S01/S01_S02.bdf", False),
    ],
)
def test_a_file_in_another_listeners_folder_gets_no_result(file, is_misfiled, join):
    entry, other = study_entries([file, "S09/abr.bdf"], join)
    assert ("lies in the folder" in entry.fault, other.fault) == (is_misfiled, "")


def test_a_plan_that_gives_each_file_its_own_trial_shows_that_they_belong_together():
    segment = {"duration_s": 1, "modulation_hz": 40, "measures": ["assr"]}
    trials = [
        {"file": f"*{name}*", "trigger": 1, "segment": [segment | {"name": name}]}
        for name in ("soft", "loud")
    ]
    by_file = PlanFile(evokd.Plan.model_validate({"trial": trials}))
    for files in (
        ["anna/soft.bdf", "anna/loud.bdf", "ben/soft.bdf"],
        ["sub-1_task-soft.bdf", "sub-1_task-loud.bdf", "sub-2_task-soft.bdf"],
    ):
        assert [len(each.paths) for each in study_entries(files, True, by_file)] == [2, 1]


def workbook(path, rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the study"])
    sheet = book.create_sheet("list")
    for row in rows:
        sheet.append(row)
    change(sheet)
    book.save(path)
    return path


def test_a_workbook_is_read_as_its_cells_show(tmp_path):
    def change(sheet):
        sheet.merge_cells("C3:C4")
        sheet["C3"].number_format = "000"

    rows = [
        ["A title"],
        [None, "File", "Listener", "level_db", "seen"],
        [None, "a.bdf", 7, 0.1 + 0.2, date(2024, 5, 6)],
    ]
    rows += [[None, "b.bdf", None, -10, True], [], [None, " c.bdf ", "Zoë"]]
    entries = study_entries([workbook(tmp_path / "list.XLSX", rows, change)], join=False)
    assert [(each.paths[0].name, each.listener, *each.own_columns.values()) for each in entries] == [
        ("a.bdf", "007", "0.3", "2024-05-06"),
        ("b.bdf", "007", "-10", "TRUE"),
        ("c.bdf", "Zoë", "", ""),
    ]


def test_a_workbook_that_cannot_be_trusted_is_refused(tmp_path):
    (tmp_path / "text.xlsx").write_text("file\na.bdf")
    rows = [["file", "listener"], ["a.bdf", "S1"]]
    for path, cause in [
        (workbook(tmp_path / "a.xlsx", [*rows, ["b.bdf", "=B2"]]), "cell B3: its formula has no result"),
        (workbook(tmp_path / "b.xlsx", [*rows, ["b.bdf", "#N/A"]]), "cell B3"),
        (
            workbook(tmp_path / "c.xlsx", rows, lambda sheet: sheet.parent.copy_worksheet(sheet)),
            "hide all but one",
        ),
        (workbook(tmp_path / "d.xlsx", rows[1:]), "no column named file"),
        (tmp_path / "text.xlsx", "isn't an Excel workbook"),
        (tmp_path / "gone.xlsx", "check the path"),
        (tmp_path / "list.ods", "save it as .xlsx or as CSV"),
    ]:
        with pytest.raises(evokd.InputError, match=cause):
            study_entries([path], join=False)


def test_naming_the_listeners_takes_work_in_step_with_their_number(monkeypatch):
    calls, abspath = [], os.path.abspath
    monkeypatch.setattr("os.path.abspath", lambda path: calls.append(path) or abspath(path))
    assert len(study_entries([f"data/S{number}/abr.bdf" for number in range(200)], join=True)) == 200
    assert 200 <= len(calls) < 200 * 20


@pytest.mark.parametrize("pattern", ["S0*/*.bdf", "S0*"])
def test_a_lists_patterns_and_text_are_read_wherever_it_lies(pattern, tmp_path):
    listing, *files = touched(tmp_path / "study [1]", "list.csv", "S01/a.bdf", "S02/a.bdf")
    listing.write_bytes(f"file,note\n{pattern},#1 Müller".encode("cp1252"))
    entries = study_entries([listing], join=False)
    assert [(each.paths[0], each.own_columns["note"]) for each in entries] == [
        (at, "#1 Müller") for at in files
    ]


def test_a_lists_columns_outlast_fields_that_the_table_leaves_out(folder, tmp_path):
    (tmp_path / "list.csv").write_text(
        f"file,method,origin\n{folder / 'data' / '007' / 'abr.bdf'},round window,Leuven"
    )
    table = evokd.analyze_study(tmp_path / "list.csv", folder / "plan.toml", table="peaks")
    assert set(zip(table["method"], table["origin"], table["error"], strict=True)) == {
        ("round window", "Leuven", "")
    }


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["7", "-3.5", ""], [7, -3.5, None]),
        (["0", "-10.0", "0.05"], [0, -10, 0.05]),
        *(
            (["1", "2", text], ["1", "2", text])
            for text in ["007", "1.10", "-0", "1e3", "nan", "٣", "1234567890123456", "-1+2"]
        ),
    ],
)
def test_a_lists_column_is_numbers_only_if_no_cell_changes(cells, values, tmp_path):
    rows = [f"gone{number}.bdf,{cell}" for number, cell in enumerate(cells)]
    (tmp_path / "list.csv").write_text("\n".join(["file,gain_db", *rows]), "utf-8")
    for name in "study.xlsx", "study.csv":
        main(["study", str(tmp_path / "list.csv"), "--plan=abr-with-controls", "-o", str(tmp_path / name)])
    assert [cell.value for cell in openpyxl.load_workbook(tmp_path / "study.xlsx").active["C"][1:]] == values
    if values != cells:
        assert pd.read_csv(tmp_path / "study.csv").gain_db.sum() == sum(filter(None, values))
