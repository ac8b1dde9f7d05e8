"""Recordings of several files, renamed: one listener must never get another's samples or markers."""

import numpy as np
import pytest

from hal.files.formats import open_file
from hal.files.mne_file import main_file
from tests.hal.files import foreign
from tests.hal.files.reading import (
    NAMES,
    RATE_HZ,
    SMALL,
    TRIGGERS,
    VALUES_UV,
    codes_of,
    edited,
    microvolts,
    refusal,
    triggers_of,
)

ANOTHERS = (-VALUES_UV, RATE_HZ, NAMES, [(700, 5), (900, 6)])
SEVERAL_FILES = [(foreign.brainvision, ".eeg"), (foreign.eeglab_fdt, ".fdt"), (foreign.persyst, ".dat")]


def renamed(path, old="rec", new="P02"):
    for each in list(path.parent.glob(f"{old}*")):
        each.rename(each.with_name(each.name.replace(old, new)))
    return path.with_name(path.name.replace(old, new))


def assert_is_its_own(recording):
    assert np.abs(microvolts(recording) - VALUES_UV).max() < 0.01
    assert triggers_of(recording) == TRIGGERS


@pytest.mark.parametrize(("write", "data_suffix"), [*SEVERAL_FILES, (foreign.curry, ".cdt")])
def test_a_renamed_recording_is_read_though_another_has_taken_its_old_name(write, data_suffix, tmp_path):
    header = renamed(write(tmp_path, *SMALL))
    assert_is_its_own(open_file(header))
    write(tmp_path, *ANOTHERS)
    for path in (header, header.with_suffix(data_suffix)):
        assert_is_its_own(recording := open_file(path))
        # Curry's header names no other file.
        assert codes_of(recording) == (set() if write is foreign.curry else {"renamed_files"})


@pytest.mark.parametrize(("write", "lost_suffix"), [*SEVERAL_FILES, (foreign.brainvision, ".vmrk")])
def test_anothers_file_never_stands_in_for_a_missing_one(write, lost_suffix, tmp_path):
    header = renamed(write(tmp_path, *SMALL))
    header.with_suffix(lost_suffix).unlink()
    write(tmp_path, *ANOTHERS)
    assert f"names rec{lost_suffix}, which belongs to rec{header.suffix}" in refusal(header)


@pytest.mark.parametrize(("write", "_"), SEVERAL_FILES)
def test_a_header_that_alone_was_renamed_is_read_with_a_warning(write, _, tmp_path):
    path = write(tmp_path, *SMALL)
    assert_is_its_own(recording := open_file(path.rename(path.with_stem("P02"))))
    assert codes_of(recording) == {"renamed_files"}


def test_markers_that_say_they_are_anothers_are_doubted(tmp_path):
    header = foreign.brainvision(tmp_path, *SMALL)
    edited(header.with_suffix(".vmrk"), "DataFile=rec.eeg", "DataFile=P01.eeg")
    assert codes_of(open_file(header)) == {"renamed_files"}


def test_names_as_windows_leaves_them(tmp_path):
    header = edited(
        foreign.brainvision(tmp_path, *SMALL), "DataFile=rec.eeg", r"DataFile=C:\Raw Files\rec.eeg"
    )
    header.with_suffix(".vmrk").rename(header.with_suffix(".VMRK"))
    assert_is_its_own(recording := open_file(header))
    assert recording.notices == []


def test_an_fdt_file_of_another_length_is_refused(tmp_path):
    header = foreign.eeglab_fdt(tmp_path, *SMALL)
    np.zeros(VALUES_UV.size + 2, "<f4").tofile(header.with_suffix(".fdt"))
    assert "they aren't one data set" in refusal(header)


@pytest.mark.parametrize(("name", "naming"), [("rec_raw.fif", "neuromag"), ("rec_eeg.fif", "bids")])
def test_a_renamed_split_fif_keeps_its_own_parts(name, naming, tmp_path):
    def saved(sign, day=0):
        raw = foreign.raw_of(sign * long_uv, RATE_HZ, NAMES).set_meas_date(86_400 * day + 1)
        options = {
            "split_size": 2**20 + 150_000,
            "split_naming": naming,
            "overwrite": True,
            "verbose": "error",
        }
        return raw.save(tmp_path / name, **options)

    long_uv = np.tile(VALUES_UV, 10)
    first, *later = (each.with_name(each.name.replace("rec", "P02")) for each in saved(1))
    assert len(later) > 1
    renamed(tmp_path / name)
    anothers = saved(-1, day=1)
    assert np.abs(microvolts(open_file(first)) - long_uv).max() < 0.01
    assert main_file(later[-1]) == first
    later[0].unlink()
    assert f"belongs to {anothers[0].name}" in refusal(first)
    later[0].write_bytes(anothers[1].read_bytes())
    assert "recorded at another time" in refusal(first)
