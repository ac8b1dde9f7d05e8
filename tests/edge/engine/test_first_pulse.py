"""A modulation must be told from noise, and must still be found where a search holds few pulses."""

import numpy as np
import pytest

from edge.engine.pulses.first_pulse import _low_point


def low_points(pulses, cycles_per_pulse, depth):
    """Of 300 trains whose amplitudes have 10% of noise, as pulses do that are about one sample long."""
    times_cycles = cycles_per_pulse * np.arange(pulses)
    noise = np.random.default_rng(0).normal(0, 0.1, (300, pulses))
    found = (_low_point(times_cycles, each) for each in 1 - depth * np.cos(2 * np.pi * times_cycles) + noise)
    return [each for each in found if each is not None]


@pytest.mark.parametrize(("pulses", "most"), [(5, 0.09), (19, 0.005)])
@pytest.mark.parametrize("cycles_per_pulse", [0.22, 0.495])
def test_noise_passes_no_more_often_near_half_the_pulse_rate(pulses, most, cycles_per_pulse):
    assert len(low_points(pulses, cycles_per_pulse, depth=0)) <= most * 300


def test_five_pulses_are_enough_to_place_a_deep_modulation():
    found = low_points(5, 0.22, depth=0.8)
    assert len(found) > 0.85 * 300
    assert np.abs(found).max() < 0.22 / 2
