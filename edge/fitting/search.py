"""One condition's levels. Its steps are generators that yield each presentation and are sent what was read there.

The current rises by one step at a time, and only from a level that has been detected or ruled out since the last break.
A pause is a break, and so is a level that couldn't be measured. After one, the search begins again at its start.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from edge.fitting import spectra
from edge.fitting.condition import FittedStimulus
from edge.fitting.growth import Belief, GrowthFit, to_db, to_ua
from edge.fitting.matching import match
from edge.fitting.reading import LevelReading
from edge.fitting.resuming import levels_taken_over
from protocol.stimulation.fitting import ElectrodeFit, Level, Verdict

_T = TypeVar("_T")

SHORTEST_S = 20.0
"""A shorter presentation would spend too much of its time on starting and stopping, and can't show bad data."""
_LONGER_SHARE = 0.3  # a presentation that refines lasts this share of all before it, so that there are few
_LEVEL_SPACING_DB = 0.5  # of the levels that it chooses from: the gain changes little over this
_BELOW_INTERVAL_DB = 1.5  # they reach this far under the threshold's interval, where only artifact is left
_BELOW_START_DB = 9.0  # but no further under the start, since weaker pulses may be lost in their own frames
_HIGHER_MUST_GAIN = 2.0  # times what any level that has been played would, or the level isn't raised
# A level that stays `unverified` for this many times as long as it took to be significant, and for at least the second,
# gets a control. Without one, nearly all that are ever detected are so within four times. Tuned.
_UNVERIFIED_TIMES, _UNVERIFIED_S = 6.0, 120.0
_CONTROL_BELOW_DB = 3.0  # at least, under the level that it is for
# A growth function's steps, and a sweep's last, are measured to these shares of their amplitude.
_GROWTH_ERROR_SHARE, _SWEEP_ERROR_SHARE = 0.18, 0.09

_CLEARED = ("detected", "ruled_out")  # the verdicts that allow a step up
_BEFORE_A_FAULT = "the recording failed at a later level, and may already have been failing"
_CUT_SHORT = "cut short from outside"
_NOT_REPEATED = "it was flagged, but a later level ruled out a response of that size"


@dataclass(frozen=True)
class Presentation:
    """Play this level until `enough` says so, or the time runs out."""

    search: "Search"
    current_ua: float
    seconds: float
    enough: Callable[[LevelReading], bool]
    rule_out_uv: float
    control_ua: float | None = None

    def __str__(self) -> str:
        return f"{self.search.condition} at {self.current_ua:.0f} µA" + ", with a control" * bool(
            self.control_ua
        )


Procedure = Generator[Presentation, LevelReading, _T]


class Refinement(NamedTuple):
    """The presentation that would tell most about a threshold."""

    gain_db2_per_s: float
    current_ua: float
    seconds: float


class Search:
    """`total_left_s` gives what remains of the whole fitting's time. `earlier` is from a fitting that is resumed."""

    def __init__(
        self,
        condition: FittedStimulus,
        total_left_s: Callable[[], float],
        earlier: ElectrodeFit | None = None,
    ) -> None:
        self.condition, self._total_left_s = condition, total_left_s
        self.levels = levels_taken_over(earlier, condition.ceiling_ua) if earlier else []
        self.myogenic_ua: float | None = None
        self.halted: str | None = None
        """Why nothing more is played."""
        self.growth: GrowthFit | None = None
        """None until a response has been detected."""
        self._is_distrusted = False
        """A twitch or the implant's own limit may have touched every level, so they give no threshold."""
        self._first_since_break = len(self.levels)
        """A place in `levels`."""
        self._is_stuck = False
        """A level on the way back up was neither detected nor ruled out, so it isn't passed."""
        # A recording can be mended in a pause, but a twitch or the implant's own limit can't.
        for level in self.levels:
            if level.ended_by == "current_not_delivered":
                self._distrust(level.current_ua, level.excluded or "")
        if earlier and earlier.myogenic_ua:
            self.myogenic_ua, self.halted, self._is_distrusted = earlier.myogenic_ua, earlier.reason, True
        self._refit()

    @property
    def spent_s(self) -> float:
        """Of stimulation."""
        return sum(level.stimulation_s for level in self.levels)

    @property
    def left_s(self) -> float:
        """What it may still get."""
        return (
            0.0
            if self.halted
            else max(0.0, min(self.condition.allowance_s - self.spent_s, self._total_left_s()))
        )

    @property
    def counted(self) -> list[Level]:
        """The levels that conclusions may rest on. A resumed fitting's ceiling may now lie below some of the others."""
        return [level for level in self.levels if level.current_ua <= self.condition.ceiling_ua]

    @property
    def detected(self) -> list[Level]:
        """The counted levels at which a response was detected."""
        return [level for level in self.counted if level.verdict == "detected"]

    @property
    def is_absent(self) -> bool:
        """Whether a response has been ruled out at the ceiling."""
        return not self.detected and self._is_ruled_out_at_ceiling()

    @property
    def is_detected_at_ceiling(self) -> bool:
        """What a sweep looks for."""
        return any(level.current_ua == self.condition.ceiling_ua for level in self.detected)

    def fitted_levels(self) -> list[Level]:
        """Those that the growth function takes: all that were read as the last detected one was."""
        usable = [level for level in self.levels if level.spectrum and not level.excluded]
        detected = [level for level in usable if level.verdict == "detected"]
        return [level for level in usable if detected and _read_alike(level, detected[-1])]

    def climb(self) -> Procedure[None]:
        """Up to the first detection; or for a growth function or a sweep, up to the ceiling."""
        condition, procedure = self.condition, self.condition.settings.procedure
        while self.left_s >= SHORTEST_S / 2 and not self._has_climbed():
            current_ua = self._highest_allowed_ua()
            if current_ua > self._reachable_ua():
                yield from self._step_back_up()
                if self._is_stuck:
                    return
                continue
            at_ceiling = current_ua >= condition.ceiling_ua
            rule_out_uv = (
                condition.absent_uv if at_ceiling or procedure == "growth" else condition.rule_out_uv
            )
            share = {"growth": _GROWTH_ERROR_SHARE, "sweep": _SWEEP_ERROR_SHARE if at_ceiling else math.inf}
            verdict = yield from self._decide(current_ua, rule_out_uv, share.get(procedure, math.inf))
            if verdict not in _CLEARED:
                return

    def refinement(self, belief: Belief | None) -> Refinement | None:
        """None once the interval is narrow enough, or the time has run out."""
        if belief is None:
            return self._lower_level()
        condition = self.condition
        if belief.width_db <= condition.interval_db or self.left_s < SHORTEST_S:
            return None
        seconds = min(max(SHORTEST_S, _LONGER_SHARE * self.spent_s), self.left_s, condition.longest_s)
        allowed_ua, played_ua = self._highest_allowed_ua(), max(level.current_ua for level in self.counted)
        lowest_db = max(
            belief.quantiles_db[0] - _BELOW_INTERVAL_DB, to_db(condition.start_ua) - _BELOW_START_DB
        )
        levels_ua = [
            to_ua(db) for db in np.arange(lowest_db, to_db(min(played_ua, allowed_ua)), _LEVEL_SPACING_DB)
        ]
        peaks_ua = np.unique(
            [condition.at_most(ua) for ua in (*levels_ua, min(played_ua, allowed_ua), allowed_ua)]
        )
        troughs_ua = np.array([condition.trough_ua(ua) or 0.0 for ua in peaks_ua])
        gains_db2 = belief.gains_db2(peaks_ua, troughs_ua, seconds)
        best = int(np.argmax(gains_db2 / np.where(peaks_ua > played_ua, _HIGHER_MUST_GAIN, 1)))
        return Refinement(float(gains_db2[best]) / seconds, float(peaks_ua[best]), seconds)

    def refine(self, refinement: Refinement) -> Procedure[None]:
        """Play it. Its data count whatever their verdict, unless they are bad.

        If it is out of reach after a break, this takes one step towards it instead, and the choice is made anew.
        """
        current_ua, rule_out_uv = refinement.current_ua, self.condition.rule_out_uv
        if current_ua > self._reachable_ua():
            yield from self._step_back_up()
            return
        verdict = yield from self._play(
            Presentation(self, current_ua, refinement.seconds, lambda reading: reading.spoilt, rule_out_uv)
        )
        if verdict == "bad_data" and not self.halted:
            self.halted = f"at {current_ua:.0f} µA {self.levels[-1].excluded}"
        if not self.detected:  # this level has withdrawn the flag that ended the climb
            yield from self.climb()

    def begin_again(self) -> None:
        """Note a break. Each step up must then be measured anew."""
        self._first_since_break = len(self.levels)

    def end_for_twitch(self, current_ua: float, cause: str) -> None:
        """A muscle has twitched on this electrode. What looked like a response lower down may be the same muscle."""
        if self.myogenic_ua is None:
            self.myogenic_ua = current_ua
            self._distrust(current_ua, cause)

    def note(self, presentation: Presentation, reading: LevelReading) -> None:
        """Keep a level that has ended."""
        condition, own, montage = self.condition, reading.condition, self.condition.settings.montage
        averages = [each for each in reading.averages if own and each.segment.name in own.segments]
        spectrum = spectra.spectrum(averages, montage)
        excluded = _why_excluded(reading) or (None if spectrum else "it has no usable average")
        self.levels.append(
            Level(
                current_ua=presentation.current_ua,
                verdict=reading.verdict(presentation.rule_out_uv),
                channel="+".join(own.channels) if own else None,
                amplitude_uv=own.amplitude_uv if own else None,
                noise_uv=reading.error_uv,
                ruled_out_uv=reading.ruled_out_uv,
                stimulation_s=reading.played_s,
                run=reading.run,
                latency_ms=own.latency_ms if own and own.detected else None,
                trough_ua=condition.trough_ua(presentation.current_ua),
                control_ua=presentation.control_ua,
                excluded=excluded,
                wave=spectra.wave(averages[0], montage) if averages else None,
                phases=reading.phases(),
                spectrum=spectrum,
                ended_by=reading.finding.code if reading.finding else None,
            )
        )
        if (finding := reading.finding) and finding.electrode is None:
            self.halted = _ended(presentation.current_ua, finding.cause)
            self._leave_out_since_break()
        elif finding:
            self._distrust(presentation.current_ua, finding.cause)
        self._withdraw_lone_flag()
        self._refit()

    def cut_short(self, presentation: Presentation, played_s: float, run: str | None) -> None:
        """Keep a presentation that was stopped from outside, so that all that was played is listed."""
        self.levels.append(
            Level(
                current_ua=presentation.current_ua,
                verdict="undecided",
                stimulation_s=played_s,
                run=run,
                excluded=_CUT_SHORT,
            )
        )

    def _distrust(self, current_ua: float, cause: str) -> None:
        if not self._is_distrusted:
            self.halted, self._is_distrusted, self.growth = _ended(current_ua, cause), True, None

    def _withdraw_lone_flag(self) -> None:
        """Noise raises a flag with a chance of `alpha`. So a single one falls if the newest level contradicts it."""
        places = [place for place, level in enumerate(self.levels) if level.verdict == "detected"]
        newest = self.levels[-1]
        if len(places) != 1 or newest.verdict != "ruled_out" or newest.excluded:
            return
        flagged, bound_uv = self.levels[places[0]], newest.ruled_out_uv or 0.0
        if newest.current_ua >= flagged.current_ua and bound_uv < (flagged.amplitude_uv or 0.0):
            withdrawn = {"verdict": "ruled_out", "ruled_out_uv": bound_uv, "latency_ms": None}
            self.levels[places[0]] = flagged.model_copy(update=withdrawn | {"excluded": _NOT_REPEATED})

    def _leave_out_since_break(self) -> None:
        """A recording may have been failing for some time before that showed."""
        for place in range(self._first_since_break, len(self.levels)):
            if not (level := self.levels[place]).excluded:
                self.levels[place] = level.model_copy(update={"excluded": _BEFORE_A_FAULT})

    def _refit(self) -> None:
        self.growth = None  # so that a failure here leaves no fit of other levels
        if self._is_distrusted or not (levels := self.fitted_levels()):
            return
        if matched := match(levels, self.condition.settings):
            self.growth = GrowthFit(matched, self.condition.ceiling_ua, self.condition.rate_pps)

    def _lower_level(self) -> Refinement | None:
        """A response that is there at every level can't be told from the artifact, which a lower level shows alone."""
        if not self.fitted_levels() or self.left_s < SHORTEST_S:
            return None
        lowest_ua = min(level.current_ua for level in self.counted)
        lower_ua = self.condition.at_most(to_ua(to_db(lowest_ua) - _CONTROL_BELOW_DB))
        allowed = lower_ua < lowest_ua and to_db(self.condition.start_ua / lower_ua) <= _BELOW_START_DB
        return Refinement(math.inf, lower_ua, SHORTEST_S) if allowed else None

    def _has_climbed(self) -> bool:
        if self.condition.settings.procedure in ("growth", "sweep"):
            return self.is_detected_at_ceiling or self._is_ruled_out_at_ceiling()
        return self.is_absent or any(level.excluded != _BEFORE_A_FAULT for level in self.detected)

    def _is_ruled_out_at_ceiling(self) -> bool:
        return any(
            level.verdict == "ruled_out"
            and level.current_ua == self.condition.ceiling_ua
            and (level.ruled_out_uv or 0) <= self.condition.absent_uv
            for level in self.levels
        )

    def _step_from(self, levels: list[Level]) -> float:
        """One step above the highest of these levels that was detected or ruled out; or else the start."""
        cleared_ua = max((level.current_ua for level in levels if level.verdict in _CLEARED), default=0.0)
        return max(self.condition.start_ua, self.condition.above(cleared_ua))

    def _reachable_ua(self) -> float:
        """The highest level that may be played now."""
        return self._step_from(self.levels[self._first_since_break :])

    def _highest_allowed_ua(self) -> float:
        """The highest level to aim for. After a break it may lie several steps above the one that is reachable."""
        if self._is_stuck:
            return self._reachable_ua()
        return self._step_from(self.counted)

    def _step_back_up(self) -> Procedure[None]:
        """Measure the next level on the way back, just as a first climb would. Its data count like any others."""
        verdict = yield from self._decide(self._reachable_ua(), self.condition.rule_out_uv, math.inf)
        self._is_stuck = verdict not in _CLEARED
        if verdict == "bad_data" and not self.halted:
            self.halted = f"at {self.levels[-1].current_ua:.0f} µA {self.levels[-1].excluded}"

    def _decide(self, current_ua: float, rule_out_uv: float, error_share: float) -> Procedure[Verdict]:
        """Play until a response is ruled out, or is detected and measured to this share of itself."""
        condition, significant_s = self.condition, math.inf

        def is_decided(reading: LevelReading) -> bool:
            verdict = reading.verdict(rule_out_uv)
            if verdict == "detected" and reading.condition:
                return (reading.error_uv or 0) <= error_share * (reading.condition.amplitude_uv or 0)
            return verdict == "ruled_out" or reading.spoilt

        def is_decided_or_needs_control(reading: LevelReading) -> bool:
            nonlocal significant_s
            if reading.verdict(rule_out_uv) != "unverified" or condition.modulated:
                return is_decided(reading)
            significant_s = min(significant_s, reading.played_s)
            patience_s = max(_UNVERIFIED_S, _UNVERIFIED_TIMES * significant_s)
            # It starts afresh, so it needs about as long again.
            return reading.played_s >= patience_s and self.left_s >= 2 * reading.played_s

        verdict = yield from self._play(
            Presentation(self, current_ua, self.left_s, is_decided_or_needs_control, rule_out_uv)
        )
        if verdict != "unverified" or condition.modulated or self.left_s < self.levels[-1].stimulation_s:
            return verdict
        control_ua = condition.at_most(min(condition.start_ua, to_ua(to_db(current_ua) - _CONTROL_BELOW_DB)))
        return (
            yield from self._play(
                Presentation(self, current_ua, self.left_s, is_decided, rule_out_uv, control_ua)
            )
        )

    def _play(self, presentation: Presentation) -> Procedure[Verdict]:
        """The fitter notes each level. One that showed a blind channel is played again without it."""
        while (reading := (yield presentation)).blind and not self.halted:
            presentation = replace(presentation, seconds=min(presentation.seconds, self.left_s))
        return reading.verdict(presentation.rule_out_uv)


def _ended(current_ua: float, cause: str) -> str:
    return f"at {current_ua:.0f} µA the stimulus was ended, as {cause}"


def _read_alike(level: Level, other: Level) -> bool:
    assert level.spectrum and other.spectrum  # noqa: PT018
    own, its = level.spectrum, other.spectrum
    same_witness = (own.difference_uv is None) == (its.difference_uv is None)
    return level.channel == other.channel and same_witness and own.frequencies_hz == its.frequencies_hz


def _why_excluded(reading: LevelReading) -> str | None:
    if reading.finding:
        return reading.finding.cause
    if reading.spoilt:
        return "too few epochs were usable"
    return reading.blind or ("its waves look like a facial muscle's" if reading.looks_myogenic else None)
