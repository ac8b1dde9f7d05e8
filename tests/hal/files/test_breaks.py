"""Each format's way to mark a pause, a cut or a bad stretch."""

import numpy as np
import pytest
from scipy.io import savemat

from hal.files.breaks import broken_further
from hal.files.formats import open_file
from hal.files.mne_raw import RawRecording
from hal.files.timeline import Break, Span, spans_between
from tests.hal.files import foreign
from tests.hal.files.reading import (
    RATE_HZ,
    SAMPLES,
    SMALL,
    TRIGGERS,
    VALUES_UV,
    codes_of,
    refusal,
    stretches,
    triggers_of,
)

JOINED = [(0, 2000, 0), (2000, SAMPLES, 1)]
WITH_A_GAP = [(0, 2000, 0), (2300, SAMPLES, 0)]


@pytest.mark.parametrize("kind", [-99.0, "-99", "boundary"])
def test_eeglabs_cut_by_word_or_by_erplabs_number(kind, tmp_path):
    events = np.array(
        [(1.0, 501.0, 0.0), (kind, 2000.5, 112.0)], [(key, "O") for key in ("type", "latency", "duration")]
    )
    fields = {"srate": float(RATE_HZ), "nbchan": 1.0, "pnts": float(SAMPLES), "trials": 1.0, "xmin": 0.0}
    labels = np.array([("Cz",)], [("labels", "O")])
    savemat(tmp_path / "rec.set", fields | {"data": VALUES_UV[:1], "event": events, "chanlocs": labels})
    recording = open_file(tmp_path / "rec.set")
    assert recording.spans == [Span(0, 2000, 0, 0), Span(2000, SAMPLES, 2112, 0)]
    assert triggers_of(recording) == [(500, 1)]


@pytest.mark.parametrize(
    ("note", "expected"),
    [
        ((2, 0, "BAD boundary"), JOINED),
        ((2, None, "New Segment/"), JOINED),
        ((1.9995, None, "boundary"), JOINED),
        ((2, 0.3, "BAD_muscle"), WITH_A_GAP),
    ],
)
def test_another_programs_marks_in_an_edf_file(note, expected, tmp_path):
    recording = open_file(foreign.edf(tmp_path, *SMALL, notes=[note]))
    assert (stretches(recording), triggers_of(recording)) == (expected, TRIGGERS)


@pytest.mark.parametrize(
    ("marker", "expected"),
    [("DC Correction,,2001,1,0", JOINED), ("Bad Interval,UserDefined,2001,300,0", WITH_A_GAP)],
)
def test_brainvisions_marks(marker, expected, tmp_path):
    header = foreign.brainvision(tmp_path, *SMALL)
    with header.with_suffix(".vmrk").open("a") as file:
        file.write(f"Mk9={marker}\n")
    assert stretches(open_file(header)) == expected


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([(1999, 0, 0, 0xE0)], JOINED),
        ([(1999, 0, 0, 0xB0)], JOINED),
        ([(2000, 0, 0, 0xC0), (2300, 0, 0, 0xD0)], WITH_A_GAP),
        ([(3800, 0, 0, 0xC0)], [(0, 3800, 0)]),
    ],
    ids=["pause", "offset reset", "rejected", "rejected to the end"],
)
def test_neuroscans_marks(events, expected, tmp_path):
    recording = open_file(foreign.neuroscan(tmp_path, *SMALL, others=events))
    assert (stretches(recording), triggers_of(recording)) == (expected, TRIGGERS)


def test_currys_impedance_check_is_left_out(tmp_path):
    recording = open_file(foreign.curry(tmp_path, *SMALL, remarked=[(2000, 700010, 2300, "Impedance Check")]))
    assert (stretches(recording), triggers_of(recording)) == (WITH_A_GAP, TRIGGERS)


def test_ants_segments_are_counted_from_the_end(tmp_path):
    path = foreign.ant(tmp_path, *SMALL)
    listing = path.with_suffix(".seg")
    listing.write_text("NumberSegments=      3\r\n4.55e+004 8.79e-001 1800\r\n4.56e+004 7.28e-003 1000\r\n")
    assert stretches(open_file(path)) == [(0, 1200, 0), (1200, 3000, 1), (3000, SAMPLES, 2)]
    listing.write_text("NumberSegments=      2\n4.55e+004 8.79e-001 9000\n")
    assert "another recording's" in refusal(path)
    listing.write_text("4.55e+004 8.79e-001 1800\n")
    assert "rec.seg is damaged" in refusal(path)


def test_ants_code_for_a_discontinuity(tmp_path):
    path = foreign.ant(tmp_path, *SMALL)
    path.with_suffix(".trg").write_text("0.001 6\n2.000 12975 __\n")
    assert stretches(open_file(path)) == JOINED


def test_a_jump_in_persysts_sample_times(tmp_path):
    times = ["0=100.000", "1000=101.003", "2000=160.000", "3000=161.000"]
    recording = open_file(foreign.persyst(tmp_path, *SMALL, sample_times=times))
    assert (stretches(recording), triggers_of(recording)) == (JOINED, TRIGGERS)


@pytest.mark.parametrize("first", [2000, 2001])
def test_a_skip_that_mne_puts_half_a_sample_early_as_for_mff(first):
    raw = foreign.raw_of(*SMALL[:3])
    raw.annotations.append((first - 0.5) / RATE_HZ, 0.3, "BAD_ACQ_SKIP")
    assert stretches(RawRecording(raw)) == [(0, first, 0), (first + 300, SAMPLES, 0)]


def test_a_marker_in_a_bad_stretch_of_an_edf_file_is_counted(tmp_path):
    recording = open_file(foreign.edf(tmp_path, *SMALL, notes=[(1.4, 0.2, "bad")]))
    assert (triggers_of(recording), codes_of(recording)) == (TRIGGERS[::2], {"trigger_outside_samples"})


@pytest.mark.parametrize("seed", range(20))
def test_further_breaks_remove_their_samples_and_move_no_other(seed):
    def numbered(spans):
        return {
            at: (span.first_sample + at - span.start, span.restarts)
            for span in spans
            for at in range(span.start, span.stop)
        }

    rng = np.random.default_rng(seed)
    spans = spans_between([Break(100, 10, 50), Break(200, restart_at=0)], 300, 0)
    gaps = [Break(int(at), int(length), int(length)) for at, length in rng.integers(1, [320, 40], (4, 2))]
    removed = {at for gap in gaps for at in range(gap.start, gap.start + gap.filler)}
    expected = {at: place for at, place in numbered(spans).items() if at not in removed}
    assert numbered(broken_further(spans, gaps)) == expected
    assert broken_further(spans, [Break(200, restart_at=0), Break(201, restart_at=0)]) == spans
