"""Parts a late response from an artifact with a short memory, given phasors at several frequencies.

    y = a r(δ) + A + noise          r_f(δ) = exp(-2πi f δ)

The artifact `A`, the noise and the response's phasor `a` are complex Gaussians, and the delay `δ` is one of a list.
Leading axes, written `...`, are separate problems.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edge.engine.arrays import TINY, Complexes, Floats

RESPONSE_SD_UV = 0.5  # the papers' eASSRs span 0.10 to 1.52 µV, around 0.47 (Gransier 2020)
_TUNING_SHARE = 0.15  # assumed: how far a listener's response departs from one size at all frequencies
_MISFIT_ALLOWANCE = 1.5  # a remainder up to this many times its expected power is put down to chance


@dataclass(frozen=True, eq=False)
class LateResponse:
    """Generalised least squares at each delay, and what follows from all of them."""

    phasors_uv: Complexes
    """(..., frequencies): y."""
    artifact_uv2: Complexes
    """(..., frequencies, frequencies): the covariance of A."""
    inverse: Complexes
    """The same shape: C⁻¹, for the covariance C of A plus the noise."""
    turns: Complexes
    """(frequencies, delays): r."""
    prior: Floats
    """(delays,): the prior chance of each delay."""
    response_uv2: Floats | float = RESPONSE_SD_UV**2
    """(..., 1): the variance of a, before the data."""

    @cached_property
    def _weighted_turns(self) -> Complexes:
        """(..., frequencies, delays): C⁻¹ r."""
        flat = self.inverse.reshape(-1, len(self.turns)) @ self.turns
        return flat.reshape(*self.phasors_uv.shape, -1)

    @cached_property
    def information(self) -> Floats:
        """(..., delays): q = rᴴ C⁻¹ r, one over the variance of a."""
        return np.asarray(np.einsum("fd,...fd->...d", self.turns.conj(), self._weighted_turns).real)

    @cached_property
    def projections(self) -> Complexes:
        """(..., delays): b = rᴴ C⁻¹ y."""
        return np.asarray((self.phasors_uv.conj()[..., None, :] @ self._weighted_turns)[..., 0, :].conj())

    @cached_property
    def _variances_uv2(self) -> Floats:
        """(..., delays): of a, given the data."""
        return 1 / (self.information + 1 / self.response_uv2)

    @cached_property
    def _explained(self) -> Floats:
        """(..., delays): how much of the chi-square a response takes."""
        return np.asarray(np.abs(self.projections) ** 2 * self._variances_uv2)

    @cached_property
    def _chi_square(self) -> Floats:
        """(...): yᴴ C⁻¹ y."""
        return np.asarray(
            np.vecdot(self.phasors_uv, (self.inverse @ self.phasors_uv[..., None])[..., 0]).real
        )

    def _log_terms(self, explained: Floats) -> Floats:
        return np.asarray(explained + np.log(self.prior * self._variances_uv2 / self.response_uv2))

    def log_odds(self) -> Floats:
        """(...): the log likelihood ratio of a response against artifact alone.

        What neither explains counts as noise, so that one stray frequency can't pass for a response.
        """
        left = self._chi_square - self._explained.max(axis=-1)
        misfit = np.maximum(1, left / (_MISFIT_ALLOWANCE * max(1, len(self.turns) - 1)))
        return _log_sum(self._log_terms(self._explained / misfit[..., None]))

    @cached_property
    def _log_ratio(self) -> Floats:
        return _log_sum(self._log_terms(self._explained))

    def log_likelihood(self) -> Floats:
        """(...): of the phasors, with a response, up to a constant."""
        return np.asarray(self._log_ratio - self._chi_square + np.linalg.slogdet(self.inverse)[1])

    @cached_property
    def posterior(self) -> Floats:
        """(..., delays): the chance of each delay, given the data and that there is a response."""
        return np.exp(self._log_terms(self._explained) - self._log_ratio[..., None])

    def size_uv(self) -> tuple[Floats, Floats]:
        """Both are (...): the response's amplitude, and the length of its error."""
        sizes_uv = np.abs(self.projections) * self._variances_uv2
        size_uv = np.vecdot(self.posterior, sizes_uv)
        return size_uv, np.sqrt(
            np.vecdot(self.posterior, self._variances_uv2 + (sizes_uv - size_uv[..., None]) ** 2)
        )

    def ruled_out_uv(self, chi_square: float) -> Floats:
        """(...): the largest amplitude, at any delay, that fits within `chi_square` of the best."""
        information = self.information + TINY
        explained = np.abs(self.projections) ** 2 / information
        spare = chi_square - (explained.max(axis=-1, keepdims=True) - explained)
        largest_uv = (np.sqrt(explained) + np.sqrt(np.maximum(spare, 0))) / np.sqrt(information)
        return np.asarray(np.where(spare >= 0, largest_uv, 0).max(axis=-1))

    def parted(self) -> tuple[Complexes, Complexes, Floats]:
        """All are (..., frequencies): the likeliest response; y less the likeliest A; and the variance of that A."""
        phasors_uv = self.projections * self._variances_uv2
        response_uv = (self.posterior * phasors_uv) @ self.turns.T
        gain = self.artifact_uv2 @ self.inverse  # from what a response leaves, to A
        cleaned_uv = self.phasors_uv - (gain @ (self.phasors_uv - response_uv)[..., None])[..., 0]
        variance_uv2 = (self.artifact_uv2 - gain @ self.artifact_uv2).diagonal(axis1=-2, axis2=-1).real
        # Any error in the response goes into A too: from its phasor and delay, and from its tuning.
        powers_uv2 = self.posterior * (np.abs(phasors_uv) ** 2 + self._variances_uv2)
        pairs = (self.turns[:, None] * self.turns.conj()).reshape(
            -1, len(self.prior)
        )  # (frequencies², delays)
        posterior_uv2 = (powers_uv2 @ pairs.T).reshape(gain.shape) - response_uv[..., None] * response_uv[
            ..., None, :
        ].conj()
        posterior_uv2 += np.eye(len(self.turns)) * np.abs(_TUNING_SHARE * response_uv[..., None]) ** 2
        variance_uv2 = variance_uv2 + np.vecdot(gain, gain @ posterior_uv2).real
        return response_uv, cleaned_uv, np.maximum(variance_uv2, 0)


def _log_sum(terms: Floats) -> Floats:
    """The logarithm of the sum of exponentials, along the last axis."""
    largest = terms.max(axis=-1)
    return np.asarray(largest + np.log(np.exp(terms - largest[..., None]).sum(axis=-1)))
