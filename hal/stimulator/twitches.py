"""The currents at which listeners' faces have twitched. They are remembered until someone says to forget one.

Each twitch is on the disk twice, in a file of its own and in the stimulus log. Either copy is enough, so neither a
damaged file nor a log that was moved away loses a twitch. The log also has those that version 0.1.0 saw.
"""

import contextlib
import unicodedata
from datetime import UTC, datetime
from typing import Literal

from pydantic import ValidationError

from hal.stimulator.durable import write_durably
from hal.stimulator.log import StimulusLog
from protocol.base import Lenient
from protocol.checksum import is_changed, with_checksum
from protocol.errors import InputError
from protocol.results import Notice
from protocol.stimulation import SeenTwitch

TWITCHES_NAME = "twitches.json"


class _TwitchFile(Lenient):
    version: Literal[1] = 1
    twitches: list[SeenTwitch]


class TwitchMemory:
    """Keeps the lowest current that has made a muscle twitch, for each listener and electrode."""

    def __init__(self, log: StimulusLog) -> None:
        self._log, self._path = log, log.path.with_name(TWITCHES_NAME)
        self._twitches: dict[tuple[str, int], SeenTwitch] = {}
        self.damage: list[Notice] = []
        """What was wrong with the two copies when they were read."""
        self._read_log()
        in_file = self._read_file()
        for twitch in in_file:
            self._keep(twitch)
        self._is_stored = all(twitch in in_file for twitch in self._twitches.values())
        self.store()

    def of(self, listener: str) -> list[SeenTwitch]:
        """One listener's twitches, in the order of the electrodes."""
        return [each for (name, _), each in sorted(self._twitches.items()) if name == _key(listener)]

    def remember(self, listener: str, electrode: int, current_ua: float, cause: str) -> bool:
        """Keep a twitch that has just been seen. False if its file couldn't be written."""
        now = datetime.now(UTC).isoformat(timespec="milliseconds")
        self._keep(
            SeenTwitch(listener=listener, electrode=electrode, current_ua=current_ua, cause=cause, time=now)
        )
        self._is_stored = False
        return self.store()

    def forget(self, listener: str, electrode: int) -> None:
        """Lift one electrode's cap. Raises OSError, and keeps the cap, unless both copies can be changed."""
        key = _key(listener), electrode
        if key not in self._twitches:
            raise InputError(
                f"no twitch is remembered on electrode {electrode} of listener {listener!r}", "no_twitch"
            )
        self._write([twitch for other, twitch in self._twitches.items() if other != key])
        self._is_stored = False  # if the log fails, the twitch stands, and the file must get it back
        self._log.write("twitch_forgotten", listener=listener, electrode=electrode)
        del self._twitches[key]
        self._is_stored = True

    def store(self) -> bool:
        """Write the file if it lacks a twitch. False if it still does."""
        if not self._is_stored:
            with contextlib.suppress(OSError):
                self._write(list(self._twitches.values()))
                self._is_stored = True
        return self._is_stored

    def _write(self, twitches: list[SeenTwitch]) -> None:
        write_durably(self._path, with_checksum(_TwitchFile(twitches=twitches).model_dump_json()))

    def _keep(self, twitch: SeenTwitch) -> None:
        key = _key(twitch.listener), twitch.electrode
        if key not in self._twitches or twitch.current_ua <= self._twitches[key].current_ua:
            self._twitches[key] = twitch

    def _read_file(self) -> list[SeenTwitch]:
        """A changed file still gives what can be read of it, since a cap too many is the safer mistake."""
        try:
            content = self._path.read_bytes()
        except FileNotFoundError:
            return []
        except OSError as error:
            self._note_damage(f"{self._path} can't be read ({error.strerror})")
            return []
        if is_damaged := is_changed(content, required=True):
            self._note_damage(f"{self._path} has changed since it was written")
        try:
            return _TwitchFile.model_validate_json(content).twitches
        except ValidationError:
            if not is_damaged:
                self._note_damage(f"{self._path} was written by a later version of evokd")
            return []

    def _read_log(self) -> None:
        listener = None
        try:
            if changed := self._log.changed_lines():
                self._note_damage(f"line {changed[0]} of {self._log.path} has changed since it was written")
            entries = list(self._log.entries("armed", "halted", "twitch_forgotten"))
        except OSError as error:
            self._note_damage(f"{self._log.path} can't be read ({error.strerror})")
            return
        for entry in entries:
            with contextlib.suppress(KeyError, TypeError, ValidationError):  # a changed line, named above
                if entry["event"] == "armed":
                    listener = entry["limits"]["listener"]
                elif entry["event"] == "twitch_forgotten":
                    self._twitches.pop((_key(entry["listener"]), entry["electrode"]), None)
                elif entry["code"] == "myogenic":
                    # Version 0.1.0 named the listener only when it armed.
                    self._keep(
                        SeenTwitch.model_validate({"listener": listener, "cause": entry["reason"]} | entry)
                    )

    def _note_damage(self, fault: str) -> None:
        mend = "the remembered twitches may be incomplete, so check them against your own notes"
        self.damage.append(Notice(code="run_damaged", message=f"{fault}; {mend}"))


def _key(listener: str) -> str:
    """A name that is typed again with other capitals or spaces must still find its twitches."""
    return "".join(unicodedata.normalize("NFKC", listener).casefold().split())
