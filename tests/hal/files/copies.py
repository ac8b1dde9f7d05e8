"""Recordings with a known artifact, the changed copies that labs make of them, and the search for both."""

from fractions import Fraction
from functools import partial

import numpy as np
from scipy import signal

from edge.export.cleaned import write_cleaned
from hal.files import BdfWriter
from hal.files.array import ArrayRecording
from hal.files.formats import open_file
from hal.files.overlap.search import OverlapSearch, Source

RATE_HZ, NAMES = 1000, ("Fz", "MaL", "MaR")
SAMPLES = 16 * RATE_HZ
STIMULI = ("pulse trains", "a tone", "frozen noise", "jittered pulses")
CUT_FROM_S, CUT_TO_S = 6.0, 7.234
_STEPS_PER_UV = 32  # as a BioSemi file rounds its samples


def noise_uv(seed, channels=3):
    """(channels, SAMPLES) of white noise."""
    return np.random.default_rng(seed).normal(0, 3, (channels, SAMPLES))


def stimulus_uv(kind):
    """Millivolts, the same to the last bit in every recording, with a response and loud hum in one phase."""
    rng, times_s = np.random.default_rng(7), np.arange(SAMPLES) / RATE_HZ
    values_uv = np.cos(2 * np.pi * 40 * times_s) + 200 * np.sin(2 * np.pi * 50 * times_s)
    if kind == "jittered pulses":
        values_uv[np.cumsum(rng.integers(23, 43, 450))] += 3000
        return values_uv
    trial_uv = {
        "pulse trains": 3000.0 * np.bincount(np.arange(163) * RATE_HZ // 163, minlength=RATE_HZ),
        "a tone": 2000 * np.cos(2 * np.pi * 40 * times_s[:RATE_HZ]),
        "frozen noise": rng.normal(0, 1000, RATE_HZ),
    }[kind]
    for onset in np.cumsum(rng.integers(1300, 1600, 9)):
        values_uv[onset : onset + RATE_HZ] += trial_uv
    return values_uv


def recorded(values_uv, rate_hz=RATE_HZ, names=NAMES):
    """`values_uv` is (channels, samples), here and below."""
    return ArrayRecording(values_uv, rate_hz, list(names[: len(values_uv)]), [])


def filtered(values_uv, band_hz, kind, rate_hz=RATE_HZ, causal=False):
    sections = signal.butter(4, band_hz, kind, fs=rate_hz, output="sos")
    changed_uv = (signal.sosfilt if causal else signal.sosfiltfilt)(sections, values_uv)
    return np.round(_STEPS_PER_UV * changed_uv) / _STEPS_PER_UV


def changed_copies(values_uv, rate_hz=RATE_HZ, names=NAMES):
    """By what was done to it, a function that makes each copy. Three of the ten need several channels."""
    like = partial(recorded, rate_hz=rate_hz, names=names)
    cut_out = slice(round(CUT_FROM_S * rate_hz), round(CUT_TO_S * rate_hz))

    def resampled_to(new_hz):
        ratio = Fraction(new_hz, rate_hz)
        return like(signal.resample_poly(values_uv, *ratio.as_integer_ratio(), axis=1), rate_hz=new_hz)

    copies = {
        "rescaled and rounded": lambda: like(np.round(-7 * values_uv)),
        "with a piece cut out": lambda: like(0.9 * np.delete(values_uv, cut_out, axis=1)),
        "1 to 30 Hz": lambda: like(filtered(values_uv, [1, 30], "band", rate_hz)),
        "1 to 30 Hz, causal": lambda: like(filtered(values_uv, [1, 30], "band", rate_hz, causal=True)),
        "above 100 Hz": lambda: like(filtered(values_uv, 100, "high", rate_hz)),
        "at 256 Hz": lambda: resampled_to(256),
        "at 2,000 Hz": lambda: resampled_to(2000),
    }
    if len(values_uv) > 1:
        copies |= {
            "in another order": lambda: like(
                values_uv[::-1] + 20_000, names=[name.upper() for name in names[::-1]]
            ),
            "against the average": lambda: like(values_uv - values_uv.mean(axis=0)),
            "one pair, renamed": lambda: like(values_uv[1:2] - values_uv[:1], names=["ipsi"]),
        }
    return copies


def block_uv(block):
    return block.counts().T * block.stream.uv_per_count


def cleaned_export(path, plan, block):
    with BdfWriter(path) as writer:
        write_cleaned(writer, plan, [block])
    return open_file(path)


def overlaps(*recordings, on_reopening=lambda recording: None):
    def reopened(recording):
        on_reopening(recording)
        return recording

    search = OverlapSearch(len(recordings))
    for number, each in enumerate(recordings):
        search.add(number, Source(partial(reopened, each), ()), each)
    return search.overlaps()
