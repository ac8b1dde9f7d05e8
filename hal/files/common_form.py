"""Brings files of different formats to one form: the same channels, scale, sample type and trigger levels."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hal.files.clipping import clipped
from hal.files.recorded import RecordedAmplifier
from protocol.errors import InputError
from protocol.plan import channel_key
from protocol.results import Notice
from protocol.results.warning_text import listed
from protocol.triggers.code_reader import CodeReader
from protocol.triggers.status_word import AMPLIFIER_BITS, CMS_IN_RANGE, TRIGGER_BITS
from protocol.wire.block import Block, Stream

# Formats round a rate or its period, as BrainVision's 61.035 µs does for 16,384 Hz. Crystals differ by more than this.
_RATE_ROUNDING = 1e-5


class CommonForm:
    """What several files have in common, and each file's samples in that form."""

    def __init__(self, parts: Sequence[RecordedAmplifier], wanted: Sequence[str]) -> None:
        """Every part must have the `wanted` channels."""
        self._parts, streams = parts, [part.stream for part in parts]
        channels, self.notices = _common_channels(streams, wanted)
        filters = tuple(dict.fromkeys(each for stream in streams for each in stream.filters))
        self.stream = replace(
            streams[0], sample_rate_hz=_common_rate_hz(streams), channels=channels, filters=filters
        )
        # Counts are kept where they mean the same in every file, since they show clipping exactly.
        sample_types = {block.samples.dtype for part in parts if (block := next(part.blocks(1), None))}
        scales = {(stream.uv_per_count, stream.rail_counts) for stream in streams}
        self._as_microvolts = len(sample_types) > 1 or len(scales) > 1
        if self._as_microvolts:
            self.stream = replace(self.stream, uv_per_count=1.0)
        self._flipped_bits = _flipped_bits(parts)

    def blocks(self, number: int, block_samples: int | None) -> Iterator[Block]:
        """Those of one part. Each keeps its stream's id, its file's name and its first sample."""
        part, flipped = self._parts[number], np.uint32(self._flipped_bits[number])
        keys = list(map(channel_key, part.stream.channels))
        columns = [keys.index(channel_key(name)) for name in self.stream.channels]
        is_reordered = columns != list(range(len(keys)))
        stream = None
        for block in part.blocks(block_samples):
            if stream is None or stream.id != block.stream.id:
                stream = replace(self.stream, id=block.stream.id, file_name=block.stream.file_name)
            samples: NDArray[Any] = microvolts(block) if self._as_microvolts else block.samples
            if is_reordered:
                samples = np.ascontiguousarray(samples[:, columns])
            words = None if block.status is None else block.status ^ flipped
            yield Block(stream, block.first_sample, samples, words)

    def status_words(self, number: int) -> Iterator[tuple[int, NDArray[np.uint32]]]:
        """Those of one part."""
        for at, words in self._parts[number].status_words():
            yield at, words ^ np.uint32(self._flipped_bits[number])


def microvolts(block: Block) -> NDArray[np.float32]:
    """(samples, channels). Clipped counts become NaN."""
    counts = block.counts()
    values_uv = np.asarray(counts * block.stream.uv_per_count, np.float32)
    if counts.dtype.kind == "i":
        values_uv[clipped(np.abs(counts) >= block.stream.rail_counts)] = np.nan
    return values_uv


def _common_rate_hz(streams: Sequence[Stream]) -> float:
    """The roundest of the ways in which the files write it."""
    first = streams[0]
    for other in streams:
        if not math.isclose(other.sample_rate_hz, first.sample_rate_hz, rel_tol=_RATE_ROUNDING):
            rates = f"is at {other.sample_rate_hz:,.10g} Hz, and {first.file_name} at {first.sample_rate_hz:,.10g}"
            raise _not_one_recording(other, rates)
    return min((stream.sample_rate_hz for stream in streams), key=lambda hz: (len(f"{hz:.15g}"), hz))


def _common_channels(
    streams: Sequence[Stream], wanted: Sequence[str]
) -> tuple[tuple[str, ...], list[Notice]]:
    """Those that every file has, as the first names and orders them; and a notice of any others."""
    first = streams[0]
    every = {channel_key(name): name for stream in streams for name in stream.channels}
    common = set(every)
    for stream in streams:
        common &= set(map(channel_key, stream.channels))
        # A channel that no file has is a slip in the plan, and is named with its line later.
        lacking = [name for name in wanted if channel_key(name) in every.keys() - common]
        if lacking:
            raise InputError(
                f"{stream.file_name} has no channel {lacking[0]!r}, which the plan names and another of the files "
                "has; leave out that file or that channel",
                "unknown_channel",
            )
        if not common:
            raise _not_one_recording(
                stream,
                f"has the channels {listed(stream.channels)}, and {first.file_name} {listed(first.channels)}",
            )
    left_out = [repr(name) for key, name in every.items() if key not in common]
    message = f"not analysed, since some of the files lack them: {listed(left_out)}"
    notices = [Notice(code="channel_left_out", message=message)] if left_out else []
    return tuple(name for name in first.channels if channel_key(name) in common), notices


def _not_one_recording(stream: Stream, difference: str) -> InputError:
    return InputError(
        f"{stream.file_name} {difference}, so they aren't one recording; analyse each by itself"
    )


def _flipped_bits(parts: Sequence[RecordedAmplifier]) -> list[int]:
    """For each part, the bits to flip in its Status words so that all parts idle alike.

    The engine learns once where the lines idle, and whether the amplifier reports its faults. After a BioSemi's file,
    another format's bare codes would read as other codes, with CMS out of range throughout.
    """
    idle_levels, have_amplifier_bits = zip(*map(_idle_state, parts), strict=True)
    levels_differ, any_has_bits = len(set(idle_levels)) > 1, any(have_amplifier_bits)
    return [
        (idle if levels_differ else 0) | (CMS_IN_RANGE if any_has_bits and not has_bits else 0)
        for idle, has_bits in zip(idle_levels, have_amplifier_bits, strict=True)
    ]


def _idle_state(part: RecordedAmplifier) -> tuple[int, bool]:
    """The commonest level at which trigger lines may idle, and whether any of the amplifier's own bits is ever set."""
    samples_by_word = Counter[int]()
    for _, words in part.status_words():
        starts = np.flatnonzero(np.diff(words, prepend=~words[:1]))
        for word, samples in zip(
            words[starts].tolist(), np.diff(starts, append=len(words)).tolist(), strict=True
        ):
            samples_by_word[word] += samples
    reader = CodeReader(part.stream.sample_rate_hz, TRIGGER_BITS, ())
    levels = (word & TRIGGER_BITS for word, _ in samples_by_word.most_common())
    return next(filter(reader.is_usual_idle, levels), 0), any(
        word & AMPLIFIER_BITS for word in samples_by_word
    )
