"""Runs `evokd serve` as a child process: for `evokd live`, the demos, benchmarks and tests."""

import ctypes
import json
import os
import select
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from edge.folders import CONFIG_VARIABLE
from protocol.wire.client import BlockSender, Client, Subscriber
from protocol.wire.messages import Endpoints

EVOKD = (sys.executable, "-P", "-m", "edge.cli.main")
"""The command that runs this installation's `evokd`, whatever the working directory holds."""

_PRCTL = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
_PR_SET_PDEATHSIG = 1  # Linux's number for "signal me when my parent dies"
_ANY_PORT = "tcp://127.0.0.1:*"
READY_WITHIN_S = 600.0  # a first start compiles the kernels, on what may be a slow box
_STOP_WITHIN_S = 60.0  # as long as a run's files may take to finish


def apart_from_the_terminal() -> None:
    """For a child, before it starts: Ctrl-C reaches only its parent, and it gets SIGTERM if that dies."""
    os.setsid()
    if _PRCTL:
        _PRCTL(_PR_SET_PDEATHSIG, signal.SIGTERM)


class DaemonProcess:
    """Ready once constructed. `env` adds to the environment, and `launcher` goes before the command.

    Without `any_ports` it listens where it is configured to, and leaves Ctrl-C to its parent.
    """

    def __init__(
        self,
        state_dir: Path,
        config: Path | None = None,
        env: Mapping[str, str] | None = None,
        launcher: Sequence[str] = (),
        any_ports: bool = True,
    ) -> None:
        self.state_dir = state_dir
        command = [*launcher, *EVOKD, "serve", "--json", f"--state-dir={state_dir}"]
        command += [f"--{name}={_ANY_PORT}" for name in Endpoints.model_fields if any_ports]
        command += [] if config is None else [f"--config={config}"]
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        began_s = time.monotonic()
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=self._log,
            # A demo must never find a real stimulator.
            env={**os.environ, CONFIG_VARIABLE: "", **(env or {})},
            preexec_fn=None if any_ports else apart_from_the_terminal,
        )
        self.pid = self._process.pid
        try:
            self.endpoints = self._await_ready()
        except BaseException:
            self.kill()
            raise
        self.ready_s = time.monotonic() - began_s

    def _await_ready(self) -> Endpoints:
        assert self._process.stdout is not None
        with self._process.stdout as output:
            line = output.readline() if select.select([output], [], [], READY_WITHIN_S)[0] else b""
        if not line:
            raise ChildProcessError(f"the daemon didn't start: {self.log().strip().rpartition(chr(10))[2]}")
        return Endpoints.model_validate(json.loads(line))

    def client(self) -> Client:
        """A new control client."""
        return Client(self.endpoints.control, timeout_s=10.0)

    def sender(self) -> BlockSender:
        """A new source of samples."""
        return BlockSender(self.endpoints.samples)

    def subscriber(self, *topics: str) -> Subscriber:
        """A new subscriber to these topics, or to all."""
        return Subscriber(self.endpoints.publish, topics or ("",))

    def log(self) -> str:
        """What it has logged so far."""
        descriptor = self._log.fileno()
        return os.pread(descriptor, os.fstat(descriptor).st_size, 0).decode(errors="replace")

    def stop(self) -> int:
        """Send SIGTERM, and return the exit code."""
        self._process.terminate()
        try:
            return self._process.wait(_STOP_WITHIN_S)
        finally:
            self.kill()

    def kill(self) -> None:
        """Send SIGKILL."""
        self._process.kill()
        self._process.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._log:
            self.stop()
