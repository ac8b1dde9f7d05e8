"""Noise is not taken for pulses, and the two chances that this rests on are honest."""

import numpy as np
import pytest

from edge.engine.pulses.chance import pace_chance, sharpness_chance
from tests.edge.engine.pulse_search_study import SEGMENTS, searches, with_pulses, without_pulses


def test_the_chance_of_a_contrast_is_that_of_drawn_noise():
    steps = np.sort(np.abs(np.random.default_rng(0).normal(size=(20_000, 40))), axis=1)
    drawn = np.mean(steps[:, -2] > 8 * steps[:, 9])
    assert sharpness_chance(8, 40, from_top=2, from_bottom=10) == pytest.approx(drawn, rel=0.15)


@pytest.mark.parametrize("mean_samples", [5, 20, 80])
def test_random_edges_keep_a_pace_no_more_often_than_its_chance_says(mean_samples):
    all_intervals = 3 + np.random.default_rng(1).exponential(mean_samples, (1500, 6))
    chances = np.array([pace_chance(each, np.median(each), 3, True) for each in all_intervals])
    assert np.mean(chances < 0.05) <= 0.05
    assert pace_chance(np.full(8, 40.0), 40.0, 3, True) < 1e-6


@pytest.mark.parametrize("segment", ["sound", "37 pps", "83 pps"])
@pytest.mark.parametrize("addition", ["nothing", "muscle"])
def test_noise_at_an_ordinary_sample_rate_is_not_taken_for_pulses(segment, addition):
    recording = without_pulses("1/f", addition, 1000, trials=60, seed=3)
    assert [declared for declared, _ in searches(SEGMENTS[segment], *recording)] == [False] * 60


def test_pulses_that_the_plan_leaves_out_are_still_found():
    recording = with_pulses(SEGMENTS["83 pps"], 16_384, seed=0, faint=False)
    rates_pps = [rate_pps for _, rate_pps in searches(SEGMENTS["sound"], *recording)]
    assert rates_pps == pytest.approx([83] * 3, rel=0.02)
