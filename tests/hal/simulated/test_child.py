"""A young child's cortical response."""

import numpy as np
import pytest
from scipy import signal

from hal.simulated import Responses, Schedule, Truth, cortical_peaks_ms, with_child_cortex
from tests.hal.simulated.signals import artifact_only, mastoids, plan_of, responses_only

PLAN = plan_of({"duration_s": 1.2, "sound_s": 0.03, "measures": ["acc"]})


@pytest.mark.parametrize("seed", range(6))
def test_a_child_has_one_broad_p1_and_then_a_negativity(seed):
    head = with_child_cortex(responses_only(clock_ppm=0, acc_uv=200), seed)
    time_s, values_uv = mastoids(head, PLAN, rate_hz=2000)
    wave_uv, late_s = values_uv[:, 0], 0.0008  # the anti-alias filter's delay
    (p1,), (n2,) = (signal.find_peaks(sign * wave_uv, height=5, prominence=5)[0] for sign in (1, -1))
    peaks_ms = cortical_peaks_ms(head.responses)
    assert peaks_ms == pytest.approx({"P1": 1e3 * time_s[p1], "N2": 1e3 * time_s[n2]}, abs=2)
    assert 100 <= peaks_ms["P1"] <= 300
    above_half_s = time_s[wave_uv > wave_uv[p1] / 2]
    assert np.ptp(above_half_s) > 0.04
    assert wave_uv[p1] - wave_uv[n2] == pytest.approx(200, rel=0.002)
    assert wave_uv == pytest.approx(
        Truth(head, PLAN, Schedule(1)).acc_waveform_uv("a", "MaL", time_s - late_s), abs=0.2
    )


def test_a_child_who_does_not_respond_has_no_wave():
    assert not mastoids(with_child_cortex(artifact_only("none"), 0), PLAN, rate_hz=500)[1].any()


def test_an_adult_has_three_peaks():
    assert cortical_peaks_ms(Responses(n1_ms=140)) == pytest.approx({"P1": 70, "N1": 140, "P2": 245}, abs=1)
