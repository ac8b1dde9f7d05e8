"""AC-FR: the steady state that follows a fast alternation between segments (Undurraga 2021).

An epoch is a whole trial, and its row is the mean cycle after each of the two directions of change. The artifact's
level differs between segments but is steady within each, so each is taken from its own level.
"""

from dataclasses import replace

import numpy as np

from edge.engine.arrays import Floats, to_real
from edge.engine.epochs.epoch import Epoch
from edge.engine.epochs.segment_epochs import SegmentEpochs
from edge.engine.epochs.table import Readout
from edge.engine.input import mains
from edge.engine.measures import pulse_series, verdicts
from edge.engine.measures.context import FLOAT_BYTES, MeasureContext, SegmentSize
from edge.engine.measures.pulse_series import (
    OVER_PULSE_CHANGES,
    SETTLED_MS,
    SETTLED_POINTS,
    STEP_MS,
    SlowMeasure,
)
from edge.engine.measures.reading import Curve, Reading
from edge.engine.measures.verdicts import Verdict
from edge.engine.statistics.hotelling import FeatureMean

# These features are the real and imaginary part of the mean phasor of the two directions of change.
_BOTH = slice(0, 2)
# These features are the real and imaginary part of half the difference between the two directions' phasors.
_APART = slice(2, 4)
# A tail goes up after one direction of change and down after the other, so it shows in `_APART`. For a response, the
# amplitude of `_BOTH` must be over this many times that of `_APART`. Tuned.
_BOTH_WAYS_RATIO = 1.3
# This many changes at a trial's start are left out, because they follow a silence or another trial. They are left out
# only if at least twice as many changes remain.
_SKIPPED_CHANGES = 2
# Slow drift over a trial is fitted as a polynomial of this degree, if the trial has enough changes.
_DRIFT_DEGREE = 3
# That polynomial is used only over more than this many changes, where a cubic varies five times more slowly than the
# changes come. With fewer changes, the drift is fitted as a straight line.
_CHANGES_FOR_DRIFT = 8


class Acfr(SlowMeasure):
    """One phasor for each direction of change."""

    def __init__(self, context: MeasureContext) -> None:
        kinds, cycle_ms = len(context.trial.segment), 1000 * context.segment.duration_s
        self._points = int(cycle_ms / STEP_MS)
        super().__init__(context, width=2 * (self._points - SETTLED_POINTS))
        self._changes = kinds * context.trial.repeat
        self._skipped = _SKIPPED_CHANGES if self._changes >= 3 * _SKIPPED_CHANGES else 0
        times_cycles = pulse_series.times_ms(self._points)[SETTLED_POINTS:] / cycle_ms
        # (points, 2): what a unit phasor's two parts look like, as means over steps
        sinusoid = to_real(np.exp(-2j * np.pi * times_cycles)) * np.sinc(STEP_MS / cycle_ms)

        changes = np.arange(self._skipped, self._changes)
        in_trial = (changes[:, None] + times_cycles).ravel()
        degree = _DRIFT_DEGREE if len(changes) > _CHANGES_FOR_DRIFT else 1
        drift = np.polynomial.legendre.legvander(np.interp(in_trial, in_trial[[0, -1]], (-1, 1)), degree)
        levels = np.repeat(changes[:, None] % kinds == np.arange(kinds), len(times_cycles), axis=0)
        self._nuisances = np.column_stack([levels, drift[:, 1:]])
        """(changes × points, terms). They are fitted beside the response, so that they take none of it."""
        design = np.column_stack([self._nuisances, np.tile(sinusoid, (len(changes), 1))])
        self._nuisance_solver = np.linalg.pinv(design)[:-2]
        self._directions = np.array(
            [(changes % 2 == parity) / np.sum(changes % 2 == parity) for parity in (0, 1)]
        )
        """(2, changes): the mean over each direction."""

        with_level = np.column_stack([sinusoid, np.ones(len(sinusoid))])
        to_phasor = self._to_phasor = np.linalg.pinv(with_level)[:2].T
        self._weights = np.block([[to_phasor, to_phasor], [to_phasor, -to_phasor]]) / 2
        self._amplitude_sum = np.zeros((2, len(sinusoid)))
        self._gathered: list[tuple[Epoch, Floats]] = []

    @classmethod
    def memory_bytes(cls, size: SegmentSize) -> int:
        """Its table; the nuisances and their solver; and a trial as it is gathered."""
        cycle_points, trial_points = (
            round(1000 * each.duration_s / STEP_MS) for each in (size.segment, size.trial)
        )
        terms = len(size.trial.segment) + _DRIFT_DEGREE + 2
        by_point = 2 * terms + size.channels + 1
        return size.table_bytes(2 * cycle_points, _APART.stop) + trial_points * by_point * FLOAT_BYTES

    def add(self, epoch: Epoch) -> bool:
        """Gather a trial's segments. One that is spoiled spoils the trial."""
        if self._gathered and self._gathered[0][0].place.trial_number != epoch.place.trial_number:
            self._gathered.clear()
        self._gathered.append((epoch, pulse_series.resampled(epoch, self._points)[:, SETTLED_POINTS:]))
        if len(self._gathered) < self._changes:
            return False
        gathered = sorted(self._gathered, key=lambda pair: pair[0].place.index_in_trial)[self._skipped :]
        self._gathered = []
        series = np.hstack([each for _, each in gathered])  # (channels + 1, changes × points)
        series -= series @ self._nuisance_solver.T @ self._nuisances.T
        if self.run.blinks:
            series[:-1] = self.without_blinks(series[:-1], epoch)
            series -= series @ self._nuisance_solver.T @ self._nuisances.T
        cycles = self._directions @ series.reshape(
            len(series), len(gathered), -1
        )  # (channels + 1, 2, points)
        valid = np.all([each.valid for each, _ in gathered], axis=0)
        self.add_row(cycles[:-1].reshape(len(valid), -1), valid, series[:-1])
        self._amplitude_sum += cycles[-1]
        return True

    def apply_fit(self) -> None:
        """Take up any spatial filter."""
        self.table.set_readout(
            self.name, Readout(self._weights[None], spatial_filter=self.group.fit.spatial_matrix)
        )

    def curve(self) -> Curve | None:
        """The mean cycle."""
        if not self.table.added:
            return None
        return Curve(
            SETTLED_MS + STEP_MS / 2, STEP_MS, np.mean(np.split(self.filtered_mean_uv(), 2, axis=1), axis=0)
        )

    def read(self) -> list[Reading]:
        """The phasor, and the latency that its phase implies (Eq. 1 and 2, within one cycle)."""
        if not self.table.added or not (features := self.table.mean(self.name)):
            return []
        both = features.part(_BOTH)
        origins = self._verdicts(both, features.part(_APART))
        reading = self.steady_reading(1, both, [self.method()] * len(origins), origins)
        upright_uv = -both.phasor if self.run.plan.montage.inverted else both.phasor
        late_cycles = -np.angle(upright_uv) / (2 * np.pi) % 1
        latency_ms = late_cycles * 1000 * self.segment.duration_s
        return [
            replace(reading, latency_ms=latency_ms, wave_ms=np.where(reading.significant, latency_ms, np.nan))
        ]

    def _verdicts(self, both: FeatureMean, apart: FeatureMean) -> list[Verdict]:
        segments = [self.run.epochs[segment.name] for segment in self.context.trial.segment]
        if not any(each.grid.pulsed for each in segments):
            return [verdicts.steady_sound(self.context.trial.segment, self.run.plan)] * len(both.mean)
        if any(each.grid.pulsed and not each.grid.tracked for each in segments):
            return [verdicts.PULSES_UNSEEN] * len(both.mean)
        if any(
            _hums_at(each, 1 / self.segment.duration_s, self.context.trial.duration_s) for each in segments
        ):
            return [verdicts.MAINS] * len(both.mean)
        in_pulses = np.linalg.norm(self._amplitude_sum / self.table.added @ self._to_phasor, axis=1).mean()
        most_uv = in_pulses * np.max(
            [pulse_series.most_artifact_in_level_uv(each) for each in segments], axis=0
        )
        amplitudes_uv = np.abs(both.phasor)
        explained = amplitudes_uv < OVER_PULSE_CHANGES * most_uv
        alike = amplitudes_uv > _BOTH_WAYS_RATIO * np.abs(apart.phasor)
        return [
            verdicts.PULSES_MOVE if by_pulses else verdicts.BOTH_CHANGES if is_alike else verdicts.ONE_SIDED
            for by_pulses, is_alike in zip(explained, alike, strict=True)
        ]


def _hums_at(epochs: SegmentEpochs, frequency_hz: float, trial_s: float) -> bool:
    """Whether one level per pulse makes a line of hum look like this frequency."""
    aliases_hz = mains.slow_aliases_hz(epochs.segment.played_rate_pps) if epochs.grid.pulsed else []
    return any(abs(alias_hz - frequency_hz) * trial_s < 1 for alias_hz in aliases_hz)
