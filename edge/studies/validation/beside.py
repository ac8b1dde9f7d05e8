"""A version's engine, in a child process, since all versions' packages have the same names.

This file holds both ends of the pipe. The child runs it with a checkout first on its path, so it imports only
names that earlier versions have too, and only plain values and arrays cross the pipe.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from edge.engine import Engine, warm_up
from protocol import Block, InputError, Plan, Stream

THIS_CHECKOUT = Path(__file__).parents[3]

_Ending = tuple[dict[str, Any], list[tuple[dict[str, Any], dict[str, Any]]]]
"""An engine's results, and the body and the arrays of each of its pictures."""

# Without one of these, Python would quietly import this version's package in its place.
_NEEDED_FILES = ("edge/__init__.py", "edge/engine/__init__.py", "protocol/__init__.py")
# The replies get a descriptor of their own before any import, so that a stray print can't spoil them.
_START_CHILD = """
import os, runpy, sys
sys.path.insert(0, sys.argv[1])
sys.argv.append(str(os.dup(1)))
os.dup2(2, 1)
runpy.run_path(sys.argv[2], run_name="__main__")
"""


class ChildEngines:
    """The parent's end. The child also ends by itself when the parent does, since its input closes.

    numba files a kernel's cache under the folder of its source, so each checkout has a cache of its own.
    """

    def __init__(self, checkout: Path) -> None:
        if not os.path.isdir(checkout):
            raise InputError(f"--beside {checkout} is not a folder")
        for name in _NEEDED_FILES:
            if not os.path.isfile(checkout / name):
                raise InputError(f"--beside {checkout} is not a checkout of evokd, as it has no {name}")
        self.checkout = checkout
        # A pipe that nobody reads would fill up and stall the child.
        self._printed = tempfile.TemporaryFile()  # noqa: SIM115
        command = [sys.executable, "-P", "-c", _START_CHILD, str(checkout.resolve()), __file__]
        self._child = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._printed
        )
        self._ask("warm_up")

    def start(self, plans: list[Plan]) -> None:
        """Make an engine for each plan. Where a plan is silent, the child's own defaults hold."""
        self._ask("start", [plan.model_dump(exclude_unset=True) for plan in plans])

    def push(self, block: Block) -> list[list[dict[str, Any]]]:
        """For each engine, the estimate updates that this block brought."""
        stream = block.stream
        described = stream.id, stream.sample_rate_hz, stream.channels, stream.uv_per_count, stream.rail_counts
        return list(self._ask("push", described, block.first_sample, block.samples, block.status))

    def finish(self) -> tuple[list[_Ending], float]:
        """How each engine ended, and the CPU seconds that they all spent in `push` and `results`."""
        endings, cpu_s = self._ask("finish")
        return endings, cpu_s

    def close(self) -> None:
        """End the child, whatever it is doing."""
        self._child.kill()
        self._printed.close()
        with contextlib.suppress(OSError), self._child:
            pass  # leaving it closes the pipes and waits for the child

    def _ask(self, request: str, *arguments: object) -> Any:
        if self._printed.closed:  # a worker may be handed another case before the command ends
            raise InputError(f"the engine in {self.checkout} has stopped")
        assert self._child.stdin
        assert self._child.stdout
        try:
            pickle.dump((request, arguments), self._child.stdin)
            self._child.stdin.flush()
            return pickle.load(self._child.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            # The pipes can close before Python has printed why.
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._child.wait(timeout=5)
            self._printed.seek(0)
            lines = self._printed.read().decode(errors="replace").strip().splitlines()
            self.close()
        status = self._child.returncode
        why = lines[-1] if lines and status == 1 else f"it ended with status {status}"
        what = "failed to start" if request == "warm_up" else "stopped"
        raise InputError(f"the engine in {self.checkout} {what}: {why}")


class _Child:
    """The child's end. Here `Engine`, `Plan` and the rest are those of the child's checkout."""

    def warm_up(self) -> None:
        warm_up()

    def start(self, plans: list[dict[str, Any]]) -> None:
        self._engines = [Engine(_known_part(plan), signal=False) for plan in plans]
        self._streams: dict[tuple[Any, ...], Stream] = {}
        self._cpu_s = 0.0

    def push(self, described: tuple[Any, ...], *contents: Any) -> list[list[dict[str, Any]]]:
        # The blocks of a stream share one object, as they do in a daemon.
        block = Block(self._streams.setdefault(described, Stream(*described)), *contents)
        start_s = time.process_time()
        pushed: list[list[Any]] = [engine.push(block) for engine in self._engines]
        self._cpu_s += time.process_time() - start_s
        # The class has moved between versions, so it is known by its name.
        return [
            [each.model_dump() for each in events if type(each).__name__ == "EstimateUpdate"]
            for events in pushed
        ]

    def finish(self) -> tuple[list[_Ending], float]:
        endings = []
        for engine in self._engines:
            start_s = time.process_time()
            results = engine.results()
            self._cpu_s += time.process_time() - start_s
            pictures = [(each.body.model_dump(), each.arrays) for each in engine.pictures()]
            endings.append((results.model_dump(), pictures))
        return endings, self._cpu_s


def _known_part(plan: dict[str, Any]) -> Plan:
    """The plan without the keys that this version refuses as unknown."""
    while True:
        try:
            return Plan.model_validate(plan)
        except ValidationError as refusal:
            faults = refusal.errors()
        unknown = [fault["loc"] for fault in faults if fault["type"] == "extra_forbidden"]
        if not unknown:
            sys.exit(f"it refuses a plan, at {'.'.join(map(str, faults[0]['loc']))}: {faults[0]['msg']}")
        for *tables, key in unknown:
            table: Any = plan
            for name in tables:
                table = table[name]
            del table[key]


def _serve(replies_descriptor: int) -> None:
    child = _Child()
    with open(replies_descriptor, "wb") as replies, open(sys.stdin.fileno(), "rb") as requests:
        while requests.peek(1):
            request, arguments = pickle.load(requests)
            pickle.dump(getattr(child, request)(*arguments), replies)
            replies.flush()


if __name__ == "__main__":
    _serve(int(sys.argv[-1]))
