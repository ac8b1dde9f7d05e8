"""Long work in short steps, so that no one block bears much of it.

Only code that schedules work pauses, and it does so between whole calls. The mathematics is in plain functions.
"""

from collections import deque
from collections.abc import Generator
from typing import TypeVar

_Result = TypeVar("_Result")
Steps = Generator[None, None, _Result]
"""Work that pauses with a bare `yield` between calls of up to about 30 ms, and returns its result."""


def all_at_once(steps: Steps[_Result]) -> _Result:
    """Do the work without its pauses."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            result: _Result = end.value
            return result


class Jobs:
    """Jobs that are done in order, a step at a time."""

    def __init__(self) -> None:
        self._jobs: deque[Steps[None]] = deque()
        self._steps_ahead = 0

    def add(self, job: Steps[None]) -> None:
        """Queue a job."""
        self._jobs.append(job)

    def step(self) -> bool:
        """Work up to the next pause. False if there was none, and all is done."""
        if self._steps_ahead:
            self._steps_ahead -= 1
            return True
        return self._work_to_next_pause()

    def work_ahead(self) -> None:
        """Do every job now. `step` then idles for as long as they would have taken, so nothing else moves."""
        while self._work_to_next_pause():
            self._steps_ahead += 1

    def _work_to_next_pause(self) -> bool:
        while self._jobs:
            if next(self._jobs[0], "ended") is None:
                return True
            self._jobs.popleft()
        return False
