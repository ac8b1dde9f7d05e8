"""One phasor for each level: how much it holds of the response that was detected, and how much later that comes.

The detected levels give the response's shape, and the mastoids' difference the artifact's. A matched filter then passes
the one and avoids the other. What it still passes of the artifact is left to the growth model.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge.engine.arrays import TINY, Complexes, Floats
from edge.engine.artifact.short_memory import notch_covariance, short_covariance
from protocol.stimulation.fitting import FitSettings, Level

_LATENCIES_MS = {
    "abr": (2.0, 6.0),
    "assr": (25.0, 65.0),
}  # waves III to V's trough; and around the papers' 40 ms
_USUAL_CHI_SQUARE_PER_S = 0.5  # that a response at the comfort level adds, in the papers' noise
# The mean of the mastoids holds about this share of their difference's artifact. Its parts have shares of their own, so
# the second share of it may have another shape. Tuned.
_SHARE_SD, _OTHER_SHAPES = 0.5, 0.04
_WITHOUT_DIFFERENCE = 1.5  # times what the lowest levels show, since its parts may cancel there
_LOWEST_DB = 2.0  # those within this of the lowest: the first two steps
# A level's own noise counts as much as that of all levels once it has this many epochs.
_NOISE_PRIOR_EPOCHS = 20
# Nulling an eABR's decays makes neighbouring phasors alike, and a variance from few epochs is often too small. Tuned.
_NOISE_ALLOWANCES = {"abr": 1.4, "assr": 1.2}
# Levels count towards the response's shape less and less, down to this far under a detected one.
_SHAPE_WITHIN_DB = 5.0


@dataclass(frozen=True, eq=False)
class Matched:
    """Each array is (levels,). Sizes are scaled to the engine's amplitude at the detected levels."""

    peaks_ua: Floats
    troughs_ua: Floats
    """Zero without modulation."""
    phasors_uv: Complexes
    """Their phase is that of the detected levels, less any delay."""
    variances_uv2: Floats
    """Of each phasor's noise: half of it lies along the phasor."""
    leak_uv2_per_ua2: float
    """The variance of the artifact that is left in all of them, in proportion to peak minus trough."""
    lowest_detected_ua: float
    noise_uv2_s: float
    """The variance that one second would have."""


def match(levels: Sequence[Level], settings: FitSettings) -> Matched | None:
    """The levels have spectra at the same frequencies, and one or more is `detected`. None if that shows no shape."""
    spectra = [level.spectrum for level in levels if level.spectrum]
    frequencies_hz = np.array(spectra[0].frequencies_hz)
    peaks_ua = np.array([level.current_ua for level in levels])
    troughs_ua = np.array([level.trough_ua or 0.0 for level in levels])
    detected = np.array([level.verdict == "detected" for level in levels])
    # (levels, frequencies)
    means_uv = np.array([each.phasors_uv for each in spectra]) @ np.array([1, 1j])
    differences_uv = np.array(
        [each.difference_uv or np.zeros_like(each.phasors_uv) for each in spectra]
    ) @ np.array([1, 1j])

    seconds, noise_uv2_s = _noise(levels)
    mean_uv2_s, difference_uv2_s, shared_uv2_s = noise_uv2_s.T
    drives = (peaks_ua - troughs_ua) / np.max(peaks_ua - troughs_ua)

    def per_drive(values_uv: Complexes, chosen: Floats) -> tuple[Complexes, float]:
        """Least squares over some levels: (frequencies,), and as many seconds at the highest as would tell as much."""
        weights_s = chosen * seconds * drives
        return weights_s @ values_uv / (weights_s @ drives), float(weights_s @ drives)

    if difference_uv2_s.all():
        witness_uv, witness_s = per_drive(differences_uv, np.ones(len(levels)))
        share = _share(per_drive(means_uv, np.ones(len(levels)))[0], witness_uv, difference_uv2_s)
        means_uv = means_uv - share * differences_uv
        mean_uv2_s = mean_uv2_s - 2 * share * shared_uv2_s + share**2 * difference_uv2_s
        witness_uv = _above_noise(witness_uv, difference_uv2_s / witness_s)
        own_share, other_shapes = _SHARE_SD, _OTHER_SHAPES
    else:
        witness_uv, witness_s = per_drive(
            means_uv, 1.0 * (peaks_ua <= peaks_ua.min() * 10 ** (_LOWEST_DB / 20))
        )
        witness_uv = _above_noise(witness_uv, mean_uv2_s / witness_s)
        own_share = other_shapes = _WITHOUT_DIFFERENCE
    artifact_uv2 = own_share**2 * np.outer(witness_uv, witness_uv.conj())
    artifact_uv2 += other_shapes**2 * _other_shapes_uv2(witness_uv, frequencies_hz, settings)

    # The shape is the posterior mean of the upper levels' response, and `gain` takes them to its matched filter.
    likely_sizes = np.clip(1 + 20 * np.log10(peaks_ua / peaks_ua[detected].min()) / _SHAPE_WITHIN_DB, 0, 1)
    shape_s = float(seconds @ likely_sizes**2)
    weights = seconds * likely_sizes / shape_s  # (levels,)
    response_uv2 = _response_uv2(frequencies_hz, mean_uv2_s, settings)
    to_shape = response_uv2 @ np.linalg.inv(response_uv2 + artifact_uv2 + np.diag(mean_uv2_s / shape_s))
    gain = np.linalg.solve(artifact_uv2 + np.diag(mean_uv2_s / seconds.sum()), to_shape)
    matched_filter = gain @ (weights @ means_uv)  # (frequencies,)
    # A level's own noise is in the filter, and would add this much to it.
    own_noise = weights / seconds * float(gain.diagonal().real @ mean_uv2_s)
    outputs = means_uv @ matched_filter.conj() - own_noise
    if (at_detected := float((detected * seconds @ outputs).real)) <= 0:
        return None
    scale_uv = float(detected * seconds @ [level.amplitude_uv or 0.0 for level in levels]) / at_detected
    one_second_uv2 = (
        _NOISE_ALLOWANCES[settings.measure] * scale_uv**2 * float(np.abs(matched_filter) ** 2 @ mean_uv2_s)
    )
    # The artifact is in the filter too, which makes what passes of it larger than by chance.
    leak = (
        np.vdot(matched_filter, artifact_uv2 @ matched_filter).real + np.trace(gain @ artifact_uv2).real ** 2
    )
    return Matched(
        peaks_ua=peaks_ua,
        troughs_ua=troughs_ua,
        phasors_uv=scale_uv * outputs,
        variances_uv2=one_second_uv2 / seconds,
        leak_uv2_per_ua2=float(scale_uv**2 * leak / np.max(peaks_ua - troughs_ua) ** 2),
        lowest_detected_ua=float(peaks_ua[detected].min()),
        noise_uv2_s=one_second_uv2,
    )


def _noise(levels: Sequence[Level]) -> tuple[Floats, Floats]:
    """How many seconds of usual noise each level is worth, (levels,); and one second's, (frequencies, 3)."""
    spectra = [level.spectrum for level in levels if level.spectrum]
    played_s = np.array([level.stimulation_s for level in levels])
    epochs = np.array([each.epochs for each in spectra])
    own_uv2_s = np.array([each.noise_uv2 for each in spectra]) * played_s[:, None, None]
    usual_uv2_s = np.average(own_uv2_s, axis=0, weights=epochs)
    noisier = np.mean(own_uv2_s[:, :, 0] / (usual_uv2_s[:, 0] + TINY), axis=1)
    trust = epochs / (epochs + _NOISE_PRIOR_EPOCHS / own_uv2_s.shape[1])
    return played_s / np.maximum(trust * noisier + 1 - trust, trust), usual_uv2_s


def _share(mean_uv: Complexes, difference_uv: Complexes, noise_uv2_s: Floats) -> float:
    """Of the difference that is in the mean, each (frequencies,). One as small as a response gets little."""
    weighted = difference_uv / noise_uv2_s
    return float(
        np.vdot(weighted, mean_uv).real / (np.vdot(weighted, difference_uv).real + _USUAL_CHI_SQUARE_PER_S)
    )


def _above_noise(values_uv: Complexes, variances_uv2: Floats) -> Complexes:
    """(frequencies,): scaled to the power that noise doesn't explain."""
    chi_square = float(np.sum(np.abs(values_uv) ** 2 / (variances_uv2 + TINY)))
    return np.asarray(values_uv * np.sqrt(max(0.0, 1 - len(values_uv) / (chi_square + TINY))))


def _other_shapes_uv2(witness_uv: Complexes, frequencies_hz: Floats, settings: FitSettings) -> Complexes:
    """(frequencies, frequencies): the covariance of artifacts about as large as a witness, (frequencies,)."""
    power_uv2 = np.abs(witness_uv) ** 2
    if settings.measure == "abr":  # anything in the same band
        return np.diag(np.convolve(np.pad(power_uv2, 1, "edge"), [0.25, 0.5, 0.25], "valid") + 0j)
    hz = tuple(frequencies_hz.tolist())
    return np.asarray(power_uv2.mean() * (short_covariance(hz) + notch_covariance(hz, settings.notch_hz)))


def _response_uv2(frequencies_hz: Floats, noise_uv2_s: Floats, settings: FitSettings) -> Complexes:
    """(frequencies, frequencies): the covariance of a usual response, of any phase and latency."""
    latencies_ms = np.linspace(*_LATENCIES_MS[settings.measure], 33)
    sizes_uv = np.sqrt(_USUAL_CHI_SQUARE_PER_S * noise_uv2_s / len(frequencies_hz))
    examples_uv = sizes_uv[:, None] * np.exp(-2j * np.pi * np.outer(frequencies_hz, latencies_ms) / 1000)
    return np.asarray(examples_uv @ examples_uv.conj().T / len(latencies_ms))
