"""Which samples are searched for a segment's pulses."""

import math
from dataclasses import dataclass

from edge.engine.input.ring import Ring
from edge.engine.pulses.first_pulse import TRIGGER_OFFSET_S
from edge.engine.pulses.timing import search_s
from protocol.plan import Segment
from protocol.plan.rig import LONGEST_LATENCY_MS

LONGEST_LATENCY_S = LONGEST_LATENCY_MS / 1000
_SINGLE_PULSE_SEARCH_S = 0.02  # the trigger's offset and the longest burst


@dataclass(frozen=True)
class SearchPlace:
    """Where a segment is sought."""

    start_sample: float
    """Where its trigger puts it."""
    until_sample: int
    """The last that may be read."""
    quiet_from_sample: float | None = None
    """Set where it may begin elsewhere, by a latency: no trial has been playing since then."""
    wide: bool = False
    """Whether to look as far from its start as a latency can put it."""

    def window(self, segment: Segment, single: bool, ring: Ring) -> range:
        """A train's is the samples that belong to it wherever its trigger lay. A single pulse's reaches around it."""
        margin_s, length_s = TRIGGER_OFFSET_S, min(search_s(segment), segment.duration_s)
        from_s, to_s = margin_s, length_s - margin_s
        if single:
            interval_s = 1 / segment.played_rate_pps if segment.played_rate_pps else segment.duration_s
            from_s, to_s = -2 * margin_s, min(to_s, interval_s - 2 * margin_s, _SINGLE_PULSE_SEARCH_S)
        start_sample = self.start_sample + from_s * ring.sample_rate_hz
        if self.wide:
            start_sample, to_s = self.latency_range(0, ring).start, to_s + LONGEST_LATENCY_S
        stop_sample = min(self.until_sample, int(self.start_sample + to_s * ring.sample_rate_hz))
        return range(max(ring.oldest_sample, math.ceil(start_sample)), stop_sample)

    def latency_range(self, silence_samples: float, ring: Ring) -> range:
        """The samples in which a trial may start, with this much before them."""
        reach_samples = (LONGEST_LATENCY_S + 2 * TRIGGER_OFFSET_S) * ring.sample_rate_hz + silence_samples
        earliest_sample = max(
            ring.oldest_sample, self.start_sample - reach_samples, self.quiet_from_sample or 0
        )
        return range(math.ceil(earliest_sample), self.until_sample)
