"""`evokd watch`: the electrodes and the estimates as they change. It is an ordinary subscriber."""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress

from edge.cli import options, output
from edge.cli.status import alarm_text
from edge.cli.watch_text import screen_text, silence_text
from edge.report.live import serving
from edge.report.live_state import STALE_S, TOPICS, LiveState
from protocol.errors import InputError
from protocol.wire.client import NoAnswer, Subscriber


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Where to show, and for how long."""
    parser.add_argument("--web", action="store_true", help="serve a read-only page")
    add_page_options(parser)
    parser.add_argument("--once", action="store_true", help="print the current state and end")
    parser.add_argument("--json", action="store_true", help="print the current state as one JSON document")
    options.add_connection(parser, "publish")


def add_page_options(parser: argparse.ArgumentParser) -> None:
    """Add what `serve_page` reads."""
    parser.add_argument("--port", type=int, default=0, help="the page's port (default: any free one)")
    parser.add_argument(
        "--listen", metavar="ADDRESS", help="this machine's address on a network that you trust, for a phone"
    )


def serve_page(args: argparse.Namespace, state: LiveState, stack: ExitStack) -> None:
    """Until `stack` closes."""
    if not 0 <= args.port <= 65_535:
        raise InputError(f"--port {args.port} isn't a port; give one from 1 to 65535")
    output.note(f"The live page is at {stack.enter_context(serving(state, args.port, args.listen))}")


def run(args: argparse.Namespace) -> int:
    """Watch until Ctrl-C."""
    if args.listen and not args.web:
        raise InputError("--listen is for the page; add --web")
    state = LiveState()
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        subscriber = stack.enter_context(Subscriber(args.publish, TOPICS, keys=options.keys(args)))
        if args.web:
            serve_page(args, state, stack)
            for _ in _updates(state, subscriber, 1.0):
                pass
        elif args.once or args.json:
            _print_once(state, subscriber, args.publish, args.json)
        else:
            follow(state, subscriber, args.publish, lambda: True)
    return 0


def follow(state: LiveState, subscriber: Subscriber, endpoint: str, goes_on: Callable[[], bool]) -> None:
    """Redraw a terminal; or, where there is none, print each change."""
    (_redraw if sys.stdout.isatty() else _print_changes)(state, subscriber, endpoint, goes_on)


def listen(state: LiveState, subscriber: Subscriber, duration_s: float) -> None:
    """Take what is published for so long."""
    due_s = time.monotonic() + duration_s
    while (left_s := due_s - time.monotonic()) > 0:
        if message := subscriber.receive(left_s):
            state.take(message)


def _updates(state: LiveState, subscriber: Subscriber, every_s: float) -> Iterator[None]:
    while True:
        listen(state, subscriber, every_s)
        yield


def _print_once(state: LiveState, subscriber: Subscriber, endpoint: str, as_json: bool) -> None:
    updates, deadline_s = _updates(state, subscriber, 0.25), time.monotonic() + STALE_S
    while state.now().status is None:
        if time.monotonic() > deadline_s:
            raise NoAnswer(silence_text(endpoint))
        next(updates)
    next(updates)
    moment = state.now()
    if as_json:
        check = moment.check.body if moment.check and moment.has_samples else None
        bodies = {"status": moment.status, "check": check}
        document = {name: body.model_dump(mode="json") if body else None for name, body in bodies.items()}
        output.print_json(
            {"phase": moment.phase} | document | moment.findings.results.model_dump(mode="json")
        )
    else:
        print(screen_text(moment, endpoint))


def _print_changes(
    state: LiveState, subscriber: Subscriber, endpoint: str, goes_on: Callable[[], bool]
) -> None:
    printed = None
    for _ in _updates(state, subscriber, 1.0):
        moment = state.now()
        check = moment.check and (moment.check.body.advice, moment.check.body.settled, moment.has_samples)
        alarm = moment.status and alarm_text(moment.status)
        news = moment.findings.results, moment.findings.run, moment.findings.title, moment.phase, alarm, check
        if news != printed:
            print(screen_text(moment, endpoint), end="\n\n", flush=True)
            printed = news
        if not goes_on():
            return


def _redraw(state: LiveState, subscriber: Subscriber, endpoint: str, goes_on: Callable[[], bool]) -> None:
    from rich.live import Live
    from rich.text import Text

    with Live(auto_refresh=False, transient=True) as live:
        for _ in _updates(state, subscriber, 0.25):
            moment = state.now()
            screen = Text(screen_text(moment, endpoint))
            screen.highlight_regex(r"(?m)^NOT LIVE.*|OVERLOADED|^CHECK|^Warning \(\w+\)", "bold yellow")
            screen.highlight_regex(r"(?m)^ALARM.*", "bold white on red")
            if moment.phase == "live":
                screen.highlight_regex(r"  DETECTED\b", "bold green")
            live.update(screen, refresh=True)
            if not goes_on():
                return
