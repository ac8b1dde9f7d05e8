"""The plan: what is played, and what to measure.

`trials` holds the plan's own models. `stimulus` and `sound` hold the keys for a segment's pulses and its sound.
`montage`, `implants`, `rig` and `cortex` each hold one table's keys, and `measures` says what each measure needs.
`pulse_schedule` and `same_stimulus` say what the keys mean.
"""

from protocol.plan.montage import UNSTORED_REFERENCE, Montage, channel_key
from protocol.plan.trials import (
    Artifact,
    Detection,
    Epochs,
    Method,
    Plan,
    Segment,
    Trial,
    frequencies_hz,
    measures_following,
    window_ms,
)

__all__ = [
    "UNSTORED_REFERENCE",
    "Artifact",
    "Detection",
    "Epochs",
    "Method",
    "Montage",
    "Plan",
    "Segment",
    "Trial",
    "channel_key",
    "frequencies_hz",
    "measures_following",
    "window_ms",
]
