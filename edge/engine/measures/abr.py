"""eABR: waves II, III and V in the average pulse (Gransier 2024) or burst (Saeedi 2020)."""

from typing import Any

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.measures import referee
from edge.engine.measures.measure import Curve, Reading
from edge.engine.measures.per_pulse import PerPulse
from edge.engine.measures.waves import interpolation, pick_wave, zero_phase
from edge.engine.pulses.grid import LagGrid, per_grid
from protocol.results import Peak

STEP_MS = 0.025
TIMES_MS = np.arange(0, 10, STEP_MS)
LONGEST_SAMPLE_MS = 0.26  # 4,000 Hz still gives wave V a few samples
BAND_HZ = (100.0, 3000.0)
# Each wave's window, and how long after it its trough may come.
_WAVES_MS = {"II": (0.8, 1.55, 0.7), "III": (1.6, 2.75, 1.0), "V": (3.0, 5.4, 1.7)}
_PICKING_HZ = {"II": 2500.0, "III": 2000.0, "V": 1100.0}  # latencies are found on a smoother copy
_TIME_BINS = _FIXED_POINTS = 8
_PADDING_MS = 15.0


@per_grid
def _band_pass(grid: LagGrid) -> Floats:
    """(times, bins): from the cleaned profile to the filtered waveform."""
    if grid.periodic:
        points = round(grid.period_ms / STEP_MS)
        cycle_ms = np.arange(points) * grid.period_ms / points
        filtered = zero_phase(
            interpolation(cycle_ms, grid.lags_ms, grid.period_ms), cycle_ms[1], *BAND_HZ, order=2
        )
        return np.column_stack(
            [np.interp(TIMES_MS, cycle_ms, column, period=grid.period_ms) for column in filtered.T]
        )
    padding = round(_PADDING_MS / STEP_MS)
    padded_ms = STEP_MS * np.arange(-padding, round(grid.edges_ms[-1] / STEP_MS) + padding)
    matrix = interpolation(padded_ms, grid.lags_ms)
    last = grid.lags_ms > grid.edges_ms[-1] - 2
    matrix[padded_ms > grid.lags_ms[-1]] = last / last.sum()
    return zero_phase(matrix, STEP_MS, *BAND_HZ, order=2)[padding : padding + len(TIMES_MS)]


def pick_peaks(values_uv: Floats, noise_uv: Floats, grid: LagGrid) -> tuple[list[dict[str, Peak]], Floats]:
    """Each channel's valid waves, and its largest fall in wave V's window whether valid or not.

    Saeedi's rule: a wave counts if its peak-to-trough is over √2 times the residual noise.
    """
    found: list[dict[str, Peak]] = [{} for _ in values_uv]
    wave_v_uv = np.zeros(len(values_uv))
    mirrored = np.concatenate([values_uv, values_uv[:, ::-1]], axis=1).T
    for name, (from_ms, to_ms, trough_ms) in _WAVES_MS.items():
        # In a fast train, a later window would reach the next pulse's early waves.
        to_ms = min(to_ms + (grid.burst_ms / 2 if name == "V" else 0), grid.period_ms + 0.8)
        smooth = zero_phase(mirrored, STEP_MS, 0.0, _PICKING_HZ[name], order=2)[: len(TIMES_MS)].T
        for channel, values in enumerate(values_uv):
            wave = pick_wave(
                smooth[channel], TIMES_MS, (max(from_ms, grid.clean_ms[0] + 0.2), to_ms), trough_ms
            )
            size_uv = float(values[wave.peak] - values[wave.trough]) if wave else 0.0
            wave_v_uv[channel] = max(size_uv, 0.0)
            if wave and size_uv > np.sqrt(2) * noise_uv[channel] > 0:
                found[channel][name] = Peak(latency_ms=round(TIMES_MS[wave.peak], 3), amplitude_uv=size_uv)
    return found, wave_v_uv


class Abr(PerPulse):
    """T² is taken of eight time bins, and the residual noise of eight fixed points, as in Silva's method."""

    name = "abr"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        grid = self.grid
        self._possible = grid.timing != "frames" and grid.sample_ms < LONGEST_SAMPLE_MS
        if self._possible:
            self._filter = _band_pass(grid) * (-1 if self.setting.plan.montage.inverted else 1)
            from_ms = max(1.0, grid.clean_ms[0] + 0.2)
            to_ms = min(6.2 + grid.burst_ms / 2, from_ms + 0.85 * grid.period_ms)
            inside = np.flatnonzero((from_ms <= TIMES_MS) & (to_ms > TIMES_MS))
            bins = [self._filter[part].mean(axis=0) for part in np.array_split(inside, _TIME_BINS)]
            points = [
                self._filter[part[0]] for part in np.array_split(inside[len(inside) // 4 :], _FIXED_POINTS)
            ]
            self._weights = np.column_stack([*bins, *points])

    def prepare(self) -> None:
        """Apply the family's newest fit to every epoch."""
        if self._possible:
            self._set_readout(self._weights)

    def curve(self) -> Curve | None:
        """The cleaned, band-passed average."""
        if not self._possible or not self.family.fits.direct:
            return None
        return Curve(0.0, STEP_MS, self._cleaned(self._choice.removals) @ self._filter.T)

    def read(self) -> list[Reading]:
        """The waves, and whether they stand clear of noise and tail."""
        if not (parts := self._parts()) or not (curve := self.curve()):
            return []
        own, fitted, verdicts = parts
        alpha, tested = self.setting.alpha, own.part(0, _TIME_BINS)
        noise_uv = own.part(_TIME_BINS, _FIXED_POINTS).noise / np.sqrt(_FIXED_POINTS)
        peaks, wave_v_uv = pick_peaks(curve.values_uv, noise_uv, self.grid)
        reading = Reading(
            *(
                self.segment,
                self.name,
                None,
                None,
                [removal.method for removal in self._choice.removals],
                tested,
            ),
            significant=tested.significant(alpha),
            amplitude_uv=np.where(["V" in waves for waves in peaks], wave_v_uv, np.nan),
            noise_uv=noise_uv,
            ruled_out_uv=wave_v_uv + np.sqrt(2 * tested.boundaries(alpha, 1)) * (noise_uv + 1e-15),
            verdicts=verdicts,
            peaks=peaks,
        )
        if reading.significant.any():
            self._check_polarity(reading, wave_v_uv, pick_peaks(-curve.values_uv, noise_uv, self.grid)[1])
        if self._choice.referees and not self._choice.is_auto:
            other = fitted.part(0, _TIME_BINS)
            referee.judge(
                reading, tested.mean, other.mean, other.noise, other.significant(alpha), self.setting.channels
            )
        return [reading]
