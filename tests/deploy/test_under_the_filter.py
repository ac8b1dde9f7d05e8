"""The daemon and the bridge, at work under their units' own system-call filters."""

import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from edge.daemon.process import EVOKD, DaemonProcess
from protocol import Results
from tests.edge.daemon.rig import PLAN, RATE_HZ, assert_finds_the_tone, tone, wait_until
from tests.hal.bridges.servers import ActiViewServer, actiview_bytes
from tests.tools import tool

UNITS = Path(__file__).parents[2] / "systemd"

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the units are for Linux")


def under(unit):
    tool("systemd-analyze")
    return [sys.executable, str(Path(__file__).with_name("sandbox.py")), str(unit)]


def test_a_recording_goes_through_the_bridge_and_is_stored_listed_and_re_analysed(tmp_path):
    block = tone(10)
    with (
        DaemonProcess(tmp_path, launcher=under(UNITS / "evokd.service")) as daemon,
        daemon.client() as client,
        closing(ActiViewServer()) as server,
    ):
        assert "Seccomp:\t2" in Path(f"/proc/{daemon.pid}/status").read_text()
        run = client.start(PLAN, record=True)
        words = ["actiview", "{}:{}".format(*server.address), f"--rate-hz={RATE_HZ}", "--channels=A,B"]
        command = [*under(UNITS / "evokd-bridge.service"), *EVOKD, "bridge", *words]
        with subprocess.Popen([*command, f"--samples={daemon.endpoints.samples}"]) as bridge:
            try:
                server.serve(actiview_bytes(block.samples, block.status))
                client.wait_for_sample(block.next_sample)
            finally:
                bridge.terminate()
        assert_finds_the_tone(client.stop())
        again = client.request("reanalyze", run=run)["run"]
        wait_until(lambda: client.request("show", run=again)["state"] == "finished")
        assert_finds_the_tone(Results.model_validate(client.request("show", run=again)["results"]))
        assert (bridge.returncode, daemon.stop()) == (0, 0)


@pytest.mark.parametrize("name", ["evokd.service", "evokd-bridge.service"])
def test_the_filter_bites_and_zeromq_needs_its_one_exception(tmp_path, name):
    lines = (UNITS / name).read_text().splitlines(keepends=True)
    (tmp_path / name).write_text("".join(line for line in lines if "=sched_setscheduler" not in line))
    program = [
        sys.executable,
        "-c",
        "import zmq; zmq.Context().socket(zmq.PUSH).close(); zmq.Context.instance()",
    ]
    done = subprocess.run([*under(tmp_path / name), *program], capture_output=True, text=True, cwd=tmp_path)
    assert "Operation not permitted" in done.stderr
    assert subprocess.run([*under(UNITS / name), *program]).returncode == 0
