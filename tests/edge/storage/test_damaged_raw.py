"""Whatever is missing or cut from a run's raw data is named by everything that reads it."""

import json
import math
import os
import shutil

import numpy as np
import pytest

from edge.cli.main import main
from edge.daemon.run import Run
from edge.engine import Continuity
from edge.storage.writer import RunWriter, new_run_file
from protocol import Block, Plan
from tests.edge.daemon.rig import PLAN, cut, tone

RAW_FILES = ["raw-001.bdf", "raw-002.bdf", "raw.jsonl", "raw.exact"]


def record(state_dir, blocks, stop_recording_after=None):
    plan = Plan.model_validate(PLAN)
    writer = RunWriter(state_dir, new_run_file("1", plan, "", {}), pytest.fail)
    run = Run("1", plan, math.inf, writer, signal=False, record=True)
    continuity = Continuity()
    for count, block in enumerate(blocks):
        run.push(block, continuity.check(block))
        if count == stop_recording_after:
            run.recorder.close()
    run.finish()
    assert writer.wait(30)
    return writer.folder


@pytest.fixture(scope="module")
def whole_run(tmp_path_factory):
    """Integers with two gaps, and then floats, which take a second BDF and the exact file."""
    first, second = cut(tone(12), 512), tone(8, seed=1)
    floats = Block(second.stream, 0, second.samples.astype(np.float32), second.status)
    return record(tmp_path_factory.mktemp("state"), [*first[:5], *first[6:15], *first[16:], floats])


@pytest.fixture(params=["as stored now", "as the first release stored it"])
def folder(request, whole_run, tmp_path):
    copy = shutil.copytree(whole_run, tmp_path / "copy")
    if "first release" in request.param:
        fields = json.loads((copy / "run.json").read_text())
        for later_key in ("file_bytes", "order", "commit", "file_crc32", "checksum"):
            del fields[later_key]
        (copy / "raw.checksums").unlink()
        (copy / "run.json").write_text(json.dumps(fields))
    return copy


def reanalysed(folder, capsys):
    assert main(["runs", "reanalyze", str(folder), "--json"]) == 0
    results = json.loads(capsys.readouterr().out)
    return results, {warning["code"]: warning["message"] for warning in results["warnings"]}


def test_a_whole_run_has_nothing_to_report(folder, capsys):
    assert reanalysed(folder, capsys)[0] == json.loads((folder / "results.json").read_text())["results"]


@pytest.mark.parametrize("name", RAW_FILES)
@pytest.mark.parametrize("kept_share", [None, 0.0, 0.3, 0.8])
def test_a_missing_or_cut_file_is_named_and_the_rest_is_still_analysed(folder, capsys, name, kept_share):
    path = folder / name
    path.unlink() if kept_share is None else os.truncate(path, int(kept_share * path.stat().st_size))
    results, warnings = reanalysed(folder, capsys)
    assert f"{name} is " in warnings["run_damaged"]
    assert ("reanalysis_cut_short" in warnings) == name.endswith(".bdf")
    assert results["estimates"][0]["amplitude_uv"] == pytest.approx(5.0, abs=0.3)
    assert results["estimates"][0]["epochs"] >= (7 if name.endswith(".bdf") else 17)


def test_a_run_with_no_samples_left_is_refused_and_not_called_unrecorded(folder, capsys):
    for path in folder.glob("*.bdf"):
        path.unlink()
    assert main(["runs", "reanalyze", str(folder)]) == 2
    assert "raw-001.bdf is missing" in capsys.readouterr().err


def test_a_report_and_an_export_say_so_too(folder, tmp_path, capsys):
    (folder / "raw-002.bdf").unlink()
    (tmp_path / "plan.toml").write_text('[[trial]]\ntrigger = 1\nsegment = [{name = "t", duration_s = 1}]')
    assert main(["export", str(folder), "-o", str(tmp_path / "clean.bdf")]) == 0
    assert "raw-002.bdf is missing" in capsys.readouterr().err
    assert (
        main(["report", str(folder), "--plan", str(tmp_path / "plan.toml"), "-o", str(tmp_path / "r.html")])
        == 0
    )
    assert "raw-002.bdf is missing" in (tmp_path / "r.html").read_text()


def test_a_recording_that_stopped_before_its_run_did_says_how_much_it_lacks(tmp_path, capsys):
    folder = record(tmp_path, cut(tone(12), 1024), stop_recording_after=8)
    assert "lack 4 s of the 13.0 s" in reanalysed(folder, capsys)[1]["reanalysis_cut_short"]
