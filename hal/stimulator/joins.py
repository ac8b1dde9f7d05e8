"""Where one table's last pulse meets the next table's first. The nerve knows nothing of segments or trials."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from protocol.adapter import Program, PulseTable


@dataclass(frozen=True)
class Join:
    """Two tables with pulses that follow each other, with any silence between them."""

    before: PulseTable
    after: PulseTable
    ticks: int
    """From the start of the one to the start of the other."""

    @property
    def pulse_ticks(self) -> int:
        """From the onset of the last pulse to the onset of the first."""
        return self.ticks + self.after.onset_ticks[0] - self.before.onset_ticks[-1]

    @property
    def burst_ticks(self) -> int:
        """The same, from the first pulse of the last burst."""
        last_lead_ticks = self.before.onset_ticks[:: self.before.burst_pulses][-1]
        return self.ticks + self.after.onset_ticks[0] - last_lead_ticks


def joins(program: Program) -> list[Join]:
    """Every kind of join that the program has: within a trial, between its repeats, between trials and epochs."""
    pulsed = [(start, table) for start, table in _sequence(program) if table.onset_ticks]
    return [Join(before, after, later - start) for (start, before), (later, after) in pairwise(pulsed)]


def _sequence(program: Program) -> Iterator[tuple[int, PulseTable]]:
    """Each table with its start. Two repeats and two epochs hold every join that more of them would."""
    start_ticks = 0
    for trial in program.trials * min(program.epochs, 2):
        for table in trial.tables * min(trial.repeat, 2):
            yield start_ticks, table
            start_ticks += table.duration_ticks
        start_ticks += program.pause_ticks
