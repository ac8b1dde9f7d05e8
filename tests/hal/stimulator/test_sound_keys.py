"""An adapter of protocol 1 refuses any key that it doesn't know."""

from hal.stimulator.profiles import PROFILES
from hal.stimulator.quantise import quantise
from protocol.plan import Plan
from tests.hal.stimulator.lab import plan_with


def test_a_sounds_keys_stay_in_the_plan_and_out_of_the_program():
    written = plan_with({})
    sound = {"name": "word", "duration_s": 0.1, "source": "processor", "sound_envelope": [1.0] * 10}
    written["trial"][0]["segment"].append(sound)
    plan, program = quantise(Plan.model_validate(written), PROFILES["cic4"], epochs=1)
    assert plan.segments[-1].source == "processor"
    assert not any(key in program.model_dump_json() for key in ("source", "sound_s", "sound_envelope"))
