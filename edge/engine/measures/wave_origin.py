"""Whether the waves in one segment's average pulse are the brainstem's. Its eFFR and its eABR share the answer.

Where both mastoids are recorded, the model weighs the two together, and a channel is neural if it mostly shows the
response that was found. Otherwise each channel is weighed by itself, and so is the pooled channel.
"""

from typing import NamedTuple

import numpy as np

from edge.engine.arrays import TINY, Flags, Floats
from edge.engine.artifact.controls import Controls, is_control, no_controls
from edge.engine.artifact.group import ArtifactGroup
from edge.engine.artifact.wave_space import WaveSpace, wave_space
from edge.engine.epochs.health import ChannelHealth
from edge.engine.epochs.segment_epochs import SegmentEpochs
from edge.engine.measures import verdicts
from edge.engine.measures.verdicts import Verdict
from edge.engine.model import pulse_mean
from edge.engine.model.learnt import Lesson, Lessons
from edge.engine.model.pulse_mean import PulseMean, PulseModel
from edge.engine.model.standing import GROWTH, Standing
from edge.engine.statistics.pooling import shares_of_alpha
from edge.engine.steps import Steps

# Where an epoch brings no samples of its own noise, three differences of epochs are enough to learn the noise from.
_FEWEST_EPOCHS = 4
_FEWEST_SINGLE_STIMULI = 32  # where an epoch is one burst or click, this many still take only a second
# The first weighing waits until the noise's variance rests on this many independent values. One epoch usually gives
# that. Fast pulses behind a low-pass give far fewer, and a variance from so few is too often too small. Tuned.
_FEWEST_NOISE_VALUES = 28
_COORDINATES = 36  # the leading ones of the wave space, which hold all that a response can show
# The noise is measured in the leading ones alone. A poor electrode's has another spectrum, and these are what count.
_NOISE_COORDINATES = 16
# A variance from n independent values is multiplied by 1 + this number / √n. Chance leaves it too small by 1 / √n in a
# quarter of looks, and whitening the coordinates on those same values makes it smaller still. Tuned.
_NOISE_ALLOWANCE = 2.0
_SOUND_RENEWAL_GROWTH = 1.7  # a sound has no fit, so its wave space is renewed here, and as often
# A channel shows the response if that stands this many standard errors clear in it, and is more than all else there.
_SHOWN_STANDARD_ERRORS = 2.0
# A facial muscle is named once it beats every other explanation by this much, as a logarithm.
_CLEAR_MUSCLE = 4.0

_BY_RIVAL = {
    pulse_mean.POST_AURICULAR: verdicts.MAY_BE_POST_AURICULAR,
    pulse_mean.FACIAL: verdicts.MAY_BE_MUSCLE,
    None: verdicts.NO_WAVES,
}


class _Look(NamedTuple):
    """The mean as it stands. A row is a channel, and the last is the pooled one if there are several."""

    values: Floats
    """(channels, coordinates): each channel's average pulse, less any controls, in the model's coordinates."""
    covariance: Floats
    """(channels, channels): of the noise in any one coordinate."""
    rows: Floats
    """(rows, channels): each row's weights."""
    controls: Controls


class WaveOrigin:
    """Keeps the model's findings on one segment."""

    def __init__(
        self,
        epochs: SegmentEpochs,
        group: ArtifactGroup,
        health: ChannelHealth,
        learnt: Lessons,
        alpha: float,
    ) -> None:
        self._learnt = learnt
        self._lesson = learnt.lesson_for(epochs.segment) if epochs.grid.tracked else None
        self._epochs, self._group, self._health, self._alpha = epochs, group, health, alpha
        self._row_alphas: list[float] = (alpha * shares_of_alpha(len(health.good))).tolist()
        self._space: WaveSpace | None = None
        self._model: PulseModel | None = None
        self._to_model: Floats = np.zeros((0, 0))
        """(coordinates, bins): takes a profile to the coordinates in which the model weighs it."""
        self._fewest_epochs = _FEWEST_SINGLE_STIMULI if epochs.single_pulses else _FEWEST_EPOCHS
        self._due_epochs = 0.0
        self._space_epochs = 0
        self._by_row = [Standing() for _ in self._row_alphas]
        self._of_mastoids: Standing | None = None
        self._shows_response: Flags = np.zeros(len(self._row_alphas), bool)
        """(rows,): whether each mostly shows the response that was found on the mastoids."""
        self.largest_wave_v_uv: Floats | None = None
        """(rows,): what the last look at pulses left possible. A bound holds whenever it was taken."""
        self.waves_beside_a_rival: Lesson | None = None
        """The mastoids' response, where it is neural and their mean clearly holds something else as well."""

    @property
    def has_room(self) -> bool:
        """False once a wave space has been sought, and too few bins were left for one."""
        if not self._epochs.grid.pulsed:
            return bool(self._space or not self._space_epochs)
        fit = self._group.fit
        return bool(fit.per_pulse or self._epochs.segment.name not in fit.epochs)

    def update(self) -> Steps[None]:
        """Weigh whatever is due. Call this after each epoch.

        It pauses after building the model and after each weighing, since each takes tens of milliseconds.
        """
        epochs = self._epochs.table.added
        if epochs < self._fewest_epochs and not self._epochs.table.uses_own_noise:
            return
        if epochs < self._due_epochs or not (current := self._current_space()):
            return
        self._due_epochs = epochs * GROWTH
        space, controls = current
        noise_uv = controls.noise_uv()  # (channels, samples, bins)
        noise = noise_uv @ space.transform[:_NOISE_COORDINATES].T  # (channels, samples, coordinates)
        if not self._model and _independent_values(noise) < _FEWEST_NOISE_VALUES:
            return
        if is_new := space is not self._space or not self._model:
            may_have_pedestal = self._epochs.segment.source != "acoustic"
            self._space = space
            self._to_model = _with_even_noise(space.transform[:_COORDINATES], noise_uv)
            self._model = PulseModel(space.grid, self._to_model, may_have_pedestal, self._lesson)
            yield
        look = self._look(controls, noise)
        if space.grid.pulsed:
            noise_sds = np.sqrt(np.vecdot(look.rows @ look.covariance, look.rows))
            self.largest_wave_v_uv = self._model.largest_wave_v_uv(
                look.rows @ look.values, noise_sds, epochs, self._alpha
            )
        if space.grid.pulsed and (mastoids := self._health.comparable_mastoids):
            standing = self._of_mastoids = self._of_mastoids or Standing()
            if is_new or epochs >= standing.due_epochs:
                yield from self._weigh(standing, look, np.eye(len(look.values))[list(mastoids)], self._alpha)
            if standing.latest:
                self._shows_response = _shows(look, standing.latest.response.mean(axis=0))
            return
        self._of_mastoids = self.waves_beside_a_rival = None
        for standing, weights, alpha in zip(self._by_row, look.rows, self._row_alphas, strict=True):
            if epochs >= standing.due_epochs:
                yield from self._weigh(standing, look, weights[None], alpha)

    def verdicts(self) -> list[Verdict]:
        """By row, each at an alpha of its own."""
        if not self._of_mastoids:
            return [self._verdict(standing) for standing in self._by_row]
        verdict = self._verdict(self._of_mastoids)
        if verdict.origin != "neural":
            return [verdict] * len(self._by_row)
        return [verdicts.BOTH_SIDES if shows else verdicts.NOT_SHOWN_HERE for shows in self._shows_response]

    def holds_overall(self) -> Flags:
        """(rows,): whether a neural verdict also holds at the row's share of alpha. The mastoids' has all of it."""
        if self._of_mastoids:
            return np.ones(len(self._by_row), bool)
        return np.array(
            [each.is_neural(alpha) for each, alpha in zip(self._by_row, self._row_alphas, strict=True)]
        )

    def beside_a_rival(self) -> Flags:
        """(channels,): those that are neural, but whose mean holds a sizeable artifact or muscle as well."""
        channels = len(self._health.good)
        standings = [self._of_mastoids] * channels if self._of_mastoids else self._by_row[:channels]
        has_rival = np.array([each.has_a_large_rival for each in standings])
        return np.asarray(has_rival & verdicts.are_neural(self.verdicts()[:channels]))

    def _verdict(self, standing: Standing) -> Verdict:
        if not self._model:
            return verdicts.TOO_EARLY
        found = standing.latest
        if found and self._epochs.grid.pulsed and found.log_odds_of(pulse_mean.FACIAL) > _CLEAR_MUSCLE:
            return verdicts.MYOGENIC
        if standing.is_neural(self._alpha):
            return verdicts.WAVES
        rival = found and found.best_rival
        if rival == pulse_mean.PEDESTAL:
            return verdicts.may_be_pedestal(self._epochs.segment)
        return _BY_RIVAL.get(rival, verdicts.NEEDS_CONTROL)

    def _current_space(self) -> tuple[WaveSpace, Controls] | None:
        epochs, fit = self._epochs, self._group.fit.per_pulse
        if epochs.grid.pulsed:
            return (fit.space, fit.controls[epochs]) if fit and epochs in fit.controls else None
        space = self._space
        if epochs.table.added >= _SOUND_RENEWAL_GROWTH * self._space_epochs:
            self._space_epochs, noise_uv = epochs.table.added, epochs.table.noise_rows(slice(epochs.bins))
            until_epochs = round(_SOUND_RENEWAL_GROWTH * self._space_epochs)
            space = wave_space(
                epochs.grid, epochs.profile_uv[None], noise_uv, until_epochs, epochs.resolving_s
            )
        return (space, no_controls(epochs)) if space else None

    def _look(self, controls: Controls, noise: Floats) -> _Look:
        """`noise` (channels, samples, coordinates) holds samples of one epoch's noise in the leading coordinates.

        These are the wave space's own. Their mean variance is the level to which `_to_model` scales the noisy ones.
        """
        table = self._epochs.table
        allowance = 1 + _NOISE_ALLOWANCE / np.sqrt(_independent_values(noise))
        noise = noise.reshape(len(noise), -1) / np.sqrt(np.maximum(table.kept_epochs(), 1))[:, None]
        covariance = allowance * noise @ noise.T / noise.shape[1]
        rows = np.vstack([np.eye(len(noise)), table.pool_weights])[: len(self._by_row)]
        return _Look(controls.profile_uv() @ self._to_model.T, covariance, rows, controls)

    def _weigh(self, standing: Standing, look: _Look, axes: Floats, alpha: float) -> Steps[None]:
        """`axes` (axes, channels) are the weights of what is weighed."""
        assert self._model
        subtracted = bool(look.controls.segments or look.controls.inverting_shares.any())
        pulse_pattern = self._epochs.pulse_pattern(axes.argmax(axis=1).tolist())
        mean = PulseMean(axes @ look.values, axes @ look.covariance @ axes.T, pulse_pattern, subtracted)
        found = self._model.weigh(mean)
        if found and found.log_evidence < -np.log(alpha):
            yield
            found = self._model.weigh_unaided(mean, found)
        standing.take(found, self._epochs.table.added, alpha)
        standing.has_a_large_rival = bool(found and pulse_mean.has_a_large_rival(mean, found))
        yield
        segment = self._epochs.segment
        is_clear = standing.is_neural(alpha) and self._verdict(standing) is verdicts.WAVES
        self.waves_beside_a_rival = None
        if found and is_clear and self._epochs.grid.tracked and not is_control(segment):
            lesson = self._model.lesson(mean, found)
            self._learnt.add(segment, lesson)
            if standing is self._of_mastoids and found.needs_a_rival:
                self.waves_beside_a_rival = lesson


def _with_even_noise(transform: Floats, noise_uv: Floats) -> Floats:
    """(coordinates, bins): the transform, with each coordinate that is noisier than the usual one scaled down to it.

    `noise_uv` (channels, samples, bins) holds samples of noise. The wave space whitens by a smoothed spectrum, which
    can't follow the edge of an amplifier's band. The leading coordinates can then hold several times the noise that
    the model allows for. Quiet coordinates aren't scaled up, since they lie outside the band and hold no waves either.
    """
    times_usual = _relative_variances(noise_uv @ transform.T)
    return np.asarray(transform / np.sqrt(np.maximum(times_usual, 1))[:, None])


def _relative_variances(noise: Floats) -> Floats:
    """(coordinates,): each variance over the mean of the leading ones, from (channels, samples, coordinates)."""
    variances = np.mean(noise**2, axis=1)  # (channels, coordinates)
    usual_variances = variances[:, :_NOISE_COORDINATES].mean(axis=1, keepdims=True)  # (channels, 1)
    pooled = np.sum(variances / (usual_variances + TINY), axis=0) + TINY  # every channel counts alike
    return np.asarray(pooled / pooled[:_NOISE_COORDINATES].mean())


def _independent_values(noise: Floats) -> float:
    """How many values a channel's variance rests on, from (channels, samples, coordinates).

    This is Satterthwaite's count. Where a few coordinates hold most of the noise, the others add little.
    """
    variances = _relative_variances(noise)
    return float(noise.shape[1] * variances.sum() ** 2 / np.sum(variances**2))


def _shows(look: _Look, response: Floats) -> Flags:
    """(rows,): whether each is mostly this response, (coordinates,), once its artifact has been subtracted."""
    rows = look.rows @ look.controls.less_difference(np.eye(len(look.values)))
    noise_sds = np.sqrt(np.vecdot(rows @ look.covariance, rows) + TINY)
    values = (rows @ look.values / noise_sds[:, None])[:, :_NOISE_COORDINATES]  # in standard errors
    shape = response[:_NOISE_COORDINATES]
    along = np.abs(values @ shape) / (np.linalg.norm(shape) + TINY)
    all_else = np.sum(values**2, axis=1) - along**2 - (len(shape) - 1)  # beyond what noise gives
    return np.asarray((along > _SHOWN_STANDARD_ERRORS) & (along**2 > all_else))
