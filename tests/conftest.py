"""Fixtures for every test folder: real daemons on free loopback ports, and the public data."""

import os
import socket
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack, suppress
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


LSL_PORTS = 12


def free_ports(count):
    """The first of `count` consecutive ports that nothing uses, below those that the system hands out."""
    for first in range(10_000 + os.getpid() % 500 * 20, 26_000, 20):
        with suppress(OSError), ExitStack() as stack:
            for port in range(first, first + count):
                for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
                    stack.enter_context(socket.socket(type=kind)).bind(("127.0.0.1", port))
            return first
    raise OSError("no free ports")


@pytest.fixture(scope="session", autouse=True)
def _lsl_on_loopback(tmp_path_factory):
    """LSL looks for streams only on loopback and on ports of its own, whichever test or child process loads it."""
    assert "pylsl" not in sys.modules, "pylsl was loaded before it could be confined"
    port, config = free_ports(LSL_PORTS + 1), tmp_path_factory.mktemp("lsl") / "lsl_api.cfg"
    config.write_text(
        f"[ports]\nIPv6 = disable\nMulticastPort = {port}\nBasePort = {port + 1}\nPortRange = {LSL_PORTS}\n"
        "[multicast]\nResolveScope = machine\nListenAddress = 127.0.0.1\nMachineAddresses = {127.0.0.1}\n"
        f"[lab]\nKnownPeers = {{127.0.0.1}}\nSessionID = {uuid.uuid4().hex}\n[log]\nlevel = -3\n"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LSLAPICFG", str(config))
        yield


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
