"""Whether a channel could carry a response. Until that is shown, its silence says nothing."""

from collections import deque
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hal.stimulator.monitor.sweeps import EDGE_LAGS, Floats, Sweep
from protocol.errors import InputError
from protocol.plan import Montage, channel_key

# Between a mastoid and the midline, EEG is 5 µV RMS or more. Gel between two electrodes leaves only the
# amplifier's own noise, and a thinner bridge leaves a fraction of what the other channels have.
_QUIETEST_UV = 0.7
# A channel under 3 µV, and under a quarter of the others' EEG, may be bridged.
_SUSPECT_UV, _SUSPECT_SHARE = 3.0, 0.25
_RECENT_SWEEPS = 8  # two seconds, so that a bridge that forms later is seen too
_LEAST_FREEDOM = 8  # with it, chance makes EEG look bridged less than once in 10,000 looks
# A channel that is on the head picks up some of the artifact. Twelve seconds show the weakest simulated one.
_SWEEPS_TO_SHOW_PULSES, _PULSE_ERRORS = 48, 4.0
_AT_THE_IMPLANT = 2.0  # times the artifact of any other channel
_LEFT_MASTOIDS, _RIGHT_MASTOIDS = ("mal", "m1", "lm", "tp9", "p9"), ("mar", "m2", "rm", "tp10", "p10")


def monitored_reference(montage: Montage, names: Sequence[str]) -> str | None:
    """The one channel that a stimulus is watched against, if any. A mean of channels is refused.

    The monitor's limits for a twitch and for a blind channel are sizes against one electrode. A fitting also takes
    silence as a reason to raise the current, and a mean can cancel the response on the channels that it reads.
    """
    single = montage.single_reference(names)
    if montage.reference and not single:
        raise InputError(
            "evokd stimulates only with one channel as montage.reference, since a mean of channels can hide a "
            "response or a twitch; name one such as Cz or Fz, and analyse the stored run against the mean afterwards"
        )
    return single


class MonitoredChannels:
    """A plan's montage on one stream, and what the sweeps have shown of each channel."""

    def __init__(self, montage: Montage, names: tuple[str, ...]) -> None:
        self.names, self._keys = names, [channel_key(name) for name in names]
        self._reference = self._column(monitored_reference(montage, names))
        listed = [self._column(name) for name in montage.channels or names]
        self.analysed = [each for each in listed if each is not None and each != self._reference]
        self.used = self.analysed if self._reference is None else [*self.analysed, self._reference]
        """The columns that the estimates are made from."""
        sides = [self._column(name) for name in (montage.ipsi, montage.contra)]
        by_name = [self._column(*side) for side in (_LEFT_MASTOIDS, _RIGHT_MASTOIDS)]
        self._behind_ears = {each for each in (*sides, *by_name) if each is not None}
        pair = [each for each in dict.fromkeys((*sides, *by_name)) if each not in (None, self._reference)]
        self.mastoids = (pair[0] or 0, pair[1] or 0) if len(pair) > 1 else None
        """The columns of one on each side, as the montage or else their names say."""
        self._recent: deque[tuple[int, Floats, Floats]] = deque(maxlen=_RECENT_SWEEPS)
        """Of each sweep's levels: the degrees of freedom, and the sums of squares as referenced and as recorded."""
        self._sweeps = 0
        self._edge_sums = np.zeros((2, EDGE_LAGS, len(names)))

    def referenced(self, values_uv: Floats) -> Floats:
        """(..., channels), less the reference."""
        return values_uv if self._reference is None else values_uv - values_uv[..., [self._reference]]

    def add(self, sweep: Sweep) -> None:
        """Take one sweep."""
        squares = [(each**2).sum(axis=0) for each in (self.referenced(sweep.scatter_uv), sweep.scatter_uv)]
        self._recent.append((sweep.freedom, squares[0], squares[1]))
        edges_uv = self.referenced(sweep.edges_uv)
        self._sweeps += 1
        self._edge_sums += edges_uv, edges_uv**2

    @property
    def judged(self) -> bool:
        """Whether enough pulses have been seen to tell a quiet channel."""
        return sum(freedom for freedom, _, _ in self._recent) >= _LEAST_FREEDOM

    def quiet(self) -> NDArray[np.bool_]:
        """(channels,): those that are flat, or that hardly differ from the reference."""
        if not self.judged:
            return np.zeros(len(self.names), np.bool_)
        freedom, squares, own_squares = (np.sum(column, axis=0) for column in zip(*self._recent, strict=True))
        eeg_uv = np.sqrt(squares / freedom)
        loud = eeg_uv[eeg_uv > _SUSPECT_UV]
        least_uv = min(_SUSPECT_UV, _SUSPECT_SHARE * float(np.median(loud))) if len(loud) else 0.0
        return np.asarray((eeg_uv < max(_QUIETEST_UV, least_uv)) | (own_squares < 1e-9))

    def blind(self) -> dict[str, str]:
        """By name, why each analysed channel that can't carry a response can't."""
        quiet, faults = self.quiet(), {}
        mean_uv, square = self._edge_sums / max(1, self._sweeps)
        error_uv = np.sqrt(np.maximum(square - mean_uv**2, 0) / max(1, self._sweeps - 1))
        shows_pulses = (np.abs(mean_uv) > _PULSE_ERRORS * error_uv).any(axis=0)
        for column in self.analysed:
            name = self.names[column]
            if quiet[column]:
                faults[name] = f"{name} is flat, bridged to the reference or scaled wrongly: it shows no EEG"
            elif column in self._behind_ears and self.judged and self._reference in self._behind_ears:
                faults[name] = f"{name} and its reference are both behind an ear, where a response cancels"
            elif column in self._behind_ears and self._reference_stands_apart(mean_uv):
                faults[name] = (
                    f"the pulses are alike on every channel but the reference, so either {name} and its reference "
                    "are both behind an ear, where a response cancels, or two implants are playing together"
                )
            elif self._sweeps >= _SWEEPS_TO_SHOW_PULSES and not shows_pulses[column]:
                faults[name] = f"{name} shows none of the stimulus artifact, so it may not be on the head"
        return faults

    def _reference_stands_apart(self, edges_uv: Floats) -> bool:
        """Whether its artifact is far from what the other channels share, as when two leads are swapped.

        With few channels, the same pulses on both mastoids give the very same differences, so the two can't be told.
        """
        if self._reference is None or not self.judged:
            return False
        others = [int(column) for column in np.flatnonzero(~self.quiet()) if column != self._reference]
        on_the_head_uv = edges_uv[:, [self._reference, *others]]
        own_uv = np.linalg.norm(on_the_head_uv - np.median(on_the_head_uv, axis=1, keepdims=True), axis=0)
        return len(others) >= 2 and bool(own_uv[0] > _AT_THE_IMPLANT * own_uv[1:].max())

    def _column(self, *names: str | None) -> int | None:
        keys = (channel_key(name) for name in names if name)
        return next((self._keys.index(key) for key in keys if key in self._keys), None)
