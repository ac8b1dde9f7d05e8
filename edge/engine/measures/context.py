"""What a measure is given."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from edge.engine.artifact.blinks import BlinkRemover
from edge.engine.artifact.group import ArtifactGroup
from edge.engine.epochs.grid import LagGrid
from edge.engine.epochs.health import ChannelHealth
from edge.engine.epochs.segment_epochs import SegmentEpochs
from edge.engine.epochs.table import ROW_TYPE, EpochTable, table_rows
from edge.engine.input.channels import Channels
from edge.engine.measures.sound_origin import SoundOrigin
from edge.engine.measures.steady_origin import SteadyOrigin
from edge.engine.measures.wave_origin import WaveOrigin
from protocol.plan import Plan, Segment, Trial
from protocol.plan.measures import NEEDS, MeasureName

FLOAT_BYTES = 8  # a float64
# All of a run's tables of epochs may take 120 MiB together. That keeps a run well inside the 400 MB that is asked of a
# small computer.
_TABLES_BYTES = 120 << 20
# Any one table may take 24 MiB, even where a plan has so few tables that its share of the total would be more.
_ONE_TABLE_BYTES = 24 << 20


def table_budget_bytes(plan: Plan) -> int:
    """What each table of epochs may take. Every segment has one, and so has every slow measure."""
    tables = sum(1 + sum(NEEDS[name].is_slow for name in segment.measures) for segment in plan.segments)
    return min(_ONE_TABLE_BYTES, _TABLES_BYTES // tables)


@dataclass(frozen=True, eq=False)
class RunContext:
    """What the measures of a run share."""

    plan: Plan
    channels: Channels
    health: ChannelHealth
    blinks: BlinkRemover | None
    epochs: dict[str, SegmentEpochs]
    """By segment, from its first epoch on."""
    steady_origins: dict[Hashable, SteadyOrigin] = field(default_factory=dict)
    """By the stimulus that an eASSR's segments share."""
    sound_origins: dict[Hashable, SoundOrigin] = field(default_factory=dict)
    """The same, for a sound that may go through a processor."""

    def new_table(self, width: int) -> EpochTable:
        """For a slow measure, whose rows are its own."""
        return EpochTable(len(self.channels), width, self.plan.epochs, table_budget_bytes(self.plan))


@dataclass(frozen=True, eq=False)
class MeasureContext:
    """One measure's place in a run."""

    name: MeasureName
    run: RunContext
    trial: Trial
    epochs: SegmentEpochs
    group: ArtifactGroup
    wave_origin: WaveOrigin | None
    """Shared by the segment's eFFR and eABR, if it has either."""

    @property
    def segment(self) -> Segment:
        """The segment that is measured."""
        return self.epochs.segment

    @property
    def grid(self) -> LagGrid:
        """Its bins."""
        return self.epochs.grid


@dataclass(frozen=True)
class SegmentSize:
    """What a measure's memory depends on. It is known before any sample has come."""

    plan: Plan
    trial: Trial
    segment: Segment
    channels: int
    row_width: int

    def table_bytes(self, width: int, features: int) -> int:
        """A table of epochs, with the features that its readouts give."""
        rows = table_rows(self.channels, width, table_budget_bytes(self.plan))
        row_bytes = width * ROW_TYPE().itemsize + (EpochTable.NUMBERS_PER_ROW + features) * FLOAT_BYTES
        return self.channels * rows * row_bytes

    def readout_bytes(self, features: int, weight_sets: int) -> int:
        """A readout of the segment's own table: its features, and so many sets of (row, features) weights."""
        rows = table_rows(self.channels, self.row_width, table_budget_bytes(self.plan))
        return (self.channels * rows + weight_sets * self.row_width) * features * FLOAT_BYTES
