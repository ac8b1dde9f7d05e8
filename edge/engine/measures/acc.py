"""eACC: the cortical response to a segment's onset.

Only the segment's own samples are used, less their own level, so the artifact's step never enters. `p_value` is the
papers' T² on nine time bins. The sequential test reads five N1-P2 shapes instead, which needs fewer epochs. The origin
comes from the one model, to which this file gives the response and its rivals.
"""

import numpy as np

from edge.engine.arrays import ROUNDING, Floats
from edge.engine.epochs.epoch import Epoch
from edge.engine.epochs.grid import length
from edge.engine.epochs.table import Readout
from edge.engine.input import mains
from edge.engine.measures import peaks, pulse_series, slow_origin, verdicts
from edge.engine.measures.context import FLOAT_BYTES, MeasureContext, SegmentSize
from edge.engine.measures.pulse_series import SETTLED_MS, SETTLED_POINTS, STEP_MS, SlowMeasure
from edge.engine.measures.reading import Curve, Pooling, Reading
from edge.engine.measures.slow_origin import SlowOrigin
from edge.engine.model import cortex, pedestal
from edge.engine.model.cortex_mean import Priors
from edge.engine.model.sources import Rival
from edge.engine.steps import Steps
from protocol.results import Peak

# The linear trend is fitted over at most this much of a segment, which is as long as the papers' segments last.
_LONGEST_MS = 2000.0
# A row of the table keeps this much of each epoch, which holds the waves and what follows them.
_KEPT_MS = 700.0
# The average is low-pass filtered at this frequency before its peaks are picked (Gransier 2021).
_LOW_PASS_HZ = 20.0
# Each time bin of the T² test is this wide (Gransier 2021).
_BIN_MS = 50.0
# The earliest time bin starts this long after the segment's onset (Gransier 2021).
_FIRST_BIN_MS = 50.0
# The noise is measured at these times. They span N1 and P2, and lie one cycle of the low-pass frequency apart.
_FIXED_POINTS_MS = (110.0, 160.0, 210.0, 260.0)
# These features are the means of the nine time bins, from which `p_value` comes.
_TIME_BINS = slice(0, 9)
# These features are the low-passed waveform at `_FIXED_POINTS_MS`, from which the noise comes.
_FIXED_POINTS = slice(9, 13)
# These features are the projections on five N1-P2 shapes, which the sequential test reads.
_WAVES = slice(13, 18)
# N1 is sought between these latencies, which enclose the papers' 75 to 194 ms (Gransier 2020).
_N1_MS = (70.0, 230.0)
# P2 is sought within this range of times after the N1 that was found.
_P2_AFTER_MS = (35.0, 180.0)
# The N1-P2 shapes of the sequential test are those that hold most of the waves with N1 at these latencies.
_N1_LATENCIES_MS = np.geomspace(85.0, 190.0, 20)
_NOISE_CORRELATION = 0.9  # from one step to the next: EEG falls off with frequency from about 3 Hz. Tuned.
# The model reads the mean in points of this length, which is about as long as a pedestal's edge.
_POINT_MS = 10.0
# The model reads the mean until this time, when the latest P2 is over. No segment with this measure is shorter.
_WEIGHED_MS = 500.0
# The eASSRs at this many of the trial's lowest modulation frequencies are allowed for.
_MOST_MODULATIONS = 3
# The size of an eASSR that is allowed for: twice the largest of Gransier 2020.
_ASSR_UV = 3.0
_TAIL_CHANCE = 0.4  # assumed: that the artifact's step leaves enough of a tail to be seen
_EXPECT_EVERY_EPOCHS = 4  # how often the response that is set aside from blinks is renewed


class Acc(SlowMeasure):
    """A row is the level over the first 700 ms, less the modulation and the trend."""

    def __init__(self, context: MeasureContext) -> None:
        self._points = int(min(1000 * context.segment.duration_s, _LONGEST_MS) / STEP_MS)
        times_ms = pulse_series.times_ms(min(self._points, round(_KEPT_MS / STEP_MS)))
        kept = self._kept_points = len(times_ms)
        super().__init__(context, width=kept)
        self._line = np.vander(np.arange(self._points, dtype=np.float64), 2)
        self._line_solver = np.linalg.pinv(self._line[SETTLED_POINTS:])
        self._expected_uv = np.zeros((len(self.run.channels), self._points - SETTLED_POINTS))
        self._amplitude_sum = np.zeros(kept)

        # The waveform holds its first settled value over the time before that.
        held = np.eye(kept)[np.maximum(np.arange(kept), SETTLED_POINTS)]
        low_pass = peaks.zero_phase(np.vstack([held, held[::-1]]), STEP_MS, 0.0, _LOW_PASS_HZ, order=4)[:kept]
        self._filter = -low_pass if self.run.plan.montage.inverted else low_pass
        in_bin = (times_ms[:, None] - _FIRST_BIN_MS) // _BIN_MS == np.arange(length(_TIME_BINS))
        self._weights = np.zeros((kept, _WAVES.stop))
        self._weights[:, _TIME_BINS] = in_bin / in_bin.sum(axis=0)
        self._weights[:, _FIXED_POINTS] = self._filter[np.searchsorted(times_ms, _FIXED_POINTS_MS)].T
        self._weights[SETTLED_POINTS:, _WAVES] = _wave_readout(times_ms[SETTLED_POINTS:], context)

        # A pedestal's first edge says much about it, so a sound is weighed from its very start.
        self._may_have_pedestal = not self.grid.pulsed and self.segment.source != "acoustic"
        first_ms = 0.0 if self._may_have_pedestal else SETTLED_MS
        self._weighed_ms = np.arange(first_ms + _POINT_MS / 2, _WEIGHED_MS, _POINT_MS)
        apart_ms = np.abs(times_ms[:, None] - self._weighed_ms)
        self._to_points = (apart_ms < _POINT_MS / 2) * STEP_MS / _POINT_MS
        """(row, the model's points): the matrix that averages a row's steps into the model's coarser points."""
        self._points_to_curve = self._filter @ np.eye(len(self._weighed_ms))[apart_ms.argmin(axis=1)]
        """(row, the model's points): the matrix that turns the model's points into a low-passed waveform."""
        self._origin = SlowOrigin(
            context, self.table, self._weights[:, _WAVES], self._to_points, self._priors
        )

    @classmethod
    def memory_bytes(cls, size: SegmentSize) -> int:
        """Its table; the expected response; the filter and a few copies of it; and the model."""
        points, features = round(_KEPT_MS / STEP_MS), _WAVES.stop
        by_channel = size.channels * round(_LONGEST_MS / STEP_MS)
        model_bytes = SlowOrigin.memory_bytes(size, points, length(_WAVES), round(_WEIGHED_MS / _POINT_MS))
        return size.table_bytes(points, features) + (by_channel + 5 * points**2) * FLOAT_BYTES + model_bytes

    def add(self, epoch: Epoch) -> bool:
        """Take an epoch, if it is this segment's."""
        if epoch.segment != self.segment.name:
            return False
        series = pulse_series.resampled(epoch, self._points)  # (channels + 1, points)
        if self.run.blinks:
            unexpected_uv = series[:-1, SETTLED_POINTS:] - self._expected_uv
            blinks_uv = unexpected_uv - self.without_blinks(unexpected_uv, epoch)
            series[:-1] -= np.pad(blinks_uv, ((0, 0), (SETTLED_POINTS, 0)), mode="edge")
        series -= series[:, SETTLED_POINTS:] @ self._line_solver.T @ self._line.T
        self.add_row(series[:-1, : self._kept_points], epoch.valid, series[:-1, SETTLED_POINTS:])
        self._amplitude_sum += series[-1, : self._kept_points]
        due = self.run.blinks and self.table.added % _EXPECT_EVERY_EPOCHS == 0
        if due and (features := self.table.mean(self.name)):
            # A blink's fit takes part of any response under it, so a known one is set aside first. Not before
            # it is significant, or the average's own noise would be fed back into it.
            significant = features.part(_WAVES).significant(self.alpha)
            known_uv = self.table.mean_row()[:, SETTLED_POINTS:] * significant[:, None]
            self._expected_uv[:, : known_uv.shape[1]] = known_uv
        return True

    def weigh(self) -> Steps[None]:
        """Put the rows that are due before the model."""
        if not self._pulses_unseen:
            yield from self._origin.update()

    def apply_fit(self) -> None:
        """Take up any spatial filter."""
        self.table.set_readout(
            self.name, Readout(self._weights[None], spatial_filter=self.group.fit.spatial_matrix)
        )
        self._origin.apply_fit()

    def curve(self) -> Curve | None:
        """The low-passed average, less any rival that the model has clearly found in it."""
        return Curve(STEP_MS / 2, STEP_MS, self._curves_without_rivals_uv()) if self.table.added else None

    def read(self) -> list[Reading]:
        """P1, N1 and P2, and the model's latest verdicts."""
        if not self.table.added or not (features := self.table.mean(self.name)):
            return []
        tested, significant = features.part(_TIME_BINS), features.part(_WAVES).significant(self.alpha)
        curves_uv = self._curves_without_rivals_uv()
        picked = [_pick_peaks(values_uv) for values_uv in curves_uv]
        n1_p2_uv = _n1_p2_uv(picked)
        noise_uv = np.hypot(
            peaks.residual_noise_uv(features.part(_FIXED_POINTS)), self._rival_error_uv(picked)
        )
        origins = self._origin.verdicts()  # by channel, and last for the pooled one
        if self._pulses_unseen:
            origins = [verdicts.PULSES_UNSEEN] * len(origins)
        clear = peaks.stands_clear(n1_p2_uv, noise_uv)
        # Field power takes every channel at the clearest one's latencies, so that its sign can turn over the scalp.
        clearest = picked[
            int(np.argmax(np.where(self.run.health.good, n1_p2_uv / (noise_uv + ROUNDING), -np.inf)))
        ]
        n1, p2 = _n1_and_p2_steps(clearest)
        reading = Reading(
            context=self.context,
            methods=[self.method()] * len(picked),
            tested=tested,
            significant=significant,
            amplitude_uv=np.where(clear, n1_p2_uv, np.nan),
            unscreened_uv=np.maximum(n1_p2_uv, 0),
            noise_uv=noise_uv,
            ruled_out_uv=peaks.ruled_out_uv(n1_p2_uv, noise_uv, tested, self.alpha),
            verdicts=origins[: len(picked)],
            pooling=Pooling(
                self.table.pool_weights, features.part(_WAVES), origins[-1], self._origin.holds_overall()
            ),
            wave_ms=np.where(clear, [waves["N1"].latency_ms for waves in picked], np.nan),
            scalp_values_uv=curves_uv[:, p2] - curves_uv[:, n1],
            peaks=[waves if is_clear else {} for waves, is_clear in zip(picked, clear, strict=True)],
        )
        if significant.any():
            flipped_uv = _n1_p2_uv([_pick_peaks(-values_uv) for values_uv in curves_uv])
            reading = peaks.with_polarity_check(reading, n1_p2_uv, flipped_uv)
        return [reading]

    @property
    def _pulses_unseen(self) -> bool:
        return self.grid.pulsed and not self.grid.tracked

    def _priors(self) -> Priors:
        """The waves, and all else that this segment's mean may hold."""
        times_ms, sound_s = self._weighed_ms, self.segment.sound_s
        if self._may_have_pedestal:
            rivals = pedestal.rivals(times_ms, sound_s and 1000 * sound_s)
        else:
            rivals = [Rival(slow_origin.TAIL, cortex.tails(times_ms), chance=_TAIL_CHANCE)]
        if self.grid.pulsed:
            changes = self._amplitude_sum / self.table.added @ self._to_points
            tail_uv = float(pulse_series.most_artifact_in_level_uv(self.epochs).max())
            rivals += slow_origin.pulse_size_rivals(changes, times_ms, tail_uv)
        background_uv = [
            slow_origin.UNLIMITED_UV * np.vander(times_ms / _WEIGHED_MS, 2),
            slow_origin.hum_uv(self.context, times_ms),
            _ASSR_UV * self._to_points.T @ cortex.build_up(self._row_ms, _modulations_hz(self.context)),
        ]
        return Priors(cortex.waves(times_ms), cortex.WAVE_SIZES_UV, rivals, np.hstack(background_uv))

    @property
    def _row_ms(self) -> Floats:
        """(row,): the time of each step."""
        return pulse_series.times_ms(self._kept_points)

    def _curves_without_rivals_uv(self) -> Floats:
        """(channels, row): the low-passed averages, less any rival that the model has clearly found."""
        means_uv = self.filtered_mean_uv()
        curves_uv = means_uv @ self._filter.T
        for channel, cleaned in self._origin.cleaned.items():
            points_uv = cleaned.to_kept @ (means_uv[channel] @ self._to_points)
            curves_uv[channel] = self._points_to_curve @ points_uv
        return curves_uv

    def _rival_error_uv(self, picked: list[dict[str, Peak]]) -> Floats:
        """(channels,): the error that subtracting a rival adds to each of N1 and P2."""
        errors_uv = np.zeros(len(picked))
        for channel, cleaned in self._origin.cleaned.items():
            n1, p2 = _n1_and_p2_steps(picked[channel])
            difference = self._points_to_curve[p2] - self._points_to_curve[n1]
            errors_uv[channel] = np.sqrt(max(0.0, difference @ cleaned.covariance_uv2 @ difference) / 2)
        return errors_uv


def _modulations_hz(context: MeasureContext) -> list[float]:
    """The trial's lowest modulation frequencies, whose eASSRs are allowed for."""
    modulations_hz = filter(None, (segment.played_modulation_hz for segment in context.trial.segment))
    return sorted(modulations_hz)[:_MOST_MODULATIONS]


def _wave_readout(times_ms: Floats, context: MeasureContext) -> Floats:
    """(points, features): what shows N1-P2 best, and is blind to a level, a trend, folded hum and fading eASSRs."""
    whitener = np.eye(len(times_ms)) - _NOISE_CORRELATION * np.eye(len(times_ms), k=-1)
    whitener[0, 0] = np.sqrt(1 - _NOISE_CORRELATION**2)
    hum = cortex.sinusoids(times_ms, mains.slow_aliases_hz(context.segment.played_rate_pps))
    nuisances = np.hstack([np.vander(times_ms, 2), hum, cortex.fading(times_ms, _modulations_hz(context))])
    directions, sds, _ = np.linalg.svd(whitener @ nuisances, full_matrices=False)
    nulled = directions[:, sds > ROUNDING * sds[0]]
    waves = whitener @ cortex.usual_waves(times_ms, _N1_LATENCIES_MS)
    waves -= nulled @ (nulled.T @ waves)
    return np.asarray(whitener.T @ np.linalg.svd(waves, full_matrices=False)[0][:, : length(_WAVES)])


def _n1_and_p2_steps(waves: dict[str, Peak]) -> tuple[int, int]:
    return int(waves["N1"].latency_ms / STEP_MS), int(waves["P2"].latency_ms / STEP_MS)


def _pick_peaks(values_uv: Floats) -> dict[str, Peak]:
    """Find P1, N1 and P2 in one channel's waveform, (points,)."""

    def extreme(sign: int, from_ms: float, to_ms: float) -> Peak:
        """Its latency is the top of the parabola through three points."""
        first, stop = int(from_ms / STEP_MS), min(int(to_ms / STEP_MS) + 1, len(values_uv) - 1)
        at = first + int(np.argmax(sign * values_uv[first:stop]))
        before, here, after = values_uv[at - 1 : at + 2].tolist()
        bend = before - 2 * here + after
        shift = min(0.5, max(-0.5, (before - after) / (2 * bend))) if sign * bend < 0 else 0.0
        return Peak(latency_ms=round(STEP_MS * (at + 0.5 + shift), 1), amplitude_uv=here)

    n1 = extreme(-1, _N1_MS[0], _N1_MS[1])
    p2 = extreme(1, n1.latency_ms + _P2_AFTER_MS[0], n1.latency_ms + _P2_AFTER_MS[1])
    return {"P1": extreme(1, SETTLED_MS + STEP_MS, n1.latency_ms - 2 * STEP_MS), "N1": n1, "P2": p2}


def _n1_p2_uv(picked: list[dict[str, Peak]]) -> Floats:
    """(channels,): each channel's N1-P2 amplitude, which is the value at P2 minus the value at N1."""
    return np.array([waves["P2"].amplitude_uv - waves["N1"].amplitude_uv for waves in picked])
