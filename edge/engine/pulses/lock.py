"""What is known of each segment's pulses, from first sight to the tracked period."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edge.engine.notices import Notices
from edge.engine.pulses import acquire, tracking
from edge.engine.pulses.acquire import Spike, Train
from edge.engine.pulses.epoch import Regression, regression
from edge.engine.pulses.grid import LagGrid, frame_grid, pulse_grid
from edge.engine.pulses.ring import Ring
from protocol.plan import Plan, Segment

TRIGGER_OFFSET_S = 2.4e-3
"""How far a segment's first pulse may lie from where its trigger puts it."""
_RATE_TOLERANCE, _SAME_RATE = 0.012, 0.0015
_CLOCK_TOLERANCE = 300e-6  # a rate further off than this is a rounded number in the plan, not a clock
SAMPLES_TO_TRACK, _SAMPLES_TO_BIN = 8, 4
_LOSSES_BEFORE_SEARCH = 2
_FEWEST_PULSES = 5


def search_s(segment: Segment) -> float:
    """How much signal is searched for a segment's pulses, where the segment lasts that long."""
    return max(0.19, 4.5 / (segment.played_rate_pps or math.inf))


@dataclass(eq=False)
class Lock:
    """How one segment is cut into intervals. Times are in samples."""

    grid: LagGrid
    regression: Regression
    spike: Spike | None
    period: float
    offset: float
    """From where the trigger puts the segment's start to its first pulse."""
    certain: bool = True
    """False where the first pulse can't be told from its neighbours, as in an unbroken steady train."""
    epochs: int = 0
    losses: int = 0

    @cached_property
    def pulses(self) -> int:
        """How many intervals an epoch uses."""
        return len(self.regression.weights[0])


class Locks:
    """The locks of a run, and what they show of the rig."""

    def __init__(self, plan: Plan, rate_hz: float, notices: Notices) -> None:
        self._plan, self._rate_hz, self._notices = plan, rate_hz, notices
        self._locks: dict[str, Lock] = {}
        self._shared: dict[Hashable, tuple[LagGrid, Spike | None]] = {}
        self.clock: float | None = None
        """Stimulator seconds per amplifier second."""
        self.offset = 0.0

    def usable(self, segment: Segment) -> Lock | None:
        """The segment's lock, unless its next epoch must search for pulses first."""
        lock = self._locks.get(segment.name)
        if lock is None or lock.losses >= _LOSSES_BEFORE_SEARCH:
            return None
        if not lock.spike and lock.epochs.bit_count() <= 1 and lock.epochs < 1024:
            return None  # pulses may yet appear: look again each time the count doubles
        if not lock.certain:
            lock.offset -= round((lock.offset - self.offset) / lock.period) * lock.period
        return lock

    def search(self, ring: Ring, segment: Segment, start: float, triggered: bool = True) -> Lock | None:
        """Look for the pulses of a segment that starts near `start`. None: its epoch can't be used."""
        nominal = self._rate_hz / (segment.played_rate_pps or 200.0)
        reach = TRIGGER_OFFSET_S * self._rate_hz
        first = math.ceil(start + reach)  # clear of the segment before
        length_s = min(search_s(segment), segment.duration_s if triggered else math.inf)
        stop = min(ring.position, int(start + length_s * self._rate_hz - reach))
        sparse = triggered and 0 < segment.pulse_count < _FEWEST_PULSES
        if sparse:  # too few to show a rate: the first spike is all there is to find
            first = max(0, int(start - 2 * reach))
            stop = min(stop, int(start + min(nominal - 2 * reach, 0.02 * self._rate_hz)))
        usable = np.ones(ring.sums.shape[1], np.bool_)
        for fault in ring.faults:
            usable[fault.columns[fault.stops > first]] = False
        span = segment.burst_span_s * self._rate_hz
        train = None
        if stop - first > 16:
            train = acquire.find_train(ring.window(first, stop), usable, self._rate_hz, nominal, span, sparse)
        if segment.rate_pps is None:
            return self._without_pulses(segment, train)
        if nominal < SAMPLES_TO_TRACK:
            return self._unseen(segment, nominal, too_slow=True)
        if train and (train.steady or not triggered):
            if abs(train.period / nominal - 1) > (_RATE_TOLERANCE if triggered else 0.15):
                found = f"{self._rate_hz / train.period:.1f} pps"
                message = (
                    f"segment {segment.name!r} plans {segment.played_rate_pps:g} pps, but {found} were found"
                )
                self._notices.once("rate_mismatch", f"{message}; correct rate_pps", segment.name)
                return None
            if lock := self._locked(ring, segment, train, first, start, triggered):
                return lock
        if not triggered:
            return None
        if (known := self._locks.get(segment.name)) and known.spike:
            self.lost(segment, known)
            return None
        return self._unseen(segment, nominal, too_slow=False)

    def learn(self, segment: Segment, lock: Lock, period: float, offset: float) -> None:
        """Take in what a finished epoch measured."""
        lock.epochs, lock.losses = lock.epochs + 1, 0
        if lock.spike:
            share = max(0.1, 1 / lock.epochs)
            lock.period += share * (period - lock.period)
            if abs(offset - lock.offset) < min(lock.period / 4, 0.25e-3 * self._rate_hz + 1):
                lock.offset += max(0.3, share) * (offset - lock.offset)
            if lock.pulses > 3 and (clock := self._clock_of(segment, lock.period)):
                self.clock = float(clock)

    def lost(self, segment: Segment, lock: Lock) -> None:
        """Note an epoch whose pulses weren't where they should be."""
        lock.losses += 1
        message = f"lost the pulses of segment {segment.name!r} and discarded the epoch; check the coil"
        self._notices.add("lock_lost", message, segment.name)

    def _clock_of(self, segment: Segment, period: float) -> float | None:
        clock = self._rate_hz / period / (segment.played_rate_pps or math.inf)
        return clock if abs(clock - 1) <= _CLOCK_TOLERANCE else None

    def _without_pulses(self, segment: Segment, train: Train | None) -> Lock:
        known = self._locks.get(segment.name)
        # Hum from a rectifier is a spiky train too, but a slow one at a mains rate.
        rate_pps = self._rate_hz / train.period if train and train.steady and len(train.centres) > 5 else 0.0
        pulsed = bool(rate_pps) and all(abs(rate_pps / hum - 1) > 0.005 for hum in (50, 60, 100, 120))
        if pulsed:
            message = (
                f"segment {segment.name!r} has no rate_pps, but {rate_pps:.1f} pps were found; add the rate"
            )
            self._notices.once("rate_mismatch", message, segment.name)
        if known and (known.grid.pulsed or not pulsed):
            return known
        return self._frames(segment, pulsed)

    def _frames(self, segment: Segment, pulsed: bool) -> Lock:
        grid = frame_grid(self._rate_hz, segment, pulsed)
        grid = self._shared.setdefault(("frames", pulsed, grid.period_ms), (grid, None))[0]
        period = round(grid.period_ms / grid.sample_ms)
        frames = max(1, int(segment.duration_s * self._rate_hz / period + 1e-6))
        fit = regression(segment, frames, period / self._rate_hz * (self.clock or 1.0), pulsed)
        self._locks[segment.name] = Lock(grid, fit, None, period, self.offset)
        return self._locks[segment.name]

    def _unseen(self, segment: Segment, period: float, too_slow: bool) -> Lock:
        if segment.name in self._locks:
            return self._locks[segment.name]
        if too_slow:
            needed_hz = SAMPLES_TO_TRACK * (segment.played_rate_pps or 0)
            message = f"{self._rate_hz:g} Hz is too low to follow or remove the pulses of segment"
            self._notices.once("rate_too_low", f"{message} {segment.name!r}; record above {needed_hz:.0f} Hz")
        else:
            message = (
                f"no pulses were found at the start of segment {segment.name!r}, so until they are, it is"
            )
            message += " measured on the plan's timing without artifact removal; check the coil and rate_pps"
            self._notices.once("pulses_not_found", message, segment.name)
        if period < _SAMPLES_TO_BIN:
            return self._frames(segment, pulsed=True)
        key = ("nominal", family_of(segment, self._plan))
        if key not in self._shared:
            self._shared[key] = pulse_grid(self._rate_hz, period, None, segment, self._plan.artifact), None
        return self._keep(segment, *self._shared[key], period, self.offset)

    def _locked(
        self, ring: Ring, segment: Segment, train: Train, window_start: int, start: float, triggered: bool
    ) -> Lock | None:
        key, period = family_of(segment, self._plan), train.period
        if key not in self._shared:
            if not (found := acquire.describe(train, self._rate_hz, segment.burst_span_s * self._rate_hz)):
                return None
            self._shared[key] = pulse_grid(self._rate_hz, period, found, segment, self._plan.artifact), found
        grid, spike = self._shared[key]
        assert spike is not None
        onset = window_start + train.centres[0] - spike.centroid_lag
        if not triggered:  # each burst is an epoch of its own
            return Lock(grid, regression(segment, 1, period / self._rate_hz, pulsed=True), spike, period, 0.0)
        offset, certain = self._first_pulse(ring, segment, spike, start, onset - start, period)
        self.offset = offset if certain else self.offset
        lock = self._keep(segment, grid, spike, period, offset)
        lock.certain = certain
        return lock

    def _keep(
        self, segment: Segment, grid: LagGrid, spike: Spike | None, period: float, offset: float
    ) -> Lock:
        step_s = period / self._rate_hz * (self._clock_of(segment, period) or 1.0)
        # The last intervals are left out, since the next segment's first pulse may fall in them.
        pulses = max(1, int((segment.duration_s - TRIGGER_OFFSET_S) / step_s))
        fit = regression(segment, pulses, step_s, pulsed=True)
        self._locks[segment.name] = Lock(grid, fit, spike, period, offset)
        return self._locks[segment.name]

    def _first_pulse(
        self, ring: Ring, segment: Segment, spike: Spike, start: float, any_offset: float, period: float
    ) -> tuple[float, bool]:
        """Which pulse near the trigger is the first. At 900 pps, the wrong one turns 40 Hz by 16°."""
        reach = TRIGGER_OFFSET_S * self._rate_hz + 1
        nearest = any_offset - round((any_offset - self.offset) / period) * period
        lags = nearest + period * np.arange(-int(2 * reach / period) - 1, segment.pulse_count)
        arrived = ring.position - tracking.reach_of(spike.probe) - spike.end_lag
        lags = lags[(start + lags > tracking.reach_of(spike.probe)) & (start + lags < arrived)]
        candidates = np.flatnonzero(np.abs(lags) <= reach)
        sizes = np.sqrt([tracking.spike(ring.sums, spike.probe, start + lag)[0] for lag in lags])
        inside = (lags > reach) & (lags < segment.duration_s * self._rate_hz - reach)
        if not len(candidates):
            message = (
                f"the pulses of segment {segment.name!r} start more than 2 ms from where its trigger puts"
            )
            self._notices.once("trigger_offset", f"{message} them, so latencies may be off", segment.name)
            return nearest, False
        if segment.played_modulation_hz:
            cycle = self._rate_hz / segment.played_modulation_hz
            low = acquire.modulation_low(lags[inside], sizes[inside], cycle)
            if low is not None:
                misses = np.abs((lags[candidates] - low + cycle / 2) % cycle - cycle / 2)
                if misses.min() < max(0.6 * period, 0.05 * cycle):
                    return float(lags[candidates[misses.argmin()]]), True
            if low is not None or np.ptp(lags) > 2 * cycle:
                message = (
                    f"the pulses of segment {segment.name!r} don't follow modulation_hz from a low at its"
                )
                self._notices.once("modulation_mismatch", f"{message} start; check the plan", segment.name)
            return nearest, False
        if len(candidates) == 1:
            return float(lags[candidates[0]]), True
        empty = np.flatnonzero(sizes[: candidates[-1]] < 0.3 * np.median(sizes[candidates[-1] :]))
        if len(empty) and empty[-1] + 1 in candidates:
            return float(lags[empty[-1] + 1]), True
        return nearest, False


def family_of(segment: Segment, plan: Plan) -> Hashable:
    """Segments alike in all of this have the same spike and the same time constants."""
    differing = {"name", "duration_s", "rate_pps", "modulation_hz", "whole_cycles", "measures"}
    differing |= {"current_ua", "threshold_ua", "modulation_depth"}
    keys = tuple(segment.model_dump(exclude=differing).values())
    rate_pps = segment.played_rate_pps or 0
    if "ffr" not in segment.measures:  # rates rounded to whole cycles of different lengths are still one rate
        rates_pps = (other.played_rate_pps or 0 for other in plan.segments if "ffr" not in other.measures)
        rate_pps = next(other for other in rates_pps if abs(other - rate_pps) <= _SAME_RATE * rate_pps)
    return round(rate_pps, 4), segment.measures == ["abr"], keys
