"""A numpy array as an amplifier."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hal.files.recorded import MicrovoltRecording
from hal.files.triggers import NO_RULES, Line, TriggerRules
from protocol.errors import InputError


class ArrayRecording(MicrovoltRecording):
    """Microvolts of shape (channels, samples)."""

    def __init__(
        self,
        values_uv: ArrayLike,
        sample_rate_hz: float,
        channels: Sequence[str],
        triggers: Iterable[tuple[int, int]],
        rules: TriggerRules = NO_RULES,
    ) -> None:
        """The channel that the rules name, if any, carries the triggers in place of the list."""
        values = self._values_uv = np.atleast_2d(values_uv)
        if values.ndim != 2 or len(values) != len(channels) or values.dtype.kind not in "iuf":
            raise InputError(
                f"values_uv is {values.dtype} of shape {values.shape}, for {len(channels)} channel names; "
                "give real numbers of shape (channels, samples)"
            )
        self._rows = {name: row for row, name in enumerate(channels) if not rules.names_channel(name)}
        self._line_rows = {name: row for row, name in enumerate(channels) if rules.names_channel(name)}
        eeg = [name for name in channels if name not in self._line_rows]
        super().__init__("the array", sample_rate_hz, eeg, values.shape[1])
        if rules.rig.trigger_channel:
            self.find_triggers(rules, [Line(name, is_voltage=True) for name in self._line_rows])
        else:
            self.use_triggers(triggers, rules)

    def read_uv(self, start: int, stop: int) -> NDArray[Any]:
        """(channels, stop - start)."""
        return self._values_uv[list(self._rows.values()), start:stop]

    def read_line(self, label: str, start: int, stop: int) -> NDArray[Any]:
        """(stop - start,)."""
        return np.asarray(self._values_uv[self._line_rows[label], start:stop])
