"""A recording's triggers and faults, from its header, annotations and Status words alone."""

import math
from collections import Counter
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from hal.files.recorded import RecordedAmplifier
from hal.files.triggers import CROWDED
from protocol.base import Lenient
from protocol.plan import Plan
from protocol.results import DeclaredFilter, Notice
from protocol.results.events import Trigger
from protocol.triggers.decoder import TriggerDecoder
from protocol.triggers.status_word import AMPLIFIER_BITS, faults, resumes


class Survey(Lenient):
    """What `evokd inspect` reports."""

    sample_rate_hz: float
    channels: list[str]
    samples: int
    """Per channel, without padding or the filler in gaps."""
    duration_s: float
    triggers: list[Trigger]
    """`sample` counts from the start of the file."""
    warnings: list[Notice]
    trigger_source: str
    trigger_channels: list[str]
    """The channels and lists of markers that may carry triggers. Any other channel can be named too."""
    annotations: dict[str, int]
    """How often each text occurs."""
    filters: list[DeclaredFilter]


def survey(
    recording: RecordedAmplifier, done: Callable[[float], None] = lambda _: None, plan: Plan | None = None
) -> Survey:
    """Read the Status words once. `done` is told how many have been read."""
    rate_hz = recording.stream.sample_rate_hz
    decoder = (
        TriggerDecoder(rate_hz, plan.rig.trigger_mask, plan.trigger_codes)
        if plan
        else TriggerDecoder(rate_hz)
    )
    triggers: list[Trigger | None] = []
    pause_samples, last_state = list[int](), -1
    samples_by_state: Counter[int] = Counter()
    read = 0
    gap_ends = {span.start for span in recording.spans[1:]}
    for start, words in recording.status_words():
        if start in gap_ends:
            triggers.append(decoder.settled(math.inf))
            decoder.resume(start, int(words[0]))
        triggers += decoder.feed(start, words)
        if start < 0:
            continue
        states = words & np.uint32(AMPLIFIER_BITS)
        edges = [0, *(np.flatnonzero(states[1:] != states[:-1]) + 1).tolist(), len(words)]
        for first, last in pairwise(edges):
            state = int(states[first])
            samples_by_state[state] += last - first
            pause_samples += [start + first] * resumes(last_state, state)
            last_state = state
        read += len(words)
        done(read)
    triggers.append(decoder.settled(math.inf))

    warnings = [notice for notice in recording.notices if notice.code != CROWDED]
    # A Status channel that never sets any of these bits isn't a BioSemi amplifier's.
    samples_by_fault: Counter[tuple[str, str]] = Counter()
    for state, samples in samples_by_state.items() if any(samples_by_state) else ():
        samples_by_fault.update(dict.fromkeys(faults(state), samples))
    for (code, fault), samples in samples_by_fault.items():
        message = f"{fault} for {samples / rate_hz:.3g} s, {samples / read:.0%} of the recording"
        warnings.append(Notice(code=code, message=message))
    if gap_ends:
        first_s = recording.spans[0].stop / rate_hz
        message = f"the recording has {len(gap_ends)} gap(s), the first at {first_s:.3f} s"
        warnings.append(Notice(code="gap", message=message))
    if pause_samples:
        message = f"the recording was paused {len(pause_samples)} time(s), first at {pause_samples[0] / rate_hz:.3f} s"
        warnings.append(Notice(code="recording_paused", message=message))
    return Survey(
        sample_rate_hz=rate_hz,
        channels=recording.labels,
        samples=recording.samples,
        duration_s=recording.samples / rate_hz,
        triggers=_as_listed(recording, [trigger for trigger in triggers if trigger]),
        warnings=warnings,
        trigger_source=recording.triggers.description,
        trigger_channels=recording.triggers.candidates,
        annotations=recording.triggers.annotations,
        filters=list(recording.stream.filters),
    )


def _as_listed(recording: RecordedAmplifier, decoded: list[Trigger]) -> list[Trigger]:
    """Where a file has a list of triggers, that is exact. Status words can't show two on one sample."""
    parts: list[tuple[int, RecordedAmplifier]] = getattr(recording, "parts", [(0, recording)])
    triggers = []
    for (start, part), stop in zip(parts, [*(start for start, _ in parts[1:]), math.inf], strict=True):
        if track := part.triggers.track:
            triggers += [Trigger(start + each.sample, each.code) for each in track.triggers]
        else:
            triggers += [each for each in decoded if start <= each.sample < stop]
    return triggers
