"""Plans as files: the user's own, and an example for each experiment in the papers."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Self

from edge.toml_input import Location, nearest, parse_toml, place, read_text
from protocol.errors import InputError
from protocol.plan import UNSTORED_REFERENCE, Plan, channel_key

__all__ = ["PlanFile", "example", "example_text", "examples"]

_PUBLISHED_MARK = re.compile(r"^#> ", re.MULTILINE)
# How people write a mean of channels in one word, as in "M1+M2", "avg" or "linked mastoids".
_MEANT_AS_MEAN = re.compile(r"[,;+&/]| and |^(car|mean)$|av[eg]|link|mastoids", re.IGNORECASE)
_LISTED_CHANNELS = 16  # what fits on a line


def examples() -> dict[str, str]:
    """Each example's name and what it measures."""
    return {
        file.name.removesuffix(".toml"): file.read_text("utf-8").split("\n")[0].removeprefix("# ")
        for file in sorted(files(__name__).iterdir(), key=lambda file: file.name)
        if file.name.endswith(".toml")
    }


def example_text(name: str, published: bool = False) -> str:
    """An example's TOML. `published` switches on the paper's own analysis."""
    names = list(examples())
    matches = [name] if name in names else [known for known in names if known.startswith(name.lower())]
    if len(matches) > 1:
        raise InputError(f"{name!r} could be any of {', '.join(matches)}; give one in full")
    if not matches:
        close = nearest(name, names)
        hint = f"did you mean {close!r}?" if close else "`evokd plan` lists them"
        raise InputError(f"there is no example plan {name!r}; {hint}")
    text = (files(__name__) / f"{matches[0]}.toml").read_text("utf-8")
    return _PUBLISHED_MARK.sub("", re.sub(r' Remove each "#> ".*', "", text)) if published else text


def example(name: str, published: bool = False) -> Plan:
    """An example as a plan."""
    return parse_toml(example_text(name, published), Plan, name)


@dataclass(frozen=True, slots=True)
class PlanFile:
    """A plan with the text that it came from, so that a later fault can be given its line."""

    plan: Plan
    name: str = "the plan"
    text: str = ""

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """From a TOML file, or else from the example of that name."""
        name = str(path)
        text = example_text(name) if name in examples() and not Path(path).is_file() else read_text(path)
        return cls(parse_toml(text, Plan, name), name, text)

    @property
    def channels(self) -> dict[Location, str]:
        """Every channel that the plan names, by where it does."""
        montage = self.plan.montage
        named: dict[Location, str] = {}
        if isinstance(montage.reference, list):
            named |= {("montage", "reference", i): name for i, name in enumerate(montage.reference)}
        elif montage.reference:  # even "average", which a channel may be called
            named["montage", "reference"] = montage.reference
        sides: dict[Location, str | None]
        if implants := self.plan.implants:
            sides = {("implants", side, "mastoid"): implant.mastoid for side, implant in implants}
        else:
            sides = {("montage", "ipsi"): montage.ipsi, ("montage", "contra"): montage.contra}
        named |= {location: name for location, name in sides.items() if name}
        return named | {("montage", "channels", i): name for i, name in enumerate(montage.channels or [])}

    def check_channels(self, available: Sequence[str], source: str) -> None:
        """Raise InputError if `source` lacks a channel that the plan names, or has too few for its reference."""
        keys, montage = set(map(channel_key, available)), self.plan.montage
        for location, name in self.channels.items():
            is_reference = location == ("montage", "reference")
            if channel_key(name) in keys or (is_reference and montage.averages()):
                continue
            close = nearest(name, available)
            more = ", ..." if len(available) > _LISTED_CHANNELS else ""
            mend = f"did you mean {close!r}? It has" if close else "name one of"
            mend += f" {', '.join(available[:_LISTED_CHANNELS])}{more}"
            if is_reference and _MEANT_AS_MEAN.search(name):
                mend = 'for a mean of channels, write reference = "average", or a list such as ["M1", "M2"]'
            elif is_reference:  # a list of channels alone would invite a mastoid as the reference
                mend = f"{UNSTORED_REFERENCE}. If it is only misnamed, {mend}"
            problem = f"{place(self.name, self.text, location)}: {source} has no channel {name!r}"
            raise InputError(f"{problem}; {mend}", "unknown_channel")
        try:
            montage.check_reference(available)
        except InputError as error:
            raise InputError(f"{place(self.name, self.text, ('montage', 'reference'))}: {error}") from None
