"""An absurdly small number in a plan is analysed or refused, and never crashes."""

import evokd
import pytest

from hal.files import BdfWriter
from hal.simulated import Schedule, SimulatedAmplifier, make_head

SEGMENT = {"name": "a", "duration_s": 0.5, "rate_pps": 100, "modulation_hz": 10, "measures": ["acc"]}


def plan(**keys):
    return {"trial": [{"trigger": 1, "segment": [SEGMENT | keys]}]}


def test_a_modulation_is_refused_only_where_it_is_too_slow_to_compute_with(tmp_path):
    amplifier = SimulatedAmplifier(make_head("long"), evokd.Plan.model_validate(plan()), Schedule(4), 4096)
    with BdfWriter(path := tmp_path / "rec.bdf") as writer:
        writer.write(amplifier.record())
    for keys in ({"modulation_hz": 3e-307}, {"modulation_hz": 1e-320, "whole_cycles": True}):
        assert evokd.analyze_file(path, plan(**keys)).epoch_counts[0].expected == 4
    for modulation_hz in (2e-307, 1e-320):
        with pytest.raises(evokd.InputError, match="modulation_hz too near zero"):
            evokd.analyze_file(path, plan(modulation_hz=modulation_hz))
