"""A run as the segments of each implant see it, where a plan declares two.

Whatever compares the mastoids takes them from its segment's view. So ipsi and contra follow the stimulated implant.
Where both implants are stimulated there is no such pair, and "alike on both mastoids" can't count as evidence.
"""

from dataclasses import replace

from edge.engine.artifact.controls import is_control
from edge.engine.artifact.group import FEWEST_EPOCHS_TO_WARN
from edge.engine.epochs.health import ChannelHealth
from edge.engine.epochs.segment_epochs import SegmentEpochs
from edge.engine.measures.context import RunContext
from edge.engine.measures.sides import is_one_sided
from protocol.plan.implants import Stimulated
from protocol.results import Notice

Views = dict[Stimulated | None, RunContext]
"""By a segment's `implant`. The view under None is the whole run's."""


def views_of(run: RunContext) -> Views:
    """They share everything but the mastoids and the channels' health.

    Health is judged apart because an implant that runs by itself spoils its mastoid only while the other is stimulated.
    """
    views: Views = {None: run}
    for stimulated in sorted(run.plan.stimulated):
        channels = replace(run.channels, mastoids=_mastoids(run, stimulated))
        views[stimulated] = replace(run, channels=channels, health=ChannelHealth(channels))
    return views


def _mastoids(run: RunContext, stimulated: Stimulated) -> tuple[int, int] | None:
    """The positions of ipsi and contra among the analysed channels."""
    plan, pair = run.plan, run.channels.mastoids
    if not plan.implants or not pair or stimulated == "both":
        return None
    is_in_order = plan.implants.sides(stimulated, plan.montage)["ipsi"] == plan.montage.ipsi
    return pair if is_in_order else (pair[1], pair[0])


def wrong_side_notices(epochs: SegmentEpochs, views: Views) -> list[Notice]:
    """Warns where a segment's pulses lie by the implant that the plan doesn't name, so its result may be that ear's."""
    segment, view = epochs.segment, views[epochs.segment.implant]
    mastoids = view.health.comparable_mastoids
    if not segment.implant or not mastoids or not epochs.grid.tracked or is_control(segment):
        return []
    if epochs.table.added < FEWEST_EPOCHS_TO_WARN:
        return []
    pattern = abs(epochs.pulse_pattern(list(mastoids)))  # (2,): on ipsi, and on contra
    if pattern[0] > pattern[1] or not is_one_sided(pattern):
        return []
    ipsi, contra = (view.channels.names[each] for each in mastoids)
    found = f"segment {segment.name!r} names the {segment.implant} implant, but its pulses are far larger"
    mend = "check the plan and the two leads, and that the other implant isn't running at this rate"
    return [Notice(code="wrong_side", message=f"{found} on {contra} than on {ipsi}; {mend}")]
