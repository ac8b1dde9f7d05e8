"""The parts of `evokd fit` that stand between an operator and a listener: the preview, and the ways to stop."""

import signal
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from edge.cli import output
from edge.fitting.condition import conditions_of
from edge.fitting.session import fitting_by_id
from hal.stimulator.gate import Gate, caps_of
from hal.stimulator.profiles import PROFILES
from hal.stimulator.silence import HARDWARE_STOP
from protocol.errors import InputError
from protocol.stimulation import Limits, RememberedTwitches, SeenTwitch, StimulatorStatus
from protocol.stimulation.fitting import FitResult, FitSettings
from protocol.wire.client import Client, NoAnswer, Refused

_TIME_TO_READ_S = 5  # the ceilings that were just printed
_POLL_S = 0.05  # as often as the daemon asks the device


def preview(
    settings: FitSettings, limits: Limits, profile_name: str, twitches: Sequence[SeenTwitch] = ()
) -> list[dict[str, object]]:
    """Print the lowest and highest level that each electrode may be given, and return the same."""
    profile = PROFILES[profile_name]
    levels: list[dict[str, object]] = [
        {
            "electrode": condition.electrode,
            "burst_pulses": condition.burst_pulses,
            "start_ua": condition.start_ua,
            "start_level": profile.in_own_units(condition.start_ua),
            "highest_ua": condition.ceiling_ua,
            "highest_level": profile.in_own_units(condition.ceiling_ua),
        }
        for condition in conditions_of(settings, Gate(limits, profile, caps_of(twitches)))
    ]
    rows = (
        [f"{value:.1f}" if isinstance(value, float) else str(value) for value in row.values()]
        for row in levels
    )
    output.note(f"For {limits.listener}, on {profile.name}:")
    print(output.table([">electrode", ">pulses", ">start µA", "", ">HIGHEST µA", ""], rows), file=sys.stderr)
    for twitch in twitches:
        output.note(
            f"Electrode {twitch.electrode} stays below {twitch.current_ua:.0f} µA, where a muscle seemed to "
            f"twitch on {twitch.time[:10]}."
        )
    if limits.profile is None:
        output.note(
            f'The limits name no device. Add profile = "{profile.name}", so that another can\'t use them.'
        )
    return levels


def device_of(client: Client) -> str:
    """The profile of the daemon's stimulator."""
    if (profile := _status(client).profile) is None:
        raise InputError("this daemon can't stimulate; configure its [stimulator] section", "passive")
    return profile


def twitches_of(client: Client, listener: str) -> list[SeenTwitch]:
    """Those that the daemon remembers. Any damage to its record of them is printed."""
    try:
        remembered = RememberedTwitches.model_validate(client.request("twitches", listener=listener))
    except Refused as error:
        if error.code == "unknown_op":  # a daemon of version 0.1.0
            return []
        raise
    for notice in remembered.warnings:
        output.note(output.warning_line(notice))
    return remembered.twitches


def give_time_to_read() -> None:
    """A question would hold up scripts that were written without one, so a person is given a pause."""
    if sys.stderr.isatty():
        output.note(f"Arming in {_TIME_TO_READ_S} s. Ctrl-C cancels now, and aborts later.")
        time.sleep(_TIME_TO_READ_S)
    else:
        output.note("Arming. Ctrl-C aborts.")


@contextmanager
def interrupted_only_once() -> Iterator[None]:
    """Ctrl-C, a kill and a closed terminal all abort. A second one must not cut the abort or the saving short."""
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # One that is ignored already, as under nohup, is meant to stay so.
    usual = {each: signal.getsignal(each) for each in numbers if signal.getsignal(each) != signal.SIG_IGN}
    is_interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal is_interrupted
        if not is_interrupted:
            is_interrupted = True
            raise KeyboardInterrupt

    for number in usual:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)


def abort(client: Client) -> StimulatorStatus:
    """Raises unless the device has confirmed silence."""
    try:
        return StimulatorStatus.model_validate(client.request("abort"))
    except NoAnswer as error:
        raise NoAnswer(f"THE ABORT WASN'T CONFIRMED, so {HARDWARE_STOP}: {error}") from None


def pause(client: Client) -> FitResult:
    """Returns once the fitting has stopped, which is when the EEG has shown the end of its last level."""
    result = FitResult.model_validate(client.request("pause"))
    while result.state == "running":
        time.sleep(_POLL_S)
        result = fitting_by_id(client, result.fitting)
    check_silent(client)
    return result


def reset(client: Client) -> StimulatorStatus:
    """Clear the latch, if there is one."""
    status = _status(client)
    if status.latch is None:
        return status
    output.note(f"Clearing the abort that came as {status.reason}.")
    return StimulatorStatus.model_validate(client.request("reset", latch=status.latch))


def check_silent(client: Client) -> None:
    """After a fitting: raises unless the device confirms silence."""
    try:
        while (status := _status(client)).silence == "awaited":
            time.sleep(_POLL_S)
    except NoAnswer as error:
        raise NoAnswer(f"SILENCE WASN'T CONFIRMED, so {HARDWARE_STOP}: {error}") from None
    if status.alarm:
        raise Refused(status.alarm, "not_silent")


def _status(client: Client) -> StimulatorStatus:
    return StimulatorStatus.model_validate(client.request("stimulator"))
