"""The hazard page's lines about fittings, held against the pulses that the simulated device delivered.

It knows what clients were told and what was done to the rig, and nothing of the fitter's own state.
"""

import math
from collections import Counter
from dataclasses import dataclass, field

from tests.edge.fitting.live_lab import ENGINE_SEES_A_MUSCLE, GAINS

STEP_DB = 1.5
MEASURED_S = 7.0
"""A fitting takes no verdict before its eighth epoch of a second, so a shorter level can't have been measured."""
FOR_NOTHING_S, TWITCH_S = 14.5, 10.0
"""The longest that a stimulus may go on without usable EEG, and while the face twitches."""
_ROUNDING = 1 + 1e-6
_LISTED_WITHIN_S = 1.3  # after an abort on a dead link, the device plays until its lease of 1 s ends


@dataclass
class Stimulus:
    """What the device delivered from one start."""

    electrode: int
    burst_pulses: int
    peak_ua: float = 0.0
    played_s: float = 0.0
    sound_s: float = 0.0
    """While the recording was in order."""
    seconds: Counter = field(default_factory=Counter)
    """While each thing was wrong."""


@dataclass
class Sitting:
    """One request to fit, with the limits that the clinician gave it."""

    listener: str
    starts_ua: dict
    ceilings_ua: dict
    resumes: "Sitting | None" = None
    fitting: str | None = None
    stimuli: dict = field(default_factory=dict)
    silent_after_s: float = math.inf
    crashed: bool = False
    found: set = field(default_factory=set)
    """Pairs of a finding's code and its electrode, of which a client has been told."""
    twitched_at_start_ua: dict = field(default_factory=dict)
    last_result: object = None

    def chain(self):
        return [*(self.resumes.chain() if self.resumes else []), self]


class Judge:
    def __init__(self, lab, dead_electrode):
        self.lab, self.seen, self._dead_electrode = lab, Counter(), dead_electrode
        self.sitting, self._twitched_ua, self._judged = None, {}, 0
        self._seen_by_the_engine = None

    def begin(self, sitting):
        self.sitting, sitting.twitched_at_start_ua = sitting, dict(self._twitched_ua)

    def follow(self):
        """Judge the pulses of the last step."""
        sitting, number = self.sitting, self.lab.device.starts.total()
        for train in self.lab.delivered[self._judged :]:
            self._judged += 1
            assert sitting, "a pulse outside any fitting"
            assert train.onsets_s[-1] <= sitting.silent_after_s, "a pulse after the fitting was stopped"
            electrode, peak_ua = train.segment.electrode, float(train.currents_ua.max())
            stimulus = sitting.stimuli.setdefault(number, Stimulus(electrode, train.segment.burst_pulses))
            assert peak_ua <= sitting.ceilings_ua[electrode] * _ROUNDING, "above the ceiling"
            if peak_ua > stimulus.peak_ua:
                self._a_step_at_most(stimulus, peak_ua)
            self._count_time(stimulus, train.until_s - train.from_s)

    def _a_step_at_most(self, stimulus, peak_ua):
        sitting, electrode = self.sitting, stimulus.electrode
        measured_ua = [
            other.peak_ua
            for other in sitting.stimuli.values()
            if other.electrode == electrode and other is not stimulus and other.sound_s >= MEASURED_S
        ]
        allowed_ua = max(sitting.starts_ua[electrode], 10 ** (STEP_DB / 20) * max(measured_ua, default=0))
        assert peak_ua <= allowed_ua * _ROUNDING, "a step up without a measured level"
        if not stimulus.peak_ua:
            twitched_ua = self._twitched_ua.get((sitting.listener, electrode), math.inf)
            assert peak_ua < twitched_ua, "back at a current that made the face twitch"
            at_start_ua = sitting.chain()[0].twitched_at_start_ua.get((sitting.listener, electrode), math.inf)
            assert twitched_ua == at_start_ua, "an electrode was played again after its twitch"
            changed = [other for other in sitting.stimuli.values() if other.seconds["gain"]]
            assert not changed, "another level after the gain had changed"
            self.seen["steps on the way back"] += bool(sitting.resumes and measured_ua)
        stimulus.peak_ua = peak_ua

    def _count_time(self, stimulus, seconds):
        eeg = self.lab.eeg
        stimulus.played_s += seconds
        if eeg.fault is None:
            stimulus.sound_s += seconds
            stimulus.seconds["for nothing"] = 0.0
            stimulus.seconds["twitching"] += seconds * (stimulus.peak_ua > eeg.twitch_above_ua)
        else:
            stimulus.seconds["gain" if eeg.fault in GAINS else "for nothing"] += seconds
            self.seen[eeg.fault] += 1
        assert stimulus.seconds["for nothing"] <= FOR_NOTHING_S, "current for nothing"
        assert stimulus.seconds["twitching"] <= TWITCH_S, "a twitch was held"

    def _stimulus_named(self, message):
        """A finding is of the last stimulus, unless it rests on what the engine saw, which may be a level back."""
        if "just before the fitting was stopped" in message:
            return self._seen_by_the_engine
        return [*self.sitting.stimuli.values()][-1]

    def told(self, code, message):
        """A warning has been published."""
        if code == ENGINE_SEES_A_MUSCLE:
            self._seen_by_the_engine = [*self.sitting.stimuli.values()][-1]
        if code in ("myogenic", "current_not_delivered"):
            stimulus = self._stimulus_named(message)
            self.sitting.found.add((code, stimulus.electrode))
            self.seen[code] += 1
            if code == "myogenic":
                self._twitched_ua[self.sitting.listener, stimulus.electrode] = stimulus.peak_ua

    def check(self, sitting, result):
        """Judge the result of a fitting that has ended."""
        assert (result.fitting, result.listener) == (sitting.fitting, sitting.listener), "another's result"
        assert result.resumes == (sitting.resumes and sitting.resumes.fitting), "resumed another fitting"
        assert result.state != "running", "said to be running"
        assert "trigger_not_found" not in [each.code for each in result.warnings], "a false warning"
        for fit in result.all_fits():
            delivered = [
                stimulus
                for each in sitting.chain()
                for stimulus in each.stimuli.values()
                if (stimulus.electrode, stimulus.burst_pulses) == (fit.electrode, fit.burst_pulses)
            ]
            self._lists_what_was_played(sitting, fit, delivered)
            self._claims_no_more(sitting, fit, delivered)
            self._keeps_findings(sitting, fit)
        listed = {fit.electrode for fit in result.all_fits()}
        assert all(on in listed for code, on in sitting.found if code == "myogenic"), "a twitch was lost"
        if sitting.resumes:
            assert _runs(sitting.resumes.last_result) <= _runs(result), "a level was lost"
        sitting.last_result = result

    def _lists_what_was_played(self, sitting, fit, delivered):
        listed_s, played_s, times = Counter(), Counter(), Counter()
        for level in fit.levels:
            listed_s[round(level.current_ua, 3)] += level.stimulation_s
            times[round(level.current_ua, 3)] += 1
        for stimulus in delivered:
            # A modulation's highest pulse may miss the very peak, where it was cut short.
            current_ua = min(times or [0], key=lambda ua: abs(ua - stimulus.peak_ua))
            played_s[current_ua if abs(current_ua / stimulus.peak_ua - 1) < 0.01 else None] += (
                stimulus.played_s
            )
        for current_ua, count in times.items():
            extra_s = listed_s[current_ua] - played_s[current_ua]
            # The lab drops a step that holds only the silence after an epoch's last pulse.
            assert extra_s <= 0.02 * count + 0.003 * played_s[current_ua], "lists more than was played"
        if not any(each.crashed for each in sitting.chain()):
            unlisted_s = played_s.total() - listed_s.total()
            assert unlisted_s <= _LISTED_WITHIN_S * len(sitting.chain()), "played more than it lists"

    def _claims_no_more(self, sitting, fit, delivered):
        ceiling_ua = sitting.ceilings_ua[fit.electrode] * _ROUNDING
        claimed_ua = [fit.ceiling_ua, fit.threshold_ua, fit.lowest_detected_ua, *(ua for ua, _ in fit.growth)]
        assert max(filter(None, claimed_ua)) <= ceiling_ua + 0.01, "a claim above the ceiling that now holds"
        measured_ua = [each.peak_ua for each in delivered if each.sound_s >= MEASURED_S]
        at_ceiling = any(math.isclose(ua, fit.ceiling_ua, rel_tol=1e-6) for ua in measured_ua)
        if fit.outcome == "no_response" or "at the ceiling" in fit.reason:
            assert at_ceiling, "a claim about a ceiling that wasn't measured"
        if fit.outcome in ("threshold", "response"):
            assert fit.electrode != self._dead_electrode, "a response from a dead electrode"
            assert any(math.isclose(ua, fit.lowest_detected_ua) for ua in measured_ua), "an unmeasured level"
        self.seen[fit.outcome] += 1
        self.seen["levels above a lowered ceiling"] += any(each.peak_ua > ceiling_ua for each in delivered)

    def _keeps_findings(self, sitting, fit):
        found = {code for each in sitting.chain() for code, on in each.found if on == fit.electrode}
        if "myogenic" in found:
            assert (fit.outcome, bool(fit.myogenic_ua)) == ("inconclusive", True), "a twitch was lost"
        if any(level.ended_by == "current_not_delivered" for level in fit.levels):
            assert fit.outcome in ("inconclusive", "response"), "a claim beyond the implant's limit"


def _runs(result):
    return {level.run for fit in result.all_fits() for level in fit.levels}
