"""LSL has timestamps but no sample numbers, so losses are found by time."""

import numpy as np
from numpy.typing import NDArray

_LEARN_S = 1.0  # of time stamps, before their jitter is taken as known
_JITTERY_GAP_S = 0.1  # more than a busy computer delays a time stamp


class LossFinder:
    """Exact stamps show a single lost sample. Those taken from a PC's clock show only a long loss."""

    def __init__(self, sample_rate_hz: float) -> None:
        self._rate_hz = sample_rate_hz
        self._last_s: float | None = None
        self._jitter_s, self._samples = 0.0, 0

    def lost_before(self, stamps_s: NDArray[np.float64]) -> dict[int, int]:
        """By index into `stamps_s`, how many samples are missing before it."""
        period_s = 1 / self._rate_hz
        before_s = stamps_s[0] - period_s if self._last_s is None else self._last_s
        late_s = np.diff(stamps_s, prepend=before_s) - period_s
        self._jitter_s = max(self._jitter_s, -late_s.min())
        exact = self._samples >= _LEARN_S * self._rate_hz and self._jitter_s < period_s / 2
        lost = late_s > (period_s / 2 if exact else max(_JITTERY_GAP_S, 3 * self._jitter_s))
        self._jitter_s = max(self._jitter_s, late_s[~lost].max(initial=0))
        self._last_s, self._samples = float(stamps_s[-1]), self._samples + len(stamps_s)
        return {int(at): max(1, round(late_s[at] * self._rate_hz)) for at in np.flatnonzero(lost)}
