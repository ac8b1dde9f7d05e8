"""Weighs a sound's eASSR against a processor's pedestal, on any number of channels.

Every source has one scalp pattern and one *course*, which is its phasors across the modulation frequencies. So a few
courses span all that stands above the noise. The latest of them is put before the model. The others may be pedestals
that have leaked into it, so any real multiple of them is allowed for, under every explanation.
"""

from typing import NamedTuple

import numpy as np

from edge.engine.arrays import TINY, Complexes, Floats
from edge.engine.model import evidence, phasors, scalp
from edge.engine.model.evidence import Weighing
from edge.engine.model.phasors import (
    PEDESTAL_MS,
    RESPONSE_SIZES_UV,
    Design,
    as_real,
    echoes_of,
    pedestal_shapes,
    turns_of,
)
from edge.engine.model.sources import Response, Rival, gather

LATE_PEDESTAL = "pedestal after an early trigger"

# A response must be this much later than the latest pedestal, whose echoes spread by about as much.
_CLEAR_MS = 4.0
_LEAST_UV = 0.05  # a smaller pedestal is lost in the noise of any recording
_MOST_UV = 300.0  # three times the largest that is reported
_LAGS_MS = np.arange(24.0, 73.0, 24.0)  # a sound card's latency, in steps that `PEDESTAL_MS` fills
_SEARCHED_MS = np.arange(-40.0, 150.0)  # group delays, for a trigger that is somewhat late or very early
# A pedestal's delay beyond this is put down to the trigger. A second processor may then still be 11 ms slower.
_LONGEST_OWN_MS = 13.0
# A course under this share of the largest may be only a remainder, whose delay means nothing.
_CLEAR_SHARE = 0.2
_LARGEST_RESPONSE_UV = 2.5  # on any channel. The papers' eASSRs span 0.10 to 1.52 µV (Gransier 2020).
# A pattern is alike on the mastoids if their mean holds this share of its power. The far mastoid then has 0.6 of
# the near one's, which is a margin over the half that one implant gives at most.
_ALIKE_SHARE = 0.94
MOST_COURSES = 4  # two for each of two processors
_MOST_AXES = 12  # the smoothest of a cap's. Further ones would add mostly noise.
# Noise passes the usual edge of its singular values by this much once in some hundred looks.
_NOISE_MARGIN = 1.0
_LEAST_KEPT_SHARE = 0.1  # of a course's length, where noise could have made all of it
_EARLY_SHARE = 0.1  # a direction counts as early if the echoes have this share of their mean power along it
# The response's scalp pattern is alike on all channels, but for one of these shares that is merely smooth.
_UNLIKE_SHARES = np.array([0.1, 0.3, 1.0])
# Assumed: of the difference that any two such channels have, the mastoids keep this share.
_MASTOIDS_APART = 0.15


class ScalpMean(NamedTuple):
    """One stimulus's phasors, on axes whose noise is independent and equally large."""

    values: Complexes
    """(axes, frequencies)."""
    noise: Floats
    """(frequencies,): the standard deviation of a real or an imaginary part, on every axis."""
    mixing_uv: Floats
    """(channels, axes): what a value of 1 on each axis is on each channel."""
    mastoids: tuple[int, int] | None


class Doubts(NamedTuple):
    """What the plan leaves open."""

    timing: bool
    """Whether the sound may come long after its trigger, so that a pedestal has a response's delay."""
    sides: bool
    """Whether a pedestal may be alike on both sides of the head, as with two implants."""


class Weighed(NamedTuple):
    """What the model makes of the latest course."""

    weighing: Weighing
    delay_chances: Floats
    """(delays,): of each of the response's delays, given that there is a response."""
    lag_ms: float
    """By how much everything is later than the trigger says, as the pedestal's own delay shows."""
    size: float
    """The fitted response's RMS over the frequencies, in the units of `ScalpMean.values`."""


class _Courses(NamedTuple):
    """What stands above the noise. A course has a length of 1 in the whitened coordinates."""

    by_lateness: Floats
    """(courses, coordinates): orthonormal, from the earliest to the latest."""
    lengths: Floats
    """(courses,): of each, on the axis that shows it without the others."""
    strongest: Floats
    """(coordinates,): the mixture of them that the scalp holds most of."""
    strongest_length: float


def weigh(design: Design, mean: ScalpMean, doubts: Doubts) -> Weighed:
    """Weigh the latest course that the scalp holds."""
    scales = np.tile(1 / mean.noise, 2)  # (coordinates,)
    white = np.hstack([mean.values.real, mean.values.imag]) * scales  # (axes, coordinates)
    smoothest = np.linalg.eigh(response_patterns(mean).sum(axis=0))[1][:, -_MOST_AXES:]
    courses = _courses(design, smoothest.T @ white, scales)
    others, latest = courses.by_lateness[:-1], courses.by_lateness[-1]

    # (channels,): the strongest course's RMS, with its sign.
    strongest_uv = mean.mixing_uv @ white @ courses.strongest * _rms(courses.strongest / scales)
    shown_ms = _lag_ms(design, courses, scales, np.abs(strongest_uv).max(), doubts)
    lag_ms = shown_ms or 0.0

    def as_seen(lag_ms: float) -> Floats:
        """(coordinates, coordinates): delays a source, whitens it, and takes off what the other courses could be."""
        late = scales[:, None] * as_real(np.diag(turns_of(design, np.array([lag_ms]))[:, 0]))
        return np.asarray(late - others.T @ others @ late)

    seen, shapes = as_seen(lag_ms), pedestal_shapes(design)
    forms: list[Floats] = [seen @ each for each in shapes]
    rivals = [Rival(phasors.PEDESTAL, forms, _LEAST_UV, _MOST_UV, chance=1 / 2)]
    if shown_ms is None and doubts.timing and (doubts.sides or not _is_alike(strongest_uv, mean.mastoids)):
        forms = [late @ each for late in map(as_seen, _LAGS_MS) for each in shapes]
        rivals.append(Rival(LATE_PEDESTAL, forms, _LEAST_UV, _MOST_UV, chance=TINY))

    # A source's size is that on the channel where the latest course is largest.
    along = white @ latest  # (axes,)
    gain = float(np.linalg.norm(along) / (np.abs(mean.mixing_uv @ along).max() + TINY))
    delays_ms, forms_uv = phasors.response_forms(design)
    # A response that is as early as a pedestal could only stand in for a second one.
    odds = np.where(delays_ms > PEDESTAL_MS[-1] + _CLEAR_MS, 1.0, TINY)[:, None]
    response = Response(gain * (seen @ forms_uv)[:, None], RESPONSE_SIZES_UV, np.log(odds / odds.mean()))
    values = courses.lengths[-1] * latest[None]
    found = evidence.weigh(
        values, response, gather(rivals), gain, scalp.ONE_CHANNEL, None, phasors.MOST_TRIED
    )
    chances = evidence.posterior(found, RESPONSE_SIZES_UV).chances.sum(axis=(0, 2)) * odds[:, 0] + TINY
    return Weighed(found, chances / chances.sum(), lag_ms, _rms(found.response[0] / scales))


def response_patterns(mean: ScalpMean) -> Floats:
    """(spreads, axes, axes): the covariance of the scalp pattern of a response of 1 µV.

    There is one for each of `_UNLIKE_SHARES`, and the last is as uneven as the noise. The engine knows no electrode's
    position, but channels that share much of their noise are neighbours.
    """
    noise_uv2 = mean.mixing_uv @ mean.mixing_uv.T  # (channels, channels)
    sds_uv = np.sqrt(noise_uv2.diagonal())
    # A channel that is quiet lies near the reference, but one that is noisy has no more of the response.
    like_noise = noise_uv2 / np.outer(*[np.maximum(sds_uv, np.median(sds_uv))] * 2)
    smooth = like_noise @ like_noise  # a response is smoother over the scalp than the noise is
    smooth /= smooth.diagonal().mean()
    shares = _UNLIKE_SHARES[:, None, None] ** 2
    to_axes = np.linalg.pinv(mean.mixing_uv)  # (axes, channels)
    if mean.mastoids:
        pair = list(mean.mastoids)
        shared = to_axes[:, pair].mean(axis=1, keepdims=True)
        to_axes[:, pair] = shared + _MASTOIDS_APART * (to_axes[:, pair] - shared)
    return np.asarray(to_axes @ np.vstack([1 - shares + shares * smooth, like_noise[None]]) @ to_axes.T)


def count_above_noise(singular_values: Floats, rows: int, columns: int) -> int:
    """How many singular values are too large for noise with a variance of 1 in each entry. At least one counts."""
    taken = np.arange(len(singular_values))  # each larger one takes a row and a column with it
    edges = np.sqrt(rows - taken) + np.sqrt(columns - taken) + _NOISE_MARGIN
    return max(1, int(np.cumprod(singular_values > edges).sum()))


def _courses(design: Design, white: Floats, scales: Floats) -> _Courses:
    """Those of `white` (axes, coordinates), which `scales` (coordinates,) have whitened."""
    axes, coordinates = white.shape
    _, lengths, courses = np.linalg.svd(white, full_matrices=False)
    # Two coordinates for each course leave the last one enough to show a delay.
    count = min(count_above_noise(lengths, axes, coordinates), MOST_COURSES, coordinates // 2)
    lengths, courses = lengths[:count] + TINY, courses[:count]
    # An axis that was chosen from many has gathered their noise. This takes that off, with one standard deviation more.
    spare = axes - count
    lengths *= np.maximum(1 - (spare + np.sqrt(spare * coordinates)) / lengths**2, _LEAST_KEPT_SHARE)

    early = scales[:, None] * as_real(echoes_of(design)) * scales
    lateness = np.linalg.inv(np.eye(coordinates) + early / (_EARLY_SHARE * early.diagonal().mean()))
    # Noise looks late, so its share is taken off. Otherwise the weakest course would always be the latest.
    of_noise = np.diag(lateness.trace() / lengths**2)
    mixtures = np.linalg.eigh(courses @ lateness @ courses.T - of_noise)[1].T  # (courses, courses)
    return _Courses(
        mixtures @ courses, 1 / np.linalg.norm(mixtures / lengths, axis=1), courses[0], lengths[0]
    )


def _lag_ms(
    design: Design, courses: _Courses, scales: Floats, largest_uv: float, doubts: Doubts
) -> float | None:
    """By how much the sound lags its trigger, judged by a course that must be a pedestal. None if none must be.

    That is a course too large for a response, or else the earlier of two clear ones.
    """
    candidates = courses.strongest[None]
    if largest_uv <= _LARGEST_RESPONSE_UV:
        is_clear = courses.lengths >= _CLEAR_SHARE * courses.strongest_length
        if is_clear.sum() < 2:
            return None
        candidates = np.vstack([candidates, courses.by_lateness[is_clear]])
    real, imaginary = np.split(candidates / scales, 2, axis=1)
    fits = np.abs((real - 1j * imaginary) @ turns_of(design, _SEARCHED_MS))  # (candidates, delays)
    delay_ms = _SEARCHED_MS[fits.argmax(axis=1)].min()
    # Two courses that were mixed may seem earlier than either is, so only a large one can show a late trigger.
    shortest_ms = PEDESTAL_MS[0] if largest_uv > _LARGEST_RESPONSE_UV else -np.inf
    return float(
        delay_ms - np.clip(delay_ms, shortest_ms, _LONGEST_OWN_MS if doubts.timing else PEDESTAL_MS[-2])
    )


def _rms(course: Floats) -> float:
    """Over the frequencies, of the phasors whose parts are `course` (coordinates,)."""
    return float(np.sqrt(2 * np.mean(course**2)))


def _is_alike(pattern_uv: Floats, mastoids: tuple[int, int] | None) -> bool:
    """Whether a pattern, (channels,), is too even for one implant. Only the mastoids can show that."""
    if not mastoids:
        return False
    both_uv = pattern_uv[list(mastoids)]
    return bool(both_uv.mean() ** 2 > _ALIKE_SHARE * np.mean(both_uv**2))
