"""The reference adapter: the protocol's rules around the few calls that a lab fills in. It does no I/O."""

import contextlib
import math
import time
import uuid
from abc import ABC, abstractmethod

from hal.stimulator.profiles import PROFILES
from protocol.adapter import (
    MAX_ADAPTER_REQUEST_BYTES,
    MAX_DEVICE_LEASE_S,
    SILENT_WITHIN_S,
    AdapterReply,
    AdapterRequest,
    DeviceState,
    Program,
    PulseTable,
)
from protocol.errors import InputError
from protocol.results import Notice
from protocol.wire import codec
from protocol.wire.validation import validated


class Device(ABC):
    """A lab's calls to its vendor's library. Each must return within 50 ms, or the lease can't be kept."""

    profile: str
    """`cic3`, `cic4` or `medel`."""
    can_alternate: bool = False
    """True only if `start` plays each table's `inverted`. Otherwise it is given no table that has one."""

    @abstractmethod
    def start(self, program: Program) -> None:
        """Begin to play, exactly as the tables say. Raise if that can't be done."""

    @abstractmethod
    def stop(self) -> None:
        """Fall silent at once, and drop whatever is queued. It is also called while nothing plays."""

    @abstractmethod
    def playing(self) -> bool:
        """True from `start` until the program ends or is stopped. Raise on a fault."""

    def clock_s(self) -> float:
        """Seconds that never go back."""
        return time.monotonic()


def medel_levels(table: PulseTable) -> tuple[int, list[int]]:
    """A `medel` table's current range, 0 to 3, and each pulse's level within it, 0 to 127."""
    current_range, levels = PROFILES["medel"].own_levels(table.levels)
    return current_range, levels.tolist()


class Adapter:
    """Answers requests, and keeps the lease. Call `watch` at least every 100 ms."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._until_s: float | None = None
        self._playing = self._must_stop = False
        self._number = 0
        self._started_s = self._played_s = self._duration_s = 0.0
        self._token = self._reason = ""
        self._silent_by_s: float | None = None
        """While a device that was told to stop still plays."""
        with contextlib.suppress(Exception):  # it may be playing what an adapter that died had given it
            self._playing = bool(device.playing())
        self.disarm("the adapter has just started")

    @property
    def until_s(self) -> float | None:
        """The lease's end on the device's clock, or None while disarmed."""
        return self._until_s

    def answer(self, frame: bytes) -> bytes:
        """The reply to one frame from the wire."""
        fields = {}
        try:
            fields = codec.unpack(frame, "the request", MAX_ADAPTER_REQUEST_BYTES)
            codec.check_version(fields, "the request")
            reply = self.handle(validated(AdapterRequest, fields, "the request", "malformed"))
        except InputError as error:
            # Whoever sent it can't be relied on to stop what is playing.
            self.disarm("a request couldn't be read")
            reply = self._reply(fields["id"] if type(fields.get("id")) is int else None, error)
        return codec.pack(reply.model_dump(mode="json"))

    def handle(self, request: AdapterRequest) -> AdapterReply:
        """Carry out one request."""
        self.watch()
        try:
            self._carry_out(request)
        except InputError as error:
            return self._reply(request.id, error)
        return self._reply(request.id, None)

    def watch(self) -> None:
        """Notice a program's end, a device's fault and a lapsed lease."""
        if self._must_stop or self._silent_by_s is not None:
            self._stop()
        if self._until_s is not None and self._device.clock_s() >= self._until_s:
            self.disarm("its lease lapsed")
        if self._playing and not self._must_stop and self._silent_by_s is None:
            self._count_played()
            try:
                self._playing = self._device.playing()
            except Exception as error:
                self.disarm(f"the device reported a fault: {error}")

    def disarm(self, reason: str) -> None:
        """Stop, and make every request that is under way stale."""
        self._until_s, self._token, self._reason = None, uuid.uuid4().hex, reason
        self._stop()

    def _carry_out(self, request: AdapterRequest) -> None:
        if request.op == "abort":
            self.disarm("it was told to")
        if request.op in ("state", "abort"):
            return
        if request.token != self._token or self._must_stop:
            raise InputError(f"the token is stale: the device disarmed, as {self._reason}", "stale_token")
        if request.op != "arm" and self._until_s is None:
            raise InputError("the device isn't armed; send arm first", "not_armed")
        if request.op in ("arm", "renew"):
            self._extend(request.until_s)
        elif request.number is None:
            raise InputError(f"{request.op} needs number", "malformed")
        elif request.op == "play":
            self._play(request.number, request.program)
        elif request.number >= self._number:
            self._stop()
            if request.number > self._number:
                self._number, self._played_s = request.number, 0.0

    def _extend(self, until_s: float | None) -> None:
        if until_s is None or until_s > self._device.clock_s() + MAX_DEVICE_LEASE_S + 1e-6:
            raise InputError(f"until_s must be at most {MAX_DEVICE_LEASE_S:g} s after clock_s", "bad_lease")
        if self._until_s is None:
            if self._playing:
                raise InputError("the device is still stopping; retry", "busy")
            if until_s <= self._device.clock_s():
                raise InputError("the lease is already over; read clock_s and arm again", "bad_lease")
            self._number, self._played_s = 0, 0.0
        self._until_s = max(until_s, -math.inf if self._until_s is None else self._until_s)

    def _play(self, number: int, program: Program | None) -> None:
        if program is None:
            raise InputError("play needs program", "malformed")
        if number <= self._number:
            return
        if self._playing:
            raise InputError("another program is playing; stop it first", "busy")
        if program.alternates and not self._device.can_alternate:
            raise InputError(
                "this device can't alternate polarity; send tables without inverted", "unsupported"
            )
        self._number, self._played_s, self._duration_s = number, 0.0, program.duration_s
        self._playing, self._started_s = True, self._device.clock_s()  # a start that fails may have begun
        try:
            self._device.start(program)
        except Exception as error:
            self.disarm(f"the device couldn't play: {error}")
            raise InputError(self._reason, "device_fault") from error
        self._started_s = self._device.clock_s()

    def _stop(self) -> None:
        """A `stop` that returns proves nothing: the device must then say that it isn't playing."""
        if self._playing:
            self._count_played()
        try:
            self._device.stop()
            self._playing = self._playing and bool(self._device.playing())
        except Exception as error:
            self._fail_to_stop(str(error))
            return
        if not self._playing:
            self._must_stop, self._silent_by_s = False, None
        elif self._silent_by_s is None:
            self._silent_by_s = self._device.clock_s() + SILENT_WITHIN_S
        elif self._device.clock_s() > self._silent_by_s:
            self._fail_to_stop("it still reports that it is playing")

    def _fail_to_stop(self, cause: str) -> None:
        self._until_s, self._token, self._must_stop = None, uuid.uuid4().hex, True
        self._reason = f"the device wouldn't stop: {cause}"

    def _count_played(self) -> None:
        self._played_s = min(self._device.clock_s() - self._started_s, self._duration_s)

    def _reply(self, request_id: int | None, error: InputError | None) -> AdapterReply:
        state = DeviceState(
            profile=self._device.profile,
            token=self._token,
            clock_s=self._device.clock_s(),
            armed=self._until_s is not None,
            until_s=self._until_s,
            playing=self._playing or self._must_stop,
            number=self._number,
            played_s=self._played_s,
            reason=self._reason,
            can_alternate=self._device.can_alternate,
        )
        notice = None if error is None else Notice(code=error.code, message=str(error))
        return AdapterReply(id=request_id, ok=error is None, error=notice, state=state)
