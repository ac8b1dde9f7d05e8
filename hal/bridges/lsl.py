"""Lab Streaming Layer in: an EEG stream, with triggers in one of its channels or in a marker stream."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hal.bridges.bridge import SILENCE_S, Bridge, described_stream
from hal.bridges.lsl_library import load_pylsl
from hal.bridges.lsl_timing import LossFinder, MarkerPlacer
from hal.files.annotations import trigger_code
from hal.files.header import STATUS_LABELS, uv_per_unit
from protocol.block import Block, Stream
from protocol.errors import InputError
from protocol.results import Notice

BUFFER_S = 10
"""LSL's own default is six minutes: gigabytes at 262,144 Hz."""

_PULL_S = 0.004  # a BioSemi's block
_PULL_VALUES = 1 << 16  # eight such blocks of 8 channels
_FORMATS: dict[int, type[np.generic]] = {1: np.float32, 2: np.float64, 4: np.int32, 5: np.int16, 6: np.int8}


@dataclass(frozen=True, slots=True)
class _Layout:
    names: tuple[str, ...]
    columns: tuple[int, ...]
    uv_per_value: tuple[float, ...]
    trigger_column: int | None
    rate_hz: float


def _layout(info: Any) -> _Layout:
    """Channels in a unit that isn't a voltage are left out; one without a unit is taken as µV."""
    node, eeg, triggers = info.desc().child("channels").child("channel"), [], []
    for column in range(info.channel_count()):
        label, kind, unit = (node.child_value(key).strip() for key in ("label", "type", "unit"))
        node = node.next_sibling("channel")
        if {label.casefold().rstrip("1"), kind.casefold()} & set(STATUS_LABELS):
            triggers.append(column)
        elif scale := _uv_per_value(unit):
            eeg.append((label or f"CH{column + 1}", column, scale))
    names, columns, scales = zip(*eeg, strict=True) if eeg else ((), (), ())
    return _Layout(names, columns, scales, triggers[0] if triggers else None, info.nominal_srate())


def _uv_per_value(unit: str) -> float | None:
    # mne-lsl gives a unit as a power of ten of a volt.
    return {"0": 1e6, "-3": 1e3, "-6": 1.0, "-9": 1e-3}.get(unit) or uv_per_unit(unit)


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
    """`sample_rate_hz` and `channels`, if given, are checked against the stream; `channels` renames it."""

    def __init__(
        self,
        name: str,
        notify: Callable[[Notice], None],
        *,
        markers: str | None = None,
        sample_rate_hz: float | None = None,
        channels: Sequence[str] | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        super().__init__(notify, clock)
        self._lsl = load_pylsl()
        self._name, self._marker_name = name, markers
        self._source = f"the LSL stream {name!r}"
        self._expected = sample_rate_hz, channels
        self._known: tuple[_Layout, Stream] | None = None
        self._next_sample, self._last_s = 0, 0.0
        self._was_away = False

    def blocks(self) -> Iterator[Block]:
        """A jump in the timestamps or a reconnection becomes a gap, and another layout a new stream."""
        lost = (self._lsl.util.LostError, self._lsl.util.TimeoutError)
        while not self.stop.is_set():
            placer = MarkerPlacer()
            try:
                markers = self._open(self._marker_name) if self._marker_name else None
                inlet = self._open(self._name) if markers or not self._marker_name else None
                if inlet:
                    yield from self._receive(inlet, markers, placer)
            except lost:
                self.say("disconnected", f"lost {self._source} or its markers; looking for it again")
            yield from placer.release(math.inf)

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

    def _resume(self, layout: _Layout) -> Stream:
        if self._known and self._known[0] == layout:
            self._was_away = self._next_sample > 0
        else:
            stream = described_stream(self._source, layout.rate_hz, list(layout.names), *self._expected)
            self.say(
                "layout_changed" if self._known else "connected",
                f"{self._source} has {len(layout.names)} channels at {layout.rate_hz:,.10g} Hz",
            )
            self._known, self._next_sample, self._was_away = (layout, stream), 0, False
            if layout.trigger_column is None and not self._marker_name:
                self.say(
                    "no_triggers", f"{self._source} has no trigger channel; name a stream with --markers"
                )
        self.restart_rate_check()
        return self._known[1]

    def _receive(self, inlet: Any, markers: Any, placer: MarkerPlacer) -> Iterator[Block]:
        info = inlet.info(SILENCE_S)
        if info.channel_format() not in _FORMATS:
            raise InputError(f"{self._source} doesn't hold EEG samples; name the amplifier's stream")
        layout = _layout(info)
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
                for block, block_stamps_s in self._cut(pulled, stamps_s, layout, stream, finder):
                    if markers:
                        placer.hold(block, block_stamps_s, self._clock())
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
                offset_s = 0 if same_clock else markers.time_correction(2.0) - inlet.time_correction(2.0)
                self._take_markers(markers, placer, offset_s)
                yield from placer.release(self._clock())

    def _cut(
        self,
        pulled: NDArray[Any],
        stamps_s: NDArray[np.float64],
        layout: _Layout,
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
            rows, status = pulled[start:stop], None
            values_uv = np.ascontiguousarray(rows[:, layout.columns] * layout.uv_per_value, np.float32)
            if layout.trigger_column is not None:
                words = np.nan_to_num(rows[:, layout.trigger_column]).astype(np.int64)
                status = (words & (0xFFFFFF if rows.itemsize > 2 else 256**rows.itemsize - 1)).astype(
                    np.uint32
                )
            first = self._next_sample + lost.get(start, 0)
            self._next_sample = first + stop - start
            yield Block(stream, first, values_uv, status), stamps_s[start:stop]
        self.check_rate(self._next_sample, stream)

    def _take_markers(self, markers: Any, placer: MarkerPlacer, offset_s: float) -> None:
        for (value, *_), time_s in zip(*markers.pull_chunk(0.0), strict=True):
            if code := trigger_code(str(value).strip()):
                placer.markers.append((time_s + offset_s, code))
            else:
                self.say(
                    "marker_without_code", f"the marker {value!r:.60} holds no trigger code; send a number"
                )
        if placer.missed:
            self.say("late_marker", f"{placer.missed} marker(s) came too late or fell in a gap, and are lost")
            placer.missed = 0
