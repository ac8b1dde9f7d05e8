"""What `evokd check` says of the machine itself: its memory, and the libraries that evokd loads."""

import importlib.util
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

import zmq

from edge.daemon import memory
from edge.daemon.config import Config
from edge.folders import can_write
from hal.bridges.lsl_library import load_pylsl
from protocol.errors import InputError


class CheckOutcome(NamedTuple):
    """One line of the outcome."""

    level: Literal["ok", "warning", "failed"]
    subject: str
    message: str


def machine_findings(config: Config) -> Iterator[CheckOutcome]:
    """Whether this machine can run the daemon with this configuration."""
    yield from _memory(config.limits.memory_mb)
    if not zmq.has("curve"):
        level: Literal["failed", "warning"] = "failed" if config.security else "warning"
        yield CheckOutcome(
            level, "ZeroMQ", "was built without CURVE, so keys can't be used; install pyzmq's wheel"
        )
    yield from _numba()
    if importlib.util.find_spec("pylsl"):  # otherwise nobody asked for LSL
        yield _lsl()


def _memory(limit_mb: float) -> Iterator[CheckOutcome]:
    installed_mb = memory.installed_mb()
    yield CheckOutcome(
        "ok" if installed_mb >= limit_mb else "warning",
        "machine",
        f"{os.cpu_count()} cores and {installed_mb:,.0f} MB, of which the daemon may use "
        f"{min(limit_mb, installed_mb):,.0f}; `evokd bench` measures its speed",
    )
    if os.path.isdir("/run/systemd/system") and not memory.has_memory_cgroup():
        yield CheckOutcome(
            "warning",
            "memory",
            "the kernel has no memory cgroup, so only the daemon's own limit holds, and not the unit's; on a "
            "Raspberry Pi, add cgroup_enable=memory to /boot/firmware/cmdline.txt",
        )


def _numba() -> Iterator[CheckOutcome]:
    try:
        import numba
    except (ImportError, OSError) as error:
        yield CheckOutcome("failed", "numba", f"doesn't load: {error}")
        return
    yield CheckOutcome("ok", "libraries", f"ZeroMQ {zmq.zmq_version()}, numba {numba.__version__}")
    cache = os.environ.get("NUMBA_CACHE_DIR")
    if cache and not can_write(Path(cache)):
        yield CheckOutcome("warning", "numba", f"can't write its cache to {cache}; mend NUMBA_CACHE_DIR")


def _lsl() -> CheckOutcome:
    try:
        major, minor = divmod(load_pylsl().library_version(), 100)
    except InputError as error:
        return CheckOutcome("warning", "LSL", str(error))
    return CheckOutcome("ok", "LSL", f"liblsl {major}.{minor}")
