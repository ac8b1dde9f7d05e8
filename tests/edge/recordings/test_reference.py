"""The amplifier's own reference, which a file may leave out or store as zeros."""

import numpy as np
import pytest

import edge
from protocol.errors import InputError
from tests.edge.recordings import labs
from tests.hal.files import foreign

RATE_HZ, ONSETS = 1000, np.arange(10) * 370 + 200
TRIGGERS = [(int(at), 1) for at in ONSETS]
MASTOIDS_UV = labs.tones(4, ONSETS / RATE_HZ, 0.25, rate_hz=RATE_HZ) + labs.noise(
    4, 2, seed=2, rate_hz=RATE_HZ
)
CONTENT = (MASTOIDS_UV, RATE_HZ, ["MaL", "MaR"], TRIGGERS)


def brainvision(folder):
    header = foreign.brainvision(folder, *CONTENT)
    header.write_text(header.read_text().replace("MaL,,", "MaL,Cz,").replace("MaR,,", "MaR,Cz,"))
    return header


def eeglab(folder):
    return foreign.changed_set(foreign.eeglab(folder, *CONTENT), ref="Cz")


def bids(folder):
    (folder / "sub-01_task-tone_eeg.json").write_text('{"EEGReference": "Single electrode placed on Cz"}')
    return foreign.bdf(folder, *CONTENT).rename(folder / "sub-01_task-tone_eeg.bdf")


def stored_as_zeros(folder):
    return foreign.fif(
        folder, np.vstack([MASTOIDS_UV, 0 * MASTOIDS_UV[0]]), RATE_HZ, ["MaL", "MaR", "Cz"], TRIGGERS
    )


@pytest.mark.parametrize("write", [brainvision, eeglab, bids, stored_as_zeros])
def test_the_online_reference_can_be_subtracted_or_analysed(write, tmp_path):
    path = write(tmp_path)
    against = edge.analyze_file(path, labs.plan(labs.TONE, montage={"reference": "Cz"}))
    found_uv = {each.channel: labs.phasor_uv(each) for each in against.estimates}
    assert (found_uv["MaL"], found_uv["MaR"]) == pytest.approx((1, 1), abs=0.08)
    assert against.warnings == []
    vertex = edge.analyze_file(path, labs.plan(labs.TONE, montage={"reference": "MaL", "channels": ["Cz"]}))
    assert labs.phasor_uv(vertex.estimates[0]) == pytest.approx(-found_uv["MaL"], abs=1e-3)
    assert labs.warnings(vertex).keys() == {"zero_reference"}


@pytest.mark.parametrize(
    ("write", "reference"), [(brainvision, "FCz"), (lambda folder: foreign.bdf(folder, *CONTENT), "Cz")]
)
def test_a_reference_that_the_file_does_not_name_is_refused_with_safe_advice(write, reference, tmp_path):
    with pytest.raises(InputError, match=r"leave montage\.reference out") as caught:
        edge.analyze_file(write(tmp_path), labs.plan(labs.TONE, montage={"reference": reference}))
    assert "MaL" not in str(caught.value).partition("leave montage.reference out")[0]


@pytest.mark.parametrize("fault", ["two of zeros", "a constant", "zeros from halfway"])
def test_a_dead_electrode_is_not_taken_for_the_reference(fault):
    values_uv = np.vstack([MASTOIDS_UV, MASTOIDS_UV[0] * 0])
    if fault == "two of zeros":
        values_uv[1] = 0
    elif fault == "a constant":
        values_uv[2] = 5
    else:
        values_uv[2, :2000] = MASTOIDS_UV[1, :2000]
    plan = labs.plan(labs.TONE, montage={"reference": "MaL", "channels": ["Cz"]})
    results = edge.analyze_array(
        values_uv, plan, sample_rate_hz=RATE_HZ, channels=["MaL", "MaR", "Cz"], triggers=TRIGGERS
    )
    assert labs.warnings(results).keys() & {"flat_channel", "zero_reference"} == {"flat_channel"}
    assert results.epoch_counts[0].analysed == (5 if fault == "zeros from halfway" else 0)
