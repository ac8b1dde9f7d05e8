"""Whether the engine could make anything of a plan's pulses on a stream, known before one is played."""

import numpy as np

from edge.engine.engine import Engine
from edge.engine.pulses.timing import SAMPLES_TO_TRACK
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.plan.measures import NEEDS
from protocol.wire.block import Block, Stream


def check_feasible(plan: Plan, stream: Stream) -> None:
    """Raises InputError for a missing channel, a method that needs more of them, or too low a sample rate."""
    for segment in plan.segments:
        needed_hz = SAMPLES_TO_TRACK * (segment.played_rate_pps or 0.0)
        for measure in segment.measures:
            needed_hz = max(needed_hz, NEEDS[measure].lowest_sample_rate_hz)
        if stream.sample_rate_hz < needed_hz:
            raise InputError(
                f"segment {segment.name!r} can't be followed at {stream.sample_rate_hz:,.10g} Hz; record at "
                f"{needed_hz:,.0f} Hz or more",
                "rate_too_low",
            )
    Engine(plan, signal=False).push(Block(stream, 0, np.zeros((0, len(stream.channels)), np.int32)))
