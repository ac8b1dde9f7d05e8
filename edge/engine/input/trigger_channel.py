"""Triggers that arrive as one of a stream's channels, and not in its Status words."""

from dataclasses import replace

import numpy as np

from edge.engine.arrays import Numbers
from protocol.errors import InputError
from protocol.plan import channel_key
from protocol.plan.rig import Rig
from protocol.triggers.line import TriggerLine, looks_analogue
from protocol.triggers.status_word import AMPLIFIER_BITS
from protocol.wire.block import Block, Stream


class TriggerChannel:
    """Moves that channel into the Status words, where its edges can't be taken for pulses."""

    def __init__(self, rig: Rig) -> None:
        self._name, self._threshold_uv = rig.trigger_channel or "", rig.trigger_threshold_uv
        self._edge = rig.trigger_edge
        self._line: TriggerLine | None = None
        self._streams: tuple[Stream, Stream] | None = None
        """The last one seen, and the same without the channel."""

    def moved(self, block: Block) -> Block:
        """A block without the channel, but with Status words, is as a file's reader has already made it."""
        stream = block.stream
        kept = [channel_key(name) != channel_key(self._name) for name in stream.channels]
        if all(kept):
            if block.status is None and len(block.samples):
                lacks = f"the stream has no channel {self._name!r}, and no Status"
                raise InputError(f"{lacks}; correct rig.trigger_channel", "unknown_channel")
            return block
        if not self._streams or self._streams[0] is not stream:
            self._streams = stream, replace(stream, channels=tuple(np.array(stream.channels)[kept].tolist()))
        values_uv = block.counts()[:, kept.index(False)] * np.float64(stream.uv_per_count)
        if self._threshold_uv is None and looks_analogue(np.rint(values_uv)):
            noisy = f"{self._name} is no channel of codes, as it changes at most samples"
            raise InputError(f"{noisy}; set rig.trigger_threshold_uv", "analogue_trigger")
        if self._line is None and len(values_uv):  # the line is taken to be idle when the run begins
            above = self._threshold_uv is not None and bool(values_uv[0] > self._threshold_uv)
            self._line = TriggerLine(
                self._threshold_uv, idles_above=self._edge == "falling" if self._edge else above
            )
        words = (self._line or TriggerLine()).words(values_uv)
        if block.status is not None:
            words |= block.status & np.uint32(AMPLIFIER_BITS)
        samples: Numbers = np.ascontiguousarray(block.samples[:, kept])
        return Block(self._streams[1], block.first_sample, samples, words)
