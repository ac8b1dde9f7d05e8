"""What the time constants of a pulse's tail can be, and banks of them.

Decays with nearby time constants look much alike. So a few of them, spread evenly in the logarithm, together fit any
decay between them. Code that must allow for a decay that it doesn't know takes such a bank from here.
"""

import numpy as np

from edge.engine.arrays import Floats

# A faster decay is over within a phase or two of the pulse, so it is blanked with the pulse.
SHORTEST_MS = 0.03
# This is three times the slowest decay that is fitted. Between two pulses, a slower one is only a constant and a slope.
LONGEST_MS = 30.0


def bank_ms(from_ms: float = SHORTEST_MS, to_ms: float = LONGEST_MS, *, per_decade: int) -> Floats:
    """(decays,): time constants from one end of a range to the other, with about so many to each factor of ten."""
    assert SHORTEST_MS <= from_ms < to_ms <= LONGEST_MS
    return np.geomspace(from_ms, to_ms, round(per_decade * np.log10(to_ms / from_ms)))
