"""One changed byte in any of a run's files is named by everything that reads the run."""

import json
import math
import shutil
from contextlib import contextmanager

import msgpack
import numpy as np
import pytest

from edge.cli.main import main
from edge.daemon.archivist import Archivist
from edge.daemon.run import Run
from edge.daemon.stimulation import LOG_NAME
from edge.engine import Continuity
from edge.fitting.saving import save
from edge.storage.raw import RawWriter
from edge.storage.raw_checksums import parts_match, read_raw_checksums, recording_damage
from edge.storage.store import RunStore
from edge.storage.stored_run import StoredRun
from edge.storage.writer import RunWriter, new_run_file
from hal.stimulator.controller import LATCH_NAME
from hal.stimulator.twitches import TWITCHES_NAME
from protocol import Block, Plan
from protocol.checksum import with_checksum
from protocol.provenance import this_evokd
from tests.edge.daemon.rig import AMPLITUDE_UV, PLAN_WITH_WAVEFORM, cut, tone, wait_until
from tests.edge.fitting.scripted import begin, finish

RUN = "20260302-120000-000000"
EVERY_RUNS_FILES = ["run.json", "results.json", "history.jsonl", "events.jsonl", "pictures.msgpack"]
RAW_FILES = ["raw-001.bdf", "raw-002.bdf", "raw.exact", "raw.jsonl", "raw.checksums"]
FILES = {
    "finished": [*EVERY_RUNS_FILES, *RAW_FILES],
    "interrupted": [*EVERY_RUNS_FILES, *RAW_FILES, "results.synced.json"],
}
EACH_FILE = [(state, name) for state, names in FILES.items() for name in names]


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """One run as a crash would have left it, and once it had finished. Its last BDF record is half full."""
    plan, state_dir = Plan.model_validate(PLAN_WITH_WAVEFORM), tmp_path_factory.mktemp("finished")
    writer = RunWriter(state_dir, new_run_file(RUN, plan, "Zoë", {}), pytest.fail)
    run, continuity = Run(RUN, plan, math.inf, writer, signal=False, record=True), Continuity()
    second = tone(2, seed=1)
    floats = Block(second.stream, 0, second.samples[:-512].astype(np.float32), second.status[:-512])
    for block in [*cut(tone(6), 512), floats]:
        run.push(block, continuity.check(block))
    writer.put_pictures(run.engine.pictures())

    def is_at_rest():
        """Both threads have synced: the checksums cover the half-full record."""
        parts = read_raw_checksums(writer.folder).get("raw-002.bdf", [])
        return len(parts) == 4 and all((writer.folder / name).exists() for name in FILES["interrupted"])

    wait_until(is_at_rest)
    crashed = tmp_path_factory.mktemp("interrupted") / "runs" / RUN
    shutil.copytree(writer.folder, crashed, ignore=shutil.ignore_patterns(".*"))
    run.finish()
    assert writer.wait(30)
    return {"finished": writer.folder, "interrupted": crashed}


@contextmanager
def changed(path, content):
    before = path.read_bytes()
    assert content != before
    path.write_bytes(content)
    try:
        yield
    finally:
        path.write_bytes(before)


def with_byte_changed(path, at, flipped_bits):
    content = bytearray(path.read_bytes())
    content[at] ^= flipped_bits
    return changed(path, content)


def said(capsys, *words):
    code = main(list(map(str, words)))
    return code, *capsys.readouterr()


@pytest.mark.parametrize("state", FILES)
def test_an_intact_run_has_no_damage_and_says_what_made_it(folders, state, capsys):
    folder = folders[state]
    assert sorted(path.name for path in folder.iterdir()) == sorted(FILES[state])
    assert said(capsys, "runs", "verify", folder)[0] == 0
    stored = StoredRun(folder)
    assert stored.damage() == []
    assert [each.code for each in stored.raw_losses()] == ["run_interrupted"] * (state == "interrupted")
    assert stored.made_by == stored.results().made_by() == stored.summary().made_by() == this_evokd()
    header, row, *_ = said(capsys, "export", folder, "--table=conditions")[1].splitlines()
    assert header.endswith(",evokd_version,evokd_commit")
    assert row.endswith(f",{this_evokd().version},{this_evokd().commit or ''}")


@pytest.mark.parametrize(("state", "name"), EACH_FILE)
def test_a_changed_byte_anywhere_in_a_file_is_named_in_the_list(folders, state, name):
    path, rng = folders[state] / name, np.random.default_rng(EACH_FILE.index((state, name)))
    size = path.stat().st_size
    # The ends hold the format's version and the checksum, and a BDF has its record count at 236.
    places = {0, 10, 236 % size, size - 20, size - 5, size - 1, *rng.integers(size, size=10).tolist()}
    for at in places:
        with with_byte_changed(path, at, int(rng.choice([1, rng.integers(1, 256)]))):
            runs, (warning,) = RunStore(path.parents[2]).summaries()
        assert (warning.code, f"{name} is damaged" in warning.message) == ("run_damaged", True), at
        assert all(run.damaged for run in runs)


@pytest.mark.parametrize(("state", "name"), EACH_FILE)
def test_every_command_and_op_names_it_and_only_unreadable_results_stop_them(
    folders, state, name, capsys, tmp_path
):
    folder, rng = folders[state], np.random.default_rng(EACH_FILE.index((state, name)))
    named, page = f"{name} is damaged", tmp_path / "report.html"
    with with_byte_changed(folder / name, rng.integers((folder / name).stat().st_size), 1):
        outcomes = [
            said(capsys, "runs", "show", folder),
            said(capsys, "runs", "show", folder, "--json"),
            said(capsys, "runs", "reanalyze", folder),
            said(capsys, "export", folder),
        ]
        code, _, complaint = said(capsys, "report", folder, "-o", page)
        outcomes.append((code, page.read_text() if code == 0 else "", complaint))
        assert said(capsys, "runs", "verify", "--state-dir", folder.parents[1])[0] == 1
        if code == 0:
            reply = msgpack.unpackb(Archivist(folder.parents[1]).show(RUN))
            assert reply["damaged"]
            assert named in reply["losses"][-1]["message"]
            assert named in reply["results"]["warnings"][0]["message"]
    for code, out, err in outcomes:
        assert named in out + err
        assert "run_damaged" in out + err
        assert code == 0 or (code == 2 and name in ("run.json", "results.json"))


def test_a_changed_amplitude_is_shown_with_a_warning_and_the_samples_give_the_true_one(folders, capsys):
    folder = folders["finished"]
    content = (folder / "results.json").read_bytes()
    digit_at = content.index(b'"amplitude_uv":') + len(b'"amplitude_uv":')
    for digit, code, advice in ((b"9", 0, "don't rely"), (b"x", 2, "evokd runs reanalyze")):
        with changed(folder / "results.json", content[:digit_at] + digit + content[digit_at + 1 :]):
            shown = said(capsys, "runs", "show", folder, "--json")
            again = json.loads(said(capsys, "runs", "reanalyze", folder, "--json")[1])
        assert shown[0] == code
        assert advice in shown[1] + shown[2]
        assert again["conditions"][0]["amplitude_uv"] == pytest.approx(AMPLITUDE_UV, abs=0.3)


@pytest.mark.parametrize("has_checksums", [True, False])
@pytest.mark.parametrize("name", ["pictures.msgpack", "history.jsonl", "events.jsonl"])
def test_a_ruined_picture_or_log_never_blocks_the_results(folders, name, has_checksums, capsys, tmp_path):
    folder = shutil.copytree(folders["finished"], tmp_path / "copy")
    if not has_checksums:
        fields = json.loads((folder / "run.json").read_text())
        del fields["checksum"], fields["file_crc32"]
        (folder / "run.json").write_text(json.dumps(fields))
    intact = said(capsys, "export", folder, "--table=conditions")[1]
    content = (folder / name).read_bytes()
    for ruined in (content[:100], b"\xc1" + content[1:], b"\0" * (len(content) - 1) + b"\n"):
        (folder / name).write_bytes(ruined)
        code, table, complaint = said(capsys, "export", folder, "--table=conditions")
        assert (code, table, f"{name} is " in complaint) == (0, intact, True)


def test_lines_in_another_order_and_a_byte_that_was_added_are_noticed(folders):
    folder = folders["finished"]
    first, second, *rest = (folder / "events.jsonl").read_bytes().splitlines(keepends=True)
    with changed(folder / "events.jsonl", b"".join([second, first, *rest])):
        assert "events.jsonl is damaged" in StoredRun(folder).damage()[0].message
    with changed(folder / "raw.exact", (folder / "raw.exact").read_bytes() + b"\0"):
        assert "raw.exact is damaged" in StoredRun(folder).damage()[0].message


def test_samples_too_large_for_a_quick_check_are_read_by_verify_and_by_any_analysis(folders, capsys):
    folder = folders["finished"]
    with with_byte_changed(folder / "raw-001.bdf", 5000, 1):
        assert StoredRun(folder).damage(check_bytes=1000) == []
        assert said(capsys, "runs", "verify", folder)[0] == 1
        assert "raw-001.bdf is damaged" in StoredRun(folder).raw_losses()[0].message
        assert [each.code for each in recording_damage(folder / "raw-001.bdf")] == ["run_damaged"]
    assert recording_damage(folder / "raw-001.bdf") == []


def test_a_changed_order_does_not_make_an_earlier_run_the_latest(folders, tmp_path):
    plan = StoredRun(folders["finished"]).plan
    earlier = RunWriter(tmp_path, new_run_file("20260301-120000-000000", plan, "", {}), pytest.fail)
    earlier.close()
    assert earlier.wait(30)
    path = shutil.copytree(folders["finished"], tmp_path / "runs" / RUN) / "run.json"
    with changed(path, path.read_bytes().replace(b'"order": "2026', b'"order": "2025')):
        assert RunStore(tmp_path).get("latest").label == "Zoë"


def test_a_changed_note_of_the_latest_order_is_ignored(folders, tmp_path):
    plan = StoredRun(folders["finished"]).plan
    note = (folders["finished"].parents[1] / ".latest-order").read_bytes()
    (tmp_path / ".latest-order").write_bytes(note.replace(b"2026", b"2926"))
    warnings = []
    writer = RunWriter(tmp_path, new_run_file(RUN, plan, "", {}), lambda code, _: warnings.append(code))
    writer.close()
    assert writer.wait(30)
    assert warnings == []


def test_a_crash_at_any_moment_leaves_no_checksum_out_of_date(tmp_path):
    rng, raw, checked_bytes = np.random.default_rng(0), RawWriter(tmp_path), 0
    for block in cut(tone(6), 300):
        raw.write(block)
        for step in ("written", "synced"):
            parts = read_raw_checksums(tmp_path).get("raw-001.bdf", [])
            assert parts_match(tmp_path / "raw-001.bdf", parts), step
            checked_bytes = sum(part.stop - part.start for part in parts)
            if rng.random() < 0.4:
                raw.sync(at_rest=rng.random() < 0.5)
    assert checked_bytes > 0.7 * (tmp_path / "raw-001.bdf").stat().st_size
    raw.close()


@pytest.mark.parametrize("name", ["fittings/1.json", LOG_NAME, LATCH_NAME, TWITCHES_NAME])
def test_verify_also_names_a_changed_file_beside_the_runs(name, tmp_path, capsys):
    path = tmp_path / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(with_checksum('{"version": 1}'))
    assert said(capsys, "runs", "verify", "--state-dir", tmp_path)[0] == 0
    with with_byte_changed(path, 12, 2):
        code, _, complaint = said(capsys, "runs", "verify", "--state-dir", tmp_path)
    assert (code, f"{name} is damaged" in complaint) == (1, True)


def test_an_export_names_any_changed_byte_of_a_fitting(tmp_path, capsys):
    path = save(finish(*begin(tmp_path)), tmp_path / "out") / "fitting.json"
    assert said(capsys, "export", path)[::2] == (0, "")
    rng, content = np.random.default_rng(0), path.read_bytes()
    for at in (0, content.index(b'"fitting"') + 1, *rng.integers(len(content), size=10)):
        with with_byte_changed(path, at, int(rng.choice([1, 128]))):
            assert "run_damaged" in said(capsys, "export", path)[2], at
