"""A numpy array as an amplifier."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hal.files.recorded import MicrovoltRecording
from protocol.errors import InputError


class ArrayRecording(MicrovoltRecording):
    """Microvolts of shape (channels, samples)."""

    def __init__(
        self,
        values_uv: ArrayLike,
        sample_rate_hz: float,
        channels: Sequence[str],
        triggers: Iterable[tuple[int, int]],
    ) -> None:
        values = self._values_uv = np.atleast_2d(values_uv)
        if values.ndim != 2 or len(values) != len(channels) or values.dtype.kind not in "iuf":
            raise InputError(
                f"values_uv is {values.dtype} of shape {values.shape}, for {len(channels)} channel names; "
                "give real numbers of shape (channels, samples)"
            )
        super().__init__("the array", sample_rate_hz, channels, values.shape[1], triggers)

    def read_uv(self, start: int, stop: int) -> NDArray[Any]:
        """(channels, stop - start)."""
        return self._values_uv[:, start:stop]
