"""The simulated rig that the long checks share."""

import math

from hal.simulated import Schedule, SimulatedAmplifier, make_head
from protocol.plan import Plan

_EPOCH_S = 1.024

PLAN = Plan.model_validate(
    {
        "montage": {"reference": "Fz", "ipsi": "MaL", "contra": "MaR"},
        "trial": [
            {
                "trigger": trigger,
                "segment": [
                    {
                        "name": f"am{hz}",
                        "duration_s": _EPOCH_S,
                        "rate_pps": 900,
                        "modulation_hz": hz,
                        "whole_cycles": True,
                        "measures": ["assr"],
                    }
                ],
            }
            for trigger, hz in enumerate((34, 37, 40, 43), 1)
        ],
    }
)


def rig(duration_s: float, channels: int, sample_rate_hz: float, seed: int) -> SimulatedAmplifier:
    """A responder who hears `PLAN` for at least this long, in blocks of 1/256 s."""
    schedule = Schedule(epochs=math.ceil(duration_s / (_EPOCH_S * len(PLAN.trial))))
    block_samples = max(1, round(sample_rate_hz / 256))
    return SimulatedAmplifier(
        make_head("long", channels), PLAN, schedule, sample_rate_hz, block_samples, seed
    )
