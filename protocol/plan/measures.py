"""The measures that a plan may name, and what each needs.

The plan's checks, the engine's early steps, the stimulator and the reports all read this table, so none of them
has to know a measure by its name.
"""

import math
from dataclasses import dataclass
from typing import Literal

MeasureName = Literal["assr", "ffr", "abr", "acc", "acfr"]

Follows = Literal["modulation", "pulse", "onset", "alternation"]
"""What a response is locked to: the modulation, each pulse or burst, the segment's start, or the alternation
between a trial's segments."""


@dataclass(frozen=True)
class Needs:
    """What a measure asks of a segment and of a recording."""

    title: str
    """Its name in a report."""
    follows: Follows
    small_uv: float
    """Half of the papers' usual response. Once that is ruled out, there is little reason to go on."""
    harmonics: tuple[int, ...] = ()
    """The harmonics that a steady state is reported at. A transient response has none."""
    window_ms: float | None = None
    """Set where only this long after each pulse or burst matters. Such a measure can do without triggers."""
    shortest_segment_s: float = 0.0
    highest_rate_pps: float = math.inf
    lowest_sample_rate_hz: float = 0.0
    adapted_from: MeasureName | None = None
    """The measure that its adaptation index is taken against."""

    @property
    def is_slow(self) -> bool:
        """Whether it is read from one level per pulse, and not from the signal by lag after each."""
        return self.follows in ("onset", "alternation")


NEEDS: dict[MeasureName, Needs] = {
    "assr": Needs("ASSR", follows="modulation", small_uv=0.25, harmonics=(1,)),
    "ffr": Needs("FFR", follows="pulse", small_uv=0.08, harmonics=(1, 2)),
    "abr": Needs(
        "ABR",
        follows="pulse",
        small_uv=0.4,
        window_ms=12.0,  # the 10 ms that are shown, and room for the filter's edge
        highest_rate_pps=1000 / 3,  # any faster, and the next pulse comes before wave III has passed
        lowest_sample_rate_hz=1000 / 0.26,  # so that 4,000 Hz, which gives wave V a few samples, is enough
    ),
    "acc": Needs(
        "ACC",
        follows="onset",
        small_uv=2.5,
        shortest_segment_s=0.25,  # any shorter, and an adult's P2 isn't over
    ),
    "acfr": Needs("AC-FR", follows="alternation", small_uv=0.12, harmonics=(1,), adapted_from="acc"),
}


def label(measure: MeasureName, harmonic: int | None) -> str:
    """A measure's name in a table, with the harmonic where it has several."""
    return f"{measure} h{harmonic}" if len(NEEDS[measure].harmonics) > 1 else measure
