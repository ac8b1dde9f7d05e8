"""Sums one epoch, pulse by pulse, and notes the faults that touch it."""

import cmath
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import ROUNDING, TINY, Flags, Floats, Ints
from edge.engine.epochs import lag_sums
from edge.engine.epochs.baseline import BaselineSlope
from edge.engine.epochs.epoch import FEWEST_FOR_NOISE, EpochSums, PulseAmplitudes
from edge.engine.epochs.grid import LagGrid
from edge.engine.epochs.regression import COSINE, SINE, PulseRegression
from edge.engine.input.channels import Channels
from edge.engine.input.reference import Reference
from edge.engine.input.ring import Ring
from edge.engine.pulses.first_pulse import trigger_reach_samples
from edge.engine.pulses.tracker import PulseTracker
from protocol.plan import Segment

_CLEAR_STANDARD_ERRORS = 8  # a modulation of the pulses this clear has a phase that is good to 7°
# A slip is an epoch that began a whole number of pulses early or late, which shows in the phase of the pulses'
# modulation. A slip is corrected only if that phase's standard error is under this share of the phase step from one
# pulse to the next.
_SLIP_PRECISION = 0.1
# The measured slip must also lie within this many pulses of a whole number. That is at least 2.5 standard errors.
_SLIP_TOLERANCE = 0.25
_OUT_OF_STEP_STANDARD_ERRORS = 4  # noise costs a good epoch less than once in 15,000
_PULSE_MARGIN_SAMPLES = 2  # a pulse's ends are known to a sample, and it falls anywhere between two
_FLAT_POINTS = 16  # so many levels are never all equal on a channel that has any noise


@dataclass(frozen=True, eq=False)
class EpochLayout:
    """What all epochs of a segment share."""

    grid: LagGrid
    regression: PulseRegression
    baseline: BaselineSlope = field(default_factory=BaselineSlope)

    @cached_property
    def edges_samples(self) -> Floats:
        """(edges,): the lag of each bin edge after a pulse's onset, in samples."""
        return self.grid.edges_ms / self.grid.sample_ms

    @cached_property
    def level_edges(self) -> tuple[int, int]:
        """The edges nearest the two ends of the grid's `level_ms`."""
        start, stop = (int(np.abs(self.grid.edges_ms - lag_ms).argmin()) for lag_ms in self.grid.level_ms)
        return start, stop


class _Envelope(NamedTuple):
    """The fields of `PulseAmplitudes` before any slip is corrected, and the standard error of the phasor."""

    mean: float
    series: Floats
    phasor: complex
    standard_error: float


class EpochAccumulator:
    """One presentation of one segment, from its expected start to its last pulse."""

    def __init__(
        self, segment: Segment, tracker: PulseTracker, layout: EpochLayout, ring: Ring, is_early: bool
    ) -> None:
        """An epoch that `is_early` has too few others to be compared with, so it sums samples of its own noise."""
        self.segment, self.tracker, self.layout, self._ring = segment, tracker, layout, ring
        self._span_samples = float(layout.edges_samples[-1])
        self._radians_per_sample = 2 * math.pi * (segment.played_modulation_hz or 0) / ring.sample_rate_hz
        values = len(layout.edges_samples) * ring.columns
        self._contrasts = len(layout.regression.contrasts) if is_early and layout.grid.tracked else 0
        self._weights = layout.regression.lag_weights
        if self._contrasts:
            self._weights = np.vstack([layout.regression.contrasts, self._weights])
        self._weighted_sums = np.zeros((len(self._weights), values))
        self._integrals = np.empty(values)
        self._levels = np.empty((ring.columns, tracker.timing.count))
        self.faults: dict[str, Flags] = {}
        """For each warning code, (stream channels,): true where that fault touched the channel."""
        self.zero_column: int | None = None
        """The stream channel that was taken for the amplifier's own reference, once the epoch is closed."""

    @property
    def finished(self) -> bool:
        """Whether every interval has been summed, or the pulses were lost."""
        return self.tracker.lost or self.tracker.followed >= self.tracker.timing.count

    @property
    def due_sample(self) -> int:
        """The next sample at which the epoch can find its first onset, or can finish."""
        return self.tracker.due_sample(self._span_samples)

    def advance(self) -> None:
        """Sum whatever has arrived."""
        tracker, layout, first_pulse = self.tracker, self.layout, self.tracker.followed
        tracker.advance(self._span_samples)
        if (stop_pulse := tracker.followed) == first_pulse:
            return
        if tracker.signs is not None:
            if not first_pulse:
                self._weights = np.vstack([self._weights, tracker.signs])
                self._weighted_sums = np.zeros((len(self._weights), len(self._integrals)))
            self._weights[-1] = tracker.signs / len(tracker.signs)
        lag_sums.sum_by_lag(
            self._ring.sums,
            tracker.onsets_samples,
            first_pulse,
            stop_pulse,
            layout.edges_samples,
            layout.level_edges,
            self._weights,
            self._weighted_sums,
            self._levels,
            self._integrals,
        )
        if self._ring.bad_samples:
            last_sample = tracker.onsets_samples[stop_pulse - 1] + self._span_samples
            self._note_bad_samples(tracker.onsets_samples[first_pulse], last_sample)

    def close(self, channels: Channels) -> EpochSums:
        """Call once, when finished and not lost. Mends the timing, if the epoch began on the wrong pulse."""
        layout, edges_samples = self.layout, self.layout.edges_samples
        integrals = self._weighted_sums.reshape(-1, len(edges_samples), self._ring.columns).transpose(2, 0, 1)
        contrast_integrals, integrals = integrals[:, : self._contrasts], integrals[:, self._contrasts :]
        pulses = self.tracker.timing.count
        if pulses - layout.regression.settled >= FEWEST_FOR_NOISE:
            self._note_flat(self._levels[:, :: 1 + pulses // _FLAT_POINTS], channels)
        else:
            self._note_flat(np.diff(integrals[:, 0]) / np.diff(edges_samples), channels)
        if channels.reference.is_mean:
            self._note_dropped(channels.reference)
        amplitudes, rotation = self._amplitudes_and_rotation()
        level_samples, slopes_per_s = (
            edges_samples[layout.level_edges[1]] - edges_samples[layout.level_edges[0]],
            None,
        )
        if pulses == 1 and self.tracker.timing.shape and not self.faults.keys() - {"spike_clipping"}:
            time_s = self.tracker.first_onset_sample / self._ring.sample_rate_hz
            slopes_per_s = layout.baseline.per_s(time_s, self._levels[:, 0] / level_samples)
        for by_stream_channel in (integrals, contrast_integrals, self._levels, slopes_per_s):
            if by_stream_channel is not None:
                channels.reference.fill_dropped(by_stream_channel)
        return EpochSums(
            segment=self.segment.name,
            grid=layout.grid,
            regression=layout.regression,
            integrals=integrals,
            level_integrals=self._levels,
            level_samples=level_samples,
            slopes_per_s=slopes_per_s,
            uv_per_unit=self._ring.uv_per_unit,
            amplitudes=amplitudes,
            rotation=rotation,
            valid=self._valid(channels),
            signs=self.tracker.signs,
            off_rate=self.tracker.timing.off_rate,
            contrast_integrals=contrast_integrals if self._contrasts else None,
        )

    @cached_property
    def _envelope(self) -> _Envelope:
        """The modulation fitted to the pulses' amplitudes. Read it only once the epoch has finished."""
        tracker, regression = self.tracker, self.layout.regression
        mean = float(tracker.amplitudes.sum()) / len(tracker.amplitudes)
        relative = tracker.amplitudes / max(mean, TINY)
        terms = regression.solver @ relative
        series = relative - terms[regression.sinusoids] @ regression.design[regression.sinusoids]
        if not self._radians_per_sample or not tracker.timing.shape:
            return _Envelope(mean, series, 0j, math.inf)
        settled = series[regression.settled :]
        variance = max(0.0, settled @ settled / len(settled) - (settled.sum() / len(settled)) ** 2)
        standard_error = math.sqrt(2 * variance / len(series))
        phasor = complex(terms[COSINE], terms[SINE])
        is_clear = abs(phasor) > _CLEAR_STANDARD_ERRORS * standard_error
        return _Envelope(mean, series, phasor * is_clear, standard_error)

    def is_out_of_step(self) -> bool:
        """Whether a finished epoch's modulation began further from its trigger than a first pulse may lie."""
        tracker, (_, _, phasor, standard_error) = self.tracker, self._envelope
        if not phasor or not tracker.timing.first_is_certain:
            return False
        late_samples = cmath.phase(-phasor) / self._radians_per_sample
        uncertain_samples = (
            _OUT_OF_STEP_STANDARD_ERRORS * standard_error / abs(phasor) / self._radians_per_sample
        )
        allowed_samples = self._offset_reach_samples() + uncertain_samples + tracker.timing.period_samples / 2
        return abs(tracker.first_onset_sample - late_samples - tracker.start_sample) > allowed_samples

    def _offset_reach_samples(self) -> float:
        return trigger_reach_samples(self._ring.sample_rate_hz) + self.tracker.drift_samples

    def _amplitudes_and_rotation(self) -> tuple[PulseAmplitudes, complex]:
        tracker, (mean, series, phasor, standard_error) = self.tracker, self._envelope
        mean_sign = 1.0 if tracker.signs is None else float(tracker.signs.mean())
        if self._radians_per_sample and tracker.timing.shape:
            radians_per_pulse = self._radians_per_sample * tracker.timing.period_samples
            late_radians = radians_per_pulse * self._mend_slip(phasor, standard_error, radians_per_pulse)
        else:  # frames start on a whole sample, which the segment needn't
            late_radians = self._radians_per_sample * (tracker.onsets_samples[0] - tracker.first_onset_sample)
        rotation = cmath.exp(-1j * late_radians)
        return PulseAmplitudes(mean, series, phasor * rotation, mean_sign), rotation

    def _mend_slip(self, phasor: complex, standard_error: float, radians_per_pulse: float) -> int:
        """Correct a slip that the modulation's low point shows. Returns by how many pulses the epoch began late."""
        tracker, timing = self.tracker, self.tracker.timing
        late_pulses = cmath.phase(-phasor) / radians_per_pulse
        slip = round(late_pulses)
        precise = standard_error < _SLIP_PRECISION * radians_per_pulse * abs(phasor)
        offset_samples = tracker.first_onset_sample - slip * timing.period_samples - tracker.start_sample
        possible = abs(offset_samples) <= self._offset_reach_samples()
        if not (slip and precise and possible and abs(late_pulses - slip) < _SLIP_TOLERANCE):
            return 0
        tracker.first_onset_sample -= slip * timing.period_samples
        if not tracker.drift_samples:  # or else it was the train that moved, and not the trigger
            timing.offset_samples -= slip * timing.period_samples
            timing.first_is_certain = True
        return slip

    def _note_bad_samples(self, first_sample: float, last_sample: float) -> None:
        shape = self.tracker.timing.shape
        for code, start_samples, stop_samples, columns in self._ring.bad_samples:
            touching = (stop_samples > first_sample) & (start_samples < last_sample)
            if code == "clipping" and shape and touching.any():
                lead_samples = shape.power_up_samples + _PULSE_MARGIN_SAMPLES
                since_samples = start_samples - first_sample + lead_samples
                end_lags = (
                    since_samples % self.tracker.period_samples - lead_samples + stop_samples - start_samples
                )
                within_pulse = end_lags <= shape.end_lag_samples + _PULSE_MARGIN_SAMPLES
                self._note("spike_clipping", columns[touching & within_pulse])
                touching &= ~within_pulse
            self._note(code, columns[touching])

    def _note_flat(self, values: Floats, channels: Channels) -> None:
        """`values` is (stream channels, points)."""
        if values.shape[1] <= 1:
            return
        flat = values.max(axis=1) - values.min(axis=1) <= ROUNDING * np.abs(values[:, 0])
        reference = channels.reference
        if flat.any() and not flat[reference.columns].all():
            # An amplifier's own reference is stored as zeros. Less another channel, it is as good as any.
            # There is only one of it, and it has been zero from the start, unlike an electrode that fails.
            zeros = flat & ~values.any(axis=1) & (self._ring.sums[self._ring.position & self._ring.mask] == 0)
            if reference.is_mean:  # so that a dead electrode stops counting once the plan leaves it out
                zeros &= np.isin(np.arange(len(zeros)), [*channels.columns, *reference.columns])
            if zeros.sum() == 1:
                self.zero_column = int(zeros.argmax())
                flat &= ~zeros
        self._note("flat_channel", flat.nonzero()[0])

    def _note_dropped(self, reference: Reference) -> None:
        """A channel that the reference has dropped keeps its fault for the rest of the run."""
        reference.drop_failing({code: each for code, each in self.faults.items() if code != "spike_clipping"})
        for column, code in reference.dropped.items():
            self._note(code, np.array([column]))

    def _note(self, code: str, columns: Ints) -> None:
        """`columns` (any,) are the stream channels that a fault touched."""
        if len(columns):
            self.faults.setdefault(code, np.zeros(self._ring.columns, np.bool_))[columns] = True

    def _valid(self, channels: Channels) -> Flags:
        """(channels,): true where no fault spoiled the epoch. Clipping within a pulse doesn't spoil it."""
        valid, reference = np.ones(len(channels), np.bool_), channels.reference
        for code, touched in self.faults.items():
            if code != "spike_clipping":
                valid &= ~touched[channels.columns]
                # A single reference that was subtracted before recording is flat, and that is no fault.
                if reference.is_mean or code != "flat_channel":
                    valid &= not touched[reference.kept_columns].any()
        if reference.dropped and len(reference.kept_columns) == 1:  # nothing is left of it, less itself
            valid &= channels.columns != reference.kept_columns[0]
        return valid
