"""The lead-in: the EEG just before a sound, from which a cortical waveform takes its baseline."""

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.input.ring import Ring
from protocol.plan import Plan, Segment, measures_following

# A sound whose segment gives its source has a baseline of this length, which is what most cortical studies use.
_USUAL_BASELINE_S = 0.1


def baseline_s(plan: Plan, segment: Segment) -> float:
    """How long before this segment its waveform begins. Pulses have none: their artifact steps at the onset."""
    if segment.rate_pps or not measures_following("onset", [segment]):
        return 0.0
    if plan.cortex.baseline_s is None:
        return _USUAL_BASELINE_S if segment.source else 0.0
    return plan.cortex.baseline_s


def frame_sums(ring: Ring, start_sample: int, frame_samples: int, frames: int) -> Floats:
    """(stream channels, frames): the sum over each of the frames that end at `start_sample`.

    A frame from before the recording's start, or from before a break in it, repeats the first that is held.
    """
    starts = start_sample + frame_samples * np.arange(-frames, 0)
    held_frames = (start_sample - ring.oldest_sample) // frame_samples
    starts = np.maximum(starts, start_sample - held_frames * frame_samples)
    sums = ring.sums[(starts + frame_samples) & ring.mask] - ring.sums[starts & ring.mask]
    return np.asarray(sums.T, np.float64)
