"""The simulated twitch and compliance limit, as they show in a recording."""

from dataclasses import replace

import numpy as np
import pytest

from hal.simulated import Twitch, vary
from tests.hal.simulated.signals import artifact_only, mastoids, plan_of, responses_only


def one_pulse(head, current_ua):
    return mastoids(
        head, plan_of({"duration_s": 0.05, "rate_pps": 20, "current_ua": current_ua}), rate_hz=65_536
    )


@pytest.mark.parametrize(("above_db", "size_uv"), [(-0.1, 0), (1, 10), (2, 20), (4, 20)])
def test_a_twitch_grows_steeply_from_its_own_threshold_late_and_on_the_implants_side(above_db, size_uv):
    twitch = Twitch(threshold_ua=300, growth_db=2, size_uv=20, contra_share=0.2, latency_ms=7)
    head, current_ua = responses_only(), 300 * 10 ** (above_db / 20)
    time_s, with_uv = one_pulse(replace(head, twitch=twitch), current_ua)
    added_uv = with_uv - one_pulse(head, current_ua)[1]
    np.testing.assert_allclose(np.ptp(added_uv, axis=0), [size_uv, 0.2 * size_uv], atol=0.15)
    assert np.abs(added_uv[(time_s < 4e-3) | (time_s > 11e-3)]).max() < 0.1


def test_past_compliance_the_artifact_is_that_of_the_limit():
    head = artifact_only("long")
    limited = vary(head, compliance_ua=300)
    np.testing.assert_array_equal(one_pulse(limited, 250)[1], one_pulse(head, 250)[1])
    np.testing.assert_array_equal(one_pulse(limited, 450)[1], one_pulse(head, 300)[1])
    assert np.ptp(one_pulse(head, 450)[1]) > 1.4 * np.ptp(one_pulse(head, 300)[1])
