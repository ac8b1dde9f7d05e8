"""The plan's keys for a listener who has two implants."""

from typing import Literal

from pydantic import StrictBool

from protocol.base import Strict
from protocol.plan.montage import Montage, channel_key
from protocol.plan.rig import Name

Stimulated = Literal["left", "right", "both"]
"""Which of two implants a segment stimulates."""


class DeclaredImplant(Strict):
    """One of the two."""

    mastoid: Name | None = None
    """The channel behind its ear. Left out: none is recorded there."""
    stays_on: StrictBool = False
    """Whether it runs by itself, with its own processor, while the plan stimulates only the other implant."""


class Implants(Strict):
    """A listener's two implants."""

    left: DeclaredImplant
    right: DeclaredImplant

    def runs_beside(self, stimulated: Stimulated | None) -> bool:
        """Whether an implant runs by itself during a segment. None is for a segment that stimulates neither."""
        left_runs = self.left.stays_on and stimulated in (None, "right")
        right_runs = self.right.stays_on and stimulated in (None, "left")
        return left_runs or right_runs

    def sides(self, stimulated: Stimulated | None, montage: Montage) -> dict[str, str | None]:
        """The montage's `ipsi` and `contra` for a segment. The left comes first unless the right alone is stimulated.

        A mastoid that is the only reference isn't analysed, so it is neither.
        """
        reference = channel_key(montage.single_reference(()) or "")
        left, right = (
            None if mastoid is None or channel_key(mastoid) == reference else mastoid
            for mastoid in (self.left.mastoid, self.right.mastoid)
        )
        return {"ipsi": right, "contra": left} if stimulated == "right" else {"ipsi": left, "contra": right}

    def check(self, montage: Montage, stimulated: set[Stimulated]) -> None:
        """Raise ValueError if the mastoids contradict each other, or the montage as it was written."""
        left, right = self.left.mastoid, self.right.mastoid
        if left and right and channel_key(left) == channel_key(right):
            raise ValueError(
                f"both implants have the mastoid {left!r}; give each the channel behind its own ear"
            )
        mend = "leave out montage.ipsi and montage.contra, since they follow each segment's implant"
        for role, written in (("ipsi", montage.ipsi), ("contra", montage.contra)):
            if written is None:
                continue
            if stimulated not in ({"left"}, {"right"}):
                raise ValueError(f"montage.{role} names one side, and the plan doesn't keep to one; {mend}")
            (side,) = stimulated
            declared = self.sides(side, montage)[role]
            if channel_key(declared or "") != channel_key(written):
                implied = repr(declared) if declared else "no channel"
                raise ValueError(
                    f"montage.{role} is {written!r}, but stimulating the {side} implant makes it {implied}; {mend}"
                )
