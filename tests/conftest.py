"""Fixtures for every test folder: real daemons on free loopback ports, and the public data."""

import os
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from edge.daemon.process import DaemonProcess

# For the workers of `pytest -n`, as in the command: a BLAS pool's idle threads would spin on the others' cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes(config):
    """Compile the kernels once, in two halves, or on a fresh clone every worker would compile them all."""
    halves = ("edge.engine.engine", "hal.simulated.rig, hal.files.kernels, edge.signal_check.windows")
    imports = [
        subprocess.Popen([sys.executable, "-c", f"import {half}"], cwd=config.rootpath) for half in halves
    ]
    for each in imports:
        each.wait()  # the tests themselves report an import that fails


@pytest.fixture(scope="session", autouse=True)
def _private_state(tmp_path_factory):
    """No test, and no process that one starts, touches the user's own stored runs."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("user-state")))
        patch.setenv("EVOKD_CONFIG", "")
        for name in ("STATE_DIRECTORY", "NOTIFY_SOCKET"):
            patch.delenv(name, raising=False)
        yield


@pytest.fixture(scope="session")
def _shared_daemon(tmp_path_factory):
    with DaemonProcess(tmp_path_factory.mktemp("state")) as process:
        yield process


@pytest.fixture
def daemon(_shared_daemon):
    """An idle daemon that other tests have used: take a new stream id, and compare counts by difference."""
    yield _shared_daemon
    with _shared_daemon.client() as client:
        before, status = client.status(), client.status()
        # Blocks that a source left on their way would otherwise begin the next test's run.
        deadline_s = time.monotonic() + 60
        while (status.samples, status.dropped_blocks) != (before.samples, before.dropped_blocks):
            assert time.monotonic() < deadline_s, "this test has left a source sending"
            before, status = status, client.status()
        if status.state == "running":
            client.stop()


@pytest.fixture
def start_daemon(tmp_path):
    """Starts daemons for this test alone, from TOML text. They share one state directory."""
    with ExitStack() as stack:

        def start(config_toml="", env=None):
            config = tmp_path / "evokd.toml"
            config.write_text(config_toml)
            return stack.enter_context(DaemonProcess(tmp_path / "state", config, env))

        yield start


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public recordings, which is kept beside the repository."""
    folder = Path(os.path.abspath(__file__)).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip(f"the public recordings aren't at {folder}")
    return folder
