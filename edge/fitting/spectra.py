"""A level's average as a few phasors, taken in the same linear way at every level.

The engine's own amplitudes won't do for a growth function: picking a peak, or fitting a tail, treats a weak response
differently from a strong one.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from edge.engine.arrays import Complexes, Floats
from edge.engine.epochs.time_constants import bank_ms
from edge.engine.measures.peaks import interpolation
from edge.engine.results.averages import Average
from protocol.plan import Montage, channel_key
from protocol.stimulation.fitting import LevelWave, Spectrum

_STEP_MS = 1 / 32  # half of a bin at 16,384 Hz
# An eABR is read from where the pulse has rung down at 16,384 Hz to past wave V's trough. In a short interval, the
# window starts at a share of it, and ends before the next power-up frame.
_WAVES_MS, _EARLIEST_SHARE, _BEFORE_NEXT_PULSE_MS = (1.25, 7.5), 0.25, 0.4
_EDGE_MS = 1.0  # it fades in and out over this long, so that frames at 2.4 kHz or more don't leak in
_BAND_HZ = (150.0, 1600.0)  # the waves lie below the second, and slow decays below the first
# Together these fit any decay that reaches the window. Those that outlast it differ little, so one stands for them all.
_NULLED_TAUS_MS = np.append(bank_ms(0.3, 2.5, per_decade=4), 7.0)
_BETWEEN_PULSES = (0.5, 0.9)  # of the interval: an eASSR is read where the tail is lowest
_WAVE_STEPS = 4  # of the engine's, so 0.1 ms, which is enough to draw by
_DIGITS = 5  # of a µV: far under the noise


def spectrum(averages: Sequence[Average], montage: Montage) -> Spectrum | None:
    """From an eABR's one segment, or from each of an eASSR's. None where there is nothing to read."""
    parts = [_phasors(each, montage) for each in averages]
    if not parts or any(part is None for part in parts):
        return None
    frequencies_hz, phasors_uv, noise_uv2 = (
        np.concatenate(each) for each in zip(*filter(None, parts), strict=True)
    )

    def pairs(values_uv: Complexes) -> list[tuple[float, float]]:
        return [(round(each.real, _DIGITS), round(each.imag, _DIGITS)) for each in values_uv.tolist()]

    return Spectrum(
        frequencies_hz=frequencies_hz.round(3).tolist(),
        phasors_uv=pairs(phasors_uv[:, 0]),
        difference_uv=pairs(phasors_uv[:, 1]) if noise_uv2[:, 1].all() else None,
        noise_uv2=[tuple(row) for row in noise_uv2.round(2 * _DIGITS).tolist()],
        epochs=min(each.noise_uv.shape[1] for each in averages),
    )


def wave(average: Average, montage: Montage) -> LevelWave | None:
    """The engine's cleaned average, to look at."""
    if not average.cleaned or (mixing := _mixing(average, montage)) is None:
        return None
    values_uv = mixing[0] @ average.cleaned.values_uv[:, ::_WAVE_STEPS]
    return LevelWave(step_ms=_WAVE_STEPS * average.cleaned.step_ms, values_uv=values_uv.round(3).tolist())


def _mixing(average: Average, montage: Montage) -> Floats | None:
    """(2, channels): to the mean of the listed channels, or of the mastoids; and to ipsi minus contra, or zero."""
    keys = [channel_key(name) for name in average.channels]

    def rows(*names: str | None) -> list[int]:
        named = (keys.index(key) for key in map(channel_key, filter(None, names)) if key in keys)
        return [row for row in named if average.epochs[row]]

    mastoids = rows(montage.ipsi, montage.contra)
    if not (read := rows(*montage.channels or []) or mastoids):
        return None
    mixing = np.zeros((2, len(keys)))
    mixing[0, read] = 1 / len(read)
    if len(mastoids) == 2:
        mixing[1, mastoids] = 1, -1
    return mixing


def _phasors(average: Average, montage: Montage) -> tuple[Floats, Complexes, Floats] | None:
    """The frequencies; (frequencies, 2) on the mean and the difference; and (frequencies, 3), as in `Spectrum`."""
    segment = average.segment
    period_ms = 1000 / (segment.played_rate_pps or 1.0)
    if segment.played_modulation_hz:
        frequencies_hz = np.array([segment.played_modulation_hz])
        times_ms: Floats = period_ms * np.linspace(*_BETWEEN_PULSES, 32)
        weights = np.exp(-2j * np.pi * frequencies_hz[:, None] * times_ms / 1000) / len(times_ms)
    else:
        frequencies_hz, times_ms, weights = _wave_weights(period_ms, 1000 * segment.burst_span_s)
    if not len(frequencies_hz) or (mixing := _mixing(average, montage)) is None:
        return None
    readout = (weights @ interpolation(times_ms, average.lags_ms)).T  # (bins, frequencies)
    mean_noise, difference_noise = (
        np.tensordot(mixing, average.noise_uv, 1) @ readout
    )  # (samples, frequencies)
    products = [mean_noise * mean_noise.conj(), difference_noise * difference_noise.conj()]
    products.append(mean_noise * difference_noise.conj())
    epochs = average.epochs[mixing.any(axis=0)].min()
    return frequencies_hz, (mixing @ average.mean_uv @ readout).T, np.mean(products, axis=1).real.T / epochs


@lru_cache(maxsize=16)
def _wave_weights(period_ms: float, burst_ms: float) -> tuple[Floats, Floats, Complexes]:
    """The frequencies, the lags in ms, and (frequencies, lags): Fourier weights that no decay passes."""
    from_ms = burst_ms + min(_WAVES_MS[0], _EARLIEST_SHARE * period_ms)
    to_ms = min(_WAVES_MS[1] + burst_ms / 2, period_ms - _BEFORE_NEXT_PULSE_MS)
    edge_ms = min(_EDGE_MS, (to_ms - from_ms) / 4)
    times_ms = np.arange(from_ms, to_ms, _STEP_MS)
    if len(times_ms) <= 2 * len(_NULLED_TAUS_MS):
        return np.empty(0), times_ms, np.empty((0, len(times_ms)), np.complex128)
    # The EEG's slope is nearly white in the band. With these edges and this spacing, the phasors are then independent.
    slope = np.gradient(np.eye(len(times_ms)), _STEP_MS, axis=0)
    taper = np.sin(np.pi / 2 * np.clip(np.minimum(times_ms - from_ms, to_ms - times_ms) / edge_ms, 0, 1))
    spacing_hz = 1000 / (to_ms - from_ms - edge_ms)
    frequencies_hz = spacing_hz * np.arange(np.ceil(_BAND_HZ[0] / spacing_hz), _BAND_HZ[1] / spacing_hz)
    whiten = taper[:, None] * slope
    decays = np.linalg.qr(whiten @ np.exp(-(times_ms[:, None] - from_ms) / _NULLED_TAUS_MS))[0]
    radians_per_ms = 2 * np.pi * frequencies_hz[:, None] / 1000
    # Scaled so that a sinusoid reads about its own amplitude. Lags count from the middle of a burst.
    fourier = (
        np.exp(-1j * radians_per_ms * (times_ms - burst_ms / 2)) * 2 / (1j * radians_per_ms * taper.sum())
    )
    return frequencies_hz, times_ms, fourier @ (whiten - decays @ (decays.T @ whiten))
