"""`evokd adapter`: serve a lab's device or a simulated rig as an adapter, or check an adapter."""

import argparse
import json
import runpy
import signal
import sys
import time
import uuid
from contextlib import ExitStack
from dataclasses import asdict
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, get_args

import zmq

from edge.cli import options, output
from edge.daemon.config import is_local
from hal.stimulator.adapter import Adapter, Device
from hal.stimulator.conformance import WAIT_S, Conformance
from hal.stimulator.server import AdapterServer
from protocol.adapter import DEFAULT_ADAPTER, ProfileName
from protocol.errors import InputError
from protocol.wire import limits
from protocol.wire.client import BlockSender, NoAnswer
from protocol.wire.sockets import connect, read_key_file, read_key_pair, try_send

if TYPE_CHECKING:
    from hal.stimulator.train import Train

_WATCH_S = 0.01  # well inside a lease
_REPLY_WITHIN_MS = 5000  # far longer than any lease
_LIVE_STEP_S, _FLAT_OUT_STEP_S = 1 / 32, 1 / 5  # the engine's tick; and as long as a lease allows


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Four actions."""
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    actions.add_parser("template", help="print a device file for a lab to fill in")
    lab = actions.add_parser("run", help="serve the device in such a file")
    lab.add_argument("device", type=Path, metavar="DEVICE.py", help="a file with one subclass of Device")
    lab.add_argument("--key", type=Path, metavar="FILE", help="this adapter's .key_secret file")
    lab.add_argument("--allow", type=Path, metavar="FILE", help="the .key file of the one daemon to obey")
    rig = actions.add_parser("simulate", help="serve a simulated listener, and send its EEG to the daemon")
    rig.add_argument("--profile", choices=get_args(ProfileName), default="cic4", help="(%(default)s)")
    rig.add_argument("--seed", type=int, default=0, help="which listener (%(default)s)")
    rig.add_argument("--varied", action="store_true", help="on a drawn rig, with a varied array and growth")
    rig.add_argument("--sample-rate-hz", type=options.positive, default=32_768.0, help="(%(default)g)")
    rig.add_argument("--flat-out", action="store_true", help="while armed, run as fast as the daemon can")
    rig.add_argument("--trace", type=Path, metavar="FILE", help="append what is delivered, as JSON lines")
    rig.add_argument("--samples", default=limits.DEFAULT_SAMPLES, metavar="EP", help="(%(default)s)")
    for each in (lab, rig):
        each.add_argument(
            "--bind", default=DEFAULT_ADAPTER, metavar="EP", help="where to listen (%(default)s)"
        )
    check = actions.add_parser("check", help="test an adapter for conformance")
    check.add_argument("endpoint", nargs="?", default=DEFAULT_ADAPTER, metavar="EP", help="(%(default)s)")
    check.add_argument("--no-listener", action="store_true", help="confirm that no person is connected")
    check.add_argument("--key", type=Path, metavar="FILE", help="a .key_secret file that it allows")
    check.add_argument("--server-key", type=Path, metavar="FILE", help="the adapter's .key file")
    options.add_json(check)


def run(args: argparse.Namespace) -> int:
    """`run` and `simulate` print the endpoint that they listen on, and go on until they are ended."""
    if args.action == "template":
        print((files("hal.stimulator") / "device_template.py").read_text("utf-8"), end="")
        return 0
    if args.action == "check":
        return _check(args)
    if not is_local(args.bind) and not getattr(args, "key", None):
        raise InputError(
            f"{args.bind} isn't loopback or ipc; only `adapter run --key --allow` may listen there"
        )
    return _simulate(args) if args.action == "simulate" else _serve_device(args)


def _announce(server: AdapterServer) -> None:
    # Leaving by an exception lets the server silence the device.
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: sys.exit(0))
    print(server.endpoint, flush=True)


def _serve_device(args: argparse.Namespace) -> int:
    if (args.key is None) != (args.allow is None):
        raise InputError("--key and --allow go together; give both")
    secret, allowed = (read_key_pair(args.key)[1], [read_key_file(args.allow)[0]]) if args.key else (None, [])
    with AdapterServer(Adapter(_load_device(args.device)), args.bind, secret, allowed) as server:
        _announce(server)
        while True:
            server.serve(_WATCH_S)


def _load_device(path: Path) -> Device:
    try:
        names = runpy.run_path(str(path), run_name="evokd_device")
        kinds = [
            each
            for each in names.values()
            if isinstance(each, type) and issubclass(each, Device) and each.__module__ == "evokd_device"
        ]
        device = kinds[0]() if len(kinds) == 1 else None
        if device:
            device.stop()
    except OSError:
        raise
    except Exception as error:
        raise InputError(f"{path} failed with {type(error).__name__}: {error}; mend it there") from error
    if getattr(device, "profile", None) not in get_args(ProfileName) or device is None:
        raise InputError(f"{path} needs one subclass of Device with a profile; see `evokd adapter template`")
    return device


def _simulate(args: argparse.Namespace) -> int:
    from edge.fitting.listeners import listener, varied_listener
    from hal.simulated.live import run_live
    from hal.simulated.rig import SimulatedRig, warm_up

    with ExitStack() as stack:
        trace = stack.enter_context(args.trace.open("a", buffering=1)) if args.trace else None

        def note(train: "Train") -> None:
            if trace and len(train.onsets_s):
                line = {"version": 1, "electrode": train.segment.electrode, "pulses": len(train.onsets_s)}
                line_s = {"first_s": train.onsets_s[0], "last_s": train.onsets_s[-1]}
                sizes = {"peak_ua": train.currents_ua.max(), "anodic_pulses": int((train.signs > 0).sum())}
                print(json.dumps(line | line_s | sizes), file=trace)

        step_s = _FLAT_OUT_STEP_S if args.flat_out else _LIVE_STEP_S
        head, stream = (varied_listener if args.varied else listener)(args.seed), uuid.uuid4().hex
        rig = SimulatedRig(head, args.profile, args.sample_rate_hz, args.seed, step_s, stream, note)
        warm_up()
        server = stack.enter_context(AdapterServer(rig.adapter, args.bind))
        sender = stack.enter_context(BlockSender(args.samples, queue_blocks=64))
        _announce(server)
        run_live(rig, server, sender.offer, args.flat_out)
    return 0


def _check(args: argparse.Namespace) -> int:
    if not args.no_listener:
        raise InputError(
            "the check plays pulses at the lowest level; disconnect any person and add --no-listener"
        )
    with connect(zmq.REQ, args.endpoint, options.keys(args), {zmq.REQ_RELAXED: 1}) as socket:

        def exchange(frame: bytes) -> bytes:
            if not try_send(socket, [frame]) or not socket.poll(_REPLY_WITHIN_MS):
                raise NoAnswer(f"no answer from {args.endpoint}; check that the adapter runs, and its keys")
            return socket.recv()

        findings = list(Conformance(exchange, lambda: time.sleep(WAIT_S)).findings())
    conforms = not any(finding.fault for finding in findings)
    if args.json:
        output.print_json({"conforms": conforms, "findings": [asdict(finding) for finding in findings]})
    else:
        rows = [[each.rule, f"FAILED: {each.fault}" if each.fault else "ok"] for each in findings]
        print(output.table(["The adapter", ""], rows))
        print("\nThis is what it reports. Only an oscilloscope shows what the device delivers.")
    return 0 if conforms else 1
