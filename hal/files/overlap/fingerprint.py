"""Keys that stand for moments of a recording's noise, and that a copy of it has too.

An exact key is a checksum of a few dozen samples. It finds the shortest overlap, but only while no value has changed.

A rough key says how the power in one narrow band rises and falls over a few seconds. Within so narrow a band, another
scale, filter, rate or format changes little but the size, so a derivative keeps many of these keys.

The signal itself says where each key starts, so it doesn't matter where a copy was cut. A key that occurs twice in one
recording is left out: it comes from the stimulus, which repeats, and not from the noise, which never does.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from hal.files.overlap.traces import compared_columns, pieces_uv, resampled, with_differences
from hal.files.recorded import RecordedAmplifier

KEY = np.dtype([("value", np.uint64), ("time_s", np.float32), ("trace", np.uint8)])
"""`trace` is a row of `with_differences`."""

_EXACT_SAMPLES = 64  # too many for two stretches of noise to be equal by chance
_EXACT_LEVELS = 12  # a stretch with fewer different values may be a flat or clipped one, and not noise
_EXACT_KEYS_PER_S = 16  # for each channel, so that half a second of overlap has several
# Odd numbers with no pattern in their bits. Multiplying by them, with overflow, mixes the samples' bits.
_MIXERS = np.random.default_rng(0).integers(0, 2**64, _EXACT_SAMPLES, np.uint64) | np.uint64(1)

_RATE_HZ = 512  # enough for the highest band
# From what a cortical response's low-pass leaves, to what an ABR's high-pass leaves. None is a multiple of the mains.
_BANDS_HZ = np.array([8, 16, 24, 32, 44, 72, 84, 112, 136, 164, 192, 216])
_WINDOW_SAMPLES = 128  # a quarter of a second, which makes each band 6 Hz wide
_HOP_SAMPLES = 4  # so short that a copy's frames lie nearly where the original's do
_STEP_FRAMES = 14  # 0.11 s, after which the power in such a band has mostly changed
# Each says whether the power rose in one step; with fewer, a large study's keys would agree by chance.
_BITS = 32
_FRAMES_AT_ONCE = 8192  # about a minute, which bounds the memory
ROUGH_KEY_S = _BITS * _STEP_FRAMES * _HOP_SAMPLES / _RATE_HZ
"""The length of recording that a rough key describes."""


@dataclass(frozen=True)
class Fingerprint:
    """Of one recording. Times count from its first sample, without its gaps."""

    digest: bytes | None
    """Of all the compared samples, unless they are flat. It shows a whole copy even of a signal that has no noise."""
    exact: NDArray[np.void]
    rough: NDArray[np.void]
    """Both are (keys,) of `KEY`."""


def fingerprint(recording: RecordedAmplifier, wanted: Sequence[str], most_keys: int) -> Fingerprint:
    """`wanted` are the plan's channels. At most `most_keys` of each kind are kept."""
    columns, rate_hz = compared_columns(recording.stream.channels, wanted), recording.stream.sample_rate_hz
    digest, exact = hashlib.sha256(), [np.zeros(0, KEY)]
    varies = False

    def pieces() -> Iterator[NDArray[np.float32]]:
        nonlocal varies
        start = 0
        for piece in pieces_uv(recording, columns):
            digest.update(piece.tobytes())
            varies = varies or bool((piece[:, 1:] > piece[:, :-1]).any())
            exact.extend(
                _exact_keys(values_uv, trace, start, rate_hz) for trace, values_uv in enumerate(piece)
            )
            start += piece.shape[1]
            yield piece

    rough = [np.zeros(0, KEY), *_rough_keys(resampled(pieces(), rate_hz, _RATE_HZ))]
    return Fingerprint(digest.digest() if varies else None, _kept(exact, most_keys), _kept(rough, most_keys))


def _exact_keys(values_uv: NDArray[np.float32], trace: int, start: int, rate_hz: float) -> NDArray[np.void]:
    """From one channel's (samples,), of which the first is the recording's sample `start`."""
    bits = values_uv.view(np.uint32).astype(np.uint64)
    if len(bits) < _EXACT_SAMPLES:
        return np.zeros(0, KEY)
    stretches = sliding_window_view(bits, _EXACT_SAMPLES)
    # A stretch's first three samples draw its lot, so that a copy picks the same stretches.
    lots = sum(stretches[:, at] * _MIXERS[at] for at in range(3))
    picked = np.flatnonzero(lots < np.uint64(2**64 // max(2, round(rate_hz / _EXACT_KEYS_PER_S))))
    picked = picked[values_uv[picked] != values_uv[picked + 1]]  # or a flat channel could win every lot
    levels = 1 + np.count_nonzero(np.diff(np.sort(stretches[picked])), axis=1)
    picked = picked[levels >= _EXACT_LEVELS]
    return _as_keys(stretches[picked] @ _MIXERS, (start + picked) / rate_hz, trace)


def _rough_keys(pieces: Iterator[NDArray[np.float64]]) -> Iterator[NDArray[np.void]]:
    """From pieces (channels, samples) at `_RATE_HZ`."""
    # A key needs its own steps, and one frame before them to show that it starts at a peak.
    reach_samples = (_BITS * _STEP_FRAMES + 1) * _HOP_SAMPLES + _WINDOW_SAMPLES
    batch_samples = _FRAMES_AT_ONCE * _HOP_SAMPLES
    held, start = None, 0
    for piece in pieces:
        held = piece if held is None else np.hstack([held, piece])
        while held.shape[1] > batch_samples + reach_samples:
            yield _keys_at_peaks(_band_power(held[:, : batch_samples + reach_samples]), start)
            held, start = held[:, batch_samples:], start + batch_samples
    if held is not None and held.shape[1] > reach_samples:
        yield _keys_at_peaks(_band_power(held), start)


def _band_power(values_uv: NDArray[np.float64]) -> NDArray[np.float32]:
    """(traces, frames, bands) from (channels, samples)."""
    # Steps between samples are free of the electrodes' offsets, and of most of the slow EEG.
    steps_uv = np.diff(values_uv).astype(np.float32)
    frames = sliding_window_view(steps_uv, _WINDOW_SAMPLES, axis=1)[:, ::_HOP_SAMPLES]
    turns = np.outer(np.arange(_WINDOW_SAMPLES), _BANDS_HZ) / _RATE_HZ
    waves = (np.hanning(_WINDOW_SAMPLES)[:, None] * np.exp(2j * np.pi * turns)).astype(np.complex64)
    # Real and imaginary parts side by side, since a product of real matrices is several times faster.
    amplitudes = (np.ascontiguousarray(frames) @ waves.view(np.float32)).view(np.complex64)
    return np.asarray(np.abs(with_differences(amplitudes)))


def _keys_at_peaks(power: NDArray[np.float32], start: int) -> NDArray[np.void]:
    """A key starts at each peak in time of `power` (traces, frames, bands), whose first sample is `start`."""
    early = power[:, : power.shape[1] - _BITS * _STEP_FRAMES + 1]
    trace, frame, band = np.nonzero((early[:, 1:-1] > early[:, :-2]) & (early[:, 1:-1] > early[:, 2:]))
    frame += 1
    followed = power[trace[:, None], frame[:, None] + _STEP_FRAMES * np.arange(_BITS + 1), band[:, None]]
    rises = np.packbits(np.diff(followed) > 0, axis=1).view(np.uint32)[:, 0]
    values = (band.astype(np.uint64) << np.uint64(_BITS) | rises) * _MIXERS[0]
    return _as_keys(values, (start + frame * _HOP_SAMPLES) / _RATE_HZ, trace)


def _as_keys(values: NDArray[np.uint64], times_s: ArrayLike, traces: ArrayLike) -> NDArray[np.void]:
    keys = np.empty(len(values), KEY)
    keys["value"], keys["time_s"], keys["trace"] = values, times_s, traces
    return keys


def _kept(parts: Sequence[NDArray[np.void]], most_keys: int) -> NDArray[np.void]:
    """Those that occur at one moment only. Of too many, the lowest values are kept, as they are in a copy."""
    keys = np.concatenate(parts)
    keys = keys[np.argsort(keys["value"])]
    _, firsts = np.unique(keys["value"], return_index=True)
    spreads_s = np.maximum.reduceat(keys["time_s"], firsts) - np.minimum.reduceat(keys["time_s"], firsts)
    # Neighbouring channels may give the same key a few frames apart.
    return keys[firsts[spreads_s < _STEP_FRAMES * _HOP_SAMPLES / _RATE_HZ][:most_keys]]
