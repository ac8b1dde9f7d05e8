"""A whole array within a time budget, and fittings that go on from where one ended."""

import numpy as np
import pytest

from protocol.errors import InputError
from tests.edge.fitting.scripted import CEILINGS, STEP_S, TOP_UA, begin, finish, growing, result_of
from tests.hal.stimulator.lab import LIMITS

THRESHOLDS_UA = {1: 190, 2: 195, 3: 1000, 4: 205, 5: 270}  # the third lies above its ceiling
ARRAY = {"procedure": "array", "electrodes": list(THRESHOLDS_UA)}


def along_the_array(segment):
    return growing(segment, THRESHOLDS_UA[segment.electrode])


def currents_ua(trains, electrode):
    return [train.segment.current_ua for train in trains if train.segment.electrode == electrode]


def test_an_array_gives_its_profile_and_nothing_for_a_silent_electrode_between_two_that_respond(tmp_path):
    lab, start = begin(tmp_path, along_the_array, interval_db=2, **ARRAY)
    result = finish(lab, start)
    assert [fit.basis for fit in result.electrodes] == ["measured", "measured", None, "measured", "measured"]
    assert (result.electrodes[2].outcome, result.electrodes[2].threshold_ua) == ("no_response", None)
    for fit in (each for each in result.electrodes if each.basis):
        assert fit.interval_ua[0] < THRESHOLDS_UA[fit.electrode] < fit.interval_ua[1]
        level = int(fit.threshold_level.split()[0])
        assert 17.5 * 100 ** (level / 255) == pytest.approx(fit.threshold_ua, rel=0.01)
        # Whatever its neighbours showed, each starts at its own start and stops short of its ceiling.
        own_ua = currents_ua(lab.delivered, fit.electrode)
        assert (own_ua[0] <= 150, max(own_ua) < TOP_UA) == (True, True)
    assert (result.settings.rate_pps, result.profile, result.time_left_s) == (83, "cic4", None)


def test_the_budget_holds_and_what_is_played_spans_the_array(tmp_path):
    lab, start = begin(tmp_path, along_the_array, max_total_s=45, **ARRAY)
    left_s = [start()["time_left_s"]]
    while (result := result_of(lab)).state == "running":
        left_s.append(result.time_left_s)
        lab.wait(2)
    assert sum(train.until_s - train.from_s for train in lab.delivered) <= 45
    assert (left_s[0], left_s) == (45, sorted(left_s, reverse=True))
    assert list(dict.fromkeys(train.segment.electrode for train in lab.delivered))[:2] == [1, 5]
    unplayed = [fit for fit in result.electrodes if not fit.levels]
    assert {(fit.outcome, fit.reason) for fit in unplayed} == {
        ("inconclusive", "not played: the time ran out")
    }


def test_a_narrower_interval_takes_longer_and_is_reached(tmp_path):
    fits = [finish(*begin(tmp_path, interval_db=db)).electrodes[0] for db in (5, 1.5)]
    assert fits[0].stimulation_s < fits[1].stimulation_s
    assert 20 * np.log10(fits[1].interval_ua[1] / fits[1].interval_ua[0]) <= 1.5


def interrupted(folder, how):
    """A fitting that has finished its first electrode and is some levels up its second; and the lab, armed again."""
    lab, start = begin(folder, electrodes=[1, 2])
    start()
    while len(set(currents_ua(lab.delivered, 2))) < 3:
        lab.wait(STEP_S)
    lab.wait(2)
    lab.ask(how)
    lab.wait(2)
    first = result_of(lab)
    lab.daemon.close()
    lab.start_daemon()
    lab.lease = None
    lab.wait(3)
    if how == "abort":
        lab.ask("reset", latch=lab.ask("stimulator")["latch"])
    lab.arm(LIMITS | {"ceiling": CEILINGS})
    return lab, start, first


@pytest.mark.parametrize("how", ["pause", "abort"])
def test_a_resumed_fitting_keeps_its_levels_and_climbs_back_by_the_gates_steps(tmp_path, how):
    lab, start, first = interrupted(tmp_path, how)
    assert (first.state, [fit.outcome for fit in first.electrodes]) == (
        "stopped",
        ["threshold", "inconclusive"],
    )
    lab.delivered.clear()
    second = finish(lab, lambda: start("latest" if how == "pause" else first.fitting))
    assert (second.resumes, second.electrodes[0]) == (first.fitting, first.electrodes[0])
    assert not currents_ua(lab.delivered, 1)
    again_ua = list(dict.fromkeys(currents_ua(lab.delivered, 2)))
    assert (again_ua[0] <= 150, np.diff(20 * np.log10(again_ua)).max() <= 1.5) == (True, True)
    before, after = first.electrodes[1], second.electrodes[1]
    assert [each.run for each in after.levels[: len(before.levels)]] == [each.run for each in before.levels]
    retraced = after.levels[len(before.levels) : len(before.levels) + 2]
    assert [(each.verdict, each.excluded) for each in retraced] == [("ruled_out", None)] * 2
    assert after.interval_ua[0] < 200 < after.interval_ua[1]


def test_another_stimulus_or_listener_is_not_resumed(tmp_path):
    lab, start, first = interrupted(tmp_path, "pause")
    lab.delivered.clear()
    for change, message in [({"rate_pps": 70}, "another rate_pps"), ({"electrodes": [2]}, "would be lost")]:
        with pytest.raises(InputError, match=message):
            start(first.fitting, **change)
    for name, message in [("20200101-000000-abcdef", "there is no fitting"), ("../stimuli", "resume")]:
        with pytest.raises(InputError, match=message):
            start(name)
    lab.ask("disarm", lease=lab.lease)
    lab.lease = None
    lab.wait(2)
    lab.arm(LIMITS | {"ceiling": CEILINGS, "listener": "someone else"})
    for name, message in [(first.fitting, "another listener"), ("latest", "no recent fitting of listener")]:
        with pytest.raises(InputError, match=message):
            start(name)
    lab.wait(2)
    assert not lab.delivered


def test_resuming_under_a_lower_ceiling_stays_under_it(tmp_path):
    lab, start, first = interrupted(tmp_path, "abort")
    lab.ask("disarm", lease=lab.lease)
    lab.lease = None
    lab.wait(2)
    lab.arm(LIMITS | {"ceiling": [each | {"ceiling_ua": 190} for each in CEILINGS]})
    lab.delivered.clear()
    second = finish(lab, lambda: start(first.fitting))
    assert (second.state, second.electrodes[1].outcome) == ("finished", "no_response")
    assert max(currents_ua(lab.delivered, 2)) <= 190


def test_pausing_needs_a_fitting(tmp_path):
    with pytest.raises(InputError, match="no fitting is running"):
        begin(tmp_path)[0].ask("pause")
