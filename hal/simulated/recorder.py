"""A head wired to an amplifier: delivered pulses in, blocks out."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from hal.simulated import front_end, kernels, physiology
from hal.simulated.artifact import ArtifactSources
from hal.simulated.background import Background
from hal.simulated.filters import DigitalFilters, oversampling
from hal.simulated.head import Head
from hal.simulated.neural import NeuralSources
from hal.simulated.noise import HYPER_RATE_HZ, white_uv_per_root_hz
from hal.simulated.post_auricular import PostAuricularSource
from hal.simulated.processor import ProcessorSource
from hal.simulated.scalp import Scalp
from hal.simulated.second_implant import further_artifacts
from hal.simulated.seeds import generator
from hal.stimulator.train import Mark, Train
from protocol.errors import InputError
from protocol.triggers.status_word import CMS_IN_RANGE
from protocol.wire.block import RAIL_24_BIT_COUNTS, Block, Stream

UV_PER_COUNT = 1 / 32  # a BioSemi's
LOOKAHEAD_S = 0.005
"""Power-up bursts and triggers can precede their pulse, so pulses must be known this far ahead."""

_MK2 = 1 << 23  # the Status bit of an ActiveTwo Mk2
_SLOW_RATE_HZ = 8192  # the EEG and the cortex are made at about this rate, which holds all of them
_LOWEST_RATE_HZ = 256  # the lowest that a BioSemi's files have
_BAD_OFFSET_UV = 70_000.0  # assumed: what a dry or corroded electrode adds
_UNBRIDGED_SHARE = 0.03  # assumed: of two sites' difference, what the gel between them leaves


def _bridge(joined: NDArray[np.bool_]) -> NDArray[np.float32] | None:
    """(channels, channels): takes each of the `joined` (channels,) most of the way to their mean."""
    if not joined.any():
        return None
    to_mean = np.outer(joined, joined) / joined.sum() - np.diag(joined)
    return np.asarray(np.eye(len(joined)) + (1 - _UNBRIDGED_SHARE) * to_mean, np.float32)


class _Source(Protocol):
    """Something that only some heads have, drawn on rows of its own at the converter's rate."""

    patterns: kernels.Floats
    """(rows, channels)."""
    reach_s: float
    """How long after a pulse or a sound's onset it is drawn for at once."""

    def draw(self, rows: kernels.Rows, first_sample: int, samples: int, trains: Sequence[Train]) -> None:
        """Add one step of `samples`, given what was delivered since the last."""


def _optional_sources(head: Head, sample_rate_hz: float, samples_per_s: float) -> list[_Source]:
    sources: list[_Source] = [*further_artifacts(head, sample_rate_hz, samples_per_s)]
    if head.post_auricular:
        sources.append(PostAuricularSource(head.post_auricular, head, sample_rate_hz, samples_per_s))
    for side, processor in (("left", head.processor), ("right", head.second_processor)):
        if processor:
            sources.append(ProcessorSource(processor, side, head.channels, sample_rate_hz, samples_per_s))
    return sources


class HeadRecorder:
    """Records one step at a time. Each step takes the pulses delivered up to `needed_until_s`."""

    def __init__(
        self,
        head: Head,
        sample_rate_hz: float,
        seed: int,
        step_s: float,
        stream_id: str | None = None,
        inverted: bool = False,
    ) -> None:
        if not _LOWEST_RATE_HZ <= sample_rate_hz <= HYPER_RATE_HZ:
            raise InputError(f"the simulator runs at 256 to 262144 Hz, not {sample_rate_hz:g}")
        if abs(head.trigger_offset_ms) > 4:
            raise InputError(f"trigger_offset_ms is {head.trigger_offset_ms:g}; keep it within ±4")
        self.stream = Stream(stream_id or f"simulated-{seed}", sample_rate_hz, head.channels, UV_PER_COUNT)
        self.samples_per_s = sample_rate_hz / (1 + head.clock_ppm * 1e-6)
        """Samples per second of the stimulator's clock, on which sample 0 is at time 0."""
        self.next_sample = 0
        self._head = head
        self._filters, self._oversampling = (
            DigitalFilters(head, sample_rate_hz),
            oversampling(head, sample_rate_hz),
        )
        slow_factor = max(1, int(sample_rate_hz // _SLOW_RATE_HZ))
        self._points = max(1, round(step_s * sample_rate_hz / slow_factor))
        self.step_samples = self._points * slow_factor
        # From here on, rates and samples are the converter's.
        sample_rate_hz, samples_per_s = (
            sample_rate_hz * self._oversampling,
            self.samples_per_s * self._oversampling,
        )
        self._factor = factor = slow_factor * self._oversampling
        self._converted_samples = self._points * factor
        self._artifact = ArtifactSources(head.implant, Scalp(head.channels), sample_rate_hz, samples_per_s)
        self._neural = NeuralSources(head, sample_rate_hz, samples_per_s, factor)
        self._background = Background(head, sample_rate_hz, factor, seed)
        self._triggers: list[tuple[int, int]] = []

        def has(fault: str) -> NDArray[np.bool_]:
            return np.array([(name, fault) in head.noise.faults for name in head.channels])

        self._counts_per_uv = (~has("flat") / UV_PER_COUNT).astype(np.float32)
        neural = physiology.patterns(head, inverted)
        twitch = [Scalp(head.channels).lateral(1, head.twitch.contra_share, 0.6)] if head.twitch else []
        fast = np.vstack([neural[:2], self._artifact.patterns, *twitch])
        self._artifact_rows = slice(2, 2 + len(self._artifact.patterns))
        self._twitch_row = len(fast) - 1
        self._optional: list[tuple[_Source, slice]] = []
        for source in _optional_sources(head, sample_rate_hz, samples_per_s):
            self._optional.append((source, slice(len(fast), len(fast) + len(source.patterns))))
            fast = np.vstack([fast, source.patterns])
        self._bridge = _bridge(has("bridged"))
        fast = fast if self._bridge is None else fast @ self._bridge
        self._fast_mixing = (fast * self._counts_per_uv).astype(np.float32)
        self._slow_mixing = neural[2:].T.astype(np.float32)
        # The rows run on past the step, to hold what its last pulses and changes have yet to cause.
        settle = 2 * front_end.SETTLE_SAMPLES
        reach_s = max(
            physiology.TWITCH_S, self._artifact.reach_s, *(each.reach_s for each, _ in self._optional)
        )
        reach_samples = int((reach_s + 2 * LOOKAHEAD_S) * sample_rate_hz)
        self._fast = np.zeros((len(fast), self._converted_samples + reach_samples + settle), np.float32)
        ahead_s = max(physiology.cortex_s(head.responses), head.responses.assr_latency_ms / 1e3) + 0.02
        self._slow = np.zeros((2, self._points + int(ahead_s * sample_rate_hz / factor) + settle), np.float32)

        rng = generator(seed, 0xADC)
        count = len(head.channels)
        self._white_keys = rng.integers(0, 2**63, count, np.uint64)
        white_uv = white_uv_per_root_hz(head) * math.sqrt(sample_rate_hz / 2)
        self._white = white_uv * self._counts_per_uv.astype(float)
        offsets_uv = head.noise.offset_uv * rng.uniform(0.5, 1, count) * rng.choice([-1, 1], count)
        offsets_uv += _BAD_OFFSET_UV * np.sign(offsets_uv) * has("offset")
        self._offsets = np.where(has("clipping"), RAIL_24_BIT_COUNTS, np.rint(offsets_uv / UV_PER_COUNT))

    @property
    def needed_until_s(self) -> float:
        """On the stimulator's clock."""
        return (self.next_sample + self.step_samples) / self.samples_per_s + LOOKAHEAD_S

    def record(self, trains: Iterable[Train], marks: Iterable[Mark]) -> Block:
        """The next step, given what was delivered since the last. Nothing comes before `LOOKAHEAD_S`."""
        first, count = self.next_sample * self._oversampling, self._converted_samples
        delivered = [
            replace(train, currents_ua=physiology.delivered_ua(self._head, train.currents_ua))
            for train in trains
        ]
        for train in delivered:
            self._neural.draw_cortex(self._slow, first // self._factor, train)
            self._neural.draw_brainstem(self._fast[:2], first, train)
            if len(train.onsets_s):
                if train.segment.implant != "right":
                    self._artifact.draw(self._fast[self._artifact_rows], first, train)
                self._neural.draw_twitch(self._fast[self._twitch_row], first, train)
        self._artifact.complete(self._fast[self._artifact_rows], count)
        for source, own_rows in self._optional:
            source.draw(self._fast[own_rows], first, count, delivered)
        slow = self._background.take(self._points) + self._slow_mixing @ self._slow[:, : self._points + 1]
        slow = slow if self._bridge is None else self._bridge @ slow
        slow *= self._counts_per_uv[:, None]
        counts = np.empty((count, len(slow)), np.int32)
        keys = self._white_keys + np.uint64(first)
        kernels.digitise(
            counts, self._fast, self._fast_mixing, slow, self._white, keys, self._offsets, RAIL_24_BIT_COUNTS
        )
        for rows, used in ((self._fast, count), (self._slow, self._points)):
            rows[:, :-used] = rows[:, used:]
            rows[:, -used:] = 0
        first_sample, self.next_sample = self.next_sample, self.next_sample + self.step_samples
        return Block(self.stream, first_sample, self._filters(counts), self._status(first_sample, marks))

    def trigger_sample(self, mark: Mark) -> int:
        """The first sample that shows a trigger."""
        return math.ceil((mark.at_s + self._head.trigger_offset_ms / 1e3) * self.samples_per_s)

    def _status(self, first: int, marks: Iterable[Mark]) -> NDArray[np.uint32]:
        idle = _MK2 | CMS_IN_RANGE | self._head.idle_lines
        status = np.full(self.step_samples, idle, np.uint32)
        length = max(2, round(self._head.trigger_us * 1e-6 * self.samples_per_s))
        self._triggers += [(self.trigger_sample(mark), mark.code) for mark in marks]
        for sample, code in self._triggers:
            status[max(0, sample - first) : sample + length - first] = idle ^ code
        self._triggers = [each for each in self._triggers if each[0] + length > self.next_sample]
        return status
