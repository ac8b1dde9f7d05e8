"""An eASSR and its artifact, estimated together from all the modulation frequencies of one stimulus.

Each segment's phasor is read in three ways, which trade artifact for noise: over the whole interval, between the
pulses, and with the fitted decays nulled. In each, what is left of the artifact is taken to have a short memory and
about the size that is seen. The evidence never assumes that it is smaller. The amplitudes may, where the data agree.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from edge.engine.arrays import Complexes, Flags, Floats
from edge.engine.artifact.short_memory import notch_covariance, short_covariance
from edge.engine.model.phasors import BRAINSTEM_FROM_HZ
from edge.engine.statistics.late_response import RESPONSE_SD_UV, LateResponse

# The readouts, in the order that `Phasors` holds them: over the whole interval, between the pulses, and with the fitted
# decays nulled.
WHOLE, BETWEEN, FITTED = range(3)
# Delays in this range count as a cortical response. The range runs from half of the papers' 40 ms up to the latency of
# N1 (Gransier 2020).
_CORTEX_MS = (20.0, 100.0)
# The usual cortical delays lie in this range around the papers' 40 ms, and get most of the prior.
_USUAL_CORTEX_MS = (30.0, 55.0)
# Delays in this range count as a brainstem response, whose delay is around 15 ms (Gransier 2021).
_BRAINSTEM_MS = (10.0, 30.0)
# The usual brainstem delays lie in this range around 15 ms (Gransier 2021), and get most of the prior.
_USUAL_BRAINSTEM_MS = (12.0, 20.0)
# This many evenly spaced delays are tried. Over the cortical range they are 2.5 ms apart, and one such step changes the
# phase difference between frequencies 20 Hz apart by 18°.
_DELAYS_TRIED = 33
# A delay outside the usual range has this prior weight, where a delay inside it has a weight of 1.
_UNUSUAL_WEIGHT = 0.1
# The artifact's prior standard deviation in a readout is at least this many times that readout's RMS. Tuned.
_OVER_SEEN = 1.5
# The artifact's parts may cancel in a readout. So this share of the RMS of `WHOLE` or `BETWEEN`, whichever is larger,
# is added in quadrature to that standard deviation. Tuned.
_OF_PLAIN = 0.1
# The amplitudes are estimated with the artifact at each of these shares of its prior standard deviation. The estimates
# are then averaged, weighted by their likelihoods and by `_PRIORS`.
_SHARES = np.array([0.0, 0.125, 1.0])
# The prior chance of each of `_SHARES`. Row 0 is for the `FITTED` readout where the decays fit, and row 1 is for every
# other case.
_PRIORS = np.array([[0.5, 0.25, 0.25], [1e-12, 0.3, 0.7]])
# The artifact may differ between segments by this share, even if their mean times are the same.
_ROUGH_SHARE = 0.003
# That share grows by this much for each second between the segments' mean times, since an electrode's impedance drifts
# by some per cent in minutes.
_DRIFT_PER_S = 0.001
# The drift adds at most this share, however far apart the segments' mean times are.
_MOST_DRIFT = 0.06
# A notch filters every channel alike, but their artifacts' delays differ by some ms, and so its ringing by this share.
_UNLIKE_SHARE = 0.2
_UNEVEN_RESPONSE_UV = 0.1  # assumed: how much a response differs between the mastoids
_LEAST_VARIANCE_UV2 = 1e-10  # keeps a recording without noise solvable


@dataclass(frozen=True, eq=False)
class Phasors:
    """One stimulus's segments. A row is a channel or the pooled one."""

    frequencies_hz: tuple[float, ...]
    values_uv: Complexes
    """(readouts, rows, segments): against the phase of each segment's own pulses."""
    variances_uv2: Floats
    """The same shape: of the noise, and of any hum."""
    fit_variances_uv2: Floats
    """(rows,): the error that the decays leave, if they hold."""
    decays_hold: Flags
    """(rows,): whether the fitted decays can be trusted to describe each row's tail."""
    pool_weights: Floats
    """(channels,): each channel's weight in the pooled channel."""
    mastoids: tuple[int, int] | None
    """The rows of ipsi and contra, where both are sound."""
    apart_s: float
    """The most that the segments' mean times differ by."""

    @cached_property
    def seen_uv2(self) -> Floats:
        """(readouts, rows): the mean square over the segments, weighted by their precisions."""
        precisions = 1 / (self.variances_uv2 + _LEAST_VARIANCE_UV2)
        return np.asarray(np.vecdot(precisions, np.abs(self.values_uv) ** 2) / precisions.sum(axis=2))


@dataclass(frozen=True, eq=False)
class Parted:
    """Each array is (rows,) or (rows, segments)."""

    log_odds: Floats
    """Of a late response against artifact alone."""
    amplitude_uv: Floats
    noise_uv: Floats
    latency_ms: Floats
    ruled_out_uv: Floats
    readouts: Flags
    """(readouts, rows): true for the readout from which each row's estimates were taken."""
    response_uv: Complexes
    """One phasor, turned by the delay."""
    cleaned_uv: Complexes
    """Each segment's own phasor, less the artifact."""
    artifact_variances_uv2: Floats
    """The variance of the artifact that was subtracted to give `cleaned_uv`."""


@lru_cache(maxsize=64)
def _delays(frequencies_hz: tuple[float, ...]) -> tuple[Floats, Complexes, Floats]:
    """The neural delays in ms, (delays,); how each turns a phasor, (frequencies, delays); and their prior."""
    fast = min(frequencies_hz) >= BRAINSTEM_FROM_HZ
    (first_ms, last_ms), usual_ms = (
        (_BRAINSTEM_MS, _USUAL_BRAINSTEM_MS) if fast else (_CORTEX_MS, _USUAL_CORTEX_MS)
    )
    delays_ms = np.linspace(first_ms, last_ms, _DELAYS_TRIED)
    prior = np.where((usual_ms[0] <= delays_ms) & (delays_ms <= usual_ms[1]), 1, _UNUSUAL_WEIGHT)
    return delays_ms, np.exp(-2j * np.pi * np.outer(frequencies_hz, delays_ms) / 1000), prior / prior.sum()


def drift_share(apart_s: float) -> float:
    """By how much the artifact may differ between segments whose mean times are this far apart."""
    return _ROUGH_SHARE + min(_MOST_DRIFT, _DRIFT_PER_S * apart_s)


def _short(phasors: Phasors) -> Complexes:
    """(segments, segments): the covariance of an artifact of 1 µV, with what differs between the segments."""
    rough = drift_share(phasors.apart_s)
    return np.asarray(
        short_covariance(phasors.frequencies_hz)
        + (rough / _OVER_SEEN) ** 2 * np.eye(len(phasors.frequencies_hz))
    )


def _notch_ringing(phasors: Phasors, notch_hz: float | None) -> tuple[Complexes, Complexes]:
    """What any notch adds: its mean in µV, (rows, segments), and its covariance, (rows, segments, segments).

    It rings at the modulation frequency itself, so no readout lessens what it makes of the whole artifact. But ipsi
    minus contra holds much artifact and little response, and so shows how much it rings.
    """
    whole_uv, seen_uv2 = phasors.values_uv[WHOLE], phasors.seen_uv2[WHOLE]
    prior = _OVER_SEEN**2 * notch_covariance(phasors.frequencies_hz, notch_hz)  # for an artifact of 1 µV
    if not phasors.mastoids:
        return np.zeros_like(whole_uv), np.multiply.outer(seen_uv2, prior)
    ipsi, contra = phasors.mastoids
    difference_uv = whole_uv[ipsi] - whole_uv[contra]
    noise_uv2 = phasors.variances_uv2[WHOLE, [ipsi, contra]].sum(axis=0) + _UNEVEN_RESPONSE_UV**2
    size_uv = difference_uv.mean()
    others_uv2 = _OVER_SEEN**2 * np.mean(np.abs(difference_uv) ** 2) * _short(phasors) + np.diag(noise_uv2)
    gain = size_uv.conjugate() * prior @ np.linalg.inv(others_uv2 + abs(size_uv) ** 2 * prior)
    ringing = gain @ difference_uv  # (segments,): the posterior mean, for an artifact of 1 µV
    posterior = prior - size_uv * gain @ prior  # (segments, segments): the posterior covariance
    unlike = _UNLIKE_SHARE**2 * (posterior + np.outer(ringing, ringing.conj()))
    return np.outer(whole_uv.mean(axis=1), ringing), np.multiply.outer(seen_uv2, posterior + unlike)


def _artifact_covariances_uv2(phasors: Phasors, notched_uv2: Complexes) -> Complexes:
    """(shares, readouts, rows, segments, segments), with a notch's `notched_uv2` (rows, segments, segments)."""
    seen_uv2, short = phasors.seen_uv2, _short(phasors)
    plain_uv2, channels = np.maximum(seen_uv2[WHOLE], seen_uv2[BETWEEN]), len(phasors.pool_weights)
    # The pooled channel's parts may cancel too.
    plain_uv2[channels:] = (phasors.pool_weights @ np.sqrt(plain_uv2[:channels])) ** 2
    sizes_uv2 = (_OVER_SEEN**2 * seen_uv2 + _OF_PLAIN**2 * plain_uv2)[..., None, None]
    covariances_uv2: Complexes = np.multiply.outer(_SHARES**2, sizes_uv2 * short + notched_uv2)
    covariances_uv2[:, FITTED] += phasors.fit_variances_uv2[:, None, None] * short
    return covariances_uv2


def part(phasors: Phasors, pulsed: bool, notch_hz: float | None, boundary: float) -> Parted:
    """`boundary` is the sequential T² that `ruled_out_uv` is taken at."""
    delays_ms, turns, prior = _delays(phasors.frequencies_hz)
    ringing_uv, notched_uv2 = _notch_ringing(phasors, notch_hz)
    artifact_uv2 = _artifact_covariances_uv2(phasors, notched_uv2) * pulsed
    noise_uv2 = (phasors.variances_uv2 + _LEAST_VARIANCE_UV2)[..., None] * np.eye(len(turns))
    values_uv = phasors.values_uv - np.multiply.outer(_SHARES * pulsed, ringing_uv)[:, None]
    inverse = np.linalg.inv(artifact_uv2 + noise_uv2)
    # What isn't put down to artifact is response, even where that is larger than the papers' responses.
    response_uv2 = np.maximum(RESPONSE_SD_UV**2, np.multiply.outer(1 - _SHARES, phasors.seen_uv2))
    fits = LateResponse(values_uv, artifact_uv2, inverse, turns, prior, response_uv2[..., None])

    # The evidence is from the most informative readout, chosen by its precision and not by the response it shows.
    rows = np.arange(values_uv.shape[2])
    most_informative = -1, (fits.information[-1] @ prior).argmax(axis=0), rows
    strict = LateResponse(
        values_uv[most_informative], artifact_uv2[most_informative], inverse[most_informative], turns, prior
    )

    trusted = (np.arange(len(phasors.values_uv)) == FITTED)[:, None] & phasors.decays_hold
    log_weights = fits.log_likelihood() + np.log(np.where(trusted, *_PRIORS[:, :, None, None]))
    weights = np.exp(log_weights - log_weights.max(axis=0))
    weights /= weights.sum(axis=0)  # (shares, readouts, rows)
    responses_uv, cleaned_uv, variances_uv2 = fits.parted()
    cleaned_uv, variances_uv2 = _mixed(weights[..., None], cleaned_uv, variances_uv2)
    precisions = (1 / (variances_uv2 + phasors.variances_uv2 + _LEAST_VARIANCE_UV2)).sum(axis=2)
    best = precisions.argmax(axis=0), rows
    sizes_uv, errors_uv = fits.size_uv()
    amplitude_uv, size_variances_uv2 = _mixed(weights, sizes_uv, errors_uv**2)
    return Parted(
        log_odds=strict.log_odds(),
        amplitude_uv=amplitude_uv[best].real,
        noise_uv=np.sqrt(size_variances_uv2[best]),
        latency_ms=(weights * (fits.posterior @ delays_ms)).sum(axis=0)[best],
        ruled_out_uv=strict.ruled_out_uv(boundary / 2),  # a complex chi-square is half a real one
        readouts=np.arange(len(precisions))[:, None] == best[0],
        response_uv=(weights[..., None] * responses_uv).sum(axis=0)[best],
        cleaned_uv=cleaned_uv[best],
        artifact_variances_uv2=variances_uv2[best],
    )


def _mixed(weights: Floats, means: Complexes | Floats, variances: Floats) -> tuple[Complexes, Floats]:
    """The mean and the variance of a mixture, along the first axis."""
    mean = (weights * means).sum(axis=0)
    return mean, (weights * (variances + np.abs(means - mean) ** 2)).sum(axis=0)
