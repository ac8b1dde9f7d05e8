"""An eASSR through a processor: whether there is a response, and its estimates with the pedestal taken out."""

import math
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import TINY, Complexes, Flags, Floats, to_real
from edge.engine.epochs.health import ChannelHealth
from edge.engine.measures import verdicts
from edge.engine.measures.across_frequencies import drift_share
from edge.engine.measures.scalp_phasors import SoundPhasors, Together, together
from edge.engine.measures.steady_origin import (
    FEWEST_DEGREES,
    FEWEST_SEGMENT_EPOCHS,
    OWN_VARIANCE_DEGREES,
    is_on_the_line,
)
from edge.engine.measures.verdicts import Verdict
from edge.engine.model import phasors, steady_removal, steady_scalp
from edge.engine.model.phasors import Design
from edge.engine.model.standing import Standing
from edge.engine.model.steady_removal import CleanedPhasors
from edge.engine.model.steady_scalp import Doubts, Weighed
from edge.engine.statistics.boundary import boundary
from edge.engine.statistics.hotelling import FeatureMean
from edge.engine.statistics.late_response import RESPONSE_SD_UV
from edge.engine.steps import Steps
from protocol.plan import Plan
from protocol.results import Condition

MAY_BE_PEDESTAL = Verdict(
    "unverified",
    "its delay isn't yet clear of a processor's pedestal; keep recording, or record more channels",
)
MAY_BE_LATE_PEDESTAL = Verdict(
    "unverified",
    "a pedestal would be as late if the sound lagged its trigger; give rig.trigger_latency_ms, even if it is 0",
)
HIDDEN_BY_PEDESTAL = Verdict(
    "unverified",
    "a processor's pedestal can't be parted from a response on this channel; record more channels",
)
LEFT_OUT = Verdict(
    "unverified", "this channel has failed, so the pedestal is still in it; mend the electrode"
)

_FEWEST_FREQUENCIES = 3  # with two, a pedestal can have any phases that a response can
_HIDDEN_FROM_NOISES = 2.0  # an error this many times the noise alone is mostly doubt about the pedestal
# A pooled amplitude under this many times its error may have cancelled between the channels.
_CLEAR_NOISES = 3.0
# In a trial this long, a clock that is 100 ppm off may add 5 ms to the group delay from 30 to 46 Hz.
_LONG_TRIAL_S = 20.0


class SoundEstimate(NamedTuple):
    """One segment's phasor, less the pedestal. Each array and list is (channels,)."""

    phasor: FeatureMean
    verdicts: list[Verdict]
    hidden: Flags
    """Where something is locked to the sound, and it isn't known how much of that is pedestal."""


class SoundOrigin:
    """Keeps the model's findings on one sound that was modulated at several frequencies."""

    def __init__(self, plan: Plan, health: ChannelHealth) -> None:
        self._plan, self._health, self._alpha = plan, health, plan.detection.alpha
        self.members: dict[str, SoundPhasors] = {}
        """By segment. Those whose frequency is the mains' are left out."""
        self._standing = Standing()
        self._weighed: Weighed | None = None

    def update(self) -> Steps[None]:
        """Weigh the stimulus if that is due. Call this after each of its epochs."""
        epochs = sum(each.table.added for each in self.members.values())
        if epochs < self._standing.due_epochs or not (ready := self._ready()):
            return
        mean = together(list(ready.values()), self._health).mean
        yield
        self._weighed = steady_scalp.weigh(self._design(ready), mean, self._doubts(ready))
        self._standing.take(self._weighed.weighing, epochs, self._alpha)
        yield

    def judge(
        self, plain: Condition, recorded: dict[str, FeatureMean], pool_weights: Floats
    ) -> tuple[Condition, dict[str, SoundEstimate]]:
        """Revise a condition and its segments' phasors, which are as `recorded`, with the pedestal in them.

        There are no estimates until the stimulus has been weighed. `pool_weights` are (channels,).
        """
        ready = {name: each for name, each in self._ready().items() if name in recorded}
        if not self._weighed or not ready:
            return plain.model_copy(update=dict.fromkeys(_Numbers._fields)), {}
        design, scalp = self._design(ready), together(list(ready.values()), self._health)
        cleaned = steady_removal.remove(design, scalp.mean, self._weighed)
        verdict = self._verdict(self._weighed)

        turns = phasors.turns_of(design, cleaned.delays_ms)  # (frequencies, delays)
        likeliest = turns[:, cleaned.delay_chances.argmax()]
        common_uv = np.outer(cleaned.values_uv @ likeliest.conj(), likeliest) / len(likeliest)
        estimates = {
            name: self._estimate(recorded[name], scalp, cleaned, common_uv, index, verdict)
            for index, name in enumerate(ready)
        }
        numbers = self._numbers(scalp, cleaned, turns, pool_weights, verdict)
        changes: dict[str, object] = numbers._asdict()
        if plain.ruled_out_uv is None:  # a clock may have smeared the response, or it is too early to say
            changes["ruled_out_uv"] = None
        if verdict.origin == "neural":  # a response that beats every rival has beaten the noise too
            changes |= {"significant": True, "detected": True, "evidence": max(1.0, plain.evidence or 0.0)}
        if verdict.origin == "neural" or plain.significant:
            changes |= verdict._asdict()
        return plain.model_copy(update=changes), estimates

    def _ready(self) -> dict[str, SoundPhasors]:
        """The members that have enough epochs; or none, if they are too few to be weighed."""
        ready = {
            name: each for name, each in self.members.items() if each.table.added >= FEWEST_SEGMENT_EPOCHS
        }
        frequencies = len({each.frequency_hz for each in ready.values()})
        degrees = sum(each.table.added - 1 for each in ready.values())
        # With fewer epochs than a quarter of the channels, the noise would have under four samples for each channel.
        enough = degrees >= max(FEWEST_DEGREES, len(self._health.good) / 4)
        return ready if enough and frequencies >= _FEWEST_FREQUENCIES else {}

    def _design(self, ready: dict[str, SoundPhasors]) -> Design:
        times_s = [each.played_at_s for each in ready.values()]
        frequencies_hz = tuple(each.frequency_hz for each in ready.values())
        drift = round(drift_share(max(times_s) - min(times_s)), 3)
        return Design(frequencies_hz, pulsed=False, notch_hz=self._plan.rig.notch_hz, drift_share=drift)

    def _doubts(self, ready: dict[str, SoundPhasors]) -> Doubts:
        rig = self._plan.rig
        longest_s = max(each.trial_s for each in ready.values())
        slides = rig.clock_offset_ppm is None and longest_s > _LONG_TRIAL_S
        return Doubts(timing=rig.trigger_latency_ms is None or slides, sides=self._plan.implants is not None)

    def _verdict(self, weighed: Weighed) -> Verdict:
        if self._standing.is_neural(self._alpha):
            return verdicts.DELAYED
        is_late = weighed.weighing.best_rival == steady_scalp.LATE_PEDESTAL
        return MAY_BE_LATE_PEDESTAL if is_late else MAY_BE_PEDESTAL

    def _estimate(
        self,
        recorded: FeatureMean,
        scalp: Together,
        cleaned: CleanedPhasors,
        common_uv: Complexes,
        index: int,
        verdict: Verdict,
    ) -> SoundEstimate:
        """Of the segment at this index. `common_uv` (channels in use, frequencies) has one phasor and one delay."""
        used, values_uv = scalp.channels, recorded.phasor.copy()
        # On a channel that is left out, the pedestal may be all that was recorded, or may have cancelled a response.
        variances_uv2 = recorded.noise**2 + np.abs(values_uv) ** 2 + RESPONSE_SD_UV**2
        values_uv[used] = cleaned.values_uv[:, index]
        variances_uv2[used] = np.abs(cleaned.mixing_uv) ** 2 @ cleaned.errors[:, index, index].real
        # The segments share their estimate of the noise, so each has more degrees of freedom than its own epochs give.
        degrees = min(scalp.epochs[index] - 1 + OWN_VARIANCE_DEGREES, sum(scalp.epochs) - len(scalp.epochs))
        phasor = FeatureMean(
            mean=to_real(values_uv),
            covariance=variances_uv2[:, None, None] * np.eye(2) / 2,
            lag_one=np.zeros((len(used), 2)),  # the variances allow for it already
            epochs=np.where(used, scalp.epochs[index], recorded.epochs).tolist(),
            degrees=np.where(used, degrees, recorded.degrees).tolist(),
        )
        hidden = (phasor.noise > _HIDDEN_FROM_NOISES * recorded.noise) & ~phasor.significant(self._alpha)
        on_line = np.zeros_like(used)
        on_line[used] = is_on_the_line(values_uv[used], common_uv[:, index])
        origins = []
        for is_used, is_hidden, is_on in zip(used, hidden, on_line, strict=True):
            if not is_used or is_hidden:
                origins.append(HIDDEN_BY_PEDESTAL if is_used else LEFT_OUT)
            else:
                origins.append(verdicts.OFF_THE_LINE if verdict.origin == "neural" and not is_on else verdict)
        return SoundEstimate(phasor, origins, hidden & recorded.significant(self._alpha))

    def _numbers(
        self,
        scalp: Together,
        cleaned: CleanedPhasors,
        turns: Complexes,
        pool_weights: Floats,
        verdict: Verdict,
    ) -> "_Numbers":
        """Of the pooled channel; or of the clearest one, where only single channels show a response."""
        weights = pool_weights[scalp.channels] + TINY
        rows = np.vstack([np.eye(len(weights)), weights / weights.sum()])  # (rows, channels in use)
        fits = turns.conj() / len(turns)  # (frequencies, delays): each gives the common phasor at one delay
        sizes_uv = np.abs(rows @ cleaned.values_uv @ fits)  # (rows, delays)
        by_part = np.sum(fits * (cleaned.errors @ fits.conj()), axis=1).real  # (parts, delays)
        errors_uv2 = np.abs(rows @ cleaned.mixing_uv) ** 2 @ by_part  # (rows, delays)
        amplitudes_uv = sizes_uv @ cleaned.delay_chances
        noises_uv = np.sqrt((errors_uv2 + (sizes_uv - amplitudes_uv[:, None]) ** 2) @ cleaned.delay_chances)

        is_neural, clarity = verdict.origin == "neural", amplitudes_uv / (noises_uv + TINY)
        row = int(clarity.argmax()) if is_neural and clarity[-1] < _CLEAR_NOISES <= clarity.max() else -1
        epochs = sum(scalp.epochs)
        needed = boundary(epochs, epochs - len(scalp.epochs), 2, self._alpha)
        bound_uv = float(np.max(sizes_uv[row] + np.sqrt(needed * errors_uv2[row] / 2)))
        return _Numbers(
            amplitude_uv=float(amplitudes_uv[row]),
            noise_uv=float(noises_uv[row]),
            latency_ms=float(cleaned.delay_chances @ cleaned.delays_ms) if is_neural else None,
            ruled_out_uv=bound_uv if math.isfinite(bound_uv) else None,
        )


class _Numbers(NamedTuple):
    """A condition's."""

    amplitude_uv: float
    noise_uv: float
    latency_ms: float | None
    ruled_out_uv: float | None
