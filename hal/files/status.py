"""Status words for a recording, whether its triggers are in a Status channel or in annotations."""

import math
from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from hal.files.header import HeaderSignal
from hal.files.records import Records
from protocol.block import Block
from protocol.events import Trigger
from protocol.status_word import AMPLIFIER_BITS, TRIGGER_BITS, TriggerDecoder

SCAN_SAMPLES = 1 << 16  # a quarter of a megabyte of words


class TriggerTrack:
    """Draws a list of triggers as Status words that a `TriggerDecoder` reads back."""

    def __init__(self, triggers: Iterable[Trigger], sample_rate_hz: float) -> None:
        ordered = sorted((trigger.sample, trigger.code) for trigger in triggers)
        self._triggers = [
            Trigger(sample, int(np.bitwise_or.reduce([code for _, code in together])))
            for sample, together in groupby(ordered, key=lambda entry: entry[0])
        ]
        self._onsets = np.array([trigger.sample for trigger in self._triggers], np.int64)
        self._width = TriggerDecoder(sample_rate_hz).settle_samples

    def words(self, start: int, count: int) -> NDArray[np.uint32]:
        words = np.zeros(count, np.uint32)
        first, last = np.searchsorted(self._onsets, [start - self._width + 1, start + count])
        for trigger in self._triggers[first:last]:
            at = trigger.sample - start
            words[max(0, at) : at + self._width] = trigger.code
        return words


def with_idle_start(blocks: Iterable[Block]) -> Iterator[Block]:
    """For a `TriggerTrack`'s words: a trigger on the very first sample gets an idle sample put before it.

    A decoder takes a stream's first word as the idle level, and would miss that trigger.
    """
    shift = None
    for block in blocks:
        if shift is None and block.status is not None:
            shift = int(block.status[0] & TRIGGER_BITS != 0)
            if shift:
                idle = block.status[:1] & np.uint32(AMPLIFIER_BITS)
                yield Block(block.stream, block.first_sample, block.samples[:1], idle)
        block.first_sample += shift or 0
        yield block


class StatusChannel:
    """A file's Status channel, at its own rate."""

    def __init__(self, records: Records, signal: HeaderSignal) -> None:
        self._records, self.signal = records, signal
        # Status is never scaled, whatever its header says. The exception is a general-purpose EDF library
        # that has stretched codes such as 0-255 over the whole digital range, leaving idle at one end of it.
        self._stretched = (
            signal.is_calibrated
            and signal.physical[0] >= 0
            and 0 < signal.uv_per_count / (signal.uv_per_unit or 1.0) < 0.5
            and signal.digital[0] < 0
            and int(records.counts(signal, 0, 1)[0]) in signal.digital
        )

    def words(self, start: int, count: int) -> NDArray[np.uint32]:
        if self._stretched:
            counts = self._records.counts(self.signal, start, count)
            codes = np.rint(np.interp(counts, self.signal.digital, self.signal.physical))
            return np.asarray(codes, np.uint32)
        words = self._records.words([self.signal], start, count).view(np.uint32).reshape(-1)
        return words & np.uint32(0xFFFFFFFF >> self._records.spare_bits)

    def triggers(self) -> Iterator[Trigger]:
        decoder = TriggerDecoder(self._records.header.rate_hz(self.signal))
        samples = self._records.count * self.signal.samples_per_record
        for start in range(0, samples, SCAN_SAMPLES):
            yield from decoder.feed(start, self.words(start, min(SCAN_SAMPLES, samples - start)))
        if last := decoder.settled(math.inf):
            yield last


class StatusSource:
    """One word for each EEG sample. Annotations count as triggers only where Status holds none."""

    def __init__(self, records: Records, eeg: HeaderSignal, annotated: list[Trigger]) -> None:
        signals = [signal for signal in records.header.signals if signal.is_status]
        signals.sort(key=lambda signal: signal.label.casefold() != "status")
        self._channel = channel = StatusChannel(records, signals[0]) if signals else None
        self._per_record, rate_hz = eeg.samples_per_record, records.header.rate_hz(eeg)
        self.track = None
        if annotated and not (channel and next(channel.triggers(), None)):
            self.track = TriggerTrack(annotated, rate_hz)
        elif channel and channel.signal.samples_per_record != self._per_record:
            step = self._per_record / channel.signal.samples_per_record
            moved = (Trigger(round(found.sample * step), found.code) for found in channel.triggers())
            self.track = TriggerTrack(moved, rate_hz)

    def words(self, start: int, count: int) -> NDArray[np.uint32] | None:
        channel = self._channel
        if self.track is None:
            return channel.words(start, count) if channel else None
        words = self.track.words(start, count)
        if channel:
            own = np.arange(start, start + count) * channel.signal.samples_per_record // self._per_record
            held = channel.words(int(own[0]), int(own[-1] - own[0]) + 1)[own - own[0]]
            words |= held & np.uint32(AMPLIFIER_BITS)
        return words
