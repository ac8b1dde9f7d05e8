"""How often the search for the same samples finds a copy, and how often it takes two recordings for one.

python -m tests.hal.files.overlap_study [--real-eeg FILE]

It prints the table of docs/recordings.md, and then names every mistake.
"""

import argparse
import itertools
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from hal.simulated import Decay, Schedule, SimulatedAmplifier, Tail, draw_head, vary
from protocol.plan import Plan
from tests.hal.files.copies import (
    RATE_HZ,
    STIMULI,
    block_uv,
    changed_copies,
    cleaned_export,
    filtered,
    noise_uv,
    overlaps,
    recorded,
    stimulus_uv,
)

DURATION_S = 40
LATE_START_S = 2.345  # every copy also lacks the start, so that the search must find its lag
RATES_HZ = (2048, 8192, 16_384)
SEGMENTS = (
    {"rate_pps": 900, "modulation_hz": 40, "measures": ["assr"]},
    {"rate_pps": 500, "modulation_hz": 37, "measures": ["assr"]},
    {"rate_pps": 163, "measures": ["ffr"]},
    {"rate_pps": 82, "measures": ["abr"]},
    {"rate_pps": 11, "measures": ["abr"]},
)
# Each pulse is followed by millivolts, which swamp the EEG.
HUGE_TAIL = Tail((Decay(3000, 0.3), Decay(1000, 2.0)), (Decay(-600, 0.3), Decay(-200, 2.0)))
PAIRS_PER_STIMULUS = 5
REAL_RATE_HZ, REAL_STRETCHES = 1000, 10

# The table's columns. The pairs of the first two share their samples, and those of the others don't.
COPIES, CLEANED = "Changed copies found", "Cleaned exports found"
OTHERS, FILTERED_OTHERS = "Different recordings called the same", "The same, with one filtered to 1-30 Hz"
COLUMNS = (COPIES, CLEANED, OTHERS, FILTERED_OTHERS)


class Row:
    """What the search said of each pair, for one kind of recording."""

    def __init__(self, title):
        self.title = title
        self.answers = defaultdict(list)
        self.mistakes = []

    def compare(self, column, case, one, other):
        is_found = bool(overlaps(one, other))
        self.answers[column].append(is_found)
        if is_found != (column in (COPIES, CLEANED)):
            self.mistakes.append(f"{'wrongly found' if is_found else 'missed'}: {case}")

    def compare_with_copies(self, case, values_uv, rate_hz, names):
        original = recorded(values_uv, rate_hz, names)
        later_uv = values_uv[:, round(LATE_START_S * rate_hz) :]
        for change, copy in changed_copies(later_uv, rate_hz, names).items():
            self.compare(COPIES, f"{case}, {change}", original, copy())

    def compare_with_another(self, case, values_uv, other_uv, rate_hz, names):
        one = recorded(values_uv, rate_hz, names)
        self.compare(OTHERS, case, one, recorded(other_uv, rate_hz, names))
        slow_uv = filtered(other_uv, [1, 30], "band", rate_hz)
        self.compare(FILTERED_OTHERS, f"{case}, 1 to 30 Hz", one, recorded(slow_uv, rate_hz, names))

    def cells(self):
        answers = [self.answers[column] for column in COLUMNS]
        return [self.title, *(f"{sum(each)} of {len(each)}" if each else "Not tried" for each in answers)]


def implant_listeners(is_swamped):
    """A listener for each stimulus and rate. Each is recorded twice, and only the noise differs."""
    row = Row("Simulated implant listeners" + (", with tails of 4 mV" if is_swamped else ""))
    for seed, (segment, rate_hz) in enumerate(itertools.product(SEGMENTS, RATES_HZ)):
        trial = {"trigger": 1, "segment": [{"name": "train", "duration_s": 1, **segment}]}
        montage = {"reference": "Fz", "ipsi": "MaL", "contra": "MaR"}
        plan = Plan.model_validate({"montage": montage, "trial": [trial]})
        head = draw_head(seed)
        if is_swamped:
            head = vary(head, tail=HUGE_TAIL, mains_uv=100, steady_mains=True)
        schedule = Schedule(DURATION_S, pause_s=0.23 if seed % 2 else 0)
        first, second = (
            SimulatedAmplifier(head, plan, schedule, rate_hz, seed=2 * seed + sitting).record()
            for sitting in (1, 2)
        )
        case, names = f"{segment['rate_pps']} pps at {rate_hz} Hz", first.stream.channels
        row.compare_with_copies(case, block_uv(first), rate_hz, names)
        row.compare_with_another(case, block_uv(first), block_uv(second), rate_hz, names)
        with tempfile.TemporaryDirectory() as folder:
            cleaned = cleaned_export(Path(folder, "cleaned.bdf"), plan, first)
            row.compare(CLEANED, f"{case}, cleaned", recorded(block_uv(first), rate_hz, names), cleaned)
    return row


def identical_artifacts():
    row = Row("White noise under one identical artifact of 1-3 mV")
    for seed, kind in enumerate(STIMULI * PAIRS_PER_STIMULUS):
        one_uv, other_uv = (noise_uv(2 * seed + sitting, 1) + stimulus_uv(kind) for sitting in (101, 102))
        row.compare_with_copies(kind, one_uv, RATE_HZ, ["Cz"])
        row.compare_with_another(kind, one_uv, other_uv, RATE_HZ, ["Cz"])
    return row


def real_eeg(path):
    row = Row("Stretches of one public EEG recording")
    eeg_uv = loadmat(path)["y"].reshape(1, -1)[:, : REAL_STRETCHES * DURATION_S * REAL_RATE_HZ]
    stretches = dict(enumerate(np.split(eeg_uv, REAL_STRETCHES, axis=1), 1))
    for number, values_uv in stretches.items():
        row.compare_with_copies(f"stretch {number}", values_uv, REAL_RATE_HZ, ["Cz"])
    for one, other in itertools.combinations(stretches, 2):
        case = f"stretches {one} and {other}"
        row.compare_with_another(case, stretches[one], stretches[other], REAL_RATE_HZ, ["Cz"])
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--real-eeg", type=Path, help="pEEGy's eog_blinks_valderrama_et_al_2018.mat")
    path = parser.parse_args().real_eeg
    rows = [real_eeg(path)] if path else []
    rows += [implant_listeners(is_swamped=False), implant_listeners(is_swamped=True), identical_artifacts()]
    for cells in (["Recordings", *COLUMNS], ["---"] * (1 + len(COLUMNS)), *(row.cells() for row in rows)):
        print("|", " | ".join(cells), "|")
    for row in rows:
        print(f"\n{row.title}:", *(row.mistakes or ["no mistakes"]), sep="\n  ")
    print(f"\nThis took {time.process_time():.0f} s of processor time.")


if __name__ == "__main__":
    main()
