"""A recording in the wrong unit, or against a reference that cancels the response, is named as such."""

import json
import re

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.signal import resample_poly

from edge import analyze_array
from edge.cli.main import main
from edge.signal_check.checker import BULK_REST_S, SignalChecker
from protocol import Block, Plan, Stream
from tests.edge.daemon.rig import cut
from tests.edge.test_signal_check import NAMES, RATE_HZ, as_block, checks, eeg_uv
from tests.hal.files.handmade import Channel, file_bytes

SEGMENT = {
    "name": "tone",
    "duration_s": 0.25,
    "modulation_hz": 40,
    "source": "acoustic",
    "measures": ["assr"],
}
SLIPS = {
    1e3: "a thousand times too large.*µV labelled as mV",
    1e6: "a million times too large.*µV labelled as V",
    1e-3: "a thousand times too small.*mV taken for µV",
    1e-6: "a million times too small.*such as V taken for µV",
}


def plan(**montage):
    return Plan.model_validate({"montage": montage, "trial": [{"trigger": 1, "segment": [SEGMENT]}]})


def warnings_of(values_uv, rate_hz=RATE_HZ, names=NAMES, **montage):
    """The signal check's, by code. `values_uv` is (samples, channels)."""
    checker = SignalChecker()
    checker.follow(plan(**montage))
    checker.push(
        Block(Stream("s", float(rate_hz), names, 1.0), 0, np.ascontiguousarray(values_uv, np.float32))
    )
    return {each.code: each.message for each in checker.notices()}


@pytest.mark.parametrize("offset_uv", [0, 12_000])
@pytest.mark.parametrize("factor", SLIPS)
def test_a_wrong_unit_is_named_and_no_electrode_is_blamed(factor, offset_uv):
    found = warnings_of((eeg_uv(4) + offset_uv) * factor, reference="Fz")
    assert list(found) == ["wrong_unit"]
    assert re.match(f"Fz \\(the reference\\), MaL, MaR, Cz: about {SLIPS[factor]}", found["wrong_unit"])
    assert "gel" not in found["wrong_unit"]


@pytest.mark.parametrize("factor", SLIPS)
def test_one_channel_in_the_wrong_unit_is_named_alone(factor):
    found = warnings_of(eeg_uv(4) * [1, factor, 1, 1], reference="Fz")
    assert list(found) == ["wrong_unit"]
    assert re.match(f"MaL: about {SLIPS[factor]}", found["wrong_unit"])


@pytest.mark.parametrize(
    ("gains", "advice"), [([1, 100, 1, 1], "Add gel"), ([1, 0, 1, 0], "plugged in"), (32, "raw counts")]
)
def test_a_bad_electrode_is_not_taken_for_a_slip_of_unit(gains, advice):
    found = warnings_of(eeg_uv(4) * gains, reference="Fz")
    assert list(found) == ["bad_electrode"]
    assert advice in found["bad_electrode"]


@pytest.mark.parametrize("rate_hz", [128, 1000])
@pytest.mark.parametrize("factor", [1, *SLIPS])
def test_real_eeg_gets_a_warning_only_in_the_wrong_unit(shared_data, factor, rate_hz):
    recorded_uv = loadmat(next((shared_data / "peegy").glob("*.mat")))["y"].reshape(-1, 1)[:10_000]
    found = warnings_of(resample_poly(recorded_uv, rate_hz, 1000) * factor, rate_hz, ("Cz",))
    assert list(found) == ([] if factor == 1 else ["wrong_unit"])
    assert factor == 1 or re.search(SLIPS[factor], found["wrong_unit"])


def test_a_file_whose_header_says_mv_for_uv_is_named_by_analyze(tmp_path, capsys):
    channels = [
        Channel(name, np.rint(32 * each), unit="mV") for name, each in zip(NAMES, eeg_uv(4).T, strict=True)
    ]
    (tmp_path / "rec.bdf").write_bytes(file_bytes(channels, records=4))
    (tmp_path / "plan.toml").write_text('[[trial]]\ntrigger = 1\nsegment = [{ name = "a", duration_s = 1 }]')
    assert main(["analyze", str(tmp_path / "rec.bdf"), "--plan", str(tmp_path / "plan.toml"), "--json"]) == 0
    warnings = {each["code"]: each["message"] for each in json.loads(capsys.readouterr().out)["warnings"]}
    assert re.search(SLIPS[1e3], warnings["wrong_unit"])
    assert "gel" not in " ".join(warnings.values())


def test_the_live_advice_names_the_unit_too():
    (sentence,) = checks([as_block(1000 * eeg_uv(4))])[-1].body.advice
    assert re.search(SLIPS[1e3], sentence)


def test_linked_mastoids_cancel_the_response_and_the_hint_brings_it_back():
    values_uv = eeg_uv(8)
    values_uv[:, 1:3] += 4 * np.cos(2 * np.pi * 40 * np.arange(len(values_uv)) / RATE_HZ)[:, None]
    linked_uv = values_uv - values_uv[:, 1:3].mean(axis=1, keepdims=True)
    triggers = [(sample, 1) for sample in range(RATE_HZ // 4, 7 * RATE_HZ, RATE_HZ // 4)]
    cancelled, mended = (
        analyze_array(
            linked_uv.T,
            plan(channels=["MaL", "MaR"], **montage),
            sample_rate_hz=RATE_HZ,
            channels=NAMES,
            triggers=triggers,
        )
        for montage in ({}, {"reference": "Fz"})
    )
    (hint,) = cancelled.warnings
    assert (hint.code, cancelled.conditions[0].detected) == ("linked_reference", False)
    assert re.match("MaL, MaR: .*linked mastoids.*montage.reference", hint.message)
    assert (mended.warnings, mended.conditions[0].detected) == ([], True)
    assert mended.conditions[0].amplitude_uv == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("subtracted", "montage", "hint"),
    [
        ([1, 2], {}, "MaL, MaR: .*linked mastoids"),
        ([1, 2], {"channels": ["Cz"], "ipsi": "MaL", "contra": "MaR"}, None),
        ([0, 1, 2, 3], {}, "Fz, MaL, MaR, Cz: .*average reference"),
        ([0, 1, 2, 3], {"reference": "Fz"}, None),
    ],
)
def test_a_hint_comes_only_where_the_analysed_channels_cancel(subtracted, montage, hint):
    values_uv = eeg_uv(4)
    stored_uv = np.round(values_uv - values_uv[:, subtracted].mean(axis=1, keepdims=True), 1)
    found = warnings_of(stored_uv, **montage)
    assert list(found) == (["linked_reference"] if hint else [])
    assert not hint or re.match(hint, found["linked_reference"])


@pytest.mark.parametrize("reference", [None, "Fz"])
def test_mastoids_that_a_lead_links_to_the_amplifiers_reference_get_a_hint(reference):
    found = warnings_of(eeg_uv(4) * [1, 0, 0, 1], reference=reference, ipsi="MaL", contra="MaR")
    assert re.match(
        "MaL, MaR: they carry the same signal, or none.*linked mastoids", found["linked_reference"]
    )


def test_mastoids_that_a_lead_links_to_each_other_get_a_hint():
    found = warnings_of(eeg_uv(4)[:, [0, 1, 1, 3]], reference="Fz", ipsi="MaL", contra="MaR")
    assert re.match("MaL, MaR: they carry the same signal.*linked mastoids", found["linked_reference"])


@pytest.mark.parametrize(
    ("constant_uv", "reference", "codes"),
    [(0, "Fz", []), (0, "MaL", []), (0, None, ["bad_electrode"]), (5, "Fz", ["bad_electrode"])],
)
def test_one_channel_of_zeros_is_the_amplifiers_reference_and_no_fault(constant_uv, reference, codes):
    values_uv = eeg_uv(4)
    values_uv[:, 0] = constant_uv
    assert list(warnings_of(values_uv, reference=reference)) == codes


def test_artifact_and_hum_of_opposite_sign_are_not_taken_for_linked_mastoids():
    values_uv, time_s = eeg_uv(4), np.arange(4 * RATE_HZ) / RATE_HZ
    values_uv[:, 1:3] += np.outer(
        3000 * np.sin(2 * np.pi * 10 * time_s) + 40 * np.sin(2 * np.pi * 50 * time_s), [1, -1]
    )
    assert warnings_of(values_uv, reference="Fz", ipsi="MaL", contra="MaR") == {}


@pytest.mark.parametrize("seed", range(3))
def test_a_runs_warnings_do_not_depend_on_how_fast_its_samples_come(seed):
    values_uv, rng = eeg_uv(45), np.random.default_rng(seed)
    values_uv[: rng.integers(20, 35) * RATE_HZ, 1] *= 10
    blocks = list(cut(as_block(values_uv), 1500))
    del blocks[rng.integers(20, 100)]
    found = []
    for hurried_share in (0, 0.5, 1):
        checker = SignalChecker()
        checker.follow(plan(reference="Fz"))
        for block in blocks:
            checker.rest_s = BULK_REST_S if rng.random() < hurried_share else 0
            checker.push(block)
        found.append(checker.notices())
    assert found[0] == found[1] == found[2]
    assert re.match(r"MaL: noisy, for \d\d% of the time", found[0][0].message)
