import numpy as np
import pytest

from protocol.plan import Segment
from protocol.plan.pulse_schedule import pulse_schedule
from protocol.plan.same_stimulus import starts_alike, stimulus
from protocol.stimulation.fitting import FitSettings

KEYS = {"name": "a", "duration_s": 1.0, "rate_pps": 20, "electrode": 5, "current_ua": 300, "modulation_hz": 2}
OTHER_VALUES = {
    "rate_pps": 21,
    "modulation_hz": 3,
    "modulation_depth": 0.5,
    "threshold_ua": 100,
    "current_ua": 310,
    "electrode": 6,
    "return_electrode": 7,
    "phase_us": 40,
    "gap_us": 20,
    "shape": "quadraphasic",
    "polarity": "anodic",
    "power_up_us": 50,
    "implant": "right",
}
BURST_KEYS = {"burst_pulses", "burst_rate_pps"}
SOUND_VALUES = {"source": "processor", "sound_s": 0.1, "sound_envelope": (0.5, 1.0)}


def segment(**changes):
    return Segment(**KEYS | changes)


def test_every_key_that_reaches_the_listener_tells_stimuli_apart():
    unheard = {"name", "duration_s", "measures", "whole_cycles", "control"}
    sound_keys = {*SOUND_VALUES, "sound_file"}  # the tests of sound files cover that key
    assert OTHER_VALUES.keys() == Segment.model_fields.keys() - unheard - BURST_KEYS - sound_keys
    for key, value in OTHER_VALUES.items():
        assert stimulus(segment(**{key: value})) != stimulus(segment()), key
    for key, value in SOUND_VALUES.items():
        assert stimulus(segment(rate_pps=None, **{key: value})) != stimulus(segment(rate_pps=None)), key
    assert stimulus(segment(name="b", duration_s=2.0, measures=["assr"])) == stimulus(segment())


def test_only_the_named_aspects_may_differ():
    louder = segment(current_ua=400)
    assert stimulus(louder, "level") == stimulus(segment(), "level")
    assert stimulus(louder, "rate", "burst_length") != stimulus(segment(), "rate", "burst_length")


@pytest.mark.parametrize(
    ("pulses", "rate_pps", "alike"), [(4, 5000, True), (2, 5000, False), (4, 4000, False)]
)
def test_a_burst_starts_like_a_longer_one_at_the_same_pace(pulses, rate_pps, alike):
    shorter = segment(burst_pulses=2, burst_rate_pps=5000)
    assert starts_alike(shorter, segment(burst_pulses=pulses, burst_rate_pps=rate_pps)) == alike


def test_a_schedule_gives_each_pulses_time_sign_current_and_electrode():
    schedule = pulse_schedule(segment(rate_pps=8, threshold_ua=100, polarity="anodic"))
    assert schedule.time_s == pytest.approx(np.arange(8) / 8)
    assert schedule.current_ua == pytest.approx([100, 200, 300, 200] * 2)
    assert (set(schedule.sign), set(schedule.electrode)) == ({1}, {5})


def test_an_alternating_train_starts_cathodic_and_is_neither_plain_one():
    alternating = segment(rate_pps=5, polarity="alternating")
    assert pulse_schedule(alternating).sign.tolist() == [-1, 1, -1, 1, -1]
    for polarity in ("cathodic", "anodic"):
        assert stimulus(alternating) != stimulus(segment(rate_pps=5, polarity=polarity))


def test_a_fitting_keeps_to_one_polarity():
    with pytest.raises(ValueError, match='use "cathodic" or "anodic"'):
        FitSettings(electrodes=[5], montage={"contra": "MaR"}, polarity="alternating")
