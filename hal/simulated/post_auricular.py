"""The post-auricular muscle: a reflex behind both ears, which follows whatever is heard."""

import math
from collections.abc import Sequence

import numpy as np

from hal.simulated import front_end, kernels, physiology
from hal.simulated.head import Head, PostAuricular
from hal.simulated.kernels import Floats
from hal.simulated.scalp import Scalp
from hal.stimulator.train import Train

_STEP_S = 2e-5  # of the table: a fortieth of the narrowest lobe
_LENGTH_WIDTHS = 5  # a lobe has ended this many widths after its centre
_SECOND_LOBE_WIDER = 1.4  # assumed: the fibres' potentials drift apart as they travel
_PATCH_WIDTH = 0.3  # in head radii: the muscle lies right under the mastoid's electrode
_GROWTH_POWER = 0.5  # of the neural growth: a tenth of the way up the range, it has a third of its size
_FULL_UP_TO_PER_S = 100.0  # assumed: above this rate its activity per second grows no further


class PostAuricularSource:
    """One row, with both ears' muscles in its pattern."""

    def __init__(
        self, muscle: PostAuricular, head: Head, sample_rate_hz: float, samples_per_s: float
    ) -> None:
        self._hearing, self._samples_per_s = head.hearing, samples_per_s
        left, right = (
            Scalp(head.channels, mirrored).lateral(1, 0, _PATCH_WIDTH) for mirrored in (False, True)
        )
        self.patterns = np.array([left + muscle.contra_share * right])
        second_width_ms = _SECOND_LOBE_WIDER * muscle.width_ms
        self.reach_s = (muscle.second_ms + _LENGTH_WIDTHS * second_width_ms) / 1e3
        lags_ms = 1e3 * np.arange(0, self.reach_s + front_end.SETTLE_SAMPLES / sample_rate_hz, _STEP_S)
        first = np.exp(-0.5 * ((lags_ms - muscle.first_ms) / muscle.width_ms) ** 2)
        second = np.exp(-0.5 * ((lags_ms - muscle.second_ms) / second_width_ms) ** 2)
        wave_uv = muscle.size_uv * (second - first) / np.ptp(second - first)
        self._table = front_end.filtered(wave_uv, _STEP_S, sample_rate_hz)

    def draw(self, rows: kernels.Rows, first_sample: int, samples: int, trains: Sequence[Train]) -> None:
        """Add one step to `rows` (1, samples and more)."""
        for train in trains:
            times_s, sizes = self._after_pulses(train) if train.segment.rate_pps else _after_sound(train)
            times = times_s * self._samples_per_s - first_sample
            kernels.add_waves(rows[0], times, sizes, self._table, 1 / (_STEP_S * self._samples_per_s))

    def _after_pulses(self, train: Train) -> tuple[Floats, Floats]:
        """The time and the size of each reflex, both (reflexes,): one for each pulse or burst."""
        heard = physiology.growth(self._hearing, train.segment, train.currents_ua[train.leads])
        return train.onsets_s[train.leads], heard**_GROWTH_POWER * _share_at(train.segment.played_rate_pps)


def _after_sound(train: Train) -> tuple[Floats, Floats]:
    """The same for a sound: one reflex at its onset, or one at the steepest rise of each modulation cycle."""
    segment, frequency_hz = train.segment, train.segment.played_modulation_hz
    if not physiology.is_sound(segment):
        return np.empty(0), np.empty(0)
    if frequency_hz:
        after_s = (np.arange(math.ceil(segment.duration_s * frequency_hz)) + 0.25) / frequency_hz
        size = segment.modulation_depth * _share_at(frequency_hz)
    else:
        after_s, size = np.zeros(1), 1.0
    times_s = train.start_s + after_s
    times_s = times_s[(times_s >= train.from_s) & (times_s < physiology.heard_until_s(train))]
    return times_s, np.full(len(times_s), size)


def _share_at(per_s: float | None) -> float:
    """Of one reflex's full size, where it is evoked this often."""
    return _FULL_UP_TO_PER_S / max(_FULL_UP_TO_PER_S, per_s or 0.0)
