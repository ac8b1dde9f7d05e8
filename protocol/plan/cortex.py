"""The plan's keys for how a cortical response is read."""

from typing import Literal

from pydantic import Field

from protocol.base import Strict
from protocol.plan.stimulus import Number

# A baseline lasts at most this long, which is the longest that cortical studies commonly use.
LONGEST_BASELINE_S = 0.2


class Cortex(Strict):
    """How the measure `acc` reads its waveform."""

    baseline_s: Number | None = Field(None, ge=0, le=LONGEST_BASELINE_S)
    """How long before a sound its waveform begins. The mean over that time is the waveform's zero.

    Left out: 0.1 for a segment that gives `source`, and otherwise 0. A segment of pulses has no baseline.
    """
    waves: Literal["adult", "child"] | None = None
    """An adult has N1 and P2, and a young child has one late and broad P1.

    Left out: a sound's response may be either, and a response to pulses is an adult's.
    """
