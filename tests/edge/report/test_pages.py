"""The pages as headless Chromium builds them."""

import http.client
import json
import re
import subprocess
import threading
import time
import urllib.request
import uuid
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

from edge.cli.main import main
from edge.daemon.process import EVOKD
from edge.findings import Findings
from edge.report import run_plots
from edge.report.alerts import Alert
from edge.report.chart import Chart
from edge.report.fitting_page import fitting_main
from edge.report.live import live_main, live_server, serving
from edge.report.live_state import TOPICS, LiveState
from edge.report.markup import document, el, html
from edge.report.run_page import run_main
from edge.storage.history import HistoryPoint
from hal.simulated import Schedule, SimulatedAmplifier, make_head
from protocol import Estimate, Plan, Results
from protocol.results import Condition, GroupDelay
from protocol.stimulation.fitting import FitResult
from tests.edge.daemon.rig import play, tone
from tests.edge.report.browser import chromium
from tests.edge.report.constructed_lab import Lab

SCRIPT = "<script>document.title='ran'</script>"
IMAGE = '"></title></svg><img src=x>'
PLAN = Plan(
    montage={"reference": "Fz", "ipsi": "MaL", "contra": "MaR"},
    trial=[
        {
            "trigger": 1,
            "segment": [
                {
                    "name": SCRIPT,
                    "duration_s": 0.25,
                    "modulation_hz": 40,
                    "source": "acoustic",
                    "measures": ["assr"],
                },
                {"name": IMAGE, "duration_s": 0.25, "rate_pps": 100, "measures": ["abr"]},
            ],
        }
    ],
)


class Dom(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append((self.tags[-1][0] if self.tags else "", text))

    def of(self, tag):
        return [attributes for name, attributes in self.tags if name == tag]

    def text_in(self, tag):
        return [text for name, text in self.texts if name == tag]


@pytest.fixture
def browse(tmp_path):
    def load(url, page_ms=100):
        return Dom(chromium(tmp_path, url, f"--virtual-time-budget={page_ms}", "--dump-dom"))

    return load


@pytest.fixture
def finished_run(daemon):
    amplifier = SimulatedAmplifier(
        make_head("short", channels=3, assr_uv=20), PLAN, Schedule(epochs=30), 32768
    )
    block = amplifier.record()
    # Under the last test's id the daemon would seem to have taken every sample before the first arrived.
    block = replace(block, stream=replace(block.stream, id=uuid.uuid4().hex))
    with daemon.client() as client:
        run = client.start(PLAN, label=SCRIPT)
        assert play(daemon, [block]).progress.samples == len(block.samples)
        return run, client.stop()


def check_run_page(page, results):
    assert {SCRIPT, IMAGE} <= set(page.text_in("td"))
    assert page.text_in("title")[0] != "ran"
    assert not page.of("img")
    assert {"Flags", "Amplitude and noise over time", "Waveforms", "The artifact after each pulse"} <= set(
        page.text_in("h2")
    )
    flags = results.conditions + results.estimates
    assert page.text_in("span").count("Detected") == sum(each.detected for each in flags) > 0
    for each in results.estimates:
        assert each.reason in page.text_in("span")
        assert f"{each.noise_uv:.3f}" in page.text_in("td")
    assert not any("nan" in path["d"] for path in page.of("path"))


def test_a_stored_runs_report(daemon, finished_run, browse, tmp_path):
    run, results = finished_run
    assert main(["report", run, "--state-dir", str(daemon.state_dir), "-o", str(tmp_path / "a.html")]) == 0
    page = browse((tmp_path / "a.html").as_uri())
    check_run_page(page, results)
    assert page.text_in("h1") == [SCRIPT]
    assert not page.of("script")
    assert {link for _, found in page.tags for link in (found.get("src"), found.get("href"))} == {
        None,
        "data:,",
    }
    assert any(re.match(r"MaL detected at \d+ s", text) for text in page.text_in("p"))


def test_the_live_page(daemon, finished_run, browse):
    command = [*EVOKD, "watch", "--web", "--publish", daemon.endpoints.publish]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as watch:
        try:
            url, deadline_s = watch.stderr.readline().split()[-1], time.monotonic() + 60
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            whole = re.compile(r"has ended.*Flags.*Waveforms.*The artifact", re.DOTALL)
            while not whole.search(markup := direct.open(url).read().decode()):
                assert time.monotonic() < deadline_s, Dom(markup).text_in("strong") + Dom(markup).text_in(
                    "h2"
                )
                time.sleep(0.05)
            page = browse(url, page_ms=1500)
        finally:
            watch.terminate()
    check_run_page(page, finished_run[1])
    assert page.of("script") == [{"src": "live.js"}]
    assert page.text_in("strong")[0] == "This run has ended."  # it was opened after the run
    assert "MaL detected before this plot begins" in page.text_in("p")


@pytest.fixture
def served():
    servers = []

    def serve(render):
        servers.append(live_server(render, 0))
        threading.Thread(target=servers[-1].serve_forever, args=[0.01]).start()
        return servers[-1]

    yield serve
    for server in servers:
        server.shutdown()
        server.server_close()


def test_the_live_page_updates_itself(served, browse):
    class Counting:
        renders = 0

        def render(self):
            self.renders += 1
            return run_main(Findings(f"{SCRIPT} {self.renders}", Results()))

    page = browse(f"http://127.0.0.1:{served(Counting().render).server_port}/", page_ms=2500)
    assert page.text_in("h1") == [f"{SCRIPT} 3"]


@pytest.mark.parametrize("is_final", [False, True])
def test_once_its_server_has_gone_a_page_is_out_of_date_unless_it_was_final(served, browse, is_final):
    lab = Lab()
    lab.start("Anna")
    lab.wait(2)
    if is_final:
        lab.state.close(Alert("This run has ended, and is kept.", ""))
    pages = [live_main(lab.state.now())]
    server = served(pages.pop)  # every later request fails, and is left unanswered
    server.handle_error = lambda *_: None
    page = browse(f"http://127.0.0.1:{server.server_port}/", page_ms=1500)
    texts = page.text_in("p") + page.text_in("strong")
    assert ("evokd isn't answering. What follows is out of date." in texts) != is_final
    assert ("out-of-date" in page.of("main")[0]["class"]) != is_final
    assert not {"Live", "done"} & set(texts)


def test_a_silent_daemon_is_never_shown_as_live(daemon):
    now_s = 0.0
    state = LiveState(lambda: now_s)
    assert "Waiting for the daemon" in html(live_main(state.now()))
    with daemon.subscriber("status") as subscriber:
        state.take(subscriber.receive(30))
    assert "daemon has been silent" not in html(live_main(state.now()))
    now_s = 10.0
    assert "silent for 10 s" in html(live_main(state.now()))
    status = state.now().status
    alarmed = status.model_copy(
        update={"stimulator": status.stimulator.model_copy(update={"alarm": "unplug it"})}
    )
    assert "unplug it" in html(live_main(replace(state.now(), status=alarmed)))


@pytest.mark.parametrize(
    ("method", "path", "host", "code"),
    [
        ("GET", "/", "localhost:1", 200),
        ("GET", "/", "lab.example", 403),
        ("GET", "/../page.css", "127.0.0.1", 404),
        ("POST", "/", "127.0.0.1", 501),
    ],
)
def test_the_live_server_is_read_only_and_local(served, method, path, host, code):
    address = served(lambda: live_main(LiveState().now())).server_address
    connection = http.client.HTTPConnection(*address)
    connection.request(method, path, headers={"Host": host})
    assert (address[0], connection.getresponse().status) == ("127.0.0.1", code)
    connection.close()


def test_a_fittings_report(browse, tmp_path):
    levels = [
        {"current_ua": ua, "verdict": "detected", "amplitude_uv": (ua - 250) / 500, "stimulation_s": 20}
        for ua in (350, 450)
    ]
    common = {"ceiling_ua": 500, "stimulation_s": 40, "reason": IMAGE}
    found = {"threshold_ua": 250, "interval_ua": (231, 268), "slope_uv_per_db": 0.075, "levels": levels}
    electrodes = [
        {"electrode": 3, "outcome": "threshold", **found, **common},
        {"electrode": 9, "outcome": "no_response", "levels": [], **common},
    ]
    about = {"procedure": "threshold", "measure": "abr", "state": "finished", "activity": "", "planned": 2}
    result = FitResult(fitting="f1", listener=SCRIPT, stimulation_s=80, electrodes=electrodes, **about)
    (tmp_path / "fit.json").write_text(result.model_dump_json())
    assert main(["report", str(tmp_path / "fit.json"), "-o", str(tmp_path / "a.html")]) == 0
    page = browse((tmp_path / "a.html").as_uri())
    assert page.text_in("figcaption") == ["Thresholds", "Electrode 3", "Electrode 9"]
    assert {"250", "231 to 268"} <= set(page.text_in("td"))
    assert {"No response", IMAGE} <= set(page.text_in("span"))
    assert SCRIPT in page.text_in("dd")
    assert not page.of("script") + page.of("img")
    assert (
        main(["export", str(tmp_path / "fit.json"), "--table", "levels", "-o", str(tmp_path / "a.csv")]) == 0
    )
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 3


def test_wrapped_phases_are_drawn_on_the_group_delays_line():
    what = {"measure": "assr", "channel": "MaR", "method": "auto", "amplitude_uv": 1}
    estimates = [
        Estimate(segment=str(hz), frequency_hz=hz, phase_deg=(-14.4 * hz + 180) % 360 - 180, **what)
        for hz in (30, 40, 50, 60)
    ]
    names = [each.segment for each in estimates]
    delay = GroupDelay(measure="assr", channel="MaR", latency_ms=40, interval_ms=(39, 41), segments=names)
    page = Dom(html(run_main(Findings("run", Results(estimates=estimates, group_delays=[delay])))))
    steps = np.diff([float(circle["cy"]) for circle in page.of("circle")])
    assert steps[0] > 0
    np.testing.assert_allclose(steps, steps[0], atol=0.2)


def test_a_long_trace_is_thinned_without_losing_its_spike():
    chart, trace = Chart("x", (0, 1), "y", (0, 1)), np.zeros(100_000)
    trace[31_337] = 1
    chart.line(np.linspace(0, 1, len(trace)), trace, "red")
    (path,) = Dom(html(chart.svg)).of("path")
    assert " 0.0L" in path["d"]
    assert len(path["d"]) < 10_000


def test_growth_and_the_sweep_are_drawn_and_further_channels_are_folded_away():
    segment = {"duration_s": 1, "rate_pps": 128, "measures": ["ffr"]}
    levels = {"soft": 200, "middle": 300, "loud": 400}
    segments = [{"name": name, "current_ua": ua, **segment} for name, ua in levels.items()]
    plan = Plan(montage={"ipsi": "e 6"}, trial=[{"trigger": 1, "segment": segments}])
    what = {"measure": "ffr", "harmonic": 1, "noise_uv": 0.02}
    estimates = [
        {
            "segment": name,
            "channel": f"E{n}",
            "method": "auto",
            "amplitude_uv": ua / 1e3,
            "detected": n == 5,
            **what,
        }
        for name, ua in levels.items()
        for n in range(1, 7)
    ]
    sweep = [
        {"segment": "loud", "channel": "E6", "after_us": us, "amplitude_uv": 500 / us, "phase_deg": 0, **what}
        for us in (500, 1000)
    ]
    page = Dom(html(run_main(Findings("run", Results(estimates=estimates, sweep=sweep), plan))))
    assert page.text_in("figcaption") == ["soft to loud · FFR harmonic 1", "loud · FFR harmonic 1"]
    assert page.text_in("i")[:4] == ["E6 (implant's side)", "E1", "E2", "E5"]
    assert "Other channels: 0 of 6 estimates detected" in page.text_in("summary")
    assert [circle["fill"] != "white" for circle in page.of("circle")] == [False] * 9 + [True] * 3


MEASURING = """<body onload="
  const frames = [...document.querySelectorAll('iframe')];
  document.body.textContent = JSON.stringify(frames.map(frame => {
    const page = frame.contentDocument, boxes = s => [...page.querySelectorAll(s)].map(e => e.getBoundingClientRect());
    const right = Math.max(page.documentElement.scrollWidth, ...boxes('.badge, td, figure').map(box => box.right));
    return {width: frame.clientWidth, right, verdict: boxes('.badge')[0].bottom, title: boxes('h1')[0].bottom};
  }))">"""


def test_at_a_phones_width_and_a_desktops_nothing_is_off_the_side_and_the_verdict_leads(
    daemon, finished_run, browse, tmp_path
):
    state, deadline_s = LiveState(), time.monotonic() + 60
    with daemon.subscriber(*TOPICS) as subscriber:
        while not ((now := state.now()).check and now.findings.results.conditions and now.findings.pictures):
            assert time.monotonic() < deadline_s, now
            state.take(subscriber.receive(30))
            if state.now().status and not state.now().check:  # the stream has gone quiet, so give it more
                play(daemon, [tone(2)])
    fit = {
        "electrode": 3,
        "outcome": "threshold",
        "threshold_ua": 250,
        "ceiling_ua": 500,
        "stimulation_s": 40,
    }
    about = {"procedure": "array", "measure": "abr", "state": "finished", "activity": "", "planned": 1}
    fit |= {
        "levels": [],
        "reason": "measured " * 9,
        "threshold_level": "147 CL",
        "interval_levels": ("140 CL", "151 CL"),
    }
    fitting = FitResult(fitting="f1", listener=SCRIPT, stimulation_s=80, electrodes=[fit], **about)
    frames = [
        html(el("iframe", width=width, height=640, frameborder=0, srcdoc=document("", page).decode()))
        for page in (live_main(now), run_main(now.findings), fitting_main(fitting))
        for width in (360, 1280)
    ]
    (tmp_path / "frames.html").write_text('<meta charset="utf-8">' + MEASURING + "".join(frames), "utf-8")
    measured = json.loads(browse((tmp_path / "frames.html").as_uri(), page_ms=2000).text_in("body")[0])
    assert [each["right"] <= each["width"] for each in measured] == [True] * 6
    assert all(each["title"] < each["verdict"] < 640 for each in measured[:4])


def test_on_an_address_that_is_given_the_page_is_served_only_under_its_secret():
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with serving(LiveState(), 0, "127.0.0.1") as url:
        assert b"Waiting for the daemon" in direct.open(f"{url}main").read()
        with pytest.raises(urllib.error.HTTPError, match="404"):
            direct.open(url.rsplit("/", 2)[0] + "/")


def test_a_condition_that_gains_frequencies_has_one_plot_of_evidence():
    def moment(time_s, segments, detected):
        condition = Condition(
            measure="assr", segments=segments, channels=["A"], evidence=time_s / 15, detected=detected
        )
        return HistoryPoint(time_s=time_s, estimates=[], group_delays=[], conditions=[condition])

    history = [moment(10, ["b"], False), moment(20, ["b", "c"], True), moment(30, ["a", "b", "c"], True)]
    (plot,) = map(html, run_plots.evidence(history, "Time (s)"))
    assert "a, b, c · ASSR" in plot
    assert "Detected at 20 s" in plot
