"""What the engine finds.

`document` holds the results of a run, `events` what is published on the way, and `signal_check` the state of the
electrodes. `untested` and `warning_text` word the results in the same way for every reader.
"""

from protocol.results.document import (
    BurstDifference,
    Condition,
    DeclaredFilter,
    EpochCount,
    Estimate,
    FieldPower,
    GroupDelay,
    Notice,
    Origin,
    Peak,
    Results,
    SpatialComponent,
    SweepPoint,
    Traceable,
)

__all__ = [
    "BurstDifference",
    "Condition",
    "DeclaredFilter",
    "EpochCount",
    "Estimate",
    "FieldPower",
    "GroupDelay",
    "Notice",
    "Origin",
    "Peak",
    "Results",
    "SpatialComponent",
    "SweepPoint",
    "Traceable",
]
