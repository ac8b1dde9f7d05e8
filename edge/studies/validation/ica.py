"""MNE's ICA as a cure for a processor's pedestal, given every advantage that the simulator's truth can give it."""

import time
import warnings
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from scipy import signal

from edge.engine.arrays import Flags, Floats
from protocol.triggers.status_word import TRIGGER_BITS
from protocol.wire.block import Block

# A component is the artifact's if its time course correlates this well with the true pedestal's. It is then a
# tenth or more of the component's power.
_LEAST_CORRELATION = 0.3
_FIT_HIGH_PASS_HZ = 1.0  # as MNE advises for the copy that ICA is fitted on
_FIT_DECIMATION = 4  # which still leaves 30 samples for each weight
_LOW_PASS_HZ = 20.0  # evokd's own
_REJECTED_SHARE = 0.05  # evokd's own
_RESPONSE_OVER_MS = 500.0


class IcaOutcome(NamedTuple):
    """How well ICA did, by each way to choose its components."""

    errors_uv: dict[str, float]
    removed: dict[str, int]
    cpu_s: float


def cleaned_averages(
    recording: Block, bare_recording: Block, truth_uv: Floats, times_ms: Floats, seed: int
) -> IcaOutcome | None:
    """The RMS error against `truth_uv` (channels, times), for channels against the first one. None without MNE.

    `bare_recording` has the same samples without the pedestal.
    """
    if not (find_spec("mne") and find_spec("sklearn")):
        return None
    import mne

    began_s, rate_hz = time.process_time(), recording.stream.sample_rate_hz
    info = mne.create_info(list(recording.stream.channels[1:]), rate_hz, "eeg")
    raw = mne.io.RawArray(1e-6 * _referenced_uv(recording), info, verbose="error")
    # Gaussian components never converge, and needn't. MNE would say so, and more, among the study's results.
    with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
        ica = mne.preprocessing.ICA(method="fastica", random_state=seed, max_iter=200)
        ica.fit(
            raw.copy().filter(_FIT_HIGH_PASS_HZ, None, verbose="error"),
            decim=_FIT_DECIMATION,
            verbose="error",
        )
    mixing = ica.get_components()  # (channels, components)
    unmixing = np.linalg.pinv(mixing)
    cpu_s = time.process_time() - began_s

    epochs_uv = _epochs_uv(recording, times_ms)
    pedestal_uv = (epochs_uv - _epochs_uv(bare_recording, times_ms)).mean(axis=0)  # (channels, times)
    sources = signal.detrend(unmixing @ epochs_uv)  # (epochs, components, times)
    course = signal.detrend(np.linalg.svd(pedestal_uv, full_matrices=False)[2][0])  # (times,)
    spreads = np.sqrt((sources**2).sum(axis=2).mean(axis=0))  # (components,): the length of one epoch
    correlations = sources.mean(axis=0) @ course / (np.linalg.norm(course) * spreads)
    choices = {
        "by correlation": np.abs(correlations) >= min(_LEAST_CORRELATION, np.abs(correlations).max()),
        "best set": _best_to_remove(mixing, pedestal_uv, truth_uv),
    }
    errors_uv = {
        name: _error_uv(mixing[:, ~removed] @ unmixing[~removed] @ epochs_uv, truth_uv, times_ms)
        for name, removed in choices.items()
    }
    return IcaOutcome(errors_uv, {name: int(removed.sum()) for name, removed in choices.items()}, cpu_s)


def _error_uv(epochs_uv: Floats, truth_uv: Floats, times_ms: Floats) -> float:
    """Of the average of `epochs_uv` (epochs, channels, times), after rejection and with its baseline as zero."""
    spans_uv = np.ptp(signal.detrend(epochs_uv), axis=2).max(axis=1)
    average_uv = epochs_uv[spans_uv <= np.quantile(spans_uv, 1 - _REJECTED_SHARE)].mean(axis=0)
    # evokd takes out the average's trend, so ICA may too, wherever that helps.
    quiet = (times_ms < 0) | (times_ms > _RESPONSE_OVER_MS)
    slopes_uv_per_ms = np.polyfit(times_ms[quiet], average_uv[:, quiet].T, 1)[0]
    errors_uv = []
    for waveform_uv in (average_uv, average_uv - np.outer(slopes_uv_per_ms, times_ms)):
        corrected_uv = waveform_uv - waveform_uv[:, times_ms < 0].mean(axis=1, keepdims=True)
        errors_uv.append(float(np.sqrt(np.mean((corrected_uv - truth_uv) ** 2))))
    return min(errors_uv)


def _best_to_remove(mixing: Floats, pedestal_uv: Floats, response_uv: Floats) -> Flags:
    """(components,): chosen one at a time, while that brings the noiseless average closer to the true response.

    `mixing` is (channels, components), and the other two are (channels, times).
    """
    sources_uv = np.linalg.pinv(mixing) @ (pedestal_uv + response_uv)
    parts_uv = mixing.T[:, :, None] * sources_uv[:, None]  # (components, channels, times)
    removed, error_uv = np.zeros(len(parts_uv), np.bool_), pedestal_uv
    while True:
        errors_uv = np.where(removed, np.inf, np.linalg.norm(error_uv - parts_uv, axis=(1, 2)))
        if errors_uv.min() >= np.linalg.norm(error_uv):
            return removed
        removed[errors_uv.argmin()] = True
        error_uv = error_uv - parts_uv[errors_uv.argmin()]


def _referenced_uv(recording: Block) -> Floats:
    """(channels, samples): every channel but the first, against the first."""
    values_uv = recording.samples.T * recording.stream.uv_per_count
    return np.asarray(values_uv[1:] - values_uv[0], np.float64)


def _epochs_uv(recording: Block, times_ms: Floats) -> Floats:
    """(epochs, channels, times): low-passed, at `times_ms` (times,) after each trigger."""
    assert recording.status is not None
    rate_hz = recording.stream.sample_rate_hz
    low_pass = signal.butter(4, _LOW_PASS_HZ, fs=rate_hz, output="sos")
    values_uv = signal.sosfiltfilt(low_pass, _referenced_uv(recording))
    onsets = np.flatnonzero(np.diff((recording.status & TRIGGER_BITS).astype(np.int64), prepend=0) > 0)
    samples = np.rint(onsets[:, None] + times_ms * rate_hz / 1000).astype(np.int64)  # (epochs, times)
    return np.asarray(values_uv[:, np.clip(samples, 0, values_uv.shape[1] - 1)].transpose(1, 0, 2))
