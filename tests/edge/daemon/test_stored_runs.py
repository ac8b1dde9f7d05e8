"""What a real daemon leaves on the disk, however it ends."""

import json
import resource
import sys

import mne
import numpy as np
import pytest
import zmq

from edge.cli.main import main
from edge.storage.store import RunStore
from protocol import Block, Refused
from protocol.wire.block import part_of
from tests.edge.daemon.rig import (
    PLAN,
    PLAN_WITH_WAVEFORM,
    RATE_HZ,
    assert_finds_the_tone,
    await_message,
    cut,
    listening,
    plain_socket,
    play,
    tone,
    wait_until,
)


def reanalysed(daemon, run, capsys, *words):
    assert main(["runs", "reanalyze", run, "--state-dir", str(daemon.state_dir), "--json", *words]) == 0
    return json.loads(capsys.readouterr().out)


def read_uv(stored):
    raw = mne.io.read_raw_bdf(stored.folder / "raw-001.bdf", verbose="error")
    return raw, raw.get_data(["A", "B"], units="uV").T


@pytest.mark.parametrize("dtype", [np.int32, np.float32])
def test_a_troubled_run_is_stored_and_re_analysed_to_its_live_results(daemon, capsys, dtype):
    whole = tone(14)
    samples = (whole.samples * 1.0371).astype(dtype)
    samples[9000, 0] = np.nan if dtype == np.float32 else 2**30
    blocks = cut(Block(whole.stream, 10**10 + 3, samples[:-77], whole.status[:-77]), 300)
    with daemon.client() as client, plain_socket(zmq.PUSH, daemon.endpoints.samples) as push:
        run = client.start(PLAN_WITH_WAVEFORM, label="<b>left ear", record=True)
        before = play(daemon, [*blocks[:10], blocks[4], *blocks[10:20]])
        push.send(b"not a block")
        wait_until(lambda: client.status().malformed_blocks > before.malformed_blocks)
        play(daemon, [*blocks[22:], *cut(tone(3, seed=1), 500)])
        live = client.stop().model_dump(mode="json")
        shown = client.request("show", run=run)
        again = client.request("reanalyze", run=run)["run"]
        wait_until(lambda: client.request("show", run=again)["state"] == "finished")
        assert client.request("show", run=again)["results"] == live
        assert [each["run"] for each in client.request("runs", limit=2)["runs"]] == [again, run]
    assert {"gap", "repeated_block", "malformed_block", "stream_restarted"} <= {
        w["code"] for w in live["warnings"]
    }
    assert live["estimates"][0]["epochs"] >= 12
    assert (shown["state"], shown["label"], shown["results"]) == ("finished", "<b>left ear", live)
    assert reanalysed(daemon, run, capsys) == live

    stored = RunStore(daemon.state_dir).get(run)
    raw, values_uv = read_uv(stored)
    np.testing.assert_allclose(values_uv[6600:8000], samples[6600:8000] / 32, atol=1 / 32)
    gap = next(each for each in raw.annotations if each["description"].startswith("BAD_gap"))
    assert (gap["onset"], gap["duration"]) == pytest.approx((6000 / RATE_HZ, 600 / RATE_HZ), abs=1e-3)
    assert next(each["sample"] for each in stored.events() if each["kind"] == "trigger") == 10**10 + 3 + 512
    assert stored.history()[-1].model_dump(mode="json")["estimates"] == live["estimates"]
    assert "tone" in [picture.body.segment for picture in stored.pictures()]


def test_another_plan_finds_what_the_first_was_blind_to(daemon, capsys, tmp_path):
    with daemon.client() as client:
        run = client.start(PLAN | {"montage": {"reference": "Cz"}}, record=True)
        play(daemon, cut(tone(10), 512))
        assert client.stop().estimates == []
        unrecorded = client.start(PLAN)
        client.stop()
        with pytest.raises(Refused, match="--record"):
            client.request("reanalyze", run=unrecorded)
    plan = tmp_path / "plan.toml"
    plan.write_text(
        "[[trial]]\ntrigger = 1\n"
        'segment = [{name = "t", duration_s = 1, modulation_hz = 40, source = "acoustic", measures = ["assr"]}]'
    )
    reanalysed(daemon, run, capsys, "--plan", str(plan), "--keep")
    assert_finds_the_tone(RunStore(daemon.state_dir).get("latest").results())


def test_sigkill_leaves_an_interrupted_run_and_sigterm_loses_nothing(start_daemon, capsys):
    first, whole = start_daemon("[storage]\nrecord = true"), tone(12)
    sent = part_of(whole, 0, 9000)
    with first.client() as client:
        killed = client.start(PLAN)
        play(first, cut(sent, 100))
        live = client.snapshot()
        wait_until(lambda: client.request("show", run=killed)["epochs"] == 8)
        assert client.request("show", run=killed)["state"] == "running"
    first.kill()

    second = start_daemon("[storage]\nrecord = true")
    with second.client() as client:
        assert [(each["run"], each["state"]) for each in client.request("runs")["runs"]] == [
            (killed, "interrupted")
        ]
        stored = RunStore(second.state_dir).get(killed)
        assert stored.results() == live
        assert [run.run for run in client.status().interrupted_runs] == [killed]
        assert main(["status", "--control", second.endpoints.control]) == 0
        assert f"cut short run {killed}, after 8." in " ".join(capsys.readouterr().out.split())
        assert client.request("show", run=killed)["losses"][0]["code"] == "run_interrupted"
        values_uv = read_uv(stored)[1]
        assert len(values_uv) >= 9000 - 2 * RATE_HZ
        np.testing.assert_allclose(values_uv[:9000], sent.samples[: len(values_uv)] / 32, atol=0.02)
        assert reanalysed(second, killed, capsys)["estimates"][0]["epochs"] >= 6
        ended = client.start(PLAN)
    with second.sender() as sender:
        for block in cut(whole, 10):
            sender.send(block)
    assert second.stop() == 0
    stored = RunStore(second.state_dir).get(ended)
    assert (stored.summary().state, stored.summary().epochs) == ("finished", 12)
    np.testing.assert_array_equal(np.concatenate([block.samples for block in stored.blocks()]), whole.samples)
    assert RunStore(second.state_dir).cut_short() == []


@pytest.mark.parametrize(
    ("key", "code"), [("warn_free_mb", "disk_low"), ("stop_free_mb", "recording_stopped")]
)
def test_a_filling_disk_warns_and_then_stops_only_the_raw_recording(start_daemon, key, code):
    daemon = start_daemon(f"[storage]\n{key} = 1e12")
    with listening(daemon, "warning") as subscriber, daemon.client() as client:
        run = client.start(PLAN, record=True)
        await_message(subscriber, "warning", code=code)
        assert play(daemon, cut(tone(10), 512)).recording == (code == "disk_low")
        results = client.stop()
    assert_finds_the_tone(results)
    assert [warning.code for warning in results.warnings] == [code]
    assert RunStore(daemon.state_dir).get(run).results() == results


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_writes_that_fail_leave_the_estimates_going_and_the_recording_readable(start_daemon):
    daemon, whole = start_daemon(), tone(40)
    resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (150_000, 150_000))
    with listening(daemon, "warning") as subscriber, daemon.client() as client:
        run = client.start(PLAN, record=True)
        play(daemon, cut(whole, 512))
        await_message(subscriber, "warning", code="recording_stopped")
        assert client.status().epochs == 40
        assert_finds_the_tone(client.stop())
    kept = np.concatenate([block.samples for block in RunStore(daemon.state_dir).get(run).blocks()])
    assert 10 * RATE_HZ <= len(kept) < 20 * RATE_HZ
    np.testing.assert_array_equal(kept, whole.samples[: len(kept)])
