"""Follows the amplifier's samples, without which nothing may be played."""

import math

import numpy as np

from hal.stimulator.monitor.recent import RecentEeg
from protocol.triggers import status_word
from protocol.wire.block import Block


class AmplifierWatchdog:
    """How much signal has come, when it last did, and what is wrong with the amplifier."""

    def __init__(self) -> None:
        self.heard_s = -math.inf
        self.fault: str | None = None
        """What the last block showed."""
        self.signal_s = 0.0
        self.eeg: RecentEeg | None = None
        self._next_sample = 0
        self._reports_faults = False

    def take(self, block: Block, now_s: float) -> float:
        """Take a block that is in order, and return how many seconds it moves the signal on."""
        self.heard_s, self.fault = now_s, None
        if self.eeg is None or block.stream != self.eeg.stream or block.first_sample < self._next_sample:
            self.fault = "the amplifier's stream restarted"
            self.eeg, self._next_sample, self._reports_faults = (
                RecentEeg(block.stream),
                block.first_sample,
                False,
            )
        self.eeg.take(block)
        if block.status is not None:
            ever, always = int(np.bitwise_or.reduce(block.status)), int(np.bitwise_and.reduce(block.status))
            # A source that sends only trigger lines has no fault bits to read.
            self._reports_faults |= bool(ever & status_word.AMPLIFIER_BITS)
            worst = (always & status_word.CMS_IN_RANGE) | (ever & status_word.BATTERY_LOW)
            if self._reports_faults and (faults := status_word.faults(worst)):
                self.fault = faults[0][1]
        samples, self._next_sample = block.next_sample - self._next_sample, block.next_sample
        self.signal_s += samples / block.stream.sample_rate_hz
        return samples / block.stream.sample_rate_hz
