"""The procedures, as generators that yield each presentation at a level and are sent what was read there.

Only `_climb` goes above what has been played, and only from a level that was detected or ruled out.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import TypeVar

from edge.fitting.condition import FittedStimulus
from edge.fitting.growth import Growth, Point, fit_growth, to_db, to_ua
from edge.fitting.reading import ChannelReading, LevelReading
from hal.stimulator.monitor.finding import Finding
from protocol.fitting import ElectrodeFit, Level, Outcome, Verdict
from protocol.plan import Plan

_T = TypeVar("_T")

_TOP_ERROR_SHARE = 0.09
"""Of the amplitude at the highest level: the standard error that is aimed for there."""
_LOW_ERROR_SHARE = 0.045
"""The same at lower levels, which weigh more in the threshold."""
_LOW_SHARES = (0.35, 0.6)
"""The least and the most of that amplitude that a lower level aims for."""
# The sequential boundary is at 4.5 standard errors, and this passes it nine times in ten.
_DETECTABLE_ERRORS = 6.0
_FUTILE_SHARE = 0.75  # of that: an amplitude that keeps under the boundary itself
_TYPICAL_RANGE_DB = 7.0  # from threshold to ceiling, about an implant's dynamic range
_ENOUGH_INTERVAL_DB = 4.0  # a 95% interval whose standard error is a seventh of that range
_LOWER_LEVELS = 3  # with the highest, two more points than a line needs
_PATIENCE_PRESENTATIONS = 2.0
"""After this many of the longest presentations, any threshold will do; after one more, none is sought."""
_STEPS_PAST_DETECTION = 2  # enough to give the line a slope, and no louder than that

_STUCK = {
    "unverified": "something is locked to the stimulus, but its origin isn't shown to be neural",
    "undecided": "a response was neither detected nor ruled out in the time allowed",
    "bad_data": "too few epochs were usable",
}


@dataclass(frozen=True)
class Presentation:
    """Play this plan until `enough` says so, or the epochs run out."""

    plan: Plan
    epochs: int
    current_ua: float
    activity: str
    enough: Callable[[LevelReading], bool]


Procedure = Generator[Presentation, tuple[LevelReading, str | None], _T]
"""Each presentation is answered with its last reading and its stored run."""


class _Halted(Exception):
    def __init__(self, finding: Finding) -> None:
        self.finding = finding


class Search:
    """One condition's levels so far, and the ways to choose the next."""

    def __init__(self, condition: FittedStimulus) -> None:
        self._condition = condition
        self._levels: list[Level] = []
        self._points: list[Point] = []
        self._channel: str | None = None
        """Where the response was first detected. One growth function takes one channel."""
        self._error_uv_root_s = 0.0

    def run(self) -> Procedure[ElectrodeFit]:
        """The whole procedure for this condition."""
        try:
            return (yield from self._procedure())
        except _Halted as halt:
            return self._halted(halt.finding)

    def _halted(self, finding: Finding) -> ElectrodeFit:
        """Whatever ended a level may have touched those below it, so none gives a threshold."""
        current_ua = self._levels[-1].current_ua
        reason = f"at {current_ua:.0f} µA the stimulus was ended, as {finding.cause}"
        if finding.code == "myogenic":
            update = {"myogenic_ua": current_ua, "lowest_detected_ua": None}
            return self.unfinished(reason).model_copy(update=update)
        return self._fit("response" if self._points else "inconclusive", reason)

    def _procedure(self) -> Procedure[ElectrodeFit]:
        procedure = self._condition.settings.procedure
        yield from self._climb(procedure)
        last = self._levels[-1]
        if procedure == "sweep" and last.verdict == "detected":
            return self._fit("response", f"detected at the ceiling of {last.current_ua:.0f} µA")
        if self._points and procedure != "sweep":
            yield from self._descend()
            if growth := fit_growth(self._points):
                return self._fit(
                    "threshold", f"extrapolated from {len(self._points)} detected levels", growth
                )
            return self._fit("response", "detected, but its growth with level is too unclear to extrapolate")
        if last.verdict == "ruled_out":
            reason = f"no response up to the ceiling: more than {self._condition.absent_uv:g} µV is ruled out there"
            return self._fit("no_response", reason)
        return self.unfinished(f"at {last.current_ua:.0f} µA {_STUCK[last.verdict]}; the level wasn't raised")

    def cut_short(self, presentation: Presentation, played_s: float, run: str | None) -> None:
        """Note a presentation that was stopped from outside, so that all that was played is listed."""
        self._levels.append(
            Level(current_ua=presentation.current_ua, verdict="undecided", stimulation_s=played_s, run=run)
        )

    def unfinished(self, reason: str) -> ElectrodeFit:
        """The levels so far, with no conclusion."""
        return self._fit("inconclusive", reason)

    def _climb(self, procedure: str) -> Procedure[None]:
        condition, current_ua = self._condition, self._condition.start_ua
        steps_left = math.inf if procedure in ("growth", "sweep") else _STEPS_PAST_DETECTION
        while True:
            at_ceiling = current_ua >= condition.ceiling_ua
            last = at_ceiling or steps_left == 0
            rule_out_uv = (
                condition.absent_uv if at_ceiling or procedure == "growth" else condition.rule_out_uv
            )
            share = _TOP_ERROR_SHARE if last else 2 * _TOP_ERROR_SHARE if procedure == "growth" else math.inf
            verdict = yield from self._present(current_ua, rule_out_uv, error_share=share)
            if last or verdict not in ("detected", "ruled_out"):
                return
            steps_left -= bool(self._points)
            current_ua = condition.above(current_ua)

    def _descend(self) -> Procedure[None]:
        """Add lower levels, each as near the threshold as can still be detected in the time allowed."""
        condition, top = self._condition, max(self._points, key=lambda point: point.level_db)
        detectable_uv = _DETECTABLE_ERRORS * self._error_uv_root_s / math.sqrt(0.7 * condition.longest_s)
        share = min(max(detectable_uv / top.amplitude_uv, _LOW_SHARES[0]), _LOW_SHARES[1])
        missed_db = -math.inf
        for attempt in range(_LOWER_LEVELS):
            growth = fit_growth(self._points)
            presentations = sum(level.stimulation_s for level in self._levels) / condition.longest_s
            narrow = growth and growth.high_db - growth.low_db <= _ENOUGH_INTERVAL_DB
            if attempt and (narrow or presentations >= _PATIENCE_PRESENTATIONS + (growth is None)):
                return
            zero_db = growth.threshold_db if growth else to_db(condition.ceiling_ua) - _TYPICAL_RANGE_DB
            if not growth and (attempt or zero_db > top.level_db - 2) and missed_db == -math.inf:
                zero_db = min(point.level_db for point in self._points) - _TYPICAL_RANGE_DB / 2
            zero_db = max(zero_db, missed_db, top.level_db - 2 * _TYPICAL_RANGE_DB)
            level_db = zero_db + share * (top.level_db - zero_db)
            verdict = yield from self._present(
                condition.at_most(to_ua(level_db)),
                detectable_uv,
                error_uv=_LOW_ERROR_SHARE * top.amplitude_uv,
                futile_uv=_FUTILE_SHARE * detectable_uv,
            )
            if verdict == "bad_data":
                return
            if verdict != "detected":
                missed_db = level_db

    def _present(
        self,
        current_ua: float,
        rule_out_uv: float,
        error_share: float = 0.0,
        error_uv: float = 0.0,
        futile_uv: float = 0.0,
    ) -> Procedure[Verdict]:
        """Play until a response is ruled out, or is detected and measured to one of the two errors.

        An undetected amplitude that keeps under `futile_uv` isn't worth waiting for.
        """
        condition = self._condition

        def enough(reading: LevelReading) -> bool:
            verdict, own = reading.verdict(rule_out_uv), self._own(reading)
            if verdict == "detected":
                return bool(
                    own and own.detected and own.error_uv <= max(error_share * own.amplitude_uv, error_uv)
                )
            if own and max(own.amplitude_uv, own.error_uv) + 1.5 * own.error_uv < futile_uv:
                return True
            return verdict == "ruled_out" or reading.spoilt or (verdict == "unverified" and screening)

        # One frequency rules an eASSR out soonest, but it takes several to show that one is neural.
        screening = condition.modulated and not self._points
        while True:
            plan = condition.plan(current_ua, verifying=not screening)
            reading, run = yield Presentation(
                plan, condition.epochs(plan), current_ua, f"{condition} at {current_ua:.0f} µA", enough
            )
            verdict = self._note(current_ua, reading, rule_out_uv, run)
            if reading.finding:
                raise _Halted(reading.finding)
            if not (screening and verdict == "unverified"):
                return verdict
            screening = False

    def _own(self, reading: LevelReading) -> ChannelReading | None:
        return reading.best if self._channel is None else reading.on(self._channel)

    def _note(self, current_ua: float, reading: LevelReading, rule_out_uv: float, run: str | None) -> Verdict:
        verdict, own = reading.verdict(rule_out_uv), self._own(reading)
        if own and own.detected and own.amplitude_uv and verdict == "detected":
            self._channel = own.channel
            self._points.append(Point(to_db(current_ua), own.amplitude_uv, own.error_uv))
            self._error_uv_root_s = own.error_uv * math.sqrt(reading.played_s)
        else:
            own = reading.best
        level = Level(
            current_ua=current_ua,
            verdict=verdict,
            channel=own.channel if own else None,
            amplitude_uv=own.amplitude_uv or None if own else None,
            noise_uv=own.error_uv if own else None,
            ruled_out_uv=reading.ruled_out_uv,
            stimulation_s=reading.played_s,
            run=run,
        )
        self._levels.append(level)
        return verdict

    def _fit(self, outcome: Outcome, reason: str, growth: Growth | None = None) -> ElectrodeFit:
        detected_ua = [level.current_ua for level in self._levels if level.verdict == "detected"]
        return ElectrodeFit(
            electrode=self._condition.electrode,
            burst_pulses=self._condition.burst_pulses,
            outcome=outcome,
            threshold_ua=to_ua(growth.threshold_db) if growth else None,
            interval_ua=(to_ua(growth.low_db), to_ua(growth.high_db)) if growth else None,
            slope_uv_per_db=growth.slope_uv_per_db if growth else None,
            lowest_detected_ua=min(detected_ua, default=None),
            ceiling_ua=self._condition.ceiling_ua,
            stimulation_s=sum(level.stimulation_s for level in self._levels),
            reason=reason,
            levels=list(self._levels),
        )
