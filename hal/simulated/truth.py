"""What a perfect analysis of a simulated recording would find."""

from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hal.simulated import physiology
from hal.simulated.head import Head
from hal.simulated.scalp import CONTRA, IPSI, REFERENCE, montage
from hal.simulated.schedule import Schedule
from hal.stimulator.train import Train
from protocol.errors import InputError
from protocol.plan import Plan, Segment, Trial, channel_key
from protocol.plan.measures import NEEDS, MeasureName
from protocol.plan.sound import leading_silence_s

SIMULATED_MEASURES = ("assr", "ffr", "abr", "acc", "acfr")
"""Those whose true values are known."""
_LAG_STEP_S = 1e-5  # a tenth of the narrowest wave


class Truth:
    """The neural responses at the scalp, before the amplifier's filter, against the plan's reference.

    Steady states are phasors in µV: peak amplitude, and cosine phase at the segment's first pulse.
    Where a sound ends before its segment, that is the steady state while the sound lasts.
    The schedule matters only to eACC and AC-FR; left out, trials are interleaved without a pause.
    """

    def __init__(self, head: Head, plan: Plan, schedule: Schedule | None = None) -> None:
        self._head, self._plan = head, plan
        self._schedule = schedule or Schedule(epochs=100)
        self._segments = {segment.name: physiology.with_currents(segment, head) for segment in plan.segments}
        self._patterns = physiology.patterns(head, physiology.points_down(plan.montage))

    def steady_uv(self, segment: str, measure: str, channel: str, harmonic: int | None = None) -> complex:
        """The truth for an estimate of `assr`, `ffr` or `acfr`."""
        played = self._segments[segment]
        needs = NEEDS.get(cast(MeasureName, measure))
        if needs is None or not needs.harmonics:
            raise ValueError(f"{measure} is not a steady state")
        if needs.follows == "alternation":
            return self._acfr_uv(played, channel)
        if needs.follows == "pulse":
            return self._brainstem_phasor_uv(played, channel, (harmonic or 1) * (played.played_rate_pps or 0))
        # The simulated cortex follows only the fundamental.
        order = harmonic or 1
        cortical_uv = physiology.assr_uv(self._head, played) * self._weights(channel)[2] * (order == 1)
        frequency_hz = order * (played.played_modulation_hz or 0)
        return complex(cortical_uv + self._brainstem_phasor_uv(played, channel, frequency_hz))

    def pulse_waveform_uv(
        self, segment: str, channel: str, lag_s: ArrayLike, *, overlapped: bool = True
    ) -> NDArray[np.float64]:
        """The brainstem response after the onset of a pulse or burst at the segment's highest current.

        `overlapped` adds the responses to its neighbours in the train, as an average shows them.
        """
        played = self._segments[segment]
        rate_pps = played.played_rate_pps or 0.0
        size = physiology.growth(
            self._head.hearing, played, physiology.delivered_ua(self._head, played.current_ua or 0)
        )
        lags_s = np.asarray(lag_s, float)[..., None]
        if not rate_pps:  # a click, at one level
            size, lags_s = np.ones(()), lags_s - physiology.EAR_DELAY_S
        elif overlapped:
            lags_s = lags_s % (1 / rate_pps) + np.arange(1 + physiology.BRAINSTEM_S * rate_pps) / rate_pps
        lags_s = lags_s - physiology.brainstem_delay_s(self._head.hearing, size)
        sources_uv = physiology.brainstem_uv(self._head.responses, rate_pps, lags_s).sum(axis=-1)
        return np.asarray(size * np.tensordot(self._weights(channel)[:2], sources_uv, 1))

    def acc_waveform_uv(self, segment: str, channel: str, time_s: ArrayLike) -> NDArray[np.float64]:
        """The response to changes after the segment's start, averaged over its plays. eASSR is left out."""
        return self._cortex_uv(self._changes[1][segment], channel, np.asarray(time_s, float))

    def threshold_ua(
        self, electrode: int, burst_pulses: int = 1, rate_pps: float | None = None
    ) -> float | None:
        """The current above which responses begin, or None where there are none at any level.

        Without `rate_pps`, it is that at a low rate.
        """
        own = physiology.levels(self._head.hearing, electrode, burst_pulses, rate_pps)
        sizes = self._head.responses
        responds = own.gain and (sizes.assr_uv or sizes.abr_uv or sizes.acc_uv or sizes.acfr_uv)
        return float(own.threshold_ua) if responds else None

    def _weights(self, channel: str) -> NDArray[np.float64]:
        keys = [channel_key(name) for name in self._head.channels]
        names = [channel, *self._plan.montage.subtracted_among(self._head.channels)]
        for name in names:
            if channel_key(name) not in keys:
                raise InputError(
                    f"the simulated head has no {name!r}; it has {', '.join(self._head.channels)}"
                )
        own, *reference = (self._patterns[:, keys.index(channel_key(name))] for name in names)
        return np.asarray(own - sum(reference) / max(1, len(reference)))

    def _brainstem_phasor_uv(self, segment: Segment, channel: str, frequency_hz: float) -> complex:
        if not segment.played_rate_pps:
            return 0j
        train = Train.of(segment)
        currents_ua = physiology.delivered_ua(self._head, train.currents_ua[train.leads])
        sizes = physiology.growth(self._head.hearing, segment, currents_ua)
        times_s = train.onsets_s[train.leads] + physiology.brainstem_delay_s(self._head.hearing, sizes)
        drive = np.mean(sizes * np.exp(-2j * np.pi * frequency_hz * times_s))
        lags_s = np.arange(0, physiology.BRAINSTEM_S, _LAG_STEP_S)
        sources_uv = physiology.brainstem_uv(self._head.responses, segment.played_rate_pps, lags_s)
        one_pulse = self._weights(channel)[:2] @ sources_uv @ np.exp(-2j * np.pi * frequency_hz * lags_s)
        return complex(2 * segment.played_rate_pps * drive * one_pulse * _LAG_STEP_S)

    def _acfr_uv(self, segment: Segment, channel: str) -> complex:
        trial = next(t for t in self._plan.trial if any(s.name == segment.name for s in t.segment))
        time_s = np.linspace(0, trial.duration_s, round(trial.duration_s * 1000), endpoint=False)
        wave_uv = self._cortex_uv(self._changes[0][trial.segment[0].name], channel, time_s)
        return complex(2 * np.mean(wave_uv * np.exp(-2j * np.pi * time_s / segment.duration_s)))

    def _cortex_uv(
        self, starts_s: list[float], channel: str, time_s: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        changes_s, sizes_uv = self._changes[2]
        size_by_delay: Counter[float] = Counter()
        for start_s in starts_s:
            near = slice(*changes_s.searchsorted(start_s + np.array([time_s.min() - 1, time_s.max()])))
            size_by_delay.update(
                dict(zip(np.round(changes_s[near] - start_s, 7), sizes_uv[near], strict=True))
            )
        total_uv = np.zeros_like(time_s)
        for delay_s, size_uv in size_by_delay.items():
            total_uv += size_uv * physiology.cortex(self._head.responses, time_s - delay_s)
        return np.asarray(total_uv * self._weights(channel)[3] / len(starts_s))

    @cached_property
    def _changes(self) -> tuple[dict[str, list[float]], dict[str, list[float]], NDArray[np.float64]]:
        """The starts of trials (by their first segment) and of segments, and each change's time and size."""
        detector = physiology.ChangeDetector(self._head)
        trials: dict[str, list[float]] = {}
        segments: dict[str, list[float]] = {}
        changes = []
        for trial_s, trial in self._schedule.trials(self._plan):
            trials.setdefault(trial.segment[0].name, []).append(trial_s)
            for at_s, segment in trial.timeline():
                start_s = trial_s + at_s
                segments.setdefault(segment.name, []).append(start_s)
                until_s = start_s + (segment.sound_s or segment.duration_s)
                from_s = start_s + leading_silence_s(segment)
                changes.append((from_s, detector.hear(self._segments[segment.name], from_s, until_s)))
        return trials, segments, np.array(changes).T


def with_ffr(head: Head, amplitude_uv: float, rate_pps: float) -> Head:
    """The head with its brainstem waves scaled so that the eFFR's fundamental, averaged over the mastoids,
    has this amplitude at the comfort level of electrode 1.
    """
    unit = replace(head, channels=montage(3), responses=replace(head.responses, abr_uv=1.0))
    trial = Trial(trigger=1, segment=[Segment(name="train", duration_s=1.0, rate_pps=rate_pps)])
    truth = Truth(unit, Plan.model_validate({"montage": {"reference": REFERENCE}, "trial": [trial]}))
    unit_uv = float(np.mean([abs(truth.steady_uv("train", "ffr", side)) for side in (IPSI, CONTRA)]))
    if not unit_uv:
        raise InputError(f"this head has no eFFR at {rate_pps:g} pps; use a rate below 800 pps")
    return replace(head, responses=replace(head.responses, abr_uv=amplitude_uv / unit_uv))
