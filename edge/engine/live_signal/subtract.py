"""The kernel that draws a line across each pulse, subtracts the tails, and decimates.

It walks the ring's running sums in boxes of about 120 µs. Its arrays, where the decays are always `MOST_DECAYS`:

    sums        (rows, stream channels), the ring's
    states      (1,), since an array is handed over faster than a lone record
    queue       (a power of two,), the pulses to come
    templates   (segments,)
    decays      (segments, decays, channels)
    powers      (segments, box + 1, decays, channels): a decay of 1 after 0 to `box` samples, and its sum over them
    remainders  (segments, 2, REMAINDER_POINTS + 1, channels): running sums by lag of what no decay describes
    channels    (channels,)
    members     (members,): the stream channels that make up the reference, of which there may be none
    shares      (members,): each one's weight in the reference
    tails_uv    (decays, channels): each decay's value at the cursor
    history_uv  (HISTORY, channels): the sums of the last boxes
"""

from typing import Annotated, Any

import numba
import numpy as np

from edge.engine.arrays import TINY
from edge.engine.artifact.decays import MOST_DECAYS
from edge.engine.pulses.tracking import PROBE, energy_and_centroid, sign
from protocol.kernels import (
    Float32s2D,
    Float32s4D,
    Float64s1D,
    Float64s2D,
    Int64s1D,
    Int64s2D,
    Layout,
    kernel,
)

# A half-band filter, flat to 0.1 dB up to two thirds of the output's Nyquist rate: the centre tap, then those
# 1, 3, 5 and 7 boxes away.
TAPS = (0.5, 0.31054, -0.08123, 0.02874, -0.00805)
# The filter's outermost taps lie this many boxes from its centre.
TAP_REACH = 7
# This many of the latest boxes are kept. It is the smallest power of two that holds the filter's centre and both
# sides.
HISTORY = 16

STATE = np.dtype(
    [
        ("box_samples", "i8"),
        ("lag_samples", "i8"),  # how far the boxes keep behind the input
        ("halving", "?"),  # whether boxes are filtered and every second one kept
        ("uv_per_unit", "f8"),
        ("cursor_sample", "i8"),
        ("box_end_sample", "i8"),
        ("boxes", "i8"),
        ("blank_start_sample", "i8"),
        ("blank_stop_sample", "i8"),
        ("queue_head", "i8"),
        ("queue_tail", "i8"),
        ("template", "i8"),  # of the last pulse, as are the next two
        ("onset_sample", "f8"),
        ("signed_amplitude", "f8"),
        ("edges_left", "i8"),  # how often a pulse's edge has been seen outside every blank
    ],
    align=True,
)
PULSE = np.dtype([("onset_sample", "f8"), ("template", "i8")])
TEMPLATE = np.dtype(
    [
        ("before_samples", "i8"),
        ("after_samples", "i8"),
        ("decays", "i8"),
        ("remainder_step_samples", "f8"),  # or 0, where there is none
        ("pulse_sharpness", "f8"),  # or 0, until a pulse has been queued
        ("probe", PROBE),
    ]
)
REMAINDER_POINTS = 256  # finer than a box, over any interval up to 30 ms
# What a pulse of unit amplitude adds to a decay, its rate per sample, and what is left of it across a blank.
DECAY = np.dtype([("top_up_uv", "f8"), ("rate", "f8"), ("across_blank", "f8")])
POWER = np.dtype([("left", "f8"), ("summed", "f8")])
# Its place in the stream, and the two ends of the present blank's line.
CHANNEL = np.dtype([("column", "i8"), ("left_uv", "f8"), ("right_uv", "f8")])

_State = Annotated[Any, Layout(STATE, 0)]
_States = Annotated[Any, Layout(STATE, 1)]
_Template = Annotated[Any, Layout(TEMPLATE, 0)]
_Pulse = Annotated[Any, Layout(PULSE, 0)]
_Pulses = Annotated[Any, Layout(PULSE, 1)]
_Templates = Annotated[Any, Layout(TEMPLATE, 1)]
_Decays = Annotated[Any, Layout(DECAY, 3)]
_Powers = Annotated[Any, Layout(POWER, 4)]
_Channels = Annotated[Any, Layout(CHANNEL, 1)]


@kernel(numba)
def enqueue(
    states: _States,
    queue: _Pulses,
    places: Float64s1D,
    origin_sample: float,
    period_samples: float,
    until_sample: float,
    template: int,
) -> int:
    """Add those of a schedule's pulses, at `places` (pulses,), that come by a sample. Returns how many."""
    state = states[0]
    for count in range(len(places)):
        onset_sample = origin_sample + places[count] * period_samples
        if onset_sample > until_sample:
            return count
        pulse = queue[state.queue_tail & (len(queue) - 1)]
        pulse.onset_sample, pulse.template = onset_sample, template
        state.queue_tail += 1
    return len(places)


@kernel(numba)
def _sum_units(sums: Int64s2D, column: int, start_sample: int, stop_sample: int) -> int:
    """The sum of some samples of one stream channel."""
    start, stop = np.uint64(start_sample & (len(sums) - 1)), np.uint64(stop_sample & (len(sums) - 1))
    return int(sums[stop, np.uint64(column)] - sums[start, np.uint64(column)])


@kernel(numba)
def _reference_units(
    sums: Int64s2D, members: Int64s1D, shares: Float64s1D, start_sample: int, stop_sample: int
) -> float:
    """The sum of some samples of the reference."""
    total = 0.0
    for member in range(np.uint64(len(members))):
        total += shares[member] * _sum_units(sums, members[member], start_sample, stop_sample)
    return total


@kernel(numba)
def _sample_uv(sums: Int64s2D, state: _State, column: int, sample: int, reference_units: float) -> float:
    """One sample of one channel, less the reference's."""
    return float((_sum_units(sums, column, sample, sample + 1) - reference_units) * state.uv_per_unit)


@kernel(numba)
def _remainder_uv(
    state: _State,
    template: _Template,
    remainders: Float32s4D,
    channel: int,
    start_sample: int,
    stop_sample: int,
) -> float:
    """The sum of the last pulse's remainder over some samples."""
    total_uv = 0.0
    for sample, direction in ((stop_sample, 1.0), (start_sample, -1.0)):
        along = min(
            max(0.0, (sample - state.onset_sample) / template.remainder_step_samples), REMAINDER_POINTS
        )
        point = min(int(along), REMAINDER_POINTS - 1)
        for part, gain in ((0, 1.0), (1, state.signed_amplitude)):
            below_uv = remainders[state.template, part, point, channel]
            above_uv = remainders[state.template, part, point + 1, channel]
            total_uv += direction * gain * (below_uv + (along - point) * (above_uv - below_uv))
    return total_uv


@kernel(numba)
def _begin_blank(
    sums: Int64s2D,
    state: _State,
    pulse: _Pulse,
    templates: _Templates,
    decays: _Decays,
    remainders: Float32s4D,
    channels: _Channels,
    members: Int64s1D,
    shares: Float64s1D,
    tails_uv: Float64s2D,
) -> None:
    """Carry the tails across the blank, add this pulse's, and find the two ends of the line without them."""
    start_sample, last = state.cursor_sample, templates[state.template]
    reference = _reference_units(sums, members, shares, start_sample, start_sample + 1)
    for index in range(len(channels)):
        left_uv = _sample_uv(sums, state, channels[index].column, start_sample, reference)
        if last.remainder_step_samples:
            left_uv -= _remainder_uv(state, last, remainders, index, start_sample, start_sample + 1)
        channels[index].left_uv = left_uv

    template, onset_sample = templates[pulse.template], pulse.onset_sample
    nearest_sample, probe = int(np.rint(onset_sample)), template.probe
    state.template, state.onset_sample = pulse.template, onset_sample
    state.blank_start_sample, state.blank_stop_sample = start_sample, nearest_sample + template.after_samples
    # Judged by the fixed lag, not by what happens to have arrived, so that block sizes can't matter.
    needed_sample = nearest_sample + max(template.after_samples, 2 * probe.stop_lag) + 1
    in_sight = needed_sample < state.box_end_sample + state.lag_samples
    stop_sample = state.blank_stop_sample if in_sight else start_sample
    amplitude = 0.0
    if in_sight and (template.decays or template.remainder_step_samples):
        amplitude = np.sqrt(energy_and_centroid(sums, probe, onset_sample)[0])
    if template.remainder_step_samples:
        state.signed_amplitude = amplitude * sign(sums, probe, onset_sample) if in_sight else 0.0
    reference = _reference_units(sums, members, shares, stop_sample, stop_sample + 1)
    for index in range(len(channels)):
        channel = channels[index]
        channel.right_uv = _sample_uv(sums, state, channel.column, stop_sample, reference)
        if template.remainder_step_samples:
            channel.right_uv -= _remainder_uv(
                state, template, remainders, index, stop_sample, stop_sample + 1
            )
        for order in range(MOST_DECAYS):
            decay, before_uv = decays[state.template, order, index], tails_uv[order, index]
            fresh_uv = amplitude * decay.top_up_uv * (1 + (onset_sample - nearest_sample) * decay.rate)
            tails_uv[order, index] = after_uv = before_uv * decay.across_blank + fresh_uv
            if order < template.decays:
                channel.left_uv, channel.right_uv = channel.left_uv - before_uv, channel.right_uv - after_uv


@kernel(numba)
def _count_edges(
    sums: Int64s2D, state: _State, template: _Template, start_sample: int, stop_sample: int
) -> None:
    """Look for a pulse in a stretch that isn't blanked. An edge shows over two strides, so one look in each will do."""
    column, stride = template.probe.column, template.probe.stride
    before, edges = _sum_units(sums, column, start_sample, start_sample + stride), 0
    sample = start_sample + stride
    while sample < stop_sample:
        after = _sum_units(sums, column, sample, sample + stride)
        edges += float(after - before) ** 2 > template.pulse_sharpness
        before, sample = after, sample + stride
    state.edges_left += edges


@kernel(numba)
def _decimate(state: _State, history_uv: Float64s2D, output_uv: Float32s2D, row: int) -> bool:
    """Write a row of `output_uv` (rows, channels), if the box that has just ended completes one."""
    newest, channels, scale = state.boxes, np.uint64(history_uv.shape[1]), 1.0 / state.box_samples
    if newest == 0:  # the first box fills the history, so the filter has no start-up
        for past in range(1, HISTORY):
            for channel in range(channels):
                history_uv[past, channel] = history_uv[0, channel]
    centre = newest - TAP_REACH if state.halving else newest
    if state.halving and (centre < 0 or centre & 1):
        return False
    for channel in range(channels):
        value_uv = history_uv[np.uint64(centre & (HISTORY - 1)), channel]
        if state.halving:
            value_uv *= TAPS[0]
            for tap in range(1, len(TAPS)):
                early, late = (
                    np.uint64((centre - 2 * tap + 1) & (HISTORY - 1)),
                    np.uint64((centre + 2 * tap - 1) & (HISTORY - 1)),
                )
                value_uv += TAPS[tap] * (history_uv[early, channel] + history_uv[late, channel])
        output_uv[np.uint64(row), channel] = value_uv * scale
    return True


@kernel(numba)
def clean(
    sums: Int64s2D,
    states: _States,
    queue: _Pulses,
    templates: _Templates,
    decays: _Decays,
    powers: _Powers,
    remainders: Float32s4D,
    channels: _Channels,
    members: Int64s1D,
    shares: Float64s1D,
    tails_uv: Float64s2D,
    history_uv: Float64s2D,
    output_uv: Float32s2D,
    position: int,
) -> int:
    """Clean every box that lies the lag behind `position`. Returns how many rows of `output_uv` it filled."""
    state = states[0]
    count, uv_per_unit, rows = np.uint64(len(channels)), state.uv_per_unit, 0
    while state.box_end_sample + state.lag_samples <= position:
        box = np.uint64(state.boxes & (HISTORY - 1))
        for index in range(count):
            history_uv[box, index] = 0.0
        # A box is summed in stretches, each wholly inside a blank or wholly outside one.
        while state.cursor_sample < state.box_end_sample:
            start, stop = state.cursor_sample, state.box_end_sample
            if start < state.blank_stop_sample:
                state.cursor_sample = stop = min(stop, state.blank_stop_sample)
                blank_samples = state.blank_stop_sample - state.blank_start_sample
                along = ((start + stop - 1) / 2 - state.blank_start_sample) / blank_samples
                for index in range(count):
                    left_uv, right_uv = channels[index].left_uv, channels[index].right_uv
                    history_uv[box, index] += (stop - start) * (left_uv + along * (right_uv - left_uv))
                continue
            if state.queue_head < state.queue_tail:
                pulse = queue[state.queue_head & (len(queue) - 1)]
                template = templates[pulse.template]
                blank_start_sample = int(np.rint(pulse.onset_sample)) - template.before_samples
                if blank_start_sample <= start:
                    state.queue_head += 1
                    if pulse.onset_sample > start:  # or else it was told of too late
                        _begin_blank(
                            sums,
                            state,
                            pulse,
                            templates,
                            decays,
                            remainders,
                            channels,
                            members,
                            shares,
                            tails_uv,
                        )
                    continue
                stop = min(stop, blank_start_sample)
            state.cursor_sample, current, samples = stop, np.uint64(state.template), np.uint64(stop - start)
            reference = _reference_units(sums, members, shares, start, stop)
            for index in range(count):
                units = _sum_units(sums, channels[index].column, start, stop) - reference
                history_uv[box, index] += units * uv_per_unit
            template = templates[current]
            if template.pulse_sharpness:
                # A box's first sample is looked at too, unless a blank has just ended there.
                from_sample = start if start == state.blank_stop_sample else start - template.probe.stride
                _count_edges(sums, state, template, from_sample, stop)
            if template.remainder_step_samples:
                for channel in range(len(channels)):
                    history_uv[box, channel] -= _remainder_uv(
                        state, template, remainders, channel, start, stop
                    )
            for order in range(np.uint64(template.decays)):
                for index in range(count):
                    tail_uv, power = tails_uv[order, index], powers[current, samples, order, index]
                    history_uv[box, index] -= tail_uv * power.summed
                    # TINY keeps a decay that has ended from turning subnormal, which is slow.
                    tails_uv[order, index] = tail_uv * power.left + TINY
        rows += _decimate(state, history_uv, output_uv, rows)
        state.boxes += 1
        state.box_end_sample += state.box_samples
    return rows
