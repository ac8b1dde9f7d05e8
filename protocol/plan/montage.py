"""The plan's keys for which channels are analysed, and against what."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from protocol.base import Strict
from protocol.errors import InputError
from protocol.plan.rig import Name

UNSTORED_REFERENCE = (
    "if the amplifier recorded against that electrode, leave montage.reference out, since the channels are "
    "referenced to it already and another reference may cancel the response"
)
"""Advice for a plan whose reference isn't among the recorded channels."""

AVERAGE = "average"
FEWEST_FOR_AVERAGE = 8
"""Fewer channels can't cover the head, so their mean holds much of the response, which subtracting it would cancel."""

_MOST_CHANNELS = 256  # the largest caps
_MOST_IN_LABEL = 3  # names that fit in a heading
# What rigs call their channels that aren't on the scalp. It is matched against a `channel_key`.
_OFF_SCALP = re.compile(
    r".*(eog|ecg|ekg|emg|exg|eye|trig|status|marker|event|stim|audio|sound|photo|resp|pulse|gsr|misc|aux).*"
    r"|(ex|erg|temp|temperature|plet|ppg|eda|spo2|hr|bip|ana|ain|adc|dc|ttl|din|sti|mic|gnd|ground|cms|drl|heo|veo)[-_]?\d*"
    r"|[lr][hv]e|[ils]o[12]"  # beside, under and over the eyes
    r"|(acc|accel|gyro).*|[xyz]_dir|(sample|packet)?counter|battery|digital.*"
)


def channel_key(name: str) -> str:
    """What makes two channel names the same: case and spaces don't count."""
    return "".join(unicodedata.normalize("NFKC", name).split()).casefold()


def is_on_scalp(name: str) -> bool:
    """False for a name that rigs give to the eyes, the heart, a muscle, a trigger, a sensor or a spare input."""
    return not _OFF_SCALP.fullmatch(channel_key(name))


def mean_in_words(names: Sequence[str]) -> str:
    """A reference that is the mean of these channels, for a page or a message."""
    counted = len(names) > _MOST_IN_LABEL
    return f"the mean of {len(names)} channels" if counted else f"the mean of {' and '.join(names)}"


class Montage(Strict):
    """Which channels are analysed, and against what."""

    reference: Name | Annotated[list[Name], Field(min_length=1, max_length=_MOST_CHANNELS)] | None = None
    """Subtracted from every channel: one channel, the mean of a list, or "average" for the mean of the analysed
    scalp channels. Left out: channels are used as recorded."""
    ipsi: Name | None = None
    """The mastoid on the implant's side."""
    contra: Name | None = None
    """The opposite mastoid."""
    channels: list[Name] | None = Field(None, min_length=1, max_length=_MOST_CHANNELS)
    """Left out: every channel but a single reference."""
    inverted: bool = False
    """True where wave V and P2 point down, as at a mastoid referenced to the vertex."""

    @property
    def reference_names(self) -> list[str]:
        """The channels that the plan names as its reference. An average names none."""
        if isinstance(self.reference, list):
            return self.reference
        return [self.reference] if self.reference and not self.averages() else []

    @property
    def reference_label(self) -> str | None:
        """The reference in words, for a page or a message."""
        return mean_in_words(self.reference) if isinstance(self.reference, list) else self.reference

    def averages(self, recorded: Sequence[str] = ()) -> bool:
        """Whether the reference is the average. A recorded channel that is called so is an ordinary reference."""
        says_so = isinstance(self.reference, str) and channel_key(self.reference) == AVERAGE
        return says_so and AVERAGE not in map(channel_key, recorded)

    def single_reference(self, recorded: Sequence[str]) -> str | None:
        """The reference, if it is one channel."""
        return None if isinstance(self.reference, list) or self.averages(recorded) else self.reference

    def analysed_among(self, recorded: Sequence[str]) -> list[str]:
        """The channels that get estimates. Those that the plan names needn't be among the `recorded`."""
        single = channel_key(self.single_reference(recorded) or "")
        return [name for name in self.channels or recorded if channel_key(name) != single]

    def subtracted_among(self, recorded: Sequence[str]) -> list[str]:
        """The channels whose mean is the reference. Those that the plan names needn't be among the `recorded`."""
        if self.averages(recorded):
            return list(filter(is_on_scalp, self.analysed_among(recorded)))
        return [self.reference] if isinstance(self.reference, str) else self.reference_names

    def check_reference(self, recorded: Sequence[str]) -> None:
        """Raise InputError if the reference is a mean that would cancel the response on every analysed channel."""
        subtracted = self.subtracted_among(recorded)
        if len(subtracted) >= FEWEST_FOR_AVERAGE:
            return
        if self.averages(recorded):
            raise InputError(
                f"an average reference needs {FEWEST_FOR_AVERAGE} analysed scalp channels or more, not "
                f"{len(subtracted)}; analyse the whole cap, or list the channels to subtract in montage.reference, "
                'as in ["M1", "M2"]'
            )
        analysed = set(map(channel_key, self.analysed_among(recorded)))
        if len(subtracted) > 1 and analysed <= set(map(channel_key, subtracted)):
            raise InputError(
                "every analysed channel is part of montage.reference, so a response that they share would cancel; "
                "analyse a channel such as Cz too, or make that the reference"
            )

    @field_validator("reference", mode="before")
    @classmethod
    def _one_or_several(cls, reference: Any) -> Any:
        """A list of one channel is that channel."""
        names = list(reference) if isinstance(reference, list | tuple) else [reference]
        if reference is not None and not (names and all(isinstance(name, str) and name for name in names)):
            raise ValueError('give a name in quotes, a list of names such as ["M1", "M2"], or "average"')
        return names[0] if len(names) == 1 else names

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        single = self.single_reference(())
        for names in (
            self.reference_names,
            [single, self.ipsi],
            [single, self.contra],
            [self.ipsi, self.contra],
            [single, *(self.channels or [])],
        ):
            uses = Counter(channel_key(name) for name in names if name)
            for name in filter(None, names):
                if uses[channel_key(name)] > 1:
                    raise ValueError(
                        f"channel {name!r} is named twice; list a channel once, keep ipsi and contra "
                        "apart, and don't analyse a single reference"
                    )
        return self
