"""What eFFR and eABR share: the cleaned average pulse, and the test for waves in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.artifact import decays
from edge.engine.artifact.group import Removals
from edge.engine.artifact.lag_model import lag_model
from edge.engine.artifact.removal import Removal
from edge.engine.artifact.tail_search import FEWEST_BINS
from edge.engine.artifact.wave_prior import wave_shapes
from edge.engine.epochs.grid import LagGrid, length, per_grid
from edge.engine.epochs.table import Readout
from edge.engine.input import mains
from edge.engine.measures import verdicts
from edge.engine.measures.context import MeasureContext, SegmentSize
from edge.engine.measures.measure import Measure
from edge.engine.measures.verdicts import Verdict
from edge.engine.statistics.hotelling import FeatureMean
from edge.engine.statistics.nulling import NullingProjector
from edge.engine.steps import Steps, all_at_once

_WAVE_FEATURES = 6  # a height and a latency for each of three waves
_FEWEST_FOR_NOISE = 3  # epochs, which give two differences
_CANCELLING = 3.0  # decays of opposite sign can each be this many times larger than their sum. Tuned.
# The decays that are nulled: from the end of the pulse to three times the slowest that is fitted, 12% apart.
_NULLED_TAUS_MS = np.geomspace(0.03, 30.0, 60)
# The test keeps further from the pulse and its power-up frame than the fit does, by these times or this many samples:
# an amplifier's ringing is no decay either. Tuned.
_AFTER_PULSE_MS, _AFTER_PULSE_SAMPLES, _BEFORE_POWER_UP_MS = 0.15, 14, 0.15


@per_grid
def _projector(grid: LagGrid, first: int, stop: int) -> NullingProjector:
    bins = slice(first, stop)
    lines_hz = mains.lines_locked_to(1000 / grid.period_ms) if grid.pulsed else []
    hum = [grid.sinusoid(line_hz)[bins] for line_hz in lines_hz]
    return NullingProjector(
        whitener=np.diag(np.sqrt(grid.widths_ms[bins] / grid.widths_ms[bins].sum())),
        decays=decays.shapes(grid.edges_of(bins), _NULLED_TAUS_MS).means,
        nuisances=np.column_stack([np.ones(stop - first), *np.real(hum), *np.imag(hum)]),
        waves=wave_shapes(grid)[bins],
        features=_WAVE_FEATURES,
    )


class _WaveWindow(NamedTuple):
    bins: slice
    least_noise_uv2: float


class PulseFeatures(NamedTuple):
    """A measure's features of the cleaned average pulse, under the plan's method and under `auto`."""

    removals: Removals
    own: FeatureMean
    reference: FeatureMean
    verdicts: list[Verdict]
    """By channel, whether the pulse is followed by waves that no decays explain."""


@dataclass(frozen=True, eq=False)
class _Applied:
    removals: Removals
    features: int
    obstacles: list[Verdict | None]
    """By channel, why waves can't be sought."""


class PerPulseMeasure(Measure):
    """Its table's features are the method's, then any reference's, then those that only waves can fill."""

    def __init__(self, context: MeasureContext) -> None:
        super().__init__(context)
        self._applied: _Applied | None = None

    @staticmethod
    def pulse_readout_bytes(size: SegmentSize, features: int) -> int:
        """What `read_cleaned_pulse` keeps: weights for each channel, and for the mastoids' difference."""
        copies = 1 if size.plan.artifact.method == "auto" else 2
        return size.readout_bytes(copies * features + _WAVE_FEATURES, weight_sets=2 * size.channels)

    def read_cleaned_pulse(self, weights: Floats) -> Steps[None]:
        """Set the readout, so that `pulse_features` gives `weights` (bins, features) of the cleaned profile."""
        if not (removals := self.group.fit.direct):
            return
        wave_weights = np.zeros((len(removals.method), len(weights), _WAVE_FEATURES))
        untracked = self.verdict_without_tracking() if self.grid.pulsed else None
        obstacles: list[Verdict | None] = [untracked or verdicts.TOO_EARLY] * len(wave_weights)
        for channel, window in enumerate(self._wave_windows(removals)):
            obstacles[channel] = self._fill_wave_weights(window, channel, wave_weights[channel])
            if channel % 2 == 0:
                yield
        sides = [removals.method] + [removals.reference or removals.method] * (
            removals.method is not removals.reference
        )
        parts = [through(side, weights) for side in sides]
        own = np.concatenate([part[0] for part in parts] + [wave_weights], axis=2)
        difference = np.concatenate([part[1] for part in parts] + [np.zeros_like(wave_weights)], axis=2)
        mastoids = self.run.channels.mastoids if difference.any() else None
        yield
        self.table.set_readout(
            self.name, Readout(self.epochs.on_profile(own), self.epochs.on_profile(difference), mastoids)
        )
        self._applied = _Applied(removals, weights.shape[1], obstacles)

    def pulse_features(self) -> PulseFeatures | None:
        """None until the readout is set."""
        if not (applied := self._applied) or not (features := self.table.mean(self.name)):
            return None
        waves_from = features.mean.shape[1] - _WAVE_FEATURES
        own = features.part(slice(0, applied.features))
        reference = features.part(slice(waves_from - applied.features, waves_from))
        has_waves = features.part(slice(waves_from, None)).significant(self.alpha)
        found = verdicts.WAVES if self.group.vouches_for(self.epochs) else verdicts.TOO_EARLY
        origins = [
            obstacle or (found if has else verdicts.NO_WAVES)
            for obstacle, has in zip(applied.obstacles, has_waves, strict=True)
        ]
        return PulseFeatures(applied.removals, own, reference, origins)

    def cleaned_pulse_uv(self) -> Floats | None:
        """(channels, bins): the cleaned average pulse. None until the readout is set."""
        if not self._applied:
            return None
        profile_uv, mastoids = self.epochs.profile_uv, self.run.channels.mastoids
        difference_uv = profile_uv[mastoids[0]] - profile_uv[mastoids[1]] if mastoids else None
        cleaned_uv = profile_uv.copy()
        for channel, removal in enumerate(self._applied.removals.method):
            if removal.cleaning is not None:
                cleaned_uv[channel] = removal.cleaning @ profile_uv[channel]
            if removal.difference_cleaning is not None and difference_uv is not None:
                cleaned_uv[channel] += removal.difference_cleaning @ difference_uv
        return cleaned_uv

    def _wave_windows(self, removals: Removals) -> list[_WaveWindow | None]:
        """By channel; None where something too sharp was left. After a sound, no tail is fitted first."""
        grid = self.grid
        if grid.pulsed:
            fits = [reference.fit for reference in removals.reference or []]
            return [
                None if fit.misfit else _WaveWindow(fit.model.bins, fit.model.least_noise_uv2[channel])
                for channel, fit in enumerate(fits)
            ]
        if self.table.added < _FEWEST_FOR_NOISE or length(grid.clean_bins) < FEWEST_BINS:
            return []
        model = all_at_once(
            lag_model(grid, grid.clean_bins, self.table.noise_rows(slice(0, self.epochs.bins)))
        )
        return [_WaveWindow(model.bins, noise_uv2) for noise_uv2 in model.least_noise_uv2]

    def _fill_wave_weights(self, window: _WaveWindow | None, channel: int, weights: Floats) -> Verdict | None:
        """Fill in `weights` (bins, wave features), or say why there can be none."""
        grid = self.grid
        if not window:
            return verdicts.SHARP_REMAINDER
        after_ms = max(_AFTER_PULSE_MS, _AFTER_PULSE_SAMPLES * grid.sample_ms)
        bins = grid.bins(grid.clean_ms[0] + after_ms, grid.clean_ms[1] - _BEFORE_POWER_UP_MS)
        first, stop = max(bins.start, window.bins.start), min(bins.stop, window.bins.stop)
        if stop - first < 2 * _WAVE_FEATURES:
            return verdicts.NO_ROOM
        tail_uv = _CANCELLING * float(np.ptp(self.epochs.profile_uv[channel, first:stop]))
        noise_uv = np.sqrt(window.least_noise_uv2 / self.table.added)
        if (found := _projector(grid, first, stop).readout(tail_uv, noise_uv)) is None:
            return verdicts.NO_ROOM
        weights[first:stop] = found
        return None


def through(removals: Sequence[Removal], weights: Floats) -> tuple[Floats, Floats]:
    """The weights on a raw profile, and on ipsi minus contra, that equal `weights` (bins, features) on a cleaned one.

    Both are (removals, bins, features).
    """
    own, difference = np.zeros((2, len(removals), *weights.shape))
    for index, removal in enumerate(removals):
        own[index] = weights if removal.cleaning is None else removal.cleaning.T @ weights
        if removal.difference_cleaning is not None:
            difference[index] = removal.difference_cleaning.T @ weights
    return own, difference
