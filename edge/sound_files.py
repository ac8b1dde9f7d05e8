"""Turns each `sound_file` of a plan into `sound_envelope` and `sound_s`, so that the plan is whole without its files.

Only the program that is given the plan does this. The daemon never opens a path that a client has sent.
"""

import math
import os
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from edge.wav import Sound, read_sound
from protocol.errors import InputError
from protocol.plan.sound import ENVELOPE_STEP_S, MAX_ENVELOPE_STEPS

Location = tuple[str | int, ...]

_ROUNDING_S = 0.01  # a `sound_s` that was typed beside the file may be this far out


def with_sounds(fields: Any, folder: Path, place: Callable[[Location], str]) -> Any:
    """A copy of a plan's `fields`, which aren't validated yet, with the sounds of its files in it.

    Paths start from `folder`. `place` says where a key is, for a message. A segment that has its envelope keeps it.
    """
    fields, read, steps = _copied(fields), cache(read_sound), 0
    for location, segment in _segments(fields):
        if isinstance(segment.get("sound_file"), os.PathLike):
            segment["sound_file"] = os.fspath(segment["sound_file"])
        if not isinstance(segment.get("sound_file"), str) or segment.get("sound_envelope") is not None:
            continue
        try:
            if segment.get("rate_pps"):
                raise InputError(
                    "a segment has both rate_pps and sound_file; keep rate_pps for pulses, or sound_file for a sound"
                )
            segment |= _sound_keys(segment, read(_path(segment["sound_file"], folder)))
            steps += len(segment["sound_envelope"])
            if steps > MAX_ENVELOPE_STEPS:
                raise InputError(
                    f"a plan's sound files last at most {MAX_ENVELOPE_STEPS * ENVELOPE_STEP_S:g} s together; "
                    "give a long, steady sound by its sound_s alone"
                )
        except InputError as error:
            raise InputError(f"{place((*location, 'sound_file'))}: {error}") from None
    return fields


def _segments(fields: Any) -> Iterator[tuple[Location, dict[str, Any]]]:
    for trial_number, trial in _tables(fields, "trial"):
        for number, segment in _tables(trial, "segment"):
            yield ("trial", trial_number, "segment", number), segment


def _tables(table: Any, key: str) -> list[tuple[int, dict[str, Any]]]:
    """The tables that are listed under `key`, numbered. Whatever has another shape is left for validation."""
    listed = table.get(key) if isinstance(table, dict) else None
    if not isinstance(listed, list):
        return []
    return [(number, each) for number, each in enumerate(listed) if isinstance(each, dict)]


def _copied(value: Any) -> Any:
    """Lists and tables are copied, so that a caller's own stay as they were."""
    if isinstance(value, dict):
        return {key: _copied(each) for key, each in value.items()}
    return [_copied(each) for each in value] if isinstance(value, list | tuple) else value


def _path(typed: str, folder: Path) -> Path:
    if not typed.strip():
        raise InputError("sound_file is empty; name a WAV file, or leave the key out")
    if min(typed) < " ":  # in double quotes, the \b of "sounds\ba.wav" is a backspace
        raise InputError(f"sound_file {typed!r} has a control character; write / in place of each backslash")
    return folder / typed.strip().replace("\\", "/")


def _sound_keys(segment: dict[str, Any], sound: Sound) -> dict[str, Any]:
    """The file decides. A `sound_s` beside it may give the length of the sound or of the file, but no other."""
    name, typed_s, duration_s = segment["sound_file"], segment.get("sound_s"), segment.get("duration_s")
    if typed_s is not None and not (
        isinstance(typed_s, int | float)
        and sound.sound_s - _ROUNDING_S <= typed_s <= sound.file_s + _ROUNDING_S
    ):
        raise InputError(
            f"sound_s is {typed_s!r}, but {name} sounds for {sound.sound_s:g} s; leave out sound_s, and if only "
            "part of the file is played, cut it to that part"
        )
    sound_s = sound.sound_s
    if isinstance(duration_s, int | float) and 0 < duration_s < sound_s:
        if sound_s - duration_s > ENVELOPE_STEP_S:
            raise InputError(
                f"{name} sounds for {sound_s:g} s, and its segment's duration_s is {duration_s:g}; lengthen "
                "the segment, or cut the file to the part that is played in it"
            )
        sound_s = duration_s
    steps = math.ceil(sound_s / ENVELOPE_STEP_S - 1e-6)
    return {"sound_s": sound_s, "sound_envelope": sound.envelope[:steps]}
