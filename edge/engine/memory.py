"""The most memory that an engine can come to hold for a plan on a stream, worked out before it holds any.

Each term is the shape of the arrays that it names. Small arrays are left to `_MARGIN`.
"""

import math

from edge.engine.analysis import table_budget_bytes
from edge.engine.epochs.table import table_rows
from edge.engine.measures.course import STEP_MS
from edge.engine.pulses.folder import ring_samples
from edge.engine.pulses.grid import frame_grid, pulse_grid
from edge.engine.pulses.lock import family_of, search_s
from protocol.block import Stream
from protocol.plan import Plan, Segment, Trial

_FLOAT_BYTES, _ROW_VALUE_BYTES = 8, 4
_MARGIN = 1.1
_SPIKE_BINS = 12  # the grid is laid out before the spike's length is known, which adds about this many
_REGRESSION_TERMS = 32  # a constant, a slow curve, the modulation's harmonics and the mains
_WAVE_SHAPES = 96  # of a channel and of the mastoids' difference
_NOISE_ROWS = 96
_WAVE_SIZES = 7  # that a refit tries at once
_ACC_POINTS = 140
_FEATURES = {"assr": 6, "ffr": 10, "abr": 22, "acc": 22, "acfr": 4}
_METHOD_FEATURES = {"ffr": 4, "abr": 16}  # more, where the plan's method is judged against `auto`
_ESTIMATE_BYTES = 6000  # the object, the one before it, and its copies on the way to sockets and files


def peak_mb(plan: Plan, stream: Stream) -> float:
    """For a run of any length, with the live signal on."""
    rate_hz, recorded = stream.sample_rate_hz, len(stream.channels)
    montage = plan.montage
    channels = len(montage.channels) if montage.channels else max(1, recorded - bool(montage.reference))
    families: dict[object, list[Segment]] = {}
    for segment in plan.segments:
        families.setdefault(family_of(segment, plan) if segment.rate_pps else segment.name, []).append(
            segment
        )
    bins: dict[str, int] = {}
    for members in families.values():
        bins |= dict.fromkeys((segment.name for segment in members), _bins(members[0], plan, rate_hz))
    fits = [_fit_bytes(members, plan, channels, bins[members[0].name]) for members in families.values()]

    kept = (1 << ring_samples(plan, rate_hz).bit_length()) * recorded * _FLOAT_BYTES
    segments = [
        _segment_bytes(segment, trial, plan, channels, bins[segment.name], rate_hz)
        for trial in plan.trial
        for segment in trial.segment
    ]
    kept += sum(fits) + sum(segments)
    # These come and go one at a time, so only the largest counts.
    passing = [
        max(segments) / 2,  # new readouts and features, beside those that they replace
        2 * max(map(search_s, plan.segments)) * rate_hz * recorded * _FLOAT_BYTES,  # a search for pulses
        *(_epoch_bytes(trial, channels, recorded, bins, rate_hz) for trial in plan.trial),
        *(
            fit + _refit_bytes(members, channels, bins[members[0].name])
            for fit, members in zip(fits, families.values(), strict=True)
        ),
    ]
    return _MARGIN * (kept + max(passing)) / 1e6


def _bins(segment: Segment, plan: Plan, rate_hz: float) -> int:
    period_samples = rate_hz / (segment.played_rate_pps or math.inf)
    if period_samples < 2:
        return 1
    laid_out = len(pulse_grid(rate_hz, period_samples, None, segment, plan.artifact).lags_ms)
    return min(laid_out + _SPIKE_BINS, math.ceil(period_samples))


def _steps(segment: Segment, rate_hz: float) -> int:
    """An epoch's pulses, or its frames where there are none to follow."""
    frames = 1000 * segment.duration_s / frame_grid(rate_hz, segment, pulsed=False).period_ms
    followed = segment.rate_pps and rate_hz / segment.rate_pps >= 4
    return segment.pulse_count if followed else math.ceil(frames)


def _row_width(segment: Segment, bins: int) -> int:
    return bins * (3 if segment.modulation_hz else 1)


def _table_bytes(plan: Plan, channels: int, width: int, features: int) -> int:
    """(channels, rows, width) epochs, with four numbers and the features beside each."""
    rows = table_rows(channels, width, table_budget_bytes(plan))
    return channels * rows * (width * _ROW_VALUE_BYTES + (4 + features) * _FLOAT_BYTES)


def _segment_bytes(
    segment: Segment, trial: Trial, plan: Plan, channels: int, bins: int, rate_hz: float
) -> int:
    """What is kept of one segment for the whole run."""
    width, measures = _row_width(segment, bins), segment.measures
    judged = plan.artifact.method != "auto"
    per_pulse = sum(
        _FEATURES[name] + judged * _METHOD_FEATURES[name] for name in measures if name in _METHOD_FEATURES
    )
    steady = _FEATURES["assr"] * ("assr" in measures)
    swept = len(plan.artifact.sweep_us) * (2 * ("assr" in measures) + 4 * ("ffr" in measures))
    total = _table_bytes(plan, channels, width, per_pulse + steady + swept)
    # Readouts, (channels, width, features). Per-pulse measures have a second one, across the mastoids.
    total += (channels * (2 * per_pulse + steady) + swept) * width * _FLOAT_BYTES
    total += 2 * _REGRESSION_TERMS * _steps(segment, rate_hz) * _FLOAT_BYTES
    total += channels * _ESTIMATE_BYTES * (len(measures) + ("ffr" in measures) + swept // 4)
    if "acc" in measures:
        total += _table_bytes(plan, channels, _ACC_POINTS, _FEATURES["acc"])
        total += (channels * (_FEATURES["acc"] + 8) + 5 * _ACC_POINTS) * _ACC_POINTS * _FLOAT_BYTES
    if "acfr" in measures:
        cycle_points, trial_points = (round(1000 * each.duration_s / STEP_MS) for each in (segment, trial))
        total += _table_bytes(plan, channels, 2 * cycle_points, _FEATURES["acfr"])
        # A design and its inverse, (points, segments + drift), and the trial as it is gathered.
        total += trial_points * (2 * (len(trial.segment) + 5) + channels + 1) * _FLOAT_BYTES
    return total


def _fit_bytes(members: list[Segment], plan: Plan, channels: int, bins: int) -> int:
    """The fits that a family keeps: maps of (bins, bins), some for the family and some for each channel."""
    maps = 8 + 2 * channels * (plan.artifact.method in ("exponential", "neutralised"))
    leaks = 0
    if any(name in _METHOD_FEATURES for segment in members for name in segment.measures):
        maps, leaks = maps + 2 * channels, channels * _WAVE_SHAPES
    return (maps * bins + leaks) * bins * _FLOAT_BYTES


def _refit_bytes(members: list[Segment], channels: int, bins: int) -> int:
    """Samples of noise, and every channel's profiles at each size of wave that is tried, in several copies."""
    profiles = sum(1 + bool(segment.modulation_hz) for segment in members)
    return channels * bins * (5 * _NOISE_ROWS + 8 * _WAVE_SIZES * profiles) * _FLOAT_BYTES


def _epoch_bytes(trial: Trial, channels: int, recorded: int, bins: dict[str, int], rate_hz: float) -> int:
    """A trial's epochs, which are held while its trigger is in doubt, and the work of making the longest."""
    steps = [_steps(segment, rate_hz) for segment in trial.segment]
    held = (
        trial.repeat
        * channels
        * (sum(steps) + sum(_row_width(each, bins[each.name]) for each in trial.segment))
    )
    making = max(steps) * max(recorded + 5 * channels, 4 * _REGRESSION_TERMS)
    return (held + making) * _FLOAT_BYTES
