"""What became of every epoch that a trigger promised, so that none is lost without a count and a cause."""

from collections import Counter

from protocol.plan import Plan
from protocol.results import EpochCount, Notice
from protocol.results.warning_text import listed

UNFINISHED = "unfinished"


class EpochLedger:
    """Each count is by segment."""

    def __init__(self, plan: Plan) -> None:
        self._segments = [segment.name for segment in plan.segments]
        self.expected: Counter[str] = Counter()
        self.analysed: Counter[str] = Counter()
        self.lost: Counter[tuple[str, str]] = Counter()
        """And by the code of the warning that says why."""

    def counts(self) -> list[EpochCount]:
        """In the plan's order."""
        counts = []
        for name in self._segments:
            lost = {cause: count for (segment, cause), count in self.lost.items() if segment == name}
            if unfinished := self.expected[name] - self.analysed[name] - sum(lost.values()):
                lost[UNFINISHED] = unfinished
            counts.append(
                EpochCount(
                    segment=name, expected=self.expected[name], analysed=self.analysed[name], lost=lost
                )
            )
        return counts

    def notices(self) -> list[Notice]:
        """One warning for all that were lost."""
        if not self.lost:
            return []
        causes: Counter[str] = Counter()
        for (_, cause), count in self.lost.items():
            causes[cause] += count
        why = listed(f"{count} to {cause}" for cause, count in causes.most_common())
        return [
            Notice(
                code="epochs_lost",
                message=f"{causes.total()} of {self.expected.total()} epochs were lost: {why}",
            )
        ]
