"""Finds the features of a waveform that waves can fill and no sum of decays can.

Decays over a range of time constants span few dimensions to any given precision. So they are projected out one
principal component at a time, until what a tail of the size seen could still leak is below the noise.
"""

import numpy as np

from edge.engine.arrays import ROUNDING, Floats

LEAK_SHARE = 0.5  # of the noise: a leak this large adds a quarter to a T² whose boundary is over 20


class NullingProjector:
    """Readouts that are blind to every decay in a range, to whatever depth a tail's size calls for."""

    def __init__(
        self, whitener: Floats, decays: Floats, nuisances: Floats, waves: Floats, features: int
    ) -> None:
        """`whitener` (points, points) makes the noise about white. The other arrays are (points, shapes).

        `nuisances` are nulled exactly, and the readouts are the `features` directions that keep most of `waves`.
        """
        self._whitener, self._features = whitener, features
        directions, singular_values, _ = np.linalg.svd(whitener @ nuisances, full_matrices=False)
        self._nuisances = directions[:, singular_values > ROUNDING * singular_values[0]]
        self._decays = _outside(self._nuisances, whitener @ (decays / np.ptp(decays, axis=0)))
        self._components = np.linalg.svd(self._decays, full_matrices=False)[0]
        self._waves = whitener @ waves
        self._by_depth: dict[int, tuple[Floats, float]] = {}

    def readout(self, tail_uv: float, noise_uv: float) -> Floats | None:
        """(points, features), or None where nulling so large a tail leaves no room.

        `tail_uv` is the most that decays can span over the points, and `noise_uv` is in one whitened coordinate.
        """
        room = len(self._whitener) - self._nuisances.shape[1] - self._features
        for depth in range(1, min(room, self._components.shape[1]) + 1):
            directions, leak = self._at_depth(depth)
            if tail_uv * leak < LEAK_SHARE * noise_uv:
                return self._whitener.T @ directions
        return None

    def readout_with_decays(self) -> Floats:
        """(points, features): the best readout of the waves where decays needn't be kept out."""
        return self._whitener.T @ self._at_depth(0)[0]

    def _at_depth(self, depth: int) -> tuple[Floats, float]:
        """Whitened directions (points, features), and the most that a decay which spans 1 puts in them."""
        if depth not in self._by_depth:
            waves = _outside(np.hstack([self._nuisances, self._components[:, :depth]]), self._waves)
            directions = np.linalg.svd(waves, full_matrices=False)[0][:, : self._features]
            directions = _outside(self._nuisances, directions)
            if depth:  # turned to lie nearest those of depth 0, so that channels' features can be pooled
                left, _, right = np.linalg.svd(directions.T @ self._at_depth(0)[0])
                directions = directions @ left @ right
            leak = float(np.linalg.norm(directions.T @ self._decays, axis=0).max())
            self._by_depth[depth] = directions, leak
        return self._by_depth[depth]


def _outside(basis: Floats, shapes: Floats) -> Floats:
    """`shapes` (points, shapes), less their part in an orthonormal `basis` (points, vectors)."""
    return shapes - basis @ (basis.T @ shapes)
