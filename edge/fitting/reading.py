"""What a run's estimates say about one level."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from hal.stimulator.monitor.finding import Finding
from protocol.fitting import Verdict
from protocol.measures import NEEDS
from protocol.results import Estimate

_DEAD_CHANNEL_UV = 1e-4  # a hundredth of the least noise that real EEG leaves in an average


@dataclass(frozen=True)
class ChannelReading:
    """One channel's estimates, pooled over the modulation frequencies."""

    channel: str
    detected: bool
    significant: bool
    amplitude_uv: float
    """0 where no wave stands clear of the noise."""
    error_uv: float
    """The amplitude's standard error."""
    ruled_out_uv: float


@dataclass(frozen=True)
class LevelReading:
    """The channels that have estimates, after this much stimulation."""

    channels: tuple[ChannelReading, ...]
    played_s: float
    kept_s: float
    """How much of it went into the estimates."""
    finding: Finding | None = None
    """Why the stimulus was ended, if not by the search."""

    @property
    def spoilt(self) -> bool:
        """Whether too little of the signal is usable to go on."""
        return self.played_s >= 20 and (not self.channels or self.kept_s < 0.5 * self.played_s)

    @property
    def best(self) -> ChannelReading | None:
        """The clearest channel that is detected, or else the quietest."""
        if detected := [each for each in self.channels if each.detected]:
            return max(detected, key=lambda each: each.amplitude_uv / each.error_uv)
        return min(self.channels, key=lambda each: (each.significant, each.error_uv), default=None)

    @property
    def ruled_out_uv(self) -> float | None:
        """The tightest bound. Only a channel with nothing locked to the stimulus can give one."""
        bounds_uv = [each.ruled_out_uv for each in self.channels if not each.significant]
        return min(filter(math.isfinite, bounds_uv), default=None)

    def on(self, channel: str) -> ChannelReading | None:
        """One channel, if it has estimates."""
        return next((each for each in self.channels if each.channel == channel), None)

    def verdict(self, rule_out_uv: float) -> Verdict:
        """What may be concluded, where a response of `rule_out_uv` is the one that matters."""
        if self.finding and self.finding.code == "myogenic":
            return "unverified"
        if self.finding or self.spoilt or not self.channels:
            return "bad_data"
        if any(each.detected for each in self.channels):
            # A response without a wave to measure is no step on a growth function, and may be no eABR.
            return (
                "detected"
                if any(each.detected and each.amplitude_uv for each in self.channels)
                else "unverified"
            )
        if self.ruled_out_uv is not None and self.ruled_out_uv <= rule_out_uv:
            return "ruled_out"
        return "unverified" if any(each.significant for each in self.channels) else "undecided"


def read(estimates: Sequence[Estimate], played_s: float, epoch_s: float) -> LevelReading:
    """Pool the estimates of a run that has one measure."""
    channels, kept_s = [], 0.0
    for name in dict.fromkeys(estimate.channel for estimate in estimates):
        own = [estimate for estimate in estimates if estimate.channel == name]
        if all((each.noise_uv or 0) > _DEAD_CHANNEL_UV for each in own):
            channels.append(_pooled(name, own))
            kept_s = max(kept_s, epoch_s * sum(each.epochs for each in own))
    return LevelReading(tuple(channels), played_s, kept_s)


def _pooled(channel: str, estimates: list[Estimate]) -> ChannelReading:
    power = fmean((each.amplitude_uv or 0) ** 2 for each in estimates)
    noise_power = fmean((each.noise_uv or 0) ** 2 for each in estimates)
    if NEEDS[estimates[0].measure].harmonics:
        # Half of a phasor's noise lies along it, and the other half lengthens it.
        variance = excess = noise_power / 2
    else:
        # A peak and a trough each have the noise, and picking them finds about 1.4 errors in noise alone.
        variance, excess = 2 * noise_power, 4 * noise_power
    return ChannelReading(
        channel=channel,
        detected=any(each.detected for each in estimates),
        significant=any(each.significant for each in estimates),
        amplitude_uv=math.sqrt(max(0.0, power - excess)),
        error_uv=math.sqrt(variance / len(estimates)),
        ruled_out_uv=min(math.inf if each.ruled_out_uv is None else each.ruled_out_uv for each in estimates),
    )
