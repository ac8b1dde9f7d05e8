"""Step 4: from the mean of the epochs to a way of removing their artifact.

The pulse itself is blanked. What follows it, the tail, can outlast the interval, and a method must take that out.
Each method is one file, and ends in a `Removal` for each channel: a linear map on an epoch's sums by lag. So the
newest fit applies to every past epoch, and the noise that it adds shows in their scatter.

Segments with the same pulses form a `group`, which refits their artifact as epochs arrive. `auto` fits a sum of
`decays` by generalised least squares: `lag_model` gives the covariance of all else that lies between two pulses,
`tail_search` chooses how many decays and how much blanking, `steady_state` reads an eASSR beside them, and
`average_pulse` cleans the waveform for eFFR and eABR. It is always fitted, as the reference for the published methods.

A real artifact may be no sum of decays. `short_memory` says what any artifact can be across modulation frequencies,
and `controls` subtracts what the recording itself shows of it, in the coordinates of `wave_space`.

`dss` and `blinks` are options that work beside any method.
"""

from edge.engine.artifact import auto, exponential, interpolate, neutralised
from edge.engine.artifact.removal import FittedMethod, FixedMethod
from protocol.plan import Method

METHODS: dict[Method, FixedMethod | FittedMethod] = {
    "auto": auto.METHOD,
    "none": interpolate.NONE,
    "interpolate": interpolate.BETWEEN_ANCHORS,
    "anchor": interpolate.SINGLE_ANCHOR,
    "exponential": exponential.METHOD,
    "neutralised": neutralised.METHOD,
}
