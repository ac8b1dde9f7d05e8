"""Small recordings as labs make them, drawn without the product's simulator, and written with edfio."""

import edfio
import numpy as np

from protocol.wire.block import Block, Stream

RATE_HZ = 16_384
BIOSEMI = 0x900000
MASTOIDS = {"ipsi": "MaL", "contra": "MaR"}


def bump(ms, at_ms, sd_ms):
    return np.exp(-0.5 * ((ms - at_ms) / sd_ms) ** 2)


def pulse(ms):
    """Two phases through an amplifier's low-pass, then two decays."""
    since_ms, on = np.maximum(ms - 0.15, 0), 0.5 + 0.5 * np.tanh((ms - 0.15) / 0.03)
    tail = 25 * np.exp(-since_ms / 0.2) + 8 * np.exp(-since_ms / 0.9)
    return 600 * (bump(ms, 0.06, 0.04) - bump(ms, 0.14, 0.04)) + on * tail


def waves(ms):
    """Wave V at 3.9 ms, 0.9 from peak to trough."""
    return 0.35 * bump(ms, 2.1, 0.2) + 0.55 * bump(ms, 3.9, 0.3) - 0.35 * bump(ms, 4.9, 0.35)


def painted(samples, times_s, shape, sizes=1.0, length_ms=9, rate_hz=RATE_HZ):
    """The shape after each time, between samples too."""
    times_s = np.asarray(times_s)[:, None]
    at = np.floor(times_s * rate_hz).astype(int) + np.arange(-8, int(length_ms * rate_hz / 1000))
    values = shape((at / rate_hz - times_s) * 1000) * np.reshape(sizes, (-1, 1))
    inside = (at >= 0) & (at < samples)
    return np.bincount(at[inside], values[inside], samples)


def noise(seconds, channels=1, uv=0.5, seed=0, rate_hz=RATE_HZ):
    return np.random.default_rng(seed).normal(0, uv, (channels, round(seconds * rate_hz)))


def stimulated(seconds, times_s, sizes=1.0, response=1.0, shape=pulse, rate_hz=RATE_HZ):
    """(2, samples): pulses of opposite sign on the mastoids, and the same waves on both."""
    values_uv = noise(seconds, 2, rate_hz=rate_hz)
    artifact_uv = painted(values_uv.shape[1], times_s, shape, sizes, rate_hz=rate_hz)
    values_uv += response * painted(values_uv.shape[1], times_s, waves, rate_hz=rate_hz)
    return values_uv + np.outer([1, -0.3], artifact_uv)


def trains(starts_s, rate_pps, pulses):
    return np.add.outer(starts_s, np.arange(pulses) / rate_pps).ravel()


def tones(seconds, starts_s, duration_s, hz=40.0, rate_hz=RATE_HZ):
    """(1, samples): a steady state of 1 µV, at a cosine phase of 0 at each start."""
    values_uv = noise(seconds, rate_hz=rate_hz)
    for start_s in starts_s:
        at = np.arange(
            int(np.ceil(start_s * rate_hz)), min(int((start_s + duration_s) * rate_hz), values_uv.shape[1])
        )
        values_uv[0, at] += np.cos(2 * np.pi * hz * (at / rate_hz - start_s))
    return values_uv


def status(values_uv, times_s, codes=1, width_s=0.005, rate_hz=RATE_HZ):
    words = np.full(values_uv.shape[1], BIOSEMI, np.uint32)
    for time_s, code in zip(times_s, np.broadcast_to(codes, len(times_s)), strict=True):
        at = int(np.ceil(time_s * rate_hz))
        words[at : at + round(width_s * rate_hz)] |= np.uint32(code)
    return words


def names_of(values_uv):
    return ("Cz",) if len(values_uv) == 1 else ("MaL", "MaR")


def block(values_uv, words=None, names=None, rate_hz=RATE_HZ):
    stream = Stream("lab", float(rate_hz), names or names_of(values_uv), 1.0)
    return Block(stream, 0, np.ascontiguousarray(values_uv.T, np.float32), words)


def line(label, values, unit="", physical=None, rate_hz=RATE_HZ):
    """A signal whose counts are its values, unless a physical range is given."""
    signed = values if physical else (np.asarray(values, np.int64) + 2**23) % 2**24 - 2**23
    keys = {"label": label, "physical_dimension": unit, "physical_range": physical or (-(2**23), 2**23 - 1)}
    return edfio.BdfSignal(np.asarray(signed, float), rate_hz, **keys)


def write_bdf(path, values_uv, *lines, annotations=(), filters="", rate_hz=RATE_HZ, **keys):
    signals = [
        edfio.BdfSignal(
            row,
            rate_hz,
            label=name,
            physical_dimension="uV",
            physical_range=(-8192, 8192),
            prefiltering=filters,
        )
        for name, row in zip(names_of(values_uv), values_uv, strict=True)
    ]
    marks = [edfio.EdfAnnotation(time_s, None, text) for time_s, text in annotations]
    edfio.Bdf([*signals, *lines], annotations=marks or None, **keys).write(path)
    return path


def _source(segment):
    """The tones here go to an ear, so no warning about a processor is due."""
    return {"source": "acoustic"} if "modulation_hz" in segment and "rate_pps" not in segment else {}


def plan(*segments, repeat=1, trigger=1, **tables):
    """One trial for each segment. No epoch is rejected, so that each can be counted."""
    trials = [
        {
            "trigger": trigger and trigger + index,
            "repeat": repeat,
            "segment": [{"name": f"s{index}"} | _source(segment) | segment],
        }
        for index, segment in enumerate(segments)
    ]
    return {"trial": trials, "epochs": {"reject_fraction": 0}} | tables


TONE = {"duration_s": 0.25, "modulation_hz": 40, "measures": ["assr"]}
TRAIN = {"duration_s": 0.25, "rate_pps": 164, "measures": ["abr"]}


def warnings(results):
    return {each.code: each.message for each in results.warnings}


def phasor_uv(estimate):
    return estimate.amplitude_uv * np.exp(1j * np.radians(estimate.phase_deg))
