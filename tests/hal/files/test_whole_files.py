"""A file is called damaged only if it is, and real files agree with their own libraries."""

import re

import bioread
import mne
import numpy as np
import pytest

from hal.files.formats import open_file
from tests.hal.files import foreign
from tests.hal.files.reading import (
    RATE_HZ,
    SMALL,
    TRIGGERS,
    VALUES_UV,
    codes_of,
    edited,
    microvolts,
    refusal,
    stretches,
    triggers_of,
)


@pytest.mark.filterwarnings("ignore:invalid value")  # MNE fits a sphere to the one electrode
@pytest.mark.parametrize("stated", [None, 0, 4100])
@pytest.mark.parametrize("block", [1, 40])
@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("width", [2, 4])
def test_a_neuroscan_file_whatever_its_width_and_its_headers_count(width, channels, block, stated, tmp_path):
    values_uv = np.cumsum(VALUES_UV[:channels], axis=1) / 20
    path = foreign.neuroscan(
        tmp_path, values_uv, RATE_HZ, ["Cz", "MaLeft"][:channels], TRIGGERS, width, stated, block
    )
    recording = open_file(path)
    assert np.abs(microvolts(recording) - values_uv).max() < 1 / 60
    assert (triggers_of(recording), codes_of(recording)) == (
        TRIGGERS,
        set() if stated is None else {"record_count"},
    )
    if stated is None:
        assert np.abs(mne.io.read_raw_cnt(path, verbose="error").get_data() * 1e6 - values_uv).max() < 1 / 60


def test_a_neuroscan_file_that_does_not_show_its_width_is_not_guessed_at(tmp_path):
    assert "16 or 32 bits" in refusal(foreign.neuroscan(tmp_path, 0 * VALUES_UV, *SMALL[1:], stated=0))


@pytest.mark.parametrize("write", [foreign.brainvision, foreign.neuroscan, foreign.ant, foreign.acq])
def test_a_repeated_label_is_numbered(write, tmp_path):
    values_uv = np.vstack([VALUES_UV, -VALUES_UV[:1]])
    path = write(
        tmp_path,
        values_uv,
        RATE_HZ,
        ["Cz", "EXG", "Other" if write is foreign.brainvision else "EXG"],
        TRIGGERS,
    )
    if write is foreign.brainvision:  # pybv won't write one
        table = "Channels\n---\n#  Name  Phys. Chn.  Resolution / Unit  Low Cutoff [s]  High Cutoff [Hz]\n"
        table += "".join(
            f"{n}  {name}  {n}  0.1 µV  DC  250\n" for n, name in enumerate(["Cz", "EXG", "EXG"], 1)
        )
        edited(
            edited(path, "Other", "EXG"),
            "[Comment]",
            f"[Coordinates]\nCh1=1,0,0\nCh2=1,9,0\nCh3=1,9,9\n[Comment]\n{table}",
        )
        assert open_file(path).stream.filters[0].low_pass_hz == 250
    recording = open_file(path)
    assert (recording.stream.channels, codes_of(recording)) == (("Cz", "EXG-0", "EXG-1"), {"repeated_label"})
    assert np.abs(microvolts(recording) - values_uv).max() < 0.02
    assert "name one of those in the plan" in refusal(path, ["EXG"])


@pytest.mark.parametrize(
    ("old", "new", "encoding"),
    [
        ("µV", "μV", "utf-8-sig"),
        ("DataFile=", "datafile = ", "utf-8"),
        ("Codepage=UTF-8", "Codepage=ANSI", "cp1252"),
        ("[Comment]", "[Comment]\nChannels\n#  Name\nnone were noted\n[Comment]", "utf-8"),
    ],
)
def test_a_brainvision_header_as_other_programs_write_it(old, new, encoding, tmp_path):
    header = foreign.brainvision(tmp_path, *SMALL)
    header.write_bytes(edited(header, old, new).read_text().replace("\n", "\r\n").encode(encoding))
    with header.with_suffix(".vmrk").open("ab") as file:
        file.write("Mk9=Comment,Gerät,5,1,0\r\n".encode(encoding.removesuffix("-sig")))
    recording = open_file(header)
    assert np.abs(microvolts(recording) - VALUES_UV).max() < 0.01
    assert (triggers_of(recording), recording.triggers.annotations["Comment/Gerät"]) == (TRIGGERS, 1)


@pytest.mark.parametrize(
    ("write", "header", "old", "new", "cause"),
    [
        (foreign.curry, "rec.cdt.dpa", "DEVICE_PARAMETERS", "DEVICE_PARAMETERS_MAG1", "has no EEG channel"),
        (
            foreign.curry,
            "rec.cdt.dpa",
            "NumTrials",
            "DataSampOrder = CHAN\nNumTrials",
            "one whole channel after",
        ),
        (
            foreign.curry,
            "rec.cdt.dpa",
            "NumTrials",
            "DataGuid = {2912E8D8-F5C8-4E25-A8E7-A1385967DA09}\nNumTrials",
            "compressed",
        ),
        (foreign.curry, "rec.cdt.dpa", "SENSORS", "PLACES", "can't be read"),
        (foreign.brainvision, "rec.vhdr", "IEEE_FLOAT_32", "UINT_16", "UINT_16 is not supported"),
        (
            foreign.brainvision,
            "rec.vhdr",
            "BinaryFormat",
            "UseBigEndianOrder=YES\nBinaryFormat",
            "big-endian",
        ),
    ],
)
def test_a_whole_file_that_cannot_be_read_gets_its_true_cause(write, header, old, new, cause, tmp_path):
    path = write(tmp_path, *SMALL)
    edited(tmp_path / header, old, new)
    message = refusal(path).removeprefix(str(path))
    assert cause in message
    assert not re.search("damaged|Traceback", message)


def test_every_public_bdf_agrees_with_mne(shared_data):
    paths, triggers = sorted(shared_data.rglob("*.bdf")), 0
    assert len(paths) >= 5
    for path in paths:
        recording = open_file(path)
        names = list(recording.stream.channels)
        # MNE would resample every channel to the fastest one's rate.
        raw = mne.io.read_raw_bdf(path, include=[*names, "Status"], verbose="error")
        assert raw.info["sfreq"] == recording.stream.sample_rate_hz
        # BioSemi's header implies a constant of under 0.5 µV, which is left out.
        difference_uv = microvolts(recording) - raw.get_data(names) * 1e6
        assert np.abs(difference_uv).max() < 0.5
        assert np.ptp(difference_uv, axis=1).max() < 0.001
        expected = []
        if "Status" in raw.ch_names:
            lines = raw.get_data("Status")[0].astype(int) & 0xFFFF
            active = lines ^ lines[0]
            expected = [(at, active[at]) for at in np.flatnonzero(active[1:] & ~active[:-1]) + 1]
        assert triggers_of(recording) == expected
        triggers += len(expected)
    assert triggers >= 40


def test_the_public_neuroscan_file_agrees_with_mne(shared_data, tmp_path):
    """Its header has a stale sample count and block size. MNE believes both, so it is given a copy without them."""
    path = shared_data / "eeglab" / "test.cnt"
    content = bytearray(path.read_bytes())
    content[864:868] = content[894:898] = bytes(4)
    (tmp_path / "copy.cnt").write_bytes(content)
    raw = mne.io.read_raw_cnt(tmp_path / "copy.cnt", data_format="int16", verbose="error")
    recording, values_uv = open_file(path), raw.get_data() * 1e6
    assert np.abs(microvolts(recording) - values_uv).max() < 0.001
    # As the header would have it, the two channels are shuffled together, and the samples are far rougher.
    shuffled_uv = mne.io.read_raw_cnt(path, data_format="int16", verbose="error").get_data(stop=8000) * 1e6
    assert np.abs(np.diff(shuffled_uv)).mean() > 20 * np.abs(np.diff(values_uv[:, :8000])).mean()
    # MNE gives each pause as an event of code 0, on the sample before it.
    texts, samples = raw.annotations.description.tolist(), raw.time_as_index(raw.annotations.onset, True)
    pauses = [at + 1 for at, text in zip(samples, texts, strict=True) if text == "0"]
    assert ([span.start for span in recording.spans[1:]], len(pauses)) == (pauses, 12)
    assert recording.triggers.annotations == {text: texts.count(text) for text in texts if text != "0"}


def test_the_public_acqknowledge_file_agrees_with_bioread(shared_data):
    path = shared_data / "bioread" / "r42_test.acq"
    recording, content = open_file(path), bioread.read(str(path))
    expected_uv = [channel.data * 1000 for channel in content.channels if channel.units == "mV"]
    assert np.allclose(microvolts(recording), expected_uv, rtol=1e-6, atol=1e-3)
    assert [marker.sample_index for marker in content.event_markers] == [0, 3881]
    assert (stretches(recording), triggers_of(recording)) == ([(0, 3881, 0), (3881, 7901, 1)], [])
