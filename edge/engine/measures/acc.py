"""eACC: the cortical response to a segment's onset.

Only the segment's own samples are used, less their own level, so the artifact's step never enters. `p_value` is the
papers' T² on nine time bins. The sequential test reads five N1-P2 shapes instead, which needs fewer epochs.
"""

import numpy as np

from edge.engine.arrays import ROUNDING, Flags, Floats
from edge.engine.epochs.epoch import Epoch
from edge.engine.epochs.grid import length
from edge.engine.epochs.table import Readout
from edge.engine.input import mains
from edge.engine.measures import peaks, pulse_series, verdicts
from edge.engine.measures.context import FLOAT_BYTES, MeasureContext, SegmentSize
from edge.engine.measures.pulse_series import (
    OVER_PULSE_CHANGES,
    SETTLED_MS,
    SETTLED_POINTS,
    STEP_MS,
    SlowMeasure,
)
from edge.engine.measures.reading import Curve, Pooling, Reading
from edge.engine.measures.verdicts import Verdict
from edge.engine.statistics.hotelling import FeatureMean
from edge.engine.statistics.nulling import NullingProjector
from edge.engine.steps import Steps
from protocol.results import Peak

# The trend is fitted over as much as the papers' segments last, and a row keeps the waves and what follows them.
_LONGEST_MS, _KEPT_MS = 2000.0, 700.0
_LOW_PASS_HZ, _BIN_MS, _FIRST_BIN_MS = 20.0, 50.0, 50.0  # Gransier 2021
# For the noise: across N1 and P2, a cycle of the low-pass apart.
_FIXED_POINTS_MS = (110.0, 160.0, 210.0, 260.0)
# The features: time bins, fixed points, N1-P2 shapes, and those shapes with all that a step can leave nulled.
_TIME_BINS, _FIXED_POINTS, _WAVES, _LATE_WAVES = slice(0, 9), slice(9, 13), slice(13, 18), slice(18, 22)
# Where N1 is sought, around the papers' 75 to 194 ms (Gransier 2020); and P2, after it.
_N1_MS, _P2_AFTER_MS = (70.0, 230.0), (35.0, 180.0)
# The shapes are Gaussians: N1 at these latencies; P2 at a multiple of that; their standard deviations as shares of
# N1's latency; and how far their balance varies. Tuned.
_N1_LATENCIES_MS, _P2_RATIO, _N1_SD_SHARE, _P2_SD_SHARE, _IMBALANCE = (
    np.geomspace(85.0, 190.0, 20),
    1.7,
    0.19,
    0.3,
    0.3,
)
_NOISE_CORRELATION = 0.9  # from one step to the next: EEG falls off with frequency from about 3 Hz. Tuned.
# The late wave is sought from when the artifact has settled twice over; or, where there are eASSRs, from when the one
# of the segment before has ended.
_LATE_FROM_MS, _AFTER_ASSR_MS = 40.0, 65.0
# An eASSR builds up and dies away over some cycles, which the steady fit leaves behind. It is nulled with these time
# constants, at this many of the trial's lowest modulation frequencies. Tuned.
_BUILD_UP_MS, _MOST_MODULATIONS = (60.0, 200.0), 3
# What is left of a power law at time t falls no faster than a decay of about t / 2. So many are nulled, from there up.
_FASTEST_TAIL_SHARE, _NULLED_TAILS = 0.6, 30
_EXPECT_EVERY_EPOCHS = 4  # how often the response that is set aside from blinks is renewed


class Acc(SlowMeasure):
    """A row is the level over the first 700 ms, less the modulation and the trend."""

    def __init__(self, context: MeasureContext) -> None:
        self._points = int(min(1000 * context.segment.duration_s, _LONGEST_MS) / STEP_MS)
        times_ms = pulse_series.times_ms(min(self._points, round(_KEPT_MS / STEP_MS)))
        kept = self._kept_points = len(times_ms)
        super().__init__(context, width=kept)
        plan, channels = self.run.plan, len(self.run.channels)
        line = np.vander(np.arange(self._points - SETTLED_POINTS, dtype=np.float64), 2)
        self._trend = np.linalg.qr(line)[0]
        self._expected_uv = np.zeros((channels, self._points - SETTLED_POINTS))
        self._amplitude_sum = np.zeros(kept)

        mirrored = np.vstack([np.eye(kept), np.eye(kept)[::-1]])
        low_pass = peaks.zero_phase(mirrored, STEP_MS, 0.0, _LOW_PASS_HZ, order=4)[:kept]
        self._filter = -low_pass if plan.montage.inverted else low_pass
        in_bin = (times_ms[:, None] - _FIRST_BIN_MS) // _BIN_MS == np.arange(length(_TIME_BINS))
        self._weights = np.zeros((channels, kept, _LATE_WAVES.stop))
        self._weights[:, :, _TIME_BINS] = in_bin / in_bin.sum(axis=0)
        self._weights[:, :, _FIXED_POINTS] = self._filter[np.searchsorted(times_ms, _FIXED_POINTS_MS)].T
        any_wave = _projector(times_ms[SETTLED_POINTS:], context, length(_WAVES))
        self._weights[:, SETTLED_POINTS:, _WAVES] = any_wave.readout_with_decays()

        modulated = any(segment.modulation_hz for segment in plan.segments)
        self._late = slice(round((_AFTER_ASSR_MS if modulated else _LATE_FROM_MS) / STEP_MS), kept)
        self._late_projector = _projector(times_ms[self._late], context, length(_LATE_WAVES))

    @classmethod
    def memory_bytes(cls, size: SegmentSize) -> int:
        """Its table; its weights, the expected response and a few copies; and the filter and the projector."""
        points, features = round(_KEPT_MS / STEP_MS), _LATE_WAVES.stop
        by_channel = size.channels * (features * points + round(_LONGEST_MS / STEP_MS))
        return size.table_bytes(points, features) + (by_channel + 5 * points**2) * FLOAT_BYTES

    def add(self, epoch: Epoch) -> bool:
        """Take an epoch, if it is this segment's."""
        if epoch.segment != self.segment.name:
            return False
        series = pulse_series.resampled(epoch, self._points)[:, SETTLED_POINTS:]
        series[:-1] = self.without_blinks(series[:-1] - self._expected_uv, epoch) + self._expected_uv
        series -= series @ self._trend @ self._trend.T
        rows = np.pad(series, ((0, 0), (SETTLED_POINTS, 0)), mode="edge")[:, : self._kept_points]
        self.add_row(rows[:-1], epoch.valid, series[:-1])
        self._amplitude_sum += rows[-1]
        due = self.run.blinks and self.table.added % _EXPECT_EVERY_EPOCHS == 0
        if due and (features := self.table.mean(self.name)):
            # A blink's fit takes part of any response under it, so a known one is set aside first. Not before
            # it is significant, or the average's own noise would be fed back into it.
            significant = features.part(_WAVES).significant(self.alpha)
            known_uv = self.table.mean_row()[:, SETTLED_POINTS:] * significant[:, None]
            self._expected_uv[:, : known_uv.shape[1]] = known_uv
        return True

    def apply_fit(self) -> Steps[None]:
        """Null decays as deeply as the average's size calls for, and take up any spatial filter."""
        if self.table.added > 2:
            means_uv, noise_uv = self.table.mean_row()[:, self._late], self.table.noise_rows(self._late)
            quietest_uv = (noise_uv @ self._late_projector.readout_with_decays()).std(axis=1).min(axis=1)
            yield
            for channel, mean_uv in enumerate(means_uv):
                noise_of_mean_uv = float(quietest_uv[channel] / np.sqrt(self.table.added))
                weights = self._late_projector.readout(float(np.ptp(mean_uv)), noise_of_mean_uv)
                self._weights[channel, self._late, _LATE_WAVES] = 0 if weights is None else weights
            yield
        self.table.set_readout(
            self.name, Readout(self._weights, spatial_filter=self.group.fit.spatial_matrix)
        )

    def curve(self) -> Curve | None:
        """The low-passed average."""
        return (
            Curve(STEP_MS / 2, STEP_MS, self.filtered_mean_uv() @ self._filter.T)
            if self.table.added
            else None
        )

    def read(self) -> list[Reading]:
        """P1, N1 and P2, and whether a late wave stands clear of everything that a step can leave."""
        if not (features := self.table.mean(self.name)) or not (curve := self.curve()):
            return []
        tested, noise_uv = features.part(_TIME_BINS), peaks.residual_noise_uv(features.part(_FIXED_POINTS))
        picked = [_pick_peaks(values_uv) for values_uv in curve.values_uv]
        n1_p2_uv = _n1_p2_uv(picked)
        clear = peaks.stands_clear(n1_p2_uv, noise_uv)
        # Field power takes every channel at the clearest one's latencies, so that its sign can turn over the scalp.
        clearest = picked[
            int(np.argmax(np.where(self.run.health.good, n1_p2_uv / (noise_uv + ROUNDING), -np.inf)))
        ]
        n1, p2 = (int(clearest[name].latency_ms / STEP_MS) for name in ("N1", "P2"))
        late = features.part(_LATE_WAVES)
        by_pulses = self._by_pulses(late)
        origins = self._verdicts(late, by_pulses)
        in_doubt = verdicts.PULSES_UNSEEN in origins or by_pulses[self.table.pool_weights > 0].any()
        pooled_verdict = None if in_doubt else verdicts.LATE_WAVE
        reading = Reading(
            context=self.context,
            methods=[self.method()] * len(picked),
            tested=tested,
            significant=features.part(_WAVES).significant(self.alpha),
            amplitude_uv=np.where(clear, n1_p2_uv, np.nan),
            noise_uv=noise_uv,
            ruled_out_uv=peaks.ruled_out_uv(n1_p2_uv, noise_uv, tested, self.alpha),
            verdicts=origins,
            pooling=Pooling(self.table.pool_weights, features.part(_WAVES), pooled_verdict),
            wave_ms=np.where(clear, [waves["N1"].latency_ms for waves in picked], np.nan),
            scalp_values_uv=curve.values_uv[:, p2] - curve.values_uv[:, n1],
            peaks=[waves if is_clear else {} for waves, is_clear in zip(picked, clear, strict=True)],
        )
        if reading.significant.any():
            flipped_uv = _n1_p2_uv([_pick_peaks(-values_uv) for values_uv in curve.values_uv])
            reading = peaks.with_polarity_check(reading, n1_p2_uv, flipped_uv)
        return [reading]

    def _verdicts(self, late: FeatureMean, explained: Flags) -> list[Verdict]:
        if self.grid.pulsed and not self.grid.tracked:
            return [verdicts.PULSES_UNSEEN] * len(late.mean)
        return [
            (verdicts.PULSES_MOVE if by_pulses else verdicts.LATE_WAVE) if is_clear else verdicts.NO_LATE_WAVE
            for is_clear, by_pulses in zip(late.significant(self.alpha), explained, strict=True)
        ]

    def _by_pulses(self, late: FeatureMean) -> Flags:
        """(channels,). The tail follows the pulses' amplitude, so a wave in that would put one in the EEG."""
        mean_amplitudes = self._amplitude_sum / self.table.added
        in_pulses = np.linalg.norm(mean_amplitudes @ self._weights[:, :, _LATE_WAVES], axis=1)
        most_uv = in_pulses * pulse_series.most_artifact_in_level_uv(self.epochs)
        return np.asarray(np.linalg.norm(late.mean, axis=1) < OVER_PULSE_CHANGES * most_uv)


def _projector(times_ms: Floats, context: MeasureContext, features: int) -> NullingProjector:
    """For N1-P2 shapes at `times_ms` (points,), beside a level, a trend, aliased hum and the eASSRs' build-up."""
    nuisances = [np.ones(len(times_ms)), times_ms]
    for alias_hz in mains.slow_aliases_hz(context.segment.played_rate_pps):
        hum = np.exp(2j * np.pi * alias_hz / 1000 * times_ms)
        nuisances += [hum.real, hum.imag]
    modulations_hz = sorted(filter(None, (segment.played_modulation_hz for segment in context.trial.segment)))
    for modulation_hz in modulations_hz[:_MOST_MODULATIONS]:
        for tau_ms in _BUILD_UP_MS:
            fading = np.exp((2j * np.pi * modulation_hz / 1000 - 1 / tau_ms) * times_ms)
            nuisances += [fading.real, fading.imag]
    taus_ms = np.geomspace(_FASTEST_TAIL_SHARE * times_ms[0], _LONGEST_MS, _NULLED_TAILS)
    tails = np.exp(-(times_ms - times_ms[0])[:, None] / taus_ms)
    whitener = np.eye(len(times_ms)) - _NOISE_CORRELATION * np.eye(len(times_ms), k=-1)
    whitener[0, 0] = np.sqrt(1 - _NOISE_CORRELATION**2)
    in_latencies = times_ms[:, None] / _N1_LATENCIES_MS
    n1 = np.exp(-0.5 * ((in_latencies - 1) / _N1_SD_SHARE) ** 2)
    p2 = np.exp(-0.5 * ((in_latencies - _P2_RATIO) / _P2_SD_SHARE) ** 2)
    waves = np.hstack([p2 - n1, _IMBALANCE * (p2 + n1)])
    return NullingProjector(whitener, tails, np.column_stack(nuisances), waves, features)


def _pick_peaks(values_uv: Floats) -> dict[str, Peak]:
    """In (points,)."""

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
    """(channels,)."""
    return np.array([waves["P2"].amplitude_uv - waves["N1"].amplitude_uv for waves in picked])
