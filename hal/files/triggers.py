"""Where a recording's triggers are, whatever its format: in a channel, or in annotations."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hal.files.analogue_line import AnalogueLine
from hal.files.annotations import trigger_code
from hal.files.status import SCAN_SAMPLES, TriggerTrack
from protocol.errors import InputError
from protocol.events import Trigger
from protocol.plan import Plan, channel_key
from protocol.results import Notice
from protocol.rig import Rig
from protocol.status_word import AMPLIFIER_BITS, TRIGGER_BITS
from protocol.trigger_decoder import TriggerDecoder
from protocol.trigger_line import TriggerLine, looks_analogue
from protocol.warning_text import listed

ReadLine = Callable[[str, int, int], NDArray[Any]]
"""From a channel's label and two of its own sample numbers, its values (samples,)."""

_TRIGGER_LABEL = re.compile(
    r"(status|trig(ger)?s?|stim?|markers?|events?|ttl|din|digital(in(put)?)?)[-_]?\d*"
)
_WHOLE_TOLERANCE = 0.25  # codes that were stored as voltages come back this near to whole numbers


def is_trigger_label(label: str) -> bool:
    """Whether rigs give a trigger channel this name."""
    return bool(_TRIGGER_LABEL.fullmatch(channel_key(label)))


@dataclass(frozen=True)
class TriggerRules:
    """What a plan says of its triggers."""

    rig: Rig = field(default_factory=Rig)
    segment_codes: Mapping[str, int] = field(default_factory=dict)
    """An annotation that names a trial's first segment stands for its code."""

    @classmethod
    def of(cls, plan: Plan) -> Self:
        """From a plan."""
        return cls(plan.rig, {trial.segment[0].name: trial.trigger for trial in plan.trial if trial.trigger})

    def names_channel(self, label: str) -> bool:
        """Whether the plan puts the triggers in this channel."""
        return channel_key(self.rig.trigger_channel or "") == channel_key(label) != ""


NO_RULES = TriggerRules()


@dataclass(frozen=True)
class Line:
    """A channel that may carry triggers."""

    label: str
    is_voltage: bool = False
    """Its values are µV, and not the converter's counts or codes."""
    relative_rate: float = 1.0
    """Its sample rate over the EEG's."""
    has_amplifier_bits: bool = False
    """Its values are BioSemi Status words."""


class FileTriggers:
    """One Status word for each EEG sample.

    The plan's channel or names decide. Otherwise it is the first channel that holds a trigger, and failing that
    the annotations that hold a code.
    """

    def __init__(
        self,
        source: str,
        sample_rate_hz: float,
        samples: int,
        rules: TriggerRules,
        lines: Sequence[Line],
        read: ReadLine,
        annotations: Sequence[tuple[int | None, str]],
    ) -> None:
        """`lines` come likeliest first. An annotation is a sample and a text; with no sample, it lay in a pause."""
        self._rate_hz, self._samples, self._rules = sample_rate_hz, samples, rules
        self.notices: list[Notice] = []
        self._doubts: dict[str, list[Notice]] = {}
        """By channel, told only of the one that is used."""
        self.annotations = Counter(text for _, text in annotations)
        self.candidates = [line.label for line in lines]
        self.track: TriggerTrack | None = None
        """Set where the words are drawn from a list of triggers."""
        if wanted := rules.rig.trigger_channel:
            lines = [line for line in lines if rules.names_channel(line.label)]
            if not lines:
                raise InputError(
                    f"{source} has no channel {wanted!r}; correct rig.trigger_channel, by `evokd inspect`",
                    "unknown_channel",
                )
        coded, named = ([], False) if wanted else self._coded(annotations)
        readers = ((line, self._reader(line, read)) for line in lines)
        self._line = first = next(readers, None)
        if first and not named and (coded or len(lines) > 1):
            active = (
                each for each in (first, *readers) if next(self._triggers(each[0], each[1], read), None)
            )
            if found := next(active, None):
                self._line, coded = found, []
        self.description = self._settle(coded, read)

    @classmethod
    def listed(cls, triggers: Sequence[Trigger], sample_rate_hz: float) -> Self:
        """From triggers that the caller knows."""
        made = cls("", sample_rate_hz, 0, NO_RULES, [], lambda *_: np.zeros(0), [])
        made.track, made.description = TriggerTrack(triggers, sample_rate_hz), "the list that was given"
        return made

    def words(self, read: ReadLine, start: int, stop: int) -> NDArray[np.uint32] | None:
        """(stop - start,), or None where the recording has no source of triggers."""
        drawn = self.track.words(start, stop - start) if self.track else None
        if self._line is None:
            return drawn
        line, reader = self._line
        if drawn is None:
            return reader.words(read(line.label, start, stop))
        if line.has_amplifier_bits:
            own = (np.arange(start, stop) * line.relative_rate).astype(np.int64)
            held = reader.words(read(line.label, int(own[0]), int(own[-1]) + 1))[own - own[0]]
            drawn |= held & np.uint32(AMPLIFIER_BITS)
        return drawn

    def _coded(self, annotations: Sequence[tuple[int | None, str]]) -> tuple[list[Trigger], bool]:
        """The annotations that stand for a code, and whether the plan's own names are among them."""
        names = {channel_key(name): code for name, code in self._rules.rig.trigger_names.items()}
        implied = {channel_key(name): code for name, code in self._rules.segment_codes.items()}
        codes, used_names = {}, set()
        for text in self.annotations:
            keys = [channel_key(text), channel_key(text.rpartition("/")[2])]  # MNE puts a marker's type first
            used_names |= names.keys() & keys
            by_name = (
                [names.get(key) for key in keys] + [trigger_code(text)] + [implied.get(key) for key in keys]
            )
            codes[text] = next(filter(None, by_name), None)
        coded = [(sample, code) for sample, text in annotations if (code := codes[text])]
        inside = [Trigger(at, code) for at, code in coded if at is not None and 0 <= at < self._samples]
        if outside := len(coded) - len(inside):
            message = f"{outside} annotated trigger(s) lie in a pause or outside the samples, and their trials are lost"
            self.notices.append(Notice(code="trigger_outside_samples", message=message))
        return inside, bool(used_names)

    def _settle(self, coded: list[Trigger], read: ReadLine) -> str:
        """Draw the track, where the words can't be read off one channel. Returns where the triggers come from."""
        if coded:
            self.track = TriggerTrack(coded, self._rate_hz)
            return "annotations"
        if self._line is None:
            if self.annotations and not self.notices:
                texts = listed(map(repr, self.annotations), most=5)
                message = (
                    f"the file has no trigger channel, and its annotations ({texts}) hold no trigger code"
                )
                mend = "give each its code in rig.trigger_names"
                self.notices.append(Notice(code="annotations_without_codes", message=f"{message}; {mend}"))
            return "nowhere"
        line, reader = self._line
        self.notices += self._doubts.get(line.label, [])
        if line.relative_rate != 1:
            found = self._triggers(line, reader, read)
            moved = (Trigger(round(each.sample / line.relative_rate), each.code) for each in found)
            self.track = TriggerTrack(moved, self._rate_hz)
        if (own_hz := line.relative_rate * self._rate_hz) < self._rate_hz:
            late = f"so triggers may be up to {1e3 / own_hz:.3g} ms late"
            message = f"{line.label} has a sample rate of only {own_hz:g} Hz, {late}"
            self.notices.append(Notice(code="coarse_triggers", message=message))
        return f"channel {line.label}" + ("" if reader.threshold is None else ", an analogue line")

    def _pieces(self, line: Line, read: ReadLine) -> Iterator[tuple[int, NDArray[Any]]]:
        samples = round(self._samples * line.relative_rate)
        for start in range(0, samples, SCAN_SAMPLES):
            yield start, read(line.label, start, min(start + SCAN_SAMPLES, samples))

    def _triggers(self, line: Line, reader: TriggerLine, read: ReadLine) -> Iterator[Trigger]:
        decoder = TriggerDecoder(self._rate_hz * line.relative_rate, self._rules.rig.trigger_mask)
        for start, values in self._pieces(line, read):
            yield from decoder.feed(start, reader.words(values))
        if last := decoder.settled(math.inf):
            yield last

    def _reader(self, line: Line, read: ReadLine) -> TriggerLine:
        """Codes, unless the line is noisy or its voltages aren't whole numbers that could be codes."""
        if line.has_amplifier_bits:
            return TriggerLine(bits=TRIGGER_BITS | AMPLIFIER_BITS)
        threshold = self._rules.rig.trigger_threshold_uv
        noisy = looks_analogue(next(self._pieces(line, read), (0, np.zeros(0)))[1])
        if threshold is None and not noisy and not line.is_voltage:
            return TriggerLine()
        pieces = (values for _, values in self._pieces(line, read))
        analogue = AnalogueLine(line.label, pieces, self._rate_hz * line.relative_rate)
        in_range = round(analogue.lowest.min()) >= 0 and analogue.highest.max() <= TRIGGER_BITS
        if threshold is None and not noisy and in_range and analogue.off_whole < _WHOLE_TOLERANCE:
            return TriggerLine()
        reader, self._doubts[line.label] = analogue.reader(self._rules.rig)
        return reader
