"""The plan keys that describe a segment's pulses."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from protocol.base import Strict


def _no_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


Number = Annotated[float, BeforeValidator(_no_boolean)]
Count = Annotated[int, BeforeValidator(_no_boolean)]
Shape = Literal["biphasic", "quadraphasic"]
Polarity = Literal["cathodic", "anodic"]
TrainPolarity = Literal[Polarity, "alternating"]


class PulseKeys(Strict):
    """One pulse's form."""

    return_electrode: Count | None = Field(None, ge=1, le=64)
    """The return of a bipolar pair. Left out: monopolar."""
    shape: Shape = "biphasic"
    polarity: TrainPolarity = "cathodic"
    """The first phase of a biphasic pulse; the two middle phases of a quadraphasic one.

    `alternating` starts each segment cathodic, and inverts each later pulse, or burst as a whole.
    """
    phase_us: Number = Field(25.0, gt=0, le=1000)
    gap_us: Number = Field(8.0, ge=0, le=1000)
    """The pause between phases."""
    power_up_us: Number = Field(0.0, ge=0, le=2000)
    """Length of the power-up frame before each pulse or burst."""


class StimulusKeys(PulseKeys):
    """What a segment's pulses are made of."""

    electrode: Count | None = Field(None, ge=1, le=64)
    """The stimulating electrode."""
    current_ua: Number | None = Field(None, ge=0)
    """The current; with modulation, the highest current."""
    threshold_ua: Number = Field(0.0, ge=0)
    """The bottom of the dynamic range, whose top is `current_ua`."""
    modulation_depth: Number = Field(1.0, ge=0, le=1)
    """The share of the dynamic range that modulation spans, down from `current_ua`."""
