"""Carries a fitting's procedure out, one stored run for each level."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, Protocol

from edge.engine.results.averages import Average
from edge.fitting.condition import DEFAULTS, EPOCH_S, channels_of, conditions_of
from edge.fitting.derived import array_variation, burst_slopes
from edge.fitting.outcome import electrode_fit
from edge.fitting.procedures import Sitting
from edge.fitting.reading import LevelReading, read
from edge.fitting.resuming import check_resumable, gain_since
from edge.fitting.search import Presentation, Search
from edge.fitting.warnings import FittingWarnings
from hal.stimulator.controller import Controller
from hal.stimulator.monitor.echo import PATIENCE_S
from hal.stimulator.monitor.finding import Finding
from protocol.errors import InputError
from protocol.plan import Plan, channel_key
from protocol.provenance import this_evokd
from protocol.results import Notice, Results
from protocol.results.events import EstimateUpdate, Event
from protocol.stimulation import SeenTwitch
from protocol.stimulation.fitting import ElectrodeFit, FitResult, FitSettings

PAUSED = "paused"

# The monitor finds a real twitch in this time, and averages over no more than that.
_CONFIRMED_WITHIN_S = 10.0
# With either warning of the signal check, a response may be cancelled or scaled away.
_RULING_OUT_MEANS_NOTHING = ("linked_reference", "wrong_unit")
_STALLED_EPOCHS = 5  # after so long without an estimate, none are being finished


class Runs(Protocol):
    """Where the samples are analysed."""

    @property
    def run_id(self) -> str | None:
        """The current run."""

    def start_run(self, plan: Plan, *, label: str = "") -> str:
        """Begin a run, and return its id."""

    def snapshot(self) -> Results:
        """The current run's results so far."""

    def averages(self) -> list[Average]:
        """The current run's, before their artifact is removed."""

    def stop_run(self) -> Results:
        """End the current run."""


class Fitter:
    """One fitting. It plays its first level at once, and moves on in `advance`."""

    def __init__(
        self,
        fitting_id: str,
        settings: FitSettings,
        controller: Controller,
        lease: str,
        runs: Runs,
        earlier: FitResult | None = None,
    ) -> None:
        self.id, self._controller, self._lease, self._runs = fitting_id, controller, lease, runs
        gate = controller.gate(lease)
        self._listener, self._profile = gate.limits.listener, gate.profile.name
        if earlier:
            check_resumable(earlier, settings, gate)
        self._sitting = Sitting(conditions_of(settings, gate), earlier)
        self._settings, self._resumes = self._sitting.settings, earlier.fitting if earlier else None
        self._channels = channels_of(settings.montage)
        """Less those that have been found blind."""
        self.state: Literal["running", "finished", "stopped"] = "running"
        self.run: str | None = None
        """The run of the present level."""
        self._warnings = FittingWarnings(earlier)
        self._search: Search | None = None
        """That of the present level, or else of the last."""
        self._presentations, self._activity, self._first_segment, self._round_s = 0, "", "", 0.0
        self._reading, self._decided, self._pausing = LevelReading(), False, False
        self._suspicion: tuple[Presentation, float] | None = None
        """Where the engine last warned of a muscle, and after how much of the whole fitting's stimulation."""
        self._taken_twitch: Finding | None = None
        self._summary: FitResult | None = None
        """The result as of the last level."""
        self._twitches_at_start = self._recall_twitches(earlier)
        floor_uv = self._noise_floor_now_uv()
        self._noise_floor_uv = earlier.noise_floor_uv if earlier and earlier.noise_floor_uv else floor_uv
        self._steps = self._sitting.steps()
        if earlier and (cause := gain_since(earlier, floor_uv)):
            self._activity = "on resuming"
            self._warnings.keep_finding(Finding("gain_changed", cause), self._activity)
            self._stop_for_gain(cause)
        elif first := next(self._steps, None):
            self._play(first)
        else:
            self.state, self._activity = "finished", "finished"

    def advance(self, events: Sequence[Event]) -> bool:
        """Take what the run made of a block. True if the fitting has moved on."""
        if self.state != "running":
            return False
        is_news = self._take_suspicion(events)
        if not self._controller.armed:
            self.stop(f"stimulation ended, as {self._controller.status().reason or 'it was disarmed'}")
            return True
        if self._controller.busy:
            self._follow(events)
            return is_news
        # The level is closed at the next call, so that the daemon can first add this finding to the level's run.
        if self._end_if_too_large(read(self._runs.snapshot(), self._first_segment, 0.0)):
            return False
        self.take_twitch()
        reading, self._summary = self._finish_presentation(), None
        if reading.played_s:  # a pause may come before the first pulse
            self._sitting.note(self._presentation, reading)
        try:
            if reading.finding and reading.finding.code == "gain_changed":
                self._stop_for_gain(reading.finding.cause)
            elif self._pausing:
                self.stop(PAUSED)
            else:
                self._play(self._steps.send(reading))
        except StopIteration:
            self.state, self._activity = "finished", "finished"
        except InputError as error:
            self.stop(str(error))
        return True

    def take_twitch(self) -> bool:
        """End the electrode as soon as a twitch is found, even if the fitting has just stopped. True the first time."""
        finding = self._own_finding()
        if finding is None or finding.code != "myogenic" or finding is self._taken_twitch:
            return False
        assert finding.electrode and finding.current_ua  # noqa: PT018
        self._taken_twitch = finding
        self._sitting.end_for_twitch(finding.electrode, finding.current_ua, finding.cause)
        self._warnings.keep_finding(finding, f"electrode {finding.electrode} at {finding.current_ua:.0f} µA")
        self._summary = None
        return True

    def pause(self) -> None:
        """End the present level now, keep what it measured, and then stop."""
        if self.state == "running":
            self._pausing = True
            self._heed_suspicion()
            self._end_presentation()

    def stop(self, reason: str, *, end_run: bool = True) -> None:
        """End early, keeping what has been found."""
        if self.state != "running":
            return
        self.state, self._activity, self._summary = "stopped", reason, None
        if self.run is not None and self._is_own_stimulus():
            self._controller.stop()
            self._heed_suspicion()
            self.take_twitch()
            self._note_cut_short(self.run)
        if end_run and self.run is not None and self.run == self._runs.run_id:
            self._runs.stop_run()

    def result(self) -> FitResult:
        """The fitting so far."""
        summary = self._summary = self._summary or self._summarise()
        if summary.time_left_s is None:
            return summary
        return summary.model_copy(
            update={"time_left_s": max(0.0, summary.time_left_s - self._reading.played_s)}
        )

    def _summarise(self) -> FitResult:
        settings, sitting, beliefs = self._settings, self._sitting, self._sitting.beliefs()
        fits: list[ElectrodeFit] = []
        in_progress: list[ElectrodeFit] = []
        is_stopped = self.state == "stopped"
        for search in sitting.searches:
            if search in sitting.concluded:
                fits.append(electrode_fit(search, beliefs.get(search)))
            elif search.levels or (search is self._search and (is_stopped or search.halted)):
                unfinished = "stopped: " * is_stopped + self._activity
                (fits if is_stopped else in_progress).append(
                    electrode_fit(search, beliefs.get(search), unfinished)
                )
        return FitResult(
            fitting=self.id,
            listener=self._listener,
            procedure=settings.procedure,
            measure=settings.measure,
            state=self.state,
            activity=self._activity,
            planned=len(sitting.searches),
            stimulation_s=sitting.spent_s,
            electrodes=fits,
            in_progress=in_progress,
            variation=array_variation(fits) if settings.procedure == "sweep" else None,
            burst_slopes=burst_slopes(fits),
            warnings=self._warnings.of(fits),
            settings=settings,
            profile=self._profile,
            time_left_s=sitting.left_s() if self.state == "running" else None,
            resumes=self._resumes,
            noise_floor_uv=self._noise_floor_uv,
            twitches_at_start=self._twitches_at_start,
            **this_evokd().as_fields(),
        )

    def _recall_twitches(self, earlier: FitResult | None) -> list[SeenTwitch]:
        """Returns those that were known when the first sitting began. Any later one ends its electrode.

        A resumed fitting may hold no trace of such a twitch, if it came in another fitting or just before a crash.
        """
        remembered = self._controller.twitches(self._listener).twitches
        at_start = earlier.twitches_at_start if earlier else remembered
        known = {(twitch.electrode, twitch.current_ua) for twitch in at_start}
        for twitch in remembered:
            if twitch.electrode in self._settings.electrodes:
                self._warnings.keep_earlier_twitch(twitch)
            if (twitch.electrode, twitch.current_ua) not in known:
                self._sitting.end_for_twitch(twitch.electrode, twitch.current_ua, twitch.cause)
        return at_start

    def _noise_floor_now_uv(self) -> dict[str, float]:
        if not (floor_uv := self._controller.noise_floor_uv()):
            raise InputError("samples were lost a moment ago, so the gain can't be checked; retry", "busy")
        subtracted = self._settings.montage.subtracted_among(list(floor_uv))
        used = set(map(channel_key, [*self._channels, *subtracted]))
        return {name: value_uv for name, value_uv in floor_uv.items() if channel_key(name) in used}

    def _stop_for_gain(self, cause: str) -> None:
        self.stop(f"{cause}; restore the gain or mend any noisy electrodes, and then resume; or start afresh")

    def _stimulus_id(self) -> str:
        return f"{self.id}/{self._presentations}"

    def _is_own_stimulus(self) -> bool:
        """False if the present level was refused, or if the controller has since played for someone else."""
        return self._controller.stimulus == self._stimulus_id()

    def _own_finding(self) -> Finding | None:
        return self._controller.finding if self._is_own_stimulus() else None

    def _finding_of_level(self) -> Finding | None:
        """A suspicion that an interruption has turned into a finding may be of the electrode before."""
        finding, electrode = self._own_finding(), self._presentation.search.condition.electrode
        return finding if finding and finding.electrode in (None, electrode) else None

    def _stimulated_s(self) -> float:
        return self._sitting.spent_s + self._controller.played_s

    def _play(self, presentation: Presentation) -> None:
        def begin(delivered: Plan) -> str:
            label = f"fitting {self.id}: {presentation}, for listener {self._listener}"
            self.run = self._runs.start_run(delivered, label=label)
            return self.run

        condition = presentation.search.condition
        self._presentation, self._search, self._activity = (
            presentation,
            presentation.search,
            str(presentation),
        )
        self._presentations += 1
        self._reading, self._decided = LevelReading(), False
        plan = condition.plan(presentation.current_ua, self._channels, presentation.control_ua)
        self._first_segment = plan.segments[0].name
        self._round_s = condition.round_s(plan)
        rounds = max(1, int(min(presentation.seconds, condition.longest_s) / self._round_s))
        self._controller.play(self._lease, self._stimulus_id(), plan, rounds, 0.0, begin)

    def _follow(self, events: Sequence[Event]) -> None:
        if self._decided:
            return
        played_s = self._controller.played_s
        if updates := [event for event in events if isinstance(event, EstimateUpdate)]:
            self._reading = read(updates[-1], self._first_segment, played_s)
        elif played_s > self._reading.played_s + _STALLED_EPOCHS * EPOCH_S:
            self._reading = replace(self._reading, played_s=played_s)
        else:
            return
        self._end_if_too_large(self._reading)
        # The gate allows the next step only after a whole round of this one.
        if self._controller.finding or (
            played_s > self._round_s and self._presentation.enough(self._reading)
        ):
            self._end_presentation()

    def _end_presentation(self) -> None:
        if not self._decided:
            self._decided = True
            self._controller.stop()
            # Taken now, since to the engine the epoch that this cuts short will look like a lost coil.
            self._keep_warnings(self._runs.snapshot())

    def _finish_presentation(self) -> LevelReading:
        run, self.run, averages = self.run, None, self._runs.averages()
        results = self._runs.stop_run()
        if not self._decided:
            self._keep_warnings(results)
        reading = read(results, self._first_segment, self._controller.played_s)
        if self._decided and not self._presentation.enough(reading):
            # The tests hold however often they are read, so a later epoch can't undo the decision.
            reading = replace(self._reading, played_s=reading.played_s)
        finding, blind = self._finding_of_level(), self._controller.blind_channels
        for cause in blind.values():
            self._warnings.keep_finding(Finding("blind_channel", cause), self._activity)
        blind_keys = set(map(channel_key, blind))
        if able := [name for name in self._channels if channel_key(name) not in blind_keys]:
            self._channels = able
        else:
            finding = finding or Finding("blind_channel", next(iter(blind.values())))
        for notice in results.warnings:
            if notice.code in _RULING_OUT_MEANS_NOTHING:
                finding = finding or Finding("blind_channel", f"the signal check warns `{notice.code}`")
        if finding:
            self._warnings.keep_finding(finding, self._activity)
        return replace(
            reading,
            finding=finding,
            blind=next(iter(blind.values()), None),
            looks_myogenic=any(notice.code == "myogenic" for notice in results.warnings),
            averages=averages,
            run=run,
        )

    def _note_cut_short(self, run: str) -> None:
        """List the level that was playing. What the monitor had found in it counts as if it had ended by itself."""
        presentation, played_s, finding = (
            self._presentation,
            self._controller.played_s,
            self._finding_of_level(),
        )
        if finding is None or finding.code == "no_echo":  # that finding is the abort's own reason
            presentation.search.cut_short(presentation, played_s, run)
        else:
            self._warnings.keep_finding(finding, str(presentation))
            self._sitting.note(presentation, LevelReading(played_s, finding=finding, run=run))

    def _take_suspicion(self, events: Sequence[Event]) -> bool:
        """The engine may see a muscle before the monitor does, but it is also wrong more often. True if it just has."""
        notices = [each for each in events if isinstance(each, Notice) and each.code == "myogenic"]
        if notices:
            self._suspicion, self._summary = (self._presentation, self._stimulated_s()), None
            self._warnings.keep(notices, self._activity)
        return bool(notices)

    def _heed_suspicion(self) -> None:
        """An interruption that leaves the monitor no time to settle a suspicion must not make it go away."""
        if self._suspicion is None:
            return
        presentation, seen_at_s = self._suspicion
        if self._stimulated_s() <= seen_at_s + _CONFIRMED_WITHIN_S:
            sign = "its waves looked like a muscle's just before the fitting was stopped"
            self._end_for_muscle(presentation, sign)

    def _end_for_muscle(self, presentation: Presentation, sign: str) -> None:
        electrode, current_ua = presentation.search.condition.electrode, presentation.current_ua
        finding = Finding("myogenic", f"a muscle seems to twitch ({sign})", electrode, current_ua)
        if finding.outranks(self._controller.finding):
            self._controller.end_for(finding)

    def _end_if_too_large(self, reading: LevelReading) -> bool:
        """A detected response that is too large for the brain is a muscle's. True if one has just been found."""
        if self._controller.finding:
            return False
        for each in reading.estimates:
            # Three times the noise is two standard errors of an eABR's amplitude.
            sure_uv = (each.amplitude_uv or 0) - 3 * (each.noise_uv or 0)
            if each.detected and sure_uv > DEFAULTS[self._settings.measure].largest_neural_uv:
                sign = f"{each.amplitude_uv:.1f} µV on {each.channel} is too large for the brain"
                self._end_for_muscle(self._presentation, sign)
                return True
        return False

    def _keep_warnings(self, results: Results) -> None:
        notices = results.warnings
        # Until the first round is over and has come through the amplifier, a trigger may simply be yet to come.
        if self._controller.played_s < self._round_s + PATIENCE_S:
            notices = [notice for notice in notices if notice.code != "trigger_not_found"]
        self._warnings.keep(notices, self._activity)
