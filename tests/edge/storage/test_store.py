import json
import shutil

import numpy as np
import pytest

from edge.storage.history import History, HistoryPoint
from edge.storage.layout import ResultsFile, RunFile
from edge.storage.store import RunStore
from edge.storage.writer import RunWriter
from protocol import Estimate, InputError, Plan
from protocol.checksum import with_checksum
from protocol.plan.rig import Rig
from protocol.results.events import EstimateUpdate, Waveform, WithArrays
from tests.edge.daemon.rig import PLAN, SEGMENT, wait_until


def begin(state_dir, run_id, warn=None):
    run = RunFile(run=run_id, label="", started="", version="0", plan=PLAN, settings={})
    writer = RunWriter(state_dir, run, warn)
    assert writer.wait_until_open()
    return writer


def stored(state_dir, run_id, warn=None):
    writer = begin(state_dir, run_id, warn)
    writer.put_results(ResultsFile(duration_s=3.0))
    writer.put_event(1.0, "trigger", {"sample": 5, "code": 1})
    writer.close()
    assert writer.wait(30)
    return writer.folder


def test_a_damaged_or_newer_run_is_named_and_hides_no_other(tmp_path):
    stored(tmp_path, "1")
    (stored(tmp_path, "2") / "results.json").write_text("{")
    (stored(tmp_path, "3") / "run.json").write_text(json.dumps({"format": 2}))
    runs, warnings = RunStore(tmp_path).summaries()
    assert [(run.run, run.state) for run in runs] == [("1", "finished")]
    assert "upgrade evokd" in warnings[0].message
    assert "results.json is damaged" in warnings[1].message


# The keys that a plan had in the first release, which refuses any other.
FIRST_PLAN_KEYS = """
    version montage reference ipsi contra channels inverted
    trial trigger repeat segment name duration_s rate_pps modulation_hz whole_cycles
    burst_pulses burst_rate_pps measures
    return_electrode shape polarity phase_us gap_us power_up_us electrode current_ua threshold_ua modulation_depth
    artifact method before_us after_us sweep_us dss blinks
    detection alpha epochs reject reject_fraction reject_sd average
"""


def keys_within(value):
    if isinstance(value, dict):
        return set(value) | keys_within(list(value.values()))
    return set().union(*map(keys_within, value)) if isinstance(value, list) else set()


@pytest.mark.parametrize(
    ("plan_keys", "trial_keys", "segment_keys", "later_keys"),
    [
        ({}, {}, {}, set()),
        ({"rig": {}}, {"file": None}, {"control": False}, set()),
        ({}, {}, {"control": True}, {"control"}),
        ({}, {}, {"source": "processor", "sound_s": 0.5}, {"source", "sound_s"}),
        ({}, {"file": "a.bdf"}, {}, {"file"}),
        ({"detection": {"rule_out_uv": 0.2}}, {}, {}, {"rule_out_uv"}),
        ({"rig": {"notch_hz": 0, "trigger_names": {"go": 1}}}, {}, {}, {"rig", "go", *Rig.model_fields}),
    ],
)
def test_a_stored_plan_is_whole_and_has_later_keys_only_where_it_uses_them(
    plan_keys, trial_keys, segment_keys, later_keys
):
    trial = {"trigger": 1, "segment": [SEGMENT | {"source": None} | segment_keys]} | trial_keys
    plan = Plan.model_validate({"trial": [trial]} | plan_keys)
    text = RunFile(run="1", label="", started="", version="0", plan=plan, settings={}).model_dump_json()
    assert keys_within(json.loads(text)["plan"]) == set(FIRST_PLAN_KEYS.split()) | later_keys
    assert RunFile.model_validate_json(text).plan == plan


@pytest.mark.parametrize(
    ("edit", "says"),
    [
        (('"alpha"', '"sided": 2, "alpha"'), "'plan.detection.sided' that this evokd doesn't know; upgrade"),
        (('"assr"', '"mmn"'), "'plan.trial.segment.measures' that this evokd doesn't know; upgrade"),
        (('"alpha": 0.01', '"alpha": -1'), "run.json is damaged"),
    ],
)
def test_a_later_releases_plan_is_told_from_a_damaged_one(tmp_path, edit, says):
    path = stored(tmp_path, "1") / "run.json"
    fields = json.loads(path.read_text().replace(*edit))
    del fields["checksum"]
    path.write_bytes(with_checksum(json.dumps(fields)))
    runs, (warning,) = RunStore(tmp_path).summaries()
    assert runs == []
    assert says in warning.message


def test_a_line_cut_short_by_a_crash_is_left_out(tmp_path):
    with (stored(tmp_path, "1") / "events.jsonl").open("a") as events:
        events.write('{"time_s": 2.0, "ki')
    assert list(RunStore(tmp_path).get("latest").events()) == [
        {"time_s": 1.0, "kind": "trigger", "sample": 5, "code": 1}
    ]


def test_a_path_names_a_run_on_the_command_line_but_not_from_the_wire(tmp_path):
    elsewhere = stored(tmp_path / "other", "1")
    assert RunStore(tmp_path).find(str(elsewhere)).folder == elsewhere
    with pytest.raises(InputError, match="no run"):
        RunStore(tmp_path).get(str(elsewhere))


FIRST, SECOND, THIRD = (f"2026030{day}-120000-000000" for day in (1, 2, 3))


def test_a_run_is_found_and_ordered_by_what_it_is_whatever_its_folder_is_called(tmp_path):
    folders = [stored(tmp_path, run_id) for run_id in (FIRST, SECOND, THIRD)]
    folders[0].rename(folders[0].with_name("zoe left ear"))
    folders[2].rename(folders[2].with_name(FIRST))
    store = RunStore(tmp_path)
    assert [(run.run, run.folder) for run in store.summaries()[0]] == [
        (THIRD, FIRST),
        (SECOND, SECOND),
        (FIRST, "zoe left ear"),
    ]
    found = [store.get(name).id for name in ("latest", FIRST, THIRD, "zoe left ear")]
    assert found == [THIRD, FIRST, THIRD, FIRST]
    assert [run.run for run in store.summaries(before=THIRD)[0]] == [SECOND, FIRST]


@pytest.mark.parametrize("note_is_lost", [False, True])
def test_runs_keep_their_order_when_the_clock_steps_back(tmp_path, note_is_lost):
    warnings = []
    for run_id in (THIRD, FIRST, SECOND):
        stored(tmp_path, run_id, lambda code, _: warnings.append(code))
        if note_is_lost:
            (tmp_path / ".latest-order").unlink()
    store = RunStore(tmp_path)
    assert ([run.run for run in store.summaries()[0]], store.get("latest").id) == (
        [SECOND, FIRST, THIRD],
        SECOND,
    )
    assert [run.run for run in store.summaries(before=FIRST)[0]] == [THIRD]
    assert warnings == ["clock_stepped_back"] * 2


@pytest.mark.parametrize("name", ["run.json", "results.json", "events.jsonl"])
def test_a_file_that_has_gone_from_a_finished_run_is_named_in_the_list(tmp_path, name):
    (stored(tmp_path, "1") / name).unlink()
    (warning,) = RunStore(tmp_path).summaries()[1]
    assert f"{name} is missing" in warning.message


def test_results_that_a_power_cut_emptied_fall_back_on_the_last_synced_ones(tmp_path):
    writer = begin(tmp_path / "live", "1")
    writer.put_results(ResultsFile(duration_s=7.0))
    wait_until((writer.folder / "results.synced.json").exists)
    cut = shutil.copytree(writer.folder, tmp_path / "runs" / "1", ignore=shutil.ignore_patterns(".*"))
    writer.close()
    (cut / "results.json").write_bytes(b"")
    (summary,) = RunStore(tmp_path).cut_short()
    assert (summary.state, summary.duration_s) == ("interrupted", 7.0)
    assert "first 7.0 s" in RunStore(tmp_path).get("1").results_with_losses().warnings[0].message


@pytest.mark.parametrize("name", ["results.json", "history.jsonl", "events.jsonl", "pictures.msgpack"])
def test_a_write_that_fails_is_reported_and_tried_again_even_after_the_run_has_ended(tmp_path, name):
    warnings = []
    writer = begin(tmp_path, "1", lambda code, _: warnings.append(code))
    obstacle = writer.folder / name
    obstacle.mkdir()
    body = Waveform(segment="s", measure="acc", channels=["A"], start_ms=0, step_ms=1, epochs=1)
    writer.put_pictures([WithArrays(body, {"values_uv": np.ones((2, 1), np.float32)})])
    writer.put_event(1.0, "trigger", {"code": 1})
    writer.put_results(ResultsFile(duration_s=7.0), HistoryPoint(time_s=7.0, estimates=[], group_delays=[]))
    writer.close()
    wait_until(lambda: writer.settled)
    assert warnings == ["storage_failed"]
    obstacle.rmdir()
    assert writer.wait(30)
    run = RunStore(tmp_path).get("1")
    assert (run.summary().state, run.summary().duration_s) == ("finished", 7.0)
    assert [len(each) for each in (run.history(), list(run.events()), run.pictures())] == [1, 1, 1]
    assert [warning.code for warning in run.results().warnings] == ["storage_failed"]


def test_a_folder_that_could_not_be_made_at_first_is_made_later(tmp_path):
    (tmp_path / "runs").touch()
    run = RunFile(run="1", label="", started="", version="0", plan=PLAN, settings={})
    writer = RunWriter(tmp_path, run, lambda *_: None)
    assert not writer.wait_until_open()
    (tmp_path / "runs").unlink()
    writer.put_results(ResultsFile(duration_s=7.0))
    writer.close()
    assert writer.wait(30)
    assert RunStore(tmp_path).get("1").summary().duration_s == 7.0


def test_events_that_overflow_while_the_disk_fails_are_counted(tmp_path):
    writer = begin(tmp_path, "1", lambda *_: None)
    (writer.folder / "events.jsonl").mkdir()
    writer.put_results(ResultsFile())
    for number in range(50_007):
        writer.put_event(number, "trigger", {})
    (writer.folder / "events.jsonl").rmdir()
    writer.close()
    assert writer.wait(30)
    run = RunStore(tmp_path).get("1")
    assert len(list(run.events())) == 50_000
    assert any("events.jsonl lacks 7 lines" in warning.message for warning in run.results().warnings)


def test_twelve_hours_of_history_are_a_few_hundred_points_with_the_moment_of_detection():
    updates = [
        EstimateUpdate(
            estimates=[Estimate(segment="s", measure="assr", channel="A", method="none", detected=detected)],
            group_delays=[],
        )
        for detected in (False, True)
    ]
    history = History()
    for time_s in range(1, 43_200):
        history.add(time_s, updates[time_s >= 9001])
    assert 200 < len(history.points) < 500
    assert next(point.time_s for point in history.points if point.estimates[0].detected) == 9001
