"""The plan's keys that describe a segment's sound."""

from collections.abc import Sized
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from protocol.base import Strict
from protocol.plan.stimulus import Number

# A trial lasts at most this long. The limit bounds a run's memory, and is several times what the papers' plans need.
MAX_TRIAL_S = 120.0
# A sound's envelope has one value for each step of this length, which is shorter than a processor's smoothing.
ENVELOPE_STEP_S = 0.002
# An envelope has at most this many values, as have all of a plan's files together. At 9 bytes each, they leave room
# in a request for the rest of the largest plan.
MAX_ENVELOPE_STEPS = 20_000


class SoundKeys(Strict):
    """What a segment without pulses says of its sound."""

    source: Literal["processor", "acoustic"] | None = None
    """How a sound reaches the listener: through an implant's own processor, or to an ear with no implant switched on.

    Left out: the plan doesn't say, so there may be a processor.
    """
    sound_s: Number | None = Field(None, gt=0, le=MAX_TRIAL_S)
    """How long the sound lasts, from the segment's start. Left out: the plan doesn't say."""
    sound_file: str | None = Field(None, min_length=1, max_length=260)
    """A WAV file that starts with the segment. Reading the plan turns it into `sound_envelope` and `sound_s`.

    From then on it is only a label: the daemon never opens it.
    """
    sound_envelope: tuple[Annotated[Number, Field(ge=0, le=1)], ...] | None = Field(
        None, min_length=1, max_length=MAX_ENVELOPE_STEPS, repr=False
    )
    """The sound's RMS in each step of 2 ms from the segment's start, as a share of its largest.

    It spans `sound_s`, which may then be left out.
    """

    @model_validator(mode="before")
    @classmethod
    def _with_the_envelopes_length(cls, fields: Any) -> Any:
        if not isinstance(fields, dict) or fields.get("sound_s") is not None:
            return fields
        envelope = fields.get("sound_envelope")
        if isinstance(envelope, Sized) and 0 < len(envelope) <= MAX_ENVELOPE_STEPS:
            return fields | {"sound_s": round(len(envelope) * ENVELOPE_STEP_S, 6)}
        return fields

    @model_validator(mode="after")
    def _one_sound(self) -> Self:
        if self.sound_envelope is None:
            if self.sound_file is not None:
                raise ValueError(
                    "sound_file comes without its sound_envelope, and neither the daemon nor a Plan opens files; "
                    "give the plan to `evokd start` or to an analysis, which read the file, or add sound_envelope"
                )
            return self
        if not any(self.sound_envelope):
            raise ValueError("sound_envelope is 0 throughout; leave it out of a silent segment")
        spans_s = len(self.sound_envelope) * ENVELOPE_STEP_S
        if round(abs(spans_s - (self.sound_s or 0)), 6) > ENVELOPE_STEP_S:
            raise ValueError(
                f"sound_envelope spans {spans_s:g} s, and sound_s is {self.sound_s}; give one value for each "
                f"{1000 * ENVELOPE_STEP_S:g} ms of the sound"
            )
        return self


def leading_silence_s(keys: SoundKeys) -> float:
    """From the segment's start to its sound's, where the sound's file opens with silence."""
    return ENVELOPE_STEP_S * next((step for step, level in enumerate(keys.sound_envelope or ()) if level), 0)
