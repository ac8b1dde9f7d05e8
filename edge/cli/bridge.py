"""`evokd bridge`: acquisition software to the daemon, or the daemon to LSL."""

import argparse
import signal
import threading

from edge.cli.options import add_connection, keys, positive
from edge.cli.output import note
from hal.bridges import ActiView, LslInlet, OpenEphys
from hal.bridges.bridge import POLL_S, Bridge
from hal.bridges.lsl_markers import marker_key
from hal.bridges.lsl_outlets import TOPICS, LslOutlets
from protocol import BlockSender, InputError, Subscriber
from protocol.results import Notice
from protocol.triggers.status_word import TRIGGER_BITS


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
    open_ephys.add_argument("--stream", metavar="NAME", help="the data stream to use (the first heard)")
    open_ephys.add_argument(
        "--ttl-source", type=int, metavar="ID", help="the processor whose TTLs are triggers (the first heard)"
    )
    open_ephys.add_argument(
        "--ttl-idle",
        type=_word,
        metavar="WORD",
        help="the TTL lines at rest, such as 0 for all low or 0xFF for 1-8 high (worked out)",
    )
    open_ephys.set_defaults(
        make=lambda args: OpenEphys(
            args.address,
            _notify,
            sample_rate_hz=args.rate_hz,
            channels=args.channels,
            stream=args.stream,
            ttl_source=args.ttl_source,
            ttl_idle=args.ttl_idle,
        )
    )

    lsl = kinds.add_parser("lsl", help="from a Lab Streaming Layer stream")
    lsl.add_argument("name", help="the EEG stream's name")
    lsl.add_argument("--markers", metavar="NAME", help="take triggers from this marker stream")
    lsl.add_argument(
        "--marker-code",
        type=_marker_code,
        action="append",
        metavar="WORD=CODE",
        help="the code of a marker that is a word, or 0 to ignore it; repeat for each word",
    )
    lsl.add_argument(
        "--trigger-channel", metavar="NAME", help="the channel that holds the codes, or none (by its label)"
    )
    lsl.set_defaults(
        make=lambda args: LslInlet(
            args.name,
            _notify,
            markers=args.markers,
            marker_codes=_marker_codes(args.marker_code or []),
            trigger_channel=args.trigger_channel,
            sample_rate_hz=args.rate_hz,
            channels=args.channels,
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


def _word(text: str) -> int:
    try:
        word = int(text, 16 if "x" in text.lower() else 10)
    except ValueError:
        word = -1
    if not 0 <= word <= TRIGGER_BITS:
        raise argparse.ArgumentTypeError(f"{text!r} isn't a whole number from 0 to {TRIGGER_BITS}")
    return word


def _marker_code(text: str) -> tuple[str, int]:
    word, _, code = text.rpartition("=")
    if not word.strip():
        raise argparse.ArgumentTypeError(f"{text!r} isn't WORD=CODE, such as 'left ear=5'")
    return word, _word(code)


def _marker_codes(pairs: list[tuple[str, int]]) -> dict[str, int]:
    codes: dict[str, int] = {}
    for word, code in pairs:
        if codes.setdefault(marker_key(word), code) != code:
            raise InputError(
                f"--marker-code gives {word!r} two codes (case and spaces don't count); keep one"
            )
    return codes


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.removeprefix("tcp://").rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65_535:
        raise argparse.ArgumentTypeError(f"{text!r} isn't HOST:PORT, such as 127.0.0.1:5556")
    return host.strip("[]"), int(port)
