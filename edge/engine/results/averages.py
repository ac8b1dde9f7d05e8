"""A segment's mean before its artifact is removed, with samples of its noise. It is linear in the signal."""

from dataclasses import dataclass

from edge.engine.arrays import Complexes, Floats, Ints
from edge.engine.epochs.segment_epochs import SegmentEpochs
from edge.engine.measures.context import RunContext
from edge.engine.measures.measure import Measure
from edge.engine.measures.reading import Curve
from protocol.plan import Segment

_FEWEST_EPOCHS = 4  # which give three samples of noise


@dataclass(frozen=True, eq=False)
class Average:
    """The profile; or with modulation the demodulated one, against the phase of the segment's own pulses."""

    segment: Segment
    channels: tuple[str, ...]
    lags_ms: Floats
    """(bins,): the time of each bin's centre, counted from the pulse's onset."""
    mean_uv: Floats | Complexes
    """(channels, bins): the mean over epochs, with the artifact still in it. It is complex with modulation."""
    noise_uv: Floats | Complexes
    """(channels, samples, bins): like one epoch's."""
    epochs: Ints
    """(channels,): how many each mean holds."""
    cleaned: Curve | None
    """The first measure's running average, if it has one."""


def average(epochs: SegmentEpochs, measures: list[Measure], run: RunContext) -> Average | None:
    """None without enough epochs, or where the pulses aren't followed."""
    if epochs.table.added < _FEWEST_EPOCHS or not epochs.grid.tracked:
        return None
    bins, rows_uv = epochs.bins, epochs.table.noise_rows(slice(None))
    mean_uv: Floats | Complexes = epochs.profile_uv
    noise_uv: Floats | Complexes = rows_uv[..., :bins]
    if epochs.segment.modulation_hz:
        mean_uv = epochs.demodulated_uv / epochs.envelope
        noise_uv = rows_uv[..., bins : 2 * bins] + 1j * rows_uv[..., 2 * bins : 3 * bins]
    return Average(
        epochs.segment,
        tuple(run.channels.names),
        epochs.grid.lags_ms,
        mean_uv,
        noise_uv,
        epochs.table.kept_epochs(),
        measures[0].curve() if measures else None,
    )
