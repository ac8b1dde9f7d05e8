"""One verdict for each stimulus."""

import numpy as np
import pytest

from edge.studies.validation import protocols
from edge.studies.validation.runs import on_samples
from hal.simulated import Schedule, Truth, make_head
from protocol.plan import Plan
from protocol.results.events import EstimateUpdate
from tests.edge.engine.recordings import MONTAGE, assr, copied, plan_of, record, run

RATE_HZ = 16_384
WAVES = protocols.waves(83, 1.0)


def test_segments_that_differ_only_in_modulation_frequency_are_one_condition():
    segments = [assr(modulation_hz=hz, electrode=electrode) for electrode in (3, 9) for hz in (34, 42)]
    plan = plan_of(*segments, {"rate_pps": 128, "measures": ["ffr", "abr"]})
    done = run(plan, record(make_head("short"), plan, 5, RATE_HZ))
    expected = [("assr", ["s0", "s1"]), ("assr", ["s2", "s3"]), ("ffr", ["s4"]), ("abr", ["s4"])]
    published = [event for event in done.events if isinstance(event, EstimateUpdate)][-1]
    for conditions in done.results.conditions, published.conditions:
        assert [(each.measure, each.segments) for each in conditions] == expected
    assert all(each.channels == ["MaL", "MaR"] for each in done.results.conditions)


def test_a_condition_that_was_never_played_says_nothing():
    (condition,) = run(
        plan_of(assr(), trigger=2), record(make_head(), plan_of(assr()), 2, RATE_HZ)
    ).results.conditions
    assert (condition.significant, condition.detected, condition.channels) == (False, False, [])
    assert condition.amplitude_uv is condition.ruled_out_uv is None


def test_the_condition_is_detected_before_any_segment_and_has_the_true_size():
    head, plan = make_head("short"), protocols.with_notch(protocols.assr(protocols.WIDE_MODULATIONS_HZ), 0)
    outcome, truth = on_samples(head, plan, Schedule(12), RATE_HZ, seed=1), Truth(head, plan)
    (condition,) = outcome.results.conditions
    assert condition.detected
    assert sum(each.detected for each in outcome.results.estimates) < 2
    true_uv = np.mean([abs(truth.steady_uv(name, "assr", "MaR")) for name in condition.segments])
    assert condition.amplitude_uv == pytest.approx(true_uv, abs=3 * condition.noise_uv)
    assert condition.noise_uv < min(each.noise_uv for each in outcome.results.estimates)
    assert true_uv < condition.ruled_out_uv < max(each.ruled_out_uv for each in outcome.results.estimates)


def test_many_channels_raise_a_condition_no_more_often_than_one_flag():
    """At an alpha of 0.2, noise raises some flag of 31 channels in many runs."""
    sound = {"modulation_hz": 40, "duration_s": 0.25, "measures": ["assr"]}
    plan = plan_of(sound, montage={"reference": "Fz"}, detection={"alpha": 0.2}, rig={"clock_offset_ppm": 0})
    head = make_head("none", 32, responder=False)
    outcomes = [on_samples(head, plan, Schedule(60), 512, seed) for seed in range(40)]
    any_flag, condition = (
        sum(bool(getattr(each, name)) for each in outcomes) for name in ("ever_detected", "detected_s")
    )
    assert condition <= 0.2 * len(outcomes) < any_flag


@pytest.mark.parametrize("fault", ["flat", "noisy"])
def test_a_spoilt_mastoid_does_not_hide_the_others_response(fault):
    head = make_head("short", scale=0.25, faults=(("MaL", fault),))
    outcome = on_samples(head, WAVES, Schedule(40), 65_536, seed=1)
    assert ("train", "abr") in outcome.detected_s


def test_a_mastoid_bridged_to_the_reference_rules_out_nothing_that_the_other_shows():
    plan = Plan.model_validate(protocols.assr((40,), 250).model_dump() | {"montage": MONTAGE})
    head = make_head("short", scale=0.5)
    block = copied(record(head, plan, 40, RATE_HZ))
    reference, ipsi = (block.stream.channels.index(name) for name in ("Fz", "MaL"))
    block.samples[:, ipsi] = block.samples[:, reference] + np.random.default_rng(0).integers(
        -8, 9, len(block.samples)
    )
    (condition,) = run(plan, block).results.conditions
    assert condition.significant
    assert condition.ruled_out_uv > abs(Truth(head, plan).steady_uv("am40", "assr", "MaR"))
