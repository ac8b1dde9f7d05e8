"""A listener's limits, and the stimulator's state."""

from typing import Literal, Self

from pydantic import Field, model_validator

from protocol.adapter import ProfileName
from protocol.base import Lenient, Strict
from protocol.plan.stimulus import Count, Number, Polarity, Shape
from protocol.results import Notice

Silence = Literal["confirmed", "awaited", "unconfirmed"]


class Ceiling(Strict):
    """The most that one electrode may give, and the stimuli for which that was established.

    It covers the same shape, polarity and return, at no more than each stated rate, width, gap and length.
    """

    electrode: Count = Field(ge=1, le=64)
    ceiling_ua: Number | None = Field(None, gt=0)
    """Required, unless the two levels are given in place of it and `start_ua`."""
    start_ua: Number | None = Field(None, gt=0)
    """The most that may be played before anything lower has been."""
    ceiling_level: Count | None = Field(None, ge=1)
    """In the device's own units: Cochlear's current levels, or MED-EL's levels within `current_range`."""
    start_level: Count | None = Field(None, ge=0)
    current_range: Count | None = Field(None, ge=0, le=3)
    rate_pps: Number = Field(gt=0)
    phase_us: Number = Field(gt=0)
    burst_pulses: Count = Field(ge=1, le=64)
    burst_rate_pps: Number | None = Field(None, gt=0)
    gap_us: Number = Field(8.0, ge=0)
    shape: Shape = "biphasic"
    polarity: Polarity = "cathodic"
    return_electrode: Count | None = Field(None, ge=1, le=64)

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        in_ua, in_levels = (self.start_ua, self.ceiling_ua), (self.start_level, self.ceiling_level)
        unit, (start, ceiling), other = (
            ("level", in_levels, in_ua) if any(in_levels) else ("ua", in_ua, in_levels)
        )
        if start is None or ceiling is None or other != (None, None):
            raise ValueError(
                f"electrode {self.electrode} needs ceiling_ua and start_ua, or else ceiling_level and start_level"
            )
        if start > ceiling:
            raise ValueError(
                f"electrode {self.electrode} has start_{unit} above ceiling_{unit}; lower start_{unit}"
            )
        if self.current_range is not None and unit == "ua":
            raise ValueError(f"electrode {self.electrode} has current_range, which goes only with levels")
        if self.burst_pulses > 1 and self.burst_rate_pps is None:
            raise ValueError(f"electrode {self.electrode} has a ceiling for bursts; add burst_rate_pps")
        return self


class Limits(Strict):
    """What may be played to one listener."""

    version: Literal[1] = 1
    listener: str = Field(min_length=1, max_length=100)
    """A name or code, for the log."""
    profile: ProfileName | None = None
    """The device that they were established on. Any other is refused."""
    electrode_area_mm2: Number = Field(ge=0.01, le=2)
    """Of the array's smallest contact."""
    ceiling: list[Ceiling] = Field(min_length=1, max_length=512)
    max_step_db: Number = Field(1.5, gt=0, le=3)
    """How far a current may lie above the highest that has been played since arming."""
    max_range_db: Number = Field(20.0, gt=0, le=60)
    """A ceiling this far above its start is taken for a slip. One digit too many makes 20 dB."""
    max_duration_s: Number = Field(600.0, gt=0, le=3600)
    """Of one stimulus."""
    max_charge_nc: Number = Field(60.0, gt=0, le=300)
    """Per phase."""
    max_density_uc_per_cm2: Number = Field(50.0, gt=0, le=200)
    """Per phase."""
    max_shannon_k: Number = Field(1.5, le=1.75)
    """log10 of the density in µC/cm², plus log10 of the charge per phase in µC."""

    @model_validator(mode="after")
    def _levels_have_a_device(self) -> Self:
        if self.profile is None and any(each.ceiling_level is not None for each in self.ceiling):
            raise ValueError('a level means another current on each device; add profile = "cic4" or the like')
        return self


class SeenTwitch(Lenient):
    """The lowest current at which a muscle has twitched on one electrode. Nothing as high is played there again."""

    listener: str
    electrode: int
    current_ua: float
    cause: str
    """What the EEG showed."""
    time: str
    """When it was seen, in UTC."""


class RememberedTwitches(Lenient):
    """The result of ops `twitches` and `forget_twitch`."""

    twitches: list[SeenTwitch]
    warnings: list[Notice]
    """Any damage to the files that they were read from."""


class StimulatorStatus(Lenient):
    """Op and topic `stimulator`."""

    state: Literal["passive", "disarmed", "armed", "playing", "aborted"]
    reason: str
    """Why it aborted."""
    latch: str | None
    """Names the abort that is latched."""
    profile: str | None
    connected: bool
    """Whether the adapter is answering."""
    listener: str | None
    played_s: float
    """Of the present stimulus, or else the last."""
    silence: Silence | None = None
    """While it isn't armed: whether the device has confirmed that it is silent."""
    alarm: str | None = None
    """Set while that confirmation is overdue. Show it: it says to use the hardware stop."""
