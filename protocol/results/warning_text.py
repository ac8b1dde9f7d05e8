"""Wording for warnings: lists of names, and results whose origin is in doubt."""

from collections import defaultdict
from collections.abc import Iterable

from protocol.results.document import Condition, Estimate, Notice

ORIGIN_CODES = {"artifact": "origin_artifact", "unverified": "origin_unverified"}


def listed(names: Iterable[object], most: int = 8) -> str:
    """Names for a message, cut short where there are many."""
    texts = [str(name) for name in names]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def source_unknown(measure: str, segments: Iterable[str]) -> Notice:
    """For a sound's response that counts as neural only because the plan gives no sign of an implant."""
    message = (
        f"{measure} of {listed(segments, most=3)} counts as neural only if no implant was switched on, since a "
        'processor could put its artifact in it; set source = "acoustic" or source = "processor"'
    )
    return Notice(code="source_unknown", message=message)


def muscle_not_excluded(segments: Iterable[str]) -> Notice:
    """For an eASSR that is detected where its delay can't tell it from the post-auricular muscle."""
    message = (
        f"assr of {listed(segments, most=3)} is no artifact, but the muscle behind the ear could have made it; "
        "to tell the two apart, use several modulation frequencies from 30 to 46 Hz"
    )
    return Notice(code="muscle_not_excluded", message=message)


def origin_warnings(conditions: Iterable[Condition], estimates: Iterable[Estimate]) -> list[Notice]:
    """Names the channels that are significant but not detected, with what would settle them.

    A condition pools its channels, so it is often detected before they are. The warning mustn't then deny it.
    """
    detected = {(segment, each.measure) for each in conditions if each.detected for segment in each.segments}
    by_cause: dict[tuple[str, str, str, bool], list[Estimate]] = defaultdict(list)
    for each in estimates:
        if each.significant and each.origin in ORIGIN_CODES:
            by_cause[each.origin, each.measure, each.reason, (each.segment, each.measure) in detected].append(
                each
            )
    notices = []
    for (origin, measure, reason, is_detected), found in by_cause.items():
        channels = listed(dict.fromkeys(each.channel for each in found))
        segments = listed(dict.fromkeys(each.segment for each in found), most=3)
        if is_detected:
            message = (
                f"{measure} of {segments} is detected, by a verdict that pools all its channels. That verdict "
                f"stands, but {channels} taken singly can't confirm it: {reason}"
            )
        else:
            message = f"{measure} of {segments} on {channels} is significant but not detected: {reason}"
        notices.append(Notice(code=ORIGIN_CODES[origin], message=message))
    return notices
