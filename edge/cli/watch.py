"""`evokd watch`: the estimates as they change. It is an ordinary subscriber."""

import argparse
import math
import sys
import time
from collections import deque
from collections.abc import Iterator

from edge.cli import options, output
from edge.cli.status import status_text
from edge.findings import still_standing
from protocol.client import NoAnswer, Subscriber
from protocol.codec import Publication
from protocol.errors import InputError
from protocol.messages import Status
from protocol.results import Notice, Results

_STALE_AFTER_S = 3.0  # three missed statuses
_SHOWN_WARNINGS = 5  # what a small terminal has room for


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Where to show, and for how long."""
    parser.add_argument("--web", action="store_true", help="serve a read-only page on loopback")
    parser.add_argument("--port", type=int, default=0, help="the page's port (default: any free one)")
    parser.add_argument("--once", action="store_true", help="print the current state and end")
    parser.add_argument("--json", action="store_true", help="print the current state as one JSON document")
    options.add_connection(parser, "publish")


def run(args: argparse.Namespace) -> int:
    """Watch until Ctrl-C."""
    keys = options.keys(args)
    if not 0 <= args.port <= 65_535:
        raise InputError(f"--port {args.port} isn't a port; give one from 1 to 65535")
    try:
        if args.web:
            from edge.report.live import serve_live

            serve_live(args.publish, keys, args.port)
            return 0
        with Subscriber(args.publish, ("status", "estimate", "warning"), keys=keys) as subscriber:
            view = View(args.publish)
            if args.once or args.json:
                _print_once(view, subscriber, args.json)
            elif sys.stdout.isatty():
                _redraw(view, subscriber)
            else:
                _print_changes(view, subscriber)
    except KeyboardInterrupt:
        pass
    return 0


class View:
    """The latest of what the daemon has published. It never shows an old state as if it were live."""

    def __init__(self, endpoint: str) -> None:
        self.status: Status | None = None
        self._endpoint = endpoint
        self._heard_s = -math.inf
        self._estimates = Results()
        self._warnings: deque[Notice] = deque(maxlen=_SHOWN_WARNINGS)
        self._shown: tuple[str, str | None] = ("", None)

    def take(self, message: Publication) -> None:
        """Take one message. Another run or daemon clears the table."""
        daemon, run_id = message.body["daemon"], message.body["run"]
        if daemon != self._shown[0] or run_id not in (None, self._shown[1]):
            self._shown, self._estimates = (daemon, run_id), Results()
            self._warnings.clear()
        if message.topic == "status":
            self.status, self._heard_s = Status.model_validate(message.body), time.monotonic()
        elif message.topic == "estimate":
            self._estimates = Results.model_validate(message.body)
        elif message.topic == "warning":
            self._warnings.append(Notice.model_validate(message.body))

    def results(self) -> Results:
        """The estimates, with the last few warnings."""
        warnings = still_standing(self._warnings, self._estimates.estimates)
        return self._estimates.model_copy(update={"warnings": warnings})

    def silence(self) -> str | None:
        """A sentence, if the daemon isn't being heard."""
        if time.monotonic() - self._heard_s < _STALE_AFTER_S:
            return None
        return f"nothing heard from {self._endpoint}; check that `evokd serve` is running there"

    def text(self) -> str:
        """The whole screen."""
        silence = self.silence()
        top = f"NOT LIVE: {silence}" if silence or self.status is None else status_text(self.status)
        return f"{top}\n\n{output.results_text(self.results())}"


def _updates(view: View, subscriber: Subscriber, every_s: float) -> Iterator[None]:
    while True:
        due_s = time.monotonic() + every_s
        while (left_s := due_s - time.monotonic()) > 0:
            if message := subscriber.receive(left_s):
                view.take(message)
        yield


def _print_once(view: View, subscriber: Subscriber, as_json: bool) -> None:
    updates, deadline_s = _updates(view, subscriber, 0.25), time.monotonic() + _STALE_AFTER_S
    while view.status is None:
        if time.monotonic() > deadline_s:
            raise NoAnswer(view.silence())
        next(updates)
    next(updates)
    if as_json:
        output.print_json({"status": view.status.model_dump(), **view.results().model_dump(mode="json")})
    else:
        print(view.text())


def _print_changes(view: View, subscriber: Subscriber) -> None:
    printed = None
    for _ in _updates(view, subscriber, 1.0):
        state = (view.results(), view.silence(), view.status and view.status.run)
        if state != printed:
            print(view.text(), end="\n\n", flush=True)
            printed = state


def _redraw(view: View, subscriber: Subscriber) -> None:
    from rich.live import Live
    from rich.text import Text

    with Live(auto_refresh=False) as live:
        for _ in _updates(view, subscriber, 0.25):
            screen = Text(view.text())
            screen.highlight_regex(r"(?m)^NOT LIVE|OVERLOADED|^Warning \(\w+\)", "bold yellow")
            screen.highlight_regex(r"(?m)^ALARM.*", "bold white on red")
            screen.highlight_regex(r"  DETECTED\b", "bold green")
            live.update(screen, refresh=True)
