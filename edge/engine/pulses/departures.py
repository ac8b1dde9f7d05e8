"""The warnings that say where a recording's pulses depart from the plan, and what to do about it."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from edge.engine.input.mains import MAINS_HZ
from edge.engine.notices import Notices
from edge.engine.pulses.search import FoundTrain
from edge.engine.pulses.timing import FEWEST_FOR_A_RATE, SAMPLES_TO_TRACK
from protocol.plan import Segment, window_ms
from protocol.plan.implants import Implants
from protocol.plan.rig import LONGEST_LATENCY_MS
from protocol.wire.block import Stream

_MAINS_TOLERANCE = 0.005  # The mains stays within this share of its nominal frequency.
# A rectifier's hum is a train of sharp edges too, at the mains rate or at twice that rate.
_RECTIFIER_HARMONICS = (1, 2)
_HUM_HARMONICS = range(1, 11)  # Hum's strong harmonics end at about the tenth.

Unseen = Literal["rate_too_low", "pulses_not_found", "uneven_pulses"]
"""Why pulses that the plan has can't be followed."""


class Departures:
    """Words each finding of the search as a warning."""

    def __init__(self, stream: Stream, notices: Notices, implants: Implants | None) -> None:
        self._implants = implants
        self._low_passes = [each for each in stream.filters if each.low_pass_hz]
        self._sample_rate_hz, self._notices = stream.sample_rate_hz, notices

    def hint(self, segment: Segment) -> str:
        """What may have hidden a segment's pulses that weren't found."""
        if self._low_passes:
            return (
                f"the recording has been through {self._low_passes[0]}, which blunts them; give it unfiltered"
            )
        return self._mend(segment, "check the coil and rate_pps")

    def unseen(self, segment: Segment, cause: Unseen) -> None:
        """The plan has pulses, and they can't be followed."""
        name, needed_hz = repr(segment.name), SAMPLES_TO_TRACK * (segment.played_rate_pps or 0)
        effect = "it is measured on the plan's timing without artifact removal"
        sound = ", or leave rate_pps out for a sound" * (not self._low_passes and not self._implants)
        messages = {
            "rate_too_low": f"{self._sample_rate_hz:g} Hz is too low to follow or remove the pulses of segment {name}; "
            f"record above {needed_hz:.0f} Hz",
            "pulses_not_found": f"no pulses were found at the start of segment {name}, so until they are, {effect}; "
            f"{self.hint(segment)}{sound}",
            "uneven_pulses": f"the intervals between the pulses of segment {name} are jittered, so {effect}; "
            "such pulses are followed only where abr is the one measure",
        }
        self._notices.once(cause, messages[cause], "" if cause == "rate_too_low" else segment.name)

    def unplanned(self, segment: Segment, train: FoundTrain) -> bool:
        """Whether what was found in a sound or a silence is pulses, which is then said."""
        is_hum = self._keeps_pace_with_mains(train, _RECTIFIER_HARMONICS)
        is_train = train.regular and train.shows_a_rate and len(train.centres_samples) > FEWEST_FOR_A_RATE
        if window_ms(segment):
            found = "an edge as sharp as a pulse's follows its trigger; add the rate, or shield the earphone"
        elif (
            is_train and not is_hum and segment.source != "processor"
        ):  # a fast amplifier shows a processor's pulses
            found = f"{self._rate_found(train)}; {self._mend(segment, 'add the rate')}"
        else:
            return False
        message = f"segment {segment.name!r} has no rate_pps, but {found}"
        self._notices.once("rate_mismatch", message, segment.name)
        return True

    def other_rate(self, segment: Segment, train: FoundTrain) -> None:
        """The pulses come at a rate that the plan doesn't have."""
        planned = f"segment {segment.name!r} plans {segment.played_rate_pps:g} pps"
        found, mend = self._rate_found(train), self._mend(segment, "correct rate_pps")
        self._notices.once("rate_mismatch", f"{planned}, but {found}; {mend}", segment.name)

    def drifting(self, segment: Segment, period_samples: float) -> None:
        """The pulses come at nearly the plan's rate, and the difference has added up."""
        rate_pps = self._sample_rate_hz / period_samples
        runs = f"the pulses of segment {segment.name!r} come at {rate_pps:.6g} pps, not {segment.played_rate_pps:g}"
        effect = "they are followed, but the later segments of a trial may not start where they are taken to"
        self._notices.once("rate_drift", f"{runs}: {effect}; correct rate_pps and duration_s", segment.name)

    def other_start(self, segment: Segment, code: str, what: str) -> None:
        """The first pulse isn't where the trigger puts it."""
        self._notices.once(code, f"the pulses of segment {segment.name!r} {what}", segment.name)

    def latency(self, segment: Segment, latency_ms: float, is_first: bool) -> None:
        """A trial starts this long after its trigger. If it isn't the first to be seen, another had another latency."""
        start = f"start {abs(latency_ms):.1f} ms {'after' if latency_ms > 0 else 'before'} their trigger"
        if is_first:
            allowed_ms = min(max(latency_ms, -LONGEST_LATENCY_MS), LONGEST_LATENCY_MS)
            mend = f"set rig.trigger_latency_ms = {allowed_ms:.1f}"
            self._notices.add(
                "trigger_offset", f"the pulses {start}, which is allowed for from here on; {mend}"
            )
        else:
            varies = f"the triggers' latency varies: the pulses of segment {segment.name!r} {start}"
            mend = (
                "each trial's own is followed, at the cost of some epochs; leave rig.trigger_latency_ms out"
            )
            self._notices.add("trigger_offset", f"{varies}; {mend}", f"latency of {segment.name}")

    def lost(self, segment: Segment) -> None:
        """An epoch's pulses weren't where they should be."""
        lost = f"lost the pulses of segment {segment.name!r} and discarded the epoch"
        mend = "check the coil; or duration_s and rig.trigger_latency_ms, if this recurs"
        self._notices.add("lock_lost", f"{lost}; {self._mend(segment, mend)}", segment.name)

    def _mend(self, segment: Segment, usual: str) -> str:
        """An implant that runs by itself is the likeliest reason that a segment's own pulses aren't found."""
        if self._implants and self._implants.runs_beside(segment.implant):
            return f"the implant that stays on may be the cause, so switch it off, or else {usual}"
        return usual

    def _rate_found(self, train: FoundTrain) -> str:
        """Faint pulses at a multiple of the mains can't be told from strong hum, so the words allow for both."""
        found = f"{self._sample_rate_hz / train.period_samples:.1f} pps were found"
        if not train.unmistakable and self._keeps_pace_with_mains(train, _HUM_HARMONICS):
            return f"{found} (or a strong harmonic of the mains, which looks the same)"
        return found

    def _keeps_pace_with_mains(self, train: FoundTrain, harmonics: Sequence[int]) -> bool:
        # The train's length is known to about one sample, which limits how well its rate is known.
        tolerance = _MAINS_TOLERANCE + 1 / max(1.0, float(np.ptp(train.centres_samples)))
        rate_pps = self._sample_rate_hz / train.period_samples
        return bool((np.abs(rate_pps / np.outer(harmonics, MAINS_HZ) - 1) <= tolerance).any())
