"""The stage that takes a processor's pedestal out of the cleaner's output. It adds no delay.

Every sample number here is one of that output, as its stream numbers them.
"""

import math
from collections import deque
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from edge.engine.live_signal.patterns import MOST_PATTERNS
from edge.engine.live_signal.pedestal_fit import PedestalFit
from edge.engine.live_signal.pedestal_templates import PedestalTemplate, PedestalTemplates
from edge.engine.live_signal.sound_mean import (
    FEWEST_SOUNDS,
    FOLLOWS_S,
    LEAD_S,
    sound_samples,
    window_samples,
)
from edge.engine.measures.context import FLOAT_BYTES
from edge.engine.notices import Notices
from protocol.plan import Plan, Segment
from protocol.results.events import Signal

# Another kind of stimulus ends a template, but not until this long after the sound, when its last edge has passed.
_LAST_EDGE_S = 0.04
# Beyond the longest mean, the history holds this much: one call's samples, and the longest latency of a trigger.
_SPARE_S = 0.5
# Learning one presentation holds this many copies of it at once. This was measured with tracemalloc.
_LEARNING_COPIES = 8
_LEARNING_COLUMNS = 24  # and so many single columns, for the fit of the hum and the copies of a template


def processor_sounds(plan: Plan) -> dict[str, Segment]:
    """The segments whose pedestal is removed, by name."""
    return {segment.name: segment for segment in plan.segments if segment.source == "processor"}


def memory_bytes(plan: Plan, rate_hz: float, channels: int) -> int:
    """The most that the stage holds, at the output's rate."""
    lags = [window_samples(segment, rate_hz) for segment in processor_sounds(plan).values()]
    if not lags:
        return 0
    # A mean keeps single floats: its rises, their weights and its first presentations. Its shape keeps double ones.
    per_lag = (2 + FEWEST_SOUNDS) * channels / 2 + min(channels, MOST_PATTERNS) + 2
    # A segment has two means, and each has four covariances.
    means = 2 * (sum(lags) * per_lag + len(lags) * 4 * channels**2)
    history = (max(lags) + _SPARE_S * rate_hz) * channels / 2
    return round(
        (means + history + (_LEARNING_COPIES * channels + _LEARNING_COLUMNS) * max(lags)) * FLOAT_BYTES
    )


class SegmentStart(NamedTuple):
    """Where a trigger puts a segment."""

    segment: Segment
    sample: float
    opens_trial: bool


@dataclass
class _Sound:
    """The presentation that is under way."""

    name: str
    after: str | None
    """The sound that it directly follows."""
    template: PedestalTemplate | None
    first_sample: int
    end_sample: int
    """`LEAD_S` before the sound ends, which is the first sample of a sound that directly follows it."""
    stop_sample: int
    """Where its tail ends, unless another sound comes first."""
    planned_sample: float
    """Where its trigger puts its first sample."""


@dataclass
class _Stretch:
    """What a first pass saw between two breaks in the stream."""

    after_gap: bool
    samples: int = 0
    starts: list[SegmentStart] = field(default_factory=list)


class PedestalRemover:
    """Learns each sound's pedestal from its presentations so far, and subtracts it from the next."""

    def __init__(self, plan: Plan, rate_hz: float, channels: int, notices: Notices, first_pass: bool) -> None:
        """A `first_pass` only learns, and leaves the signal for `run_again`."""
        self._sounds, self._rate_hz, self._notices = processor_sounds(plan), rate_hz, notices
        self.templates = PedestalTemplates(self._sounds, rate_hz, channels)
        longest = max(window_samples(segment, rate_hz) for segment in self._sounds.values())
        self._history_uv = np.zeros((longest + round(_SPARE_S * rate_hz), channels), np.float32)
        self._fit = PedestalFit(self._history_uv, rate_hz, self.templates.edge_samples)
        self._first_pass, self._learning = first_pass, True
        self._stretches: deque[_Stretch] = deque()
        self._starts: deque[SegmentStart] = deque()
        self._sound: _Sound | None = None
        self._unbroken_from_sample: int | None = None
        self._next_sample = 0
        self._trial_late_samples = 0.0
        """How far the present trial's sounds have been found to lie behind the plan, as a sound card's clock drifts."""
        self._seemed_free: set[tuple[str, bool]] = set()
        """The means that have shown no pedestal at a presentation, which therefore kept it."""

    def restart(self, after_gap: bool) -> None:
        """After a gap the samples keep their numbers, so the sounds go on. After any other break they are forgotten."""
        self._learn(self._next_sample - 1)
        self._unbroken_from_sample = None
        if not after_gap:
            self._starts.clear()
            self._sound = None
            self._fit.clear()
        if self._first_pass:
            self._stretches.append(_Stretch(after_gap))

    def expect(self, starts: list[SegmentStart]) -> None:
        """Take a trial's segments. They replace what is left of any trial that it cuts short."""
        while self._starts and self._starts[-1].sample > starts[0].sample - FOLLOWS_S * self._rate_hz / 4:
            self._starts.pop()
        self._starts.extend(starts)

    def run(self, signal: Signal) -> None:
        """Take the next piece, which is changed in place."""
        sample, stop_sample = signal.first_sample, signal.first_sample + len(signal.values_uv)
        if self._unbroken_from_sample is None:
            self._unbroken_from_sample = sample
            self._fit.resume(sample)
        self._history_uv[np.arange(sample, stop_sample) % len(self._history_uv)] = signal.values_uv
        changed = signal
        if self._first_pass:
            self._stretches[-1].samples += stop_sample - sample
            changed = replace(signal, values_uv=signal.values_uv.copy())
        while sample < stop_sample:
            start_sample = self._first_sample(self._starts[0]) if self._starts else math.inf
            tail_sample = self._sound.stop_sample if self._sound else math.inf
            if tail_sample < start_sample and tail_sample <= sample:
                self._end(int(tail_sample))
                self._fit.begin(None, int(tail_sample), 0.0, follows=False)
            elif start_sample <= sample:
                self._begin(self._starts.popleft(), int(start_sample), sample)
            else:
                sample = int(min(start_sample, tail_sample, stop_sample))
                self._fit.subtract(changed, sample)
        self._next_sample = stop_sample

    def begin_second_pass(self) -> None:
        """Stop learning. Every sound's time and its final template are now known in advance."""
        self._first_pass = False
        self.restart(after_gap=False)
        self._learning = False
        self._seemed_free.clear()
        self._stretches.appendleft(_Stretch(after_gap=False))
        self.templates.renew_all()

    def run_again(self, signal: Signal) -> None:
        """Take the next of the first pass's pieces, and change it in place."""
        while not self._stretches[0].samples:
            self._stretches.popleft()
            self.restart(self._stretches[0].after_gap)
            self._starts.extend(self._stretches[0].starts)
        self._stretches[0].samples -= len(signal.values_uv)
        # A piece may be as long as a block, which the history needn't hold.
        step = round(_SPARE_S * self._rate_hz / 2)
        for row in range(0, len(signal.values_uv), step):
            self.run(Signal(signal.format, signal.first_sample + row, signal.values_uv[row : row + step]))

    def _first_sample(self, start: SegmentStart) -> int:
        late_samples = 0.0 if start.opens_trial else self._trial_late_samples
        return round(start.sample - LEAD_S * self._rate_hz + late_samples)

    def _begin(self, start: SegmentStart, first_sample: int, now_sample: int) -> None:
        """`now_sample` is the first that hasn't been given out."""
        segment, before, rate_hz = start.segment, self._sound, self._rate_hz
        if self._first_pass:
            self._stretches[-1].starts.append(start)
        if start.opens_trial:
            self._trial_late_samples = 0.0
        elif before:
            self._trial_late_samples = before.first_sample + self._fit.shift_samples - before.planned_sample
        if segment.name not in self._sounds:
            # A segment that says nothing of itself, within a trial, is the silence after the sound.
            if before and (start.opens_trial or segment.source or segment.rate_pps or segment.measures):
                after_edge_sample = before.end_sample + round(_LAST_EDGE_S * rate_hz)
                before.stop_sample = min(before.stop_sample, max(now_sample, after_edge_sample))
            return
        self._end(first_sample)
        follows = before is not None and abs(first_sample - before.end_sample) <= FOLLOWS_S * rate_hz
        template = self._template(segment.name, follows, first_sample)
        planned_sample = start.sample - LEAD_S * rate_hz
        late_samples = planned_sample + self._trial_late_samples - first_sample
        self._fit.begin(template, first_sample, late_samples, follows)
        self._sound = _Sound(
            segment.name,
            before.name if before and follows else None,
            template,
            first_sample,
            first_sample + sound_samples(segment, rate_hz),
            first_sample + window_samples(segment, rate_hz),
            planned_sample,
        )
        if template and now_sample > max(start.sample + 1, self._unbroken_from_sample or 0):
            self._tell_left(
                segment.name, first_sample, "the start of the pedestal", "its trigger came after it"
            )

    def _template(self, name: str, follows: bool, sample: int) -> PedestalTemplate | None:
        """None if there is nothing to subtract."""
        template = self.templates.template(name, follows)
        if template is None:
            self._tell_left(
                name, sample, "any pedestal", f"it is learnt from {FEWEST_SOUNDS} like sounds or more"
            )
            # The first sound of a long series is rare. It differs from the others mostly in how it starts.
            template = None if follows else self.templates.template(name, follows=True)
        if template is None:
            return None
        if not len(template.patterns):
            self._seemed_free.add((name, follows))
            return None
        if (name, follows) in self._seemed_free:
            self._seemed_free.remove((name, follows))
            self._tell_left(name, sample, "the earlier pedestals", "only now do they stand above the noise")
        if not self.templates.responses[name].is_whole and not self._first_pass:
            lost = f"the cleaned signal can lose the response to segment {name!r} along with its pedestal"
            cause = "it keeps only the waveform of acc, and an assr once its origin is neural"
            self._notices.once("response_removed", f"{lost}: {cause}", name)
        return template

    def _end(self, sample: int) -> None:
        """The present sound's tail ends here."""
        self._learn(sample)
        sound, self._sound = self._sound, None
        if not sound or not sound.template or sound.template.has_tail:
            return
        if sample > sound.end_sample + FOLLOWS_S * self._rate_hz:
            cause = f"a silence has followed fewer than {FEWEST_SOUNDS} like sounds"
            self._tell_left(sound.name, sound.end_sample, "the end of the pedestal", cause)

    def _learn(self, last_sample: int) -> None:
        """From the present sound up to this sample, unless its start was lost in a break."""
        sound, from_sample = self._sound, self._unbroken_from_sample
        if (
            self._learning
            and sound
            and from_sample is not None
            and from_sample <= sound.first_sample < last_sample
        ):
            self.templates.add(sound.name, sound.after, self._fit.aligned_uv(last_sample))

    def _tell_left(self, name: str, sample: int, what: str, cause: str) -> None:
        if not self._first_pass:
            kept = f"the cleaned signal keeps {what} of segment {name!r}, at {max(0, sample) / self._rate_hz:.1f} s"
            self._notices.add("pedestal_left", f"{kept}: {cause}", f"{name} {what}")
