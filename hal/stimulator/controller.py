"""The one way to a stimulator: arming, the gate, the leases, the monitor, the latch and the log."""

import contextlib
import math
import time
import uuid
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from hal.stimulator.backends import Stimulator
from hal.stimulator.gate import Cap, Gate, caps_of
from hal.stimulator.latch import Latch
from hal.stimulator.link import Link
from hal.stimulator.log import StimulusLog
from hal.stimulator.monitor.echo import (
    PATIENCE_S,
    QUIET_S,
    Echo,
    Learnt,
    pulses_are_playing,
    resting_noise_floor_uv,
)
from hal.stimulator.monitor.finding import Finding
from hal.stimulator.quantise import quantise
from hal.stimulator.silence import STOPS_WITHIN_S, SilenceWatch
from hal.stimulator.twitches import TwitchMemory
from hal.stimulator.watchdog import AmplifierWatchdog
from protocol.adapter import DeviceState, Program
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.plan.implants import Stimulated
from protocol.provenance import this_evokd
from protocol.results import Notice
from protocol.stimulation import Limits, RememberedTwitches, StimulatorStatus
from protocol.wire.block import Block

LATCH_NAME = "stimulation-aborted.json"

_POLL_S = 0.05  # a device's fault is then known within a twentieth of a second
_RENEW_S = 0.05  # a lease isn't renewed for less than this
_CLOCK_SLACK = 1.0003  # three times a crystal's tolerance
_MAX_STIMULI = 10_000  # bounds the memory of one arming


@dataclass
class _Stimulus:
    """From `play` until the EEG has shown its end."""

    program: Program
    echo: Echo
    playing: bool = True
    stopped_s: float | None = None
    """When it was told to stop, on the device's clock."""


@dataclass
class _Arming:
    gate: Gate
    lease_s: float
    renewed_s: float
    token: str
    covered_s: float
    """The time on the device's clock up to which samples have been processed."""
    lease: str = field(default_factory=lambda: uuid.uuid4().hex)
    confirmed: bool = False
    granted_s: float = -math.inf
    claimed: set[str] = field(default_factory=set)
    number: int = 0
    stimulus: _Stimulus | None = None
    learnt: Learnt = field(default_factory=Learnt)
    stimulated: set[Stimulated] = field(default_factory=set)
    """Which of a listener's two implants its plans have named."""


def _check_one_implant(arming: _Arming, plan: Plan) -> None:
    """One ear's ceilings, and the steps that it has heard, say nothing of what the other ear can bear."""
    if len(arming.stimulated | plan.stimulated) > 1:
        (earlier,), (asked,) = arming.stimulated, plan.stimulated
        mend = f"disarm, and arm with the {asked} implant's own limits"
        raise InputError(f"this arming's limits and steps are the {earlier} implant's; {mend}", "refused")


class Controller:
    """Nothing here waits for the device. Call `take` for each block and `tick` every few tens of milliseconds.

    The device's lease never runs more than `device_lease_s` past the samples processed, so it lapses
    when the samples stop, when the analysis falls behind, and when this process hangs or dies.
    """

    def __init__(
        self,
        stimulator: Stimulator,
        log: StimulusLog,
        device_lease_s: float = 1.0,
        timeout_s: float = 1.0,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._profile, self._link, self._log = stimulator.profile, Link(stimulator), log
        self._device_lease_s, self._timeout_s, self._clock = device_lease_s, timeout_s, clock
        self._watchdog, self._silence = AmplifierWatchdog(), SilenceWatch(timeout_s)
        self._latch = Latch(log.path.with_name(LATCH_NAME))
        self._arming: _Arming | None = None
        self._polled_s = self._cut_short_at_s = -math.inf
        self._interruptions: deque[str] = deque(maxlen=1)
        self._twitches = TwitchMemory(log)
        self._provenance = this_evokd()  # found now, since the first time takes a moment
        self.untold: deque[Notice] = deque([*self._latch.damage, *self._twitches.damage])
        """Warnings about its files, for its owner to take and pass on."""
        self.stimulus: str | None = None
        """The id of the present stimulus, or else the last. The next four are of that one too."""
        self._listener = ""
        self.played_s = 0.0
        self.finding: Finding | None = None
        """Why it was ended."""
        self.blind_channels: dict[str, str] = {}

    @property
    def armed(self) -> bool:
        """Whether anything may be played."""
        return self._arming is not None

    @property
    def busy(self) -> bool:
        """Whether a stimulus is playing, or the EEG has yet to show its end."""
        return self._arming is not None and self._arming.stimulus is not None

    def status(self) -> StimulatorStatus:
        """The state, for clients."""
        state: Literal["passive", "disarmed", "armed", "playing", "aborted"]
        if self._arming:
            state = "playing" if self.busy else "armed"
        else:
            state = "passive" if self._profile is None else "aborted" if self._latch.name else "disarmed"
        return StimulatorStatus(
            state=state,
            reason=self._latch.reason if self._profile else "",
            latch=self._latch.name if self._profile else None,
            profile=self._profile.name if self._profile else None,
            connected=self._clock() - self._link.heard_s <= self._timeout_s,
            listener=self._arming.gate.limits.listener if self._arming else None,
            played_s=self.played_s,
            silence=None if self._arming else self._silence.state,
            alarm=self._silence.alarm,
        )

    def arm(self, limits: Limits, lease_s: float) -> str:
        """Allow stimulation within `limits`. Returns the lease, which must be renewed every `lease_s`."""
        if self._profile is None:
            raise InputError("this daemon can't stimulate; configure its [stimulator] section", "passive")
        self._supervise()
        if self._latch.name:
            mend = "send op reset, or run `evokd fit --reset`"
            raise InputError(f"stimulation was aborted, as {self._latch.reason}; {mend}", "aborted")
        if self._arming:
            raise InputError("the stimulator is already armed; disarm or abort first", "armed")
        caps = caps_of(self._twitches.of(limits.listener))
        gate, device = Gate(limits, self._profile, caps), self._link.current
        if fault := self._fault():
            raise InputError(f"can't arm, as {fault}; mend that and arm again", "not_ready")
        if device is None or self._silence.state != "confirmed":
            raise InputError(
                "can't arm, as the device has yet to confirm that it stopped; retry", "not_ready"
            )
        self._twitches.store()
        self._must_log(
            "armed",
            limits=limits.model_dump(),
            profile=self._profile.name,
            lease_s=lease_s,
            **self._provenance.as_fields(),
        )
        self._arming = _Arming(gate, lease_s, self._clock(), device.token, device.clock_s)
        self._link.send("arm", token=device.token, until_s=device.clock_s + self._device_lease_s)
        return self._arming.lease

    def renew(self, lease: str) -> None:
        """Keep the client's lease. One that has lapsed stays so."""
        self._held(lease).renewed_s = self._clock()

    def gate(self, lease: str) -> Gate:
        """The gate of this arming, to ask what it would allow."""
        return self._held(lease).gate

    def twitches(self, listener: str) -> RememberedTwitches:
        """The twitches that cap this listener's electrodes."""
        return RememberedTwitches(twitches=self._twitches.of(listener), warnings=self._twitches.damage)

    def forget_twitch(self, listener: str, electrode: int) -> None:
        """Lift the cap that a twitch has put on one electrode, from the next arming on."""
        if self._arming:
            raise InputError(
                "a twitch can't be forgotten while the stimulator is armed; disarm first", "armed"
            )
        try:
            self._twitches.forget(listener, electrode)
        except OSError as error:
            fault = f"can't write {error.filename or self._log.path.parent}: {error.strerror}"
            raise InputError(f"{fault}; the twitch is still remembered", "storage_failed") from None

    def noise_floor_uv(self) -> dict[str, float]:
        """By channel, the amplifier's own noise just now. Ask between stimuli. It is empty right after a gap."""
        eeg = self._watchdog.eeg
        if eeg is None or (floor_uv := resting_noise_floor_uv(eeg)) is None:
            return {}
        return dict(zip(eeg.stream.channels, floor_uv.tolist(), strict=True))

    def claim(self, lease: str, request: str) -> None:
        """Refuse a request's id the second time, so that no retry plays what was once played or refused."""
        claimed = self._held(lease).claimed
        if request in claimed:
            raise InputError("this request has been dealt with; give a new one a new id", "repeated")
        if len(claimed) >= _MAX_STIMULI:
            raise InputError(f"one arming takes {_MAX_STIMULI:,} stimuli; disarm and arm again", "busy")
        claimed.add(request)

    def play(
        self, lease: str, stimulus: str, plan: Plan, epochs: int, pause_s: float, begin: Callable[[Plan], str]
    ) -> Plan:
        """Play a plan if the gate allows it, and return it as delivered. No `stimulus` id plays twice.

        `begin` is given the delivered plan before the first pulse, and names the run for the log.
        """
        self.claim(lease, stimulus)
        arming = self._held(lease)
        if self.busy:
            raise InputError("the last stimulus hasn't ended; stop it, or wait for state `armed`", "busy")
        try:
            delivered, program = quantise(plan, arming.gate.profile, epochs, pause_s)
            _check_one_implant(arming, delivered)
            self._check_device_can_play(program)
            arming.gate.check(program)
            echo = self._listen_for(program, delivered, arming)
        except InputError as error:
            self._try_log("refused", stimulus=stimulus, reason=str(error))
            raise
        self._must_log(
            "play",
            stimulus=stimulus,
            run=begin(delivered),
            listener=arming.gate.limits.listener,
            trials=[trial.model_dump() for trial in delivered.trial],
            epochs=epochs,
            pause_s=program.pause_ticks * program.tick_us / 1e6,
        )
        arming.number += 1
        arming.stimulated |= delivered.stimulated
        arming.stimulus = _Stimulus(program, echo)
        self.stimulus, self._listener = stimulus, arming.gate.limits.listener
        self.played_s, self.finding, self.blind_channels = 0.0, None, {}
        self._link.send("play", token=arming.token, number=arming.number, program=program)
        return delivered

    def stop(self) -> None:
        """End the stimulus, and stay armed."""
        if (arming := self._arming) and (stimulus := arming.stimulus) and stimulus.playing:
            if stimulus.stopped_s is None:
                stimulus.stopped_s = self._link.state.clock_s if self._link.state else -math.inf
            self._link.send("stop", token=arming.token, number=arming.number)

    def end_for(self, finding: Finding) -> None:
        """End the stimulus for something that its EEG or its analysis showed. It then allows no step up.

        If the stimulus has just ended, even by an abort, the finding still counts.
        """
        if finding.outranks(self.finding):
            self.finding = finding
        if finding.code == "no_echo":
            self.abort(finding.cause)
            return
        self.stop()
        listener, electrode, current_ua = self._listener, finding.electrode, finding.current_ua
        where = {"listener": listener, "electrode": electrode, "current_ua": current_ua}
        self._try_log("halted", code=finding.code, reason=finding.cause, **where)
        if electrode is None or current_ua is None:
            return
        if self._arming:
            self._arming.gate.cap(electrode, Cap(current_ua, finding.cause))
        if finding.code == "myogenic" and not self._twitches.remember(
            listener, electrode, current_ua, finding.cause
        ):
            message = (
                f"can't store the twitch at {current_ua:.0f} µA on electrode {electrode}, so a restart may forget "
                "it; lower that ceiling in the listener's limits"
            )
            self.untold.append(Notice(code="storage_failed", message=message))

    def disarm(self, lease: str) -> None:
        """End an arming in good order."""
        self._held(lease)
        self._release("disarmed", "the client disarmed it")

    def abort(self, reason: str) -> None:
        """Stop now, and refuse to arm until `reset`. It never raises; `status` says whether it worked."""
        if self._profile is not None:
            self._release("aborted", reason)

    def interrupt(self, reason: str) -> None:
        """Silence the device from another thread, while this one may be busy. The next `tick` does the rest."""
        if self._profile is not None:
            self._interruptions.append(reason)
            self._link.interrupt()
            self._latch.mark()

    def reset(self, latch: str) -> None:
        """Clear the latch. Nothing is armed or resumed."""
        self._supervise()
        if latch != self._latch.name:
            raise InputError("that abort isn't the one latched; read the stimulator's status", "stale_latch")
        if self._silence.state != "confirmed":
            why = self._silence.alarm or "the device hasn't confirmed silence; check its adapter, and retry"
            raise InputError(f"the abort stays latched: {why}", "not_silent")
        self._must_log("reset")
        try:
            self._latch.clear()
        except OSError as error:
            raise InputError(f"can't remove {error.filename}: {error.strerror}", "storage_failed") from None

    def take(self, block: Block) -> None:
        """Follow the samples that have been processed."""
        if self._profile is None:
            return
        moved_s = self._watchdog.take(block, self._clock())
        if arming := self._arming:
            arming.covered_s += moved_s * _CLOCK_SLACK
            self._supervise()
        if (arming := self._arming) and arming.stimulus:
            self._follow_eeg(arming, arming.stimulus)

    def tick(self) -> None:
        """Notice what has fallen silent, and keep in touch with the adapter."""
        self._supervise()
        if self._profile is not None and self._clock() - self._polled_s >= _POLL_S:
            self._polled_s, device = self._clock(), self._link.current
            unbidden = device and (device.armed or device.playing) and not self._arming
            self._link.send("abort" if unbidden else "state")

    def shut_down(self) -> None:
        """Disarm. `status` then says whether the device has fallen silent."""
        self._supervise()
        if self._arming:
            self._release("disarmed", "the daemon shut down")

    def close(self) -> None:
        """Disarm, and let go of the device."""
        self.shut_down()
        self._twitches.store()
        self._link.close()

    def _held(self, lease: str) -> _Arming:
        self._supervise()
        if self._arming is None and self._profile and self._latch.name:
            raise InputError(
                f"stimulation was aborted, as {self._latch.reason}; reset and arm again", "aborted"
            )
        if self._arming is None or lease != self._arming.lease:
            raise InputError("the stimulator isn't armed under this lease; arm it first", "not_armed")
        return self._arming

    def _check_device_can_play(self, program: Program) -> None:
        """An adapter that ignores what it doesn't know would play every pulse cathodic."""
        if program.alternates and not (self._link.state and self._link.state.can_alternate):
            mend = "play one polarity, or use an adapter whose device has can_alternate"
            raise InputError(f"the adapter doesn't say that it can alternate polarity; {mend}", "refused")

    def _listen_for(self, program: Program, plan: Plan, arming: _Arming) -> Echo:
        """EEG that holds pulses before any is played can't show whether the stimulus arrives."""
        eeg, rested_s = self._watchdog.eeg, self._watchdog.signal_s - self._cut_short_at_s
        assert eeg is not None  # arming needs samples
        if not eeg.has_status and program.trials[0].trigger is not None:
            raise InputError(
                "the samples come without Status words, so no trigger could be seen; send them", "no_echo"
            )
        pulsing = pulses_are_playing(eeg, program)
        if rested_s < QUIET_S or (pulsing and rested_s < PATIENCE_S):
            raise InputError("the last stimulus has only just been cut short; retry in a moment", "busy")
        if pulsing:
            mend = "stop any replay or other stimulator, and switch off a second implant that runs by itself"
            raise InputError(f"the EEG holds pulses that evokd isn't playing; {mend}", "no_echo")
        return Echo(program, arming.gate.profile, plan.montage, eeg, arming.learnt)

    def _fault(self) -> str | None:
        now_s, device = self._clock(), self._link.state
        if device is None or now_s - self._link.heard_s > self._timeout_s:
            return "the adapter isn't answering"
        if self._profile and device.profile != self._profile.name:
            return f"the adapter's device is {device.profile[:20]!r}, not {self._profile.name!r}"
        if now_s - self._watchdog.heard_s > self._timeout_s:
            return "no samples are arriving"
        return self._watchdog.fault

    def _supervise(self) -> None:
        refusal = self._link.read(self._clock())
        if self._interruptions:
            self.abort(self._interruptions.popleft())
        arming, device = self._arming, self._link.current
        if arming is None:
            self._follow_silence()
            return
        fault = self._fault()
        if self._clock() - arming.renewed_s > arming.lease_s:
            fault = "the client's lease lapsed"
        elif refusal and not fault:
            fault = f"the adapter refused: {refusal}"
        elif device and not fault:
            fault = self._follow_device(arming, device)
        if fault:
            self.abort(fault)
        elif self._link.state:
            clock_s = self._link.state.clock_s
            arming.covered_s = min(arming.covered_s, clock_s + self._device_lease_s)
            until_s = min(arming.covered_s, clock_s) + self._device_lease_s
            if until_s >= arming.granted_s + _RENEW_S:
                arming.granted_s = until_s
                self._link.send("renew", token=arming.token, until_s=until_s)

    def _follow_silence(self) -> None:
        alarmed = self._silence.alarm is not None
        self._silence.follow(self._link.current, self._link.state, self._clock())
        if alarmed != (self._silence.alarm is not None):
            self._try_log("silent" if alarmed else "not_silent", reason=self._silence.alarm)
            if not alarmed and not self._latch.name:
                self._latch.set("the device didn't confirm silence")

    def _follow_device(self, arming: _Arming, device: DeviceState) -> str | None:
        """Keep up with the device, and say so if it isn't doing as it was told."""
        stimulus = arming.stimulus if arming.stimulus and arming.stimulus.playing else None
        if not device.armed or device.token != arming.token:
            return f"the device disarmed, as {device.reason}"
        if device.number != arming.number or (device.playing and stimulus is None):
            return "the device missed a command"
        if not arming.confirmed:
            arming.confirmed, arming.covered_s = True, max(arming.covered_s, device.clock_s - _RENEW_S)
        if stimulus is None:
            return None
        self.played_s = device.played_s
        if not device.playing:
            stimulus.playing = False
            stimulus.echo.device_ended(device.played_s)
            self._try_log("ended", played_s=device.played_s)
        elif stimulus.stopped_s is not None:
            if device.clock_s > stimulus.stopped_s + STOPS_WITHIN_S:
                return "the device didn't stop"
            self.stop()
        return None

    def _follow_eeg(self, arming: _Arming, stimulus: _Stimulus) -> None:
        echo = stimulus.echo
        echo.follow()
        for finding in echo.findings:
            if finding.code == "no_echo" or finding.outranks(self.finding):
                self.end_for(finding)
        if echo.settled:
            self.blind_channels = echo.channels.blind()
            if self.finding is None and echo.allows_a_step:
                arming.gate.played(stimulus.program, self.played_s, echo.seen)
            arming.stimulus = None

    def _release(self, event: str, reason: str) -> None:
        arming, self._arming = self._arming, None
        self._link.send("abort")
        self._silence.demand(self._clock())
        stimulus = arming.stimulus if arming else None
        if stimulus:
            self._cut_short_at_s = self._watchdog.signal_s
        if event == "aborted":
            self._latch.set(reason)
        self._try_log(event, reason=reason, played_s=self.played_s if stimulus and stimulus.playing else None)

    def _must_log(self, event: str, **fields: Any) -> None:
        try:
            self._log.write(event, **fields)
        except OSError as error:
            message = f"can't write {self._log.path}: {error.strerror}; nothing is played without its log"
            raise InputError(message, "log_failed") from error

    def _try_log(self, event: str, **fields: Any) -> None:
        """Stopping never waits on a disk that is full."""
        with contextlib.suppress(OSError):
            self._log.write(event, **fields)
