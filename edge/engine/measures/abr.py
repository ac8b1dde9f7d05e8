"""eABR: waves II, III and V in the average pulse (Gransier 2024) or burst (Saeedi 2020); or V after a sound."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from edge.engine.arrays import Floats, Ints
from edge.engine.epochs.grid import LagGrid, per_grid
from edge.engine.measures import peaks, reference_check, verdicts
from edge.engine.measures.context import MeasureContext, SegmentSize
from edge.engine.measures.measure import RATE_TOO_LOW
from edge.engine.measures.per_pulse import PerPulseMeasure
from edge.engine.measures.reading import AcrossSegments, Curve, Reading
from protocol.plan.measures import NEEDS
from protocol.plan.same_stimulus import starts_alike
from protocol.results import BurstDifference, Notice, Peak

_STEP_MS = 0.025  # a sixth of the latency error that the validation allows
_TIMES_MS = np.arange(0, 10, _STEP_MS)  # Saeedi 2020, as is the band
_BAND_HZ = (100.0, 3000.0)  # Saeedi 2020
# A window that isn't periodic is padded by this long on each side before it is filtered, so that the high-pass filter
# has stopped ringing within the padding.
_PADDING_MS = 15.0
# The padding after the window holds the mean of the bins in this last stretch of the window, so that it continues at
# the level where the window ends.
_END_MS = 2
_AFTER_BLANK_MS = 0.2  # the low-pass smears the blank's edge this far
# In a fast train, a window that went further than this would reach the next pulse's waves.
_EARLIEST_WAVE_MS = 0.8
# T² tests time bins between these latencies, which cover waves II to V and the trough after wave V.
_TESTED_MS = (1.0, 6.2)
# The tested stretch lasts at most this share of the interval between pulses, since the waveform repeats after one
# interval.
_TESTED_INTERVAL_SHARE = 0.85
# The usual latencies of wave V's peak, which is near the papers' 4 ms, and of its trough.
_USUAL_WAVE_V_MS = (3.9, 5.1)
# These features are the waveform at eight fixed times in the last three quarters of the tested stretch. Their variance
# gives the noise, as in Silva's method.
_FIXED_POINTS = slice(0, 8)
# The remaining features are the time bins that T² tests.
_TIME_BINS = slice(8, None)
# The number of time bins after electrical pulses. Each bin is then about as wide as wave V.
_BINS_AFTER_PULSES = 8
# A sound's window is longer, and bins of over half a millisecond would average an animal's waves away.
_BINS_AFTER_A_SOUND = 16
_FEWEST_TESTED_TIMES = 10  # so that each fixed point has a time of its own


class _WaveWindow(NamedTuple):
    from_ms: float
    to_ms: float
    trough_within_ms: float
    low_pass_hz: float
    """Latencies are found on a smoother copy."""


# Around the papers' latencies of about 1.3, 2.1 and 4 ms, and not overlapping. The low-passes are tuned.
_WAVES = {
    "II": _WaveWindow(_EARLIEST_WAVE_MS, 1.55, 0.7, 2500.0),
    "III": _WaveWindow(1.6, 2.75, 1.0, 2000.0),
    "V": _WaveWindow(3.0, 5.4, 1.7, 1100.0),
}


@per_grid
def _band_pass(grid: LagGrid) -> Floats:
    """(times, bins): from the cleaned profile to the filtered waveform."""
    if grid.periodic:
        points = round(grid.period_ms / _STEP_MS)
        cycle_ms = np.arange(points) * grid.period_ms / points
        one_cycle = peaks.interpolation(cycle_ms, grid.lags_ms, grid.period_ms)
        filtered = peaks.zero_phase(one_cycle, cycle_ms[1], _BAND_HZ[0], _BAND_HZ[1], order=2)
        return np.column_stack(
            [np.interp(_TIMES_MS, cycle_ms, each, period=grid.period_ms) for each in filtered.T]
        )
    padding = round(_PADDING_MS / _STEP_MS)
    padded_ms = _STEP_MS * np.arange(-padding, round(grid.edges_ms[-1] / _STEP_MS) + padding)
    padded = peaks.interpolation(padded_ms, grid.lags_ms)
    at_end = grid.lags_ms > grid.edges_ms[-1] - _END_MS
    padded[padded_ms > grid.lags_ms[-1]] = at_end / at_end.sum()
    return peaks.zero_phase(padded, _STEP_MS, _BAND_HZ[0], _BAND_HZ[1], order=2)[
        padding : padding + len(_TIMES_MS)
    ]


def _later_ms(grid: LagGrid) -> float:
    """How much later wave V may come than after one pulse. A burst's comes from the middle of the burst."""
    return grid.burst_ms / 2 + grid.sound_delay_ms


def _tested_times(grid: LagGrid) -> Ints:
    """(tested,): the indices of `_TIMES_MS` that T² covers. A long burst or blank leaves few, or none."""
    from_ms = max(_TESTED_MS[0], grid.clean_ms[0] + _AFTER_BLANK_MS)
    to_ms = min(_TESTED_MS[1] + _later_ms(grid), from_ms + _TESTED_INTERVAL_SHARE * grid.period_ms)
    return np.flatnonzero((from_ms <= _TIMES_MS) & (to_ms > _TIMES_MS))


def _sound_needs_ms(grid: LagGrid) -> float:
    """How late a sound's wave V may peak; 0 for pulses."""
    return _WAVES["V"].to_ms + grid.sound_delay_ms if grid.sound_delay_ms else 0.0


def _falls(values_uv: Floats, name: str, grid: LagGrid) -> tuple[Floats, Floats]:
    """The largest fall in a wave's window, or 0; and the latency of its peak. From (channels, times) to (channels,)."""
    window = _WAVES[name]
    from_ms = max(window.from_ms, grid.clean_ms[0] + _AFTER_BLANK_MS)
    to_ms = min(window.to_ms + (_later_ms(grid) if name == "V" else 0), grid.period_ms + _EARLIEST_WAVE_MS)
    falls_uv, latencies_ms = np.zeros((2, len(values_uv)))
    mirrored_uv = np.hstack([values_uv, values_uv[:, ::-1]]).T  # so that the waveform's two ends don't meet
    smoothed_uv = peaks.zero_phase(mirrored_uv, _STEP_MS, 0.0, window.low_pass_hz, order=2)[
        : len(_TIMES_MS)
    ].T
    for channel, smooth_uv in enumerate(smoothed_uv):
        if wave := peaks.pick_wave(smooth_uv, _TIMES_MS, (from_ms, to_ms), window.trough_within_ms):
            falls_uv[channel] = values_uv[channel, wave.peak] - values_uv[channel, wave.trough]
            latencies_ms[channel] = _TIMES_MS[wave.peak]
    return np.maximum(falls_uv, 0.0), latencies_ms


def _pick_peaks(values_uv: Floats, noise_uv: Floats, grid: LagGrid) -> tuple[list[dict[str, Peak]], Floats]:
    """Pick the waves in `values_uv` (channels, times), whose noise is `noise_uv` (channels,).

    Returns each channel's valid waves, and the largest fall in wave V's window, (channels,), whether valid or not.
    """
    found: list[dict[str, Peak]] = [{} for _ in values_uv]
    # After a sound, the earlier waves lie elsewhere, by level and species.
    for name in ["V"] if grid.sound_delay_ms else _WAVES:
        falls_uv, latencies_ms = _falls(values_uv, name, grid)
        for channel in np.flatnonzero(peaks.stands_clear(falls_uv, noise_uv)).tolist():
            latency_ms = round(float(latencies_ms[channel]), 3)
            found[channel][name] = Peak(latency_ms=latency_ms, amplitude_uv=falls_uv[channel])
    return found, falls_uv  # wave V's window comes last


def _of_wave_v(waves: list[dict[str, Peak]], field: str) -> Floats:
    """(channels,): one field of each channel's wave V, or NaN where the channel has no valid wave V."""
    return np.array([getattr(each["V"], field) if "V" in each else np.nan for each in waves])


class Abr(PerPulseMeasure):
    """The band-passed average, its peaks, and a T² on its time bins."""

    wave_hz = 700.0

    def __init__(self, context: MeasureContext) -> None:
        super().__init__(context)
        if self.why_unmeasurable(None):
            return
        grid = self.grid
        self._bias_sd_uv: Floats = np.zeros(len(self.run.channels))
        """(channels,): how far unfitted decays and the waves themselves may have pulled wave V."""
        self._filter = _band_pass(grid) * (-1 if self.run.plan.montage.inverted else 1)
        tested = _tested_times(grid)
        count = min(len(tested), _BINS_AFTER_A_SOUND if grid.sound_delay_ms else _BINS_AFTER_PULSES)
        time_bins = [self._filter[part].mean(axis=0) for part in np.array_split(tested, count)]
        late_parts = np.array_split(tested[len(tested) // 4 :], _FIXED_POINTS.stop)
        self._weights = np.column_stack([self._filter[part[0]] for part in late_parts] + time_bins)

    @classmethod
    def memory_bytes(cls, size: SegmentSize) -> int:
        """One readout."""
        bins = _BINS_AFTER_PULSES if size.segment.rate_pps else _BINS_AFTER_A_SOUND
        return cls.pulse_readout_bytes(size, _FIXED_POINTS.stop + bins)

    def why_unmeasurable(self, harmonic: int | None) -> str | None:
        """Wave V takes a few samples, and must come after the pulses."""
        lowest_hz = NEEDS[self.name].lowest_sample_rate_hz
        if self.grid.intervals == "frames" or 1000 / self.grid.sample_ms <= lowest_hz:
            return RATE_TOO_LOW
        if len(_tested_times(self.grid)) < _FEWEST_TESTED_TIMES:
            return "the pulses last until the waves have passed; use shorter bursts"
        return None

    def apply_fit(self) -> None:
        """Set the readout of the time bins and the fixed points."""
        if self.why_unmeasurable(None):
            return
        self.read_cleaned_pulse(self._weights)
        if (removals := self.removals) and removals.reference and not removals.is_checked:
            peak, trough = np.searchsorted(_TIMES_MS[:-1], np.add(_USUAL_WAVE_V_MS, _later_ms(self.grid)))
            fall = (self._filter[peak] - self._filter[trough])[:, None]
            self._bias_sd_uv = np.array([each.bias_sd_uv(fall) for each in removals.reference])

    def curve(self) -> Curve | None:
        """The cleaned, band-passed average."""
        cleaned_uv = self.cleaned_pulse_uv()
        return None if cleaned_uv is None else Curve(0.0, _STEP_MS, cleaned_uv @ self._filter.T)

    def read(self) -> list[Reading]:
        """The waves, and whether they stand clear of noise and tail."""
        if not (features := self.pulse_features()) or not (curve := self.curve()):
            return []
        tested, noise_uv = (
            features.own.part(_TIME_BINS),
            peaks.residual_noise_uv(features.own.part(_FIXED_POINTS)),
        )
        # What the model finds is of `auto`'s waveform, so it can't change another method's results.
        values_uv, is_auto = curve.values_uv, not features.removals.is_checked
        if is_auto:
            values_uv, noise_uv = self._without_a_rival(values_uv, noise_uv)
        waves, wave_v_uv = _pick_peaks(values_uv, noise_uv, self.grid)
        found_by_model = verdicts.are_neural(features.verdicts) & is_auto
        reading = Reading(
            context=self.context,
            methods=[removal.method for removal in features.removals.method],
            tested=tested,
            significant=tested.significant(self.alpha) | found_by_model,
            amplitude_uv=_of_wave_v(waves, "amplitude_uv"),
            unscreened_uv=wave_v_uv,
            noise_uv=np.hypot(noise_uv, self._bias_sd_uv),
            ruled_out_uv=peaks.ruled_out_uv(wave_v_uv, noise_uv, tested, self.alpha) + 2 * self._bias_sd_uv,
            verdicts=features.verdicts,
            peaks=waves,
            wave_ms=_of_wave_v(waves, "latency_ms"),
            pooling=self.pooling(features, tested, shown=np.ones(1, bool)),
            notices=features.notices,
        )
        if self.grid.tracked and is_auto:
            reading = self._with_the_models_bound(reading)
        if (needed_ms := _sound_needs_ms(self.grid)) > self.grid.edges_ms[-1]:
            reading = self._without_waves(reading, needed_ms, curve)
        elif reading.significant.any():
            flipped_uv = _falls(-values_uv, "V", self.grid)[0]
            reading = peaks.with_polarity_check(reading, wave_v_uv, flipped_uv)
        if features.removals.is_checked:
            reference = features.reference.part(_TIME_BINS)
            reading = reference_check.checked(reading, reference, reference.noise)
        return [reading]

    def _without_a_rival(self, values_uv: Floats, noise_uv: Floats) -> tuple[Floats, Floats]:
        """The waveforms (channels, times) and their noise (channels,), with the model's for mastoids beside a rival.

        `auto` removes only decays, so it would keep the rival. Elsewhere it errs less, as it assumes less of the waves.
        """
        lesson, mastoids = self._origin.waves_beside_a_rival, self.run.channels.mastoids
        if not lesson or not mastoids:
            return values_uv, noise_uv
        errors_uv = np.linalg.norm(self._filter[_tested_times(self.grid)] @ lesson.errors_uv, axis=1)
        values_uv, noise_uv = values_uv.copy(), noise_uv.copy()
        for channel in mastoids:
            values_uv[channel] = self._filter @ lesson.waves_uv
            noise_uv[channel] = max(noise_uv[channel], errors_uv.max())
        return values_uv, noise_uv

    def _with_the_models_bound(self, reading: Reading) -> Reading:
        """The model's bound is tighter and comes sooner. A response that shows keeps its own, whatever its shape."""
        bounds_uv, pooled = self._origin.largest_wave_v_uv, reading.tested.pooled
        if bounds_uv is None or self._obstacle():
            return reading
        own_uv = np.where(reading.significant, reading.ruled_out_uv, bounds_uv[: len(reading.significant)])
        reading = replace(reading, ruled_out_uv=own_uv)
        shows = reading.significant.any() or verdicts.are_neural(self._verdicts()).any()
        if shows or (pooled and pooled.significant(self.alpha).any()):
            return reading
        return replace(reading, pooling=reading.pooling._replace(ruled_out_uv=float(bounds_uv[-1])))

    def _without_waves(self, reading: Reading, needed_ms: float, curve: Curve) -> Reading:
        """An earlier wave would be taken for wave V."""
        ends = f"segment {self.segment.name!r} ends before wave V may, so no wave is named or ruled out"
        message = f"{ends}; make duration_s {math.ceil(needed_ms) / 1000:g} or more"
        unknown_uv = np.full_like(reading.noise_uv, np.nan)
        return replace(
            reading,
            amplitude_uv=unknown_uv,
            unscreened_uv=np.ptp(curve.values_uv[:, _tested_times(self.grid)], axis=1),
            ruled_out_uv=unknown_uv,
            peaks=[{} for _ in unknown_uv],
            wave_ms=None,
            notices=(Notice(code="short_epoch", message=message),),
        )

    @classmethod
    def across_segments(cls, readings: dict[Self, list[Reading]]) -> AcrossSegments:
        """Saeedi's Eq. 4: each burst's eABR, less that of the next shorter burst of the same stimulus."""
        found = AcrossSegments()
        measures = sorted(filter(readings.get, readings), key=lambda measure: measure.segment.burst_pulses)
        for at, longer in enumerate(measures):
            alike = (each for each in reversed(measures[:at]) if starts_alike(each.segment, longer.segment))
            if (
                not (shorter := next(alike, None))
                or not (less := shorter.curve())
                or not (more := longer.curve())
            ):
                continue
            noise_uv = np.hypot(readings[shorter][0].noise_uv, readings[longer][0].noise_uv)
            waves = _pick_peaks(more.values_uv - less.values_uv, noise_uv, longer.grid)[0]
            found.burst_differences += [
                BurstDifference(
                    segment=longer.segment.name,
                    shorter_segment=shorter.segment.name,
                    channel=name,
                    peaks=waves[channel],
                    noise_uv=noise_uv[channel],
                )
                for channel, name in enumerate(longer.run.channels.names)
            ]
        return found
