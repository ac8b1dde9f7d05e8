"""The daemon's control ops for stimulation and fitting."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from edge.daemon.config import StimulatorConfig
from edge.daemon.extension import Extension, Host, Op
from edge.fitting.fitter import Fitter
from edge.fitting.saving import save_json
from edge.typed_files import nearest
from hal.stimulator.backends import PassiveStimulator, RemoteStimulator, Stimulator
from hal.stimulator.controller import Controller
from hal.stimulator.log import StimulusLog
from hal.stimulator.profiles import PROFILES
from protocol.block import Block
from protocol.errors import InputError
from protocol.events import Event
from protocol.fitting import FitResult
from protocol.messages import Request
from protocol.plan import Montage, channel_key
from protocol.sockets import Keys
from protocol.stimulation import StimulatorStatus
from protocol.stimulation_ops import (
    AbortRequest,
    ArmRequest,
    FitRequest,
    LeaseRequest,
    PlayRequest,
    ResetRequest,
)

LOG_NAME = "stimuli.jsonl"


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
    """Each stimulus has a run of its own, and ends when that run does."""

    def __init__(self, host: Host, controller: Controller) -> None:
        self._host, self._controller = host, controller
        self._fitter: Fitter | None = None
        self._published: tuple[object, ...] = ()
        self._warned_of: str | None = None
        self._channels: tuple[str, ...] = ()
        self._saver = ThreadPoolExecutor(1, "fitting saver")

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
            "fitting": Op(Request, self._fitting, reads_only=True),
        }

    def on_block(self, block: Block, events: Sequence[Event]) -> None:
        """Samples keep the device's lease, and move a fitting on."""
        self._channels = block.stream.channels
        self._controller.take(block)
        self._advance(events)

    def on_tick(self, now_s: float) -> None:
        """Notice silence, and tell subscribers of any change."""
        self._controller.tick()
        self._advance(())
        status = self._controller.status()
        if (gist := (status.state, status.connected, status.latch)) != self._published:
            self._published = gist
            self._host.publish("stimulator", status)
            if status.latch not in (None, self._warned_of):
                self._warned_of = status.latch
                self._host.warn("stimulation_aborted", f"stimulation was aborted, as {status.reason}")

    def on_run_end(self, run_id: str) -> None:
        """Nothing is played that isn't being analysed."""
        self._controller.stop()
        if self._fitter and self._fitter.run == run_id and self._fitter.state == "running":
            self._fitter.stop("its run was stopped", end_run=False)
            self._report(self._fitter)

    def status(self) -> dict[str, Any]:
        """The stimulator's state, as op `stimulator` gives it."""
        return {"stimulator": self._controller.status().model_dump()}

    def close(self) -> None:
        """Silence first."""
        self._controller.close()
        if self._fitter and self._fitter.state == "running":
            self._fitter.stop("the daemon shut down", end_run=False)
            self._report(self._fitter)
        self._saver.shutdown()

    def _arm(self, request: ArmRequest) -> dict[str, Any]:
        self._advance(())  # a fitting from the last arming must not outlive it
        return {"lease": self._controller.arm(request.limits, request.lease_s)}

    def _renew(self, request: LeaseRequest) -> StimulatorStatus:
        self._controller.renew(request.lease)
        return self._controller.status()

    def _play(self, request: PlayRequest) -> dict[str, Any]:
        self._check_montage(request.lease, request.plan.montage)
        try:
            delivered = self._controller.play(
                request.lease,
                str(request.id),
                request.plan,
                request.epochs,
                request.pause_s,
                lambda plan: self._host.start_run(plan, label=request.label),
            )
        except InputError as error:
            self._end_unplayed_run(error)
            raise
        return {"run": self._host.run_id, "plan": delivered.model_dump(mode="json")}

    def _disarm(self, request: LeaseRequest) -> StimulatorStatus:
        self._controller.disarm(request.lease)
        self._advance(())
        return self._controller.status()

    def _silence(self) -> None:
        """On the control thread: a large plan can hold the sample thread for longer than an abort may take."""
        self._controller.interrupt("a client aborted it")

    def _abort(self, request: AbortRequest) -> StimulatorStatus:
        self._controller.tick()  # latches what `_silence` did
        self._advance(())
        return self._controller.status()

    def _reset(self, request: ResetRequest) -> StimulatorStatus:
        self._advance(())
        self._controller.reset(request.latch)
        return self._controller.status()

    def _fit(self, request: FitRequest) -> FitResult:
        self._check_montage(request.lease, request.settings.montage)
        self._controller.claim(request.lease, str(request.id))
        try:
            self._fitter = Fitter(request.settings, self._controller, request.lease, self._host)
        except InputError as error:
            self._end_unplayed_run(error)
            raise
        return self._report(self._fitter)

    def _fitting(self, request: Request) -> FitResult:
        if self._fitter is None:
            raise InputError("there has been no fitting since the daemon started", "no_fitting")
        return self._fitter.result()

    def _check_montage(self, lease: str, montage: Montage) -> None:
        """No one should be stimulated for a run that can't analyse anything."""
        self._controller.gate(lease)  # not being armed is the first thing to say
        known = set(map(channel_key, self._channels))
        for name in filter(
            None, [montage.reference, montage.ipsi, montage.contra, *(montage.channels or [])]
        ):
            if channel_key(name) not in known:
                close = nearest(name, self._channels)
                mend = f"did you mean {close!r}?" if close else "`evokd status --json` lists those it has"
                raise InputError(f"the stream has no channel {name!r}; {mend}", "unknown_channel")

    def _end_unplayed_run(self, error: InputError) -> None:
        """The log names the run, so it is the one thing that can fail after the run has begun."""
        if error.code == "log_failed":
            self._host.stop_run()

    def _advance(self, events: Sequence[Event]) -> None:
        if self._fitter and self._fitter.advance(events):
            self._report(self._fitter)

    def _report(self, fitter: Fitter) -> FitResult:
        result = fitter.result()
        self._host.publish("fitting", result)
        self._saver.submit(self._save, result)
        return result

    def _save(self, result: FitResult) -> None:
        try:
            save_json(result, self._host.state_dir / "fittings" / f"{result.fitting}.json")
        except OSError as error:
            message = f"can't store fitting {result.fitting}: {error.strerror}; keep what op `fitting` gives"
            self._host.announce_from_thread("storage_failed", message)
