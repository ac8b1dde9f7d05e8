"""A recording in BIDS: its events.tsv and its channels.tsv."""

import numpy as np
import pytest

from hal.files.formats import open_file
from tests.edge.recordings import labs
from tests.hal.files import foreign
from tests.hal.files.handmade import Channel, annotation_channel, file_bytes
from tests.hal.files.reading import (
    RATE_HZ,
    SAMPLES,
    SMALL,
    TRIGGERS,
    VALUES_UV,
    codes_of,
    refusal,
    rules,
    stretches,
    triggers_of,
)

STEM = "sub-01_ses-a_task-tone"
EVENTS = (
    "onset duration trial_type value sample\n0.5 0.25 low 1 500\n1.5 0.25 high 2 1500\n3.5 n/a low 1 3500\n"
)


def in_bids(root, write=foreign.edf, triggers=(), content=SMALL[:3]):
    (folder := root / "sub-01" / "ses-a" / "eeg").mkdir(parents=True)
    name = write(folder, *content, triggers).name.replace("_raw", "")
    for each in list(folder.iterdir()):
        if each.suffix in (".vhdr", ".vmrk"):
            each.write_text(each.read_text().replace("=rec.", f"={STEM}_eeg."))
        each.rename(folder / each.name.replace("_raw", "").replace("rec", f"{STEM}_eeg"))
    return folder / name.replace("rec", f"{STEM}_eeg")


def tabled(path, text=EVENTS, name=f"{STEM}_events.tsv", encoding="utf-8"):
    """Spaces in the text become tabs, and underscores that are doubled become spaces."""
    (path.parent / name).write_bytes(text.replace(" ", "\t").replace("__", " ").encode(encoding))
    return path


@pytest.mark.parametrize(
    "write",
    [
        foreign.edf,
        foreign.bdf,
        foreign.brainvision,
        foreign.eeglab,
        foreign.fif,
        foreign.neuroscan,
        foreign.xdf,
    ],
)
def test_events_are_read_beside_every_format(write, tmp_path):
    path = tabled(
        in_bids(tmp_path, write, [(100, 9)]), EVENTS + "2 0.3 BAD_jaw 1 2000\n3 0 boundary n/a 3000\n"
    )
    recording = open_file(path, (), rules(1, 2))
    assert (triggers_of(recording), recording.notices) == (TRIGGERS, [])
    assert stretches(recording) == [(0, 2000, 0), (2300, 3000, 0), (3000, SAMPLES, 1)]
    assert recording.triggers.description == f"the column value of {STEM}_events.tsv"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (EVENTS.replace("\n", "\r\n"), "utf-8-sig"),
        (EVENTS, "utf-16"),
        (EVENTS.replace("low", "längs"), "cp1252"),
        (EVENTS.replace(" ", ";").replace(".", ",") + ";;;;\n\n", "utf-8"),
        ('"Onset" "Value"\n3.5 "1.0"\n0.5 1.0\n1.5 2.0\n2.5 n/a\n', "utf-8"),
        ("onset trial_type\n0.5 Stimulus/S____1\n1.5 Stimulus/S____2\n3.5 Stimulus/S____1\n", "utf-8"),
        ("onset value sample\n0.5 1 501\n1.5 2 1501\n3.5 1 3501\n", "utf-8"),
        ("onset value sample\n0.5 1 1000\n1.5 2 3000\n3.5 1 7000\n", "utf-8"),
        ("onset value sample\nn/a 1 500\n1.5 2 1500\n3.5 1 n/a\n", "utf-8"),
    ],
    ids=["Windows", "UTF-16", "cp1252", "spreadsheet", "R", "no value", "from 1", "stale samples", "n/a"],
)
def test_a_table_as_programs_write_it(text, encoding, tmp_path):
    recording = open_file(tabled(in_bids(tmp_path), text, encoding=encoding))
    assert (triggers_of(recording), recording.notices) == (TRIGGERS, [])


def test_rounded_onsets_give_way_to_samples_or_to_the_files_own_triggers(tmp_path):
    true = [(8200, 1), (12_297, 1)]
    content = (labs.noise(1), labs.RATE_HZ, ["Cz"])
    bare, marked = (
        in_bids(tmp_path / "a", content=content),
        in_bids(tmp_path / "b", foreign.bdf, true, content),
    )
    rounded = "onset value\n0.500 1\n0.751 1\n"
    assert codes_of(open_file(tabled(bare, rounded))) == {"coarse_triggers"}
    for path in (tabled(bare, "onset value sample\n0.500 1 8200\n0.751 1 12297\n"), tabled(marked, rounded)):
        assert (triggers_of(open_file(path)), open_file(path).notices) == (true, [])


def test_the_table_overrules_the_files_own_triggers_and_says_so(tmp_path):
    path = tabled(in_bids(tmp_path, foreign.fif, [*TRIGGERS, (3800, 1)]))
    recording = open_file(path, (), rules(1))
    assert (triggers_of(recording), codes_of(recording)) == (TRIGGERS, {"trigger_sources"})
    assert triggers_of(open_file(path, (), rules(1, trigger_channel="STI101"))) == [*TRIGGERS, (3800, 1)]
    assert open_file(path, (), rules(1, trigger_channel="events.tsv")).notices == []


def test_the_files_own_triggers_are_used_where_the_table_lacks_the_plans_codes(tmp_path):
    recording = open_file(tabled(in_bids(tmp_path, triggers=[(700, 7)])), (), rules(7))
    assert (triggers_of(recording), recording.notices) == ([(700, 7)], [])


def test_one_column_gives_the_codes(tmp_path):
    path = tabled(in_bids(tmp_path), "onset trial_type value ear\n0.5 trial7 1 3\n1.5 high 2 4\n")
    for asked, expected in [
        (rules(1, trigger_names={"high": 1}), [(1500, 1)]),
        (rules(7), [(500, 7)]),
        (rules(3, trigger_channel="ear"), [(500, 3), (1500, 4)]),
    ]:
        recording = open_file(path, (), asked)
        assert (triggers_of(recording), recording.notices) == (expected, [])


def test_values_that_mne_bids_has_renumbered_give_way_to_the_codes_that_the_file_confirms(tmp_path):
    own = [(500, 10), (1500, 2), (2500, 1)]
    path = tabled(in_bids(tmp_path, triggers=own), "onset trial_type value\n0.5 10 2\n1.5 2 3\n2.5 1 1\n")
    assert triggers_of(open_file(path, (), rules(2))) == triggers_of(open_file(path)) == own


def test_words_without_codes_and_events_outside_the_samples_are_named(tmp_path):
    path = in_bids(tmp_path)
    (notice,) = open_file(tabled(path, "onset trial_type\n1 low\n")).notices
    assert (notice.code, f"{STEM}_events.tsv ('low')" in notice.message) == (
        "annotations_without_codes",
        True,
    )
    (notice,) = open_file(tabled(path, "onset value\n-1 1\n1 1\n9 1\nn/a 1\n")).notices
    assert (notice.code, notice.message[:2]) == ("trigger_outside_samples", "3 ")


def test_the_nearest_table_that_fits_is_inherited_and_never_anothers(tmp_path):
    path = in_bids(tmp_path / "study")
    for name in (
        "sub-010_ses-a_task-tone",
        "sub-02_ses-a_task-tone",
        f"{STEM}_run-2",
        "../../../../task-tone",
    ):
        tabled(path, name=f"{name}_events.tsv")
    assert triggers_of(open_file(path)) == []
    for code, name in enumerate(["../../../task-tone", "../../sub-01_task-tone", "sub-01", STEM], 1):
        assert triggers_of(open_file(tabled(path, f"onset value\n1 {code}\n", f"{name}_events.tsv"))) == [
            (1000, code)
        ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time value\n1 1\n", "has no column 'onset'"),
        ("onset value\n1 1\n2s 1\n", "line 3: the onset is '2s'"),
        ('onset note value\n1 "a 1\n2 b 1\n', "check its tabs and quotes"),
    ],
)
def test_a_bad_table_is_refused_unless_the_file_has_triggers(text, cause, tmp_path):
    assert cause in refusal(tabled(in_bids(tmp_path / "a"), text))
    recording = open_file(tabled(in_bids(tmp_path / "b", triggers=TRIGGERS), text))
    assert (triggers_of(recording), codes_of(recording)) == (TRIGGERS, {"events_table"})


def test_onsets_count_a_discontinuous_files_pauses(tmp_path):
    starts = annotation_channel([b"+%d\x14\x14\0" % at for at in (0, 1, 5, 6)])
    path = tmp_path / f"{STEM}_eeg.bdf"
    path.write_bytes(file_bytes([Channel("Cz", np.arange(SAMPLES)), starts], 4, variant="BDF+D"))
    recording = open_file(tabled(path, "onset duration value\n0.5 0 1\n2 3 BAD_ACQ_SKIP\n3 0 1\n5.5 0 1\n"))
    assert (triggers_of(recording), recording.samples) == ([(500, 1), (2500, 1)], SAMPLES)
    assert codes_of(recording) == {"trigger_outside_samples"}


@pytest.mark.parametrize("write", [foreign.bdf, foreign.brainvision])
def test_bad_channels_and_those_that_are_no_electrodes_are_left_out(write, tmp_path):
    path = in_bids(
        tmp_path, write, content=(np.vstack([VALUES_UV, -VALUES_UV]), RATE_HZ, ["Cz", "MaL", "Erg1", "Fz"])
    )
    tabled(path, "name type status\nCz EEG good\nMaL EEG bad\nErg1 AUDIO n/a\n", f"{STEM}_channels.tsv")
    assert (open_file(path).stream.channels, codes_of(open_file(path))) == (
        ("Cz", "Fz"),
        {"channel_left_out"},
    )
    assert open_file(path, ["Erg1"]).stream.channels == ("Cz", "Erg1", "Fz")
    assert "is marked bad in channels.tsv" in refusal(path, ["MaL"])


def test_the_numbers_that_mne_bids_gives_to_rows_do_not_displace_the_files_own_codes(tmp_path):
    """A run of stimulus 3 alone, whose values 1 and 2 are codes of the plan's other stimuli."""
    true = [(500, 3), (1500, 3)]
    text = "onset trial_type value\n0.1 Comment/awake 1\n0.5 Stimulus/S____3 2\n1.5 Stimulus/S____3 2\n"
    path = tabled(in_bids(tmp_path, foreign.brainvision, true), text)
    recording = open_file(path, (), rules(1, 2, 3))
    assert (triggers_of(recording), codes_of(recording)) == (true, {"trigger_sources"})
    assert triggers_of(open_file(path, (), rules(2))) == [(100, 1), (500, 2), (1500, 2)]
