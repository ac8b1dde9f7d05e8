import pytest
from pydantic import ValidationError

from protocol.plan import Plan, Segment

SEGMENT = {"name": "a", "duration_s": 1.024, "rate_pps": 900, "modulation_hz": 40, "measures": ["assr"]}


def plan(trial=None, **segment):
    return {"trial": [{"trigger": 1, "segment": [SEGMENT | segment]} | (trial or {})]}


def test_whole_cycles_gives_the_papers_rates():
    segment = Segment(**SEGMENT, whole_cycles=True)
    assert (segment.played_rate_pps, segment.played_modulation_hz, segment.pulse_count) == (
        900.390625,
        40.0390625,
        922,
    )


def test_a_plan_of_version_1_is_read_with_or_without_saying_so():
    assert Plan.model_validate(plan()) == Plan.model_validate(plan() | {"version": 1})


@pytest.mark.parametrize("keys", [{}, {"source": "acoustic"}, {"source": "processor", "sound_s": 1.024}])
def test_a_sounds_keys_are_written_only_where_the_plan_uses_them(keys):
    read = Plan.model_validate(plan(rate_pps=None, **keys))
    written = read.model_dump()["trial"][0]["segment"][0]
    assert {key: written[key] for key in written.keys() & {"source", "sound_s"}} == keys
    assert Plan.model_validate_json(read.model_dump_json()) == read


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (plan(modulation_hz=None), "needs modulation_hz"),
        (plan(modulation_hz=450), "below half"),
        (plan(modulation_hz=1e-320, measures=["acc"]), "too near zero"),
        (plan(duration_s=0.03), "too short"),
        (plan(duration_s=True), "not true or false"),
        (plan(duration_s=float("nan")), "finite"),
        (plan(rate_pps=None, measures=["ffr"]), "needs rate_pps"),
        (plan(measures=["abr"]), "333 or less"),
        (plan(measures=["assr", "assr"]), "twice"),
        (plan(measures=["acfr"]), "two or more alternating"),
        (plan(burst_pulses=4), "needs burst_rate_pps"),
        (plan(burst_pulses=16, burst_rate_pps=10_000), "outlast"),
        (plan(duration_s=100, rate_pps=2400), "240,000 pulses"),
        (plan(source="processor"), "both rate_pps and source"),
        (plan(sound_s=0.1), "both rate_pps and sound_s"),
        (plan(rate_pps=None, source="speaker"), "'processor' or 'acoustic'"),
        (plan(rate_pps=None, sound_s=0), "greater than 0"),
        (plan(rate_pps=None, sound_s=True), "not true or false"),
        (plan(rate_pps=None, sound_s=1.1), "at most duration_s, which is 1.024"),
        (plan(rate=900), "Extra inputs"),
        (plan({"trigger": None}), "needs a trigger"),
        (plan({"repeat": 200}), "at most 120 s"),
        (plan({"segment": [SEGMENT, SEGMENT]}), "'a' is used 2 times"),
        ({"trial": plan()["trial"] + plan(name="b")["trial"]}, "trigger 1 is used 2 times"),
        (plan() | {"montage": {"reference": "Fz", "ipsi": "f z"}}, "named twice"),
        (plan() | {"version": 2}, "version"),
    ],
)
def test_a_plan_that_cannot_be_measured_is_refused_with_the_cause(fields, message):
    with pytest.raises(ValidationError, match=message):
        Plan.model_validate(fields)
