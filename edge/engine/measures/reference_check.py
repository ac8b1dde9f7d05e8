"""Holds a published method's result against `auto`'s on the same epochs."""

from dataclasses import replace

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.artifact.group import FEWEST_EPOCHS_TO_WARN
from edge.engine.measures import verdicts
from edge.engine.measures.reading import Reading
from edge.engine.statistics.hotelling import FeatureMean
from protocol.results import Notice

_CLEAR_NOISES = 3  # noise gives two phasors a distance this long once in 8,000
_BIASED_SHARE = 0.2  # the tolerance that the validation holds amplitudes to
# A method's result disagrees with the reference, which is `auto`'s result, if the distance between them is clear of the
# noise and over this share of the reference's size. Tuned.
_DISAGREES_SHARE = 0.5
# A method's result is called artifact if the reference is clearly different and under this share of that result's size.
# Fitting the tail has then removed about two thirds of the result, or more. Tuned.
_MOSTLY_ARTIFACT_SHARE = 0.35


def checked(reading: Reading, reference: FeatureMean, noise_uv: Floats) -> Reading:
    """A response beneath a method's leftover artifact must not make that artifact pass as neural.

    `reference` has the features of `reading.tested`. `noise_uv` (channels,) is the length that noise gives it.
    """
    context, own = reading.context, reading.tested.mean
    apart_uv, own_uv, reference_uv = np.linalg.norm([own - reference.mean, own, reference.mean], axis=2)
    clear = apart_uv > _CLEAR_NOISES * noise_uv
    mostly_artifact = clear & (reference_uv < _MOSTLY_ARTIFACT_SHARE * own_uv)
    disagrees = ~reference.significant(context.run.plan.detection.alpha)
    disagrees |= clear & (apart_uv > _DISAGREES_SHARE * reference_uv)
    origins = list(reading.verdicts)
    for channel, verdict in enumerate(origins):
        if mostly_artifact[channel]:
            origins[channel] = verdicts.LEFT_BY_METHOD
        elif verdict.origin == "neural" and disagrees[channel]:
            origins[channel] = verdicts.METHOD_DISAGREES

    notices, enough = reading.notices, np.array(reading.tested.epochs) >= FEWEST_EPOCHS_TO_WARN
    if (biased := clear & enough & (apart_uv > _BIASED_SHARE * reference_uv)).any():
        what = f"{context.name} of segment {context.segment.name!r} on {context.run.channels.named(biased)}"
        message = f"{what} differs by over {_BIASED_SHARE:.0%} from the estimate with the tail fitted; try method auto"
        notices += (Notice(code="method_bias", message=message),)
    ruled_out_uv = np.where(clear, np.nan, reading.ruled_out_uv)
    return replace(reading.with_verdicts(origins), ruled_out_uv=ruled_out_uv, notices=notices, checked=True)
