"""The streams of an XDF file, read through pyxdf: samples into temporary files, and markers into lists."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar
from xml.etree.ElementTree import ParseError

import numpy as np
from numpy.typing import NDArray

from hal.files.channels import unique_names
from hal.files.header import number_or_nan
from hal.files.libraries import damaged, library, quietly
from hal.files.lsl_units import COUNTER_TYPES, lsl_uv_per_unit
from hal.files.spool import Spool
from hal.files.stamps import bin_samples
from hal.files.triggers import TriggerRules, is_trigger_label
from hal.files.xdf_chunks import XdfChunks
from protocol.errors import InputError
from protocol.plan import channel_key

_IDLE_TEXTS = ("", "0", "-1", "nan")
_LEAST_LINE_HZ = 50.0  # a slower stream that never idles is a list of events, whatever rate it claims
_SAME_CLOCK_S = 1e-3  # a program on the recorder's own computer has a smaller clock offset than this
_CLOCKS_AGREE_S = 0.1  # two streams that overlap by less may still have followed each other
_NO_STAMPS = np.zeros(0)


def children(node: Any, *path: str) -> list[Any]:
    """pyxdf gives an XML element as its text, or as a dict of lists of its children."""
    nodes = [node]
    for name in path:
        nodes = [child for each in nodes if isinstance(each, dict) for child in each.get(name, ())]
    return nodes


def text_of(node: Any, *path: str) -> str:
    """The text of the first such element, or an empty string."""
    return next((each.strip() for each in children(node, *path) if isinstance(each, str)), "")


@dataclass(frozen=True)
class XdfChannel:
    """A channel as its stream's header describes it."""

    column: int
    node: Any
    kind: str
    unit: str
    factor: float

    @property
    def uv_per_unit(self) -> float | None:
        return lsl_uv_per_unit(self.unit)

    @property
    def unusable(self) -> str:
        if self.kind in COUNTER_TYPES or not self.uv_per_unit:
            return f"is not a voltage (its unit is {self.unit!r})"
        return "" if 0 < abs(self.factor) < math.inf else "has a scaling_factor that is 0 or no number"


class Signals:
    """A regular stream. pyxdf keeps only a stamp for each bin, which it puts on the recorder's clock."""

    def __init__(self, info: Any, values: NDArray[Any]) -> None:
        self.info, self.name = info, text_of(info, "name")
        self.rate_hz = float(text_of(info, "nominal_srate"))
        count = values.shape[1]
        nodes = [*children(info, "desc", "channels", "channel"), *[None] * count][:count]
        labels = unique_names([text_of(node, "label") or f"CH{at}" for at, node in enumerate(nodes, 1)])
        self.channels = {
            label: XdfChannel(
                column,
                node,
                channel_key(text_of(node, "type")),
                text_of(node, "unit"),
                number_or_nan(text_of(node, "scaling_factor") or "1"),
            )
            for column, (label, node) in enumerate(zip(labels, nodes, strict=True))
        }
        self.values, self.stamps = Spool(values.dtype, count), Spool(np.float64)
        self.times_s = _NO_STAMPS
        """(bins,), by the recorder's clock, once the file has been read."""
        self.is_closed = False

    def take(self, values: NDArray[Any], stamps_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """From (samples, channels) and (samples,), the stamps that pyxdf is to keep."""
        size = bin_samples(self.rate_hz)
        kept_s = stamps_s[-len(self.stamps) % size :: size].copy()
        self.values.append(values.tobytes())
        self.stamps.append(stamps_s.tobytes())
        return kept_s

    @property
    def identity(self) -> object:
        """What stays the same when its program is started again."""
        return self.name, self.rate_hz, frozenset(map(channel_key, self.channels))

    def rank(self, wanted: Sequence[str]) -> tuple[int, bool, float]:
        """The EEG's is the highest."""
        named = set(map(channel_key, wanted)) & set(map(channel_key, self.channels))
        return len(named), text_of(self.info, "type").casefold() == "eeg", self.rate_hz * len(self.channels)


class Markers:
    """A stream of words or numbers, in its first channel."""

    def __init__(self, info: Any) -> None:
        self.name = self.identity = text_of(info, "name")
        self._rate_hz = float(text_of(info, "nominal_srate"))
        self._texts: list[str] = []
        self._repeats: list[bool] = []
        """Whether each is the same as the sample before it."""
        self._last_text, self._last_s, self._samples, self._idles = "", -math.inf, 0, False
        self.times_s = _NO_STAMPS
        """(markers,), by the recorder's clock, once the file has been read."""

    def take(self, values: Any, stamps_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """From (samples, channels) and (samples,), the stamps of the markers among them."""
        kept = []
        for at, (row, stamp_s) in enumerate(zip(values, stamps_s.tolist(), strict=True)):
            text = row[0].strip() if isinstance(row[0], str) else f"{row[0]:.10g}"
            self._idles |= text in _IDLE_TEXTS
            # A fast line that holds a code needn't be kept sample by sample.
            is_held = self._rate_hz >= _LEAST_LINE_HZ and stamp_s - self._last_s < 1.5 / self._rate_hz
            if text not in _IDLE_TEXTS and not (is_held and text == self._last_text):
                self._texts.append(text)
                self._repeats.append(text == self._last_text)
                kept.append(at)
            self._last_text, self._last_s = text, stamp_s
        self._samples += len(stamps_s)
        return stamps_s[kept]

    def markers(self) -> list[tuple[float, str]]:
        """Each one's time and text.

        A sampled line holds a code for as long as it lasts, so a repeat is no new marker. But programs also claim a
        rate for a stream that has only a sample for each event, and those samples are far fewer than the rate gives.
        """
        expected = self._rate_hz * np.ptp(self.times_s) if len(self.times_s) else 0
        may_be_line = self._rate_hz >= _LEAST_LINE_HZ or (self._rate_hz > 0 and self._idles)
        is_line = may_be_line and self._samples >= expected / 2
        listed = zip(self.times_s.tolist(), self._texts, self._repeats, strict=False)
        return [(time_s, text) for time_s, text, is_repeat in listed if not (is_line and is_repeat)]


Kind = TypeVar("Kind", Signals, Markers)


def with_restarts(streams: Sequence[Kind]) -> list[list[Kind]]:
    """The streams of each program, in order. A program that was started again has several that follow each other.

    Streams that look alike but ran at the same time are from different programs, or different amplifiers.
    """
    programs: list[list[Kind]] = []
    for stream in sorted(streams, key=lambda stream: stream.times_s[0]):
        for earlier in programs:
            has_ended = earlier[-1].times_s[-1] < stream.times_s[0] + _CLOCKS_AGREE_S
            if earlier[-1].identity == stream.identity and has_ended:
                earlier.append(stream)
                break
        else:
            programs.append([stream])
    return sorted(programs, key=lambda program: streams.index(program[0]))


class XdfStreams:
    """A file's streams, apart from those that are empty."""

    def __init__(self, path: Path, rules: TriggerRules) -> None:
        pyxdf = library("pyxdf", path)
        with quietly(path, "pyxdf") as errors:
            chunks = XdfChunks(path)
            collector = _Collector(rules, chunks.true_samples)
            try:
                with chunks.sound_bytes() as file:
                    loaded, header = pyxdf.load_xdf(file, on_chunk=collector, dejitter_timestamps=False)
            except (ParseError, KeyError):
                raise damaged(path, "a stream's header is missing, or isn't valid") from None
        if collector.failure or errors:
            raise collector.failure or damaged(path, "a chunk of it can't be read")
        self.is_cut, self.created = chunks.is_cut, text_of((header or {}).get("info"), "datetime")
        self.signals: list[Signals] = []
        self.markers: list[Markers] = []
        self.without_offsets: list[str] = []
        """The names of streams that can't be put on the recorder's clock, although others needed it."""
        clocks_differ = any(abs(each) > _SAME_CLOCK_S for stream in loaded for each in stream["clock_values"])
        for each in loaded:
            stream = collector.streams.get(each["info"]["stream_id"])
            if stream is None or not len(each["time_stamps"]):
                continue
            stream.times_s = each["time_stamps"]
            if clocks_differ and not each["clock_values"]:
                self.without_offsets.append(stream.name)
            if isinstance(stream, Signals):
                stream.is_closed = "footer" in each
                self.signals.append(stream)
            else:
                self.markers.append(stream)


class _Collector:
    """pyxdf's `on_chunk`: it takes the samples, so that pyxdf has none to hold."""

    def __init__(self, rules: TriggerRules, true_samples: Mapping[int, int]) -> None:
        """`true_samples` has the streams that end in garbage, by their numbers."""
        self._rules, self._true_samples, self._taken = rules, true_samples, Counter[int]()
        self.streams: dict[int, Signals | Markers | None] = {}
        self._nothing: dict[int, Any] = {}
        self.failure: InputError | None = None
        """pyxdf would take an exception from here for damage to the file."""

    def __call__(
        self, values: Any, stamps_s: NDArray[np.float64], header: Any, number: int
    ) -> tuple[Any, ...]:
        kept_s = _NO_STAMPS
        try:
            if number not in self.streams:
                self._nothing[number] = values[:0].copy()
                self.streams[number] = self._begin(header["info"], values)
            if (stream := self.streams[number]) and not self.failure:
                if number in self._true_samples:
                    left = self._true_samples[number] - self._taken[number]
                    values, stamps_s = values[:left], stamps_s[:left]
                self._taken[number] += len(stamps_s)
                kept_s = stream.take(values, stamps_s)
        except InputError as error:
            self.failure = error
        return self._nothing[number], kept_s if len(kept_s) else _NO_STAMPS, header

    def _begin(self, info: Any, values: Any) -> Signals | Markers | None:
        name, kind = text_of(info, "name"), text_of(info, "type")
        if isinstance(values, list) or is_trigger_label(kind) or self._rules.names_channel(name):
            return Markers(info)
        if float(text_of(info, "nominal_srate")) > 0:
            return Signals(info, values)
        return Markers(info) if is_trigger_label(name) else None
