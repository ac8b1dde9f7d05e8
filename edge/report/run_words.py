"""What the terminal and the page share in showing a run."""

from collections.abc import Sequence

from edge.report.alerts import LEADING_WARNINGS
from protocol.results import Condition, Estimate, Results
from protocol.results.signal_check import ChannelCheck, SignalCheck
from protocol.results.untested import TOO_FEW_EPOCHS, with_untested_marked
from protocol.results.warning_text import ORIGIN_CODES, listed, origin_warnings

NO_SAMPLES = "No samples are arriving. Start the amplifier and its bridge."
POOLED = (
    "A condition's verdict pools all its channels and modulation frequencies, and is the one to go by. "
    "Each channel is also judged singly, which mostly takes longer, so its flag may differ."
)
TRACE_UV = 50.0
"""A trace is drawn to this either way, of which ordinary EEG fills about half."""
LISTED_CHANNELS = 8
"""As many as a small screen has room for."""

_IN_MINUTES_FROM_S = 90.0  # where it first rounds to two of them
_ROUNDED_TO_S = 5  # it is no more exact than this


def as_shown(results: Results) -> Results:
    """The results with reasons and warnings that agree with their flags, and the gravest warnings first.

    An earlier release stored other words, and a subscriber's warnings are up to a second older than its flags.
    """
    conditions, estimates = with_untested_marked(results.conditions, results.estimates)
    warnings = [each for each in results.warnings if each.code not in ORIGIN_CODES.values()]
    warnings += origin_warnings(conditions, estimates)
    warnings.sort(key=lambda each: each.code not in LEADING_WARNINGS)
    return results.model_copy(update={"conditions": conditions, "estimates": estimates, "warnings": warnings})


def headline(results: Results) -> str:
    """What was found, in a few sentences. `results` have been through `as_shown`."""
    if not any(each.epochs for each in results.estimates):
        return "No epoch has been analysed, so nothing has been tested."
    # A run that was stored by an earlier release has no conditions.
    judged: Sequence[Estimate | Condition] = results.conditions or results.estimates
    counted = f"{len(judged)} {'condition' if results.conditions else 'estimate'}{'s' * (len(judged) > 1)}"
    detected = sum(each.detected for each in judged)
    doubtful = sum(each.significant and not each.detected for each in judged)
    untested = [each for each in judged if not is_tested(each)]
    sentences = [f"A response is detected in {detected} of {counted}."] if detected else []
    if untested:
        share = "" if len(untested) == len(judged) else f" {len(untested)} of {counted}"
        if all(each.reason == TOO_FEW_EPOCHS for each in untested):
            sentences.append(f"This run is too short to test{share}.")
        else:
            sentences.append(f"{share or ' This run'} couldn't be tested.".lstrip())
    if len(untested) == len(judged):
        sentences.append("It can't tell whether there is a response.")
    elif not detected:
        sentences.append("In the rest, none is detected." if untested else "No response is detected.")
        if not all(each.awaits == "ruling_out" and each.time_left_s == 0 for each in results.conditions):
            sentences.append("That doesn't rule one out: “at most” says how large it could be.")
    if doubtful:
        verb = "is" if doubtful == 1 else "are"
        among = "more" if detected and not untested else f"of {counted}"
        sentences.append(f"{doubtful} {among} {verb} significant, but not shown to be neural.")
    return " ".join(sentences)


def is_tested(judged: Estimate | Condition) -> bool:
    """Whether a response could have been significant. If not, the flags are no negative result."""
    if judged.significant or judged.detected:
        return True
    if judged.reason == TOO_FEW_EPOCHS:
        return False
    return bool(judged.channels) if isinstance(judged, Condition) else judged.p_value is not None


def why_not_significant(judged: Estimate | Condition) -> str:
    """The verdict on something that isn't significant, in a few words."""
    if is_tested(judged):
        return "not significant"
    if isinstance(judged, Estimate):
        return "not tested" if judged.epochs else "no epochs"
    return "too short to test" if judged.reason == TOO_FEW_EPOCHS else "not tested"


def outlook_text(condition: Condition) -> str:
    """How much longer it will take."""
    left_s, is_detection = condition.time_left_s, condition.awaits == "detection"
    if left_s is None:
        return "no end in sight yet" if is_tested(condition) else "too early to say"
    if not left_s:
        return "done" if is_detection else "done: ruled out"
    rounded = f"{left_s / 60:.0f} min"
    if left_s < _IN_MINUTES_FROM_S:
        rounded = f"{max(1, round(left_s / _ROUNDED_TO_S)) * _ROUNDED_TO_S} s"
    return f"about {rounded}, {'if it responds' if is_detection else 'to rule it out'}"


def stimulus_seen(check: SignalCheck) -> str:
    """Whether pulses and triggers arrive."""
    pulses = "No pulses are seen" if not check.pulses_seen else "Pulses are seen"
    pulses += f", at about {float(f'{check.pulse_rate_pps:.2g}'):g} pps" if check.pulse_rate_pps else ""
    if check.trigger_codes is None:
        return (
            f"{pulses}. The stream has no Status channel, so triggers can come only by rig.trigger_channel."
        )
    if not check.trigger_codes:
        return f"{pulses}. No trigger came in the last 10 s; if the stimulus is on, check the trigger cable."
    return f"{pulses}. Triggers in the last 10 s: {listed(check.trigger_codes)}."


def columns_by_urgency(check: SignalCheck) -> list[int]:
    """The channels that are used come first, and among them the faulty ones."""
    channels = check.channels
    return sorted(range(len(channels)), key=lambda at: (not channels[at].used, not channels[at].fault))


def channel_name(channel: ChannelCheck, check: SignalCheck) -> str:
    """With its role, if it has one."""
    return (
        channel.name + " (reference)" * (channel.name == check.reference) + " (unused)" * (not channel.used)
    )


def channel_state(channel: ChannelCheck, check: SignalCheck) -> str:
    """In a word or two."""
    if channel.bridged_to:
        return f"bridged to {channel.bridged_to}"
    return channel.fault or ("ok" if check.settled else "checking")
