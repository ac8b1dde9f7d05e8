import edfio
import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hal.files import Recording
from hal.files.survey import survey
from protocol.errors import InputError
from protocol.triggers.decoder import TriggerDecoder
from tests.hal.files.handmade import Channel, annotation_channel, file_bytes, status_channel

BIOSEMI_FILES = [
    "bdf.jl/Newtest17-256.bdf",
    "bdf.jl/MK2_speedmode0_CMS_not_in_range_battery_charged.bdf",
    "bdf.jl/MK2_speedmode7_CMS_not_in_range_battery_charged.bdf",
    "mne/test.bdf",
]
RAMP = np.arange(400)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "a.bdf").write_bytes(content)
        return tmp_path / "a.bdf"

    return save


def streamed_uv(recording):
    return np.concatenate([block.samples for block in recording.blocks()]) * recording.stream.uv_per_count


def triggers(recording):
    return [(trigger.sample, trigger.code) for trigger in survey(recording).triggers]


@pytest.mark.parametrize("name", BIOSEMI_FILES)
def test_real_biosemi_files_decode_as_mne_and_edfio_read_them(shared_data, name):
    recording = Recording(shared_data / name)
    raw = mne.io.read_raw_bdf(shared_data / name, verbose="error")
    assert [*recording.stream.channels, "Status"] == raw.ch_names
    assert (recording.stream.sample_rate_hz, recording.samples) == (raw.info["sfreq"], raw.n_times)
    expected_uv = raw.get_data()[:-1] * 1e6
    np.testing.assert_allclose(
        [recording.read_uv(label) for label in recording.labels], expected_uv, atol=1e-6
    )
    # Blocks hold counts, so they lack the header's constant of under half a microvolt.
    constant_uv = expected_uv - streamed_uv(recording).T
    assert np.ptp(constant_uv) < 1e-6
    assert abs(constant_uv[0, 0]) < 0.5
    digital = np.array([signal.digital for signal in edfio.read_bdf(shared_data / name).signals])
    blocks = list(recording.blocks(1000))
    np.testing.assert_array_equal(np.concatenate([block.samples for block in blocks]).T, digital[:-1])
    np.testing.assert_array_equal(np.concatenate([block.status for block in blocks]), digital[-1] & 0xFFFFFF)


def test_a_real_file_with_five_rates_decodes_as_edfio_reads_it(shared_data):
    path = shared_data / "pyedflib/test_generator_datarec_generator_2.bdf"
    signals = edfio.read_bdf(path).signals
    assert len(signals) == 5
    for signal in signals:
        recording = Recording(path, [signal.label])
        assert recording.stream.sample_rate_hz == signal.sampling_frequency
        np.testing.assert_allclose(recording.read_uv(signal.label), signal.data, atol=1e-6)
        np.testing.assert_allclose(streamed_uv(recording)[:, 0], signal.data, atol=1e-3)


def test_real_triggers_that_pulse_low_are_where_mne_sees_them(shared_data):
    path = shared_data / BIOSEMI_FILES[0]
    lines = mne.io.read_raw_bdf(path, verbose="error").get_data("Status")[0].astype(int) & 0xFF
    falls = np.flatnonzero(np.diff(lines) < 0) + 1
    assert len(falls) == 40
    assert triggers(Recording(path)) == [(sample, 1) for sample in falls]


@pytest.mark.parametrize("name", BIOSEMI_FILES[1:3])
def test_cms_out_of_range_is_named(shared_data, name):
    (warning,) = survey(Recording(shared_data / name)).warnings
    assert (warning.code, "100%" in warning.message) == ("cms_out_of_range", True)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    st.integers(1, 9), st.integers(1, 150), st.integers(1, 4), st.integers(1, 400), st.sampled_from([2, 3])
)
def test_any_layout_and_block_size_gives_the_counts(
    tmp_path_factory, channels, per_record, records, size, width
):
    rail = 2 ** (8 * width - 1)
    counts = np.random.default_rng(size).integers(-rail, rail, (per_record * records, channels))
    signals = [
        Channel(f"E{i}", column, "uV", (-100, 100), (-rail, rail - 1)) for i, column in enumerate(counts.T)
    ]
    path = tmp_path_factory.mktemp("layout") / "a.edf"
    path.write_bytes(file_bytes(signals, records, width=width))
    blocks = list(Recording(path).blocks(size))
    assert [block.first_sample for block in blocks] == list(range(0, len(counts), size))
    np.testing.assert_array_equal(np.concatenate([block.samples for block in blocks]), counts)
    assert blocks[0].stream.rail_counts == rail - 1


@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    st.integers(0, 1023),
    st.sampled_from([b"0", b"-1", b"nan", b"inf", b"1e99", b"\xff\0", b"99999999", b" " * 8]),
)
def test_a_damaged_header_is_read_or_refused_in_one_line(tmp_path_factory, at, junk):
    marks = annotation_channel([b"+%d\x14\x14\0+%d.5\x141\x14\0" % (i, i) for i in range(4)])
    content = bytearray(file_bytes([Channel("Fz", RAMP), status_channel(RAMP * 0), marks], 4))
    at -= at % 8
    content[at : at + 8] = junk.ljust(8)
    path = tmp_path_factory.getbasetemp() / "damaged.bdf"
    path.write_bytes(content)
    try:
        recording = Recording(path)
        found = survey(recording)
        lead_in = any(trigger.sample == 0 for trigger in found.triggers)  # an idle sample is put before it
        outcome = sum(len(block.samples) for block in recording.blocks()) == found.samples + lead_in
    except InputError as error:
        outcome = "\n" not in str(error)
    assert outcome


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"time,Fz\n0,1\n", "not a BDF or EDF"),
        (b"\x1f\x8b" + bytes(300), "compressed"),
        (file_bytes([Channel("Fz", RAMP)], 4)[:300], "cut short"),
        (file_bytes([Channel("Fz", RAMP)], 4)[:600], "not one whole record"),
        (file_bytes([Channel("Fz", RAMP)], 4, record_s="0"), "record duration is '0'"),
        (file_bytes([Channel("Fz", RAMP, digital=(0, 0))], 4), "'Fz' has an empty or unreadable"),
        (file_bytes([status_channel(RAMP)], 4), "no EEG channel"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_file_names_its_cause(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        Recording(saved(content))


def test_channels_with_scales_of_their_own_come_as_microvolts_and_clipping_as_nan(saved):
    clipped = np.minimum(RAMP * 10, 3900)
    channels = [
        Channel("A", clipped, "mV", (0, 3.9), (0, 3900)),
        Channel("B", RAMP, "uV", (399, 0), (0, 399)),
    ]
    recording = Recording(saved(file_bytes(channels, 4, width=2)))
    values_uv = streamed_uv(recording)
    np.testing.assert_allclose(values_uv[:390], np.c_[clipped, 399 - RAMP][:390], atol=1e-3)
    assert np.isnan(values_uv[390:, 0]).all()
    assert not np.isnan(values_uv[:, 1]).any()
    assert [notice.message for notice in recording.notices] == ["A is clipped in the file"]


def test_a_pause_in_a_discontinuous_file_is_a_gap(saved):
    starts = [b"+0.5\x14\x14\0", b"+1.5\x14\x14\0", b"+12.5\x14\x14\0+12.75\x147\x14\0", b"+13.5\x14\x14\0"]
    recording = Recording(
        saved(file_bytes([Channel("Fz", RAMP), annotation_channel(starts)], 4, variant="BDF+D"))
    )
    assert [(block.first_sample, block.next_sample) for block in recording.blocks(1000)] == [
        (0, 200),
        (1200, 1400),
    ]
    assert triggers(recording) == [(225, 7)]
    assert [warning.code for warning in survey(recording).warnings] == ["gap"]


def test_an_annotation_on_the_first_sample_is_a_trigger(saved):
    lists = [b"+%d\x14\x14\0+%d\x141\x14\0" % (i, i) for i in range(4)]
    recording = Recording(saved(file_bytes([Channel("Fz", RAMP), annotation_channel(lists)], 4)))
    assert triggers(recording) == [(0, 1), (100, 1), (200, 1), (300, 1)]
    blocks, decoder = list(recording.blocks()), TriggerDecoder(100)
    found = [trigger for block in blocks for trigger in decoder.feed(block.first_sample, block.status)]
    counts = np.concatenate([block.samples[:, 0] for block in blocks])
    assert [counts[trigger.sample] for trigger in found] == [0, 100, 200, 300]


def test_status_that_a_library_stretched_over_the_digital_range(tmp_path):
    codes = np.where(RAMP % 100 == 50, 3.0, 0.0)
    signals = [edfio.EdfSignal(np.sin(RAMP), 100, label="Fz"), edfio.EdfSignal(codes, 100, label="Trigger")]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    assert triggers(Recording(tmp_path / "a.edf")) == [(50, 3), (150, 3), (250, 3), (350, 3)]


def test_a_newer_format_is_refused(saved):
    content = bytearray(file_bytes([Channel("Fz", RAMP)], 4))
    content[88:168] = b"Startdate X X X evokd-2".ljust(80)
    with pytest.raises(InputError, match="newer evokd"):
        Recording(saved(content))
