"""The plan's keys for how a rig sends its triggers, keeps its time and filters."""

from typing import Annotated, Literal

from pydantic import Field

from protocol.base import Strict
from protocol.plan.stimulus import Count, Number

Name = Annotated[str, Field(min_length=1, max_length=100)]
Code = Annotated[Count, Field(ge=1, le=0xFFFF)]

LONGEST_LATENCY_MS = 100.0  # sound cards and software markers stay within this


class Rig(Strict):
    """What can't be worked out from the recording. All of it may be left out."""

    trigger_channel: Name | None = None
    """The recorded channel that carries the triggers."""
    trigger_threshold_uv: Number | None = None
    """That channel is an analogue line, and each crossing of this level away from its idle side is code 1."""
    trigger_edge: Literal["rising", "falling"] | None = None
    """Which way that line leaves its idle side."""
    trigger_mask: Code = 0xFFFF
    """The bits that carry codes."""
    trigger_names: dict[Name, Code] = Field(default_factory=dict, max_length=1000)
    """The code that each of a file's annotations stands for."""
    trigger_latency_ms: Number | None = Field(None, ge=-LONGEST_LATENCY_MS, le=LONGEST_LATENCY_MS)
    """How long after its trigger a trial starts. Left out: it is found from the pulses, and is 0 for a sound."""
    clock_offset_ppm: Number | None = Field(None, ge=-2000, le=2000)
    """How much faster a sound card's clock runs than the amplifier's. Pulses show their own."""
    high_pass_hz: Number | None = Field(None, ge=0)
    low_pass_hz: Number | None = Field(None, ge=0)
    notch_hz: Number | None = Field(None, ge=0)
    """The amplifier's filters, where 0 says that there is none. Left out: as the file says, or else unknown."""
