"""`evokd bridge`: acquisition software to the daemon, or the daemon to LSL."""

import argparse
import signal
import threading

from edge.cli.options import add_connection, keys, positive
from edge.cli.output import note
from hal.bridges import ActiView, LslInlet, OpenEphys
from hal.bridges.bridge import POLL_S, Bridge
from hal.bridges.lsl_outlets import TOPICS, LslOutlets
from protocol import BlockSender, Subscriber
from protocol.results import Notice


def add_arguments(parser: argparse.ArgumentParser) -> None:
    kinds = parser.add_subparsers(dest="kind", required=True, metavar="KIND")

    actiview = kinds.add_parser("actiview", help="from BioSemi ActiView's TCP server")
    actiview.add_argument("address", type=_address, metavar="HOST:PORT", help="as set in its TCP Server tab")
    actiview.add_argument("--no-status", action="store_true", help="it sends no Status channel")
    actiview.set_defaults(
        make=lambda args: ActiView(
            args.address, args.rate_hz, args.channels, _notify, status=not args.no_status
        )
    )

    open_ephys = kinds.add_parser("open-ephys", help="from Open Ephys's ZMQ Interface")
    open_ephys.add_argument("address", type=_address, metavar="HOST:PORT", help="its data port, such as 5556")
    open_ephys.set_defaults(
        make=lambda args: OpenEphys(
            args.address, _notify, sample_rate_hz=args.rate_hz, channels=args.channels
        )
    )

    lsl = kinds.add_parser("lsl", help="from a Lab Streaming Layer stream")
    lsl.add_argument("name", help="the EEG stream's name")
    lsl.add_argument("--markers", metavar="NAME", help="take triggers from this marker stream")
    lsl.set_defaults(
        make=lambda args: LslInlet(
            args.name, _notify, markers=args.markers, sample_rate_hz=args.rate_hz, channels=args.channels
        )
    )

    for source in kinds.choices.values():
        by_hand = source is actiview
        source.add_argument(
            "--rate-hz", type=positive, required=by_hand, metavar="HZ", help="the sample rate to expect"
        )
        source.add_argument(
            "--channels",
            type=lambda text: [name.strip() for name in text.split(",")],
            required=by_hand,
            metavar="A,B,C",
            help="a name for each EEG channel that is sent, in order",
        )
        add_connection(source, "samples")

    lsl_out = kinds.add_parser("lsl-out", help="flags and cleaned EEG to Lab Streaming Layer")
    lsl_out.add_argument("--name", default="evokd", help="the streams are NAME-flags and NAME-eeg (evokd)")
    add_connection(lsl_out, "publish")


def run(args: argparse.Namespace) -> int:
    if args.kind == "lsl-out":
        return _to_lsl(args)
    bridge: Bridge = args.make(args)
    _stop_on_signals(bridge.stop)
    with BlockSender(args.samples, keys=keys(args), timeout_s=5.0) as sender:
        for block in bridge.blocks():
            # Waiting for the daemon would stall the acquisition software, and its own recording with it.
            if not sender.offer(block):
                bridge.say("daemon_behind", f"{args.samples} isn't taking samples; those left out are a gap")
    return 0


def _notify(notice: Notice) -> None:
    note(f"{notice.code}: {notice.message}")


def _to_lsl(args: argparse.Namespace) -> int:
    stop = threading.Event()
    _stop_on_signals(stop)
    with Subscriber(args.publish, TOPICS, keys=keys(args)) as subscriber:
        outlets = LslOutlets(args.name)
        note(f"Publishing {args.name}-flags, and {args.name}-eeg once a run has samples")
        while not stop.is_set():
            if message := subscriber.receive(POLL_S):
                outlets.forward(message)
    return 0


def _stop_on_signals(stop: threading.Event) -> None:
    # Setting an event takes its lock, which the interrupted thread may hold.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.removeprefix("tcp://").rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65_535:
        raise argparse.ArgumentTypeError(f"{text!r} isn't HOST:PORT, such as 127.0.0.1:5556")
    return host.strip("[]"), int(port)
