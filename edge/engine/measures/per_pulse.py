"""What eFFR and eABR share: the cleaned average pulse, and the test for waves in it."""

import numpy as np

from edge.engine import mains
from edge.engine.arrays import Floats
from edge.engine.artifact import decays
from edge.engine.artifact.auto import Auto
from edge.engine.artifact.lag_model import wave_shapes
from edge.engine.artifact.removal import Removal
from edge.engine.epochs.table import Readout
from edge.engine.flags import verdict
from edge.engine.flags.hotelling import Average
from edge.engine.flags.structure import Structure
from edge.engine.flags.verdict import Verdict
from edge.engine.measures.measure import Measure
from edge.engine.pulses.grid import LagGrid, per_grid

WAVE_FEATURES = 6
_CANCELLING = 3.0  # decays of opposite sign can each be larger than their sum
_DECAYS_MS = np.geomspace(0.03, 30.0, 60)
# The test keeps further from the spike than the fit does: an amplifier's ringing is no decay either.
_AFTER_SPIKE_MS, _AFTER_SPIKE_SAMPLES, _BEFORE_POWER_UP_MS = 0.15, 14, 0.15


@per_grid
def _structure(grid: LagGrid, first: int, stop: int) -> Structure:
    lags_ms = grid.lags_ms[first:stop]
    hum = [grid.sinusoid(line_hz)[first:stop] for line_hz in mains.lines_locked_to(1000 / grid.period_ms)]
    nuisances = np.column_stack([np.ones(len(lags_ms)), *np.real(hum), *np.imag(hum)])
    tails = decays.shapes(grid.edges_ms[first : stop + 1], _DECAYS_MS)[0]
    whitener = np.diag(np.sqrt(grid.widths_ms[first:stop] / grid.widths_ms[first:stop].sum()))
    return Structure(whitener, tails, nuisances, wave_shapes(grid)[first:stop], WAVE_FEATURES)


class PerPulse(Measure):
    """Its features are the method's, then `auto`'s, then those that only waves can fill."""

    def _set_readout(self, weights: Floats) -> None:
        """`weights` (bins, features) read the cleaned profile."""
        if not (choice := self.family.fits.direct):
            return
        self._choice, self._width = choice, weights.shape[1]
        waves = np.zeros((len(choice.removals), len(weights), WAVE_FEATURES))
        self._blind: list[Verdict | None] = [self._verdict_by_timing() or verdict.TOO_EARLY] * len(waves)
        for channel, judge in enumerate(choice.referees or []):
            self._blind[channel] = self._wave_readout(judge, channel, waves[channel])
        sides = [choice.removals] if choice.is_auto else [choice.removals, choice.referees or choice.removals]
        readouts = [self._through(removals, weights) for removals in sides]
        own = np.concatenate([*(readout.own for readout in readouts), waves], axis=2)
        across = np.concatenate([*(readout.across for readout in readouts), 0 * waves], axis=2)
        mastoids = self.setting.channels.mastoids if across.any() else None
        self.data.table.set_readout(
            self.name, Readout(self.data.on_plain(own), self.data.on_plain(across), mastoids)
        )

    def _through(self, removals: list[Removal] | list[Auto], weights: Floats) -> Readout:
        """The readout of a raw profile that equals `weights` on the cleaned one."""
        own = [weights if removal.own is None else removal.own.T @ weights for removal in removals]
        across = [
            0 * weights if removal.across is None else removal.across.T @ weights for removal in removals
        ]
        return Readout(np.array(own), np.array(across), self.setting.channels.mastoids)

    def _cleaned(self, removals: list[Removal] | list[Auto]) -> Floats:
        """The cleaned average pulse: (channels, bins)."""
        plain, mastoids = self.data.plain, self.setting.channels.mastoids
        cleaned = plain.copy()
        for channel, removal in enumerate(removals):
            if removal.own is not None:
                cleaned[channel] = removal.own @ plain[channel]
            if removal.across is not None and mastoids:
                cleaned[channel] += removal.across @ (plain[mastoids[0]] - plain[mastoids[1]])
        return cleaned

    def _wave_readout(self, judge: Auto, channel: int, weights: Floats) -> Verdict | None:
        """Fill in `weights`, or say why there can be none."""
        grid, fit = self.grid, judge.fit
        if fit.excess:
            return verdict.SHARP_REMAINDER
        after_ms = max(_AFTER_SPIKE_MS, _AFTER_SPIKE_SAMPLES * grid.sample_ms)
        bins = grid.bins(grid.clean_ms[0] + after_ms, grid.clean_ms[1] - _BEFORE_POWER_UP_MS)
        first, stop = max(bins.start, fit.model.bins.start), min(bins.stop, fit.model.bins.stop)
        if stop - first < 2 * WAVE_FEATURES:
            return verdict.NO_ROOM
        noise_uv = np.sqrt(fit.model.least_noise_power[channel] / self.data.table.added)
        found = _structure(grid, first, stop).readout(
            _CANCELLING * float(np.ptp(self.data.plain[channel, first:stop])), noise_uv
        )
        if found is None:
            return verdict.NO_ROOM
        weights[first:stop] = found
        return None

    def _parts(self) -> tuple[Average, Average, list[Verdict]] | None:
        """The method's features, `auto`'s, and each channel's verdict on waves."""
        if not (average := self.data.table.average(self.name)):
            return None
        own = average.part(0, self._width)
        fitted = own if self._choice.is_auto else average.part(self._width, self._width)
        waves = average.part(average.mean.shape[1] - WAVE_FEATURES, WAVE_FEATURES).significant(
            self.setting.alpha
        )
        found = verdict.WAVES if self.family.covers(self.data) else verdict.TOO_EARLY
        verdicts = [
            blind or (found if has else verdict.NO_WAVES)
            for blind, has in zip(self._blind, waves, strict=True)
        ]
        return own, fitted, verdicts
