"""A seeded part of the random histories. `python -m tests.hal.stimulator.histories` runs 2,000."""

from collections import Counter

import pytest

from hal.stimulator import ceilings, gate, latch
from hal.stimulator.monitor import echo
from hal.stimulator.silence import SilenceWatch
from tests.hal.stimulator.histories import live_through


def test_no_history_breaks_a_line_of_the_hazard_page():
    seen = sum(map(live_through, range(18)), Counter())
    assert seen["pulses"] > 20_000
    tried = ("stepped up", "slips", "joins", "blind", "twitching", "aborts that failed loudly")
    assert [name for name in tried if not seen[name]] == []


@pytest.mark.parametrize(
    ("guard", "without", "seed", "broken"),
    [
        ((ceilings, "_check_against_each_other"), lambda _: None, 2, "above the ceiling"),
        ((gate, "joins"), lambda _: [], 0, "above the ceiling|too fast"),
        ((echo.Echo, "_fail"), lambda *_: None, 2, "current for nothing|too large a step"),
        ((latch.os.path, "lexists"), lambda _: False, 2, "armed past a latch"),
        ((SilenceWatch, "state"), "confirmed", 16, "after an abort that succeeded"),
    ],
    ids=["slips", "joins", "echo", "latch", "silence"],
)
def test_a_history_notices_when_a_guard_is_taken_out(monkeypatch, guard, without, seed, broken):
    monkeypatch.setattr(*guard, without)
    with pytest.raises(AssertionError, match=broken):
        live_through(seed)
