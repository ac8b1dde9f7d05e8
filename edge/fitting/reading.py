"""What a run's pooled verdict says about one level."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from edge.engine.results.averages import Average
from edge.fitting.condition import EPOCH_S
from hal.stimulator.monitor.finding import Finding
from protocol.plan.measures import NEEDS
from protocol.results import Condition, Estimate, Results
from protocol.results.events import EstimateUpdate
from protocol.results.untested import FEWEST_EPOCHS
from protocol.stimulation.fitting import LevelPhase, Verdict

_DEAD_CHANNEL_UV = 1e-4  # a hundredth of the least noise that real EEG leaves in an average
# After this long, a level is given up if under this share of it is in the estimates.
_SPOILT_AFTER_S, _LEAST_KEPT_SHARE = 20.0, 0.5


@dataclass(frozen=True)
class LevelReading:
    """After this much stimulation."""

    played_s: float = 0.0
    condition: Condition | None = None
    """None until it has an estimate of its noise."""
    estimates: Sequence[Estimate] = ()
    """Of the condition's segments."""
    kept_s: float = 0.0
    """How much of the stimulation went into estimates."""
    finding: Finding | None = None
    """This and the rest are known once it has ended: why, if not by the search."""
    blind: str | None = None
    """Why a channel can't carry a response. Later levels do without it."""
    looks_myogenic: bool = False
    averages: Sequence[Average] = ()
    run: str | None = None

    @property
    def spoilt(self) -> bool:
        """Whether too little of the signal is usable to go on."""
        return self.played_s >= _SPOILT_AFTER_S and self.kept_s < _LEAST_KEPT_SHARE * self.played_s

    @property
    def is_unmeasured(self) -> bool:
        """Whether the recording failed, which would go for any electrode. Other findings name their electrode."""
        return self.spoilt or (self.finding is not None and self.finding.electrode is None)

    @property
    def error_uv(self) -> float | None:
        """The amplitude's standard error. Half of a phasor's noise lies along it; a peak and a trough have it twice."""
        if not self.condition or not self.condition.noise_uv:
            return None
        return self.condition.noise_uv * math.sqrt(0.5 if NEEDS[self.condition.measure].harmonics else 2)

    @property
    def ruled_out_uv(self) -> float | None:
        """Only a level with nothing locked to the stimulus gives a bound."""
        return self.condition.ruled_out_uv if self.condition and not self.condition.significant else None

    def verdict(self, rule_out_uv: float) -> Verdict:
        """What may be concluded, where a response of `rule_out_uv` is the one that matters."""
        if self.finding and self.finding.code == "myogenic":
            return "unverified"
        if self.finding or self.blind or self.spoilt:
            return "bad_data"
        if self.condition and self.condition.significant:
            # A response without a wave to measure is no step on a growth function, and may be no eABR.
            return "detected" if self.condition.detected and self.condition.amplitude_uv else "unverified"
        return (
            "ruled_out" if self.ruled_out_uv is not None and self.ruled_out_uv <= rule_out_uv else "undecided"
        )

    def phases(self) -> list[LevelPhase] | None:
        """On the channel with the least noise."""
        by_channel: dict[str, list[LevelPhase]] = {}
        for each in self.estimates:
            if each.frequency_hz and each.amplitude_uv and each.noise_uv and each.phase_deg is not None:
                phase = LevelPhase.model_validate(each.model_dump(include=set(LevelPhase.model_fields)))
                by_channel.setdefault(each.channel, []).append(phase)
        return min(by_channel.values(), key=lambda own: max(each.noise_uv for each in own), default=None)


def read(found: EstimateUpdate | Results, first_segment: str, played_s: float) -> LevelReading:
    """From a run that has one measure. A control is a condition of its own, and isn't read."""
    own = next((each for each in found.conditions if first_segment in each.segments), None)
    if own is None or (own.noise_uv or 0) <= _DEAD_CHANNEL_UV:
        own = None
    epochs: Counter[str] = Counter()
    for estimate in found.estimates:
        epochs[estimate.channel] += estimate.epochs * ((estimate.noise_uv or 0) > _DEAD_CHANNEL_UV)
    estimates = [each for each in found.estimates if own and each.segment in own.segments]
    # The engine can give a verdict or a bound sooner, but the monitor and the growth function need these epochs.
    is_early = max((each.epochs for each in estimates), default=0) < FEWEST_EPOCHS
    if own and is_early and (own.significant or own.ruled_out_uv is not None):
        own = None
    return LevelReading(played_s, own, estimates, EPOCH_S * max(epochs.values(), default=0))
