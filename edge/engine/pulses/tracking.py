"""Kernels that time pulses to a fraction of a sample.

A pulse is timed by the centroid of its energy. That needs no model of the pulse, so it serves every shape, and
rates at which a pulse is only a few samples. `sums` is always the ring's, (rows, stream channels).
"""

from typing import Annotated, Any

import numba
import numpy as np

from edge.engine.arrays import TINY, Floats
from protocol.kernels import Float64s1D, Int64s2D, Layout, kernel

# A pulse's energy is the sharpness on one stream channel, summed over some lags after its onset. All are in samples.
# `steps` are those of a pulse that counts as positive, a stride apart from the first lag on. They span half a
# millisecond, which holds a pulse's first phases.
SIGN_STEPS = 24
PROBE = np.dtype(
    [("column", "i8"), ("stride", "i8"), ("first_lag", "i8"), ("stop_lag", "i8"), ("steps", "f8", SIGN_STEPS)]
)
Probe = Annotated[Any, Layout(PROBE, 0)]

TRACK = np.dtype(
    [
        ("pulse", "i8"),  # the number of the next pulse
        ("onset_sample", "f8"),  # the Kalman filter's state: that pulse's onset, and the mean interval
        ("period_samples", "f8"),
        ("onset_variance", "f8"),  # the state's covariance, in samples²
        ("covariance", "f8"),
        ("period_variance", "f8"),
        ("centroid_lag_samples", "f8"),
        ("peak_energy", "f8"),
        ("least_energy", "f8"),  # a pulse with less isn't seen
        ("inverted", "i8"),  # how many of the strong pulses that it was aligned by had the other polarity
        ("unseen", "i8"),  # pulses in a row, now and at most
        ("most_unseen", "i8"),
    ]
)
Track = Annotated[Any, Layout(TRACK, 0)]
# Arrays of one, which are handed to a kernel faster than a lone record is.
Probes = Annotated[Any, Layout(PROBE, 1)]
Tracks = Annotated[Any, Layout(TRACK, 1)]

# In samples²: a strong pulse's centroid is off by at most half a sample, from where it falls between samples.
CENTROID_VARIANCE = 0.25
# Added for each pulse, so that the filter remembers the last √(0.25 / 1e-6) = 500 pulses and follows a clock's drift.
_WANDER_VARIANCE = 1e-6
# Nearer places are tried first, and a further one must have this much more energy: a whole interval's shift has
# nearly the same.
_CLEARLY_BETTER = 1.2
_REFINEMENTS = 4  # the coarse step is a quarter of the probe, and each pass at least halves what is left


def make_probe(column: int, stride: int, first_lag: int, stop_lag: int, steps: Floats | float = 0.0) -> Any:
    """One `Probe`. `steps` is (SIGN_STEPS,)."""
    return np.array([(column, stride, first_lag, stop_lag, steps)], PROBE)[0]


@kernel(numba)
def _step(sums: Int64s2D, probe: Probe, sample: int) -> float:
    """The step between the sums of a stride just after and just before a sample's start."""
    mask, column = len(sums) - 1, np.uint64(probe.column)  # unsigned indices spare the test for negative ones
    here = sums[np.uint64(sample & mask), column]
    after = sums[np.uint64((sample + probe.stride) & mask), column] - here
    before = here - sums[np.uint64((sample - probe.stride) & mask), column]
    return float(after - before)


@kernel(numba)
def sharpness(sums: Int64s2D, probe: Probe, sample: int) -> float:
    """That step's square."""
    return _step(sums, probe, sample) ** 2


@kernel(numba)
def sign(sums: Int64s2D, probe: Probe, onset_sample: float) -> float:
    """1 for a pulse whose steps go the way of the probe's, and -1 for one of the other polarity."""
    whole_sample = int(np.floor(onset_sample))
    fraction, likeness = onset_sample - whole_sample, 0.0
    for index in range(min(SIGN_STEPS, (probe.stop_lag - probe.first_lag) // probe.stride + 1)):
        sample = whole_sample + probe.first_lag + index * probe.stride
        step = (1 - fraction) * _step(sums, probe, sample) + fraction * _step(sums, probe, sample + 1)
        likeness += probe.steps[index] * step
    return -1.0 if likeness < 0 else 1.0


@kernel(numba)
def energy_and_centroid(sums: Int64s2D, probe: Probe, onset_sample: float) -> tuple[float, float]:
    """The energy of the pulse that is expected at an onset, and its centroid's lag after that, in samples."""
    nearest_sample = int(np.rint(onset_sample))
    energy = moment = 0.0
    for lag in range(probe.first_lag, probe.stop_lag):
        value = sharpness(sums, probe, nearest_sample + lag)
        energy += value
        moment += value * lag
    return energy, moment / max(energy, TINY) + nearest_sample - onset_sample


@kernel(numba)
def first_sharper(sums: Int64s2D, probe: Probe, level: float, start_sample: int, stop_sample: int) -> int:
    """The first sample whose sharpness passes `level`, or else `stop_sample`."""
    for sample in range(start_sample, stop_sample):
        if sharpness(sums, probe, sample) > level:
            return sample
    return stop_sample


@kernel(numba)
def onset_up_to(sums: Int64s2D, probe: Probe, latest_sample: float, centroid_lag_samples: float) -> float:
    """The onset of a pulse that was seen by one of its edges, which needn't be the first."""
    best_sample, best_energy = latest_sample, -1.0
    length_samples = probe.stop_lag - probe.first_lag
    for earlier_samples in range(0, length_samples, max(1, length_samples // 16)):
        energy, lag = energy_and_centroid(sums, probe, latest_sample - earlier_samples)
        if energy > best_energy:
            best_sample, best_energy = latest_sample - earlier_samples + lag - centroid_lag_samples, energy
    return best_sample


@kernel(numba)
def align(sums: Int64s2D, probe: Probe, track: Track, places: Float64s1D, radius_samples: int) -> None:
    """Move the track to a train's first onset, within a radius of where it is, and note the largest energy.

    The first pulses, at `places` (pulses,) in mean intervals, all vote. So neither the weak ones that start a
    modulated segment nor a power-up frame can mislead.
    """
    expected_sample, best_energy = track.onset_sample, -1.0
    step_samples = max(1, (probe.stop_lag - probe.first_lag) // 4)
    for attempt in range(2 * (radius_samples // step_samples) + 1):
        tried_sample = expected_sample + step_samples * ((attempt + 1) // 2) * (1 if attempt % 2 else -1)
        total = 0.0
        for place in places:
            total += energy_and_centroid(sums, probe, tried_sample + place * track.period_samples)[0]
        if total > _CLEARLY_BETTER * best_energy:
            track.onset_sample, best_energy = tried_sample, total
    for _ in range(_REFINEMENTS):
        total = moment = track.peak_energy = 0.0
        for place in places:
            energy, lag = energy_and_centroid(sums, probe, track.onset_sample + place * track.period_samples)
            total += energy
            moment += energy * (lag - track.centroid_lag_samples)
            track.peak_energy = max(track.peak_energy, energy)
        track.onset_sample += moment / max(total, TINY)
    for place in places:
        onset_sample = track.onset_sample + place * track.period_samples
        if sign(sums, probe, onset_sample) < 0:
            track.inverted += energy_and_centroid(sums, probe, onset_sample)[0] > track.peak_energy / 2


@kernel(numba)
def fill_signs(sums: Int64s2D, probe: Probe, onsets_samples: Float64s1D, signs: Float64s1D) -> None:
    """Both arrays are (pulses,)."""
    for pulse in range(len(onsets_samples)):
        signs[pulse] = sign(sums, probe, onsets_samples[pulse])


@kernel(numba)
def _correct(track: Track, energy: float, centroid_lag_samples: float) -> None:
    """The Kalman update for one pulse. One that is too weak to see is coasted through."""
    if energy < track.least_energy:
        track.unseen += 1
        track.most_unseen = max(track.most_unseen, track.unseen)
        return
    track.unseen = 0
    miss_samples = centroid_lag_samples - track.centroid_lag_samples
    miss_variance = track.onset_variance + CENTROID_VARIANCE * max(1.0, track.peak_energy / energy)
    onset_gain, period_gain = track.onset_variance / miss_variance, track.covariance / miss_variance
    track.onset_sample += onset_gain * miss_samples
    track.period_samples += period_gain * miss_samples
    track.period_variance -= period_gain * track.covariance
    track.covariance *= 1 - onset_gain
    track.onset_variance *= 1 - onset_gain


@kernel(numba)
def _predict(track: Track, intervals: float) -> None:
    """The Kalman step to the next pulse, which the schedule puts this many mean intervals later."""
    track.pulse += 1
    track.onset_sample += intervals * track.period_samples
    spread = 2 * track.covariance + intervals * track.period_variance
    track.onset_variance += intervals * spread + _WANDER_VARIANCE
    track.covariance += intervals * track.period_variance


@kernel(numba)
def follow(
    sums: Int64s2D,
    probes: Probes,
    tracks: Tracks,
    places: Float64s1D,
    onsets_samples: Float64s1D,
    amplitudes: Float64s1D,
    before_sample: float,
) -> tuple[int, float, float, int]:
    """Time each pulse that is expected before a sample. With a probe of no lags, the expected times stand.

    `places` (pulses + 1 or more,) is the schedule in mean intervals. Each pulse's onset, and the root of its
    energy, go into the next two arrays, (pulses,). Returns how many are timed, where the schedule's start and its
    period now lie, and the most pulses in a row that were unseen.
    """
    probe, track = probes[0], tracks[0]
    while track.pulse < len(onsets_samples) and track.onset_sample < before_sample:
        if probe.stop_lag > probe.first_lag:
            energy, centroid_lag_samples = energy_and_centroid(sums, probe, track.onset_sample)
            amplitudes[track.pulse] = np.sqrt(energy)
            _correct(track, energy, centroid_lag_samples)
        onsets_samples[track.pulse] = track.onset_sample
        _predict(track, places[track.pulse + 1] - places[track.pulse])
    origin_sample = track.onset_sample - places[track.pulse] * track.period_samples
    return track.pulse, origin_sample, track.period_samples, track.most_unseen
