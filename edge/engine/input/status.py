"""Triggers and amplifier faults, from the Status word."""

import math

from edge.engine.notices import Notices
from protocol.plan import Plan
from protocol.results.events import Trigger
from protocol.triggers import status_word
from protocol.triggers.decoder import TriggerDecoder


class StatusReader:
    """Is told of each change of the word."""

    def __init__(self, plan: Plan, sample_rate_hz: float, notices: Notices) -> None:
        self._decoder = TriggerDecoder(sample_rate_hz, plan.rig.trigger_mask, plan.trigger_codes)
        self._notices = notices
        self._reports_faults = False
        self.restart()

    def restart(self) -> None:
        """Forget the word, after a break in the stream."""
        self.word = -1
        """Negative until one has been read."""
        self.faults: dict[str, str] = {}
        """What the word says is wrong, by warning code."""

    def change(self, word: int, at_sample: int, stream_sample: int) -> None:
        """Take a new word. `stream_sample` is the same moment as the source numbers it."""
        if self.word >= 0:
            self._decoder.change(at_sample, word)
        elif unseen_code := self._decoder.resume(at_sample, word):
            came = f"trigger {unseen_code} came at a break in the recording, and can't be timed"
            self._notices.add("missing_trigger", f"{came}; its trial is lost", "break")
        self.word = word
        while self._decoder.missed_codes:
            came = f"trigger {self._decoder.missed_codes.pop()} seems to have come while other lines weren't idle"
            mend = "if those are buttons, leave them out of rig.trigger_mask"
            self._notices.add("trigger_bits", f"{came}, and its trial is lost; {mend}")
        # Sources that send only trigger lines leave these bits clear, which would read as CMS out of range.
        self._reports_faults |= bool(word & status_word.AMPLIFIER_BITS)
        faults = dict(status_word.faults(word)) if self._reports_faults else {}
        for code in sorted(faults.keys() - self.faults.keys()):
            effect = "epochs are discarded while that lasts"
            self._notices.add(code, f"{faults[code]} at sample {stream_sample}; {effect}")
        self.faults = faults

    def due_sample(self) -> float:
        """When the trigger lines will have settled, if they are changing."""
        return math.inf if self.word < 0 else self._decoder.due_sample or math.inf

    def trigger(self, at_sample: int) -> Trigger | None:
        """The trigger whose lines have settled by now, once."""
        return None if self.word < 0 else self._decoder.settled(at_sample)
