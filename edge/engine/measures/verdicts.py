"""Every verdict on origin, with its reason. An `unverified` one says what would settle it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Flags
from protocol.plan import Plan, Segment
from protocol.results import Origin


class Verdict(NamedTuple):
    """Where a significant result comes from, and why we think so."""

    origin: Origin
    reason: str


ACOUSTIC = Verdict("neural", "the plan says that the sound is acoustic, so there is no implant's artifact")
NO_SIGN_OF_IMPLANT = Verdict("neural", "the segment has no pulses, and the plan gives no sign of an implant")
WAVES = Verdict("neural", "brainstem waves explain the average far better than any artifact or muscle does")
BOTH_SIDES = Verdict(
    "neural", "brainstem waves explain both mastoids far better than any artifact or muscle does"
)
CORTICAL = Verdict("neural", "a cortical response explains the average far better than any artifact does")
DELAYED = Verdict("neural", "its phase lags across modulation frequencies by more than any artifact can")
TAIL_ENDED = Verdict(
    "neural", "the tail dies within the interval, and no slow remainder or filter accounts for the result"
)
BOTH_CHANGES = Verdict("neural", "it follows both directions of change alike, and the pulses don't")

NO_CURRENT = Verdict("artifact", "no current is delivered, so it is the implant's own signal or the room's")
LEFT_BY_METHOD = Verdict("artifact", "most of it goes when the tail is fitted; use method auto")

TOO_EARLY = Verdict("unverified", "too few epochs have been analysed; keep recording")
PULSES_UNSEEN = Verdict(
    "unverified", "its pulses can't be followed; check rate_pps, the coil and the sample rate"
)
NO_ROOM = Verdict("unverified", "too few samples lie between pulses; raise the sample rate or lower rate_pps")
NO_WAVES = Verdict("unverified", "decays and noise explain the average so far; more epochs may show waves")
NOT_YET_CORTICAL = Verdict(
    "unverified", "it isn't yet clear that this is a cortical response; keep recording"
)
NOT_ON_THIS_CHANNEL = Verdict(
    "unverified", "the head shows a response, but this channel doesn't show it clearly; keep recording"
)
MAY_BE_TAIL = Verdict("unverified", "a step and its decays could account for it so far; keep recording")
NOT_SHOWN_HERE = Verdict(
    "unverified",
    "the mastoids hold a response, but this is mostly noise or artifact; keep recording, or add a control",
)
TAIL_COULD_FILL = Verdict(
    "unverified",
    "its waves are neural, but a slow tail could fill this harmonic; add a control, or sample faster",
)
MAY_BE_MUSCLE = Verdict("unverified", "a facial muscle could account for it so far; keep recording")
MAY_BE_POST_AURICULAR = Verdict(
    "unverified",
    "the muscle behind the ear could account for it so far; keep recording, or use a rate such as 37 pps",
)
NEEDS_CONTROL = Verdict(
    "unverified",
    "ringing could account for it so far; use both mastoids, alternating polarity and a weak control",
)
MYOGENIC = Verdict("unverified", "it is late or one-sided, as a facial muscle's twitch is; lower the current")
HUM_LOCKED = Verdict(
    "unverified", "mains hum keeps step with this pulse rate; move the rate by a few pulses a second"
)
NEEDS_FREQUENCIES = Verdict(
    "unverified",
    "artifact could account for it; add modulation frequencies, such as 30, 34, 38, 42 and 46 Hz",
)
DELAY_UNCLEAR = Verdict(
    "unverified", "its group delay doesn't yet stand clear of an artifact's; keep recording"
)
DELAY_OR_MUSCLE = Verdict(
    "unverified",
    "its delay isn't yet clear of the muscle's behind the ear; keep recording, or widen the frequencies",
)
BRAINSTEM_OR_MUSCLE = Verdict(
    "unverified", "at this frequency the muscle behind the ear could account for it; modulate at 30 to 46 Hz"
)
DELAY_OR_NOTCH = Verdict(
    "unverified",
    "its delay isn't yet clear of a notch filter's; keep recording, or set rig.notch_hz = 0 if there is none",
)
NOT_YET_OVERALL = Verdict(
    "unverified", "its origin isn't yet clear, allowing for the number of channels; keep recording"
)
OFF_THE_LINE = Verdict("unverified", "it doesn't follow the other modulation frequencies; keep recording")
PEDESTAL_AT_ONE_FREQUENCY = Verdict(
    "unverified",
    "a processor's pedestal could account for it; use several modulation frequencies from 30 to 46 Hz, or set "
    'source = "acoustic" if no implant is switched on',
)
DELAY_OR_PEDESTAL = Verdict(
    "unverified",
    "its delay isn't yet clear of a processor's pedestal; keep recording, or set "
    'source = "acoustic" if no implant is switched on',
)
PEDESTAL_LEFT_IN = Verdict("unverified", "a processor's pedestal is left in it; use method auto")
MAINS = Verdict("unverified", "mains hum lies at this frequency; move it by two hertz or more")
METHOD_DISAGREES = Verdict("unverified", "it differs from the estimate with the tail fitted; use method auto")
UNCHECKED = Verdict("unverified", "this measure isn't checked under this method; use method auto")
PULSES_MOVE = Verdict("unverified", "the pulses' own size changes in step with it; mend the sag or the level")
ONE_SIDED = Verdict("unverified", "it follows one direction of change and not the other, as a slow tail does")


def may_be_pedestal(segment: Segment) -> Verdict:
    """For a sound whose result the listener's own processor could have made."""
    if segment.source is None:
        mend = 'set source = "acoustic" if no implant is switched on, or else give sound_s and keep recording'
    elif segment.sound_s is None:
        mend = "give sound_s, and keep recording"
    else:
        mend = "keep recording, or use a shorter sound"
    return Verdict("unverified", f"a processor's pedestal could account for it so far; {mend}")


def steady_sound(segments: Sequence[Segment], plan: Plan) -> Verdict:
    """For a steady state that no recording of these sounds could tell from a processor's pedestal."""
    sources = {segment.source for segment in segments}
    if sources == {"acoustic"}:
        return ACOUSTIC
    return (
        PEDESTAL_AT_ONE_FREQUENCY if "processor" in sources or plan.names_an_implant else NO_SIGN_OF_IMPLANT
    )


def are_neural(verdicts: Sequence[Verdict]) -> Flags:
    """(verdicts,): whether each verdict gives the origin as neural."""
    return np.array([verdict.origin == "neural" for verdict in verdicts])
