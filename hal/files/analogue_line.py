"""Works out the threshold and the idle side of an analogue trigger line, from the whole recording."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.plan.rig import Rig
from protocol.results import Notice
from protocol.triggers.line import TriggerLine, looks_analogue

_WINDOW_S = 0.0173  # shorter than the pause between triggers, and no round number, so not in step with them
# A line is active from this share of its largest swing, which must be this many times its noise's.
_ACTIVE_SHARE, _LEAST_SWING_NOISES = 0.4, 4.0
_NOTABLE_SHARE = 0.05  # of the largest swing; ringing and crosstalk stay under it
# Of the time; a line that is away from its usual level for longer may idle at either.
_MOST_PULSED_SHARE = 0.2


class AnalogueLine:
    """A line's first, lowest and highest value in each short window. All three are (windows,)."""

    def __init__(self, label: str, pieces: Iterable[NDArray[Any]], sample_rate_hz: float) -> None:
        """Each of the `pieces` is (samples,)."""
        self._label, summaries = label, []
        self.off_whole = 0.0
        """The furthest that a value lies from a whole number."""
        self._least_noise = 0.0
        """The converter's step, if the line is noisy. Quartiles can't show noise that is finer than that."""
        for piece in pieces:
            values = np.nan_to_num(piece.astype(np.float64))
            if not self._least_noise and looks_analogue(values):
                self._least_noise = float(np.diff(np.unique(values)).min())
            starts = np.arange(0, len(values), math.ceil(_WINDOW_S * sample_rate_hz))
            lowest, highest = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
            summaries.append(np.stack([values[starts], lowest, highest]))
            self.off_whole = max(self.off_whole, float(np.abs(values - np.rint(values)).max()))
        self._firsts, self.lowest, self.highest = np.concatenate(summaries, axis=1)

    def reader(self, rig: Rig) -> tuple[TriggerLine, list[Notice]]:
        """How to read it, and what about that is in doubt."""
        lower, usual, upper = np.quantile(self._firsts, [0.25, 0.5, 0.75], method="lower").tolist()
        swing = max(float(self.highest.max()) - usual, float(self.lowest.min()) - usual, key=abs)
        noise = 2 * max(min(upper - usual, usual - lower), self._least_noise)
        least_swing = _LEAST_SWING_NOISES * noise / _ACTIVE_SHARE
        threshold, doubts = rig.trigger_threshold_uv, []
        if threshold is None:
            if abs(swing) <= least_swing:
                return TriggerLine(math.inf), []
            threshold = usual + _ACTIVE_SHARE * swing
            reaches = np.abs((self.highest if swing > 0 else self.lowest) - usual)
            doubts += self._fainter(
                reaches, max(least_swing, _NOTABLE_SHARE * abs(swing)), abs(threshold - usual)
            )
        if rig.trigger_edge:
            return TriggerLine(threshold, idles_above=rig.trigger_edge == "falling"), doubts

        # Three things each suggest the idle side: where the line usually is, where it starts, and which is nearer 0 V.
        share_above = float(np.mean(self._firsts > threshold))
        usually_above, starts_above = share_above > 0.5, bool(self._firsts[0] > threshold)
        idles_above = usually_above if usually_above == starts_above else threshold < 0
        if usually_above != starts_above or min(share_above, 1 - share_above) > _MOST_PULSED_SHARE:
            edge = "falling" if idles_above else "rising"
            message = f"{self._label} may idle on either side; its {edge} edges are taken as the triggers"
            doubts.append(Notice(code="analogue_line", message=f"{message}; set rig.trigger_edge"))
        return TriggerLine(threshold, idles_above), doubts

    def _fainter(self, reaches: NDArray[np.float64], notable: float, active: float) -> list[Notice]:
        """One glitch can set the threshold over every real trigger. `reaches` is (windows,), from the usual level."""
        away = reaches > notable
        starts = np.flatnonzero(away & ~np.append(False, away[:-1]))
        peaks = np.maximum.reduceat(reaches, starts) if len(starts) else np.zeros(0)
        if not (count := int(np.sum(peaks <= active))):
            return []
        fainter = f"{count} of the {len(peaks)} swings of {self._label} are under {_ACTIVE_SHARE:.0%} of the largest"
        mend = "if they are triggers, their trials are lost: set rig.trigger_threshold_uv"
        return [Notice(code="analogue_line", message=f"{fainter}; {mend}")]
