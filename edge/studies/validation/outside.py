"""Against other people's work: meegkit's DSS, published peaks, and real blinks."""

import importlib.util
from collections.abc import Iterator

import numpy as np

from edge.engine.artifact.dss import dss
from edge.engine.measures.peaks import pick_wave, zero_phase
from edge.engine.measures.pulse_series import STEP_MS
from edge.studies.validation import outside_data
from edge.studies.validation.noise import without_pulses
from edge.studies.validation.study import Case, Figure, Observation, Study

_DSS_AGREES = Figure(
    "DSS against meegkit: 1 - |correlation| of the first five components", "largest", at_most=1e-6
)
_PEAK_ERROR = Figure("published P1 and N1 from 30 dB up: error (ms)", "largest", at_most=0.05)
_NOISE_CHANGE = Figure("real blinks: change in residual noise with suppression (dB)", "mean", at_most=0.0)
_RESPONSE_CHANGE = Figure("real blinks: size of the change in an added response (dB)", "largest", at_most=1.0)
_NERVE_STEP_MS, _NERVE_BAND_HZ = 0.01, (100.0, 5000.0)  # the band of the authors' own filter


def against_meegkit(case: Case) -> Iterator[Observation]:
    """Five repeating sources in mixed noise, given to both."""
    if not importlib.util.find_spec("meegkit"):
        return
    from meegkit.dss import dss0

    rng = np.random.default_rng(case.seed)
    sources = rng.standard_normal((200, 5)) * [3, 2, 1.4, 1, 0.7] @ rng.standard_normal((5, 32))
    epochs = sources + rng.standard_normal((60, 200, 32)) @ rng.standard_normal((32, 32))
    samples, mean = epochs.reshape(-1, 32), epochs.mean(axis=0)
    total, biased = samples.T @ samples / len(samples), mean.T @ mean / len(mean)
    for ours, theirs in zip(dss(total, biased)[0].T[:5], dss0(total, biased)[0].T, strict=False):
        yield _DSS_AGREES(1 - abs(np.corrcoef(samples @ ours, samples @ theirs)[0, 1]))


def published_peaks(case: Case) -> Iterator[Observation]:
    """The picker that finds waves II, III and V, with a window for the nerve's first wave."""
    for response in outside_data.nerve_responses(case.data_dir):
        if response.level_db >= 30:
            mirrored = np.concatenate([response.values_uv, response.values_uv[::-1]])
            values = zero_phase(mirrored, _NERVE_STEP_MS, *_NERVE_BAND_HZ, order=1)[: len(response.values_uv)]
            times_ms = _NERVE_STEP_MS * np.arange(len(values))
            wave = pick_wave(values, times_ms, (1.0, 2.6), trough_within_ms=1.0)
            for index, published_ms in zip(wave or (0, 0), (response.p1_ms, response.n1_ms), strict=True):
                yield _PEAK_ERROR(abs(times_ms[index] - published_ms))


def real_blinks(case: Case) -> Iterator[Observation]:
    """The response is measured as the difference between runs with it and without, so the noise cancels."""
    if (eeg_uv := outside_data.blinking_eeg(case.data_dir)) is None:
        return
    epochs_uv = eeg_uv[np.random.default_rng(case.seed).integers(1000) :][:398_000].reshape(-1, 1000)
    times_ms = np.arange(1000.0)
    response_uv = 2.5 * (
        np.exp(-0.5 * ((times_ms - 200) / 35) ** 2) - np.exp(-0.5 * ((times_ms - 110) / 22) ** 2)
    )

    def measure(
        blinks: bool, added_uv: np.typing.NDArray[np.float64]
    ) -> tuple[float, np.typing.NDArray[np.float32]]:
        recorded = (epochs_uv + added_uv)[:, :, None]
        tables = {"artifact": {"blinks": blinks}, "epochs": {"reject_fraction": 0}}
        outcome = without_pulses(recorded, outside_data.EEG_RATE_HZ, {"measures": ["acc"]}, **tables)
        return outcome.results.estimates[0].noise_uv or np.inf, outcome.pictures[0].arrays["values_uv"]

    (noise_before, _), (noise_after, with_it), (_, without) = (
        measure(False, response_uv),
        measure(True, response_uv),
        measure(True, 0 * response_uv),
    )
    yield _NOISE_CHANGE(20 * np.log10(noise_after / noise_before))
    added_uv = (with_it - without)[:, 0]
    true_uv = np.interp(STEP_MS * (np.arange(len(added_uv)) + 0.5), times_ms, response_uv)
    kept = (added_uv[true_uv.argmax()] - added_uv[true_uv.argmin()]) / np.ptp(true_uv)
    yield _RESPONSE_CHANGE(abs(20 * np.log10(kept)))


STUDIES = [
    Study("meegkit", against_meegkit, 10, 1),
    Study("published-peaks", published_peaks, 1, 1),
    Study("real-blinks", real_blinks, 10, 1),
]
