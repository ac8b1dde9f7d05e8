import contextlib

import numpy as np
import pytest
from pydantic import ValidationError

from hal.stimulator.adapter import medel_levels
from hal.stimulator.gate import Gate
from hal.stimulator.profiles import PROFILES
from hal.stimulator.quantise import quantise
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.stimulation import Limits
from tests.hal.stimulator.lab import CEILING, LIMITS, plan_with


def compiled(*segments, profile="cic4", epochs=1):
    return quantise(Plan.model_validate(plan_with(*segments)), PROFILES[profile], epochs)


def gate_with(profile="cic4", ceiling=None, **limits):
    fields = LIMITS | {"ceiling": [CEILING | (ceiling or {})]} | limits
    return Gate(Limits.model_validate(fields), PROFILES[profile])


def test_current_levels_follow_the_makers_formulas():
    np.testing.assert_allclose(PROFILES["cic3"].currents_ua[[0, 100, 255]], [10, 75.79, 1750], atol=0.01)
    np.testing.assert_allclose(
        PROFILES["cic4"].currents_ua[[0, 1, 100, 255]], [0, 17.82, 106.50, 1750], atol=0.01
    )
    assert PROFILES["cic4"].at_most_ua(106.4) == pytest.approx(17.5 * 100 ** (99 / 255))
    assert PROFILES["cic3"].at_most_ua(9) is None


@pytest.mark.parametrize(("profile", "period_us", "phase_us"), [("cic4", 1110.8, 25.4), ("medel", 1111, 25)])
def test_the_delivered_plan_describes_the_pulse_table(profile, period_us, phase_us):
    asked = {
        "duration_s": 1.024,
        "rate_pps": 900,
        "modulation_hz": 40,
        "whole_cycles": True,
        "phase_us": 25.35,
    }
    levels = {"current_ua": 300.4, "threshold_ua": 100, "modulation_depth": 0.5}
    plan, program = compiled(asked | levels, profile=profile)
    segment, table = plan.segments[0], program.trials[0].tables[0]
    onsets_s = np.array(table.onset_ticks) * program.tick_us / 1e6
    np.testing.assert_allclose(onsets_s, np.arange(922) * period_us / 1e6, atol=1e-12)
    assert segment.rate_pps == pytest.approx(1e6 / period_us)
    assert segment.duration_s == pytest.approx(922 * period_us / 1e6) == program.duration_s
    assert segment.modulation_hz * segment.duration_s == pytest.approx(41)
    assert segment.phase_us == phase_us
    currents_ua = PROFILES[profile].table_currents_ua(table.levels)
    assert (currents_ua[0], currents_ua.max()) == (segment.threshold_ua, segment.current_ua)
    linear_ua = 250.3 - 50.1 * np.cos(2 * np.pi * segment.modulation_hz * onsets_s)
    np.testing.assert_allclose(currents_ua, linear_ua, rtol=0.02)


@pytest.mark.parametrize(
    ("keys", "signs"),
    [
        ({"polarity": "anodic"}, [1, -1]),
        ({"shape": "quadraphasic"}, [1, -1, -1, 1]),
        ({"shape": "quadraphasic", "polarity": "anodic"}, [-1, 1, 1, -1]),
        ({"return_electrode": 3}, [-1, 1]),
        ({"burst_pulses": 4, "burst_rate_pps": 10_000}, [-1, 1]),
    ],
)
def test_each_form_of_pulse_needs_a_ceiling_of_its_own(keys, signs):
    program = compiled(keys | {"power_up_us": 144})[1]
    assert [phase.sign for phase in program.trials[0].tables[0].phases] == signs
    gate_with(ceiling=keys).check(program)
    with pytest.raises(InputError, match="no ceiling covers"):
        gate_with().check(program)


@pytest.mark.parametrize(
    ("segment", "gate", "message"),
    [
        ({"electrode": 2}, {}, "no ceiling covers electrode 2"),
        ({"rate_pps": 901}, {}, "no ceiling covers"),
        ({"phase_us": 25.2}, {}, "no ceiling covers"),
        ({"gap_us": 9}, {}, "no ceiling covers"),
        ({"current_ua": 410}, {"ceiling": {"start_ua": 400}}, "above its ceiling of 400"),
        (
            {"current_ua": 400},
            {"ceiling": {"start_ua": 400, "ceiling_ua": 400}, "max_charge_nc": 9},
            "charge_nc",
        ),
        ({"current_ua": 210}, {}, "too large a step"),
        ({"current_ua": 1800}, {}, "the most that cic4 gives"),
        ({"current_ua": None}, {}, "needs electrode and current_ua"),
        ({"threshold_ua": 200}, {}, "threshold_ua <= current_ua"),
        ({}, {"max_density_uc_per_cm2": 2.4}, "reaches 2.5"),
        ({}, {"max_shannon_k": -2.1}, r"reaches -2\.0\d+ where max_shannon_k"),
        (
            {"shape": "quadraphasic"},
            {"ceiling": {"shape": "quadraphasic"}, "max_charge_nc": 7},
            "reaches 7.5",
        ),
        ({}, {"max_duration_s": 0.4}, "max_duration_s"),
        ({"phase_us": 20}, {}, "phase_us from 25 to 400"),
        ({"gap_us": 6}, {}, "gap_us of 7 or more"),
        ({"electrode": 23}, {}, "electrodes from 1 to 22"),
        ({"return_electrode": 1}, {}, "other than its electrode"),
        ({"return_electrode": 2}, {"profile": "medel"}, "monopolar"),
        ({"power_up_us": 25}, {"profile": "medel"}, "power-up"),
        ({"power_up_us": 1950}, {}, "run into each other"),
        ({"burst_pulses": 2, "burst_rate_pps": 20_000}, {}, "run into each other"),
        ({"burst_pulses": 2, "burst_rate_pps": 1e6 / 65}, {}, "need 12 µs between them"),
        ({"rate_pps": 83, "power_up_us": 25}, {}, "needs power_up_us of 75 or more below 400 pps"),
        ({"current_ua": 0.3}, {"profile": "cic3"}, "the least that cic3 gives is 10"),
        ({"current_ua": 0}, {"profile": "cic3"}, "the least that cic3 gives is 10"),
        ({"current_ua": 9}, {}, "the least that cic4 gives is 17.8"),
        ({"duration_s": 100, "rate_pps": 900}, {}, "at most 65,536 pulses"),
    ],
)
def test_refusals_name_the_limit(segment, gate, message):
    with pytest.raises(InputError, match=message):
        gate_with(**gate).check(compiled(segment, profile=gate.get("profile", "cic4"))[1])


def test_limits_apply_after_quantisation():
    gate = gate_with(ceiling={"start_ua": 106.4, "ceiling_ua": 106.4})
    with pytest.raises(InputError, match=r"would deliver 106\.50"):
        gate.check(compiled({"current_ua": 106})[1])
    gate.check(compiled({"current_ua": 105})[1])


def test_an_unbalanced_table_is_refused_whatever_its_plan_says():
    program = compiled()[1]
    phases = program.trials[0].tables[0].phases
    phases[1] = phases[1].model_copy(update={"length_ticks": 126})
    with pytest.raises(InputError, match="charge-balanced"):
        gate_with().check(program)


@pytest.mark.parametrize(
    ("profile", "rate_pps", "frame_us"), [("cic4", 83, 174), ("cic4", 500, 0), ("cic3", 83, 0)]
)
def test_a_cic4_gets_power_frames_at_low_rates_unasked(profile, rate_pps, frame_us):
    plan, program = compiled({"rate_pps": rate_pps}, profile=profile)
    gate_with(profile).check(program)
    assert (
        plan.segments[0].power_up_us
        == frame_us
        == pytest.approx(0.2 * program.trials[0].tables[0].power_up_ticks)
    )


@pytest.mark.parametrize("seed", range(20))
def test_medel_currents_are_real_steps_of_one_range_and_its_tables_still_give_whole_microamperes(seed):
    rng = np.random.default_rng(seed)
    asked_ua = float(np.exp(rng.uniform(np.log(5), np.log(1200))))
    plan, program = compiled({"current_ua": asked_ua, "modulation_hz": 40}, profile="medel")
    table = program.trials[0].tables[0]
    current_range, levels = medel_levels(table)
    real_ua = np.array(levels) * 150 / 127 * 2**current_range
    assert 0 <= min(levels) <= max(levels) <= 127
    assert real_ua.max() == pytest.approx(plan.segments[0].current_ua, rel=0.02)
    assert real_ua.max() <= plan.segments[0].current_ua + 1e-9
    assert abs(plan.segments[0].current_ua - asked_ua) <= 75 / 127 * 2**current_range + 1e-9
    np.testing.assert_allclose(table.levels, real_ua, atol=0.5)


ALTERNATING = {"duration_s": 0.05, "rate_pps": 21, "measures": ["acfr"]}
SLOW_AND_STRONG = CEILING | {"rate_pps": 100, "start_ua": 600, "ceiling_ua": 600}


def in_two_trials(first, second):
    trials = [
        plan_with(each | {"name": str(code)})["trial"][0] | {"trigger": code}
        for code, each in ((1, first), (2, second))
    ]
    return Plan.model_validate({"trial": trials})


@pytest.mark.parametrize(
    ("plan", "epochs", "pause_s", "cause"),
    [
        (plan_with(ALTERNATING, ALTERNATING), 1, 0, None),
        (
            plan_with(ALTERNATING | {"current_ua": 500}, ALTERNATING),
            1,
            0,
            "503.34 µA on electrode 1 is met at 420",
        ),
        (plan_with({}, {"rate_pps": 100, "current_ua": 590}), 1, 0, "'s1' follows 's0'.* met at 500 pps"),
        (plan_with({}, {"rate_pps": None}, {"rate_pps": 100, "current_ua": 590}), 1, 0, None),
        (plan_with({"rate_pps": 100, "current_ua": 590}, {}), 1, 0, None),
        (plan_with({"rate_pps": 100, "current_ua": 590}, {}), 2, 0, "'s0' follows 's1'"),
        (plan_with({"rate_pps": 100, "current_ua": 590}, {}), 2, 0.01, None),
        (in_two_trials({}, {"rate_pps": 100, "current_ua": 590}), 1, 0, "'2' follows '1'"),
        (
            plan_with(*[{"duration_s": 0.1001, "rate_pps": 20, "measures": ["acfr"]}] * 2),
            1,
            0,
            "run into each other",
        ),
    ],
)
def test_pulses_are_judged_as_they_meet_across_segments_trials_and_epochs(plan, epochs, pause_s, cause):
    gate = Gate(Limits.model_validate(LIMITS | {"ceiling": [CEILING, SLOW_AND_STRONG]}), PROFILES["cic4"])
    program = quantise(Plan.model_validate(plan), PROFILES["cic4"], epochs, pause_s)[1]
    with pytest.raises(InputError, match=cause) if cause else contextlib.nullcontext():
        gate.check(program)


def test_an_alternation_of_whole_intervals_is_not_refused_for_the_rounding_of_its_rate():
    step = {"duration_s": 1 / 6, "rate_pps": 900, "measures": ["acfr"]}
    gate_with().check(compiled(step, step, epochs=2)[1])


@pytest.mark.parametrize(("depth", "allowed"), [(1.0, True), (0.03, False)])
def test_a_shallower_modulation_is_a_step_up_too(depth, allowed):
    gate, modulated = gate_with(), {"modulation_hz": 40, "threshold_ua": 100}
    gate.played(compiled(modulated | {"current_ua": 198})[1], 0.5)
    program = compiled(modulated | {"current_ua": 230, "modulation_depth": depth})[1]
    with contextlib.nullcontext() if allowed else pytest.raises(InputError, match="too large a step"):
        gate.check(program)


@pytest.mark.parametrize(
    ("before", "played_s", "allowed"),
    [
        ({}, 0.5, True),
        ({"rate_pps": 900}, 0.51, True),
        ({}, 0.4, False),
        ({"duration_s": 0.01}, 0.2, False),
        ({"rate_pps": 100}, 0.5, False),
        ({"modulation_hz": 40}, 0.5, False),
        ({"electrode": 2}, 0.5, False),
    ],
)
def test_a_step_counts_only_from_what_was_heard_and_was_as_loud(before, played_s, allowed):
    gate = gate_with()
    gate.played(compiled({"current_ua": 198, **before}, epochs=100)[1], played_s)
    allowed_ua = gate.range_ua(compiled()[1].trials[0].tables[0])[0]
    assert allowed_ua == pytest.approx(198 * 10 ** (1.5 / 20) if allowed else 200, rel=0.01)


@pytest.mark.parametrize(
    "change",
    [{"ceiling": []}, {"max_shannon_k": 2}, {"max_step_db": 6}]
    + [{"ceiling": [{k: v for k, v in CEILING.items() if k != key}]} for key in CEILING]
    + [{"ceiling": [CEILING | {"ceiling_ua": value}]} for value in (True, float("inf"), float("nan"), 100)],
)
def test_no_ceiling_has_a_default_and_limits_have_limits(change):
    with pytest.raises(ValidationError):
        Limits.model_validate(LIMITS | change)
