"""The live page: an ordinary subscriber's view of the daemon, served read-only."""

import math
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from xml.etree.ElementTree import Element

from edge.report.alerts import Alert, warning_alerts
from edge.report.check_section import advice_list, check_section
from edge.report.fitting_page import fitting_parts
from edge.report.live_state import STALE_S, LiveMoment, LiveState
from edge.report.live_words import PHASE_NAMES, live_alerts
from edge.report.markup import asset, banners, document, el, html
from edge.report.run_page import LiveParts, run_main
from protocol import InputError, Status

_LOOPBACK = "127.0.0.1"
_REFRESH_S = 1.0  # as often as live.js asks
_LAST_REFRESH_S = 2.5  # in this time every open page has asked again, even if its last answer was slow


def live_main(moment: LiveMoment) -> Element:
    """The page's content."""
    status, fitting, has_ended = moment.status, moment.fitting, moment.phase == "ended"
    kind, alerts = PHASE_NAMES[moment.phase], live_alerts(moment)
    if status and status.stimulator and status.stimulator.alarm:
        alerts.insert(0, Alert("Alarm:", status.stimulator.alarm))
    signal_check = None if moment.closing_alert else check_section(moment)
    if fitting and has_ended:
        # The verdict on its last level is no result by itself, so only the fitting is shown.
        alerts += warning_alerts(fitting.warnings)
        main = el("main", banners(alerts), *fitting_parts(fitting, kind, is_live=False), signal_check)
    else:
        findings, is_live = moment.findings, moment.phase == "live"
        if status and not has_ended:
            findings = replace(findings, facts=findings.facts + _facts(status))
        advice = None if has_ended else advice_list(moment.check)
        main = run_main(findings, LiveParts(kind, alerts, advice, signal_check, with_outlook=is_live))
        if fitting:
            main.extend([el("hr"), *fitting_parts(fitting, "Fitting", is_live)])
    if moment.closing_alert:
        main.set("class", "watched final")
    elif moment.is_out_of_date:
        main.set("class", "watched out-of-date")
    else:
        main.set("class", "watched ended" if has_ended else "watched")
    return main


def _facts(status: Status) -> list[tuple[str, str]]:
    stream, source = status.stream, "none yet"
    if stream:
        source = f"{len(stream.channels)} channels at {stream.sample_rate_hz:,.10g} Hz"
        source += f", silent for {stream.silent_s:.0f} s" if stream.silent_s > STALE_S else ""
    return [("Daemon", status.state + ", overloaded" * status.overloaded), ("Source", source)]


def live_server(
    render: Callable[[], Element], port: int, address: str = _LOOPBACK, prefix: str = "/"
) -> ThreadingHTTPServer:
    """A server that answers GET under `prefix`, and nothing else. Port 0 picks a free one."""

    def whole_page() -> bytes:
        main = render()
        return document(f"{main.findtext('header/p')}: {main.findtext('header/h1')}", main, live=True)

    pages: dict[str, tuple[str, Callable[[], bytes]]] = {
        prefix: ("text/html", whole_page),
        f"{prefix}main": ("text/html", lambda: html(render()).encode(errors="replace")),
        f"{prefix}live.js": ("text/javascript", lambda: asset("live.js").encode()),
    }

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            # Another site could otherwise read the page by pointing its own name at this address.
            if self.headers.get("Host", "").partition(":")[0] not in (address, "localhost"):
                return self.send_error(
                    HTTPStatus.FORBIDDEN, "Open this page by the address that evokd printed"
                )
            path, _, query = self.path.partition("?")
            if (page := pages.get(path)) is None:
                return self.send_error(HTTPStatus.NOT_FOUND)
            if query == "paced":  # from a hidden tab, whose own timers can't be relied on
                time.sleep(_REFRESH_S)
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
        return ThreadingHTTPServer((address, port), Handler)
    except (OSError, OverflowError, ValueError) as error:
        raise InputError(f"can't serve on {address}, port {port} ({error}); choose another") from None


@contextmanager
def serving(state: LiveState, port: int, address: str | None) -> Iterator[str]:
    """Yields the page's URL. On an address that is given, it holds a secret, without which nothing is served."""
    if address in ("", "0.0.0.0", "*"):
        raise InputError(
            "--listen needs this machine's own address on the network, as `hostname -I` shows it"
        )
    prefix = f"/{secrets.token_urlsafe(9)}/" if address else "/"
    asked_s = -math.inf

    def render() -> Element:
        nonlocal asked_s
        asked_s = time.monotonic()
        return live_main(state.now())

    with live_server(render, port, address or _LOOPBACK, prefix) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://{address or _LOOPBACK}:{server.server_port}{prefix}"
            if state.now().closing_alert and time.monotonic() - asked_s < _LAST_REFRESH_S:
                time.sleep(_LAST_REFRESH_S)  # a page is open, and has yet to fetch the final figures
        finally:
            server.shutdown()
