"""What is subtracted from every channel: nothing, one channel, or the mean of several.

A fault in a channel of a mean reaches every channel, so that epoch is discarded on all of them. A channel that keeps
doing so is dropped for the rest of the run. It is never taken back: each change of the reference changes the artifact.
"""

from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np

from edge.engine.arrays import Flags, Floats, Ints

_FAULTS_TO_DROP = 3  # one or two can be a single knock on a lead
_RECENT_EPOCHS = 20  # those faults must lie within this many epochs, so that rare knocks never add up


class Reference:
    """Its members are the stream channels whose mean is subtracted."""

    def __init__(self, columns: Sequence[int] = ()) -> None:
        self.columns: Ints = np.array(columns, np.int64)
        """(members,): where each lies in the stream."""
        self.weights: Floats = np.full(len(columns), 1 / max(1, len(columns)))
        """(members,): each one's present share. It is changed in place, because the live signal's kernel reads it."""
        self.dropped: dict[int, str] = {}
        """By stream channel, the code of the fault that it was dropped for."""
        self._recent: deque[Flags] = deque(maxlen=_RECENT_EPOCHS)
        """Of each recent epoch, (members,): those that were at fault."""

    @property
    def is_mean(self) -> bool:
        """Whether it was given several channels."""
        return len(self.columns) > 1

    @property
    def kept_columns(self) -> Ints:
        """(kept members,): the stream channels that haven't been dropped."""
        return self.columns[self.weights > 0]

    def drop_failing(self, faults: Mapping[str, Flags]) -> None:
        """Take one epoch's faults: by warning code, (stream channels,). At least half of the members always stay."""
        at_fault = np.zeros(len(self.columns), np.bool_)
        for touched in faults.values():
            at_fault |= touched[self.columns]
        lost = at_fault | (self.weights == 0)
        if 2 * lost.sum() > len(lost):  # the amplifier or its ground is to blame, and no single electrode
            at_fault[:] = False
        self._recent.append(at_fault)
        if not (at_fault := at_fault & (self.weights > 0)).any():
            return
        failing = at_fault & (np.sum(self._recent, axis=0) >= _FAULTS_TO_DROP)
        for column in self.columns[failing].tolist():
            self.dropped[column] = min(code for code, touched in faults.items() if touched[column])
        kept = (self.weights > 0) & ~failing
        self.weights[:] = kept / kept.sum()

    def fill_dropped(self, by_stream_channel: Floats) -> None:
        """In (stream channels, ...), give each dropped member the mean of the kept ones.

        The mean of all members is then that of the kept ones, so later steps needn't know when a member was dropped.
        """
        if self.dropped:
            by_stream_channel[list(self.dropped)] = by_stream_channel[self.kept_columns].mean(axis=0)
