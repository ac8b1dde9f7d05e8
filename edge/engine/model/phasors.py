"""Puts an eASSR's phasors at several modulation frequencies before the model.

A response has one phasor and one delay, so its phase falls steadily with frequency. Each rival is a causal effect of
the stimulus that is over sooner, so its phase falls less. A coordinate is a phasor's real or imaginary part.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import TINY, Complexes, Floats
from edge.engine.artifact.short_memory import notch_covariance, short_covariance
from edge.engine.input.mains import MAINS_HZ
from edge.engine.model import evidence, scalp
from edge.engine.model.evidence import Weighing
from edge.engine.model.sources import SIZE_STEP, USUAL_CHANCE, Response, Rival, SecondRival, gather, shapes_of

SHORT = "artifact with a short memory"
NOTCHED = "artifact through a notch"
POST_AURICULAR = "post-auricular muscle"
PEDESTAL = "pedestal"

BRAINSTEM_FROM_HZ = 65.0  # between the cortex's 40 Hz and the brainstem's 80 to 100 Hz (Gransier 2021)
# The delays that are tried. The cortex's run from half of the papers' 40 ms up to N1 (Gransier 2020), and they crowd
# where most listeners' lie, which is their prior. The brainstem's lie around 15 ms (Gransier 2021).
_CORTEX_MS = np.concatenate([[22.0, 26.0], np.arange(30.0, 55.0, 1.5), [58.0, 65.0, 75.0, 90.0]])
_BRAINSTEM_MS = np.concatenate([[10.0], np.arange(12.0, 20.1, 1.0), [23.0, 28.0]])
RESPONSE_SIZES_UV = 0.2 * SIZE_STEP ** np.arange(
    4
)  # the papers' eASSRs span 0.10 to 1.52 µV, and an ear's can be larger
_TILT_SHARE = 0.3  # assumed: a response's size changes by this share from the lowest frequency to the highest
_USUAL_QUANTILES = (0.15, 0.5, 0.85)  # of those delays: a short, a middling and a long one
_WELL_ABOVE_NOISE = 25.0  # an amplitude over its noise that a long recording of a good response reaches
_PHASOR_SHAPES = 2  # a form's first shapes are its phasor's real and imaginary part

_LOBES_MS = np.array([11.5, 16.0])  # the post-auricular muscle's two, which have opposite signs
# Assumed: each departs by this share in size and in phase, as a filter may also make it.
_LOBE_DEPARTURE = 0.35
_POST_AURICULAR_MOST_UV = 7.0  # lobes of 20 µV, 100 times a second, hold less than this at any one frequency
# Beside an artifact, the muscle is tried at the sizes at which it could be taken for a response.
_MUSCLE_SIZES_UV = 0.2 * SIZE_STEP ** np.arange(-1, 4)
_MUSCLE_FAR_SHARES = np.array([0.6, 0.8, 1.0, 1.25, 1.67])  # assumed: one ear's is within twice the other's
# A processor's delay of 5 to 20 ms, with some ms more for its envelope detector and the amplifier's filters.
PEDESTAL_MS = np.arange(2.0, 24.1, 2.0)
# One pedestal's echoes lie around its delay with this standard deviation. Its size may then change by a quarter from
# 30 to 46 Hz, as the envelope detector and the gain control make it do.
_SPREAD_MS = 2.5
# A sound's edges, and what the sound before it left, move one phasor by about this share of the pedestal.
_ROUGH_SHARE = 0.015
# Assumed: the shares by which the phasors of several pedestals together may depart from a smooth course.
_OTHER_ROUGH_SHARES = (0.005, 0.01, 0.02, 0.05)
# Where the plan names a processor, they may also be as rough as this, as when each sound reaches other electrodes.
_UNRELATED_SHARES = (0.25, 1.0)
_ARTIFACT_CHANCE = 0.7  # pulses nearly always leave something
MOST_TRIED = 80  # there are few coordinates, so many rivals are likely, and each is cheap to try
# The artifact beneath the muscle is sought this many times. The first search corrects the muscle's fit, and the second
# uses that corrected fit.
_SEARCHES = 2


class Design(NamedTuple):
    """What is known of a stimulus before any phasor is."""

    frequencies_hz: tuple[float, ...]
    pulsed: bool
    notch_hz: float | None
    """As in the plan: 0 for none, and None where it isn't known."""
    drift_share: float
    """By how much the artifact may differ from one segment to another."""
    may_have_carriers: bool = False
    """Whether each sound may have a carrier of its own, as in many acoustic tests, and so a phase of its own."""


class PhasorMean(NamedTuple):
    """The phasors of one channel, or of ipsi and contra."""

    values_uv: Complexes
    """(axes, frequencies): the mean phasor at each modulation frequency. An axis is one channel."""
    covariance_uv2: Floats
    """(axes, axes): of the noise in a real or an imaginary part, where `spectrum` is 1."""
    spectrum: Floats
    """(frequencies,): each one's variance, relative to that."""
    pulse_pattern: Floats
    """(axes,): what each axis shows of the pulse itself."""


class Found(NamedTuple):
    """The response that a weighing implies."""

    amplitude_uv: float
    noise_uv: float
    """The length of the phasor's error."""
    latency_ms: float
    """NaN where the phases follow no one delay."""


def weigh(design: Design, mean: PhasorMean) -> Weighing:
    """Weigh one readout of a stimulus."""
    whitener = np.linalg.inv(np.linalg.cholesky(mean.covariance_uv2))
    scales = np.tile(mean.spectrum**-0.5, 2)[:, None]  # (coordinates, 1)
    values = whitener @ np.hstack([mean.values_uv.real, mean.values_uv.imag]) * scales.T
    shapes = response_forms(design)[1]
    response = Response(scalp.alike(whitener, scales * shapes, _PHASOR_SHAPES), RESPONSE_SIZES_UV)
    rivals = gather([each._replace(forms=[scales * form for form in each.forms]) for each in _rivals(design)])
    patterns = scalp.ONE_CHANNEL
    if len(whitener) == 2:
        expected = [
            scalp.BEHIND_BOTH_EARS if name == POST_AURICULAR else scalp.like(mean.pulse_pattern)
            for name in rivals.names
        ]
        patterns = scalp.two_channels(values, whitener, expected)
    gain = float(np.linalg.det(whitener)) ** (1 / len(whitener))
    second = _muscle_beside_an_artifact(design, whitener, scales) if design.pulsed else None
    return evidence.weigh(values, response, rivals, gain, patterns, second, MOST_TRIED)


def _muscle_beside_an_artifact(design: Design, whitener: Floats, scales: Floats) -> SecondRival:
    """Pulses nearly always leave an artifact, so without this a response would be the only way to explain the rest."""
    sides = [[1.0, share] for share in _MUSCLE_FAR_SHARES] if len(whitener) == 2 else [[1.0]]
    shapes = (scales * _muscle(design))[None]  # (1, coordinates, shapes)
    forms = np.concatenate([scalp.on_axes(whitener @ each, shapes) for each in sides])
    # The brainstem has the muscle's own delay, so any head start in the odds would alone decide between the two.
    chance = 1.0 if min(design.frequencies_hz) >= BRAINSTEM_FROM_HZ else USUAL_CHANCE
    log_priors = np.full(len(forms), np.log(chance / (len(forms) * len(_MUSCLE_SIZES_UV))))
    return SecondRival(forms, _MUSCLE_SIZES_UV, log_priors, MOST_TRIED, _SEARCHES)


def response_of(design: Design, weighing: Weighing) -> Found:
    """The posterior means of the amplitude and the delay, over every rival, delay and size."""
    chances, weights_uv, variances_uv2 = evidence.posterior(weighing, RESPONSE_SIZES_UV)
    delays_ms = response_forms(design)[0]
    by_delay = chances.sum(axis=(0, 2))[: len(delays_ms)]
    if by_delay.sum() > 1 / 2:
        latency_ms, shapes, phasors = float(by_delay @ delays_ms / by_delay.sum()), slice(_PHASOR_SHAPES), 1
        chances = chances[:, : len(delays_ms)] / by_delay.sum()
        weights_uv, variances_uv2 = weights_uv[:, : len(delays_ms)], variances_uv2[:, : len(delays_ms)]
    else:  # the sounds' phases are unrelated, so the amplitude is their RMS
        latency_ms, shapes, phasors = np.nan, slice(None), len(design.frequencies_hz)
    sizes_uv = np.sqrt(np.sum(weights_uv[..., shapes] ** 2, axis=3) / phasors)  # (rivals, forms, sizes)
    amplitude_uv = float(np.vdot(chances, sizes_uv))
    errors_uv2 = variances_uv2[..., shapes].sum(axis=3) / phasors + (sizes_uv - amplitude_uv) ** 2
    noise_uv = float(np.sqrt(np.vdot(chances, errors_uv2)))
    return Found(amplitude_uv, noise_uv, latency_ms)


@lru_cache(maxsize=64)
def can_tell(design: Design, alpha: float) -> bool:
    """Whether responses of every usual delay would pass at these frequencies, if they stood well above the noise."""
    delays_ms = response_forms(design)[0]
    noise_uv2 = (RESPONSE_SIZES_UV[1] / _WELL_ABOVE_NOISE) ** 2 * np.ones((1, 1))
    for turn in turns_of(design, np.quantile(delays_ms, _USUAL_QUANTILES)).T:
        found = weigh(
            design, PhasorMean(RESPONSE_SIZES_UV[1] * turn[None], noise_uv2, np.ones(len(turn)), np.ones(1))
        )
        if found.log_evidence < -np.log(alpha):
            return False
    return True


@lru_cache(maxsize=64)
def response_forms(design: Design) -> tuple[Floats, Floats]:
    """The delays in ms, (delays,), and the forms, (forms, coordinates, shapes)."""
    frequencies_hz = np.array(design.frequencies_hz)
    delays_ms = _BRAINSTEM_MS if frequencies_hz.min() >= BRAINSTEM_FROM_HZ else _CORTEX_MS
    tilt = tilt_of(design)
    forms = [
        np.hstack([as_real(turn[:, None]), as_real((tilt * turn)[:, None])])
        for turn in turns_of(design, delays_ms).T
    ]
    if design.may_have_carriers:  # a response with unrelated phases gets a fifth of the prior
        coordinates = 2 * len(frequencies_hz)
        forms = [np.pad(form, ((0, 0), (0, coordinates - form.shape[1]))) for form in forms]
        forms += [np.eye(coordinates)] * (len(forms) // 4)
    return delays_ms, np.array(forms)


@lru_cache(maxsize=64)
def _rivals(design: Design) -> list[Rival]:
    """Each form is (coordinates, shapes)."""

    def form(covariance: Complexes) -> Floats:
        """A complex Gaussian with this covariance, (frequencies, frequencies), and with the drift."""
        both = as_real(covariance + design.drift_share**2 * np.eye(len(covariance))) / 2
        return shapes_of(both)

    if not design.pulsed:
        return [Rival(PEDESTAL, pedestal_shapes(design), chance=1 / 2)]
    short = short_covariance(design.frequencies_hz)
    rivals = [Rival(SHORT, [form(short)], chance=_ARTIFACT_CHANCE)]
    if design.notch_hz != 0:
        centres_hz = [design.notch_hz] if design.notch_hz else MAINS_HZ
        notches = [notch_covariance(design.frequencies_hz, centre_hz) for centre_hz in centres_hz]
        rivals.append(Rival(NOTCHED, [form(short + notch) for notch in notches]))
    rivals.append(Rival(POST_AURICULAR, [_muscle(design)], most_uv=_POST_AURICULAR_MOST_UV))
    return rivals


@lru_cache(maxsize=64)
def pedestal_covariances(design: Design) -> Complexes:
    """(forms, frequencies, frequencies): of a pedestal of 1 µV. The forms are equally likely.

    Most have one delay, with or without a notch's ringing. The last few are any echoes at all, and may be rough.
    """
    apart_hz = np.subtract.outer(design.frequencies_hz, design.frequencies_hz)
    smooth = np.exp(-0.5 * (2 * np.pi * apart_hz * _SPREAD_MS / 1000) ** 2)
    plain = smooth + (_ROUGH_SHARE**2 + design.drift_share**2) * np.eye(len(smooth))
    notched = plain + notch_covariance(design.frequencies_hz, design.notch_hz)
    turns = turns_of(design, PEDESTAL_MS).T
    forms = [np.outer(turn, turn.conj()) * around for turn in turns for around in (plain, notched)]
    rough_shares = _OTHER_ROUGH_SHARES + (() if design.may_have_carriers else _UNRELATED_SHARES)
    forms += [echoes_of(design) + share**2 * np.eye(len(plain)) for share in rough_shares]
    return np.array(forms)


def echoes_of(design: Design) -> Complexes:
    """(frequencies, frequencies): the covariance of echoes at all of a processor's delays, 1 µV in all."""
    turns = turns_of(design, PEDESTAL_MS)
    return np.asarray(turns @ turns.conj().T / len(PEDESTAL_MS))


@lru_cache(maxsize=64)
def pedestal_shapes(design: Design) -> list[Floats]:
    """The pedestal's forms, each as (coordinates, shapes)."""
    return [shapes_of(as_real(each) / 2) for each in pedestal_covariances(design)]


@lru_cache(maxsize=64)
def _muscle(design: Design) -> Floats:
    """(coordinates, shapes): the post-auricular muscle's two opposite lobes, and each one's departure."""
    lobes = as_real(turns_of(design, _LOBES_MS))  # (coordinates, each lobe's real and then imaginary part)
    return np.column_stack([lobes[:, 0] - lobes[:, 1], _LOBE_DEPARTURE * lobes])


def tilt_of(design: Design) -> Floats:
    """(frequencies,): the usual departure of a response's size from its mean, as a share of that."""
    frequencies_hz = np.array(design.frequencies_hz)
    return np.asarray(
        _TILT_SHARE * (frequencies_hz - frequencies_hz.mean()) / (np.ptp(frequencies_hz) + TINY)
    )


def turns_of(design: Design, delays_ms: Floats) -> Complexes:
    """(frequencies, delays): what each delay does to a phasor."""
    return np.asarray(np.exp(-2j * np.pi * np.outer(design.frequencies_hz, delays_ms) / 1000))


def as_real(matrix: Complexes) -> Floats:
    """A complex matrix (rows, columns) as the real one that acts on real and then imaginary parts."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
