"""A simulated listener with an implant, and the amplifier that records them. It loads numba."""

from hal.simulated.amplifier import SimulatedAmplifier
from hal.simulated.filters import amplifier_gain
from hal.simulated.head import (
    NO_NOISE,
    NO_RESPONSES,
    TAILS,
    Band,
    ChildCortex,
    Decay,
    Electrode,
    Filter,
    FreeRunning,
    Head,
    Hearing,
    Implant,
    Noise,
    Overload,
    Pedestal,
    PostAuricular,
    PowerFrames,
    PowerLaw,
    Processor,
    RandomShape,
    Resonance,
    Responses,
    SecondImplant,
    Tail,
    Twitch,
)
from hal.simulated.hearing import with_varied_hearing
from hal.simulated.noise import noise_cross_spectrum, noise_density
from hal.simulated.physiology import cortical_peaks_ms
from hal.simulated.population import TAIL_FAMILIES, draw_head, make_head, vary
from hal.simulated.rigs import (
    PULSE_RIG_KINDS,
    RIG_KINDS,
    with_bands,
    with_child_cortex,
    with_rig,
    with_wide_responses,
)
from hal.simulated.scalp import montage, position
from hal.simulated.schedule import Schedule
from hal.simulated.speech import speech_envelope
from hal.simulated.truth import Truth, with_ffr

__all__ = [
    "NO_NOISE",
    "NO_RESPONSES",
    "PULSE_RIG_KINDS",
    "RIG_KINDS",
    "TAILS",
    "TAIL_FAMILIES",
    "Band",
    "ChildCortex",
    "Decay",
    "Electrode",
    "Filter",
    "FreeRunning",
    "Head",
    "Hearing",
    "Implant",
    "Noise",
    "Overload",
    "Pedestal",
    "PostAuricular",
    "PowerFrames",
    "PowerLaw",
    "Processor",
    "RandomShape",
    "Resonance",
    "Responses",
    "Schedule",
    "SecondImplant",
    "SimulatedAmplifier",
    "Tail",
    "Truth",
    "Twitch",
    "amplifier_gain",
    "cortical_peaks_ms",
    "draw_head",
    "make_head",
    "montage",
    "noise_cross_spectrum",
    "noise_density",
    "position",
    "speech_envelope",
    "vary",
    "with_bands",
    "with_child_cortex",
    "with_ffr",
    "with_rig",
    "with_varied_hearing",
    "with_wide_responses",
]
