"""What a subscriber knows of the daemon. The live page and the terminal both show this."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from edge.findings import Findings
from edge.report.alerts import Alert
from edge.storage.history import History
from protocol import Publication, Results, Status
from protocol.results.events import EstimateUpdate, Template, Waveform, WithArrays
from protocol.results.signal_check import Checked, SignalCheck
from protocol.stimulation.fitting import FitResult

TOPICS = ("estimate", "waveform", "template", "status", "check", "fitting")
STALE_S = 3.5  # three missed statuses
_LONGEST_EPOCH_S = 30.0  # well over any example plan's, so a longer wait means that the stimulus has stopped

Phase = Literal[
    "waiting", "daemon_silent", "ended", "rig_silent", "no_run", "not_analysed", "no_epochs", "live"
]
"""Where several hold, the first of them is the phase."""


@dataclass(frozen=True)
class LiveMoment:
    """The state at one moment."""

    findings: Findings
    status: Status | None
    phase: Phase
    waited_s: float
    """How long the silence or the wait that the phase names has lasted."""
    check: Checked | None
    """The last signal check. It is kept while the rig is silent, or its faults would seem to be mended."""
    fitting: FitResult | None
    """Only if it is going, or if the run is one of its levels."""
    lost_run: str | None = None
    """The name of a run that a restart of the daemon has ended, until the next run begins."""
    closing_alert: Alert | None = None
    """How the run ended, once the command that shows it is about to exit."""

    @property
    def is_out_of_date(self) -> bool:
        """Whether the figures should be changing, and have stopped coming."""
        return self.phase in ("waiting", "daemon_silent", "rig_silent", "not_analysed")

    @property
    def has_samples(self) -> bool:
        """Whether samples are known to arrive, so that `check` is of the present."""
        return self.phase != "daemon_silent" and _has_samples(self.status)


def _has_samples(status: Status | None) -> bool:
    return status is not None and status.stream is not None and status.stream.silent_s <= STALE_S


class LiveState:
    """The latest of everything that has been published. One thread may feed it while others read it."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._lock = clock, threading.Lock()
        self._heard_s = 0.0
        self._daemon = ""
        self._status: Status | None = None
        self._check: Checked | None = None
        self._fitting: FitResult | None = None
        self._closing_alert: Alert | None = None
        self._begin(None)

    def _meet(self, daemon: str) -> None:
        lost_run = self._title() if self._status and self._status.run else self._lost_run
        self._daemon = daemon
        self._status = self._check = self._fitting = None
        self._begin(None)
        self._lost_run: str | None = lost_run

    def _begin(self, run: str | None) -> None:
        self._run, self._lost_run = run, None
        self._began_s = self._last_sample_s = self._last_epoch_s = self._clock()
        self._own_status: Status | None = None
        """The last status that spoke of this run. An earlier one has the previous listener's label."""
        self._update = EstimateUpdate(estimates=[], group_delays=[])
        self._history = History()
        self._pictures: dict[tuple[str, str], WithArrays] = {}
        if not _has_samples(self._status):
            self._check = None  # it may be of the previous listener's electrodes

    def take(self, message: Publication) -> None:
        """Another run or daemon clears what was known of the last."""
        topic, body = message.topic, message.body
        with self._lock:
            if body["daemon"] != self._daemon:
                self._meet(body["daemon"])
            run = body["run"] or body.get("last_run")
            # A fitting is repeated for late subscribers with the run of its own time, which may be an old one.
            if topic != "fitting" and run not in (None, self._run):
                self._begin(run)
            if topic == "status":
                self._take_status(Status.model_validate(body))
            elif topic == "estimate":
                self._update = EstimateUpdate.model_validate(body)
                self._history.add(self._clock() - self._began_s, self._update)
            elif topic == "check":
                self._check = Checked(SignalCheck.model_validate(body), message.arrays)
            elif topic == "fitting":
                self._fitting = FitResult.model_validate(body)
            elif topic in ("waveform", "template"):
                picture = (
                    Waveform.model_validate(body) if topic == "waveform" else Template.model_validate(body)
                )
                self._pictures[picture.segment, body.get("measure", "")] = WithArrays(picture, message.arrays)

    def _take_status(self, status: Status) -> None:
        now_s, before = self._clock(), self._own_status
        if before and before.progress and status.progress:
            if status.progress.samples != before.progress.samples:
                self._last_sample_s = now_s
            if status.progress.epochs != before.progress.epochs:
                self._last_epoch_s = now_s
        self._status = self._own_status = status
        self._heard_s = now_s

    def close(self, alert: Alert, final: Results | None = None) -> None:
        """Say that nothing more will be published, and why. The daemon's silence is then no fault."""
        with self._lock:
            self._closing_alert, self._check = alert, None
            if final:  # a subscriber that fell behind may have lost the last update
                self._update = EstimateUpdate(
                    estimates=final.estimates, group_delays=final.group_delays, conditions=final.conditions
                )

    def now(self) -> LiveMoment:
        """A copy that later messages leave alone."""
        with self._lock:
            own, title = self._own_status, self._title()
            results = Results(
                **dict(self._update),
                warnings=own.warnings if own else [],
                evokd_version=own.version if own else None,
                evokd_commit=own.commit if own else None,
            )
            findings = Findings(
                title,
                results,
                progress=own.progress if own else None,
                history=list(self._history.points),
                pictures=list(self._pictures.values()),
                facts=[("Run", self._run)] if self._run and title != self._run else [],
                run=self._run,
            )
            phase, waited_s = self._phase()
            return LiveMoment(
                findings,
                self._status,
                phase,
                waited_s,
                self._check,
                self._own_fitting(),
                self._lost_run,
                self._closing_alert,
            )

    def _label(self) -> str:
        return self._own_status.label if self._own_status else ""

    def _title(self) -> str:
        return self._label() or self._run or "No run yet"

    def _own_fitting(self) -> FitResult | None:
        """A fitting labels each level's run with its id. Beside any other run it may be another listener's."""
        fitting = self._fitting
        if fitting and (fitting.state == "running" or fitting.fitting in self._label()):
            return fitting
        return None

    def _phase(self) -> tuple[Phase, float]:
        """With the seconds for which its silence or wait has lasted."""
        status = self._status
        if self._closing_alert:
            return "ended", 0.0
        if status is None:
            return "waiting", 0.0
        if (silent_s := self._clock() - self._heard_s) > STALE_S:
            return "daemon_silent", silent_s
        # A run whose first status is still on its way has begun, and a fitting is idle between two levels.
        is_going = status.state == "running" or self._own_status is None
        is_going |= self._fitting is not None and self._fitting.state == "running"
        if not is_going and status.progress:
            return "ended", 0.0
        if not _has_samples(status) and (is_going or status.stream):
            return "rig_silent", status.stream.silent_s if status.stream else 0.0
        if not is_going:
            return "no_run", 0.0
        if (waited_s := self._heard_s - self._last_sample_s) > STALE_S:
            return "not_analysed", waited_s
        if status.epochs and (waited_s := self._heard_s - self._last_epoch_s) > _LONGEST_EPOCH_S:
            return "no_epochs", waited_s
        return "live", 0.0
