"""Starts the daemon, and shuts it down without losing anything."""

import faulthandler
import gc
import logging
import os
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from edge.daemon import memory
from edge.daemon.archive import Archive
from edge.daemon.config import Config
from edge.daemon.control import Control
from edge.daemon.errands import Errands
from edge.daemon.extension import Extension, Host
from edge.daemon.sockets import Sockets, check_sockets
from edge.daemon.systemd import Notifier, logging_to_stderr
from edge.folders import default_state_dir
from edge.storage.store import RunStore
from protocol.errors import InputError
from protocol.provenance import this_evokd
from protocol.wire.messages import Endpoints, RunSummary

_log = logging.getLogger("evokd")

# How long another thread may keep the interpreter from the loop. Python's 5 ms is more than a block.
_SWITCH_INTERVAL_S = 0.0005


def extensions(host: Host, config: Config) -> list[Extension]:
    """The parts that this configuration adds to the daemon."""
    from edge.daemon.stimulation import Stimulation, configured_controller

    return [Stimulation(host, configured_controller(host, config.stimulator))]


def prepare_state_dir(config: Config) -> Path:
    """The state directory, made if need be."""
    folder = (config.storage.state_dir or default_state_dir()).absolute()
    try:
        folder.mkdir(mode=0o750, parents=True, exist_ok=True)
        fault = None if os.access(folder, os.W_OK | os.X_OK) else "it isn't writable"
    except OSError as error:
        fault = error.strerror
    if fault:
        raise InputError(f"can't keep runs in {folder}: {fault}; choose another folder with --state-dir")
    return folder


def _recordings_cut_short(state_dir: Path) -> list[RunSummary]:
    try:
        runs = RunStore(state_dir).cut_short()
    except InputError as error:
        _log.warning("%s: %s", error.code, error)
        return []
    for run in runs:
        _log.warning("run_interrupted: run %s was cut short after %.1f s of signal", run.run, run.duration_s)
    return runs


def serve(config: Config, on_ready: Callable[[Endpoints], None]) -> None:
    """Run until SIGTERM or SIGINT."""
    # A bad address is reported now, before the kernels load. The ports open only once they have.
    check_sockets(config)
    state_dir = prepare_state_dir(config)
    notifier = Notifier()
    faulthandler.enable()  # when the watchdog ends a hung daemon, the log then shows where it hung
    with logging_to_stderr(), ExitStack() as stack:
        memory_mb = memory.allowed_mb(config.limits.memory_mb)
        archive = stack.enter_context(closing(Archive(state_dir, memory_mb)))
        interrupted = _recordings_cut_short(state_dir)
        _log.info("loading the kernels; the first time, they are compiled")
        from edge.daemon.control_thread import ControlThread
        from edge.daemon.core import Daemon
        from edge.daemon.loop import Loop
        from edge.daemon.run_ops import RunOps
        from edge.engine import warm_up
        from edge.storage.recorder import warm_up_recording

        warm_up()
        warm_up_recording(state_dir)
        # Left in view, start-up's objects would make each full collection last many blocks.
        memory.give_back()
        gc.freeze()
        sys.setswitchinterval(_SWITCH_INTERVAL_S)

        sockets = Sockets(config)
        stack.callback(sockets.close, linger_ms=500)
        daemon = Daemon(config, state_dir, sockets, interrupted)
        stack.callback(daemon.close, timeout_s=30.0)
        errands = stack.enter_context(closing(Errands()))
        loop = Loop(daemon, sockets, errands, notifier)
        with ExitStack() as running:
            daemon.extensions = extensions(daemon, config)
            run_ops = RunOps(daemon, loop, errands)
            ops = run_ops.ops() | archive.ops(run_ops.files_settled)
            for extension in daemon.extensions:
                running.callback(extension.close)
                ops |= extension.ops()
            control = ControlThread(
                sockets,
                Control(ops, errands.run),
                chores=[lambda: archive.follow(lambda: daemon.run is not None, daemon.announce_from_thread)],
                on_key_refused=lambda why: daemon.announce_from_thread("key_refused", why),
                on_failure=lambda: setattr(loop, "stopping", True),
            )
            stack.callback(control.close)  # it admits sources, so it outlasts the last samples
            stack.callback(archive.close)  # which ends any call that the control thread waits for
            for each in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
                if each != signal.SIGHUP or signal.getsignal(each) != signal.SIG_IGN:
                    signal.signal(each, lambda *_: setattr(loop, "stopping", True))
            endpoints = ", ".join(f"{name} {endpoint}" for name, endpoint in sockets.endpoints)
            where = f"runs are kept in {state_dir}; it holds itself to {memory_mb:,.0f} MB"
            _log.info("%s is ready: %s; %s", this_evokd(), endpoints, where)
            notifier.send("READY=1")
            on_ready(sockets.endpoints)
            loop.run()
            notifier.send("STOPPING=1")
        daemon.extensions = []
        if daemon.run is not None:
            loop.drain(quiet_s=0.1, most_s=10.0)
        _log.info("stopping")
    if control.failed:
        raise OSError("the control thread failed; the log above has the cause")
