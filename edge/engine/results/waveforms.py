"""Running averages, templates and scalp patterns, as they are published."""

import numpy as np
from numpy.typing import NDArray

from edge.engine.arrays import Floats
from edge.engine.artifact.group import ArtifactGroup
from edge.engine.epochs.segment_epochs import SegmentEpochs
from edge.engine.input.channels import Channels
from edge.engine.measures.measure import Measure
from protocol.results import SpatialComponent
from protocol.results.events import Template, Waveform, WithArrays


def _frame(values: Floats) -> NDArray[np.float32]:
    """(channels, points) to (points, channels), as the wire has it."""
    return np.ascontiguousarray(values.T, np.float32)


def waveform(measure: Measure) -> WithArrays | None:
    """The measure's running average, if it has one."""
    if not (curve := measure.curve()):
        return None
    names = measure.run.channels.names
    body = Waveform(
        segment=measure.segment.name,
        measure=measure.name,
        channels=list(names),
        start_ms=curve.start_ms,
        step_ms=curve.step_ms,
        epochs=int(measure.table.kept_epochs().max()),
        bad_channels=[names[at] for at in np.flatnonzero(~measure.run.health.good)],
        inverted=measure.run.plan.montage.inverted,
        sound_s=measure.segment.sound_s,
    )
    return WithArrays(body, {"values_uv": _frame(curve.values_uv)})


def template(epochs: SegmentEpochs, group: ArtifactGroup, channels: Channels) -> WithArrays | None:
    """The average pulse and its fit. Where a lag is blanked, the fit equals the average."""
    grid, fit = epochs.grid, group.fit
    if not grid.tracked or not fit.direct:
        return None
    removals, average_uv = fit.direct.method, epochs.profile_uv
    fit_uv, windows_ms = average_uv.copy(), []
    for channel, removal in enumerate(removals):
        before_ms, after_ms = removal.blank_ms or (0.0, 0.0)
        windows_ms.append([after_ms, min(grid.period_ms + before_ms, float(grid.lags_ms[-1]))])
        used = slice(grid.bin_at(after_ms), grid.bin_at(windows_ms[-1][1]) + 1)
        tail_uv = np.zeros(len(grid.lags_ms))
        if (tail := removal.tail) and fit.average_pulse_uv is not None:
            change_uv = average_uv[channel] - fit.average_pulse_uv[channel]
            tail_uv[tail.bins.start :] = tail.shapes @ (tail.amplitudes_uv + tail.solver @ change_uv)
        elif removal.cleaning is not None:
            tail_uv = average_uv[channel] - removal.cleaning @ average_uv[channel]
        fit_uv[channel, used] = tail_uv[used] + (average_uv[channel, used] - tail_uv[used]).mean()
    used_methods = [removal.method for removal in removals]
    body = Template(
        segment=epochs.segment.name,
        method=group.method if group.method in used_methods else used_methods[0],
        channels=list(channels.names),
        window_ms=windows_ms,
        decays_ms=[sorted(removal.tail.taus_ms.tolist()) if removal.tail else [] for removal in removals],
        components=components(group, channels),
    )
    frames = {"lags_ms": _frame(grid.lags_ms), "average_uv": _frame(average_uv), "fit_uv": _frame(fit_uv)}
    return WithArrays(body, frames)


def components(group: ArtifactGroup, channels: Channels) -> list[SpatialComponent]:
    """What DSS removes from a group's segments."""
    if not (spatial := group.fit.spatial_filter):
        return []
    return [
        SpatialComponent(
            segments=[member.segment.name for member in group.members],
            locked_power_ratio=ratio,
            pattern=dict(
                zip(channels.names, (pattern / pattern[np.abs(pattern).argmax()]).tolist(), strict=True)
            ),
        )
        for pattern, ratio in zip(spatial.patterns.T, spatial.locked_power_ratios.tolist(), strict=True)
    ]
