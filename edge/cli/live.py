"""`evokd live`: a rig and a plan to a live view, with a daemon of its own."""

import argparse
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from edge.cli import options, output, watch
from edge.daemon.config import load_config
from edge.daemon.process import EVOKD, DaemonProcess, apart_from_the_terminal
from edge.daemon.sockets import IN_USE_MEND
from edge.folders import default_state_dir
from edge.plans import PlanFile
from edge.report.alerts import Alert
from edge.report.live_state import STALE_S, TOPICS, LiveState
from protocol import Client, InputError, Results, Status
from protocol.wire.client import Subscriber

_BRIDGES, _PLAYERS = ("actiview", "open-ephys", "lsl"), ("replay", "simulate")
_RIG_ENDS_WITHIN_S = 15.0  # a sender waits up to 10 s for its last blocks to go
_QUIET_S = 0.3  # without samples, after which none are still on their way


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Whatever follows the rig, and isn't one of these options, is the rig's own."""
    parser.usage = "evokd live PLAN RIG [the rig's options] [options]"
    parser.epilog = (
        "The rig's options are those of `evokd bridge RIG`, `evokd replay` or `evokd simulate`. For example: "
        "evokd live plan.toml actiview 127.0.0.1:8888 --rate-hz 16384 --channels Cz,MaL,MaR"
    )
    parser.add_argument("plan", metavar="PLAN", help="a TOML plan, or the name of an example")
    parser.add_argument("rig", choices=(*_BRIDGES, *_PLAYERS), help="where the samples come from")
    parser.add_argument("--label", default="", help="free text to show, and to store with the run")
    parser.add_argument("--record", action="store_true", help="keep the raw samples as BDF")
    watch.add_page_options(parser)
    options.add_own_config(parser)
    options.add_state_dir(parser, of_a_daemon=False)
    parser.set_defaults(other_words=[])


def run(args: argparse.Namespace) -> int:
    """Until Ctrl-C, or until a recording or a simulation ends. The run is stored either way."""
    plan, config_path = PlanFile.load(args.plan).plan, options.own_config(args)
    config = load_config(config_path)
    if config.security:
        raise InputError(
            f"{config_path} asks for keys; run `evokd serve` with it, or give one without [security]"
        )
    state_dir: Path = args.state_dir or config.storage.state_dir or default_state_dir()
    output.note("Starting a daemon. The first time, it compiles its kernels. Ctrl-C ends the run.")
    with ExitStack() as stack:
        try:
            daemon = stack.enter_context(DaemonProcess(state_dir, config_path, any_ports=False))
        except ChildProcessError as error:
            if IN_USE_MEND not in str(error):
                raise
            raise ChildProcessError(
                f"{error}. If it is a daemon, use `evokd start` and `evokd watch`"
            ) from None
        client, state = stack.enter_context(daemon.client()), LiveState()
        subscriber = stack.enter_context(daemon.subscriber(*TOPICS))
        watch.serve_page(args, state, stack)
        run_id = client.start(plan, label=output.plain(args.label), record=args.record or None)
        with _rig(args, daemon.endpoints.samples) as rig, _noting_ctrl_c() as ctrl_c:
            endpoint = daemon.endpoints.publish
            watch.follow(state, subscriber, endpoint, lambda: rig.poll() is None and not ctrl_c.is_set())
        status = _once_quiet(client, state, subscriber)
        # The daemon may have ended the run at its time limit, or someone may have begun another.
        results = client.stop() if status.run else None
        _hear_the_end(state, subscriber, results, rig.failed)
    if status.samples:
        if results and status.run == run_id:
            print(output.run_name(run_id, status.label))
            output.print_results(results, as_json=False)
        output.note(f"The run is kept. For its plots: {options.report_command(run_id, state_dir)}")
    if not rig.failed:
        return 0
    output.note(f"The rig has failed. It last said: {rig.last_words}")  # the view has since covered that
    return max(1, rig.returncode)


@contextmanager
def _noting_ctrl_c() -> Iterator[threading.Event]:
    """The first Ctrl-C only sets the event, since an exception could lose the message that is being read."""
    pressed, usual = threading.Event(), signal.getsignal(signal.SIGINT)

    def note(*_: object) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, usual)

    if usual != signal.SIG_IGN:  # a job in the background is meant to be deaf to it
        signal.signal(signal.SIGINT, note)
    try:
        with suppress(KeyboardInterrupt):
            yield pressed
    finally:
        signal.signal(signal.SIGINT, usual)


def _once_quiet(client: Client, state: LiveState, subscriber: Subscriber) -> Status:
    """After the rig's last blocks have been taken. Another source may never stop."""
    give_up_s = time.monotonic() + _RIG_ENDS_WITHIN_S
    while (
        (status := client.status()).stream
        and status.stream.silent_s < _QUIET_S
        and time.monotonic() < give_up_s
    ):
        watch.listen(state, subscriber, _QUIET_S / 3)
    return status


def _hear_the_end(
    state: LiveState, subscriber: Subscriber, results: Results | None, has_rig_failed: bool
) -> None:
    """Leave the page with the final figures. The last counts and plots have come once the daemon says it is idle."""
    give_up_s = time.monotonic() + STALE_S
    while (moment := state.now()).phase != "ended":
        if time.monotonic() > give_up_s:
            return  # the page then says that it is out of date, which it is
        watch.listen(state, subscriber, _QUIET_S / 3)
    codes = {each.code for each in (results or moment.findings.results).warnings}
    is_kept = not codes & {"storage_failed", "storage_pending"}
    lead = "This run has ended, and is kept." if is_kept else "This run has ended."
    details = "These are its final figures. evokd has exited, so this page won't change."
    if has_rig_failed:
        state.close(Alert("The rig has failed.", f"{lead} {details}"), results)
    else:
        state.close(Alert(lead, details, is_fault=False), results)


class _Rig(subprocess.Popen[str]):
    failed = False
    """Whether it ended by itself, and badly."""
    last_words = "nothing"


@contextmanager
def _rig(args: argparse.Namespace, samples_endpoint: str) -> Iterator[_Rig]:
    """The source, as a process. What it says is passed on, less the progress that the view replaces."""
    own = ["bridge", args.rig] if args.rig in _BRIDGES else [args.rig, f"--plan={args.plan}"]
    command = [*EVOKD, *own, f"--samples={samples_endpoint}", *args.other_words]
    with _Rig(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
        preexec_fn=apart_from_the_terminal,
    ) as rig:
        is_ending = threading.Event()

        def pass_on() -> None:
            for line in rig.stderr or ():
                is_progress = line.rstrip().endswith("%")
                if not (is_progress or is_ending.is_set()):
                    rig.last_words = line.rstrip()
                    output.note(rig.last_words)

        (thread := threading.Thread(target=pass_on)).start()
        try:
            yield rig
        finally:
            if rig.poll() is None:
                is_ending.set()
                rig.terminate()
                rig.send_signal(signal.SIGCONT)  # a process that has been stopped can't act on the first
            try:
                rig.failed = bool(rig.wait(_RIG_ENDS_WITHIN_S)) and not is_ending.is_set()
            except subprocess.TimeoutExpired:
                rig.kill()
            thread.join()
