import numpy as np
import pytest

from hal.simulated import NO_NOISE, make_head
from tests.hal.simulated.signals import artifact_only, mastoids, plan_of, responses_only

TRAIN = {"duration_s": 0.25, "rate_pps": 20}
BURSTS = {"burst_pulses": 2, "burst_rate_pps": 5000}


def recorded(head, **keys):
    return mastoids(head, plan_of(TRAIN | keys, repeat=2), rate_hz=32_768)


@pytest.mark.parametrize("keys", [{}, BURSTS, {"shape": "quadraphasic", "power_up_us": 144}])
def test_alternating_pulses_are_cathodic_and_anodic_in_turn_from_each_segments_start(keys):
    head = artifact_only("long")
    time_s, alternating = recorded(head, polarity="alternating", **keys)
    cathodic, anodic = (recorded(head, polarity=polarity, **keys)[1] for polarity in ("cathodic", "anodic"))
    odd = np.floor(time_s * 20 + 0.1) % 5 % 2 == 1
    assert np.abs(cathodic - anodic).max() > 1000
    np.testing.assert_allclose(alternating, np.where(odd[:, None], anodic, cathodic), atol=0.07)


@pytest.mark.parametrize(
    ("head", "keys"),
    [(responses_only(), {}), (artifact_only("none", spike_uv=(0, 0)), {"power_up_us": 144})],
)
def test_responses_and_power_up_frames_are_not_inverted(head, keys):
    plain = recorded(head, **keys)[1]
    assert np.ptp(plain) > 0.3
    np.testing.assert_array_equal(recorded(head, polarity="alternating", **keys)[1], plain)


def test_zero_current_leaves_the_power_up_frames_and_nothing_else():
    frames = recorded(artifact_only("none", spike_uv=(0, 0)), power_up_us=144)[1]
    head = make_head("long", 3, noise=NO_NOISE)
    np.testing.assert_array_equal(recorded(head, current_ua=0, power_up_us=144)[1], frames)


def test_the_cortex_rests_through_zero_current_as_through_silence():
    after_zero, after_silence = (
        mastoids(responses_only(), plan_of(first, TRAIN), rate_hz=2048)[1]
        for first in (TRAIN | {"current_ua": 0}, {"duration_s": 0.25})
    )
    np.testing.assert_array_equal(after_zero, after_silence)
