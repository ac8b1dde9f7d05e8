"""Which recordings share keys at one time lag. All keys are sorted together, so no two recordings are compared."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hal.files.overlap.fingerprint import KEY

_MOST_HOLDERS = 16  # each holder of a key is paired with fewer than this many others
_LAG_STEP_S = 0.1  # more than a filter delays one band against another
_LEAST_VOTES = 3  # two keys may agree by chance in a large study


@dataclass(frozen=True)
class Suspects:
    """Two recordings, by their numbers, and the keys that they share at one lag."""

    one: int
    other: int
    times_s: NDArray[np.float32]
    """(votes,), rising: where those keys are in the first recording."""
    lag_s: float
    """How much later they are in the second."""
    traces: list[tuple[int, int]]
    """The pairs of traces that share them, with the most votes first."""


def suspects(keys_of: Mapping[int, NDArray[np.void]], without_common: bool) -> Iterator[Suspects]:
    """Each pair at its best lag, with the most votes first. `keys_of` has (keys,) of `KEY`, by rising number.

    `without_common` leaves out a key that very many recordings hold, as one that their stimulus made.
    """
    keys = np.concatenate([np.zeros(0, KEY), *keys_of.values()])
    holders = np.repeat(np.array(list(keys_of), np.int32), [len(each) for each in keys_of.values()])
    firsts, seconds = _equal_pairs(keys["value"], without_common)
    lags_s = keys["time_s"][seconds] - keys["time_s"][firsts]
    ballots = np.stack([holders[firsts], holders[seconds], np.rint(lags_s / _LAG_STEP_S).astype(np.int32)])
    order = np.lexsort(ballots)
    starts = np.flatnonzero(np.diff(ballots[:, order], prepend=-1).any(axis=0))
    counts = np.diff(starts, append=len(order))
    seen = set()
    for index in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts >= _LEAST_VOTES)]:
        votes = order[starts[index] : starts[index] + counts[index]]
        one, other, _ = ballots[:, votes[0]].tolist()
        if (one, other) not in seen:
            seen.add((one, other))
            own, others = keys[firsts[votes]], keys[seconds[votes]]
            traces = Counter(zip(own["trace"].tolist(), others["trace"].tolist(), strict=True))
            ranked = [pair for pair, _ in traces.most_common()]
            yield Suspects(one, other, np.sort(own["time_s"]), float(np.median(lags_s[votes])), ranked)


def _equal_pairs(
    values: NDArray[np.uint64], without_common: bool
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Two of (pairs,): places in `values` (keys,) that are equal, with the earlier place in the first."""
    places = np.argsort(values, kind="stable")
    _, counts = np.unique(values, return_counts=True)
    is_shared = (counts > 1) & (counts <= _MOST_HOLDERS if without_common else True)
    places = places[np.repeat(is_shared, counts)]
    shared, firsts, seconds = values[places], [], []
    for distance in range(1, _MOST_HOLDERS):
        equal = np.flatnonzero(shared[distance:] == shared[:-distance])
        firsts.append(places[equal])
        seconds.append(places[equal + distance])
    return np.concatenate(firsts), np.concatenate(seconds)
