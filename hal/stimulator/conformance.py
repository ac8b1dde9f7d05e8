"""Checks that an adapter keeps the protocol's rules, from what it reports. It plays the lowest level."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, get_args

from hal.stimulator.gate import Gate
from hal.stimulator.profiles import PROFILES
from hal.stimulator.quantise import quantise
from protocol.adapter import MAX_DEVICE_LEASE_S, SILENT_WITHIN_S, AdapterReply, DeviceState
from protocol.errors import InputError
from protocol.plan import Plan, Segment, Trial
from protocol.plan.stimulus import Polarity, TrainPolarity
from protocol.stimulation import Ceiling, Limits
from protocol.wire import codec
from protocol.wire.validation import validated

WAIT_S = 0.02  # about as often as the daemon asks
_EPOCH_S = 0.1  # short, so that the whole check takes seconds
_LONG_EPOCHS = 50  # outlasts every lease that is tried
_GIVE_UP_S = 30.0  # on a device whose clock doesn't move


@dataclass(frozen=True)
class ConformanceOutcome:
    """One rule, and how it was broken if it was."""

    rule: str
    fault: str | None


class _Broken(Exception):
    pass


def _expect(holds: object, fault: str) -> None:
    if not holds:
        raise _Broken(fault)


class Conformance:
    """`exchange` sends one frame and returns the reply's. `wait` lets `WAIT_S` pass."""

    def __init__(self, exchange: Callable[[bytes], bytes], wait: Callable[[], None]) -> None:
        self._exchange, self._wait, self._sent = exchange, wait, 0

    def findings(self) -> Iterator[ConformanceOutcome]:
        """Try each rule from a disarmed start, and leave the device disarmed."""
        if self._ask("state").state.armed:
            raise InputError("the adapter is armed, so it is in use; disarm it and stop its daemon first")
        rules = {
            "reports a known profile and a clock that runs": self._reports,
            "plays nothing while disarmed": self._needs_arming,
            "refuses a wrong token and a lease that is too long or over": self._refuses_arming,
            "plays a program to its end": self._plays,
            "alternates polarity if it says that it can, and otherwise refuses to": self._alternates,
            "plays no number twice, nor one that was stopped": self._plays_once,
            "stops, and stays armed": self._stops,
            "aborts, and refuses late requests": self._aborts,
            "plays on while the lease is renewed": self._renews,
            "falls silent when the lease lapses, unprompted": self._lapses,
            "answers a malformed request, and disarms": self._survives,
        }
        for rule, check in rules.items():
            fault = None
            try:
                check()
            except (_Broken, InputError) as error:
                fault = str(error)
            finally:
                self._settled(self._ask("abort").state)
            yield ConformanceOutcome(rule, fault)

    def _ask(self, op: str, **fields: Any) -> AdapterReply:
        self._sent += 1
        frame = self._exchange(codec.pack({"id": self._sent, "op": op, **fields}))
        reply = validated(AdapterReply, codec.unpack(frame, "the reply"), "the reply", "malformed")
        if reply.id != self._sent:
            raise InputError(f"the reply to request {self._sent} has id {reply.id}; copy the request's")
        return reply

    def _arm(self, lease_s: float = MAX_DEVICE_LEASE_S) -> DeviceState:
        state = self._ask("state").state
        reply = self._ask("arm", token=state.token, until_s=state.clock_s + lease_s)
        _expect(reply.ok and reply.state.armed, "it wouldn't arm")
        return reply.state

    def _play(
        self,
        state: DeviceState,
        number: int = 1,
        epochs: int = _LONG_EPOCHS,
        polarity: TrainPolarity = "cathodic",
    ) -> AdapterReply:
        _expect(state.profile in PROFILES, f"its profile isn't one of {', '.join(PROFILES)}")
        profile = PROFILES[state.profile]
        rate_pps = (2 if polarity == "alternating" else 1) / _EPOCH_S  # one pulse of each polarity
        pulses = {"electrode": 1, "rate_pps": rate_pps, "phase_us": 25, "burst_pulses": 1}
        level = {"current_ua": float(profile.currents_ua[0]), "polarity": polarity}
        segment = Segment.model_validate({"name": "check", "duration_s": _EPOCH_S, **pulses, **level})
        program = quantise(Plan(trial=[Trial(trigger=1, segment=[segment])]), profile, epochs)[1]
        most = {"ceiling_ua": profile.lowest_ua, "start_ua": profile.lowest_ua}
        ceilings = [
            Ceiling.model_validate({**pulses, **most, "polarity": each}) for each in get_args(Polarity)
        ]
        Gate(Limits(listener="none", electrode_area_mm2=0.01, ceiling=ceilings), profile).check(program)
        return self._ask("play", token=state.token, number=number, program=program.model_dump(mode="json"))

    def _playing(self, lease_s: float = MAX_DEVICE_LEASE_S) -> DeviceState:
        state = self._play(self._arm(lease_s)).state
        _expect(state.playing and state.number == 1, "it didn't report that it was playing")
        return state

    def _after(self, state: DeviceState, seconds: float, renew_s: float | None = None) -> DeviceState:
        """The state once the device's clock has moved on this far."""
        until_s, give_up_s = state.clock_s + seconds, time.monotonic() + _GIVE_UP_S
        while state.clock_s < until_s:
            _expect(time.monotonic() < give_up_s, "its clock stands still")
            self._wait()
            renewal = {"token": state.token, "until_s": state.clock_s + renew_s} if renew_s else {}
            state = self._ask("renew" if renewal else "state", **renewal).state
        return state

    def _settled(self, state: DeviceState) -> DeviceState:
        """A device may take a moment to stop."""
        return self._after(state, SILENT_WITHIN_S) if state.playing else state

    def _reports(self) -> None:
        state = self._after(self._ask("state").state, 0.05)
        _expect(state.profile in PROFILES, f"its profile isn't one of {', '.join(PROFILES)}")

    def _needs_arming(self) -> None:
        reply = self._play(self._ask("state").state)
        _expect(not reply.ok and not reply.state.playing, "it accepted play")
        reply = self._ask("renew", token=reply.state.token, until_s=reply.state.clock_s + 1)
        _expect(not reply.ok and not reply.state.armed, "it accepted renew")

    def _refuses_arming(self) -> None:
        state = self._ask("state").state
        for token, lease_s in (("wrong", 1), (state.token, 10 * MAX_DEVICE_LEASE_S), (state.token, -1)):
            reply = self._ask("arm", token=token, until_s=state.clock_s + lease_s)
            _expect(
                not reply.ok and not reply.state.armed, f"it armed for {lease_s:g} s with token {token!r}"
            )

    def _plays(self, polarity: TrainPolarity = "cathodic") -> None:
        state = self._play(self._arm(), epochs=3, polarity=polarity).state
        _expect(state.playing, "it didn't report that it was playing")
        state = self._after(state, 3 * _EPOCH_S + SILENT_WITHIN_S, renew_s=MAX_DEVICE_LEASE_S)
        _expect(state.armed and not state.playing, "it wasn't armed and silent after the program's end")
        _expect(abs(state.played_s - 3 * _EPOCH_S) < 0.05, f"it played {state.played_s:.2f} s of 0.3 s")

    def _alternates(self) -> None:
        if self._ask("state").state.can_alternate:
            self._plays("alternating")
            return
        reply = self._play(self._arm(), polarity="alternating")
        _expect(
            not reply.ok and not reply.state.playing,
            "it accepted a table with inverted, and doesn't report can_alternate; refuse keys that it doesn't play",
        )

    def _plays_once(self) -> None:
        state = self._playing()
        self._settled(self._ask("stop", token=state.token, number=1).state)
        _expect(not self._play(state, 1).state.playing, "it played a repeated request")
        self._ask("stop", token=state.token, number=2)
        _expect(not self._play(state, 2).state.playing, "it played a request that came after its stop")
        _expect(self._play(state, 3).state.playing, "it wouldn't play the next number")

    def _stops(self) -> None:
        state = self._ask("stop", token=self._playing().token, number=1).state
        state = self._settled(state)
        _expect(state.armed and not state.playing, "it wasn't armed and silent after stop")

    def _aborts(self) -> None:
        before = self._playing()
        after = self._ask("abort").state
        after = self._settled(after)
        _expect(not after.armed and not after.playing, "it was armed or playing after abort")
        late = self._ask("arm", token=before.token, until_s=after.clock_s + 1)
        _expect(not late.ok and not self._play(before, 2).ok, "it accepted a token from before the abort")

    def _renews(self) -> None:
        state = self._after(self._playing(1.0), 1.5, renew_s=1.0)
        _expect(state.armed and state.playing, f"it stopped, as {state.reason}")

    def _lapses(self) -> None:
        # No request is sent meanwhile, or an adapter that looks at its lease only when asked would pass.
        before = self._playing(0.5)
        for _ in range(round(1.5 / WAIT_S)):
            self._wait()
        after = self._ask("state").state
        _expect(not after.armed and not after.playing, "it was still armed or playing")
        late_s = after.played_s - before.played_s - ((before.until_s or 0) - before.clock_s)
        _expect(late_s <= SILENT_WITHIN_S, f"it played {late_s:.2f} s past the lease")
        revived = self._ask("renew", token=before.token, until_s=after.clock_s + 1)
        _expect(not revived.ok and not revived.state.armed, "a late renewal armed it again")

    def _survives(self) -> None:
        self._playing()
        _expect(codec.unpack(self._exchange(b"\xc1"), "the reply").get("ok") is False, "it didn't refuse")
        state = self._settled(self._ask("state").state)
        _expect(not state.armed and not state.playing, "it was still armed or playing")
