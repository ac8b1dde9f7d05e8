"""`evokd serve` as a stranger's program sees it: the client side here is pyzmq and msgpack alone."""

import cmath
import contextlib
import io
import itertools
import json
import math
import tomllib
from dataclasses import replace

import mne
import msgpack
import numpy as np
import pytest
import zmq

from edge.cli.main import main
from hal.files import BdfWriter
from hal.simulated import Schedule, SimulatedAmplifier, Truth, make_head
from protocol import Plan
from protocol.wire.block import part_of
from tests.edge.daemon.rig import ask, plain_socket, play, wait_until

PLAN_TOML = '[montage]\nreference = "Fz"\nipsi = "MaL"\ncontra = "MaR"\n' + "".join(
    f"""
    [[trial]]
    trigger = {hz}
    [[trial.segment]]
    name = "am{hz}"
    duration_s = 1.024
    rate_pps = 900
    modulation_hz = {hz}
    whole_cycles = true
    measures = ["assr"]
    """
    for hz in (34, 37, 40, 43)
)
PLAN = tomllib.loads(PLAN_TOML)


def phasor(estimate):
    return cmath.rect(estimate["amplitude_uv"], math.radians(estimate["phase_deg"]))


def test_eight_channels_at_262144_hz_give_the_response_and_its_latency(daemon):
    # A third of the papers' noise lets a tenth of their recording time settle the latency.
    head = make_head("short", channels=8, assr_uv=0.47, clock_ppm=50, offset_uv=20_000, scale=0.33)
    plan, schedule = Plan.model_validate(PLAN), Schedule(epochs=30, run_length=30)
    amplifier, truth = SimulatedAmplifier(head, plan, schedule), Truth(head, plan, schedule)
    header = {
        "v": 1,
        "stream": "main job",
        "sample_rate_hz": 262144,
        "channels": list(head.channels),
        "dtype": "int32",
        "uv_per_count": 0.03125,
    }
    with (
        plain_socket(zmq.REQ, daemon.endpoints.control) as req,
        plain_socket(zmq.PUSH, daemon.endpoints.samples) as push,
        plain_socket(zmq.SUB, daemon.endpoints.publish) as sub,
    ):
        sub.subscribe(b"estimate")
        run = ask(req, "start", plan=PLAN)["result"]["run"]
        for block in amplifier.blocks():
            frame = msgpack.packb(header | {"first_sample": block.first_sample})
            push.send_multipart([frame, block.samples.tobytes(), block.status.tobytes()])
        wait_until(lambda: ask(req, "status")["result"]["next_sample"] == amplifier.samples)
        status, final = ask(req, "status")["result"], ask(req, "stop")["result"]
        while (body := msgpack.unpackb(sub.recv_multipart()[1]))["estimates"] != final["estimates"]:
            pass

    assert (body["v"], body["run"]) == (1, run)
    assert (status["epochs"], status["clock_offset_ppm"]) == (120, pytest.approx(50, abs=1))
    for channel in ("MaL", "MaR"):
        estimate = next(e for e in body["estimates"] if (e["segment"], e["channel"]) == ("am40", channel))
        true_uv = truth.steady_uv("am40", "assr", channel, 1)
        assert abs(true_uv) == pytest.approx(0.47, rel=0.15)
        assert abs(phasor(estimate) - true_uv) < 3 * estimate["noise_uv"] < 0.25
        delay = next(each for each in body["group_delays"] if each["channel"] == channel)
        assert delay["latency_ms"] == pytest.approx(40, abs=5)


@pytest.fixture(scope="module")
def analysed(tmp_path_factory):
    """A short full-rate recording, and what `evokd analyze` makes of its file."""
    folder = tmp_path_factory.mktemp("analysed")
    whole = SimulatedAmplifier(make_head("long"), Plan.model_validate(PLAN), Schedule(epochs=4)).record()
    with BdfWriter(folder / "rec.bdf") as writer:
        writer.write(whole)
    (folder / "plan.toml").write_text(PLAN_TOML)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(["analyze", str(folder / "rec.bdf"), "--plan", str(folder / "plan.toml"), "--json"]) == 0
    return whole, json.loads(printed.getvalue())


@pytest.mark.parametrize("seed", range(3))
def test_the_daemon_agrees_with_analyze_however_the_stream_is_cut(daemon, analysed, seed):
    whole, expected = analysed
    sizes = np.rint(2 ** np.random.default_rng(seed).uniform(0, 16, 5000)).astype(int)
    edges = np.unique(np.minimum([0, *np.cumsum(sizes)], len(whole.samples))).tolist()
    whole = replace(whole, stream=replace(whole.stream, id=f"cut {seed}"))
    blocks = [part_of(whole, start, stop) for start, stop in itertools.pairwise(edges)]
    for block in blocks[::2] if seed else []:
        block.samples = np.ascontiguousarray(block.samples.view(np.uint8).reshape(-1, 3, 4)[:, :, :3])
    with daemon.client() as client:
        client.start(PLAN)
        play(daemon, blocks)
        assert client.stop().model_dump(mode="json") == expected
    assert all(estimate["amplitude_uv"] for estimate in expected["estimates"])


def test_a_real_biosemi_file_replayed_gives_what_mne_and_a_plain_dft_give(daemon, shared_data, capsys):
    path = shared_data / "bdf.jl" / "Newtest17-256.bdf"
    raw = mne.io.read_raw_bdf(path, verbose="error")
    lines, a1_uv = raw.get_data("Status")[0].astype(int) & 0xFF, raw.get_data("A1", units="uV")[0]
    onsets = np.flatnonzero((lines[:-1] == 255) & (lines[1:] == 254)) + 1
    bins = np.array([np.fft.rfft(a1_uv[at : at + 256])[3] / 128 for at in onsets if at + 256 <= len(a1_uv)])
    segment = {"name": "3 Hz", "duration_s": 1.0, "modulation_hz": 3.0, "measures": ["assr"]}
    with daemon.client() as client:
        client.start({"trial": [{"trigger": 1, "segment": [segment]}], "epochs": {"reject_fraction": 0}})
        assert main(["replay", str(path), "--flat-out", "--json", "--samples", daemon.endpoints.samples]) == 0
        sent = json.loads(capsys.readouterr().out)
        status = client.wait_for_sample(sent["next_sample"], stream=sent["stream"])
        a1 = next(each for each in client.stop().model_dump()["estimates"] if each["channel"] == "A1")
    assert status.triggers == len(onsets) == 40
    assert a1["epochs"] == len(bins)
    assert abs(phasor(a1) - bins.mean()) < 0.03 * abs(bins.mean())
    assert (a1["amplitude_uv"], a1["phase_deg"], a1["noise_uv"]) == pytest.approx((17.6, -16, 9.2), rel=0.06)
