"""`evokd simulate` on a plan whose sounds go through a processor."""

import mne
import numpy as np
import pytest

from edge.cli.main import main
from edge.plans import example_text


@pytest.mark.parametrize("source", ["processor", "acoustic"])
def test_the_file_has_a_pedestal_if_the_plan_has_a_processor(tmp_path, source):
    plan, out = tmp_path / "plan.toml", tmp_path / "rec.bdf"
    plan.write_text(example_text("processor-tone-change").replace('"processor"', f'"{source}"'))
    options = ["--epochs", "40", "--no-response", "--sample-rate-hz", "500"]
    assert main(["simulate", "--plan", str(plan), "--out", str(out), *options]) == 0
    raw = mne.io.read_raw_bdf(out, verbose="error")
    left_uv, right_uv = 1e6 * raw.get_data(["MaL", "MaR"])
    trials_uv = (left_uv - right_uv)[: 40 * 1400].reshape(40, 1400)  # each starts 0.1 s before its tone
    step_uv = np.mean(trials_uv[:, 60:110].mean(axis=1) - trials_uv[:, :50].mean(axis=1))
    assert step_uv > 15 if source == "processor" else abs(step_uv) < 5
