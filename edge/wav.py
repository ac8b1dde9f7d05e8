"""The envelope of the sound in a WAV file."""

import io
import struct
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocol.errors import InputError
from protocol.plan.sound import ENVELOPE_STEP_S, MAX_TRIAL_S

Floats = NDArray[np.float64]

_MAX_FILE_BYTES = 64 << 20  # the longest sound that a plan can hold, in 32-bit stereo at 192 kHz
# A program that writes to a pipe can't know the length, and declares this or more.
_UNKNOWN_LENGTH_BYTES = 0x7FFF0000
_LOWEST_RATE_HZ = 2000  # a step then has four samples
_DITHER = 2 / 2**15  # of full scale: digital silence with dither stays under two counts of 16 bits
_DITHER_8_BIT = 2 / 2**7  # the same for 8 bits
_INAUDIBLE = 0.005  # of the loudest step. That is 46 dB down, and a processor codes a range of about 40 dB
_FLOOR_STEPS = 10  # the noise floor is the RMS of the quietest 20 ms
# If even the quietest stretch has this share of the loudest step, the file has no silence in it.
_LOUDEST_FLOOR = 0.03
_FLOOR_MARGIN = 3.0  # a single step of steady noise stays under this many times its RMS
# Weak consonants have about this share of the loudest step, so nothing louder is taken for noise.
_SURELY_SOUND = 0.05
_CLICK_STEPS = 6  # a trigger's click touches at most these 12 ms, and the shortest speech tokens last 20 ms
# A trigger's pulse rings the other way by less than this share, and a sound swings both ways.
_ONE_SIDED = 0.2
_CLICK_WITHIN_S = 2 * ENVELOPE_STEP_S  # a click this early is too near to tell from one at the file's start
# The least cosine between two channels' envelopes, which allows for a delay between the ears.
_SAME_SOUND = 0.95
_DECIMALS = 4  # fifty levels lie below the weakest sound that is kept


class Sound(NamedTuple):
    """What a file holds."""

    envelope: tuple[float, ...]
    """As a segment's `sound_envelope`: from the file's start to the sound's end."""
    sound_s: float
    file_s: float
    """With the silence at the file's end."""


def read_sound(path: Path) -> Sound:
    """Raises InputError for a file that can't be read, or in which it isn't clear what the sound is."""
    rate_hz, samples, dither = _samples(path)
    file_s = len(samples) / rate_hz
    # The median is the offset. Unlike the mean, it leaves the silence around a click at 0.
    levels = _step_rms(samples - np.median(samples, axis=0), rate_hz)
    heard = _sound_channels(samples, rate_hz, levels, dither, path)
    envelope = np.trim_zeros(_above_floor(np.linalg.norm(levels[heard], axis=0)), "b")
    sound_s = min(len(envelope) * ENVELOPE_STEP_S, file_s)
    return Sound(tuple(envelope.round(_DECIMALS).tolist()), round(sound_s, 6), file_s)


def _samples(path: Path) -> tuple[int, Floats, float]:
    """The rate, the samples (samples, channels) as shares of full scale, and the level that dither stays under."""
    from scipy.io import wavfile  # slow to import, and most plans name no file

    raw = _whole_file(path)
    try:
        with warnings.catch_warnings(action="ignore", category=wavfile.WavFileWarning):  # of extra chunks
            rate_hz, stored = wavfile.read(io.BytesIO(raw))
    except (ValueError, TypeError, ZeroDivisionError, UnboundLocalError, OverflowError, struct.error):
        raise InputError(
            f"{path} is compressed or damaged; save it again as an uncompressed WAV (PCM)"
        ) from None
    if not stored.size:
        raise InputError(f"{path} holds no samples; save the sound again")
    if rate_hz < _LOWEST_RATE_HZ:
        raise InputError(
            f"{path} is sampled at {rate_hz} Hz, too slowly for a sound; name the file that is played"
        )
    if len(stored) > MAX_TRIAL_S * rate_hz:
        raise InputError(f"{path} lasts over {MAX_TRIAL_S:g} s; cut it to the sound that follows one trigger")
    # scipy puts 24 bits at the top of 32, so the type's size gives the full scale.
    full_scale = 1.0 if stored.dtype.kind == "f" else 2.0 ** (8 * stored.itemsize - 1)
    if not np.all(np.abs(stored) < 2.0**64):
        raise InputError(f"{path} has samples that are not numbers, or are infinite; save the sound again")
    samples = stored.reshape(len(stored), -1).astype(np.float64) / full_scale
    return rate_hz, samples, _DITHER_8_BIT if stored.itemsize == 1 else _DITHER


def _whole_file(path: Path) -> bytes:
    """scipy would read a file that was cut short as a shorter sound, so its length is checked here."""
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"can't read {path}: {error.strerror}; check the path") from None
    if raw[:4] not in (b"RIFF", b"RIFX", b"RF64") or raw[8:12] != b"WAVE":
        raise InputError(
            f"{path} is not a WAV file, whatever its name says; convert it to an uncompressed WAV (PCM)"
        )
    if len(raw) > _MAX_FILE_BYTES:
        raise InputError(
            f"{path} is over {_MAX_FILE_BYTES >> 20} MiB; cut it to the sound that follows one trigger"
        )
    # This count should leave out the first 8 bytes. Some programs count them too, so they may be missing.
    declared = int.from_bytes(raw[4:8], "big" if raw[:4] == b"RIFX" else "little")
    if len(raw) < declared < _UNKNOWN_LENGTH_BYTES:
        raise InputError(f"{path} is cut short, with {len(raw):,} of {declared + 8:,} bytes; copy it again")
    return raw


def _step_rms(samples: Floats, rate_hz: int) -> Floats:
    """(channels, steps), from `samples` (samples, channels). Silence fills up the last step."""
    per_step = rate_hz * ENVELOPE_STEP_S  # not a whole number at 44,100 Hz
    edges = np.round(np.arange(len(samples) / per_step + 2) * per_step).astype(int)
    starts = edges[edges < len(samples)]
    energy = np.add.reduceat(samples**2, starts).T
    return np.asarray(np.sqrt(energy / np.diff(edges)[: len(starts)]))


def _above_floor(levels: Floats) -> Floats:
    """(steps,): `levels` as shares of the largest, with 0 where there is only noise, or too little to be heard."""
    shares = levels / levels.max()
    stretch = min(_FLOOR_STEPS, len(shares))
    quietest = np.sqrt(np.convolve(shares**2, np.ones(stretch) / stretch, "valid").min())
    floor = quietest if quietest < _LOUDEST_FLOOR else 0.0
    silence = np.clip(_FLOOR_MARGIN * floor, _INAUDIBLE, _SURELY_SOUND)
    return np.where(shares > silence, shares, 0.0)


def _sound_channels(samples: Floats, rate_hz: int, levels: Floats, dither: float, path: Path) -> list[int]:
    """The channels that carry the sound. Each other one must be silent, or carry a trigger at the file's start."""
    peaks = levels.max(axis=1)
    used = np.flatnonzero(peaks > dither).tolist()
    if not used:
        raise InputError(f"{path} holds only silence; name the file that is played")
    triggers = [each for each in used if _is_like_trigger(samples[:, each], levels[each])]
    if triggers == used:  # then the sound is itself a click
        triggers = []
    for each in triggers:
        sizes = np.abs(samples[:, each])
        click_s = np.argmax(sizes > sizes.max() / 2) / rate_hz
        if click_s > _CLICK_WITHIN_S:
            raise InputError(
                f"{path} has a click on channel {each + 1} at {click_s:.3f} s, so it isn't "
                "clear when the trigger comes; save a mono copy of the sound that starts at the trigger"
            )
    others = [each for each in used if each not in triggers]
    heard = [each for each in others if peaks[each] > _SURELY_SOUND * peaks[others].max()]
    shapes = levels[heard] / np.linalg.norm(levels[heard], axis=1, keepdims=True)
    if (shapes @ shapes[0]).min() < _SAME_SOUND:
        raise InputError(
            f"{path} has different sounds on its channels; save the one that the listener hears as a mono file"
        )
    return heard


def _is_like_trigger(samples: Floats, levels: Floats) -> bool:
    """Whether one channel's `samples` (samples,) and `levels` (steps,) are a click, or a pulse of one sign."""
    offset = np.median(samples)
    smaller, larger = sorted([samples.max() - offset, offset - samples.min()])
    is_brief = np.count_nonzero(levels > _SURELY_SOUND * levels.max()) <= _CLICK_STEPS
    return bool(is_brief or smaller < _ONE_SIDED * larger)
