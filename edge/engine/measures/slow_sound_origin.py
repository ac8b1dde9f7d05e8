"""The origin of a cortical result after a sound, and its waveform without the pedestal.

All channels are parted from the pedestal together (`model.cap_mean`). One steered channel is put before the model for
the verdict (`model.steering`). A channel is neural if the steered one is, and it clearly shows that response itself.
"""

from collections import deque

import numpy as np

from edge.engine.arrays import TINY, Flags, Floats
from edge.engine.epochs.table import NOISE_ROWS, EpochTable, Readout
from edge.engine.input import mains
from edge.engine.measures import cortex_points, slow_origin, verdicts
from edge.engine.measures.context import FLOAT_BYTES, MeasureContext, SegmentSize, table_budget_bytes
from edge.engine.measures.verdicts import Verdict
from edge.engine.model import cap_mean, cortex, evidence, gates, pedestal, steering
from edge.engine.model.cortex_mean import DIRECTIONS, Mimic, Priors, WhitenedPriors, stationary_covariance
from edge.engine.model.sources import Rival
from edge.engine.model.standing import Standing
from edge.engine.steps import Steps
from protocol.results.untested import FEWEST_EPOCHS

_FIRST_FIT_EPOCHS = 4  # three differences between epochs are the fewest that show a spectrum
# The pedestal and the steering are fitted again whenever the epochs have grown by this factor.
_FIT_GROWTH = 1.3
# A lost epoch counts for this much of itself one epoch later, so it is remembered for about twenty.
_FAULT_MEMORY = 0.95
# A channel is left out of the steering from this many such epochs. One alone can be a knock on its lead.
_MOST_RECENT_FAULTS = 1.5
# The noise's spectrum is measured again whenever the epochs have grown by this factor.
_RENEWAL_GROWTH = 2.0
# The steered channel's variance is raised by this many of its own standard errors, which matters while epochs are few.
_VARIANCE_STANDARD_ERRORS = 1.0
# A channel shows the response if that stands this many standard errors clear in it.
_CLEAR_STANDARD_ERRORS = 2.5
# A pedestal whose height wanders also moves over the scalp. So it leaves more patterns than are found, and they may
# have a response's very shape while the sound lasts. On each channel, their size is about this share of its pedestal.
_MIMIC_SHARE = 0.15
# What they leave in the steered channel is tried at these multiples of its expected size.
_MIMIC_SIZES = np.array([0.4, 1.0, 2.5])
# The height wanders if that is this much likelier than a steady one, as a logarithm. Little is asked, because a missed
# wander may raise a false flag, and one that is seen wrongly only delays a verdict.
_WANDER_LOG_ODDS = 1.0
# The peaks are labelled as a child's once its forms are this many times as likely as an adult's.
_CHILD_ODDS = 20.0
# The fit of the mains takes this much of a pedestal's edges at most, and so leaves it as hum that is locked.
_LOCKED_HUM_UV = 1.0
# A mean is taken to have at least this much noise, which is less than any amplifier's, so that it can be whitened.
_LEAST_VARIANCE_UV2 = 1e-6
# With this little scatter in the whitened mean, the samples were made up without noise, and can't be weighed.
_LEAST_WHITENED_NOISE = 0.01
_MOST_FORMS = 40  # that the rivals have together
# Each form is held this many times: as built, whitened for a typical channel and for the steered one, and on the way.
_COPIES = 4
_READOUT = "steered"


class SlowSoundOrigin:
    """Keeps the model's latest findings on one sound."""

    def __init__(self, context: MeasureContext, table: EpochTable, row_ms: Floats) -> None:
        """`row_ms` (row,) are the times of a row of the table."""
        self._context, self._table = context, table
        self._alpha = context.run.plan.detection.alpha
        self._points = cortex_points.Points(row_ms)
        self._priors, self._adult_forms = _priors(context, self._points)
        self._typical: WhitenedPriors | None = None
        self._removal: cap_mean.PedestalRemoval | None = None
        self._used: Flags = np.ones(len(context.run.channels), np.bool_)
        """(channels,): those that were sound at the last fit."""
        self._wanders = context.segment.source != "acoustic" and gates.level_varies(context.segment)
        """Whether the pedestal's height wanders, by the plan or by any fit so far."""
        self._mimics_uv: Floats = np.zeros(len(self._used))
        """(channels,): how much such a pedestal may leave on each, in the shape of a response."""
        self._fit_epochs = float(_FIRST_FIT_EPOCHS)
        self._renewal_epochs = 0.0
        self._shown_variances: Floats = np.ones(len(self._used))
        """(channels,): of one epoch's whitened noise, along the directions that a response takes."""

        plan = context.run.plan
        # No average is reported of it, so it may always give less weight to noisy epochs.
        rules = plan.epochs.model_copy(update={"average": "weighted"})
        self._steered = EpochTable(1, len(row_ms), rules, table_budget_bytes(plan) // len(self._used))
        self._unsteered: deque[tuple[Floats, Flags, Floats]] = deque(maxlen=FEWEST_EPOCHS)
        """The epochs that came before the first fit."""
        self._recent_faults: Floats = np.zeros(len(self._used))
        """(channels,): how many epochs each has lost lately."""
        self._steering = steering.Steering(np.zeros(len(self._used)), nulled=0)
        self._summed_weights: Floats = np.zeros(len(self._used))
        """(channels,): the steering's weights, summed over the epochs so far."""
        self._steered_model: WhitenedPriors | None = None
        self._steered_renewal_epochs = 0.0
        self._standing = Standing(due_epochs=FEWEST_EPOCHS)
        self._shape_uv: Floats = np.zeros(len(self._points.times_ms))
        """(points,): the response in the steered channel."""
        self._is_subtracted = plan.artifact.method != "none"
        self.is_a_childs = plan.cortex.waves == "child"
        """Whether the peaks are to be labelled as a child's."""

    @staticmethod
    def memory_bytes(size: SegmentSize, width: int) -> int:
        """The steered channel's table; the rivals; and the samples of noise, with two copies, while they are fitted."""
        table_bytes = size.table_bytes(width, DIRECTIONS) // size.channels
        numbers = _MOST_FORMS * _COPIES * (width // 2) ** 2 + 3 * size.channels * NOISE_ROWS * width
        return table_bytes + numbers * FLOAT_BYTES

    def add(self, row_uv: Floats, valid: Flags, residuals_uv: Floats) -> None:
        """Take the row that the table has just taken, and what the mean leaves of it. Both are (channels, row)."""
        self._unsteered.append((row_uv, valid, residuals_uv))
        self._recent_faults = _FAULT_MEMORY * self._recent_faults + ~valid
        if self._removal:
            self._steer_rows()

    def update(self) -> Steps[None]:
        """Do the fit and the weighing that are due. Call this after each epoch."""
        # A channel that is merely noisy may stay, since it gets little weight. One that keeps losing epochs may not,
        # because the steered channel loses them with it.
        usable = (self._recent_faults < _MOST_RECENT_FAULTS) & (
            self._table.kept_epochs() >= _FIRST_FIT_EPOCHS
        )
        is_due = self._table.added >= self._fit_epochs or (self._used & ~usable).any()
        if is_due and usable.any():
            yield from self._fit(usable)
        if self._steered.added >= self._standing.due_epochs:
            yield from self._weigh()

    @property
    def subtracts_a_pedestal(self) -> bool:
        """Whether one has been found, and is taken out of the waveforms."""
        return self.has_a_pedestal and self._is_subtracted

    @property
    def has_a_pedestal(self) -> bool:
        """Whether the latest fit found one."""
        return bool(self._removal and self._removal.components) and self._context.segment.source != "acoustic"

    def apply_fit(self) -> None:
        """Nothing here depends on the artifact's fit."""

    def kept_uv(self, means_uv: Floats) -> Floats:
        """(channels, row), from the same: the means without the pedestal, the level and the trend."""
        if self._removal and self._is_subtracted:
            means_uv = self._removal.kept_uv(means_uv @ self._points.from_row) @ self._points.to_row.T
        spatial_filter = self._context.group.fit.spatial_matrix
        return means_uv if spatial_filter is None else spatial_filter @ means_uv

    def pedestal_uv(self) -> Floats:
        """(channels, row): all that the latest fit takes out of the means."""
        return np.asarray(self._table.mean_row() - self._cleaned_points_uv() @ self._points.to_row.T)

    def variances_uv2(self, weights: Floats) -> Floats:
        """(channels,): the error that the subtraction adds to a weighted sum of each one's row, (channels, row)."""
        if not self._removal or not self._is_subtracted:
            return np.zeros(len(weights))
        return self._removal.variances_uv2(weights @ self._points.to_row)

    def verdicts(self) -> list[Verdict]:
        """By channel, and last the steered channel's if there are several."""
        overall, channels = self._verdict(), len(self._used)
        if channels == 1:
            return [overall]
        if overall.origin != "neural":
            return [overall] * (channels + 1)
        return [overall if shown else verdicts.NOT_ON_THIS_CHANNEL for shown in self._showing()] + [overall]

    def holds_overall(self) -> Flags:
        """(rows,): every verdict follows from one weighing, which has the whole of alpha."""
        return np.ones(len(self._used) + (len(self._used) > 1), np.bool_)

    def _verdict(self) -> Verdict:
        if self.has_a_pedestal and not self._is_subtracted:
            return verdicts.PEDESTAL_LEFT_IN
        if self._standing.is_neural(self._alpha):
            return verdicts.CORTICAL
        if self._context.segment.source == "acoustic":
            has_rival = self._standing.latest and self._standing.latest.best_rival
            return verdicts.MAY_BE_TAIL if has_rival else verdicts.NOT_YET_CORTICAL
        if self.has_a_pedestal:
            return verdicts.may_be_pedestal(self._context.segment)
        return verdicts.NOT_YET_CORTICAL

    def _showing(self) -> Flags:
        """(channels,): whether the steered channel's response stands clear in each."""
        assert self._removal
        assert self._typical
        whitener = self._typical.whitener
        shape = whitener @ self._shape_uv
        reading = whitener.T @ shape / (np.linalg.norm(shape) + TINY)  # (points,)
        sizes = self._cleaned_points_uv() @ reading
        variances = self._shown_variances / np.maximum(self._table.kept_epochs(), 1)
        variances += self._removal.variances_uv2(np.tile(reading, (len(sizes), 1)))
        return np.asarray(self._used & (sizes**2 > _CLEAR_STANDARD_ERRORS**2 * variances))

    def _fit(self, used: Flags) -> Steps[None]:
        table = self._table
        self._fit_epochs = max(table.added + 1, _FIT_GROWTH * table.added)
        epoch_noise_uv = table.noise_rows(slice(None))
        noise_uv = epoch_noise_uv / np.sqrt(np.maximum(table.kept_epochs(), 1))[:, None, None]
        if self._typical is None or table.added >= self._renewal_epochs:
            self._renewal_epochs = _RENEWAL_GROWTH * table.added
            self._typical = self._whitened_for(noise_uv[used])
            yield
        mean_uv, noise_uv = table.mean_row() @ self._points.from_row, noise_uv @ self._points.from_row
        removal = cap_mean.part(mean_uv, noise_uv, used, self._typical)
        yield
        kept_uv = removal.kept_uv(mean_uv)
        if self._context.segment.source != "acoustic":
            odds = [each.log_odds_of(pedestal.VARYING) for each in removal.weighings]
            self._wanders |= max(odds, default=0.0) > _WANDER_LOG_ODDS
        if self._wanders and removal.components:
            self._mimics_uv = _MIMIC_SHARE * np.ptp(mean_uv - kept_uv, axis=1)
        # The first epochs are steered after the event, so their own mean must have no say in it.
        seen_uv = kept_uv if self._removal else np.zeros_like(kept_uv)
        seen = steering.Seen(seen_uv, noise_uv, self._mimics_uv, used, table.added)
        self._steering = steering.steer(seen, removal.patterns, self._typical, self._summed_weights)
        to_shown = self._points.from_row @ self._typical.whitener.T @ self._typical.response_directions
        self._shown_variances = np.mean((epoch_noise_uv @ to_shown) ** 2, axis=(1, 2))
        self._removal, self._used = removal, used
        self._steer_rows()
        if self._standing.is_neural(
            self._alpha
        ):  # its shape, and so the names of its peaks, may be clearer by now
            self._standing.due_epochs = 0
        yield

    def _steer_rows(self) -> None:
        weights = self._steering.weights
        for row_uv, valid, residuals_uv in self._unsteered:
            if valid[self._used].all():
                residual_uv = (weights @ residuals_uv)[None]
                self._steered.add(
                    (weights @ row_uv)[None],
                    np.ones(1, np.bool_),
                    np.ptp(residual_uv, 1),
                    residual_uv.var(1),
                )
                self._summed_weights += weights
        self._unsteered.clear()

    def _weigh(self) -> Steps[None]:
        table = self._steered
        if self._steered_model is None or table.added >= self._steered_renewal_epochs:
            self._steered_renewal_epochs = _RENEWAL_GROWTH * table.added
            model = self._steered_model = self._whitened_for(
                table.noise_rows(slice(None)) / np.sqrt(table.added)
            )
            to_shown = self._points.from_row @ model.whitener.T @ model.response_directions
            table.set_readout(_READOUT, Readout(to_shown[None]))
            yield
        # The spectrum gives only the noise's shape. Its size is measured where a response lies, over all epochs.
        model, shown = self._steered_model, table.mean(_READOUT)
        assert shown
        if shown.noise[0] < _LEAST_WHITENED_NOISE:
            return
        variance = float(shown.noise[0] ** 2 / DIRECTIONS * shown.inflations[0])
        variance *= 1 + _VARIANCE_STANDARD_ERRORS * np.sqrt(2 / (DIRECTIONS * shown.degrees[0] + TINY))
        gain = (variance + TINY) ** -0.5
        found = model.weigh(self._steered_mean_uv() @ self._points.from_row, gain, self._mimic())
        self._standing.take(found, table.added, self._alpha)
        form, weights_uv, _ = evidence.likeliest_response(found.products[0], self._priors.response_sizes_uv)
        self._shape_uv = self._priors.response[form] @ weights_uv
        if self._context.run.plan.cortex.waves is None and self._standing.is_neural(self._alpha):
            self.is_a_childs = self._looks_like_a_childs(model.chances(found).sum(axis=1))
        yield

    def _mimic(self) -> Mimic | None:
        """What a pedestal whose height wanders may leave in the steered channel. A steady one leaves nothing."""
        size_uv = np.linalg.norm(self._summed_weights / self._steered.added * self._mimics_uv)
        if not size_uv:
            return None
        return Mimic(gates.open_share(self._points.times_ms, self._context.segment), size_uv * _MIMIC_SIZES)

    def _looks_like_a_childs(self, chances: Floats) -> bool:
        """`chances` (forms,) are the steered channel's, whose sign is arbitrary.

        An adult's N1 and P2 upside down resemble a child's P1 and N2. So a child's form counts only if it is the right
        way up in the pooled channel.
        """
        assert self._typical
        pooled_uv = self._table.pool_weights @ self._cleaned_points_uv()
        if self._context.run.plan.montage.inverted:
            pooled_uv = -pooled_uv
        upright = self._typical.response[:, :, 0] @ self._typical.whitener @ pooled_uv > 0  # (forms,)
        return bool(
            (chances * upright)[self._adult_forms :].sum() > _CHILD_ODDS * chances[: self._adult_forms].sum()
        )

    def _cleaned_points_uv(self) -> Floats:
        """(channels, points): the latest means, without the pedestal."""
        assert self._removal
        return self._removal.kept_uv(self._table.mean_row() @ self._points.from_row)

    def _steered_mean_uv(self) -> Floats:
        """(row,): less what the earlier steerings let in of the patterns that are nulled now, which are better known.

        That only takes a part of the steered channel's noise away with it.
        """
        assert self._removal
        nulled = slice(self._steering.nulled)
        let_in = self._summed_weights / self._steered.added @ self._removal.patterns[:, nulled]  # (nulled,)
        components_uv = self._removal.to_components[nulled] @ self._table.mean_row()  # (nulled, row)
        return np.asarray(self._steered.mean_row()[0] - let_in @ components_uv)

    def _whitened_for(self, noise_uv: Floats) -> WhitenedPriors:
        """For a typical one of some channels, given samples of their means' noise, (channels, samples, row)."""
        variance_uv2 = float(np.median(noise_uv.var(axis=2).mean(axis=1))) + _LEAST_VARIANCE_UV2
        from_row = self._points.from_row
        return WhitenedPriors(
            self._priors, variance_uv2 * from_row.T @ stationary_covariance(noise_uv) @ from_row
        )


def _priors(context: MeasureContext, points: cortex_points.Points) -> tuple[Priors, int]:
    """The waves and all else that a sound's mean may hold; and how many of the response's forms are an adult's."""
    times_ms, segment, waves = points.times_ms, context.segment, context.run.plan.cortex.waves
    heard_ms = times_ms - gates.onset_ms(segment)
    adult, child = cortex.waves(heard_ms), cortex.child_waves(heard_ms)
    response = {"adult": adult, "child": child, None: np.concatenate([adult, child])}[waves]
    if segment.source == "acoustic":
        rivals = [Rival(slow_origin.TAIL, cortex.tails(times_ms), chance=slow_origin.TAIL_CHANCE)]
    else:
        rivals = pedestal.rivals(times_ms, segment)
    hum_uv = _LOCKED_HUM_UV * points.from_row.T @ cortex.sinusoids(points.row_ms, list(mains.MAINS_HZ))
    background_uv = np.hstack([cortex_points.background_uv(context, points), hum_uv])
    sizes_uv, other_waves = cortex.SOUND_WAVE_SIZES_UV, cortex.other_waves(heard_ms)
    return Priors(response, sizes_uv, other_waves, rivals, background_uv, points.detrending()), len(adult)
