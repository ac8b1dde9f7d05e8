"""Finds every burst from its own artifact, for rigs that record no trigger or keep no even pace."""

import math

from edge.engine.input.ring import Ring
from edge.engine.notices import Notices
from edge.engine.pulses import tracking
from edge.engine.pulses.finder import PulseFinder
from edge.engine.pulses.timing import PulseTiming, search_s
from protocol.plan import Segment

_SEARCHES_BEFORE_WARNING = 25  # about five seconds, in which someone may still be starting the stimulator
_ARRIVED_REACHES = 2  # a burst is reported once it has all arrived, which is in time for the cleaned signal


class BurstScanner:
    """Scans for sharp edges. It assumes no even pace, so jitter and pauses cost nothing."""

    def __init__(self, segment: Segment, finder: PulseFinder, ring: Ring, notices: Notices) -> None:
        self.segment, self._finder, self._ring, self._notices = segment, finder, ring, notices
        self._window_samples = round(search_s(segment) * ring.sample_rate_hz)
        self.timing: PulseTiming | None = None
        self._searches = 0
        self.restart()

    def restart(self) -> None:
        """Start again at the ring's first sample."""
        self._scanned_sample = self._searched_sample = 0
        self._until_sample = math.inf

    def confine(self, timing: PulseTiming, from_sample: float, until_sample: float) -> None:
        """Scan one stretch, for bursts that are known."""
        self.timing, self._scanned_sample, self._until_sample = timing, int(from_sample), until_sample

    @property
    def finished(self) -> bool:
        """Whether it has scanned all of that stretch."""
        return self._scanned_sample >= self._until_sample

    def next_window(self) -> int | None:
        """While no bursts are known: the start of a new window of signal, once, when it has arrived."""
        if self.timing or self._ring.position < self._searched_sample + self._window_samples:
            return None
        self._searched_sample = self._ring.position
        return self._ring.position - self._window_samples

    def search(self, start_sample: int) -> PulseTiming | None:
        """Look for bursts in that window."""
        timing = self._finder.search_bursts(self.segment, start_sample)
        # A train that began too late in the window before to be recognised is still in the ring.
        self._scanned_sample = max(0, start_sample - self._window_samples)
        self._searches += 1
        if timing is None and self._searches == _SEARCHES_BEFORE_WARNING:
            self._notices.once(
                "pulses_not_found",
                f"no bursts of segment {self.segment.name!r} were found in the first seconds, and its trial "
                f"has no trigger; {self._finder.departures.hint(self.segment)}",
            )
        return timing

    def new_onsets_samples(self) -> list[float]:
        """The onsets that have arrived since the last call."""
        if self.timing is None or (shape := self.timing.shape) is None:
            return []
        reach_samples, onsets_samples = shape.reach_samples, []
        stop_sample = self._ring.position - _ARRIVED_REACHES * reach_samples
        stop_sample = math.ceil(min(stop_sample, self._until_sample))
        level = shape.pulse_sharpness
        skipped_samples = int(max(self.timing.period_samples / 2, shape.end_lag_samples + reach_samples))
        sample = max(self._scanned_sample, 2 * reach_samples)
        while sample < stop_sample:
            sample = tracking.first_sharper(self._ring.sums, shape.probe, level, sample, stop_sample)
            if sample < stop_sample:
                latest_sample = sample - shape.rise_lag_samples
                onsets_samples.append(
                    tracking.onset_up_to(
                        self._ring.sums, shape.probe, latest_sample, shape.centroid_lag_samples
                    )
                )
                sample += skipped_samples
        self._scanned_sample = sample
        return onsets_samples
