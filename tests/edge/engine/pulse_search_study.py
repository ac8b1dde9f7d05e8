"""How often the search for pulses finds some where there are none, and how often it finds real ones.

python -m tests.edge.engine.pulse_search_study [--real-eeg FILE] [--seed N]

It prints the figures of docs/triggers.md. Each trial is searched once, by a finder that has seen no other.
"""

import argparse
import itertools
import re
from collections import Counter
from fractions import Fraction

import numpy as np
from scipy import signal
from scipy.io import loadmat

from edge.engine.input.ring import Ring
from edge.engine.notices import Notices
from edge.engine.pulses.finder import PulseFinder
from edge.engine.pulses.place import SearchPlace
from hal.simulated import RIG_KINDS, draw_head, with_rig
from protocol.wire.block import Block, Stream
from tests.edge.engine.recordings import assr, plan_of, record, trigger_samples
from tests.edge.recordings.labs import bump

TRIAL_S, CHANNELS = 0.25, 3
# By sample rate. The fast rates take long to draw.
TRIALS = {500: 80, 1000: 80, 2048: 80, 4096: 40, 16_384: 20, 65_536: 5, 262_144: 2}
EEG_RATE_HZ = 1000


def waves(rate_pps, **keys):
    return {"rate_pps": rate_pps, "duration_s": TRIAL_S, "measures": ["abr"]} | keys


SOUND = {"duration_s": 0.8, "measures": ["acc"]}
CLICK = {"duration_s": 0.024, "measures": ["abr"]}
SEGMENTS = {"sound": SOUND, "click": CLICK, "37 pps": waves(37), "83 pps": waves(83), "900 pps": assr()}


def background_uv(kind, rate_hz, samples, rng, eeg_uv=None):
    """(channels, samples)."""
    white_uv = rng.normal(size=(CHANNELS, samples))
    if kind == "white":
        return 5 * white_uv
    if kind == "real EEG":  # above the file's own band there is only an amplifier's noise
        ratio = Fraction(rate_hz, EEG_RATE_HZ)
        length = int(samples / ratio) + 200
        starts = rng.integers(0, len(eeg_uv) - length, CHANNELS)
        parts_uv = np.array([eeg_uv[start : start + length] for start in starts])
        parts_uv = signal.resample_poly(parts_uv, *ratio.as_integer_ratio(), axis=1, padtype="line")
        return parts_uv[:, int(100 * ratio) :][:, :samples] + 0.3 * white_uv * (ratio > 1)
    hz = np.fft.rfftfreq(samples, 1 / rate_hz)
    gains = 4 / np.maximum(hz, 0.5) ** 0.63 * np.sqrt(rate_hz / 2)
    if kind == "1/f, low-passed":
        gains /= np.sqrt(1 + (hz / min(rate_hz / 5, 3000)) ** 8)
    return np.fft.irfft(np.fft.rfft(white_uv) * gains, samples)


def addition_uv(kind, rate_hz, samples, rng):
    """(samples,). Each trial has a size of its own, from 2 to 200 µV."""
    times_s = np.arange(samples) / rate_hz
    trial, ms = (times_s // TRIAL_S).astype(int), times_s % TRIAL_S * 1000
    sizes_uv, draws = 2 * 100 ** rng.random(trial[-1] + 1), rng.random(trial[-1] + 1)[trial]
    if kind == "hum":
        angles = 2 * np.pi * (rng.choice([50, 60]) + rng.uniform(-0.05, 0.05)) * times_s
        harmonics = [each for each in (1, 2, 3, 5, 7) if 60 * each < rate_hz / 2]
        shape = sum(rng.random() / each * np.cos(each * angles + 7 * rng.random()) for each in harmonics)
        return shape * np.interp(times_s / TRIAL_S, np.arange(len(sizes_uv)), sizes_uv)  # it mustn't step
    if kind == "blinks":
        shape = 2 * bump(ms, 100 + 50 * draws, 30) * np.sin(np.pi * ms / 250)
    elif kind == "muscle":
        band = signal.butter(2, [20, min(500, 0.4 * rate_hz)], "band", fs=rate_hz, output="sos")
        shape = signal.sosfilt(band, rng.normal(size=samples))
        shape *= bump(ms, 250 * draws, 10 + 40 * (100 * draws % 1)) * np.sin(np.pi * ms / 250) / shape.std()
    elif kind == "response":
        shape = (2 * bump(ms, 55, 12) - 6 * bump(ms, 105, 20) + 5 * bump(ms, 170, 22)) / 30
    elif kind == "pedestal":
        shape = (np.tanh((ms - 15) / 4) - np.tanh((ms - 50 - 150 * draws) / 8)) / 2
    else:
        shape = np.zeros(samples)
    return shape * sizes_uv[trial]


def without_pulses(background, addition, rate_hz, trials, seed, eeg_uv=None):
    """A block, and the samples at which its trials start."""
    rng, samples = np.random.default_rng(seed), round((trials + 2) * TRIAL_S * rate_hz)
    values_uv = background_uv(background, rate_hz, samples, rng, eeg_uv)
    values_uv += np.outer([1, 0.5, -0.2], addition_uv(addition, rate_hz, samples, rng))
    stream = Stream("study", float(rate_hz), ("Cz", "M1", "M2"), 1.0)
    block = Block(stream, 0, np.ascontiguousarray(values_uv.T, np.float32), None)
    return block, np.arange(1, trials + 1) * TRIAL_S * rate_hz


def with_pulses(segment, rate_hz, seed, faint):
    """The same from a simulated rig. Noise is added to faint pulses until they are 3 to 30 times its size."""
    kind = RIG_KINDS[seed % len(RIG_KINDS)]
    if kind in ("low-pass", "band-pass") and rate_hz < 16_384:  # their corners lie above half of such a rate
        kind = "sinc"
    head = with_rig(draw_head(seed), kind, seed)
    block = record(head, plan_of(segment | {"duration_s": TRIAL_S}), 3, rate_hz, seed, pause_s=0.05)
    values_uv, rng = block.samples * block.stream.uv_per_count, np.random.default_rng(seed)
    if faint:
        pulse_uv = np.quantile(np.abs(np.diff(values_uv, axis=0)), 0.9995, axis=0).max()
        values_uv = values_uv + rng.normal(0, pulse_uv / (3 * 10 ** rng.random()), values_uv.shape)
    stream = Stream("study", float(rate_hz), block.stream.channels, 1.0)
    return Block(stream, 0, values_uv.astype(np.float32), None), trigger_samples(block)


def searches(segment, block, start_samples):
    """For each trial: whether pulses were declared, and at what rate if one was given."""
    plan, ring = plan_of(segment, montage={}), Ring(block, len(block.samples), len(block.samples))
    ring.add(block, 0, len(block.samples))
    for start_sample in start_samples:
        notices = Notices()
        finder = PulseFinder(plan, block.stream, ring, notices)
        timing = finder.search(plan.segments[0], SearchPlace(start_sample, ring.position))
        said = {each.code: each.message for each in notices.events()}
        if getattr(timing, "shape", None):
            yield True, ring.sample_rate_hz / timing.period_samples
        elif named := re.search(r"([\d.]+) pps were found", said.get("rate_mismatch", "")):
            yield True, float(named[1])
        else:
            yield bool(said.keys() & {"rate_mismatch", "uneven_pulses"}), None


def false_finds(seed, eeg_uv):
    """Yields the labels of each search, and whether it declared pulses."""
    backgrounds = ["white", "1/f", "1/f, low-passed"] + ["real EEG"] * (eeg_uv is not None)
    additions = ["nothing", "hum", "blinks", "muscle", "response", "pedestal"]
    for index, (background, addition, rate_hz) in enumerate(
        itertools.product(backgrounds, additions, TRIALS)
    ):
        recording = without_pulses(background, addition, rate_hz, TRIALS[rate_hz], [seed, index], eeg_uv)
        for name, segment in SEGMENTS.items():
            if rate_hz >= 8 * segment.get("rate_pps", 0):  # otherwise no search is made
                for declared, _ in searches(segment, *recording):
                    yield (name, background, addition, f"{rate_hz} Hz"), declared


def true_finds(seed):
    """Yields the labels of each search, and whether it found the pulses. A rate must be right within 2%."""
    played = [waves(37), waves(45), waves(83), waves(163), assr(250), assr(500), assr(900), assr(1800)]
    cases = itertools.product(played, (1000, 2048, 4096, 16_384, 65_536, 262_144), [False, True] * 3)
    for index, (segment, rate_hz, faint) in enumerate(cases):
        rate_pps = segment["rate_pps"]
        if rate_hz < 8 * rate_pps:
            continue
        recording = with_pulses(segment, rate_hz, 1000 * seed + index, faint)
        plans = {"as planned": segment, "misstated": segment | {"rate_pps": 0.7 * rate_pps}}
        for name, planned in (plans | {"left out": SOUND, "left out of a click": CLICK}).items():
            for declared, found_pps in searches(planned, *recording):
                is_right = declared if planned is CLICK else abs((found_pps or 0) / rate_pps - 1) < 0.02
                yield (name, "faint" if faint else "as simulated"), is_right


def print_counts(title, outcomes):
    found, searched = Counter(), Counter()
    for labels, outcome in outcomes:
        for label in [(0, "all"), *((at, f"{labels[0]}: {each}") for at, each in enumerate(labels[1:], 1))]:
            found[label] += outcome
            searched[label] += 1
    print(title)
    for label in sorted(searched, key=lambda label: label[0]):
        print(f"  {label[1]}: {found[label]} of {searched[label]}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--real-eeg", help="a .mat file whose variable y is EEG in µV at 1,000 Hz")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    real_uv = loadmat(arguments.real_eeg)["y"].ravel().astype(float) if arguments.real_eeg else None
    print_counts("Pulses declared where there are none", false_finds(arguments.seed, real_uv))
    print_counts("Real pulses found", true_finds(arguments.seed))
