"""Stimulating a listener: `state` holds the limits and the stimulator's state, and `fitting` a threshold search."""

from protocol.stimulation.state import (
    Ceiling,
    Limits,
    RememberedTwitches,
    SeenTwitch,
    Silence,
    StimulatorStatus,
)

__all__ = ["Ceiling", "Limits", "RememberedTwitches", "SeenTwitch", "Silence", "StimulatorStatus"]
