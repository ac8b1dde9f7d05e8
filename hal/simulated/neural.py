"""Draws the neural responses to delivered pulses."""

import math

import numpy as np

from hal.simulated import front_end, kernels, physiology
from hal.simulated.head import Head
from hal.stimulator.train import Train
from protocol.plan import window_ms
from protocol.plan.sound import leading_silence_s

_BRAINSTEM_STEP_S = 4e-6  # one sample at the highest rate
_CORTEX_STEP_S = 1e-4  # a hundredth of the narrowest wave


class NeuralSources:
    """Two brainstem rows at the full rate, and rows for eASSR and eACC at the slow one."""

    def __init__(self, head: Head, sample_rate_hz: float, samples_per_s: float, slow_factor: int) -> None:
        self._head, self._sample_rate_hz = head, sample_rate_hz
        self._samples_per_s, self._slow_per_s = samples_per_s, samples_per_s / slow_factor
        self._settle_s = front_end.SETTLE_SAMPLES / sample_rate_hz
        self._changes = physiology.ChangeDetector(head)
        self._brainstem_tables: dict[float, kernels.Floats] = {}
        lags_s = np.arange(0, physiology.cortex_s(head.responses) + self._settle_s, _CORTEX_STEP_S)
        cortex = physiology.cortex(head.responses, lags_s)
        self._cortex_table = front_end.filtered(cortex, _CORTEX_STEP_S, sample_rate_hz)
        if head.twitch:
            lags_s = np.arange(0, physiology.TWITCH_S + self._settle_s, _BRAINSTEM_STEP_S)
            wave = physiology.twitch_wave(head.twitch, lags_s)
            self._twitch_table = front_end.filtered(wave, _BRAINSTEM_STEP_S, sample_rate_hz)

    def draw_twitch(self, row: kernels.Rows, first_sample: int, train: Train) -> None:
        """Add the muscle's potential after each pulse or burst, if the head has one."""
        if twitch := self._head.twitch:
            times = train.onsets_s[train.leads] * self._samples_per_s - first_sample
            sizes_uv = physiology.twitch_uv(twitch, train.currents_ua[train.leads])
            kernels.add_waves(
                row, times, sizes_uv, self._twitch_table, 1 / (_BRAINSTEM_STEP_S * self._samples_per_s)
            )

    def draw_brainstem(self, rows: kernels.Rows, first_sample: int, train: Train) -> None:
        """Add the waves that follow each pulse or burst; or the start of a sound whose ABR is measured."""
        segment, rate_pps = train.segment, train.segment.played_rate_pps or 0.0
        is_click = not rate_pps and window_ms(segment) and train.from_s == train.start_s < train.until_s
        responds = self._head.responses.abr_uv and physiology.brainstem_gain(rate_pps)
        if not responds or not (rate_pps or is_click):
            return
        if is_click:
            sizes, onsets_s = np.ones(1), np.array([train.start_s + physiology.EAR_DELAY_S])
        else:
            sizes = physiology.growth(self._head.hearing, segment, train.currents_ua[train.leads])
            onsets_s = train.onsets_s[train.leads] + physiology.brainstem_delay_s(self._head.hearing, sizes)
        times = onsets_s * self._samples_per_s - first_sample
        for row, table in zip(rows, self._brainstem_table(rate_pps), strict=True):
            kernels.add_waves(row, times, sizes, table, 1 / (_BRAINSTEM_STEP_S * self._samples_per_s))

    def draw_cortex(self, rows: kernels.Rows, first_point: int, train: Train) -> None:
        """Add the steady state, one latency after its cause, and the response to a change."""
        from_s = max(train.from_s, train.start_s + leading_silence_s(train.segment))
        until_s = physiology.heard_until_s(train)
        if until_s < from_s:
            return
        if phasor_uv := physiology.assr_uv(self._head, train.segment):
            frequency_hz = train.segment.played_modulation_hz or 0.0
            phasor_uv *= complex(front_end.gain(frequency_hz, self._sample_rate_hz))
            latency_s = self._head.responses.assr_latency_ms / 1e3
            # The guard keeps rounding from giving one point to two stretches that meet exactly on it.
            first, last = (
                math.ceil((at_s + latency_s) * self._slow_per_s - 1e-4) for at_s in (from_s, until_s)
            )
            radians = 2 * np.pi * frequency_hz * (np.arange(first, last) / self._slow_per_s - train.start_s)
            wave_uv = abs(phasor_uv) * np.cos(radians + np.angle(phasor_uv))
            rows[0, first - first_point : last - first_point] += wave_uv
        if size_uv := self._changes.hear(train.segment, from_s, until_s):
            at = np.array([from_s * self._slow_per_s - first_point])
            points_per_sample = 1 / (_CORTEX_STEP_S * self._slow_per_s)
            kernels.add_waves(rows[1], at, np.array([size_uv]), self._cortex_table, points_per_sample)

    def _brainstem_table(self, rate_pps: float) -> kernels.Floats:
        if rate_pps not in self._brainstem_tables:
            lags_s = np.arange(0, physiology.BRAINSTEM_S + self._settle_s, _BRAINSTEM_STEP_S)
            waves_uv = physiology.brainstem_uv(self._head.responses, rate_pps, lags_s)
            table = front_end.filtered(waves_uv, _BRAINSTEM_STEP_S, self._sample_rate_hz)
            self._brainstem_tables[rate_pps] = table
        return self._brainstem_tables[rate_pps]
