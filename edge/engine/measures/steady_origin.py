"""Whether a stimulus that was modulated at several frequencies has a response. Its segments share the answer.

Where both mastoids are recorded, the model weighs the two together. Otherwise it weighs the pooled channel, and the
channel whose phasors stand clearest. Each readout of the phasors is weighed, and the evidence is the mean of theirs.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from edge.engine.arrays import TINY, Complexes, Flags, Floats
from edge.engine.epochs.health import ChannelHealth
from edge.engine.epochs.segment_epochs import SegmentEpochs
from edge.engine.measures.across_frequencies import FITTED, WHOLE, drift_share
from edge.engine.model import evidence, phasors
from edge.engine.model.evidence import Weighing
from edge.engine.model.phasors import Design, Found, PhasorMean
from edge.engine.model.standing import Standing
from edge.engine.statistics.hotelling import FeatureMean
from edge.engine.statistics.pooling import common_weights, shares_of_alpha
from edge.engine.steps import Steps
from protocol.plan import Plan

MODEL_SHARE = 0.6
"""Of alpha, for pulses. The rest goes to `across_frequencies`, which does better over a narrow band."""
_CLEAR_OF_MUSCLE = 2.0  # as a logarithm. The other test has no such rival, so it counts only beyond this.
_TRAILING = 2.0  # a readout whose log evidence is this far under the other's adds little to their mean
_RESTING_GROWTH = 1.4  # so it rests until the epochs have grown by this factor
FEWEST_SEGMENT_EPOCHS = 3  # of a segment, for it to count
FEWEST_DEGREES = 10  # of freedom in all segments together, since they share one estimate of the noise
# A segment's own variance counts as much as the one that all share once it has this many degrees of freedom.
OWN_VARIANCE_DEGREES = 20
# An estimated variance is too often too small, so it is multiplied by 1 + this number / (degrees of freedom + 1).
_FEW_EPOCHS_ALLOWANCE = 3
# The correlation between the two mastoids' noise is limited to this size. Its estimate is rough, because each channel
# rejects its own epochs.
_MOST_CORRELATION = 0.95
# A segment far smaller than the others may hold no response, and mustn't borrow their evidence. So its phasor's part
# along the common response must be over this share of that response, and larger than its part at right angles to the
# response. Tuned.
_SMALLEST_SHARE = 0.35
LEAST_VARIANCE_UV2 = 1e-10  # keeps a recording without noise solvable


class SegmentReadouts(NamedTuple):
    """What one segment brings."""

    features: FeatureMean
    """A real and an imaginary part for each readout."""
    hum_variances_uv2: Floats
    """(readouts, channels): the variance of the mains hum that may remain in each readout."""
    played_at_s: float
    """The mean time of its epochs."""


class Member(Protocol):
    """The eASSR of one segment."""

    epochs: SegmentEpochs

    def readouts(self, pool_weights: Floats) -> SegmentReadouts | None:
        """With the channels pooled by these weights, (channels,). None while its origin can't be judged."""


class _Row(NamedTuple):
    """The channels that are weighed together, or none for the pooled channel."""

    channels: tuple[int, ...]
    share_of_alpha: float


class SteadyOrigin:
    """Keeps the model's findings on one stimulus."""

    def __init__(self, plan: Plan, health: ChannelHealth) -> None:
        self._plan, self._health = plan, health
        self.members: dict[str, Member] = {}
        """By segment."""
        self._standings: dict[_Row, Standing] = {}
        self.response: Found | None = None
        """None unless it is neural."""
        self.may_be_muscle = True
        """Whether the post-auricular muscle alone explains the phasors about as well as a response does."""
        self._due_epochs = 0.0
        self._resting_until: dict[tuple[_Row, int], float] = {}
        """By row and readout: the epochs from which it is weighed again."""

    def update(self) -> Steps[None]:
        """Weigh the stimulus if that is due. Call this after each of its epochs.

        Every channel may have a row, so it pauses between weighings.
        """
        epochs = sum(member.epochs.table.added for member in self.members.values())
        if epochs < self._due_epochs or len(self.members) < 2:
            return
        first = next(iter(self.members.values())).epochs
        mastoids = self._health.comparable_mastoids if first.grid.pulsed else None
        weights = common_weights(np.array([each.epochs.table.pool_weights for each in self.members.values()]))
        if mastoids:
            weights = np.eye(len(weights))[list(mastoids)].mean(axis=0)
        ready = {
            member.epochs: own
            for member in self.members.values()
            if member.epochs.table.added >= FEWEST_SEGMENT_EPOCHS and (own := member.readouts(weights))
        }
        design = self._design(ready)
        if (
            len(set(design.frequencies_hz)) < 2
            or sum(each.table.added - 1 for each in ready) < FEWEST_DEGREES
        ):
            return

        rows = [_Row(mastoids, 1.0)] if mastoids else self._single_rows(ready)
        self._standings = {row: self._standings.get(row, Standing()) for row in rows}
        found, over_muscle, readouts = [], [], (WHOLE, FITTED) if design.pulsed else (WHOLE,)
        for row, standing in self._standings.items():
            by_readout = {}
            for readout in readouts:
                if epochs >= self._resting_until.get((row, readout), 0):
                    by_readout[readout] = phasors.weigh(design, _mean(ready, row.channels, readout, weights))
                    yield
            best = max(by_readout.values(), key=lambda each: each.log_evidence)
            for readout, each in by_readout.items():
                if each.log_evidence < best.log_evidence - _TRAILING:
                    self._resting_until[row, readout] = epochs * _RESTING_GROWTH
            # A mean of likelihood ratios keeps the bound that each has. One that rests counts as 0.
            log_evidences = np.array([each.log_evidence for each in by_readout.values()])
            log_evidence = evidence.log_sum(log_evidences) - math.log(len(readouts))
            log_odds = np.array([_log_odds_over_muscle(each) for each in by_readout.values()])
            over_muscle.append(evidence.log_sum(log_odds) - math.log(len(readouts)))
            alpha = self._plan.detection.alpha * row.share_of_alpha * (MODEL_SHARE if design.pulsed else 1)
            standing.take(best._replace(log_evidence=log_evidence), epochs, alpha)
            if standing.is_neural(alpha):
                found.append(phasors.response_of(design, best))
        self.response = found[0] if found else None
        self.may_be_muscle = max(over_muscle) < _CLEAR_OF_MUSCLE
        self._due_epochs = min(standing.due_epochs for standing in self._standings.values())

    def _design(self, ready: dict[SegmentEpochs, SegmentReadouts]) -> Design:
        times_s = [each.played_at_s for each in ready.values()]
        return Design(
            frequencies_hz=tuple(each.segment.played_modulation_hz or 0.0 for each in ready),
            pulsed=any(each.grid.pulsed for each in ready),
            notch_hz=self._plan.rig.notch_hz,
            may_have_carriers=all(not each.grid.pulsed and each.segment.source is None for each in ready),
            drift_share=round(drift_share(max(times_s, default=0) - min(times_s, default=0)), 3),
        )

    def _single_rows(self, ready: dict[SegmentEpochs, SegmentReadouts]) -> list[_Row]:
        """Every channel has its own share of alpha, so the data may choose which one is worth weighing."""
        *channel_shares, pooled_share = shares_of_alpha(len(self._health.good)).tolist()
        if not channel_shares:
            return [_Row((0,), pooled_share)]
        last = slice(2 * FITTED, 2 * FITTED + 2)
        t_squared = np.sum([each.features.part(last).t_squared for each in ready.values()], axis=0)
        clearest = int(np.argmax(t_squared * self._health.good))
        neural = [
            row for row, each in self._standings.items() if row.channels and each.highest_log_evidence > 0
        ]
        return [_Row((), pooled_share), *dict.fromkeys([*neural[:1], _Row((clearest,), channel_shares[0])])]


def shared_variances_uv2(variances_uv2: Floats, epochs: Floats) -> Floats:
    """One epoch's variance is nearly the same at every frequency, so each segment's is shrunk toward their mean.

    The variances are those of the means. All arrays are (rows, frequencies).
    """
    degrees = np.maximum(epochs - 1, 0) + TINY
    per_epoch_uv2 = variances_uv2 * epochs
    shared_uv2 = np.average(per_epoch_uv2, axis=1, weights=degrees)[:, None]
    trust = degrees / (degrees + OWN_VARIANCE_DEGREES)
    shrunk_uv2 = (trust * per_epoch_uv2 + (1 - trust) * shared_uv2) / np.maximum(epochs, TINY)
    return np.asarray(shrunk_uv2 * (1 + _FEW_EPOCHS_ALLOWANCE / (1 + degrees.sum(axis=1, keepdims=True))))


def is_on_the_line(own_uv: Complexes, common_uv: Complexes) -> Flags:
    """Whether a segment's phasor follows the response that all frequencies have in common. All are (channels,)."""
    product_uv2 = own_uv * common_uv.conj()
    least_uv2 = np.maximum(np.abs(product_uv2.imag), _SMALLEST_SHARE * np.abs(common_uv) ** 2)
    return np.asarray(product_uv2.real > least_uv2)


def _log_odds_over_muscle(found: Weighing) -> float:
    """Over the muscle alone, or beside an artifact."""
    with_muscle = (
        found.rivals_alone.get(name, 0.0) for name in (phasors.POST_AURICULAR, evidence.TWO_RIVALS)
    )
    return found.with_response - max(with_muscle)


def _mean(
    ready: dict[SegmentEpochs, SegmentReadouts], channels: tuple[int, ...], readout: int, weights: Floats
) -> PhasorMean:
    """One readout of these channels, or of the pooled one if none is given. `weights` (channels,) have pooled them."""
    rows = [*channels, -1] if len(channels) != 1 else list(channels)
    by_segment = [_phasors(epochs, own, readout, weights) for epochs, own in ready.items()]
    values_uv, variances_uv2, hum_uv2, epochs = (
        np.array(each).T[rows] for each in zip(*by_segment, strict=True)
    )
    variances_uv2 = shared_variances_uv2(variances_uv2, epochs)  # all of these are (rows, frequencies)
    variances_uv2 += hum_uv2 + LEAST_VARIANCE_UV2

    spectrum = np.max(variances_uv2 / variances_uv2.min(axis=1, keepdims=True), axis=0)
    parts_uv2 = np.mean(variances_uv2 / spectrum, axis=1) / 2  # (rows,): of a real or an imaginary part
    if len(channels) < 2:
        return PhasorMean(values_uv, parts_uv2[None], spectrum, np.ones(1))
    ipsi_uv2, contra_uv2, their_mean_uv2 = parts_uv2
    most_uv2 = _MOST_CORRELATION * np.sqrt(ipsi_uv2 * contra_uv2)
    shared_uv2 = np.clip(2 * their_mean_uv2 - (ipsi_uv2 + contra_uv2) / 2, -most_uv2, most_uv2)
    covariance_uv2 = np.array([[ipsi_uv2, shared_uv2], [shared_uv2, contra_uv2]])
    return PhasorMean(
        values_uv[:2], covariance_uv2, spectrum, next(iter(ready)).pulse_pattern(list(channels))
    )


def _phasors(
    epochs: SegmentEpochs, own: SegmentReadouts, readout: int, weights: Floats
) -> tuple[Complexes, Floats, Floats, Floats]:
    """Each is (channels and pooled,): the phasor against the segment's own pulses, its variance, hum's, and epochs."""
    part = own.features.part(slice(2 * readout, 2 * readout + 2))
    both = [part, *filter(None, [part.pooled])]
    hum_uv2 = own.hum_variances_uv2[readout]
    return (
        np.concatenate([each.phasor for each in both]) / epochs.envelope,
        np.concatenate([each.noise**2 * each.inflations for each in both]),
        np.append(hum_uv2, weights @ hum_uv2)[: len(hum_uv2) + len(both) - 1],
        np.concatenate([np.add(each.degrees, 1.0) for each in both]),
    )
