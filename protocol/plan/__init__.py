"""The plan: what is played, and what to measure.

`trials` holds the plan's own models. `stimulus` and `rig` hold the keys for a segment's pulses and for the rig, and
`measures` says what each measure needs. `pulse_schedule` and `same_stimulus` say what the keys mean.
"""

from protocol.plan.trials import (
    UNSTORED_REFERENCE,
    Artifact,
    Detection,
    Epochs,
    Method,
    Montage,
    Plan,
    Segment,
    Trial,
    channel_key,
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
