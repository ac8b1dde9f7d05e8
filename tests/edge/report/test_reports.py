"""What a report says first, what it is called, and whether it prints whole."""

import json
import re
import subprocess
from pathlib import Path

import pytest

from edge.cli.main import main
from edge.cli.output import results_text
from edge.engine import Engine
from edge.findings import Findings
from edge.plans import PlanFile
from edge.report.fitting_page import fitting_main
from edge.report.markup import document, el
from edge.report.run_page import run_main
from hal.simulated import Schedule, SimulatedAmplifier, make_head
from protocol import Results
from protocol.stimulation.fitting import FitResult
from tests.edge.daemon.rig import PLAN
from tests.edge.report.browser import chromium
from tests.tools import tool

ESTIMATE = {"segment": "train", "measure": "abr", "channel": "MaL", "method": "auto", "epochs": 20}
CONDITION = {"measure": "abr", "segments": ["train"], "channels": ["MaL", "MaR"], "noise_uv": 0.1}
NEGATIVE = {"reason": "not above the noise"}
DETECTED = {"significant": True, "detected": True, "origin": "neural"}
FITTING = {
    "fitting": "f1",
    "listener": "Anna",
    "procedure": "array",
    "measure": "abr",
    "state": "finished",
    "activity": "",
    "planned": 22,
    "stimulation_s": 80,
    "electrodes": [],
}


def text_of(page):
    page.find("header").remove(page.find("header/style"))
    return " ".join(page.itertext())


def views(results):
    """The text of the report, and that of `analyze`."""
    return text_of(run_main(Findings("Anna", results))), results_text(results)


@pytest.mark.parametrize(
    ("example", "epochs"),
    [
        ("abr-with-controls", 4),
        ("abr-with-controls", 11),  # it has a p-value by now, but its boundary is still infinite
        ("assr-five-frequencies", 5),
        ("undurraga-2021-electrode-acc", 4),
    ],
)
def test_a_short_run_of_a_responder_is_never_a_negative_result(example, epochs):
    plan = PlanFile.load(example).plan
    engine = Engine(plan, signal=False)
    head = make_head(channels=4, abr_uv=0.2)  # the usual eABR is so clear that four epochs detect it
    engine.push(SimulatedAmplifier(head, plan, Schedule(epochs=epochs), 8192).record())
    page, terminal = views(engine.results())
    assert page.startswith("Report Anna This run is too short to test.")
    assert terminal.startswith("This run is too short to test.")
    for view in (page, terminal, engine.results().model_dump_json()):
        assert not re.search("no response|not significant|not above the noise", view.lower())


@pytest.mark.parametrize(
    ("conditions", "epochs", "says"),
    [
        ([], 4, "This run is too short to test."),  # the first release stored no conditions
        ([{}], 12, "This run is too short to test."),
        ([{}, {"evidence": 0.2}], 20, "This run is too short to test 1 of 2 conditions. In the rest, none"),
        ([{"evidence": 0.2}], 20, "No response is detected. That doesn't rule one out"),
        ([{"segments": ["a", "b"]}], 200, "No response is detected."),  # evidence against it has no figure
        ([{"channels": [], "reason": "sample faster"}], 20, "This run couldn't be tested."),
    ],
)
def test_results_as_earlier_releases_stored_them_get_the_right_headline(conditions, epochs, says):
    estimate = ESTIMATE | NEGATIVE | {"epochs": epochs, "p_value": 0.3}
    results = Results(conditions=[CONDITION | NEGATIVE | each for each in conditions], estimates=[estimate])
    assert views(results)[0].startswith(f"Report Anna {says}")


def test_a_channel_that_lags_doesnt_contradict_the_pooled_verdict():
    lagging = {"significant": True, "reason": "keep recording"}
    stale = {
        "code": "origin_unverified",
        "message": "abr on MaL is significant but not detected: keep recording",
    }
    results = Results(conditions=[CONDITION | DETECTED], estimates=[ESTIMATE | lagging], warnings=[stale])
    for view in views(results):
        assert "not detected" not in view.lower()
        assert "pools all its channels" in view
        assert "keep recording" in view
    results.estimates.append(results.estimates[0].model_copy(update={"segment": "control"}))
    assert all("abr of control on MaL is significant but not detected" in view for view in views(results))


@pytest.mark.parametrize("code", ["run_damaged", "run_interrupted", "truncated", "engine_failed"])
def test_what_puts_the_whole_result_in_doubt_comes_before_it(code):
    warnings = [{"code": "gap", "message": "a gap"}, {"code": code, "message": "the cause"}]
    results = Results(conditions=[CONDITION | DETECTED], estimates=[ESTIMATE | DETECTED], warnings=warnings)
    fitting = text_of(fitting_main(FitResult(**FITTING, warnings=warnings)))
    for view in (*views(results), fitting):
        assert view.index("the cause") < re.search("Anna|DETECTED", view).start() < view.index("a gap")


def test_a_run_or_a_fitting_that_isnt_over_says_so_first():
    page = run_main(Findings("Anna", Results(), is_running=True))
    assert text_of(page).startswith("This run was still going.")
    fitting = text_of(fitting_main(FitResult(**FITTING | {"state": "running", "time_left_s": 600})))
    assert fitting.startswith("The fitting of Anna hasn't finished.")
    assert "Time left" not in fitting


@pytest.mark.parametrize("fields", [{"estimates": []}, FITTING])
def test_a_report_names_the_evokd_that_analysed_the_data(fields, tmp_path):
    source, report = tmp_path / "a.json", tmp_path / "a.html"
    source.write_text(json.dumps(fields | {"evokd_version": "0.1.7", "evokd_commit": "abc123"}))
    assert main(["report", str(source), "-o", str(report)]) == 0
    assert "<dt>Analysed by</dt><dd>evokd 0.1.7 (commit abc123)</dd>" in report.read_text("utf-8")


def test_reports_of_latest_for_two_listeners_are_both_kept(daemon, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runs = {}
    for label in ("Anna", "Ben"):
        with daemon.client() as client:
            runs[label] = client.start(PLAN, label=label)
        assert main(["stop", f"--control={daemon.endpoints.control}"]) == 0
        assert capsys.readouterr().out.startswith(f"{label} (run {runs[label]})")
        assert main(["report", "latest", f"--state-dir={daemon.state_dir}"]) == 0
        assert capsys.readouterr().out == f"{tmp_path / runs[label]}.html\n"
    for label, run in runs.items():
        assert f"<h1>{label}</h1>" in Path(f"{run}.html").read_text("utf-8")
    assert "<h1>Ben</h1>" in Path("latest.html").read_text("utf-8")
    assert len(list(tmp_path.glob("*.html"))) == 3


def test_a_report_is_replaced_only_by_naming_it_and_never_without_a_word(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for listener in ("Anna", "Ben", "Ben"):
        Path("fitting.json").write_text(json.dumps(FITTING | {"listener": listener}))
        assert main(["report", "fitting.json"]) == 0
    assert "The earlier fitting.html is kept as fitting-1.html" in capsys.readouterr().err
    titles = {
        path.name: re.findall("<h1>(.*)</h1>", path.read_text("utf-8")) for path in tmp_path.glob("*.html")
    }
    assert titles == {"fitting-1.html": ["Anna"], "fitting.html": ["Ben"]}
    assert main(["report", "fitting.json", "-o", "fitting.html"]) == 0
    assert "Replaced the earlier fitting.html" in capsys.readouterr().err
    assert "<h1>Ben</h1>" in Path("fitting.html").read_text("utf-8")


def test_on_paper_no_column_or_folded_row_is_lost_and_every_sheet_is_named(tmp_path):
    """On A4, which is narrower than Letter. Each reason is a word of its own, to be looked for in the PDF."""
    name = 'Anna "A" </style>'
    segments = [f"am{hz}_{'electrode22_' * 5}" for hz in (30, 34, 38, 42, 46)]
    numbers = {"measure": "assr", "amplitude_uv": 12.3, "noise_uv": 1.2, "ruled_out_uv": 216.0}
    pairs = [(segment, f"EEG channel number {n}") for segment in segments for n in range(6)]
    estimates = [
        ESTIMATE | numbers | {"segment": segment, "channel": channel, "reason": f"Why{row}end"}
        for row, (segment, channel) in enumerate(pairs)
    ]
    condition = CONDITION | numbers | {"segments": segments, "reason": "Why30end"}
    fit = {
        "outcome": "inconclusive",
        "burst_pulses": 16,
        "ceiling_ua": 1500,
        "stimulation_s": 3599,
        "levels": [],
    }
    fit |= {"threshold_ua": 1180, "interval_ua": (1100, 1250), "true_threshold_ua": 1190}
    fit |= {"threshold_level": "level 88 of range 2", "interval_levels": ["level 88 of range 2"] * 2}
    fits = [fit | {"electrode": n + 1, "reason": f"Why{31 + n}end"} for n in range(22)]
    run = run_main(Findings(name, Results(conditions=[condition], estimates=estimates)))
    fitting = fitting_main(FitResult(**FITTING | {"listener": name, "electrodes": fits}))
    both = el("main", el("style", "@page { size: A4 }"), *run, *fitting)
    (tmp_path / "a.html").write_bytes(document("", both))
    printing = [f"--print-to-pdf={tmp_path / 'a.pdf'}", "--no-pdf-header-footer"]
    chromium(tmp_path, (tmp_path / "a.html").as_uri(), *printing)
    text = subprocess.check_output([tool("pdftotext"), "-raw", tmp_path / "a.pdf", "-"], text=True)
    assert set(re.findall(r"Why(\d+)end", text)) == set(map(str, range(53)))
    sheets = text.split("\f")[:-1]
    assert len(sheets) > 2
    assert all(name in sheet for sheet in sheets)
