"""The engine: blocks of samples in, events out. It knows no socket, file or clock.

    input ─▶ pulses ─▶ epochs ─▶ artifact ─▶ model ─▶ measures ─▶ results
                └─────────────────────┴────▶ live_signal

Each step is a package that opens with an account of how it works, and imports only the steps before it and
`statistics`. `pipeline` drives the steps that touch samples, and `analysis` those that touch epochs.
docs/theory.md and docs/model.md have the equations, and docs/glossary.md the words.

Names say which clock a time is on:

    x_sample     a moment on the amplifier's clock, counted from the last break in the stream
    x_samples    a length on that clock. Either may be a fraction
    x_ms         a lag after a pulse, or a latency, on that clock
    x_stim_s     a time on the stimulator's clock, which is the one that a plan's times are on

A constant marked "Tuned" was chosen by trial on simulated listeners.
`python -m edge.studies.tuning` shows how the figures depend on it.
Importing the engine compiles its kernels, or loads them from numba's cache.
"""

from edge.engine.engine import Engine, warm_up
from edge.engine.input.continuity import Continuity

__all__ = ["Continuity", "Engine", "warm_up"]
