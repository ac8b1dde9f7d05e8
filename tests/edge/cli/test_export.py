import csv
import json

import mne
import numpy as np
import pytest

from edge.cli.main import main
from edge.export.tables import TABLES
from edge.plans import PlanFile
from hal.files import BdfWriter, Recording
from hal.simulated import Schedule, SimulatedAmplifier, Truth, make_head
from hal.simulated.head import NO_NOISE

NAME = '=SUM(1,2) "µ"'
PLAN = f"""[montage]
reference = "Fz"
[[trial]]
trigger = 300
[[trial.segment]]
name = '{NAME}'
duration_s = 0.5
rate_pps = 200
modulation_hz = 40
measures = ["assr", "abr"]
"""
RATE_HZ, SCHEDULE = 65536, Schedule(epochs=12)
HEAD = make_head("short", channels=3, assr_uv=20, noise=NO_NOISE)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    (folder / "plan.toml").write_text(PLAN, "utf-8")
    with BdfWriter(folder / "raw.bdf") as writer:
        writer.write(
            SimulatedAmplifier(HEAD, PlanFile.load(folder / "plan.toml").plan, SCHEDULE, RATE_HZ).record()
        )
    return [str(folder / "raw.bdf"), "--plan", str(folder / "plan.toml")]


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_the_csv_holds_the_json_and_a_name_is_no_formula(source, tmp_path, capsys):
    assert main(["analyze", *source, "--json"]) == 0
    text = capsys.readouterr().out
    (tmp_path / "results.json").write_text(text, "utf-16")
    assert main(["export", *source, "-o", str(tmp_path / "a.csv")]) == 0
    assert main(["export", str(tmp_path / "results.json"), "-o", str(tmp_path / "b.CSV")]) == 0
    assert rows(tmp_path / "a.csv") == rows(tmp_path / "b.CSV")
    assert main(["export", str(tmp_path / "results.json")]) == 0
    assert capsys.readouterr().out == (tmp_path / "a.csv").read_bytes().decode()
    for row, estimate in zip(rows(tmp_path / "a.csv"), json.loads(text)["estimates"], strict=True):
        assert (row["segment"], row["channel"]) == (f"'{NAME}", estimate["channel"])
        assert float(row["noise_uv"]) == estimate["noise_uv"]
        assert (row["latency_ms"], row["detected"]) == ("", str(estimate["detected"]).upper())


def test_the_conditions_are_the_jsons_and_lead_the_printed_tables(source, tmp_path, capsys):
    assert main(["analyze", *source, "--json"]) == 0
    conditions = json.loads(capsys.readouterr().out)["conditions"]
    assert main(["export", *source, "--table", "conditions", "-o", str(tmp_path / "a.csv")]) == 0
    for row, condition in zip(rows(tmp_path / "a.csv"), conditions, strict=True):
        assert (row["segments"], row["measure"]) == (f"'{NAME}", condition["measure"])
        assert (row["detected"], row["reason"]) == (str(condition["detected"]).upper(), condition["reason"])
    capsys.readouterr()
    assert main(["analyze", *source]) == 0
    text = capsys.readouterr().out
    assert 0 < text.index("verdict") < text.index("MaL")


@pytest.mark.parametrize("table", TABLES)
def test_each_table_is_rectangular(source, tmp_path, table):
    assert main(["export", *source, "--table", table, "-o", str(tmp_path / "a.csv")]) == 0
    found = rows(tmp_path / "a.csv")
    assert not any(None in row or None in row.values() for row in found)
    assert found or table in ("group-delays", "sweep", "field-powers", "field-power-waveforms", "warnings")


def test_mne_finds_the_triggers_and_the_response_in_the_cleaned_eeg(source, tmp_path):
    assert main(["export", *source, "-o", str(tmp_path / "clean.bdf")]) == 0
    before, after = (
        mne.io.read_raw_bdf(path, verbose="error") for path in (source[0], tmp_path / "clean.bdf")
    )
    rate_hz = after.info["sfreq"]
    events = [mne.find_events(raw, shortest_event=1, mask=0xFFFF, verbose="error") for raw in (before, after)]
    assert events[1][:, 2].tolist() == [300] * 12
    np.testing.assert_allclose(events[1][:, 0] / rate_hz, events[0][:, 0] / RATE_HZ, atol=1 / rate_hz)
    assert Recording(tmp_path / "clean.bdf").samples / rate_hz == pytest.approx(6.2, abs=0.02)

    epoch_uv = after.get_data("MaL", events[1][-2, 0], events[1][-2, 0] + int(rate_hz / 2))[0] * 1e6
    truth = Truth(HEAD, PlanFile.load(source[2]).plan, SCHEDULE).steady_uv(NAME, "assr", "MaL", 1)
    assert abs(np.fft.rfft(epoch_uv)[20]) * 2 / len(epoch_uv) == pytest.approx(abs(truth), rel=0.1)
    assert np.ptp(epoch_uv) < 4 * abs(truth) < np.ptp(before.get_data("MaL")) * 1e6 / 10


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (lambda source: [*source, "-o", source[0]], "never replaces a recording"),
        (lambda source: [*source, "-o", "a.docx"], ".mat or .bdf"),
        (lambda source: [source[0]], "needs a plan"),
        (lambda source: ["no-such-run"], "there is no run"),
    ],
)
def test_bad_input_names_its_cause(source, capsys, words, cause):
    assert main(["export", *words(source)]) == 2
    assert cause in capsys.readouterr().err


def test_an_existing_file_is_kept_unless_asked_and_an_escape_byte_stays_text(tmp_path, capsys):
    estimate = {"segment": "a\x1b[2J", "measure": "assr", "channel": "A", "method": "auto"}
    (tmp_path / "results.json").write_text(json.dumps({"estimates": [estimate]}))
    (tmp_path / "mine.csv").write_text("mine")
    words = ["export", str(tmp_path / "results.json")]
    assert main([*words, "-o", str(tmp_path / "mine.csv")]) == 2
    assert (tmp_path / "mine.csv").read_text() == "mine"
    assert main([*words, "-o", str(tmp_path / "mine.csv"), "--force"]) == main(words) == 0
    assert rows(tmp_path / "mine.csv")[0]["segment"] == "a\\x1b[2J"
    assert "\x1b" not in capsys.readouterr().out
