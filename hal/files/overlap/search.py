"""Among any number of recordings, the pairs that hold the same samples. Each is read once, unless it is suspected."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hal.files.overlap.fingerprint import ROUGH_KEY_S, Fingerprint, fingerprint
from hal.files.overlap.noise import noise_agreement
from hal.files.overlap.traces import compared_columns, pieces_uv, resampled, with_differences
from hal.files.overlap.votes import Suspects, suspects
from hal.files.recorded import RecordedAmplifier

# Keys of each kind, shared among the recordings: a few hundred megabytes while they are sorted.
_ALL_KEYS = 4_000_000
_LEAST_KEYS = 4000  # for one recording, however many there are
_MOST_CHECKS = 3  # for each recording, which keeps the reading in proportion to the study's size
_CHECKED_TRACES = 2  # pairs of them, since an artifact may have given the first pair its votes
_LONGEST_CHECK_S = 30.0  # over a hundred of the longest windows
_SHORTEST_CHECK_S = 10.0  # just enough for those windows
_CHECKED_HZ = 2048.0  # fast enough to see between the pulses of a slow train
_SAME_NOISE = 0.4  # in simulation, derivatives mostly score over 0.7 and different recordings under 0.3


@dataclass(frozen=True)
class Source:
    """A recording that can be opened again, so that a study needn't hold all of its files open."""

    open: Callable[[], RecordedAmplifier]
    wanted: Sequence[str]
    """The plan's channels."""


@dataclass(frozen=True)
class Overlap:
    """Two recordings, by their numbers."""

    one: int
    other: int
    is_exact: bool
    """Their values are equal there. Otherwise they share their noise."""
    times_s: tuple[float, float] | None = None
    """A moment that they share, from the start of each, unless they share a whole file."""

    @property
    def is_whole(self) -> bool:
        """Whether they share a whole file."""
        return self.times_s is None

    def described(self, one_name: object, other_name: object) -> str:
        """The start of a message."""
        how = "value for value" if self.is_exact else "as the same background noise shows"
        if self.times_s:
            how += f", near {self.times_s[0]:.0f} s in the first and {self.times_s[1]:.0f} s in the second"
        return f"{one_name} and {other_name} hold the same samples ({how})"


class OverlapSearch:
    """Add every recording, and then ask for the overlaps."""

    def __init__(self, expected_recordings: int) -> None:
        self._most_keys = max(_LEAST_KEYS, _ALL_KEYS // max(1, expected_recordings))
        self._sources: dict[int, Source] = {}
        self._prints: dict[int, Fingerprint] = {}
        self._first_readers: dict[Path, int] = {}
        self._known: dict[tuple[int, int], Overlap] = {}

    def add(self, number: int, source: Source, recording: RecordedAmplifier) -> None:
        """Read a recording, which `source` has opened. The numbers must rise."""
        if recording.samples:
            self._prints[number] = fingerprint(recording, source.wanted, self._most_keys)
            self._sources[number] = source
            # A split FIF and its own second part, or a BrainVision header and its data file, read the same file.
            for file in getattr(recording, "files", ()):
                if (first := self._first_readers.setdefault(file, number)) != number:
                    self._known[first, number] = Overlap(first, number, is_exact=True)

    def overlaps(self) -> list[Overlap]:
        """Enough pairs to connect every copy with its original, directly or through another copy."""
        found = dict(self._known)
        first_with: dict[bytes, int] = {}
        for number, each in self._prints.items():
            if each.digest and (first := first_with.setdefault(each.digest, number)) != number:
                found[first, number] = Overlap(first, number, is_exact=True)
        distinct = {number: self._prints[number] for number in first_with.values()}

        for pair in suspects({number: each.exact for number, each in distinct.items()}, without_common=False):
            found[pair.one, pair.other] = _overlap(pair, is_exact=True)
        checks = Counter[int]()
        for pair in suspects({number: each.rough for number, each in distinct.items()}, without_common=True):
            has_checks_left = min(checks[pair.one], checks[pair.other]) < _MOST_CHECKS
            if has_checks_left and (pair.one, pair.other) not in found:
                checks.update([pair.one, pair.other])
                if self._agreement(pair) > _SAME_NOISE:
                    found[pair.one, pair.other] = _overlap(pair, is_exact=False)
        return list(found.values())

    def _agreement(self, pair: Suspects) -> float:
        """Over the stretch that has the most votes."""
        ends = np.searchsorted(pair.times_s, pair.times_s + _LONGEST_CHECK_S - ROUGH_KEY_S, side="right")
        first = int(np.argmax(ends - np.arange(len(ends))))
        start_s, stop_s = float(pair.times_s[first]), float(pair.times_s[ends[first] - 1]) + ROUGH_KEY_S
        added_s = max(0.0, _SHORTEST_CHECK_S - (stop_s - start_s)) / 2
        start_s, stop_s = max(start_s - added_s, 0.0, -pair.lag_s), stop_s + added_s

        sources = self._sources[pair.one], self._sources[pair.other]
        recordings = [source.open() for source in sources]
        rate_hz = min(_CHECKED_HZ, *(each.stream.sample_rate_hz for each in recordings))
        one_uv, other_uv = (
            _stretch_uv(recording, source.wanted, start_s + lag_s, stop_s + lag_s, rate_hz)
            for recording, source, lag_s in zip(recordings, sources, (0.0, pair.lag_s), strict=True)
        )
        return max(noise_agreement(one_uv[a], other_uv[b], rate_hz) for a, b in pair.traces[:_CHECKED_TRACES])


def _overlap(pair: Suspects, is_exact: bool) -> Overlap:
    first_s = float(pair.times_s[0])
    return Overlap(pair.one, pair.other, is_exact, (first_s, max(0.0, first_s + pair.lag_s)))


def _stretch_uv(
    recording: RecordedAmplifier, wanted: Sequence[str], start_s: float, stop_s: float, rate_hz: float
) -> NDArray[np.float64]:
    """(traces, samples) at `rate_hz`. It ends early if the recording does."""
    pieces = pieces_uv(recording, compared_columns(recording.stream.channels, wanted))
    start, stop, kept = round(start_s * rate_hz), round(stop_s * rate_hz), []
    for piece in resampled(pieces, recording.stream.sample_rate_hz, rate_hz):
        kept.append(piece[:, max(0, start) : stop].copy())
        start, stop = start - piece.shape[1], stop - piece.shape[1]
        if stop <= 0:
            break
    return with_differences(np.hstack(kept))
