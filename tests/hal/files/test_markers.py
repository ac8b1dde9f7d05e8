"""Markers are never merged or invented, whatever lies beside them and wherever else they are written."""

import math
from collections import Counter
from itertools import pairwise

import mne
import numpy as np
import pytest

import edge.api
from edge.cli.main import main
from hal.files.array import ArrayRecording
from hal.files.formats import open_file, open_files
from hal.files.mne_raw import RawRecording
from hal.files.status import TriggerTrack
from protocol.errors import InputError
from protocol.results.events import Trigger
from protocol.triggers.decoder import TriggerDecoder
from tests.edge.recordings import labs
from tests.hal.files import foreign
from tests.hal.files.foreign import code_line, raw_of, xdf_of, xdf_stream
from tests.hal.files.reading import (
    NAMES,
    RATE_HZ,
    SAMPLES,
    SMALL,
    TRIGGERS,
    VALUES_UV,
    codes_of,
    edited,
    rules,
    triggers_of,
)

ONSETS = np.arange(10) * 370 + 200
TONES_UV = labs.tones(4, ONSETS / RATE_HZ, 0.25, rate_hz=RATE_HZ)
STIMULI = [(int(at), 1) for at in ONSETS]


def assert_every_tone_is_found(results):
    (estimate,) = results.estimates
    assert estimate.epochs == len(ONSETS)
    # One sample out would turn the phase by 14°, which is 0.25 µV away.
    assert labs.phasor_uv(estimate) == pytest.approx(1, abs=0.06)


def with_marks(raw, marks):
    return raw.set_annotations(
        mne.Annotations([at / RATE_HZ for at, _ in marks], 0, [str(x) for _, x in marks])
    )


@pytest.mark.parametrize(
    "write",
    [
        foreign.brainvision,
        foreign.eeglab,
        foreign.neuroscan,
        foreign.curry,
        foreign.xdf,
        foreign.acq,
        foreign.bdf,
    ],
)
def test_markers_on_the_same_and_neighbouring_samples_all_stay_as_they_are(write, tmp_path):
    others = [(int(at) + lag, 2) for at, lag in zip(ONSETS, [-2, -1, 0, 1, 2] * 2, strict=True)]
    path = write(tmp_path, TONES_UV, RATE_HZ, ["Cz"], sorted(others + STIMULI))
    assert sorted(triggers_of(open_file(path))) == sorted(others + STIMULI)
    results = edge.analyze_file(path, labs.plan(labs.TONE))
    assert_every_tone_is_found(results)
    assert results.warnings == []


def test_so_do_those_of_an_array_a_raw_joined_files_and_an_export(tmp_path):
    both = [(at, 2) for at, _ in STIMULI] + STIMULI
    plan = labs.plan(labs.TONE)
    assert_every_tone_is_found(
        edge.analyze_array(TONES_UV, plan, sample_rate_hz=RATE_HZ, channels=["Cz"], triggers=both)
    )
    analysed = edge.api.analyze(with_marks(raw_of(TONES_UV, RATE_HZ, ["Cz"]), both), plan)
    assert_every_tone_is_found(analysed.results)
    assert Counter(code for _, code in triggers_of(RawRecording(analysed.to_raw()))) == {1: 10, 2: 10}
    paths = [
        write(tmp_path, sign * TONES_UV[:, ::sign], RATE_HZ, ["Cz"], both)
        for write, sign in [(foreign.bdf, 1), (foreign.edf, -1)]
    ]
    later = [(at + SAMPLES, code) for at, code in both]
    assert sorted(triggers_of(open_files(paths, (), None))) == sorted(both + later)


@pytest.mark.parametrize("seed", range(20))
def test_the_words_of_any_crowd_hold_every_code_once_and_the_planned_ones_in_place(seed):
    rng = np.random.default_rng(seed)
    planned = [Trigger(at, 7) for at in range(10, 500, 40)]
    others = {
        Trigger(int(at), int(rng.choice([1, 2, 3, 255, 256, 65535]))) for at in rng.integers(1, 500, 90)
    }
    track = TriggerTrack([*others, *planned], RATE_HZ, {7})
    cuts = [0, *sorted(rng.choice(np.arange(1, 900), 30, replace=False).tolist()), 900]
    decoder = TriggerDecoder(RATE_HZ, codes={7})
    decoded = [each for a, b in pairwise(cuts) for each in decoder.feed(a, track.words(a, b - a))]
    assert decoder.settled(math.inf) is None
    assert Counter(each.code for each in decoded) == Counter(each.code for each in [*others, *planned])
    assert [each for each in decoded if each.code == 7] == planned


def test_markers_of_two_trials_at_one_moment_start_neither():
    triggers = [*STIMULI, (STIMULI[3][0] + 1, 2)]
    recording = ArrayRecording(TONES_UV, RATE_HZ, ["Cz"], triggers, rules(1, 2))
    assert (triggers_of(recording), codes_of(recording)) == (STIMULI[:3] + STIMULI[4:], {"markers_together"})


def test_without_a_plan_the_words_come_with_a_warning_that_inspect_has_no_need_of(tmp_path, capsys):
    path = foreign.bdf(tmp_path, *SMALL[:3], [(500, 1), (500, 2)])
    assert codes_of(open_file(path)) == {"markers_crowded"}
    assert main(["inspect", str(path)]) == 0
    assert "markers_crowded" not in capsys.readouterr().out


def test_a_marker_just_before_a_break_does_not_come_again_after_it():
    raw = with_marks(raw_of(*SMALL[:3]), [(1999, 1), (2000, "EDGE boundary")])
    after = [block for block in RawRecording(raw).blocks() if block.stream.id.endswith("-1")]
    assert [(len(block.samples), block.status.any()) for block in after] == [(2000, False)]


def test_a_code_that_two_streams_send_is_taken_from_one(tmp_path):
    stamps_s = np.arange(SAMPLES) / RATE_HZ
    path = xdf_of(
        tmp_path,
        xdf_stream(
            1, "amp", "EEG", RATE_HZ, TONES_UV.T.astype("<f4"), stamps_s, [{"label": "Cz", "unit": "uV"}]
        ),
        xdf_stream(2, "keyboard", "Markers", 0, ["1", "1", "9"], stamps_s[[300, 700, 900]]),
        xdf_stream(3, "stimuli", "Markers", 0, ["1"] * 10, stamps_s[ONSETS]),
        xdf_stream(4, "log", "Markers", 0, ["1"] * 9, stamps_s[ONSETS[:9]]),
    )
    recording = open_file(path, (), rules(1))
    assert triggers_of(recording) == sorted([*STIMULI, (900, 9)])
    (notice,) = recording.notices
    assert (notice.code, "'keyboard' has 2 others" in notice.message) == ("trigger_sources", True)
    chosen = open_file(path, (), rules(1, trigger_channel="keyboard"))
    assert (triggers_of(chosen), chosen.notices) == ([(300, 1), (700, 1), (900, 9)], [])


def test_a_comment_with_a_segments_name_is_no_trigger_where_the_code_itself_occurs():
    raw = with_marks(raw_of(*SMALL[:3]), [*TRIGGERS, (100, "Comment/trial1"), (200, "trial3")])
    assert triggers_of(RawRecording(raw, rules=rules(1, 3))) == [(200, 3), *TRIGGERS]


@pytest.mark.parametrize(
    ("on_line", "expected", "warnings"),
    [
        ([(at - 8, 1) for at, _ in STIMULI], "line", set()),
        (STIMULI[:8], "line", {"trigger_sources"}),
        (STIMULI[:1], "markers", set()),
        ([(at + 150, 64) for at, _ in STIMULI], "markers", set()),
    ],
    ids=["the same events", "two are missing", "one glitch", "only buttons"],
)
def test_a_channel_and_markers_are_never_added_together(on_line, expected, warnings):
    raw = with_marks(raw_of(*SMALL[:3], STI101=("stim", code_line(on_line, SAMPLES))), STIMULI)
    recording = RawRecording(raw, rules=rules(1))
    assert triggers_of(recording) == (on_line if expected == "line" else STIMULI)
    assert codes_of(recording) == warnings
    assert triggers_of(RawRecording(raw, rules=rules(1, trigger_channel="annotations"))) == STIMULI


@pytest.mark.parametrize("step_uv", [1525.9, 1.0])
@pytest.mark.parametrize(
    "shares", [(1, 7, 16, 36, 66, 400, 360, 106, 8), (500, 500), (20, 980), (15, 970, 15)]
)
def test_noise_on_an_unused_input_hides_no_marker(shares, step_uv):
    counts = 6 + np.random.default_rng(0).choice(len(shares), SAMPLES, p=np.array(shares) / 1000)
    raw = raw_of(*SMALL[:3], Trig1=("eeg", counts * step_uv * 1e-6))
    if max(shares) <= 500:
        assert triggers_of(RawRecording(raw)) == []
    assert triggers_of(RawRecording(with_marks(raw, STIMULI))) == STIMULI


def test_an_analogue_line_does_not_stand_in_for_markers_with_several_codes():
    volts = (code_line(TRIGGERS, SAMPLES) > 0) * 0.005 + np.random.default_rng(0).normal(0, 1e-5, SAMPLES)
    raw = with_marks(raw_of(*SMALL[:3], Trigger=("eeg", volts)), TRIGGERS)
    assert triggers_of(RawRecording(raw, rules=rules(1, 2))) == TRIGGERS


def test_mnes_events_count_from_first_samp():
    raw = raw_of(TONES_UV, RATE_HZ, ["Cz"], STI101=("stim", code_line(STIMULI, SAMPLES))).crop(0.11)
    events, plan = mne.find_events(raw, verbose="error"), labs.plan(labs.TONE)
    for triggers in (events, events[:, [0, 2]] - [raw.first_samp, 0]):
        results = edge.analyze_raw(raw, plan, triggers=triggers)
        assert_every_tone_is_found(results)
        assert results.warnings == []
    uncorrected = edge.analyze_raw(raw, plan, triggers=events[:, [0, 2]])
    assert "raw.first_samp" in labs.warnings(uncorrected)["trigger_sources"]
    with pytest.raises(InputError, match=r"raw\.first_samp"):
        edge.analyze_array(TONES_UV, plan, sample_rate_hz=RATE_HZ, channels=["Cz"], triggers=events)


def test_a_remark_in_curry_and_a_button_in_neuroscan_leave_a_stimulus_its_code(tmp_path):
    remarked = foreign.curry(tmp_path, *SMALL[:3], TRIGGERS[1:], remarked=[(500, 1, 500, "she moved")])
    pressed = foreign.neuroscan(tmp_path, *SMALL[:3], TRIGGERS[1:], others=[(500, 1, 0, 4), (900, 0, 2, 0)])
    assert triggers_of(open_file(remarked)) == triggers_of(open_file(pressed)) == TRIGGERS


def test_a_note_in_an_ant_file_is_an_annotation(tmp_path, monkeypatch):
    # antio can't write events. These are as it gives them for its own test file with notes.
    events = [
        ("1", 500, 0, None, None, None),
        ("1000", 890, 0, "1", None, None),
        ("1000", 2640, 99, "awake", None, None),
    ]
    monkeypatch.setattr("antio.libeep.InputCNT.get_trigger_count", lambda _: len(events))
    monkeypatch.setattr("antio.libeep.InputCNT.get_trigger", lambda _, index: events[index])
    recording = open_file(foreign.ant(tmp_path, VALUES_UV, RATE_HZ, NAMES, []))
    assert triggers_of(recording) == [(500, 1)]
    assert recording.triggers.annotations == {"1": 1, "1000/1": 1, "1000/awake": 1}


def test_a_brainvision_marker_just_past_the_end_is_no_damage(tmp_path):
    header = foreign.brainvision(tmp_path, *SMALL)
    edited(header.with_suffix(".vmrk"), ",3501,", ",4010,")
    recording = open_file(header)
    assert (triggers_of(recording), codes_of(recording)) == (TRIGGERS[:2], {"trigger_outside_samples"})
