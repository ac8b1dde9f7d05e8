"""Turns triggers into the segments that must follow, and catches triggers that don't belong."""

from collections import Counter, deque
from dataclasses import dataclass, field

from edge.engine.epochs.epoch import EpochSums
from edge.engine.notices import Notices
from protocol.plan import Plan, Segment, Trial
from protocol.results import Notice
from protocol.warning_text import listed

_BOUNCE_S = 0.05  # a switch's contacts have settled by then
# A trigger may be this early: the first pulse's offset from it, and ten times what two clocks can differ by.
_EARLY_S, _EARLY_SHARE = 0.003, 0.003
# A pause is put down to missing triggers if it is up to this many trials longer than usual, within this share of one.
_MOST_MISSING, _WHOLE_TRIALS_TOLERANCE = 3, 0.01


@dataclass(eq=False)
class TriggeredTrial:
    """One presentation of a trial."""

    number: int
    trial: Trial
    trigger_sample: int
    suspect: bool
    """Its trigger cut another trial short, so it is believed only once it has run to its end."""
    unfinished_epochs: int
    cancelled: bool = False
    held_epochs: list[EpochSums] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class ExpectedEpoch:
    """One segment of a triggered trial."""

    trial: TriggeredTrial
    index: int
    start_stim_s: float
    """After the trigger."""
    segment: Segment


class TrialTimeline:
    """The epochs that triggers have promised, in order."""

    def __init__(self, plan: Plan, sample_rate_hz: float, notices: Notices) -> None:
        self._trials = {trial.trigger: trial for trial in plan.trial if trial.trigger}
        self._sample_rate_hz, self._notices = sample_rate_hz, notices
        self.waiting: deque[ExpectedEpoch] = deque()
        self.codes: Counter[int] = Counter()
        self._trials_begun = 0
        self._latest: TriggeredTrial | None = None
        self._pauses_s: deque[float] = deque(maxlen=2)

    def restart(self, moved_samples: int | None) -> None:
        """After a gap of known length, the trial's segments that are still to come stay due."""
        latest, waiting = self._latest, list(self.waiting)
        self.waiting.clear()
        self._pauses_s.clear()
        if moved_samples is None or latest is None or latest.suspect:
            self._latest = None
            return
        latest.trigger_sample -= moved_samples
        self.waiting.extend(
            expected
            for expected in waiting
            if expected.trial is latest
            and latest.trigger_sample + expected.start_stim_s * self._sample_rate_hz > 0
        )

    def trigger(self, sample: int, code: int) -> None:
        """Take a trigger, at a sample of the ring."""
        self.codes[code] += 1
        trial, latest, suspect = self._trials.get(code), self._latest, False
        if trial is None:
            return
        if latest:
            since_s, duration_s = (
                (sample - latest.trigger_sample) / self._sample_rate_hz,
                latest.trial.duration_s,
            )
            if trial is latest.trial and since_s < min(_BOUNCE_S, duration_s / 2):
                self._notices.add(
                    "doubled_trigger", f"trigger {code} came twice at once; the second is ignored"
                )
                return
            suspect = since_s < duration_s * (1 - _EARLY_SHARE) - _EARLY_S - 2 / self._sample_rate_hz
            if suspect:
                latest.cancelled = True
                self._pauses_s.clear()
                self._notices.add(
                    "doubled_trigger",
                    f"trigger {code} came {since_s:.3f} s into a trial of {duration_s:g} s, whose unfinished "
                    "epochs are discarded; if this recurs, check duration_s",
                )
            else:
                self._check_pause(since_s - duration_s)
        segments = list(trial.timeline())
        self._trials_begun += 1
        self._latest = TriggeredTrial(self._trials_begun, trial, sample, suspect, len(segments))
        for index, (start_stim_s, segment) in enumerate(segments):
            self.waiting.append(ExpectedEpoch(self._latest, index, start_stim_s, segment))

    def _check_pause(self, pause_s: float) -> None:
        """On a rig that keeps an even pace, a pause of whole trials means that triggers went missing."""
        if len(self._pauses_s) == 2 and abs(self._pauses_s[0] - self._pauses_s[1]) < _EARLY_S:
            usual_s = self._pauses_s[1]
            for trial in self._trials.values():
                missed = (pause_s - usual_s) / (trial.duration_s + usual_s)
                if (
                    1 <= round(missed) <= _MOST_MISSING
                    and abs(missed - round(missed)) < _WHOLE_TRIALS_TOLERANCE
                ):
                    self._notices.add(
                        "missing_trigger", "a trigger is missing from an even series; its trial is lost"
                    )
                    return
        self._pauses_s.append(pause_s)

    def unseen(self) -> list[Notice]:
        """A warning for the plan's codes that haven't occurred."""
        missing = [code for code in self._trials if code not in self.codes]
        if not missing:
            return []
        found = (
            f"the codes that do are {listed(sorted(self.codes), most=20)}"
            if self.codes
            else "no trigger does"
        )
        return [Notice(code="trigger_not_found", message=f"trigger {listed(missing)} never occurs; {found}")]
