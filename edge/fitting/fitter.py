"""Carries a fitting's searches out, one stored run for each level."""

import uuid
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Literal, Protocol

from edge.fitting.condition import DEFAULTS, EPOCH_S, channels_read, conditions_of, with_both_mastoids
from edge.fitting.growth import array_variation, burst_slopes
from edge.fitting.reading import LevelReading, read
from edge.fitting.search import Presentation, Procedure, Search
from hal.stimulator.controller import Controller
from hal.stimulator.monitor.finding import Finding
from protocol.errors import InputError
from protocol.events import EstimateUpdate, Event
from protocol.fitting import ElectrodeFit, FitResult, FitSettings
from protocol.plan import Plan, channel_key
from protocol.results import Estimate, Notice, Results

_MAX_WARNINGS = 50  # bounds a long fitting's result; each run keeps all of its own


class Runs(Protocol):
    """Where the samples are analysed."""

    @property
    def run_id(self) -> str | None:
        """The current run."""

    def start_run(self, plan: Plan, *, label: str = "") -> str:
        """Begin a run, and return its id."""

    def snapshot(self) -> Results:
        """The current run's results so far."""

    def stop_run(self) -> Results:
        """End the current run."""


class Fitter:
    """One fitting. It plays its first level at once, and moves on in `advance`."""

    def __init__(self, settings: FitSettings, controller: Controller, lease: str, runs: Runs) -> None:
        self._settings, self._controller, self._lease, self._runs = settings, controller, lease, runs
        gate = controller.gate(lease)
        self._listener = gate.limits.listener
        self._conditions = conditions_of(settings, gate)
        self.id = f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:6]}"
        self.state: Literal["running", "finished", "stopped"] = "running"
        self.run: str | None = None
        """The run of the present level."""
        self._fits: list[ElectrodeFit] = []
        self._warnings: dict[str, Notice] = {}
        self._presentations, self._activity = 0, ""
        self._reading, self._decided = LevelReading((), 0.0, 0.0), False
        self._search = Search(self._conditions[0])
        self._steps = self._all_conditions()
        self._presentation = next(self._steps)
        self._play(self._presentation)

    def advance(self, events: Sequence[Event]) -> bool:
        """Take what the run made of a block. True if the fitting has moved on."""
        if self.state != "running":
            return False
        if not self._controller.armed:
            self.stop(f"stimulation ended, as {self._controller.status().reason or 'it was disarmed'}")
            return True
        if self._controller.busy:
            self._follow(events)
            return False
        try:
            self._presentation = self._steps.send(self._finish_presentation())
            self._play(self._presentation)
        except StopIteration:
            self.state, self._activity = "finished", "finished"
        except InputError as error:
            self.stop(str(error))
        return True

    def stop(self, reason: str, *, end_run: bool = True) -> None:
        """End early, keeping what has been found."""
        if self.state != "running":
            return
        self.state, self._activity = "stopped", reason
        self._controller.stop()
        if self.run is not None and self._started:
            self._search.cut_short(self._presentation, self._controller.played_s, self.run)
        self._fits.append(self._search.unfinished(f"stopped: {reason}"))
        if end_run and self.run is not None and self.run == self._runs.run_id:
            self._runs.stop_run()

    def result(self) -> FitResult:
        """The fitting so far."""
        settings, fits = self._settings, self._fits
        going_s = self._search.unfinished("").stimulation_s if self.state == "running" else 0.0
        return FitResult(
            fitting=self.id,
            listener=self._listener,
            procedure=settings.procedure,
            measure=settings.measure,
            state=self.state,
            activity=self._activity,
            planned=len(self._conditions),
            stimulation_s=going_s + sum(fit.stimulation_s for fit in fits),
            electrodes=list(fits),
            variation=array_variation(fits) if settings.procedure == "sweep" else None,
            burst_slopes=burst_slopes(fits),
            warnings=[*self._warnings.values(), *_unproven_montage(fits)],
        )

    def _all_conditions(self) -> Procedure[None]:
        for condition in self._conditions:
            self._search = Search(condition)
            twitched = (fit for fit in self._fits if fit.electrode == condition.electrode and fit.myogenic_ua)
            if earlier := next(twitched, None):
                reason = (
                    f"not played: a muscle seemed to twitch on this electrode at {earlier.myogenic_ua:.0f} µA"
                )
                self._fits.append(self._search.unfinished(reason))
            else:
                self._fits.append((yield from self._search.run()))

    def _play(self, presentation: Presentation) -> None:
        def begin(delivered: Plan) -> str:
            label = f"fitting {self.id}: {presentation.activity}"
            self.run = self._runs.start_run(with_both_mastoids(delivered), label=label)
            return self.run

        self._presentations, self._started = self._presentations + 1, False
        self._activity, self._reading, self._decided = (
            presentation.activity,
            LevelReading((), 0.0, 0.0),
            False,
        )
        self._controller.play(
            self._lease,
            f"{self.id}/{self._presentations}",
            presentation.plan,
            presentation.epochs,
            0.0,
            begin,
        )
        self._started = True

    def _follow(self, events: Sequence[Event]) -> None:
        if self._decided:
            return
        played_s = self._controller.played_s
        if updates := [event for event in events if isinstance(event, EstimateUpdate)]:
            self._reading = self._read(updates[-1].estimates, played_s)
        elif played_s > self._reading.played_s + 5 * EPOCH_S:  # no epochs are being finished
            self._reading = LevelReading(self._reading.channels, played_s, self._reading.kept_s)
        else:
            return
        if self._controller.finding is None and (finding := self._too_large(self._reading)):
            self._controller.end_for(finding)
        if self._controller.finding or self._presentation.enough(self._reading):
            self._decided = True
            self._controller.stop()
            # Taken now, since to the engine the epoch that this cuts short will look like a lost coil.
            self._keep_warnings(self._runs.snapshot())

    def _finish_presentation(self) -> tuple[LevelReading, str | None]:
        run, self.run = self.run, None
        results = self._runs.stop_run()
        if not self._decided:
            self._keep_warnings(results)
        blind, played_s = self._controller.blind_channels, self._controller.played_s
        reading = self._read(results.estimates, played_s)
        if self._decided and not self._presentation.enough(reading):
            # The tests hold however often they are read, so a later epoch can't undo the decision.
            reading = LevelReading(self._reading.channels, played_s, self._reading.kept_s)
        able = tuple(each for each in reading.channels if each.channel not in blind)
        for cause in blind.values():
            self._keep_warning(Notice(code="blind_channel", message=cause))
        if finding := self._controller.finding:
            self._keep_warning(Notice(code=finding.code, message=finding.cause))
        return LevelReading(able, played_s, reading.kept_s, finding), run

    def _read(self, estimates: Sequence[Estimate], played_s: float) -> LevelReading:
        wanted = {channel_key(name) for name in channels_read(self._settings.montage)}
        return read([each for each in estimates if channel_key(each.channel) in wanted], played_s, EPOCH_S)

    def _too_large(self, reading: LevelReading) -> Finding | None:
        for each in reading.channels:
            if (
                each.detected
                and each.amplitude_uv - 2 * each.error_uv > DEFAULTS[self._settings.measure].largest_neural_uv
            ):
                size = f"{each.amplitude_uv:.1f} µV on {each.channel}"
                cause = f"a muscle seems to twitch ({size} is too large for the brain)"
                return Finding(
                    "myogenic",
                    cause,
                    self._presentation.plan.segments[0].electrode,
                    self._presentation.current_ua,
                )
        return None

    def _keep_warnings(self, results: Results) -> None:
        for notice in results.warnings:
            self._keep_warning(notice)

    def _keep_warning(self, notice: Notice) -> None:
        if len(self._warnings) < _MAX_WARNINGS:
            located = Notice(code=notice.code, message=f"{self._activity}: {notice.message}")
            self._warnings.setdefault(notice.code, located)


def _unproven_montage(fits: Sequence[ElectrodeFit]) -> list[Notice]:
    """A montage that is wrong in a way that nothing shows looks just like a listener who doesn't respond."""
    outcomes = {fit.outcome for fit in fits}
    if "no_response" not in outcomes or outcomes & {"threshold", "response"}:
        return []
    message = (
        "no electrode gave a response, so nothing shows that this montage can record one; check the recording "
        "electrodes and the reference before trusting `no_response`"
    )
    return [Notice(code="montage_unproven", message=message)]
