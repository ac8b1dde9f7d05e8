"""Epochs without the samples, about ten times faster.

The engine's own front end folds a few trials of the head at the full rate, nearly free of noise. Each epoch
is then their mean, plus noise drawn from the head's spectrum directly as sums by lag. Drift of the tail,
mains, blinks and muscle are left out; the studies on samples have them.
"""

from dataclasses import replace
from itertools import chain

import numpy as np

from edge.engine.arrays import Numbers
from edge.engine.halves import Channels, Epoch, epochs_of, resolve
from edge.studies.validation.runs import BLOCK_SAMPLES
from hal.simulated import NO_NOISE, Head, Schedule, SimulatedAmplifier, noise_cross_spectrum, vary
from hal.simulated.noise import HYPER_RATE_HZ
from protocol.plan import Plan, Segment

_DITHER = 0.006  # of the usual noise: enough to smooth the converter's steps
_CLEAN_TRIALS = 2


def draw_epochs(
    head: Head, plan: Plan, count: int, seed: int, in_blocks: bool = False
) -> tuple[Channels, list[Epoch]]:
    """`count` epochs of each segment: interleaved, or one segment after the other."""
    channels, rng = resolve(plan.montage, head.channels), np.random.default_rng(seed)
    clean = _clean_epochs(head, plan, seed)
    by_segment = [
        noisy_copies(clean[segment.name], segment, head, channels, count, rng) for segment in plan.segments
    ]
    return channels, [
        epoch for some in (by_segment if in_blocks else zip(*by_segment, strict=True)) for epoch in some
    ]


def _clean_epochs(head: Head, plan: Plan, seed: int) -> dict[str, Epoch]:
    """The pulses are first found in a trial with all its noise, so the grid is one that a real run would have."""
    quiet = vary(head, noise=replace(NO_NOISE, scale=_DITHER))
    recordings = (
        SimulatedAmplifier(played, plan, Schedule(trials), HYPER_RATE_HZ, BLOCK_SAMPLES, seed).blocks()
        for played, trials in ((head, 1), (quiet, _CLEAN_TRIALS + 1))
    )
    epochs = epochs_of(plan, chain.from_iterable(recordings))
    means = {}
    for segment in plan.segments:
        own = [epoch for epoch in epochs if epoch.segment == segment.name][-_CLEAN_TRIALS:]
        demodulated_uv = [epoch.demodulated_uv for epoch in own if epoch.demodulated_uv is not None]
        means[segment.name] = replace(
            own[-1],
            profile_uv=np.mean([epoch.profile_uv for epoch in own], axis=0),
            demodulated_uv=np.mean(demodulated_uv, axis=0) if demodulated_uv else None,
            own_noise_uv=None,
        )
    return means


def noisy_copies(
    clean: Epoch, segment: Segment, head: Head, channels: Channels, count: int, rng: np.random.Generator
) -> list[Epoch]:
    """Noise at the modulation frequency plus any multiple of the pulse rate folds onto the same phasor."""
    grid = clean.grid
    rate_hz, length_s = 1000 / grid.period_ms, segment.duration_s - 0.05
    multiples = np.arange(1, HYPER_RATE_HZ / 2 / rate_hz - 1) * rate_hz

    def noise(frequencies_hz: Numbers) -> Numbers:
        spectrum = noise_cross_spectrum(head, frequencies_hz).transpose(1, 2, 0)
        referenced = channels.referenced(channels.referenced(spectrum).swapaxes(0, 1)) * 2 / length_s
        shapes = np.array([grid.sinusoid(frequency_hz) for frequency_hz in frequencies_hz])
        covariance = np.block([[(shapes.T * power) @ shapes.conj() for power in row] for row in referenced])
        powers, vectors = np.linalg.eigh(covariance)
        draws = rng.standard_normal((count, len(powers), 2)) @ [1, 1j] / np.sqrt(2)
        drawn: Numbers = draws @ (vectors * np.sqrt(np.maximum(powers, 0))).T
        return drawn.reshape(count, *clean.profile_uv.shape)

    profiles, scores = clean.profile_uv + noise(multiples).real, rng.lognormal(0, 0.1, (count, len(channels)))
    modulated: Numbers | list[None] = [None] * count
    if clean.demodulated_uv is not None and (modulation_hz := segment.played_modulation_hz):
        modulated = clean.demodulated_uv + noise(modulation_hz + np.concatenate([-multiples, [0], multiples]))
    return [
        replace(
            clean, profile_uv=profile, demodulated_uv=phasors, peak_to_peak_uv=score, noise_power_uv2=score**2
        )
        for profile, phasors, score in zip(profiles, modulated, scores, strict=True)
    ]
