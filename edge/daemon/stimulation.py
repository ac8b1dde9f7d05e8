"""The daemon's control ops for stimulation and fitting."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from edge.daemon.config import StimulatorConfig
from edge.daemon.extension import TICK_S, Extension, Host, Later, Op
from edge.engine.results.averages import Average
from edge.fitting.fitter import Fitter
from edge.fitting.resuming import LATEST, as_abandoned
from edge.fitting.store import FittingStore
from edge.toml_input import nearest
from hal.stimulator.backends import PassiveStimulator, RemoteStimulator, Stimulator
from hal.stimulator.controller import Controller
from hal.stimulator.log import StimulusLog
from hal.stimulator.monitor.channels import monitored_reference
from hal.stimulator.monitor.finding import Finding
from hal.stimulator.profiles import PROFILES
from protocol.errors import InputError
from protocol.plan import Montage, Plan, channel_key
from protocol.results import Notice, Results
from protocol.results.events import Event
from protocol.stimulation import RememberedTwitches, StimulatorStatus
from protocol.stimulation.fitting import FitResult
from protocol.wire.block import Block, Stream
from protocol.wire.messages import Request
from protocol.wire.sockets import Keys
from protocol.wire.stimulation_ops import (
    AbortRequest,
    ArmRequest,
    FitRequest,
    FittingRequest,
    ForgetTwitchRequest,
    LeaseRequest,
    PlayRequest,
    ResetRequest,
    TwitchesRequest,
)

LOG_NAME = "stimuli.jsonl"
_FITTINGS = "fittings"

# A stimulus is ended once no epoch has come of this long, or of three rounds of its trials if that is longer.
_WITHOUT_EPOCHS_S, _WITHOUT_EPOCHS_ROUNDS = 10.0, 3
_LAST_WORD_TICKS = 110  # longer than the alarm takes

_log = logging.getLogger("evokd")


def configured_controller(host: Host, config: StimulatorConfig | None) -> Controller:
    """Without a configured adapter, the controller has no way to any device."""
    log = StimulusLog(host.state_dir / LOG_NAME)
    if config is None:
        return Controller(PassiveStimulator(), log)
    keys = None
    if config.secret_key_file and config.adapter_key_file:
        keys = Keys.load(config.secret_key_file, config.adapter_key_file)
    stimulator: Stimulator = RemoteStimulator(config.adapter, PROFILES[config.profile], keys)
    return Controller(stimulator, log, config.lease_s, config.timeout_s)


class Stimulation(Extension):
    """Each stimulus has a run of its own, and ends when that run does. A fault here aborts, and ends nothing else."""

    def __init__(self, host: Host, controller: Controller) -> None:
        self._host, self._controller = host, controller
        self._fitter: Fitter | None = None
        self._published: tuple[object, ...] = ()
        self._told_latch: str | None = None
        self._told_alarm: str | None = None
        self._told_finding: Finding | None = None
        self._stream: Stream | None = None
        self._patience_s: float | None = None
        """How long the present stimulus may play without an epoch, if it measures anything."""
        self._last_epoch = 0, 0.0
        """The run's count of epochs, and how long the stimulus had played when that last grew."""
        self._beside_zero: set[str] = set()
        """In a run that has zero-current segments: those with current that measure something."""
        self._last_kept = 0, 0.0
        """Their count of epochs at the last look, and how long the stimulus had played by then."""
        self._pause_s, self._last_failure = 0.0, ""
        self._store = FittingStore(host.state_dir / _FITTINGS, host.announce_from_thread)

    def ops(self) -> dict[str, Op]:
        """They exist on a passive daemon too, so that a client is told why it can't stimulate."""
        return {
            "stimulator": Op(Request, lambda _: self._controller.status(), reads_only=True),
            "arm": Op(ArmRequest, self._arm),
            "renew": Op(LeaseRequest, self._renew, reads_only=True),
            "play": Op(PlayRequest, self._play),
            "disarm": Op(LeaseRequest, self._disarm),
            "abort": Op(AbortRequest, self._abort, at_once=self._silence),
            "reset": Op(ResetRequest, self._reset),
            "fit": Op(FitRequest, self._fit),
            "pause": Op(Request, self._pause),
            "fitting": Op(FittingRequest, self._fitting, reads_only=True),
            "twitches": Op(TwitchesRequest, self._twitches, reads_only=True),
            "forget_twitch": Op(ForgetTwitchRequest, self._forget_twitch),
        }

    def on_block(self, block: Block, events: Sequence[Event]) -> None:
        """Samples keep the device's lease, and move a fitting on."""
        self._stream = block.stream
        try:  # written out, here and in the other callbacks: a context manager costs too much for every block
            self._controller.take(block)
            if self._controller.busy and any(
                isinstance(each, Notice) and each.code == "engine_failed" for each in events
            ):
                self._controller.abort("the engine failed")
        except Exception as error:
            self._fail(error)
        self._advance(events)

    def on_tick(self, now_s: float) -> None:
        """Notice silence, and tell subscribers of any change."""
        try:
            self._controller.tick()
            self._check_epochs()
        except Exception as error:
            self._fail(error)
        self._advance(())
        self._tell()
        self._store.retry(now_s)

    def on_run_end(self, run_id: str) -> None:
        """Nothing is played that isn't being analysed."""
        self._controller.stop()
        self._patience_s = None
        if self._fitter and self._fitter.run == run_id and self._fitter.state == "running":
            self._end_fitting(self._fitter, "its run was stopped")

    def status(self) -> dict[str, Any]:
        """The stimulator's state, as op `stimulator` gives it."""
        return {"stimulator": self._controller.status().model_dump()}

    def close(self) -> None:
        """Silence first, and wait for the device's word."""
        self._controller.shut_down()
        for _ in range(_LAST_WORD_TICKS):
            self._controller.tick()
            if self._controller.status().silence != "awaited":
                break
            time.sleep(TICK_S)
        self._tell()
        self._controller.close()
        if self._fitter and self._fitter.state == "running":
            self._end_fitting(self._fitter, "the daemon shut down")
        self._store.close()

    @property
    def run_id(self) -> str | None:
        """This and the next four are what a fitting needs of the daemon."""
        return self._host.run_id

    def start_run(self, plan: Plan, *, label: str = "") -> str:
        """Begin a stimulus's run, unless the engine couldn't analyse it."""
        assert self._stream is not None  # arming needs samples
        self._host.check_feasible(plan, self._stream)
        run_id = self._host.start_run(plan, label=label)
        rounds_s = _WITHOUT_EPOCHS_ROUNDS * sum(trial.duration_s + self._pause_s for trial in plan.trial)
        measures = any(segment.measures for segment in plan.segments)
        self._patience_s, self._last_epoch = max(_WITHOUT_EPOCHS_S, rounds_s) if measures else None, (0, 0.0)
        pulsed = [segment for segment in plan.segments if segment.rate_pps]
        has_zero = not all(segment.current_ua for segment in pulsed)
        self._beside_zero = {each.name for each in pulsed if has_zero and each.current_ua and each.measures}
        self._last_kept = 0, 0.0
        return run_id

    def snapshot(self) -> Results:
        """The current run's results so far."""
        return self._host.snapshot()

    def averages(self) -> list[Average]:
        """The current run's, before their artifact is removed."""
        return self._host.averages()

    def stop_run(self) -> Results:
        """End the current run."""
        return self._host.stop_run()

    def _arm(self, request: ArmRequest) -> dict[str, Any]:
        self._advance(())  # a fitting from the last arming must not outlive it
        return {"lease": self._controller.arm(request.limits, request.lease_s)}

    def _renew(self, request: LeaseRequest) -> StimulatorStatus:
        self._controller.renew(request.lease)
        return self._controller.status()

    def _play(self, request: PlayRequest) -> dict[str, Any]:
        self._check_montage(request.lease, request.plan.montage)
        self._pause_s = request.pause_s
        with self._starting():
            delivered = self._controller.play(
                request.lease,
                str(request.id),
                request.plan,
                request.epochs,
                request.pause_s,
                lambda plan: self.start_run(plan, label=request.label),
            )
        return {"run": self._host.run_id, "plan": delivered.model_dump(mode="json")}

    def _disarm(self, request: LeaseRequest) -> StimulatorStatus:
        self._controller.disarm(request.lease)
        self._advance(())
        return self._controller.status()

    def _silence(self) -> None:
        """On the control thread: a large plan can hold the sample thread for longer than an abort may take."""
        self._controller.interrupt("a client aborted it")

    def _abort(self, request: object) -> Later:
        def confirmation() -> StimulatorStatus | None:
            self._controller.tick()  # the first one latches what `_silence` did
            self._advance(())
            self._tell()
            status = self._controller.status()
            if status.alarm:
                raise InputError(status.alarm, "not_silent")
            return None if status.silence == "awaited" else status

        return Later(confirmation)

    def _reset(self, request: ResetRequest) -> StimulatorStatus:
        self._advance(())
        self._controller.reset(request.latch)
        return self._controller.status()

    def _twitches(self, request: TwitchesRequest) -> RememberedTwitches:
        return self._controller.twitches(request.listener)

    def _forget_twitch(self, request: ForgetTwitchRequest) -> RememberedTwitches:
        self._controller.forget_twitch(request.listener, request.electrode)
        return self._controller.twitches(request.listener)

    def _fit(self, request: FitRequest) -> FitResult:
        self._check_montage(request.lease, request.settings.montage)
        self._controller.claim(request.lease, str(request.id))
        if self._fitter and self._fitter.state == "running":
            raise InputError(f"fitting {self._fitter.id} is running; pause it first", "busy")
        self._pause_s, earlier = 0.0, None
        if request.resume == LATEST:
            earlier = self._store.latest_of(self._controller.gate(request.lease).limits.listener)
        elif request.resume:
            earlier = self._store.by_id(request.resume)
        with self._starting():
            self._fitter = Fitter(
                self._store.new_id(), request.settings, self._controller, request.lease, self, earlier
            )
        return self._report(self._fitter)

    def _pause(self, request: Request) -> FitResult:
        if self._fitter is None or self._fitter.state != "running":
            raise InputError("no fitting is running; to stop any other stimulus, abort it", "no_fitting")
        self._fitter.pause()
        return self._store.with_any_failure(self._fitter.result())

    def _fitting(self, request: FittingRequest) -> FitResult:
        if self._fitter and request.fitting in (None, self._fitter.id):
            return self._store.with_any_failure(self._fitter.result())
        if request.fitting is None:
            raise InputError("there has been no fitting since the daemon started", "no_fitting")
        return self._store.with_any_failure(as_abandoned(self._store.by_id(request.fitting)))

    def _check_montage(self, lease: str, montage: Montage) -> None:
        """No one should be stimulated for a run that can't analyse anything."""
        self._controller.gate(lease)  # not being armed is the first thing to say
        channels = self._stream.channels if self._stream else ()
        known = set(map(channel_key, channels))
        reference = monitored_reference(montage, channels)
        for name in filter(None, [reference, montage.ipsi, montage.contra, *(montage.channels or [])]):
            if channel_key(name) not in known:
                close = nearest(name, channels)
                mend = f"did you mean {close!r}?" if close else "`evokd status --json` lists those it has"
                raise InputError(f"the stream has no channel {name!r}; {mend}", "unknown_channel")

    def _check_epochs(self) -> None:
        controller = self._controller
        if self._patience_s is None or not controller.busy or controller.finding:
            return
        if (epochs := self._host.epochs) != self._last_epoch[0]:
            self._last_epoch = epochs, controller.played_s
        stalled = controller.played_s > self._last_epoch[1] + self._patience_s
        # Epochs without current come whatever the implant does, so they mustn't stand in for the others.
        if self._beside_zero and controller.played_s > self._last_kept[1] + self._patience_s:
            estimates = self._host.snapshot().estimates
            kept = sum(each.epochs for each in estimates if each.segment in self._beside_zero)
            stalled |= kept == self._last_kept[0]
            self._last_kept = kept, controller.played_s
        if stalled:
            cause = f"the engine has had no usable epoch for {self._patience_s:.0f} s; see the run's warnings"
            controller.end_for(Finding("not_measured", cause))

    @contextmanager
    def _starting(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            # The log names the run, so it is the one thing that can fail after the run has begun.
            if error.code == "log_failed":
                self._host.stop_run()
            raise
        except Exception as error:
            self._fail(error)
            raise

    def _fail(self, error: Exception) -> None:
        reason = f"evokd failed ({type(error).__name__}); its log has the details"
        # A fault that recurs on every block is logged and latched once.
        if self._controller.armed or reason != self._last_failure:
            self._last_failure = reason
            self._controller.abort(reason)
            _log.error("stimulation failed", exc_info=error)
        if (fitter := self._fitter) and fitter.state == "running":
            self._end_fitting(fitter, reason)
            if fitter.run is not None and fitter.run == self._host.run_id:
                with suppress(Exception):  # the run's files are closed whatever its engine does
                    self._host.stop_run()

    def _advance(self, events: Sequence[Event]) -> None:
        try:
            if (finding := self._controller.finding) is not self._told_finding:
                self._told_finding = finding
                # The fitting's file knows of a twitch before anyone is told, so that no crash can come between.
                if self._fitter and self._fitter.take_twitch():
                    self._report(self._fitter, stored_first=True)
                if finding and finding.code != "no_echo":  # that one aborts, which is told
                    self._host.warn(finding.code, f"the stimulus was ended, as {finding.cause}")
            if self._fitter and self._fitter.advance(events):
                self._report(self._fitter)
        except Exception as error:
            self._fail(error)

    def _tell(self) -> None:
        while self._controller.untold:
            notice = self._controller.untold.popleft()
            self._host.announce_from_thread(notice.code, notice.message)
        status = self._controller.status()
        gist = status.state, status.connected, status.latch, status.silence, status.alarm
        if gist == self._published:
            return
        self._published = gist
        self._host.publish("stimulator", status)
        if status.latch not in (None, self._told_latch):
            self._host.warn("stimulation_aborted", f"stimulation was aborted, as {status.reason}")
        if status.alarm not in (None, self._told_alarm):
            _log.error("%s", status.alarm)
            self._host.warn("not_silent", str(status.alarm))
        self._told_latch, self._told_alarm = status.latch, status.alarm

    def _end_fitting(self, fitter: Fitter, reason: str) -> None:
        try:
            fitter.stop(reason, end_run=False)
            self._report(fitter)
        except Exception:
            _log.exception(
                "the fitting couldn't be summed up; its file holds what was found before this level"
            )

    def _report(self, fitter: Fitter, stored_first: bool = False) -> FitResult:
        """A fitting that has ended is stored first too, so that its result can say whether that worked."""
        result = fitter.result()
        self._store.save(result, and_wait=stored_first or result.state != "running")
        result = self._store.with_any_failure(result)
        self._host.publish("fitting", result)
        return result
