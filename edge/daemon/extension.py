"""How a part of the daemon adds control ops, follows the samples and publishes.

Everything is called from the thread that takes samples, and must return promptly. `Op` names the exceptions.
"""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from pydantic import BaseModel

from edge.engine.results.averages import Average
from protocol.plan import Plan
from protocol.results import Results
from protocol.results.events import Event
from protocol.wire.block import Block, Stream
from protocol.wire.messages import Request

TICK_S = 0.02  # well inside a stimulator's lease, and rare beside the blocks


@dataclass(frozen=True, slots=True)
class Later:
    """A handler's result that isn't there yet. `poll` is called on the sample thread until it gives one."""

    poll: Callable[[], BaseModel | None]


@dataclass(frozen=True, slots=True)
class Op:
    """A control op. Its handler takes the validated request, and refuses by raising InputError.

    A handler that is a coroutine runs on the control thread instead, where it may wait.
    """

    request: type[Request]
    handler: Callable[[Any], BaseModel | dict[str, Any] | Later | Awaitable[Any]]
    reads_only: bool = False
    """Replies to such ops are remembered apart, so that polling can't crowd out those that matter."""
    at_once: Callable[[], None] | None = None
    """Called on the control thread as soon as the request is read, whatever else it holds. The handler
    is then given None, and no reply is remembered."""


class Host(Protocol):
    """What the daemon offers an extension."""

    @property
    def state_dir(self) -> Path:
        """Where files that outlive the daemon belong."""

    @property
    def run_id(self) -> str | None:
        """The current run."""

    @property
    def next_sample(self) -> int | None:
        """The index after the last sample processed."""

    @property
    def epochs(self) -> int:
        """How many the current run has finished."""

    def check_feasible(self, plan: Plan, stream: Stream) -> None:
        """Raises InputError if the engine couldn't analyse this plan's pulses on this stream."""

    def start_run(self, plan: Plan, *, label: str = "", record: bool | None = None) -> str:
        """Begin a stored run, as op `start` does, and return its id."""

    def snapshot(self) -> Results:
        """The current run's results so far."""

    def averages(self) -> list[Average]:
        """The current run's, before their artifact is removed."""

    def stop_run(self) -> Results:
        """End the current run."""

    def publish(self, topic: str, body: BaseModel) -> None:
        """Publish a message. Each topic's latest is kept for late subscribers."""

    def warn(self, code: str, message: str) -> None:
        """Log and publish a warning, and add it to the current run's results."""

    def announce_from_thread(self, code: str, message: str) -> None:
        """Log and publish a warning. This alone may be called from any thread."""


class Extension:
    """Override what is needed. An exception from a callback ends the daemon, after `close`."""

    def ops(self) -> dict[str, Op]:
        """The control ops that this adds, by name."""
        return {}

    def on_block(self, block: Block, events: Sequence[Event]) -> None:
        """Called for each block that was in order, with what the current run, if any, made of it."""

    def on_tick(self, now_s: float) -> None:
        """Called about every `TICK_S` with `time.monotonic()`, whether or not samples arrive.

        While blocks gather, calls may be as far apart as `limits.gather_ms`.
        """

    def on_run_end(self, run_id: str) -> None:
        """Called when a run, or its analysis, is about to end, whoever ends it."""

    def status(self) -> dict[str, Any]:
        """Fields to add to `status`, as plain data."""
        return {}

    def close(self) -> None:
        """Called first when the daemon shuts down."""
