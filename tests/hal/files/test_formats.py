import gc
import json
import subprocess
import sys
from datetime import datetime
from itertools import product

import mne
import numpy as np
import pytest

from edge import analyze_file, analyze_raw
from edge.cli.main import main
from hal.files.formats import open_file, open_files
from hal.files.mne_raw import RawRecording
from hal.files.timeline import Span
from protocol.errors import InputError
from tests.hal.files import foreign
from tests.hal.files.foreign import WRITERS, acq_of, code_line, raw_of, xdf_of, xdf_stream
from tests.hal.files.reading import (
    NAMES,
    RATE_HZ,
    SAMPLES,
    SMALL,
    TRIGGERS,
    VALUES_UV,
    codes_of,
    microvolts,
    refusal,
    rules,
    triggers_of,
)

PLAN = """
[[trial]]
trigger = 1
[[trial.segment]]
name = "am"
duration_s = 0.5
rate_pps = 500
modulation_hz = 40
measures = ["assr"]
"""
every_format = pytest.mark.parametrize("write", WRITERS, ids=lambda write: write.__name__)


def annotated(*marks, **others):
    raw = raw_of(VALUES_UV, RATE_HZ, NAMES, **others)
    return raw.set_annotations(mne.Annotations(*zip(*marks, strict=True)))


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    plan, path = folder / "plan.toml", folder / "rec.bdf"
    plan.write_text(PLAN)
    size = ["--epochs", "8", "--channels", "2", "--sample-rate-hz", "16000"]
    assert main(["simulate", "--plan", str(plan), "--out", str(path), *size]) == 0
    bdf = open_file(path)
    content = (microvolts(bdf), 16000, bdf.stream.channels, triggers_of(bdf))
    return plan, content, analyze_file(path, plan).estimates


@every_format
def test_every_format_gives_the_estimates_of_the_bdf(write, simulated, tmp_path, capfd):
    plan, content, expected = simulated
    path = write(tmp_path, *content)
    capfd.readouterr()
    assert main(["analyze", str(path), "--plan", str(plan), "--json"]) == 0
    found = json.loads(capfd.readouterr().out)["estimates"]
    assert expected[0].epochs > 4
    for one, other in zip(found, expected, strict=True):
        assert (one["channel"], one["epochs"], one["method"]) == (other.channel, other.epochs, other.method)
        assert one["amplitude_uv"] == pytest.approx(other.amplitude_uv, abs=0.002)
        assert one["phase_deg"] == pytest.approx(other.phase_deg, abs=0.5)


@every_format
def test_samples_and_triggers_come_back(write, tmp_path):
    recording = open_file(path := write(tmp_path, *SMALL))
    assert (recording.stream.channels, recording.stream.file_name) == (tuple(NAMES), path.name)
    assert (recording.stream.sample_rate_hz, recording.stream.filters) == (RATE_HZ, ())
    assert microvolts(recording) == pytest.approx(VALUES_UV, abs=0.02)
    assert (triggers_of(recording), recording.notices) == (TRIGGERS, [])


@pytest.mark.parametrize(
    ("write", "fault"),
    # An XDF file that is cut short is read as far as it goes.
    [pair for pair in product(WRITERS, ["cut", "empty", "garbage"]) if pair != (foreign.xdf, "cut")],
)
def test_a_damaged_file_is_refused_in_one_line(write, fault, tmp_path, capfd):
    path = write(tmp_path, *SMALL)
    victim = max(tmp_path.iterdir(), key=lambda each: each.stat().st_size) if fault == "cut" else path
    content = victim.read_bytes()
    victim.write_bytes(
        {"cut": content[: len(content) // 2], "empty": b"", "garbage": b"no EEG " * 999}[fault]
    )
    capfd.readouterr()
    assert "damaged or cut short" in refusal(path)
    assert capfd.readouterr() == ("", "")


def test_the_other_commands_read_another_format(simulated, tmp_path, capfd):
    plan, content, _ = simulated
    path = str(foreign.brainvision(tmp_path, *content))
    assert main(["inspect", path, "--json"]) == 0
    assert len(json.loads(capfd.readouterr().out)["triggers"]) == len(content[3])
    for command, name in [("report", "a.html"), ("export", "a.csv"), ("export", "a.bdf")]:
        assert main([command, path, "--plan", str(plan), "-o", str(tmp_path / name)]) == 0
        assert (tmp_path / name).stat().st_size


def test_simulate_writes_no_bdf_under_another_formats_name(simulated, tmp_path):
    assert main(["simulate", "--plan", str(simulated[0]), "--out", str(tmp_path / "x.fif")]) == 2
    assert not list(tmp_path.iterdir())


def test_a_bdf_is_read_under_any_name(simulated, tmp_path):
    (tmp_path / "rec.eeg").write_bytes(simulated[0].with_name("rec.bdf").read_bytes())
    assert open_file(tmp_path / "rec.eeg").stream.sample_rate_hz == 16000


def test_no_library_is_imported_until_it_is_needed():
    code = "import sys, hal.files.formats; assert not {'mne', 'pyxdf', 'bioread', 'scipy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("write", "module"),
    [
        (foreign.fif, "mne"),
        (foreign.ant, "antio"),
        (foreign.curry, "curryreader"),
        (foreign.xdf, "pyxdf"),
        (foreign.acq, "bioread"),
    ],
)
def test_a_missing_library_is_named(write, module, tmp_path, monkeypatch):
    path = write(tmp_path, *SMALL)
    monkeypatch.setitem(sys.modules, module, None)
    assert f"needs {module}; install it with: pip install 'evokd[formats]'" in refusal(path)


@pytest.mark.parametrize(
    ("write", "given", "missing"),
    [
        (foreign.brainvision, "rec.vhdr", "rec.eeg"),
        (foreign.brainvision, "rec.vhdr", "rec.vmrk"),
        (foreign.brainvision, "rec.eeg", "rec.vhdr"),
        (foreign.brainvision, "rec.vmrk", "rec.vhdr"),
        (foreign.eeglab_fdt, "rec.set", "rec.fdt"),
        (foreign.eeglab_fdt, "rec.fdt", "rec.set"),
        (foreign.curry, "rec.cdt", "rec.cdt.dpa"),
    ],
)
def test_any_of_a_recordings_files_opens_it_and_a_missing_one_is_named(write, given, missing, tmp_path):
    write(tmp_path, *SMALL)
    assert triggers_of(open_file(tmp_path / given)) == TRIGGERS
    (tmp_path / missing).unlink()
    assert f"needs {missing}, which is missing" in refusal(tmp_path / given)
    assert "there is no file" in refusal(tmp_path / missing)


@pytest.mark.parametrize("suffix", [".fif", ".fif.gz"])
def test_a_split_fif_is_one_recording(suffix, tmp_path):
    values_uv, path = np.tile(VALUES_UV, 10), tmp_path / f"rec_raw{suffix}"
    parts = raw_of(values_uv, RATE_HZ, NAMES).save(path, split_size=2**20 + 200_000, verbose="error")
    assert microvolts(open_file(path)) == pytest.approx(values_uv, abs=1e-3)
    parts[1].unlink()
    assert "put every part beside it" in refusal(path)


def test_epochs_are_refused(tmp_path):
    epochs = mne.make_fixed_length_epochs(raw_of(*SMALL[:3]), preload=True, verbose="error")
    epochs.save(tmp_path / "a-epo.fif", verbose="error")
    epochs.average().save(tmp_path / "a-ave.fif", verbose="error")
    epochs.export(tmp_path / "a.set", verbose="error")
    header = foreign.brainvision(tmp_path, *SMALL)
    header.write_text(header.read_text().replace("DataFormat=", "SegmentationType=MARKERBASED\nDataFormat="))
    for name in ("a-epo.fif", "a-ave.fif", "a.set", "rec.vhdr"):
        assert "holds epochs or averages" in refusal(tmp_path / name)


def test_temporary_copies_go_with_the_recording(tmp_path, monkeypatch):
    (spool := tmp_path / "spool").mkdir()
    monkeypatch.setenv("TMPDIR", str(spool))
    monkeypatch.setattr("tempfile.tempdir", str(spool))
    recording = open_file(foreign.fif_gz(tmp_path, *SMALL))
    assert list(spool.iterdir())
    del recording
    gc.collect()
    spool.rmdir()
    for write in (foreign.xdf, foreign.acq):
        assert "set TMPDIR" in refusal(write(tmp_path, *SMALL))


def test_a_bad_channel_is_left_out_and_refused_if_the_plan_names_it(tmp_path):
    raw = raw_of(*SMALL[:3])
    raw.info["bads"] = ["MaL"]
    raw.save(path := tmp_path / "rec_raw.fif", verbose="error")
    assert (open_file(path).stream.channels, codes_of(open_file(path))) == (("Cz",), {"channel_left_out"})
    assert "is marked bad" in refusal(path, ["mal"])
    (plan := tmp_path / "plan.toml").write_text('[montage]\nchannels = ["MaL"]\n' + PLAN)
    with pytest.raises(InputError, match="is marked bad"):
        analyze_raw(raw, plan)


def test_filters_and_the_start_time_are_passed_on(tmp_path):
    raw = raw_of(*SMALL[:3]).filter(2, 100, verbose="error").set_meas_date(86_400)
    raw.save(tmp_path / "rec_raw.fif", verbose="error")
    for recording in (RawRecording(raw), open_file(tmp_path / "rec_raw.fif")):
        (declared,) = recording.stream.filters
        assert (declared.high_pass_hz, declared.low_pass_hz, declared.channels) == (2, 100, tuple(NAMES))
        assert recording.started == datetime(1970, 1, 2)


LINE = code_line(TRIGGERS, SAMPLES)
ONES = [(sample, 1) for sample, _ in TRIGGERS]
TTL = (LINE > 0) * 5.0
NOISE = np.random.default_rng(1).normal(0, 1e-5, SAMPLES)


@pytest.mark.parametrize(
    ("others", "keys", "expected"),
    [
        ({"STI001": ("stim", TTL), "STI101": ("stim", LINE)}, {}, TRIGGERS),
        ({"STI001": ("stim", TTL), "STI101": ("stim", 0 * LINE)}, {}, [(at, 5) for at, _ in TRIGGERS]),
        ({"STI 014": ("stim", code_line(TRIGGERS, SAMPLES, idle=-1))}, {}, TRIGGERS),
        ({"Trigger": ("eeg", code_line(TRIGGERS, SAMPLES, idle=-1) * 1e-6)}, {}, TRIGGERS),
        ({"Status": ("eeg", LINE)}, {}, TRIGGERS),
        ({"Erg1": ("misc", LINE)}, {"trigger_channel": "erg1"}, TRIGGERS),
        ({"Erg1": ("misc", TTL / 1000 + NOISE)}, {"trigger_channel": "Erg1"}, ONES),
        ({"Erg1": ("eeg", TTL), "STI101": ("stim", LINE)}, {"trigger_channel": "Erg1"}, ONES),
        (
            {"Erg1": ("eog", LINE / 1000)},
            {"trigger_channel": "Erg1", "trigger_threshold_uv": 1500},
            [(1500, 1)],
        ),
    ],
)
def test_a_raws_trigger_line(others, keys, expected):
    recording = RawRecording(raw_of(*SMALL[:3], **others), rules=rules(**keys))
    assert (triggers_of(recording), recording.stream.channels) == (expected, tuple(NAMES))


def test_the_plan_may_take_a_trigger_like_label_or_an_unplaced_electrode_for_eeg(tmp_path):
    header = foreign.brainvision(tmp_path, VALUES_UV, RATE_HZ, ["Cz", "Event1"], TRIGGERS)
    assert open_file(header).stream.channels == ("Cz",)
    unplaced = "[Coordinates]\nCh1=1,0,0\nCh2=0,0,0\n[Comment]"
    header.write_text(header.read_text().replace("[Comment]", unplaced))
    assert microvolts(open_file(header, ["Event1"])) == pytest.approx(VALUES_UV, abs=1e-3)


@pytest.mark.parametrize(
    ("marks", "after"),
    [
        ([(2, 0, "BAD boundary"), (2, 0, "EDGE boundary")], Span(2000, SAMPLES, 0, 1)),
        ([(0, 0, "New Segment/"), (2, 0.001, "New Segment/")], Span(2000, SAMPLES, 0, 1)),
        ([(2, 0, "BAD_ACQ_SKIP")], Span(2000, SAMPLES, 0, 1)),
        ([(2, 0.5, "BAD_ACQ_SKIP")], Span(2500, SAMPLES, 2500, 0)),
        ([(2, 0.5, "BAD_jaw"), (2.1, 0.1, "bad"), (2.3, 0.5, "BAD_eye")], Span(2800, SAMPLES, 2800, 0)),
        ([(2, 0.5, "BAD_gap lost=9000")], Span(2500, SAMPLES, 11_000, 0)),
    ],
)
def test_a_raws_breaks(marks, after):
    recording = RawRecording(annotated(*marks))
    assert (recording.spans, recording.notices) == ([Span(0, 2000, 0, 0), after], [])


def test_joins_in_brainvision_and_eeglab_files(tmp_path):
    header = foreign.brainvision(tmp_path, *SMALL, meas_date="20240506070809000000")
    with header.with_suffix(".vmrk").open("a") as file:
        file.write("Mk5=New Segment,,2001,1,0,20240506071000000000\n")
    assert open_file(header).spans == [Span(0, 2000, 0, 0), Span(2000, SAMPLES, 0, 1)]
    events = [(500, 1), (999.5, "boundary"), (2000.5, "boundary")]
    path = foreign.eeglab(tmp_path, *SMALL[:3], events, lengths=[0, 300, np.nan])
    assert open_file(path).spans == [
        Span(0, 1000, 0, 0),
        Span(1000, 2001, 1300, 0),
        Span(2001, SAMPLES, 0, 1),
    ]


def test_a_trigger_in_a_bad_stretch_is_counted():
    bad = (1.4, 0.2, "BAD_jaw")
    for recording in (
        RawRecording(annotated(bad, *((at / RATE_HZ, 0, str(code)) for at, code in TRIGGERS))),
        RawRecording(annotated(bad, STI101=("stim", LINE))),
        RawRecording(annotated(bad), TRIGGERS),
    ):
        (notice,) = recording.notices
        assert (notice.code, notice.message[:2]) == ("trigger_outside_samples", "1 ")
        assert triggers_of(recording) == [TRIGGERS[0], TRIGGERS[2]]


def test_fifs_rounding_of_late_annotations_is_named(tmp_path):
    raw = mne.io.RawArray(VALUES_UV, mne.create_info(NAMES, 16384, "eeg"), first_samp=10**8, verbose="error")
    raw.set_annotations(mne.Annotations([0.1], [0], ["1"])).save(tmp_path / "a_raw.fif", verbose="error")
    assert codes_of(open_file(tmp_path / "a_raw.fif")) == {"coarse_triggers"}


def eeg_stream(stamps_s, **options):
    rows = np.zeros((len(stamps_s), 1), "<f4")
    return xdf_stream(1, "amp", "EEG", RATE_HZ, rows, stamps_s, [{"label": "Cz", "unit": "uV"}], **options)


@pytest.mark.parametrize("seed", range(3))
def test_xdf_markers_are_placed_through_drift_jitter_a_stall_and_a_loss(seed, tmp_path):
    true_s = 50 + np.arange(100_000) / (RATE_HZ * 1.0002)  # 20 samples of drift
    delays_s = np.repeat(np.random.default_rng(seed).uniform(-4e-4, 4e-4, 5000), 20)
    delays_s[20_000:20_600] += np.linspace(0.6, 0, 600)
    kept = np.r_[:70_110, 70_410:100_000]
    times_s = true_s[[1000, 69_000, 70_200, 99_000]] + 7000
    path = xdf_of(
        tmp_path,
        eeg_stream((true_s + delays_s)[kept], offset_s=2.0),
        xdf_stream(2, "cues", "Markers", 0, ["3", "go", "3", "S  4"], times_s, offset_s=2.0 - 7000),
    )
    recording = open_file(path, (), rules(trigger_names={"go": 9}))
    assert recording.spans == [Span(0, 70_110, 0, 0), Span(70_110, 99_700, 70_410, 0)]
    assert triggers_of(recording) == [(1000, 3), (69_000, 9), (98_700, 4)]
    assert (recording.stream.sample_rate_hz, codes_of(recording)) == (RATE_HZ, {"trigger_outside_samples"})


def test_xdf_stamped_in_long_chunks_has_no_false_gap(tmp_path):
    delays_s = np.repeat(np.random.default_rng(0).exponential(5e-3, 60), RATE_HZ)
    recording = open_file(xdf_of(tmp_path, eeg_stream(np.arange(60_000) / RATE_HZ + delays_s)))
    assert (len(recording.spans), recording.notices) == (1, [])


def test_xdf_with_one_lost_sample_a_wrong_rate_and_no_footer(tmp_path):
    recording = open_file(xdf_of(tmp_path, eeg_stream(np.r_[:2000, 2001:5000] / 1024, closed=False)))
    assert recording.spans == [Span(0, 2000, 0, 0), Span(2000, 4999, 2001, 0)]
    assert recording.stream.sample_rate_hz == pytest.approx(1024)
    assert codes_of(recording) == {"nominal_rate", "truncated"}


def test_xdf_streams_channels_and_scales(tmp_path):
    stamps_s = np.arange(SAMPLES) / RATE_HZ
    channels = [
        {"label": "Cz", "unit": "millivolts", "scaling_factor": "0.01"},
        {"label": "MaL", "unit": "-6"},
        {"label": "AccX", "unit": "g"},
        {"label": "Markers", "type": "Marker"},
    ]
    counts = np.column_stack([*np.rint(VALUES_UV), LINE, code_line(TRIGGERS, SAMPLES, idle=-1)]).astype("<i2")
    notch = "<filtering><notch><center>50</center></notch></filtering>"
    path = xdf_of(
        tmp_path,
        xdf_stream(
            1, "sound", "Audio", 8000, np.ones((100, 1), "<f4"), np.arange(100) / 8000, [{"label": "L"}]
        ),
        xdf_stream(2, "amp", "EEG", RATE_HZ, counts, stamps_s, channels, desc=notch),
        xdf_stream(3, "cues", "Markers", 0, np.array([[7], [0]], "<i4"), stamps_s[[800, 900]]),
    )
    recording = open_file(path)
    assert microvolts(recording) == pytest.approx(np.rint(VALUES_UV) * [[10], [1]])
    assert (triggers_of(recording), recording.stream.filters[0].notch_hz) == (TRIGGERS, 50)
    assert recording.started == datetime(2024, 5, 6, 7, 8, 9)
    assert triggers_of(open_file(path, (), rules(trigger_channel="cues"))) == [(800, 7)]
    assert open_file(path, ["L"]).stream.sample_rate_hz == 8000
    assert "not a voltage" in refusal(path, ["AccX"])


@pytest.mark.parametrize("compressed", [False, True])
def test_acq_with_mixed_rates_digital_lines_and_an_append(compressed, tmp_path):
    counts, codes = np.rint(VALUES_UV[0]).astype("<i2"), LINE[::2].astype("<i2")
    channels = [
        ("EEG", "Volts", 1, 1e-6, counts),
        ("Pulse", "mV", 8, 1.0, VALUES_UV[1, ::8].copy()),
        ("Digital input", "Volts", 2, 5.0, codes & 1),
        ("Digital input", "Volts", 2, 5.0, codes >> 1),
    ]
    path = acq_of(
        tmp_path, 100_000, channels, [(0, "apnd", "Segment 1"), (2000, "apnd", "Segment 2")], compressed
    )
    recording = open_file(path)
    assert (recording.stream.sample_rate_hz, recording.stream.channels) == (100_000, ("EEG",))
    assert microvolts(recording)[0] == pytest.approx(counts)
    assert (triggers_of(recording), codes_of(recording)) == (
        TRIGGERS,
        {"channel_left_out", "coarse_triggers"},
    )
    assert recording.spans == [Span(0, 2000, 0, 0), Span(2000, SAMPLES, 0, 1)]
    assert triggers_of(open_file(path, (), rules(trigger_channel="Digital input-1"))) == [(1500, 1)]
    assert open_file(path, ["Pulse"]).spans[0].stop == 250
    assert "has a sample rate of 12500 Hz" in refusal(path, ["EEG", "Pulse"])


def test_acq_with_one_clipped_channel_and_no_trigger(tmp_path):
    counts = np.zeros(SAMPLES, "<i2")
    counts[100:110] = 32767
    recording = open_file(
        acq_of(tmp_path, 100_000, [("EEG", "mV", 1, 1e-3, counts)], [(0, "apnd", "Segment 1")])
    )
    assert np.flatnonzero(np.isnan(microvolts(recording)[0])).tolist() == list(range(100, 110))
    assert (triggers_of(recording), codes_of(recording)) == ([], {"clipping"})


def test_a_recording_is_not_joined_to_its_own_other_files(tmp_path):
    header = foreign.brainvision(tmp_path, *SMALL)
    long_uv = np.tile(VALUES_UV, 100)
    raw_of(long_uv, RATE_HZ, NAMES).save(tmp_path / "split_raw.fif", split_size="2MB", verbose="error")
    for paths in (
        [header, header.with_suffix(".eeg")],
        [tmp_path / "split_raw.fif", tmp_path / "split_raw-1.fif"],
    ):
        with pytest.raises(InputError, match="the same samples"):
            open_files(paths, (), None)
