"""The spread of a measure across the scalp."""

import math
from collections.abc import Iterable

from edge.engine.arrays import Flags
from edge.engine.measures.reading import Reading
from protocol.plan.measures import NEEDS
from protocol.results import FieldPower
from protocol.results.document import FEWEST_FOR_FIELD_POWER


def field_powers(readings: Iterable[Reading], good: Flags) -> list[FieldPower]:
    """Over the `good` channels, (channels,), with Undurraga's adaptation index (Eq. 3) where it can be had.

    That is how far the response to a fast alternation lies below the response to an onset.
    """
    if good.sum() < FEWEST_FOR_FIELD_POWER:
        return []
    powers_uv = [
        (reading.context, float(reading.scalp_values_uv[good].std()))
        for reading in readings
        if reading.scalp_values_uv is not None and reading.harmonic in (None, 1)
    ]
    found = []
    for context, power_uv in powers_uv:
        onsets_uv = [
            each_uv for other, each_uv in powers_uv if other.name == NEEDS[context.name].adapted_from
        ]
        adapted = sum(onsets_uv) * power_uv > 0
        index_db = 20 * math.log10(sum(onsets_uv) / len(onsets_uv) / power_uv) if adapted else None
        found.append(
            FieldPower(
                segment=context.segment.name,
                measure=context.name,
                field_power_uv=power_uv,
                adaptation_index_db=index_db,
            )
        )
    return found
