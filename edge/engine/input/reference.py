"""What is subtracted from every channel: nothing, one channel, or the mean of several.

A fault in a channel of a mean reaches every channel, so that epoch is discarded on all of them. A channel that does so
from the start is dropped for the whole run. But once an epoch has been kept, the reference never changes: that would
change the artifact between segments, and an eASSR's artifact can then pass for a delayed response.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from edge.engine.arrays import Flags, Floats, Ints

_FAULTS_TO_DROP = 3  # one or two can be a single knock on a lead


class Reference:
    """Its members are the stream channels whose mean is subtracted."""

    def __init__(self, columns: Sequence[int] = ()) -> None:
        self.columns: Ints = np.array(columns, np.int64)
        """(members,): where each lies in the stream."""
        self.weights: Floats = np.full(len(columns), 1 / max(1, len(columns)))
        """(members,): each one's present share. It is changed in place, because the live signal's kernel reads it."""
        self.dropped: dict[int, str] = {}
        """By stream channel, the code of the fault that it was dropped for."""
        self._faulty_epochs = np.zeros(len(columns), np.int64)
        """(members,): how many of the first epochs each has spoiled."""
        self._is_settled = False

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
        if self._is_settled:
            return
        kept, at_fault = self.weights > 0, np.zeros(len(self.columns), np.bool_)
        for touched in faults.values():
            at_fault |= touched[self.columns] & kept
        if 2 * (kept & ~at_fault).sum() < len(kept):  # the amplifier or its ground is to blame
            return
        self._faulty_epochs += at_fault
        failing = at_fault & (self._faulty_epochs >= _FAULTS_TO_DROP)
        for column in self.columns[failing].tolist():
            self.dropped[column] = min(code for code, touched in faults.items() if touched[column])
        kept &= ~failing
        self.weights[:] = kept / kept.sum()
        self._is_settled = not (at_fault & kept).any()

    def fill_dropped(self, by_stream_channel: Floats) -> None:
        """In (stream channels, ...), give each dropped member the mean of the kept ones.

        The mean of all members is then that of the kept ones, so later steps needn't know of it.
        """
        if self.dropped:
            by_stream_channel[list(self.dropped)] = by_stream_channel[self.kept_columns].mean(axis=0)
