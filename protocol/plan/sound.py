"""The plan's keys that describe a segment's sound."""

from typing import Annotated, Literal

from pydantic import Field

from protocol.base import Strict
from protocol.plan.stimulus import Number

# A trial lasts at most this long. The limit bounds a run's memory, and is several times what the papers' plans need.
MAX_TRIAL_S = 120.0
# A sound's envelope has one value for each step of this length, which is shorter than a processor's smoothing.
ENVELOPE_STEP_S = 0.002


class SoundKeys(Strict):
    """What a segment without pulses says of its sound."""

    source: Literal["processor", "acoustic"] | None = None
    """How a sound reaches the listener: through an implant's own processor, or to an ear with no implant switched on.

    Left out: the plan doesn't say, so there may be a processor.
    """
    sound_s: Number | None = Field(None, gt=0, le=MAX_TRIAL_S)
    """How long the sound lasts, from the segment's start. Left out: the plan doesn't say."""
    sound_envelope: tuple[Annotated[Number, Field(ge=0, le=1)], ...] | None = Field(None, min_length=1)
    """The sound's RMS in each step of `ENVELOPE_STEP_S` from the segment's start, as a share of its largest."""
