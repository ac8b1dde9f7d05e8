"""The live page and the terminal, through a day's accidents. The daemon's messages are constructed."""

import random
import re

import pytest

from edge.report.live import live_main
from tests.edge.report.constructed_lab import ADVICE, Lab


@pytest.fixture
def lab():
    lab = Lab()
    lab.start("Anna")
    lab.wait(3)
    return lab


def test_a_live_run_has_no_banner_and_names_its_listener_first(lab):
    page, terminal = lab.views()
    assert page.startswith("Live Anna A response is detected")
    assert terminal.startswith("Anna (running)")
    assert "Time left" in page
    assert "time left" in terminal
    assert "evokd 9.8.7 (commit abc123)" in page


@pytest.mark.parametrize(
    ("seconds", "accident", "says", "is_dimmed"),
    [
        (5, {"samples": False}, "The rig has been silent for 5 s.", True),
        (5, {"analysed": False}, "Samples arrive, but this run has analysed none for 5 s.", True),
        (40, {"epochs": False}, "There has been no new epoch for 40 s.", False),
    ],
)
def test_a_run_that_has_stalled_says_so_first_until_it_goes_on(lab, seconds, accident, says, is_dimmed):
    lab.wait(seconds, **accident)
    page, terminal = lab.views()
    assert page.startswith(says)
    assert terminal.startswith(f"NOT LIVE: {says}")
    assert ("out-of-date" in live_main(lab.state.now()).get("class")) == is_dimmed
    for view in (page, terminal):
        assert ADVICE in view
        assert not re.search(r"Live|[Tt]ime left|\(running\)", view)
    lab.wait(1)
    assert lab.views()[0].startswith("Live Anna")


def test_an_ended_run_is_kept_apart_from_the_next_listeners_electrodes(lab):
    lab.stop()
    lab.wait(5)
    for view in lab.views():
        assert view.removeprefix("NOT LIVE: ").startswith(
            "This run has ended. These are the final results of Anna."
        )
        assert view.index("ear of Anna") < view.index("not those of the results above") < view.index(ADVICE)
        assert not re.search(r"Live|[Tt]ime left", view)


def test_a_restart_names_the_run_that_it_ended_until_the_next_begins(lab):
    lab.restart()
    lab.wait(2)
    for view in lab.views():
        assert "The daemon has restarted. That ended the run Anna." in view[:70]
        assert "ear of Anna" not in view
    lab.start("Ben")
    lab.wait(1)
    assert "Anna" not in "".join(lab.views())


def test_a_new_run_on_a_silent_rig_shows_nothing_of_the_last_listeners_electrodes(lab):
    lab.stop()
    lab.wait(5, samples=False)
    lab.start("Ben")
    lab.wait(1, samples=False)
    assert ADVICE not in "".join(lab.views())


@pytest.mark.parametrize(
    ("state", "activity", "says"),
    [
        ("stopped", "paused", "was paused."),
        ("stopped", "a client aborted it", "was stopped early."),
        ("finished", "finished", "has ended."),
    ],
)
def test_a_fitting_that_is_over_says_so_first_and_goes_when_another_run_begins(state, activity, says):
    lab = Lab()
    lab.start("fitting f-77: electrode 3")
    lab.fitting("running", "electrode 3")
    lab.wait(2)
    assert "at most 10 min" in lab.views()[0]
    lab.stop()
    lab.fitting(state, activity)
    lab.wait(1)
    for view in lab.views():
        assert view.removeprefix("NOT LIVE: ").startswith(f"The fitting of Anna {says}")
        assert not re.search("Detected|DETECTED|Time left", view)
    lab.start("Ben")
    lab.wait(1)
    assert "Anna" not in "".join(lab.views())


@pytest.mark.parametrize("seed", range(10))
def test_whatever_is_missed_no_result_is_under_another_name_and_nothing_stale_is_live(seed):
    lab, chance = Lab(), random.Random(seed)
    for step in range(40):
        event = chance.choice(
            ["start or stop"] * 3 + ["estimate", "wait", "silence", "lose touch", "restart"]
        )
        if event == "start or stop":
            lab.stop() if lab.run else lab.start(f"listener {step}.")
        elif event == "estimate" and lab.run:  # before the run's first status
            lab.estimate()
        elif event == "lose touch":
            lab.is_heard = not lab.is_heard
        elif event == "restart":
            lab.restart()
        elif event in ("wait", "silence"):
            lab.wait(5, samples=event == "wait")
            is_live = lab.is_heard and event == "wait" and lab.run is not None
            assert lab.views()[0].startswith("Live") == is_live
        findings = lab.state.now().findings
        for condition in findings.results.conditions:
            assert findings.title in (condition.segments[0].removeprefix("ear of "), findings.run)
