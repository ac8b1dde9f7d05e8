"""A seeded part of the fittings' random histories. `python -m tests.edge.fitting.histories` runs 1,000."""

from collections import Counter

import pytest

from tests.edge.fitting.histories import live_through


def test_no_interrupted_fitting_breaks_a_line_of_the_hazard_page():
    seen = sum(map(live_through, range(6)), Counter())
    tried = ("pause", "abort", "crash", "resumes", "steps on the way back", "myogenic", "threshold")
    assert [name for name in tried if not seen[name]] == []


@pytest.mark.parametrize(
    ("guard", "without", "seed", "broken"),
    [
        ("hal.stimulator.monitor.gain._LEAST_FACTOR", 100.0, 12, "after the gain had changed"),
        ("hal.stimulator.twitches.TwitchMemory.of", lambda *_: [], 35, "made the face twitch"),
        ("edge.fitting.fitter.Fitter.take_twitch", lambda _: False, 6, "after its twitch"),
        ("edge.fitting.search.Search.counted", property(lambda it: it.levels), 23, "above the ceiling"),
    ],
    ids=["gain", "memory", "twitch", "ceiling"],
)
def test_a_fittings_history_notices_when_a_guard_is_taken_out(monkeypatch, guard, without, seed, broken):
    monkeypatch.setattr(guard, without)
    with pytest.raises(AssertionError, match=broken):
        live_through(seed)
