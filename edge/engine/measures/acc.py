"""The cortical response to a segment's onset: the eACC after pulses, and the response to a sound.

After pulses, only the segment's own samples are used, less their own level, so the artifact's step never enters. A
sound may have a baseline before it. `p_value` is the papers' T² on nine time bins. The sequential test reads five N1-P2
shapes instead, which needs fewer epochs. The origin comes from the one model, through `slow_origin` for pulses and
`slow_sound_origin` for a sound. Those also take any artifact out of the waveform.
"""

import numpy as np

from edge.engine.arrays import ROUNDING, Floats
from edge.engine.epochs import lead_in
from edge.engine.epochs.epoch import Epoch
from edge.engine.epochs.grid import length
from edge.engine.epochs.table import Readout
from edge.engine.input import mains
from edge.engine.measures import cortex_points, cortical_peaks, peaks, pulse_series, verdicts
from edge.engine.measures.context import FLOAT_BYTES, MeasureContext, SegmentSize
from edge.engine.measures.cortex_points import POINT_MS
from edge.engine.measures.pulse_series import SETTLED_MS, SETTLED_POINTS, STEP_MS, SlowMeasure
from edge.engine.measures.reading import Curve, Pooling, Reading
from edge.engine.measures.slow_origin import SlowOrigin
from edge.engine.measures.slow_sound_origin import SlowSoundOrigin
from edge.engine.model import cortex, gates
from edge.engine.steps import Steps
from protocol.plan import Plan, Segment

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
# There are this many time bins (Gransier 2021), or as many as a short segment holds.
_MOST_BINS = 9
# The noise is measured at these times. They span N1 and P2, and lie one cycle of the low-pass frequency apart.
_FIXED_POINTS_MS = (110.0, 160.0, 210.0, 260.0)
# These features are the low-passed waveform at `_FIXED_POINTS_MS`, from which the noise comes.
_FIXED_POINTS = slice(0, 4)
# These features are the projections on five shapes of the response, which the sequential test reads. The means of the
# time bins follow them, and `p_value` comes from those.
_WAVES = slice(4, 9)
# The N1-P2 shapes of the sequential test are those that hold most of the waves with N1 at these latencies.
_N1_LATENCIES_MS = np.geomspace(85.0, 190.0, 20)
_NOISE_CORRELATION = 0.9  # from one step to the next: EEG falls off with frequency from about 3 Hz. Tuned.
_EXPECT_EVERY_EPOCHS = 4  # how often the response that is set aside from blinks is renewed
# A large pedestal would pass for a blink. So this many first epochs are held, until what they share can be set aside.
# Even a listener who blinks every second seldom does so at one latency in all four.
_EPOCHS_BEFORE_BLINKS = 4
_LEAST_SHARED_UV = 25.0  # anything smaller is under the smallest blink that is removed, and may be mere EEG
# A sound's condition reports the mean of the channels whose amplitude is at least this share of the largest. On a cap,
# the others show the response weakly or upside down.
_REPORTED_SHARE = 0.7


class Acc(SlowMeasure):
    """A row is the level from the baseline's start to 700 ms, less the modulation and the trend."""

    def __init__(self, context: MeasureContext) -> None:
        self._is_sound = not context.segment.rate_pps
        self._before = _points_before(context.run.plan, context.segment)
        self._onset_ms = gates.onset_ms(context.segment)
        # A pedestal may go on past the row's end, where it couldn't be set aside from blinks.
        longest_ms = _KEPT_MS if context.segment.source == "processor" else _LONGEST_MS
        self._points = int(min(1000 * context.segment.duration_s, longest_ms) / STEP_MS + ROUNDING)
        kept = min(self._points, round(_KEPT_MS / STEP_MS))
        times_ms = self._row_ms = pulse_series.times_ms(self._before + kept) - self._before * STEP_MS
        width = len(times_ms)
        super().__init__(context, width)
        # Without a baseline, the first steps may hold the artifact's step, and aren't used.
        self._settled = slice(0 if self._before else SETTLED_POINTS, None)
        self._line = np.vander(np.arange(self._before + self._points, dtype=np.float64), 2)
        self._line_solver = np.linalg.pinv(self._line[self._settled])
        self._expected_uv: Floats = np.zeros((len(self.run.channels), self._before + self._points))
        self._held: list[tuple[Floats, Epoch]] = []

        # The waveform holds its first settled value over the time before that.
        held = np.eye(width)[np.maximum(np.arange(width), self._settled.start)]
        low_pass = peaks.zero_phase(np.vstack([held, held[::-1]]), STEP_MS, 0.0, _LOW_PASS_HZ, order=4)[
            :width
        ]
        self._filter = -low_pass if self.run.plan.montage.inverted else low_pass
        bins = min(_MOST_BINS, int((kept * STEP_MS - _FIRST_BIN_MS) // _BIN_MS))
        in_bin = (times_ms[:, None] - _FIRST_BIN_MS) // _BIN_MS == np.arange(bins)
        self._time_bins = slice(_WAVES.stop, _WAVES.stop + bins)
        self._weights = np.zeros((width, self._time_bins.stop))
        self._weights[:, self._time_bins] = in_bin / in_bin.sum(axis=0)
        fixed_steps = np.minimum(np.searchsorted(times_ms - self._onset_ms, _FIXED_POINTS_MS), width - 1)
        self._weights[:, _FIXED_POINTS] = self._filter[fixed_steps].T
        after = times_ms > SETTLED_MS
        self._weights[after, _WAVES] = _wave_readout(times_ms[after], context)

        self._origin: SlowSoundOrigin | SlowOrigin
        if self._is_sound:
            self._origin = SlowSoundOrigin(context, self.table, times_ms)
        else:
            self._origin = SlowOrigin(context, self.table, times_ms, self._weights[:, _WAVES])

    @classmethod
    def memory_bytes(cls, size: SegmentSize) -> int:
        """Its table; the expected response; the filter and a few copies of it; and the model."""
        width = round(_KEPT_MS / STEP_MS) + _points_before(size.plan, size.segment)
        by_channel = size.channels * round(_LONGEST_MS / STEP_MS)
        if size.segment.rate_pps:
            model_bytes = SlowOrigin.memory_bytes(size, width, length(_WAVES))
        else:
            model_bytes = SlowSoundOrigin.memory_bytes(size, width)
        table_bytes = size.table_bytes(width, _WAVES.stop + _MOST_BINS)
        return table_bytes + (by_channel + 5 * width**2) * FLOAT_BYTES + model_bytes

    def add(self, epoch: Epoch) -> bool:
        """Take an epoch, if it is this segment's."""
        if epoch.segment != self.segment.name:
            return False
        series = pulse_series.resampled(epoch, self._points, self._before)  # (channels + 1, points)
        self._held.append((series, epoch))
        if self.run.blinks and self._may_have_pedestal and not self.table.added:
            if len(self._held) < _EPOCHS_BEFORE_BLINKS:
                return False
            self._expected_uv = self._shared_by_the_held_uv()
        for held in self._held:
            self._add_series(*held)
        self._held.clear()
        return True

    def _shared_by_the_held_uv(self) -> Floats:
        """(channels, points): at each point, the held epochs' value that is nearest to zero, if that is a pedestal."""
        levels_uv = np.array([self._detrended(series[:-1]) for series, _ in self._held])
        shared_uv = np.clip(0, levels_uv.min(axis=0), levels_uv.max(axis=0))
        return np.asarray(shared_uv * (np.ptp(shared_uv, axis=1).max() > _LEAST_SHARED_UV))

    def _add_series(self, series: Floats, epoch: Epoch) -> None:
        """`series` (channels + 1, points) is that epoch's, resampled."""
        settled, width = self._settled, len(self._row_ms)
        if self.run.blinks:
            self._remove_blinks(series[:-1], epoch)
        series = self._detrended(series)
        row_uv = series[:-1, :width]
        if isinstance(self._origin, SlowSoundOrigin):
            # Judged with its pedestal, an epoch would be rejected for noise that adds to that, and the mean would be
            # left with a dip. The channels are mixed, so they keep the same epochs.
            residuals_uv = row_uv - self.table.mean_row()
            self.add_row(row_uv, epoch.valid, residuals_uv, shared=True)
            self._origin.add(row_uv, epoch.valid, residuals_uv)
        else:
            self.add_row(row_uv, epoch.valid, series[:-1, settled])
            self._origin.add_pulse_sizes(series[-1, :width])

    def _detrended(self, levels: Floats) -> Floats:
        """(rows, points), from the same: less each row's straight line."""
        return np.asarray(levels - levels[:, self._settled] @ self._line_solver.T @ self._line.T)

    def _remove_blinks(self, levels_uv: Floats, epoch: Epoch) -> None:
        """Subtract them from `levels_uv` (channels, points).

        Their fit would take part of anything that is locked to the stimulus, so what is known of that is set aside.
        """
        if self.table.added and self.table.added % _EXPECT_EVERY_EPOCHS == 0:
            self._expected_uv[:] = 0
            self._expected_uv[:, : len(self._row_ms)] = self._known_uv()
        unexpected_uv = (levels_uv - self._expected_uv)[:, self._settled]
        blinks_uv = unexpected_uv - self.without_blinks(unexpected_uv, epoch)
        levels_uv -= np.pad(blinks_uv, ((0, 0), (self._settled.start, 0)), mode="edge")

    def _known_uv(self) -> Floats:
        """(channels, row): what is known to be locked to the stimulus.

        The mean's own noise mustn't be in it. Each blink's fit would copy that noise into its epoch, so it would never
        average away. A pedestal makes a mean significant, so beside one, only a neural verdict vouches for the rest.
        """
        mean_uv = self.table.mean_row()
        if isinstance(self._origin, SlowSoundOrigin):
            if self._origin.verdicts()[-1].origin == "neural":
                return mean_uv
            if self._origin.has_a_pedestal:
                return self._origin.pedestal_uv()
        features = self.table.mean(self.name)
        return mean_uv * (features.part(_WAVES).significant(self.alpha)[:, None] if features else 0)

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

    def method(self) -> str:
        """For a sound, `auto` once a pedestal is being removed."""
        is_cleaned = isinstance(self._origin, SlowSoundOrigin) and self._origin.subtracts_a_pedestal
        return "auto" if is_cleaned else super().method()

    def curve(self) -> Curve | None:
        """The low-passed average, less any rival that the model has found in it."""
        return Curve(float(self._row_ms[0]), STEP_MS, self._curves_uv()) if self.table.added else None

    def read(self) -> list[Reading]:
        """The peaks, and the model's latest verdicts."""
        if not self.table.added or not (features := self.table.mean(self.name)):
            return []
        curves_uv, good = self._curves_uv(), self.run.health.good
        picked = cortical_peaks.pick(curves_uv, self._row_ms, self._onset_ms, self._origin.is_a_childs)
        amplitudes_uv, channels = picked.amplitudes_uv, len(curves_uv)
        between_peaks = self._filter[picked.high.steps] - self._filter[picked.low.steps]  # (channels, row)
        # Half of the variance of the two peaks' difference belongs to each of them.
        subtraction_uv = np.sqrt(self._origin.variances_uv2(between_peaks) / 2)
        noise_uv = np.hypot(peaks.residual_noise_uv(features.part(_FIXED_POINTS)), subtraction_uv)
        origins = self._origin.verdicts()  # by channel, and last for the pooled one
        if self._pulses_unseen:
            origins = [verdicts.PULSES_UNSEEN] * len(origins)
        pool_weights, shown = self.table.pool_weights, None
        significant = features.part(_WAVES).significant(self.alpha)
        if self._is_sound:
            # A response that has beaten every rival has beaten the noise too.
            shown = verdicts.are_neural(origins)
            significant |= shown[:channels]
            if shown[-1] and (poolable := self.run.channels.pooled(good)).any():
                reported = poolable & (amplitudes_uv >= _REPORTED_SHARE * amplitudes_uv[poolable].max())
                pool_weights = reported / reported.sum() if reported.any() else pool_weights
                features = self.table.mean(self.name, pooled_by=pool_weights) or features
        clear = peaks.stands_clear(amplitudes_uv, noise_uv)
        # Field power takes every channel at the clearest one's latencies, so that its sign can turn over the scalp.
        clearest = np.argmax(np.where(good, amplitudes_uv / (noise_uv + ROUNDING), -np.inf))
        tested = features.part(self._time_bins)
        reading = Reading(
            context=self.context,
            methods=[self.method()] * channels,
            tested=tested,
            significant=significant,
            amplitude_uv=np.where(clear, amplitudes_uv, np.nan),
            unscreened_uv=np.maximum(amplitudes_uv, 0),
            noise_uv=noise_uv,
            ruled_out_uv=peaks.ruled_out_uv(amplitudes_uv, noise_uv, tested, self.alpha),
            verdicts=origins[:channels],
            pooling=Pooling(
                pool_weights, features.part(_WAVES), origins[-1], self._origin.holds_overall(), shown
            ),
            wave_ms=np.where(clear, picked.latencies_ms, np.nan),
            scalp_values_uv=curves_uv[:, picked.high.steps[clearest]]
            - curves_uv[:, picked.low.steps[clearest]],
            peaks=[picked.of_channel(each) if clear[each] else {} for each in range(channels)],
        )
        if significant.any():
            flipped_uv = cortical_peaks.pick(
                -curves_uv, self._row_ms, self._onset_ms, self._origin.is_a_childs
            ).amplitudes_uv
            reading = peaks.with_polarity_check(reading, amplitudes_uv, flipped_uv)
        return [reading]

    @property
    def _pulses_unseen(self) -> bool:
        return self.grid.pulsed and not self.grid.tracked

    @property
    def _may_have_pedestal(self) -> bool:
        return self._is_sound and self.segment.source != "acoustic"

    def _curves_uv(self) -> Floats:
        """(channels, row): the low-passed averages, less any rival, and less their mean over any baseline."""
        curves_uv = self._origin.kept_uv(self.table.mean_row()) @ self._filter.T
        if self._before:
            curves_uv -= curves_uv[:, : self._before].mean(axis=1, keepdims=True)
        return np.asarray(curves_uv)


def _points_before(plan: Plan, segment: Segment) -> int:
    """The baseline's steps. They fill whole points of the model."""
    return round(POINT_MS / STEP_MS) * int(1000 * lead_in.baseline_s(plan, segment) / POINT_MS + ROUNDING)


def _wave_readout(times_ms: Floats, context: MeasureContext) -> Floats:
    """(points, features): what shows the waves best, and is blind to a level, a trend, folded hum and fading eASSRs."""
    whitener = np.eye(len(times_ms)) - _NOISE_CORRELATION * np.eye(len(times_ms), k=-1)
    whitener[0, 0] = np.sqrt(1 - _NOISE_CORRELATION**2)
    hum = cortex.sinusoids(times_ms, mains.slow_aliases_hz(context.segment.played_rate_pps))
    fading = cortex.fading(times_ms, cortex_points.modulations_hz(context))
    directions, sds, _ = np.linalg.svd(whitener @ np.hstack([np.vander(times_ms, 2), hum, fading]), False)
    nulled = directions[:, sds > ROUNDING * sds[0]]
    if context.run.plan.cortex.waves == "child":
        waves = whitener @ np.hstack(list(cortex.child_waves(times_ms)))
    else:
        waves = whitener @ cortex.usual_waves(times_ms, _N1_LATENCIES_MS)
    waves -= nulled @ (nulled.T @ waves)
    return np.asarray(whitener.T @ np.linalg.svd(waves, full_matrices=False)[0][:, : length(_WAVES)])
