"""An operator's slips in the limits are refused before anything is armed."""

import pytest
from pydantic import ValidationError

from hal.stimulator.ceilings import bounds_of
from hal.stimulator.profiles import PROFILES
from protocol.errors import InputError
from protocol.stimulation import Limits
from tests.hal.stimulator.lab import CEILING, LIMITS, Lab

IN_LEVELS = {key: value for key, value in CEILING.items() if not key.endswith("_ua")}


def bounds(*changes, device="cic4", usual=CEILING, **limits):
    fields = LIMITS | {"ceiling": [usual | each for each in changes]} | limits
    return bounds_of(Limits.model_validate(fields), PROFILES[device])


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ([{"ceiling_ua": 3060}], {}, "gives at most 1750"),
        ([{"ceiling_ua": 1300}], {"device": "medel"}, "gives at most 1200"),
        ([{"ceiling_ua": 1060, "start_ua": 100}], {}, "as if a digit had slipped in"),
        ([{"ceiling_ua": 1000, "start_ua": 100}], {}, "20 dB above"),
        ([{"ceiling_ua": 0.4, "start_ua": 0.2}], {}, "gives at least 17.8"),
        ([{"electrode": 14}], {"device": "medel"}, "with 12, lacks"),
        ([{"return_electrode": 3}], {"device": "medel"}, "monopolar"),
        ([{"phase_us": 2500}], {}, "gives 25 to 400"),
        ([{"phase_us": 20}], {}, "gives 25 to 400"),
        ([{"gap_us": 2.1}], {}, "needs 7"),
        ([{"rate_pps": 90_000}], {}, "run into each other"),
        ([{"burst_pulses": 16, "burst_rate_pps": 10_000}], {}, "run into each other"),
        ([{}], {"profile": "cic3"}, "made for cic3, and the device is cic4"),
        ([{}, {"ceiling_ua": 300}], {}, "ceilings 1 and 2 both cover"),
        ([{"ceiling_ua": 300}, {"electrode": 2}, {}], {}, "ceilings 3 and 1 both cover"),
        ([{}, {"ceiling_ua": 300, "rate_pps": 83}], {}, "both cover electrode 1 at 83 pps"),
    ],
)
def test_a_slip_is_named(changes, options, cause):
    with pytest.raises(InputError, match=cause):
        bounds(*changes, **options)


def test_what_can_be_meant_is_taken():
    assert len(bounds({}, {}, {"rate_pps": 83, "ceiling_ua": 600}, {"electrode": 2, "ceiling_ua": 300})) == 4
    assert bounds({"ceiling_ua": 1060, "start_ua": 100}, max_range_db=25)[0].ceiling_ua == 1060


@pytest.mark.parametrize(
    ("device", "typed", "start_ua", "ceiling_ua", "shown"),
    [
        ("cic4", {"start_level": 100, "ceiling_level": 200}, 106.50, 648.14, "200 CL"),
        ("cic3", {"start_level": 100, "ceiling_level": 200}, 75.79, 574.44, "200 CL"),
        (
            "medel",
            {"start_level": 30, "ceiling_level": 100, "current_range": 2},
            141.73,
            472.44,
            "level 100 of range 2",
        ),
    ],
)
def test_levels_may_be_typed_in_the_devices_own_units(device, typed, start_ua, ceiling_ua, shown):
    (bound,) = bounds(typed, device=device, usual=IN_LEVELS, profile=device)
    assert (bound.start_ua, bound.ceiling_ua) == pytest.approx((start_ua, ceiling_ua), abs=0.01)
    assert PROFILES[device].in_own_units(bound.ceiling_ua) == shown


@pytest.mark.parametrize(
    ("typed", "options", "cause"),
    [
        ({}, {"profile": None}, "another current on each device"),
        ({"ceiling_ua": 300}, {}, "or else ceiling_level and start_level"),
        ({"start_level": None}, {}, "or else ceiling_level and start_level"),
        ({"start_level": 210}, {}, "start_level above ceiling_level"),
        ({"ceiling_level": 306}, {}, "ends at 255"),
        ({"current_range": 1}, {}, "has no current_range"),
        ({"ceiling_level": 120}, {"device": "medel", "profile": "medel"}, "needs current_range"),
    ],
)
def test_levels_that_could_be_misread_are_refused(typed, options, cause):
    with pytest.raises((InputError, ValidationError), match=cause):
        bounds(
            {"start_level": 100, "ceiling_level": 200} | typed,
            usual=IN_LEVELS,
            **{"profile": "cic4"} | options,
        )


def test_arming_refuses_a_slip_and_stays_disarmed(tmp_path):
    lab = Lab(tmp_path)
    with pytest.raises(InputError) as refusal:
        lab.arm(LIMITS | {"ceiling": [CEILING | {"ceiling_ua": 3060}]})
    assert (refusal.value.code, lab.ask("stimulator")["state"]) == ("bad_limits", "disarmed")
