"""Feeds the cleaning kernel with pulses and templates, and numbers what comes out."""

import math
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from edge.engine.artifact.decays import MOST_DECAYS
from edge.engine.epochs.accumulator import EpochAccumulator
from edge.engine.input.channels import Channels
from edge.engine.input.ring import Ring
from edge.engine.live_signal import subtract
from edge.engine.live_signal.template import LiveTemplate, before_any_fit
from protocol.kernels import bound
from protocol.plan import Plan
from protocol.results.events import Signal, SignalFormat

_BOX_RATE_HZ = 8192  # halved, that is the lowest rate that shows an eABR
# Cleaning runs this far behind the input. That is long enough to learn of a pulse that precedes its trigger, and to
# see the far end of the line across a blank at 126 pps. With the decimation filter's delay added, it is still under
# 10 ms.
_LAG_S = 8.5e-3
# At the lowest sample rates, the lag is this many samples instead, because a probe reads that far to measure a pulse.
_LEAST_LAG_SAMPLES = 4
_QUEUE_PULSES = 4096  # a whole search's pulses at 5,000 pps, three times over


def decimation(sample_rate_hz: float) -> int:
    """How many samples of the input give one of the output: two boxes, or one sample below the boxes' rate."""
    return max(1, 2 * int(sample_rate_hz / _BOX_RATE_HZ))


class Cleaner:
    """The cleaned, decimated EEG."""

    def __init__(self, plan: Plan, channels: Channels, ring: Ring, tick_samples: int) -> None:
        """It is told of pulses, and run, at least every `tick_samples`."""
        self._plan, self._channels, self._ring, self._tick_samples = plan, channels, ring, tick_samples
        self._decimation = decimation(ring.sample_rate_hz)
        self._halving = self._decimation > 1
        self._box_samples = max(1, self._decimation // 2)
        self._lag_samples = max(_LEAST_LAG_SAMPLES, int(_LAG_S * ring.sample_rate_hz))
        filter_boxes = subtract.TAP_REACH + 1 if self._halving else 1
        self._delay_samples = self._lag_samples + filter_boxes * self._box_samples - 1
        self._indices = {segment.name: index for index, segment in enumerate(plan.segments)}
        self._pulse_counts = [segment.pulse_count for segment in plan.segments]
        self._blanked: dict[str, bool] = {}
        self._announced: WeakKeyDictionary[EpochAccumulator, int] = WeakKeyDictionary()

        # `subtract` describes these.
        segments, count = len(self._indices), len(channels)
        self._queue = np.zeros(_QUEUE_PULSES, subtract.PULSE)
        self._templates = np.zeros(segments, subtract.TEMPLATE)
        self._decays = np.zeros((segments, MOST_DECAYS, count), subtract.DECAY)
        self._powers = np.zeros((segments, self._box_samples + 1, MOST_DECAYS, count), subtract.POWER)
        self._remainders = np.zeros((segments, 2, subtract.REMAINDER_POINTS + 1, count), np.float32)
        self._channel_states = np.zeros(count, subtract.CHANNEL)
        self._channel_states["column"] = channels.columns
        self._tails_uv, self._history_uv = np.zeros((MOST_DECAYS, count)), np.zeros((subtract.HISTORY, count))
        rows = max(tick_samples, self._delay_samples + 1) // self._decimation + 2
        self._output_uv = np.zeros((rows, count), np.float32)

    def restart(self, stream_id: str, first_stream_sample: int) -> None:
        """Start again where the ring does, which the source numbers as `first_stream_sample`."""
        self.format = SignalFormat(
            stream=stream_id,
            channels=self._channels.names,
            sample_rate_hz=self._ring.sample_rate_hz / self._decimation,
            decimation=self._decimation,
            centre_samples=(self._box_samples - 1) / 2,
            delay_samples=self._delay_samples,
        )
        self._next_output = -(-first_stream_sample // self._decimation)
        self._tails_uv[:] = 0
        states = np.zeros(1, subtract.STATE)
        state: Any = states[0]
        state["box_samples"], state["lag_samples"] = self._box_samples, self._lag_samples
        state["halving"], state["uv_per_unit"] = self._halving, self._ring.uv_per_unit
        state["cursor_sample"] = self._next_output * self._decimation - first_stream_sample
        state["box_end_sample"] = state["cursor_sample"] + self._box_samples
        self._states, self._edges_left, self._excused_until_sample = states, states["edges_left"], 0
        self._clean = bound(
            subtract.clean,
            self._ring.sums,
            states,
            self._queue,
            self._templates,
            self._decays,
            self._powers,
            self._remainders,
            self._channel_states,
            self._channels.reference.columns,
            self._channels.reference.weights,
            self._tails_uv,
            self._history_uv,
            self._output_uv,
        )

    def set_template(self, segment: str, template: LiveTemplate) -> None:
        """Use a template from the present sample on."""
        self._blanked[segment] = template.blank_ms is not None
        if template.blank_ms is None:
            return
        index, per_ms = self._indices[segment], self._ring.sample_rate_hz / 1000
        before_samples, after_samples = (
            round(-template.blank_ms[0] * per_ms),
            round(template.blank_ms[1] * per_ms),
        )
        count = 0 if template.taus_ms is None else template.taus_ms.shape[1]
        record = self._templates[index]
        record["before_samples"], record["after_samples"] = max(1, before_samples), after_samples
        record["decays"] = count
        self._decays[index] = 0
        self._set_remainders(index, template)
        if template.taus_ms is None or template.amplitudes_uv is None:
            return
        decays, rates = self._decays[index, :count], 1 / (template.taus_ms.T * per_ms)
        decays["top_up_uv"], decays["rate"] = template.amplitudes_uv.T, rates
        decays["across_blank"] = np.exp(-rates * (before_samples + after_samples))
        powers = np.exp(-rates * np.arange(self._box_samples + 1)[:, None, None])
        self._powers["left"][index, :, :count] = powers
        self._powers["summed"][index, 1:, :count] = np.cumsum(powers[:-1], axis=0)

    def _set_remainders(self, index: int, template: LiveTemplate) -> None:
        record = self._templates[index]
        record["remainder_step_samples"] = 0
        if template.remainders_uv is None or template.edges_ms is None:
            return
        # As in the ring, a sum up to a sample ends half a sample before it.
        edges_samples = template.edges_ms * self._ring.sample_rate_hz / 1000 + 0.5
        record["remainder_step_samples"] = step = edges_samples[-1] / subtract.REMAINDER_POINTS
        shares = np.clip(
            step * np.arange(subtract.REMAINDER_POINTS + 1)[:, None] - edges_samples[:-1],
            0,
            np.diff(edges_samples),
        )
        self._remainders[index] = shares @ template.remainders_uv.transpose(0, 2, 1)

    def has_kept_pulses(self, excused: bool) -> bool:
        """Whether any have passed unblanked since the last call. None count while `excused`, or just after."""
        position, kept = self._ring.position, bool(self._edges_left[0])
        self._edges_left[0] = 0
        if excused:
            self._excused_until_sample = position + 2 * self._tick_samples + self._delay_samples
        return kept and position > self._excused_until_sample

    def expect_pulses(self, accumulator: EpochAccumulator) -> None:
        """Queue an epoch's pulses up to the next tick; or all that are left, once it has finished."""
        segment, tracker = accumulator.segment, accumulator.tracker
        if not (shape := tracker.timing.shape) or tracker.lost:
            return
        if segment.name not in self._blanked:
            self.set_template(segment.name, before_any_fit(accumulator.layout.grid, self._plan.artifact))
        if not self._blanked[segment.name]:
            return
        index, first = self._indices[segment.name], self._announced.get(accumulator, 0)
        if not first:
            self._templates[index]["probe"] = shape.probe
            self._templates[index]["pulse_sharpness"] = shape.pulse_sharpness
        places = tracker.timing.places[first : 1 if tracker.timing.by_edges else self._pulse_counts[index]]
        until_sample = math.inf if accumulator.finished else self._ring.position + self._tick_samples
        self._announced[accumulator] = first + subtract.enqueue(
            self._states,
            self._queue,
            places,
            tracker.origin_sample,
            tracker.period_samples,
            until_sample,
            index,
        )

    def run(self, position: int) -> Signal | None:
        """Clean up to the delay behind `position`."""
        rows = self._clean(position)
        if not rows:
            return None
        self._next_output += rows
        return Signal(self.format, self._next_output - rows, self._output_uv[:rows].copy())

    def flush(self) -> Signal | None:
        """Give out what the delay still holds back, as if the last sample lasted. Restart afterwards."""
        ring = self._ring
        if not ring.position:
            return None
        end, before_end = ring.sums[ring.position & ring.mask], ring.sums[(ring.position - 1) & ring.mask]
        later = np.arange(1, self._delay_samples + 2)
        ring.sums[(ring.position + later) & ring.mask] = end + later[:, None] * (end - before_end)
        return self.run(ring.position + self._delay_samples)
