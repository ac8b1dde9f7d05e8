"""The blanking-length sweep of Gransier 2021, from the same epochs as everything else."""

from collections.abc import Callable, Sequence

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.artifact.interpolate import between_anchors
from edge.engine.artifact.removal import Removal
from edge.engine.epochs.table import Readout
from edge.engine.measures.context import MeasureContext, SegmentSize
from protocol.results import SweepPoint


class BlankingSweep:
    """A steady state under interpolation to each length that fits between two pulses."""

    def __init__(
        self, context: MeasureContext, harmonics: Sequence[int], weights: Callable[[Removal], Floats]
    ) -> None:
        """`weights` gives a removal's readout of a row: (1, row, a real and an imaginary part for each harmonic)."""
        rules, grid = context.run.plan.artifact, context.grid
        fitting_us = [
            after_us for after_us in rules.sweep_us if after_us + rules.before_us < 1000 * grid.period_ms
        ]
        self._lengths_us = fitting_us if grid.tracked and harmonics else []
        self._context, self._harmonics = context, harmonics
        for after_us in self._lengths_us:
            removal = between_anchors(grid, rules.model_copy(update={"after_us": after_us}))
            context.epochs.table.set_readout(f"{context.name} {after_us}", Readout(weights(removal)))

    @staticmethod
    def memory_bytes(size: SegmentSize, harmonics: int) -> int:
        """For every length."""
        return size.readout_bytes(2 * harmonics * len(size.plan.artifact.sweep_us), weight_sets=1)

    def points(self) -> list[SweepPoint]:
        """Latencies are filled in later, across segments."""
        context, points = self._context, []
        for after_us in self._lengths_us:
            features = context.epochs.table.mean(f"{context.name} {after_us}")
            assert features is not None
            for index, harmonic in enumerate(self._harmonics):
                part = features.part(slice(2 * index, 2 * index + 2))
                points += [
                    SweepPoint(
                        segment=context.segment.name,
                        measure=context.name,
                        channel=name,
                        harmonic=harmonic,
                        after_us=after_us,
                        amplitude_uv=abs(phasor_uv),
                        phase_deg=np.angle(phasor_uv, deg=True),
                        noise_uv=noise_uv,
                    )
                    for name, phasor_uv, noise_uv, degrees in zip(
                        context.run.channels.names, part.phasor, part.noise, part.degrees, strict=True
                    )
                    if degrees
                ]
        return points
