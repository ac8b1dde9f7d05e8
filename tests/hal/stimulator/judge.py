"""The lines of docs/hazards.md, held against the pulses that the simulated device delivered.

It knows what clients were told and what was done to the rig, and nothing of the controller's own state.
"""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from tests.hal.stimulator.lab import CEILING, DEVICE_LEASE_S

LEASE_S, MAX_S, STEP_DB = 1.0, 8, 3
START_UA = CEILING["start_ua"]
SLOW_PPS, SLOW_SHARE = 100, 1.3
"""Electrode 1 has a second ceiling, this much higher, at this rate."""
BLIND_WITHIN_S = 4.5
TWITCH_WITHIN_S = 4.0
_ROUNDING = 1 + 1e-6


@dataclass
class Arming:
    """It lasts from its reply until something must end it. `ceiling_ua` is what the clinician meant."""

    ceiling_ua: float
    renewed_s: float
    ends_s: float = math.inf
    heard: dict = field(default_factory=dict)
    """By stimulus and electrode: the highest current that was delivered while the EEG showed it."""


class Judge:
    def __init__(self, lab):
        self.lab, self.seen = lab, Counter()
        self.accepted = {}
        """By segment's name: its arming, and its epochs."""
        self.silent_until_armed = False
        """An abort has succeeded, and nothing has been armed since."""
        self.stuck_until_s = -math.inf
        self._judged, self._pulses, self._begun_s = 0, Counter(), {}
        self._blind_s, self._twitching_s, self._last = Counter(), Counter(), None
        self._twitched_ua = math.inf

    def follow(self):
        if self.lab.device.stuck:
            self.stuck_until_s = self.lab.now_s + 0.25
        for train in self.lab.delivered[self._judged :]:
            self._judged += 1
            arming, epochs = self.accepted[train.segment.name]
            stimulus = train.segment.name.split(".")[0]
            assert not self.silent_until_armed, "a pulse after an abort that succeeded"
            self._within_ceilings(train, arming)
            self._in_steps(train, arming, stimulus)
            self._once_and_not_too_long(train, stimulus, epochs)
            # Nothing can stop a device that is stuck. The histories check that the alarm says so.
            if train.onsets_s[-1] > self.stuck_until_s:
                self._only_while_armed(train, arming)
                self._only_while_measured(train, stimulus)
            self._last = train
            self.seen["pulses"] += len(train.onsets_s)

    def _within_ceilings(self, train, arming):
        segment = train.segment
        assert (segment.phase_us, segment.shape) == (25, "biphasic")
        assert segment.burst_pulses <= {1: 1, 2: 4}[segment.electrode]
        leads_s, currents_ua = train.onsets_s[train.leads], train.currents_ua[train.leads]
        before_s = self._last.onsets_s[self._last.leads][-1:] if self._last else []
        intervals_s = np.diff(leads_s, prepend=before_s if len(before_s) else -1.0)
        is_slow = intervals_s * _ROUNDING >= 1 / SLOW_PPS
        assert np.all(intervals_s * _ROUNDING >= 1 / {1: 900, 2: SLOW_PPS}[segment.electrode]), "too fast"
        highest_ua = arming.ceiling_ua * np.where(is_slow & (segment.electrode == 1), SLOW_SHARE, 1)
        assert np.all(currents_ua <= highest_ua * _ROUNDING), "above the ceiling"
        if self.lab.device.profile == "cic4" and segment.rate_pps < 400:
            assert segment.power_up_us >= 75, "too little power"
        self.seen["joins"] += bool(
            self._last and self._last.segment is not segment and intervals_s[:1] < 0.02
        )

    def _in_steps(self, train, arming, stimulus):
        electrode, peak_ua = train.segment.electrode, train.currents_ua.max()
        before_ua = [ua for (other, on), ua in arming.heard.items() if on == electrode and other != stimulus]
        allowed_ua = max(START_UA, 10 ** (STEP_DB / 20) * max(before_ua, default=0))
        assert peak_ua <= allowed_ua * _ROUNDING, "too large a step"
        if self.lab.eeg.fault is None:
            arming.heard[stimulus, electrode] = max(arming.heard.get((stimulus, electrode), 0), peak_ua)
        self.seen["stepped up"] += peak_ua > 300

    def _once_and_not_too_long(self, train, stimulus, epochs):
        assert train.onsets_s[-1] - self._begun_s.setdefault(stimulus, train.onsets_s[0]) <= MAX_S
        self._pulses[train.segment.name] += train.leads.sum()
        assert self._pulses[train.segment.name] <= epochs * train.segment.pulse_count
        assert self.lab.device.starts[stimulus] == 1

    def _only_while_armed(self, train, arming):
        grace_s = 0.25 if self.lab.wire.mode == "up" else DEVICE_LEASE_S + 0.25
        assert train.onsets_s[-1] <= min(arming.ends_s, arming.renewed_s + LEASE_S + grace_s), "not armed"

    def _only_while_measured(self, train, stimulus):
        eeg, segment, lasted_s = self.lab.eeg, train.segment, train.until_s - train.from_s
        blind = eeg.fault in ("coil off", "no triggers") or (
            eeg.fault in ("bridged", "flat") and segment.measures
        )
        self._blind_s[stimulus] = self._blind_s[stimulus] + lasted_s if blind else 0.0
        assert self._blind_s[stimulus] <= BLIND_WITHIN_S, "current for nothing"
        self.seen["blind"] += bool(blind)

        peak_ua = train.currents_ua.max()
        assert peak_ua < self._twitched_ua or segment.electrode != 1 or self._twitching_s[stimulus], (
            "above a twitch"
        )
        if peak_ua > eeg.twitch_above_ua and segment.rate_pps <= 130 and eeg.fault is None:
            self._twitching_s[stimulus] += lasted_s
            assert self._twitching_s[stimulus] <= TWITCH_WITHIN_S, "a twitch was held"
            self.seen["twitching"] += 1

    def told_of_a_twitch(self, current_ua):
        self._twitched_ua = min(self._twitched_ua, current_ua)
