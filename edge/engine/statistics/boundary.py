"""The sequential boundary for Hotelling's T²."""

from functools import lru_cache

import numpy as np

from protocol.results.untested import FEWEST_EPOCHS

# g: bets on the response's power in one epoch, relative to the noise's. They suit responses that take some
# thousands, some hundreds and some tens of epochs, and these are their shares of alpha. Tuned.
_EFFECTS = np.array([0.004, 0.05, 0.7])
_STAKES = np.array([0.2, 0.4, 0.4])
# The rest of alpha is held back for what the proof leaves out: rejection in hindsight, and refitted tails. The
# `noise` studies show what is then spent.
_SPENT_SHARE = 0.9
_SPARE_DEGREES = 3  # with fewer over the dimensions, T² has no variance


@lru_cache(maxsize=4096)
def boundary(epochs: int, degrees: int, dimensions: int, alpha: float) -> float:
    """The T² that noise passes with a chance of at most `alpha`, at any epoch of a run however long.

    If the mean were Gaussian with g times the noise's covariance, T² / (1 + n g) would be distributed as T² is
    under noise. The ratio of the two likelihoods is a martingale with mean 1 under noise, whatever its
    covariance, so by Ville's inequality it ever reaches 1 / alpha with a chance of at most alpha. This is that
    inequality solved for T², with alpha shared among three values of g.
    """
    if epochs < FEWEST_EPOCHS or degrees < dimensions + _SPARE_DEGREES:
        return np.inf
    growth = 1 + epochs * _EFFECTS
    needed = (growth**dimensions / (_SPENT_SHARE * alpha * _STAKES) ** 2) ** (1 / (degrees + 1))
    reachable = needed < growth
    return float(np.min(degrees * (needed - 1)[reachable] / (1 - needed / growth)[reachable], initial=np.inf))
