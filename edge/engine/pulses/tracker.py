"""Follows the pulses of one epoch."""

import math
from typing import Any, NamedTuple

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.input.ring import Ring
from edge.engine.pulses import tracking
from edge.engine.pulses.first_pulse import TRIGGER_OFFSET_S
from edge.engine.pulses.shape import PulseShape
from edge.engine.pulses.timing import PulseTiming
from protocol.plan import Segment

_NO_PROBE = tracking.make_probe(0, 0, 0, 0)
# An epoch's first onset is found from the pulses of one modulation cycle, so that strong pulses are among them. If
# the cycle is shorter than this, or there is no modulation, the pulses of this much signal are used.
_ALIGN_S = 0.02
# No more than this much signal is used to find the first onset, which is well within what the ring keeps.
_LONGEST_ALIGN_S = 0.12
_ALIGN_REACHES = 5  # aligning moves the onset four times, and then reads around it
# As a share of the period: what a crystal's rate may be off by, before any epoch has shown it.
_PERIOD_SD = 3e-5
# The period's standard deviation shrinks as epochs accumulate, but only up to this many epochs, where it is 3 ppm.
# It goes no lower because crystals drift with heat.
_REMEMBERED_EPOCHS = 100
# To count as seen, a pulse needs this share of the strongest pulse's energy. That is 17% of its amplitude, which is
# more than a power-up frame has. Tuned.
_SEEN_SHARE = 0.03
# To count as seen, a pulse also needs this many times the noise's energy. The strongest pulse needs twice as much, or
# the epoch is lost. Tuned.
_SEEN_NOISES = 4
# Pulses that are unseen for longer than this, and than a modulation cycle, have stopped.
_LONGEST_UNSEEN_S = 0.01
_EDGE_SAMPLES = 0.25  # unseen pulses don't move, so only rounding can carry an interval's end further


class ExpectedStart(NamedTuple):
    """Where a segment should begin."""

    sample: float
    drift_samples: float = 0.0
    """How much further off it may be than a trigger is, after a stretch of pulses that are off the plan's rate."""


class PulseTracker:
    """Onsets and amplitudes, for as many pulses as have arrived."""

    def __init__(self, segment: Segment, timing: PulseTiming, start: ExpectedStart, ring: Ring) -> None:
        start_sample, self.drift_samples = start
        self.timing, self.start_sample, self._ring = timing, start_sample, ring
        self.first_onset_sample = start_sample + timing.offset_samples
        self.onsets_samples: Floats = np.empty(timing.count)
        """(pulses,), filled up to `followed`."""
        self.amplitudes: Floats = np.ones(timing.count)
        """(pulses,): the root of each one's energy, in the ring's units. 1 where they aren't tracked."""
        self.signs: Floats | None = None
        """(pulses,): each one's polarity, once those of the segment have been seen to differ."""
        self._cycle_s = 1 / (segment.played_modulation_hz or math.inf)
        self._probes = np.array([timing.shape.probe if timing.shape else _NO_PROBE])
        self._reach_samples = timing.shape.reach_samples if timing.shape else _EDGE_SAMPLES
        self.followed = 0
        """How many pulses have been timed."""
        self.period_samples = timing.period_samples
        """The mean interval, as tracked so far."""
        in_frames = timing.intervals == "frames"
        self.origin_sample: float = round(self.first_onset_sample) if in_frames else self.first_onset_sample
        """A pulse is expected this far on, plus its place in the schedule times the period."""
        self._tracks = np.zeros(1, tracking.TRACK)
        self._track: Any = self._tracks[0]
        self._track["onset_sample"], self._track["period_samples"] = self.origin_sample, self.period_samples
        self.lost = self.origin_sample < 0
        self._align_due_sample = self._plan_alignment(timing.shape) if timing.shape else None
        """None once the first onset has been found, or if it needn't be."""

    def expected_sample(self, pulse: int) -> float:
        """The onset of a pulse, as the schedule and the tracking so far put it."""
        return self.origin_sample + self.timing.places.item(pulse) * self.period_samples

    def due_sample(self, span_samples: float) -> int:
        """When the first onset can be found; and then, when the last pulse will have this much signal after it."""
        last_sample = self.expected_sample(self.timing.count - 1) + span_samples + self._reach_samples
        return self._align_due_sample or math.floor(last_sample) + 1

    def advance(self, span_samples: float) -> None:
        """Time each pulse that has arrived with this much signal after it."""
        ring, timing = self._ring, self.timing
        if timing.shape and self._align_due_sample is not None and not self.lost:
            if ring.position < self._align_due_sample:
                return
            self._align(timing.shape)
        if self.lost:
            return
        first_pulse, before_sample = self.followed, ring.position - span_samples - self._reach_samples
        self.followed, self.origin_sample, self.period_samples, most_unseen = tracking.follow(
            ring.sums,
            self._probes,
            self._tracks,
            timing.places,
            self.onsets_samples,
            self.amplitudes,
            before_sample,
        )
        if self.signs is not None:
            new = slice(first_pulse, self.followed)
            tracking.fill_signs(ring.sums, self._probes[0], self.onsets_samples[new], self.signs[new])
        unseen_s = most_unseen * timing.period_samples / ring.sample_rate_hz
        self.lost = unseen_s > max(self._cycle_s, _LONGEST_UNSEEN_S)

    def _plan_alignment(self, shape: PulseShape) -> int:
        """Triggers jitter, so each epoch finds its own first pulse. Returns when enough will have arrived."""
        timing, sample_rate_hz = self.timing, self._ring.sample_rate_hz
        span_samples = min(max(_ALIGN_S, self._cycle_s), _LONGEST_ALIGN_S) * sample_rate_hz
        self._voters = min(timing.count, math.ceil(span_samples / timing.period_samples))
        self._radius_samples = int(
            min(timing.period_samples / 2, TRIGGER_OFFSET_S * sample_rate_hz + self.drift_samples)
        )
        last_sample = self.expected_sample(self._voters - 1) + self._radius_samples + shape.end_lag_samples
        return math.ceil(last_sample + _ALIGN_REACHES * self._reach_samples)

    def _align(self, shape: PulseShape) -> None:
        timing, track = self.timing, self._track
        room_samples = int(
            self.first_onset_sample - 2 * self._reach_samples
        )  # back to the ring's first sample
        radius_samples = max(0, min(self._radius_samples, room_samples))
        track["centroid_lag_samples"] = shape.centroid_lag_samples
        # The run's newest period is the better one to align by, but the filter starts from this epoch's own.
        own_period_samples, track["period_samples"] = track["period_samples"], timing.period_samples
        tracking.align(self._ring.sums, shape.probe, track, timing.places[: self._voters], radius_samples)
        track["period_samples"] = own_period_samples
        track["onset_variance"] = tracking.CENTROID_VARIANCE / self._voters
        period_sd_samples = _PERIOD_SD * timing.period_samples
        track["period_variance"] = period_sd_samples**2 / (1 + min(timing.epochs, _REMEMBERED_EPOCHS))
        noise_floor = _SEEN_NOISES * shape.noise_energy
        track["least_energy"] = max(_SEEN_SHARE * track["peak_energy"], noise_floor)
        self.first_onset_sample = float(track["onset_sample"])
        self.lost = bool(track["peak_energy"] < 2 * noise_floor) or self.first_onset_sample < 1
        self._align_due_sample = None
        timing.signs_vary |= bool(track["inverted"]) and not self.lost
        if timing.signs_vary:
            self.signs = np.zeros(timing.count)
