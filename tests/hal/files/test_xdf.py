"""XDF files as crashes and restarts leave them. All but `clock_resets.xdf` are constructed."""

import gzip
import struct

import numpy as np
import pytest
import pyxdf

from hal.files.formats import open_file
from hal.files.timeline import Span
from protocol.errors import InputError
from tests.hal.files.foreign import xdf_of, xdf_stream
from tests.hal.files.reading import codes_of, microvolts, refusal, rules, triggers_of

RATE_HZ = 500
VALUES_UV = np.random.default_rng(0).normal(0, 10, (2, 30 * RATE_HZ)).astype("<f4")
STAMPS_S = 100 + np.arange(VALUES_UV.shape[1]) / RATE_HZ
ONSETS = np.arange(400, 14_500, 700)
TRIGGERS = [(onset, 1) for onset in ONSETS.tolist()]
BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")


def chunk(tag, content):
    return struct.pack("<BIH", 4, len(content) + 2, tag) + content


def eeg(number, part=slice(None), order=(0, 1), unit="uV", later_s=0.0, **options):
    channels = [{"label": ("Cz", "MaL")[row], "unit": unit} for row in order]
    rows = VALUES_UV[list(order), part].T / np.float32(1000 if unit == "mV" else 1)
    return xdf_stream(number, "amp", "EEG", RATE_HZ, rows, STAMPS_S[part] + later_s, channels, **options)


def cues(number, onsets=ONSETS, code="1", name="cues", rate_hz=0, later_s=0.0, **options):
    return xdf_stream(
        number, name, "Markers", rate_hz, [code] * len(onsets), STAMPS_S[onsets] + later_s, **options
    )


def listed_triggers(recording):
    return [(each.sample, each.code) for each in recording.triggers.track.triggers]


def test_a_restarted_eeg_stream_is_read_on_in_its_own_order_unit_and_clock(tmp_path):
    second = eeg(1, slice(8000, None), order=(1, 0), unit="mV", later_s=-90, offset_s=90.0)
    recording = open_file(xdf_of(tmp_path, second, eeg(2, slice(7000)), cues(3)))
    assert recording.spans == [Span(0, 7000, 0, 0), Span(7000, 14_000, 0, 1)]
    assert microvolts(recording) == pytest.approx(np.delete(VALUES_UV, slice(7000, 8000), axis=1), abs=1e-4)
    kept = [(at - 1000 * (at >= 8000), 1) for at, _ in TRIGGERS if not 7000 <= at < 8000]
    assert (listed_triggers(recording), codes_of(recording)) == (kept, {"trigger_outside_samples"})


@pytest.mark.parametrize("named", [{}, {"trigger_channel": "cues"}])
def test_a_restarted_marker_stream_is_one_source(named, tmp_path):
    path = xdf_of(tmp_path, eeg(1), cues(2, ONSETS[:8]), cues(3, ONSETS[8:], later_s=-90, offset_s=90.0))
    recording = open_file(path, (), rules(**named))
    assert (triggers_of(recording), codes_of(recording)) == (TRIGGERS, set())


def test_two_amplifiers_of_one_name_are_not_joined(tmp_path):
    recording = open_file(xdf_of(tmp_path, eeg(1), eeg(2, slice(5000, None))))
    (notice,) = recording.notices
    assert recording.samples == len(STAMPS_S)
    assert "number 2 in the file" in notice.message
    assert "the right listener's" in notice.message


@pytest.mark.parametrize("lag", [0, 1])
def test_markers_of_two_streams_keep_their_own_codes(lag, tmp_path):
    recording = open_file(xdf_of(tmp_path, eeg(1), cues(2), cues(3, ONSETS + lag, "2", name="keys")))
    assert sorted(listed_triggers(recording)) == sorted(TRIGGERS + [(at + lag, 2) for at, _ in TRIGGERS])


@pytest.mark.parametrize("name", ["cues", "keys"])
def test_two_programs_that_report_one_stimulus_do_not_double_it(name, tmp_path):
    recording = open_file(xdf_of(tmp_path, eeg(1), cues(2), cues(3, ONSETS + 9, name=name)))
    assert (triggers_of(recording), codes_of(recording)) == (TRIGGERS, {"trigger_sources"})


@pytest.mark.parametrize("claimed_hz", [1, 100, 1000])
def test_events_in_a_stream_that_claims_a_rate_are_not_merged(claimed_hz, tmp_path):
    assert triggers_of(open_file(xdf_of(tmp_path, eeg(1), cues(2, rate_hz=claimed_hz)))) == TRIGGERS


def test_a_sampled_line_that_holds_a_code_gives_one_marker_although_it_stalls(tmp_path):
    line, stamps_s = np.zeros((len(STAMPS_S), 1), "<i4"), STAMPS_S.copy()
    for onset in ONSETS:
        line[onset : onset + 20] = 1
        stamps_s[onset + 10 : onset + 20] += 0.01
    path = xdf_of(tmp_path, eeg(1), xdf_stream(2, "line", "Markers", RATE_HZ, line, stamps_s))
    assert triggers_of(open_file(path)) == TRIGGERS


@pytest.mark.parametrize("offset", [(135.0, 3.0), (50.0, 1.0), (7e5, -7e5)])
@pytest.mark.parametrize("spoilt", [1, 2], ids=["eeg", "markers"])
def test_a_corrupt_last_clock_offset_moves_no_marker(spoilt, offset, tmp_path):
    """A program that quits leaves one more sample than the footer counts, and a made-up clock offset."""
    key = struct.pack("<I", spoilt)
    value = bytes(8) if spoilt == 1 else b"\x01\x011"
    garbage = chunk(3, key + struct.pack("<BBBd", 1, 1, 8, 129.999) + value) + chunk(
        4, key + struct.pack("<dd", *offset)
    )
    recording = open_file(xdf_of(tmp_path, eeg(1), cues(2), garbage))
    assert (triggers_of(recording), recording.samples, codes_of(recording)) == (
        TRIGGERS,
        len(STAMPS_S),
        set(),
    )


def test_a_sample_that_came_after_the_footer_is_kept(tmp_path):
    late = chunk(3, struct.pack("<IBBBd", 2, 1, 1, 8, STAMPS_S[14_900]) + b"\x01\x011")
    assert triggers_of(open_file(xdf_of(tmp_path, eeg(1), cues(2), late))) == [*TRIGGERS, (14_900, 1)]


@pytest.mark.parametrize("packed", [False, True])
def test_a_file_that_is_cut_anywhere_gives_its_true_samples_up_to_the_cut(packed, tmp_path):
    path = xdf_of(tmp_path, cues(2), eeg(1, slice(4000)))
    content = gzip.compress(path.read_bytes()) if packed else path.read_bytes()
    last_sample_end = len(content) - 5 * 27 - 63  # before five clock offsets and the footer
    cuts = [*np.random.default_rng(1).integers(0.4 * len(content), len(content), 4), len(content) - 9]
    for cut in cuts + [last_sample_end - 3, last_sample_end + 6, last_sample_end + 20] * (not packed):
        path.write_bytes(content[:cut])
        recording = open_file(path)
        assert recording.samples >= 4000 * cut / len(content) - 1100  # a chunk has 1,000 samples
        assert (microvolts(recording) == VALUES_UV[:, : recording.samples]).all()
        assert triggers_of(recording) == [each for each in TRIGGERS if each[0] < recording.samples]
        assert "truncated" in codes_of(recording)


def test_zeros_at_the_end_are_a_cut_but_damage_in_the_middle_is_refused(tmp_path):
    recording = open_file(xdf_of(tmp_path, cues(2), eeg(1), bytes(4096)))
    assert (recording.samples, codes_of(recording)) == (len(STAMPS_S), {"truncated"})
    assert "is damaged" in refusal(xdf_of(tmp_path, eeg(1), bytes(9), chunk(5, BOUNDARY), cues(2)))
    assert "is damaged" in refusal(xdf_of(tmp_path, eeg(1).replace(b"<name>", b"<nXme>")))
    with pytest.raises(InputError, match="before its first samples"):
        open_file(xdf_of(tmp_path, eeg(1)[:900]))


def test_a_stream_that_was_cut_before_its_clock_offsets_is_doubted(tmp_path):
    path = xdf_of(tmp_path, cues(2, later_s=-0.2, offset_s=0.2), eeg(1)[:-2000])
    assert "coarse_triggers" in codes_of(open_file(path))


@pytest.mark.parametrize(
    ("name", "packed"), [("sub.run1.xdf.gz", True), ("RUN.XDFZ", True), ("a.xdf", True), ("b.xdfz", False)]
)
def test_a_file_is_unpacked_if_it_is_packed_whatever_its_name(name, packed, tmp_path):
    content = xdf_of(tmp_path, eeg(1), cues(2)).read_bytes()
    (tmp_path / name).write_bytes(gzip.compress(content, 1) if packed else content)
    recording = open_file(tmp_path / name)
    assert (microvolts(recording) == VALUES_UV).all()
    assert (triggers_of(recording), codes_of(recording)) == (TRIGGERS, set())


def test_the_streams_own_reference_is_a_channel_of_zeros(tmp_path):
    path = xdf_of(
        tmp_path, eeg(1, desc="<reference><label>FCz</label><subtracted>Yes</subtracted></reference>")
    )
    assert (microvolts(open_file(path, ["FCz", "Cz"])) == np.pad(VALUES_UV, ((0, 1), (0, 0)))).all()


def test_a_real_file_whose_clock_was_reset_agrees_with_pyxdf(shared_data):
    path = shared_data / "xdf" / "clock_resets.xdf"
    markers, signals = pyxdf.load_xdf(path, dejitter_timestamps=False)[0]
    texts = [text for (text,) in markers["time_series"]]
    codes = {text: code for code, text in enumerate(dict.fromkeys(texts), 1)}
    recording = open_file(path, (), rules(trigger_names=codes))
    assert (recording.read_uv(0, recording.samples) == signals["time_series"].T).all()
    assert signals["info"]["clock_segments"][1][0] in [span.start for span in recording.spans]

    found = np.array(listed_triggers(recording))
    assert found[:, 1].tolist() == [codes[text] for text in texts]
    # Its sender was a program with no steady clock, so pyxdf's own two ways of timing it differ by 0.27 s.
    errors_s = np.abs(signals["time_stamps"][found[:, 0]] - markers["time_stamps"])
    assert np.median(errors_s) < 1.5 / recording.stream.sample_rate_hz
    assert errors_s.max() < 0.27
    assert "coarse_triggers" in codes_of(recording)
