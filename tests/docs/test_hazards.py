"""The hazard page can't outlive the tests that it cites."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_every_hazard_names_a_test_that_exists():
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    defined = set(re.findall(r"^def (test_\w+)", sources, re.M))
    lines = (ROOT / "docs" / "hazards.md").read_text("utf-8").splitlines()
    rows = [line for line in lines if line.startswith("| ") and not line.startswith("| Hazard |")]
    assert len(rows) > 20
    for row in rows:
        cited = set(re.findall(r"`(test_\w+)`", row))
        assert cited, row
        assert cited <= defined, row
