"""Lab Streaming Layer in: an EEG stream, with triggers in one of its channels or in a marker stream."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hal.bridges.bridge import SILENCE_S, Bridge, described_stream
from hal.bridges.lsl_layout import LslLayout, read_layout
from hal.bridges.lsl_library import load_pylsl
from hal.bridges.lsl_markers import MarkerPlacer
from hal.bridges.lsl_status import StatusChannels
from hal.bridges.lsl_timing import LossFinder
from protocol.errors import InputError
from protocol.results import Notice
from protocol.wire.block import Block, Stream

BUFFER_S = 10
"""LSL's own default is six minutes: gigabytes at 262,144 Hz."""

_PULL_S = 0.004  # a BioSemi's block
_PULL_VALUES = 1 << 16  # eight such blocks of 8 channels
_PULL_MARKERS = 1024  # at a time, so that a flood of them doesn't hold the samples up
_FORMATS: dict[int, type[np.generic]] = {1: np.float32, 2: np.float64, 4: np.int32, 5: np.int16, 6: np.int8}


class _MarkerWatch:
    """Markers may be silent for hours, so a lost connection shows only when their stream appears anew."""

    def __init__(self, lsl: Any, info: Any, clock: Callable[[], float]) -> None:
        self._resolver, self._clock = lsl.ContinuousResolver(forget_after=SILENCE_S), clock
        self._name, self._uid = info.name(), info.uid()
        self._due_s = clock() + SILENCE_S

    def replaced(self) -> bool:
        if self._clock() < self._due_s:
            return False
        self._due_s = self._clock() + 1.0
        uids = [info.uid() for info in self._resolver.results() if info.name() == self._name]
        return bool(uids) and self._uid not in uids


class LslInlet(Bridge):
    """`sample_rate_hz` and `channels`, if given, are checked against the stream; `channels` renames it.

    `marker_codes` gives the code of each marker that is a word, or 0 to ignore it.
    """

    def __init__(
        self,
        name: str,
        notify: Callable[[Notice], None],
        *,
        markers: str | None = None,
        marker_codes: Mapping[str, int] | None = None,
        trigger_channel: str | None = None,
        sample_rate_hz: float | None = None,
        channels: Sequence[str] | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        super().__init__(notify, clock)
        if marker_codes and not markers:
            raise InputError("--marker-code needs a marker stream; name it with --markers")
        self._placer, self._trigger_channel = MarkerPlacer(marker_codes or {}), trigger_channel
        self._lsl = load_pylsl()
        self._name, self._marker_name = name, markers
        self._source = f"the LSL stream {name!r}"
        self._expected = sample_rate_hz, channels
        self._known: tuple[LslLayout, Stream] | None = None
        self._next_sample, self._last_s = 0, 0.0
        self._was_away, self._marker_offset_s = False, 0.0

    def blocks(self) -> Iterator[Block]:
        """A jump in the timestamps or a reconnection becomes a gap, and another layout a new stream."""
        lost = (self._lsl.util.LostError, self._lsl.util.TimeoutError)
        try:
            while not self.stop.is_set():
                markers, self._marker_offset_s = None, 0.0
                try:
                    markers = self._open(self._marker_name) if self._marker_name else None
                    inlet = self._open(self._name) if markers or not self._marker_name else None
                    if inlet:
                        yield from self._receive(inlet, markers)
                except lost:
                    self.say("disconnected", f"lost {self._source} or its markers; looking for it again")
                if markers:
                    with suppress(*lost):
                        self._take_markers(markers)
                yield from self._placer.flush()
                self._placer.report(self.say)
        finally:
            self._placer.report(partial(self.say, always=True))

    def _open(self, name: str) -> Any:
        seen = self._lsl.resolve_streams(1.0)
        found = [info for info in seen if info.name() == name]
        if len(found) > 1:
            raise InputError(f"{len(found)} LSL streams are called {name!r}; rename all but one")
        if not found:
            others = ", ".join(sorted(repr(info.name()) for info in seen)) or "none"
            self.say("no_source", f"there is no LSL stream {name!r} (found: {others}); still looking")
            return None
        # LSL's own recovery would hide the loss.
        inlet = self._lsl.StreamInlet(found[0], max_buflen=BUFFER_S, recover=False)
        inlet.open_stream(SILENCE_S)
        return inlet

    def _resume(self, layout: LslLayout) -> Stream:
        if self._known and self._known[0] == layout:
            self._was_away = self._next_sample > 0
        else:
            stream = described_stream(self._source, layout.rate_hz, layout.names, *self._expected)
            self.say(
                "layout_changed" if self._known else "connected",
                f"{self._source} has {len(layout.names)} channels at {layout.rate_hz:,.10g} Hz",
            )
            self._known, self._next_sample, self._was_away = (layout, stream), 0, False
            if layout.left_out:
                names = ", ".join(layout.left_out)
                self.say("channel_left_out", f"left out of {self._source}, as they aren't EEG: {names}")
            if layout.trigger_column is None and not self._marker_name:
                self.say(
                    "no_triggers",
                    f"{self._source} has no trigger channel; name one with --trigger-channel, a stream with "
                    "--markers, or an analogue line in the plan's [rig]",
                )
        self.restart_rate_check()
        return self._known[1]

    def _receive(self, inlet: Any, markers: Any) -> Iterator[Block]:
        info = inlet.info(SILENCE_S)
        if info.channel_format() not in _FORMATS:
            raise InputError(f"{self._source} doesn't hold EEG samples; name the amplifier's stream")
        layout = read_layout(info, self._source, self._trigger_channel)
        channels = StatusChannels(layout, self._source, markers is not None, self.say)
        stream, finder = self._resume(layout), LossFinder(layout.rate_hz)
        same_clock = markers is None or markers.info(SILENCE_S).hostname() == info.hostname()
        width = info.channel_count()
        pulled = np.empty((max(1, _PULL_VALUES // width), width), _FORMATS[info.channel_format()])
        opened_s = self._clock()
        marker_watch = _MarkerWatch(self._lsl, markers.info(SILENCE_S), self._clock) if markers else None
        while not self.stop.is_set():
            if inlet.samples_available() > 0.9 * BUFFER_S * layout.rate_hz:
                # A full buffer sheds samples a few at a time, which jittery stamps wouldn't show.
                self._next_sample += inlet.flush()
                finder = LossFinder(layout.rate_hz)
                self.say("gap", f"fell {BUFFER_S} s behind {self._source}; what is left out is a gap")
            stamps_s = np.array(inlet.pull_chunk(_PULL_S, len(pulled), pulled)[1], np.float64)
            if len(stamps_s):
                reported_faults, status = channels.reports_faults, channels.words(pulled[: len(stamps_s)])
                if reported_faults and not channels.reports_faults:
                    # Within one stream, bits that vanish would read as CMS out of range.
                    self._known = None
                    stream = self._resume(layout)
                for block, block_stamps_s in self._cut(pulled, status, stamps_s, layout, stream, finder):
                    if markers:
                        self._placer.hold(block, block_stamps_s, self._clock())
                    else:
                        yield block
            elif self._clock() - max(self._last_s, opened_s) > SILENCE_S:
                # A machine that lost power leaves its connection open and silent for good.
                self.say("no_source", f"nothing from {self._source}; connecting again")
                return
            if marker_watch and marker_watch.replaced():
                self.say("disconnected", f"the markers of {self._source} have restarted; connecting again")
                return
            if markers:
                if not same_clock:
                    self._marker_offset_s = markers.time_correction(2.0) - inlet.time_correction(2.0)
                self._take_markers(markers)
                yield from self._placer.release(self._clock())
                self._placer.report(self.say)

    def _cut(
        self,
        pulled: NDArray[Any],
        status: NDArray[np.uint32] | None,
        stamps_s: NDArray[np.float64],
        layout: LslLayout,
        stream: Stream,
        finder: LossFinder,
    ) -> Iterator[tuple[Block, NDArray[np.float64]]]:
        if self._was_away:
            self._was_away = False
            self._next_sample += max(
                1, round((self._clock() - self._last_s) * layout.rate_hz) - len(stamps_s)
            )
            self.say("gap", f"{self._source} is back; the time away is marked as a gap")
        self._last_s, lost = self._clock(), finder.lost_before(stamps_s)
        if lost:
            self.say("gap", f"the timestamps of {self._source} jump, which is marked as a gap")
        for start, stop in pairwise(sorted({0, *lost, len(stamps_s)})):
            values_uv = np.ascontiguousarray(
                pulled[start:stop, layout.columns] * layout.uv_per_value, np.float32
            )
            words = None if status is None else status[start:stop]
            first = self._next_sample + lost.get(start, 0)
            self._next_sample = first + stop - start
            yield Block(stream, first, values_uv, words), stamps_s[start:stop]
        self.check_rate(self._next_sample, stream)

    def _take_markers(self, markers: Any) -> None:
        # One at a time: a text that pylsl can't decode would take a whole chunk with it.
        for _ in range(_PULL_MARKERS):
            try:
                values, time_s = markers.pull_sample(0.0)
            except UnicodeDecodeError:
                values, time_s = ["(not UTF-8)"], 0.0
            if values is None:
                return
            self._placer.take(values[0], time_s + self._marker_offset_s)
