"""The engine in two halves, for studies that change epochs between them or make their own."""

from collections.abc import Iterable

from edge.engine.analysis import Analysis
from edge.engine.epochs.epoch import Epoch, EpochSums, make_epoch
from edge.engine.input.channels import Channels, resolve
from edge.engine.input.continuity import Continuity
from edge.engine.notices import Notices
from edge.engine.pipeline import Pipeline
from protocol.plan import Plan
from protocol.wire.block import Block

__all__ = ["Analysis", "Channels", "Epoch", "epochs_of", "resolve"]


def epochs_of(plan: Plan, blocks: Iterable[Block]) -> list[Epoch]:
    """The first half, whose epochs `Analysis.add` takes. The blocks may start again, as a new recording."""
    summed: list[EpochSums] = []
    pipeline, continuity = None, Continuity()
    for block in blocks:
        pipeline = pipeline or Pipeline(plan, block, Notices(), signal=False, on_epoch=summed.append)
        pipeline.push(block, continuity.check(block, may_rewind=True).continuous, [])
    return [make_epoch(sums, pipeline.analysis.run.channels) for sums in summed] if pipeline else []
