"""Small versions of the long checks."""

import json

from edge.cli.main import main
from edge.studies.soak.kills import KillsOutcome
from edge.studies.soak.rig import rig
from edge.studies.soak.strain import strain


def test_a_short_soak_loses_nothing_and_would_say_so_if_it_did(start_daemon):
    """A used daemon repeats its last run's detections, and the gaps in their `seq` would count as missed."""
    outcome = strain(start_daemon(), rig(20, 3, 16_384, seed=0), None, record=True, done=lambda _: None)
    assert outcome.samples_sent == outcome.samples_analysed == outcome.samples_recorded > 20 * 16_384
    assert (outcome.epochs_analysed, outcome.messages_missed) == (20, 0)
    assert outcome.visitors > 100
    assert "samples were lost" in outcome.model_copy(update={"samples_analysed": 5}).failures()


def test_kills_at_random_moments(capsys, tmp_path):
    words = [
        "--kills=2",
        "--rate-hz=16384",
        "--channels=3",
        "--speed=8",
        f"--scratch-dir={tmp_path}",
        "--json",
    ]
    main(["soak", *words])
    outcome = KillsOutcome.model_validate(json.loads(capsys.readouterr().out))
    assert (outcome.listed_as_interrupted, outcome.recordings_intact) == (2, 2)
    assert outcome.epochs_finished > 2
    assert list(tmp_path.iterdir()) == []
