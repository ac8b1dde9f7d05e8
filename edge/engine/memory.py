"""The most memory that an engine can come to hold for a plan on a stream, worked out before it holds any.

Each term is the shape of the arrays that it names, and each measure declares its own. The numbers of copies were
counted with tracemalloc, and a test holds the whole between one and two times what is really allocated.
"""

import math
from collections import defaultdict
from collections.abc import Hashable

from edge.engine.artifact import METHODS, auto
from edge.engine.artifact.removal import FittedMethod, grid_needs
from edge.engine.artifact.tail_search import WAVE_RMS_UV
from edge.engine.artifact.wave_prior import MOST_WAVE_SHAPES
from edge.engine.epochs.epocher import kept_samples
from edge.engine.epochs.grid import pulse_grid, sound_grid
from edge.engine.epochs.regression import MOST_TERMS
from edge.engine.epochs.segment_epochs import row_width
from edge.engine.epochs.table import NOISE_ROWS
from edge.engine.input.ring import ring_rows
from edge.engine.live_signal import pedestals
from edge.engine.live_signal.cleaner import decimation
from edge.engine.live_signal.subtract import REMAINDER_POINTS
from edge.engine.measures import MEASURES
from edge.engine.measures.context import FLOAT_BYTES, SegmentSize
from edge.engine.pulses.place import LONGEST_LATENCY_S
from edge.engine.pulses.timing import SAMPLES_TO_CUT, frame_samples, is_one_sound, pulse_group, search_s
from protocol.plan import Plan, Segment, Trial, measures_following
from protocol.plan.measures import NEEDS
from protocol.wire.block import Stream

_MARGIN = 1.1  # for the small arrays
_PULSE_BINS = 12  # the grid is laid out before the pulse's length is known, which adds about this many
_ESTIMATE_BYTES = 6000  # the object, the one before it, and its copies on the way to sockets and files
# Of (bins, bins) for a group: the cosines and the lag model of each window, and the wave space.
_SHARED_MAPS = 8
_MODEL_SHAPES = 2400  # in all the forms of the brainstem's response and its rivals
_SEGMENT_MODEL_BYTES = 700_000  # the same forms in one segment's wave space
_WEIGHING_BYTES = 6_000_000  # the tables of likelihoods while one mean is weighed
# A refit holds this many copies of the samples of noise at once. Like the counts below, this was measured with
# tracemalloc.
_NOISE_COPIES = 5
# A refit holds this many copies of the profiles at once, for each RMS of the waves that it tries.
_PROFILE_COPIES = 8
# A search for pulses holds this many copies of one channel's window of samples at once.
_WINDOW_COPIES = 8
# Making an epoch holds this many copies of its levels at once. A copy has one number for each channel and interval.
_LEVEL_COPIES = 5
# Solving a regression holds this many copies of its design matrix at once.
_DESIGN_COPIES = 4


def peak_mb(plan: Plan, stream: Stream) -> float:
    """For a run of any length, with the live signal on."""
    sample_rate_hz, recorded, montage = stream.sample_rate_hz, len(stream.channels), plan.montage
    channels = max(1, len(montage.analysed_among(stream.channels)))
    groups: dict[Hashable, list[Segment]] = defaultdict(list)
    for segment in plan.segments:
        groups[pulse_group(segment, plan) if segment.rate_pps else segment.name].append(segment)
    widths: dict[str, int] = {}
    fits_bytes, refits_bytes = [], []
    for members in groups.values():
        bins = _bins(members[0], plan, sample_rate_hz)
        widths |= {segment.name: row_width(bins, segment) for segment in members}
        fits_bytes.append(_fit_bytes(members, plan, channels, bins))
        refits_bytes.append(fits_bytes[-1] + _refit_bytes(members, channels, bins))
    segments_bytes = [
        _segment_bytes(SegmentSize(plan, trial, segment, channels, widths[segment.name]), sample_rate_hz)
        for trial in plan.trial
        for segment in trial.segment
    ]
    ring_bytes = ring_rows(kept_samples(plan, sample_rate_hz)) * recorded * FLOAT_BYTES
    # These come and go one at a time, so only the largest counts.
    passing_bytes = max(
        max(segments_bytes) / 2,  # new readouts and features, beside those that they replace
        _WINDOW_COPIES
        * (max(map(search_s, plan.segments)) + LONGEST_LATENCY_S)
        * sample_rate_hz
        * FLOAT_BYTES,
        max(_trial_bytes(trial, channels, recorded, widths, sample_rate_hz) for trial in plan.trial),
        max(refits_bytes),
        _WEIGHING_BYTES,
    )
    pedestals_bytes = pedestals.memory_bytes(plan, sample_rate_hz / decimation(sample_rate_hz), channels)
    kept_bytes = ring_bytes + sum(fits_bytes) + sum(segments_bytes) + pedestals_bytes
    return _MARGIN * (kept_bytes + passing_bytes) / 1e6


def _bins(segment: Segment, plan: Plan, sample_rate_hz: float) -> int:
    if is_one_sound(segment):
        return len(sound_grid(sample_rate_hz, segment, pulsed=False).lags_ms)
    period_samples = sample_rate_hz / (segment.played_rate_pps or math.inf)
    if period_samples < 2:
        return 1
    needs = grid_needs(METHODS[plan.artifact.method], plan.artifact)
    laid_out = len(pulse_grid(sample_rate_hz, period_samples, None, segment, needs).lags_ms)
    return min(laid_out + _PULSE_BINS, math.ceil(period_samples))


def _intervals(segment: Segment, sample_rate_hz: float) -> int:
    """An epoch's pulses, or its frames where there are none to cut at."""
    if sample_rate_hz / (segment.played_rate_pps or math.inf) >= SAMPLES_TO_CUT:
        return segment.pulse_count
    return math.ceil(segment.duration_s * sample_rate_hz / frame_samples(segment, sample_rate_hz))


def _segment_bytes(size: SegmentSize, sample_rate_hz: float) -> int:
    """What is kept of one segment for the whole run: its table, its regression, its measures and their estimates."""
    total = size.table_bytes(size.row_width, features=0)
    total += 2 * MOST_TERMS * _intervals(size.segment, sample_rate_hz) * FLOAT_BYTES
    total += size.channels * (REMAINDER_POINTS + 1) * FLOAT_BYTES  # two rows of single floats
    total += _SEGMENT_MODEL_BYTES * bool(measures_following("pulse", [size.segment]))
    for name in size.segment.measures:
        harmonics = len(NEEDS[name].harmonics)
        sweep_points = harmonics * len(size.plan.artifact.sweep_us)  # each is half an estimate
        estimates = max(1, harmonics) + sweep_points // 2
        total += MEASURES[name].memory_bytes(size) + size.channels * estimates * _ESTIMATE_BYTES
    return total


def _fit_bytes(members: list[Segment], plan: Plan, channels: int, bins: int) -> int:
    """What a group keeps: two maps of (bins, bins) for each cleaned channel, the waves' leaks, and the priors."""
    method = METHODS[plan.artifact.method]
    per_pulse = bool(measures_following("pulse", members))
    cleanings = per_pulse + (isinstance(method, FittedMethod) and method is not auto.METHOD)
    shapes = per_pulse * (2 * MOST_WAVE_SHAPES * channels + _MODEL_SHAPES)
    return ((_SHARED_MAPS + 2 * channels * cleanings) * bins + shapes) * bins * FLOAT_BYTES


def _refit_bytes(members: list[Segment], channels: int, bins: int) -> int:
    """Samples of noise, and every channel's profiles at each RMS of the waves that is tried."""
    profiles = sum(1 + bool(segment.modulation_hz) for segment in members)
    rows = _NOISE_COPIES * NOISE_ROWS + _PROFILE_COPIES * len(WAVE_RMS_UV) * profiles
    return channels * rows * bins * FLOAT_BYTES


def _trial_bytes(
    trial: Trial, channels: int, recorded: int, widths: dict[str, int], sample_rate_hz: float
) -> int:
    """A trial's epochs, which are held back while its trigger may be false, and the work of making the longest."""
    intervals = [_intervals(segment, sample_rate_hz) for segment in trial.segment]
    held = trial.repeat * recorded * (sum(intervals) + sum(widths[segment.name] for segment in trial.segment))
    making = max(intervals) * max(recorded + _LEVEL_COPIES * channels, _DESIGN_COPIES * MOST_TERMS)
    return (held + making) * FLOAT_BYTES
