"""Streams as the makers' LSL apps describe and fill them."""

import argparse

import numpy as np
import pytest
from scipy.signal import resample_poly

from edge.cli.bridge import add_arguments
from hal.bridges import LslInlet
from hal.bridges.lsl_layout import LslLayout
from hal.bridges.lsl_status import StatusChannels
from protocol import InputError
from protocol.triggers.status_word import AMPLIFIER_BITS, BATTERY_LOW, CMS_IN_RANGE
from tests.hal.bridges.servers import WAIT_S, running, triggers

FZ, TRIG1 = ("Fz", "microvolts", "EEG"), ("Trig1", "", "Trigger")
EEG = np.full(600, 100)
STATUS = np.full(600, 0x9000FF)
STATUS[100:110] ^= 1
STATUS[300:400] ^= CMS_IN_RANGE | BATTERY_LOW | 1 << 16


@pytest.fixture
def bridged(lsl, lsl_outlet, request):
    def bridge(channels, columns, *words, rate_hz=2048, kind="float32", markers=()):
        """The blocks and notices that `evokd bridge lsl` makes of the columns, given these words."""
        name, notices, stamps_s = request.node.name, {}, 100 + np.arange(len(columns[0])) / rate_hz
        outlet = lsl_outlet(name, channels, rate_hz, kind)
        if markers:
            cues = lsl.StreamOutlet(lsl.StreamInfo(f"{name} cues", "Markers", 1, 0.0, "string", "cues"))
            words = (*words, "--markers", f"{name} cues")
        parser = argparse.ArgumentParser()
        add_arguments(parser)
        args = parser.parse_args(["lsl", name, *words])
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                "edge.cli.bridge._notify", lambda notice: notices.update({notice.code: notice.message})
            )
            inlet = args.make(args)
        with running(inlet) as take:
            assert outlet.wait_for_consumers(WAIT_S)
            for text, sample in markers:
                cues.push_sample([text], 100 + sample / rate_hz)
            outlet.push_chunk(np.column_stack(columns).astype(kind), stamps_s.tolist())
            return take(len(stamps_s)), notices

    return bridge


def amplifier_bits(blocks):
    return np.concatenate([block.status for block in blocks]) & AMPLIFIER_BITS


@pytest.mark.parametrize("signed", [0, 1 << 24])
def test_markers_leave_the_amplifiers_bits(bridged, signed):
    blocks, _ = bridged([TRIG1, FZ], [STATUS - signed, EEG], markers=[("7", 250)])
    assert triggers(blocks) == [(250, 7)]
    np.testing.assert_array_equal(amplifier_bits(blocks), STATUS & AMPLIFIER_BITS)


def test_a_named_trigger_channel_leaves_them_too(bridged):
    port = np.where(np.arange(600) == 250, 9, -1)
    blocks, _ = bridged([TRIG1, FZ, ("Port A", "")], [STATUS, EEG, port], "--trigger-channel", "porta")
    assert (blocks[0].stream.channels, triggers(blocks)) == (("Fz",), [(250, 9)])
    np.testing.assert_array_equal(amplifier_bits(blocks), STATUS & AMPLIFIER_BITS)


def test_an_analogue_line_can_pass_as_an_ordinary_channel(bridged):
    blocks, _ = bridged([FZ, ("Trigger", "uV")], [EEG, EEG / 3], "--trigger-channel", "none")
    assert (blocks[0].stream.channels, blocks[0].status) == (("Fz", "Trigger"), None)


@pytest.mark.parametrize(
    ("channel", "options", "cause"),
    [
        (FZ, {"trigger_channel": "Port"}, "no channel 'Port'; give --trigger-channel one of Fz"),
        ((*FZ, "many"), {}, "scaling_factor 'many'"),
    ],
)
def test_a_description_that_does_not_fit_is_refused(lsl_outlet, request, channel, options, cause):
    outlet = lsl_outlet(request.node.name, [channel], 1000)
    with (
        running(LslInlet(outlet.get_info().name(), print, **options)) as take,
        pytest.raises(InputError, match=cause),
    ):
        take(1)


def resampled(idle):
    return resample_poly(
        np.repeat(np.where(STATUS & 1, idle, idle ^ 1), 4).astype(float), 1, 4, padtype="mean"
    )


def words_of(values, label="Trig1", rate_hz=2048, markers=False):
    """Read in pieces, so that what is remembered between them counts."""
    said, layout = [], LslLayout((label,), (), (), 0, 0, rate_hz)
    channels = StatusChannels(layout, "the stream", markers, lambda code, _: said.append(code))
    return np.concatenate(
        [channels.words(values[at : at + 3, None]) for at in range(0, len(values), 3)]
    ), said


@pytest.mark.parametrize(
    ("values", "rate_hz"),
    [
        (resampled(0x9000FF).astype(np.float32), 512),
        (resampled(0x1000FF), 1024),
        (np.array([0x900000] * 5 + [0x8FFFFE, 0x900003], np.float32), 1024),
    ],
)
def test_a_filtered_trigger_channel_is_refused(values, rate_hz):
    with pytest.raises(InputError, match="turn resampling off"):
        words_of(values, rate_hz=rate_hz)


def test_with_markers_a_filtered_status_gives_no_faults(bridged):
    blocks, notices = bridged([TRIG1, FZ], [resampled(0x900000), EEG], rate_hz=512, markers=[("7", 250)])
    assert triggers(blocks) == [(250, 7)]
    assert not amplifier_bits(blocks).any()
    assert "CMS and the battery aren't watched" in notices["filtered_status"]


def test_ringing_in_whole_numbers_is_named():
    assert "restless_triggers" in words_of(np.array([99] * 5 + [98, 101, 96, 104, 90, 120, 60, 200, 190]))[1]
    assert words_of(STATUS)[1] == []


@pytest.mark.parametrize(
    ("kind", "channels", "expected_uv"),
    [
        ("int16", [(*FZ, "0.100000"), ("triggerStream", "code", "EEG")], 10),
        ("float32", [(*FZ, "1"), ("triggerStream", "code", "EEG")], 100),
        ("float32", [FZ, ("Markers", "", "Markers"), ("SampleCounter", "", "SampleCounter")], 100),
    ],
)
def test_brain_products_scale_and_trigger_channels(bridged, kind, channels, expected_uv):
    changes = np.full(600, -1)
    changes[[100, 110, 111, 200, 210, 300, 400]] = 5, 4, 0, 0x8001, 0, 5, 5
    blocks, _ = bridged(channels, [EEG, changes, np.arange(600)][: len(channels)], kind=kind, rate_hz=5000)
    assert blocks[0].stream.channels == ("Fz",)
    np.testing.assert_allclose(np.concatenate([block.samples for block in blocks]), expected_uv)
    assert triggers(blocks) == [(100, 5), (200, 0x8001), (300, 5), (400, 5)]
    assert not amplifier_bits(blocks).any()


@pytest.mark.parametrize(
    ("values", "kind", "expected"),
    [
        ([-1, 5, -1, -1], np.float32, [0, 5, 0, 0]),
        ([-1, -6, -1, -1], np.int16, [0, 5, 0, 0]),
        ([0, 0, 0, -1, 0], np.int16, [0, 0, 0, 0xFFFF, 0]),
    ],
)
def test_minus_one_in_other_trigger_channels(values, kind, expected):
    assert words_of(np.array(values, kind), "Trigger")[0].tolist() == expected


def test_words_get_codes_and_every_lost_marker_is_in_a_total(bridged):
    sent = [("7", 9e6), ("LEFT ear", 100), ("rest", 150), ("3", 101), ("Right", 300), ("7", -500)]
    sent += [("pause", 400 + n) for n in range(3)]
    words = "--marker-code", "left Ear=5", "--marker-code", "rest=0"
    blocks, notices = bridged([FZ], [EEG], *words, markers=sent)
    assert triggers(blocks) == [(100, 5)]
    totals = {code: int(message.split()[0]) for code, message in notices.items() if "marker" in code}
    assert totals == {"marker_without_code": 4, "marker_overlap": 1, "marker_in_gap": 2}
    assert "('Right', 'pause'); send numbers, or give --marker-code" in notices["marker_without_code"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--marker-code", "left"], "isn't WORD=CODE"),
        (["--marker-code", "left=70000"], "from 0 to 65535"),
        (["--marker-code", "left=1"], "name it with --markers"),
        (["--markers", "cues", "--marker-code", "left=1", "--marker-code", "Left=2"], "two codes"),
    ],
)
def test_a_bad_marker_code_is_refused(lsl, words, cause):
    def refuse(_, message):
        raise InputError(message)

    parser = type("Parser", (argparse.ArgumentParser,), {"error": refuse})()
    add_arguments(parser)
    with pytest.raises(InputError, match=cause):
        (args := parser.parse_args(["lsl", "rig", *words])).make(args)
