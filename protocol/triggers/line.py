"""Status words from a recorded channel that carries triggers, as codes or as an analogue line."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.triggers.status_word import TRIGGER_BITS

# A channel is taken for an analogue line if its value changes at more than this share of its samples. Codes change
# only a few times a second, whereas noise changes at nearly every sample.
_NOISY_SHARE = 0.2
# Fewer samples than this can't show whether a channel holds codes or an analogue line.
_FEWEST_SAMPLES = 64


def looks_analogue(values: NDArray[Any]) -> bool:
    """Whether `values` (samples,) change too often to be codes."""
    return len(values) >= _FEWEST_SAMPLES and bool(np.mean(values[1:] != values[:-1]) > _NOISY_SHARE)


@dataclass(frozen=True)
class TriggerLine:
    """How a channel's values are read."""

    threshold: float | None = None
    """Set for an analogue line, whose one code is 1."""
    idles_above: bool = False
    bits: int = TRIGGER_BITS

    def words(self, values: NDArray[Any]) -> NDArray[np.uint32]:
        """(samples,) to (samples,). What is no number is idle."""
        if self.threshold is not None:
            return np.asarray(
                values < self.threshold if self.idles_above else values > self.threshold, np.uint32
            )
        if values.dtype.kind == "f":
            values = np.rint(np.nan_to_num(values, posinf=0, neginf=0)).astype(np.int64)
        return np.asarray(values & np.int32(self.bits), np.uint32)
