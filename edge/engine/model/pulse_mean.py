"""Puts the average pulse of one channel, or of both mastoids, before the model.

The means come in the coordinates of a wave space, where noise is white and no decay or locked hum can show. So decays
and hum need no prior here, and the rivals are whatever else a pulse or a sound can leave.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import ROUNDING, TINY, Floats
from edge.engine.artifact.wave_prior import wave_shapes
from edge.engine.epochs.grid import LagGrid, per_grid
from edge.engine.model import brainstem, evidence, scalp
from edge.engine.model.evidence import Weighing
from edge.engine.model.learnt import TRUST, Lesson
from edge.engine.model.sources import (
    SIZE_STEP,
    Response,
    Rival,
    Rivals,
    SecondRival,
    gather,
    leading,
    leading_mix,
    shapes_of,
)

RINGING = "ringing"
FADING = "fading artifact"
LASTING = "lasting artifact"
FACIAL = "facial muscle"
POST_AURICULAR = "post-auricular muscle"
PEDESTAL = "pedestal"
SEEN_BEFORE = "artifact seen before"

# The height of wave V's peak, from an eABR just above threshold to more than the largest in the papers.
_EABR_SIZES_UV = 0.1 * SIZE_STEP ** np.arange(5)
# After a sound there is one more size at each end, since an ABR is followed to its threshold, and in animals too.
_ABR_SIZES_UV = 0.1 * SIZE_STEP ** np.arange(-1, 6)
# After a sound the waves come this much later than after a pulse. The first delay is a rodent's, and the others are a
# person's for a loud and a faint click.
_EAR_DELAYS_MS = (0.0, 1.6, 3.2)
# Assumed: an eABR also holds any smooth waves, with this share of its height as their RMS.
_ANY_WAVES_SHARE = 0.08
# These hold nearly all the variance of an eABR's form. A sound's response keeps every shape.
_EABR_SHAPES = 16
# The mastoids may differ in only so many of those, or the response could stand in for a one-sided artifact.
_UNSHARED_SHAPES = 3

# What controls leave of an artifact depends on each channel's own error, so its pattern is far less certain.
_SURPRISE_AFTER_CONTROLS = 0.1
_SECOND_SHAPES = 26  # of a second rival's form, which are as many as the sharper forms need
_SECOND_SIZES_UV = 0.1 * SIZE_STEP ** np.arange(6)  # the sizes at which it could be taken for a response

# The rivals are tried only once a response is this much likelier than noise, as a logarithm.
_WORTH_WEIGHING = 2.0
# A second rival can only lower the evidence, so it isn't tried while that is under what the largest alpha needs.
_WORTH_A_SECOND = 1.5
# No prior has an artifact's fine detail right, so a strong "response" could win by patching a rival's errors. One
# with a larger chi-square than this is therefore weighed as if more noise had brought it down to this.
_MOST_CHI_SQUARE = 100.0
# A response that needs no rival beside it patches nothing, so it may be this much clearer.
_MOST_UNAIDED_CHI_SQUARE = 400.0
# A rival is worth a warning from this share of the response's size. A smaller one is usually no more than the way in
# which a very clear response departs from its prior. Tuned.
_LARGE_RIVAL_SHARE = 0.33


class PulseMean(NamedTuple):
    """One channel's average pulse, or that of ipsi and contra."""

    values: Floats
    """(axes, coordinates): the average pulse in the wave space's coordinates. An axis is one channel."""
    covariance: Floats
    """(axes, axes): of its noise, in any one coordinate."""
    pulse_pattern: Floats
    """(axes,): what each axis shows of the pulse itself."""
    controls_subtracted: bool


class _Forms(NamedTuple):
    """In the bins of one grid, at a size of 1 µV. Each form is (bins, shapes)."""

    responses: list[Floats]
    rivals: list[Rival]
    seconds: list[Floats]
    log_odds: Floats | float = 0.0
    """As in `Response`."""


class PulseModel:
    """The priors in the coordinates of one wave space."""

    def __init__(
        self, grid: LagGrid, transform: Floats, may_have_pedestal: bool, lesson: Lesson | None
    ) -> None:
        """`transform` is (coordinates, bins)."""
        forms = _pulse_forms(grid) if grid.pulsed else _sound_forms(grid, may_have_pedestal)
        if lesson:
            forms = _with_lesson(forms, grid, lesson)
        self._grid, self._transform, self._lesson = grid, transform, lesson
        self._sizes_uv = _EABR_SIZES_UV if grid.pulsed else _ABR_SIZES_UV
        shapes = _EABR_SHAPES if grid.pulsed else len(transform)
        self._shapes_in_bins = np.array(
            [form @ leading_mix(transform @ form, shapes) for form in forms.responses]
        )
        """(forms, bins, shapes): the leading shapes of each form of the response, in the grid's bins."""
        self._shapes = transform @ self._shapes_in_bins
        """(forms, coordinates, shapes), on one channel."""
        self._forms = forms

    @cached_property
    def _rivals(self) -> Rivals:
        """These take long to gather, and aren't needed while nothing stands above the noise."""
        return gather(
            [
                each._replace(forms=[self._transform @ form for form in each.forms])
                for each in self._forms.rivals
            ]
        )

    @cached_property
    def _second_shapes(self) -> Floats:
        """(forms, coordinates, shapes), on one channel."""
        return np.array([leading(self._transform @ form, _SECOND_SHAPES) for form in self._forms.seconds])

    def weigh(self, mean: PulseMean) -> Weighing | None:
        """None where nothing like a response stands above the noise. The response is given in the mean's own axes."""
        whitener = _whitener(mean)
        if not (found := self._weigh_whitened(mean, whitener, with_second=False)):
            return None
        chi_square = float(np.vdot(found.response, found.response))
        log_evidence = found.log_evidence
        if log_evidence > _WORTH_A_SECOND or chi_square > _MOST_CHI_SQUARE:
            aided = self._weigh_whitened(mean, whitener * min(1, _MOST_CHI_SQUARE / chi_square) ** 0.5)
            log_evidence = aided.log_evidence if aided else 0.0
        return found._replace(log_evidence=log_evidence, response=np.linalg.solve(whitener, found.response))

    def weigh_unaided(self, mean: PulseMean, found: Weighing) -> Weighing:
        """Weigh a very clear response again, under the higher limit on clarity that holds for unaided evidence.

        `found` is what `weigh` gave. It comes back with the larger of the two log evidences.
        """
        whitener = _whitener(mean)
        chi_square = float(np.sum((whitener @ found.response) ** 2))
        if chi_square <= _MOST_CHI_SQUARE:
            return found
        unaided = self._weigh_whitened(mean, whitener * min(1, _MOST_UNAIDED_CHI_SQUARE / chi_square) ** 0.5)
        log_evidence = unaided.log_evidence_unaided if unaided else 0.0
        return found._replace(log_evidence=max(found.log_evidence, log_evidence))

    def largest_wave_v_uv(self, values: Floats, noise_sds: Floats, epochs: int, alpha: float) -> Floats:
        """(rows,): the largest wave V that means of so many epochs, (rows, coordinates), leave possible.

        `noise_sds` is (rows,). Each shape's size is fitted by least squares. Its error ever passes the boundary with a
        chance of at most `alpha`, by Ville's inequality for a Gaussian bet as wide as one epoch's noise.
        """
        shapes = self._transform @ _lone_wave_vs(self._grid)  # (coordinates, shapes)
        lengths = np.linalg.norm(shapes, axis=0) + TINY  # (shapes,)
        boundary = np.sqrt((1 + 1 / epochs) * (np.log(1 + epochs) - 2 * np.log(alpha)))
        along = np.abs(values @ shapes) / lengths  # (rows, shapes)
        return np.asarray(((along + boundary * noise_sds[:, None]) / lengths).max(axis=1))

    def lesson(self, mean: PulseMean, found: Weighing) -> Lesson:
        """What later segments can learn from a mean in which `weigh` found a response."""
        form, weights_uv, covariance_uv2 = evidence.likeliest_response(found.products[0], self._sizes_uv)
        shapes = self._shapes_in_bins[form]  # (bins, shapes): the part that both mastoids share
        shared = slice(shapes.shape[1])
        leftover = mean.values - found.response  # (axes, coordinates)
        return Lesson(
            lags_ms=self._grid.lags_ms,
            waves_uv=shapes @ weights_uv[shared],
            errors_uv=shapes @ shapes_of(covariance_uv2[shared, shared]),
            chi_square=float(np.sum((_whitener(mean) @ found.response) ** 2)),
            leftover_uv=np.linalg.lstsq(self._transform, leftover.T)[0],
            leftover_pattern=np.linalg.eigh(leftover @ leftover.T)[1][:, -1],
            chance_of_a_rival=1 - found.chance_of_no_rival,
        )

    def _weigh_whitened(self, mean: PulseMean, whitener: Floats, with_second: bool = True) -> Weighing | None:
        """`whitener` (axes, axes) makes the noise independent, and of unit variance."""
        values = whitener @ mean.values
        response = Response(
            scalp.alike(whitener, self._shapes, _UNSHARED_SHAPES), self._sizes_uv, self._forms.log_odds
        )
        if evidence.against_noise(values, response) < _WORTH_WEIGHING:
            return None
        gain = float(np.linalg.det(whitener)) ** (1 / len(whitener))
        patterns = scalp.ONE_CHANNEL
        second_patterns: tuple[Floats, Floats] = np.ones((1, 1)), np.zeros(1)
        if len(whitener) == 2:
            like_the_pulse = scalp.like(mean.pulse_pattern)
            if mean.controls_subtracted:
                like_the_pulse = like_the_pulse._replace(surprise=_SURPRISE_AFTER_CONTROLS)
            elsewhere = {POST_AURICULAR: scalp.BEHIND_BOTH_EARS}
            if self._lesson and len(self._lesson.leftover_pattern) == 2:
                elsewhere[SEEN_BEFORE] = scalp.like(self._lesson.leftover_pattern)
            expected = [elsewhere.get(name, like_the_pulse) for name in self._rivals.names]
            patterns, second_patterns = (
                scalp.two_channels(values, whitener, expected),
                scalp.coarse(like_the_pulse),
            )
        second = (
            self._second(whitener, *second_patterns) if with_second and len(self._second_shapes) else None
        )
        return evidence.weigh(values, response, self._rivals, gain, patterns, second)

    def _second(self, whitener: Floats, patterns: Floats, log_chances: Floats) -> SecondRival:
        """Each form with each of `patterns` (patterns, axes), whose `log_chances` are (patterns,)."""
        forms = np.concatenate(
            [scalp.on_axes(whitener @ pattern, self._second_shapes) for pattern in patterns]
        )
        count = len(self._second_shapes)
        log_priors = np.repeat(log_chances, count) - np.log(count * len(_SECOND_SIZES_UV))
        return SecondRival(forms, _SECOND_SIZES_UV, log_priors)


def has_a_large_rival(mean: PulseMean, found: Weighing) -> bool:
    """Whether a rival clearly lies beside the response that was `found`, and is large enough to bias it."""
    whitener = _whitener(mean)
    response, leftover = whitener @ found.response, whitener @ (mean.values - found.response)
    beyond_noise = np.sum(leftover**2) - leftover.size
    return bool(found.needs_a_rival and beyond_noise > _LARGE_RIVAL_SHARE**2 * np.sum(response**2))


def _whitener(mean: PulseMean) -> Floats:
    """(axes, axes): it makes the noise independent, and of unit variance."""
    least = TINY + ROUNDING * mean.covariance.trace()
    return np.asarray(np.linalg.inv(np.linalg.cholesky(mean.covariance + least * np.eye(len(mean.values)))))


@per_grid
def _pulse_forms(grid: LagGrid) -> _Forms:
    times_ms, any_waves = _times_ms(grid), wave_shapes(grid)
    since_burst_ms = times_ms - grid.burst_ms
    fading = _binned(grid, brainstem.fading_artifacts(since_burst_ms))
    lasting = _binned(grid, brainstem.lasting_artifacts(times_ms, min(grid.period_ms, brainstem.LAST_MS)))
    rivals = [
        Rival(RINGING, _binned(grid, brainstem.ringing(since_burst_ms))),
        Rival(FADING, fading),
        Rival(LASTING, lasting),
        Rival(FACIAL, _binned(grid, brainstem.facial_muscles(times_ms))),
        Rival(
            POST_AURICULAR, _binned(grid, brainstem.post_auricular_muscles(times_ms, interval_is_known=True))
        ),
    ]
    # A burst's waves may come from its start or from its middle.
    return _Forms(_responses(grid, {0.0, grid.burst_ms / 2}, any_waves), rivals, fading + lasting)


@per_grid
def _lone_wave_vs(grid: LagGrid) -> Floats:
    """(bins, shapes): wave V and its trough at each latency and width, 1 from peak to trough before binning."""
    return _binned(grid, [brainstem.lone_wave_vs(_times_ms(grid), grid.burst_ms / 2)])[0]


@per_grid
def _sound_forms(grid: LagGrid, may_have_pedestal: bool) -> _Forms:
    """Waves differ by species and by level, so any smooth waves are one more form of the response."""
    times_ms, any_waves = _times_ms(grid), wave_shapes(grid)
    muscles = brainstem.post_auricular_muscles(times_ms, interval_is_known=False)
    rivals = [Rival(POST_AURICULAR, _binned(grid, muscles))]
    if may_have_pedestal:
        pedestals = brainstem.pedestals(times_ms, min(float(grid.edges_ms[-1]), brainstem.LAST_MS))
        rivals.append(Rival(PEDESTAL, _binned(grid, pedestals)))
    every_other_latency = _responses(grid, set(_EAR_DELAYS_MS), any_waves)[::2]
    return _Forms([*every_other_latency, any_waves], rivals, [])


def _with_lesson(forms: _Forms, grid: LagGrid, lesson: Lesson) -> _Forms:
    """The listener's own waves are more forms of the response, and what lay beside them is one more rival."""
    own_forms, own_chances = lesson.responses(grid, _EABR_SIZES_UV)
    usual = np.ones((len(forms.responses), len(_EABR_SIZES_UV)))
    chances = np.vstack([(1 - TRUST) * usual / usual.size, TRUST * own_chances])  # (forms, sizes)
    rivals = [each._replace(chance=(1 - TRUST) * each.chance) for each in forms.rivals]
    rivals.append(Rival(SEEN_BEFORE, [lesson.rival(grid)], chance=TRUST * lesson.chance_of_a_rival + TINY))
    return _Forms(forms.responses + own_forms, rivals, forms.seconds, np.log(chances * chances.size + TINY))


def _responses(grid: LagGrid, delays_ms: set[float], any_waves: Floats) -> list[Floats]:
    eabrs = [form for delay_ms in sorted(delays_ms) for form in brainstem.eabrs(_times_ms(grid) - delay_ms)]
    return [np.hstack([form, _ANY_WAVES_SHARE * any_waves]) for form in _binned(grid, eabrs)]


def _times_ms(grid: LagGrid) -> Floats:
    """(times,): at which the forms are shaped, before they are binned as the signal is."""
    last_ms = brainstem.LAST_MS + grid.burst_ms
    return np.arange(0, last_ms if grid.pulsed else min(last_ms, grid.period_ms), brainstem.STEP_MS)


def _binned(grid: LagGrid, forms: list[Floats]) -> list[Floats]:
    """From (times, shapes) to (bins, shapes): each bin's mean of a shape, with what earlier pulses add to it."""
    lags_ms, half_ms = _times_ms(grid) % grid.period_ms, brainstem.STEP_MS / 2
    starts_ms, stops_ms = grid.edges_ms[:-1, None], grid.edges_ms[1:, None]
    overlaps_ms = np.minimum(stops_ms, lags_ms + half_ms) - np.maximum(starts_ms, lags_ms - half_ms)
    binning = np.maximum(overlaps_ms, 0) / grid.widths_ms[:, None]
    return [binning @ form for form in forms]
