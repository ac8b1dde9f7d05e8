"""Electrode positions, field power over time and scalp maps, against MNE."""

import base64
import io
from dataclasses import replace

import mne
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.image import imread

import edge.evokd as evokd
from edge.export.tables import TABLES
from edge.export.to_mne import evokeds
from edge.findings import Findings
from edge.report.run_page import run_main
from edge.report.scalp_map import BLUE_TO_RED
from edge.topography.sites import positions_by_name
from protocol import Results
from protocol.results.events import Waveform, WithArrays

CAP = mne.channels.make_standard_montage("biosemi32").ch_names
CHANNELS = [*CAP, "EXG1", "Spare"]
TIMES_MS = np.arange(-97.5, 250, 5)
DETECTED = {"significant": True, "detected": True, "origin": "neural"}
CHILD = {"P1": {"latency_ms": 122.5, "amplitude_uv": 6}, "N2": {"latency_ms": 222.5, "amplitude_uv": -3}}


@pytest.fixture(autouse=True)
def _no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def child(flags=DETECTED, channels=CHANNELS, **more):
    """A child's waves, largest at the left front. P3 is bad, and the channels off the cap are as large."""
    places = positions_by_name(CAP)
    apart = [np.linalg.norm(np.subtract(places.get(name, np.nan), places["F3"])) for name in channels]
    pattern = np.where(np.isnan(apart) | (np.array(channels) == "P3"), 50, np.exp(-np.square(apart) / 0.006))
    wave_uv = sum(
        p["amplitude_uv"] * np.exp(-(((TIMES_MS - p["latency_ms"]) / 30) ** 2)) for p in CHILD.values()
    )
    fields = {"segment": "ba", "measure": "acc", "epochs": 90}
    body = Waveform(
        **fields | {"bad_channels": ["P3"]} | more, channels=channels, start_ms=-97.5, step_ms=5, sound_s=0.03
    )
    estimate = fields | flags | {"channel": "F3", "method": "none", "noise_uv": 0.5, "peaks": CHILD}
    condition = flags | {"measure": "acc", "segments": ["ba"], "channels": channels, "evidence": 0.5}
    picture = WithArrays(body, {"values_uv": np.outer(wave_uv, pattern).astype(np.float32)})
    return Findings("Anna", Results(conditions=[condition], estimates=[estimate]), pictures=[picture])


def scalp_figure(findings):
    return run_main(findings).find(".//figure[@class='scalp']")


def maps_of(figure):
    """By title: (rows, columns, 4), from 0 to 255."""
    return {
        each.findall("text")[-1].text: 255
        * imread(io.BytesIO(base64.b64decode(each.find("image").get("href").partition(",")[2])))
        for each in figure.iterfind(".//svg[@class='map']")
    }


def test_every_site_of_the_10_05_system_lies_where_mne_has_it():
    if "spherical_1005" not in mne.channels.get_builtin_montages():
        pytest.skip("this MNE has no spherical 10-05 montage")
    theirs_m = mne.channels.make_standard_montage("spherical_1005").get_positions()["ch_pos"]
    ours_m = positions_by_name(list(theirs_m))
    np.testing.assert_allclose([ours_m[name] for name in theirs_m], list(theirs_m.values()), atol=2e-5)


@pytest.mark.parametrize(
    ("label", "site"),
    [("FPZ", "Fpz"), ("EEG T3-Ref", "T7"), ("t6", "P8"), ("C3-M2", "C3"), ("Fc5.", "FC5"), ("MaR", "M2")],
)
def test_other_spellings_of_a_site(label, site):
    assert positions_by_name([label, "Cz"])[label] == positions_by_name([site, "Cz"])[site]


@pytest.mark.parametrize(
    ("channels", "placed"),
    [
        ("A1 A2 Cz C3 E1 E2", "A1 A2 Cz C3"),
        ("A1 A2 A3 B1 C3 F7 M1 Cz", "M1 Cz"),
        ("A1 A2 M1 M2", "M1 M2"),
        ("Fp1-F7 Fz-Cz Cz-0 T1 EOG Pz", "Pz"),
        ("T7 T3 M1 MaL TP9", "T7 M1 TP9"),
    ],
)
def test_a_name_that_may_mean_another_place_gets_none(channels, placed):
    assert list(positions_by_name(channels.split())) == placed.split()


def test_an_evoked_plots_and_is_saved_with_its_positions_and_baseline(tmp_path):
    evokeds(child())[0].save(tmp_path / "child-ave.fif", verbose=False)
    (evoked,) = mne.read_evokeds(tmp_path / "child-ave.fif", verbose=False)
    assert evoked.info["bads"] == ["P3", "EXG1", "Spare"]
    assert evoked.baseline == pytest.approx((-0.0975, 0))
    np.testing.assert_allclose(1000 * evoked.times, TIMES_MS, atol=1e-3)
    right_m, front_m, _ = evoked.get_montage().get_positions()["ch_pos"]["F3"]
    assert right_m < 0 < front_m
    assert any(axes.images for axes in evoked.plot_joint(0.1225, show=False).axes)


def test_field_power_is_what_mne_draws():
    drawn = evokeds(child())[0].plot(gfp="only", show=False).axes[0].lines[0]
    rows = list(TABLES["field-power-waveforms"](child())[1])
    np.testing.assert_allclose([row["time_ms"] for row in rows], 1000 * drawn.get_xdata(), atol=1e-3)
    np.testing.assert_allclose([row["field_power_uv"] for row in rows], drawn.get_ydata(), atol=1e-5)


@pytest.mark.parametrize("inverted", [False, True])
def test_a_map_shows_what_mnes_topomap_shows(inverted):
    figure = scalp_figure(child(inverted=inverted))
    maps = maps_of(figure)
    assert list(maps) == ["P1 122 ms", "N2 222 ms"]
    limit_uv = float(figure.findall(".//p[@class='scale']/span")[-1].text.removesuffix(" µV"))
    shares = np.linspace(-1, 1, 201)
    colours = np.column_stack([np.interp(shares, shares[::50], each) for each in np.transpose(BLUE_TO_RED)])
    nearest = np.linalg.norm(maps["P1 122 ms"][..., None, :3] - colours, axis=-1).argmin(axis=-1)
    ours_uv = limit_uv * shares[nearest] * (-1 if inverted else 1)

    evoked = evokeds(child())[0].pick("eeg", exclude="bads").set_eeg_reference(verbose=False)
    at_p1_uv = 1e6 * evoked.data[:, TIMES_MS == 122.5][:, 0]
    image, _ = mne.viz.plot_topomap(at_p1_uv, evoked.info, res=64, sphere=0.095, contours=0, show=False)
    centres = np.linspace(-1, 1, 64)
    among_electrodes = np.hypot(centres, centres[:, None]) < 0.8
    errors_uv = (ours_uv - image.get_array()[::-1])[among_electrodes]
    assert np.sqrt(np.mean(errors_uv**2)) < 0.03 * np.abs(at_p1_uv).max()


def test_the_plots_mark_the_baseline_and_the_sound_and_leave_out_what_is_not_on_the_cap():
    page = run_main(child())
    figure = page.find(".//figure[@class='scalp']")
    assert len(figure.findall(".//path[@class='thin']")) == len(CAP) - 1
    assert "Left out as bad: P3. Left out with no known place: EXG1" in " ".join(figure.itertext())
    charts = [each for each in page.iter("svg") if each.find("rect[@class='bar']") is not None]
    assert len(charts) == 3  # the butterfly, the field power and the single channels
    for chart in charts:
        baseline, sound = chart.findall("rect")
        per_ms = float(chart.get("width")) / np.ptp(TIMES_MS)
        assert float(baseline.get("width")) == float(sound.get("x")) == pytest.approx(97.5 * per_ms, abs=0.1)
        assert float(sound.get("width")) == pytest.approx(30 * per_ms, abs=0.1)


@pytest.mark.parametrize("flags", [{}, {"significant": True}, {"significant": True, "origin": "artifact"}])
def test_without_a_detection_a_map_is_grey_and_names_no_peak(flags):
    figure = scalp_figure(child(flags))
    ((title, pixels),) = maps_of(figure).items()
    assert title == "122 ms"
    assert not np.ptp(pixels[..., :3], axis=-1).any()
    text = " ".join(figure.itertext())
    assert "No response is detected" in text
    assert "P1" not in text.split()


def test_a_detected_result_names_the_channels_that_may_still_hold_artifact():
    findings = child()
    doubtful = {"channel": "T7", "detected": False, "origin": "unverified"}
    findings.results.estimates.append(findings.results.estimates[0].model_copy(update=doubtful))
    assert scalp_figure(findings).findtext("p").startswith("The signal on T7 isn't shown to be neural")


def test_a_map_is_blank_far_from_any_electrode():
    opacity = maps_of(scalp_figure(child(channels=[name for name in CAP if "F" in name])))["P1 122 ms"][
        ..., 3
    ]
    assert (opacity[16, 32], opacity[56, 32]) == (255, 0)


def test_an_unknown_cap_has_field_power_but_no_map_and_an_earlier_releases_waveform_has_neither():
    numbered = child(
        channels=[f"{bank}{number}" for bank in "AB" for number in range(1, 9)] + ["M1", "M2", "Cz"]
    )
    assert maps_of(scalp_figure(numbered)) == {}
    assert {row["channel_count"] for row in TABLES["field-power-waveforms"](numbered)[1]} == {19}
    assert (evokeds(numbered)[0].get_montage(), evokeds(numbered)[0].info["bads"]) == (None, [])
    assert scalp_figure(child(bad_channels=None)) is None
    assert scalp_figure(replace(child(), pictures=[])) is None


@pytest.mark.parametrize("has_own", [True, False])
def test_a_recordings_own_positions_and_bad_channels_reach_the_evoked_and_the_raw(has_own, tmp_path):
    names = ["A1", "A2", "C3", "C4", "C5", "B1"]
    volts = np.random.default_rng(0).normal(0, 1e-5, (6, 2048)) * np.array([1, 30, 1, 1, 1, 1])[:, None]
    raw = mne.io.RawArray(volts, mne.create_info(names, 256, "eeg"), verbose=False)
    if has_own:
        raw.set_montage("biosemi128")
    raw.set_annotations(mne.Annotations(np.arange(1, 7), 0, "1"))
    raw.save(tmp_path / "cap_raw.fif", verbose=False)
    segment = {"name": "ba", "duration_s": 0.6, "source": "acoustic", "measures": ["acc"]}
    # Without B1, only the recording shows that these are BioSemi's names.
    plan = {"montage": {"channels": names[:5]}, "trial": [{"trigger": 1, "segment": [segment]}]}
    analysed = evokd.analyze(tmp_path / "cap_raw.fif", plan)
    evoked = analysed.to_evokeds()["ba/acc"]
    assert evoked.info["bads"] == ["A2"]
    for made in (evoked, analysed.to_raw()):
        for ours, given in zip(made.info["chs"][:5], raw.info["chs"], strict=False):
            np.testing.assert_allclose(ours["loc"][:3], given["loc"][:3], atol=1e-6)  # or NaN in both
