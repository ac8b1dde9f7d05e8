"""Envelopes that rise and fall as speech does. They stand in for recorded tokens, and for the talk in a room."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hal.simulated.population import log_uniform
from hal.simulated.seeds import generator
from protocol.errors import InputError
from protocol.plan.sound import ENVELOPE_STEP_S

_SYLLABLE_S = (0.12, 0.3)  # talkers say three to eight syllables a second
_PITCH_RIPPLE = (
    0.1  # assumed: the RMS over one step varies by this share, as it catches more or less of a pitch period
)


def speech_envelope(sound_s: float, seed: int) -> tuple[float, ...]:
    """A segment's `sound_envelope`, for a sound of this length: syllables of a consonant and a vowel.

    It starts and ends with sound. A sound that is shorter than a syllable is one syllable, said faster.
    """
    if not 0 < sound_s < math.inf:
        raise InputError(f"a sound lasts more than 0 s, not {sound_s:g}")
    rng = generator(seed, 0x5BEE)
    steps = max(1, math.floor(sound_s / ENVELOPE_STEP_S + 1e-6))
    syllables = [_syllable(rng, count) for count in _syllable_steps(rng, steps)]
    envelope = np.concatenate(syllables) * rng.uniform(1 - _PITCH_RIPPLE, 1 + _PITCH_RIPPLE, steps)
    return tuple((envelope / envelope.max()).tolist())


def _syllable_steps(rng: np.random.Generator, steps: int) -> Iterator[int]:
    """Lengths that add up to `steps`. The last syllable takes what is too short to be another."""
    while steps:
        count = round(rng.uniform(*_SYLLABLE_S) / ENVELOPE_STEP_S)
        if (steps - count) * ENVELOPE_STEP_S < _SYLLABLE_S[0]:
            count = steps
        yield count
        steps -= count


def _syllable(rng: np.random.Generator, steps: int) -> NDArray[np.float64]:
    """(steps,): a stop's burst and gap, a hiss or hum, or no consonant, and then a vowel. All ranges are assumed."""
    at = (np.arange(steps) + 0.5) / steps  # from 0 to 1 through the syllable
    consonant = rng.choice(["stop", "steady", "none"])
    vowel_from = 0.0 if consonant == "none" else rng.uniform(0.15, 0.4)
    loudest_at = vowel_from + rng.uniform(0.1, 0.4) * (1 - vowel_from)
    vowel = np.interp(at, [vowel_from, loudest_at, 1], [0, 1, 0]) ** rng.uniform(0.4, 1.2)
    consonant_level = log_uniform(rng, 0.1, 0.7)
    if consonant == "stop":
        before = np.interp(at, [0, vowel_from * rng.uniform(0.3, 0.7)], [1, 0])
    elif consonant == "steady":
        before = np.interp(at, [0, vowel_from / 3, vowel_from, loudest_at], [0, 1, 1, 0])
    else:
        before = np.zeros(steps)
    return np.asarray(log_uniform(rng, 0.4, 1) * np.hypot(vowel, consonant_level * before))
