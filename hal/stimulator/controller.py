"""The one way to a stimulator: arming, the gate, the leases, the latch and the log."""

import contextlib
import math
import time
import uuid
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from hal.stimulator.backends import Stimulator
from hal.stimulator.gate import Gate
from hal.stimulator.link import Link
from hal.stimulator.log import StimulusLog
from hal.stimulator.quantise import quantise
from hal.stimulator.witness import Witness
from protocol.adapter import DeviceState, Program
from protocol.block import Block
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.stimulation import Limits, StimulatorStatus

_POLL_S = 0.05
_RENEW_S = 0.05
_REST_S = 0.3
"""Signal that must follow a stimulus before the next, so that no run takes in the end of the one before."""
_CLOCK_SLACK = 1.0003
_MAX_STIMULI = 10_000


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
    program: Program | None = None
    stopping: bool = False
    rested_s: float = -math.inf


class Controller:
    """Nothing here waits. Call `take` for each block and `tick` every few tens of milliseconds.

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
        self._witness = Witness()
        self._arming: _Arming | None = None
        self._latch: str | None = None
        self._reason = ""
        self._polled_s = -math.inf
        self._interruptions: deque[str] = deque(maxlen=1)
        self.played_s = 0.0
        """Of the present stimulus, or else the last."""

    @property
    def armed(self) -> bool:
        """Whether anything may be played."""
        return self._arming is not None

    @property
    def busy(self) -> bool:
        """Whether a stimulus is playing, or its last samples have yet to arrive."""
        arming = self._arming
        return arming is not None and (arming.program is not None or arming.covered_s < arming.rested_s)

    def status(self) -> StimulatorStatus:
        """The state, for clients."""
        state: Literal["passive", "disarmed", "armed", "playing", "aborted"]
        if self._arming:
            state = "playing" if self.busy else "armed"
        else:
            state = "passive" if self._profile is None else "aborted" if self._latch else "disarmed"
        return StimulatorStatus(
            state=state,
            reason=self._reason,
            latch=self._latch,
            profile=self._profile.name if self._profile else None,
            connected=self._clock() - self._link.heard_s <= self._timeout_s,
            listener=self._arming.gate.limits.listener if self._arming else None,
            played_s=self.played_s,
        )

    def arm(self, limits: Limits, lease_s: float) -> str:
        """Allow stimulation within `limits`. Returns the lease, which must be renewed every `lease_s`."""
        if self._profile is None:
            raise InputError("this daemon can't stimulate; configure its [stimulator] section", "passive")
        self._supervise()
        if self._latch:
            raise InputError(
                f"stimulation was aborted, as {self._reason}; send op reset, or run `evokd fit --reset`",
                "aborted",
            )
        if self._arming:
            raise InputError("the stimulator is already armed; disarm or abort first", "armed")
        device = self._link.current
        if fault := self._fault():
            raise InputError(f"can't arm, as {fault}; mend that and arm again", "not_ready")
        if device is None or device.armed:
            raise InputError(
                "can't arm, as the device has yet to confirm that it stopped; retry", "not_ready"
            )
        self._must_log("armed", limits=limits.model_dump(), profile=self._profile.name, lease_s=lease_s)
        self._arming = _Arming(
            Gate(limits, self._profile), lease_s, self._clock(), device.token, device.clock_s
        )
        self._link.send("arm", token=device.token, until_s=device.clock_s + self._device_lease_s)
        return self._arming.lease

    def renew(self, lease: str) -> None:
        """Keep the client's lease. One that has lapsed stays so."""
        self._held(lease).renewed_s = self._clock()

    def gate(self, lease: str) -> Gate:
        """The gate of this arming, to ask what it would allow."""
        return self._held(lease).gate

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
            arming.gate.check(program)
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
        arming.program, arming.stopping, self.played_s = program, False, 0.0
        self._link.send("play", token=arming.token, number=arming.number, program=program)
        return delivered

    def stop(self) -> None:
        """End the stimulus, and stay armed."""
        if (arming := self._arming) and arming.program:
            arming.stopping = True
            self._link.send("stop", token=arming.token, number=arming.number)

    def disarm(self, lease: str) -> None:
        """End an arming in good order."""
        self._held(lease)
        self._release("disarmed", "the client disarmed it")

    def abort(self, reason: str) -> None:
        """Stop now, and refuse to arm until `reset`. It never raises."""
        if self._profile is not None:
            # A new name each time, so that a reset that was meant for the last abort can't clear this one.
            self._reason, self._latch = self._reason or reason, uuid.uuid4().hex
            self._release("aborted", reason)

    def interrupt(self, reason: str) -> None:
        """Silence the device from another thread, while this one may be busy. The next `tick` latches it."""
        self._interruptions.append(reason)
        self._link.interrupt()

    def reset(self, latch: str) -> None:
        """Clear the latch. Nothing is armed or resumed."""
        if latch != self._latch:
            raise InputError("that abort isn't the one latched; read the stimulator's status", "stale_latch")
        self._must_log("reset")
        self._latch, self._reason = None, ""

    def take(self, block: Block) -> None:
        """Follow the samples that have been processed."""
        if self._profile is not None:
            moved_s = self._witness.take(block, self._clock())
            if self._arming:
                self._arming.covered_s += moved_s * _CLOCK_SLACK
                self._supervise()

    def tick(self) -> None:
        """Notice what has fallen silent, and keep in touch with the adapter."""
        self._supervise()
        if self._profile is not None and self._clock() - self._polled_s >= _POLL_S:
            self._polled_s, device = self._clock(), self._link.current
            # Left armed by an abort that was lost, or by a daemon that died.
            self._link.send("abort" if device and device.armed and not self._arming else "state")

    def close(self) -> None:
        """Disarm, and let go of the device."""
        if self._arming:
            self._release("disarmed", "the daemon shut down")
        self._link.close()

    def _held(self, lease: str) -> _Arming:
        self._supervise()
        if self._arming is None and self._latch:
            raise InputError(f"stimulation was aborted, as {self._reason}; reset and arm again", "aborted")
        if self._arming is None or lease != self._arming.lease:
            raise InputError("the stimulator isn't armed under this lease; arm it first", "not_armed")
        return self._arming

    def _fault(self) -> str | None:
        now_s, device = self._clock(), self._link.state
        if device is None or now_s - self._link.heard_s > self._timeout_s:
            return "the adapter isn't answering"
        if self._profile and device.profile != self._profile.name:
            return f"the adapter's device is {device.profile[:20]!r}, not {self._profile.name!r}"
        if now_s - self._witness.heard_s > self._timeout_s:
            return "no samples are arriving"
        return self._witness.fault

    def _supervise(self) -> None:
        refusal = self._link.read(self._clock())
        if self._interruptions:
            self.abort(self._interruptions.popleft())
        arming, device = self._arming, self._link.current
        if arming is None:
            return
        fault = self._fault()
        if self._clock() - arming.renewed_s > arming.lease_s:
            fault = "the client's lease lapsed"
        elif refusal and not fault:
            fault = f"the adapter refused: {refusal}"
        elif device and not fault:
            fault = self._follow(arming, device)
        if fault:
            self.abort(fault)
        elif self._link.state:
            clock_s = self._link.state.clock_s
            arming.covered_s = min(arming.covered_s, clock_s + self._device_lease_s)
            until_s = min(arming.covered_s, clock_s) + self._device_lease_s
            if until_s >= arming.granted_s + _RENEW_S:
                arming.granted_s = until_s
                self._link.send("renew", token=arming.token, until_s=until_s)

    def _follow(self, arming: _Arming, device: DeviceState) -> str | None:
        """Keep up with the device, and say so if it isn't doing as it was told."""
        if not device.armed or device.token != arming.token:
            return f"the device disarmed, as {device.reason}"
        if device.number != arming.number or (device.playing and (arming.stopping or not arming.program)):
            return "the device missed a command"
        if not arming.confirmed:
            arming.confirmed, arming.covered_s = True, max(arming.covered_s, device.clock_s - _RENEW_S)
        if arming.program:
            self.played_s = device.played_s
            if not device.playing:
                arming.gate.played(arming.program, device.played_s)
                arming.program, arming.rested_s = None, device.clock_s + _REST_S
                self._try_log("ended", played_s=device.played_s)
        return None

    def _release(self, event: str, reason: str) -> None:
        arming, self._arming = self._arming, None
        self._link.send("abort")
        self._try_log(event, reason=reason, played_s=self.played_s if arming and arming.program else None)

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
