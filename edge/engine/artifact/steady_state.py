"""How `auto` reads an eASSR: a response is the same at every lag and a tail isn't, so a regression parts them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge.engine.arrays import Complexes, Floats, to_real
from edge.engine.artifact import decays
from edge.engine.artifact.decay_kernels import LOG_TAU_SD
from edge.engine.artifact.tail_search import TailFit
from edge.engine.artifact.wave_prior import wave_shapes
from edge.engine.epochs.grid import LagGrid
from edge.engine.epochs.time_constants import bank_ms

_ENDED_TAUS = 2.3  # a decay has ended once it is down to a tenth: ln 10
# These slow decays might hide beside the fitted ones. They rise in octaves, up to an interval at 250 pps.
HIDDEN_TAUS_MS = bank_ms(0.5, 4.0, per_decade=4)
# The cautious readout adds one far slower decay to them, which takes up any slope.
_SLOW_TAUS_MS = np.append(HIDDEN_TAUS_MS, 15.0)
# Each hidden decay may be as large as this share of the fitted decays' summed amplitudes. Tuned.
_HIDDEN_TAIL_SHARE = 0.1
# This share of the pulse's size is added to that, so a decay may hide even where no tail was fitted. Tuned.
_HIDDEN_PULSE_SHARE = 2e-4
# The prior on each hidden decay is this share of its possible size, except that the slowest is left free. The share
# trades the readout's noise against the hidden variance that is returned. Tuned.
_HIDDEN_PRIOR_SHARE = 0.4
# With samples further apart than this (below about 83 kHz), an amplifier's own filter rings on into the clean bins.
_FAST_SAMPLE_MS = 0.012
# That ringing is taken to last this many samples: the length of a fifth-order sinc filter, and one sample more.
_RINGING_SAMPLES = 6
_SPARE_BINS = 8  # the response and the five slow decays, and two to check them by
# A prior this narrow pins a term to zero. It is added to standard deviations so that none is exactly zero.
NEGLIGIBLE_UV = 1e-6
# A prior with this standard deviation is so wide that it leaves a term free.
_FREE = 1e6


class CautiousReadout(NamedTuple):
    """A readout of the response that counts as tail whatever a slow tail could explain."""

    weights: Complexes
    """(bins,): the weights on a demodulated profile that give the response's phasor."""
    hidden_variance_uv2: float
    """What slow decays could still add, if they cancelled each other's slope and left their level."""


@dataclass(frozen=True, eq=False)
class SteadyStateFit:
    """One channel's fit, at one modulation frequency."""

    grid: LagGrid
    fit: TailFit
    profile: int
    """The demodulated profile whose noise and waves stand for all."""
    frequency_hz: float

    def weights(self) -> Complexes:
        """(bins,): on a demodulated profile, they give the response's phasor."""
        return self._on_grid(self._solver(self._shapes().means, [])[0])

    def covariance_uv2(self, demodulated_uv: Complexes) -> Floats:
        """(2, 2): the errors that the scatter can't show, from the time constants and from any waves.

        `demodulated_uv` is (bins,).
        """
        fit, bins, shapes = self.fit, self.fit.model.bins, self._shapes()
        solver = self._solver(shapes.means, [])
        amplitudes_uv = solver[1:] @ demodulated_uv[bins]
        per_log_tau_uv = to_real((solver[0] @ shapes.slopes) * amplitudes_uv)  # (decays, 2)
        from_waves_uv = (
            np.linalg.norm(solver[0] @ wave_shapes(self.grid)[bins]) * fit.wave_rms_uv[self.profile]
        )
        return np.asarray(
            per_log_tau_uv.T @ fit.log_tau_covariance @ per_log_tau_uv + from_waves_uv**2 * np.eye(2)
        )

    def cautious(self, pulse_uv: float) -> CautiousReadout | None:
        """Like `weights`, but any slope is taken for the slowest of tails. None unless every decay has ended."""
        grid, fit = self.grid, self.fit
        edges_ms = grid.edges_of(fit.model.bins)
        ringing = edges_ms[:-1] < grid.clean_ms[0] + _RINGING_SAMPLES * grid.sample_ms
        ringing &= grid.sample_ms > _FAST_SAMPLE_MS
        unended = fit.taus_ms * _ENDED_TAUS > edges_ms[-1] - edges_ms[0]
        if fit.misfit or unended.any() or (~ringing).sum() < 2 * len(fit.taus_ms) + _SPARE_BINS:
            return None
        shapes, amplitudes_uv = self._shapes(), np.abs(fit.amplitudes_uv[self.profile])
        hidden_uv = _HIDDEN_TAIL_SHARE * amplitudes_uv.sum() + _HIDDEN_PULSE_SHARE * pulse_uv + NEGLIGIBLE_UV
        # A slow decay is the sum of all earlier pulses' own, each smaller and at an earlier phase of the modulation.
        per_interval = np.exp(-grid.period_ms * (1 / _SLOW_TAUS_MS + 2j * np.pi * self.frequency_hz / 1000))
        slow_uv = decays.shapes(edges_ms, _SLOW_TAUS_MS).means * hidden_uv / np.abs(1 - per_interval)
        columns = np.hstack([shapes.means, shapes.slopes, slow_uv, np.eye(len(ringing))[:, ringing]])
        prior_sds = (amplitudes_uv * LOG_TAU_SD + NEGLIGIBLE_UV).tolist()
        prior_sds += [_HIDDEN_PRIOR_SHARE] * len(HIDDEN_TAUS_MS) + [_FREE] * (1 + int(ringing.sum()))
        # The claim to be refuted is that there is no response, so no allowance is made for waves.
        weights = self._solver(columns, prior_sds, wave_rms_uv=0.0)[0]
        return CautiousReadout(self._on_grid(weights), float(np.sum(np.abs(weights @ slow_uv) ** 2)))

    def _shapes(self) -> decays.DecayShapes:
        return decays.shapes(self.grid.edges_of(self.fit.model.bins), self.fit.taus_ms)

    def _solver(
        self, shapes: Floats, more_prior_sds: list[float], wave_rms_uv: float | None = None
    ) -> Complexes:
        """(1 + shapes, fitted bins): takes a profile to the response's phasor, and then to each shape's amplitude.

        `shapes` (fitted bins, shapes) starts with the fitted decays. `more_prior_sds` are the priors of the rest.
        """
        fit = self.fit
        prior_sds = np.array([np.inf, *[fit.amplitude_sd_uv] * len(fit.taus_ms), *more_prior_sds])
        columns = np.column_stack([self.grid.sinusoid(self.frequency_hz)[fit.model.bins], shapes])
        return decays.regress(fit.whitener(self.profile, wave_rms_uv), columns, prior_sds)

    def _on_grid(self, weights: Complexes) -> Complexes:
        """Spread weights (fitted bins,) over the whole grid (bins,), with zeros outside the fitted bins."""
        on_grid = np.zeros(len(self.grid.lags_ms), np.complex128)
        on_grid[self.fit.model.bins] = weights
        return on_grid
