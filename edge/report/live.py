"""The live page: an ordinary subscriber's view of the daemon, served read-only on loopback."""

import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from xml.etree.ElementTree import Element

from edge.findings import Findings, still_standing
from edge.report.fitting_page import fitting_main
from edge.report.markup import asset, document, el, html
from edge.report.run_page import run_main
from edge.storage.history import History
from protocol import InputError, Keys, Publication, Results, Status, Subscriber
from protocol.events import EstimateUpdate, Template, Waveform, WithArrays
from protocol.fitting import FitResult
from protocol.results import Notice

TOPICS = ("estimate", "waveform", "template", "status", "warning", "fitting")
STALE_S = 3.5  # three missed statuses


class LiveState:
    """The latest of everything that has been published. One thread may feed it while others render it."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._lock = clock, threading.Lock()
        self._status: Status | None = None
        self._heard_s = 0.0
        self._daemon = ""
        self._fitting: FitResult | None = None
        self._begin(None)

    def _begin(self, run: str | None) -> None:
        self._run, self._began_s = run, self._clock()
        self._update = EstimateUpdate(estimates=[], group_delays=[])
        self._history = History()
        self._pictures: dict[tuple[str, str], WithArrays] = {}
        self._warnings: dict[str, Notice] = {}

    def take(self, message: Publication) -> None:
        topic, body = message.topic, message.body
        with self._lock:
            if body["daemon"] != self._daemon:
                self._daemon, self._fitting = body["daemon"], None
                self._begin(body["run"])
            elif body["run"] not in (None, self._run):
                self._begin(body["run"])
            if topic == "status":
                self._status, self._heard_s = Status.model_validate(body), self._clock()
            elif topic == "estimate":
                self._update = EstimateUpdate.model_validate(body)
                self._history.add(self._clock() - self._began_s, self._update)
            elif topic == "warning":
                self._warnings[body["code"]] = Notice.model_validate(body)
            elif topic == "fitting":
                self._fitting = FitResult.model_validate(body)
            elif topic in ("waveform", "template"):
                picture = (
                    Waveform.model_validate(body) if topic == "waveform" else Template.model_validate(body)
                )
                self._pictures[picture.segment, body.get("measure", "")] = WithArrays(picture, message.arrays)

    def render(self) -> Element:
        with self._lock:
            status, fitting, silent_s = self._status, self._fitting, self._clock() - self._heard_s
            warnings = still_standing(self._warnings.values(), self._update.estimates)
            findings = Findings(
                self._run or "No run yet",
                Results(**dict(self._update), warnings=warnings),
                progress=status.progress if status else None,
                history=list(self._history.points),
                pictures=list(self._pictures.values()),
                facts=_facts(status) if status else [],
            )
        main = run_main(findings, "Live", "Time watched (s)")
        if fitting:
            main.extend([el("hr"), *fitting_main(fitting)])
        if status is None:
            main.insert(0, el("p.alert", "Waiting for the daemon. Is evokd serve running?"))
        elif silent_s > STALE_S:
            text = f"The daemon has been silent for {silent_s:.0f} s. What follows is out of date."
            main.insert(0, el("p.alert", text))
        return main


def _facts(status: Status) -> list[tuple[str, str]]:
    stream, source = status.stream, "none yet"
    if stream:
        source = f"{len(stream.channels)} channels at {stream.sample_rate_hz:,.10g} Hz"
        source += f", silent for {stream.silent_s:.0f} s" if stream.silent_s > STALE_S else ""
    return [("Daemon", status.state + ", overloaded" * status.overloaded), ("Source", source)]


def live_server(state: LiveState, port: int) -> ThreadingHTTPServer:
    """A server on loopback that answers GET and nothing else. Port 0 picks a free one."""
    pages: dict[str, tuple[str, Callable[[], bytes]]] = {
        "/": ("text/html", lambda: document("Live", state.render(), live=True)),
        "/main": ("text/html", lambda: html(state.render()).encode(errors="replace")),
        "/live.js": ("text/javascript", lambda: asset("live.js").encode()),
    }

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            # Another site could otherwise read the page by pointing its own name at this address.
            if self.headers.get("Host", "").partition(":")[0] not in ("127.0.0.1", "localhost"):
                return self.send_error(HTTPStatus.FORBIDDEN, "Open this page as 127.0.0.1 or localhost")
            if (page := pages.get(self.path.partition("?")[0])) is None:
                return self.send_error(HTTPStatus.NOT_FOUND)
            content = page[1]()
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", f"{page[0]}; charset=utf-8")
            self.send_header("Content-Length", str(len(content)))
            self.send_header("Cache-Control", "no-store")
            self.send_header("X-Content-Type-Options", "nosniff")
            self.end_headers()
            with suppress(ConnectionError):
                self.wfile.write(content)
            return None

        def log_message(self, format: str, *args: object) -> None:
            """A request a second isn't news."""

    try:
        return ThreadingHTTPServer(("127.0.0.1", port), Handler)
    except (OSError, OverflowError) as error:
        raise InputError(f"can't serve on port {port} ({error}); choose another port") from None


def serve_live(publish_endpoint: str, keys: Keys | None, port: int) -> None:
    """Serve the page until interrupted."""
    state = LiveState()
    with Subscriber(publish_endpoint, TOPICS, keys=keys) as subscriber, live_server(state, port) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        print(f"The live page is at http://127.0.0.1:{server.server_port}/", file=sys.stderr, flush=True)
        try:
            while True:
                if message := subscriber.receive(0.5):
                    state.take(message)
        finally:
            server.shutdown()
