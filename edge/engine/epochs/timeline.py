"""Turns triggers into the segments that must follow, and catches triggers that don't belong."""

from collections import Counter, deque
from dataclasses import dataclass, field

from edge.engine.epochs.epoch import EpochSums
from edge.engine.epochs.ledger import EpochLedger
from edge.engine.notices import Notices
from protocol.plan import Plan, Segment, Trial
from protocol.results import Notice
from protocol.results.warning_text import listed

_BOUNCE_S = 0.05  # a switch's contacts have settled by then
# A trigger may come this long before the previous trial's planned end without cancelling that trial. This allows for
# the offset between a trigger and its first pulse.
_EARLY_S = 0.003
# A trigger may be earlier still by this share of the previous trial's duration. That is ten times what the
# stimulator's and the amplifier's clocks can differ by.
_EARLY_SHARE = 0.003
# A pause that is longer than usual by a whole number of trials, up to this many, is put down to missing triggers.
_MOST_MISSING = 3
# The pause's extra length must lie within this many trials of a whole number, so that an ordinary break is seldom
# taken for missing triggers.
_WHOLE_TRIALS_TOLERANCE = 0.01


@dataclass(eq=False)
class TriggeredTrial:
    """One presentation of a trial."""

    number: int
    trial: Trial
    trigger_sample: int
    suspect: bool
    """Its trigger cut another trial short, so it is believed only once it has run to its end."""
    unfinished_epochs: int
    quiet_from_sample: float
    """When the previous trial ended, reckoned from the previous trial's trigger."""
    anchor: tuple[float, float] | None = None
    """The time after the trigger, and the sample, at which its last epoch was seen to begin."""
    cancelled: bool = False
    held_epochs: list[EpochSums] = field(default_factory=list)


@dataclass(eq=False)
class ExpectedEpoch:
    """One segment of a triggered trial."""

    trial: TriggeredTrial
    index: int
    start_stim_s: float
    """After the trigger."""
    segment: Segment
    searches: int = 0
    wide: bool = False
    """Whether its next search is to allow for any latency."""


class TrialTimeline:
    """The epochs that triggers have promised, in order."""

    def __init__(self, plan: Plan, sample_rate_hz: float, ledger: EpochLedger, notices: Notices) -> None:
        self._plan, self._sample_rate_hz, self._ledger, self._notices = plan, sample_rate_hz, ledger, notices
        self._trials: dict[int, Trial] = {}
        """Those of the present file, by code."""
        self._begun: set[str] = set()
        """The first segment of each trial that has occurred."""
        self.waiting: deque[ExpectedEpoch] = deque()
        self.codes: Counter[int] = Counter()
        self._trials_begun = 0
        self._latest: TriggeredTrial | None = None
        self._pauses_s: deque[float] = deque(maxlen=2)

    def restart(self, file_name: str, moved_samples: int | None, cause: str) -> None:
        """After a gap of known length, the trial's segments that are still to come stay due."""
        self._trials = {trial.trigger: trial for trial in self._plan.trials_in(file_name) if trial.trigger}
        self._pauses_s.clear()
        latest = self._latest
        if latest and (moved_samples is None or latest.suspect):
            self._cancel(latest, cause)
            latest = self._latest = None
        if latest and moved_samples is not None:
            latest.trigger_sample, latest.anchor = latest.trigger_sample - moved_samples, None
        for _ in range(len(self.waiting)):
            expected = self.waiting.popleft()
            start_sample = expected.trial.trigger_sample + expected.start_stim_s * self._sample_rate_hz
            if expected.trial is latest and start_sample > 0:
                self.waiting.append(expected)
            else:
                self._ledger.lost[expected.segment.name, cause] += 1

    def _cancel(self, trial: TriggeredTrial, cause: str) -> None:
        """Count the trial's waiting and held epochs as lost. The epocher counts those that are under way."""
        trial.cancelled = True
        names = [sums.segment for sums in trial.held_epochs if trial.unfinished_epochs]
        names += [expected.segment.name for expected in self.waiting if expected.trial is trial]
        self._ledger.lost.update((name, cause) for name in names)
        self.waiting = deque(expected for expected in self.waiting if expected.trial is not trial)
        trial.held_epochs.clear()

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
                self._cancel(latest, "doubled_trigger")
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
        self._begun.add(trial.segment[0].name)
        quiet_from_sample = (
            latest.trigger_sample + latest.trial.duration_s * self._sample_rate_hz if latest else 0
        )
        self._latest = TriggeredTrial(
            self._trials_begun, trial, sample, suspect, len(segments), quiet_from_sample
        )
        for index, (start_stim_s, segment) in enumerate(segments):
            self.waiting.append(ExpectedEpoch(self._latest, index, start_stim_s, segment))
            self._ledger.expected[segment.name] += 1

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
        unseen = [
            trial for trial in self._plan.trial if trial.trigger and trial.segment[0].name not in self._begun
        ]
        if not unseen:
            return []
        missing = listed(
            f"{trial.trigger} in {trial.file}" if trial.file else trial.trigger for trial in unseen
        )
        found = (
            "no trigger does; name their channel or annotations in rig.trigger_channel or rig.trigger_names"
        )
        if self.codes:
            found = f"the codes that do are {listed(sorted(self.codes), most=20)}"
        if any(
            code & planned == planned != code for code in self.codes for planned in self._plan.trigger_codes
        ):
            found += "; if some of their bits aren't part of the code, set rig.trigger_mask"
        return [Notice(code="trigger_not_found", message=f"trigger {missing} never occurs; {found}")]
