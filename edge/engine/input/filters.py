"""The amplifier's filters, as the plan and the recording declare them."""

from protocol.plan import Plan, frequencies_hz
from protocol.results import DeclaredFilter, Notice
from protocol.wire.block import Stream

# A high-pass or low-pass filter counts as weakening a response unless the response lies inside its passband by this
# ratio of frequencies. At this ratio to its corner, a second-order filter takes 3% off the amplitude.
_EDGE_RATIO = 2.0
# A notch filter counts as weakening a response that is closer to it than this. At this distance, a wide notch takes
# 3% off the amplitude.
_NOTCH_REACH_HZ = 10.0


def declared(plan: Plan, stream: Stream) -> list[DeclaredFilter]:
    """The filters that the recording declares, followed by any that the plan declares."""
    keys = plan.rig.model_dump(include={"high_pass_hz", "low_pass_hz", "notch_hz"})
    if not any(keys.values()):
        return list(stream.filters)
    return [
        *stream.filters,
        DeclaredFilter(channels=stream.channels, **{name: hz or None for name, hz in keys.items()}),
    ]


def with_declared_notch(plan: Plan, stream: Stream) -> Plan:
    """The recording's notch counts, even where the plan says that there is none."""
    notches_hz = {each.notch_hz for each in declared(plan, stream) if each.notch_hz}
    if not notches_hz:
        return plan
    notch_hz = notches_hz.pop() if len(notches_hz) == 1 else None
    return plan.model_copy(update={"rig": plan.rig.model_copy(update={"notch_hz": notch_hz})})


def weakening_notices(plan: Plan, filters: list[DeclaredFilter]) -> list[Notice]:
    """Warn of each filter that weakens a steady-state response that the plan measures."""
    by_measure = (frequencies_hz(segment, name) for segment in plan.segments for name in segment.measures)
    measured_hz = {hz for by_harmonic in by_measure for hz in by_harmonic.values() if hz}
    notices = []
    for each in filters:
        if weakened_hz := [hz for hz in measured_hz if _weakens(each, hz)]:
            message = f"{each} weakens and delays a response at {min(weakened_hz):.0f} Hz"
            notices.append(
                Notice(code="filtered", message=f"{message}; results are as the filter passed them")
            )
    return list(dict.fromkeys(notices))


def _weakens(each: DeclaredFilter, hz: float) -> bool:
    return bool(
        (each.high_pass_hz and hz < _EDGE_RATIO * each.high_pass_hz)
        or (each.low_pass_hz and hz > each.low_pass_hz / _EDGE_RATIO)
        or (each.notch_hz and abs(hz - each.notch_hz) < _NOTCH_REACH_HZ)
    )
