"""Finds every burst from its own artifact, for rigs that record no trigger."""

from edge.engine.input.ring import Ring
from edge.engine.notices import Notices
from edge.engine.pulses import tracking
from edge.engine.pulses.finder import PulseFinder
from edge.engine.pulses.timing import PulseTiming, search_s
from edge.engine.steps import Steps
from protocol.plan import Segment

_SEARCHES_BEFORE_WARNING = 25  # about five seconds, in which someone may still be starting the stimulator
_ARRIVED_REACHES = 6  # a burst is reported once there is enough signal after it to align it at once
# A sample of noise passes 60 times the noise's mean sharpness, 7.7 standard deviations, about once in 10¹⁴.
_ABOVE_NOISE = 60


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

    def next_window(self) -> int | None:
        """While no bursts are known: the start of a new window of signal, once, when it has arrived."""
        if self.timing or self._ring.position < self._searched_sample + self._window_samples:
            return None
        self._searched_sample = self._ring.position
        return self._ring.position - self._window_samples

    def search(self, start_sample: int) -> Steps[PulseTiming | None]:
        """Look for bursts in that window."""
        timing = yield from self._finder.search_bursts(self.segment, start_sample)
        # A train that began too late in the window before to be recognised is still in the ring.
        self._scanned_sample = max(0, start_sample - self._window_samples)
        self._searches += 1
        if timing is None and self._searches == _SEARCHES_BEFORE_WARNING:
            self._notices.once(
                "pulses_not_found",
                f"no bursts of segment {self.segment.name!r} were found in the first seconds, and its trial "
                "has no trigger; check the coil and rate_pps",
            )
        return timing

    def new_onsets_samples(self) -> list[float]:
        """The onsets that have arrived since the last call."""
        if self.timing is None or (shape := self.timing.shape) is None:
            return []
        reach_samples, onsets_samples = shape.reach_samples, []
        stop_sample = self._ring.position - _ARRIVED_REACHES * reach_samples - int(shape.end_lag_samples)
        level = max(shape.rise_sharpness, _ABOVE_NOISE * shape.noise_energy / reach_samples)
        skipped_samples = int(max(self.timing.period_samples / 2, shape.end_lag_samples + reach_samples))
        sample = max(self._scanned_sample, 2 * reach_samples)
        while sample < stop_sample:
            sample = tracking.first_sharper(self._ring.sums, shape.probe, level, sample, stop_sample)
            if sample < stop_sample:
                onsets_samples.append(sample - shape.rise_lag_samples)
                sample += skipped_samples
        self._scanned_sample = sample
        return onsets_samples
