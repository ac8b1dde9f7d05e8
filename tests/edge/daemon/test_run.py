import pytest

from edge.daemon.reanalysis import Reanalysis
from edge.daemon.run import Run
from edge.engine import Continuity
from edge.storage.store import RunStore
from edge.storage.writer import RunWriter, new_run_file
from protocol import Plan
from protocol.results import Notice
from tests.edge.daemon.rig import PLAN, assert_finds_the_tone, cut, tone


def test_a_broken_engine_is_named_once_and_the_recording_can_still_be_analysed(tmp_path, monkeypatch):
    plan = Plan.model_validate(PLAN)
    writer = RunWriter(tmp_path, new_run_file("1", plan, "", {}), pytest.fail)
    run = Run("1", plan, 900, writer, signal=True, record=True)
    for method in ("push", "results"):
        monkeypatch.setattr(run.engine, method, lambda *_: 1 / 0)
    continuity = Continuity()
    events = [event for block in cut(tone(10), 512) for event in run.push(block, continuity.check(block))]
    run.warn(Notice(code="disk_low", message=""))
    with pytest.raises(ZeroDivisionError):
        run.finish()
    assert run.writer.wait(30)
    assert [event.code for event in events] == ["engine_failed"]
    assert_finds_the_tone(Reanalysis(RunStore(tmp_path).get(run.id), None).run())
