"""Where a recording's triggers are, whatever its format: in a channel, in its markers, or in a BIDS table."""

from collections import Counter
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

from hal.files.bids import EVENT_COLUMNS, EventsTable
from hal.files.line_triggers import Line, LineTriggers, ReadLine, is_erratic
from hal.files.markers import (
    ANNOTATIONS,
    Marker,
    TriggerList,
    coded,
    missing_from,
    nearest_alike,
    pooled,
    sources_differ,
    without_rivals,
)
from hal.files.status import TriggerTrack, pulse_samples
from hal.files.timeline import Span, lie_in
from hal.files.trigger_rules import NO_RULES, TriggerRules, is_trigger_label
from protocol.errors import InputError
from protocol.plan.rig import LONGEST_LATENCY_MS
from protocol.results import Notice
from protocol.results.events import Trigger
from protocol.results.warning_text import listed
from protocol.triggers.status_word import AMPLIFIER_BITS

__all__ = ["CROWDED", "NO_RULES", "FileTriggers", "Line", "TriggerRules", "is_trigger_label"]

EVENTS_TABLE = "events.tsv"
"""The name by which a plan chooses a BIDS table."""
CROWDED = "markers_crowded"
"""The code of a warning that concerns only the Status words, and not the list of triggers."""


class FileTriggers:
    """One Status word for each EEG sample.

    The plan's channel or names decide where they come from. Otherwise a BIDS table comes first, then the first
    channel that holds a trigger, then the file's markers. Sources are never added together, and a warning says
    where one that isn't used has other triggers.
    """

    def __init__(
        self,
        source: str,
        sample_rate_hz: float,
        file_samples: int,
        spans: Sequence[Span],
        rules: TriggerRules = NO_RULES,
    ) -> None:
        """A recording with no triggers yet. Call `find` or `use` once."""
        self._source, self._rate_hz, self._file_samples = source, sample_rate_hz, file_samples
        self._spans, self._rules = spans, rules
        self._line: LineTriggers | None = None
        self.notices: list[Notice] = []
        self.annotations: Counter[str] = Counter()
        self.candidates: list[str] = []
        """The names that `rig.trigger_channel` may choose from."""
        self.description = "nowhere"
        self.track: TriggerTrack | None = None
        """Set where the words are drawn from a list of triggers."""

    def use(self, triggers: Sequence[Trigger]) -> Self:
        """Take triggers that the caller knows."""
        mask = self._rules.rig.trigger_mask
        masked = [Trigger(each.sample, each.code & mask) for each in triggers if each.code & mask]
        self._draw(TriggerList("the list that was given", masked))
        return self

    def find(
        self, lines: Sequence[Line], read: ReadLine, markers: Sequence[Marker], table: EventsTable
    ) -> Self:
        """Choose among all that a file offers. `lines` come likeliest first."""
        rules = self._rules
        self._describe(lines, markers, table)
        amplifier_lines = [line for line in lines if line.has_amplifier_bits]
        if rules.rig.trigger_channel:
            lines, markers, table = self._named(lines, markers, table)
        own_markers, doubts = pooled(coded(markers, rules), rules)
        has_rival = bool(own_markers.triggers or own_markers.lost_codes or table.markers or table.failure)
        self._line = self._likeliest(lines, read)
        on_line = (
            TriggerList(self._line.description, self._line.triggers(read))
            if self._line and has_rival
            else None
        )
        own = on_line if on_line and self._line_is_better(on_line, own_markers) else own_markers
        if table.failure:
            if not own.triggers:
                raise table.failure
            message = f"the file's own triggers are used, because {table.failure}"
            self.notices.append(Notice(code="events_table", message=message))

        if from_table := self._from_table(table, own):
            self._draw(from_table)
        elif own is own_markers and (own.triggers or own.lost_codes):
            self.notices += doubts
            self._compare(own, on_line)
            self._draw(own)
        elif self._line:
            self._compare(on_line, own_markers)
            self._read_line(self._line, read)
        if (
            (markers or table.markers)
            and not self.track
            and not (self._line and self._line.has_trigger(read))
        ):
            self._ask_for_names(table)
        if self.track and amplifier_lines:
            # Status still tells of the amplifier's faults and pauses, though the triggers are from elsewhere.
            self._line = self._likeliest(amplifier_lines[:1], read)
        return self

    def words(self, read: ReadLine, start: int, stop: int) -> NDArray[np.uint32] | None:
        """(stop - start,), or None where the recording has no source of triggers."""
        if not self.track:
            return self._line.words(read, start, stop) if self._line else None
        drawn = self.track.words(start, stop - start)
        if self._line and self._line.line.has_amplifier_bits:
            own = (np.arange(start, stop) * self._line.line.relative_rate).astype(np.int64)
            held = self._line.words(read, int(own[0]), int(own[-1]) + 1)[own - own[0]]
            drawn |= held & np.uint32(AMPLIFIER_BITS)
        return drawn

    def _describe(self, lines: Sequence[Line], markers: Sequence[Marker], table: EventsTable) -> None:
        """Count each text. A table repeats the file's own markers, so a text counts where it is commoner."""
        self.annotations = Counter(marker.text for marker in markers)
        for column in EVENT_COLUMNS:
            self.annotations |= Counter(marker.text for marker in table.markers if marker.source == column)
        sources = list(dict.fromkeys(marker.source for marker in markers))
        if sources == [ANNOTATIONS] and not table.name and not lines:
            sources = []  # there is nothing to choose between
        self.candidates = [line.label for line in lines] + sources + [EVENTS_TABLE] * bool(table.name)

    def _named(
        self, lines: Sequence[Line], markers: Sequence[Marker], table: EventsTable
    ) -> tuple[Sequence[Line], Sequence[Marker], EventsTable]:
        """Only the source that `rig.trigger_channel` names."""
        names = self._rules.names_channel
        if named_lines := [line for line in lines if names(line.label)]:
            return named_lines, [], EventsTable()
        if named_markers := [marker for marker in markers if names(marker.source) or names(ANNOTATIONS)]:
            return [], named_markers, EventsTable()
        if table.failure:
            raise table.failure
        if table.name and (names(EVENTS_TABLE) or any(names(marker.source) for marker in table.markers)):
            return [], [], table
        raise InputError(
            f"{self._source} has no channel {self._rules.rig.trigger_channel!r}; "
            "correct rig.trigger_channel, by `evokd inspect`",
            "unknown_channel",
        )

    def _likeliest(self, lines: Sequence[Line], read: ReadLine) -> LineTriggers | None:
        """The first line that holds triggers and not noise, or else the first that holds anything."""
        first = active = None
        for line in lines:
            found = LineTriggers(line, read, self._rate_hz, self._file_samples, self._rules.rig)
            first = first or found
            if len(lines) > 1 and found.has_trigger(read):
                if line.has_amplifier_bits or not is_erratic(found.triggers(read), self._rate_hz):
                    return found
                active = active or found
        return active or first

    def _line_is_better(self, on_line: TriggerList, markers: TriggerList) -> bool:
        """A line is timed by the amplifier itself, so it is preferred unless it seems not to carry the stimuli."""
        rules, marked = self._rules, markers.planned(self._rules)
        if markers.is_named or not on_line.triggers:
            return False
        if not marked:
            return True
        planned = on_line.planned(rules)
        has_too_few = on_line.fit(rules) < markers.fit(rules) or 2 * len(planned) < len(marked)
        return not has_too_few and not is_erratic(planned, self._rate_hz)

    def _from_table(self, table: EventsTable, own: TriggerList) -> TriggerList | None:
        """The triggers in the best of a BIDS table's columns, unless the file's own suit the plan better."""
        rules = self._rules
        columns = {marker.source for marker in table.markers if rules.names_channel(marker.source)}
        lists = coded([each for each in table.markers if each.source in (columns or EVENT_COLUMNS)], rules)
        # A table's rounding, or its counting from 1, mustn't move a trigger that the file has exactly.
        within_samples = 1 + table.rounding_s * self._rate_hz
        confirmed = {}
        for each in lists:
            matches = nearest_alike(each.triggers, own.triggers, within_samples)
            each.triggers = [match or trigger for match, trigger in zip(matches, each.triggers, strict=True)]
            confirmed[each.source] = sum(map(bool, matches))
        lists = [each for each in lists if each.triggers]

        def merit(column: TriggerList) -> tuple[object, ...]:
            # MNE-BIDS keeps a file's codes in trial_type. Its values number every kind of row anew, comments too.
            keeps_codes = column.source == "trial_type" and 2 * min(
                confirmed[column.source], len(column.planned(rules))
            ) > len(column.triggers)
            is_value = column.source == "value"
            return column.is_named, keeps_codes, column.fit(rules), confirmed[column.source], is_value

        lists.sort(key=merit)
        if not lists or lists[-1].fit(rules) < own.fit(rules):
            return None
        best, *others = reversed(lists)
        is_exact = confirmed[best.source] == len(best.triggers)
        for each in lists:
            each.source = f"the column {each.source} of {table.name}"
        for other in [*others, own]:
            # Without a plan, two columns are only two ways to number the events.
            if other is own or (rules.codes and other.fit(rules) >= best.fit(rules)):
                self._compare(best, other, within_samples=0)
        if table.rounding_s * self._rate_hz > 1 and not is_exact:
            message = (
                f"{table.name} rounds its onsets, so triggers may be up to {1e3 * table.rounding_s:.2g} ms out; "
                "give it a sample column that agrees with them"
            )
            self.notices.append(Notice(code="coarse_triggers", message=message))
        return best

    def _compare(
        self, used: TriggerList | None, other: TriggerList | None, within_samples: float | None = None
    ) -> None:
        """Warn of planned triggers that only `other` has. By default it may lag as a program's markers do."""
        if not used or not other or (used.is_named and not other.is_named):
            return
        if within_samples is None:
            within_samples = LONGEST_LATENCY_MS / 1e3 * self._rate_hz
        if unused := missing_from(used.triggers, other.planned(self._rules), within_samples):
            self.notices.append(sources_differ(used.source, other.source, unused))

    def _draw(self, chosen: TriggerList) -> None:
        """Make the Status words from a list."""
        are_inside = lie_in(self._spans, [trigger.sample for trigger in chosen.triggers])
        inside = [
            trigger for trigger, is_inside in zip(chosen.triggers, are_inside, strict=True) if is_inside
        ]
        self._note_lost(len(chosen.lost_codes) + len(chosen.triggers) - len(inside))
        inside, doubts = without_rivals(inside, self._rules, pulse_samples(self._rate_hz))
        self.notices += doubts
        self.track = TriggerTrack(inside, self._rate_hz, self._rules.codes, self._spans)
        self.description = chosen.source
        if self.track.delayed and not self._rules.codes:
            message = (
                f"{self.track.delayed:,} marker(s) follow another so closely that they are sent a few samples "
                "late; give --plan, so that those that start its trials keep their times"
            )
            self.notices.append(Notice(code=CROWDED, message=message))

    def _read_line(self, found: LineTriggers, read: ReadLine) -> None:
        """Take the Status words from a line, through a list if it has another rate than the EEG."""
        self.notices += found.notices(read)
        if found.line.relative_rate == 1:
            self._note_lost(found.count_between(self._spans, read))
            self.description = found.description
        else:
            self._draw(TriggerList(found.description, found.triggers(read)))

    def _note_lost(self, count: int) -> None:
        if count:
            where = "in a pause, in a stretch that is marked as bad, or outside the samples"
            message = f"{count} trigger(s) lie {where}, and their trials are lost"
            self.notices.append(Notice(code="trigger_outside_samples", message=message))

    def _ask_for_names(self, table: EventsTable) -> None:
        texts = listed(map(repr, self.annotations), most=5)
        where = f"the events in {table.name}" if table.markers else "its annotations"
        message = (
            f"the file has no trigger in a channel, and {where} ({texts}) hold no trigger code; "
            "give each its code in rig.trigger_names"
        )
        self.notices.append(Notice(code="annotations_without_codes", message=message))
