"""Runs the engine over a stored run's raw samples."""

import math
from collections.abc import Callable
from pathlib import Path

from edge.storage.order import new_run_id
from edge.storage.stored_run import StoredRun
from edge.storage.writer import RunWriter, Warn, new_run_file
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.results import Notice, Results
from protocol.wire.block import Block


class Reanalysis:
    """With the run's own plan it gives the live results, or says why not. The original is never changed."""

    def __init__(self, original: StoredRun, plan: Plan | None, memory_mb: float = math.inf) -> None:
        self.id = new_run_id()
        if original.running:
            raise InputError(f"run {original.id} is still going; stop it first", "run_active")
        self._stored, self._plan, self._memory_mb = original, plan or original.plan, memory_mb
        original.require_samples()
        self.writer: RunWriter | None = None

    def keep(self, state_dir: Path, warn: Warn) -> None:
        """Store the outcome as a run of its own."""
        source = self._stored.id
        file = new_run_file(self.id, self._plan, f"re-analysis of {source}", {"reanalysis_of": source})
        writer = RunWriter(state_dir, file, warn)
        if not writer.wait_until_open():
            writer.abandon()
            raise InputError(
                f"can't store the re-analysis in {state_dir}: {writer.failure}", "storage_failed"
            )
        self.writer = writer

    def run(self, done: Callable[[float], object] = lambda _: None) -> Results:
        """The results, once they are stored. `done` is told the seconds of signal after each piece."""
        # Loading the kernels takes seconds, which a refusal needn't wait for.
        from edge.daemon.run import Run
        from edge.engine import Continuity

        run = Run(self.id, self._plan, self._memory_mb, self.writer, signal=False)
        continuity = Continuity()
        for loss in self._stored.raw_losses(pause=lambda: done(0.0)):
            run.warn(loss)
        try:
            for given in self._stored.inputs():
                if isinstance(given, Block):
                    for event in run.push(given, continuity.check(given)):
                        if isinstance(event, Notice):
                            run.log(event)
                else:
                    run.warn(given)
                done(run.duration_s)
        except InputError as error:
            run.warn(Notice(code="reanalysis_cut_short", message=f"after {run.duration_s:.1f} s: {error}"))
        results = run.finish()
        if self.writer is None:
            return results
        self.writer.wait(None)
        return self.writer.with_troubles(results)
